"""MRC tilt series, with angles in a `.tlt` or `.rawtlt` file beside them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from torchspdhg.errors import InputError
from torchspdhg.io._source import STANDARD_AXES, Source, Stack

_IMOD_STAMP = 1146047817


def recognizes(path: Path, head: bytes) -> bool:
    """By the map stamp, or for older files that lack it, by the suffix."""
    return head[208:211] == b"MAP" or path.suffix.lower() in (".mrc", ".mrcs", ".st", ".ali")


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """The tilt axis must run along y, as it does once the series is aligned."""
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
    for suffix in (".rawtlt", ".tlt"):
        if path.with_suffix(suffix).is_file():
            source.defaults["angles"] = str(path.with_suffix(suffix))
    return source
