"""Small problems, and independent ways to check them."""

import os
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import h5py
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchspdhg as tsp
from torchspdhg.functionals import LeastSquares, NonNegative, TotalVariation
from torchspdhg.operators import Radon

ROOT = Path(__file__).parent.parent


def random(*shape, seed=0, dtype=torch.float64):
    return torch.from_numpy(np.asarray(np.random.default_rng(seed).random(shape))).to(dtype)


def relative(found, right):
    found, right = (np.asarray(torch.as_tensor(v).detach().cpu(), float) for v in (found, right))
    assert found.shape == right.shape
    return np.linalg.norm(found - right) / np.linalg.norm(right)


def psnr(found, right):
    return -10 * np.log10(np.mean((np.asarray(found) - np.asarray(right)) ** 2))


def turn(views, degrees=180):
    return np.deg2rad(np.arange(views) * degrees / views)


def dense(A):
    size = int(np.prod(A.domain_shape))
    return (
        A(torch.eye(size, dtype=torch.float64).reshape(size, *A.domain_shape))
        .reshape(size, -1)
        .T.numpy()
    )


def top_eigenvalue(apply, shape):
    """By ARPACK, for a symmetric map of float32 tensors."""
    size = int(np.prod(shape))
    wrapped = scipy.sparse.linalg.LinearOperator(
        (size, size),
        lambda v: apply(torch.tensor(v).float().reshape(shape)).numpy().ravel(),
        dtype=float,
    )
    start = random(size).numpy() - 0.4
    return scipy.sparse.linalg.eigsh(wrapped, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0]


def differences(shape):
    """The forward difference along each axis as a sparse matrix, built without the package."""
    matrices = []
    for axis, size in enumerate(shape):
        step = np.eye(size, k=1) - np.eye(size)
        step[-1] = 0
        before, after = (
            scipy.sparse.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :])
        )
        matrices.append(scipy.sparse.kron(scipy.sparse.kron(before, step), after).tocsr())
    return matrices


def cvx_tv(x, shape, isotropic=True):
    return cp.sum(
        cp.norm(cp.vstack([D @ x for D in differences(shape)]), 2 if isotropic else 1, axis=0)
    )


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def small_scan(size=32, views=24, noise=0.02, seed=0, dtype=torch.float32):
    geometry = tsp.ParallelBeam(turn(views), size)
    exact = tsp.phantoms.random_ellipses(size, seed=seed).project(geometry)
    return tsp.phantoms.gaussian_noise(exact, noise, seed).to(dtype), geometry


def tv_problem(size=16, views=12, subsets=4, tv=0.5, **options):
    sinogram, geometry = small_scan(size, views, **options)
    blocks = tsp.Block(LeastSquares(sinogram), Radon(geometry)).split(subsets)
    return tsp.Problem(blocks, TotalVariation(tv), NonNegative())


def every_geometry(size=24, views=20, rows=10):
    """One lopsided example of each kind, whose voxels are of size 1."""
    near = {"source_to_axis": 2.5 * size, "source_to_detector": 5.0 * size, "pixel_size": 2.0}
    bins, angles = size + size // 2, turn(views, 360) + 0.1
    cone = tsp.ConeBeam(
        angles, (rows, bins), center=bins / 2 + 0.7, center_row=rows / 2 - 0.9, **near
    )
    frames = cone.frames()
    middle = frames.detector + frames.along.mean() * frames.u + (rows - 1) / 2 * frames.v
    return {
        "parallel": tsp.ParallelBeam(angles / 2, bins, center=bins / 2 + 0.7),
        "fan": tsp.FanBeam(angles, bins, center=bins / 2 - 1.2, **near),
        "curved": tsp.FanBeam(angles, bins, curved=True, **near),
        "cone": cone,
        "tilted": cone.replace(tilt=0.05, slant=0.08, lean=-0.06),
        "helical": cone.replace(angles=2 * angles, pitch=rows / 4, source_height=-rows / 4),
        "laminography": tsp.Laminography(angles, (rows, bins), tilt=0.5),
        "vectors": tsp.VectorGeometry(
            np.hstack([frames.beam, middle, 2 * frames.u, frames.v]), (rows, bins), "divergent"
        ),
    }


def counts_of(size=32, views=30, rows=3, center=None):
    """Counts `(views, rows, bins)` between a dark of 100 and a flat of 5100, and their line integrals."""
    geometry = tsp.ParallelBeam(turn(views), size, center=center)
    plane = tsp.phantoms.random_ellipses(int(0.8 * size)).project(geometry).numpy() / size
    integrals = np.stack([plane * (1 + 0.5 * row / rows) for row in range(rows)], 1)
    return np.rint(100 + 5000 * np.exp(-integrals)).astype(np.uint16), integrals


def write_exchange(path, **options):
    counts, integrals = counts_of(**options)
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts
        file["exchange/data_white"] = np.full((2, *counts.shape[1:]), 5100, np.uint16)
        file["exchange/data_dark"] = np.full((2, *counts.shape[1:]), 100, np.uint16)
        file["exchange/theta"] = np.rad2deg(turn(len(counts)))
        file["exchange/theta"].attrs["units"] = "degrees"
    return integrals


def python(*arguments, env=None, cwd=ROOT, timeout=600, check=True):
    """Run a fresh interpreter. A value of `None` in `env` unsets the variable."""
    environment = {
        name: value for name, value in (os.environ | (env or {})).items() if value is not None
    }
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=timeout
    )
    assert not (check and done.returncode), done.stdout[-3000:] + done.stderr[-3000:]
    return done


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
