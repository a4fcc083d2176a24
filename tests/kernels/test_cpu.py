import numpy as np
import psutil
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchspdhg as tsp
from tests.helpers import every_geometry, random, relative, turn
from torchspdhg.kernels import Rays
from torchspdhg.kernels.cpu import _compile, cone, fan, parallel
from torchspdhg.operators import Radon, dot_test


def assert_matches_reference(geometry, shape, voxel_size, batch, dtype):
    fast, plain = (Radon(geometry, shape, voxel_size, backend=name) for name in ("numba", "torch"))
    x, y = random(*batch, *shape, dtype=dtype), random(*batch, *geometry.shape, dtype=dtype)
    tolerance = 2e-5 if dtype == torch.float32 else 1e-12
    for found, right in ((fast(x), plain(x)), (fast.T(y), plain.T(y))):
        assert (found - right).abs().max() <= tolerance * (right.abs().max() + voxel_size)


@given(
    st.lists(st.floats(-7, 7), min_size=1, max_size=30),
    st.tuples(st.integers(1, 70), st.integers(1, 70)),
    st.integers(1, 90),
    st.floats(-60, 120),
    st.sampled_from([1.0, 1.0, 0.9, 0.4, 2.3]),
    st.sampled_from([(), (5,)]),
)
def test_parallel_beam_matches_the_reference(angles, shape, bins, center, voxel_size, batch):
    assert_matches_reference(
        tsp.ParallelBeam(angles, bins, center), shape, voxel_size, batch, torch.float32
    )


DIVERGENT = {
    "angles": st.lists(st.floats(-7, 7), min_size=1, max_size=40),
    "distance": st.floats(0.75, 20),
    "center": st.floats(-0.3, 1.3),
    "voxel_size": st.sampled_from([1.0, 1.0, 0.7, 0.2, 2.3, 4.0]),
}


def distances(distance, shape, voxel_size):
    radius = distance * max(shape[-2:]) * voxel_size + 3
    return {"source_to_axis": radius, "source_to_detector": 2 * radius, "pixel_size": 2}


@example(angles=[1.125], shape=(2, 23), bins=61, distance=1, center=0.75, voxel_size=1, batch=())
@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    bins=st.integers(1, 90),
    batch=st.sampled_from([(), (5,)]),
    **DIVERGENT,
)
def test_fan_beam_matches_the_reference(angles, shape, bins, distance, center, voxel_size, batch):
    geometry = tsp.FanBeam(
        angles, bins, center=center * bins, **distances(distance, shape, voxel_size)
    )
    assert_matches_reference(geometry, shape, voxel_size, batch, torch.float32)


@given(
    shape=st.tuples(*[st.integers(1, 36)] * 3),
    panel=st.tuples(*[st.integers(1, 36)] * 2),
    pitch=st.sampled_from([0, 0, 25, -200]),
    **DIVERGENT,
)
def test_cone_beam_matches_the_reference(angles, shape, panel, distance, center, voxel_size, pitch):
    placed = {"center": center * panel[1], "center_row": (1 - center) * panel[0], "pitch": pitch}
    geometry = tsp.ConeBeam(angles, panel, **placed, **distances(distance, shape, voxel_size))
    assert_matches_reference(geometry, shape, voxel_size, (), torch.float32)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["parallel", "fan", "curved", "tilted", "helical", "laminography"])
def test_every_geometry_matches_the_reference(name, dtype):
    geometry = every_geometry()[name]
    assert_matches_reference(geometry, (7, 19, 22)[-geometry.ndim :], 1.1, (2,), dtype)


def test_steep_rays_step_along_the_slices():
    assert_matches_reference(
        tsp.Laminography(turn(5), (15, 17), tilt=1.2), (9, 11, 12), 1.0, (), torch.float64
    )


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("name", every_geometry())
def test_dot_products(name, backend):
    assert dot_test(Radon(every_geometry()[name], backend=backend)) < 1e-12


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_unequal_voxels_on_a_wide_detector(backend):
    A = Radon(tsp.ParallelBeam(turn(9), 400, pixel_size=0.7), (31, 48), 0.3, backend=backend)
    assert dot_test(A) < 1e-12


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_special_angles_keep_the_mass(backend, dtype):
    angles = [0, -0.0, 1e-9, np.pi / 4, np.pi / 2, np.pi, 4 * np.pi]
    image = tsp.phantoms.random_ellipses(48).image().to(dtype)
    masses = Radon(tsp.ParallelBeam(angles, 80), (48, 48), backend=backend)(image).sum(1)
    # Along the axes Joseph's method keeps the mass exactly; at 45° it samples edges unevenly.
    assert masses[[0, 1, 2, 4, 5, 6]].tolist() == pytest.approx([float(image.sum())] * 6, rel=1e-5)
    assert float(masses[3]) == pytest.approx(float(image.sum()), rel=5e-3)
    many = tsp.ParallelBeam(np.arange(70_000) % 4 * np.pi / 2, 6)
    A = Radon(many, (2, 2), backend=backend)
    assert torch.allclose(A(torch.ones(2, 2, dtype=dtype)).sum(1), torch.tensor(4, dtype=dtype))
    assert relative(A.T(torch.ones(70_000, 6, dtype=dtype)), np.full((2, 2), 70_000)) < 1e-5


@pytest.mark.parametrize("name", ["parallel", "fan", "cone"])
def test_threads_do_not_change_a_bit(name, threads):
    A, results = Radon(every_geometry(96, 40, 12)[name]), []
    x = random(*A.domain_shape, dtype=torch.float32)
    for count in (1, 3):
        threads(count)
        results.append(A.T(A(x)))
    assert torch.equal(*results)


def test_the_permuting_kernels_serve_the_usual_case():
    lanes = _compile.permute_lanes()
    assert parallel.suits(Rays(tsp.ParallelBeam(turn(90), 64), (64, 64), 1.0), lanes) == bool(lanes)
    placed = distances(2, (64, 64), 1)
    assert fan.suits(Rays(tsp.FanBeam(turn(9, 360), 90, **placed), (64, 64), 1.0), lanes) == bool(
        lanes
    )
    for turned, upright in (({"pitch": 30, "slant": 0.1}, True), ({"tilt": 0.01}, False)):
        rays = Rays(tsp.ConeBeam(turn(9, 360), (64, 64), **placed, **turned), (64,) * 3, 1.0)
        assert cone.suits(rays, lanes) == bool(lanes and upright)


@pytest.mark.skipif(psutil.virtual_memory().total < 12e9, reason="reserves 9 GB of address space")
@pytest.mark.parametrize("divergent", [False, True])
def test_offsets_beyond_two_to_the_31(divergent):
    # Pages of zeros that are only read take no memory.
    count = 2**31 // 1024**2 + 4
    stack = torch.from_numpy(np.zeros((count, 1024, 1024), np.float32))
    stack[-1, 500:520, 300:400] = 1
    fan = tsp.FanBeam([0.1], 64, source_to_axis=4000, source_to_detector=4000, center=200)
    A = Radon(fan if divergent else tsp.ParallelBeam([0.1], 64, center=200), (1024, 1024))
    sinograms = A(stack)
    assert sinograms[-1].sum() > 100
    assert torch.allclose(sinograms[-1], A(stack[-1]), atol=1e-4)
    assert not sinograms[:-1].any()
