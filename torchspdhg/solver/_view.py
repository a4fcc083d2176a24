"""What a monitor may see of a run."""

import copy
from typing import Any

import numpy as np
from torch import Tensor

from torchspdhg.functionals import Functional
from torchspdhg.solver._history import History
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._state import State
from torchspdhg.solver._step_sizes import StepSizes


class RunView:
    """The read-only side of `SPDHG`, which is all that monitors use. Change none of its tensors.

    Args:
        problem: The problem of the run.
        schedule: How its blocks are drawn.
        sizes: Its step sizes.
        x: Its first primal variable.
    """

    def __init__(self, problem: Problem, schedule: Schedule, sizes: StepSizes, x: Tensor) -> None:
        self._problem, self._schedule, self._sizes = problem, schedule, sizes
        self._g = copy.copy(problem.g)  # a warm-started prox belongs to one run
        self._state = State.at(x, problem)
        self._backend = self._kernel_backend = "torch"
        self._finishing = False
        self._known_bound: Tensor | None = None
        self._records: list[dict[str, Any]] = []

    @property
    def problem(self) -> Problem:
        """The problem being solved."""
        return self._problem

    @property
    def g(self) -> Functional:
        """The run's own copy of the problem's `g`."""
        return self._g

    @property
    def x(self) -> Tensor:
        """The current primal variable. Later steps may overwrite it: clone it to keep it."""
        return self._state.x

    @property
    def y(self) -> tuple[Tensor, ...]:
        """The current dual variable of each block."""
        return tuple(self._state.y)

    @property
    def z(self) -> Tensor:
        """`Σ Aᵢᵀyᵢ` as the steps have kept it, which costs no projection but drifts by rounding."""
        return self._state.z

    @property
    def epoch(self) -> int:
        """The number of finished epochs."""
        return self._state.epoch

    @property
    def steps_taken(self) -> int:
        """The number of finished steps."""
        return self._state.steps

    @property
    def finishing(self) -> bool:
        """Whether the run has met its epoch limit, so that this check is the last."""
        return self._finishing

    @property
    def known_bound(self) -> Tensor | None:
        """A lower bound on each item's optimum, if a warm start has brought one for this very problem."""
        return self._known_bound

    @property
    def schedule(self) -> Schedule:
        """How the blocks are drawn."""
        return self._schedule

    @property
    def sizes(self) -> StepSizes:
        """The step sizes."""
        return self._sizes

    @property
    def backend(self) -> str:
        """The back end that does the heavy work."""
        return self._backend

    @property
    def kernel_backend(self) -> str:
        """The back end that a monitor's own kernels should use; "torch" means none."""
        return self._kernel_backend

    @property
    def probabilities(self) -> np.ndarray:
        """A copy of each block's chance of being in a step. For others, make a new solver."""
        chances = self._schedule.probabilities
        chances.flags.writeable = False
        return chances

    @property
    def tau(self) -> Tensor:
        """The current primal step."""
        return self._sizes.tau

    @property
    def sigma(self) -> tuple[Tensor, ...]:
        """The current dual step of each block, before any ramp filter."""
        return tuple(self._sizes.sigma(number) for number in range(len(self._problem.blocks)))

    @property
    def history(self) -> History:
        """The readings so far; see `Result`."""
        samples = {name: value for record in self._records for name, value in record.items()}
        return History(
            {
                name: np.array(
                    [
                        record.get(name, np.full(np.shape(sample), np.nan))
                        for record in self._records
                    ]
                )
                for name, sample in samples.items()
            }
        )
