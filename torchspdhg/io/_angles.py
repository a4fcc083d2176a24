"""Angles from a range, a text file or an array in a file."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.files import as_path, read_text
from torchspdhg.base.floats import frozen_floats
from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError

_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})\s*(:|\.\.)\s*({_NUMBER})\s*")
_FIELD = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")


def is_range(spec: Any) -> bool:
    """Whether `spec` is `START:STOP` or `START..STOP`."""
    return isinstance(spec, str) and _RANGE.fullmatch(spec) is not None


def unit_named(label: Any) -> str | None:
    """The angle unit that a label or a header mentions."""
    words = re.findall(r"[a-z]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label)).lower())
    if {"rad", "rads", "radian", "radians"} & set(words):
        return "radians"
    return "degrees" if {"deg", "degs", "degree", "degrees", "°"} & set(words) else None


def in_radians(values: Any, unit: str | None, notes: list[str]) -> np.ndarray:
    """Convert angles, guessing their unit from their span if it is not known."""
    angles = frozen_floats("the angles", values).reshape(-1)
    if unit is None and len(angles):
        unit = "radians" if np.ptp(angles) <= 2.02 * math.pi else "degrees"
        notes.append(
            Note(
                f"guessed that the angles, {angles.min():g} to {angles.max():g}, are {unit} (--angle-unit)",
                "guess",
            )
        )
    return angles if unit == "radians" else np.deg2rad(angles)


def resolve_angles(spec: Any, views: int, unit: str | None, notes: list[str]) -> np.ndarray:
    """Radians from the `angles` option: a range in degrees, a text file, or an array in radians."""
    if not isinstance(spec, str | Path):
        return in_radians(spec, "radians", notes)
    if found := _RANGE.fullmatch(str(spec)):
        start, stop = frozen_floats("the angle range", [found[1], found[3]])
        if start == stop or max(abs(start), abs(stop)) > 1e9:
            raise InputError(f"the angle range {spec} is empty or out of range")
        return np.deg2rad(np.linspace(start, stop, views, endpoint=found[2] == ".."))
    path = as_path(spec)
    if ":" in path.name and not path.exists():
        raise InputError(f"angles {spec!r} is no file, and no range such as 0:180 or 0..360")
    values, labelled = parse_list(read_text(path), str(path), views)
    by_format = "degrees" if path.suffix.lower() in (".tlt", ".rawtlt") else None
    return in_radians(values, unit or labelled or by_format, notes)


def parse_list(content: str, name: str, views: int) -> tuple[list[float], str | None]:
    """The angles in a text, and their unit if it names one."""
    lines: list[tuple[int, str]] = []
    heading: list[str] = []
    for number, raw in enumerate(content.replace("\u2212", "-").replace('"', " ").split("\n"), 1):
        line = re.split(r"[#%]", raw)[0].replace("°", " ").strip(" \t\xa0,;[]")
        if re.match(r"[-+.]?\.?[0-9]", line) or (line and lines):
            lines.append((number, line))
        elif not lines and raw.strip():
            heading.append(raw.strip(" #%"))
    if not lines:
        raise InputError(f"{name} holds no angles")
    if len(lines) == views + 1 and lines[0][1] == str(views):
        del lines[0]  # a count of the lines that follow
    header = heading[-1] if heading else ""
    separators = (
        r"[\s;:]+"
        if _has_decimal_commas([line for _, line in lines], header, name, views)
        else r"[\s;:,]+"
    )
    table: list[list[float]] = []
    for number, line in lines:
        fields = [field.rstrip(",") for field in re.split(separators, line)]
        if not all(_FIELD.fullmatch(field) for field in fields):
            raise InputError(f"{name}, line {number}: {line[:40]!r} is not made of numbers")
        if table and len(fields) != len(table[0]):
            raise InputError(
                f"{name}, line {number}: {len(fields)} columns, where earlier lines have {len(table[0])}"
            )
        table.append([float(field.replace(",", ".")) for field in fields])
    unit = "degrees" if "°" in content else unit_named(" ".join(heading))
    return table[0] if len(table) == 1 and views > 1 else _angle_column(
        np.array(table), header, name
    ), unit


def _counts_up(column: Any) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _has_decimal_commas(lines: list[str], header: str, name: str, views: int) -> bool:
    """Tell "12,5", one number, from "12,5", an index and an angle."""
    joined = "\n".join(lines)
    if "." in joined or not re.search(r"[0-9],[0-9]", joined):
        return False
    if re.search(r"[; \t:]", joined):
        return True
    if any(line.count(",") > 1 for line in lines) or (len(lines) == 1 and views > 1):
        return False
    pairs = [re.fullmatch(r"([0-9]{1,9}),(-?[0-9]{1,9})", line) for line in lines]
    indexed = all(pairs) and _counts_up([int(pair[1]) for pair in pairs if pair])
    seconds = [pair[2] for pair in pairs if pair]
    if "," in header.strip(","):
        return False
    if (
        not indexed
        or len(set(seconds)) == 1
        or any(re.match(r"0[0-9]", second) for second in seconds)
    ):
        return True
    steps = np.diff([int(second) for second in seconds])
    if len(lines) > 3 and len(set(map(len, seconds))) > 1 and (np.abs(steps - steps[0]) <= 1).all():
        return False
    raise InputError(
        f"{name}: a line such as {lines[-1]!r} could be a decimal or an index and an angle; use decimal points"
    )


def _angle_column(table: np.ndarray, header: str, name: str) -> list[float]:
    others = [column for column in table.T if not _counts_up(column)]
    titles = re.split(
        r"\s*[,;\t]\s*" if re.search(r"[,;\t]", header) else r"\s+(?![(\[])", header.lower()
    )
    titled = [at for at, title in enumerate(titles) if re.search(r"angle|theta|tilt", title)]
    if len(titles) == table.shape[1] and len(titled) == 1:
        return table[:, titled[0]].tolist()
    if not others and re.search(r"(?i)\b(index|idx|proj|frame)", header) and table.shape[1] == 1:
        raise InputError(f"{name} has an index column but no angles")
    if len(others) > 1 or table.shape[1] > 2:
        raise InputError(
            f"{name} has {table.shape[1]} columns; keep only the angles, or head their column 'angle'"
        )
    return (others[0] if others else table[:, -1]).tolist()
