"""Waygate's (GE phoenix) `.pca`."""

import re
from pathlib import Path

from torchspdhg.base.files import read_text
from torchspdhg.base.notes import Note
from torchspdhg.io.vendors.settings import Description, Entries, stepped
from torchspdhg.options import parsers

NAME = "Waygate"


def owns(path: Path, head: bytes) -> bool:
    """By its suffix."""
    return path.suffix.lower() == ".pca"


def describe(path: Path) -> Description:
    """The image that closes the turn is left out."""
    entries = Entries.from_ini(read_text(path), str(path))
    near, far, voxel = (entries.length(f"Geometry/{key}") for key in ("FOD", "FDD", "VoxelSizeX"))
    entries.agree(
        "Magnification", far / near, entries.number("Geometry/Magnification", default=far / near)
    )
    entries.agree("VoxelSizeY", voxel, entries.number("Geometry/VoxelSizeY", default=voxel))
    rows, bins = (entries.number(f"Image/Dim{axis}", parsers.side) for axis in "YX")
    count = entries.views("CT/NumberImages")
    found = Description(
        stepped(0, entries.number("CT/RotationSector") / count, count),
        (rows, bins),
        near,
        far,
        voxel * far / near,
        path.parent,
        f"{re.escape(path.stem)}_?([0-9]{{4,}})",
        first=1,
        center_row=entries.number("Geometry/cy", default=(rows - 1) / 2),
        axis=entries.number("Geometry/cx", default=(bins - 1) / 2)
        + entries.number("Geometry/CalibValue", default=0),
        white=entries.number("Image/FreeRay", default=0) or None,
    )
    for key in ("DetectorRot", "Tilt"):
        if turn := entries.number(f"Geometry/{key}", default=0):
            text = f"the file has {key}={turn:g}, whose sign is unconfirmed, so the data decide (--tilt)"
            found.notes.append(Note(text, "doubt"))
    if entries.number("Trajectory/Active", default=0):
        found.obstacle = (
            f"{path} has an active [Trajectory], but only plain circular scans are read"
        )
    return found
