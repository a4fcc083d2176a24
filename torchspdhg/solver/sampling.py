"""Which blocks each step updates. Wherever a sampling is taken, so is its name."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import named, positive, whole
from torchspdhg.base.claims import Claimant
from torchspdhg.base.floats import frozen_floats
from torchspdhg.base.registry import Registry
from torchspdhg.errors import InputError
from torchspdhg.solver._problem import Problem, without_zeros
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._strong_convexity import condition_roots

__all__ = [
    "Balanced",
    "Cyclic",
    "HermanMeyer",
    "Importance",
    "Joint",
    "Optimal",
    "Probabilities",
    "Sampling",
    "Schedule",
    "Shuffled",
    "Uniform",
    "register",
]

_SHUFFLED_EPOCHS, _SHUFFLED_FROM = 32, 10


class Sampling(Claimant, claims=("schedule",), harmless=("_order",)):
    """Base of the samplings. A subclass defines `probabilities` or, for more control, `schedule`.

    `proven` says whether the convergence theory covers one.
    """

    proven = True

    def probabilities(self, problem: Problem) -> np.ndarray:
        """Each block's chance of being in a step, data blocks first."""
        if type(self).schedule is Sampling.schedule:
            raise InputError(f"{type(self).__name__} must define probabilities or schedule")
        return self.schedule(problem).probabilities

    def schedule(self, problem: Problem) -> Schedule:
        """The draws for this problem. By default, one block a step by `probabilities`."""
        chances = frozen_floats("probabilities", self.probabilities(problem))
        if len(chances) == problem.count and (chances[problem.data_count :] == 1).all():
            chances = chances[: problem.data_count]
        return Probabilities(chances).schedule(problem)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _in_proportion(
    weights: np.ndarray, problem: Problem, per_step: int = 1, order: Any = None
) -> Schedule:
    whole("per_step", per_step, most=len(weights))
    pool = per_step * weights / weights.sum()
    return Schedule(pool, problem.count, problem.data_count, per_step, order)


@dataclass(frozen=True)
class Joint(Sampling):
    """`per_step` data blocks, drawn uniformly, and the regulariser at every step. The default.

    With one of 10 or more blocks a step, the first 32 epochs draw without replacement, which converges
    sooner. With fewer blocks that is too like a fixed order, which can oscillate.
    """

    per_step: int = 1

    def schedule(self, problem: Problem) -> Schedule:
        even = _in_proportion(np.ones(problem.data_count), problem, self.per_step)
        return replace(
            even, shuffled_epochs=_SHUFFLED_EPOCHS * (problem.data_count >= _SHUFFLED_FROM)
        )


@dataclass(frozen=True)
class Uniform(Sampling):
    """`per_step` of all the blocks, each as likely as any other, as in the paper."""

    per_step: int = 1

    def schedule(self, problem: Problem) -> Schedule:
        return _in_proportion(np.ones(problem.count), problem, self.per_step)


@dataclass(frozen=True)
class Importance(Sampling):
    """One block a step, in proportion to its operator's norm."""

    def schedule(self, problem: Problem) -> Schedule:
        return _in_proportion(without_zeros(problem.norms()), problem)


@dataclass(frozen=True)
class Balanced(Sampling):
    """One block a step: the regulariser with chance `regularizer`, or else any data block."""

    regularizer: float = 0.5

    def schedule(self, problem: Problem) -> Schedule:
        if positive("regularizer", self.regularizer) >= 1:
            raise InputError(f"the regulariser's chance must be below 1, not {self.regularizer}")
        data, rest = problem.data_count, problem.count - problem.data_count
        weights = [(1 - self.regularizer) / data, self.regularizer / max(rest, 1)]
        return _in_proportion(np.repeat(weights, [data, rest]), problem)


@dataclass(frozen=True)
class Optimal(Sampling):
    """The probabilities that give `steps.StronglyConvex` its best rate."""

    def schedule(self, problem: Problem) -> Schedule:
        return _in_proportion(1 + condition_roots(problem, "optimal sampling"), problem)


class Probabilities(Sampling):
    """One block a step, with your own chances, which are copied and must sum to 1.

    Give one per block, or one per data block to update the regulariser at every step.
    """

    def __init__(self, chances: ArrayLike) -> None:
        self._chances = frozen_floats("probabilities", chances)
        if self._chances.ndim != 1 or not len(self._chances):
            raise InputError("probabilities must be a list with one number per block")
        if self._chances.min() <= 0:
            block = int(self._chances.argmin())
            raise InputError(
                f"probabilities must be positive, but block {block} has {self._chances[block]:g}"
            )
        if abs(self._chances.sum() - 1) > 1e-5:
            raise InputError(f"probabilities must sum to 1, not {self._chances.sum():.8g}")

    def schedule(self, problem: Problem) -> Schedule:
        if len(self._chances) not in (problem.count, problem.data_count):
            raise InputError(
                f"there are {len(self._chances)} probabilities for {problem.count} blocks, "
                f"of which {problem.data_count} hold data"
            )
        return _in_proportion(self._chances, problem)

    def __repr__(self) -> str:
        return f"Probabilities({self._chances.tolist()})"


class _Ordered(Sampling, ABC):
    proven = False

    @abstractmethod
    def _order(self, count: int, generator: np.random.Generator) -> np.ndarray: ...

    def schedule(self, problem: Problem) -> Schedule:
        return _in_proportion(np.ones(problem.data_count), problem, order=self._order)


@dataclass(frozen=True)
class Shuffled(_Ordered):
    """As `Joint`, but each data block once an epoch, in a new order. Outside the theory."""

    def _order(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return generator.permutation(count)


@dataclass(frozen=True)
class Cyclic(_Ordered):
    """As `Joint`, but the data blocks in turn. Outside the theory, and it can diverge."""

    def _order(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return np.arange(count)


@dataclass(frozen=True)
class HermanMeyer(_Ordered):
    """As `Cyclic`, in an order that keeps successive subsets far apart. Outside the theory."""

    def _order(self, count: int, generator: np.random.Generator) -> np.ndarray:
        # Reverse the digits of the step's number, in the mixed base of the count's prime factors.
        order, digits, stride, factor = np.zeros(count, np.int64), np.arange(count), count, 2
        while stride > 1:
            if stride % factor:
                factor += 1
                continue
            stride //= factor
            order, digits = order + digits % factor * stride, digits // factor
        return order


SamplingLike: TypeAlias = Sampling | str | ArrayLike

_BY_NAME: Registry[Sampling] = Registry(
    Sampling,
    {
        "joint": Joint(),
        "uniform": Uniform(),
        "importance": Importance(),
        "balanced": Balanced(),
        "optimal": Optimal(),
        "shuffled": Shuffled(),
        "cyclic": Cyclic(),
        "herman-meyer": HermanMeyer(),
    },
)


def register(name: str, sampling: Sampling) -> None:
    """Give a sampling a name, which then serves wherever the built-in names do."""
    _BY_NAME.register(name, sampling)


def resolve(choice: SamplingLike) -> Sampling:
    """A sampling from itself, a list of chances, or a name such as "uniform" or "uniform:4"."""
    if isinstance(choice, Sampling):
        return choice
    if not isinstance(choice, str):
        return Probabilities(choice)
    name, colon, per_step = choice.partition(":")
    sampling = named("sampling", name, _BY_NAME)
    if not colon:
        return sampling
    if not isinstance(sampling, Joint | Uniform) or not (
        per_step.isdecimal() and len(per_step) < 9
    ):
        raise InputError(f"sampling {choice!r}: only joint and uniform take a count, as in joint:4")
    return type(sampling)(int(per_step))
