"""Calibration finds a known geometry from exact projections, and leaves a right one alone."""

import json
import math
import re
import shlex

import h5py
import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import relative, turn
from tests.population import JUDGING, draw
from torchspdhg.ct.calibration import calibrated, with_wrong_geometry
from torchspdhg.ct.calibration._calibration import Calibrator

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")

FAR = {"source_to_axis": 80.0, "source_to_detector": 160.0, "pixel_size": 2.0}
HALF = tsp.ParallelBeam(turn(90), 64, center=32.4)
FULL = HALF.replace(angles=turn(90, 360))
FAN = tsp.FanBeam(turn(90, 360), 64, center=32.4, **FAR)
CONE = tsp.ConeBeam(turn(48, 360), (24, 48), center=24.3, **FAR)
HELIX = tsp.ConeBeam(turn(96, 720) - 2 * np.pi, (12, 48), center=24.3, pitch=10, **FAR)
PLATE = tsp.Laminography(turn(48, 360), (32, 48), center=24.3, tilt=math.radians(30))


def scanned(geometry, seed=1):
    """Small, strong features in a body that is inside the view."""
    random, bins = np.random.default_rng(seed), geometry.shape[-1]
    height = 0.12 if isinstance(geometry, tsp.Laminography) else 0.4
    low = [0.3, 0.06, 0.06, height / 4, -0.4, -0.4, -height / 2, 0]
    high = [0.9, 0.16, 0.16, height / 2, 0.4, 0.4, height / 2, 3]
    rows = np.vstack([[0.3, 0.75, 0.6, height, 0.05, 0, 0, 1], random.uniform(low, high, (10, 8))])
    rows = rows if geometry.ndim == 3 else rows[:, [0, 1, 2, 4, 5, 7]]
    exact = tsp.phantoms.Ellipses(rows, (bins,) * geometry.ndim).project(geometry)
    return tsp.Scan(tsp.phantoms.gaussian_noise(exact, 0.005), geometry)


def landing_error(found, true):
    """The pixels by which points near the object's edge land apart, once the image has moved to fit."""
    assert found.shape == true.shape
    fan = [own.shape[-1] * own.pixel_size / own.detector_distance for own in (found, true)]
    bins, ours, theirs = true.shape[-1], found.arguments(), true.arguments()
    errors = [
        found.center - true.center,
        (fan[0] - fan[1]) * bins / 8,
        np.ptp(found.angles - true.angles) * bins / 4,
        (ours.get("tilt", 0) - theirs.get("tilt", 0)) * bins / 2,
        ours.get("pitch", 0) / found.voxel_size - theirs.get("pitch", 0) / true.voxel_size,
        (found.central_row(0) - true.central_row(0)) * fan[1] / 3,
    ]
    return np.abs(errors).max()


def kinds_of(scan):
    return [entry["kind"] for entry in tsp.reconstruct(scan, mend=False, tol=1e-2).warnings]


def as_parallel(fan):
    return tsp.ParallelBeam(fan.angles, fan.shape[-1], fan.center, fan.voxel_size)


SHORT_FAN = FAN.replace(angles=turn(90, 230))
#: The true geometry, the given one, and the kind of the warning.
MISTAKES = {
    "axis": (FULL, FULL.replace(center=26.0), "center"),
    "a full turn as a half": (FULL, HALF, "angles"),
    "a half turn as a full": (HALF, FULL, "angles"),
    "200° as a half turn": (HALF.replace(angles=turn(90, 200)), HALF, "angles"),
    "a fan's span": (FAN, FAN.replace(angles=turn(90, 335)), "angles"),
    "a fan as parallel": (FAN, as_parallel(FAN), "fan"),
    "a short fan as parallel": (SHORT_FAN, as_parallel(SHORT_FAN), "fan"),
    "distance": (FAN, FAN.replace(source_to_detector=100.0), "distance"),
    "sense": (FAN, FAN.replace(angles=-FAN.angles), "sense"),
    "roll": (CONE.replace(tilt=math.radians(-5)), CONE, "roll"),
}
#: The reported scans below show the warnings for these.
VOLUMES = {
    "pitch's sign": (HELIX, HELIX.replace(pitch=-10)),
    "laminography": (PLATE, PLATE.replace(tilt=math.radians(42))),
    "pitch and axis": (HELIX, HELIX.replace(pitch=45, center=21.0)),
    "axis, row and roll": (
        CONE.replace(center_row=4.0, tilt=math.radians(3)),
        CONE.replace(center=22.0),
    ),
}


