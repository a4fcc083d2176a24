"""Writes the portable kernels' LLVM code into a folder. Run by test_processors.py for a generic processor."""

import gc
import sys
from pathlib import Path

import numba
import torch

import torchspdhg as tsp

cone = tsp.ConeBeam([0, 1, 2, 3], (4, 8), source_to_axis=30, source_to_detector=50)
for geometry, prior in ((cone, "tv"), (cone.central_fan(), "tgv")):
    tsp.reconstruct(torch.ones(geometry.shape), geometry, prior=prior, tv=1, epochs=1, tol=0)
    tsp.fbp(torch.ones(geometry.shape), geometry)
tsp.SPDHG(tsp.problems.ridge(torch.eye(3), torch.ones(3), 1.0), "uniform").solve(1)
kernels = [one for one in gc.get_objects() if type(one) is numba.core.registry.CPUDispatcher]
for number, kernel in enumerate(kernels):
    for signature in kernel.signatures if kernel.__module__.startswith("torchspdhg") else ():
        path = Path(sys.argv[1], f"{kernel.__name__}-{number}.ll")
        path.write_text(kernel.inspect_llvm(signature), encoding="utf-8")
