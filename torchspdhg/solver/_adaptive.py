"""Steps that find their own balance."""

import math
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

# Of the data term's curvature. From a side of 256 to one of 2048 it grows as the side's root.
_FIRST_BALANCES, _FULL_SIDE = (0.35, 1.0), 2048
_LEAST_BALANCE, _LEAST_FORGETTING, _WIDEST = 0.22, 10, 1e4
_LEAST_STEPS = 10  # between adjustments
_GAIN, _FADE, _ADJUSTMENTS = 0.3, 0.97, 100
_SAMPLE_FROM = 2**14  # entries; larger variables are watched through a sample
_STRIDE = 13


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
        self.stride = _STRIDE if math.prod(problem.shape) >= _SAMPLE_FROM else 1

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
        least = min(_LEAST_BALANCE, _LEAST_FORGETTING / epoch) if self._smooth else 1 / _WIDEST
        steered = (balance * excess**gain).to(self._natural.dtype)
        return steered.clamp(least * self._natural, self._most)


class AdaptiveSizes(StepSizes):
    """Steps whose balance follows `Steering`."""

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        tau: Tensor,
        sigmas: Sequence[Tensor],
        ramps: Sequence[Ramp | None],
    ) -> None:
        super().__init__(problem, tau, sigmas, ramps)
        self._steering = Steering(problem, schedule, natural_balance(problem), ramps)
        self.remember({"balance": self._steering.first})
        chances = problem.per_block(schedule.probabilities)
        scales = zip(problem.blocks, sigmas, chances, strict=True)
        metric = [
            (1 / (sigma * chance)).expand(block.A.range_shape) for block, sigma, chance in scales
        ]
        metric[len(problem.data) :] = [
            self._steering.ratio * part for part in metric[len(problem.data) :]
        ]
        self._wide = widest_float(tau.device)  # in which the squares stay in range
        parts = [(1 / tau).expand(problem.shape)], metric
        self._metric = [self._sample(part, 0).to(self._wide) for part in parts]

    def _sample(self, variables: Sequence[Tensor], batch_ndim: int) -> Tensor:
        flat = (variable.flatten(batch_ndim) for variable in variables)
        return torch.cat(
            [torch.ops.aten.slice(v, -1, None, None, self._steering.stride) for v in flat], -1
        )

    def after_epoch(self, state: State) -> None:
        if not self._steering.due(state.epoch):
            return
        balance = self.memory["balance"]
        now = {"x": self._sample([state.x], balance.ndim), "y": self._sample(state.y, balance.ndim)}
        if "x" in self.memory:
            primal, dual = (
                (now[name] - self.memory[name]).to(self._wide).square_() @ metric
                for name, metric in zip("xy", self._metric, strict=True)
            )
            balance = self._steering.steered(balance.to(self._wide), primal, dual, state.epoch)
        self.remember({"balance": balance} | now)
