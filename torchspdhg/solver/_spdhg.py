"""The SPDHG loop."""

import copy
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, require_finite
from torchspdhg.base.checks import warn, whole
from torchspdhg.base.files import as_path
from torchspdhg.errors import InputError
from torchspdhg.kernels import choose_backend
from torchspdhg.solver import _checkpoint
from torchspdhg.solver import sampling as samplings
from torchspdhg.solver import steps as step_rules
from torchspdhg.solver._engine import Engine
from torchspdhg.solver._fused import FusedEngine
from torchspdhg.solver._monitor import Monitor, Readings
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._result import Result
from torchspdhg.solver._rows import RowEngine
from torchspdhg.solver._state import State

_REFRESH_EVERY = 50  # epochs between recomputations of z, which rounding lets drift from Aᵀy
_GUARD_EVERY = 10  # the most epochs between looks for NaN


class SPDHG:
    """The stochastic primal-dual hybrid gradient method. With one block it is PDHG.

    `sampling` and `steps` are objects of `torchspdhg.sampling` and `torchspdhg.steps`, or their
    names. `start` is the first image, by default zero. `compiled=False` keeps to the plain torch
    step, which also runs whenever autograd has to follow.
    """

    def __init__(
        self,
        problem: Problem,
        sampling: Any = "joint",
        steps: Any = "auto",
        *,
        seed: int = 0,
        start: Any = None,
        compiled: bool = True,
    ) -> None:
        began = time.perf_counter()
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a Problem, not {type(problem).__name__}")
        self._problem, self._seed = problem, whole("seed", seed, 0)
        self._sampling, self._rule = samplings._resolve(sampling), step_rules._resolve(steps)
        self._schedule = self._sampling._schedule(problem)
        with torch.no_grad():
            self._sizes = self._rule._sizes(problem, self._schedule)
        self._g = copy.copy(problem.g)  # a warm-started prox belongs to one run
        duals = [problem._zeros(block.A.range_shape) for block in problem.blocks]
        z, z_ahead = problem._zeros(problem.shape), problem._zeros(problem.shape)
        self._state = State(self._first_image(start), duals, z, z_ahead)
        parts = problem, self._g, self._schedule, self._sizes
        self._plain = self._engine = Engine(*parts)
        like = problem._like
        self._backend = problem.blocks[0].A._backend(like) or "torch"
        self._kernel_backend = "torch"
        if compiled and not self._needs_gradients():
            self._kernel_backend = problem.blocks[0].A._backend(like) or choose_backend(
                "auto", like.device
            )
        for engine in (FusedEngine(*parts), RowEngine(*parts)):
            if self._kernel_backend != "torch" and engine.suits():
                engine.prepare(self._kernel_backend)
                self._engine, self._backend = engine, self._kernel_backend
        self._last_check = False
        self._fingerprint: np.ndarray | None = None
        self._restored: dict[str, dict[str, Tensor]] = {}
        self._monitors: list[Monitor] = []
        self._records: list[dict[str, Any]] = []
        self._pending: np.ndarray | None = None
        self._seconds = self._elapsed = time.perf_counter() - began

    def _first_image(self, start: Any) -> Tensor:
        problem = self._problem
        x = problem._zeros(problem.shape)
        if start is not None:
            start, image = require_finite("start", as_tensor("start", start)), problem.image(x)
            if start.shape not in (image.shape, problem.image_shape):
                raise InputError(f"start has shape {tuple(start.shape)}, not {tuple(image.shape)}")
            image.copy_(start)
        return x

    def _needs_gradients(self) -> bool:
        functions = [self._g, *(block.f for block in self._problem.blocks)]
        return self.x.requires_grad or any(t.requires_grad for f in functions for t in f._tensors())

    @property
    def problem(self) -> Problem:
        """The problem being solved."""
        return self._problem

    @property
    def x(self) -> Tensor:
        """The current primal variable. Later steps may overwrite it: clone it to keep it."""
        return self._state.x

    @property
    def y(self) -> tuple[Tensor, ...]:
        """The current dual variable of each block."""
        return tuple(self._state.y)

    @property
    def epoch(self) -> int:
        """The number of finished epochs."""
        return self._state.epoch

    @property
    def probabilities(self) -> np.ndarray:
        """A copy of each block's chance of being in a step. For others, make a new solver."""
        chances = self._schedule.probabilities
        chances.flags.writeable = False
        return chances

    @property
    def tau(self) -> Tensor:
        """The current primal step."""
        return self._sizes.tau

    @property
    def sigma(self) -> tuple[Tensor, ...]:
        """The current dual step of each block, before any ramp filter."""
        return tuple(self._sizes.sigma(number) for number in range(len(self._problem.blocks)))

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The readings so far; see `Result`."""
        samples = {name: value for record in self._records for name, value in record.items()}
        return {
            name: np.array(
                [record.get(name, np.full(np.shape(sample), np.nan)) for record in self._records]
            )
            for name, sample in samples.items()
        }

    def step(self) -> None:
        """Take a single step."""
        self._advance(1)

    def _advance(self, most: int | None = None) -> None:
        """Take up to `most` steps, but none beyond the end of this epoch."""
        state, draws = self._state, self._pending
        draws = self._schedule.draw(self._seed, state.epoch) if draws is None else draws
        watching = [
            functools.partial(m.after_step, self) for m in self._monitors if m.watches_steps
        ]
        (self._plain if watching else self._engine).run(state, draws[:most], watching)
        self._pending = draws[most:] if most is not None and most < len(draws) else None
        if self._pending is not None:
            return
        state.epoch += 1
        if state.epoch % _REFRESH_EVERY == 0 and not state.z.requires_grad:
            drift = -state.z
            for block, y in zip(self._problem.blocks, state.y, strict=True):
                drift += block.A.T(y)
            state.z.add_(drift)
            state.z_ahead.add_(drift)
        with torch.no_grad():
            self._sizes.after_epoch(state)

    def solve(
        self,
        epochs: int = 100,
        monitors: Monitor | Sequence[Monitor] = (),
        callback: Callable[["SPDHG"], Any] | None = None,
    ) -> Result:
        """Run until a monitor's stopping rule is met, or `epochs` in all are done.

        `callback(solver)` is called after each epoch, and stops the run by returning `True`.
        NaN or infinity stops it too, with a warning and the last good image.
        """
        epochs, began = whole("epochs", epochs, 0), time.perf_counter()
        self._attach([monitors] if isinstance(monitors, Monitor) else list(monitors))
        good, ended, readings = (self.epoch, self.x.detach().clone()), None, {}
        verdicts: list[bool | None] = []
        while ended is None:
            tick = time.perf_counter()
            if self.epoch < epochs:
                self._advance()
                for monitor in self._monitors:
                    monitor.after_epoch(self)
            ended = "epochs" if self.epoch >= epochs else None
            due = [monitor for monitor in self._monitors if ended or monitor.due(self)]
            self._last_check = bool(ended)
            if guarded := ended or due or self.epoch % _GUARD_EVERY == 0:
                if not self._finite():
                    return self._give_up(*good, began)
                del good  # until after the monitors, which set the peak memory
            self._seconds += time.perf_counter() - tick
            readings = self._check(due) if due or ended else {}
            if guarded:
                good = self.epoch, self.x.detach().clone()
            verdicts = [monitor.satisfied(readings) for monitor in due]
            ended = "converged" if any(verdicts) else ended
            if callback is not None and callback(self) in (True,) and ended is None:
                ended = "callback"
        del good
        # A last look at an interrupted run must not change how it would have gone on.
        late = [monitor for monitor in self._monitors if monitor not in due]
        kept, records = (
            [copy.deepcopy(monitor.memory) for monitor in late],
            copy.deepcopy(self._records),
        )
        readings |= self._check(late)
        if ended == "epochs" and False in verdicts:
            gap = f", with a gap of {float(readings['gap'].max()):.2g}" if "gap" in readings else ""
            warn(f"stopped at the limit of {epochs} epochs before reaching the tolerance{gap}")
        result = self._result(self.x.clone(), readings, ended, began)
        self._records = records
        for monitor, memory in zip(late, kept, strict=True):
            monitor.memory = memory
        return result

    def save(self, path: Any) -> None:
        """Write a checkpoint between epochs, atomically. It holds plain arrays and no pickle."""
        _checkpoint.save(self, as_path(path))

    def restore(self, path: Any) -> None:
        """Continue from a checkpoint of the same problem, sampling, steps and seed.

        Pass `solve` the same kinds of monitor as before. On the CPU the run then goes on bit for bit.
        """
        _checkpoint.restore(self, as_path(path))

    def _attach(self, monitors: list[Monitor]) -> None:
        for number, monitor in enumerate(monitors):
            if not isinstance(monitor, Monitor):
                raise InputError(f"monitors must be Monitor objects, not {monitor!r}")
            if monitor not in self._monitors:
                with torch.no_grad():
                    monitor.start(self)
                monitor.memory |= self._restored.pop(f"{number}-{type(monitor).__name__}", {})
        self._monitors = monitors

    def _finite(self) -> bool:
        return bool((self.x.detach().sum() + self._state.z.detach().sum()).isfinite())

    @torch.no_grad()
    def _check(self, monitors: list[Monitor]) -> Readings:
        """Measure, and add the readings to this epoch's row of the history."""
        if not self._records or self._records[-1]["epoch"] != self.epoch:
            self._records.append({"epoch": self.epoch, "seconds": self._seconds})
        readings: Readings = {}
        for monitor in monitors:
            found = monitor.measure(self)
            readings |= found
            self._records[-1] |= {name: value.cpu().numpy().copy() for name, value in found.items()}
        return readings

    def _give_up(self, epoch: int, image: Tensor, began: float) -> Result:
        cause = "an operator or a function gives such values, or is not what it claims to be"
        if not self._sampling.proven:
            cause = f"{self._sampling!r} is outside the convergence theory"
        elif isinstance(self._rule, step_rules.Fixed) or any(
            b._norm is not None for b in self._problem.blocks
        ):
            cause = "the steps or norms that were given may be wrong"
        warn(f"NaN or infinity by epoch {self.epoch}: {cause}. Keeping the image of epoch {epoch}")
        duals = [torch.zeros_like(dual) for dual in self._state.y]
        self._state = State(
            image.clone(), duals, torch.zeros_like(image), torch.zeros_like(image), epoch
        )
        return self._result(image, {}, "diverged", began)

    def _result(self, x: Tensor, readings: Readings, ended: str, began: float) -> Result:
        objective = readings["objective"] if "objective" in readings else self._problem.objective(x)
        gap = readings.get(
            "gap", readings.get("restricted_gap", torch.full_like(objective, math.inf))
        )
        self._elapsed += time.perf_counter() - began
        settings = {"sampling": repr(self._sampling), "steps": repr(self._rule), "seed": self._seed}
        return Result(
            self._problem.image(x),
            objective,
            gap,
            certified="gap" in readings,
            epochs=self.epoch,
            ended=ended,
            history=self.history,
            seconds=self._elapsed,
            backend=self._backend,
            settings=settings | {"proven": self._sampling.proven},
        )
