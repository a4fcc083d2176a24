"""One plan: Python, `reconstruct`, `batch` and `inspect` make the same choices for one scan."""

import json

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import relative, small_scan, turn, write_exchange
from torchspdhg.batch import _jobs, _plan, _tasks
from torchspdhg.io import OpenScan

CONE = {"source_to_axis": 100, "source_to_detector": 200}


def flags(options):
    for name, value in options.items():
        yield f"--{name.replace('_', '-')}"
        if value is not True:
            yield value


def in_batch(path, folder, memory=None, **options):
    """The tasks of a batch, in this process."""
    (job,), room = _jobs.find_jobs([path], folder, ".h5", options), _plan.Room(memory)
    plan = _tasks.begin(job, room, False)
    if "streamed" in plan:
        _tasks.solve_streamed(job, plan, room)
    else:
        for ends in plan["slabs"]:
            _tasks.solve_slab(job, plan, *ends)
        _tasks.assemble(job, plan)
    return tsp.load_result(job.output)


@pytest.mark.parametrize(
    ("reading", "solving", "layout"),
    [
        ({}, {"epochs": 10, "tol": 0}, "slices"),
        ({"rows": "8:12"}, {}, "slices"),
        ({"rows": "2:3"}, {"tv_3d": True}, "whole"),
        ({}, {"tv_3d": True, "prior": "huber-tv", "tol": 0.01}, "whole"),
        (CONE, {"tol": 0.01}, "whole"),
        (CONE, {"epochs": 3, "tol": 0, "memory": 1_000_000}, "slabs"),
    ],
)
def test_every_way_in_makes_one_plan_and_one_image(reading, solving, layout, cli, tmp_path):
    write_exchange(path := tmp_path / "scan.h5", rows=30)
    given = list(flags(reading | solving))
    python = tsp.reconstruct(tsp.load(path, **reading), **solving)
    assert cli("reconstruct", path, "-o", tmp_path / "out.h5", *given)[0] == 0
    assert python.settings["plan"]["layout"] == layout
    assert json.loads(cli("inspect", path, "--json", *given)[1])["plan"] == python.settings["plan"]
    for other in (
        tsp.load_result(tmp_path / "out.h5"),
        in_batch(path, tmp_path / "all", **reading, **solving),
    ):
        assert other.settings["plan"] == python.settings["plan"]
        assert relative(other.image, python.image) < 1e-5


def test_one_slice_has_the_same_weight_with_3d_tv(tmp_path):
    write_exchange(path := tmp_path / "scan.h5")
    flat, coupled = (
        tsp.reconstruct(tsp.load(path, rows="2:3"), tv_3d=how) for how in (False, True)
    )
    assert (
        coupled.settings["tv"] == flat.settings["tv"] and relative(coupled.image, flat.image) < 0.01
    )


@pytest.mark.parametrize("extra", [("--prior", "wavelet"), ("--steps", "diagonal")])
def test_what_slabs_cannot_do_is_refused_before_the_scan_is_read(extra, cli, tmp_path, monkeypatch):
    write_exchange(path := tmp_path / "scan.h5", rows=30)
    monkeypatch.setattr(OpenScan, "pipeline", None)
    status, _, err = cli(
        "reconstruct", path, "-o", tmp_path / "x.npy", "--tv-3d", "--memory", "1MB", *extra
    )
    assert status == 2 and "needs the whole volume" in err
    assert [entry.name for entry in tmp_path.iterdir()] == ["scan.h5"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tv": 2, "prior": "none"}, "--tv has no effect"),
        ({"smoothing": 2, "prior": "none"}, "--smoothing has no effect"),
        ({"allow_negative": True, "bounds": "0:1"}, "--allow-negative has no effect"),
    ],
)
def test_an_option_with_no_effect_says_so_everywhere(options, message, cli, tmp_path):
    write_exchange(path := tmp_path / "scan.h5")
    options |= {"epochs": 1, "tol": 0}
    with pytest.warns(tsp.TorchspdhgWarning, match=message):
        tsp.reconstruct(tsp.load(path), **options)
    assert (
        cli("reconstruct", path, "-o", tmp_path / "x.npy", *flags(options))[2].count(message) == 1
    )
    notes = "\n".join(in_batch(path, tmp_path / "all", energy=20, **options).settings["notes"])
    assert notes.count(message) == notes.count("--energy has no effect") == 1


