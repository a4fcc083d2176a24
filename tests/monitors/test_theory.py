"""The paper's inequalities, in exact expectation over every draw."""

import copy
import functools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import minimise, random
from torchspdhg import functionals as fn
from torchspdhg import monitors as watch
from torchspdhg.operators import Matrix

A, b, CHANCES = random(3, 5).numpy() - 0.5, random(3, seed=1).numpy(), np.array([0.2, 0.3, 0.5])
PROBLEMS = {
    "basis pursuit": tsp.problems.basis_pursuit(A, b),
    "lasso": tsp.problems.lasso(A, b, 0.05),
    "svm": tsp.problems.svm(A, [1, -1, 1], 0.1),
}


def solver_of(problem, theta=1.0, stretch=1.0, **options):
    """`theta=0` drops the extrapolation, and `stretch` lengthens the dual steps beyond the theory."""
    solver = tsp.SPDHG(problem, CHANCES, "paper", compiled=False, **options)
    solver.sizes._sigmas = [stretch * sigma for sigma in solver.sizes._sigmas]
    solver._plain.sizes = copy.copy(solver.sizes)  # so that the monitors do not see the fault
    solver._plain.sizes.theta = theta
    return solver


@functools.cache
def saddle(name):
    solver = tsp.SPDHG(PROBLEMS[name], steps="paper")
    assert (
        solver.solve(
            20_000,
            watch.Residuals(every=100),
            lambda s: s.epoch % 100 == 0 and s.history["kkt"][-1] < 1e-11,
        ).ended
        == "callback"
    )
    return solver.x, solver.y


def branches(solver, monitor):
    """A copy of the run after each possible draw."""
    for row, chance in enumerate(CHANCES):
        twin, watcher = copy.copy(solver), copy.copy(monitor)
        twin._state = copy.deepcopy(solver._state)
        twin._plain.run(twin._state, np.array([[row]]))
        watcher.after_step(twin)
        yield chance, twin, watcher


def one_step_slacks(name, **fault):
    best, solver = saddle(name), solver_of(PROBLEMS[name], start=3 * random(5, seed=2), **fault)
    lyapunov, bregman = watch.Lyapunov(*best), watch.Bregman(*best)
    lyapunov.start(solver)
    bregman.start(solver)
    for row in np.random.default_rng(0).integers(3, size=60):
        after = list(branches(solver, lyapunov))
        readings = [watcher.measure(twin) for _, twin, watcher in after]
        full_update = torch.stack([twin.y[0][i] for i, (_, twin, _) in enumerate(after)])
        distances = sum(bregman._of(solver, after[0][1].x, [full_update]).values())
        expected = sum(
            chance * reading["delta"] for chance, reading in zip(CHANCES, readings, strict=True)
        )
        yield float(readings[0]["V_k"] - expected - readings[0]["V"] - distances)
        _, solver, lyapunov = after[row]


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_step_inequality(name):
    assert min(one_step_slacks(name)) > -1e-9
    assert min(one_step_slacks(name, theta=0.0)) < -1e-4


def lower_bound_slacks(stretch):
    """Both lower bounds, at the worst `x` for each change of one dual."""
    solver = solver_of(PROBLEMS["lasso"], stretch=stretch)
    zero_x, zero_y = torch.zeros(5).double(), torch.zeros(3).double()
    monitor = watch.Lyapunov(zero_x, [zero_y])
    monitor.start(solver)
    tau, metric = float(solver.tau), 1 / (solver.sigma[0].numpy() * CHANCES)
    for row, scale in np.ndindex(3, 12):
        y = torch.eye(3).double()[row]
        x = torch.from_numpy(A[row]) * tau / CHANCES[row] * 1.5 ** (scale - 6)
        floor = 0.01 * (float(x @ x) / tau + metric[row]) / 2
        monitor._pairs = [(zero_x, [zero_y]), (x, [y]), (zero_x, [y])]
        readings = monitor.measure(solver)
        yield float(readings["V"]) - floor, float(readings["V_k"]) - floor - metric[row] / 2


def test_lower_bounds_on_v_and_v_k():
    assert np.min(list(lower_bound_slacks(1.0))) > -1e-12
    assert (np.min(list(lower_bound_slacks(2.0)), 0) < 0).all()


