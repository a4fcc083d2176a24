"""What a reconstruction minimises, as one value."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.devices import require_memory
from torchspdhg.arrays.tensors import needs_gradient, non_negative_parameter
from torchspdhg.arrays.types import ArrayLike, Device, Weight
from torchspdhg.base.checks import named, positive, shape_of, warn, whole
from torchspdhg.base.plain import plain
from torchspdhg.ct import _defaults
from torchspdhg.ct._fbp import first_image, has_fbp
from torchspdhg.ct._fits import FITS
from torchspdhg.ct._memory import Footprint
from torchspdhg.ct._overhang import margins_for_overhang
from torchspdhg.ct._priors import PRIORS
from torchspdhg.ct._rows import Rows
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._support import packed, shape_of_packed, unpacked
from torchspdhg.ct._validate import best_factor, held_out_error, split
from torchspdhg.ct._weight import Automatic, automatic_tv
from torchspdhg.errors import InputError
from torchspdhg.functionals import (
    Box,
    Functional,
    NonNegative,
    Regularizer,
    Zero,
)
from torchspdhg.functionals.interface import placed
from torchspdhg.geometry import Geometry
from torchspdhg.kernels.devices import choose_device, place
from torchspdhg.operators import Radon
from torchspdhg.operators.partitions import Subsets
from torchspdhg.options import parsers
from torchspdhg.solver import Block, Problem

_THRESHOLD = 0.3  # of the noise that back-projection brings to a voxel: where Huber-TV turns linear
CONSTRAINTS = {"non-negative": (0.0, math.inf), "none": (-math.inf, math.inf)}
#: The options of `reconstruct` that belong to the model.
OPTIONS = (
    *("image_shape", "voxel_size", "tv", "smoothing", "tv_3d", "allow_negative"),
    *("fit", "prior", "bounds", "support"),
)
_VALIDATED_SLICES = 3
# Rays, with which the validated weight is as noisy as the automatic one is wrong.
_EVEN_TRUST = 3000


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, list) else values


@dataclass(frozen=True, kw_only=True)
class Model:
    """The fit, the prior and its weight, the constraint and the grid of a reconstruction.

    `settled` fills in every default. Results, checkpoints and batches store that as `to_dict`.

    Args:
        fit: "least-squares", "huber", "l1", "poisson" or "transmission".
        prior: "tv", "huber-tv", "tgv", "wavelet" or "none".
        weight: A number, one for each batch item, "auto" (from the noise and the texture) or "validate"
            (from held-out views).
        smoothing: Multiplies a weight that is chosen automatically.
        constraint: "non-negative" or "none", unless there are `bounds`.
        image_shape: `(H, W)` or `(Z, H, W)`; by default what the detector covers.
        voxel_size: In the unit of the geometry's lengths; by default the detector's pixel at the axis.
        margins: The voxels that are solved for on each side of each axis, and then cropped. By default
            there are some if the object is wider than the detector and no `image_shape` is given, or if the
            object of a loaded scan is larger than the `image_shape`.
        tv_3d: Makes one volume of a stack of slices.
        bounds: The image's lowest and highest value; `None` leaves an end open.
        support: A mask of the image's shape, outside which the image is zero.
        deviation: A ray's error, from which the Huber functions take their thresholds; by default estimated.
    """

    fit: str = "least-squares"
    prior: str = "tv"
    weight: Weight = "auto"
    smoothing: float = 1.0
    constraint: str = "non-negative"
    image_shape: tuple[int, ...] | None = None
    voxel_size: float | None = None
    margins: tuple[int, ...] | None = None
    tv_3d: bool = False
    bounds: tuple[float | None, float | None] | None = None
    support: ArrayLike | str | None = field(default=None, repr=False)
    deviation: float | None = None

    def __post_init__(self) -> None:
        for kind, choices in (("fit", FITS), ("prior", PRIORS), ("constraint", CONSTRAINTS)):
            named(kind, getattr(self, kind), choices)
        checked: dict[str, Any] = {"smoothing": positive("smoothing", self.smoothing)}
        if self.weight is None or (
            isinstance(self.weight, str) and self.weight in ("auto", "validate")
        ):
            checked["weight"] = self.weight or "auto"
        elif self.smoothing != 1:
            raise InputError("smoothing scales the automatic TV weight; give it or tv, not both")
        else:
            if needs_gradient(self.weight):
                warn("a Model keeps only its weight's value; for a gradient, give the tensor as tv")
            checked["weight"] = _frozen(non_negative_parameter("tv", self.weight).tolist())
        if self.image_shape is not None:
            checked["image_shape"] = shape_of("image_shape", self.image_shape, (2, 3))
        if self.voxel_size is not None:
            checked["voxel_size"] = positive("voxel_size", self.voxel_size)
        if self.margins is not None:
            checked["margins"] = tuple(whole("each margin", margin, 0) for margin in self.margins)
        if self.bounds is not None:
            checked["bounds"] = parsers.bounds("bounds", self.bounds)
        if self.support is not None:
            checked["support"] = packed(self.support)
        if self.deviation is not None:
            checked["deviation"] = positive("deviation", self.deviation)
        vars(self).update(checked, tv_3d=bool(self.tv_3d))

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Model":
        """The model among the options of `reconstruct`, the command line or a TOML file."""
        given = {name: options[name] for name in OPTIONS if name in options}
        constraint = "none" if given.pop("allow_negative", False) else "non-negative"
        return cls(weight=given.pop("tv", "auto"), constraint=constraint, **given)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Model":
        """The model that `to_dict` described, such as `result.settings["model"]`."""
        for name in stored:
            named("part of a model", name, cls.__dataclass_fields__)
        return cls(**stored)

    def to_dict(self) -> dict[str, Any]:
        """The model in JSON's types."""
        return plain(vars(self))

    def replace(self, **changes: object) -> "Model":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape that is solved on, margins included."""
        if self.image_shape is None or self.margins is None:
            raise InputError("only a settled model has a grid; call settled(scan) first")
        return tuple(side + 2 * m for side, m in zip(self.image_shape, self.margins, strict=True))

    @torch.no_grad()
    def settled(self, scan: Scan, *, weigh_each: bool = False) -> "Model":
        """The model for this scan, with no default left.

        It is judged on a dozen of the rows. The slices of a stack share one automatic weight, unless
        `weigh_each`.
        """
        return settled_on(self, Rows.of(scan), weigh_each)

    def stand_in(self, scan: Scan) -> Scan:
        """Line integrals with weights, on which least squares is about this model's fit."""
        return FITS[self.fit].stand_in(scan)

    def constrained(self) -> Functional:
        """The constraint on the settled grid."""
        if isinstance(self.support, str):
            box = box_of(self, unpacked(self.support))
            return Box(box.lower.expand(self.grid).clone(), box.upper.expand(self.grid).clone())
        ends = _ends(self)
        plain_ones = {CONSTRAINTS["non-negative"]: NonNegative, CONSTRAINTS["none"]: Zero}
        return plain_ones[ends]() if ends in plain_ones else Box(*ends)

    def start(self, scan: Scan, device: Device | None = None) -> Tensor | None:
        """A first image for the settled model, where the geometry has an FBP."""
        if not has_fbp(scan.geometry):
            return None
        image = first_image(self.stand_in(scan), self.grid, self.voxel_size, device)
        return placed(self.constrained(), image).nearest(image)

    def memory(
        self, scan: Scan, geometry: Geometry | None = None, device: torch.device | None = None
    ) -> int:
        """The peak bytes that solving the settled model takes. If `scan` is some rows, `geometry` has all."""
        geometry, shape = geometry or scan.geometry, tuple(scan.sinogram.shape)
        shape = (*shape[: -geometry.ndim], *geometry.shape)
        return footprint_of(
            self, geometry, shape, scan, device is not None and device.type == "cuda"
        ).whole()

    def problem(
        self,
        scan: Scan,
        subsets: Subsets | None = None,
        partition: str = "interleaved",
        seed: int = 0,
        device: Device | None = None,
        backend: str = "auto",
        *,
        weight: Tensor | None = None,
        g: Functional | None = None,
    ) -> Problem:
        """The problem for `SPDHG`, split into subsets and placed on the device.

        A `weight` tensor, which autograd can follow, or a `g` replaces the model's own. The other arguments
        are as for `reconstruct`.
        """
        model = self.settled(scan)
        where = scan.sinogram.device if device is None else choose_device(device)
        advice = "give a volume a budget (memory), or let the batch command stream a stack"
        require_memory(model.memory(scan, device=where), "this reconstruction", advice, where)

        def arranged(values: Tensor) -> Tensor:
            coupled = len(model.grid) > scan.geometry.ndim
            values = values if needs_gradient(values) else values.detach()
            return place(values.transpose(-3, -2) if coupled else values, where)

        A = Radon(scan.geometry, model.grid, model.voxel_size, backend=backend)
        arrays = [
            None if values is None else arranged(values) for values in FITS[model.fit].arrays(scan)
        ]
        block = Block(model.data_term(arrays), A)
        if subsets is None:
            subsets = _defaults.default_subsets(scan.geometry, any(model.margins or ()))
        prior = model.regularizer(len(scan.geometry), weight)
        return Problem(block.split(subsets, partition, seed), prior, g or model.constrained())

    def data_term(self, arrays: Sequence[Any]) -> Functional:
        """The settled fit to some rays, from the arrays that it takes of a scan."""
        return FITS[self.fit].functional(self.deviation or 1.0, *arrays)

    def regularizer(self, views: int, weight: Tensor | None = None) -> Regularizer | None:
        """The settled prior, for a scan of so many `views`, and perhaps with another `weight`."""
        weight = torch.tensor(self.weight, dtype=torch.float64) if weight is None else weight
        threshold = _THRESHOLD * (self.deviation or 1.0) / (views**0.5 * (self.voxel_size or 1.0))
        return PRIORS[self.prior].regularizer(weight, threshold) if weight.any() else None

    def cropped(self, image: Tensor) -> Tensor:
        """An image on the grid, without its margins."""
        return self._inner(image).contiguous()

    def _inner(self, image: Tensor) -> Tensor:
        for axis, margin in enumerate(self.margins or (), -len(self.grid)):
            image = image.narrow(axis, margin, image.shape[axis] - 2 * margin)
        return image

    def padded(self, image: Tensor, scan: Scan) -> Tensor:
        """A cropped `image` on the grid, with margins from the first image of the `scan`."""
        if not any(self.margins or ()) or image.shape[-len(self.grid) :] != self.image_shape:
            return image
        whole = image.new_zeros(*image.shape[: -len(self.grid)], *self.grid)
        if (first := self.start(scan, image.device)) is not None:
            whole = whole + first
        self._inner(whole).copy_(image)
        return whole


