"""The SPDHG loop."""

import contextlib
import copy
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchspdhg.arrays.precision import autocasting, full_precision
from torchspdhg.arrays.tensors import as_array
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import warn, whole
from torchspdhg.base.notes import Caution
from torchspdhg.errors import InputError
from torchspdhg.functionals import Functional
from torchspdhg.kernels import choose_backend
from torchspdhg.solver._engine import Engine
from torchspdhg.solver._fused import FusedEngine
from torchspdhg.solver._generalized import GeneralizedEngine
from torchspdhg.solver._monitor import Assessment, Monitor, Readings
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._result import Result
from torchspdhg.solver._resumable import Resumable, set_image
from torchspdhg.solver._rows import RowEngine
from torchspdhg.solver._slabs import SlabEngine, SlabProblem
from torchspdhg.solver._state import State
from torchspdhg.solver.sampling import SamplingLike
from torchspdhg.solver.sampling import resolve as resolve_sampling
from torchspdhg.solver.steps import Fixed, StepRule
from torchspdhg.solver.steps import resolve as resolve_rule

_REFRESH_EVERY = 50  # epochs between recomputations of z, which rounding lets drift from Aᵀy
_GUARD_EVERY = 10  # the most epochs between looks for NaN

Callback = Callable[["SPDHG"], object]
Findings = list[tuple[Monitor, Readings]]


def _first_image(problem: Problem, start: ArrayLike | Result | None) -> Tensor:
    x = problem.storage.zeros(problem.shape, "x")
    if start is not None and not isinstance(start, Result):
        set_image(problem, x, start)
    return x


