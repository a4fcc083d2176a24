"""Exact digests of nested parameters and arrays."""

import hashlib
import numbers
from collections.abc import Iterator, Mapping

import numpy as np
from torch import Tensor

from torchspdhg.arrays.tensors import as_array


def _chunks(value: object) -> Iterator[bytes | memoryview]:
    if isinstance(value, Tensor | np.ndarray):
        array = np.ascontiguousarray(as_array(value))
        yield f"array {array.dtype.str} {array.shape}".encode()
        yield array.reshape(-1).view(np.uint8).data
    elif isinstance(value, Mapping):
        yield from _chunks(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield f"list {len(value)}".encode()
        for item in value:
            yield from _chunks(item)
    elif isinstance(value, numbers.Real):
        yield f"number {float(value)!r};".encode()
    elif isinstance(value, str | None):
        yield f"text {value!r}".encode()
    else:
        raise TypeError(f"a {type(value).__name__} has no digest")


def digest(value: object) -> str | None:
    """SHA-256 of numbers, text and arrays in lists and mappings; `None` if there is anything else."""
    running = hashlib.sha256()
    try:
        for chunk in _chunks(value):
            running.update(chunk)
    except TypeError:
        return None
    return running.hexdigest()