def ergodic_ratios(name, stalled=False):
    """Mean errors times `K`, over their constants."""
    problem, (x, y), epochs = PROBLEMS[name], saddle(name), 30_000 if stalled else 100
    radii = 1.5 * float(x.abs().max()), 1.5 * float(y[0].abs().max())
    bounds = watch.ergodic_bounds(solver_of(problem), x, y, *radii)
    optimum = float(problem.g.value(x) if name == "basis pursuit" else problem.objective(x))
    found = []
    for seed in range(1 if stalled else 6):
        gap, rest = (
            watch.RestrictedGap(*radii, ergodic=not stalled, every=epochs),
            watch.Feasibility(ergodic=not stalled, every=epochs),
        )
        # The wrong algorithm solves for other data, so its average converges to the wrong point.
        solver = solver_of(problem, seed=seed)
        solver.solve(0 if stalled else epochs, [gap, rest])
        if stalled:
            wrong = (
                tsp.problems.basis_pursuit(A, 2 * b)
                if name == "basis pursuit"
                else tsp.problems.svm(A, [-1, -1, 1], 0.1)
            )
            running = tsp.SPDHG(wrong, CHANCES, "paper")
            running.solve(3000)
            solver._state = running._state
        mean_x, mean_y = rest.pair(solver)
        misfit = np.sqrt(((A @ mean_x.numpy() - b) ** 2 * solver.sigma[0].numpy() * CHANCES).sum())
        found.append(
            [
                gap._of(solver, mean_x, mean_y)["box_gap"],
                rest._of(solver, mean_x, mean_y)["value"] - optimum,
                misfit,
            ]
        )
    constants = [bounds.gap, bounds.objective, bounds.feasibility]
    return [
        3 * epochs * error / c
        for error, c in zip(np.mean(found, 0), constants, strict=True)
        if c is not None
    ]


@pytest.mark.parametrize("name", ["basis pursuit", "svm"])
def test_ergodic_errors_stay_under_their_bounds(name):
    assert max(ergodic_ratios(name)) <= 1
    assert min(ergodic_ratios(name, stalled=True)) > 1


def test_the_ergodic_average_is_the_mean_of_the_iterates_and_costs_nothing_when_off():
    solver, iterates = solver_of(PROBLEMS["lasso"]), []
    for _ in range(12):
        solver.step()
        iterates.append(solver.x)
    monitor, again = watch.Objective(ergodic=True), tsp.SPDHG(PROBLEMS["lasso"], CHANCES, "paper")
    assert "ergodic_objective" in again.solve(4, monitor).history
    assert torch.allclose(monitor.pair(again)[0], torch.stack(iterates).mean(0))
    plain = tsp.SPDHG(PROBLEMS["lasso"])
    plain._plain = None  # the step-by-step loop is never entered
    assert plain.solve(4, watch.Objective()).epochs == 4


def test_restricted_and_smoothed_gaps_match_cvxpy():
    solver = solver_of(PROBLEMS["lasso"])
    history = solver.solve(2, [watch.RestrictedGap(0.7, 0.3), watch.SmoothedGap(0.4, 0.9)]).history
    x, y, u, v = solver.x.numpy(), solver.y[0].numpy(), cp.Variable(5), cp.Variable(3)
    ours = 0.05 * np.abs(x).sum() + y @ y / 2 + b @ y
    theirs = 0.05 * cp.norm1(u) + (A.T @ y) @ u + cp.sum_squares(v) / 2 + (b - A @ x) @ v
    assert history["box_gap"][-1] == pytest.approx(
        ours - minimise(theirs, [cp.abs(u) <= 0.7, cp.abs(v) <= 0.3]), abs=1e-7
    )
    penalties = 0.2 * cp.sum_squares(u - x) + 0.45 * cp.sum_squares(v - y)
    assert history["smoothed_gap"][-1] == pytest.approx(
        ours - minimise(theirs + penalties), abs=1e-7
    )


def test_residuals_of_a_quadratic_problem():
    solver = solver_of(tsp.problems.ridge(A, b, 0.3))
    history = solver.solve(2, watch.Residuals()).history
    x, y, tau, sigma = (
        solver.x.numpy(),
        solver.y[0].numpy(),
        float(solver.tau),
        solver.sigma[0].numpy(),
    )
    u = (x - tau * A.T @ y) / (1 + 0.3 * tau)
    v = (y + sigma * (A @ u - b)) / (1 + sigma)
    assert history["fixed_point"][-1] ** 2 == pytest.approx(
        ((u - x) ** 2 / tau).sum() + ((v - y) ** 2 / sigma).sum()
    )
    assert history["kkt"][-1] ** 2 == pytest.approx(
        tau * ((0.3 * u + A.T @ v) ** 2).sum() + (sigma * (v + b - A @ u) ** 2).sum()
    )


@pytest.mark.parametrize("by_rows", [False, True])
def test_the_observed_rate_beats_the_predicted_one(by_rows):
    block = tsp.Block(fn.Equality(b), Matrix(A))
    solver = tsp.SPDHG(
        tsp.Problem(block.rows() if by_rows else block, g=fn.L2(0.5)), "uniform", "paper"
    )
    rho, best = watch.predicted_rate(solver), np.linalg.pinv(A) @ b
    rate = watch.fit_rate(solver.solve(150, watch.Distance(best)).history, "distance", floor=1e-13)
    assert 0 < rho < 1 - rate.factor ** (2 / (3 if by_rows else 1))


def test_a_fitted_rate_and_the_epochs_left():
    epochs = np.arange(0, 40, 4)
    rate = watch.fit_rate({"epoch": epochs, "gap": 0.9**epochs})
    assert (rate.factor, rate.epochs_to(0.9**50), rate.epochs_to(1)) == pytest.approx((0.9, 14, 0))
    with pytest.raises(tsp.InputError, match="constant steps"):
        watch.predicted_rate(tsp.SPDHG(PROBLEMS["lasso"]))
