"""The options that the command line, TOML files and `load` share. Imports nothing heavy.

Each parser takes the text of a flag, or a value from TOML or Python.
"""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchspdhg._checks import MAX_SIDE, MAX_SUBSETS, finite, named, non_negative, positive, whole
from torchspdhg.errors import InputError

Parser = Callable[[str, Any], Any]


class Option(NamedTuple):
    """How to parse an option, and its help. A switch has no `metavar`."""

    parse: Parser
    metavar: str | None
    help: str


def _from_text(convert: Callable[[str], Any], check: Callable[..., Any], *limits: int) -> Parser:
    def parse(name: str, value: Any) -> Any:
        try:
            # Python would read "1_0" as 10, which no user means.
            value = convert(value) if isinstance(value, str) and "_" not in value else value
        except ValueError:
            hint = "; write decimals with a point" if "," in value else ""
            raise InputError(
                f"{name} must be a {'whole ' * (convert is int)}number, not {value!r}{hint}"
            ) from None
        return check(name, value, *limits)

    return parse


number, above_zero, at_least_zero = (
    _from_text(float, check) for check in (finite, positive, non_negative)
)
count, index, side = (
    _from_text(int, whole),
    _from_text(int, whole, 0),
    _from_text(int, whole, 1, MAX_SIDE),
)


def text(name: str, value: Any) -> str:
    """A word or a path."""
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise InputError(f"{name} must be text, not {value!r}")
    return str(value)


def switch(name: str, value: Any) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def one_of(*choices: str) -> Parser:
    """One of some words."""
    return lambda name, value: named(name, value, {choice: choice for choice in choices})


def or_auto(parse: Parser) -> Parser:
    """The word "auto", or whatever `parse` takes."""
    return lambda name, value: (
        value if isinstance(value, str) and value == "auto" else parse(name, value)
    )


def listed(parse: Parser) -> Parser:
    """A list, or text with commas between its items."""

    def parse_all(name: str, value: Any) -> list[Any]:
        items = (
            value.split(",")
            if isinstance(value, str)
            else value
            if hasattr(value, "__len__")
            else [value]
        )
        if not len(items):
            raise InputError(f"{name} is an empty list")
        return [parse(name, item.strip() if isinstance(item, str) else item) for item in items]

    return parse_all


def span(name: str, value: Any) -> slice:
    """`START:STOP`, where either may be left out, or a single index."""
    if isinstance(value, slice) and value.step is None:
        value = ":".join("" if end is None else str(end) for end in (value.start, value.stop))
    ends = re.fullmatch(r"([0-9]{1,9})?(:)?([0-9]{1,9})?", str(value).strip())
    if not ends or not (ends[1] or ends[2]) or (ends[3] and not ends[2]):
        raise InputError(
            f"{name} must be START:STOP, counted from 0 with the end excluded, not {value!r}"
        )
    start = int(ends[1] or 0)
    return slice(start, (int(ends[3]) if ends[3] else None) if ends[2] else start + 1)


def axes(name: str, value: Any) -> tuple[str, ...]:
    """An order of views, bins and perhaps rows."""
    order = tuple(listed(one_of("views", "rows", "bins"))(name, value))
    if sorted(order) not in (["bins", "views"], ["bins", "rows", "views"]):
        raise InputError(f"{name} must name views, bins and perhaps rows once each, not {value!r}")
    return order


def grid(name: str, value: Any) -> tuple[int, ...]:
    """One side for a square, or all the sides."""
    sides = listed(side)(name, value.replace("x", ",") if isinstance(value, str) else value)
    if len(sides) > 3:
        raise InputError(f"{name} takes N, HxW or ZxHxW, not {value!r}")
    return tuple(sides * 2 if len(sides) == 1 else sides)


def sampling(name: str, value: Any) -> Any:
    """A sampling's name, or probabilities separated by slashes."""
    if isinstance(value, str) and value[:1] in tuple("0123456789.-"):
        return listed(number)("each probability", value.split("/"))
    return value


def byte_count(name: str, value: Any) -> int:
    """Bytes, or text such as "4GB" or "512MiB"."""
    if not isinstance(value, str):
        return int(positive(name, value))
    found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]*)?) ?(?:([kmgt])(i?))?b?", value.strip().lower())
    if not found:
        raise InputError(f"{name} must be a size such as 4GB or 512MB, not {value!r}")
    power = " kmgt".index(found[2] or " ")
    return int(positive(name, float(found[1])) * (1024 if found[3] else 1000) ** power)


