"""A source's axes, angles and geometry, from the file and the user's options."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchspdhg.base.units import METRES
from torchspdhg.errors import InputError
from torchspdhg.geometry import ConeBeam, FanBeam, Laminography, ParallelBeam
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.io._angles import angles_in, in_radians, is_range, resolve_angles
from torchspdhg.io._guess import guess_axes
from torchspdhg.io._source import Source, Stack

_DISTANCES = ("source_to_axis", "source_to_detector")


def merged(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The user's options over the file's, whose lengths change to the user's unit."""
    if "unit" in given and "unit" in defaults:
        factor = METRES[defaults["unit"]] / METRES[given["unit"]]
        lengths = {"pixel_size", "propagation", *_DISTANCES} & set(defaults)
        defaults = defaults | {name: defaults[name] * factor for name in lengths}
    return defaults | given


def frames_and_angles(
    source: Source, options: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[Stack, np.ndarray]:
    """Settle the axes and the angles, each of which can tell the other.

    `given` are those of the `options` that the user gave, and the file did not.
    """
    spec, unit, data = options.get("angles"), options.get("angle_unit"), source.data
    if spec is None and source.angles is None:
        spec = source.usual_angles or "0..180"  # until the data have been asked
    if is_range(spec):  # the file's unit is that of its own angles, and our guess is in degrees
        unit = given.get("angle_unit") if "angles" in given else None

    def angles_for(views: int, notes: list[str]) -> np.ndarray:
        if spec is None:
            return in_radians(source.angles, unit, notes)
        if isinstance(spec, str) and not is_range(spec) and spec in source.arrays:
            return angles_in(source.arrays[spec], unit, notes)
        return resolve_angles(spec, views, unit, notes)

    if not isinstance(data, Stack):
        # A list may open with its own length, so it is read once for each possible axis.
        counts = [] if is_range(spec) else [len(angles_for(size, [])) for size in data.shape[:2]]
        count = max(counts, key=lambda count: count in data.shape[:2], default=None)
        data = Stack(data, options.get("axes") or guess_axes(data, count, source.notes))
    views, positions = data.shape[0], source.positions
    complete = views if positions is None else source.shape[0] or int(positions[-1]) + 1
    angles = angles_for(complete, source.notes)
    if positions is not None and len(angles) == complete:
        angles = angles[positions]
    if len(angles) != views:
        raise InputError(
            f"there are {len(angles)} angles for {views} views; check --angles and --axes"
        )
    in_degrees = unit != "radians" and isinstance(spec, str | None)
    if in_degrees and np.ptp(angles) > 4 * math.pi and not options.get("pitch"):
        angles = np.mod(angles, 2 * math.pi)  # so that many turns are not taken for a wrong unit
    return data, angles


def geometry_of(
    data: Stack, angles: np.ndarray, options: Mapping[str, Any], source: Source
) -> Rotating:
    """The geometry of the whole detector, with its axis still in the middle."""
    _, rows, bins = data.shape
    names = (*_DISTANCES, "pixel_size", "center_row", "curved", "pitch", "tilt")
    arguments = {name: options[name] for name in names if name in options}
    kind: Any = Laminography if "tilt" in options else ParallelBeam
    if distances := set(_DISTANCES) & set(options):
        if len(distances) == 1:
            raise InputError(
                "a divergent beam needs both --source-to-axis and --source-to-detector"
            )
        kind = ConeBeam if rows > 1 else FanBeam
    for name in sorted(set(arguments) - set(kind.__dataclass_fields__)):
        raise InputError(f"--{name.replace('_', '-')} does not apply to a {kind.__name__}")
    if "tilt" in arguments:
        arguments["tilt"] = math.radians(arguments["tilt"])
    if kind is ConeBeam:
        arguments |= source.placement
    if kind in (ConeBeam, Laminography) and source.aspect != 1:
        raise InputError(
            f"the pixels are {source.aspect:.4g} times as high as wide, but a panel's must be square"
        )
    return kind(angles, (rows, bins) if kind in (ConeBeam, Laminography) else bins, **arguments)
