"""A sampling made concrete for one problem."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Order = Callable[[int, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Schedule:
    """Each step draws `per_step` of the first `len(pool)` blocks and takes all later ones.

    `pool` holds those blocks' chances of being in a step. An `order` replaces the random draws.
    """

    pool: np.ndarray
    count: int
    data_count: int
    per_step: int = 1
    order: Order | None = None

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
            return self.order(size, generator).reshape(-1, 1)
        length = self.steps_per_epoch
        steps = round((epoch + 1) * length) - round(epoch * length)
        if self.per_step > 1:
            return np.stack(
                [generator.choice(size, self.per_step, replace=False) for _ in range(steps)]
            )
        if np.ptp(self.pool) == 0:
            return generator.integers(size, size=(steps, 1))
        return generator.choice(size, (steps, 1), p=self.pool)
