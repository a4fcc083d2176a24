import astra
import numpy as np
import pytest
import skimage.transform
import torch

import torchspdhg as tsp
from tests.helpers import every_geometry, relative, turn
from torchspdhg.geometry import from_astra, from_skimage, from_tomopy
from torchspdhg.operators import Radon
from torchspdhg.phantoms import Ellipses, random_ellipses


@pytest.mark.parametrize("name", every_geometry())
def test_projections_match_the_analytic_ones_and_no_mirror_image_does(name):
    geometry = every_geometry(64, 8, 52)[name]
    phantom = random_ellipses((64,) * geometry.ndim, count=8)
    A, image, exact = (
        Radon(geometry, phantom.image_shape),
        phantom.image(),
        phantom.project(geometry),
    )
    error = relative(A(image), exact)
    assert error < 0.025
    assert all(relative(A(image.flip(axis)), exact) > 3 * error for axis in range(image.ndim))


def test_a_point_lands_where_the_conventions_say():
    image = torch.zeros(21, 31, dtype=torch.float64)
    image[4, 25] = 1  # x = 10, y = 6
    angles = np.array([0, np.pi / 2, np.pi])
    sinogram = Radon(tsp.ParallelBeam(angles, 61, center=28.0, pixel_size=0.5), (21, 31), 1.0)(
        image
    )
    assert (sinogram @ torch.arange(61.0).double() / sinogram.sum(1)).tolist() == pytest.approx(
        [48, 40, 8]
    )


def test_a_cone_beam_magnifies_a_ball_as_similar_triangles_say():
    ball = Ellipses([[1, 0.08, 0.08, 0.08, 0.5, 0.25, 0.375, 0]], (32, 32, 32))  # at (8, 4, 6)
    geometry = tsp.ConeBeam([0.0], (61, 71), source_to_axis=60, source_to_detector=160)
    shadow = Radon(geometry, (32, 32, 32), 1.0)(ball.image(4))[0]
    row, column = (
        (shadow.sum(1 - a) @ torch.arange(float(n)) / shadow.sum()).item()
        for a, n in enumerate((61, 71))
    )
    assert (row, column) == pytest.approx((30 + 6 * 2.5, 35 + 8 * 2.5), abs=0.1)


@pytest.mark.parametrize(
    ("kind", "arguments", "projector", "tolerance"),
    [("parallel", (0.8, 110), "linear", 1e-3), ("fanflat", (1.6, 120), "line_fanflat", 0.01)],
)
@pytest.mark.parametrize("as_vectors", [False, True])
def test_astra_agrees(kind, arguments, projector, tolerance, as_vectors):
    image = random_ellipses((64, 80)).image().numpy()
    theirs = astra.create_proj_geom(
        kind, *arguments, turn(37, 360), *[150, 90] * (kind == "fanflat")
    )
    theirs = astra.geom_2vec(theirs) if as_vectors else theirs
    handle = astra.create_projector(projector, theirs, astra.create_vol_geom(64, 80))
    sinogram = astra.create_sino(image, handle)[1]
    A = Radon(from_astra(theirs), (64, 80), 1.0)
    assert relative(A(image), sinogram) < tolerance
    if projector == "linear":  # the other is a different model, whose transpose has its own moiré
        assert relative(A.T(sinogram), astra.create_backprojection(sinogram, handle)[1]) < tolerance


@pytest.mark.parametrize("kind", ["parallel3d", "cone"])
def test_astra_3d_geometries_equal_astra_own_vectors_and_mirror_2d(kind):
    distances = [80, 40] * (kind == "cone")
    theirs = astra.create_proj_geom(kind, 1.2, 1.1, 5, 30, turn(7), *distances)
    assert np.allclose(from_astra(theirs).vectors, from_astra(astra.geom_2vec(theirs)).vectors)
    flat = astra.create_proj_geom(
        "fanflat" if distances else "parallel", 1.2, 30, turn(7), *distances
    )
    image = random_ellipses(20).image()
    solid = Radon(from_astra(theirs), (9, 20, 20), 1.0)(image.flip(0).expand(9, 20, 20))
    assert relative(solid[:, 2], Radon(from_astra(flat), (20, 20), 1.0)(image)) < 1e-5


@pytest.mark.parametrize("size", [64, 65])
def test_scikit_image_agrees(size):
    image, theta = random_ellipses(size).image().double().numpy(), np.arange(0, 180, 7.0)
    theirs = skimage.transform.radon(image, theta).T
    assert (
        relative(Radon(from_skimage(theta, size, image.shape), image.shape)(image), theirs) < 0.005
    )


def test_tomopy_centres():
    assert from_tomopy([0.0], 10).center == 5
    assert from_tomopy([0.0], 10, 4.0, from_edge=True).center == 3.5


@pytest.mark.parametrize("name", every_geometry())
def test_indexing_selects_views_and_binning_averages_rays(name):
    geometry = every_geometry(32, 9, 24)[name]
    phantom = random_ellipses((32,) * geometry.ndim, count=3)
    exact = phantom.project(geometry, 1.0)
    assert torch.equal(phantom.project(geometry[[5, 1]], 1.0), exact[[5, 1]])
    binned = geometry.resampled(range(3, 45, 3), range(3, 24, 3))
    middles = exact[..., 4:45:3] if geometry.ndim == 2 else exact[:, 4:24:3, 4:45:3]
    assert relative(phantom.project(binned, 1.0), middles) < 1e-5


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: tsp.ParallelBeam(np.arange(180), 10), "angles.*degrees"),
        (
            lambda: tsp.FanBeam(np.arange(180), 10, source_to_axis=9, source_to_detector=20),
            "angles",
        ),
        (lambda: tsp.ParallelBeam([0, np.nan], 10), "angles"),
        (lambda: tsp.ParallelBeam([], 10), "angles"),
        (lambda: tsp.ParallelBeam([0], 10.5), "detector_size"),
        (lambda: tsp.ParallelBeam([0], 10, pixel_size=0), "pixel_size"),
        (
            lambda: tsp.FanBeam([0], 10, source_to_axis=9, source_to_detector=5),
            "source_to_detector",
        ),
        (
            lambda: Radon(tsp.FanBeam([0], 40, source_to_axis=9, source_to_detector=10)),
            "source_to_axis",
        ),
        (
            lambda: Radon(tsp.ConeBeam([0], (9, 40), source_to_axis=9, source_to_detector=10)),
            "source_to_axis",
        ),
        (lambda: Radon(tsp.ParallelBeam([0], 4), (10**6, 4)), "image_shape"),
    ],
)
def test_bad_geometries_are_refused_by_name(make, named):
    with pytest.raises(tsp.InputError, match=named):
        make()
