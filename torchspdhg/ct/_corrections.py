"""The corrections between a detector's counts and a clean sinogram."""

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor, quotient
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import positive, whole
from torchspdhg.base.notes import Note
from torchspdhg.ct._scan import NoUsableRay, Scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry, binned_count

_HALF_COUNT = 0.5


def from_counts(
    counts: ArrayLike,
    geometry: Geometry,
    flat: ArrayLike,
    dark: ArrayLike = 0.0,
    *,
    weighted: bool = False,
    keep_zeros: bool = False,
) -> Scan:
    """`−log((counts − dark) / (flat − dark))`; `flat` and `dark` broadcast against `counts`.

    Rays at or below the dark level, in the counts or in the flat, are masked.

    Args:
        counts: Of the geometry's shape, after any batch axes.
        geometry: Where the rays run.
        flat: The counts with no object.
        dark: The counts with no beam.
        weighted: Whether each ray weighs as much as its counts, as suits Poisson noise.
        keep_zeros: Whether to mask no low counts but add half a count to all, which the fit
            "transmission" takes away again.
    """
    counts = as_tensor("counts", counts)
    flat, dark = as_tensor("flat", flat).to(counts), as_tensor("dark", dark).to(counts)
    try:
        signal, beam = counts - dark.expand_as(counts), flat - dark
        signal = signal.clamp_(min=0).add_(_HALF_COUNT) if keep_zeros else signal
        usable = (signal > 0) & (beam > 0).expand_as(counts)
    except RuntimeError:
        shapes = [tuple(values.shape) for values in (flat, dark, counts)]
        raise InputError(
            "flat {} and dark {} do not fit counts of shape {}".format(*shapes)
        ) from None
    if not usable.any():
        raise NoUsableRay("no ray has both its counts and its flat above the dark level")
    weights = signal.nan_to_num(0, 0, 0).mul_(usable) if weighted else None
    return Scan(
        signal.div_(beam).log_().neg_().masked_fill_(~usable, torch.nan),
        geometry,
        weights,
        pedestal=_HALF_COUNT * keep_zeros,
    )


def mask_rays(scan: Scan, dead: ArrayLike) -> Scan:
    """Give no weight to the rays where `dead`, which broadcasts against the sinogram, is true.

    Args:
        scan: The scan, which is left as it is.
        dead: A boolean array that broadcasts against the sinogram.
    """
    alive = scan.replace(weights=as_tensor("dead", dead) == 0).weights
    assert alive is not None
    weights = alive if scan.weights is None else alive * scan.weights
    return scan.replace(Note(f"masked {int((alive == 0).sum())} rays", "step"), weights=weights)


def normalize_air(scan: Scan, columns: int = 20) -> Scan:
    """Undo beam drift and any offset: make the outer `columns` of each detector line read zero.

    If one side is clearly darker than the other, the object covers it, and only the other is used.

    Args:
        scan: The scan, which is left as it is.
        columns: How many bins at each edge see air.
    """
    data = scan.filled()
    whole("columns", columns, most=data.shape[-1] // 2)
    sides = torch.stack([data[..., :columns], data[..., -columns:]])
    left, right = sides.mean(-1, keepdim=True)
    difference = (left - right).mean(
        (-2, -1) if scan.geometry.ndim == 2 else (-3, -1), keepdim=True
    )
    lines = scan.by_rows(data)
    contrast = scan.by_rows((lines.amax((-2, -1)) - lines.amin((-2, -1)))[..., None, None])
    air = torch.where(
        difference.abs() < 0.05 * contrast,
        (left + right) / 2,
        torch.where(difference > 0, right, left),
    )
    return scan.replace(
        Note(f"set the outer {columns} columns to air", "step"), sinogram=scan.sinogram - air
    )


def _each_slice(scan: Scan, clean: Any) -> Tensor:
    """Apply a NumPy function to each `(views, bins)` slice, so slabs give the same as the whole."""
    lines = scan.by_rows(scan.filled())
    slices = as_array(lines).reshape(-1, *lines.shape[-2:])
    cleaned = np.empty_like(slices)
    for index, plane in enumerate(slices):
        cleaned[index] = clean(plane)
    return (
        scan.by_rows(torch.from_numpy(cleaned).reshape(lines.shape)).to(lines.device).contiguous()
    )


def remove_outliers(scan: Scan, threshold: float = 6.0) -> Scan:
    """Replace spots that stand `threshold` noise deviations clear of their neighbours.

    A spot must stand out both along the detector and from the adjacent views, which spares edges
    and thin wires.

    Args:
        scan: The scan, which is left as it is.
        threshold: In deviations of the noise.
    """
    threshold, count = positive("threshold", threshold), 0

    def clean(plane: np.ndarray) -> np.ndarray:
        nonlocal count
        along = plane - scipy.ndimage.median_filter(plane, (1, 7), mode="mirror")
        across = plane - scipy.ndimage.median_filter(plane, (3, 1), mode="mirror")
        noise = max(np.median(np.abs(np.diff(plane))) / 0.954, 1e-3 * np.ptp(plane))
        spots = (np.minimum(np.abs(along), np.abs(across)) > threshold * noise) & (
            along * across > 0
        )
        count += int(spots.sum())
        return plane - along * spots

    cleaned = _each_slice(scan, clean)
    return scan.replace(Note(f"replaced {count} outliers", "step"), sinogram=cleaned)


def suppress_rings(scan: Scan, width: int = 21) -> Scan:
    """Remove stripes narrower than half of `width` bins, which would become rings.

    Each column is sorted over the views and compared with the median of its neighbours (after Vo,
    Atwood and Drakopoulos, 2018). Only the smooth part of that difference is taken away, which keeps
    the noise independent. A thin object exactly on the axis looks like a stripe too.

    Args:
        scan: The scan, which is left as it is.
        width: The median's window, in bins.
    """
    width = whole("width", width, 3, scan.geometry.shape[-1]) | 1

    def clean(plane: np.ndarray) -> np.ndarray:
        order = np.argsort(plane, axis=0, kind="stable")
        ranked = np.take_along_axis(plane, order, 0)
        # Sixteen levels describe a column's response well enough, and are quick to filter.
        levels = np.stack([part.mean(0) for part in np.array_split(ranked, min(16, len(plane)))])
        stripes = levels - scipy.ndimage.median_filter(levels, (1, width), mode="nearest")
        cleaned = np.empty_like(plane)
        smooth = scipy.ndimage.zoom(
            stripes, (len(plane) / len(levels), 1), order=1, mode="nearest", grid_mode=True
        )
        np.put_along_axis(cleaned, order, ranked - smooth, 0)
        return cleaned

    return scan.replace(
        Note(f"suppressed rings up to {width // 2} bins wide", "step"),
        sinogram=_each_slice(scan, clean),
    )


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
