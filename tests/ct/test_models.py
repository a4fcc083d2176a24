"""Fits, priors and constraints through the one call; validation, `tune` and phase retrieval."""

import json

import cvxpy as cp
import numpy as np
import pytest
import scipy
import torch

import torchspdhg as tsp
from tests.helpers import cvx_tv, dense, differences, minimise, random, relative, small_scan, turn
from torchspdhg import functionals as fn
from torchspdhg.operators import Radon, dot_test

GEOMETRY, PHANTOM = tsp.ParallelBeam(turn(60), 48), tsp.phantoms.random_ellipses(48, seed=4)
TRUTH, EXACT = PHANTOM.image(4), PHANTOM.project(GEOMETRY)
NOISY = tsp.phantoms.gaussian_noise(EXACT, 0.03)
READING = ("--angles", "0:180", "--center", "23.5", "--axes", "views,bins")


def fbp_error(sinogram):
    return relative(tsp.fbp(sinogram, GEOMETRY, window="hann"), TRUTH)


@pytest.mark.parametrize("prior", ["tv", "huber-tv", "tgv", "wavelet"])
def test_each_prior_beats_fbp_with_its_automatic_weight(prior):
    result = tsp.reconstruct(NOISY, GEOMETRY, prior=prior)
    assert result.converged and result.certified and not result.warnings
    assert relative(result.image, TRUTH) < 0.8 * fbp_error(NOISY)
    assert tsp.Model.from_dict(json.loads(json.dumps(result.settings["model"]))).prior == prior


@pytest.mark.parametrize("fit", ["huber", "l1"])
def test_robust_fits_shrug_off_outliers(fit):
    spoilt = NOISY + EXACT.max() * (random(*EXACT.shape) < 0.01).float()
    robust, plain = (
        tsp.reconstruct(spoilt, GEOMETRY, fit=name, tol=1e-2) for name in (fit, "least-squares")
    )
    assert robust.converged and robust.certified
    assert relative(robust.image, TRUTH) < 0.7 * relative(plain.image, TRUTH)


def test_emission_with_background_and_attenuation(cli, tmp_path):
    factors, scale = (-EXACT / EXACT.max()).exp(), 100 / float(EXACT.max())
    np.save(tmp_path / "a.npy", counts := tsp.phantoms.poisson_counts(scale * factors * EXACT + 3))
    np.save(tmp_path / "factors.npy", factors)
    flags = (
        "--fit",
        "poisson",
        "--background",
        3,
        "--attenuation",
        tmp_path / "factors.npy",
        "--tol",
        1e-2,
    )
    assert cli("reconstruct", tmp_path / "a.npy", *READING, *flags, "-o", tmp_path / "a.h5")[0] == 0
    result = tsp.load_result(tmp_path / "a.h5")
    assert result.converged and result.certified and 0.5 < result.misfit < 1.3
    assert relative(result.image / scale, TRUTH) < 0.8 * fbp_error((counts - 3) / factors / scale)
    with pytest.raises(tsp.InputError, match="belong to the fit"):
        tsp.reconstruct(counts, GEOMETRY, background=3)


def test_transmission_is_the_likelihood_of_the_raw_counts():
    geometry, x = tsp.ParallelBeam(turn(8), 6), cp.Variable(36)
    counts = tsp.phantoms.poisson_counts(6 * (-Radon(geometry)(0.8 * random(6, 6))).exp()).double()
    assert (counts == 0).sum() > 5
    scan = tsp.preprocess.from_counts(counts, geometry, 6.0, weighted=True, keep_zeros=True)
    result = tsp.reconstruct(
        scan, fit="transmission", tv=0.5, image_shape=(6, 6), tol=1e-4, epochs=5000
    )
    v, y = dense(Radon(geometry)) @ x, counts.numpy().ravel()
    optimum = minimise(6 * cp.sum(cp.exp(-v)) + y @ v + 0.5 * cvx_tv(x, (6, 6)), [x >= 0])
    optimum += (scipy.special.xlogy(y, y / 6) - y).sum()
    assert result.converged and result.certified
    assert -1e-7 <= 1 - optimum / float(result.objective) <= float(result.gap) + 1e-7


