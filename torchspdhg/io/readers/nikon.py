"""Nikon's `.xtekct` with its numbered TIFF files. No real file has confirmed this reader."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.checks import MAX_VIEWS, whole
from torchspdhg.base.files import read_text
from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._source import Source, Stack
from torchspdhg.io.readers.tiff import numbered_groups, numbered_source
from torchspdhg.options import parsers


def recognizes(path: Path, head: bytes) -> bool:
    """By its section's name in any encoding, or a folder that holds one such file."""
    if path.is_dir():
        return len(list(path.glob("*.xtekct"))) == 1
    return b"[xtekct]" in head.replace(b"\0", b"").lower() or path.suffix.lower() == ".xtekct"


def parse_settings(content: str, name: str) -> dict[str, Any]:
    """The scan's name, projection count, angles, white level, panel size and loading options."""
    section = re.search(
        r"^[ \t]*\[xtekct\][ \t]*$(.*?)(?=^[ \t]*\[|\Z)", content, re.I | re.M | re.S
    )
    if not section:
        raise InputError(f"{name} has no [XTekCT] section")
    entries: dict[str, str] = {}
    for key, equals, value in (line.partition("=") for line in section[1].split("\n")):
        if equals and entries.setdefault(key.strip().lower(), value.strip()) != value.strip():
            raise InputError(f"{name} gives {key.strip()} twice, with different values")

    def number(key: str, parse: parsers.Parser = parsers.number, default: Any = None) -> Any:
        if key.lower() not in entries and default is None:
            raise InputError(f"{name} has no {key}")
        return parse(f"{key} in {name}", entries.get(key.lower(), str(default)).replace(",", "."))

    pixel, axis, detector = (
        number(key, parsers.above_zero)
        for key in ("DetectorPixelSizeX", "SrcToObject", "SrcToDetector")
    )
    if abs(number("DetectorPixelSizeY", default=pixel) / pixel - 1) > 1e-4:
        raise InputError(f"{name} describes pixels that are not square")
    rows, bins = number("DetectorPixelsY", parsers.side), number("DetectorPixelsX", parsers.side)
    count = whole(f"Projections in {name}", number("Projections", parsers.count), most=MAX_VIEWS)
    at_detector = (
        number("CentreOfRotationTop", default=0) + number("CentreOfRotationBottom", default=0)
    ) / 2
    offset = number("ObjectOffsetX", default=0) * detector / axis or at_detector
    stated = (bins - 1) / 2 + (offset - number("DetectorOffsetX", default=0)) / pixel
    center_row = (rows - 1) / 2 - number("DetectorOffsetY", default=0) / pixel
    with np.errstate(all="ignore"):
        angles = 180 - number("InitialAngle", default=0) - number("AngularStep") * np.arange(count)
    defaults = {
        "pixel_size": pixel,
        "source_to_axis": axis,
        "source_to_detector": detector,
        "center_row": center_row,
    }
    return {
        "name": entries.get("name", ""),
        "angles": angles,
        "white": number("WhiteLevel", parsers.above_zero),
        "panel": (rows, bins),
        "center": stated,
        "defaults": defaults | {"unit": "mm", "angle_unit": "degrees", "values": "counts"},
    }


class _BottomUp:
    """Row 0 of the files is the top, and ours is the bottom."""

    def __init__(self, pages: Any) -> None:
        self._pages, self.shape, self.dtype = pages, pages.shape, pages.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        rows = range(self.shape[1])[key[1]]
        return self._pages[
            key[0], slice(self.shape[1] - rows.stop, self.shape[1] - rows.start), key[2]
        ][:, ::-1]


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """The axis is found from the data, since readers disagree on the sign of the stated offset."""
    path = next(path.glob("*.xtekct")) if path.is_dir() else path
    settings = parse_settings(read_text(path), str(path))
    groups = numbered_groups(list(path.parent.iterdir()))
    group = groups.get(f"{settings['name']}_") or groups.get(f"{path.stem}_") or []
    count = len(settings["angles"])
    group = [(number, file) for number, file in group if 1 <= number <= count]
    if not group:
        raise InputError(f"there are no files {settings['name']}_0001.tif and so on beside {path}")
    source = numbered_source("Nikon", group, {})
    if source.data.shape[1:] != settings["panel"]:
        raise InputError(
            f"{path} describes a panel of {settings['panel']}, but the images are {source.data.shape[1:]}"
        )
    source.data, source.defaults, source.white_level = (
        Stack(_BottomUp(source.data.array)),
        settings["defaults"],
        settings["white"],
    )
    source.angles, source.positions = settings["angles"][[number - 1 for number, _ in group]], None
    source.files.append(path)
    source.notes += [Note(f"found {len(group)} of {count} projections", "missing")] * (
        len(group) < count
    )
    source.notes.append(f"the file puts the axis at bin {settings['center']:.2f}")
    source.notes.append(
        Note(
            "guessed the sense of rotation: if the image is mirrored or smeared, reverse it with --angles",
            "guess",
        )
    )
    return source
