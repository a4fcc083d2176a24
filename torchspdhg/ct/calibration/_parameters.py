"""The values of a geometry that can be calibrated, each with its scale, its limits and its candidates."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchspdhg.geometry import FanBeam
from torchspdhg.geometry.rotating import Rotating

_WIDEST_FAN = 1.3  # the detector's width over its distance: 66°
NARROWEST_FAN = 0.005  # likewise; a narrower fan is parallel for any detector
_STEEPEST = math.radians(80)
_DOUBT = 2.0

#: Parameters by name.
Values = dict[str, float]


@dataclass(frozen=True)
class Parameter:
    """One value of a geometry.

    Attributes:
        name: One of the keys of `_CHANGES`.
        given: Its value in the given geometry.
        step: A change that moves the outer rays by about a pixel, against the others.
        limits: The lowest and the highest value that is tried.
        candidates: Values from which to start if the given one is far off.
        doubt: Multiplies the uncertainty of a value that is seldom wrong, and is easily mimicked.
        usual: Values that are preferred if one lies within the uncertainty.
        lenient: Whether the given value would fit any data well, so that a good fit proves nothing.
    """

    name: str
    given: float
    step: float
    limits: tuple[float, float]
    candidates: Sequence[Values] = ()
    doubt: float = 1.0
    usual: Sequence[float] = ()
    lenient: bool = False

    def clipped(self, value: float) -> float:
        """The nearest value within the limits, which widen to hold the given one."""
        return min(max(value, min(self.limits[0], self.given)), max(self.limits[1], self.given))


def parameters_of(
    geometry: Rotating, axis_for: Callable[[Rotating], float] = lambda own: own.center
) -> list[Parameter]:
    """All that the data can tell of this geometry.

    `axis_for` guesses the axis's bin if the angles were those of another geometry.
    The central row of laminography is not among them, since it only moves the image.
    """
    given, (*_, rows, bins) = geometry.arguments(), geometry.shape
    found: list[Parameter] = []

    def add(
        name: str, value: float, step: float, limits: Any, tried: Iterable[float], **more: Any
    ) -> None:
        candidates = [{name: float(own)} for own in tried]
        found.append(Parameter(name, value, step, limits, candidates, **more))

    # About an axis near the edge few rays are measured twice, so any data fit. It is not sought there.
    middle, center = (bins - 1) / 2, geometry.center
    inner = min(0.12 * bins, center - 0.1 * bins), max(0.88 * bins, center + 0.1 * bins)
    add("center", center, 1.0, inner, tried=middle + bins * _either_way(0, 0.06, 0.12, 0.2))
    if geometry.is_cone:
        along = (rows - 1) / 2 + max(rows, bins / 2) * _either_way(0, 0.4)
        add("center_row", given["center_row"], 5.0, (-bins / 2, rows + bins / 2), tried=along)
        add(
            "roll",
            given["tilt"],
            2 / bins,
            (-0.5, 0.5),
            tried=np.deg2rad(_either_way(8)),
            usual=[0],
        )
    elif "tilt" in given:
        climbs = np.deg2rad(_either_way(10, 25, 40, 55, 70))
        add("laminography", given["tilt"], 2 / bins, (-_STEEPEST, _STEEPEST), tried=climbs)
    if geometry.central_slice() is not None:
        fan = bins * geometry.pixel_size / geometry.detector_distance
        fans, limits = [-fan, *_either_way(0.25, 0.7)], (-_WIDEST_FAN, _WIDEST_FAN)
        add("fan", fan, 5 / bins, limits, tried=fans, doubt=1 if fan else _DOUBT, usual=[-fan])
    if geometry.orbit == "helix":
        pitch, height = given["pitch"], rows * geometry.voxel_size
        pitches = height * _either_way(0.15, 0.3, 0.5, 0.75, 1.1, 1.6, 2.3)
        axis = float(np.clip(axis_for(geometry), *inner))
        also = {"center": axis} if abs(axis - center) > bins / 50 else {}
        starts = [{"pitch": own} | also for own in [-pitch, *pitches.tolist()]]
        limits, step = (-4 * height, 4 * height), geometry.voxel_size
        steep = abs(pitch) > 1.3 * height
        found.append(Parameter("pitch", pitch, step, limits, starts, usual=[-pitch], lenient=steep))
    elif span := span_of(geometry.angles):
        count = even_steps(geometry.angles)
        usual = [turn * ends for turn in (math.pi, math.tau) for ends in (1, count / (count - 1))]
        # Less than a half turn fits any data too. And an axis that was found under a wrong span is wrong.
        axes = {turn: axis_for(_with_span(geometry, turn)) for turn in (math.pi, math.tau)}
        spans = np.deg2rad([180, 215, 260, 310]).tolist()
        starts = [{"span": own, "center": axis} for own in spans for axis in {center, middle}]
        starts += [{"span": turn, "center": float(np.clip(axes[turn], *inner))} for turn in axes]
        limits = math.radians(80), 2.1 * math.tau
        found.append(Parameter("span", span, 4 / bins, limits, starts, _DOUBT, usual))
    return found


def reshaping(geometry: Rotating) -> list[Parameter]:
    """The parameters whose error spoils an image more than it moves it.

    The central row is not one: a TV objective changes more with the image's place on its grid.
    """
    return [p for p in parameters_of(geometry) if p.name != "center_row"]


def even_steps(angles: np.ndarray) -> int:
    """How many even steps the views take in turn, counting any that were dropped; else 0.

    Only such angles can have been typed as a range. Others were recorded, and are trusted.
    """
    steps = np.diff(angles)
    if len(steps) < 2 or not (usual := np.median(steps)):
        return 0
    counts = np.round(steps / usual)
    even = counts.min() >= 1 and np.abs(steps / usual - counts).max() < 0.02
    return int(counts.sum()) + 1 if even else 0


def span_of(angles: np.ndarray) -> float:
    """The range that even angles were typed as, a step for each view, in radians; else 0."""
    count = even_steps(angles)
    return float(np.ptp(angles)) * count / (count - 1) if count else 0.0


def changed(geometry: Rotating, values: Mapping[str, float]) -> Rotating:
    """The geometry with some parameters set. The others stay as they are, to the bit."""
    for name, change in _CHANGES.items():
        if name in values:
            geometry = change(geometry, values[name])
    return geometry


def changed_in_scale(geometry: Rotating, values: Mapping[str, float]) -> Rotating:
    """As `changed`, but the source moves with the detector, so that an image keeps its size."""
    new = changed(geometry, values)
    if "fan" not in values or not geometry.divergent:
        return new
    share = geometry.source_radius / geometry.detector_distance
    return new.replace(source_to_axis=share * new.detector_distance)


def _with_span(geometry: Rotating, span: float) -> Rotating:
    angles = geometry.angles
    return geometry.replace(angles=angles[0] + span / span_of(angles) * (angles - angles[0]))


def _with_fan(geometry: Rotating, fan: float) -> Rotating:
    """`fan` is the detector's width over its distance from the source, and zero for parallel rays.

    A negative one puts the source on the detector's side. That gives the data of the mirrored object
    turning the other way, so the sense of rotation needs no parameter of its own.
    """
    bins = geometry.shape[-1]
    distance = bins * geometry.pixel_size / max(abs(fan), NARROWEST_FAN)
    if math.isclose(distance, geometry.detector_distance):
        distance = geometry.detector_distance
    # The data do not fix the scale, so the source stays unless it would lie beyond the detector.
    changes: dict[str, Any] = {
        "source_to_detector": distance,
        "source_to_axis": min(geometry.source_radius, distance),
    }
    if not geometry.divergent:
        geometry = FanBeam(**(geometry.arguments() | changes))
    geometry = geometry.replace(**changes)
    if fan >= 0:
        return geometry
    if geometry.orbit == "helix":  # each view keeps its height
        return geometry.replace(angles=-geometry.angles, pitch=-geometry.arguments()["pitch"])
    return geometry.replace(angles=-geometry.angles)


def _setting(argument: str) -> Callable[[Rotating, float], Rotating]:
    return lambda geometry, value: geometry.replace(**{argument: value})


#: In the order in which they are made; the fan comes last, since its sign acts on the others.
_CHANGES: dict[str, Callable[[Rotating, float], Rotating]] = {
    "center": _setting("center"),
    "center_row": _setting("center_row"),
    "roll": _setting("tilt"),
    "laminography": _setting("tilt"),
    "pitch": _setting("pitch"),
    "span": _with_span,
    "fan": _with_fan,
}


def _either_way(*sizes: float) -> np.ndarray:
    return np.unique([sign * size for size in sizes for sign in (1, -1)])