def test_tgv_takes_diagonal_steps():
    usual, diagonal = (
        tsp.reconstruct(
            *small_scan(16, 12), prior="tgv", tv=0.3, steps=steps, tol=1e-2, epochs=2000
        )
        for steps in ("auto", "diagonal")
    )
    assert diagonal.converged and float(diagonal.objective) == pytest.approx(
        float(usual.objective), rel=1e-2
    )


def test_a_run_at_its_epoch_limit_keeps_the_warning(tmp_path):
    tsp.save(tsp.reconstruct(*small_scan(16, 12), epochs=1), tmp_path / "result.h5")
    assert tsp.load_result(tmp_path / "result.h5").warnings[-1]["kind"] == "epoch-limit"
    assert not tsp.reconstruct(*small_scan(16, 12), epochs=1, tol=0).warnings


def test_a_batchs_history_goes_to_pandas():
    import pandas

    sinogram, geometry = small_scan(16, 12)
    history = tsp.reconstruct(
        torch.stack([sinogram, 2 * sinogram]), geometry, epochs=9, tol=0
    ).history
    frame = history.to_frame()
    assert frame["gap[1]"].tolist() == history["gap"][:, 1].tolist()
    assert pandas.DataFrame(history).equals(frame)
    assert pandas.DataFrame(history, columns=["epoch", "gap[1]"]).equals(frame[["epoch", "gap[1]"]])


@pytest.mark.parametrize(
    "geometry",
    [
        tsp.ParallelBeam(turn(60), 64),
        tsp.FanBeam(turn(60, 360), 64, source_to_axis=150, source_to_detector=300, pixel_size=2),
    ],
)
def test_a_scans_object_that_exceeds_the_image_is_solved_on_a_larger_grid(geometry):
    scan = tsp.Scan(
        tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan(60).project(geometry), 0.005), geometry
    )
    full, middle = (tsp.reconstruct(scan, image_shape=shape, tv=0.3) for shape in (None, (32, 24)))
    assert (
        middle.image.shape == (32, 24) and relative(middle.image, full.image[16:48, 20:44]) < 0.01
    )
    # An array's problem is exactly the one that was asked for, and an object that fits needs no more.
    small = tsp.Scan(
        tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan(30).project(geometry), 0.02), geometry
    )
    for given in ((scan.sinogram, geometry), (small,)):
        assert tsp.reconstruct(*given, image_shape=(32, 32), epochs=0).settings["grid"] == [32, 32]


def test_the_small_grid_from_the_field(data):
    folder = data / "reports/small-grid"
    image = tsp.reconstruct(tsp.load(folder / "scan.h5"), image_shape=(48, 48)).image
    with np.load(folder / "truth.npz") as stored:
        truth, judged = (stored[name][24:72, 24:72] for name in ("truth", "judged"))
    assert relative(image[len(image) // 2].numpy()[judged], truth[judged]) < 0.06


def test_a_dead_row_is_warned_of_however_the_volume_is_solved(cli, tmp_path):
    sinograms = np.array(small_scan(24, 20)[0].expand(30, -1, -1))
    sinograms[5] = np.nan
    np.save(path := tmp_path / "scan.npy", sinograms)
    options = {
        "angles": "0:180",
        "axes": "rows,views,bins",
        "values": "line-integrals",
        "epochs": 1,
        "tol": 0,
    }
    for extra in ((), ("--tv-3d", "--memory", "400kB")):
        out = cli(
            "reconstruct",
            path,
            "-o",
            tmp_path / "x.npy",
            "--overwrite",
            "--json",
            *flags(options),
            *extra,
        )[1]
        assert "dead-row" in [entry["kind"] for entry in json.loads(out)["warnings"]]
    assert "dead-row" in [
        entry["kind"] for entry in in_batch(path, tmp_path / "all", **options).warnings
    ]


def test_a_cone_is_padded_for_a_rig_as_its_central_fan_is():
    """A post crosses the detector's edges in a few views only, which a mean view would hide."""
    cone = tsp.ConeBeam(turn(90, 360), (20, 48), source_to_axis=400, source_to_detector=400)
    grid = np.hypot(*np.mgrid[:144, :144] - 71.5) < 15
    grid = grid + 3.0 * (np.hypot(*np.mgrid[:144, :144] - np.array([71.5, 125])[:, None, None]) < 6)
    fan = tsp.operators.Radon(cone.central_fan(), grid.shape)(grid)
    flat = tsp.Model().settled(tsp.Scan(fan, cone.central_fan()))
    solid = tsp.Model().settled(tsp.Scan(fan[:, None].expand(cone.shape), cone))
    assert solid.margins[1:] == flat.margins and min(flat.margins) >= 24
