"""The interface between the loop and whatever watches it."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from torch import Tensor

from torchspdhg.base.checks import whole

if TYPE_CHECKING:
    from torchspdhg.solver._spdhg import SPDHG

Readings = dict[str, Tensor]


class Monitor(ABC):
    """Measures a run every `every` epochs and at its end. A subclass defines `measure`.

    Tensors kept in `memory` go into checkpoints.
    """

    #: Set this to have `after_step` called, which rules out the compiled engines.
    watches_steps = False

    def __init__(self, every: int = 1) -> None:
        self.every = whole("every", every)
        self.memory: dict[str, Tensor] = {}

    def start(self, solver: "SPDHG") -> None:
        """Called once, before the monitor's first epoch with this solver."""
        self.memory = {}

    def after_step(self, solver: "SPDHG") -> None:  # noqa: B027
        """Called after every step if `watches_steps`."""

    def after_epoch(self, solver: "SPDHG") -> None:  # noqa: B027
        """Called after every epoch."""

    def due(self, solver: "SPDHG") -> bool:
        """Whether to measure after this epoch."""
        return solver.epoch % self.every == 0

    @abstractmethod
    def measure(self, solver: "SPDHG") -> Readings:
        """Named values, each with one entry per batch item."""

    def satisfied(self, readings: Readings) -> bool | None:
        """Whether the monitor's stopping rule is met, or `None` if it has none."""
        return None
