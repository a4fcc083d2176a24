"""Taking a run's state out and putting it back: warm starts, snapshots and checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.precision import full_precision
from torchspdhg.arrays.tensors import as_array, as_tensor, require_finite
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.files import FilePath, as_path
from torchspdhg.base.plain import plain
from torchspdhg.errors import InputError
from torchspdhg.solver._checkpoint import Checkpoint
from torchspdhg.solver._identity import Identity, identity_of, matches_version_1
from torchspdhg.solver._monitor import Assessment, Monitor
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._result import Iterates, Result
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._state import State
from torchspdhg.solver._step_sizes import StepSizes
from torchspdhg.solver._view import RunView
from torchspdhg.solver.sampling import ByNorm, Importance, Sampling
from torchspdhg.solver.steps import Auto, StepRule

_WARM_BALANCE = 1.5  # of a cold start's, since the image has less far to go


def set_image(problem: Problem, x: Tensor, start: ArrayLike) -> None:
    """Copy a first image into the solver's variable."""
    given, image = require_finite("start", as_tensor("start", start)), problem.image(x)
    if given.shape not in (image.shape, problem.image_shape):
        raise InputError(f"start has shape {tuple(given.shape)}, not {tuple(image.shape)}")
    image.copy_(given)


def _under(prefix: str, variables: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): v for name, v in variables.items() if name.startswith(prefix)
    }


