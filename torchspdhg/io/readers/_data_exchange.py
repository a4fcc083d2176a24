"""The Data Exchange layout of HDF5."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.base.units import METRES
from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._angles import unit_named
from torchspdhg.io._source import STANDARD_AXES, Source, Stack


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


def _pixel_size(file: h5py.File) -> float | None:
    """In µm at the sample, as the APS records it. The camera's own is larger by the optics."""

    def microns(name: str) -> float:
        size, unit = _h5.length_at(file, f"measurement/instrument/{name}") or (0.0, None)
        return size * METRES[unit or "um"] / METRES["um"]

    lenses = (
        f"measurement/instrument/{owner}objective/magnification"
        for owner in ("detection_system/", "detector/", "")
    )
    zoom = next(filter(None, (_h5.number_at(file, lens) for lens in lenses)), 0.0)
    direct = microns("detection_system/objective/resolution") or microns(
        "detector/actual_pixel_size_x"
    )
    return direct or (microns("detector/pixel_size_x") / zoom if zoom > 0 else None)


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
    if size := _pixel_size(file):
        source.defaults |= {"pixel_size": size, "unit": "um"}
    source.defaults |= _h5.beam_of(file, ["measurement/instrument/monochromator/energy"])
    if "angles" in options:
        return source
    if group.get("theta", getlink=True) is None:
        start, step = (
            _h5.number_at(file, f"process/acquisition/rotation/rotation_{n}")
            for n in ("start", "step")
        )
        if start is None or not step:
            source.usual_angles = "0..180"
        else:
            source.angles = start + step * np.arange(data.shape[0])
            source.defaults["angle_unit"] = "degrees"
            text = f"guessed the angles from the planned start and step, {start:g}° and {step:g}°"
            source.notes.append(Note(f"{text}, since there is no theta (--angles)", "guess"))
        return source
    theta = _h5.dataset(group, "theta", files)
    source.angles = theta[()]
    if unit := unit_named(_h5.text_of(theta.attrs.get("units"))):
        source.defaults["angle_unit"] = unit
    return source
