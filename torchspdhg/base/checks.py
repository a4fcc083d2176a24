"""Argument checks and size limits shared by every layer. Imports nothing heavy."""

import math
import numbers
import operator
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

from torchspdhg.errors import InputError, TorchspdhgWarning

T = TypeVar("T")

MAX_SIDE = 2**16
MAX_ELEMENTS = 2**42
MAX_VIEWS = 2**22
MAX_SUBSETS = 2**16
MAX_SWEEP_RUNS = 10_000
MAX_TEXT_BYTES = 2**26


def finite(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    try:
        number = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return number


def positive(name: str, value: Any) -> float:
    """Return `value` as a float above zero."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return number


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a float of at least zero."""
    number = finite(name, value)
    if number < 0:
        raise InputError(f"{name} must not be negative, but is {value!r}")
    return number


def whole(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    """Return `value` as an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    number = operator.index(value)
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}")
    if number > most:
        raise InputError(f"{name} must be at most {most}, not {number}")
    return number


def shape_of(name: str, value: Any, ndims: tuple[int, ...] | None = None) -> tuple[int, ...]:
    """Return `value` as an array shape; `ndims` lists the lengths an image or detector may have."""
    try:
        sides = tuple(value)
    except TypeError:
        raise InputError(f"{name} must be a tuple of sizes, not {value!r}") from None
    if ndims is not None and len(sides) not in ndims:
        raise InputError(f"{name} must have {' or '.join(map(str, ndims))} entries, not {value!r}")
    most = MAX_ELEMENTS if ndims is None else MAX_SIDE
    shape = tuple(whole(f"each entry of {name}", side, most=most) for side in sides)
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(f"{name} {shape} exceeds the limit of {MAX_ELEMENTS} elements")
    return shape


def named(kind: str, name: Any, choices: Mapping[str, T]) -> T:
    """Look `name` up in a registry, or list what it holds."""
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"unknown {kind} {name!r}; choose from {', '.join(choices)}")
    return choices[name]


def warn(message: str) -> None:
    """Issue a `TorchspdhgWarning` against the caller's caller."""
    warnings.warn(message, TorchspdhgWarning, stacklevel=3)
