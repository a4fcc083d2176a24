import numpy as np
import pytest
import scipy.ndimage
import torch

import torchspdhg as tsp
from tests.helpers import dense, differences, every_geometry, psnr, relative, small_scan, turn
from torchspdhg import preprocess
from torchspdhg.operators import Radon
from torchspdhg.phantoms import Ellipses, gaussian_noise, random_ellipses, shepp_logan


def test_the_objective_is_the_stated_one():
    sinogram, geometry = small_scan(12, 9, dtype=torch.float64)
    result = tsp.reconstruct(sinogram, geometry, tv=0.7)
    x = result.image.numpy().ravel()
    misfit = dense(Radon(geometry)) @ x - sinogram.numpy().ravel()
    assert float(result.objective) == pytest.approx(
        misfit @ misfit / 2 + 0.7 * np.hypot(*(D @ x for D in differences((12, 12)))).sum()
    )
    assert result.converged and result.gap <= 1e-3 and x.min() >= 0 and result.backend == "numba"


@pytest.mark.parametrize("name", every_geometry())
def test_every_geometry_converges_with_no_settings(name):
    geometry = every_geometry(24, 30, 30)[name]
    phantom = random_ellipses((24,) * geometry.ndim, count=4)
    result = tsp.reconstruct(
        gaussian_noise(phantom.project(geometry), 0.005), geometry, image_shape=phantom.image_shape
    )
    assert result.converged and result.certified
    assert relative(result.image, phantom.image()) < (0.3 if name == "laminography" else 0.15)


@pytest.mark.parametrize("name", ["parallel", "fan", "cone"])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_unit_of_length_changes_nothing(name, backend):
    geometry, results = every_geometry(10, 8, 5)[name], []
    sinogram = gaussian_noise(random_ellipses((10,) * geometry.ndim).project(geometry), 0.01)
    for unit in (1.0, 1e-3, 1e-6):
        lengths = {
            key: value * unit
            for key, value in geometry.arguments().items()
            if key.startswith(("source_to", "pixel"))
        }
        results.append(
            tsp.reconstruct(
                sinogram,
                geometry.replace(**lengths),
                backend=backend,
                subsets=4,
                tol=0.01 if backend == "numba" else 0.3,
            )
        )
        assert relative(results[-1].image * unit, results[0].image) < 1e-3
    assert len({result.epochs for result in results}) == 1


def test_batch_items_are_solved_as_if_alone_and_inputs_stay_unchanged():
    geometry = small_scan()[1]
    stack = torch.stack([small_scan(seed=seed)[0] * 10.0**seed for seed in range(6)]).reshape(
        2, 3, 24, 32
    )
    before, options = stack.clone(), {"epochs": 12, "tol": 0}
    together = tsp.reconstruct(stack, geometry, **options)
    assert together.objective.shape == together.gap.shape == (2, 3)
    for index in np.ndindex(2, 3):
        alone = tsp.reconstruct(np.asfortranarray(stack[index]).astype(">f4"), geometry, **options)
        assert relative(together.image[index], alone.image) < 1e-3
    assert torch.equal(stack, before)


@pytest.mark.parametrize("batch", [(1,), (3,), (2, 2)])
@pytest.mark.parametrize("allow_negative", [False, True])
def test_each_batch_item_gets_a_true_and_tight_certificate(batch, allow_negative):
    geometry, count = small_scan()[1], int(np.prod(batch))
    stack = torch.stack([small_scan(seed=seed)[0] * 10.0**seed for seed in range(count)])
    stack = stack.reshape(*batch, *geometry.shape)
    result = tsp.reconstruct(stack, geometry, allow_negative=allow_negative)
    best = tsp.reconstruct(
        stack.double(), geometry, allow_negative=allow_negative, tol=1e-5, epochs=3000
    )
    assert result.ended == "converged" and result.epochs <= 80
    assert (1 - best.objective / result.objective <= result.gap).all()


def test_masks_of_either_sign_of_zero_give_one_image():
    sinogram, geometry = small_scan()
    images = []
    for zero in (0.0, -0.0):
        weights = torch.ones_like(sinogram)
        weights[3, 9:11], weights[3, 11] = zero, 0
        images.append(tsp.reconstruct(sinogram, geometry, weights=weights).image)
    assert torch.equal(*images)


def test_a_few_outliers_do_not_flatten_the_image():
    geometry = tsp.ParallelBeam(turn(90), 128)
    clean = gaussian_noise(shepp_logan(128).project(geometry), 0.02)
    spiked = clean.clone()
    spiked[::9, 50] *= 30
    usual, raised = (
        tsp.reconstruct(sinogram, geometry, epochs=0, tol=0).settings["tv"]
        for sinogram in (clean, spiked)
    )
    assert usual <= raised < 2 * usual


def test_the_reported_weight_repeats_the_run():
    scan = tsp.Scan(*small_scan())
    first = tsp.reconstruct(scan)
    assert torch.equal(first.image, tsp.reconstruct(scan, tv=first.settings["tv"]).image)
    assert tsp.reconstruct(scan, smoothing=2, epochs=0, tol=0).settings["tv"] == pytest.approx(
        2 * first.settings["tv"], rel=0.01
    )


