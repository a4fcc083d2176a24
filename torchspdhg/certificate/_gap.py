"""The gap that stops a run."""

import contextlib
import math

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, quotient
from torchspdhg.base.checks import non_negative, warn
from torchspdhg.certificate._conditions import TOLERANCE, refuse_extreme_data, transpose_error
from torchspdhg.certificate._forecast import GOAL, PATIENCE, epochs_to, forecast
from torchspdhg.certificate._polish import Polish, limits, repair_for_polishing
from torchspdhg.certificate._repair import Repair
from torchspdhg.certificate._rounding import primal_side
from torchspdhg.certificate._slow_modes import SlowModes
from torchspdhg.certificate._terms import Terms
from torchspdhg.solver import Assessment, Change, Monitor, Readings, RunView

# Costs are counted in epochs rather than timed, so that a run repeats exactly.
_BUDGET = 0.2  # epochs of monitoring per epoch of solving, but for polishing that should succeed
_OBJECTIVE_COST, _BOUND_COST, _ROUND_COST = 0.4, 0.5, 1.5
_SPARE = 3.5  # the budget that must be left to begin polishing
_NEAR = 4.0  # a forecast within this factor of `tol` makes any check worth a polish
_OWN_PACE = 0.6  # the forecast falls as this power of a gap that the polish fell short of
_INTERVAL, _THINNING = 8, 128  # checks are twice as far apart after 128 epochs, 256, and so on


