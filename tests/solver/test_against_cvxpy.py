"""Each model, written once for us and once for CVXPY."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import cvx_tv, dense, differences, minimise, random, relative, turn
from torchspdhg import functionals as fn
from torchspdhg.monitors import Distance, Gap
from torchspdhg.operators import Matrix, Radon

SHAPE = (4, 5)
A = Radon(tsp.ParallelBeam(turn(9) + 0.1, 6), SHAPE)
MATRIX, D = dense(A), differences(SHAPE)
TRUTH = (random(*SHAPE) > 0.4) * (1 + random(*SHAPE, seed=1))
CLEAN = A(TRUTH)
NOISY = (CLEAN + 0.6 * (random(9, 6, seed=2) - 0.5)).clamp(min=0)
WEIGHTS, MASK, SUPPORT = (
    0.5 + random(9, 6, seed=3),
    random(9, 6, seed=4) > 0.1,
    random(*SHAPE, seed=5) > 0.2,
)
b, w, keep = NOISY.numpy().ravel(), WEIGHTS.numpy().ravel(), MASK.numpy().ravel()


def squares(x):
    return cp.sum_squares(MATRIX @ x - b) / 2


def directional(x):
    slope = np.stack([d @ TRUTH.numpy().ravel() for d in D])
    size = np.hypot(*slope)
    xi = 0.9 * slope / np.hypot(size, 0.1 * size.max())
    along = sum(cp.multiply(xi[k], D[k] @ x) for k in (0, 1))
    return cp.sum(
        cp.norm(cp.vstack([D[k] @ x - cp.multiply(xi[k], along) for k in (0, 1)]), 2, axis=0)
    )


def tgv(x):
    field = cp.Variable((2, 20))
    shear = (D[0] @ field[1] + D[1] @ field[0]) / 2
    strain = cp.vstack([D[0] @ field[0], shear, shear, D[1] @ field[1]])
    return cp.sum(cp.norm(cp.vstack([d @ x for d in D]) - field, 2, axis=0)) + 0.8 * cp.sum(
        cp.norm(strain, 2, axis=0)
    )


def huber_tv(x):
    field = cp.Variable((2, 20))  # Huber's function is the norm's infimal convolution with a square
    return cp.sum(cp.norm(field, 2, axis=0)) + cp.sum_squares(
        cp.vstack([d @ x for d in D]) - field
    ) / (2 * 0.5)


LS, TV, POSITIVE = fn.LeastSquares(NOISY), fn.TotalVariation(0.3), fn.NonNegative()
# name: data term, regulariser, g, CVXPY's objective and constraints, and whether the gap is certified
MODELS = {
    "tv": (LS, TV, POSITIVE, lambda x: (squares(x) + 0.3 * cvx_tv(x, SHAPE), [x >= 0]), True),
    "no constraint": (LS, TV, None, lambda x: (squares(x) + 0.3 * cvx_tv(x, SHAPE), []), True),
    "no regulariser": (LS, None, POSITIVE, lambda x: (squares(x), [x >= 0]), True),
    "anisotropic in a box": (
        LS,
        fn.TotalVariation(0.3, False),
        fn.Box(0.1, 1.5),
        lambda x: (squares(x) + 0.3 * cvx_tv(x, SHAPE, False), [x >= 0.1, x <= 1.5]),
        True,
    ),
    "weighted": (
        fn.LeastSquares(NOISY, WEIGHTS, MASK),
        TV,
        POSITIVE,
        lambda x: (w * keep @ cp.square(MATRIX @ x - b) / 2 + 0.3 * cvx_tv(x, SHAPE), [x >= 0]),
        True,
    ),
    "huber": (
        fn.Huber(NOISY, 0.2, mask=MASK),
        TV,
        POSITIVE,
        lambda x: (keep @ cp.huber(MATRIX @ x - b, 0.2) / 2 + 0.3 * cvx_tv(x, SHAPE), [x >= 0]),
        True,
    ),
    "l1 data": (
        fn.L1(NOISY, mask=MASK),
        None,
        fn.L2(3.0),
        lambda x: (keep @ cp.abs(MATRIX @ x - b) + 1.5 * cp.sum_squares(x), []),
        True,
    ),
    "poisson": (
        fn.Poisson(NOISY.round(), 0.2, WEIGHTS, MASK),
        TV,
        POSITIVE,
        lambda x: (
            keep @ cp.kl_div(b.round(), cp.multiply(w, MATRIX @ x) + 0.2) + 0.3 * cvx_tv(x, SHAPE),
            [x >= 0],
        ),
        True,
    ),
    "equality": (
        fn.Equality(CLEAN, MASK),
        TV,
        POSITIVE,
        lambda x: (
            0.3 * cvx_tv(x, SHAPE),
            [x >= 0, MATRIX[keep] @ x == CLEAN.numpy().ravel()[keep]],
        ),
        False,
    ),
    "huber-tv": (
        LS,
        fn.HuberTV(0.3, 0.5),
        POSITIVE,
        lambda x: (squares(x) + 0.3 * huber_tv(x), [x >= 0]),
        True,
    ),
    "tgv": (LS, fn.TGV(0.3, 0.8), POSITIVE, lambda x: (squares(x) + 0.3 * tgv(x), [x >= 0]), True),
    "directional": (
        LS,
        fn.DirectionalTV(0.3, TRUTH, 0.1, 0.9),
        POSITIVE,
        lambda x: (squares(x) + 0.3 * directional(x), [x >= 0]),
        True,
    ),
    "tv as a prox": (
        LS,
        None,
        fn.TVProx(0.3),
        lambda x: (squares(x) + 0.3 * cvx_tv(x, SHAPE), [x >= 0]),
        True,
    ),
    "l1": (LS, None, fn.L1(weights=0.5), lambda x: (squares(x) + 0.5 * cp.norm1(x), []), True),
    "l2": (LS, None, fn.L2(0.5), lambda x: (squares(x) + 0.25 * cp.sum_squares(x), []), True),
    "support": (
        LS,
        TV,
        fn.Support(SUPPORT),
        lambda x: (squares(x) + 0.3 * cvx_tv(x, SHAPE), [x >= 0, x[~SUPPORT.numpy().ravel()] == 0]),
        True,
    ),
}


@functools.cache
def solved(name):
    x = cp.Variable(20)
    optimum = minimise(*MODELS[name][3](x))
    return x.value.reshape(SHAPE), optimum


def problem_of(name, dtype=torch.float64):
    f, regularizer, g, *_ = MODELS[name]
    return tsp.Problem(
        tsp.Block(f.mapped(lambda array: array.to(dtype)), A).split(3), regularizer, g
    )


def reaches(problem, minimiser, tol=1e-4, **options):
    return tsp.SPDHG(problem, **options).solve(20_000, Distance(minimiser, tol, every=10)).converged


@pytest.mark.parametrize(
    "sampling",
    ["joint", "uniform", "importance", "balanced", "joint:2", "uniform:2", [0.5, 0.2, 0.3]],
    ids=str,
)
@pytest.mark.parametrize("name", MODELS)
def test_every_model_under_every_proven_sampling(name, sampling):
    assert reaches(problem_of(name), solved(name)[0], sampling=sampling)


@pytest.mark.parametrize(
    "steps", ["paper", "paper:0.1", "paper:10", "scalar", "diagonal", "auto:0.1"]
)
def test_every_general_step_rule(steps):
    assert reaches(problem_of("tv"), solved("tv")[0], steps=steps)


@pytest.mark.parametrize("sampling", ["uniform", "optimal"])
@pytest.mark.parametrize("steps", ["strongly-convex", "primal-accelerated", "dual-accelerated"])
def test_rules_for_strongly_convex_problems(steps, sampling):
    assert reaches(problem_of("l2"), solved("l2")[0], steps=steps, sampling=sampling)


@pytest.mark.parametrize("sampling", ["shuffled", "cyclic", "herman-meyer"])
def test_orders_outside_the_theory(sampling):
    assert reaches(problem_of("tv"), solved("tv")[0], sampling=sampling)
    assert tsp.SPDHG(problem_of("tv"), sampling).solve(1).settings["proven"] is False


@pytest.mark.parametrize("as_prox", [False, True])
def test_tv_in_three_dimensions(as_prox):
    shape, x = (2, *SHAPE), cp.Variable(40)
    volume = Radon(A.geometry, shape)
    data = torch.stack([NOISY, 0.7 * NOISY.flip(1)], 1)
    minimise(
        cp.sum_squares(dense(volume) @ x - data.numpy().ravel()) / 2 + 0.3 * cvx_tv(x, shape),
        [x >= 0],
    )
    terms = (None, fn.TVProx(0.3, ndim=3)) if as_prox else (TV, POSITIVE)
    assert reaches(
        tsp.Problem(tsp.Block(fn.LeastSquares(data), volume).split(3), *terms),
        x.value.reshape(shape),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", MODELS)
def test_the_gap_is_certified_or_labelled(name, dtype):
    result = tsp.SPDHG(problem_of(name, dtype)).solve(3000, Gap(1e-3, every=3))
    assert result.converged
    assert result.certified == MODELS[name][4] == ("gap" in result.history)
    if result.certified:
        objective = result.history["objective"]
        assert (result.history["gap"] >= (objective - solved(name)[1]) / objective - 1e-9).all()
    assert float(result.objective) == pytest.approx(solved(name)[1], rel=1.1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(8))
def test_the_gap_is_never_below_the_true_excess(seed, dtype):
    # The odd seeds have a detector that misses the corners of the grid in every view.
    geometry = tsp.ParallelBeam(turn(6, 60 if seed % 2 else 180), 5 if seed % 2 else 12)
    sinogram = tsp.phantoms.gaussian_noise(
        tsp.phantoms.random_ellipses(8, seed=seed).project(geometry), 0.03, seed
    )
    tv, x = 0.02 * 2.0**seed, cp.Variable(64)
    misfit = dense(Radon(geometry, (8, 8))) @ x - sinogram.double().numpy().ravel()
    optimum = minimise(cp.sum_squares(misfit) / 2 + tv * cvx_tv(x, (8, 8)), [x >= 0])
    true = []

    def record(solver):
        x.value = solver.x.double().numpy().ravel()
        true.append(1 - optimum / (np.sum(misfit.value**2) / 2 + tv * cvx_tv(x, (8, 8)).value))

    options = {"image_shape": (8, 8), "tv": tv, "seed": seed, "epochs": 60, "callback": record}
    result = tsp.reconstruct(sinogram.to(dtype), geometry, monitors=[Gap(0, every=1)], **options)
    assert result.certified
    assert (result.history["gap"] >= np.array(true) - 1e-9).all()
    assert result.gap < 0.05


def test_svm_and_linear_programme():
    matrix, x = random(30, 6).numpy() - 0.5, cp.Variable(6)
    labels = np.sign(matrix @ np.arange(6.0) + random(30, seed=1).numpy() - 0.5)
    minimise(cp.sum(cp.pos(1 - cp.multiply(labels, matrix @ x))) + 0.25 * cp.sum_squares(x))
    assert reaches(tsp.problems.svm(matrix, labels, 0.5), x.value, 1e-6, steps="paper")
    x, cost, targets = (
        cp.Variable(30),
        random(30, seed=2).numpy(),
        matrix.T @ random(30, seed=3).numpy(),
    )
    optimum = minimise(cost @ x, [matrix.T @ x == targets, x >= 0])
    problem = tsp.problems.linear_program(cost, matrix.T, targets)
    assert reaches(problem, x.value, 1e-6, steps="paper")
    result = tsp.SPDHG(problem).solve(20_000, Gap(1e-6))
    assert not result.certified
    assert float(result.objective) == pytest.approx(optimum, rel=1e-5)


def test_a_matrix_with_negative_entries_gets_no_false_certificate():
    matrix, x = random(4, 8).numpy() - 0.5, cp.Variable(8)
    problem = tsp.Problem(tsp.Block(fn.LeastSquares(b[:4]), Matrix(matrix)), g=POSITIVE)
    result = tsp.SPDHG(problem).solve(500, Gap(0, every=50))
    assert not result.certified
    minimise(cp.sum_squares(matrix @ x - b[:4]), [x >= 0])
    assert relative(matrix @ result.image.numpy(), matrix @ x.value) < 1e-2
