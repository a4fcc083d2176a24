"""Nikon's `.xtekct`, in the frame that CIL gives it: seen from the source, columns run to the left."""

import math
import re
from pathlib import Path

import numpy as np

from torchspdhg.base.files import read_text
from torchspdhg.errors import InputError
from torchspdhg.io.vendors.settings import Description, Entries, beside, mentioned, stepped
from torchspdhg.options import parsers

NAME = "Nikon"


def owns(path: Path, head: bytes) -> bool:
    """By its suffix or its section's name."""
    return path.suffix.lower() == ".xtekct" or mentioned(head, b"[xtekct]")


def describe(path: Path) -> Description:
    """The object's roll and tilt become turns of the panel."""
    entries = Entries.from_ini(read_text(path), str(path))

    def offset(key: str) -> float:
        return entries.number(f"XTekCT/{key}", default=0)

    pixel, near, far = (
        entries.length(f"XTekCT/{key}")
        for key in ("DetectorPixelSizeX", "SrcToObject", "SrcToDetector")
    )
    if abs(entries.number("XTekCT/DetectorPixelSizeY", default=pixel) / pixel - 1) > 1e-4:
        raise InputError(f"{path} describes pixels that are not square")
    rows, bins = (entries.number(f"XTekCT/DetectorPixels{axis}", parsers.side) for axis in "YX")
    top, bottom = offset("CentreOfRotationTop"), offset("CentreOfRotationBottom")
    aside = offset("ObjectOffsetX") * far / near or (top + bottom) / 2
    lean, count = math.radians(offset("ObjectTilt")), entries.views("XTekCT/Projections")
    name = entries.text("XTekCT/InputName", "") or entries.text("XTekCT/Name", path.stem)
    stems = "|".join(map(re.escape, (name, path.stem)))
    turns, files = _logged_angles(path, name, count, entries)
    if turns is None:
        turns = stepped(0, entries.number("XTekCT/AngularStep"), count)
    return Description(
        turns + offset("InitialAngle") - 180,
        (rows, bins),
        near * math.cos(lean),
        far / math.cos(lean),
        pixel,
        beside(path, entries.text("XTekCT/InputFolderName", "")),
        f"(?:{stems}){re.escape(entries.text('XTekCT/InputSeparator', '_'))}([0-9]+)",
        first=1,
        center_row=(rows - 1) / 2 + (offset("DetectorOffsetY") + far * math.tan(lean)) / pixel,
        axis=(bins - 1) / 2 + (aside - offset("DetectorOffsetX")) / pixel,
        white=entries.length("XTekCT/WhiteLevel"),
        flipped=("rows", "bins"),
        tilt=offset("ObjectRoll") or -math.degrees(math.atan((top - bottom) / (rows * pixel))),
        placement={"lean": -lean, "source_height": -near * math.sin(lean)} if lean else {},
        notes=[f"took the angles from {file.name}" for file in files],
        files=files,
    )


def _logged_angles(
    path: Path, name: str, count: int, entries: Entries
) -> tuple[np.ndarray | None, list[Path]]:
    """The angles that the stage reported, unless the file says not to use them."""
    names = [
        f"{stem}{end}".lower() for end in ("_ctdata.txt", ".ang") for stem in (name, path.stem, "")
    ]
    logs = sorted(
        (file for file in path.parent.iterdir() if file.name.lower() in names),
        key=lambda file: names.index(file.name.lower()),
    )
    if not logs or entries.text("CTPro/AngleFile_Use", "").lower() in ("0", "false"):
        return None, []
    found = re.findall(
        r"(?m)^[ \t]*([0-9]{1,9})[ \t:;]+([-+]?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9])?)(?=[\s;]|$)",
        read_text(logs[0]),
    )
    # A header may hold numbers too, so the table is the last run that counts up.
    first = max(
        (
            at
            for at, (index, _) in enumerate(found)
            if not at or int(index) != int(found[at - 1][0]) + 1
        ),
        default=0,
    )
    if len(found) - first not in (count, count + 1):
        raise InputError(
            f"{logs[0]} must list the {count} projections in order, "
            f"but ends in {len(found) - first} such lines; mend or remove it"
        )
    return np.array(
        [float(angle.replace(",", ".")) for _, angle in found[first : first + count]]
    ), logs[:1]
