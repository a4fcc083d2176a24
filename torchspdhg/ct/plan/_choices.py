"""How a problem is to be solved, and with what. The `Model` says what the problem is."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from torchspdhg.arrays.devices import free_memory
from torchspdhg.arrays.types import Device
from torchspdhg.base.checks import named, non_negative, whole
from torchspdhg.errors import InputError
from torchspdhg.kernels import BACKENDS
from torchspdhg.kernels.devices import choose_device
from torchspdhg.operators.partitions import Subsets
from torchspdhg.options import parsers
from torchspdhg.solver.sampling import SamplingLike
from torchspdhg.solver.sampling import resolve as resolve_sampling
from torchspdhg.solver.steps import StepRule
from torchspdhg.solver.steps import resolve as resolve_rule

#: In place of a device: a rank that the user starts on another machine.
REMOTE = "remote"
_SHARE = 0.8  # of the free memory, if no budget is given


@dataclass(frozen=True)
class Method:
    """The subsets, the sampling, the steps, the start and the stop, as `reconstruct` describes them."""

    subsets: Subsets | None = None
    partition: str = "interleaved"
    sampling: SamplingLike = "joint"
    steps: StepRule | str = "auto"
    start: Any = "fbp"
    epochs: int = 300
    tol: float = 1e-3
    seed: int = 0
    backend: str = "auto"

    def __post_init__(self) -> None:
        resolve_sampling(self.sampling)
        resolve_rule(self.steps)
        named("backend", self.backend, BACKENDS)
        vars(self).update(
            tol=non_negative("tol", self.tol),
            epochs=whole("epochs", self.epochs, 0),
            seed=whole("seed", self.seed, 0),
        )

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Method":
        """The method among the options of the command line or a TOML file."""
        return cls(**{name: options[name] for name in METHOD_OPTIONS if name in options})

    @property
    def starts_from_fbp(self) -> bool:
        """Whether the first image is a smooth FBP, where the geometry has one."""
        return isinstance(self.start, str) and self.start == "fbp"


METHOD_OPTIONS = tuple(field.name for field in dataclasses.fields(Method))


@dataclass(frozen=True)
class Resources:
    """One `device`, or the `ranks` that share a volume; and each one's `memory` in bytes.

    Without a figure, the budget is most of the free memory, and the host's is divided among so many `sharers`.
    """

    device: torch.device
    ranks: tuple[str, ...] = ()
    memory: int | None = None
    sharers: float = 1.0

    @classmethod
    def from_options(cls, options: Mapping[str, Any], default: Device = "auto") -> "Resources":
        """From "device", "devices" and "memory", each of which may be missing or `None`."""
        device, devices, memory = (options.get(name) for name in ("device", "devices", "memory"))
        memory = None if memory is None else parsers.byte_count("memory", memory)
        if devices is None:
            return cls(choose_device(default if device is None else device), (), memory)
        if device not in (None, "auto"):
            raise InputError("give either device (--device) or devices (--devices), not both")
        names = parsers.devices("devices", devices)
        ranks = tuple(REMOTE if name == REMOTE else str(choose_device(name)) for name in names)
        if set(ranks) == {REMOTE}:
            raise InputError("devices must name at least one device of this machine")
        return cls(next(torch.device(name) for name in ranks if name != REMOTE), ranks, memory)

    @property
    def local(self) -> list[torch.device]:
        """The device of each rank on this machine."""
        return [torch.device(name) for name in self.ranks if name != REMOTE] or [self.device]

    def budget(self) -> int:
        """The bytes that each rank may take."""

        def share(device: torch.device) -> float:
            sharers = self.local.count(device) * (1 if device.type == "cuda" else self.sharers)
            return _SHARE * free_memory(device) / sharers

        return self.memory or int(min(map(share, self.local)))

    def reading_budget(self) -> int:
        """The bytes of the host that reading rows may take."""
        return min(self.budget(), int(_SHARE * free_memory() / self.sharers))
