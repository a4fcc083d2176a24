"""The compiled voxel-driven back-projection, against torch's `grid_sample` in float64."""

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import random
from torchspdhg.ct._backprojection import projection_matrices

KINDS = ("parallel", "fan", "curved", "cone", "rolled", "laminography")


def drawn_scan(kind, seed):
    """Odd sizes, an axis that may miss the detector, and voxels from a third of a bin to three."""
    draw = np.random.default_rng([seed, KINDS.index(kind)])
    rows, bins, *grid = draw.integers(1, [60, 90, 40, 45, 45]).tolist()
    if seed == 0:
        rows, grid = 150, [141, 5, 19]  # more than one block of slices
    angles, voxel_size = draw.uniform(-7, 7, draw.integers(1, 9)), (1, 0.3, 1.4, 3.1)[seed % 4]
    center, center_row = draw.uniform(-0.2, 1.2, 2) * (bins, rows)
    radius = draw.choice([0.9, 2, 20]) * max(grid) * voxel_size + bins
    beam = {"source_to_axis": radius, "source_to_detector": 2 * radius, "pixel_size": 2}
    panel = {"center": center, "center_row": center_row}
    if kind == "parallel":
        geometry = tsp.ParallelBeam(angles, bins, center)
    elif kind in ("fan", "curved"):
        geometry = tsp.FanBeam(angles, bins, center=center, curved=kind == "curved", **beam)
    elif kind == "laminography":
        geometry = tsp.Laminography(angles, (rows, bins), tilt=0.5, **panel)
    else:
        turns = {"tilt": 0.2, "lean": -0.05} if kind == "rolled" else {}
        geometry = tsp.ConeBeam(
            angles, (rows, bins), slant=0.1 * (seed % 2), source_height=3, **panel, **beam, **turns
        )
    return geometry, (grid[0] if geometry.ndim == 3 else 1, *grid[1:]), voxel_size


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_add_what_the_reference_gives(kind, dtype):
    for seed in range(24):
        geometry, grid, voxel_size = drawn_scan(kind, seed)
        matrices, items = projection_matrices(geometry, 0, voxel_size), 1 + seed % 3
        views = random(items, *geometry.shape).reshape(items, len(geometry), -1, geometry.shape[-1])
        before = random(items, *grid)
        image = before.to(dtype, copy=True)
        matrices.add_backprojection(views.to(dtype), image, "numba")
        right = before + matrices.on_grid(views, grid)
        tolerance = 5e-5 if dtype == torch.float32 else 1e-11
        assert (image - right).abs().max() < tolerance * right.abs().max(), seed


@pytest.mark.parametrize("depth", [1, 9])
def test_voxels_level_with_the_source_spoil_no_others(depth):
    cone = tsp.ConeBeam([0.0], (depth, 30), source_to_axis=8, source_to_detector=16)
    matrices = projection_matrices(cone if depth > 1 else cone.central_fan(), 0, 1.0)
    views, image = random(1, 1, depth, 30), torch.zeros(1, depth, 21, 21)
    matrices.add_backprojection(views.float(), image, "numba")
    right = matrices.on_grid(views, (depth, 21, 21))
    assert torch.allclose(image[:, :, :18].double(), right[:, :, :18], rtol=1e-3, atol=1e-3)


def test_views_that_do_not_fit_are_refused():
    matrices = projection_matrices(tsp.ParallelBeam([0, 1, 2], 8), 0, 1.0)
    with pytest.raises(tsp.InputError, match="do not fit"):
        matrices.add_backprojection(torch.ones(1, 2, 1, 8), torch.zeros(1, 1, 8, 8), "numba")
    with pytest.raises(tsp.InputError, match="contiguous"):
        matrices.add_backprojection(torch.ones(1, 3, 1, 8), torch.zeros(1, 1, 8, 8).mT, "numba")


@pytest.mark.parametrize("kind", ["parallel", "fan", "cone"])
def test_the_gradient_of_fbp_is_its_transpose(kind):
    """Over enough views to be taken in several parts."""
    angles, beam = np.linspace(0, 4, 40), {"source_to_axis": 900, "source_to_detector": 990}
    geometry = {
        "parallel": tsp.ParallelBeam(angles, 9000),
        "fan": tsp.FanBeam(angles, 9000, pixel_size=0.1, **beam),
        "cone": tsp.ConeBeam(angles, (90, 150), **beam),
    }[kind]
    grid = (5, 7, 6)[-geometry.ndim :]
    data, other = random(2, *geometry.shape).requires_grad_(), random(2, *grid)
    product = (tsp.fbp(data, geometry, image_shape=grid) * other).sum()
    (gradient,) = torch.autograd.grad(product, data)
    assert torch.isclose((gradient * data).sum(), product, rtol=1e-9, atol=0)