@pytest.mark.parametrize("noise", [0.005, 0.02, 0.05])
def test_the_automatic_weight_is_near_the_best(noise):
    phantom, geometry = random_ellipses(64, seed=7), tsp.ParallelBeam(turn(60), 64)
    sinogram = gaussian_noise(phantom.project(geometry), noise)
    scores = [
        psnr(
            tsp.reconstruct(sinogram, geometry, smoothing=2.0**k, epochs=30, tol=0).image,
            phantom.image(4),
        )
        for k in range(-2, 3)
    ]
    assert scores[2] > max(scores) - 1.5


def test_the_defaults_need_few_epochs():
    geometry = tsp.ParallelBeam(turn(180), 182)
    sinogram, options = (
        gaussian_noise(shepp_logan(128).project(geometry), 0.02),
        {"image_shape": (128, 128), "tv": 20},
    )
    best = tsp.reconstruct(sinogram, geometry, tol=1e-4, **options).image
    assert (
        relative(tsp.reconstruct(sinogram, geometry, epochs=15, tol=0, **options).image, best)
        < 0.01
    )
    assert (
        relative(
            tsp.reconstruct(
                sinogram, geometry, epochs=15, tol=0, steps="paper", start=None, **options
            ).image,
            best,
        )
        > 0.02
    )


