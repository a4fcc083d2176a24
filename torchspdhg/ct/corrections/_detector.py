"""The corrections between a detector's counts and a clean sinogram."""

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import positive, whole
from torchspdhg.base.notes import Note
from torchspdhg.ct._scan import NoUsableRay, Scan
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry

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
    return scan.replace(Note(f"replaced {count} outliers (--outliers)", "step"), sinogram=cleaned)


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
        Note(f"suppressed rings up to {width // 2} bins wide (--rings)", "step"),
        sinogram=_each_slice(scan, clean),
    )
