"""Files that hold arrays by name: `.npz`, `.mat` and plain HDF5."""

import re
from collections.abc import Mapping
from typing import Any

from torchspdhg.base.notes import Note
from torchspdhg.errors import InputError
from torchspdhg.io._angles import unit_named
from torchspdhg.io._source import Source

FLAT_WORDS = r"flats?|flatfields?|whites?|ob|open|openbeam|blank|bright|ff|io|i0"
DARK_WORDS = r"darks?|darkfields?|dc|df|di"


def mentions(words: str, name: str) -> bool:
    """Whether one of the words stands alone in a name."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return re.search(rf"(?<![a-z])({words})(?![a-z])", spaced) is not None


def from_named(format: str, arrays: Mapping[str, Any], wanted: str | None) -> Source:
    """The one array that can be a sinogram, or the one asked for, with any angles and fields."""

    def long_axes(name: str) -> int:
        return sum(size > 1 for size in arrays[name].shape)

    def only(words: str, names: Any) -> str | None:
        found = [
            name for name in names if mentions(words, name.rpartition("/")[2]) and name != wanted
        ]
        return found[0] if len(found) == 1 else None

    fields = {"flats": only(FLAT_WORDS, arrays), "darks": only(DARK_WORDS, arrays)}
    images = [name for name in arrays if long_axes(name) >= 2 and name not in fields.values()]
    obvious = images[0] if len(images) == 1 else only("sino|sinogram|projections", images)
    choice = wanted.strip("/") if wanted else obvious
    if choice is None or choice not in arrays:
        listing = (
            ", ".join(f"{name} {tuple(arrays[name].shape)}" for name in list(arrays)[:12])
            or "no arrays"
        )
        problem = (
            f"there is no array {wanted!r}"
            if wanted
            else "cannot tell which array holds the projections"
        )
        raise InputError(f"{problem}; name one with --dataset. The file holds {listing}")
    source = Source(format, arrays[choice], arrays=arrays, notes=[f"read the array {choice}"])
    for option, name in fields.items():
        if name:
            source.defaults[option] = name
            source.notes.append(
                Note(f"guessed that {name} holds the {option} (--{option})", "guess")
            )
    if name := only("angles?|thetas?|tilts?", (name for name in arrays if long_axes(name) == 1)):
        source.angles = arrays[name][...]
        if unit := unit_named(
            getattr(arrays[name], "attrs", {}).get("units", name.rpartition("/")[2])
        ):
            source.defaults["angle_unit"] = unit
    return source