@pytest.mark.parametrize(("pixel", "views"), [(0.5, 90), (2.0, 360)])
@pytest.mark.parametrize("name", ["parallel", "fan", "curved", "cone"])
def test_a_disc_has_its_attenuation(name, pixel, views):
    geometry = every_geometry(32, views, 8)[name]
    geometry = geometry.replace(
        **{
            k: v * pixel
            for k, v in geometry.arguments().items()
            if k.startswith(("source_to", "pixel"))
        }
    )
    row = [0.02, 0.8, 0.8, 0, 0, 0] if geometry.ndim == 2 else [0.02, 0.8, 0.8, 99, 0, 0, 0, 0]
    sinogram = Ellipses([row], (32,) * geometry.ndim).project(geometry)
    for image in (
        tsp.fbp(sinogram, geometry),
        tsp.reconstruct(sinogram, geometry, epochs=10, tol=0).image,
    ):
        middle = image[
            tuple(slice(side // 2 - side // 8, side // 2 + side // 8) for side in image.shape)
        ]
        assert float(middle.mean()) == pytest.approx(0.02, rel=0.02)


def centroid(image, voxel_size):
    """Of the brightest spot alone, so that distant streaks do not count."""
    row, column = np.unravel_index(int(image.argmax()), image.shape)
    peak = torch.zeros_like(image)
    window = np.s_[max(row - 4, 0) : row + 5, column - 4 : column + 5]
    peak[window] = image[window]
    rows, columns = ((torch.arange(side) - (side - 1) / 2) * voxel_size for side in image.shape)
    return [float(peak.sum(1) @ rows / peak.sum()), float(peak.sum(0) @ columns / peak.sum())]


@pytest.mark.parametrize("size", [64, 65])
@pytest.mark.parametrize("binning", [1, 2, 4])
@pytest.mark.parametrize("name", ["parallel", "fan"])
def test_a_bright_pixel_stays_in_place(name, binning, size):
    geometry, image = every_geometry(size, 120)[name], torch.zeros(size, size)
    image[20, 41] = 1
    if binning > 1:  # a wide bin cannot tell where in it a lone pixel lies, so spread it over one
        image = torch.from_numpy(scipy.ndimage.gaussian_filter(image, 0.6 * binning))
    scan = preprocess.bin_pixels(
        preprocess.crop(tsp.Scan(Radon(geometry, (size, size))(image), geometry), slice(5, 90)),
        binning,
    )
    for found in (
        tsp.fbp(scan, window="hann"),
        tsp.reconstruct(scan, epochs=20, tol=0, tv=1e-4, subsets=10).image,
    ):
        assert centroid(found, binning) == pytest.approx(centroid(image, 1), abs=0.05 * binning)


@pytest.mark.parametrize(
    "geometry",
    [
        tsp.ParallelBeam(
            np.sort(np.random.default_rng(0).uniform(0, np.pi, 400) ** 1.3 / np.pi**0.3), 64
        ),
        tsp.ParallelBeam(np.linspace(0, 2 * np.pi, 201), 40, center=4.0),
        tsp.ParallelBeam(turn(200, 270), 64),
        tsp.FanBeam(
            turn(200, 360),
            40,
            center=34.3,
            source_to_axis=150,
            source_to_detector=300,
            pixel_size=2,
        ),
        tsp.FanBeam(
            2 - turn(150, 215), 72, source_to_axis=130, source_to_detector=260, pixel_size=2
        ),
        tsp.FanBeam(
            turn(150, 240), 72, source_to_axis=90, source_to_detector=180, pixel_size=2, curved=True
        ),
        tsp.ConeBeam(
            turn(100, 215),
            (70, 72),
            source_to_axis=300,
            source_to_detector=600,
            pixel_size=2,
            tilt=0.05,
            slant=0.1,
        ),
    ],
    ids=[
        "uneven",
        "offset",
        "three quarters",
        "offset fan",
        "short fan",
        "short curved",
        "short cone",
    ],
)
def test_fbp_weighs_every_line_once(geometry):
    phantom = random_ellipses((64,) * geometry.ndim, count=5)
    image = tsp.fbp(phantom.project(geometry), geometry, image_shape=phantom.image_shape)
    # Blurring removes the sampling error at edges, and leaves any wrong weighting.
    smooth = [scipy.ndimage.gaussian_filter(values, 1.5) for values in (image, phantom.image())]
    # Away from the plane of the source, FDK is itself an approximation.
    assert relative(*(values[28:36] if geometry.ndim == 3 else values for values in smooth)) < 0.04


def test_an_offset_axis_needs_no_stitching():
    geometry, phantom = tsp.ParallelBeam(turn(120, 360), 40, center=4.0), random_ellipses(72)
    result = tsp.reconstruct(phantom.project(geometry), geometry, tol=0.01)
    assert relative(result.image, phantom.image()) < 0.08


def test_a_wide_object_gets_no_bright_rim():
    geometry = tsp.ParallelBeam(turn(60), 48)
    sinogram, rim = Ellipses([[1, 1, 1, 0, 0, 0]], (66, 66)).project(geometry), np.s_[24, :2]
    padded, tight = (
        tsp.reconstruct(sinogram, geometry, image_shape=shape, epochs=40, tol=0).image
        for shape in (None, (48, 48))
    )
    assert padded.shape == (48, 48)
    assert (padded[rim] / padded[24, 24]).max() < 1.15 < (tight[rim] / tight[24, 24]).max()


@pytest.mark.parametrize("name", ["parallel", "fan", "cone"])
def test_empty_and_nearly_empty_scans(name):
    geometry = every_geometry(32, 20, 6)[name]
    empty = tsp.reconstruct(torch.zeros(geometry.shape), geometry)
    assert empty.converged and not empty.image.any() and empty.gap == 0
    speck = torch.zeros(geometry.image_shape)
    speck[..., 20:22, 25:27] = 1
    found = tsp.reconstruct(Radon(geometry)(speck), geometry, epochs=40, tol=0)
    assert 0 < found.settings["tv"] < 10
    assert relative(found.image, speck) < 0.4


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_masked_rays_have_no_influence(backend):
    (sinogram, geometry), options = small_scan(16, 12), {"backend": backend, "epochs": 10, "tol": 0}
    weights = torch.ones_like(sinogram)
    weights[:, 5] = 0
    clean = tsp.reconstruct(sinogram, geometry, weights=weights, **options).image
    assert torch.allclose(
        clean,
        tsp.reconstruct(sinogram + 1e3 * (1 - weights), geometry, weights=weights, **options).image,
    )
    with pytest.warns(tsp.TorchspdhgWarning, match="masked 12 of"):
        assert torch.allclose(clean, tsp.reconstruct(sinogram / weights, geometry, **options).image)


def test_3d_tv_uses_the_neighbouring_slices():
    geometry, phantom = tsp.ParallelBeam(turn(24), 32), random_ellipses(32)
    stack = gaussian_noise(phantom.project(geometry).expand(8, 24, 32), 0.05)
    flat, solid = (
        tsp.reconstruct(stack, geometry, tv_3d=coupled, tol=0.01) for coupled in (False, True)
    )
    assert (flat.gap.shape, solid.gap.shape) == ((8,), ())
    assert psnr(solid.image, phantom.image()) > psnr(flat.image, phantom.image()) + 1


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"subsets": 25}, "subsets"),
        ({"tv": -1}, "tv"),
        ({"tv": "strong"}, "tv"),
        ({"tv": [[1, 2]]}, "tv"),
        ({"tv": 1, "smoothing": 2}, "smoothing"),
        ({"epochs": 1.5}, "epochs"),
        ({"device": "cuda:99"}, "device"),
        ({"tv_3d": True}, "stack"),
        ({"resume": True}, "checkpoint"),
        ({"start": "zero"}, "start"),
        ({"image_shape": (60000, 60000)}, "GB of memory"),
    ],
)
def test_bad_settings_are_refused(options, named):
    with pytest.raises(tsp.InputError, match=named):
        tsp.reconstruct(*small_scan(), **options)


def test_a_transposed_sinogram_is_refused():
    sinogram, geometry = small_scan()
    with pytest.raises(tsp.InputError, match="transpose"):
        tsp.reconstruct(sinogram.T, geometry)


def test_results_and_scans_show_themselves():
    scan = tsp.Scan(*small_scan())
    result = tsp.reconstruct(scan)
    assert "24×32" in repr(scan) and "converged" in repr(result)
    assert scan._repr_png_()[:4] == result._repr_png_()[:4] == b"\x89PNG"
