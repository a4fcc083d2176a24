"""What a sinogram's levels tell with no solve: where air is, and which views are lost.

Each function takes one `(views, bins)` plane. Every threshold is relative to its noise or contrast.
`find_air` decides whether the object is truncated, and the other checks build on its answer. The
constants were set on seeds below 2,000 of tests/population, and on the measured scans of the tests.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from torchspdhg.arrays.noise import NORMAL_MEDIAN
from torchspdhg.geometry.rotating import Rotating

FEWEST_VIEWS, FEWEST_BINS = 16, 24  # below these, nothing can be told from chance
_FLAT = 0.015  # of the contrast: the most that air may slope, or differ from the lowest level
_HARMFUL = 0.009  # of the contrast: a smaller error in the air level does not show in the image
_EVEN_MASS = (
    0.15  # of the mass: whole objects vary by up to 0.11, and truncated ones by 0.19 or more
)
_WIDEST = 6.0  # times the detector's width: a wider round sample has a shoulder too flat to tell
_MEDIAN_ERROR = 1.25  # of a median of normal noise, over that of a mean
_ABRUPT = 3.0  # times the usual change from one view to the next
_BLANK = 0.05  # of the usual deviation along a view: the most that a blank one has beyond its noise
_MOST_DIM = 0.15  # of the views: if more are only dimmer, they are worth more than they harm
_ENOUGH = 2**17  # rays


def large_enough(shape: tuple[int, ...]) -> bool:
    """Whether data of `(views, …, bins)` can be checked."""
    return shape[0] >= FEWEST_VIEWS and shape[-1] >= FEWEST_BINS


def spread(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The deviation of values about zero, from their median size."""
    return np.median(np.abs(values), axis) / NORMAL_MEDIAN


