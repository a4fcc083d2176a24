"""A sampling made concrete for one problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchspdhg.base.floats import frozen_floats
from torchspdhg.errors import InputError

Order = Callable[[int, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Schedule:
    """Each step draws `per_step` of the first `len(pool)` blocks, and takes all later ones.

    Args:
        pool: The drawn blocks' chances of being in a step.
        count: The problem's number of blocks.
        data_count: How many of them hold data.
        per_step: How many blocks a step draws.
        order: `order(len(pool), generator)` gives an epoch's blocks in place of the random draws, which
            leaves the theory.
        shuffled_epochs: So many first epochs take each block of an even pool once; the theory holds
            from where they end.
    """

    pool: np.ndarray
    count: int
    data_count: int
    per_step: int = 1
    order: Order | None = None
    shuffled_epochs: int = 0

    def __post_init__(self) -> None:
        pool = frozen_floats("pool", self.pool)
        if pool.ndim != 1 or not self.data_count <= len(pool) <= self.count or pool.min() <= 0:
            raise InputError(
                "pool must give a positive chance to every data block, and perhaps more"
            )
        if abs(pool.sum() - self.per_step) > 1e-6 or (self.per_step > 1 and np.ptp(pool)):
            raise InputError("pool must sum to per_step, and be even if that is above 1")
        object.__setattr__(self, "pool", pool)

    @property
    def always(self) -> range:
        """The blocks that are in every step."""
        return range(len(self.pool), self.count)

    @property
    def serial(self) -> bool:
        """Whether a step has exactly one block."""
        return self.per_step == 1 and not self.always

    @property
    def probabilities(self) -> np.ndarray:
        """Every block's chance of being in a step."""
        return np.concatenate([self.pool, np.ones(len(self.always))])

    @property
    def steps_per_epoch(self) -> float:
        """The steps in which the data blocks are drawn once each, on average."""
        return self.data_count / float(self.pool[: self.data_count].sum())

    def heaviest(self, loads: np.ndarray) -> float:
        """The largest total of `loads` that one step can hold."""
        drawn = np.sort(loads[: len(self.pool)])[-self.per_step :]
        return float(drawn.sum() + loads[len(self.pool) :].sum())

    def shares(self, drawn_share: float) -> np.ndarray:
        """Loads that add up to 1 in any step, of which the drawn blocks take `drawn_share`."""
        fixed = len(self.always)
        drawn = np.full(len(self.pool), (drawn_share if fixed else 1.0) / self.per_step)
        return np.concatenate([drawn, np.full(fixed, (1 - drawn_share) / max(fixed, 1))])

    def draw(self, seed: int, epoch: int) -> np.ndarray:
        """The `(steps, per_step)` draws of an epoch. They depend on no earlier epoch."""
        generator, size = np.random.default_rng([seed, epoch]), len(self.pool)
        if self.order is not None:
            drawn = np.asarray(self.order(size, generator)).reshape(-1, 1)
            if (
                drawn.dtype.kind not in "iu"
                or drawn.min(initial=size) not in range(size)
                or drawn.max() >= size
            ):
                raise InputError(f"order must give block numbers from 0 to {size - 1}")
            return drawn.astype(np.int64)
        if epoch < self.shuffled_epochs and self.per_step == 1 and not np.ptp(self.pool):
            return generator.permutation(size).reshape(-1, 1)
        if self.per_step == size > 1:
            return np.arange(size).reshape(1, -1)
        length = self.steps_per_epoch
        steps = round((epoch + 1) * length) - round(epoch * length)
        if self.per_step > 1:
            return np.stack(
                [generator.choice(size, self.per_step, replace=False) for _ in range(steps)]
            )
        if np.ptp(self.pool) == 0:
            return generator.integers(size, size=(steps, 1))
        return generator.choice(size, (steps, 1), p=self.pool)
