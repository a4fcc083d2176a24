"""A scan that is read some detector rows at a time, and the sample of rows on which it is planned."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.digest import digest
from torchspdhg.ct._scan import Scan
from torchspdhg.geometry import Geometry

_SAMPLED = 12


class Outline(NamedTuple):
    """The whole scan's `geometry`, line integrals of a `sample` of its rows, and in 3D every row's mean."""

    geometry: Geometry
    sample: Scan
    row_means: Tensor


@dataclass(frozen=True)
class Rows:
    """A scan whose sinogram has this `shape`. `read(first, last)` gives some of its `count` rows.

    A single sinogram, or a batch of stacks or of volumes, counts as one row. `identity()` changes whenever the
    values might. Reading takes `cost` times the rows' own size in memory.
    """

    geometry: Geometry
    shape: tuple[int, ...]
    read: Callable[[int, int], Scan]
    identity: Callable[[], str]
    cost: float = 6.0

    @classmethod
    def of(cls, scan: Scan) -> "Rows":
        """The rows of a scan in memory."""
        geometry, axis = scan.geometry, scan.geometry.ndim - 2

        def read(first: int, last: int) -> Scan:
            if scan.sinogram.ndim != 3 or last - first == scan.sinogram.shape[axis]:
                return scan
            part = (
                geometry.resampled(range(geometry.shape[-1]), range(first, last))
                if axis
                else geometry
            )
            return scan.mapped(lambda values: values.narrow(axis, first, last - first), part)

        scan = scan.detach()
        arrays = [scan.sinogram, scan.weights, scan.background, scan.factors]
        return cls(geometry, tuple(scan.sinogram.shape), read, lambda: str(digest(arrays)))

    @property
    def count(self) -> int:
        """The number of rows that can be read apart."""
        return self.shape[self.geometry.ndim - 2] if len(self.shape) == 3 else 1

    @property
    def central_row(self) -> int:
        """The row nearest to the central ray, or else the middle one."""
        return min(max(round(self.geometry.central_row(self.count // 2)), 0), self.count - 1)

    def whole(self) -> Scan:
        """Read all the rows."""
        return self.read(0, self.count)

    def central(self) -> Scan:
        """Read the central row."""
        return self.read(self.central_row, self.central_row + 1)

    def middle_slice(self) -> Scan | None:
        """Read the central row as the sinogram of a slice, if it is one."""
        if self.geometry.ndim == 2:
            return self.central()
        if not self.geometry.rows_are_sinograms or len(self.shape) != 3:
            return None
        return self.central().mapped(
            lambda values: values.select(1, 0), self.geometry.central_slice()
        )

    def _has_sample(self) -> bool:
        return self.count > _SAMPLED + 1 and (self.geometry.ndim == 2 or self.geometry.built_in)

    def _sampled_rows(self) -> list[int]:
        spread = {(2 * k + 1) * self.count // (2 * _SAMPLED) for k in range(_SAMPLED)}
        return sorted(spread | {self.central_row})

    def sample(self) -> Scan:
        """Read a dozen evenly spread rows and the central one, as a scan of their own."""
        if not self._has_sample():
            return self.whole()
        chosen, geometry = self._sampled_rows(), self.geometry
        scans = [self.read(row, row + 1) for row in chosen]
        arrays = {
            name: torch.cat(
                [scan.arrays().get(name, torch.ones_like(scan.sinogram)) for scan in scans],
                geometry.ndim - 2,
            )
            for name in {name for scan in scans for name in scan.arrays()}
        }
        if geometry.ndim == 3:
            geometry = geometry.resampled(range(geometry.shape[-1]), range(len(chosen)))
            if geometry.rotating() is not None:
                geometry = geometry.replace(center_row=chosen.index(self.central_row))
        return scans[0].replace(None, geometry=geometry, **arrays)

    def outline(self, sample: Scan, lines: Callable[[Scan], Scan]) -> Outline:
        """How far the object reaches, from the `sample`. `lines` makes line integrals of a scan.

        In a volume geometry the first and last rows are read too, since they tell whether the object is longer
        than the detector. Every other row takes after the nearest one that was read.
        """
        sample = lines(sample)
        if self.geometry.ndim == 2:
            return Outline(self.geometry, sample, sample.sinogram.new_empty(0))

        def means(scan: Scan) -> Tensor:
            values = scan.filled().mean(-1)
            return values.reshape(-1, values.shape[-1]).mean(0)

        if not self._has_sample():
            return Outline(self.geometry, sample, means(sample))
        first, last = (lines(self.read(row, row + 1)) for row in (0, self.count - 1))
        known = np.array([0, *self._sampled_rows(), self.count - 1])
        nearest = np.abs(np.arange(self.count)[:, None] - known).argmin(1)
        return Outline(
            self.geometry, sample, torch.cat([*map(means, (first, sample, last))])[nearest]
        )
