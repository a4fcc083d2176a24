"""A volume in slabs from its rows to its slices, in a work folder that is also its checkpoint."""

import contextlib
import math
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspdhg import geometry as geometries
from torchspdhg.arrays.devices import free_memory
from torchspdhg.arrays.digest import digest
from torchspdhg.base.checks import non_negative, warn, whole
from torchspdhg.base.files import remove, size_text
from torchspdhg.base.locks import held
from torchspdhg.base.plain import plain
from torchspdhg.ct._defaults import default_subsets
from torchspdhg.ct._fits import FITS
from torchspdhg.ct._judge import TELLING_EPOCHS, judge
from torchspdhg.ct._model import Model
from torchspdhg.ct.pieces._launch import REMOTE, run_ranks
from torchspdhg.ct.pieces._plan import Plan, spans
from torchspdhg.ct.pieces._rank import Order, Progress, Record, Run
from torchspdhg.ct.pieces._rows import Rows
from torchspdhg.ct.pieces._shelf import FIXED, SCRATCH, flush, read_values, write_values
from torchspdhg.ct.pieces._start import FILLED
from torchspdhg.ct.pieces._team import Team
from torchspdhg.ct.pieces._volume import band_key
from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.kernels.devices import choose_device
from torchspdhg.operators import partition
from torchspdhg.solver import SPDHG, Result

_USUAL: dict[str, Any] = {
    "subsets": None,
    "partition": "interleaved",
    "seed": 0,
    "epochs": 300,
    "tol": 1e-3,
    "backend": "auto",
}
_FIXED_CHOICES = {"sampling": "joint", "steps": "auto", "start": "fbp"}
_ON_GPU = 2 / 3  # of the budget: Triton's kernels keep five spare arrays beside a slab's ten
_SHARE = 0.8  # of the free memory, if no budget is given


def is_work_folder(path: Path) -> bool:
    """Whether it is an empty folder or one of ours, so that nothing else would be removed with it."""
    ours = r"lock|owner|meeting|stop|data|proof|[0-9]+|rank-[0-9]+\.log|(plan|state|order|progress)\.json|\..*"
    names = {entry.name for entry in path.iterdir()} if path.is_dir() else {"/"}
    return not names or (
        bool({"lock", "owner"} & names) and all(re.fullmatch(ours, name) for name in names)
    )


