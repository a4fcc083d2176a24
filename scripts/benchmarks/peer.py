"""ODL's SPDHG on ASTRA's projector: 30 subsets, with TV drawn half the time."""

import time

import numpy as np
import odl
from odl.applications import tomo
from odl.contrib.solvers.spdhg import spdhg

SUBSETS = 30


class _Enough(Exception):
    pass


def solve(scan, shape, tv, balance, reference, target, seconds, on_gpu=False):
    """Rows of (epoch, seconds, distance), with set-up included and the distance's cost left out."""
    began, geometry, sinogram = time.perf_counter(), scan.geometry, scan.sinogram.numpy()
    half, bins = shape[0] / 2, geometry.detector_size
    space = odl.uniform_discr([-half, -half], [half, half], shape, dtype="float32")
    assert geometry.center == (bins - 1) / 2
    detector = odl.uniform_partition(-bins / 2, bins / 2, bins)
    operators, terms = [], []
    for first in range(SUBSETS):
        # ODL's axes are (x, y). With y mirrored, its forward differences run the way ours do.
        angles = -geometry.angles[first::SUBSETS][::-1]
        # Unit weights on the range give the plain inner product, so that both sides solve one problem.
        cells = odl.uniform_discr([0, 0], [len(angles), bins], (len(angles), bins), dtype="float32")
        A = _Projection(
            space,
            cells,
            tomo.Parallel2dGeometry(
                odl.nonuniform_partition(angles, min_pt=angles[0] - 0.5, max_pt=angles[-1] + 0.5),
                detector,
            ),
            on_gpu,
        )
        operators.append(A)
        terms.append(
            0.5
            * odl.functionals.L2NormSquared(cells).translated(sinogram[first::SUBSETS][::-1].copy())
        )
    norms = [
        1.01 * float(odl.power_method_opnorm(A, space.one(), maxiter=4)) for A in operators
    ] + [8**0.5]
    operators.append(odl.Gradient(space, pad_mode="symmetric"))
    terms.append(tv * odl.functionals.GroupL1Norm(operators[-1].range))
    chances, generator = [0.5 / SUBSETS] * SUBSETS + [0.5], np.random.default_rng(0)
    tau = 0.99 * min(p / (balance * norm) for p, norm in zip(chances, norms, strict=True))
    x, rows, steps, untimed = space.zero(), [], 0, 0.0

    def watch(_):
        nonlocal steps, untimed
        steps, now = steps + 1, time.perf_counter()
        if steps % (2 * SUBSETS) == 0:
            image = np.asarray(x.data).T
            rows.append(
                (
                    len(rows) + 1,
                    now - began - untimed,
                    np.linalg.norm(image - reference) / np.linalg.norm(reference),
                )
            )
            untimed += time.perf_counter() - now
            if rows[-1][2] <= target or (rows[-1][1] >= seconds and len(rows) > 1):
                raise _Enough

    sigmas = [float(0.99 * balance / norm) for norm in norms]
    try:
        spdhg(
            x,
            odl.functionals.SeparableSum(*terms),
            odl.functionals.IndicatorNonnegativity(space),
            odl.BroadcastOperator(*operators),
            float(tau),
            sigmas,
            10**9,
            prob=chances,
            fun_select=lambda _: [int(generator.choice(SUBSETS + 1, p=chances))],
            callback=watch,
        )
    except _Enough:
        return np.array(rows)


class _Projection(odl.Operator):
    """ODL's ray transform, with the angular weight taken out of its adjoint."""

    def __init__(self, space, cells, geometry, on_gpu):
        super().__init__(space, cells, linear=True)
        self.inner = tomo.RayTransform(
            space, geometry, impl="astra_cuda" if on_gpu else "astra_cpu"
        )
        self._adjoint = _Backprojection(self)

    def _call(self, x):
        return self.inner(x).data

    @property
    def adjoint(self):
        return self._adjoint


class _Backprojection(odl.Operator):
    def __init__(self, forward):
        super().__init__(forward.range, forward.domain, linear=True)
        self.inner = forward.inner.adjoint
        self.weight = float(forward.inner.range.one().norm() ** 2) / forward.range.size

    def _call(self, y):
        return self.inner(self.inner.domain.element(y.data)) / self.weight
