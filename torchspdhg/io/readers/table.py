"""A sinogram as a table of text: CSV, or numbers between tabs or spaces."""

import csv
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.files import read_text
from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._angles import unit_named
from torchspdhg.io._source import Source, Stack

_MOST_BYTES = 2**28
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?|nan|inf)", re.I)


def recognizes(path: Path, head: bytes) -> bool:
    """By the suffix, since text has no signature."""
    return path.suffix.lower() in (".csv", ".tsv", ".txt")


def _rows(content: str) -> list[tuple[int, list[str]]]:
    """The cells of each line that has any, with its number."""
    numbered = enumerate(content.replace("\u2212", "-").replace("\xa0", " ").split("\n"), 1)
    lines = [
        (n, line)
        for n, line in numbered
        if line.strip(' \t,;"') and not line.lstrip().startswith("#")
    ]
    sample = lines[len(lines) // 2][1].strip() if lines else ""
    spaced = re.search(r"[0-9] +[-+.0-9]", sample)
    delimiter = next(
        (mark for mark in "\t;|" if mark in sample), " " if spaced or "," not in sample else ","
    )
    cells = csv.reader(
        (line.strip(" ") for _, line in lines), delimiter=delimiter, skipinitialspace=True
    )
    rows = [(n, [cell.strip() for cell in row]) for (n, _), row in zip(lines, cells, strict=True)]
    while (
        rows
        and not any(row[-1] for _, row in rows if len(row) == len(rows[-1][1]))
        and len(rows[-1][1]) > 1
    ):
        rows = [(n, row[:-1] if not row[-1] else row) for n, row in rows]
    return rows


def _evenly_spaced(values: np.ndarray) -> bool:
    """Labels are, and no measurement is."""
    steps = np.diff(values)
    return bool(len(steps) > 2 and steps[0] and np.ptp(steps) <= 0.02 * abs(steps[0]))


def _is_heading(cells: list[str]) -> bool:
    """A title, or names, or a name and then labels; but not a row of data with a bad cell."""
    numbers = [float(cell.replace(",", ".")) for cell in cells if _NUMBER.fullmatch(cell)]
    labelled = not _NUMBER.fullmatch(cells[0]) and _evenly_spaced(np.array(numbers))
    return len(cells) < 2 or 2 * len(numbers) <= len(cells) - (len(cells) < 3) or labelled


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """Titles, a header and a first column of labels are passed over; one headed "angle" is used."""
    rows, titles = _rows(read_text(path, most=_MOST_BYTES)), [""]
    while rows and _is_heading(rows[0][1]):
        titles = rows.pop(0)[1]
    if not rows:
        raise InputError(f"{path} holds no table of numbers")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} columns, where earlier lines have {len(rows[0][1])}"
            )
        if (bad := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)) is not None:
            raise InputError(
                f"{path}, line {number}: {bad[:40]!r} is not a number; write nan for a missing ray"
            )
    marks = {mark for _, cells in rows for mark in ".," if mark in "".join(cells)}
    grouped = all(
        re.fullmatch(r"-?[0-9]{1,3}(,[0-9]{3})?", cell) for _, cells in rows for cell in cells
    )
    if len(marks) > 1 or (
        "," in marks and grouped and not any(c.startswith("0,") for _, cells in rows for c in cells)
    ):
        raise InputError(
            f"{path}: its commas could mark decimals or thousands; write plain numbers with decimal points"
        )
    table = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    notes, angles = list[str](), None
    if _evenly_spaced(table[0]) or (_evenly_spaced(table[0, 1:]) and math.isfinite(table[0, 0])):
        table = table[1:]
        notes.append(
            Note("guessed that the first row, which is evenly spaced, holds labels", "guess")
        )
    if len(titles) == table.shape[1] and re.search(r"(?i)angle|theta|tilt", titles[0]):
        angles, table = table[:, 0], table[:, 1:]
        unit = unit_named(titles[0])
        data = Stack(table, ("views", "bins"))
        return Source("CSV", data, angles=angles, defaults={"angle_unit": unit}, notes=notes)
    while table.shape[1] > 1 and _evenly_spaced(table[:, 0]):
        table = table[:, 1:]
        notes.append(
            Note("guessed that the first column, which is evenly spaced, holds labels", "guess")
        )
    return Source("CSV", table, notes=notes)
