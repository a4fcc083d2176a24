"""Whether the model fits: the residual against what the noise, the grid and the prior explain."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.noise import NORMAL_MEDIAN, noise_level, roughness, sample_lines
from torchspdhg.arrays.tensors import as_array
from torchspdhg.ct._center import estimate_center
from torchspdhg.ct._center_trials import ALL_AIR, SOME_AIR, air_share
from torchspdhg.ct._model import Model
from torchspdhg.ct._resampling import select_views
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.checks import levels
from torchspdhg.ct.checks.findings import Finding, finding
from torchspdhg.ct.checks.hardening import lost_mass
from torchspdhg.ct.checks.turns import reversal_gain
from torchspdhg.geometry import Geometry
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.operators import Gradient, Radon
from torchspdhg.solver import RunView, plain_tv

LEAST_AXIS_ERROR = 0.75  # bins: an axis is found no better than this, and less gets no warning
POOR = 2.5  # a misfit from which a run warns
_VIEWS = 200  # the most that are projected again
_GRID_ERROR = 0.7  # of the data's roughness that is not noise
_SOLVER_ERROR = 1e-3  # of the data: what a run leaves when it stops
_MOST_CORRELATION = 2.0  # by which noise may exceed what differences along the detector show


class Solution(NamedTuple):
    """One slice or volume as it was solved, margins included, and its residual in some `views`."""

    image: Tensor
    voxel_size: float
    residual: Scan
    views: np.ndarray


@dataclass(frozen=True)
class Fit:
    """The worst item's misfit, and its middle sinogram with the image's projection, on some views."""

    misfit: float
    data: np.ndarray
    model: np.ndarray
    usable: np.ndarray
    geometry: Geometry
    reversed: bool = False  # whether the angles are the negatives of the stated ones
    solution: Solution | None = None

    @property
    def residual(self) -> np.ndarray:
        """Data less model, and zero for a masked ray."""
        return (self.data - self.model) * self.usable


@torch.no_grad()
def assess(scan: Scan, model: Model, solver: RunView) -> Fit:
    """Project the solver's image again, on a sample of the views."""
    views, image = len(scan.geometry), solver.problem.image(solver.x)
    chosen = np.arange(0, views, math.ceil(views / _VIEWS))
    scan = select_views(scan, chosen)
    geometry, batch = scan.geometry, len(solver.problem.batch_shape)
    A = Radon(geometry, model.grid[-geometry.ndim :], model.voxel_size)
    data, projection = scan.sinogram.detach(), A(image).to(scan.sinogram.device)
    weights = (
        torch.ones_like(data[..., :1]).expand_as(data)
        if scan.weights is None
        else scan.weights.detach()
    )
    lines, kept = sample_lines(data, batch), sample_lines(weights, batch)
    residual = (data - projection) * weights.sqrt()
    usable = (kept > 0).double().mean((1, 2)).clamp(min=1e-9)
    found = sample_lines(residual, batch).square().mean((1, 2)) / usable
    white, rough = noise_level(lines, kept).square(), roughness(lines, kept).square() / usable
    noise = white
    if len(geometry) > 1:  # noise that a scintillator has blurred still differs from view to view
        changes = sample_lines(residual.diff(dim=-geometry.ndim), batch)
        changes = (changes - changes.mean(-1, keepdim=True)).abs().flatten(1).median(1).values
        noise = ((changes / NORMAL_MEDIAN).square() / 2).clamp(white, _MOST_CORRELATION**2 * white)
    bias = _bias(solver, model, geometry, views) / (kept.mean((1, 2)) / usable).clamp(min=1e-300)
    floor = _SOLVER_ERROR**2 * (kept * lines.square()).mean((1, 2))
    expected = (
        noise
        + _GRID_ERROR**2 * (rough - white).clamp(min=0)
        + (bias - noise / 2).clamp(min=0)
        + floor
    )
    misfits = torch.where(found > 0, found / expected, 0).sqrt().nan_to_num(math.inf, math.inf)
    worst = int(misfits.argmax())

    def plane(values: Tensor) -> np.ndarray:
        item = values.reshape(-1, *values.shape[batch:])[worst]
        rows = scan.by_rows(item).reshape(-1, len(geometry), geometry.shape[-1])
        row = round(geometry.central_row(len(rows) // 2))
        return as_array(rows[min(max(row, 0), len(rows) - 1)]).astype(float)

    def own(values: Tensor) -> Tensor:
        """The worst item, or its middle slice if it is a stack that `tv_3d` made one volume of."""
        item = values.reshape(-1, *values.shape[batch:])[worst]
        return item[len(item) // 2] if item.ndim > geometry.ndim else item

    own_weights = None if scan.weights is None else own(weights)
    left = Scan(own(residual).nan_to_num(0, 0, 0), geometry, own_weights)
    flat = geometry.central_slice() if geometry.rows_are_sinograms else None
    return Fit(
        float(misfits[worst]),
        plane(scan.filled()),
        plane(projection),
        plane(weights) > 0,
        flat or geometry,
        bool((scan.mends or {}).get("reverse")),
        Solution(own(image), A.voxel_size, left, chosen),
    )


def _pull(solver: RunView, chosen: range) -> Tensor:
    """`Σ Kᵀy` over the priors, on some slices of each item, as `(items, len(chosen), H, W)`."""
    problem, (height, width) = solver.problem, solver.problem.shape[-2:]
    if len(problem.shape) == 3 and (norm := plain_tv(problem.regularizers)) and norm.ndim == 3:
        # The whole would take one more volume, at the peak of the run's memory.
        field = solver.y[-1].reshape(-1, 3, *problem.shape)
        windows = [(field[:, :, max(k - 1, 0) : k + 2], min(k, 1)) for k in chosen]
        return torch.stack([Gradient(own.shape[2:]).T(own)[:, k] for own, k in windows], 1)
    priors = zip(problem.regularizers, solver.y[len(problem.data) :], strict=True)
    first, *rest = [block.A.T(y) for block, y in priors] or [torch.zeros_like(solver.x)]
    pull = problem.image(sum(rest, first))
    return pull.reshape(math.prod(problem.batch_shape), -1, height, width)[:, chosen]


def _bias(solver: RunView, model: Model, geometry: Geometry, views: int) -> Tensor:
    """The mean square residual that balances the prior's pull `u`: `⟨u, (AᵀA)⁻¹u⟩` for each ray."""
    problem, items = solver.problem, math.prod(solver.problem.batch_shape)
    height, width = model.grid[-2:]
    image = problem.image(solver.x).reshape(items, -1, height, width)
    slices = image.shape[1]
    chosen = range(slices // 16, slices, max(1, slices // 8))
    frequency = torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width))
    inverse = (math.pi * frequency / views).clamp_(max=1 / max(height, width))
    energies = []
    for own, values in zip(_pull(solver, chosen), image[:, chosen], strict=True):
        # Where the image is at its bound, the bound takes the pull.
        own = (own * (values != 0)).cpu()
        peak = float(own.abs().max()) or 1.0  # keeps the squares in range
        power = torch.fft.rfft2(own.div_(peak), norm="ortho").abs().square_().mul_(inverse)
        energies.append(2 * slices * peak**2 * power.sum((1, 2)).mean().double())
    size, pixel, shape = model.voxel_size or 1.0, geometry.voxel_size, geometry.shape
    rays = views * math.prod(shape[1:]) * (slices if len(shape) == 2 else 1)
    return torch.stack(energies) / (size**2 * (size / pixel) ** (len(shape) - 1) * rays)


def causes_of(fit: Fit, known: list[Finding]) -> list[Finding]:
    """What the residual's shape tells beyond the `known` findings."""
    geometry, kinds = fit.geometry, {entry["kind"] for entry in known}
    large = levels.large_enough(fit.data.shape)
    found: list[Finding] = []
    if large and not kinds & {"values", "axes", "angles", "lost-views"}:
        circular = geometry.ndim == 2 and geometry.orbit == "circle"
        if circular and (rotating := geometry.rotating()) is not None and fit.misfit > 1.3:
            found += _wrong_geometry(fit, rotating)
        found += [] if found else _motion(fit)
        unexplained = not found and not kinds and fit.usable.mean() > 0.99
        # What passes by outside the grid, as a rig's posts do, leaves the model short of mass too.
        if unexplained and circular and geometry.divergent and not _passed_by(fit.data):
            found += lost_mass(fit.model, fit.residual.sum(1), fit.model.sum(1))
    if fit.misfit > POOR and not found and not kinds - {"rings", "beam-hardening"}:
        found.append(
            finding(
                "poor-fit",
                f"the residual is {fit.misfit:.2g} times what noise and the grid explain, so the image may be "
                "wrong; check the angles, the axis, the grid and the flats, and look at the residual",
                "--plot residual.png",
            )
        )
    return found


def _passed_by(plane: np.ndarray) -> bool:
    return SOME_AIR < air_share(plane) <= ALL_AIR


def _wrong_geometry(fit: Fit, geometry: Rotating) -> list[Finding]:
    evidence = f"the residual is {fit.misfit:.2g} times what noise explains, and"
    if gain := reversal_gain(fit.data, geometry, False):
        return [
            finding(
                "sense",
                f"{evidence} {gain:.2g} times smaller with the angles negated",
                "--sense same" if fit.reversed else "--sense reversed",
            )
        ]
    center, doubt = estimate_center(
        Scan(torch.from_numpy(fit.data), geometry), second_opinion=False
    )
    if doubt or abs(center - geometry.center) < LEAST_AXIS_ERROR or _motion(fit):
        return []
    # The scan may be binned, cropped or mirrored, so its bins are not those that --center takes.
    shift = abs(center - geometry.center)
    text = f"{evidence} the data put the axis {shift:.2f} pixels from where it was said to be"
    return [finding("center", text, "--center auto")]


def _motion(fit: Fit) -> list[Finding]:
    """Shifts that change from one view to the next leave a residual in the shape of the slope."""
    slope = scipy.ndimage.gaussian_filter1d(fit.model, 1.0, order=1, mode="nearest") * fit.usable
    energy, residual = np.square(slope).sum(1), fit.residual
    if not energy.all():
        return []
    shifts = (residual * slope).sum(1) / energy
    # Medians, since a still plate leaves such a residual too, in the few views that see it edge on.
    size = float(levels.spread(np.diff(shifts))) / 2**0.5
    unexplained = np.square(residual).sum(1).clip(np.finfo(float).tiny)
    share = size**2 * float(np.median(energy / unexplained))
    if size < 0.25 or share < max(0.15, 8 / fit.data.shape[1]):
        return []
    text = f"shifts of single views, by {size:.2g} bins or more, explain {min(share, 1):.0%} of the residual"
    return [finding("motion", f"{text}: the sample moved, or the angles are off", "--align")]