class Resumable(RunView, ABC):
    """The half of `SPDHG` that takes no steps."""

    _seed: int
    _sampling: Sampling
    _rule: StepRule
    settings: dict[str, Any]
    seconds: float

    def __init__(self, problem: Problem, schedule: Schedule, sizes: StepSizes, x: Tensor) -> None:
        super().__init__(problem, schedule, sizes, x)
        self._first_schedule, self._run = schedule, object()
        self._identity: Identity | None = None
        self._restored: dict[str, dict[str, Tensor]] = {}
        self._learnt: dict[str, Tensor] = {}
        self._monitors: list[Monitor] = []
        self._pending: np.ndarray | None = None

    @abstractmethod
    def _choose_engine(self) -> None: ...

    def _planned(self, problem: Problem) -> tuple[Schedule, StepSizes]:
        schedule = self._sampling.schedule(problem)
        if (schedule.count, schedule.data_count) != (problem.count, problem.data_count):
            raise InputError(f"the schedule of {self._sampling!r} is for another problem")
        return schedule, self._rule.sizes(problem, schedule)

    def _draw_with(self, pool: np.ndarray) -> None:
        """Each dual step follows its block's chance, which keeps the convergence condition."""
        if not (self._sizes.constant_within_epoch and self._sizes.theta == 1):
            raise InputError(
                f"{self._rule!r} needs chances that never change, unlike {self._sampling!r}"
            )
        self._schedule = replace(self._first_schedule, pool=pool)
        self._sizes.rescale(self._schedule.probabilities / self._first_schedule.probabilities)
        self._choose_engine()

    @full_precision()
    def warm_start(self, other: RunView | Result) -> None:
        """Take on the image, the duals and the balance of `other`, a run on blocks of the same shapes.

        A `Result` of other blocks, or one from a file, gives only its image.
        """
        source = other.iterates if isinstance(other, Result) else other
        if source is None or [v.shape for v in (source.x, *source.y)] != [
            v.shape for v in (self.x, *self.y)
        ]:
            if not isinstance(other, Result):
                raise InputError(
                    "a warm start needs a run whose image and blocks have the same shapes"
                )
            return set_image(self._problem, self.x, other.image.detach())
        x = self._g.nearest(source.x.detach().to(self.x))
        duals = [y.detach().to(self.x) for y in source.y]
        if isinstance(source, Iterates):
            z, counted, balance = torch.zeros_like(x), [0 * y for y in duals], source.balance
            # A finished run's balance suits its last digits, and would slow the way to another minimiser.
            if alike := source.digest is not None and source.digest == self._identified().digest:
                self._known_bound = source.bound.to(x.device)
        else:
            z, counted, balance = source.z.detach(), list(duals), source.sizes.memory["balance"]
            alike = type(self._sizes) is type(source.sizes)
        for number, block in enumerate(self._problem.blocks):
            duals[number] = block.f.nearest_dual(duals[number]).clone()
            if not torch.equal(duals[number], counted[number]):
                z = z + block.A.T(duals[number] - counted[number])
        self._state = State(x.clone(), duals, z.clone(), z.clone(), self.epoch, self.steps_taken)
        if alike and self._sizes.constant_within_epoch:
            self._sizes.remember(self._sizes.memory | {"balance": balance.detach().to(x)})
        elif isinstance(source, Iterates) and self._rule == Auto() and self._g.has_value:
            self._sizes.remember({"balance": _WARM_BALANCE * self._sizes.memory["balance"]})

    def _iterates(self, x: Tensor, last: Assessment, converged: bool) -> Iterates:
        proved = converged and last.certified and self._identified().exact
        return Iterates(
            x.detach(),
            [y.detach().clone() for y in self.y],
            self._sizes.memory["balance"].detach(),
            self._identified().digest if proved else None,
            (last.objective - last.gap * last.objective.abs()).detach(),
        )

    def variables(self) -> dict[str, Tensor]:
        """All that the next epoch depends on, by name. Later steps may overwrite these tensors."""
        if self._pending is not None:
            raise InputError("a checkpoint can be saved only between epochs")
        state = self._state
        found = {"x": state.x, "z": state.z, "z_ahead": state.z_ahead}
        found |= {f"y/{number}": y for number, y in enumerate(state.y)}
        found |= {f"steps/{name}": value for name, value in self._sizes.memory.items()}
        found |= {f"sampling/{name}": value for name, value in self._learnt.items()}
        found |= {"pool": torch.tensor(self._schedule.pool)} if self._learnt else {}
        return found | ({} if self._g.dual is None else {"prox": self._g.dual})

    def resume_from(self, variables: Mapping[str, Tensor], epoch: int, steps: int = 0) -> None:
        """Go on from copies of some `variables()`, as after so many finished `epoch`s and `steps`."""
        own = {name: value.clone() for name, value in variables.items()}
        duals = [own[f"y/{number}"] for number in range(len(self.y))]
        self._state = State(own["x"], duals, own["z"], own["z_ahead"], epoch, steps)
        self._pending, self._g.dual = None, own.get("prox")
        self._sizes.remember(_under("steps/", own))
        if "pool" in own or self._learnt:
            self._draw_with(as_array(own.get("pool", self._first_schedule.pool)))
        self._learnt = _under("sampling/", own)

    def _identified(self) -> Identity:
        if self._identity is None:
            method = self._seed, self._sampling, self._rule
            self._identity = identity_of(self._problem, self._first_schedule.probabilities, *method)
        return self._identity

    def save(self, path: FilePath) -> None:
        """Write a checkpoint to `path` between epochs, atomically. It holds plain arrays and no pickle."""
        state, identity = self._state, self._identified()
        arrays: dict[str, Any] = self.variables() | {"probes": identity.probes}
        arrays |= {f"history/{name}": column for name, column in self.history.items()}
        for number, monitor in enumerate(self._monitors):
            if monitor.run is self._run:
                prefix = f"monitor/{number}-{type(monitor).__name__}/"
                arrays |= {prefix + name: value for name, value in monitor.memory.items()}
        header = {"digest": identity.digest, "epoch": state.epoch, "steps": state.steps}
        header |= {"seconds": self.seconds, "settings": plain(self.settings)}
        Checkpoint(header, {name: as_array(v) for name, v in arrays.items()}).write(as_path(path))

    def restore(self, path: FilePath) -> None:
        """Continue from a checkpoint of the same problem, sampling, steps and seed.

        Pass `solve` the same kinds of monitor as before. On the CPU the run then goes on bit for bit.
        """
        stored = Checkpoint.read(path := as_path(path))
        header, arrays = stored.header, stored.arrays
        by_norm = header["version"] == 1 or header["settings"].get("sampling") == repr(ByNorm())
        if by_norm and self._sampling == Importance():  # which is what that name meant in version 1
            self._sampling, self._identity = ByNorm(), None
            self._schedule, self._sizes = self._planned(self._problem)
            self._first_schedule, self.settings["sampling"] = self._schedule, repr(self._sampling)
            self._choose_engine()
        if header["version"] == 1:
            same = matches_version_1(self, self._seed, header["digest"], arrays["probes"])
        else:
            same = self._identified().matches(header["digest"], arrays["probes"])
        if not same:
            raise InputError(
                f"{path} belongs to other data or other settings; remove it, or repeat the first run's settings"
            )

        def like(name: str, present: Tensor) -> Tensor:
            if name not in arrays or arrays[name].shape != present.shape:
                raise InputError(f"{path} is not a readable checkpoint: its {name} does not fit")
            return torch.from_numpy(arrays[name]).to(present).contiguous()

        def placed(prefix: str) -> dict[str, Tensor]:
            found = {name: torch.from_numpy(array) for name, array in stored.under(prefix).items()}
            # Monitors keep their counters on the host.
            return {
                n: t.to(self.x.device) if (t.ndim and prefix != "pool") or prefix == "steps/" else t
                for n, t in found.items()
            }

        self._pending = None
        variables = {
            prefix + name: value
            for prefix in ("steps/", "sampling/", "pool", "prox")
            for name, value in placed(prefix).items()
        }
        sized = {n: v for n, v in self.variables().items() if n[0] in "xyz" or n == "steps/balance"}
        variables |= {name: like(name, present) for name, present in sized.items()}
        self.resume_from(variables, header["epoch"], header["steps"])
        self._monitors, self.seconds = [], header["seconds"]
        # A bound proves something only of the very problem that it was found for.
        trusted = header["version"] > 1 and self._identified().exact
        self._restored = {}
        for name, value in placed("monitor/").items():
            owner, _, short = name.partition("/")
            if trusted or short != "bound":
                self._restored.setdefault(owner, {})[short] = value
        columns = stored.under("history/")
        self._records = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
