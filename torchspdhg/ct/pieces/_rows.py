"""A scan that is read some rows at a time, and its model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torchspdhg.arrays.digest import digest
from torchspdhg.ct._fbp import has_fbp
from torchspdhg.ct._model import Model
from torchspdhg.ct._scan import Scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import ConeBeam, Geometry
from torchspdhg.geometry.rotating import RotatingPanel

_SAMPLED = 12


@dataclass(frozen=True)
class Rows:
    """`read(first, last)` gives some of the `count` rows. `identity` changes whenever they might.

    Reading one takes `cost` times its own size in memory.
    """

    geometry: Geometry
    count: int
    read: Callable[[int, int], Scan]
    identity: str
    cost: float = 6.0

    def middle(self) -> Scan | None:
        """The row that is a slice's sinogram, if there is one."""
        geometry = self.geometry
        if geometry.ndim == 2:
            return self.read(self.count // 2, self.count // 2 + 1)
        if not (isinstance(geometry, ConeBeam) and has_fbp(geometry)):
            return None
        row = self.central_row
        return self.read(row, row + 1).mapped(lambda v: v.select(1, 0), geometry.central_fan())

    @property
    def central_row(self) -> int:
        """The row nearest to the central ray."""
        row = round(getattr(self.geometry, "center_row", self.count // 2))
        return min(max(row, 0), self.count - 1)


def rows_of(scan: Scan) -> Rows:
    """The rows of a scan in memory."""
    if scan.sinogram.ndim != 3:
        raise InputError(
            f"memory and devices take one volume, not shape {tuple(scan.sinogram.shape)}"
        )
    geometry, axis = scan.geometry, scan.geometry.ndim - 2

    def read(first: int, last: int) -> Scan:
        part = geometry.resampled(range(geometry.shape[-1]), range(first, last))
        return scan.mapped(lambda values: values.detach().narrow(axis, first, last - first), part)

    arrays = digest([scan.sinogram, scan.weights, scan.background, scan.factors])
    return Rows(geometry, scan.sinogram.shape[axis], read, str(arrays))


def settled_from_rows(model: Model, rows: Rows) -> Model:
    """About what `Model.settled` would make of the whole scan, from a few of its rows."""
    spread = np.linspace(0, rows.count - 1, _SAMPLED).round().astype(int).tolist()
    chosen, geometry = sorted({*spread, rows.central_row}), rows.geometry
    scans, axis = [rows.read(row, row + 1) for row in chosen], geometry.ndim - 2
    arrays = {
        name: torch.cat(
            [
                torch.ones_like(scan.sinogram) if (own := getattr(scan, name)) is None else own
                for scan in scans
            ],
            axis,
        )
        for name in ("sinogram", "weights", "background", "factors")
        if any(getattr(scan, name) is not None for scan in scans)
    }
    thin = geometry
    if isinstance(geometry, RotatingPanel):
        shape = len(chosen), geometry.shape[-1]
        thin = geometry.replace(detector_shape=shape, center_row=chosen.index(rows.central_row))
    sample = scans[0].replace(None, geometry=thin, **arrays)
    # The grid needs only the mean view, which takes no memory however often it is repeated.
    mean = sample.by_rows(model.stand_in(sample).filled()).mean(1)
    mean = mean[np.abs(np.arange(rows.count)[:, None] - chosen).argmin(1)]
    outline = mean.unsqueeze(1).expand(-1, len(geometry), -1).transpose(0, axis)
    plain = Model(weight=0, image_shape=model.image_shape, voxel_size=model.voxel_size, tv_3d=True)
    grid = plain.replace(margins=model.margins).settled(Scan(outline, geometry))
    assert grid.image_shape is not None
    model = model.replace(voxel_size=grid.voxel_size, margins=grid.margins, tv_3d=True)
    if model.weight == "validate" and geometry.ndim == 3:
        if (middle := rows.middle()) is None:
            raise InputError(
                "a volume in slabs is validated on its central fan, which this scan lacks"
            )
        flat = model.replace(
            image_shape=grid.image_shape[1:], margins=(grid.margins or ())[1:], tv_3d=False
        )
        validated, automatic = (
            float(torch.tensor(flat.replace(weight=how, smoothing=1.0).settled(middle).weight))
            for how in ("validate", "auto")
        )
        model = model.replace(
            weight="auto", smoothing=model.smoothing * (validated / automatic if automatic else 1)
        )
    settled = model.replace(image_shape=grid.image_shape[-geometry.ndim :]).settled(sample)
    return settled.replace(image_shape=grid.image_shape)
