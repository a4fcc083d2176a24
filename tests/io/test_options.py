"""A loading option takes effect, says that it has none, or is refused by its name."""

import json
import warnings

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests import mishaps
from tests.helpers import turn
from torchspdhg.io import OpenScan

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")
PLAIN = {"angles": "0:180", "values": "line-integrals", "axes": "views,bins"}


@pytest.fixture
def sinogram(tmp_path):
    values = tsp.phantoms.shepp_logan(32).project(tsp.ParallelBeam(turn(24), 40)) / 10
    np.save(path := tmp_path / "sinogram.npy", values.numpy())
    return path


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("", {"angles": f"0:{np.pi}", "angle_unit": "radians"}),
        ("", {"angles": np.arange(24) * 7.5, "angle_unit": "degrees"}),
        (f'angles = "0:{np.pi}"\nangle_unit = "radians"', {}),
        (f"angles = {turn(24).tolist()}", {"angle_unit": "radians"}),
        (f"angles = {(np.arange(24) * 7.5).tolist()}\nangle_unit = 'degrees'", {}),
    ],
    ids=["range", "array", "range in TOML", "list in TOML", "degrees in TOML"],
)
def test_the_angle_unit_holds_for_every_form(table, options, sinogram, tmp_path):
    (config := tmp_path / "scan.toml").write_text(table)
    scan = tsp.load(sinogram, config=config, **options)
    assert scan.geometry.angles == pytest.approx(turn(24))


def test_the_unit_of_a_files_own_angles_is_not_that_of_a_range(cli, tmp_path):
    values = tsp.phantoms.shepp_logan(32).project(tsp.ParallelBeam(turn(24), 40)).numpy()
    np.savez(path := tmp_path / "scan.npz", sinogram=values, angles_rad=2 * turn(24))
    for flags in (["--angles", "0:180"], ["--angles", f"0:{np.pi}", "--angle-unit", "radians"]):
        facts = json.loads(cli("inspect", path, *flags, "--json")[1])
        assert facts["angles"]["last"] == pytest.approx(172.5)


@pytest.mark.parametrize(
    ("name", "value"),
    [("energy", 20), ("propagation", 5), ("keep_zeros", True), ("drop_flats", "0")],
)
def test_an_option_with_no_effect_says_so(name, value, sinogram):
    with pytest.warns(tsp.TorchspdhgWarning, match=f"--{name.replace('_', '-')} has no effect"):
        scan = tsp.load(sinogram, **PLAIN, **{name: value})
    with warnings.catch_warnings(action="error"):
        assert torch.equal(scan.sinogram, tsp.load(sinogram, **PLAIN).sinogram)


@pytest.mark.parametrize(
    "flags",
    ["--align", "--rings", "--axis-tilt 1", "--air 3", "--beam-hardening 0.1", "--paganin 10"],
)
def test_emission_counts_refuse_a_correction_by_name(flags, cli, sinogram, tmp_path):
    run = ("reconstruct", sinogram, "--angles", "0:180", "-o", tmp_path / "out.npy")
    status, _, err = cli(*run, "--fit", "poisson", *flags.split())
    assert status == 2 and flags.split()[0] in err and "--fit poisson" in err


@pytest.mark.parametrize("columns", [1, 2, 3, 5, 8, 20])
@pytest.mark.parametrize(
    "option",
    [
        {"rings": True},
        {"align": True},
        {"air": 4},
        {"axis_tilt": 2},
        {"outliers": True},
        {"bin": 4},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_narrow_scan_is_corrected_or_refused_by_name(option, columns, sinogram):
    refusal = None
    try:
        scan = tsp.load(sinogram, **PLAIN, columns=f"10:{10 + columns}", **option)
        assert scan.sinogram.isfinite().all()
    except tsp.InputError as error:
        refusal = str(error)
    if refusal is not None:
        assert columns < 8 and refusal.startswith(f"--{next(iter(option)).replace('_', '-')}")


def test_the_nominal_geometry_reads_no_projection(tmp_path, monkeypatch):
    path = mishaps.Run(0, size=48, views=40, rows=6).write(tmp_path / "scan.h5")
    source = OpenScan(path, {"bin": 2, "columns": "4:44", "view_step": 2, "drop_views": "0:4"})
    with monkeypatch.context() as patch:
        patch.setattr(source.data, "read", None)
        nominal = source.nominal_geometry()
    assert nominal.shape == source.read().geometry.shape == (18, 20)


def test_slabs_are_read_as_the_whole_is(tmp_path):
    run = mishaps.Run(1, size=48, views=40, rows=20)
    for mishap in (mishaps.tilted_axis, mishaps.drift, mishaps.flats_among_views):
        mishap(run)
    options = {"paganin": 50, "energy": 20, "propagation": 30, "pixel_size": 2e-3, "unit": "mm"}
    options |= {"beam_hardening": 0.1, "bin": 2, "rings": True}
    first = OpenScan(run.write(tmp_path / "scan.h5"), options)
    whole, findings = first.read(), json.loads(json.dumps(first.findings()))
    assert findings["mends"]["tilt"] and findings["mends"]["dropped"] and findings["mends"]["air"]
    again = OpenScan(first.path, options | {"center": first.find_center()}, findings=findings)
    slabs = torch.cat([again.read(row, row + 2).sinogram for row in range(0, 10, 2)])
    assert torch.allclose(slabs, whole.sinogram, atol=2e-3)


def test_a_volume_of_one_slice_has_the_weight_of_that_slice():
    geometry = tsp.ParallelBeam(turn(40), 48)
    values = tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan(48).project(geometry), 0.01)
    flat, solid = (
        tsp.reconstruct(values[None], geometry, tv_3d=coupled, epochs=0, tol=0).settings["tv"]
        for coupled in (False, True)
    )
    assert np.ravel(solid) == pytest.approx(np.ravel(flat))