class Gap(Monitor):
    """The objective, and a bound on `(objective − optimum) / objective`; stops at `tol`.

    The reading is called "gap" and is certified wherever the duals can be made feasible. Elsewhere
    (equality constraints, an unregularised free variable, a function with no `dual_domain`)
    it is called "restricted_gap": the gap over variables at most twice as large as the current ones,
    which proves nothing beyond them. If a transpose fails its dot test, or a bound contradicts the
    objective, there is a warning, and the gap is infinite from then on.

    By default a cheap forecast says when a proof should succeed, and other checks are few and
    loose. With `every`, each check is as tight as it can be. `tol=0` never stops.

    Args:
        tol: Stop once every item's reading is at most this; 0 never stops.
        every: The epochs between tight checks; by default a forecast chooses when to check.
    """

    def __init__(self, tol: float = 1e-3, every: int | None = None) -> None:
        super().__init__(_INTERVAL if every is None else every)
        self.tol, self._thrifty = non_negative("tol", tol), every is None

    def start(self, solver: RunView) -> None:
        self._terms = terms = Terms(solver)
        self._withdrawn = self._polishes = False
        self._change = None if solver.g.has_value else Change(self.tol)
        if self._change is not None:
            self._change.start(solver)
            self.memory = self._change.memory
            return
        refuse_extreme_data(terms)
        self.memory = {
            "spent": torch.tensor(0.0),
            "forecasts": torch.zeros(0, 2, dtype=torch.float64),  # rows of (epoch, forecast)
            "next": torch.tensor(1),  # the epoch of the next forecast
            "shortfall": torch.tensor(1.0),  # of the last polished gap, over its forecast
        }
        for number, block in enumerate(terms.blocks):
            if (error := transpose_error(block.A, terms.problem.like)) > TOLERANCE:
                return self._withdraw(
                    f"the transpose of block {number}, {block.A!r}, is off by {error:.1e} in a dot test"
                )
        self._repair = Repair(terms)
        self._after_polish = repair_for_polishing(self._repair)
        self._polishes = self._after_polish is not None
        self._slow = SlowModes(solver)
        if self._repair.possible:
            self.memory["bound"] = self._bound_of_zero_duals()
            if solver.known_bound is not None:
                self.memory["bound"] = torch.fmax(self.memory["bound"], solver.known_bound)

    def _bound_of_zero_duals(self) -> Tensor:
        """This is usually 0, so an objective that is never negative has a gap of at most 1."""
        terms, values = self._terms, []
        zero, batch = terms.problem.like.new_zeros(()), terms.problem.batch_shape
        for rays in terms.storage.rays():
            values.append(terms.conjugate_ceiling(rays.f, zero.expand(rays.shape)))
        for part in terms.storage.grid():
            shapes = [(part.g, terms.problem.shape)]
            shapes += [(block.f, block.A.range_shape) for block in terms.regularizers]
            for f, shape in shapes:
                values.append(
                    terms.conjugate_ceiling(f, zero.expand(*batch, *part.shape_of(shape)))
                )
        return -terms.storage.total(values)

    def _withdraw(self, reason: str) -> None:
        self._withdrawn, self._polishes = True, False
        self.memory.pop("bound", None)
        warn(f"no gap can be given, and none will stop the run: {reason}")

    @property
    def _forecasts(self) -> bool:
        return self._thrifty and self._polishes and self.tol > 0

    def after_epoch(self, solver: RunView) -> None:
        memory = self.memory
        if not self._forecasts or solver.epoch < int(memory["next"]):
            return
        with torch.no_grad():
            found = forecast(self._terms, solver, self._slow, *limits(self._terms))
        row = torch.tensor([[solver.epoch, found]], dtype=torch.float64)
        memory["forecasts"] = torch.cat([memory["forecasts"].cpu(), row])
        wait = min(0.7 * (self.epochs_left(solver) or 0), solver.epoch / 2)
        memory["next"] = torch.tensor(solver.epoch + max(1, round(wait)))

    def epochs_left(self, solver: RunView) -> float | None:
        if not self._forecasts or not len(trail := as_array(self.memory["forecasts"])):
            return None
        left = epochs_to(GOAL * self.tol / float(self.memory["shortfall"]), trail)
        return max(left - (solver.epoch - trail[-1, 0]), float(trail[-1, 0] < solver.epoch))

    def due(self, solver: RunView) -> bool:
        if not self._thrifty:
            return super().due(solver)
        if self._change is not None or (
            solver.known_bound is not None and solver.epoch < _INTERVAL
        ):
            return True
        interval = _INTERVAL << max((solver.epoch // _THINNING).bit_length(), self._forecasts)
        left = self.epochs_left(solver)
        # A loose reading just before the decisive one would tell nothing.
        return left == 0 or (solver.epoch % interval == 0 and (left is None or left > _INTERVAL))

    def satisfied(self, readings: Readings) -> bool | None:
        if self._change is not None:
            return self._change.satisfied(readings)
        certified = not self._withdrawn and self._repair.possible
        gap = readings["gap" if certified else "restricted_gap"]
        return bool((gap <= self.tol).all()) if self.tol else None

    def measure(self, solver: RunView) -> Readings:
        if getattr(self, "_terms", None) is None or self._terms.problem is not solver.problem:
            self.start(solver)
            self.run = None
        if self._withdrawn or self._change is not None:
            objective = solver.problem.objective(solver.x)
            unproven = Assessment(objective, torch.full_like(objective, math.inf), False)
            if self._change is not None:
                self._change.memory = self.memory
                unproven |= self._change.measure(solver)
            return unproven
        if not self._repair.possible:
            return self._restricted(solver)
        terms, duals, memory = self._terms, self._terms.duals(solver), self.memory
        primal = primal_side(terms, solver, duals, self._slow.note)
        objective, highest = primal.objective, primal.objective + primal.own_error
        memory["spent"] += _OBJECTIVE_COST

        def gap_of(bound: Tensor) -> Tensor:
            excess, least = highest - bound, (objective.abs() - primal.own_error).clamp(min=0)
            return torch.where(excess <= 0, 0, excess / least).nan_to_num(math.inf, math.inf)

        polishing = self._worth_polishing(solver)
        # A check that is only there to end the run can give up early; any other is worth tightening.
        decisive = self._thrifty and self._polishes and not solver.finishing
        overdue = solver.epoch > _THINNING or (not polishing and solver.epoch.bit_count() == 1)
        if not decisive or overdue:
            with terms.lent(solver, solver.z) as z:
                plain = self._repair.lower_bound(duals, terms.adjoint(duals, z), solver.x)
            memory["bound"] = torch.fmax(memory["bound"], plain - primal.dual_error)
            memory["spent"] += _BOUND_COST
        if polishing and bool((gap_of(memory["bound"]) > self.tol).any()):
            assert self._after_polish is not None
            enough = self.tol * objective - primal.own_error - primal.dual_error
            with contextlib.ExitStack() as loans:
                polish = Polish(solver, self._after_polish, primal, self._slow, loans)
                bound = polish.bound(enough, decisive)
            if bound is not None:
                memory["bound"] = torch.fmax(memory["bound"], bound - primal.dual_error)
            memory["spent"] += 2 * _BOUND_COST + polish.rounds * _ROUND_COST
            reached = (polish.reached + primal.own_error + primal.dual_error) / objective.abs()
            self._learn_from(solver, float(reached.nan_to_num(0).max()), polish.rounds)
        if (memory["bound"] > highest).any():
            self._withdraw(
                "a lower bound came out above the objective, so a function's conjugate or an "
                "operator's transpose is not what it claims to be"
            )
            return self.measure(solver)
        return Assessment(objective, gap_of(memory["bound"]), True)

    def _worth_polishing(self, solver: RunView) -> bool:
        if not self._polishes or not solver.epoch:
            return False
        if not self._thrifty or self.epochs_left(solver) == 0:
            return True
        budget = _BUDGET * solver.epoch
        if (
            solver.finishing
        ):  # this is the gap that the result keeps, so earlier checks do not count
            return budget >= _SPARE
        # A forecast may be too gloomy, and a polish that is out of reach gives up before it projects.
        trail = self.memory["forecasts"]
        # Once it has been too hopeful, only a forecast far below `tol` is worth a try.
        near = _NEAR if float(self.memory["shortfall"]) <= 1 else 1 / _NEAR
        if self._forecasts and len(trail) and float(trail[-1, 1]) <= near * self.tol:
            return True
        affordable = budget - float(self.memory["spent"]) >= _SPARE
        return affordable and self.tol > 0 and solver.epoch >= _THINNING / 2

    def _learn_from(self, solver: RunView, reached: float, rounds: int) -> None:
        """Should the run go on, wait until the forecast has fallen almost as far as the gap must."""
        memory = self.memory
        if self._forecasts and len(memory["forecasts"]):
            foreseen = max(float(memory["forecasts"][-1, 1]) / GOAL, 1e-30)
            shortfall = self.tol / foreseen * max(reached / self.tol, 1.0) ** _OWN_PACE
            memory["shortfall"] = torch.tensor(min(max(shortfall, 1 / _NEAR), 1e3))
            wait = min(rounds, solver.epoch // 2 + 1)
            memory["next"] = torch.tensor(math.ceil(PATIENCE * solver.epoch) + wait)

    def _restricted(self, solver: RunView) -> Readings:
        terms, duals, x = self._terms, self._terms.duals(solver), solver.x
        value, violation = terms.relaxed(x, torch.abs)
        # Within a bounded dual set, a constraint acts as a penalty on its violation.
        storage = terms.storage
        largest_dual = storage.largest(terms.over_duals(duals, lambda _, y: terms.max(y.abs())))
        objective = value + 2 * largest_dual * violation
        largest = storage.largest(terms.max(part[x].abs()) for part in storage.grid())
        response = terms.primal_response(terms.adjoint(duals), 2 * largest)
        gap = (objective + terms.conjugates(duals) + response).abs()
        return Assessment(
            objective, torch.where(objective == 0, gap, quotient(gap, objective.abs())), False
        )
