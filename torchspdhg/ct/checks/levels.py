"""What a sinogram's levels tell with no solve: where air is, and which views are lost.

Each function takes one `(views, bins)` plane. Every threshold is relative to its noise or contrast.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from torchspdhg.arrays.noise import NORMAL_MEDIAN
from torchspdhg.geometry.rotating import harmonic_waves

FEWEST_VIEWS, FEWEST_BINS = 16, 24  # below these, nothing can be told from chance
_FLAT = 0.015  # of the contrast: the most that air may slope, or differ from the lowest level
_HARMFUL = 0.009  # of the contrast: a smaller error in the air level does not show in the image
_LOST = 0.1  # of a view's usual mass


def large_enough(shape: tuple[int, ...]) -> bool:
    """Whether data of `(views, …, bins)` can be checked."""
    return shape[0] >= FEWEST_VIEWS and shape[-1] >= FEWEST_BINS


def spread(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The deviation of values about zero, from their median size."""
    return np.median(np.abs(values), axis) / NORMAL_MEDIAN


def noise_of(plane: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The deviation of white noise, in all or, with `axis=1`, in each view."""
    return spread(np.diff(plane, 3), axis) / 20**0.5


def contrast_of(plane: np.ndarray) -> float:
    """The usual range of a view."""
    return float(np.median(np.ptp(_smoothed(plane), axis=1)))


def _smoothed(plane: np.ndarray) -> np.ndarray:
    return scipy.ndimage.uniform_filter1d(plane, _edge_width(plane), mode="nearest")


def _edge_width(plane: np.ndarray) -> int:
    return 2 * max(2, plane.shape[1] // 64)


@dataclass(frozen=True)
class Air:
    """Each view's level beside the object, whether it was seen there, and whether it does harm."""

    levels: np.ndarray
    seen: np.ndarray
    offset: bool
    varies: bool


def find_air(plane: np.ndarray) -> Air | None:
    """The air level, if an edge of the detector is flat, and as low as anything, in most views."""
    width, contrast, noise = _edge_width(plane), contrast_of(plane), float(noise_of(plane))
    edges = np.stack([plane[:, :width], plane[:, : -width - 1 : -1]])
    # Zingers are common in air, so the ends of each edge's range do not count.
    middle = np.median(edges, 2, keepdims=True)
    edges = edges.clip(middle - 4 * noise - _FLAT * contrast, middle + 4 * noise + _FLAT * contrast)
    levels, slopes = edges.mean(2), np.subtract(*(h.mean(2) for h in np.split(edges, 2, 2)))
    # This holds for noise that is correlated along the detector too.
    scatter = max(float(spread(np.diff(slopes), 1).min()) / 8**0.5, noise / width**0.5 / 2)
    allowed, lowest = _FLAT * contrast + 4 * scatter, _smoothed(plane).min(1)
    bare = (np.abs(slopes) <= allowed + 4 * scatter) & (levels - lowest <= 3 * allowed)
    bare &= levels <= levels.min(0) + 1.5 * allowed
    steady = np.abs(np.median(slopes, 1)) <= _FLAT * contrast + 2 * scatter
    bare &= (steady & (bare.mean(1) > 0.4))[:, None]
    seen = bare.any(0)
    if seen.mean() < 0.8 or contrast < 8 * scatter:
        return None
    if not bare[bare.any(1)].all():  # the object comes near, and may just reach the inner columns
        levels, scatter = edges[..., : width // 2].mean(2), scatter * 2**0.5
    found = (levels * bare).sum(0)[seen] / bare.sum(0)[seen]
    # The object's own mass changes smoothly, so it tells the level of the other views.
    mass = plane.mean(1)
    found = mass - np.interp(np.arange(len(plane)), np.flatnonzero(seen), mass[seen] - found)
    if np.diff(mass - found).std() > 1.2 * np.diff(mass).std() + 2 * scatter + 0.002 * contrast:
        return None  # the beam would have changed the whole view, so this is not air
    # The logarithm of few counts is biased, and a flat's own noise is the same in every view.
    offset = abs(np.median(found)) > max(_HARMFUL * contrast, 0.4 * noise, 3 * scatter)
    change = np.sqrt(max(float(found.var()) - scatter**2, 0))
    return Air(found, seen, bool(offset), bool(change > max(_HARMFUL * contrast, 1.5 * scatter)))


def centers_of_mass(plane: np.ndarray) -> np.ndarray | None:
    """Each view's, if every view holds the whole of an object that stands clear of the noise."""
    if (air := find_air(plane)) is None:
        return None
    width, net = _edge_width(plane), plane - np.median(air.levels)
    mass, noise, contrast = net.sum(1), float(noise_of(plane)), contrast_of(plane)
    edges = np.abs(np.stack([net[:, : width // 2], net[:, -width // 2 :]]).mean(2))
    if contrast < 20 * noise or edges.max() > 2 * _FLAT * contrast + 4 * noise or mass.min() <= 0:
        return None
    return net @ np.arange(plane.shape[1]) / mass


def lost_views(plane: np.ndarray, angles: np.ndarray, masked: np.ndarray) -> np.ndarray:
    """The views with next to no beam, or with no sample. `masked` is each view's share of masked rays.

    A view that is only dimmer is not lost, as long as air shows by how much.
    """
    lost, noise = masked > 0.5 + np.median(masked) / 2, noise_of(plane, 1)
    mass, air = plane.mean(1), find_air(plane)
    usual = max(
        float(np.median(mass - (0 if air is None else air.levels))), 0.2 * contrast_of(plane)
    )
    least = max(_LOST * usual, 2 * float(np.median(noise)))
    jumps = _departures(mass, angles, least)
    if air is not None:
        noisy = noise > 3 * np.median(noise)
        jumps = jumps & (noisy | ~air.seen)
        jumps = _departures(mass - air.levels, angles, least) | jumps
    return np.flatnonzero(lost | jumps) if (lost | jumps).mean() < 0.5 else np.empty(0, int)


def _departures(values: np.ndarray, angles: np.ndarray, least: float) -> np.ndarray:
    """Runs of values that lie far from the smooth trend over the angles, and jump there."""
    waves = harmonic_waves(angles, min(4, len(values) // 16))
    orders = np.arange(1, waves.shape[1] + 1)
    rest = values - np.median(values)
    for _ in range(6):
        kept = np.abs(rest) <= max(3 * spread(rest), least / 2)
        # A slight ridge keeps the trend from swinging where a run has been left out.
        normal = waves[kept].T @ waves[kept] + np.diag(1e-3 * (orders // 2) ** 2 * kept.sum() / 16)
        rest = values - waves @ np.linalg.solve(normal, waves[kept].T @ values[kept])
    far = np.abs(rest) > max(8 * spread(rest), least)
    steps = np.abs(np.diff(values, prepend=values[0], append=values[-1]))
    calm = steps[~(np.append(far, False) | np.append(False, far))]
    usual = max(least, 10 * np.median(calm), 2 * np.quantile(calm, 0.99)) if len(calm) else np.inf
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(far)[0]):
        sudden = steps[run.start : run.stop + 1].max() > 0.25 * np.abs(rest[run]).max()
        far[run] = sudden and steps[run.start : run.stop + 1].max() > usual
    return far


def listed(numbers: np.ndarray, most: int | None = 12) -> str:
    """Whole numbers as the flags take them, such as "3,40:46"; cut short after `most` runs."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    parts = [f"{run[0]}:{run[-1] + 1}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return ",".join(parts if most is None or len(parts) <= most else [*parts[:most], "…"])
