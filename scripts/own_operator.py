"""Bring your own operator: super-resolution from four shifted, pixel-averaged views."""

import torch
from torch.nn.functional import avg_pool2d

import torchspdhg as tsp
from torchspdhg.functionals import LeastSquares, NonNegative, TotalVariation
from torchspdhg.operators import FunctionOperator, dot_test

truth = tsp.phantoms.random_ellipses(64).image()
blocks = []
for seed, shift in enumerate([(0, 0), (1, 2), (2, 1), (3, 3)]):

    def camera(image, shift=shift):
        return avg_pool2d(torch.roll(image, shift, (0, 1))[None], 4)[0]

    A = FunctionOperator(camera, truth.shape, non_negative=True)  # autograd gives the transpose
    assert dot_test(A) < 1e-12
    blocks.append(tsp.Block(LeastSquares(tsp.phantoms.gaussian_noise(A(truth), 0.005, seed)), A))

problem = tsp.Problem(blocks, TotalVariation(0.0005), NonNegative())
result = tsp.SPDHG(problem).solve(2000, tsp.monitors.Gap(tol=1e-2))
print(result)
print(f"error {(result.image - truth).norm() / truth.norm():.1%}")
