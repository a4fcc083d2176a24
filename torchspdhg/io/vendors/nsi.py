"""North Star Imaging's `.nsipro`: lines of `<key>value`, of which only groups are closed."""

import re
from pathlib import Path

import numpy as np

from torchspdhg.base.files import read_text
from torchspdhg.errors import InputError
from torchspdhg.io.vendors.settings import Description, Entries, beside, mentioned, stepped
from torchspdhg.options import parsers

NAME = "NSI"
_ROOT = "nsi reconstruction project"
_TECHNIQUE = "CT Project Configuration/Technique Configuration"


def owns(path: Path, head: bytes) -> bool:
    """By its suffix or its first line."""
    return path.suffix.lower() == ".nsipro" or mentioned(head, f"<{_ROOT}>".encode())


def _entries(content: str, name: str) -> Entries:
    tags = [
        (key.strip().lower(), value)
        for key, value in re.findall(r"(?m)^[ \t]*<([^<>\n]+)>(.*)$", content)
    ]
    groups = {key[1:] for key, _ in tags if key[:1] == "/"}
    entries = Entries(name)
    inside = list[str]()
    for key, value in (tag for tag in tags if tag[0].lstrip("/") != _ROOT):
        if key[:1] == "/":
            if not inside or inside.pop() != key[1:]:
                raise InputError(f"{name} closes the group {key[1:]!r} where it is not open")
        elif key in groups and not value.strip():
            inside.append(key)
        else:
            entries.add("/".join([*inside, key]), value)
    return entries


def describe(path: Path) -> Description:
    """The calibrated distances come before the nominal ones."""
    entries = _entries(read_text(path), str(path))

    def numbers(key: str, count: int) -> np.ndarray:
        words = entries.text(key).replace(",", ".").split()
        if len(words) != count:
            raise InputError(
                f"{key} in {path} must be {count} numbers, not {' '.join(words)[:60]!r}"
            )
        return np.array([parsers.number(f"{key} in {path}", word) for word in words])

    nominal = [f"{_TECHNIQUE}/Setup/source to {end} distance" for end in ("table", "detector")]
    if entries.text("Geometry/Result/source", ""):
        source, center, corner, normal = (
            numbers(f"Geometry/Result/{key}", 3)
            for key in ("source", "center", "reference", "normal")
        )
        near, far = float(np.linalg.norm(center - source)), abs(float((corner - source) @ normal))
        for key, distance in zip(nominal, (near, far), strict=True):
            entries.agree(
                key.rpartition("/")[2], distance, entries.number(key, default=distance), 0.1
            )
    else:
        near, far = map(entries.length, nominal)
    pitch = numbers("Object Radiograph/pitch", 2)
    entries.agree("the pixel's height", pitch[0], pitch[1], 1e-4)
    quarters, rest = divmod(entries.number("Correction/rotate"), 90)
    if rest:
        raise InputError(f"{path} turns its images by an angle that is no multiple of 90°")
    # As stored, the image is flipped and then turned clockwise; our rows then run upwards.
    corners = np.array([[0, 1], [2, 3]])
    for axis, key in enumerate(("flipV", "flipH")):
        corners = (
            np.flip(corners, axis)
            if entries.text(f"Correction/{key}", "").lower() == "true"
            else corners
        )
    corners = np.rot90(corners, -int(quarters))[::-1]
    backwards = {"rows": corners[0, 0] > corners[1, 0], "bins": corners[0, 0] > corners[0, 1]}
    folder, _, name = entries.text("Object Radiograph/file").replace("\\", "/").rpartition("/")
    clockwise = entries.text("Geometry/Processed/clockwise", "").lower() == "true"
    step = entries.number("Object Radiograph/angleStep") * (-1 if clockwise else 1)
    rows, bins = (
        entries.number(f"{_TECHNIQUE}/Detector/{side} pixels", parsers.side)
        for side in ("height", "width")
    )
    return Description(
        stepped(0, step, entries.views("Object Radiograph/number")),
        (bins, rows) if quarters % 2 else (rows, bins),
        near,
        far,
        float(pitch[0]),
        beside(path, folder),
        "[^0-9]*([0-9]+)".join(map(re.escape, name.rpartition(".")[0].partition("*")[::2])),
        flipped=tuple(axis for axis, flipped in backwards.items() if flipped),
        turned=bool(quarters % 2),
    )
