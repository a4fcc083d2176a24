"""Reading a sidecar's entries, and what they add up to."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.checks import MAX_VIEWS, whole
from torchspdhg.errors import InputError
from torchspdhg.options import parsers


def mentioned(head: bytes, *words: bytes) -> bool:
    """Whether the start of a file has one of these words, in any case and any encoding."""
    return any(word in head.replace(b"\0", b"").lower() for word in words)


def _folded(name: str) -> str:
    """Spelling varies by model, in its case, its spaces and its marks."""
    return re.sub(r"[^a-z0-9/]", "", name.lower())


class Entries:
    """Values by "section/key". One that is given twice, differently, is refused when it is asked for."""

    def __init__(self, name: str) -> None:
        self.name, self._values = name, defaultdict[str, list[str]](list)

    @classmethod
    def from_ini(cls, content: str, name: str) -> "Entries":
        """Lines that are neither a heading nor `key = value` are passed over."""
        entries, section = cls(name), ""
        for line in content.split("\n"):
            if heading := re.fullmatch(r"\s*\[([^\]]*)\]\s*(?:[;#].*)?", line):
                section = heading[1]
            elif "=" in line and line.strip()[0] not in ";#":
                key, _, value = line.partition("=")
                entries.add(f"{section}/{key.replace('/', '')}", value)
        return entries

    def add(self, key: str, value: str) -> None:
        """Quotes around a value are no part of it."""
        self._values[_folded(key)].append(value.strip().strip('"').strip())

    def text(self, key: str, default: str | None = None) -> str:
        """With no `default`, the entry must be there."""
        found = list(dict.fromkeys(self._values.get(_folded(key), ())))
        if len(found) > 1:
            raise InputError(
                f"{self.name} gives {key.rpartition('/')[2]} twice, with different values"
            )
        if not found and default is None:
            section, _, short = key.rpartition("/")
            raise InputError(f"{self.name} has no {short} in its section {section}")
        return found[0] if found else str(default)

    def number(
        self, key: str, parse: parsers.Parser = parsers.number, default: float | None = None
    ) -> Any:
        """A comma counts as a decimal point."""
        text = self.text(key, None if default is None else "") or str(default)
        return parse(
            f"{key.rpartition('/')[2]} in {self.name}",
            text.replace(",", ".").replace("\u2212", "-"),
        )

    def length(self, key: str) -> float:
        """A positive number."""
        return self.number(key, parsers.above_zero)

    def views(self, key: str) -> int:
        """A count within the limit."""
        return whole(
            f"{key.rpartition('/')[2]} in {self.name}",
            self.number(key, parsers.count),
            most=MAX_VIEWS,
        )

    def agree(self, what: str, found: float, stated: float, within: float = 0.01) -> None:
        """Refuse a file whose entries contradict each other, as they do once one is damaged."""
        if not abs(found - stated) <= within * abs(stated):
            raise InputError(
                f"{self.name} contradicts itself: {what} is {stated:g}, but the other entries give {found:g}"
            )


@dataclass
class Description:
    """A circular cone-beam scan, in mm and degrees. Pixels count from the files' top left corner.

    The views are the files in `folder` whose whole stem matches `pattern`; its group is their number,
    counted from `first`. `axis` is only reported, since the signs of stated offsets are unconfirmed.
    `flipped` and `turned` take the files to our rows and bins.
    """

    angles: np.ndarray
    panel: tuple[int, int]
    source_to_axis: float
    source_to_detector: float
    pixel_size: float
    folder: Path
    pattern: str
    first: int = 0
    center_row: float | None = None
    axis: float | None = None
    white: float | None = None
    flats: str | None = None
    darks: str | None = None
    flipped: tuple[str, ...] = ("rows",)
    turned: bool = False
    tilt: float = 0.0
    placement: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    obstacle: str | None = None


def stepped(start: float, step: float, count: int) -> np.ndarray:
    """Evenly spaced angles."""
    with np.errstate(all="ignore"):
        return start + step * np.arange(count)


def beside(sidecar: Path, written: str) -> Path:
    """A folder that the sidecar names, in Windows' spelling. The scan may have moved since."""
    parts = [part for part in re.split(r"[\\/]", written) if part and ":" not in part]
    places = [sidecar.parent.joinpath(*parts[skip:]) for skip in range(len(parts) + 1)]
    return next(filter(Path.is_dir, places))
