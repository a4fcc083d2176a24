"""The SPDHG step. Faster engines stand in for this one where they can, and are tested against it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.functionals import Functional
from torchspdhg.functionals.interface import restricted
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._state import State
from torchspdhg.solver._step_sizes import StepSizes


class Engine:
    """Runs any problem in plain torch. It changes no tensor in place, so autograd can follow."""

    def __init__(
        self, problem: Problem, g: Functional, schedule: Schedule, sizes: StepSizes
    ) -> None:
        self.problem, self.g, self.schedule, self.sizes = problem, g, schedule, sizes
        self.chances = schedule.probabilities

    def run(
        self, state: State, draws: np.ndarray, observers: Sequence[Callable[[], None]] = ()
    ) -> None:
        """Take one step for each row of `draws`, calling the observers after each."""
        for drawn in draws.tolist():
            tau = self.sizes.tau
            state.x = self.g.prox(torch.addcmul(state.x, tau, state.z_ahead, value=-1), tau)
            changes = [(i, self._dual_step(state, i)) for i in (*drawn, *self.schedule.always)]
            theta = self.sizes.after_step()
            for _, change in changes:
                state.z = state.z + change
            state.z_ahead = state.z
            for index, change in changes:
                state.z_ahead = state.z_ahead + change * (theta / self.chances[index])
            state.steps += 1
            for observe in observers:
                observe()

    def _dual_step(self, state: State, index: int) -> Tensor:
        """Update one dual, and return the change of `z`."""
        number = int(np.searchsorted(self.problem.starts, index, "right")) - 1
        block, y = self.problem.blocks[number], state.y[number]
        if not block.by_rows:
            state.y[number], change = self.proposal(number, y, block.A(state.x))
            return block.A.T(change)
        row = index - int(self.problem.starts[number])
        f, A = restricted(block.f, [row], 1), block.A.restrict([row])
        old, sigma = y.narrow(-1, row, 1), self.sizes.sigma(number).narrow(-1, row, 1)
        new = f.prox_conjugate(old + sigma * A(state.x), sigma)
        state.y[number] = y.slice_scatter(new, -1, row, row + 1)
        return A.T(new - old)

    def proposal(self, number: int, y: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
        """A whole block's next dual, and its difference from `y`."""
        sigma, ramp = self.sizes.sigma(number), self.sizes.ramps[number]
        if ramp is None:
            new = self.problem.blocks[number].f.prox_conjugate(y + sigma * projection, sigma)
        else:
            new = y + ramp.change(y, projection, sigma)
        return new, new - y
