"""Making the duals nearly feasible before the last repair, which then costs far less.

The plain repair pays for the worst violation at every pixel. Here the data duals first give up a
little slack; the TV dual then absorbs the rough part of the violation, and the data duals, through
a filtered projection of it, the smooth part. No step needs to be exact, since the bound is checked.
"""

import math

import torch
from torch import Tensor

from torchspdhg._tensors import spread
from torchspdhg.functionals import Box
from torchspdhg.functionals._base import quotient
from torchspdhg.kernels import step_kernels
from torchspdhg.monitors._repair import Repair
from torchspdhg.solver import SPDHG, Block
from torchspdhg.solver._fused import per_item, plain_tv

_SWEEPS = 60  # passes of the TV dual per round
_MOMENTUM = 0.97
_SHRINK_SHARE = 0.7  # of the slack; the rest goes to a lift
ROUNDS = 3


def can_polish(repair: Repair) -> bool:
    """Whether the problem has TV, and a lower bound of zero and no other."""
    terms, g = repair.terms, repair.terms.g
    has_tv = plain_tv(terms.blocks[len(terms.data) :]) is not None
    return (
        has_tv
        and (repair.lifts or repair.spreads)
        and isinstance(g, Box)
        and g.cost is None
        and bool(g.upper.isinf().all() and g.lower.ndim == 0)
    )


class Polish:
    """A copy of the duals, on its way to feasibility. `slack` is how much of the bound to spend."""

    def __init__(self, solver: SPDHG, repair: Repair, slack: Tensor, penalty: Tensor) -> None:
        self._terms = terms = repair.terms
        self._solver, self._lower = (
            solver,
            0.0 if terms.g.nearest(solver.x.new_full((), -1.0)) > -1 else -math.inf,
        )
        shrink = (_SHRINK_SHARE * quotient(slack, penalty)).clamp(0, 0.1)
        lift = quotient((1 - _SHRINK_SHARE) * slack, terms.dot(repair.coverage, solver.x)).clamp(
            0, 0.1
        ) * (self._lower == 0)
        *data, field = terms.duals(solver)
        self.duals = [
            y * spread(1 - shrink - lift, y) + spread(lift, y) * repair.anchor(b)
            for b, y in zip(terms.data, data, strict=True)
        ]
        self.duals.append(field.clone())
        self.z = terms.adjoint(self.duals)

    def absorb_in_tv(self) -> None:
        """Damped PDHG on the search for a field, within its ball, that leaves no violation."""
        terms, z, (*_, field) = self._terms, self.z, self.duals
        problem, block, norm = terms.problem, terms.blocks[-1], plain_tv(terms.blocks[-1:])
        assert norm is not None
        tau, push = 1 / (4 * len(problem.shape)), torch.zeros_like(z)
        backend = self._solver._kernel_backend
        if backend == "torch":
            for _ in range(_SWEEPS):
                change = block.A.T((new := norm.nearest_dual(field + block.A(push))) - field)
                field, push = (
                    new,
                    (_MOMENTUM * push - tau * (z.add_(change) + change)).clamp(min=self._lower),
                )
        else:
            kernels = step_kernels(backend, z, math.prod(problem.batch_shape), problem.shape)
            table = per_item(problem, tau, 1.0, norm.weight, 1.0, self._lower, math.inf, _MOMENTUM)
            for _ in range(_SWEEPS):
                push, field = kernels.tv(push, field, z, z, table, 0.0, norm.isotropic, True)
        self.duals[-1] = field

    def absorb_in_data(self) -> None:
        """One filtered, exactly scaled gradient step on the violation. It costs an epoch."""
        terms = self._terms
        violation = self.z.neg_().clamp_(min=self._lower)
        peak = spread(
            torch.maximum(terms.max(violation), -violation.flatten(terms.batch_ndim).amin(-1)),
            violation,
        )
        violation.div_(peak).nan_to_num_(0)  # of order 1, so that its squares stay in range
        changes, reached = [], torch.zeros((), device=peak.device)
        for block in terms.data:
            projection = block.A(violation)
            changes.append(self._sharpened(block, projection))
            reached = reached + terms.dot(projection, changes[-1])
        step = quotient(terms.dot(violation, violation), reached) * peak.reshape(reached.shape)
        for number, (block, change) in enumerate(zip(terms.data, changes, strict=True)):
            self.duals[number] = block.f.nearest_dual(
                self.duals[number].addcmul_(spread(step, change), change)
            )
        del changes
        terms.adjoint(self.duals, self.z)

    def _sharpened(self, block: Block, projection: Tensor) -> Tensor:
        """The ramp filter of all the subsets together."""
        gains, bins = block.A._low_frequency_gains(), projection.shape[-1]
        if gains is None:
            return projection
        ramp = torch.arange(bins + 1, device=projection.device).clamp(
            0.5, max(len(gains), 1) * len(self._terms.data)
        )
        return (
            torch.fft.irfft(torch.fft.rfft(projection, 2 * bins) * ramp)
            .narrow(-1, 0, bins)
            .contiguous()
        )
