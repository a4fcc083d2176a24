"""The NeXus files of CIL, the Core Imaging Library: with a `config` group, or of the older kind."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._angles import unit_named
from torchspdhg.io._source import Source, Stack

_ENTRY = "entry1/tomo_entry"
_AXES = {"angle": "views", "vertical": "rows", "horizontal": "bins"}


class _Scaled:
    """Integers that stand for `(stored − offset) / scale`."""

    def __init__(self, node: h5py.Dataset) -> None:
        self._node, self.shape, self.dtype = node, node.shape, np.dtype(np.float32)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return (self._node[key] - float(self._node.attrs.get("offset", 0))) / float(
            self._node.attrs["scale"]
        )


def read(file: h5py.File, nodes: dict[str, Any], options: Mapping[str, Any]) -> Source | None:
    """The acquisition in the file, or `None` if it is not CIL's."""
    kind = _h5.text_of(getattr(nodes.get(f"{_ENTRY}/data/data"), "attrs", {}).get("data_type"))
    if kind not in ("AcquisitionData", "ImageData"):
        return None
    if kind == "ImageData":
        raise InputError(f"{file.filename} holds an image from CIL, not a scan")
    files: list[Path] = []
    node = _h5.dataset(file, f"{_ENTRY}/data/data", files)
    names = [_h5.text_of(node.attrs.get(f"dim{axis}")) for axis in range(node.ndim)]
    if set(names) - set(_AXES):
        raise InputError(f"{file.filename} has the axes {', '.join(names)}; save one channel of it")
    array = _Scaled(node) if node.dtype.kind in "iu" and "scale" in node.attrs else node
    source = Source(
        "CIL NeXus",
        Stack(array, options.get("axes", tuple(_AXES[name] for name in names))),
        files=files,
    )
    source.defaults["pixel_size"] = width = float(node.attrs.get("pixel_size_h", 1))
    if source.data.shape[1] > 1:
        source.aspect = round(float(node.attrs.get("pixel_size_v", width)) / width, 4)
    if f"{_ENTRY}/config" in nodes:
        _place(source, file[f"{_ENTRY}/config"], node.attrs)
        return source
    source.angles = _h5.dataset(file, f"{_ENTRY}/data/rotation_angle", files)[()]
    if _h5.text_of(node.attrs.get("geom_type")) == "cone":
        near, far = (
            abs(float(node.attrs[name])) for name in ("dist_source_center", "dist_center_detector")
        )
        source.defaults |= {"source_to_axis": near, "source_to_detector": near + far}
    return source


def _place(source: Source, config: h5py.Group, attributes: Mapping[str, Any]) -> None:
    def vector(name: str, default: tuple[float, ...]) -> np.ndarray:
        values = np.asarray(config[name][()] if name in config else default, float).reshape(-1)
        return np.pad(values, (0, 3 - len(values)))

    def direction(name: str, default: tuple[float, ...]) -> np.ndarray:
        return vector(name, default) / np.linalg.norm(vector(name, default))

    angles = _h5.dataset(config, "angles", [])
    # CIL turns the object anticlockwise, which is our source going clockwise.
    source.angles = -(angles[()] + float(angles.attrs.get("initial_angle", 0)))
    source.defaults["angle_unit"] = (
        unit_named(_h5.text_of(angles.attrs.get("angle_unit"))) or "degrees"
    )
    up = direction("rotation_axis/direction", (0, 0, 1))
    across = direction("detector/direction_x", (1, 0, 0))
    rising = direction("detector/direction_y", (0, 0, 1))
    onward = direction("ray/direction", (0, 1, 0))
    origin = _h5.text_of(attributes.get("panel_origin"))
    across = across * (-1 if "right" in origin else 1)
    rising = rising * (-1 if "top" in origin else 1)
    _, rows, _ = source.data.shape
    if "source/position" in config:
        start = vector("source/position", ())
        way = vector("rotation_axis/position", (0, 0, 0)) - start
        way -= up * (way @ up)
        onward, panel = way / np.linalg.norm(way), vector("detector/position", ()) - start
        normal = np.cross(across, rising)
        distance = float(panel @ normal / (onward @ normal))
        source.defaults |= {
            "source_to_axis": float(np.linalg.norm(way)),
            "source_to_detector": distance,
        }
        if rows > 1:
            height = float((distance * onward - panel) @ up)
            source.defaults["center_row"] = (rows - 1) / 2 + height / source.defaults["pixel_size"]
    signs = {"bins": np.cross(onward, up) @ across, "rows": rising @ up}
    source.data.flipped = tuple(axis for axis, sign in signs.items() if sign < 0)
    if (turn := float(np.degrees(np.arccos(min(1, *np.abs(list(signs.values()))))))) > 3:
        source.notes.append(
            Note(
                f"the file turns the detector or the axis by {turn:.2g}°, which is not used (--tilt)",
                "doubt",
            )
        )