def _ends(model: Model) -> tuple[float, float]:
    lower, upper = model.bounds or CONSTRAINTS[model.constraint]
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def box_of(model: Model, support: Tensor, slices: range | None = None) -> Box:
    """The bounds within the `support`, and zero outside, on the grid or on some of its `slices`.

    The margins take after the support's edge.
    """
    for axis, margin in enumerate((model.margins or ())[-support.ndim :]):
        places = torch.arange(support.shape[axis] + 2 * margin)
        if slices is not None and support.ndim == 3 and axis == 0:
            places = places[slices.start : slices.stop]
        support = support.index_select(axis, (places - margin).clamp(0, support.shape[axis] - 1))
    zero = torch.zeros_like(support, dtype=torch.float64)
    return Box(*(zero.masked_fill(support, end) for end in _ends(model)))


def middle_slice_of(model: Model) -> Model:
    """The settled model of a volume, for its middle slice alone."""
    support = unpacked(model.support) if isinstance(model.support, str) else None
    if support is not None and support.ndim == 3:
        support = middle if (middle := support[len(support) // 2]).any() else support.any(0)
    sides = {name: (getattr(model, name) or ())[1:] for name in ("image_shape", "margins")}
    return model.replace(tv_3d=False, support=support, **sides)


def unpadded(model: Model, geometry: Geometry, data_shape: tuple[int, ...]) -> Model:
    """The model with its image's shape and voxel size, and with no margins but those that were given."""
    size = model.voxel_size or geometry.voxel_size
    shape = _defaults.grid_for(geometry, size, model.image_shape)
    if geometry.ndim == 2 and (model.tv_3d or len(shape) == 3):
        slices = data_shape[-3:-2]
        if not slices or shape[:-2] not in ((), slices):
            raise InputError(
                f"3D TV needs a stack of sinograms, one per slice, not shape {data_shape}"
                + (f" for an image of {shape}" if slices else "")
            )
        shape = (*slices, *shape[-2:])
    if (
        isinstance(model.support, str)
        and (given := shape_of_packed(model.support)) != shape[-len(given) :]
    ):
        raise InputError(f"support has shape {given}, but the image {shape}")
    margins = (*[0] * len(shape), *(model.margins or ()))[-len(shape) :]
    return model.replace(image_shape=shape, voxel_size=size, margins=margins, tv_3d=len(shape) == 3)


def footprint_of(
    model: Model,
    geometry: Geometry,
    data_shape: tuple[int, ...],
    sample: Scan | None = None,
    on_gpu: bool = False,
) -> Footprint:
    """What a model with a grid takes. A `sample` of the scan tells its type, and whether it has weights."""
    grid, data = model.grid, geometry.shape
    if len(grid) > geometry.ndim:
        data = (data[0], grid[0], data[1])
    emission = not FITS[model.fit].attenuates
    weighted = emission or (sample is not None and sample.weights is not None)
    itemsize = 4 if sample is None else sample.sinogram.itemsize
    items = math.prod(data_shape[: -len(grid)])
    return Footprint(grid, data, items, PRIORS[model.prior], weighted, itemsize, on_gpu, emission)


@torch.no_grad()
def settled_on(asked: Model, rows: Rows, weigh_each: bool = False) -> Model:
    """`Model.settled`, for a scan that need not be in memory. Only what is left to choose reads any of it."""
    model, fit, prior = (
        unpadded(asked, rows.geometry, rows.shape),
        FITS[asked.fit],
        PRIORS[asked.prior],
    )
    shape, size, batch = (
        model.image_shape or (),
        model.voxel_size or 1.0,
        rows.shape[: -len(model.grid)],
    )
    weight: Any = asked.weight if prior.blocks else 0.0
    each = weigh_each and weight != "validate"
    needs_deviation = asked.deviation is None and (fit.needs_deviation or prior.needs_deviation)
    sample = functools.cache(rows.whole if each and batch else rows.sample)
    central = asked.stand_in(rows.central())  # which refuses data that do not suit the fit

    def lines(scan: Scan) -> Scan:
        return central if rows.count == 1 else asked.stand_in(scan)

    if asked.margins is None and asked.image_shape is None:
        model = model.replace(margins=_defaults.padding(rows.outline(sample(), lines), shape, size))
    elif asked.margins is None and asked.support is None and central.mends is not None:
        # Only a measured scan has a record of corrections. An array's problem stays exactly as it was posed.
        margins = margins_for_overhang(rows, sample, lines, shape, size)
        model = model.replace(margins=margins)
    if isinstance(weight, str) or needs_deviation:
        automatic = automatic_tv(lines(sample()), shape, size, len(batch) if each else 0)
    if needs_deviation:
        model = model.replace(deviation=float(f"{float(automatic.deviation.mean()):.3g}") or 1.0)
    if isinstance(weight, str):
        found = automatic.weight * fit.weight_factor(automatic.error) * prior.weight_factor
        if weight == "validate" and found > 0:
            found = found * _validated_share(
                model.replace(smoothing=1.0, weight=found), rows, automatic
            )
        # Three digits are plenty, and are easy to quote when repeating the run.
        weight = asked.smoothing * found if each else float(f"{asked.smoothing * float(found):.3g}")
    if (given := torch.as_tensor(weight).shape) not in ((), batch):
        raise InputError(
            f"tv must be one number or have the batch's shape {batch}, not {tuple(given)}"
        )
    return model.replace(weight=weight, smoothing=1.0)


def _validated_share(model: Model, rows: Rows, automatic: Automatic) -> float:
    """The validated weight over the model's automatic one.

    A volume is judged by its middle slice, if it has one.
    """
    volume = len(model.grid) == 3
    if volume and len(rows.shape) == 3 and (middle := rows.middle_slice()) is not None:
        validated, usual = (
            float(torch.tensor(middle_slice_of(model).replace(weight=rule).settled(middle).weight))
            for rule in ("validate", "auto")
        )
        return validated / usual if usual else 1.0
    factor = _held_out_factor(model, rows.whole() if volume else rows.sample())
    # Held-out views share the grid's error, so they reward fitting it.
    factor, rays = (
        math.hypot(factor, automatic.for_grid / automatic.weight),
        math.prod(rows.geometry.shape),
    )
    return factor ** (rays / (rays + _EVEN_TRUST))


def _held_out_factor(model: Model, scan: Scan) -> float:
    """The factor on the settled weight that predicts held-out views best."""
    ndim = scan.geometry.ndim
    if scan.sinogram.ndim > len(model.grid):
        own = scan.sinogram.shape[-len(model.grid) :]
        count = scan.sinogram.numel() // math.prod(own)
        chosen = sorted(
            {(2 * k + 1) * count // (2 * _VALIDATED_SLICES) for k in range(_VALIDATED_SLICES)}
        )
        scan = scan.mapped(lambda values: values.reshape(-1, *own)[chosen])
    seen, held = split(scan)
    held, A = model.stand_in(held), Radon(held.geometry, model.grid[-ndim:], model.voxel_size)
    start = model.start(seen)

    def problem_for(factor: float) -> Problem:
        return model.replace(weight=factor * torch.tensor(model.weight)).problem(
            seen, device="auto"
        )

    return best_factor(
        problem_for, start, lambda run: held_out_error(held, A(run.problem.image(run.x)))
    )
