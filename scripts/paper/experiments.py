"""The four experiments. Each returns a figure and the rows of a table."""

import itertools
import math
import time
import warnings

import numpy as np
import scipy.linalg
from baselines import fb_vc_cd, svrg
from sklearn.linear_model import Lasso

import torchspdhg as tsp
from torchspdhg.functionals import L2, Equality
from torchspdhg.monitors import Distance, fit_rate, predicted_rate
from torchspdhg.operators import Matrix
from torchspdhg.report import new_figure


def spdhg(problem, steps="paper", **options):
    solver = tsp.SPDHG(problem, "uniform", steps, **options)
    for epoch in itertools.count(1):
        solver.advance()  # an epoch of solve, without its evaluation of the objective
        yield epoch, solver.x.numpy()


def trace(method, error, epochs, floor):
    """Rows of (epochs, seconds, error). Compilation and the error's own cost are not timed."""
    next(method())
    rows, seconds, began = [], 0.0, time.perf_counter()
    for epoch, x in method():
        seconds += time.perf_counter() - began
        rows.append((epoch, seconds, max(error(x), 1e-16)))
        if epoch >= epochs or rows[-1][2] < floor:
            return np.array(rows)
        began = time.perf_counter()


def summary(rows, target):
    epochs, seconds, _ = next(iter(rows[rows[:, 2] <= target]), [math.inf] * 3)
    return {
        f"epochs to {target:g}": epochs,
        "seconds": seconds,
        "last error": rows[-1, 2],
        "at epoch": rows[-1, 0],
    }


def basis_pursuit_data(n=500, d=1000, nonzeros=100, seed=0):
    generator = np.random.default_rng(seed)
    A = (
        generator.normal(size=(n, d))
        @ np.linalg.cholesky(scipy.linalg.toeplitz(0.5 ** np.arange(d))).T
    )
    truth = np.zeros(d)
    truth[generator.choice(d, nonzeros, replace=False)] = generator.normal(size=nonzeros)
    return A, A @ truth, truth


def basis_pursuit(epochs):
    A, b, truth = basis_pursuit_data()
    problem = tsp.problems.basis_pursuit(A, b)
    methods = {
        "SPDHG": (lambda: spdhg(problem), epochs),
        "FB-VC-CD, shorter τ": (lambda: fb_vc_cd(A, b, "τ"), epochs),
        "FB-VC-CD, shorter σ": (lambda: fb_vc_cd(A, b, "σ"), epochs),
        "SPDHG, plain torch loop": (lambda: spdhg(problem, compiled=False), 2),
    }
    (figure, ((panel,),)), table = new_figure(1, 1, 5.5, 4), []
    for name, (method, limit) in methods.items():
        rows = trace(
            method, lambda x: np.linalg.norm(x - truth) / np.linalg.norm(truth), limit, 1e-12
        )
        table.append(
            {"method": name}
            | summary(rows, 1e-8)
            | {"µs a step": 1e6 * rows[-1, 1] / rows[-1, 0] / len(A)}
        )
        if limit == epochs:
            panel.semilogy(rows[:, 0], rows[:, 2], label=name)
    panel.set(xlabel="epochs", ylabel="‖x − x*‖ / ‖x*‖", title="Basis pursuit, 500 × 1000")
    panel.legend(frameon=False)
    return figure, table


def ridge_solution(A, b, weight):
    wide = A.shape[0] < A.shape[1]
    gram = (A @ A.T if wide else A.T @ A).toarray() + weight * np.eye(min(A.shape))
    return A.T @ np.linalg.solve(gram, b) if wide else np.linalg.solve(gram, A.T @ b)


def lasso_solution(A, b, weight):
    with warnings.catch_warnings(action="ignore"):
        return Lasso(weight / len(b), fit_intercept=False, tol=1e-11, max_iter=5000).fit(A, b).coef_


def ridge_cases(A, b):
    for weight in (10.0, 0.1, 0.001):
        problem = tsp.problems.ridge(A, b, weight)
        yield (
            0,
            weight,
            ridge_solution(A, b, weight),
            {
                "SPDHG": lambda p=problem: spdhg(p),
                "SVRG": lambda w=weight: svrg(A, b, 0, w),
                "SPDHG-μ": lambda p=problem: spdhg(p, "strongly-convex"),
                "accelerated SVRG": lambda w=weight: svrg(A, b, 0, w, accelerated=True),
            },
        )


def lasso_cases(A, b):
    for weight in np.abs(A.T @ b).max() * np.array([0.1, 0.01, 0.001]):
        problem = tsp.problems.lasso(A, b, weight)
        yield (
            weight,
            0,
            lasso_solution(A, b, weight),
            {"SPDHG": lambda p=problem: spdhg(p), "SVRG": lambda w=weight: svrg(A, b, w, 0)},
        )


def regression(cases, datasets, epochs):
    (figure, panels), table = new_figure(len(datasets), 3, 4.2, 3.1, sharey=True), []
    for row, (label, A, b) in zip(panels, datasets, strict=True):
        for panel, (l1, l2, best, methods) in zip(row, cases(A, b), strict=True):

            def objective(x, A=A, b=b, l1=l1, l2=l2):
                return np.sum((A @ x - b) ** 2) / 2 + l1 * np.abs(x).sum() + l2 * (x @ x) / 2

            optimum = objective(best)
            for name, method in methods.items():
                rows = trace(
                    method, lambda x, f=objective, low=optimum: f(x) / low - 1, epochs, 1e-12
                )
                panel.semilogy(rows[:, 0], rows[:, 2], label=name)
                table.append(
                    {"data": label, "λ": float(l1 + l2), "method": name} | summary(rows, 1e-6)
                )
            panel.set_title(f"{label}, λ = {l1 + l2:.3g}".replace("$", r"\$"), fontsize=9)
            panel.set(xlabel="epochs", ylim=(1e-13, 1e3))
        row[0].set_ylabel("relative excess of the objective")
    panels[0, 0].legend(frameon=False)
    return figure, table


def rate_study(iterations):
    generator = np.random.default_rng(0)
    A, b = generator.normal(size=(10, 10)), generator.normal(size=10)
    (figure, ((curves, rates),)), table = new_figure(1, 2), []
    for mu in np.geomspace(1e-3, 10, 9):
        solver = tsp.SPDHG(
            tsp.Problem(tsp.Block(Equality(b), Matrix(A)), g=L2(mu)), "uniform", "paper"
        )
        predicted = predicted_rate(solver)
        history = solver.solve(iterations, Distance(np.linalg.solve(A, b), every=10)).history
        observed = 1 - fit_rate(history, "distance", floor=1e-12).factor ** 2
        table.append(
            {
                "μ": mu,
                "predicted ρ": predicted,
                "observed ρ": observed,
                "ratio": observed / predicted,
            }
        )
        if len(table) % 2:
            (line,) = curves.semilogy(
                history["epoch"], history["distance"] ** 2, linewidth=0.8, label=f"μ = {mu:g}"
            )
        if len(table) == 5:
            curves.semilogy(
                history["epoch"],
                (1 - predicted) ** history["epoch"],
                "--",
                color=line.get_color(),
                label="its predicted slope",
            )
    for name in ("observed ρ", "predicted ρ"):
        rates.loglog([row["μ"] for row in table], [row[name] for row in table], "o-", label=name)
    curves.set(xlabel="iterations", ylabel="‖x − x*‖² / ‖x*‖²")
    rates.set(xlabel="μ", ylabel="decrease per iteration")
    for panel in (curves, rates):
        panel.legend(frameon=False, fontsize=8)
    return figure, table
