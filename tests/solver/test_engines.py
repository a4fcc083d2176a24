"""The compiled engines are optimisations of the plain loop, and the plain loop is the paper's."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchspdhg as tsp
from tests.helpers import random, relative, turn
from torchspdhg import functionals as fn
from torchspdhg.operators import Matrix, Radon


def assert_engines_agree(problem, engine, tolerance, **options):
    fast, plain = (tsp.SPDHG(problem, compiled=compiled, **options) for compiled in (True, False))
    assert (type(fast._engine).__name__, type(plain._engine).__name__) == (engine, "Engine")
    for solver in (fast, plain):
        solver.step()
        solver.solve(4)
    for found, right in zip(
        (fast.x, fast._state.z_ahead, *fast.y),
        (plain.x, plain._state.z_ahead, *plain.y),
        strict=True,
    ):
        assert (found - right).abs().max() <= tolerance * right.abs().max()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("shape", "regularizer", "weighted", "steps"),
    [
        ((37, 45), fn.TotalVariation([0.1, 3.0]), False, "auto"),
        ((33, 16), fn.TotalVariation(0.5, isotropic=False), True, "auto"),
        ((1, 7), fn.TotalVariation(0.5), True, "paper"),
        ((17, 6, 19), fn.HuberTV(0.5, 0.2), True, "auto"),
    ],
)
def test_fused_equals_plain(shape, regularizer, weighted, steps, dtype, threads):
    threads(3)
    A = Radon(tsp.ParallelBeam(turn(12), 41), shape)
    b = A(random(2, *shape, dtype=getattr(torch, dtype)))
    weights = random(*A.range_shape, seed=1).round(decimals=1) if weighted else 1.0
    problem = tsp.Problem(
        tsp.Block(fn.LeastSquares(b, weights), A).split(5), regularizer, fn.Box(0.1, 0.8)
    )
    assert_engines_agree(problem, "FusedEngine", 2e-3 if dtype == "float32" else 1e-10, steps=steps)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("shape", "batch"), [((13, 21), (2,)), ((9, 16), ()), ((1, 1), ())])
def test_fused_tgv_equals_plain(shape, batch, dtype):
    A = Radon(tsp.ParallelBeam(turn(12), 23), shape)
    b = A(random(*batch, *shape, dtype=getattr(torch, dtype)))
    prior = fn.TGV([0.05, 0.3] if batch else 0.1, 0.7)
    problem = tsp.Problem(tsp.Block(fn.LeastSquares(b), A).split(5), prior, fn.Box(0.1, 0.8))
    assert_engines_agree(problem, "GeneralizedEngine", 2e-3 if dtype == "float32" else 1e-10)


@pytest.mark.parametrize("sampling", ["joint", "joint:2", "uniform", "uniform:3", "balanced"])
@pytest.mark.parametrize("fit", [fn.Poisson, fn.L1, lambda b: fn.Huber(b, 0.3)])
def test_any_fit_and_sampling_is_fused(fit, sampling):
    A = Radon(tsp.ParallelBeam(turn(12), 15), (11, 14))
    blocks = tsp.Block(fit(A(random(11, 14))), A).split(4)
    problem = tsp.Problem(blocks, fn.TotalVariation(0.2), fn.NonNegative())
    assert_engines_agree(problem, "FusedEngine", 1e-9, sampling=sampling)


TARGETS = random(14, seed=1) - 0.5


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("f", "g", "steps"),
    [
        (fn.Equality(TARGETS), fn.L1(weights=0.05), "paper"),
        (fn.LeastSquares(TARGETS, random(14)), fn.L1(weights=0.02 * random(25)), "auto"),
        (fn.LeastSquares(TARGETS), fn.L2(0.3), "strongly-convex"),
        (fn.Hinge(TARGETS.sign()), fn.L2(0.3), "paper"),
        (fn.Huber(TARGETS, 0.1), fn.Zero(), "paper"),
        (fn.L1(TARGETS), fn.Box(0.01, 0.2, cost=random(25) - 0.6), "paper"),
    ],
)
def test_rows_equal_plain(f, g, steps, sparse):
    matrix = scipy.sparse.random_array(
        (14, 25), density=0.12, random_state=np.random.default_rng(1)
    )
    problem = tsp.Problem(tsp.Block(f, Matrix(matrix if sparse else matrix.toarray())).rows(), g=g)
    assert_engines_agree(
        problem, "RowEngine", 1e-11, steps=steps, sampling="importance", start=random(25) - 0.5
    )


@pytest.mark.parametrize("by_rows", [False, True])
def test_the_loop_is_the_papers_algorithm(by_rows):
    A, b, chances = (
        random(5, 7).numpy() - 0.5,
        random(5, seed=1).numpy(),
        np.array([0.1, 0.3, 0.2, 0.15, 0.25]),
    )
    block = tsp.Block(fn.LeastSquares(b), Matrix(A))
    solver = tsp.SPDHG(
        tsp.Problem(block.rows() if by_rows else block.split(5), g=fn.L1(weights=0.01)),
        chances,
        "paper",
        seed=4,
    )
    norms = np.linalg.norm(A, axis=1)
    sigma, tau, x, y, ahead = (
        0.99 / norms,
        0.99 * (chances / norms).min(),
        np.zeros(7),
        np.zeros(5),
        np.zeros(5),
    )
    for (i,) in np.vstack([solver.schedule.draw(4, epoch) for epoch in range(6)]):
        moved, old = x - tau * A.T @ ahead, y.copy()
        x = np.sign(moved) * np.maximum(np.abs(moved) - 0.01 * tau, 0)
        y[i] = (y[i] + sigma[i] * (A[i] @ x - b[i])) / (1 + sigma[i])
        ahead = y + (y - old) / chances
    assert relative(solver.solve(6).image, x) < 1e-12
