import itertools

import numpy as np
import pytest
import scipy.linalg
import torch

import torchspdhg as tsp
from tests.helpers import dense, every_geometry, random, relative, top_eigenvalue, turn, tv_problem
from torchspdhg import functionals as fn
from torchspdhg.operators import FunctionOperator, Matrix, Radon
from torchspdhg.solver._metrics import filtered_norms
from torchspdhg.solver._ramp import ramps_of

PROBLEM = tv_problem(8, 7, 3, dtype=torch.float64)
SAMPLINGS = [
    "joint",
    "uniform",
    "importance",
    "by-norm",
    "balanced",
    "joint:2",
    "uniform:3",
    [0.6, 0.1, 0.3],
    [0.1, 0.2, 0.3, 0.4],
]


@pytest.mark.parametrize(
    ("sampling", "chances"),
    [
        ("joint", [1 / 3, 1 / 3, 1 / 3, 1]),
        ("uniform", [1 / 4] * 4),
        ("balanced", [1 / 6, 1 / 6, 1 / 6, 1 / 2]),
        ("uniform:3", [3 / 4] * 4),
        (
            "by-norm",
            (norms := np.array([np.linalg.norm(dense(b.A), 2) for b in PROBLEM.blocks]))
            / norms.sum(),
        ),
        ([0.1, 0.2, 0.3, 0.4], [0.1, 0.2, 0.3, 0.4]),
    ],
    ids=str,
)
def test_draws_match_the_probabilities_and_an_epoch_is_one_pass(sampling, chances):
    solver = tsp.SPDHG(PROBLEM, sampling)
    assert solver.probabilities == pytest.approx(chances, rel=5e-3)
    draws = np.vstack([solver.schedule.draw(1, epoch) for epoch in range(3000)])
    seen = np.bincount(draws.ravel())
    assert seen / len(draws) == pytest.approx(chances[: len(seen)], abs=0.015)
    assert seen[:3].sum() / 3000 == pytest.approx(3, rel=0.03)
    assert all(len(set(step)) == len(step) for step in draws[:200])


def test_fixed_orders():
    problem = tv_problem(8, 12, 12)
    orders = {
        name: tsp.SPDHG(problem, name, "paper").schedule.draw(0, 1).ravel().tolist()
        for name in ("cyclic", "shuffled", "herman-meyer")
    }
    assert orders["herman-meyer"] == [0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11]
    assert sorted(orders["shuffled"]) == orders["cyclic"] != orders["shuffled"]


@pytest.mark.parametrize("steps", ["auto", "scalar", "diagonal", "paper"])
@pytest.mark.parametrize("sampling", SAMPLINGS, ids=str)
def test_steps_meet_the_general_condition(sampling, steps):
    solver = tsp.SPDHG(PROBLEM, sampling, steps)
    solver.solve(30)  # lets the balance adapt
    schedule, p, scaled = solver.schedule, solver.probabilities, []
    for block, sigma, ramp in zip(PROBLEM.blocks, solver.sigma, solver.sizes.ramps, strict=True):
        columns = block.A(torch.eye(64).double().reshape(64, 8, 8) * solver.tau.sqrt())
        scaled.append(
            ((ramp.power(columns, 0.5) if ramp else columns) * sigma.sqrt())
            .reshape(64, -1)
            .T.numpy()
        )
    pool, k = len(schedule.pool), schedule.per_step
    together = np.outer(p, p)
    together[:pool, :pool] = k * (k - 1) / (pool * (pool - 1))
    np.fill_diagonal(together, p)
    pairs = [
        [together[i, j] / (p[i] * p[j]) * scaled[i] @ scaled[j].T for j in range(4)]
        for i in range(4)
    ]
    assert 0.4 < np.linalg.norm(np.block(pairs), 2) < 1


@pytest.mark.parametrize("name", ["parallel", "fan", "cone", "laminography"])
@pytest.mark.parametrize(("views", "voxel"), [(3, 1.0), (8, 1.0), (8, 0.6), (8, 1.7)])
def test_the_quick_filtered_norm_is_not_too_low(name, views, voxel):
    geometry = every_geometry(96 if name in ("parallel", "fan") else 32, views)[name]
    A = Radon(
        geometry.replace(angles=turn(views)),
        (10, 96, 96)[-2:] if geometry.ndim == 2 else (10, 32, 32),
        voxel,
    )
    (ramp,) = ramps_of([tsp.Block(fn.LeastSquares(torch.zeros(A.range_shape)), A)], torch.empty(0))
    exact = filtered_norm(ramp)
    assert exact <= ramp.norm() < 1.2 * exact


def filtered_norm(ramp):
    A = ramp.A
    return (
        top_eigenvalue(lambda y: ramp.power(A(A.T(ramp.power(y, 0.5))), 0.5), A.range_shape) ** 0.5
    )


