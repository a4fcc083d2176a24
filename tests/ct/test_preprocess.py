import itertools

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import counts_of, every_geometry, random, relative, turn
from torchspdhg import preprocess
from torchspdhg.phantoms import gaussian_noise, random_ellipses

GEOMETRY = tsp.ParallelBeam(turn(120), 128)
CLEAN = gaussian_noise(random_ellipses(96).project(GEOMETRY), 0.003)


def test_unusable_counts_are_masked_and_counted():
    counts, integrals = (array[:, 0] for array in counts_of())
    geometry, flat = tsp.ParallelBeam(turn(30), 32), np.full(32, 5100, np.float32)
    assert relative(preprocess.from_counts(counts, geometry, flat, 100).sinogram, integrals) < 2e-3
    counts[3, 9], flat[20] = 40, 100  # uint16 below the dark, and a flat equal to it
    scan = preprocess.from_counts(counts, geometry, flat, np.uint16(100))
    assert scan.masked == 31 and "masked 31 of 960" in scan.notes[0]
    with_nan = counts.astype(np.float32)
    with_nan[0, 0] = np.nan
    scan = preprocess.from_counts(with_nan, geometry, flat, 100, weighted=True)
    assert scan.masked == 32 and scan.weights[1, 1] == counts[1, 1] - 100
    assert tsp.reconstruct(scan).image.isfinite().all() and tsp.fbp(scan).isfinite().all()


def test_air_undoes_drift_even_if_the_object_covers_one_side():
    drifting = tsp.Scan(CLEAN + 5 * random(120, 1, dtype=torch.float32), GEOMETRY)
    assert relative(preprocess.normalize_air(drifting, 10).sinogram, CLEAN) < 0.003
    assert (
        relative(
            preprocess.normalize_air(preprocess.crop(drifting, slice(60, None)), 10).sinogram,
            CLEAN[:, 60:],
        )
        < 0.003
    )


def test_outliers_go_and_the_rest_stays():
    spots = 15.0 * (random(120, 128) > 0.997)
    assert relative(
        preprocess.remove_outliers(tsp.Scan(CLEAN + spots, GEOMETRY)).sinogram, CLEAN
    ) < 0.15 * relative(CLEAN + spots, CLEAN)
    assert relative(preprocess.remove_outliers(tsp.Scan(CLEAN, GEOMETRY)).sinogram, CLEAN) < 1e-3


def test_rings_go():
    striped = CLEAN + (random(128, seed=3) > 0.9) * 3 * (random(128) - 0.5).sign().float()
    cleaned = preprocess.suppress_rings(tsp.Scan(striped, GEOMETRY), 11).sinogram
    assert relative(tsp.fbp(cleaned, GEOMETRY), tsp.fbp(CLEAN, GEOMETRY)) < 0.5 * relative(
        tsp.fbp(striped, GEOMETRY), tsp.fbp(CLEAN, GEOMETRY)
    )


def test_masks_survive_binning_and_view_selection():
    scan = preprocess.mask_rays(
        tsp.Scan(CLEAN + 1e6 * (torch.arange(128) == 64), GEOMETRY), torch.arange(128) == 64
    )
    smaller = preprocess.select_views(preprocess.bin_pixels(scan, 2), slice(None, None, 7))
    assert torch.equal(smaller.sinogram[:, 32], CLEAN[::7, 65])
    assert smaller.weights[0, 31:34].tolist() == [1, 0.5, 1]
    assert np.array_equal(smaller.geometry.angles, GEOMETRY.angles[::7])


def test_cropping_and_binning_a_cone_beam_keeps_the_object_in_place():
    geometry, phantom = every_geometry(48, 8, 40)["cone"], random_ellipses((48, 48, 48))
    scan = preprocess.bin_pixels(
        preprocess.crop(tsp.Scan(phantom.project(geometry), geometry), slice(3, 70), slice(5, 36)),
        2,
    )
    error = relative(scan.sinogram, phantom.project(scan.geometry, 1.0))
    for name, shift in itertools.product(("center", "center_row"), (-0.25, 0.25)):
        shifted = scan.geometry.replace(**{name: getattr(scan.geometry, name) + shift})
        assert error < relative(scan.sinogram, phantom.project(shifted, 1.0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shift", [0, 3.25, -20])
@pytest.mark.parametrize(
    ("name", "angles"),
    [
        ("parallel", turn(180)),
        ("parallel", np.linspace(0, np.pi, 91)[::-1] + 1),
        ("parallel", turn(181, 360)),
        ("fan", turn(180, 360)),
        ("fan", turn(150, 235)),
        ("curved", -turn(180, 360)),
        ("cone", turn(90, 360)),
        ("laminography", turn(90, 360)),
    ],
)
def test_the_centre_is_found(name, angles, shift):
    geometry = every_geometry(96, 4, 90 if name == "laminography" else 12)[name].replace(
        angles=angles, center=71.5 + shift
    )
    sinogram = gaussian_noise(
        random_ellipses((80,) * geometry.ndim, count=6).project(geometry), 0.01
    )
    assert tsp.find_center(sinogram, geometry.replace(center=None)) == pytest.approx(
        71.5 + shift, abs=0.25
    )


@pytest.mark.parametrize("name", ["parallel", "fan"])
def test_an_axis_near_the_edge(name):
    geometry = every_geometry(100, 240)[name].replace(angles=turn(240, 360), center=15.2)
    sinogram = gaussian_noise(random_ellipses(200).project(geometry), 0.01)
    assert tsp.find_center(sinogram, geometry.replace(center=None)) == pytest.approx(15.2, abs=0.25)


@pytest.mark.parametrize(
    ("sinogram", "geometry"),
    [
        (CLEAN[:50], GEOMETRY[:50]),
        (0 * CLEAN, GEOMETRY),
        (random(120, 128), GEOMETRY.replace(angles=turn(120, 360))),
    ],
)
def test_a_doubtful_centre_comes_with_a_warning(sinogram, geometry):
    with pytest.warns(tsp.TorchspdhgWarning, match="doubtful"):
        assert 0 <= tsp.find_center(sinogram, geometry) <= 127
