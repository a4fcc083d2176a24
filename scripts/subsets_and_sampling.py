"""How many subsets, drawn how? Counts the epochs to within 1 % of the minimiser."""

import numpy as np

import torchspdhg as tsp
from torchspdhg.functionals import LeastSquares, NonNegative, TotalVariation
from torchspdhg.monitors import Distance, Gap

geometry = tsp.ParallelBeam(np.arange(60) * np.pi / 60, detector_size=64)
sinogram = tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan(64).project(geometry), 0.02)
data = tsp.Block(LeastSquares(sinogram), tsp.operators.Radon(geometry))


def problem(subsets):
    return tsp.Problem(data.split(subsets), TotalVariation(3.0), NonNegative())


reference = tsp.SPDHG(problem(20)).solve(2000, Gap(tol=1e-4)).image
for subsets in (1, 5, 20):
    for sampling in ("uniform", "balanced", "joint", "shuffled"):
        solver = tsp.SPDHG(problem(subsets), sampling)
        result = solver.solve(1000, Distance(reference, tol=0.01))
        print(f"{subsets:2} subsets, {sampling:8}: {result.epochs} epochs")
