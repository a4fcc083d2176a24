"""The exchange between the ranks, through `torch.distributed`."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

T = TypeVar("T")
# For a rank that hangs; one that dies is noticed at once.
_PATIENCE = datetime.timedelta(minutes=30)


class Team:
    """A rank on its own. `traffic` counts the bytes that it has offered to others."""

    rank, size, traffic = 0, 1, 0

    def share(self, items: Sequence[T]) -> list[T]:
        """This rank's run of the items."""
        return list(
            items[len(items) * self.rank // self.size : len(items) * (self.rank + 1) // self.size]
        )

    def summed(self, values: Tensor) -> Tensor:
        """Add the other ranks' contiguous tensors, in place."""
        return values

    def gathered(self, values: Tensor) -> list[Tensor]:
        """Each rank's tensor."""
        return [values]

    def total(self, *numbers: float) -> list[float]:
        """The sums over the ranks."""
        return self._table(numbers).sum(0).tolist()

    def largest(self, *numbers: float) -> list[float]:
        """The maxima over the ranks. It also serves to wait for them all."""
        return self._table(numbers).amax(0).tolist()

    def _table(self, numbers: Sequence[float]) -> Tensor:
        return torch.stack(self.gathered(torch.tensor(numbers, dtype=torch.float64)))


class Ranks(Team):
    """Processes that meet through a file, since a TCP store would listen on every interface."""

    def __init__(self, meeting: Path, rank: int, size: int, on_gpus: bool) -> None:
        self.rank, self.size, self._on_gpus = rank, size, on_gpus
        distributed.init_process_group(
            "cpu:gloo,cuda:nccl" if on_gpus else "gloo",
            store=distributed.FileStore(str(meeting), size),
            rank=rank,
            world_size=size,
            timeout=_PATIENCE,
        )

    def _sent(self, values: Tensor) -> Tensor:
        self.traffic += values.nbytes
        return values if self._on_gpus else values.cpu()

    def summed(self, values: Tensor) -> Tensor:
        distributed.all_reduce(sent := self._sent(values))
        return values if sent is values else values.copy_(sent)

    def gathered(self, values: Tensor) -> list[Tensor]:
        sent = self._sent(values)
        parts: list[Any] = [torch.empty_like(sent) for _ in range(self.size)]
        distributed.all_gather(parts, sent)
        return [part.to(values.device) for part in parts]
