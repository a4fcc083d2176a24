"""The constants of the paper's theorems, for problems small enough to form as matrices."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchspdhg.arrays.tensors import as_array
from torchspdhg.arrays.types import ArrayLike, Duals
from torchspdhg.base.checks import positive
from torchspdhg.errors import InputError
from torchspdhg.functionals.forms import BoxForm, fit_form
from torchspdhg.monitors._lyapunov import require_plain_steps
from torchspdhg.monitors._saddle import saddle_point
from torchspdhg.solver import RunView

_MOST_VARIABLES = 4000


class _Dense:
    """A solver's operator and steps as flat arrays, one entry per row or column."""

    def __init__(self, solver: RunView, wanted_by: str) -> None:
        require_plain_steps(solver, wanted_by)
        self.problem = problem = solver.problem
        size = math.prod(problem.shape)
        self.sizes = [math.prod(b.A.range_shape) for b in problem.blocks]
        if (
            problem.batch_shape
            or any(solver.sizes.ramps)
            or size + sum(self.sizes) > _MOST_VARIABLES
        ):
            raise InputError(
                f"{wanted_by} needs one problem of at most {_MOST_VARIABLES} variables and no ramp filter"
            )
        units = torch.eye(size).to(solver.x).reshape(size, *problem.shape)
        self.A = np.vstack(
            [as_array(block.A(units)).reshape(size, -1).T for block in problem.blocks]
        ).astype(float)
        self.tau = as_array(solver.tau.expand(problem.shape)).reshape(-1).astype(float)
        self.sigma, self.p = (
            self.rows(solver.sigma),
            self.rows(problem.per_block(solver.probabilities)),
        )
        self.block = self.rows(problem.per_block(np.arange(problem.count)))
        self.scaled = np.sqrt(self.sigma)[:, None] * self.A * np.sqrt(self.tau)
        parts = (self.block == number for number in range(problem.count))
        self.gamma = max(
            float(np.linalg.norm(self.scaled[part] / np.sqrt(self.p[part])[:, None], 2))
            for part in parts
        )

    def rows(self, per_block: Any) -> np.ndarray:
        pairs = zip(per_block, self.problem.blocks, strict=True)
        return np.concatenate(
            [np.broadcast_to(as_array(v), b.A.range_shape).reshape(-1) for v, b in pairs]
        ).astype(float)


@dataclass(frozen=True)
class ErgodicBounds:
    """After `K` steps, each expected error of the ergodic average is at most its constant over `K`.

    A constant whose theorem does not apply is `None`.

    Args:
        gap: Bounds the gap over the boxes.
        objective: Bounds the excess of the objective if every `f` is Lipschitz, or of `g` if every `f`
            is an equality.
        feasibility: Then bounds `‖Ax − b‖` in the metric `σP`.
    """

    gap: float
    objective: float | None
    feasibility: float | None