def test_wavelets_with_a_support_or_bounds_are_certified_against_cvxpy():
    sinogram, geometry = small_scan(8, 6, dtype=torch.float64)
    ((_, W),), x, inside = fn.Wavelet(1.0).pairs((8, 8)), cp.Variable(64), random(8, 8) < 0.8
    assert dot_test(W) < 1e-12 and np.linalg.norm(dense(W), 2) <= W.norm() + 1e-12
    misfit = dense(Radon(geometry)) @ x - sinogram.numpy().ravel()
    for options, constraints in (
        ({"support": inside}, [x >= 0, x[~inside.numpy().ravel()] == 0]),
        ({"bounds": (0.1, 0.5)}, [x >= 0.1, x <= 0.5]),
        ({"bounds": (-0.1, None)}, [x >= -0.1]),
    ):
        optimum = minimise(cp.sum_squares(misfit) / 2 + 0.3 * cp.norm1(dense(W) @ x), constraints)
        result = tsp.reconstruct(
            sinogram, geometry, image_shape=(8, 8), prior="wavelet", tv=0.3, epochs=3000, **options
        )
        assert result.converged and result.certified
        assert -1e-7 <= 1 - optimum / float(result.objective) <= float(result.gap) + 1e-7


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"fit": "l3"}, "unknown fit"),
        ({"bounds": (1, 0)}, "must rise"),
        ({"support": np.ones((3, 3))}, "support has shape"),
        ({"fit": "transmission"}, "needs the counts"),
        ({"fit": "poisson"}, "needs counts"),
    ],
)
def test_bad_models_are_refused(options, named):
    with pytest.raises(tsp.InputError, match=named):
        tsp.reconstruct(NOISY, GEOMETRY, **options)


def test_validation_finds_about_the_best_weight():
    texture = scipy.ndimage.gaussian_filter(random(96, 96).numpy(), 1.5)
    fine = torch.tensor(
        (texture - texture.min()) * (tsp.phantoms.shepp_logan(96).image().numpy() > 0)
    ).float()
    sinogram = tsp.phantoms.gaussian_noise(Radon(GEOMETRY, (96, 96), 0.5)(fine), 0.02)
    truth, chosen = (
        torch.nn.functional.avg_pool2d(fine[None], 2)[0],
        tsp.reconstruct(sinogram, GEOMETRY, tv="validate"),
    )
    weights = chosen.settings["tv"] * 2 ** np.arange(-3, 3.5, 0.5)
    images = tsp.reconstruct(sinogram.expand(len(weights), -1, -1), GEOMETRY, tv=weights).image
    assert (
        20
        * np.log10(relative(chosen.image, truth) / min(relative(image, truth) for image in images))
        < 0.5
    )


def test_tune_recommends_what_config_then_takes(cli, tmp_path):
    np.save(path := tmp_path / "a.npy", NOISY)
    status, out, _ = cli(
        "tune",
        path,
        *READING,
        "--centers",
        "22,23.5,25",
        "--tv",
        "0.1,6",
        "-o",
        tmp_path / "t",
        "--json",
    )
    (best,) = (row for row in json.loads(out)["choices"] if row["recommended"])
    assert (status, best["center"], best["tv"]) == (0, 23.5, 6) and (
        tmp_path / "t/tune.png"
    ).exists()
    flags = "--angles", "0:180", "--config", tmp_path / "t/tune.toml", "--json"
    facts = json.loads(cli("reconstruct", path, *flags, "-o", tmp_path / "a.tif")[1])
    assert (facts["center"], facts["tv"]) == (23.5, 6)
    assert cli("tune", path, *READING, "-o", tmp_path / "t")[0] == 2


def test_paganin_undoes_the_fringes_of_a_propagated_cylinder(tmp_path):
    pixel, wavelength, distance, ratio = 1e-6, 1.23984e-9 / 20, 0.02, 300
    offsets = (np.arange(4096) - 2047.5) * pixel / 8
    profile = scipy.ndimage.gaussian_filter1d(400 * np.sqrt((40e-6**2 - offsets**2).clip(0)), 8)
    turn_by = np.exp(-1j * np.pi * wavelength * distance * np.fft.fftfreq(4096, pixel / 8) ** 2)
    wave = np.fft.ifft(np.fft.fft(np.exp(-profile / 2 * (1 + 1j * ratio))) * turn_by)
    intensity, right = (
        values.reshape(512, 8).mean(1)[176:336] for values in (np.abs(wave) ** 2, profile)
    )
    np.save(path := tmp_path / "a.npy", np.broadcast_to(-np.log(intensity), (20, 90, 160)))
    options = {
        "angles": "0:180",
        "center": 79.5,
        "axes": "views,rows,bins",
        "values": "line-integrals",
        "mend": False,
    }
    options |= {"pixel_size": 1, "unit": "um", "paganin": ratio, "energy": 20}
    assert relative(-np.log(intensity), right) > 0.3
    assert (
        relative(tsp.load(path, propagation=2e4, rows="44:46", **options).sinogram[0, 0], right)
        < 0.03
    )
    with pytest.raises(tsp.InputError, match="--propagation"):
        tsp.load(path, **options)


