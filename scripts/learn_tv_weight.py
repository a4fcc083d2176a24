"""Learn the TV weight by differentiating through a few epochs of SPDHG."""

import numpy as np
import torch

import torchspdhg as tsp
from torchspdhg.functionals import LeastSquares, NonNegative, TotalVariation

geometry = tsp.ParallelBeam(np.arange(24) * np.pi / 24, detector_size=48)
truths = torch.stack([tsp.phantoms.random_ellipses(48, seed=seed).image() for seed in range(4)])
A = tsp.operators.Radon(geometry)
blocks = tsp.Block(LeastSquares(tsp.phantoms.gaussian_noise(A(truths), 0.04)), A).split(6)

log_weight = torch.tensor(-1.0, requires_grad=True)
optimizer = torch.optim.Adam([log_weight], lr=0.4)
for step in range(10):
    problem = tsp.Problem(blocks, TotalVariation(log_weight.exp()), NonNegative())
    # A fixed balance, since autograd does not follow its adaptation.
    images = tsp.SPDHG(problem, steps="auto:0.5").solve(epochs=6).image
    loss = (images - truths).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 3 == 0:
        print(f"weight {log_weight.exp().item():.2f}: loss {loss.item():.5f}")
