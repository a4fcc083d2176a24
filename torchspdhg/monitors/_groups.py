"""Subsets joined for monitoring: a few large projections cost far less than many small ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchspdhg.operators import LinearOperator
from torchspdhg.solver import Block

_SMALL = 2**16  # entries: a group this small adds nothing to the peak memory
_IMAGE_SHARE = 0.125


@dataclass(frozen=True)
class Group:
    """The data blocks numbered `members`, whose ranges follow one another along `axis`."""

    A: LinearOperator
    members: slice
    lengths: list[int]
    axis: int

    def join(self, duals: Sequence[Tensor]) -> Tensor:
        """The members' duals as one, out of those of all the blocks."""
        own = list(duals[self.members])
        return own[0] if len(own) == 1 else torch.cat(own, self.axis)

    def split(self, values: Tensor) -> list[Tensor]:
        """Each member's part of a projection."""
        return list(values.split(self.lengths, self.axis))


def grouped(blocks: Sequence[Block], batch_ndim: int) -> list[Group]:
    """Runs of neighbouring blocks, joined where their operators allow it."""
    operators = [block.A for block in blocks]
    room = max(_SMALL, _IMAGE_SHARE * math.prod(operators[0].domain_shape))
    count = max(1, int(room // max(math.prod(A.range_shape) for A in operators)))
    groups = []
    for first in range(0, len(operators), count):
        run = operators[first : first + count]
        lengths = [A.range_shape[0] for A in run]
        if len(run) > 1 and (joined := run[0].joined(run[1:])) is not None:
            groups.append(Group(joined, slice(first, first + len(run)), lengths, batch_ndim))
        else:
            groups += [
                Group(A, slice(number, number + 1), [A.range_shape[0]], batch_ndim)
                for number, A in enumerate(run, first)
            ]
    return groups
