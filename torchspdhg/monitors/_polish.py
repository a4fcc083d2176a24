"""Making the duals nearly feasible before the last repair, which then costs far less.

The plain repair pays for the worst violation at every pixel. Here the duals first shrink a little,
which leaves the TV dual room to absorb the rough part of the violation; the data duals absorb the
smooth part through filtered projections. No step needs to be exact, since the bound is checked.
"""

import math

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import quotient, spread
from torchspdhg.functionals.forms import BoxForm, FieldForm
from torchspdhg.monitors import polishing
from torchspdhg.monitors._repair import Repair
from torchspdhg.monitors._slow_modes import SlowModes
from torchspdhg.monitors._sweeps import Sweeps
from torchspdhg.monitors._terms import Terms
from torchspdhg.solver import RunView, per_item, plain_tgv

_UNPAID = 0.1  # of the violation's cost, after a round


def _field_norm(terms: Terms) -> FieldForm | None:
    single = len(terms.regularizers) == 1 or plain_tgv(terms.regularizers)
    form = terms.regularizers[0].f.fused_form() if single else None
    return (
        form
        if isinstance(form, FieldForm) and math.prod(form.weight.shape[terms.batch_ndim :]) == 1
        else None
    )


def can_polish(repair: Repair) -> bool:
    """Whether the problem has one prior like TV or TGV, and at most a constant lower bound and a support."""
    box = repair.terms.on_image.fused_form()
    if not (
        isinstance(box, BoxForm)
        and box.cost is None
        and _field_norm(repair.terms)
        and (repair.lifts or repair.spreads)
    ):
        return False
    if box.uniform:
        return bool(box.upper.isinf())
    return repair.lifts and bool(((box.lower == 0) & ((box.upper == 0) | box.upper.isinf())).all())


def lower_limit(repair: Repair) -> float:
    """That lower bound, or −∞."""
    box = repair.terms.on_image.fused_form()
    assert isinstance(box, BoxForm)
    return float(box.lower.min())


