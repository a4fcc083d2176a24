"""Steps that find their own balance."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import quotient, widest_float
from torchspdhg.solver._metrics import natural_balance
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._ramp import Ramp
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._state import State
from torchspdhg.solver._step_sizes import StepSizes
from torchspdhg.storage import Array

# Of the data term's curvature. From a side of 256 to one of 2048 it grows as the side's root.
_FIRST_BALANCES, _FULL_SIDE = (0.45, 1.0), 2048
_LEAST_BALANCE, _FORGOTTEN_BY, _LEAST_FORGETTING, _WIDEST = 0.45, 15, 3, 1e4
_LEAST_STEPS = 10  # between adjustments
_GAIN, _FADE, _ADJUSTMENTS = 0.3, 0.97, 100
_SAMPLE_FROM = 2**14  # entries; larger variables are watched through a sample
_LEAST_STRIDE = 13
_MOST_SAMPLED = 2**16  # entries, since every rank holds the whole sample, whatever its budget


def _stride_for(shape: tuple[int, ...]) -> int:
    """A step through the flat image that takes at most `_MOST_SAMPLED` entries.

    A long one shares no factor with the image's sides, and so visits every column.
    """
    if (size := math.prod(shape)) < _SAMPLE_FROM:
        return 1
    if size <= _LEAST_STRIDE * _MOST_SAMPLED:
        return _LEAST_STRIDE
    least = math.ceil(size / _MOST_SAMPLED)
    return next(s for s in itertools.count(least) if math.gcd(s, size) == 1)


class Steering:
    """Steers the balance so that the duals and the primal move in a set ratio, in their metrics.

    `τσᵢ` stays fixed, and the adjustments fade and then stop, so the theory's guarantees hold. The
    ratio and the first balance are those at which CT problems of many kinds converged fastest.
    `natural` is the data terms' curvature. The variables are watched at every `stride`-th entry, and the
    regulariser's move counts `ratio` times.
    """

    def __init__(
        self, problem: Problem, schedule: Schedule, natural: Tensor, ramps: Sequence[Ramp | None]
    ) -> None:
        self._natural, ramps = natural, ramps[: len(problem.data)]
        self._smooth = all(ramps) or all(b.f.conjugate_convexity > 0 for b in problem.data)
        side = max(problem.shape[-2:]) if any(ramps) else 0
        first = min(max(math.sqrt(side / _FULL_SIDE), _FIRST_BALANCES[0]), _FIRST_BALANCES[1])
        self.first, self._most = first * natural, _WIDEST * natural
        self._every = math.ceil(_LEAST_STEPS / schedule.steps_per_epoch)
        self.ratio = min(4.0, schedule.steps_per_epoch**0.4)
        self.stride = _stride_for(problem.shape)

    def due(self, epoch: int) -> bool:
        """Whether to look at the variables after this epoch."""
        return epoch % self._every == 0 and epoch // self._every <= _ADJUSTMENTS

    def steered(self, balance: Tensor, primal: Tensor, dual: Tensor, epoch: int) -> Tensor:
        """The next balance, from the squared moves since the last look, in the metrics of a balance of 1."""
        adjustments = epoch // self._every
        wanted = primal * balance.square() * self.ratio
        excess = dual / wanted
        if excess.requires_grad:  # an image that stood still must not spread NaN
            excess = torch.where(wanted > 0, quotient(dual, wanted), excess.detach())
        excess = excess.nan_to_num(1.0).clamp(1e-2, 1e2)
        # The first epochs mostly show the start, so they count for less.
        gain = _GAIN * _FADE**adjustments * min(1, (adjustments / 12) ** 2)
        # A smooth term's dual forgets its errors at a rate of σ an epoch, so σ must not collapse.
        # Once it has forgotten its start, it need only keep up with the image.
        least = max(_LEAST_BALANCE * (_FORGOTTEN_BY / epoch) ** 2, _LEAST_FORGETTING / epoch)
        least = min(_LEAST_BALANCE, least) if self._smooth else 1 / _WIDEST
        steered = (balance * excess**gain).to(self._natural.dtype)
        return steered.clamp(least * self._natural, self._most)


class SteeredSizes(StepSizes, ABC):
    """Steps whose balance follows `Steering`. A subclass gives the metric of the variables' moves."""

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        tau: Array,
        sigmas: Sequence[Array],
        ramps: Sequence[Ramp | None],
    ) -> None:
        super().__init__(problem, tau, sigmas, ramps)
        self._natural = natural_balance(problem)
        self._wide = widest_float(problem.like.device)  # in which the squares stay in range
        self._steering = Steering(problem, schedule, self._natural, ramps)

    @abstractmethod
    def _squared(self, name: str, move: Tensor) -> Tensor:
        """The squared length of a sampled move of "x" or "y", which it may overwrite."""

    def _limited(self, balance: Tensor, epoch: int) -> Tensor:
        """The balance to take, of one that was steered."""
        return balance

    def _sample(self, variables: Sequence[Array]) -> Tensor:
        storage, stride = self.problem.storage, self._steering.stride
        return torch.cat([storage.sampled(variable, stride) for variable in variables], -1)

    def after_epoch(self, state: State) -> None:
        if not self._steering.due(state.epoch):
            return
        balance = self.memory["balance"]
        now = {"x": self._sample([state.x]), "y": self._sample(state.y)}
        # A checkpoint may hold a sample at another stride.
        if "x" in self.memory and self.memory["x"].shape == now["x"].shape:
            primal, dual = (
                self._squared(name, (now[name] - self.memory[name]).to(self._wide)) for name in "xy"
            )
            balance = self._steering.steered(balance.to(self._wide), primal, dual, state.epoch)
            balance = self._limited(balance, state.epoch)
        self.remember({"balance": balance} | now)


class AdaptiveSizes(SteeredSizes):
    """Steered steps that all batch items share at a balance of 1."""

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        tau: Tensor,
        sigmas: Sequence[Tensor],
        ramps: Sequence[Ramp | None],
    ) -> None:
        super().__init__(problem, schedule, tau, sigmas, ramps)
        self.remember({"balance": self._steering.first})
        probabilities = problem.per_block(schedule.probabilities)
        metric = [1 / (sigma * p) for sigma, p in zip(sigmas, probabilities, strict=True)]
        for number in range(len(problem.data), len(metric)):
            metric[number] = self._steering.ratio * metric[number]
        shapes = [block.A.range_shape for block in problem.blocks]
        self._metric = {
            "x": self._sampled_metric(1 / tau, problem.shape),
            "y": torch.cat([*map(self._sampled_metric, metric, shapes)]),
        }

    def _sampled_metric(self, weights: Tensor, shape: tuple[int, ...]) -> Tensor:
        stride, weights = self._steering.stride, weights.to(self._wide)
        if not weights.ndim:  # so that no array of the variable's size is made
            return weights.expand(math.ceil(math.prod(shape) / stride)).clone()
        return weights.expand(shape).flatten()[::stride].contiguous()

    def _squared(self, name: str, move: Tensor) -> Tensor:
        return move.square_() @ self._metric[name]