class SPDHG(Resumable):
    """The stochastic primal-dual hybrid gradient method. With one block it is PDHG.

    `seconds` is the history's clock, and `settings` go into the result and into checkpoints.

    Args:
        problem: What to minimise.
        sampling: A `sampling.Sampling` or its name, a list of chances, or a function that weighs the
            list of blocks.
        steps: A `steps.StepRule`, or its name.
        seed: Seeds the random numbers, which never come from a global generator.
        start: The first image, by default zero; or an earlier `Result`, which brings its duals too.
        compiled: False keeps to the plain torch step, which also runs whenever autograd has to follow.

    Example:
        >>> problem = tsp.problems.ridge(np.eye(3), np.array([2.0, 4.0, 6.0]), 1.0)
        >>> tsp.SPDHG(problem).solve(500, tsp.monitors.Gap(1e-9)).image.round(decimals=2).tolist()
        [1.0, 2.0, 3.0]
    """

    @full_precision()
    def __init__(
        self,
        problem: Problem,
        sampling: SamplingLike = "joint",
        steps: StepRule | str = "auto",
        *,
        seed: int = 0,
        start: ArrayLike | Result | None = None,
        compiled: bool = True,
    ) -> None:
        began = time.perf_counter()
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, not {type(problem).__name__}")
        self._seed = whole("seed", seed, 0)
        self._sampling, self._rule = resolve_sampling(sampling), resolve_rule(steps)
        super().__init__(problem, *self._planned(problem), _first_image(problem, start))
        self._compiled, schedule = compiled, self._schedule
        self._choose_engine()
        self._in_theory = self._sampling.proven and schedule.order is None
        self.settings = {
            "sampling": repr(self._sampling),
            "steps": repr(self._rule),
            "seed": self._seed,
            "proven": self._in_theory and all(f.exact_prox for f in self._functions()),
        }
        self._limit = 0
        if isinstance(start, Result):
            self.warm_start(start)
        self.seconds, self._monitoring = time.perf_counter() - began, 0.0

    def _functions(self) -> Iterator[Functional]:
        yield self._g
        yield from (block.f for block in self._problem.blocks)

    def _choose_engine(self) -> None:
        problem = self._problem
        parts = problem, self._g, self._schedule, self._sizes
        self._plain = self._engine = Engine(*parts)
        own = problem.blocks[0].A.backend_for(problem.like)
        self._backend = own or "torch"
        if isinstance(problem, SlabProblem):
            self._plain = self._engine = engine_in_slabs = SlabEngine(*parts)
            self._kernel_backend = self._backend
            return engine_in_slabs.prepare(self._backend)
        arrays = [tensor for f in self._functions() for tensor in f.arrays()]
        if self._compiled and not any(tensor.requires_grad for tensor in (self.x, *arrays)):
            self._kernel_backend = own or choose_backend("auto", problem.like.device)
        for engine in (FusedEngine(*parts), GeneralizedEngine(*parts), RowEngine(*parts)):
            if self._kernel_backend != "torch" and engine.suits():
                engine.prepare(self._kernel_backend)
                self._engine, self._backend = engine, self._kernel_backend

    def step(self) -> None:
        """Take a single step."""
        self.advance(1)

    def advance(self, most: int | None = None) -> None:
        """Take up to `most` steps, but none beyond the end of this epoch, and measure nothing."""
        with full_precision() if autocasting() else contextlib.nullcontext():
            self._advance(most)

    def _advance(self, most: int | None) -> None:
        self._own_duals()
        state, draws = self._state, self._pending
        draws = self._schedule.draw(self._seed, state.epoch) if draws is None else draws
        watching = [functools.partial(m.after_step, self) for m in self._own() if m.watches_steps]
        if len(taken := draws[: most if most is None else whole("most", most)]):
            (self._plain if watching else self._engine).run(state, taken, watching)
        self._pending = draws[most:] if most is not None and most < len(draws) else None
        if self._pending is not None:
            return
        state.epoch += 1
        if state.epoch % _REFRESH_EVERY == 0 and not state.z.requires_grad:
            self._refresh_z()
        self._sizes.after_epoch(state)
        with torch.no_grad():
            if (pool := self._sampling.revised(self, self._learnt)) is not None:
                self._draw_with(pool)

    def _refresh_z(self) -> None:
        problem, state, storage = self._problem, self._state, self._problem.storage
        fresh = storage.zeros(problem.shape)
        storage.adjoint(state.y, [block.A for block in problem.regularizers], fresh)
        for part in storage.grid():
            drift = part[fresh].sub_(part[state.z])
            part.edit(state.z).add_(drift)
            part.edit(state.z_ahead).add_(drift)

    @full_precision()
    def solve(
        self,
        epochs: int = 100,
        monitors: Monitor | Sequence[Monitor] = (),
        callback: Callback | None = None,
    ) -> Result:
        """Run until a monitor's stopping rule is met. NaN or infinity stops it too, with a warning.

        Args:
            epochs: The most epochs in all, those of earlier calls included.
            monitors: One or more, whose readings go into the history.
            callback: Called with the solver after each epoch. It stops the run by returning `True`.
        """
        epochs, began = whole("epochs", epochs, 0), time.perf_counter() - self.seconds
        self._attach([monitors] if isinstance(monitors, Monitor) else list(monitors))
        self._own_duals()
        good, ended, self._limit = self._snapshot(), None, epochs
        found: Findings = []
        verdicts: list[bool | None] = []
        while ended is None:
            tick = time.perf_counter()
            self._attach(self._monitors)  # a callback may have lent one to another solver
            if self.epoch < epochs:
                self.advance()
                for monitor in self._monitors:
                    monitor.after_epoch(self)
            ended = "epochs" if self.epoch >= epochs else None
            self._finishing = bool(ended)
            due = [monitor for monitor in self._monitors if ended or monitor.due(self)]
            if guarded := ended or due or self.epoch % _GUARD_EVERY == 0:
                if not self._finite():
                    return self._give_up(*good, began)
                del good  # until after the monitors, which set the peak memory
            self.seconds += time.perf_counter() - tick
            found = self._check(due) if due or ended else []
            if guarded:
                good = self._snapshot()
            everything = {name: value for _, own in found for name, value in own.items()}
            verdicts = [monitor.satisfied(everything | own) for monitor, own in found]
            ended = "converged" if any(verdicts) else ended
            if callback is not None and callback(self) in (True,) and ended is None:
                ended = "callback"
        del good
        self._attach(self._monitors)
        # A last look at an interrupted run must not change how it would have gone on.
        late = [monitor for monitor in self._monitors if not any(monitor is m for m in due)]
        kept, records = [copy.deepcopy(m.memory) for m in late], copy.deepcopy(self._records)
        found = self._check(late, found)
        result = self._result(self._problem.storage.copy(self.x), found, ended, began)
        if ended == "epochs" and False in verdicts:
            gap = f", with a gap of {float(result.gap.max()):.2g}" if result.certified else ""
            text = f"stopped at the limit of {epochs} epochs before reaching the tolerance{gap}"
            _caution(result, "epoch-limit", text, f"--epochs {max(3 * epochs, 300)}")
        self._records = records
        for monitor, memory in zip(late, kept, strict=True):
            monitor.memory = memory
        return result

    @property
    def epochs_left(self) -> float | None:
        """About how many more epochs `solve` will take, or `None` if nothing tells."""
        foreseen = [left for m in self._own() if (left := m.epochs_left(self)) is not None]
        return min(*foreseen, self._limit - self.epoch) if foreseen else None

    def _own(self) -> list[Monitor]:
        return [monitor for monitor in self._monitors if monitor.run is self._run]

    def _attach(self, monitors: list[Monitor]) -> None:
        for number, monitor in enumerate(monitors):
            if not isinstance(monitor, Monitor):
                raise InputError(f"monitors must be Monitor objects, not {monitor!r}")
            if not any(monitor is known for known in self._own()):
                with torch.no_grad():
                    monitor.start(self)
                monitor.run = self._run
                monitor.memory |= self._restored.pop(f"{number}-{type(monitor).__name__}", {})
        self._monitors = monitors

    @torch.no_grad()
    def _snapshot(self) -> tuple[int, Tensor]:
        return self.epoch, self._problem.storage.copy(self.x)

    @torch.no_grad()
    def _finite(self) -> bool:
        storage = self._problem.storage
        sums = (part[self.x].sum() + part[self.z].sum() for part in storage.grid())
        return storage.everywhere(total.isfinite() for total in sums)

    @torch.no_grad()
    def _check(self, monitors: list[Monitor], earlier: Findings | None = None) -> Findings:
        """Measure, and add the readings to this epoch's row of the history."""
        if not self._records or self._records[-1]["epoch"] != self.epoch:
            self._records.append({"epoch": self.epoch, "seconds": self.seconds})
        found = [*(earlier or []), *((monitor, monitor.measure(self)) for monitor in monitors)]
        # An assessment's names are its own: a reading that shares one cannot hide it.
        for _, readings in sorted(found, key=lambda pair: isinstance(pair[1], Assessment)):
            self._records[-1] |= {name: as_array(value).copy() for name, value in readings.items()}
        return found

    def _give_up(self, epoch: int, image: Tensor, began: float) -> Result:
        cause = "an operator or a function gives such values, or is not what it claims to be"
        if not self._in_theory:
            cause = f"{self._sampling!r} is outside the convergence theory"
        elif isinstance(self._rule, Fixed) or any(
            block.given_norm is not None for block in self._problem.blocks
        ):
            cause = "the steps or norms that were given may be wrong"
        text = f"NaN or infinity by epoch {self.epoch}: {cause}. Keeping the image of epoch {epoch}"
        self._state = State.at(self._problem.storage.copy(image, "x"), self._problem, epoch)
        result = self._result(image, [], "diverged", began)
        _caution(result, "diverged", text)
        return result

    def _result(self, x: Tensor, found: Findings, ended: str, began: float) -> Result:
        assessments = [readings for _, readings in found if isinstance(readings, Assessment)]
        if assessments:
            # A doubt outweighs a proof; among proofs, the tightest holds.
            last = min(assessments, key=lambda one: (one.certified, float(one.gap.sum())))
        else:
            objective = self._problem.objective(x)
            last = Assessment(objective, torch.full_like(objective, math.inf), False)
        self._monitoring += time.perf_counter() - began - self.seconds
        result = Result(
            self._problem.image(x),
            last.objective,
            last.gap,
            certified=last.certified and bool(last.gap.isfinite().all()),
            epochs=self.epoch,
            ended=ended,
            history=self.history,
            seconds=self.seconds + self._monitoring,
            backend=self._backend,
            settings=dict(self.settings),
            iterates=self._iterates(x, last, ended == "converged") if torch.is_tensor(x) else None,
        )
        if last.certified and not last.objective.isfinite().all():
            text = "the objective is infinite at this image, as when a Poisson mean is below zero"
            _caution(result, "uncertified", f"{text}, so no gap is certified")
        return result


def _caution(result: Result, kind: str, message: str, cure: str = "") -> None:
    """Warn, and keep the warning with the result. `cure` is what to add to the command line."""
    message = f"{message} ({cure})" if cure else message
    result.warnings.append({"kind": kind, "message": message, "cure": cure})
    warn(Caution(message, kind))