class Polish:
    """A copy of the duals, on its way to a bound within `aim` of the objective.

    `penalty` is the TV term's part of the objective.
    """

    def __init__(
        self,
        solver: RunView,
        repair: Repair,
        objective: Tensor,
        penalty: Tensor,
        aim: Tensor,
        slow: SlowModes,
    ) -> None:
        self._repair, self._objective, self._aim = repair, objective, aim
        self._terms = terms = repair.terms
        norm, box = _field_norm(terms), terms.on_image.fused_form()
        assert norm is not None and isinstance(box, BoxForm)
        # Outside a support, any z is feasible.
        self._inside = None if box.uniform else box.upper > 0
        self._norm, self._lower = norm, lower_limit(repair)
        self._x = solver.x
        self._bounded = self._lower > -math.inf
        lift = quotient(polishing.LIFT * aim, terms.dot(repair.coverage, solver.x)).clamp(0, 0.1)
        lift = lift * self._bounded
        kept = 1 - lift - quotient(polishing.SHRINK * aim, penalty).clamp(0, 0.1)
        self._duals = [y * spread(kept, y) for y in terms.duals(solver)]
        for number, y in enumerate(self._duals[: len(terms.data)]):
            y.addcmul_(spread(lift, y), repair.anchor(number))
        slow.correct(self._duals)
        self._z = terms.running_adjoint(solver) * spread(kept, solver.x)
        self._z.addcmul_(spread(lift, solver.x), repair.coverage)
        # Lowering z takes an accurate step, which only a filtered projection gives.
        filtered = terms.data[0].A.spectrum() is not None
        self.rounds, self._refunding = 0, polishing.REFUNDING_ROUNDS * filtered
        self._views = sum(block.A.range_shape[0] for block in terms.data)
        self._sweeps = polishing.sweeps_for(filtered * self._views)
        self._overstep = polishing.OVERSTEP if filtered else 1.0
        least = 0.0 if self._bounded else -math.inf
        self._absorbing = Sweeps(terms, solver.kernel_backend, least, self._inside, self._sweeps)

    def bound(self, enough: Tensor, thrifty: bool) -> Tensor:
        """The lower bound, once it is within `enough` of the objective or will get no nearer.

        If `thrifty`, the work also ends when `enough` is out of reach. `reached` is then the gap
        that all the rounds would have left.
        """
        self._absorbing.run(self._duals, self._z, 2 * self._sweeps // 3)
        while self.rounds < polishing.MOST_ROUNDS and not self._finished(enough, thrifty):
            self._absorb_in_data()
            self._terms.adjoint(self._duals, self._z)  # here, once the step's arrays are freed
            self._absorbing.run(self._duals, self._z, self._sweeps)
            self.rounds += 1
        spent = self._spent()
        z = self._terms.adjoint(self._duals, self._z)
        bound = self._repair.lower_bound(self._duals, z, self._x)
        # The rounds that were left out would have paid off most of what was owed.
        self.reached = torch.lerp(
            spent, self._objective - bound, _UNPAID ** max(polishing.ROUNDS - self.rounds, 0)
        )
        return bound

    def _finished(self, enough: Tensor, thrifty: bool) -> bool:
        if not self._repair.lifts:
            return self.rounds >= polishing.ROUNDS
        spent, owed = self._spent(), self._repair.cost(self._duals, self._z, self._x)
        done = (spent + owed <= 0.97 * enough) | (owed <= 0.03 * spent)
        # From here on, what is spent only grows.
        if self.rounds >= (self._refunding if thrifty else polishing.ROUNDS):
            done |= spent > enough
        return bool(done.all())

    def _spent(self) -> Tensor:
        """The gap if the duals were feasible as they are."""
        terms = self._terms
        return (
            self._objective
            + terms.conjugates(self._duals)
            - self._lower * terms.sum(terms.problem.image(self._z))
        )

    def _wanted_change(self) -> Tensor:
        """What to add to `z`, which it overwrites.

        Raising `z` where it is negative costs `⟨change, x⟩` of the bound. The first rounds win that
        back by lowering `z` where both it and `x` are positive; the last ones secure feasibility.
        """
        terms, z = self._terms, self._z if self._inside is None else self._z.mul_(self._inside)
        if self._repair.has_field:  # which no ray sees
            z.narrow(terms.batch_ndim, 1, self._norm.ndim).zero_()
        if not self._bounded:
            return z.neg_()
        if self.rounds >= self._refunding:
            return z.neg_().clamp_(min=0).mul_(self._overstep)
        spare = self._x - self._lower
        spare.div_(spread(terms.max(spare), z)).nan_to_num_(0)
        spare.mul_(spread(per_item(terms.problem, self._norm.weight).view_as(self._aim), z))
        torch.minimum(spare, z, out=spare).clamp_(min=0)
        left = polishing.SPENDABLE * self._aim - self._spent()
        violation = z.neg_().clamp_(min=0)
        if not self.rounds:
            return violation.sub_(spare)
        overdrawn = terms.dot(violation, self._x) - left / polishing.OVERSTEP
        share = quotient(overdrawn, terms.dot(spare, self._x)).clamp(0, 1)
        return violation.addcmul_(spread(share, z), spare, value=-1).mul_(polishing.OVERSTEP)

    def _absorb_in_data(self) -> None:
        """One filtered, exactly scaled gradient step towards the wanted `z`, which it overwrites."""
        terms, wanted = self._terms, self._wanted_change()
        peak = terms.max(wanted.abs())
        wanted.div_(spread(peak, wanted)).nan_to_num_(0)  # so that its squares stay in range
        changes: list[Tensor] = []
        reached = torch.zeros_like(peak)
        for group in terms.groups:
            projection = group.A(wanted)
            sharpened = polishing.sharpened(group.A, projection, self._views)
            reached += terms.dot(projection, sharpened)
            changes += group.split(sharpened)
        step = quotient(terms.dot(wanted, wanted), reached) * peak
        for number, block in enumerate(terms.data):
            y = self._duals[number]
            self._duals[number] = block.f.nearest_dual(y.addcmul_(spread(step, y), changes.pop(0)))
