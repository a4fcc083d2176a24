"""
Training through a reconstruction
=================================

`reconstruct` is differentiable, so it can be a layer. Here gradient descent learns the weight of total
variation from four scans whose true images are known.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchspdhg as tsp

geometry = tsp.ParallelBeam(np.arange(24) * np.pi / 24, detector_size=48)
truths = torch.stack([tsp.phantoms.random_ellipses(48, seed=seed).image() for seed in range(4)])
sinograms = tsp.phantoms.gaussian_noise(tsp.operators.Radon(geometry)(truths), 0.04)

# %%
# The run itself keeps no graph. `backward` takes its epochs again, last to first, so memory does not grow
# with their number. The data and the ray weights can have gradients in the same way.

log_weight = torch.tensor(-1.0, requires_grad=True)
optimizer, trail = torch.optim.Adam([log_weight], lr=0.4), []
for _ in range(10):
    images = tsp.reconstruct(
        sinograms, geometry, tv=log_weight.exp(), subsets=6, epochs=10, tol=0
    ).image
    loss = (images - truths).square().mean()
    trail.append((log_weight.exp().item(), loss.item(), images[0].detach()))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

weights, losses, pictures = zip(*trail, strict=True)
assert losses[-1] < 0.5 * losses[0]

figure, (curve, *panels) = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
curve.loglog(weights, losses, "o-")
curve.set(xlabel="weight", ylabel="loss")
for panel, step in zip(panels, (0, -1), strict=True):
    panel.imshow(pictures[step], cmap="gray", vmin=0, vmax=truths.max())
    panel.set(title=f"weight {weights[step]:.2g}", xticks=[], yticks=[])
plt.show()
