"""From a scan and its settings to the problem that `reconstruct` solves."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchspdhg.arrays.devices import choose_device, place, require_memory
from torchspdhg.base.checks import positive
from torchspdhg.ct import _defaults
from torchspdhg.ct._fbp import filtered_backprojection, has_fbp
from torchspdhg.ct._scan import Scan
from torchspdhg.errors import InputError
from torchspdhg.functionals import LeastSquares, NonNegative, TotalVariation, Zero
from torchspdhg.functionals._base import non_negative_parameter
from torchspdhg.operators import Radon
from torchspdhg.solver import Block, Problem


@dataclass
class Model:
    """The grid and the weight of a reconstruction, with every default filled in.

    `shape` is the grid that is solved on, `margins` included; slices that TV couples are part of it.
    """

    scan: Scan
    shape: tuple[int, ...]
    margins: tuple[int, ...]
    voxel_size: float
    tv: Tensor
    allow_negative: bool

    @classmethod
    def of(
        cls,
        scan: Scan,
        one_weight: bool,
        image_shape: Any = None,
        voxel_size: float | None = None,
        tv: Any = "auto",
        smoothing: float = 1.0,
        tv_3d: bool = False,
        allow_negative: bool = False,
    ) -> "Model":
        """With `one_weight`, every slice gets the same automatic weight."""
        geometry, batch = scan.geometry, tuple(scan.sinogram.shape[: -scan.geometry.ndim])
        size = positive("voxel_size", geometry.voxel_size if voxel_size is None else voxel_size)
        shape = _defaults.grid_for(geometry, size, image_shape)
        coupled = geometry.ndim == 2 and (tv_3d or len(shape) == 3)
        if coupled:
            if not batch or shape[:-2] not in ((), batch[-1:]):
                raise InputError(
                    f"3D TV needs a stack of sinograms, one per slice, not shape {tuple(scan.sinogram.shape)}"
                )
            shape, batch = (batch[-1], *shape[-2:]), batch[:-1]
        margins = _defaults.padding(scan, shape, size) if image_shape is None else (0,) * len(shape)
        if tv is None or (isinstance(tv, str) and tv == "auto"):
            weight = positive("smoothing", smoothing) * _defaults.automatic_tv(
                scan, shape, size, 0 if one_weight else len(batch)
            )
            # Three digits are plenty, and are easy to quote when repeating the run.
            weight = weight.apply_(lambda value: float(f"{value:.3g}")) if one_weight else weight
        elif smoothing != 1:
            raise InputError("smoothing scales the automatic TV weight; give it or tv, not both")
        elif (weight := non_negative_parameter("tv", tv).detach()).shape not in ((), batch):
            raise InputError(
                f"tv must be one number or have the batch's shape {batch}, not {tuple(weight.shape)}"
            )
        padded = tuple(side + 2 * margin for side, margin in zip(shape, margins, strict=True))
        return cls(scan, padded, margins, size, weight, allow_negative)

    @property
    def coupled(self) -> bool:
        """Whether the sinograms of a stack form one problem."""
        return len(self.shape) > self.scan.geometry.ndim

    @property
    def items(self) -> int:
        """The number of independent problems."""
        return math.prod(self.scan.sinogram.shape[: -self.scan.geometry.ndim - self.coupled])

    def memory(self) -> int:
        """The peak bytes that solving takes."""
        scan = self.scan
        return _defaults.memory_needed(
            scan.geometry, self.shape, self.items, scan.weights is not None, scan.sinogram.itemsize
        )

    def problem(
        self, subsets: Any, partition: str, seed: int, device: Any, backend: str
    ) -> Problem:
        """The problem, split into subsets and placed on the device."""
        scan, where = (
            self.scan,
            self.scan.sinogram.device if device is None else choose_device(device),
        )
        require_memory(
            self.memory(),
            "this reconstruction",
            "bin or crop the scan, or let the batch command stream it",
            where,
        )

        def arranged(values: Tensor) -> Tensor:
            return place(
                values.detach().transpose(-3, -2) if self.coupled else values.detach(), where
            )

        A = Radon(scan.geometry, self.shape, self.voxel_size, backend=backend)
        fit = LeastSquares(
            arranged(scan.sinogram), 1.0 if scan.weights is None else arranged(scan.weights)
        )
        blocks = Block(fit, A).split(
            _defaults.default_subsets(len(scan.geometry)) if subsets is None else subsets,
            partition,
            seed,
        )
        regularizer = TotalVariation(self.tv) if self.tv.any() else None
        return Problem(blocks, regularizer, Zero() if self.allow_negative else NonNegative())

    @torch.no_grad()
    def first_image(self, device: torch.device) -> Tensor | None:
        """A smooth FBP, where the geometry has one. Its noise would only slow the run."""
        if not has_fbp(self.scan.geometry):
            return None
        image = filtered_backprojection(
            self.scan, Radon(self.scan.geometry, self.shape, self.voxel_size), "gaussian", device
        )
        return image if self.allow_negative else image.clamp_(min=0)

    def cropped(self, image: Tensor) -> Tensor:
        """The image without its margins."""
        for axis, margin in enumerate(self.margins, -len(self.shape)):
            image = image.narrow(axis, margin, image.shape[axis] - 2 * margin)
        return image.contiguous()
