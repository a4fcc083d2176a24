"""The paper's baselines, compiled. Each yields `(epochs, x)` as it goes."""

import numba
import numpy as np

compiled = numba.njit(cache=True, fastmath={"contract", "reassoc"})


@compiled
def _prox(value, threshold, decay):
    return (value - min(max(value, -threshold), threshold)) * decay


@compiled
def _fb_vc_cd_epoch(draws, A, b, tau, sigma, copies, mean, y, z, x):
    n = len(A)
    for i in draws:
        product = 0.0
        for j in range(len(x)):
            x[j] = _prox(mean[j] - n * tau * z[j], n * tau, 1.0)
            product += A[i, j] * (2 * x[j] - copies[i, j])
        change = sigma[i] * (product - b[i])
        y[i] += change
        for j in range(len(x)):
            z[j] += change * A[i, j]
            mean[j] += (x[j] - copies[i, j]) / n
            copies[i, j] = x[j]


def fb_vc_cd(A, b, shorter, seed=0):
    """Basis pursuit by coordinate-wise Vũ–Condat. `shorter`, "τ" or "σ", is n times smaller."""
    (n, d), norms, generator = A.shape, np.linalg.norm(A, axis=1), np.random.default_rng(seed)
    tau, sigma = 0.99 / (n * norms.max()), 0.99 / norms
    tau, sigma = (tau / n, sigma) if shorter == "τ" else (tau, sigma / n)
    copies, mean, y, z, x = np.zeros((n, d)), np.zeros(d), np.zeros(n), np.zeros(d), np.zeros(d)
    for epoch in range(1, 2**31):
        _fb_vc_cd_epoch(generator.integers(n, size=n), A, b, tau, sigma, copies, mean, y, z, x)
        yield epoch, x


@compiled
def _inner_loop(draws, starts, where, entries, x, anchor, gradient, step, l1, l2, theta, growth):
    """SVRG's steps with gradients at θx + (1 − θ)·anchor. Returns x averaged with weights growthʲ."""
    n, mean, mass = len(starts) - 1, np.zeros_like(x), 0.0
    threshold, decay = step * l1, 1 / (1 + step * l2)
    for i in draws:
        difference = 0.0
        for at in range(starts[i], starts[i + 1]):
            difference += entries[at] * (x[where[at]] - anchor[where[at]])
        for at in range(starts[i], starts[i + 1]):
            x[where[at]] -= step * n * theta * difference * entries[at]
        mass = mass / growth + 1
        share = 1 / mass
        for j in range(len(x)):
            x[j] = _prox(x[j] - step * gradient[j], threshold, decay)
            mean[j] += (x[j] - mean[j]) * share
    return mean


def svrg(A, b, l1, l2, accelerated=False, seed=0):
    """Prox-SVRG, or MiG if `accelerated`, for ½‖Ax − b‖² + l1‖x‖₁ + ½·l2‖x‖² with a CSR matrix."""
    (n, d), generator = A.shape, np.random.default_rng(seed)
    smoothness, inner = n * A.power(2).sum(1).max(), 2 * n
    step, theta = 0.1 / smoothness, 1.0
    if accelerated:
        ratio = inner * l2 / smoothness
        step, theta = (
            ((3 * l2 * inner * smoothness) ** -0.5, (ratio / 3) ** 0.5)
            if ratio <= 0.75
            else (2 / (3 * smoothness), 0.5)
        )
    x, anchor = np.zeros(d), np.zeros(d)
    for outer in range(1, 2**31):
        draws, gradient = generator.integers(n, size=inner), A.T @ (A @ anchor - b)
        arrays = A.indptr, A.indices, A.data, x, anchor, gradient
        mean = _inner_loop(draws, *arrays, step, float(l1), float(l2), theta, 1 + step * l2)
        anchor = theta * mean + (1 - theta) * anchor if accelerated else x.copy()
        yield 3 * outer, anchor  # one pass for the gradient, and two of inner steps
