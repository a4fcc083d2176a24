"""The step sizes of a run, and the ways in which they change during it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, spread
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._ramp import Ramp
from torchspdhg.solver._state import State
from torchspdhg.storage import Array


class StoredSteps(NamedTuple):
    """The steps of each voxel and of each block's rays at a balance of 1, as arrays in slabs."""

    tau: Array
    sigmas: Sequence[Array]


class StepSizes:
    """`τ / balance` and `σᵢ · balance`, with one balance per batch item, so `τσᵢ` never changes.

    `memory` holds all that changes, so that a checkpoint can restore it. A subclass changes the
    steps by calling `remember` from `after_epoch` or `after_step`. Only if it leaves `after_step`
    and `sigma` alone can the compiled engines run.

    Steps for each ray and voxel of a volume in slabs are no tensors. They are kept in `stored`, and
    `tau` and `sigma` are then the numbers by which to multiply them.

    Args:
        problem: The problem of the run.
        tau: The primal step at a balance of 1.
        sigmas: Each block's dual step at a balance of 1.
        ramps: Each block's filter, if any.
        theta: The extrapolation.
    """

    def __init__(
        self,
        problem: Problem,
        tau: Tensor,
        sigmas: Sequence[Tensor],
        ramps: Sequence[Ramp | None] | None = None,
        theta: float = 1.0,
    ) -> None:
        self.stored = None if torch.is_tensor(tau) else StoredSteps(tau, sigmas)
        if self.stored is not None:
            tau = problem.like.new_ones(())
            sigmas = [tau] * len(sigmas)
        self.problem, self.theta, self._tau, self._sigmas = problem, theta, tau, sigmas
        self._first = sigmas
        self.ramps = [None] * len(sigmas) if ramps is None else ramps
        self.remember({"balance": problem.like.new_ones(problem.batch_shape)})

    @classmethod
    def constant(
        cls, problem: Problem, tau: float, sigmas: ArrayLike, theta: float = 1.0
    ) -> "StepSizes":
        """One `tau`, and one `sigma` for each block that a sampling draws."""
        each = problem.per_block(np.broadcast_to(as_array(sigmas), problem.count))
        return cls(problem, problem.like.new_full((), tau), each, theta=theta)

    @property
    def constant_within_epoch(self) -> bool:
        """Whether the steps can change only between epochs."""
        return not self._replaces("after_step", "sigma")

    @property
    def constant_throughout(self) -> bool:
        """Whether the steps never change."""
        return not self._replaces("after_step", "sigma", "after_epoch")

    def _replaces(self, *hooks: str) -> bool:
        found = {name: getattr(getattr(self, name), "__func__", None) for name in hooks}
        return any(method is not vars(StepSizes)[name] for name, method in found.items())

    def remember(self, memory: dict[str, Tensor]) -> None:
        """Take on a new balance, and whatever else the rule keeps."""
        self.memory = memory
        self._scaled: dict[int, Tensor] = {}
        self.tau = self._tau / self._per_item("balance", self.problem.shape)

    def _per_item(self, name: str, shape: tuple[int, ...]) -> Tensor:
        return self.memory[name].reshape((*self.problem.batch_shape, *[1] * len(shape)))

    def sigma(self, block: int) -> Tensor:
        """A block's dual step, shaped to broadcast against its dual variable."""
        if (sigma := self._scaled.get(block)) is None:
            shape = self.problem.blocks[block].A.range_shape
            sigma = self._sigmas[block] * self._per_item("balance", shape)
            if (
                sigma.numel() == self.memory["balance"].numel()
            ):  # large ones are not worth their memory
                self._scaled[block] = sigma
        return sigma

    @property
    def unbalanced_tau(self) -> Tensor:
        """The primal step at a balance of 1."""
        return self._tau

    def unbalanced(self, block: int) -> Tensor:
        """A block's dual step at a balance of 1."""
        return self._sigmas[block]

    def rescale(self, factors: ArrayLike) -> None:
        """Make each block's dual step its entry of `factors` times the first one."""
        scales = self.problem.per_block(as_array(factors))
        self._sigmas = [sigma * scale for sigma, scale in zip(self._first, scales, strict=True)]
        self.remember(dict(self.memory))

    def after_step(self) -> Tensor | float:
        """Move on by one step, and return that step's extrapolation `θ`."""
        return self.theta

    def after_epoch(self, state: State) -> None:
        """Move on by one epoch."""

    def dual_energy(self, block: int, y: Tensor, chance: Tensor) -> Tensor:
        """The terms of `‖y‖²` in the metric `σ⁻¹P⁻¹`."""
        ramp = self.ramps[block]
        return y * (y if ramp is None else ramp.power(y, -1)) / (self.sigma(block) * chance)


class PrimalAcceleration(StepSizes):
    """Shrinks `τ` at every step, for a strongly convex `g`."""

    def after_step(self) -> Tensor:
        theta = (1 + 2 * self.problem.g.convexity * self.tau).rsqrt()
        self.remember({"balance": self.memory["balance"] / theta.reshape(self.problem.batch_shape)})
        return theta


class DualAcceleration(StepSizes):
    """Shrinks every `σᵢ` at every step, for strongly convex conjugates."""

    def __init__(
        self,
        problem: Problem,
        tau: Tensor,
        chances: Sequence[Tensor],
        convexities: Sequence[Tensor],
    ) -> None:
        super().__init__(problem, tau, convexities)
        self._chances, self._convexities = chances, convexities

    def sigma(self, block: int) -> Tensor:
        pace = self._per_item("pace", self.problem.blocks[block].A.range_shape)
        chance = self._chances[block]
        return pace / (self._convexities[block] * (chance - 2 * (1 - chance) * pace))

    def after_step(self) -> Tensor:
        theta = torch.rsqrt(1 + 2 * self.memory["pace"])
        self.remember({name: theta * value for name, value in self.memory.items()})
        return spread(theta, self.tau)
