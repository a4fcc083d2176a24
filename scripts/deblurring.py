"""Deblur a noisy picture, with the TV weight chosen from its noise."""

import torch

import torchspdhg as tsp

sharp = tsp.phantoms.random_ellipses(96).image()
kernel = torch.eye(9) / 9  # a diagonal smear
blurred = tsp.phantoms.gaussian_noise(tsp.operators.Blur(kernel, sharp.shape)(sharp), 0.01)

result = tsp.deblur(blurred, kernel)
print(result)
for name, image in [("blurred", blurred), ("deblurred", result.image)]:
    print(f"{name}: error {(image - sharp).norm() / sharp.norm():.1%}")
