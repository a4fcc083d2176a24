"""The interface between the loop and whatever watches it."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchspdhg.base.checks import whole
from torchspdhg.solver._view import RunView

Readings = dict[str, Tensor]


class Assessment(Readings):
    """Readings that also become the result's `objective` and `gap`. No other reading does."""

    def __init__(self, objective: Tensor, gap: Tensor, certified: bool) -> None:
        super().__init__({"objective": objective, "gap" if certified else "restricted_gap": gap})
        self.objective, self.gap, self.certified = objective, gap, certified


class Monitor(ABC):
    """Measures a run every `every` epochs and at its end. A subclass defines `measure`.

    Tensors kept in `memory` go into checkpoints.

    Args:
        every: The epochs between readings.
    """

    #: Set this to have `after_step` called, which rules out the compiled engines.
    watches_steps = False
    #: Stands for the run that `memory` is about. Another solver starts the monitor afresh.
    run: object = None

    def __init__(self, every: int = 1) -> None:
        self.every = whole("every", every)
        self.memory: dict[str, Tensor] = {}

    def start(self, solver: RunView) -> None:
        """Called before the monitor's first epoch with this solver."""
        self.memory = {}

    def after_step(self, solver: RunView) -> None:  # noqa: B027
        """Called after every step if `watches_steps`."""

    def after_epoch(self, solver: RunView) -> None:  # noqa: B027
        """Called after every epoch."""

    def due(self, solver: RunView) -> bool:
        """Whether to measure after this epoch."""
        return solver.epoch % self.every == 0

    def epochs_left(self, solver: RunView) -> float | None:
        """About how many more epochs the stopping rule needs, if that can be foreseen."""
        return None

    @abstractmethod
    def measure(self, solver: RunView) -> Readings:
        """Named values, each with one entry per batch item."""

    def satisfied(self, readings: Readings) -> bool | None:
        """Whether the monitor's stopping rule is met, or `None` if it has none."""
        return None
