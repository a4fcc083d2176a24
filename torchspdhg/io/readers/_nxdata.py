"""NeXus groups whose `signal` names the data, and whose `axes` name a sibling for each dimension."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._angles import unit_named
from torchspdhg.io._source import Source, Stack
from torchspdhg.io.readers._named import mentions


def _turning_axis(group: h5py.Group) -> tuple[list[str], int] | None:
    names = _h5.text_of(group.attrs.get("axes")).replace(",", ":").split(":")
    signal = _h5.text_of(group.attrs.get("signal"))
    if (
        not signal
        or getattr(group.get(signal), "ndim", 0) != len(names)
        or len(names) not in (2, 3)
    ):
        return None
    turning = [
        number
        for number, name in enumerate(names)
        if name.strip(".")
        and name in group
        and (
            mentions("theta|angles?|rotation|rot|omega", name)
            or _h5.text_of(group[name].attrs.get("transformation_type")) == "rotation"
        )
    ]
    return (names, turning[0]) if len(turning) == 1 else None


def _along(node: h5py.Dataset, axis: int, shape: tuple[int, ...]) -> np.ndarray:
    """A sibling's values along its own axis. It may have the signal's first axes too."""
    values = np.asarray(node[()], float)
    if values.ndim > 1 and values.shape == shape[: values.ndim] and axis < values.ndim:
        values = np.median(np.moveaxis(values, axis, 0).reshape(shape[axis], -1), 1)
    if values.shape != (shape[axis],):
        raise InputError(f"{node.name} has shape {node.shape}, which does not fit data of {shape}")
    return values


def read(
    file: h5py.File, nodes: dict[str, Any], entry: str, options: Mapping[str, Any]
) -> Source | None:
    """The one group that has an axis of angles, or `None`."""
    groups = {
        name: node
        for name, node in nodes.items()
        if isinstance(node, h5py.Group) and f"{name}/".startswith(entry and f"{entry}/")
    }
    found = {node: (name, axes) for name, node in groups.items() if (axes := _turning_axis(node))}
    if len(found) > 1:
        listing = ", ".join(name for name, _ in found.values())
        raise InputError(f"the file has several scans: {listing}; choose one with --dataset")
    if not found:
        return None
    ((group, (_, (names, turning))),) = found.items()
    files: list[Path] = []
    data = _h5.dataset(group, _h5.text_of(group.attrs["signal"]), files)
    order = ["rows", "bins"][3 - data.ndim :]
    order.insert(turning, "views")
    stack = Stack(data, options.get("axes", tuple(order)))
    source = Source(
        "NeXus", stack, angles=_along(group[names[turning]], turning, data.shape), files=files
    )
    if unit := unit_named(_h5.text_of(group[names[turning]].attrs.get("units"))):
        source.defaults["angle_unit"] = unit
    pitches = {}
    for number, (name, axis) in enumerate(zip(names, stack.axes, strict=True)):
        if axis != "views" and name.strip(".") and name in group and data.shape[number] > 1:
            pitch = abs(float(np.median(np.diff(_along(group[name], number, data.shape)))))
            if pitch > 0:
                pitches[axis] = pitch, _h5.length_unit(group[name])
    if "bins" in pitches:
        source.defaults |= dict(zip(("pixel_size", "unit"), pitches["bins"], strict=True))
        if "rows" in pitches and pitches["rows"][1] == pitches["bins"][1]:
            source.aspect = round(pitches["rows"][0] / pitches["bins"][0], 4)
    return source
