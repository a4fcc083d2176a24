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
from torchspdhg.compat import checkpoints as compat
from torchspdhg.errors import InputError
from torchspdhg.solver._identity import Identity, identity_of, probes_of
from torchspdhg.solver._monitor import Assessment, Monitor
from torchspdhg.solver._problem import Problem
from torchspdhg.solver._result import Iterates, Result
from torchspdhg.solver._schedule import Schedule
from torchspdhg.solver._state import State
from torchspdhg.solver._step_sizes import StepSizes
from torchspdhg.solver._view import RunView
from torchspdhg.solver.sampling import ByNorm, Importance, Sampling
from torchspdhg.solver.steps import Auto, StepRule
from torchspdhg.storage import Checkpoint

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
        self._shares_duals = False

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

    def _own_duals(self) -> None:
        """Make sure that changing the duals in place changes no earlier result."""
        if self._shares_duals:
            self._state.y, self._shares_duals = [y.clone() for y in self.y], False

    def _iterates(self, x: Tensor, last: Assessment, converged: bool) -> Iterates:
        """A result's iterates. They share the solver's duals, which it copies only if it goes on."""
        self._shares_duals = True
        proved = converged and last.certified and self._identified().exact
        return Iterates(
            x.detach(),
            [y.detach() for y in self.y],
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
        self._take_on({name: value.clone() for name, value in variables.items()}, epoch, steps)

    def _take_on(self, own: Mapping[str, Tensor], epoch: int, steps: int) -> None:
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
        self._problem.storage.save(as_path(path), Checkpoint(header, arrays))

    def restore(self, path: FilePath) -> None:
        """Continue from a checkpoint of the same problem, sampling, steps and seed.

        Pass `solve` the same kinds of monitor as before. On the CPU the run then goes on bit for bit.
        """
        stored = self._problem.storage.load(path := as_path(path))
        header, arrays, like = stored.header, stored.arrays, self._problem.like
        if compat.means_by_norm(header) and self._sampling == Importance():
            self._sampling, self._identity = ByNorm(), None
            self._schedule, self._sizes = self._planned(self._problem)
            self._first_schedule, self.settings["sampling"] = self._schedule, repr(self._sampling)
            self._choose_engine()
        same, trusted = self._recognises(stored)
        if not same:
            raise InputError(
                f"{path} belongs to other data or other settings; remove it, or repeat the first run's settings"
            )

        def placed(prefix: str) -> dict[str, Tensor]:
            found = stored.under(prefix)
            for name, array in found.items():
                if isinstance(array, np.ndarray):
                    # Monitors keep their counters on the host.
                    on_host = prefix == "pool" or (not array.ndim and prefix != "steps/")
                    found[name] = torch.from_numpy(array).to("cpu" if on_host else like.device)
            return found

        self._pending = None
        variables = {
            prefix + name: value
            for prefix in ("steps/", "sampling/", "pool", "prox")
            for name, value in placed(prefix).items()
        }
        for name, present in self.variables().items():
            if name in ("x", "z", "z_ahead", "steps/balance") or name.startswith("y/"):
                if name not in arrays or (array := arrays[name]).shape != present.shape:
                    raise InputError(
                        f"{path} is not a readable checkpoint: its {name} does not fit"
                    )
                in_memory = isinstance(array, np.ndarray)
                variables[name] = (
                    torch.from_numpy(array).to(like).contiguous() if in_memory else array
                )
        self._take_on(variables, header["epoch"], header["steps"])
        self._monitors, self.seconds = [], header["seconds"]
        self._restored = {}
        for name, value in placed("monitor/").items():
            owner, _, short = name.partition("/")
            if trusted or short != "bound":
                self._restored.setdefault(owner, {})[short] = value
        columns = stored.under("history/")
        self._records = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]

    def _recognises(self, stored: Checkpoint) -> tuple[bool, bool]:
        """Whether the checkpoint is of this run, and whether that is so sure that its lower bound
        holds here.
        """
        header, probes = stored.header, stored.arrays["probes"]
        if compat.is_identified_by_its_folder(header):
            return True, False
        if compat.is_identified_by_probes(header):
            outline = [tuple(v.shape) for v in (self.x, *self.y)], self._seed, str(self.x.dtype)
            least, problem = self.probabilities.min(), self._problem
            return compat.same_probes(
                header, probes, outline, least, lambda: probes_of(problem)
            ), False
        return self._identified().matches(header["digest"], probes), self._identified().exact
