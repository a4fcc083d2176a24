"""The Data Exchange layout of HDF5."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py

from torchspdhg.errors import InputError
from torchspdhg.io._angles import unit_named
from torchspdhg.io._source import STANDARD_AXES, Source, Stack
from torchspdhg.io.readers import _h5


def _stack(node: h5py.Dataset, axes: tuple[str, ...] | None, plane: tuple[str, ...]) -> Stack:
    if label := _h5.text_of(node.attrs.get("axes")):
        names = [name.strip().split("_")[0] for name in label.replace(",", ":").split(":")]
        axes = axes or tuple(
            {"theta": "views", "y": "rows", "x": "bins"}.get(name, name) for name in names
        )
        if not set(axes) <= set(STANDARD_AXES) or len(set(axes)) < len(axes):
            raise InputError(
                f"{node.name} has axes {label!r}, which are not theta, y and x; pass --axes"
            )
    return Stack(node, axes or (STANDARD_AXES if node.ndim == 3 else plane))


def read(file: h5py.File, options: Mapping[str, Any]) -> Source:
    """Projections, flats, darks and angles under `/exchange`."""
    group, files = file["exchange"], list[Path]()
    data = _stack(_h5.dataset(group, "data", files), options.get("axes"), ("views", "bins"))
    source = Source("Data Exchange", data, files=files)
    for field, name in (("flats", "data_white"), ("darks", "data_dark")):
        if group.get(name, getlink=True) is not None and field not in options:
            node = _h5.dataset(group, name, files)
            plane = ("rows", "bins") if "rows" in data.axes else ("views", "bins")
            inherits = node.ndim == len(data.axes) and (
                "axes" in options or "axes" not in node.attrs
            )
            setattr(
                source,
                field,
                _stack(node, data.axes if inherits else None, plane) if node.size else None,
            )
    if "angles" in options:
        return source
    if group.get("theta", getlink=True) is None:
        source.usual_angles = "0..180"
        return source
    theta = _h5.dataset(group, "theta", files)
    source.angles = theta[()]
    if unit := unit_named(_h5.text_of(theta.attrs.get("units"))):
        source.defaults["angle_unit"] = unit
    return source