@pytest.mark.parametrize(
    ("geometry", "subsets", "partition"),
    [
        (tsp.ParallelBeam(turn(900), 400), 37, "interleaved"),
        (tsp.ParallelBeam(turn(180), 128), 30, "interleaved"),
        (tsp.ParallelBeam(turn(121, 120) + 0.9, 90, center=50), 10, "contiguous"),
        (every_geometry(64, 100)["fan"], 12, "interleaved"),
        (every_geometry(24, 60)["helical"], 6, "interleaved"),
        (every_geometry(24, 60)["cone"], 6, "interleaved"),
    ],
)
def test_subsets_that_share_a_bound_all_lie_under_it(geometry, subsets, partition):
    whole = tsp.Block(fn.LeastSquares(torch.zeros(geometry.shape)), Radon(geometry))
    blocks = whole.split(subsets, partition)
    ramps = ramps_of(blocks, torch.empty(0))
    bounds = filtered_norms(blocks, ramps, torch.empty(0))
    for ramp, bound in list(zip(ramps, bounds, strict=True))[:: 1 + subsets // 12]:
        assert 1 <= bound / filtered_norm(ramp) < 1.35


def test_the_ramp_step_is_the_exact_weighted_prox():
    A = Radon(tsp.ParallelBeam(turn(5), 12))
    b, weights, y, projection = random(4, 5, 12)
    (ramp,) = ramps_of([tsp.Block(fn.LeastSquares(b, weights), A)], b)
    metric = scipy.linalg.block_diag(
        *[np.linalg.inv(0.7 * ramp.power(torch.eye(12).double(), 1).numpy())] * 5
    )
    right = np.linalg.solve(
        np.diag(1 / weights.numpy().ravel()) + metric,
        (projection - b - y / weights).numpy().ravel(),
    )
    assert (
        relative(
            ramp.change(y, projection, torch.tensor([[0.7]], dtype=torch.float64)).ravel(), right
        )
        < 1e-10
    )


@pytest.mark.parametrize("rule", ["paper", "auto"])
def test_the_balance_keeps_the_product_of_the_steps(rule):
    solvers = [tsp.SPDHG(PROBLEM, steps=f"{rule}:{balance}") for balance in (0.01, 1, 100)] + [
        tsp.SPDHG(PROBLEM, steps=rule)
    ]
    solvers[-1].solve(40)
    products = [[float(solver.tau * sigma) for sigma in solver.sigma] for solver in solvers]
    assert all(product == pytest.approx(products[0]) for product in products)
    assert float(solvers[0].tau / solvers[2].tau) == pytest.approx(1e4)


def test_the_adaptation_stops():
    solver = tsp.SPDHG(tv_problem(8, 12, 12))
    first, later = float(solver.tau), [float(solver.solve(n) and solver.tau) for n in (101, 140)]
    assert first != later[0] == later[1]


@pytest.mark.parametrize("block", range(4))
def test_steps_that_are_too_long_on_any_one_block_are_refused(block):
    sigmas = 0.95 / (4 * norms**2)
    tsp.SPDHG(PROBLEM, "uniform", tsp.steps.Fixed(1.0, sigmas))
    sigmas[block] *= 1.06
    with pytest.raises(tsp.InputError, match=f"convergence condition.*block {block}"):
        tsp.SPDHG(PROBLEM, "uniform", tsp.steps.Fixed(1.0, sigmas))


@pytest.mark.parametrize(
    ("sampling", "named"),
    [
        ([0.5, 0.5, 0], "positive"),
        ([0.5, 0.5], "2 probabilities"),
        ([0.3] * 3, "sum to 1"),
        ("sorted", "unknown sampling"),
        ("joint:4", "per_step"),
        ("optimal", "strongly convex"),
    ],
    ids=str,
)
def test_bad_samplings_are_refused(sampling, named):
    with pytest.raises(tsp.InputError, match=named):
        tsp.SPDHG(PROBLEM, sampling)


def test_probabilities_cannot_change_behind_the_steps():
    chances = np.array([0.2, 0.3, 0.5])
    solver = tsp.SPDHG(PROBLEM, chances)
    chances[0] = 0.9
    assert solver.probabilities[0] == 0.2
    with pytest.raises(ValueError, match="read-only"):
        solver.probabilities[0] = 0.9
    with pytest.raises(AttributeError):
        solver.probabilities = chances


@pytest.mark.parametrize(
    ("rule", "named"),
    [
        ("strongly-convex", "strongly convex g"),
        ("primal-accelerated", "strongly convex g"),
        ("dual-accelerated", "block 3.*not smooth"),
    ],
)
def test_rules_whose_assumptions_fail_are_refused(rule, named):
    with pytest.raises(tsp.InputError, match=named):
        tsp.SPDHG(PROBLEM, "uniform", rule)


def test_given_norms_or_steps_need_no_projection_and_a_step_needs_one_pair():
    calls = []
    A = FunctionOperator(
        lambda x: calls.append("A") or 2 * x, (3,), lambda y: calls.append("T") or 2 * y
    )
    for norm, rule in itertools.chain(
        [(2.0, "auto"), (2.0, tsp.steps.Fixed(0.1, 0.1))],
        [(None, tsp.steps.Fixed(0.1, 0.1, check=False))],
    ):
        calls.clear()
        solver = tsp.SPDHG(
            tsp.Problem([tsp.Block(fn.LeastSquares(torch.ones(3)), A, norm)] * 4), steps=rule
        )
        assert calls == []
        solver.step()
        assert calls == ["A", "T"]


@pytest.mark.parametrize("sampling", ["uniform", "importance", "optimal"])
def test_spdhg_mu_is_no_slower_than_predicted(sampling):
    matrix, b = (
        (random(12, 6).numpy() - 0.5) * np.arange(1, 13)[:, None] / 4,
        random(12, seed=1).numpy(),
    )
    best = np.linalg.solve(matrix.T @ matrix + 0.5 * np.eye(6), matrix.T @ b)
    problem, errors = (
        tsp.Problem(tsp.Block(fn.LeastSquares(b), Matrix(matrix)).rows(), g=fn.L2(0.5)),
        [],
    )
    for seed in range(30):
        solver = tsp.SPDHG(problem, sampling, "strongly-convex", seed=seed)
        errors.append(solver.solve(30, tsp.monitors.Distance(best)).history["distance"] ** 2)
    observed = (np.mean(errors, 0)[-1] / np.mean(errors, 0)[4]) ** (1 / (25 * 12))
    assert observed <= solver.sizes.theta < 1
