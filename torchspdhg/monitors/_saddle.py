"""The paper's measures of a primal-dual pair, at the last iterate or at the ergodic average."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_tensor
from torchspdhg.arrays.types import ArrayLike, Duals
from torchspdhg.base.checks import positive
from torchspdhg.certificate import Terms
from torchspdhg.errors import InputError
from torchspdhg.solver import Monitor, Readings, RunView


def saddle_point(solver: RunView, x: ArrayLike, y: Duals) -> tuple[Tensor, list[Tensor]]:
    """A user's `x` and duals, checked against the solver's and placed beside them."""
    duals = list(y) if isinstance(y, list | tuple) else [y]
    given, wanted = [as_tensor("the saddle point", v) for v in (x, *duals)], [solver.x, *solver.y]
    if [v.shape for v in given] != [v.shape for v in wanted]:
        raise InputError("the saddle point must have the shapes of solver.x and solver.y")
    placed = [v.to(solver.x) for v in given]
    return placed[0], placed[1:]


class _OfPair(Monitor):
    """With `ergodic`, measures the mean of the iterates, and prefixes each name with "ergodic_"."""

    def __init__(self, *, every: int = 1, ergodic: bool = False) -> None:
        super().__init__(every)
        self.watches_steps = ergodic

    def start(self, solver: RunView) -> None:
        self.memory, self._terms = {"count": torch.tensor(0)}, Terms(solver)

    def after_step(self, solver: RunView) -> None:
        self.memory["count"] += 1
        share = 1 / int(self.memory["count"])
        for number, value in enumerate([solver.x, *self._terms.duals(solver)]):
            mean = self.memory.get(f"mean{number}", value).detach()
            self.memory[f"mean{number}"] = torch.lerp(mean, value.detach(), share)

    def pair(self, solver: RunView) -> tuple[Tensor, list[Tensor]]:
        """The `x` and the duals that this monitor measures."""
        x, *duals = (
            self.memory.get(f"mean{n}", value)
            for n, value in enumerate([solver.x, *self._terms.duals(solver)])
        )
        return x, duals

    def measure(self, solver: RunView) -> Readings:
        readings = self._of(solver, *self.pair(solver))
        return {"ergodic_" * self.watches_steps + name: value for name, value in readings.items()}

    @abstractmethod
    def _of(self, solver: RunView, x: Tensor, duals: list[Tensor]) -> Readings: ...


class Objective(_OfPair):
    """ "objective": the value, which is infinite while a constraint is violated.

    Args:
        every: The epochs between readings.
        ergodic: Whether to measure the average of the iterates, which takes the plain loop.
    """

    def _of(self, solver: RunView, x: Tensor, duals: list[Tensor]) -> Readings:
        return {"objective": solver.problem.objective(x)}


class Feasibility(_OfPair):
    """ "infeasibility": the distance of `Ax` from its constraints; and "value": the rest of the objective.

    Args:
        every: The epochs between readings.
        ergodic: Whether to measure the average of the iterates, which takes the plain loop.
    """

    def _of(self, solver: RunView, x: Tensor, duals: list[Tensor]) -> Readings:
        value, squares = self._terms.relaxed(x, torch.square)
        return {"infeasibility": squares.sqrt(), "value": value}


class RestrictedGap(_OfPair):
    """ "box_gap": the absolute gap over `‖x‖∞ ≤ primal_radius` and `‖y‖∞ ≤ dual_radius`.

    Args:
        primal_radius: The largest entry of `x` in the box.
        dual_radius: The largest entry of `y` in the box.
        every: The epochs between readings.
        ergodic: Whether to measure the average of the iterates, which takes the plain loop.
    """

    def __init__(
        self, primal_radius: float, dual_radius: float, *, every: int = 1, ergodic: bool = False
    ) -> None:
        super().__init__(every=every, ergodic=ergodic)
        self._radii = positive("primal_radius", primal_radius), positive("dual_radius", dual_radius)

    def _of(self, solver: RunView, x: Tensor, duals: list[Tensor]) -> Readings:
        terms = self._terms
        primal, dual = (x.new_full(terms.problem.batch_shape, radius) for radius in self._radii)
        gap = (
            terms.g.value(x, terms.batch_ndim)
            + terms.conjugates(duals)
            + terms.primal_response(terms.adjoint(duals), primal)
        )
        for block in terms.blocks:
            gap = gap + terms.dual_response(block.f, block.A(x), dual)
        return {"box_gap": gap}


class SmoothedGap(_OfPair):
    """ "smoothed_gap": the gap with penalties on leaving a centre.

    Args:
        alpha: The weight of the penalty on the primal variable.
        beta: The weight of the penalty on the duals.
        center: A pair `(x, y)`; by default the measured pair itself.
        every: The epochs between readings.
        ergodic: Whether to measure the average of the iterates, which takes the plain loop.
    """

    def __init__(
        self,
        alpha: float,
        beta: float,
        center: tuple[ArrayLike, Duals] | None = None,
        *,
        every: int = 1,
        ergodic: bool = False,
    ) -> None:
        super().__init__(every=every, ergodic=ergodic)
        self._alpha = positive("alpha", alpha)
        self._beta = positive("beta", beta)
        self._center = center

    def _of(self, solver: RunView, x: Tensor, duals: list[Tensor]) -> Readings:
        terms, alpha, beta, ndim = self._terms, self._alpha, self._beta, self._terms.batch_ndim
        middle, dual_middle = (
            (x, duals) if self._center is None else saddle_point(solver, *self._center)
        )
        z = terms.adjoint(duals)
        u = terms.g.prox(middle - z / alpha, 1 / alpha)
        gap = (
            terms.g.value(x, ndim)
            - terms.g.value(u, ndim)
            - terms.dot(z, u)
            - alpha / 2 * terms.sum((u - middle) ** 2)
        )
        for block, y in zip(terms.blocks, dual_middle, strict=True):
            v = block.f.prox_conjugate(y + (projection := block.A(x)) / beta, 1 / beta)
            gap = (
                gap
                + terms.dot(projection, v)
                - block.f.conjugate(v, ndim)
                - beta / 2 * terms.sum((v - y) ** 2)
            )
        return {"smoothed_gap": gap + terms.conjugates(duals)}


class Bregman(_OfPair):
    """ "bregman_primal" and "bregman_dual": `D_g` and `D_f*` from the saddle point `(x, y)`.

    Args:
        x: The primal half of a saddle point, of the problem's shape.
        y: Its dual half: an array for each block.
        every: The epochs between readings.
        ergodic: Whether to measure the average of the iterates, which takes the plain loop.
    """

    def __init__(self, x: ArrayLike, y: Duals, *, every: int = 1, ergodic: bool = False) -> None:
        super().__init__(every=every, ergodic=ergodic)
        self._saddle = x, y

    def _of(self, solver: RunView, x: Tensor, duals: list[Tensor]) -> Readings:
        terms, (best, best_duals) = self._terms, saddle_point(solver, *self._saddle)
        primal = terms.g.value(x, terms.batch_ndim) - terms.g.value(best, terms.batch_ndim)
        dual = terms.conjugates(duals) - terms.conjugates(best_duals)
        for block, y, best_y in zip(terms.blocks, duals, best_duals, strict=True):
            dual = dual - terms.dot(block.A(best), y - best_y)
        return {
            "bregman_primal": primal + terms.dot(terms.adjoint(best_duals), x - best),
            "bregman_dual": dual,
        }


class Residuals(_OfPair):
    """Two measures that are zero exactly at a saddle point, in the metric of the steps.

    A full primal and dual step leads to `ẑ`. "fixed_point" is that step's length, and "kkt" the size
    of the element of the KKT operator at `ẑ` that the step exhibits.

    Args:
        every: The epochs between readings.
        ergodic: Whether to measure the average of the iterates, which takes the plain loop.
    """

    def _of(self, solver: RunView, x: Tensor, duals: list[Tensor]) -> Readings:
        terms, tau = self._terms, solver.tau
        z = terms.adjoint(duals)
        moved = terms.g.prox(x - tau * z, tau)
        length, changes = terms.sum((moved - x) ** 2 / tau), []
        of_tv_prox = 1 / (4 * len(terms.problem.shape) * tau.min())
        sigmas = [*solver.sigma, of_tv_prox]
        kkt = torch.zeros_like(length)
        for block, y, sigma in zip(terms.blocks, duals, sigmas, strict=False):
            changes.append(block.f.prox_conjugate(y + sigma * block.A(moved), sigma) - y)
            kkt = kkt + terms.sum(changes[-1] ** 2 / sigma)
        primal = (x - moved) / tau + terms.adjoint(changes)
        return {
            "fixed_point": (length + kkt).sqrt(),
            "kkt": (kkt + terms.sum(primal**2 * tau)).sqrt(),
        }
