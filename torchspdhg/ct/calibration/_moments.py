"""A wrong span, or a fan beam, in what is stated to be a parallel scan of an object inside the view.

Within a half turn no ray is measured twice, so an image fits nearly any geometry, and the residual
says little. But the moments `mₖ(θ) = Σ uᵏ·p(θ, u)` of parallel views hold only the harmonics
`k, k − 2, …` of the angle (the conditions of Helgason and Ludwig), and sums have little noise.

A wrong span stretches those harmonics. A source at the distance `1/κ` adds `−κ·dmₖ₊₁/dθ` to `mₖ`, to
first order, and an axis that is off by `δ` adds `k·δ·mₖ₋₁`.
"""

import math
from typing import NamedTuple

import numpy as np

from torchspdhg.ct.calibration._parameters import Values

_ORDERS = 4  # the moments 0 to 3 are tested
_FEWEST_VIEWS = 30
_AIR = 0.03  # of the peak: how far the two edges of a view may differ
_SPANS = np.deg2rad(np.geomspace(70, 450, 48))
_RESOLUTION = 0.004  # of the search for a span
# The share of the violation that one value must explain, and the least changes that are reported.
# They were set on the population's fitting seeds, with its other faults included.
_EXPLAINED = 0.92
_LEAST_STRETCH, _LEAST_FAN = 0.025, 0.08


class Verdict(NamedTuple):
    """The axis and the one other value that put the moments right, and how sure each is."""

    values: Values
    uncertainties: Values


class _Solution(NamedTuple):
    squares: float  # of the violation, in units of the noise
    center: float
    curvature: float


def by_moments(plane: np.ndarray, angles: np.ndarray, span: float) -> Verdict | None:
    """The span or the fan that the moments of a `(views, bins)` sinogram clearly call for, if any.

    `span` is that of the `angles`, or 0 if they are to be trusted.
    """
    views, bins = plane.shape
    if views < _FEWEST_VIEWS:
        return None
    width = max(bins // 40, 1)
    left, right = plane[:, :width].mean(1), plane[:, -width:].mean(1)
    plane = plane - np.median([left, right])
    if not np.ptp(np.concatenate([left, right])) < _AIR * plane.max() + 8 * _noise(left):
        return None
    moments = _Moments(plane, angles)
    given, chance = moments.solved(1.0), math.sqrt(2 * _ORDERS * views)

    def floor(solution: _Solution) -> float:
        """What is clearly left beyond the noise, but never so little that chance could decide."""
        return max(solution.squares - _ORDERS * views - chance, 0) + chance / 4

    if floor(given) * (1 - _EXPLAINED) < chance / 4:
        return None
    best, name = moments.solved(1.0, fan=True), "fan"
    before, after, least = 0.0, 2 * best.curvature, _LEAST_FAN
    if span:
        stretch = moments.best_stretch(_SPANS / span)
        if (stretched := moments.solved(stretch)).squares < best.squares:
            best, name = stretched, "span"
            before, after, least = span, stretch * span, _LEAST_STRETCH * span
    share = floor(best) / floor(given)
    if share > 1 - _EXPLAINED or abs(after - before) < least:
        return None
    center = (bins - 1) / 2 + best.center * bins / 2
    # The violation grows with the error, so what is left of it bounds what is left of the error.
    left_over = math.sqrt(share) * min(abs(after - before), 0.3) + _RESOLUTION * abs(after)
    axis_moved = math.sqrt(share) * abs(best.center - given.center) * bins / 2
    return Verdict({name: after, "center": center}, {name: left_over, "center": axis_moved + 0.1})


class _Moments:
    """The moments of each view, with `u` running from −1 to 1 across the detector."""

    def __init__(self, plane: np.ndarray, angles: np.ndarray) -> None:
        order = np.argsort(angles)
        self._plane, self._angles = plane[order], angles[order]
        self._u = (np.arange(plane.shape[1]) - (plane.shape[1] - 1) / 2) / (plane.shape[1] / 2)
        self._about_middle = own = self._about(0.0)
        least = 1e-4 * abs(own[0].mean())  # for exact data
        self._noise = [max(_noise(moment), least) for moment in own]

    def _about(self, center: float) -> np.ndarray:
        return (self._u - center) ** np.arange(_ORDERS + 1)[:, None] @ self._plane.T

    def solved(self, stretch: float, fan: bool = False) -> _Solution:
        """The best axis, and `κ` if there may be a `fan`, for angles that are stretched so."""
        angles = stretch * self._angles
        waves = [_harmonics(angles, order) for order in range(_ORDERS + 1)]
        inverses = [np.linalg.pinv(own) for own, _ in waves]
        mass, first = self._about_middle[:2]
        sinusoid = np.column_stack([mass, waves[1][0]])
        center, found, squares = float(np.linalg.lstsq(sinusoid, first)[0][0]), np.zeros(2), 0.0
        for _ in range(2):
            moments, rows = self._about(center), []
            for k in range(_ORDERS):
                slope = waves[k + 1][1] @ (inverses[k + 1] @ moments[k + 1])
                terms = np.stack([moments[k], k * moments[k - 1], -slope], 1)[:, : 2 + fan]
                rows.append((terms - waves[k][0] @ (inverses[k] @ terms)) / self._noise[k])
            violation, terms = np.hsplit(np.vstack(rows), [1])
            found = np.linalg.lstsq(terms, violation[:, 0])[0]
            squares = float(np.square(violation[:, 0] - terms @ found).sum())
            center += float(found[0])
        return _Solution(squares, center, float(found[1]) if fan else 0.0)

    def best_stretch(self, stretches: np.ndarray) -> float:
        """The best of these factors on the angles, refined between its neighbours."""
        for _ in range(3):
            best = int(np.argmin([self.solved(stretch).squares for stretch in stretches]))
            around, found = stretches[max(best - 1, 0) : best + 2], float(stretches[best])
            stretches = np.linspace(around[0], around[-1], 9)
        return found


def _harmonics(angles: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The waves that a moment of this order may hold, as columns, and their derivatives."""
    multiples = np.arange(order, -1, -2)[::-1]
    phases = np.outer(angles, multiples)
    cos, sin = np.cos(phases), np.sin(phases)
    return np.hstack([cos, sin]), np.hstack([-sin * multiples, cos * multiples])


def _noise(values: np.ndarray) -> float:
    """The deviation of white noise, from fourth differences, which a smooth curve hardly has."""
    return float(np.sqrt(np.square(np.diff(values, 4)).mean() / 70))
