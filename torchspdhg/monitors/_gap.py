"""The gap that stops a run."""

import math

import torch
from torch import Tensor

from torchspdhg.base.checks import non_negative
from torchspdhg.functionals import Equality
from torchspdhg.functionals._base import quotient
from torchspdhg.monitors._polish import Polish, can_polish
from torchspdhg.monitors._repair import Repair
from torchspdhg.monitors._terms import Terms
from torchspdhg.solver import SPDHG, Monitor
from torchspdhg.solver._monitor import Readings

# Costs are counted in epochs rather than timed, so that a run repeats exactly.
_BUDGET = 0.25  # epochs of monitoring per epoch of solving: a fifth of the run
_OBJECTIVE_COST, _BOUND_COST, _ROUND_COST = 0.4, 0.5, 1.5
_SPARE = 3.5  # the budget that must be left to begin polishing
_INTERVAL, _THINNING = 8, 128  # checks are twice as far apart after 128 epochs, 256, and so on
_SETTLED = 0.3  # of tol: the objective's fall, per e-fold of epochs, at which polishing succeeds
_GAIN = 100.0  # about how much polishing tightens the plain repair


class Gap(Monitor):
    """The objective, and a bound on `(objective − optimum) / objective`; stops at `tol`.

    The reading is called "gap" and is certified wherever the duals can be made feasible. Elsewhere
    (TGV, equality constraints, an unregularised free variable) it is called "restricted_gap": the
    gap over variables at most twice as large as the current ones, which proves nothing beyond them.

    By default the checks are spaced and tightened so as to cost about a fifth of the run at most.
    With `every`, each check is as tight as it can be. `tol=0` never stops.
    """

    def __init__(self, tol: float = 1e-3, every: int | None = None) -> None:
        super().__init__(_INTERVAL if every is None else every)
        self.tol, self._thrifty = non_negative("tol", tol), every is None

    def start(self, solver: SPDHG) -> None:
        self._terms = terms = Terms(solver)
        self._repair = Repair(terms)
        constrained = any(isinstance(block.f, Equality) for block in terms.blocks)
        self._certified = self._repair.possible and not constrained
        self._polishes = self._certified and can_polish(self._repair)
        # Zero duals give a first bound, usually 0, so the gap of a non-negative objective is at most 1.
        zero = solver.x.new_zeros(())
        bound = -terms.conjugates([zero.expand_as(y) for y in terms.duals(solver)])
        bound -= terms.g.conjugate(zero.expand_as(solver.x), terms.batch_ndim)
        self.memory = {"bound": bound, "spent": torch.tensor(0.0), "epoch": torch.tensor(0)}

    def due(self, solver: SPDHG) -> bool:
        if not self._thrifty:
            return super().due(solver)
        return solver.epoch % (_INTERVAL << (solver.epoch // _THINNING).bit_length()) == 0

    def satisfied(self, readings: Readings) -> bool | None:
        gap = readings["gap" if self._certified else "restricted_gap"]
        return bool((gap <= self.tol).all()) if self.tol else None

    def measure(self, solver: SPDHG) -> Readings:
        if not self._certified:
            return self._restricted(solver)
        terms, duals, memory = self._terms, self._terms.duals(solver), self.memory
        objective, penalty, rounding = self._primal_side(solver.x, duals)
        memory["spent"] += _OBJECTIVE_COST

        def gap_of(bound: Tensor) -> Tensor:
            excess = (objective - bound + rounding).clamp(min=0)
            relative = torch.where(excess == 0, 0, excess / objective.abs())
            return relative.nan_to_num(math.inf, math.inf)

        polishing, aim = self._worth_polishing(solver, objective), self.tol * objective
        # A check that is only there to end the run can give up early; any other is worth tightening.
        decisive = self._thrifty and self._polishes and not solver._last_check
        if not decisive or (not polishing and solver.epoch.bit_count() == 1):
            plain = self._repair.lower_bound(duals, terms.adjoint(duals))
            aim = torch.maximum(aim, gap_of(plain).clamp(max=1) * objective / _GAIN)
            memory["bound"] = torch.fmax(memory["bound"], plain)
            memory["spent"] += _BOUND_COST
        if polishing and bool((gap_of(memory["bound"]) > self.tol).any()):
            polish = Polish(solver, self._repair, objective, penalty, aim)
            bound = polish.bound(self.tol * objective - rounding, decisive)
            memory["bound"] = torch.fmax(memory["bound"], bound)
            memory["spent"] += 2 * _BOUND_COST + polish.rounds * _ROUND_COST
        memory["objective"], memory["epoch"] = objective, torch.tensor(solver.epoch)
        return {"objective": objective, "gap": gap_of(memory["bound"])}

    def _primal_side(self, x: Tensor, duals: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, its last block's part, and an allowance for rounding in both bounds."""
        terms = self._terms
        objective = value = terms.g.value(x, terms.batch_ndim)
        sensitivity = torch.zeros_like(objective)
        for number, (block, projection) in enumerate(terms.projections(x)):
            value = block.f.value(projection, terms.batch_ndim)
            objective = objective + value
            if number < len(terms.data):
                sensitivity += terms.sum((projection * duals[number]).abs_())
        return objective, value, torch.finfo(x.dtype).eps * (8 * objective.abs() + sensitivity)

    def _worth_polishing(self, solver: SPDHG, objective: Tensor) -> bool:
        if not self._polishes or not solver.epoch:
            return False
        if not self._thrifty:
            return True
        attempts = (_BUDGET * solver.epoch - float(self.memory["spent"])) / _SPARE
        if attempts < 1 or solver._last_check:
            return attempts >= 1
        if not self.tol or not (before := int(self.memory["epoch"])):
            return False
        # Wait for the objective to settle, but less so when a failure is easily afforded.
        fall = (self.memory["objective"] - objective) / objective.abs()
        settled = _SETTLED * self.tol * math.log(solver.epoch / before) * max(1, attempts / 2)
        return not (fall > settled).any()

    def _restricted(self, solver: SPDHG) -> Readings:
        terms, duals, x = self._terms, self._terms.duals(solver), solver.x
        value, violation = terms.relaxed(x, torch.abs)
        # Within a bounded dual set, a constraint acts as a penalty on its violation.
        objective = value + 2 * torch.stack([terms.max(y.abs()) for y in duals]).amax(0) * violation
        response = terms.primal_response(-terms.adjoint(duals), 2 * terms.max(x.abs()))
        gap = (objective + terms.conjugates(duals) + response).abs()
        return {
            "objective": objective,
            "restricted_gap": torch.where(objective == 0, gap, quotient(gap, objective.abs())),
        }