@pytest.mark.parametrize(
    "options", [{"prior": "tgv"}, {"support": random(8, 8) < 0.8}], ids=["tgv", "support"]
)
def test_tgv_and_a_support_on_the_fused_path_are_certified_against_cvxpy(options):
    sinogram, geometry = small_scan(8, 6, dtype=torch.float64)
    x, w, (down, right) = cp.Variable(64), cp.Variable((2, 64)), differences((8, 8))
    penalty, constraints = cvx_tv(x, (8, 8)), [x >= 0]
    if "support" in options:
        constraints.append(x[~options["support"].numpy().ravel()] == 0)
    else:
        shear = (right @ w[0] + down @ w[1]) / 2
        strain = cp.vstack([down @ w[0], shear, shear, right @ w[1]])
        slope = cp.vstack([down @ x, right @ x]) - w
        penalty = cp.sum(cp.norm(slope, 2, axis=0)) + 2 * cp.sum(cp.norm(strain, 2, axis=0))
    misfit = cp.sum_squares(dense(Radon(geometry)) @ x - sinogram.numpy().ravel()) / 2
    optimum, engines = minimise(misfit + 0.3 * penalty, constraints), set()
    options = options | {"callback": lambda solver: engines.add(type(solver._engine).__name__)}
    result = tsp.reconstruct(sinogram, geometry, image_shape=(8, 8), tv=0.3, epochs=3000, **options)
    assert result.converged and result.certified and "Engine" not in engines
    assert -1e-7 <= 1 - optimum / float(result.objective) <= float(result.gap) + 1e-7


def test_the_weight_falls_with_texture_and_sees_correlated_noise():
    geometry, flat = (
        tsp.ParallelBeam(turn(180), 160),
        tsp.phantoms.random_ellipses(160, seed=5).image(),
    )
    grain = torch.tensor(scipy.ndimage.gaussian_filter(random(160, 160).numpy() - 0.5, 1)).float()
    white = np.random.default_rng(0).normal(0, 0.5, geometry.shape)
    blurred = scipy.ndimage.gaussian_filter1d(white, 0.8)  # which keeps the low frequencies

    def weight(image, noise):
        return (
            tsp.Model()
            .settled(tsp.Scan(Radon(geometry)(image) + torch.tensor(noise), geometry))
            .weight
        )

    textured = flat * (1 + 4 * grain)
    assert weight(textured, white) < 0.75 * weight(flat, white)
    assert 0.6 < weight(flat, blurred) / weight(flat, white) < 1.2
    assert weight(textured, blurred) < 0.9 * weight(textured, white)
    # Slow disturbances on white noise are no blur, and spare no detail.
    slow = scipy.ndimage.gaussian_filter1d(np.random.default_rng(1).normal(0, 1, white.shape), 3)
    assert weight(textured, white + slow) > weight(textured, white)


def test_rings_of_every_kind_go_and_a_cylinder_on_the_axis_stays():
    geometry, phantom = tsp.ParallelBeam(turn(120), 96), tsp.phantoms.random_ellipses(96, seed=8)
    wire = tsp.phantoms.Ellipses([(0.5, 0.1, 0.1, 0, 0, 0)], (96, 96))
    clean = tsp.phantoms.gaussian_noise(phantom.project(geometry) + wire.project(geometry), 0.003)
    spoilt = clean.clone()
    spoilt[:, 20] = 0  # dead
    spoilt[:, 30:37] += 1.0  # wide
    spoilt[:50, 70] += 2.0  # partial
    right, before = (tsp.fbp(data, geometry) for data in (clean, spoilt))
    after = tsp.fbp(tsp.preprocess.RemoveRings().apply(tsp.Scan(spoilt, geometry)))
    columns = tsp.preprocess.RemoveRings().apply(tsp.Scan(spoilt, geometry)).filled() - clean
    for where in (20, slice(30, 37), 70):
        assert columns[:, where].norm() < 0.4 * (spoilt - clean)[:, where].norm(), where
    assert relative(after, right) < 0.2 * relative(before, right)
    assert float(after[45:51, 45:51].mean() / right[45:51, 45:51].mean()) == pytest.approx(
        1, abs=0.03
    )