def noise_of(plane: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The deviation of white noise, in all or, with `axis=1`, in each view."""
    return spread(np.diff(plane if axis else _some_views(plane), 3), axis) / 20**0.5


def contrast_of(plane: np.ndarray) -> float:
    """The usual range of a view."""
    return float(np.median(np.ptp(_smoothed(_some_views(plane)), axis=1)))


def _some_views(plane: np.ndarray) -> np.ndarray:
    """Enough of a large sinogram for a median."""
    return plane[:: max(1, plane.size // _ENOUGH)] if plane.ndim > 1 else plane


def _smoothed(plane: np.ndarray) -> np.ndarray:
    return scipy.ndimage.uniform_filter1d(plane, _edge_width(plane), mode="nearest")


def _edge_width(plane: np.ndarray) -> int:
    return 2 * max(2, plane.shape[1] // 64)


@dataclass(frozen=True)
class Air:
    """The level that air reads in each view.

    Attributes:
        levels: One for each view; interpolated where air was not `seen`.
        seen: Whether each view shows air at an edge.
        offset: Whether the level is far enough from zero to do harm.
        varies: Whether it changes enough from view to view to do harm.
        whole: Whether every view holds the whole object, so that all have about the same mass.
    """

    levels: np.ndarray
    seen: np.ndarray
    offset: bool
    varies: bool
    whole: bool


def find_air(plane: np.ndarray, geometry: Rotating | None = None) -> Air | None:
    """The air level, or `None` if the object is truncated, so that no edge can be shown to see air.

    A flat edge that is as low as anything in its view is either air or a shoulder of the sample. It is
    air if taking it off leaves every view the same mass. Where a rig or an offset axis breaks that
    law, the level itself must behave as a beam does, and not as a sample that turns.
    """
    if (edge := _lowest_edge(plane)) is None:
        return None
    found, seen, scatter = edge
    contrast, noise, views = contrast_of(plane), float(noise_of(plane)), np.arange(len(plane))
    mass = plane.mean(1)
    net = mass[seen] - found
    evenness = _EVEN_MASS * np.median(net)
    departures = np.abs(net - np.median(net))
    whole = bool(spread(departures) <= evenness and np.quantile(departures, 0.9) <= 2 * evenness)
    whole &= bool(seen.mean() >= 0.8)
    if not (whole or _is_beam(found, seen, contrast, scatter)):
        return None
    if whole and np.ptp(net) <= 4 * evenness + 8 * scatter:
        # The object's own mass changes smoothly, so it tells the level of the other views.
        found = mass - np.interp(views, views[seen], net)
    else:
        found = np.interp(views, views[seen], found)
    if np.diff(mass - found).std() > 1.2 * np.diff(mass).std() + 2 * scatter + 0.002 * contrast:
        return None  # the beam would have changed the whole view, so this is not air
    # The logarithm of few counts is biased, and a flat's own noise is the same in every view.
    offset = abs(np.median(found)) > max(_HARMFUL * contrast, 0.4 * noise, 3 * scatter)
    # Where something enters the view, the views in which it just reaches the edge must not count.
    ends = np.quantile(found, [0, 1] if whole or seen.all() else [0.02, 0.9])
    change = np.sqrt(max(float(found.clip(*ends).var()) - scatter**2, 0))
    varies = change > max(_HARMFUL * contrast, 1.5 * scatter)
    if (offset or varies) and seen.mean() < 0.6:
        return None
    if offset and _is_shoulder(plane, found, geometry):
        return None
    # Only half a turn or more would show a wide film edge on, and so break the law of mass.
    if varies and geometry is not None:
        seen_edge_on = whole and geometry.arc > 0.97 * np.pi
        if not seen_edge_on and _is_film(found, geometry.angles):
            return None
    return Air(found, seen, bool(offset), bool(varies), whole)


def _lowest_edge(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The level of an edge that is flat and as low as anything, the views that have one, and its error."""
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
    if seen.mean() < 0.4 or contrast < 8 * scatter:
        return None
    if not bare[bare.any(1)].all():  # the object comes near, and may just reach the inner columns
        levels, scatter = edges[..., : width // 2].mean(2), scatter * 2**0.5
    return (levels * bare).sum(0)[seen] / bare.sum(0)[seen], seen, scatter


def _is_beam(levels: np.ndarray, seen: np.ndarray, contrast: float, scatter: float) -> bool:
    """Whether the levels of the `seen` views are steady, drift evenly, or flicker about zero."""
    times = np.linspace(-1, 1, len(seen))[seen]
    rest = levels - np.polynomial.Polynomial.fit(times, levels, 2)(times)
    if scatter > 2 * _FLAT * contrast:  # such an edge has the texture of a sample
        return False
    steady = spread(rest) <= _FLAT * contrast + scatter
    return bool(steady or (spread(np.diff(levels)) > levels.std() > 2 * abs(np.median(levels))))


def _is_shoulder(plane: np.ndarray, levels: np.ndarray, geometry: Rotating | None) -> bool:
    """Whether a level above zero may be the sample's own, although it is flat and steady.

    A round sample `k` times as wide as the view has a shadow that rises from both edges, at a slope of
    `level / (k² − 1)` for each half width. A board in laminography has a shadow with no slope at all.
    """
    level, contrast = float(np.median(levels)), contrast_of(plane)
    if level <= 0:
        return False
    if geometry is not None and not geometry.rows_are_sinograms and not geometry.is_cone:
        return bool(levels.min() > 0.5 * level)
    net = plane - levels[:, None]
    # Something dense may dwarf the sample's texture, which still tells its shoulder from air.
    width, noise = _edge_width(plane), float(noise_of(plane[:, : len(plane.T) // 8 + 4]))
    sides = net[:, :width].mean(1) - net[:, -width:].mean(1)
    bulk = np.median(np.quantile(net, 0.7, 1))
    wander = spread(sides - np.median(sides))
    is_texture = wander > max(float(spread(np.diff(sides, 1))), noise, 0.15 * bulk)
    if is_texture and level > bulk:
        return True
    profile = np.median(net, 0)
    places = np.arange(max(4, len(profile) // 16)) / (len(profile) / 2)
    places -= places.mean()
    slopes = [side[: len(places)] @ places / (places @ places) for side in (profile, profile[::-1])]
    # The middle of the profile has the object's own detail, so its error is judged at the ends.
    ends = np.stack([profile[: 2 * len(places)], profile[-2 * len(places) :]])
    error = max(float(noise_of(ends)), _MEDIAN_ERROR * noise / len(plane) ** 0.5)
    error = min(error, float(noise_of(profile))) / np.linalg.norm(places)
    rises = level / (_WIDEST**2 - 1) < min(slopes) and max(slopes) < 1.5 * level
    # A level above the object's own contrast is the sample's until it is shown otherwise.
    return bool(rises and min(slopes) > (1.0 if level > contrast else 2.0) * error)


def _is_film(levels: np.ndarray, angles: np.ndarray) -> bool:
    """Whether the levels rise towards both ends of the scan, as the path through a film does."""
    angles = np.angle(np.exp(1j * angles) / np.exp(1j * angles).sum())  # in any order of tilting
    curve = np.polynomial.Polynomial.fit(angles, levels, 2)
    _, slope, bend = np.asarray(
        curve.coef, float
    )  # over angles that are scaled to run from −1 to 1
    return bool(bend > 0.6 * abs(slope) and (levels - curve(angles)).std() < 0.5 * levels.std())


def flicker_of(plane: np.ndarray) -> np.ndarray | None:
    """Each view's departure from the level of its neighbours, if the beam flickers.

    This needs no air: a flicker moves all bins of a view alike, and a turning sample does not.
    """
    bends = np.diff(plane, 2, 0)
    parts = np.stack([np.median(part, 1) for part in np.array_split(bends, 4, 1)])
    common = np.median(parts, 0)
    least = max(3 * float(spread(parts - common)), 3 * _HARMFUL * contrast_of(plane))
    if spread(common) <= least or np.mean(common[1:] * common[:-1] < 0) < 0.6:
        return None
    level = np.append(0, np.median(np.diff(plane, axis=0), 1).cumsum())
    return level - scipy.ndimage.gaussian_filter1d(level, 3.0, mode="reflect")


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


def lost_views(plane: np.ndarray, masked: np.ndarray, air: Air | None) -> np.ndarray:
    """The views with next to no beam, or with no sample. `masked` is each view's share of masked rays.

    A sound sinogram changes smoothly, so a lost run of views begins and ends abruptly. It is then blank,
    or shifted in all its bins, which a rig's post does not do. A view that is only dimmer is not lost, as
    long as `air` shows by how much.
    """
    lost, noise = masked > 0.5 + np.median(masked) / 2, noise_of(plane, 1)
    views, smooth = np.flatnonzero(~lost), _smoothed(plane)
    noisy, noise = (noise > 3 * np.median(noise))[views], noise[views] / _edge_width(plane) ** 0.5
    least = max(0.02 * contrast_of(plane), 2 * float(noise_of(plane)))
    blank, shifted = _odd_runs(smooth[views], noise, least)
    if air is not None:
        if air.whole:  # a view with no beam may already have had its level set to zero
            blank |= noise > max(8 * float(np.median(noise)), 0.02 * contrast_of(plane))
        if air.whole or air.varies:
            shifted &= noisy | ~air.seen[views]
        if air.varies:  # which may hide how abruptly a blank view comes
            blank |= _odd_runs((smooth - air.levels[:, None])[views], noise, least)[0]
    if (shifted & ~noisy).mean() > _MOST_DIM or flicker_of(plane) is not None:
        shifted &= noisy
    lost[views] = blank | shifted
    return np.flatnonzero(lost) if lost.mean() < 0.5 else np.empty(0, int)


def _odd_runs(plane: np.ndarray, noise: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Which views of a smoothed plane lie in a blank run, and which in one shifted by over `least`."""
    blank, shifted = np.zeros((2, len(plane)), bool)
    if len(plane) < FEWEST_VIEWS // 2:
        return blank, shifted
    changes, sizes = np.abs(np.diff(plane, axis=0)).mean(1), plane.std(1)
    usual = scipy.ndimage.percentile_filter(changes, 40, 15, mode="mirror")
    usual = np.maximum(usual, 0.02 * np.median(sizes))
    flat = sizes < np.minimum(2 * noise + _BLANK * np.quantile(sizes, 0.5), 0.5 * np.median(sizes))
    cuts = changes > np.where(flat[1:] == flat[:-1], _ABRUPT, _ABRUPT / 2) * usual
    runs = np.split(np.arange(len(plane)), np.flatnonzero(cuts) + 1)
    bins = plane.shape[1]
    edges = {*range(bins // 8), *range(bins - bins // 8, bins)}
    longest = max(range(len(runs)), key=lambda index: (~flat[runs[index]]).sum())
    # Walk away from the longest run, and compare each with the last view that was sound.
    for way, outwards in ((1, runs[longest + 1 :]), (-1, runs[:longest][::-1])):
        sound = runs[longest][::way][-1]
        for run in outwards:
            step = plane[run[::way][0]] - plane[sound]
            middle, typical = np.median(step), usual[min(sound, len(usual) - 1)]
            throughout = np.quantile(step * np.sign(middle), 0.05)
            if throughout > max(0.5 * abs(middle), _ABRUPT * typical, least):
                shifted[run] = True
            elif flat[run].all() and sizes[sound] > 2 * sizes[run].max() and step.mean() < 0:
                # Once a post has left by an edge, a helix may well see nothing for a while.
                blank[run] = len(run) <= 2 or step.argmin() not in edges
            else:
                sound = run[::way][-1]
    return blank, shifted


def listed(numbers: np.ndarray, most: int | None = 12) -> str:
    """Whole numbers as the flags take them, such as "3,40:46"; cut short after `most` runs."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    parts = [f"{run[0]}:{run[-1] + 1}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return ",".join(parts if most is None or len(parts) <= most else [*parts[:most], "…"])