def ergodic_bounds(
    solver: RunView, x: ArrayLike, y: Duals, primal_radius: float, dual_radius: float
) -> ErgodicBounds:
    """The `O(1/K)` constants for a solver that has not yet stepped, and a saddle point `(x, y)`.

    Args:
        solver: The run.
        x: The primal half of a saddle point, of the problem's shape.
        y: Its dual half: an array for each block.
        primal_radius: The largest entry of `x` in the box.
        dual_radius: The largest entry of `y` in the box.
    """
    if solver.steps_taken:
        raise InputError("the bounds depend on the start, so ask before the first step")
    dense, blocks = _Dense(solver, "ergodic_bounds"), solver.problem.blocks
    best, best_duals = saddle_point(solver, x, y)
    start = as_array(solver.x).reshape(-1)
    optimum = as_array(best).reshape(-1)
    dual = dense.rows(best_duals)
    tau, p, metric, gamma = dense.tau, dense.p, 1 / (dense.sigma * dense.p), dense.gamma
    c1 = np.linalg.norm(dense.scaled / np.sqrt(p)[:, None], 2)
    c = np.linalg.norm(dense.scaled * ((1 / p - 1) * np.sqrt(p))[:, None], 2)
    primal_distance, dual_distance = ((start - optimum) ** 2 / tau).sum(), (dual**2 * metric).sum()
    chances = solver.problem.per_block(solver.probabilities)
    conjugates = sum(
        float(
            ((block.f.conjugate_terms(0 * v) - block.f.conjugate_terms(v)) * (1 / chance - 1)).sum()
        )
        for block, v, chance in zip(blocks, best_duals, chances, strict=True)
    )
    shared = (
        conjugates
        + (1 / (1 - gamma) + 2 * c + c1) * (primal_distance + dual_distance) / 2
        + c * ((start**2 / tau).sum() + dual_distance)
        + np.linalg.norm(dense.scaled, 2) ** 2 / (2 * c1 * p.min()) * (optimum**2 / tau).sum()
    )
    farthest = ((np.abs(start) + positive("primal_radius", primal_radius)) ** 2 / tau).sum()
    gap = float(
        shared
        + (1 + 2 * c) / 2 * farthest
        + positive("dual_radius", dual_radius) ** 2 * metric.sum()
    )
    near = shared + (1 + 2 * gamma) / 2 * primal_distance
    if all(fit_form(block.f.fused_form(), "equality") for block in blocks):
        # The theorem prints ‖x* − x⁰‖ here, but its proof has the square.
        feasibility = (
            math.sqrt(dual_distance) + math.sqrt(dual_distance + 4 * shared + 6 * primal_distance)
        ) / 2
        return ErgodicBounds(
            gap,
            float(near + dual_distance / 2 + math.sqrt(dual_distance) * feasibility),
            feasibility,
        )
    if all(fit_form(block.f.fused_form(), "l1", "hinge", "huber") for block in blocks):
        ends = [
            dense.rows(
                [
                    b.f.nearest_dual(torch.full_like(v, side * 1e30))
                    for b, v in zip(blocks, best_duals, strict=True)
                ]
            )
            for side in (-1, 1)
        ]
        return ErgodicBounds(
            gap, float(near + 2 / p.min() * (np.abs(ends).max(0) ** 2 / dense.sigma).sum()), None
        )
    return ErgodicBounds(gap, None, None)


def predicted_rate(solver: RunView, eta: float | None = None) -> float:
    """The paper's `ρ`: the expected squared distance to the solution falls by `1 − ρ` a step.

    Args:
        solver: The run.
        eta: The constant of metric subregularity in the metric of the steps. For a quadratic problem it
            is by default computed: the reciprocal of the KKT matrix's least non-zero singular value.
    """
    dense = _Dense(solver, "predicted_rate")
    scaled, (rows, columns) = dense.scaled, dense.scaled.shape
    if eta is None:
        values = np.linalg.svd(_kkt_matrix(solver, dense), compute_uv=False)
        eta = 1 / values[values > 1e-12 * values[0]].min()
    factors = (
        np.where(dense.block == number, 1 / dense.p, -1) for number in range(solver.problem.count)
    )
    step = max(
        np.linalg.norm(np.block([[np.eye(columns), scaled.T * f], [scaled, np.eye(rows)]]), 2)
        for f in factors
    )
    return float(
        (1 - dense.gamma) * dense.p.min() / (2 * (2 + 2 * (positive("eta", eta) * step) ** 2))
    )


def _kkt_matrix(solver: RunView, dense: _Dense) -> np.ndarray:
    g = solver.problem.g.fused_form()
    free = isinstance(g, BoxForm) and g.lower.isinf().all() and g.upper.isinf().all()
    forms = [fit_form(b.f.fused_form(), "squares", "equality") for b in solver.problem.blocks]
    fits = [f for f in forms if f is not None and f.weights.all()]
    if not (free or fit_form(g, "squares")) or len(fits) < len(forms):
        raise InputError(
            "only for least squares or equalities with an L2 or no g can eta be computed; pass it"
        )
    primal = np.broadcast_to(as_array(getattr(g, "weights", 0.0)), solver.problem.shape).reshape(-1)
    dual = dense.rows([1 / f.weights if f.kind == "squares" else 0.0 for f in fits])
    return np.block(
        [
            [np.diag(primal * dense.tau), dense.scaled.T],
            [-dense.scaled, np.diag(dual * dense.sigma)],
        ]
    )
