"""NXtomo, and looser NeXus files that have frames with an `image_key`."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.base.units import METRES
from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._angles import unit_named
from torchspdhg.io._source import Source, Stack
from torchspdhg.io.readers._named import mentions


def read(file: h5py.File, nodes: dict[str, Any], entry: str) -> Source | None:
    """The scan under `entry`, or the file's only one; `None` if there is no such thing."""
    inside = {
        name: node for name, node in nodes.items() if not entry or name.startswith(f"{entry}/")
    }
    entries = [
        n.removesuffix("definition")
        for n, node in inside.items()
        if n.rpartition("/")[2] == "definition" and _h5.text_of(node) == "NXtomo"
    ]
    if len(entries) > 1:
        raise InputError(
            f"the file has several scans: {', '.join(entries)}; choose one with --dataset"
        )
    if entries:
        detector, angles = f"{entries[0]}instrument/detector", f"{entries[0]}sample/rotation_angle"
        return _frames(file, "NXtomo", detector, angles if angles in nodes else None)
    keyed = [name.removesuffix("/image_key") for name in inside if name.endswith("/image_key")]
    keyed = [name for name in keyed if f"{name}/data" in inside]
    # Unrelated links may be broken, but if no detector is left, the broken link is the cause.
    detectors = {
        inside[f"{n}/data"]: n for n in keyed if getattr(inside[f"{n}/data"], "ndim", 0) == 3
    }
    if len(detectors) > 1:
        raise InputError(
            f"the file has several detectors: {', '.join(detectors.values())}; choose one with --dataset"
        )
    if not detectors:
        for name in keyed:
            _h5.dataset(file, f"{name}/data", [])
        return None
    ((data, detector),) = detectors.items()
    turning = {
        node[()].tobytes(): name
        for name, node in reversed(nodes.items())
        if name.split("/")[0] == detector.split("/")[0]
        and isinstance(node, h5py.Dataset)
        and node.shape == data.shape[:1]
        and mentions("theta|angle|rotation|rot|omega", name)
        and not mentions("set|min|max", name)
    }
    source = _frames(
        file, "NeXus", detector, next(iter(turning.values())) if len(turning) == 1 else None
    )
    source.notes += [
        Note(f"guessed that {name} holds the angles (--angles)", "guess")
        for name in turning.values()
        if len(turning) == 1
    ]
    return source


def _frames(file: h5py.File, format: str, detector: str, angles: str | None) -> Source:
    files: list[Path] = []
    obstacle = _h5.missing_file(file, f"{detector}/data")
    data = None if obstacle else _h5.dataset(file, f"{detector}/data", files)
    keys = _h5.dataset(file, f"{detector}/image_key", files)[()]
    if f"{detector}/image_key_control" in file:  # marks alignment frames, which image_key calls 0
        keys = file[f"{detector}/image_key_control"][()]
    if data is not None and np.shape(keys) != data.shape[:1]:
        raise InputError(f"{detector}/image_key must mark each of the {len(data)} frames")
    flipped = _flips(file[detector])
    views, flats, darks = (
        Stack(data, frames=np.flatnonzero(keys == key), flipped=flipped)
        if data is not None and (keys == key).any()
        else None
        for key in range(3)
    )
    source = Source(format, views, flats, darks, files=files, obstacle=obstacle)
    source.shape = (int((keys == 0).sum()), *((None, None) if data is None else data.shape[1:]))
    if not (keys == 0).any():
        source.obstacle = (
            f"{detector}/image_key must mark some of the {len(keys)} frames as projections"
        )
    source.notes += [
        f"the file stores its {axis} backwards, so they were flipped" for axis in flipped
    ]
    if angles is not None:
        node = _h5.dataset(file, angles, files)
        if node.shape != keys.shape:
            raise InputError(f"{angles} has {node.size} values for {len(keys)} frames")
        source.angles = node[()][keys == 0]
        if unit := unit_named(_h5.text_of(node.attrs.get("units"))):
            source.defaults["angle_unit"] = unit
    # The detector's own size may be the camera's, before the optics.
    for group in (f"{detector.rpartition('instrument/')[0]}sample", detector):
        if width := _h5.length_at(file, f"{group}/x_pixel_size"):
            source.defaults |= {"pixel_size": width[0], "unit": width[1]}
            if height := _h5.length_at(file, f"{group}/y_pixel_size"):
                scale = METRES[height[1]] / METRES[width[1]] if height[1] and width[1] else 1
                source.aspect = round(height[0] * scale / width[0], 4)
            break
    entry = detector.rpartition("instrument/")[0]
    source.defaults |= _h5.beam_of(
        file,
        (
            f"{entry}beam/incident_energy",
            f"{entry}instrument/beam/incident_energy",
            f"{entry}instrument/monochromator/energy",
        ),
        f"{detector}/distance",
        source.defaults.get("unit"),
    )
    return source


def _flips(detector: h5py.Group) -> tuple[str, ...]:
    """The axes that are stored backwards: by a half turn about the other axis, or else by a flag."""
    flipped = []
    for axis, flag, turn in (("rows", "y_flipped", "rx"), ("bins", "x_flipped", "ry")):
        angle = _h5.number_at(detector, f"transformations/{turn}")
        if angle is None:
            flipped += [axis] * bool(_h5.number_at(detector, flag))
        else:
            flipped += [axis] * (round(abs(angle), 2) in (180, 3.14))
    return tuple(flipped)
