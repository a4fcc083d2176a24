"""Tescan's `Acquisition settings XRE.txt`."""

import re
from pathlib import Path

from torchspdhg.base.files import read_text
from torchspdhg.base.notes import Note
from torchspdhg.io.vendors.settings import Description, Entries, mentioned, stepped
from torchspdhg.options import parsers

NAME = "Tescan"


def owns(path: Path, head: bytes) -> bool:
    """By its name, or by its first section's."""
    return path.name.lower().startswith("acquisition settings xre") or mentioned(
        head, b"[scantype]"
    )


def describe(path: Path) -> Description:
    """The file counts pixels from the detector's edge."""
    entries = Entries.from_ini(read_text(path), str(path))
    near, far, pixel = (
        entries.length(f"CT-parameters IN/{key}") for key in ("SOD", "SDD", "Pixel size")
    )
    voxel = pixel * near / far
    entries.agree(
        "Voxel size", voxel, entries.number("CT-parameters IN/Voxel size", default=voxel), 0.02
    )
    rows, bins = (
        entries.number(f"Camera settings/{side}", parsers.side) for side in ("Rows", "Columns")
    )
    count = entries.views("Acquisition settings/total projections")
    start, last = (entries.number(f"CT-parameters IN/{end} angle") for end in ("Start", "Last"))
    step = 360 / entries.length("Acquisition settings/projs_per_360")
    entries.agree("the range of angles", step * (count - 0.5), abs(last - start), 1.5 / count)
    sense = (-1 if entries.number("CT-parameters IN/Direction", default=0) else 1) * (
        1 if last > start else -1
    )
    found = Description(
        stepped(start, sense * step, count),
        (rows, bins),
        near,
        far,
        pixel,
        path.parent,
        f"{re.escape(entries.text('Acquisition settings/File base name', 'scan_'))}([0-9]+)",
        center_row=entries.number("CT-parameters IN/VC") - 0.5,
        axis=entries.number("CT-parameters IN/COR") - 0.5,
        flats="io([0-9]+)",
        darks="di([0-9]+)",
    )
    if turn := entries.number("CT-parameters IN/Tilt", default=0):
        found.notes.append(
            Note(
                f"the file has Tilt={turn:g}, whose sign is unconfirmed, so the data decide (--tilt)",
                "doubt",
            )
        )
    if (
        mode := entries.text("Acquisition settings/Vertical mode", "Cone beam")
    ).lower() != "cone beam":
        found.obstacle = (
            f"{path} has the vertical mode {mode!r}, but only plain circular scans are read"
        )
    return found