class Pieces:
    """Everything is checked on construction. `memory` is each device's budget in bytes.

    `method` holds options of `reconstruct`; all but those of its method are ignored.
    """

    def __init__(
        self,
        rows: Rows,
        model: Model,
        method: Mapping[str, Any],
        devices: Sequence[Any],
        memory: int | None,
    ) -> None:
        _refuse_what_needs_the_whole(rows, model, method)
        self._rows, self._model, method = rows, model, _USUAL | dict(method)
        self._devices = [REMOTE if name == REMOTE else str(choose_device(name)) for name in devices]
        if not (local := [torch.device(name) for name in self._devices if name != REMOTE]):
            raise InputError("devices must name at least one device of this machine")
        self._memory = memory or min(int(_SHARE * free_memory(d) / local.count(d)) for d in local)
        if any(device.type == "cuda" for device in local):
            self._memory = int(_ON_GPU * self._memory)
        count, seed = method["subsets"], whole("seed", method["seed"], 0)
        parts = partition(
            len(rows.geometry),
            default_subsets(rows.geometry) if count is None else count,
            method["partition"],
            seed,
        )
        subsets, first = [part.tolist() for part in parts], rows.read(0, 1)
        arrays = FITS[model.fit].arrays(first)
        identity = digest(
            [rows.identity, model.to_dict(), plain(rows.geometry.arguments()), subsets, seed]
        )
        dtype = str(first.sinogram.dtype).removeprefix("torch.")
        plan = Plan(
            model,
            rows.geometry,
            subsets,
            seed,
            [0, model.grid[0]],
            [0, rows.count],
            dtype,
            str(identity),
            [a is not None for a in arrays],
        )
        at_once = int(
            min(self._memory, _SHARE * free_memory()) / (rows.cost * first.sinogram.nbytes)
        )
        self._plan, self._method = plan.cut(self._memory, len(devices), at_once), method
        distinct = all(d.type == "cuda" for d in local) and len(set(local)) == len(local)
        limits = whole("epochs", method["epochs"], 0), non_negative("tol", method["tol"])
        self._order = Order(
            *limits,
            method["backend"],
            False,
            len(devices),
            distinct and torch.distributed.is_nccl_available(),
        )

    @contextlib.contextmanager
    def solved(
        self, folder: Path, stops: Callable[[Progress], object] | None = None
    ) -> Iterator[Result]:
        """Begin or continue in `folder`. The result's image has a shape and no values: see `slices`."""
        self._folder = folder = folder.absolute()
        if folder.exists() and not is_work_folder(folder):
            raise InputError(f"{folder} is not the checkpoint of a volume in slabs; name another")
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write {folder}: {error.strerror}") from None

        def asked(progress: Progress) -> bool:
            return stops is not None and stops(progress) in (True,)

        with held(folder, f"run is working in {folder}"):
            self._prepare()
            order = self._order._replace(
                resident=self._plan.fits_whole(self._memory, self._order.ranks)
            )
            if order.ranks > 1:
                run_ranks(folder, order, self._devices, asked)
            else:
                Run(folder, order, Team(), torch.device(self._devices[0])).solve(asked)
            yield self._result()

    def _prepare(self) -> None:
        folder = self._folder
        if begun := (folder / "plan.json").exists():
            if (stored := Plan.read(folder)).identity != self._plan.identity:
                raise InputError(
                    f"{folder} belongs to other data or other settings; remove it, or repeat them"
                )
            if self._order.ranks >= min(len(stored.slabs), len(stored.bands)):
                raise InputError(f"{folder} has too few slabs for {self._order.ranks} devices")
            self._plan = stored
        generation = Record.read(folder).generation
        for path in folder.iterdir():
            unfinished = path.name.isdecimal() and int(path.name) != generation
            if unfinished or path.name == SCRATCH or (path.name == FIXED and not begun):
                remove(path)
        there = sum(file.stat().st_size for file in folder.glob("*/*"))
        needed = self._plan.disk() + 4 * math.prod(self._model.image_shape or ()) - there
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"the slabs need {size_text(needed)} of disk, but {folder} has {size_text(free)} free; "
                "put --checkpoint on another disk"
            )
        if not begun:
            self._store_rows()

    def _store_rows(self) -> None:
        """Deal the rows into subsets, so that the input is read once."""
        plan, home, peak = self._plan, self._folder / FIXED, 0.0
        home.mkdir()
        written: dict[str, list[range]] = {}
        for band in spans(plan.bands):
            scan = self._rows.read(band.start, band.stop)
            arrays = {
                f"{FIXED}{n}": a
                for n, a in enumerate(FITS[plan.model.fit].arrays(scan))
                if a is not None
            }
            peak = max(peak, *(abs(float(end)) for end in arrays[f"{FIXED}0"].aminmax()))
            if (lines := plan.model.stand_in(scan).filled()) is not arrays[f"{FIXED}0"]:
                arrays[FILLED] = lines
            for role, values in arrays.items():
                written.setdefault(role, []).append(band)
                by_view = values.transpose(0, 1) if plan.geometry.ndim == 2 else values
                for subset, views in enumerate(plan.subsets):
                    write_values(home / f"{role}-{band_key(subset, band)}", by_view[views])
            del scan, arrays, lines, values, by_view
        # Some bands may have masked rays where others have none.
        for role, bands in written.items():
            for band in (band for band in spans(plan.bands) if band not in bands):
                for subset, views in enumerate(plan.subsets):
                    key = band_key(subset, band)
                    size = len(views) * len(band) * plan.geometry.shape[-1]
                    if role == FILLED:
                        shutil.copy(home / f"{FIXED}0-{key}", home / f"{role}-{key}")
                    else:
                        write_values(
                            home / f"{role}-{key}",
                            torch.ones(size, dtype=getattr(torch, plan.dtype)),
                        )
        for path in home.iterdir():
            flush(path)
        present = [f"{FIXED}{n}" in written for n in range(len(plan.present))]
        self._plan = replace(plan, present=present, filled=FILLED in written, peak=peak)
        self._plan.write(self._folder)

    def slices(self, first: int = 0) -> Iterator[np.ndarray]:
        """The image of the last checkpoint, without its margins, from slice `first` on."""
        plan, home = self._plan, self._folder / str(Record.read(self._folder).generation)
        (below, down, across), (depth, height, width) = plan.model.margins or (), plan.model.grid
        for own in spans(plan.slabs):
            for index in range(max(own.start, below + first), min(own.stop, depth - below)):
                plane = torch.empty(height, width, dtype=getattr(torch, plan.dtype))
                read_values(
                    home / f"x-{own.start}", plane, (index - max(own.start - 1, 0)) * plane.numel()
                )
                yield plane[down : height - down, across : width - across].numpy()

    def _result(self) -> Result:
        record, plan = Record.read(self._folder), self._plan
        if record.ended is None:
            raise TorchspdhgError(f"the ranks ended early; see their logs in {self._folder}")
        proved = record.history[-1:] if record.ended != "diverged" else []
        objective, gap = next(
            (row[2:] for row in proved if row[0] == record.epoch), (math.nan, math.inf)
        )
        result = Result(
            torch.empty(plan.model.image_shape or (), device="meta"),
            torch.tensor(objective, dtype=torch.float64),
            torch.tensor(gap, dtype=torch.float64),
            certified=math.isfinite(gap),
            epochs=record.epoch,
            ended=record.ended,
            history=record.columns(),
            seconds=record.seconds,
            backend=record.backend,
        )
        result.settings = {"sampling": "Joint(per_step=1)", "seed": plan.seed, "proven": True}
        result.settings |= {
            "subsets": len(plan.subsets),
            "devices": self._devices,
            "exchanged": record.exchanged,
        }
        result.settings |= {name: self._method[name] for name in ("partition", "tol")}
        result.settings["slabs"] = [[own.start, own.stop] for own in spans(plan.slabs)]
        if record.ended == "diverged":
            warn(f"NaN or infinity in the iterates. Keeping the image of epoch {record.epoch}")
        elif record.ended == "epochs" and self._order.tol:
            warn(
                f"stopped at the limit of {record.epoch} epochs with a gap of {gap:.2g}, above the tolerance"
            )
        self._judge(result)
        return result

    def _judge(self, result: Result) -> None:
        """The middle slice, solved alone, stands for the volume."""
        if (scan := self._rows.middle()) is None:
            return
        model = self._model
        sides = {name: (getattr(model, name) or ())[1:] for name in ("image_shape", "margins")}
        model = model.replace(tv_3d=False, weight=1.5 * torch.tensor(model.weight), **sides)
        solver = SPDHG(model.problem(scan), start=model.start(scan))
        trial = solver.solve(min(result.epochs, 2 * TELLING_EPOCHS))
        judge(trial, scan, model, solver)
        result.misfit = trial.misfit
        result.warnings = trial.warnings
        result.residual = trial.residual


def _refuse_what_needs_the_whole(rows: Rows, model: Model, method: Mapping[str, Any]) -> None:
    whole_only = [
        name
        for name, usual in _FIXED_CHOICES.items()
        if not (isinstance(own := method.get(name, usual), str) and own == usual)
    ]
    whole_only += ["support"] * (model.support is not None) + ["monitors"] * bool(
        method.get("monitors")
    )
    whole_only += [f"the prior {model.prior}"] * (model.prior in ("tgv", "wavelet"))
    whole_only += ["the back end torch"] * (method.get("backend") == "torch")
    kind = type(rows.geometry)
    whole_only += [f"a {kind.__name__}"] * (getattr(geometries, kind.__name__, None) is not kind)
    if whole_only:
        raise InputError(
            f"{whole_only[0]} needs the whole volume on one device, so it cannot be solved in slabs"
        )
    if len(model.grid) != 3:
        raise InputError(
            "only a volume is solved in slabs; couple the slices (--tv-3d), or use the batch command"
        )
