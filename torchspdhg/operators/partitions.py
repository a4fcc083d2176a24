"""Ways to deal views, or rows, into subsets."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchspdhg.base.checks import MAX_SUBSETS, named, whole
from torchspdhg.errors import InputError

Subsets = int | Sequence[Sequence[int]]

PARTITIONS: dict[str, Callable[[np.ndarray, int, int], list[np.ndarray]]] = {
    "interleaved": lambda views, count, _: [views[first::count] for first in range(count)],
    "contiguous": lambda views, count, _: np.array_split(views, count),
    "random": lambda views, count, seed: [
        np.sort(part)
        for part in np.array_split(np.random.default_rng(seed).permutation(views), count)
    ],
}


def partition(
    size: int, subsets: Subsets, kind: str = "interleaved", seed: int = 0
) -> list[np.ndarray]:
    """Index lists that hold each of `range(size)` once.

    `subsets` is a count, dealt by `kind` ("interleaved", "contiguous" or "random"), or your own
    lists, which are checked.

    Args:
        size: The number of views, or rows.
        subsets: A count, or index lists that together hold each index once.
        kind: "interleaved", "contiguous" or "random".
        seed: Seeds the random numbers, which never come from a global generator.
    """
    deal = named("partition", kind, PARTITIONS)
    if isinstance(subsets, numbers.Number | str) or not hasattr(subsets, "__iter__"):
        count = whole("subsets", subsets, most=MAX_SUBSETS)
        if count > size:
            raise InputError(f"subsets={count} is more than the {size} views or rows to share out")
        return deal(np.arange(size), count, whole("seed", seed, 0))
    return _checked_lists(size, subsets)


def _checked_lists(size: int, lists: Any) -> list[np.ndarray]:
    parts = [np.asarray(part) for part in lists]
    whole("the number of subsets", len(parts), most=MAX_SUBSETS)
    for number, part in enumerate(parts):
        if part.ndim != 1 or not len(part) or part.dtype.kind not in "iu":
            raise InputError(f"subset {number} must be a non-empty list of whole numbers")
        if part.min() < 0 or part.max() >= size:
            raise InputError(f"subset {number} has an index outside 0 to {size - 1}")
    parts = [part.astype(np.int64) for part in parts]
    uses = np.bincount(np.concatenate(parts), minlength=size)
    if (uses != 1).any():
        index = int(np.argmax(uses != 1))
        raise InputError(
            f"subsets must hold each index once, but {index} occurs {uses[index]} times"
        )
    return parts
