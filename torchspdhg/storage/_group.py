"""The processes (ranks) that share one volume, and their exchanges through `torch.distributed`."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

T = TypeVar("T")
# For a rank that hangs; one that dies is noticed at once.
_TIMEOUT = datetime.timedelta(minutes=30)


class ProcessGroup:
    """A group of one rank, whose exchanges cost nothing.

    Every rank must make the same exchanges in the same order, so a decision that one rank might take
    differently, such as one by the clock, goes through `any`. `traffic` counts the bytes offered to others.
    """

    rank, size, traffic = 0, 1, 0

    def share(self, items: Sequence[T]) -> list[T]:
        """This rank's consecutive share of the items."""
        first, last = (len(items) * rank // self.size for rank in (self.rank, self.rank + 1))
        return list(items[first:last])

    def summed(self, values: Tensor) -> Tensor:
        """Add the other ranks' tensors to this contiguous one, in place."""
        return values

    def gathered(self, values: Tensor) -> list[Tensor]:
        """Each rank's tensor, in the order of the ranks."""
        return [values]

    def largest(self, values: Tensor) -> Tensor:
        """The maximum of each entry over the ranks."""
        return values

    def any(self, condition: bool) -> bool:
        """Whether the condition holds on some rank. It returns once all have asked."""
        return condition


class Ranks(ProcessGroup):
    """Processes that meet through a file, since a TCP store would listen on every interface."""

    def __init__(self, meeting: Path, rank: int, size: int, on_gpus: bool) -> None:
        self.rank, self.size, self._on_gpus = rank, size, on_gpus
        distributed.init_process_group(
            "cpu:gloo,cuda:nccl" if on_gpus else "gloo",
            store=distributed.FileStore(str(meeting), size),
            rank=rank,
            world_size=size,
            timeout=_TIMEOUT,
        )

    def _sent(self, values: Tensor) -> Tensor:
        self.traffic += values.nbytes
        return values if self._on_gpus else values.cpu()

    def summed(self, values: Tensor) -> Tensor:
        distributed.all_reduce(sent := self._sent(values))
        return values if sent is values else values.copy_(sent)

    def gathered(self, values: Tensor) -> list[Tensor]:
        sent = self._sent(values.contiguous())
        parts: list[Any] = [torch.empty_like(sent) for _ in range(self.size)]
        distributed.all_gather(parts, sent)
        return [part.to(values.device) for part in parts]

    def largest(self, values: Tensor) -> Tensor:
        return torch.stack(self.gathered(values)).amax(0)  # unlike a reduction, it keeps NaN

    def any(self, condition: bool) -> bool:
        return bool(self.summed(torch.tensor([float(condition)])))