def _as_given(name: str, value: Any) -> Any:
    return value


LOADING = {
    "config": Option(text, "FILE.toml", "a TOML file of any of these options; flags win over it"),
    "angles": Option(
        _as_given,
        "SPEC",
        "a text file, START:STOP (end excluded) or START..STOP (end included), in degrees",
    ),
    "angle_unit": Option(
        one_of("degrees", "radians"), "UNIT", "degrees or radians, for angles read from a file"
    ),
    "center": Option(or_auto(number), "BIN", "0-based bin of the rotation axis, or auto"),
    "center_row": Option(number, "ROW", "0-based row of the central ray (cone beam, laminography)"),
    "pixel_size": Option(above_zero, "LENGTH", "detector pixel size"),
    "unit": Option(
        one_of("m", "cm", "mm", "um", "nm"), "UNIT", "unit of all lengths: m, cm, mm, um or nm"
    ),
    "source_to_axis": Option(above_zero, "LENGTH", "makes the beam a fan or a cone"),
    "source_to_detector": Option(above_zero, "LENGTH", "measured from the source"),
    "curved": Option(switch, None, "the fan beam's detector is an arc about the source"),
    "tilt": Option(number, "DEGREES", "a cone beam's panel turn, or else the laminography angle"),
    "pitch": Option(number, "LENGTH", "a helical cone beam's rise per turn"),
    "dataset": Option(text, "NAME", "the HDF5 path, variable, NeXus entry or TIFF prefix to read"),
    "flats": Option(
        text, "WHERE", "flat fields: a file, folder or pattern, or a dataset in the input"
    ),
    "darks": Option(text, "WHERE", "dark fields, likewise"),
    "axes": Option(axes, "ORDER", "the array's axes, such as views,rows,bins or bins,views"),
    "values": Option(one_of("counts", "line-integrals"), "KIND", "counts or line-integrals"),
    "rows": Option(span, "START:STOP", "read only these detector rows"),
    "columns": Option(span, "START:STOP", "keep only these detector columns"),
    "view_step": Option(count, "N", "use every Nth view"),
    "bin": Option(side, "N", "average N×N detector pixels"),
    "air": Option(side, "N", "the outer N columns see air: undo beam drift and offsets"),
    "outliers": Option(switch, None, "replace bright and dark spots"),
    "rings": Option(switch, None, "suppress rings"),
    "weighted": Option(switch, None, "weight each ray by its counts"),
}

SOLVING = {
    "image_shape": Option(grid, "N|HxW|ZxHxW", "the grid (default: what the detector covers)"),
    "voxel_size": Option(above_zero, "LENGTH", "default: the pixel size at the axis"),
    "tv": Option(or_auto(at_least_zero), "WEIGHT", "TV weight (default: auto, from the noise)"),
    "smoothing": Option(above_zero, "FACTOR", "scales the automatic TV weight (default: 1)"),
    "tv_3d": Option(switch, None, "let TV couple neighbouring slices"),
    "allow_negative": Option(switch, None, "drop the constraint x ≥ 0"),
    "subsets": Option(
        _from_text(int, whole, 1, MAX_SUBSETS),
        "N",
        "number of angular subsets (default: from the views)",
    ),
    "partition": Option(text, "NAME", "interleaved (default), contiguous or random"),
    "sampling": Option(
        sampling,
        "NAME",
        "joint (default), uniform, importance, balanced, shuffled, cyclic, "
        "herman-meyer, joint:K, uniform:K, or P1/P2/…",
    ),
    "steps": Option(
        text, "NAME", "auto (default), scalar, diagonal or paper; NAME:B fixes the balance"
    ),
    "epochs": Option(index, "N", "the most epochs to run (default: 300)"),
    "tol": Option(
        at_least_zero, "GAP", "stop at this relative gap (default: 1e-3); 0 runs every epoch"
    ),
    "seed": Option(index, "N", "seed of the draws (default: 0)"),
    "device": Option(text, "DEVICE", "auto (default), cpu, cuda, cuda:N or mps"),
    "backend": Option(
        one_of("auto", "numba", "triton", "torch"),
        "NAME",
        "kernels: auto (default), numba, triton or torch",
    ),
}


def parsed(given: Mapping[str, Any], known: Mapping[str, Option]) -> dict[str, Any]:
    """Check and convert options, dropping those that are `None`."""
    options = {name.replace("-", "_"): value for name, value in given.items() if value is not None}
    return {
        name: named("option", name, known).parse(name, value) for name, value in options.items()
    }
