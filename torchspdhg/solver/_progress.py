"""How far the image moves, and how far it is from another."""

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor, item_norm, require_finite
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import non_negative
from torchspdhg.errors import InputError
from torchspdhg.solver._monitor import Monitor, Readings
from torchspdhg.solver._view import RunView


class _Relative(Monitor):
    name: str

    def __init__(self, tol: float, every: int) -> None:
        super().__init__(every)
        self.tol = non_negative("tol", tol)

    def _reading(self, solver: RunView, image: Tensor, reference: Tensor) -> Readings:
        batch_ndim = len(solver.problem.batch_shape)
        difference = item_norm(image - reference, batch_ndim)
        size = item_norm(reference.expand_as(image), batch_ndim)
        return {self.name: torch.where(difference == 0, 0, difference / size)}

    def satisfied(self, readings: Readings) -> bool | None:
        return bool((readings[self.name] <= self.tol).all()) if self.tol else None


class Change(_Relative):
    """ "change": how far the image moved since the last check, relative to its size; stops at `tol`.

    A small change proves nothing about the distance to the solution.

    Args:
        tol: Stop once every item's reading is at most this; 0 never stops.
        every: The epochs between readings.
    """

    name = "change"

    def __init__(self, tol: float = 0.0, every: int = 1) -> None:
        super().__init__(tol, every)

    def start(self, solver: RunView) -> None:
        self.memory = {"image": solver.problem.image(solver.x).clone()}

    def measure(self, solver: RunView) -> Readings:
        image = solver.problem.image(solver.x)
        readings = self._reading(solver, self.memory["image"], image)
        self.memory["image"].copy_(image)
        return readings

    def satisfied(self, readings: Readings) -> bool | None:
        # From a zero start the image stays at zero until the duals have grown.
        return super().satisfied(readings) and bool(self.memory["image"].any())


class Distance(_Relative):
    """ "distance": `‖image − reference‖ / ‖reference‖`; stops at `tol`.

    Args:
        reference: An image of the problem's shape, with or without its batch axes.
        tol: Stop once every item's reading is at most this; 0 never stops.
        every: The epochs between readings.
    """

    name = "distance"

    def __init__(self, reference: ArrayLike, tol: float = 0.0, every: int = 1) -> None:
        super().__init__(tol, every)
        self._reference = require_finite("reference", as_tensor("reference", reference))

    def start(self, solver: RunView) -> None:
        image = solver.problem.image(solver.x)
        if self._reference.shape not in (image.shape, solver.problem.image_shape):
            raise InputError(
                f"reference has shape {tuple(self._reference.shape)}, not {tuple(image.shape)}"
            )
        self._reference = self._reference.to(image)

    def measure(self, solver: RunView) -> Readings:
        return self._reading(solver, solver.problem.image(solver.x), self._reference)
