"""One call from a sinogram to an image."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.precision import full_precision
from torchspdhg.arrays.tensors import detached, needs_gradient, non_negative_parameter
from torchspdhg.arrays.types import ArrayLike, Device, Weight
from torchspdhg.base.checks import non_negative, warn, whole
from torchspdhg.base.files import FilePath, remove
from torchspdhg.ct._checkpoints import (
    checkpoint_path,
    checkpointing,
    on_grid,
    save_if_possible,
)
from torchspdhg.ct._fits import FITS
from torchspdhg.ct._judge import judge
from torchspdhg.ct._model import OPTIONS, Model
from torchspdhg.ct._recipe import Recipe
from torchspdhg.ct._scan import Scan, as_scan, with_emission
from torchspdhg.ct.corrections._in_memory import corrected
from torchspdhg.ct.pieces import LostRank, Pieces, rows_of
from torchspdhg.errors import InputError
from torchspdhg.functionals import Denoiser
from torchspdhg.geometry import Geometry
from torchspdhg.monitors import Gap
from torchspdhg.operators.partitions import Subsets
from torchspdhg.options import parsers
from torchspdhg.solver import Callback, Monitor, Result, outline_of
from torchspdhg.solver.sampling import SamplingLike
from torchspdhg.solver.steps import StepRule


@full_precision()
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
    prior: str | Denoiser = "tv",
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
    start: Result | ArrayLike | str | None = "fbp",
    epochs: int = 300,
    tol: float = 1e-3,
    seed: int = 0,
    device: Device | None = None,
    backend: str = "auto",
    monitors: Monitor | Sequence[Monitor] = (),
    callback: Callback | None = None,
    checkpoint: FilePath | None = None,
    resume: bool = False,
    devices: Sequence[Device] | None = None,
    memory: int | str | None = None,
) -> Result:
    """Reconstruct an image, and prove how near the optimum it is.

    By default it minimises `½‖Ax − b‖² + tv·Σ‖∇x‖₂` over `x ≥ 0`. Autograd follows the sinogram, `weights`,
    `tv`, `smoothing`, `background`, `attenuation`, `start` and a denoiser's parameters.

    Args:
        sinogram: A `Scan`, or line integrals of shape `(…, views, bins)` or `(…, views, rows, bins)`. Leading
            axes are a batch. NaN rays are masked, with a warning.
        geometry: Where the rays of an array run.
        image_shape: `(H, W)` or `(Z, H, W)`. By default the grid is what the detector covers, and an object
            wider than that is solved on a padded grid, which is then cropped.
        voxel_size: In the unit of the geometry's lengths; by default the detector's pixel at the axis.
        weights: Each ray's weight in the fit. It broadcasts against the sinogram.
        tv: The prior's weight: a number, one for each batch item, "auto" (from the noise and the texture) or
            "validate" (from held-out views). A list for a single sinogram gives an image for each weight.
        smoothing: Multiplies the weight that "auto" or "validate" finds.
        tv_3d: Makes one volume of a stack of slices.
        allow_negative: Drops the constraint `x ≥ 0`.
        fit: "least-squares", "huber", "l1", "transmission", or "poisson" for a sinogram of emission counts.
        prior: "tv", "huber-tv", "tgv", "wavelet" or "none"; or a denoiser, as for `functionals.PlugAndPlay`,
            whose weight is 1 unless `tv` is a number.
        bounds: The image's lowest and highest value, in 1 / (unit of length). `None` leaves an end open.
        support: A mask of the image's shape, outside which the image is zero.
        background: For "poisson": counts that are added to each ray's mean. It broadcasts as `weights` does.
        attenuation: For "poisson": the share of each ray's photons that survives, likewise.
        model: The grid, the fit, the prior, its weight and the constraint as one `Model`.
        mend: Whether to put right a `Scan` that `load` has not seen. An array is solved as it is.
        align: Whether to find and undo a shift of each view, for `settings["shifts"]`.
        subsets: How many groups of views to draw from, or their index lists; by default about 30.
        partition: "interleaved", "contiguous" or "random": how the views are dealt into subsets.
        sampling: Which subsets a step updates: a name, a `sampling.Sampling`, a list of chances, or a function
            that takes the list of blocks and weighs them.
        steps: A `steps.StepRule`, or its name.
        start: "fbp", an image, `None` for zero, or an earlier `Result`, which brings its duals too.
        epochs: The most passes over the data. A run that meets this limit warns.
        tol: Stop once every item's objective is proven to be within this share of the optimum. 0 runs every
            epoch. With a denoiser it bounds the image's relative change in an epoch.
        seed: Seeds the draws.
        device: "auto", "cpu", "cuda" and so on. By default a tensor stays where it is, and any other input
            goes to "auto". The image returns to the input's device.
        backend: The kernels: "auto", "numba", "triton" or "torch".
        monitors: One or more `monitors.Monitor`, whose readings go into the history.
        callback: Called with the solver after each epoch. It stops the run by returning `True`.
        checkpoint: A file to save to every minute, and at the end of a run that has not converged. With
            `devices` or `memory` it is a folder, and `callback` sees only the progress.
        resume: Whether to continue from `checkpoint`.
        devices: Devices that share one volume, such as `["cuda:0", "cuda:1"]`.
        memory: Each device's budget, in bytes or as "4GB". A larger volume is solved in slabs on disk.

    Returns:
        The `image`, in 1 / (unit of length), with its `gap`, `misfit`, `warnings` and `settings`.

    Example:
        >>> geometry = tsp.ParallelBeam(np.arange(60) * np.pi / 60, detector_size=64)
        >>> sinogram = tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan(64).project(geometry), 0.02)
        >>> result = tsp.reconstruct(sinogram, geometry)
        >>> result.image.shape, result.certified, bool(result.gap <= 1e-3)
        (torch.Size([64, 64]), True, True)
    """
    began = time.perf_counter()
    scan, gap = as_scan(sinogram, geometry, weights), Gap(non_negative("tol", tol))
    whole("epochs", epochs, 0)
    monitors = [monitors] if isinstance(monitors, Monitor) else list(monitors)
    if not isinstance(sinogram, Scan) and scan.notes:
        warn(scan.notes[-1])
    checkpoint = checkpoint_path(checkpoint, resume)
    begun = outline_of(checkpoint) if checkpoint is not None and checkpoint.is_file() else None
    denoiser = prior if callable(prior) else None
    tv = tv if isinstance(tv, str | None) else non_negative_parameter("tv", tv)
    from_arguments = Model.from_options(
        {"image_shape": image_shape, "voxel_size": voxel_size, "tv": detached(tv)}
        | {"smoothing": detached(smoothing), "tv_3d": tv_3d, "allow_negative": allow_negative}
        | {
            "fit": fit,
            "prior": prior if denoiser is None else "none",
            "bounds": bounds,
            "support": support,
        }
    )
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}")
    if model is not None and from_arguments != Model():
        raise InputError(f"give either model or {', '.join(OPTIONS)}, not both")
    model, scan = model or from_arguments, with_emission(scan, background, attenuation)
    scan = _one_for_each_weight(scan, model)
    mend = mend and isinstance(sinogram, Scan) and scan.mends is None and FITS[model.fit].attenuates
    inputs = {name: values for name, values in scan.arrays().items() if needs_gradient(values)}
    # Version 1 knew no mending.
    scan = corrected(
        scan.detach(), mend and not (begun and begun.version == 1), align, bool(inputs)
    )
    if device is None and not isinstance(sinogram, Tensor) and scan.sinogram.device.type == "cpu":
        device = "auto"
    kept = begun.weight if begun and (model.weight, model.prior) == ("auto", "tv") else None
    model = model if kept is None else model.replace(weight=kept, smoothing=1.0)
    model = model.settled(scan, weigh_each=not isinstance(sinogram, Scan))
    weight = torch.tensor(model.weight, dtype=torch.float64)
    if denoiser is not None:
        weight = (
            tv.detach() if isinstance(tv, Tensor) else weight.new_tensor(from_arguments.smoothing)
        )
    if needs_gradient(tv) or needs_gradient(smoothing):
        if not weight.all():
            raise InputError("tv must be above zero, and the prior not none, to have a gradient")
        inputs["weight"] = (
            tv if isinstance(tv, Tensor) else weight * (smoothing / detached(smoothing))
        )
    inputs |= {"start": start} if isinstance(start, Tensor) and needs_gradient(start) else {}

    budget = None if memory is None else parsers.byte_count("memory", memory)
    if devices is not None and device not in (None, "auto"):
        raise InputError("give either device or devices, not both")
    if (
        devices is not None
        or (budget and model.memory(scan) > budget)
        or (checkpoint and checkpoint.is_dir())
    ):
        if inputs or denoiser is not None:
            raise InputError("a gradient or a denoiser needs the whole volume on one device")
        method: dict[str, Any] = {
            "subsets": subsets,
            "partition": partition,
            "seed": seed,
            "epochs": epochs,
            "tol": tol,
        }
        method |= {"sampling": sampling, "steps": steps, "start": start, "backend": backend}
        names = (
            [device or scan.sinogram.device]
            if devices is None
            else parsers.devices("devices", devices)
        )
        pieces = Pieces(rows_of(scan), model, method | {"monitors": monitors}, names, budget)
        return described(_in_pieces(pieces, scan.sinogram, checkpoint, callback), model, scan)

    if begun is not None:
        priors = bool(torch.tensor(model.weight).any()) * (1 + (model.prior == "tgv"))
        subsets = max(begun.blocks - priors, 1) if subsets is None else subsets
        model = on_grid(model, begun.shape)
    choices = subsets, partition, sampling, steps, detached(start), seed, device, backend
    recipe = Recipe(scan, model, weight, denoiser, *choices)
    with torch.no_grad():
        solver = recipe.solver()
        solver.settings["model"], solver.seconds = model.to_dict(), time.perf_counter() - began
        solver.settings |= {} if kept is None else {"kept_tv": kept}
        if resume and checkpoint is not None and checkpoint.exists():
            solver.restore(checkpoint)
        own = [gap] * (not any(isinstance(monitor, Gap) for monitor in monitors))
        watch = callback if checkpoint is None else checkpointing(checkpoint, callback)
        result = solver.solve(epochs, [*own, *monitors], watch)
    if checkpoint is not None and result.ended == "epochs":
        save_if_possible(solver, checkpoint)
    judge(result, scan, model, solver)
    recipe.attach(result, inputs, epochs, tol)
    home = scan.sinogram.device
    result.image, result.iterates = (
        model.cropped(result.image).to(home),
        result.iterates and result.iterates.to(home),
    )
    result.objective, result.gap = result.objective.to(home), result.gap.to(home)
    result.settings |= {"subsets": solver.problem.data_count, "partition": partition, "tol": tol}
    described(result, model, scan)
    result.settings |= {} if denoiser is None else {"prior": "plug-and-play", "tv": weight.tolist()}
    return result


def _one_for_each_weight(scan: Scan, model: Model) -> Scan:
    coupled = scan.geometry.ndim == 2 and (model.tv_3d or len(model.image_shape or ()) == 3)
    own = scan.sinogram.shape[-scan.geometry.ndim - coupled :]
    if (
        not isinstance(model.weight, tuple)
        or scan.sinogram.numel() != own.numel()
        or np.ndim(model.weight) != 1
    ):
        return scan
    count = len(model.weight)
    return scan.mapped(lambda values: values.reshape(own).expand(count, *own))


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
