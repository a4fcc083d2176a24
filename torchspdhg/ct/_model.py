"""What a reconstruction minimises, as one value."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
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
from torchspdhg.ct._scan import Scan
from torchspdhg.ct._support import packed, unpacked
from torchspdhg.ct._validate import held_out_error, split, validated_factor
from torchspdhg.ct._weight import automatic_tv
from torchspdhg.errors import InputError
from torchspdhg.functionals import (
    TGV,
    Box,
    Functional,
    HuberTV,
    NonNegative,
    Regularizer,
    TotalVariation,
    Wavelet,
    Zero,
)
from torchspdhg.functionals.interface import placed
from torchspdhg.geometry import Geometry
from torchspdhg.kernels.devices import choose_device, place
from torchspdhg.operators import Radon
from torchspdhg.operators.partitions import Subsets
from torchspdhg.options import parsers
from torchspdhg.solver import SPDHG, Block, Problem

_KNEE = 0.3  # of the noise that back-projection brings to a voxel: where Huber-TV turns linear
#: Each takes the weight and that knee.
PRIORS: dict[str, Callable[[Tensor, float], Regularizer | None]] = {
    "tv": lambda weight, _: TotalVariation(weight),
    "huber-tv": HuberTV,
    "tgv": lambda weight, _: TGV(weight),
    "wavelet": lambda weight, _: Wavelet(weight),
    "none": lambda *_: None,
}
_PRIOR_FACTORS = {"wavelet": 1.35}  # on the automatic weight of TV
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
            there are some if the object is wider than the detector and no `image_shape` is given.
        tv_3d: Makes one volume of a stack of slices.
        bounds: The image's lowest and highest value; `None` leaves an end open.
        support: A mask of the image's shape, outside which the image is zero.
        deviation: A ray's error, from which the Huber functions take their knees; by default estimated.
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

        The slices of a stack share one automatic weight, unless `weigh_each`.
        """
        scan = scan.detach()
        geometry, size = scan.geometry, self.voxel_size or scan.geometry.voxel_size
        shape = _defaults.grid_for(geometry, size, self.image_shape)
        batch = tuple(scan.sinogram.shape[: -geometry.ndim])
        if geometry.ndim == 2 and (self.tv_3d or len(shape) == 3):
            if not batch or shape[:-2] not in ((), batch[-1:]):
                raise InputError(
                    f"3D TV needs a stack of sinograms, one per slice, not shape {tuple(scan.sinogram.shape)}"
                )
            shape, batch = (batch[-1], *shape[-2:]), batch[:-1]
        plain_scan, margins = self.stand_in(scan), self.margins or (0,)
        if self.margins is None and self.image_shape is None:
            margins = _defaults.padding(plain_scan, shape, size)
        if (
            isinstance(self.support, str)
            and (given := unpacked(self.support).shape) != shape[-len(given) :]
        ):
            raise InputError(f"support has shape {tuple(given)}, but the image {shape}")
        margins = (*[0] * len(shape), *margins)[-len(shape) :]
        model = self.replace(
            image_shape=shape, voxel_size=size, margins=margins, tv_3d=len(shape) == 3
        )
        weight: Any = 0.0 if self.prior == "none" else self.weight
        each = weigh_each and weight != "validate"
        needs_knee = self.deviation is None and "huber" in self.fit + self.prior
        if isinstance(weight, str) or needs_knee:
            automatic = automatic_tv(plain_scan, shape, size, each * len(batch))
        if needs_knee:
            model = model.replace(
                deviation=float(f"{float(automatic.deviation.mean()):.3g}") or 1.0
            )
        if isinstance(weight, str):
            found = automatic.weight * FITS[self.fit].weight_factor(automatic.error)
            found = found * _PRIOR_FACTORS.get(self.prior, 1.0)
            if weight == "validate" and found > 0:
                # Held-out views share the grid's error, so they reward fitting it.
                factor = _validated(model.replace(smoothing=1.0, weight=found), scan)
                factor = math.hypot(factor, automatic.for_grid / automatic.weight)
                rays = math.prod(geometry.shape)
                found = found * factor ** (rays / (rays + _EVEN_TRUST))
            # Three digits are plenty, and are easy to quote when repeating the run.
            weight = (
                self.smoothing * found if each else float(f"{self.smoothing * float(found):.3g}")
            )
        if (given := torch.as_tensor(weight).shape) not in ((), batch):
            raise InputError(
                f"tv must be one number or have the batch's shape {batch}, not {tuple(given)}"
            )
        return model.replace(weight=weight, smoothing=1.0)

    def stand_in(self, scan: Scan) -> Scan:
        """Line integrals with weights, on which least squares is about this model's fit."""
        return FITS[self.fit].stand_in(scan)

    def constrained(self) -> Functional:
        """The constraint on the settled grid."""
        ends = zip(self.bounds or CONSTRAINTS[self.constraint], CONSTRAINTS["none"], strict=True)
        lower, upper = (end if given is None else given for given, end in ends)
        if not isinstance(self.support, str):
            plain_ones = {CONSTRAINTS["non-negative"]: NonNegative, CONSTRAINTS["none"]: Zero}
            return plain_ones[lower, upper]() if (lower, upper) in plain_ones else Box(lower, upper)
        inside = unpacked(self.support).numpy()
        widths = [(margin, margin) for margin in (self.margins or ())[-inside.ndim :]]
        inside = np.broadcast_to(np.pad(inside, widths, "edge"), self.grid)
        return Box(np.where(inside, lower, 0), np.where(inside, upper, 0))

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
        geometry = geometry or scan.geometry
        items = math.prod(scan.sinogram.shape[: -len(self.grid)])
        weighted = scan.weights is not None or not FITS[self.fit].attenuates
        on_gpu = device is not None and device.type == "cuda"
        needed = _defaults.memory_needed(
            geometry, self.grid, items, weighted, scan.sinogram.itemsize, on_gpu
        )
        return needed * (1 + 3 * (self.prior in ("tgv", "wavelet")))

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
            subsets = _defaults.default_subsets(scan.geometry)
        prior = model.regularizer(len(scan.geometry), weight)
        return Problem(block.split(subsets, partition, seed), prior, g or model.constrained())

    def data_term(self, arrays: Sequence[Any]) -> Functional:
        """The settled fit to some rays, from the arrays that it takes of a scan."""
        return FITS[self.fit].functional(self.deviation or 1.0, *arrays)

    def regularizer(self, views: int, weight: Tensor | None = None) -> Regularizer | None:
        """The settled prior, for a scan of so many `views`, and perhaps with another `weight`."""
        weight = torch.tensor(self.weight, dtype=torch.float64) if weight is None else weight
        knee = _KNEE * (self.deviation or 1.0) / (views**0.5 * (self.voxel_size or 1.0))
        return PRIORS[self.prior](weight, knee) if weight.any() else None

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


def _validated(model: Model, scan: Scan) -> float:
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

    def solver_for(factor: float) -> SPDHG:
        weight = factor * torch.tensor(model.weight)
        return SPDHG(model.replace(weight=weight).problem(seen, device="auto"), start=start)

    return validated_factor(
        solver_for, lambda run: held_out_error(held, A(run.problem.image(run.x)))
    )
