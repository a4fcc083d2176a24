"""Wrong geometries that an image fits, and sound scans that only look faulty. All are fitting seeds."""

import dataclasses
import re

import pytest

import torchspdhg as tsp
from tests.population import draw, judge
from tests.population.cases import Case
from torchspdhg.ct import signs_of
from torchspdhg.ct.calibration._calibration import Calibrator

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")


@pytest.mark.parametrize(
    ("seed", "kind"),
    [(3017, "sense"), (3131, "distance"), (3021, "roll"), (3079, "laminography-angle")],
)
def test_a_wrong_geometry_with_a_good_misfit_is_named(seed, kind, tmp_path):
    verdict = judge(draw(seed, spoilt=True), tmp_path)
    assert verdict.misfit < 1.3 and verdict.kinds == [kind]


def test_calibration_cures_what_only_the_objective_shows(tmp_path):
    case = draw(3017, spoilt=True)
    wrong, cured = judge(case, tmp_path), judge(case, tmp_path, calibrate=True)
    assert cured.error < 0.5 * wrong.error and not cured.kinds


def test_a_lean_in_a_limited_turn_is_named_with_its_angle(tmp_path):
    case = draw(3038, spoilt=True)
    wrong = judge(case, tmp_path)
    assert wrong.kinds == ["tilt"]
    tilt = float(re.search(r"--axis-tilt=(.*)\)", wrong.messages[0])[1])
    assert abs(tilt) == pytest.approx(5, abs=0.5)
    cured = judge(case, tmp_path, axis_tilt=tilt)
    assert cured.error < wrong.error < judge(case, tmp_path, axis_tilt=-tilt).error
    assert not cured.kinds


def test_the_span_of_a_short_fan_scan_is_only_a_guess(tmp_path):
    case = draw(3098, spoilt=True)
    notes = tsp.load(case.write(tmp_path), **case.options).notes
    assert [note.kind for note in notes if "--angles" in note] == ["guess"]


@pytest.mark.parametrize("seed", [3071, 3076, 3089, 3127])
def test_a_cones_artefacts_or_a_rigs_posts_are_no_fault(seed, tmp_path):
    assert not judge(draw(seed), tmp_path).kinds


def test_the_cone_of_an_opaque_sample_keeps_its_fan():
    case = Case(dataclasses.replace(draw(3243, spoilt=True).setting, fault=None))
    assert Calibrator.of(case.scan(), quick=True).contested(None) is None


@pytest.mark.parametrize("seed", [3002, 3009, 3020])
def test_a_sound_scan_costs_no_further_solve(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(Calibrator, "contested", None)
    monkeypatch.setattr(Calibrator, "run", None)
    assert not judge(draw(seed), tmp_path).kinds


@pytest.mark.parametrize("seed", [283, 3000, 3039, 3044, 3126])
def test_a_tubes_wall_is_no_ring(seed, tmp_path):
    case = draw(seed)
    assert case.setting.object == "tube"
    assert not signs_of(tsp.load(case.write(tmp_path), **case.options | {"center": case.center}))


def test_air_0_accepts_the_level(tmp_path):
    case = draw(0, fault="drift", strength=2, object="compact", beam="parallel", turn="full")
    assert "air" in judge(case, tmp_path, mend=False).kinds
    assert "air" not in judge(case, tmp_path, air=0).kinds


def test_a_cure_is_not_advised_twice(tmp_path):
    case = draw(3035, spoilt=True)
    scan = tsp.load(case.write(tmp_path), **case.options)

    def cures(**options):
        result = tsp.reconstruct(scan, epochs=2, **options)
        return {entry["kind"]: entry["cure"] for entry in result.warnings}

    assert cures()["metal"] == "--fit huber"
    assert cures(fit="huber")["metal"] == "--plot residual.png"
