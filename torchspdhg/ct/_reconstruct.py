"""One call from a sinogram to an image."""

import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.types import ArrayLike, Device, Weight
from torchspdhg.base.checks import non_negative, warn, whole
from torchspdhg.base.files import FilePath, as_path, check_output, remove
from torchspdhg.base.notes import as_note
from torchspdhg.ct._fits import FITS
from torchspdhg.ct._judge import judge
from torchspdhg.ct._model import OPTIONS, Model
from torchspdhg.ct._scan import Scan, as_scan, with_emission
from torchspdhg.ct.checks.survey import mended
from torchspdhg.ct.pieces import LostRank, Pieces, rows_of
from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.geometry import Geometry
from torchspdhg.monitors import Gap
from torchspdhg.operators.partitions import Subsets
from torchspdhg.options import parsers
from torchspdhg.solver import SPDHG, Callback, Monitor, Result, outline_of
from torchspdhg.solver.sampling import SamplingLike
from torchspdhg.solver.steps import StepRule

_CHECKPOINT_SECONDS = 60.0


def reconstruct(
    sinogram: Scan | ArrayLike,
    geometry: Geometry | None = None,
    *,
    image_shape: tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    weights: ArrayLike | None = None,
    tv: Weight = "auto",
    smoothing: float = 1.0,
    tv_3d: bool = False,
    allow_negative: bool = False,
    fit: str = "least-squares",
    prior: str = "tv",
    bounds: tuple[float | None, float | None] | None = None,
    support: ArrayLike | None = None,
    background: ArrayLike | None = None,
    attenuation: ArrayLike | None = None,
    model: Model | None = None,
    mend: bool = True,
    align: bool = False,
    subsets: Subsets | None = None,
    partition: str = "interleaved",
    sampling: SamplingLike = "joint",
    steps: StepRule | str = "auto",
    start: ArrayLike | str | None = "fbp",
    epochs: int = 300,
    tol: float = 1e-3,
    seed: int = 0,
    device: Device | None = None,
    backend: str = "auto",
    monitors: Sequence[Monitor] = (),
    callback: Callback | None = None,
    checkpoint: FilePath | None = None,
    resume: bool = False,
    devices: Sequence[Device] | None = None,
    memory: int | str | None = None,
) -> Result:
    """Minimise `½‖Ax − b‖² + tv·Σ‖∇x‖₂` over `x ≥ 0`, for a `Scan` or an array and its geometry.

    The model:

    - `image_shape` and `voxel_size` default to what the detector covers. With no `image_shape`, an
      object wider than the detector is solved on a padded grid, which is cropped afterwards.
    - `weights` weigh the rays in the fit. NaN rays are masked, with a warning.
    - `tv` is the prior's weight: a number, one per batch item, "auto" (from the noise) or "validate"
      (from held-out views). `smoothing` scales those two. The choice is in `result.settings["tv"]`.
      `tv_3d` couples the slices of a stack.
    - `fit`, `prior`, `bounds` and `support` are as for `Model`. With the fit "poisson" the sinogram
      holds counts, whose mean is `attenuation·Ax + background`; both broadcast over the rays.
    - `model` gives all of these but the rays' own arrays as one `Model`, as in `settings["model"]`.

    The scan:

    - A `Scan` that `load` has not seen is mended as a file would be, unless `mend` is false. An array
      is solved as it is. `align` finds a shift for each view of either, for `settings["shifts"]`.
    - `result.misfit` and `result.warnings` say whether the model fits, and what may be wrong.

    The method:

    - `subsets` (a count or index lists), `partition`, `sampling` and `steps` are as for `Block.split`
      and `SPDHG`. `start` is "fbp", an image, or `None` for zero.
    - The run ends when every item's certified gap is at most `tol`, or after `epochs` with a warning.
      `tol=0` runs every epoch. `monitors` and `callback` are as for `SPDHG.solve`.
    - `device` is "auto", "cpu", "cuda" and so on. By default a tensor stays where it is, and any
      other input goes to "auto". The image returns to the input's device.
    - `checkpoint` names a file to save to every minute, and at the end of a run that has not
      converged; `resume` continues it.
    - `devices` share one volume, and `memory`, such as "4GB", is the budget of each. A volume that exceeds
      it is solved in slabs on disk. Either way `checkpoint` names a folder, and `callback` sees only progress.
    """
    began = time.perf_counter()
    scan, gap = as_scan(sinogram, geometry, weights), Gap(non_negative("tol", tol))
    whole("epochs", epochs, 0)
    if not isinstance(sinogram, Scan) and scan.notes:
        warn(scan.notes[-1])
    if checkpoint is not None:
        checkpoint = as_path(checkpoint)
        if checkpoint.exists() and not resume:
            raise InputError(
                f"the checkpoint {checkpoint} exists; continue it with resume, or remove it"
            )
        if not checkpoint.is_dir():
            check_output(checkpoint, overwrite=True)
    elif resume:
        raise InputError("resume needs the checkpoint to continue")
    begun = outline_of(checkpoint) if checkpoint is not None and checkpoint.is_file() else None
    mend = mend and not (begun and begun.version == 1)  # which knew no mending
    from_arguments = Model.from_options(
        {"image_shape": image_shape, "voxel_size": voxel_size, "tv": tv, "smoothing": smoothing}
        | {"tv_3d": tv_3d, "allow_negative": allow_negative}
        | {"fit": fit, "prior": prior, "bounds": bounds, "support": support}
    )
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}")
    if model is not None and from_arguments != Model():
        raise InputError(f"give either model or {', '.join(OPTIONS)}, not both")
    model, scan = model or from_arguments, with_emission(scan, background, attenuation)
    mend = mend and isinstance(sinogram, Scan) and scan.mends is None and FITS[model.fit].attenuates
    if mend or (align and (scan.mends or {}).get("shifts") is None):
        before, scan = len(scan.notes), mended(scan, {"no_mend": not mend, "align": align})
        for note in (note for note in scan.notes[before:] if as_note(note).kind == "mend"):
            warn(note)
    if device is None and not isinstance(sinogram, Tensor) and scan.sinogram.device.type == "cpu":
        device = "auto"
    model = model.settled(scan, weigh_each=not isinstance(sinogram, Scan))
    budget = None if memory is None else parsers.byte_count("memory", memory)
    if devices is not None and device not in (None, "auto"):
        raise InputError("give either device or devices, not both")
    if (
        devices is not None
        or (budget and model.memory(scan) > budget)
        or (checkpoint and checkpoint.is_dir())
    ):
        method = {
            "subsets": subsets,
            "partition": partition,
            "seed": seed,
            "epochs": epochs,
            "tol": tol,
        }
        method |= {
            "sampling": sampling,
            "steps": steps,
            "start": start,
            "backend": backend,
            "monitors": monitors,
        }
        names = (
            [device or scan.sinogram.device]
            if devices is None
            else parsers.devices("devices", devices)
        )
        pieces = Pieces(rows_of(scan), model, method, names, budget)
        return described(_in_pieces(pieces, scan.sinogram, checkpoint, callback), model, scan)
    if begun is not None:
        priors = bool(torch.tensor(model.weight).any()) * (1 + (model.prior == "tgv"))
        subsets = max(begun.blocks - priors, 1) if subsets is None else subsets
        sides = zip(begun.shape[::-1], (model.image_shape or ())[::-1], strict=False)
        margins = [(side - kept) // 2 for side, kept in sides][::-1]
        if any(model.margins or ()) and len(margins) == len(model.grid) and min(margins) >= 0:
            model = model.replace(margins=margins)
    problem = model.problem(scan, subsets, partition, seed, device, backend)
    if isinstance(start, str) and start == "fbp":
        start = model.start(scan, problem.like.device)
    solver = SPDHG(problem, sampling, steps, seed=seed, start=start)
    solver.settings["model"] = model.to_dict()
    del start
    solver.seconds = time.perf_counter() - began
    if resume and checkpoint is not None and checkpoint.exists():
        solver.restore(checkpoint)
    own = [gap] * (not any(isinstance(monitor, Gap) for monitor in monitors))
    result = solver.solve(
        epochs,
        [*own, *monitors],
        callback if checkpoint is None else checkpointing(checkpoint, callback),
    )
    if checkpoint is not None and result.ended == "epochs":
        _save_if_possible(solver, checkpoint)
    judge(result, scan, model, solver)
    result.image = model.cropped(result.image).to(scan.sinogram.device)
    result.objective, result.gap = (
        result.objective.to(result.image.device),
        result.gap.to(result.image.device),
    )
    result.settings |= {"subsets": problem.data_count, "partition": partition, "tol": tol}
    return described(result, model, scan)


def described(result: Result, model: Model, scan: Scan, geometry: Geometry | None = None) -> Result:
    """Add what is needed to repeat the run. If `scan` is only some rows, `geometry` is that of all."""
    geometry = geometry or scan.geometry
    result.voxel_size, result.unit = model.voxel_size or 1.0, scan.unit
    result.settings |= {
        "model": model.to_dict(),
        "tv": model.to_dict()["weight"],
        "fit": model.fit,
        "prior": model.prior,
        "tv_3d": model.tv_3d,
        "allow_negative": model.constraint == "none",
        "grid": list(model.grid),
        "center": getattr(geometry, "center", None),
        "geometry": {"kind": type(geometry).__name__} | geometry.arguments(),
        "notes": list(scan.notes),
        "mends": scan.mends,
        "slice_spacing": None if geometry.ndim == 3 else scan.aspect * geometry.voxel_size,
        "shifts": (scan.mends or {}).get("shifts"),
    }
    return result


def _in_pieces(pieces: Pieces, like: Tensor, checkpoint: Path | None, callback: Any) -> Result:
    """Without a checkpoint the work folder is temporary, but outlives a lost rank, whose message names it."""
    folder = checkpoint or Path(tempfile.mkdtemp(prefix="torchspdhg-"))
    try:
        with pieces.solved(folder, callback) as result:
            result.image = like.new_empty(result.image.shape)
            for target, plane in zip(result.image, pieces.slices(), strict=True):
                target.copy_(torch.from_numpy(plane))
    except LostRank:
        checkpoint = folder
        raise
    finally:
        if checkpoint is None:
            remove(folder)
    return result


def checkpointing(path: Path, callback: Callback | None) -> Callable[[SPDHG], bool]:
    """`callback`, with a checkpoint every minute and when it asks to stop."""
    saved = time.monotonic()

    def save_when_due(solver: SPDHG) -> bool:
        nonlocal saved
        stop = callback is not None and callback(solver) in (True,)
        if stop or time.monotonic() - saved >= _CHECKPOINT_SECONDS:
            _save_if_possible(solver, path)
            saved = time.monotonic()
        return stop

    return save_when_due


def _save_if_possible(solver: SPDHG, path: Path) -> None:
    try:
        solver.save(path)
    except TorchspdhgError as error:  # losing a checkpoint must not lose the image too
        warn(f"no checkpoint was saved: {error}")