@pytest.mark.parametrize("name", [*MISTAKES, *VOLUMES])
def test_a_wrong_geometry_is_found(name):
    true, given, *_ = (MISTAKES | VOLUMES)[name]
    found = calibrated(scanned(true).replace(geometry=given))
    assert landing_error(found.geometry, true) < 0.4 < 1 < landing_error(given, true)


@pytest.mark.parametrize("name", MISTAKES)
def test_a_wrong_geometry_is_named(name):
    true, given, kind = MISTAKES[name]
    assert kinds_of(scanned(true).replace(geometry=given)) == [kind]


@pytest.mark.parametrize("geometry", [HALF, FULL, FAN, CONE, HELIX, PLATE], ids=repr)
def test_a_right_geometry_stays_exactly(geometry):
    scan = scanned(geometry, seed=2)
    found = calibrated(scan)
    assert found.geometry is geometry
    assert torch.equal(found.sinogram, scan.sinogram)
    assert any("left the geometry as it was" in note for note in found.notes)


@pytest.mark.parametrize("kind", ["wide", "porous", "rig", "plate", "faint", "opaque"])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_a_hard_but_sound_scan_is_not_blamed_however_poor_its_fit(kind, beam):
    scan = draw(JUDGING[len(kind)], object=kind, beam=beam).scan()
    assert with_wrong_geometry([], scan, misfit=9.0) == []


def test_a_good_fit_with_no_score_costs_no_projection(monkeypatch):
    scans = [scanned(geometry) for geometry in (HALF, FAN, CONE)]
    monkeypatch.setattr(tsp.operators.Radon, "__init__", None)
    assert [with_wrong_geometry([], scan, misfit=1.1) for scan in scans] == [[], [], []]


def test_the_uncertainty_covers_the_error_and_grows_where_the_data_say_little():
    def axis(geometry):
        scan = scanned(geometry).replace(geometry=geometry.replace(center=30.0))
        return Calibrator.of(scan).run().estimates[0]

    full, limited = axis(FULL), axis(HALF.replace(angles=turn(60, 110)))
    assert abs(full.after - 32.4) < full.uncertainty < 0.2
    assert abs(limited.after - 32.4) < limited.uncertainty
    assert limited.uncertainty > 5 * full.uncertainty


def test_units_and_masked_rays_do_not_matter():
    scan, wrong = scanned(FAN), FAN.replace(source_to_detector=100.0)
    tiny = wrong.replace(**{name: 1e-6 * getattr(wrong, name) for name in FAR})
    holed = 1e-9 * scan.sinogram
    holed[:, 20], holed[40] = math.nan, math.nan
    found = calibrated(tsp.Scan(holed, tiny)).geometry
    assert found.source_to_detector == pytest.approx(160e-6, rel=0.04)


def test_blank_data_change_nothing():
    assert calibrated(tsp.Scan(torch.zeros(FAN.shape), FAN)).geometry is FAN


def test_what_cannot_be_calibrated_is_refused():
    with pytest.raises(tsp.InputError, match="at least 12 views"):
        tsp.reconstruct(torch.ones(5, 64), HALF[:5], calibrate=True)
    vectors = np.tile([0, 1, 0, 0, 1, 0], (len(HALF), 1))
    with pytest.raises(tsp.InputError, match="given by angles"):
        calibrated(tsp.Scan(torch.ones(HALF.shape), tsp.VectorGeometry(vectors, (64,), "parallel")))


def test_reconstruct_calibrates_an_array():
    scan = scanned(FULL)
    result = tsp.reconstruct(scan.sinogram, FULL.replace(center=29.0), calibrate=True)
    assert result.settings["center"] == pytest.approx(32.4, abs=0.1)
    assert relative(result.image, tsp.reconstruct(scan.sinogram, FULL).image) < 0.03
    assert any("from 29 to 32.4" in note for note in result.settings["notes"])


def written(path, scan):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = scan.sinogram.reshape(
            len(scan.geometry), -1, scan.geometry.shape[-1]
        )
    return path


FAR_FLAGS = "--source-to-axis 80 --source-to-detector 160 --pixel-size 2"
BACKWARDS = FAN.replace(angles=-FAN.angles)


