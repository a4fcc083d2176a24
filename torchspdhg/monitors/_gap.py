"""The gap that stops a run."""

import math

import torch
from torch import Tensor

from torchspdhg._checks import non_negative
from torchspdhg.functionals import Equality
from torchspdhg.functionals._base import quotient
from torchspdhg.monitors._polish import ROUNDS, Polish, can_polish
from torchspdhg.monitors._repair import Repair
from torchspdhg.monitors._terms import Terms
from torchspdhg.solver import SPDHG, Monitor
from torchspdhg.solver._monitor import Readings

# Costs are counted in epochs rather than timed, so that a run repeats exactly.
_BUDGET = 0.22  # epochs of monitoring per epoch of solving: under a fifth of the run
_CHECK_COST, _ROUND_COST = 0.8, 1.0
_INTERVAL = 8
_FIRST_GAIN = 100.0  # by how much polishing is expected to tighten the gap, until it has been seen


class Gap(Monitor):
    """The objective, and a bound on `(objective − optimum) / objective`; stops at `tol`.

    The reading is called "gap" and is certified wherever the duals can be made feasible. Elsewhere
    (TGV, equality constraints, an unregularised free variable) it is called "restricted_gap": the
    gap over variables at most twice as large as the current ones, which proves nothing beyond them.

    By default the checks are spaced and tightened so as to cost under a fifth of the run. With
    `every`, each check is as tight as it can be. `tol=0` never stops.
    """

    def __init__(self, tol: float = 1e-3, every: int | None = None) -> None:
        super().__init__(_INTERVAL if every is None else every)
        self.tol, self._thrifty = non_negative("tol", tol), every is None

    def start(self, solver: SPDHG) -> None:
        self._terms = Terms(solver)
        self._repair = Repair(self._terms)
        constrained = any(isinstance(block.f, Equality) for block in self._terms.blocks)
        self._certified = self._repair.possible and not constrained
        self._polishes = self._certified and can_polish(self._repair)
        self.memory = {"spent": torch.tensor(0.0), "gain": torch.tensor(_FIRST_GAIN)}
        # Zero duals give a first bound, usually 0, so the gap of a non-negative objective is at most 1.
        terms, zero = self._terms, solver.x.new_zeros(())
        nothing = [zero.expand_as(y) for y in terms.duals(solver)]
        self.memory["bound"] = -terms.conjugates(nothing) - terms.g.conjugate(
            zero.expand_as(solver.x), terms.batch_ndim
        )

    def due(self, solver: SPDHG) -> bool:
        epoch = solver.epoch
        if not self._thrifty:
            return super().due(solver)
        aiming = self._polishes and self.tol > 0
        # Routine checks thin out as the run goes on, the sooner if polishing needs the budget.
        routine = epoch % (
            _INTERVAL << (epoch // (32 if aiming else 160)).bit_length()
        ) == 0 and not (aiming and epoch == 24)
        return routine or (
            aiming and epoch % 4 == 0 and self._affordable(solver) and self._promising(solver)
        )

    def _affordable(self, solver: SPDHG) -> bool:
        return bool(
            self.memory["spent"] + _CHECK_COST + ROUNDS * _ROUND_COST <= _BUDGET * solver.epoch
        )

    def _promising(self, solver: SPDHG) -> bool:
        """Whether polishing may reach `tol`, judged without a projection from the solver's own `z`."""
        if (
            "objective" not in self.memory
            or not self._repair.lifts
            or solver._g is not self._terms.g
        ):
            return True
        plain = self._lift_cost(solver, solver._state.z) / self.memory["objective"]
        return not (plain > self.tol * float(self.memory["gain"])).any()

    def _lift_cost(self, solver: SPDHG, z: Tensor) -> Tensor:
        return self._repair.share_needed(z) * self._terms.dot(self._repair.coverage, solver.x)

    def satisfied(self, readings: Readings) -> bool | None:
        gap = readings["gap" if self._certified else "restricted_gap"]
        return bool((gap <= self.tol).all()) if self.tol else None

    def measure(self, solver: SPDHG) -> Readings:
        if not self._certified:
            return self._restricted(solver)
        terms, duals = self._terms, self._terms.duals(solver)
        objective, penalty, rounding = self._primal_side(solver.x, duals)

        def gap_of(bound: Tensor) -> Tensor:
            excess = (objective - bound + rounding).clamp(min=0)
            return torch.where(excess == 0, 0, excess / objective.abs()).nan_to_num(
                math.inf, math.inf
            )

        bound = self._repair.lower_bound(duals, terms.adjoint(duals))
        plain = gap_of(bound)
        bound = torch.fmax(bound, self.memory["bound"])
        self.memory["objective"] = objective
        polishing = self._worth_polishing(solver, float(gap_of(bound).max()))
        self.memory["spent"] += _CHECK_COST
        if polishing:
            slack = (plain / (2 * _FIRST_GAIN)).clamp(min=0.6 * self.tol) * objective
            if self._thrifty and not solver._last_check:
                slack = 0.6 * self.tol * objective
            polished = self._polished_bound(solver, slack.nan_to_num(0, 0), penalty, objective)
            self.memory["gain"] = (
                (plain.max() / gap_of(polished).max()).nan_to_num(1).clamp(10, 200).cpu().float()
            )
            bound = torch.fmax(bound, polished)
        self.memory["bound"] = bound
        return {"objective": objective, "gap": gap_of(bound)}

    def _primal_side(self, x: Tensor, duals: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, its last block's part, and an allowance for rounding in both bounds."""
        terms = self._terms
        objective = value = terms.g.value(x, terms.batch_ndim)
        sensitivity = torch.zeros_like(objective)
        for number, (block, y) in enumerate(zip(terms.blocks, duals, strict=True)):
            projection = block.A(x)
            value = block.f.value(projection, terms.batch_ndim)
            objective = objective + value
            if number < len(terms.data):
                sensitivity += terms.sum(projection.mul_(y).abs_())
        return objective, value, torch.finfo(x.dtype).eps * (8 * objective.abs() + sensitivity)

    def _worth_polishing(self, solver: SPDHG, gap: float) -> bool:
        if not self._polishes or gap <= self.tol or not solver.epoch:
            return False
        wanted = solver._last_check or (self.tol > 0 and self._promising(solver))
        return not self._thrifty or (wanted and self._affordable(solver))

    def _polished_bound(
        self, solver: SPDHG, slack: Tensor, penalty: Tensor, objective: Tensor
    ) -> Tensor:
        repair, polish = self._repair, Polish(solver, self._repair, slack, penalty)
        for done in range(ROUNDS + 1):
            if done:
                polish.absorb_in_data()
            polish.absorb_in_tv()
            self.memory["spent"] += _ROUND_COST
            if (
                repair.lifts
                and (self._lift_cost(solver, polish.z) + slack <= 0.9 * self.tol * objective).all()
            ):
                break
        return repair.lower_bound(polish.duals, self._terms.adjoint(polish.duals, polish.z))

    def _restricted(self, solver: SPDHG) -> Readings:
        terms, duals, x = self._terms, self._terms.duals(solver), solver.x
        objective = terms.g.value(x, terms.batch_ndim)
        reach = 2 * torch.stack([terms.max(y.abs()) for y in duals]).amax(0)
        for block in terms.blocks:
            projection = block.A(x)
            nearest = block.f.nearest(projection)
            # Within a bounded dual set, a constraint acts as a penalty on its violation.
            objective = (
                objective
                + block.f.value(nearest, terms.batch_ndim)
                + reach * terms.sum((projection - nearest).abs())
            )
        response = terms.primal_response(-terms.adjoint(duals), 2 * terms.max(x.abs()))
        gap = (objective + terms.conjugates(duals) + response).abs()
        return {
            "objective": objective,
            "restricted_gap": torch.where(objective == 0, gap, quotient(gap, objective.abs())),
        }
