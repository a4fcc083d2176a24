"""What a reconstruction minimises, as one value."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.devices import choose_device, place, require_memory
from torchspdhg.arrays.tensors import non_negative_parameter
from torchspdhg.arrays.types import Device, Weight
from torchspdhg.base.checks import named, positive, shape_of, whole
from torchspdhg.base.plain import plain
from torchspdhg.ct import _defaults
from torchspdhg.ct._scan import Scan
from torchspdhg.errors import InputError
from torchspdhg.functionals import (
    Functional,
    LeastSquares,
    NonNegative,
    Regularizer,
    TotalVariation,
    Zero,
)
from torchspdhg.operators import Radon
from torchspdhg.operators.partitions import Subsets
from torchspdhg.solver import Block, Problem

FITS: dict[str, Callable[[Tensor, Tensor | None], Functional]] = {"least-squares": LeastSquares}
PRIORS: dict[str, Callable[[Tensor], Regularizer]] = {"tv": TotalVariation}
CONSTRAINTS: dict[str, Callable[[], Functional]] = {"non-negative": NonNegative, "none": Zero}
#: The options of `reconstruct` that belong to the model.
OPTIONS = ("image_shape", "voxel_size", "tv", "smoothing", "tv_3d", "allow_negative")


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, list) else values


@dataclass(frozen=True, kw_only=True)
class Model:
    """The fit, the prior and its weight, the constraint and the grid of a reconstruction.

    - `fit` is "least-squares", `prior` is "tv", and `constraint` is "non-negative" or "none".
    - `weight` is a number, one per batch item, or "auto": from the noise, times `smoothing`.
    - `image_shape` and `voxel_size` default to what the detector covers. `margins` are the voxels
      solved for on each side of each axis and then cropped; by default there are some if the object
      is wider than the detector and no `image_shape` is given.
    - `tv_3d` makes one volume of a stack of slices.

    `settled` fills in every default. Results, checkpoints and batches store that as `to_dict`.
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

    def __post_init__(self) -> None:
        for kind, choices in (("fit", FITS), ("prior", PRIORS), ("constraint", CONSTRAINTS)):
            named(kind, getattr(self, kind), choices)
        checked: dict[str, Any] = {"smoothing": positive("smoothing", self.smoothing)}
        if self.weight is None or (isinstance(self.weight, str) and self.weight == "auto"):
            checked["weight"] = "auto"
        elif self.smoothing != 1:
            raise InputError("smoothing scales the automatic TV weight; give it or tv, not both")
        else:
            checked["weight"] = _frozen(non_negative_parameter("tv", self.weight).tolist())
        if self.image_shape is not None:
            checked["image_shape"] = shape_of("image_shape", self.image_shape, (2, 3))
        if self.voxel_size is not None:
            checked["voxel_size"] = positive("voxel_size", self.voxel_size)
        if self.margins is not None:
            checked["margins"] = tuple(whole("each margin", margin, 0) for margin in self.margins)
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

    def settled(self, scan: Scan, *, weigh_each: bool = False) -> "Model":
        """The model for this scan, with no default left.

        The slices of a stack share one automatic weight, unless `weigh_each`.
        """
        geometry, size = scan.geometry, self.voxel_size or scan.geometry.voxel_size
        shape = _defaults.grid_for(geometry, size, self.image_shape)
        batch = tuple(scan.sinogram.shape[: -geometry.ndim])
        if geometry.ndim == 2 and (self.tv_3d or len(shape) == 3):
            if not batch or shape[:-2] not in ((), batch[-1:]):
                raise InputError(
                    f"3D TV needs a stack of sinograms, one per slice, not shape {tuple(scan.sinogram.shape)}"
                )
            shape, batch = (batch[-1], *shape[-2:]), batch[:-1]
        margins = self.margins or (0,)
        if self.margins is None and self.image_shape is None:
            margins = _defaults.padding(scan, shape, size)
        weight = self.weight
        if isinstance(weight, str):
            weight = self.smoothing * _defaults.automatic_tv(
                scan, shape, size, weigh_each * len(batch)
            )
            # Three digits are plenty, and are easy to quote when repeating the run.
            weight = weight if weigh_each else float(f"{float(weight):.3g}")
        elif (given := tuple(torch.tensor(weight).shape)) not in ((), batch):
            raise InputError(
                f"tv must be one number or have the batch's shape {batch}, not {given}"
            )
        margins = (*[0] * len(shape), *margins)[-len(shape) :]
        filled = {"image_shape": shape, "voxel_size": size, "margins": margins}
        return self.replace(weight=weight, smoothing=1.0, tv_3d=len(shape) == 3, **filled)

    def memory(self, scan: Scan) -> int:
        """The peak bytes that solving the settled model takes."""
        coupled = len(self.grid) > scan.geometry.ndim
        items = math.prod(scan.sinogram.shape[: -scan.geometry.ndim - coupled])
        weighted, itemsize = scan.weights is not None, scan.sinogram.itemsize
        return _defaults.memory_needed(scan.geometry, self.grid, items, weighted, itemsize)

    def problem(
        self,
        scan: Scan,
        subsets: Subsets | None = None,
        partition: str = "interleaved",
        seed: int = 0,
        device: Device | None = None,
        backend: str = "auto",
    ) -> Problem:
        """The problem for `SPDHG`, split into subsets and placed on the device."""
        model = self.settled(scan)
        where = scan.sinogram.device if device is None else choose_device(device)
        advice = "bin or crop the scan, or let the batch command stream it"
        require_memory(model.memory(scan), "this reconstruction", advice, where)

        def arranged(values: Tensor) -> Tensor:
            coupled = len(model.grid) > scan.geometry.ndim
            return place(values.detach().transpose(-3, -2) if coupled else values.detach(), where)

        A = Radon(scan.geometry, model.grid, model.voxel_size, backend=backend)
        weights = None if scan.weights is None else arranged(scan.weights)
        block = Block(FITS[model.fit](arranged(scan.sinogram), weights), A)
        if subsets is None:
            subsets = _defaults.default_subsets(scan.geometry)
        weight = torch.tensor(model.weight, dtype=torch.float64)
        prior = PRIORS[model.prior](weight) if weight.any() else None
        return Problem(
            block.split(subsets, partition, seed), prior, CONSTRAINTS[model.constraint]()
        )

    def cropped(self, image: Tensor) -> Tensor:
        """An image on the grid, without its margins."""
        for axis, margin in enumerate(self.margins or (), -len(self.grid)):
            image = image.narrow(axis, margin, image.shape[axis] - 2 * margin)
        return image.contiguous()
