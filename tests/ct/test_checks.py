"""A spoilt scan is mended, or warned of; a sound one is left alone."""

import json
import warnings

import h5py
import numpy as np
import pytest
import skimage.transform
import torch

import torchspdhg as tsp
from tests import mishaps
from tests.helpers import random, relative, turn
from tests.mishaps import Run
from torchspdhg.ct.checks.signs import signs_of

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")
SEEDS = range(2)


def solved(run, tmp_path, **options):
    scan = tsp.load(run.write(tmp_path / "scan.h5"), **run.options, **options)
    return scan, tsp.reconstruct(scan, tol=1e-2)


def kinds(result):
    return [entry["kind"] for entry in result.warnings]


def mends(scan):
    return [note for note in scan.notes if note.kind == "mend"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"photons": 150},
        {"photons": 1e8},
        {"views": 20},
        {"degrees": 100},
        {"degrees": 360, "fan": True, "rows": 1},
        {"degrees": 230, "fan": True, "rows": 1, "photons": 1e3},
        {"rows": 24, "size": 64},
    ],
    ids=str,
)
def test_a_sound_scan_is_left_alone(setting, seed, tmp_path):
    run = Run(seed, **setting)
    scan, result = solved(run, tmp_path, center=run.center)
    assert (mends(scan), result.warnings) == ([], [])
    assert 0.3 < result.misfit < 1.5
    assert torch.equal(
        scan.sinogram, tsp.load(tmp_path / "scan.h5", mend=False, **run.options).sinogram
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("mishap", "setting"),
    [
        *(
            (getattr(mishaps, name), {})
            for name in ("lost_beam", "flats_among_views", "lit_darks", "dark_flats")
        ),
        *(
            (getattr(mishaps, name), {})
            for name in ("sample_in_a_flat", "exposure", "drift", "flicker", "no_angles")
        ),
        (mishaps.lost_beam, {"degrees": 360, "fan": True, "rows": 1}),
        (mishaps.other_way, {"degrees": 360, "fan": True, "rows": 1}),
        (mishaps.other_way, {"degrees": 240, "fan": True, "rows": 1}),
        (mishaps.tilted_axis, {"rows": 40}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_a_mishap_is_mended(mishap, setting, seed, tmp_path):
    mishap(run := Run(seed, **setting))
    scan, result = solved(run, tmp_path)
    assert run.error(result) < 0.06, scan.notes
    assert mends(scan) and not result.warnings
    unmended, result = solved(run, tmp_path, mend=False, center=run.center)
    assert not mends(unmended)
    assert (
        result.warnings or run.error(result) < 0.1 or any(n.kind == "guess" for n in unmended.notes)
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("mishap", "kind"),
    [
        (mishaps.jitter, "motion"),
        (mishaps.stripes, "rings"),
        (mishaps.two_energies, "beam-hardening"),
    ],
)
def test_what_is_not_mended_is_named(mishap, kind, seed, tmp_path):
    mishap(run := Run(seed))
    assert kinds(solved(run, tmp_path)[1]) == [kind]


@pytest.mark.parametrize("seed", SEEDS)
def test_beam_hardening_is_corrected_up_to_a_scale(seed, tmp_path):
    mishaps.two_energies(run := Run(seed))
    result = solved(run, tmp_path, beam_hardening="auto")[1]
    result.image *= (run.truth**2).sum() / (result.image[0].numpy() * run.truth).sum()
    assert run.error(result) < 0.06


@pytest.mark.parametrize("seed", [4, 5])
def test_rings_are_removed(seed, tmp_path):
    mishaps.stripes(run := Run(seed, rows=1))
    assert (
        run.error(solved(run, tmp_path, rings=True)[1]) < 0.06 < run.error(solved(run, tmp_path)[1])
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_alignment_finds_the_shifts(seed, tmp_path):
    mishaps.jitter(run := Run(seed))
    _, result = solved(run, tmp_path, align=True)
    assert run.error(result) < 0.06 and not result.warnings
    tsp.save(result, tmp_path / "result.h5")
    found = np.array(tsp.load_result(tmp_path / "result.h5").settings["shifts"])
    assert (found[:, 0] - run.shifts).std() < 0.15


def test_alignment_along_the_axis_of_a_scan_in_memory():
    geometry, volume = (
        tsp.ParallelBeam(turn(60), 48),
        tsp.phantoms.random_ellipses((32, 40, 40)).image(),
    )
    still = tsp.operators.Radon(geometry, (40, 40))(
        torch.nn.functional.pad(volume, (0, 0, 0, 0, 4, 4))
    )
    lifts = np.random.default_rng(0).integers(-3, 4, 60)
    lifts -= int(np.median(lifts))
    shaken = torch.stack([still[:, view].roll(int(lift), 0) for view, lift in enumerate(lifts)], 1)
    result = tsp.reconstruct(tsp.Scan(shaken, geometry), align=True, epochs=1, tol=0)
    assert np.array(result.settings["shifts"])[:, 1] == pytest.approx(lifts, abs=0.15)


def test_a_given_value_is_never_replaced(tmp_path):
    run = Run(0, degrees=360, fan=True, rows=1)
    for mishap in (mishaps.other_way, mishaps.lit_darks, mishaps.drift, mishaps.flats_among_views):
        mishap(run)
    path = run.write(tmp_path / "scan.h5")
    assert len(mends(tsp.load(path, **run.options))) == 4
    given = {"sense": "same", "drop_darks": "none", "air": 0, "drop_views": "5,7:9", "center": 40}
    scan = tsp.load(path, **run.options, **given)
    assert (mends(scan), scan.geometry.center) == ([], 40)
    assert np.rad2deg(scan.geometry.angles) == pytest.approx(np.delete(run.theta, [5, 7, 8]))


def test_a_scan_is_mended_and_an_array_is_not():
    run = Run(1, rows=1)
    sinogram, geometry = (
        tsp.phantoms.gaussian_noise(torch.tensor(run.integrals[:, 0]), 0.005),
        run.geometry(run.theta),
    )
    sinogram[30:33] += torch.tensor(run.random.normal(6, 0.5, (3, 96)))
    with pytest.warns(tsp.TorchspdhgWarning, match="dropped 3 of 120 views, 30:33"):
        assert run.error(tsp.reconstruct(tsp.Scan(sinogram, geometry))) < 0.06
    for result in (
        tsp.reconstruct(sinogram, geometry, epochs=20),
        tsp.reconstruct(tsp.Scan(sinogram, geometry), mend=False, epochs=20),
    ):
        assert kinds(result) == ["lost-views"] and result.converged and result.misfit > 5


def test_an_axis_along_the_rows_is_found(tmp_path):
    run = Run(2, rows=30)
    run.integrals *= np.linspace(1, 0.6, 30)[:, None]
    upright = tsp.load(run.write(path := tmp_path / "scan.h5"))
    with h5py.File(path, "r+") as file:
        for name in ("data", "data_white", "data_dark"):
            frames = file["exchange"].pop(name)[()]
            file["exchange"][name] = frames.transpose(0, 2, 1)
    for options in ({}, {"axes": "views,bins,rows"}):
        assert torch.allclose(tsp.load(path, **options).sinogram, upright.sinogram, atol=1e-5)


@pytest.mark.parametrize("stuck", [120, 60])
def test_impossible_angles_are_refused(stuck, tmp_path):
    run = Run(0)
    run.theta[-stuck:] = 0
    with pytest.raises(tsp.InputError, match="have the angle 0°"):
        tsp.load(run.write(tmp_path / "scan.h5"))


def test_slips_in_python_warn():
    image = tsp.phantoms.shepp_logan(65).image().numpy()
    theta = np.arange(65) * 180 / 65
    stored, geometry = (
        skimage.transform.radon(image, theta) / 20,
        tsp.geometry.from_skimage(theta, 65, (65, 65)),
    )
    for data, kind in (
        (stored, "axes"),
        (1e4 * np.exp(-stored.T), "values"),
        (-stored.T, "values"),
    ):
        with pytest.warns(tsp.TorchspdhgWarning):
            assert kinds(tsp.reconstruct(data, geometry, tol=0.1)) == [kind]
    assert not tsp.reconstruct(stored.T, geometry).warnings
    assert not tsp.reconstruct(-stored.T, geometry, allow_negative=True).warnings
    assert kinds(tsp.reconstruct(stored.T, geometry.replace(center=34.5))) == ["center"]
    with pytest.warns(tsp.TorchspdhgWarning, match="looks like radians"):
        tsp.geometry.from_skimage(np.deg2rad(theta), 65, (65, 65))
    with pytest.warns(tsp.TorchspdhgWarning, match="colour picture"):
        tsp.denoise(random(12, 12, 3))


@pytest.mark.parametrize("factor", [0.03, 30])
def test_the_weight_raises_no_alarm(factor, tmp_path):
    result = tsp.reconstruct(
        tsp.load(Run(3).write(tmp_path / "scan.h5")), smoothing=factor, tol=1e-2
    )
    assert not result.warnings and 0.3 < result.misfit < 1.6


@pytest.mark.parametrize("seed", range(4))
def test_a_stripe_of_a_few_times_the_noise_is_a_ring(seed):
    geometry = tsp.ParallelBeam(turn(180), 160)
    sinogram = tsp.phantoms.random_ellipses(140, seed=seed).project(geometry)
    sinogram = tsp.phantoms.gaussian_noise(sinogram * 0.8 / sinogram.max(), 0.025)
    assert not signs_of(tsp.Scan(sinogram, geometry))
    sinogram[:, 48:56] += 0.08
    assert [sign["kind"] for sign in signs_of(tsp.Scan(sinogram, geometry))] == ["rings"]


def test_a_round_object_on_the_axis_is_no_ring():
    geometry, offsets = tsp.ParallelBeam(turn(90), 96, 47.3), np.arange(96) - 47.3
    tubes = sum(
        sign * np.sqrt((radius**2 - offsets**2).clip(0))
        for sign, radius in ((1, 40), (-1, 36), (1, 20), (1, 3))
    )
    sinogram = tsp.phantoms.gaussian_noise(torch.tensor(tubes).expand(90, -1), 0.002)
    assert not tsp.reconstruct(scan := tsp.Scan(sinogram, geometry)).warnings
    assert relative(tsp.preprocess.RemoveRings().apply(scan).sinogram, sinogram) < 0.005


def test_an_object_twice_as_wide_as_the_detector(tmp_path):
    phantom, geometry = tsp.phantoms.shepp_logan(160), tsp.ParallelBeam(turn(120), 64)
    integrals, truth = phantom.project(geometry) / 40, phantom.image(4)[48:112, 48:112] / 40
    result = tsp.reconstruct(tsp.phantoms.gaussian_noise(integrals, 0.003), geometry)
    narrow = tsp.Model(margins=(16, 16))
    assert relative(result.image, truth) < 0.7 * relative(
        tsp.reconstruct(integrals, geometry, model=narrow).image, truth
    )
    np.save(path := tmp_path / "counts.npy", 1e4 * np.exp(-integrals.numpy()))
    scan = tsp.load(path, angles="0:180", values="counts", axes="views,bins")
    assert "level" in kinds(tsp.reconstruct(scan, tol=0.1))


def test_the_commands_give_misfit_and_warnings(cli, tmp_path):
    mishaps.stripes(run := Run(0))
    path = run.write(tmp_path / "scan.h5")
    warnings.simplefilter("default")
    status, out, err = cli(
        "reconstruct", path, "-o", tmp_path / "a.h5", "--json", "--plot", tmp_path / "a.png"
    )
    facts, stored = json.loads(out), tsp.load_result(tmp_path / "a.h5")
    assert (status, facts["misfit"], facts["warnings"]) == (0, stored.misfit, stored.warnings)
    assert kinds(stored) == ["rings"] and "warning:" in err and "--rings" in err
    assert json.loads(cli("inspect", path, "--json")[1])["warnings"] == facts["warnings"]


@pytest.mark.parametrize("views", [49, 98, 103, 187, 196])
def test_the_axis_is_found_whatever_the_number_of_views(views):
    geometry = tsp.ParallelBeam(turn(views), 64, 33.4)
    sinogram = tsp.phantoms.random_ellipses(50).project(geometry)
    assert tsp.find_center(sinogram, geometry) == pytest.approx(33.4, abs=0.3)


def test_the_sense_of_a_finely_sampled_short_scan_is_found():
    geometry = tsp.FanBeam(turn(300, 200), 640, source_to_axis=2500, source_to_detector=2500)
    sinogram = tsp.phantoms.shepp_logan(480).project(geometry.replace(angles=-geometry.angles))
    scan = tsp.Scan(tsp.phantoms.gaussian_noise(sinogram, 0.005), geometry)
    assert tsp.reconstruct(scan, epochs=0, tol=0).settings["mends"]["reverse"]


@pytest.mark.parametrize("seed", range(3))
def test_spots_are_named_and_a_thin_wire_is_not(seed):
    geometry, random = tsp.ParallelBeam(np.arange(60) * np.pi / 60, 96), np.random.default_rng(seed)
    image = tsp.phantoms.random_ellipses(96, seed=seed).image()
    plain = tsp.operators.Radon(geometry)(image)
    image[random.integers(15, 30), random.integers(30, 60)] = 100
    wired = tsp.phantoms.gaussian_noise(tsp.operators.Radon(geometry)(image), 0.003, seed)
    spotted = plain + 60 * torch.tensor(random.random(wired.shape) < 0.003)
    for data, named in ((wired, False), (spotted, True)):
        assert ("outliers" in kinds(tsp.reconstruct(data, geometry, epochs=0, tol=0))) == named


@pytest.mark.parametrize(("side", "views"), [(24, 24), (32, 90), (64, 48), (96, 24)])
def test_rays_that_graze_a_thin_skull_are_no_spots(side, views):
    geometry = tsp.ConeBeam(
        turn(views, 360),
        (side, side),
        source_to_axis=2 * side,
        source_to_detector=4 * side,
        pixel_size=2,
    )
    assert not signs_of(tsp.Scan(tsp.phantoms.shepp_logan((side,) * 3).project(geometry), geometry))


def shadow_of_discs(discs, angles, bins=64):
    """Exact line integrals of discs `(x, y, radius, attenuation)`, with faint noise."""
    places = np.arange(bins) - (bins - 1) / 2
    lines = np.random.default_rng(0).normal(0, 0.005, (len(angles), bins))
    for x, y, radius, attenuation in discs:
        offsets = places - (x * np.cos(angles) + y * np.sin(angles))[:, None]
        lines += 2 * attenuation * np.sqrt((radius**2 - offsets**2).clip(0))
    return lines.astype(np.float32)


@pytest.mark.parametrize(("radius", "attenuation"), [(96, 0.005), (64, 0.003), (80, 0.01)])
def test_a_dense_grain_does_not_make_a_wide_samples_shoulder_air(radius, attenuation):
    angles = np.arange(90) * np.pi / 90
    grains = [(5, 3, 6, 0.1), (-9, 8, 4, 0.02), (12, -10, 3, 0.03)]
    lines = shadow_of_discs([(0, 0, radius, attenuation), *grains], angles)
    scan = tsp.Scan(lines, tsp.ParallelBeam(angles, 64))
    assert tsp.reconstruct(scan, epochs=0, tol=0).settings["mends"]["air"] is None


def test_cures_count_as_the_flags_that_were_given_do(cli, tmp_path):
    angles = np.arange(120) * np.pi / 120
    lines = shadow_of_discs([(2, 1, 22, 0.02), (5, 3, 6, 0.03)], angles)
    lines[20:26] = 6
    np.save(path := tmp_path / "scan.npy", lines)
    given = "--angles", "0:180", "--values", "line-integrals", "--axes", "views,bins"
    given += "--view-step", 2, "--drop-views", 50
    (lost,) = json.loads(cli("inspect", path, "--json", *given)[1])["warnings"]
    assert lost["cure"] == "--drop-views 20,22,24,50"
