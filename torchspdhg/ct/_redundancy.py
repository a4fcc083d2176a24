"""How much each ray counts in FBP, given the others that measure the same line."""

import math

import numpy as np

from torchspdhg.geometry.rotating import Rotating


def _spacing(angles: np.ndarray, period: float) -> np.ndarray:
    """Each view's share of the circle. The views beside a missing wedge do not stand in for it."""
    folded = np.mod(np.round(np.mod(angles, period), 9), round(period, 9))
    distinct, which, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    if len(gaps) > 2 and gaps.max() > 2.5 * np.sort(gaps)[-2]:
        gaps[gaps.argmax()] = np.median(gaps)
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]


def _rise(fraction: np.ndarray) -> np.ndarray:
    return np.sin(math.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def ray_weights(geometry: Rotating, fans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each view's angular spacing as `(views, 1)`, and each ray's share of its line; `fans` are per bin.

    The shares are `(views, bins)`, or `(1, bins)` if all views have the same. The product of the two
    adds up to π over the views for every line.
    """
    bins, center = len(fans), geometry.center
    if geometry.full_turn:
        near, offsets = min(center, bins - 1 - center), np.arange(bins) - center
        share = np.full(bins, 0.5)
        if 0 < near < 0.4 * (bins - 1):  # an offset axis: the outer bins have no opposite ray
            share = _rise(0.5 + offsets / (2 * near) * np.sign(offsets.mean()))
        return _spacing(geometry.angles, 2 * math.pi)[:, None], share[None]
    if not geometry.divergent:
        return _spacing(geometry.angles, math.pi)[:, None], np.ones((1, bins))
    spacing = _spacing(geometry.angles, 2 * math.pi)[:, None]
    ordered = np.sort(np.mod(geometry.angles, 2 * math.pi))
    start = ordered[(np.diff(ordered, append=ordered[0] + 2 * math.pi).argmax() + 1) % len(ordered)]
    along = np.mod(geometry.angles - start + np.median(spacing) / 2, 2 * math.pi)[:, None]
    ramp = max(min(2 * np.abs(fans).max(), geometry.arc / 4), 4 * float(np.median(spacing)))

    def presence(position: np.ndarray) -> np.ndarray:
        return _rise(position / ramp) * _rise((geometry.arc - position) / ramp)

    # Smooth short-scan weights, as Parker's are, for any arc.
    own, opposite = presence(along), presence(np.mod(along + math.pi - 2 * fans, 2 * math.pi))
    return spacing, (own + 1e-12) / (own + opposite + 1e-12)
