"""Bruker SkyScan's `.log`."""

import re
from pathlib import Path

from torchspdhg.base.files import read_text
from torchspdhg.io.vendors.settings import Description, Entries, mentioned, stepped
from torchspdhg.options import parsers

NAME = "Bruker SkyScan"


def owns(path: Path, head: bytes) -> bool:
    """A log that names the scanner, or the distance that only its logs have."""
    return path.suffix.lower() == ".log" and mentioned(head, b"skyscan", b"object to source")


def parts_of(path: Path) -> list[Path]:
    """The logs of a connected scan's parts, beside its main log."""
    part = re.compile(rf"{re.escape(path.stem)}~[0-9]+\.log", re.I)
    return sorted(file for file in path.parent.iterdir() if part.fullmatch(file.name))


def describe(path: Path) -> Description:
    """The pixel size comes from that at the axis, since the camera's is nominal."""
    entries = Entries.from_ini(read_text(path), str(path))

    def said(key: str, default: str | None = "") -> str:
        return entries.text(f"Acquisition/{key}", default)

    near, far = (
        entries.length(f"Acquisition/{end} to Source (mm)") for end in ("Object", "Camera")
    )
    pixel = entries.length("Acquisition/Image Pixel Size (um)") * far / near / 1000
    if (camera := entries.number("System/Camera Pixel Size (um)", default=0)) and (
        binning := re.match("[1-9]", said("Camera binning"))
    ):
        entries.agree("the binned camera pixel in µm", 1000 * pixel, camera * int(binning[0]), 0.25)
    rows, bins = (
        entries.number(f"Acquisition/Number of {side}", parsers.side)
        for side in ("Rows", "Columns")
    )
    step = entries.length("Acquisition/Rotation Step (deg)") * (
        -1 if said("Rotation Direction").upper() == "CW" else 1
    )
    count, prefix = entries.views("Acquisition/Number of Files"), said("Filename Prefix", None)
    count -= abs(abs(step) * (count - 1) - 360) < abs(step) / 2  # the last file closes the turn
    digits = entries.number("Acquisition/Filename Index Length", parsers.side, 4)
    found = Description(
        stepped(0, step, count),
        (rows, bins),
        near,
        far,
        pixel,
        path.parent,
        f"{re.escape(prefix)}([0-9]{{{digits},}})",
        center_row=entries.number("Acquisition/Optical Axis (line)", default=(rows - 1) / 2),
        white=entries.number("Acquisition/Reference Intensity", default=0) or None,
    )
    if said("Flat Field Correction").upper() == "OFF":
        found.white = None
    if shift := entries.text("Reconstruction/Postalignment", ""):
        found.notes.append(f"the log gives a post-alignment of {shift}")
    others = {
        "Camera Offset": said("Camera Offset").upper() not in ("", "OFF"),
        "Number Of Horizontal Offset Positions": said("Number Of Horizontal Offset Positions")
        not in ("", "1"),
        "Scanning Trajectory": said("Scanning Trajectory").upper() not in ("", "ROUND"),
    }
    for key in (key for key, unusual in others.items() if unusual):
        found.obstacle = f"{path} has {key}={said(key)}, but only plain circular scans are read"
    if (parts := entries.number("Acquisition/Number of connected scans", parsers.index, 1)) > 1:
        if not re.search(r"~[0-9]+$", path.stem):
            listing = (
                ", ".join(part.name for part in parts_of(path)) or f"{path.stem}~00.log and so on"
            )
            text = f"{path} is a connected scan of {parts} parts, each a scan of its own"
            found.obstacle = f"{text}: {listing}; name one, or use batch"
        else:
            found.notes.append(
                f"this is one of {parts} connected scans, at height {said('Scanning position', '?')}"
            )
    return found
