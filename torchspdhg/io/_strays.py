"""Flats and darks that do not belong with the others. Frames are `(count, pixels)`."""

import numpy as np


def stray_darks(darks: np.ndarray, beam: float) -> np.ndarray:
    """Those that saw light, which only ever adds."""
    levels = np.nanmean(darks, 1)
    scatter = np.nanmedian(np.abs(np.diff(darks[levels.argmin()]))) if darks.shape[1] > 1 else 0.0
    return np.flatnonzero(levels - levels.min() > max(0.005 * (beam - levels.min()), scatter))


def stray_flats(flats: np.ndarray, dark: float) -> np.ndarray:
    """Those with little beam, and a few that look unlike the rest, as with the sample in view."""
    levels = np.nanmedian(flats, 1) - dark
    dim = levels < 0.5 * np.quantile(levels, 0.75, method="higher")
    if (~dim).sum() < 3:
        return np.flatnonzero(dim)
    distances = np.nanmean(np.abs(flats - np.nanmedian(flats[~dim], 0)), 1)
    unlike = ~dim & (distances > 3 * np.median(distances[~dim]) + 0.03 * np.median(levels[~dim]))
    return np.flatnonzero(dim | (unlike & (unlike.sum() <= (~dim).sum() / 3)))
