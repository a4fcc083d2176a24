"""One call from a sinogram to an image."""

import contextlib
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
from torchspdhg.base.checks import warn
from torchspdhg.base.files import FilePath, remove
from torchspdhg.base.locks import held_beside
from torchspdhg.ct._fits import FITS
from torchspdhg.ct._model import OPTIONS, Model
from torchspdhg.ct._rows import Rows
from torchspdhg.ct._scan import Scan, as_scan, with_emission
from torchspdhg.ct.calibration import calibrated
from torchspdhg.ct.corrections._in_memory import corrected
from torchspdhg.ct.plan import (
    Begun,
    Followed,
    Layout,
    Method,
    Plan,
    Request,
    Resources,
    checkpoint_path,
    solve_whole,
)
from torchspdhg.ct.slabs import LostRank, solve_in_slabs
from torchspdhg.errors import InputError
from torchspdhg.functionals import Denoiser
from torchspdhg.geometry import Geometry
from torchspdhg.operators.partitions import Subsets
from torchspdhg.options import check_fit, parsers
from torchspdhg.solver import Callback, Monitor, Result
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
    calibrate: bool = False,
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
        calibrate: Whether to find the geometry from the data, with the given one as the first guess.
            `settings["geometry"]` is then the one found, and `settings["notes"]` tell of each value.
        subsets: How many groups of views to draw from, or their index lists; by default about 30.
        partition: "interleaved", "contiguous" or "random": how the views are dealt into subsets.
        sampling: Which subsets a step updates: a name, a `sampling.Sampling`, a list of chances, or a function
            that takes the list of blocks and weighs them.
        steps: A `steps.StepRule`, or its name.
        start: "fbp", an image, `None` for zero, or an earlier `Result`, which brings its duals too. With the
            default subsets, sampling and steps, "fbp" also finds the duals of a slice that has many views.
        epochs: The most passes over the data. A run that meets this limit warns.
        tol: Stop once every item's objective is proven to be within this share of the optimum. 0 runs every
            epoch. With a denoiser it bounds the image's relative change in an epoch.
        seed: Seeds the draws.
        device: "auto", "cpu", "cuda" and so on. By default a tensor stays where it is, and any other input
            goes to "auto". The image returns to the input's device.
        backend: The kernels: "auto", "numba", "triton" or "torch".
        monitors: One or more `monitors.Monitor`, whose readings go into the history.
        callback: Called with the solver after each epoch. It stops the run by returning `True`.
        checkpoint: A file to save to every minute, and at the end of a run that has not converged. For
            a volume in slabs it is a folder, and `callback` sees only the progress.
        resume: Whether to continue from `checkpoint`.
        devices: Devices that share one volume, such as `["cuda:0", "cuda:1"]`.
        memory: Each device's budget, in bytes or as "4GB". By default it is 80 % of the free memory. A larger
            volume is solved in slabs on disk.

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
    scan = with_emission(as_scan(sinogram, geometry, weights), background, attenuation)
    if not isinstance(sinogram, Scan) and scan.notes:
        warn(scan.notes[-1])
    monitors = [monitors] if isinstance(monitors, Monitor) else list(monitors)
    method = Method(
        subsets, partition, sampling, steps, detached(start), epochs, tol, seed, backend
    )
    stays = isinstance(sinogram, Tensor) or scan.sinogram.device.type != "cpu"
    resources = Resources.from_options(
        {"device": device, "devices": devices, "memory": memory},
        scan.sinogram.device if stays else "auto",
    )
    denoiser = prior if callable(prior) else None
    tv = tv if isinstance(tv, str | None) else non_negative_parameter("tv", tv)
    options: dict[str, Any] = {
        "image_shape": image_shape,
        "voxel_size": voxel_size,
        "tv_3d": tv_3d,
        "fit": fit,
    }
    options |= {"allow_negative": allow_negative, "bounds": bounds, "support": support}
    options |= {"tv": detached(tv), "smoothing": detached(smoothing)}
    model = _model_of(model, options | {"prior": prior if denoiser is None else "none"})
    check_fit({"fit": model.fit, "align": align})
    scan = _one_for_each_weight(scan, model)
    inputs = {name: values for name, values in scan.arrays().items() if needs_gradient(values)}
    if isinstance(start, Tensor) and needs_gradient(start):
        inputs["start"] = start
    needs_whole = {
        "a gradient": inputs or needs_gradient(tv) or needs_gradient(smoothing),
        "a denoiser": denoiser is not None,
        "a monitor": monitors,
    }
    denoiser_weight = None
    if denoiser is not None:  # which takes the weight that the model has no use for
        given = tv.detach() if isinstance(tv, Tensor) else None
        denoiser_weight = (
            torch.tensor(model.smoothing, dtype=torch.float64) if given is None else given
        )
        model = model.replace(weight=0, smoothing=1.0)

    path = checkpoint_path(checkpoint, resume)
    with (
        contextlib.nullcontext() if path is None else held_beside(path, f"run is saving to {path}")
    ):
        request = Request(
            model,
            method,
            resources,
            Begun.at(path),
            next((what for what, present in needs_whole.items() if present), None),
            weigh_each=not isinstance(sinogram, Scan),
        )
        request.may_fit_whole(scan.geometry, tuple(scan.sinogram.shape))
        mend = (
            mend
            and isinstance(sinogram, Scan)
            and scan.mends is None
            and FITS[model.fit].attenuates
        )
        mend = mend and not (request.begun and request.begun.uncorrected)
        scan = corrected(scan.detach(), mend, align, bool(inputs.keys() - {"start"}))
        if parsers.switch("calibrate", calibrate):
            scan = calibrated(scan)
        plan = request.plan(rows := Rows.of(scan))
        plan.warn()
        if plan.layout is Layout.SLABS:
            return _in_slabs(plan, rows, scan.sinogram, path, callback)
        if needs_gradient(tv) or needs_gradient(smoothing):
            inputs["weight"] = _followed_weight(plan.model, denoiser_weight, tv, smoothing)
        followed = Followed(inputs, denoiser, denoiser_weight)
        return solve_whole(plan, scan, monitors, callback, path, followed, began)


def _model_of(model: Model | None, options: dict[str, Any]) -> Model:
    from_arguments = Model.from_options(options)
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}")
    if model is not None and from_arguments != Model():
        raise InputError(f"give either model or {', '.join(OPTIONS)}, not both")
    return model or from_arguments


def _followed_weight(model: Model, of_denoiser: Tensor | None, tv: Any, smoothing: Any) -> Tensor:
    """The prior's weight, with a graph to whichever of `tv` and `smoothing` was given."""
    weight = torch.tensor(model.weight, dtype=torch.float64) if of_denoiser is None else of_denoiser
    if not weight.all():
        raise InputError("tv must be above zero, and the prior not none, to have a gradient")
    return tv if isinstance(tv, Tensor) else weight * (smoothing / detached(smoothing))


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


def _in_slabs(
    plan: Plan, rows: Rows, like: Tensor, checkpoint: Path | None, callback: Any
) -> Result:
    """Without a checkpoint the work folder is temporary, but outlives a lost rank, whose message names it."""
    folder = checkpoint or Path(tempfile.mkdtemp(prefix="torchspdhg-"))
    try:
        with solve_in_slabs(plan, rows, folder, callback, temporary=checkpoint is None) as solved:
            result = solved.result
            result.image = like.new_empty(result.image.shape)
            for target, plane in zip(result.image, solved.slices(), strict=True):
                target.copy_(torch.from_numpy(plane))
    except LostRank:
        checkpoint = folder
        raise
    finally:
        if checkpoint is None:
            remove(folder)
    return result
