"""Hard but sound scans keep their values, and each warning's cure can be pasted."""

import json
import shlex

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests import mishaps
from tests.helpers import turn
from tests.population import draw
from torchspdhg.ct import signs_of
from torchspdhg.ct.checks import levels

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")


def kinds(warnings):
    return [entry["kind"] for entry in warnings]


@pytest.mark.parametrize("sample", ["wide", "porous", "plate", "rig"])
@pytest.mark.parametrize("seed", range(10_000, 10_006))
def test_a_wide_sample_or_a_rig_is_left_alone(sample, seed, tmp_path):
    case = draw(seed, object=sample, beam="parallel", flats=True, told=True)
    path = case.write(tmp_path)
    scan, plain = (tsp.load(path, **case.options, mend=mend) for mend in (True, False))
    assert torch.equal(scan.sinogram, plain.sinogram), scan.notes
    assert not signs_of(scan)


@pytest.mark.parametrize("times", [1.5, 2.5, 4])
def test_the_shoulder_of_a_uniform_cylinder_is_not_air(times):
    geometry, offsets = tsp.ParallelBeam(turn(90), 96), np.arange(96) - 47.5
    inside = tsp.phantoms.random_ellipses(48).project(geometry).numpy()
    shoulder = np.sqrt(1 - (offsets / (48 * times)) ** 2)
    noise = np.random.default_rng(0).normal(0, 0.005, inside.shape)
    values = 0.3 * inside / inside.max() + noise
    assert levels.find_air(values + shoulder, geometry) is None
    assert levels.find_air(values + 1, geometry).levels == pytest.approx(1, abs=0.02)


def test_the_path_through_a_tilted_film_is_not_a_drift():
    geometry = tsp.ParallelBeam(np.deg2rad(np.linspace(-60, 60, 61)), 96)
    inside = tsp.phantoms.random_ellipses(48).project(geometry).numpy()
    values = inside / inside.max() + np.random.default_rng(0).normal(0, 0.005, inside.shape)
    assert levels.find_air(values + 0.3 / np.cos(geometry.angles)[:, None], geometry) is None
    assert levels.find_air(values + np.linspace(0, 0.3, 61)[:, None], geometry).varies


@pytest.mark.parametrize("seed", range(10_000, 10_003))
def test_a_still_plate_did_not_move(seed, tmp_path):
    case = draw(seed, object="plate", beam="parallel", turn="half", flats=True, told=True)
    scan = tsp.load(case.write(tmp_path), **case.options)
    assert "motion" not in kinds(tsp.reconstruct(scan, tol=1e-2, epochs=20).warnings)


def test_lost_views_are_found_after_their_level_was_set_to_zero(tmp_path):
    run = mishaps.Run(0, rows=1)
    run.beam[31:37] = 5e-4
    scan = tsp.load(run.write(tmp_path / "scan.h5"), air=4, center=run.center)
    assert scan.mends["dropped"] == list(range(31, 37))


@pytest.mark.parametrize(("sample", "seed"), [("rig", 607), ("rig", 619), ("plate", 600)])
def test_the_grid_holds_what_crosses_the_view(sample, seed):
    scan = draw(seed, object=sample, beam="parallel", turn="full").scan()
    assert tsp.reconstruct(scan.middle(), tol=1e-2, epochs=20).misfit < 2


@pytest.mark.parametrize("row", [0, 4, 19])
def test_a_dead_row_is_named_wherever_it_is(row, tmp_path):
    geometry = tsp.ParallelBeam(turn(12), 16)
    stack = tsp.phantoms.shepp_logan(16).project(geometry).repeat(20, 1, 1)
    stack[row] = torch.nan
    np.save(path := tmp_path / "stack.npy", stack.numpy())
    options = {"angles": "0:180", "axes": "rows,views,bins", "values": "line-integrals"}
    cropped = tsp.load(path, **options, rows=f"{max(row - 1, 0)}:")
    for scan in (tsp.Scan(stack, geometry), tsp.load(path, **options), cropped):
        (warning,) = signs_of(scan)
        assert warning["kind"] == "dead-row" and f"row {row}," in warning["message"]


def mishap(spoil, *flags, **setting):
    def make(folder):
        spoil(run := mishaps.Run(0, **{"size": 64, "views": 64, "rows": 1} | setting))
        return run.write(folder / "scan.h5"), [*flags, *as_flags(run.options)]

    return make


def drawn(**fixed):
    def make(folder):
        case = draw(10_000, **{"beam": "parallel", "turn": "half", "flats": True} | fixed)
        return case.write(folder), as_flags(case.options)

    return make


def as_flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def nothing(run):
    pass


def dead_row(run):
    run.flats[:, 1] = run.integrals[:, 1] = 0
    run.beam = run.beam * np.array([1, 0, 1])[:, None]
    run.darks[:, 1] = 0.01


@pytest.mark.parametrize(
    ("kind", "make", "silenced"),
    [
        ("rings", mishap(mishaps.stripes, size=96), True),
        ("beam-hardening", mishap(mishaps.two_energies), False),
        ("motion", mishap(mishaps.jitter), True),
        ("air", mishap(mishaps.drift, "--no-mend"), True),
        ("air", drawn(object="wide", fault="flicker", strength=2, told=True), True),
        ("lost-views", mishap(mishaps.flats_among_views, "--no-mend", "--view-step=2"), True),
        ("fields", mishap(mishaps.lit_darks, "--no-mend"), True),
        ("tilt", mishap(mishaps.tilted_axis, "--no-mend", rows=24, size=48, views=32), True),
        ("sense", mishap(mishaps.other_way, "--no-mend", fan=True, degrees=360), True),
        ("center", mishap(nothing, "--center=35.5"), True),
        ("values", mishap(nothing, "--values=line-integrals"), True),
        ("dead-row", mishap(dead_row, rows=3), False),
        ("outliers", drawn(object="compact", fault="zingers", strength=1), True),
        ("metal", drawn(object="compact", fault="metal", strength=2), False),
        ("level", drawn(object="wide", flats=False, told=True), True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_cure_can_be_pasted(kind, make, silenced, cli, tmp_path):
    path, flags = make(tmp_path)

    def warnings(*more):
        run = ("reconstruct", path, "-o", tmp_path / "out.npy", "--overwrite", "--json")
        status, out, err = cli(*run, "--tol=1e-2", "--epochs=16", *flags, *more)
        assert status == 0, err
        return {entry["kind"]: entry for entry in json.loads(out)["warnings"]}

    warning = warnings()[kind]
    assert warning["message"].endswith(f"({warning['cure']})")
    after = warnings(*shlex.split(warning["cure"]))
    if silenced:
        assert kind not in after
    elif kind in after:
        assert after[kind]["cure"] != warning["cure"]
