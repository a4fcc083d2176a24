"""Which blocks each step updates. Wherever a sampling is taken, so is its name."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, item_norm, widest_float
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import named, positive, whole
from torchspdhg.base.claims import Claimant
from torchspdhg.base.floats import frozen_floats
from torchspdhg.base.registry import Registry
from torchspdhg.errors import InputError
from torchspdhg.options import parsers
from torchspdhg.solver._metrics import DATA_SHARE
from torchspdhg.solver._problem import Block, Problem, without_zeros
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._strong_convexity import condition_roots
from torchspdhg.solver._view import RunView

__all__ = [
    "PDHG",
    "Adaptive",
    "Balanced",
    "ByNorm",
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
_LEARNING_EVERY, _LEARNING_EPOCHS, _EVEN_SHARE = 3, 60, 1 / 3


#: Takes a problem's blocks, and gives a positive weight for each, or for each data block.
Weighing: TypeAlias = Callable[[list[Block]], ArrayLike]


class Sampling(Claimant, claims=("schedule",), harmless=("_order", "revised")):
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

    def revised(self, run: RunView, memory: dict[str, Tensor]) -> np.ndarray | None:
        """A new `pool` for the `run` after an epoch, or `None`. What it keeps in `memory` is checkpointed."""
        return None

    def suits_slabs(self) -> bool:
        """Whether it serves a volume in slabs, where `revised` sees the iterates only through their storage."""
        return type(self).revised in (Sampling.revised, Adaptive.revised)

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

    Args:
        per_step: How many blocks a step draws.
    """

    per_step: int = 1

    def schedule(self, problem: Problem) -> Schedule:
        even = _in_proportion(np.ones(problem.data_count), problem, self.per_step)
        return replace(
            even, shuffled_epochs=_SHUFFLED_EPOCHS * (problem.data_count >= _SHUFFLED_FROM)
        )


@dataclass(frozen=True)
class Uniform(Sampling):
    """`per_step` of all the blocks, each as likely as any other, as in the paper.

    Args:
        per_step: How many blocks a step draws.
    """

    per_step: int = 1

    def schedule(self, problem: Problem) -> Schedule:
        return _in_proportion(np.ones(problem.count), problem, self.per_step)


@dataclass(frozen=True)
class PDHG(Sampling):
    """Every block in every step: the deterministic baseline. It is fastest with one subset."""

    def schedule(self, problem: Problem) -> Schedule:
        return _in_proportion(np.ones(problem.data_count), problem, problem.data_count)


@dataclass(frozen=True)
class ByNorm(Sampling):
    """One block a step, in proportion to its operator's norm. In CT this starves the regulariser."""

    def schedule(self, problem: Problem) -> Schedule:
        return _in_proportion(without_zeros(problem.norms()), problem)


@dataclass(frozen=True)
class Importance(Sampling):
    """One block a step, in proportion to `σᵢ‖Aᵢ‖²`: its squared norm in the metric of its dual step.

    Among the data blocks that is the norm, as in the paper. The regulariser's dual has another unit, so
    it weighs what the automatic steps allow it: a third of all the data.
    """

    def schedule(self, problem: Problem) -> Schedule:
        data, rest = np.split(without_zeros(problem.norms()), [problem.data_count])
        shares = DATA_SHARE * data / data.sum(), (1 - DATA_SHARE) * rest / (rest.sum() or 1.0)
        return _in_proportion(np.concatenate(shares), problem)


@dataclass(frozen=True)
class Adaptive(Sampling):
    """As `Joint`, but data blocks whose duals move further are drawn more often, and take longer steps.

    The chances are revised every 3 epochs up to the 60th, and none falls below a third of an even one.
    From then on it is a run with fixed chances, so the theory covers it; none covers the learning itself.
    """

    def schedule(self, problem: Problem) -> Schedule:
        if any(block.by_rows for block in problem.blocks):
            raise InputError("adaptive sampling needs whole blocks, not rows")
        return _in_proportion(np.ones(problem.data_count), problem)

    def revised(self, run: RunView, memory: dict[str, Tensor]) -> np.ndarray | None:
        if run.epoch % _LEARNING_EVERY or run.epoch > _LEARNING_EPOCHS:
            return None
        pool, storage, batch = run.schedule.pool, run.problem.storage, run.problem.batch_shape
        duals, before = run.y[: len(pool)], [memory[str(n)] for n in range(len(memory))]
        squares = run.problem.like.new_zeros(
            len(pool), *batch, dtype=widest_float(run.problem.like.device)
        )
        for rays in storage.rays():
            move = rays[duals] - rays[before] if before else rays[duals]
            squares[rays.number] += item_norm(move, len(batch)).square()
        memory |= {str(n): storage.copy(y, f"earlier-{n}") for n, y in enumerate(duals)}
        moves = (
            as_array(storage.total([squares]).sqrt()).reshape(len(pool), -1).sum(1).astype(float)
        )
        if not 0 < moves.sum() < np.inf:
            return None
        return (pool + _EVEN_SHARE / len(pool) + (1 - _EVEN_SHARE) * moves / moves.sum()) / 2


