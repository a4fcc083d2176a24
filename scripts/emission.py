"""Emission tomography: Poisson counts with attenuation and a background."""

import numpy as np
import torch

import torchspdhg as tsp
from torchspdhg.functionals import NonNegative, Poisson, TotalVariation

activity = 10 * tsp.phantoms.random_ellipses(64).image()
A = tsp.operators.Radon(tsp.ParallelBeam(np.arange(60) * np.pi / 60, detector_size=64))
survival = torch.exp(-A(0.015 * (activity > 0)))
counts = tsp.phantoms.poisson_counts(survival * A(activity) + 2.0)

fit = Poisson(counts, background=2.0, factors=survival)
problem = tsp.Problem(tsp.Block(fit, A).split(20), TotalVariation(0.5), NonNegative())
result = tsp.SPDHG(problem).solve(500, tsp.monitors.Gap(tol=1e-3))

print(result)
print(f"error {(result.image - activity).norm() / activity.norm():.1%}")
