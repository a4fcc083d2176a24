"""MRC tilt series, with angles in a `.tlt`, `.rawtlt` or `.mdoc` file beside them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._mdoc import Mdoc, UprightFrames, axis_in_frames, read_mdoc
from torchspdhg.io._source import STANDARD_AXES, Source, Stack

_IMOD_STAMP = 1146047817
_LEAST_LEAN = 1.0  # degrees, below which the views are not worth resampling


def recognizes(path: Path, head: bytes) -> bool:
    """By the map stamp, or for older files that lack it, by the suffix."""
    return head[208:211] == b"MAP" or path.suffix.lower() in (
        ".mrc",
        ".mrcs",
        ".st",
        ".ali",
        ".mdoc",
    )


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """The tilt axis must run along y, as it does in an aligned series, unless an `.mdoc` places it."""
    if path.suffix.lower() == ".mdoc":
        names = (path.with_suffix(""), *(path.with_suffix(suffix) for suffix in (".mrc", ".st")))
        images = next(filter(Path.is_file, names), None)
        if images is None:
            obstacle = f"the images of {path} are missing: there is no {names[0].name} beside it"
            return _described(Source("MRC", None, obstacle=obstacle), path, options)
        source = _read_images(images, options)
        source.files.append(images)
        return _described(source, path, options, images.suffix.lower() == ".ali")
    source = _read_images(path, options)
    lists = [
        file
        for file in (path.with_suffix(suffix) for suffix in (".tlt", ".rawtlt"))
        if file.is_file()
    ]
    mdocs = [file for file in (Path(f"{path}.mdoc"), path.with_suffix(".mdoc")) if file.is_file()]
    if lists:
        source.defaults["angles"] = str(lists[0])
    elif mdocs and "angles" not in options:
        source = _described(source, mdocs[0], options, path.suffix.lower() == ".ali")
    if (transforms := path.with_suffix(".xf")).is_file() and path.suffix.lower() != ".ali":
        text = f"{transforms.name} is not applied; read the aligned series, or pass --align"
        source.notes.append(Note(text, "doubt"))
    return source


def _described(
    source: Source, path: Path, options: Mapping[str, Any], aligned: bool = False
) -> Source:
    mdoc = read_mdoc(path)
    source.angles, source.shape = mdoc.angles, (len(mdoc.angles), *mdoc.size)
    source.defaults["angle_unit"] = "degrees"
    source.files.append(path)
    if mdoc.pixel_size and source.defaults.get("pixel_size", 0.1) == 0.1:  # 1 Å stands for unknown
        binning = mdoc.size[1] / source.data.array.shape[2] if source.data and mdoc.size[1] else 1
        source.defaults |= {"pixel_size": mdoc.pixel_size * binning / 10, "unit": "nm"}
    return source if aligned else _upright(source, mdoc, path, options)


def _upright(source: Source, mdoc: Mdoc, path: Path, options: Mapping[str, Any]) -> Source:
    """Turn the views so that the tilt axis runs along the columns, unless the user has placed it."""
    if abs((mdoc.axis + 90) % 180 - 90) <= _LEAST_LEAN or {"axis_tilt", "tilt"} & set(options):
        return source
    stated = f"{path.name} puts the tilt axis {mdoc.axis:g}° from the vertical"
    # Flats and darks would no longer fit turned views.
    if source.data is None or {"axes", "flats", "darks"} & set(options):
        source.notes.append(Note(f"{stated} (--axes, --axis-tilt)", "doubt"))
        return source
    frames = source.data.array
    source.data = Stack(UprightFrames(frames, axis_in_frames(mdoc.axis, frames, mdoc.angles)))
    source.shape = source.data.shape
    source.notes.append(Note(f"{stated}, so the views were turned upright (--axis-tilt)", "step"))
    return source


def _read_images(path: Path, options: Mapping[str, Any]) -> Source:
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        header = file.header.copy()
    shape = tuple(int(header[size]) for size in ("nz", "ny", "nx"))
    dtype, offset = mrcfile.utils.data_dtype_from_header(header), 1024 + int(header["nsymbt"])
    if offset + int(np.prod(shape, dtype=object)) * dtype.itemsize > path.stat().st_size:
        raise InputError(
            f"{path} is cut short: its header declares shape {shape}, more than the file holds"
        )
    if header["mode"] == 0:
        stamp, flags = np.frombuffer(header.tobytes()[152:160], header["mode"].dtype)
        if (stamp == _IMOD_STAMP and not flags & 1) or header["dmax"] > 127:
            dtype = np.dtype(np.uint8)
    source = Source(
        "MRC", Stack(np.memmap(path, dtype, "r", offset, shape), options.get("axes", STANDARD_AXES))
    )
    if header["mx"] > 0 and header["cella"]["x"] > 0:
        source.defaults |= {
            "pixel_size": float(header["cella"]["x"]) / int(header["mx"]) / 10,
            "unit": "nm",
        }
    return source