@dataclass(frozen=True)
class Balanced(Sampling):
    """One block a step: the regulariser with chance `regularizer`, or else any data block.

    Args:
        regularizer: Above 0 and below 1. As a name, it is "balanced:0.2".
    """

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
    """One block a step, with your own chances, which are copied.

    Args:
        chances: Positive numbers that sum to 1: one for each block, or one for each data block to
            update the regulariser at every step.
    """

    def __init__(self, chances: ArrayLike) -> None:
        self.listed = frozen_floats("probabilities", chances)
        if self.listed.ndim != 1 or not len(self.listed):
            raise InputError("probabilities must be a list with one number per block")
        if self.listed.min() <= 0:
            block = int(self.listed.argmin())
            raise InputError(
                f"probabilities must be positive, but block {block} has {self.listed[block]:g}"
            )
        if abs(self.listed.sum() - 1) > 1e-5:
            raise InputError(f"probabilities must sum to 1, not {self.listed.sum():.8g}")

    def schedule(self, problem: Problem) -> Schedule:
        if len(self.listed) not in (problem.count, problem.data_count):
            raise InputError(
                f"there are {len(self.listed)} probabilities for {problem.count} blocks, "
                f"of which {problem.data_count} hold data"
            )
        return _in_proportion(self.listed, problem)

    def __repr__(self) -> str:
        return f"Probabilities({self.listed.tolist()})"


@dataclass(frozen=True, repr=False)
class _OfBlocks(Sampling):
    weigh: Weighing

    def schedule(self, problem: Problem) -> Schedule:
        weights = frozen_floats("the function's probabilities", self.weigh(list(problem.blocks)))
        return Probabilities(weights / (abs(weights.sum()) or 1.0)).schedule(problem)

    def __repr__(self) -> str:
        return (self.weigh if isinstance(self.weigh, FunctionType) else type(self.weigh)).__name__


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


SamplingLike: TypeAlias = Sampling | str | ArrayLike | Weighing

_BY_NAME: Registry[Sampling] = Registry(
    Sampling,
    {
        "joint": Joint(),
        "uniform": Uniform(),
        "pdhg": PDHG(),
        "importance": Importance(),
        "by-norm": ByNorm(),
        "adaptive": Adaptive(),
        "balanced": Balanced(),
        "optimal": Optimal(),
        "shuffled": Shuffled(),
        "cyclic": Cyclic(),
        "herman-meyer": HermanMeyer(),
    },
)


def register(name: str, sampling: Sampling) -> None:
    """Give a sampling a name, which then serves wherever the built-in names do.

    Args:
        name: By which it is chosen.
        sampling: The sampling.
    """
    _BY_NAME.register(name, sampling)


def name_of(choice: SamplingLike) -> str | np.ndarray | None:
    """Text or numbers from which `resolve` makes this sampling again in another process, if there are any."""
    if isinstance(choice, str):
        return choice
    if type(sampling := resolve(choice)) is Probabilities:
        return sampling.listed
    numbers = "".join(f":{value}" for value in vars(sampling).values())
    names = (name for name in _BY_NAME if type(_BY_NAME[name]) is type(sampling))
    for name in names:
        if _BY_NAME[name] == sampling:
            return name
        if type(sampling) in (Joint, Uniform, Balanced):
            return name + numbers
    return None


def resolve(choice: SamplingLike) -> Sampling:
    """A sampling from itself, a list of chances, a function of the blocks, or a name such as "uniform:4"."""
    if isinstance(choice, Sampling):
        return choice
    if isinstance(choice, type):
        raise InputError(f"sampling takes an object, such as {choice.__name__}(), not a class")
    if callable(choice):
        return _OfBlocks(choice)
    if not isinstance(choice, str):
        return Probabilities(choice)
    name, colon, number = choice.partition(":")
    sampling = named("sampling", name, _BY_NAME)
    if not colon:
        return sampling
    if isinstance(sampling, Balanced):
        if (chance := parsers.above_zero(f"the chance in {choice!r}", number)) >= 1:
            raise InputError(f"the regulariser's chance must be below 1, not {chance:g}")
        return Balanced(chance)
    if not isinstance(sampling, Joint | Uniform) or not (number.isdecimal() and len(number) < 9):
        raise InputError(f"sampling {choice!r}: only joint and uniform take a count, as in joint:4")
    return type(sampling)(int(number))
