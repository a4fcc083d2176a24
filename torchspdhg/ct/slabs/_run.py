"""Running a plan in slabs: from the scan's rows, through the work folder, to the image's slices."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torchspdhg.base.checks import warn
from torchspdhg.base.files import remove, size_text
from torchspdhg.base.locks import held
from torchspdhg.base.notes import Caution, Note
from torchspdhg.base.plain import plain
from torchspdhg.ct._judge import TELLING_EPOCHS
from torchspdhg.ct._model import middle_slice_of
from torchspdhg.ct._rows import Rows
from torchspdhg.ct._trial import TrialDiverged, trial_solve
from torchspdhg.ct.checks.findings import findings_in
from torchspdhg.ct.plan import Cut, Plan, judge_run
from torchspdhg.ct.slabs._folder import StoredPlan, is_work_folder, prepare
from torchspdhg.ct.slabs._launch import run_ranks
from torchspdhg.ct.slabs._rank import Configuration, Progress, outcome_of_ranks, solve_share
from torchspdhg.errors import InputError
from torchspdhg.solver import Result
from torchspdhg.solver.sampling import name_of as name_of_sampling
from torchspdhg.solver.steps import name_of as name_of_rule
from torchspdhg.storage import ProcessGroup, Slab, Store, spans

_SLICE_WEIGHT = 1.5  # over that of a volume, whose TV has a third direction to pull in


@dataclass(frozen=True)
class Solved:
    """A finished run. The image of its `result` has a shape and no values; `slices` reads those."""

    result: Result
    _plan: StoredPlan
    _store: Store

    def slices(self, first: int = 0) -> Iterator[np.ndarray]:
        """The image's slices from `first` on, without the margins."""
        model = self._plan.model
        (below, down, across), (depth, height, width) = model.margins or (), model.grid
        for own in spans(self._plan.slabs):
            slab = Slab(own, model.grid)
            for index in range(max(own.start, below + first), min(own.stop, depth - below)):
                plane = self._store.image_slice(
                    f"x-{own.start}", slab.shape, index - slab.window.start
                )
                yield plane[down : height - down, across : width - across].cpu().numpy()


@contextlib.contextmanager
def solve_in_slabs(
    plan: Plan,
    rows: Rows,
    folder: Path,
    callback: Callable[[Progress], object] | None = None,
    temporary: bool = False,
) -> Iterator[Solved]:
    """Begin or continue the plan in `folder`, which stays locked until its slices have been read.

    A `temporary` folder gets checkpoints only if ranks need them to hand over the image.
    """
    folder = folder.absolute()
    if folder.exists() and not is_work_folder(folder):
        raise InputError(f"{folder} is not the checkpoint of a volume in slabs; name another")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}") from None

    def stops(progress: Progress) -> bool:
        return callback is not None and callback(progress) in (True,)

    with held(folder, f"run is working in {folder}"):
        begun = (folder / "plan.json").exists()
        stored = prepare(folder, plan, rows)
        plan = replace(plan, cut=Cut(stored.slabs, stored.bands))
        try:
            result, store = _solve(plan, stored, folder, stops, temporary)
        except InputError:
            if not begun:  # a run that was refused has not begun, and must not bar the next
                remove(folder)
            raise
        _complete(result, plan, rows, stored)
        yield Solved(result, stored, store)


def _solve(
    plan: Plan, stored: StoredPlan, folder: Path, stops: Callable[[Progress], bool], temporary: bool
) -> tuple[Result, Store]:
    """The result with no image, and the store that holds that."""
    ranks, views = len(plan.resources.ranks) or 1, max(map(len, stored.subsets))
    resident = plan.footprint.resident(len(stored.slabs) - 1, ranks, views) <= plan.budget
    needed = plan.footprint.one_slab(max(map(len, spans(stored.slabs))), views)
    if not resident and needed > plan.budget:
        warn(
            f"{folder} keeps the slabs that it began with, which need {size_text(needed)} of memory, though "
            f"the budget is now {size_text(plan.budget)}; for thinner ones, remove it and start again"
        )
    if ranks == 1:
        store = Store(folder, stored.like(plan.resources.device), resident)
        return solve_share(folder, plan.method, store, ProcessGroup(), stops, not temporary), store
    run_ranks(folder, _configuration(plan, resident), plan.resources.ranks, stops)
    result, warned = outcome_of_ranks(folder)
    kinds = {entry["message"]: entry["kind"] for entry in result.warnings}
    for message in warned:
        warn(Caution(message, kinds[message]) if message in kinds else message)
    store = Store(folder, stored.like(), resident=False)
    store.adopt([f"x-{first}" for first in stored.slabs[:-1]])
    return result, store


def _configuration(plan: Plan, resident: bool) -> Configuration:
    method, local = plan.method, plan.resources.local
    fields = {name: getattr(method, name) for name in ("start", "epochs", "tol", "backend")}
    fields |= {
        "sampling": plain(name_of_sampling(method.sampling)),
        "steps": name_of_rule(method.steps),
    }
    distinct_gpus = all(device.type == "cuda" for device in local) and len(set(local)) == len(local)
    on_gpus = distinct_gpus and torch.distributed.is_nccl_available()
    return Configuration(fields, resident, len(plan.resources.ranks), on_gpus)


def _complete(result: Result, plan: Plan, rows: Rows, stored: StoredPlan) -> None:
    """Describe the run, and judge the scan by its middle slice, solved alone."""
    model, row = plan.model, rows.central()
    result.image = torch.empty(model.image_shape or (), device="meta")
    result.objective, result.gap = result.objective.cpu(), result.gap.cpu()
    result.voxel_size, result.unit = model.voxel_size or 1.0, row.unit
    result.settings |= plan.recorded(row)
    result.settings["devices"] = result.settings["plan"]["devices"]
    result.settings["slabs"] = [[own.start, own.stop] for own in spans(stored.slabs)]
    cautions = [Note(*caution) for caution in stored.cautions]
    if (scan := rows.middle_slice()) is None:
        result.warnings[:0] = found = findings_in(cautions)
        for entry in found:
            warn(Caution(entry["message"], entry["kind"]))
        return
    scan = scan.replace(notes=tuple(dict.fromkeys([*scan.notes, *cautions])))
    flat = middle_slice_of(model).replace(weight=_SLICE_WEIGHT * torch.tensor(model.weight))
    with contextlib.suppress(TrialDiverged):  # as the run itself has said
        epochs = min(result.epochs, 2 * TELLING_EPOCHS)
        judge_run(
            result, scan, flat, trial_solve(flat.problem(scan), epochs, start=flat.start(scan))
        )
