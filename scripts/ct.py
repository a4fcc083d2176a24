"""CT from a script: simulate a sparse, noisy scan, and reconstruct it with no settings."""

import numpy as np

import torchspdhg as tsp

phantom = tsp.phantoms.shepp_logan(128)
geometry = tsp.ParallelBeam(np.arange(40) * np.pi / 40, detector_size=128)
sinogram = tsp.phantoms.gaussian_noise(phantom.project(geometry), level=0.02)

result = tsp.reconstruct(sinogram, geometry)
print(result, "with tv =", result.settings["tv"])

truth = phantom.image()
for name, image in [("FBP", tsp.fbp(sinogram, geometry)), ("SPDHG", result.image)]:
    print(f"{name}: error {(image - truth).norm() / truth.norm():.1%}")
