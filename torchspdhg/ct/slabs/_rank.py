"""One rank's share of a run: the ordinary solver, on the slabs of a work folder."""

import contextlib
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchspdhg.base.files import write_json
from torchspdhg.certificate import Gap
from torchspdhg.ct.plan import Method
from torchspdhg.ct.slabs._folder import StoredPlan
from torchspdhg.ct.slabs._start import put_first_image
from torchspdhg.ct.slabs._terms import ScanTerms
from torchspdhg.errors import InputError, TorchspdhgError, TorchspdhgWarning
from torchspdhg.kernels.devices import choose_device
from torchspdhg.solver import SPDHG, Result, SlabProblem, saved, solve_saving
from torchspdhg.storage import InSlabs, ProcessGroup, Ranks, Store, last_generation

_PLAIN_FIELDS = ("certified", "epochs", "ended", "seconds", "backend", "settings", "warnings")


class Progress(NamedTuple):
    """What a callback sees of a volume in slabs."""

    epoch: int
    epochs_left: float | None
    history: dict[str, np.ndarray]


class Configuration(NamedTuple):
    """What the ranks are to do this time, which may differ from the last.

    `method` has fields of a `Method`. If `resident`, the slabs stay in memory.
    """

    method: dict[str, Any]
    resident: bool
    ranks: int
    on_gpus: bool


@torch.no_grad()
def solve_share(
    folder: Path,
    method: Method,
    store: Store,
    group: ProcessGroup,
    stops: Callable[[Progress], bool],
    saving: bool = True,
) -> Result:
    """Begin or continue the folder's run. The image stays in the `store`, as the array "x"."""
    plan = StoredPlan.read(folder)
    terms = ScanTerms(plan, store, group, method.backend)
    storage = InSlabs(terms, store, group, plan.slabs, plan.bands)
    bounds = plan.model.replace(support=None).constrained()
    problem = SlabProblem(storage, plan.model.regularizer(len(plan.geometry)), bounds)
    solver = SPDHG(problem, method.sampling, method.steps, seed=plan.seed)
    if store.generation:
        solver.restore(folder)
    elif method.starts_from_fbp:
        put_first_image(terms, storage, solver.x)

    def callback(solver: SPDHG) -> bool:
        return group.rank == 0 and stops(Progress(solver.epoch, solver.epochs_left, solver.history))

    checkpoint = folder if saving else None
    result = solve_saving(solver, method.epochs, [Gap(method.tol)], callback, checkpoint)
    # Writing a large image takes long enough to be interrupted, and other processes read it from the folder.
    if saving and result.ended in ("converged", "diverged"):
        saved(solver, folder)
    result.settings |= {"exchanged": group.traffic, "disk_traffic": store.traffic}
    return result


def join(folder: Path, rank: int, device: Any) -> None:
    """Be one of the ranks that the folder's run is waiting for. Rank 0 leaves the outcome in `result.json`."""
    try:
        configuration = Configuration(**json.loads((folder / "order.json").read_bytes()))
    except OSError:
        raise InputError(f"no run is waiting for ranks in {folder}") from None
    except (ValueError, TypeError):
        raise InputError(f"the run in {folder} is of another release of torchspdhg") from None
    if rank >= configuration.ranks:
        raise InputError(
            f"the run in {folder} has ranks 0 to {configuration.ranks - 1}, not {rank}"
        )
    if (chosen := choose_device(device)).type == "cuda":
        torch.cuda.set_device(chosen.index or 0)

    def stops(progress: Progress) -> bool:
        with contextlib.suppress(TorchspdhgError):  # Windows replaces no file that is being read
            write_json(folder / "progress.json", progress[:2])
        return (folder / "stop").exists()

    store = Store(folder, StoredPlan.read(folder).like(chosen), configuration.resident)
    group = Ranks(folder / "meeting", rank, configuration.ranks, configuration.on_gpus)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchspdhgWarning)
        result = solve_share(folder, Method(**configuration.method), store, group, stops)
    if rank == 0:
        outcome = {name: getattr(result, name) for name in _PLAIN_FIELDS}
        outcome |= {"objective": float(result.objective), "gap": float(result.gap)}
        outcome["history"] = {name: column.tolist() for name, column in result.history.items()}
        outcome["warned"] = [str(w.message) for w in caught if w.category is TorchspdhgWarning]
        write_json(folder / "result.json", outcome)
    torch.distributed.destroy_process_group()


def outcome_of_ranks(folder: Path) -> tuple[Result, list[str]]:
    """The result that rank 0 left, with no image, and the warnings that it met."""
    try:
        outcome = json.loads((folder / "result.json").read_bytes())
    except (OSError, ValueError):
        raise TorchspdhgError(f"the ranks ended early; see their logs in {folder}") from None
    generation, epoch = last_generation(folder)
    if not generation or epoch != outcome["epochs"]:
        cause = outcome["warned"][-1] if outcome["warned"] else "no checkpoint was saved"
        raise TorchspdhgError(f"the ranks could not hand over their image, since {cause}")
    objective, gap = (
        torch.tensor(outcome[name], dtype=torch.float64) for name in ("objective", "gap")
    )
    history = {name: np.array(column) for name, column in outcome["history"].items()}
    fields = {name: outcome[name] for name in _PLAIN_FIELDS}
    return Result(torch.empty(0), objective, gap, history=history, **fields), outcome["warned"]
