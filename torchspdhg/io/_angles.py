"""Angles from a range, a text file or an array in a file."""

import csv
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.files import as_path, read_text
from torchspdhg.base.floats import frozen_floats
from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._mdoc import read_mdoc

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
    """Radians from the `angles` option: a range, a file, or an array in radians.

    A range is in degrees unless `unit` is "radians".
    """
    if not isinstance(spec, str | Path):
        return in_radians(spec, "radians", notes)
    if found := _RANGE.fullmatch(str(spec)):
        start, stop = frozen_floats("the angle range", [found[1], found[3]])
        if start == stop or max(abs(start), abs(stop)) > 1e9:
            raise InputError(f"the angle range {spec} is empty or out of range")
        angles = np.linspace(start, stop, views, endpoint=found[2] == "..")
        return in_radians(angles, unit or "degrees", notes)
    path = as_path(spec)
    if (stored := _stored_angles(path)) is not None:
        return angles_in(stored, unit, notes)
    if ":" in path.name and not path.exists():
        raise InputError(f"angles {spec!r} is no file, and no range such as 0:180 or 0..360")
    content = read_text(path)
    if path.suffix.lower() == ".mdoc":
        return in_radians(read_mdoc(path).angles, unit or "degrees", notes)
    try:
        values, labelled = parse_list(content, str(path), views)
    except InputError:
        if (column := _column_among_text(content)) is None:
            raise
        values, labelled = column
    by_format = "degrees" if path.suffix.lower() in (".tlt", ".rawtlt", ".pcp", ".ang") else None
    angles = in_radians(values, unit or labelled or by_format, notes)
    closes = len(angles) == views + 1 and abs(np.ptp(angles[[0, -1]]) - 2 * math.pi) < 0.3 / views
    return angles[:-1] if closes else angles


def angles_in(array: Any, unit: str | None, notes: list[str]) -> np.ndarray:
    """Radians from an array in a file, whose own label tells the unit if none is given."""
    if sum(size > 1 for size in array.shape) > 1 or np.dtype(array.dtype).kind not in "iuf":
        raise InputError(
            f"the angles must be a list of numbers, not {array.dtype} of shape {array.shape}"
        )
    return in_radians(
        array[...], unit or unit_named(getattr(array, "attrs", {}).get("units", "")), notes
    )


def _stored_angles(path: Path) -> Any:
    """The array of a `.npy` file, or of `FILE.h5:DATASET`."""
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path, mmap_mode="r")
        found = re.fullmatch(r"(.+\.(?:h5|hdf5?|nxs?)):(.+)", path.as_posix(), re.I)
        if found and not path.exists():
            return _h5.dataset(_h5.open_hdf5(Path(found[1])), found[2], [])
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"cannot read the angles in {path}: {getattr(error, 'strerror', None) or error}"
        ) from None
    return None


def _column_among_text(content: str) -> tuple[list[float], str | None] | None:
    """The angles of a table that also has columns of text, such as file names or times."""
    lines = [
        line
        for line in content.replace("\u2212", "-").split("\n")
        if line.strip(" \t,;") and line[0] != "#"
    ]
    for delimiter in "\t;, ":
        try:
            rows = [
                [cell.strip() for cell in row]
                for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            ]
        except csv.Error:
            continue
        first = next(
            (n for n, row in enumerate(rows) if any(map(_FIELD.fullmatch, row))), len(rows)
        )
        body, titles = rows[first:], rows[first - 1] if first else []
        if len(body) < 2 or len({len(row) for row in body}) > 1:
            continue
        cells = list(zip(*body, strict=True))
        counts = [sum(bool(_FIELD.fullmatch(cell)) for cell in column) for column in cells]
        if (
            0 not in counts
            or set(counts) - {0, len(body)}
            or (titles and len(titles) > 1 and len(titles) != len(cells))
        ):
            continue
        numbers = {
            n: [float(c.replace(",", ".")) for c in cells[n]]
            for n, count in enumerate(counts)
            if count
        }
        chosen = [
            n
            for n in numbers
            if len(titles) > 1 and re.search(r"(?i)angle|theta|tilt|rotpos", titles[n])
        ]
        chosen = (
            chosen
            if len(titles) > 1
            else [n for n in numbers if not _counts_up(numbers[n]) or len(numbers) == 1]
        )
        if len(chosen) == 1:
            return numbers[chosen[0]], unit_named(titles[chosen[0]]) if len(titles) > 1 else None
    return None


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
        raise InputError(f"{name} holds no angles as a column of plain numbers")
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
    titled = [at for at, title in enumerate(titles) if re.search(r"angle|theta|tilt|rotpos", title)]
    if len(titles) == table.shape[1] and len(titled) == 1:
        return table[:, titled[0]].tolist()
    if not others and re.search(r"(?i)\b(index|idx|proj|frame)", header) and table.shape[1] == 1:
        raise InputError(f"{name} has an index column but no angles")
    if len(others) > 1 or table.shape[1] > 2:
        raise InputError(
            f"{name} has {table.shape[1]} columns; keep only the angles, or head their column 'angle'"
        )
    return (others[0] if others else table[:, -1]).tolist()
