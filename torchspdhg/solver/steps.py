"""Rules for the step sizes. Wherever a rule is taken, so is its name.

Every rule derives its steps from the sampling, and meets `τ σᵢ ‖Aᵢ‖² < pᵢ`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import named, positive
from torchspdhg.base.floats import frozen_floats
from torchspdhg.base.registry import Registry
from torchspdhg.errors import InputError
from torchspdhg.solver._adaptive import AdaptiveSizes
from torchspdhg.solver._curvature import CurvatureSizes, curvature_sizes
from torchspdhg.solver._metrics import diagonal_sizes, natural_balance, scalar_sizes
from torchspdhg.solver._problem import Problem, without_zeros
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._step_sizes import DualAcceleration, PrimalAcceleration, StepSizes
from torchspdhg.solver._strong_convexity import (
    GAMMA,
    condition_roots,
    conjugate_convexities,
    dual_convexities,
    primal_convexity,
)

__all__ = [
    "Auto",
    "DualAccelerated",
    "Fixed",
    "Paper",
    "PrimalAccelerated",
    "StepRule",
    "StepSizes",
    "StronglyConvex",
    "register",
]


_DENOISER_BALANCE = 0.35


class StepRule(ABC):
    """Base of the step rules. A subclass defines `sizes`."""

    @abstractmethod
    def sizes(self, problem: Problem, schedule: Schedule) -> StepSizes:
        """The steps of a new run."""

    def suits_slabs(self) -> bool:
        """Whether it serves a volume in slabs: with steps that are numbers or arrays of its storage, and
        change only between epochs.
        """
        return False

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@dataclass(frozen=True)
class Auto(StepRule):
    """Steps free of units, whose balance adapts during the run. The default.

    Args:
        metric: "ramp", "scalar" (one step for each block), or "diagonal" (a step for each ray and pixel,
            from the operator alone). On projections, "ramp" takes a ramp-filtered dual step for least
            squares, and for a Poisson fit steps for each ray and pixel that follow its `curvatures`.
            Elsewhere it takes scalar steps.
        balance: Fixes the data's dual step at this multiple of the data term's curvature; by default it
            adapts.
    """

    metric: str = "ramp"
    balance: float | None = None

    def suits_slabs(self) -> bool:
        return self.metric != "diagonal"

    def sizes(self, problem: Problem, schedule: Schedule) -> StepSizes:
        named("metric", self.metric, dict.fromkeys(("ramp", "scalar", "diagonal")))
        curved = curvature_sizes(problem, schedule) if self.metric == "ramp" else None
        if curved is not None:
            parts = curved
        elif self.metric == "diagonal":
            parts = diagonal_sizes(problem, schedule)
        else:
            parts = scalar_sizes(problem, schedule, filtered=self.metric == "ramp")
        # What a denoiser converges to depends on the step, which must therefore stay as it is.
        if self.balance is None and problem.g.has_value:
            return (AdaptiveSizes if curved is None else CurvatureSizes)(problem, schedule, *parts)
        balance = _DENOISER_BALANCE if self.balance is None else positive("balance", self.balance)
        sizes = StepSizes(problem, *parts)
        sizes.remember({"balance": balance * natural_balance(problem)})
        return sizes


@dataclass(frozen=True)
class Paper(StepRule):
    """`σᵢ = 0.99·balance / ‖Aᵢ‖` with the largest `τ` that fits. The paper has `balance=1`.

    Args:
        balance: The dual steps are multiplied by it, and the primal one divided.
    """

    balance: float = 1.0

    def suits_slabs(self) -> bool:
        return True

    def sizes(self, problem: Problem, schedule: Schedule) -> StepSizes:
        balance, norms = positive("balance", self.balance), without_zeros(problem.norms())
        tau = GAMMA / schedule.heaviest(balance * norms / schedule.probabilities)
        return StepSizes.constant(problem, tau, GAMMA * balance / norms)


@dataclass(frozen=True, eq=False)
class Fixed(StepRule):
    """Your own `tau`, and `sigma` for all blocks or for each.

    Steps that break the convergence condition are refused. That check needs the blocks' norms;
    with `check=False`, or norms given to the blocks, set-up applies no operator.

    Args:
        tau: The primal step.
        sigma: The dual step of all blocks, or of each.
        check: Whether to test the condition.
    """

    tau: float
    sigma: ArrayLike
    check: bool = True

    def suits_slabs(self) -> bool:
        return True

    def sizes(self, problem: Problem, schedule: Schedule) -> StepSizes:
        tau, sigmas = positive("tau", self.tau), frozen_floats("sigma", self.sigma)
        if sigmas.shape not in ((), (problem.count,)) or sigmas.min() <= 0:
            raise InputError(f"sigma must be one positive number, or {problem.count} of them")
        sigmas = np.broadcast_to(sigmas, problem.count)
        if self.check:
            loads = tau * sigmas * problem.norms() ** 2 / schedule.probabilities
            if (worst := schedule.heaviest(loads)) >= 1:
                raise InputError(
                    f"the steps break the convergence condition: τσ‖A‖²/p must stay below 1 in every "
                    f"step, but reaches {worst:.4g}, most of all in block {int(loads.argmax())}"
                )
        return StepSizes.constant(problem, tau, sigmas)


def _require_serial(schedule: Schedule, rule: str) -> np.ndarray:
    if not schedule.serial:
        raise InputError(
            f"{rule} needs one block a step: use uniform, balanced or optimal sampling"
        )
    return schedule.probabilities


@dataclass(frozen=True)
class StronglyConvex(StepRule):
    """SPDHG-μ: linear convergence when `g` is strongly convex and every block is smooth."""

    def sizes(self, problem: Problem, schedule: Schedule) -> StepSizes:
        roots = condition_roots(problem, "SPDHG-μ")
        chances = _require_serial(schedule, "SPDHG-μ")
        gain = float((2 * chances / (1 + roots)).min())
        sigmas = gain / (2 * conjugate_convexities(problem) * (chances - gain))
        return StepSizes.constant(
            problem, gain / (2 * (1 - gain) * problem.g.convexity), sigmas, 1 - gain
        )


@dataclass(frozen=True)
class PrimalAccelerated(StepRule):
    """`O(1/K²)` convergence of `x` when `g` is strongly convex."""

    def sizes(self, problem: Problem, schedule: Schedule) -> StepSizes:
        convexity = primal_convexity(problem, "primal acceleration")
        tau, sigmas, _ = scalar_sizes(problem, schedule, filtered=False)
        sizes = PrimalAcceleration(problem, tau, sigmas)
        # τ only shrinks, so it starts where it would be after one epoch of an endless first step.
        sizes.remember(
            {"balance": sizes.memory["balance"] * tau * convexity * schedule.steps_per_epoch}
        )
        return sizes


@dataclass(frozen=True)
class DualAccelerated(StepRule):
    """`O(1/K²)` convergence of `y` when every block is smooth."""

    def sizes(self, problem: Problem, schedule: Schedule) -> StepSizes:
        smooth = dual_convexities(problem, "dual acceleration")
        chances = _require_serial(schedule, "dual acceleration")
        squares = (without_zeros(problem.norms()) / GAMMA) ** 2
        tau = float((smooth * chances / squares).min())
        pace = (smooth * chances**2 / (tau * squares + 2 * smooth * chances * (1 - chances))).min()
        first: Tensor = problem.like.new_full((), tau)
        sizes = DualAcceleration(
            problem, first, problem.per_block(chances), problem.per_block(smooth)
        )
        sizes.remember(sizes.memory | {"pace": torch.full_like(sizes.memory["balance"], pace)})
        return sizes


_BY_NAME: Registry[StepRule] = Registry(
    StepRule,
    {
        "auto": Auto(),
        "scalar": Auto("scalar"),
        "diagonal": Auto("diagonal"),
        "paper": Paper(),
        "strongly-convex": StronglyConvex(),
        "primal-accelerated": PrimalAccelerated(),
        "dual-accelerated": DualAccelerated(),
    },
)


def register(name: str, rule: StepRule) -> None:
    """Give a step rule a name, which then serves wherever the built-in names do.

    Args:
        name: By which it is chosen.
        rule: The step rule.
    """
    _BY_NAME.register(name, rule)


def name_of(choice: StepRule | str) -> str | None:
    """Text from which `resolve` makes this rule again in another process, if there is any."""
    if isinstance(choice, str):
        return choice
    balance = choice.balance if isinstance(choice, Auto | Paper) else None
    names = [*_BY_NAME, *(f"{name}:{balance!r}" for name in ("auto", "scalar", "paper") if balance)]
    return next((name for name in names if resolve(name) == choice), None)


def resolve(choice: StepRule | str) -> StepRule:
    """A rule from itself, or from a name such as "auto" or, with a balance, "paper:10"."""
    if isinstance(choice, StepRule):
        return choice
    name, colon, number = choice.partition(":") if isinstance(choice, str) else (choice, "", "")
    rule = named("step rule", name, _BY_NAME)
    if not colon:
        return rule
    try:
        balance = positive("balance", float(number))
    except ValueError:
        raise InputError(f"steps {choice!r}: the balance must be a positive number") from None
    if not isinstance(rule, Auto | Paper):
        raise InputError(f"steps {choice!r}: {name} takes no balance")
    return Auto(rule.metric, balance) if isinstance(rule, Auto) else Paper(balance)
