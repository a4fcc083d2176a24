"""Parsers of options. Each takes the text of a flag, or a value from TOML or Python."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torchspdhg.base.checks import (
    MAX_SIDE,
    MAX_SUBSETS,
    MAX_VIEWS,
    finite,
    named,
    non_negative,
    positive,
    whole,
)
from torchspdhg.errors import InputError

Parser = Callable[[str, Any], Any]


class Option(NamedTuple):
    """How to parse an option, and its help. A switch has no `metavar`."""

    parse: Parser
    metavar: str | None
    help: str


def _from_text(convert: Callable[[Any], Any], check: Callable[..., Any], *limits: int) -> Parser:
    def parse(name: str, value: Any) -> Any:
        try:
            # Python would read "1_0" as 10, which no user means.
            if isinstance(value, str) and "_" not in value:
                power = convert is int and re.fullmatch(r"[0-9]{1,9}[eE]\+?[0-9]", value.strip())
                value = convert(float(value) if power else value)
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
count = _from_text(int, whole)
index = _from_text(int, whole, 0)
side = _from_text(int, whole, 1, MAX_SIDE)


width = _from_text(int, whole, 0, MAX_SIDE)
subset_count = _from_text(int, whole, 1, MAX_SUBSETS)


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
    """One of some words, in any case."""
    known = {choice: choice for choice in choices}
    return lambda name, value: named(
        name, value.lower() if isinstance(value, str) else value, known
    )


def small_angle(name: str, value: Any) -> float:
    """Degrees, up to 20 either way."""
    if abs(degrees := number(name, value)) > 20:
        raise InputError(f"{name} must be within 20 degrees of zero, not {degrees:g}")
    return degrees


def or_auto(parse: Parser, *others: str) -> Parser:
    """The word "auto", one of the `others`, or whatever `parse` takes."""
    return lambda name, value: (
        value if isinstance(value, str) and value in ("auto", *others) else parse(name, value)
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


def indices(name: str, value: Any) -> tuple[int, ...]:
    """Numbers and spans such as "3,40:46", or "none"."""
    if isinstance(value, str | list | tuple) and value in ("none", [], ()):
        return ()
    spans = listed(span)(name, value)
    if any(part.stop is None or part.stop > MAX_VIEWS for part in spans):
        raise InputError(
            f"each span of {name} needs an end of at most {MAX_VIEWS}, unlike {value!r}"
        )
    return tuple(sorted({number for part in spans for number in range(part.start, part.stop)}))


def axes(name: str, value: Any) -> tuple[str, ...]:
    """An order of views, bins and perhaps rows."""
    order = tuple(listed(one_of("views", "rows", "bins"))(name, value))
    if sorted(order) not in (["bins", "views"], ["bins", "rows", "views"]):
        raise InputError(f"{name} must name views, bins and perhaps rows once each, not {value!r}")
    return order


def bounds(name: str, value: Any) -> tuple[float | None, float | None]:
    """`LOW:HIGH` or a pair. An end that is left out, `None` or infinite is open."""
    ends = value.replace(",", ":").split(":") if isinstance(value, str) else value
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise InputError(f"{name} must be LOW:HIGH, such as 0:1 or 0:, not {value!r}")
    opened = zip(ends, ("-inf", "inf"), strict=True)
    low, high = (
        None if str(end).strip() in ("", "None", word) else number(name, end)
        for end, word in opened
    )
    if low is not None and high is not None and low >= high:
        raise InputError(f"{name} must rise, unlike {low:g}:{high:g}")
    return low, high


def number_or_file(name: str, value: Any) -> float | str:
    """A number that is not negative, or the name of an array's file."""
    named_file = isinstance(value, os.PathLike) or (
        isinstance(value, str) and re.search(r"\.[a-zA-Z]{3,4}$", value)
    )
    return text(name, value) if named_file else at_least_zero(name, value)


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


def devices(name: str, value: Any) -> list[str]:
    """Some devices or their names. Each is checked where it is used."""
    return listed(lambda _, device: str(device))(name, value)


def byte_count(name: str, value: Any) -> int:
    """Bytes, or text such as "4GB" or "512MiB"."""
    if not isinstance(value, str):
        return int(positive(name, value))
    found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]*)?) ?(?:([kmgt])(i?))?b?", value.strip().lower())
    if not found:
        raise InputError(f"{name} must be a size such as 4GB or 512MB, not {value!r}")
    power = " kmgt".index(found[2] or " ")
    return int(positive(name, float(found[1])) * (1024 if found[3] else 1000) ** power)


def as_given(name: str, value: Any) -> Any:
    """A value that is checked where it is used."""
    return value


def parsed(given: Mapping[str, Any], known: Mapping[str, Option]) -> dict[str, Any]:
    """Check and convert options, dropping those that are `None`."""
    options = {name.replace("-", "_"): value for name, value in given.items() if value is not None}
    return {
        name: named("option", name, known).parse(name, value) for name, value in options.items()
    }
