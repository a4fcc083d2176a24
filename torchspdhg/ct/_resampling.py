"""Keeping part of a scan, or binning it. The geometry follows."""

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, quotient
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import whole
from torchspdhg.ct._scan import Scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import binned_count


def select_views(scan: Scan, views: slice | ArrayLike) -> Scan:
    """Keep some views, given as a slice or as indices.

    Args:
        scan: The scan, which is left as it is.
        views: A slice, or indices.
    """
    indices = np.atleast_1d(
        np.arange(len(scan.geometry))[views if isinstance(views, slice) else as_array(views)]
    )
    chosen, axis = torch.from_numpy(indices.copy()).to(scan.sinogram.device), -scan.geometry.ndim
    return scan.mapped(lambda values: values.index_select(axis, chosen), scan.geometry[indices])


def _resampled(scan: Scan, bins: range, rows: range | None) -> Scan:
    row_axis = -2 if scan.geometry.ndim == 3 else -3

    def summed(values: Tensor) -> Tensor:
        for axis, kept in ((-1, bins), (row_axis, rows)):
            if kept is not None:
                if binned_count(kept) < 1:
                    raise InputError(
                        f"nothing is left of {'columns' if axis == -1 else 'rows'} {kept.start}:{kept.stop}"
                    )
                values = values.narrow(axis, kept.start, binned_count(kept) * kept.step)
                values = values.unflatten(axis, (-1, kept.step)).sum(axis)
        return values

    usable = (
        torch.ones_like(scan.sinogram)
        if scan.weights is None
        else (scan.weights > 0).to(scan.sinogram)
    )
    sinogram = quotient(summed(scan.sinogram * usable), summed(usable))
    weights = (
        None
        if scan.weights is None
        else summed(scan.weights) / (bins.step * (rows.step if rows else 1))
    )
    return scan.replace(
        sinogram=sinogram, geometry=scan.geometry.resampled(bins, rows), weights=weights
    )


def _row_count(scan: Scan) -> int:
    return scan.by_rows(scan.sinogram).shape[-3] if scan.sinogram.ndim > 2 else 0


def crop(scan: Scan, columns: slice = slice(None), rows: slice | None = None) -> Scan:
    """Keep part of the detector. The geometry follows, so the object stays where it was.

    Args:
        scan: The scan, which is left as it is.
        columns: The bins to keep.
        rows: The rows to keep; by default all.
    """
    if rows is not None and not _row_count(scan):
        raise InputError("the scan has a single sinogram, so it has no rows to crop")
    if columns.step or (rows and rows.step):
        raise InputError("crop takes no step; use bin_pixels")
    kept_rows = None if rows is None else range(_row_count(scan))[rows]
    return _resampled(scan, range(scan.geometry.shape[-1])[columns], kept_rows)


def bin_pixels(scan: Scan, factor: int) -> Scan:
    """Average `factor` bins, and as many rows if there are that many. The geometry follows.

    Args:
        scan: The scan, which is left as it is.
        factor: How many bins, and rows, become one.
    """
    factor, count = whole("factor", factor), _row_count(scan)
    rows = range(0, count, factor) if count >= factor or scan.geometry.ndim == 3 else None
    return _resampled(scan, range(0, scan.geometry.shape[-1], factor), rows)
