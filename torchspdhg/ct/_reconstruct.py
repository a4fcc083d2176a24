"""One call from a sinogram to an image."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchspdhg.base.checks import non_negative, warn, whole
from torchspdhg.base.files import as_path, check_output
from torchspdhg.ct._scan import Scan, as_scan
from torchspdhg.ct._setup import Model
from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.geometry import Geometry
from torchspdhg.monitors import Gap
from torchspdhg.solver import SPDHG, Monitor, Result

_CHECKPOINT_SECONDS = 60.0


def reconstruct(
    sinogram: Any,
    geometry: Geometry | None = None,
    *,
    image_shape: tuple[int, ...] | None = None,
    voxel_size: float | None = None,
    weights: Any = None,
    tv: Any = "auto",
    smoothing: float = 1.0,
    tv_3d: bool = False,
    allow_negative: bool = False,
    subsets: Any = None,
    partition: str = "interleaved",
    sampling: Any = "joint",
    steps: Any = "auto",
    start: Any = "fbp",
    epochs: int = 300,
    tol: float = 1e-3,
    seed: int = 0,
    device: Any = None,
    backend: str = "auto",
    monitors: Sequence[Monitor] = (),
    callback: Callable[[SPDHG], Any] | None = None,
    checkpoint: Any = None,
    resume: bool = False,
) -> Result:
    """Minimise `½‖Ax − b‖² + tv·Σ‖∇x‖₂` over `x ≥ 0`, for a `Scan` or an array and its geometry.

    The model:

    - `image_shape` and `voxel_size` default to what the detector covers. With no `image_shape`, an
      object wider than the detector is solved on a padded grid, which is cropped afterwards.
    - `weights` weigh the rays in the fit. NaN rays are masked, with a warning.
    - `tv` is a number, one per batch item, or "auto": from the noise, times `smoothing`. The choice
      is in `result.settings["tv"]`. `tv_3d` couples the slices of a stack.

    The method:

    - `subsets` (a count or index lists), `partition`, `sampling` and `steps` are as for `Block.split`
      and `SPDHG`. `start` is "fbp", an image, or `None` for zero.
    - The run ends when every item's certified gap is at most `tol`, or after `epochs` with a warning.
      `tol=0` runs every epoch. `monitors` and `callback` are as for `SPDHG.solve`.
    - `device` is "auto", "cpu", "cuda" and so on. By default a tensor stays where it is, and any
      other input goes to "auto". The image returns to the input's device.
    - `checkpoint` names a file to save to every minute, and at the end of a run that has not
      converged; `resume` continues it.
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
        check_output(checkpoint, overwrite=True)
    elif resume:
        raise InputError("resume needs the checkpoint to continue")
    if device is None and not isinstance(sinogram, Tensor) and scan.sinogram.device.type == "cpu":
        device = "auto"
    model = Model.of(
        scan,
        isinstance(sinogram, Scan),
        image_shape,
        voxel_size,
        tv,
        smoothing,
        tv_3d,
        allow_negative,
    )
    problem = model.problem(subsets, partition, seed, device, backend)
    if isinstance(start, str) and start == "fbp":
        start = model.first_image(problem._like.device)
    solver = SPDHG(problem, sampling, steps, seed=seed, start=start)
    del start
    if resume and checkpoint.exists():
        solver.restore(checkpoint)
    solver._seconds += (set_up := time.perf_counter() - began - solver._elapsed)
    own = [gap] * (not any(isinstance(monitor, Gap) for monitor in monitors))
    result = solver.solve(
        epochs,
        [*own, *monitors],
        callback if checkpoint is None else checkpointing(checkpoint, callback),
    )
    if checkpoint is not None and result.ended == "epochs":
        _save_if_possible(solver, checkpoint)
    result.image, result.seconds = (
        model.cropped(result.image).to(scan.sinogram.device),
        result.seconds + set_up,
    )
    result.objective, result.gap = (
        result.objective.to(result.image.device),
        result.gap.to(result.image.device),
    )
    result.voxel_size, result.unit = model.voxel_size, scan.unit
    result.settings |= {
        "tv": model.tv.tolist(),
        "tv_3d": len(model.shape) == 3,
        "allow_negative": allow_negative,
        "grid": list(model.shape),
        "subsets": problem._data_count,
        "partition": partition,
        "tol": tol,
        "center": getattr(scan.geometry, "center", None),
        "geometry": {"kind": type(scan.geometry).__name__} | scan.geometry.arguments(),
        "notes": list(scan.notes),
    }
    return result


def checkpointing(path: Path, callback: Callable[[SPDHG], Any] | None) -> Callable[[SPDHG], bool]:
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