@pytest.mark.parametrize(
    ("true", "flags", "wanted"),
    [
        (FULL, "--angles 0:180 --view-step 2", {"--angles": "0:360"}),
        (BACKWARDS, "--angles 0:360 --columns 2:63", {"--sense": "reversed"}),
        (
            CONE.replace(center_row=2.0),
            f"--angles 0:360 {FAR_FLAGS} --center 26 --bin 2 --rows 4:20",
            {"--center-row": pytest.approx(2, abs=1.5)},
        ),
    ],
    ids=["span", "fan", "cone"],
)
def test_the_printed_flags_repeat_the_run_in_the_files_own_pixels(
    tmp_path, cli, true, flags, wanted
):
    path, first, second = (
        written(tmp_path / "scan.h5", scanned(true)),
        *(tmp_path / n for n in ("a.npy", "b.npy")),
    )
    command = ["reconstruct", path, "--values", "line-integrals", "--epochs", 3, *flags.split()]
    status, _, said = cli(*command, "--calibrate", "-o", first)
    assert status == 0
    printed = shlex.split(re.search("replace --calibrate by (.*)", said)[1])
    found = dict(zip(printed[::2], printed[1::2], strict=True))
    assert float(found["--center"]) == pytest.approx(true.center, abs=0.15)
    for flag, value in wanted.items():
        assert (found[flag] if isinstance(value, str) else float(found[flag])) == value
    assert cli(*command, *printed, "-o", second)[0] == 0
    assert np.array_equal(np.load(first), np.load(second))


def test_a_batch_calibrates_once(tmp_path, monkeypatch):
    from torchspdhg.io._open import OpenScan

    path = written(tmp_path / "scan.h5", scanned(FAN))
    options = {"angles": "0:360", "values": "line-integrals", "calibrate": True}
    options |= FAR | {"source_to_detector": 100.0}
    first = OpenScan(path, options)
    findings = json.loads(json.dumps(first.findings()))
    monkeypatch.setattr(Calibrator, "run", None)
    again = OpenScan(path, options, findings=findings).read()
    assert again.geometry == first.geometry()
    assert again.geometry.source_to_detector == pytest.approx(160, rel=0.03)
    assert any("from 100 to" in note for note in again.notes)


REPORTED = {"source_to_axis": 130, "source_to_detector": 260, "pixel_size": 2}
#: The file, its options, the kind of its warning, and the value that was wrong with its truth.
REPORTS = {
    "low-source/scan.h5": (REPORTED, "center-row", "center_row", pytest.approx(3, abs=0.7)),
    "axis-to-detector/scan.npy": (
        {"angles": "0:360", "source_to_axis": 130, "source_to_detector": 200, "pixel_size": 2.5385},
        *("distance", "source_to_detector", pytest.approx(330, rel=0.02)),
    ),
    "plate-angle/scan.h5": (
        {"tilt": 25},
        *("laminography-angle", "tilt", pytest.approx(math.radians(30), abs=0.003)),
    ),
    "helix-downwards/scan.h5": (
        REPORTED | {"pitch": 14, "center": 47.6},
        *("pitch", "pitch", pytest.approx(-14, abs=0.1)),
    ),
}


@pytest.mark.parametrize("name", REPORTS)
def test_a_reported_scan(data, name):
    options, kind, argument, truth = REPORTS[name]
    scan = tsp.load(data / "reports" / name, **options)
    # Their runs have misfits above 2, and would take most of this file's time.
    (warning,) = with_wrong_geometry([], scan, misfit=2.0)
    assert (warning["kind"], warning["cure"]) == (kind, "--calibrate")
    found = tsp.load(data / "reports" / name, **options, calibrate=True).geometry
    assert getattr(found, argument) == truth
    assert found.replace(**{argument: getattr(scan.geometry, argument)}) == scan.geometry


def test_the_tooth_reads_the_same(data):
    plain, found = (tsp.load(data / "tooth/tooth.h5", calibrate=wanted) for wanted in (False, True))
    assert found.geometry == plain.geometry
    assert torch.equal(found.sinogram, plain.sinogram)


def test_a_given_axis_keeps_every_digit(tmp_path):
    path, center = written(tmp_path / "scan.h5", scanned(FULL)), 32.4 + 1e-14
    options = {"angles": "0:360", "values": "line-integrals", "center": center}
    assert tsp.load(path, **options, calibrate=True).geometry.center == center


def test_a_wide_plate_keeps_its_right_span():
    """An image fits a truncated half turn about as well under any span, which is no reason to change it."""
    geometry = tsp.ParallelBeam(turn(90), 64)
    rows, columns = np.mgrid[:256, :256] - 127.5
    plate = 0.02 * (abs(rows) < 8) + 0.03 * (np.hypot(rows - 2, columns - 9) < 4)
    lines = tsp.phantoms.gaussian_noise(tsp.operators.Radon(geometry, plate.shape)(plate), 0.001)
    result = tsp.reconstruct(lines.float(), geometry, calibrate=True, epochs=0, tol=0)
    assert np.array_equal(result.settings["geometry"]["angles"], geometry.angles)
