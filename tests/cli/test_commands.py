import csv
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
from PIL import Image

import torchspdhg as tsp
from tests.helpers import psnr, python, write_exchange


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange(tmp_path / "scan.h5", center=17.0)
    return "scan.h5"


def test_help_does_not_import_torch():
    log = python("-X", "importtime", "-m", "torchspdhg", "reconstruct", "--help")
    assert "--subsets" in log.stdout
    assert not {"torch", "numpy", "numba"} & {
        line.rpartition("|")[2].strip() for line in log.stderr.splitlines()
    }


def test_reconstruct_writes_what_python_returns(cli, scan):
    flags = (
        "--tv",
        "0.02",
        "--subsets",
        "5",
        "--seed",
        "3",
        "--sampling",
        "balanced",
        "--angles",
        "-90:90",
        "--device",
        "cpu",
    )
    status, out, _ = cli(
        "reconstruct", scan, "-o", "out.tif", "--plot", "out.png", "--json", *flags
    )
    summary = json.loads(out)
    right = tsp.reconstruct(
        tsp.load(scan, angles="-90:90"), tv=0.02, subsets=5, seed=3, sampling="balanced"
    )
    assert status == 0 and np.array_equal(tifffile.imread("out.tif"), right.image)
    assert (summary["epochs"], summary["converged"], summary["backend"]) == (
        right.epochs,
        True,
        "numba",
    )
    assert (
        summary["center"] == pytest.approx(17, abs=0.3)
        and summary["gap"] <= 1e-3
        and summary["seconds"] > 0
    )
    assert sorted(os.listdir()) == ["out.png", "out.tif", "scan.h5"]  # noqa: PTH208


def test_demo_says_when_it_ran_out_of_epochs(cli):
    status, out, err = cli("demo", "--size", "32", "--views", "20", "--epochs", "2")
    assert status == 0 and "epoch limit" in out and "warning: stopped at the limit" in err


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--tv", "1,5"], "decimals with a point"),
        (["--tv", "-1"], "tv"),
        (["--subsets", "31"], "subsets"),
        (["--angles", "0:x"], "angles"),
        (["--device", "tpu"], "device"),
        (["--sampling", "0.5/0.5"], "2 probabilities"),
        (["--steps", "strongly-convex"], "strongly convex"),
        (["--sub", "3"], "--sub"),
        (["--plot", "a.bmp"], ".png"),
        (["--resume"], "no checkpoint"),
        (["-o", "out.jpg"], ".tif"),
        (["-o", "missing/out.tif"], "does not exist"),
        (["-o", "scan.h5"], "--overwrite"),
        (["-o", "scan.h5", "--overwrite"], "part of the input"),
    ],
)
def test_bad_input_gives_one_line_and_loses_nothing(flags, named, cli, scan):
    before = Path(scan).read_bytes()
    status, out, err = cli("reconstruct", scan, "-o", "out.tif", "--quiet", *flags)
    assert (
        (status, out, err.count("\n")) == (2, "", 1) and err.startswith("error: ") and named in err
    )
    assert list(Path().iterdir()) == [Path(scan)] and Path(scan).read_bytes() == before


def test_a_read_only_folder_is_refused_before_the_work(cli, scan, monkeypatch):
    Path("locked").mkdir(mode=0o555)
    # The superuser ignores modes, but cannot write here either.
    folder = "/proc" if os.access("locked", os.W_OK) else "locked"
    monkeypatch.setattr(tsp.SPDHG, "solve", None)
    status, _, err = cli("reconstruct", scan, "-o", f"{folder}/out.tif")
    assert status == 2 and "cannot write in" in err


def test_ctrl_c_keeps_the_image_and_resume_finishes_it_exactly(cli, scan, monkeypatch):
    assert cli("reconstruct", scan, "-o", "whole.npy")[0] == 0
    advance = tsp.SPDHG.advance

    def interrupting(solver):
        if solver.epoch == 6:
            signal.raise_signal(signal.SIGINT)
        advance(solver)

    with monkeypatch.context() as patch:
        patch.setattr(tsp.SPDHG, "advance", interrupting)
        status, _, err = cli("reconstruct", scan, "-o", "parts.npy")
    assert status == 130 and "--resume" in err
    assert (
        0
        < np.abs(np.load("parts.npy") - np.load("whole.npy")).max()
        < 0.2 * np.load("whole.npy").max()
    )
    assert cli("reconstruct", scan, "-o", "parts.npy", "--resume", "--tv", "9")[0] == 2
    assert cli("reconstruct", scan, "-o", "parts.npy", "--resume")[0] == 0
    assert np.array_equal(np.load("parts.npy"), np.load("whole.npy"))
    assert not Path("parts.npy.checkpoint").exists()


def test_odd_file_names_stay_text(cli, scan):
    name = Path(scan).rename("=1+1 é $\\oops{$ \x1b[31m.h5")
    status, out, err = cli("reconstruct", name, "-o", f"{name.stem}.npy", "--plot", "a.svg")
    assert status == 0 and "=1+1 é $\\oops{$ \\x1b[31m.npy" in out and "\x1b" not in out + err
    assert "oops{" in Path("a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--source-to-axis", "200", "--source-to-detector", "400", "--bin", "1"],
        ["--tilt", "20"],
    ],
)
def test_inspect(flags, cli, scan):
    status, out, _ = cli("inspect", scan, "--plot", "preview.png", *flags)
    facts = json.loads(cli("inspect", scan, "--json", *flags)[1])
    assert (
        status == 0
        and "Data Exchange" in out
        and "30 views of 3 × 32" in out
        and Image.open("preview.png").width > 500
    )
    assert facts["center"] == pytest.approx(17, abs=1) and facts["memory"] > 12 * 4 * 3 * 32 * 32


def test_doctor(cli):
    status, out, _ = cli("doctor", "--json", "--device", "cpu")
    checks = json.loads(out)["checks"]
    assert status == 0 and [(check["beam"], check["verdict"]) for check in checks] == [
        ("parallel", "ok"),
        ("fan", "ok"),
        ("cone", "ok"),
    ]


@pytest.mark.parametrize("kind", ["grey", "colour", "transparent", "16-bit"])
def test_deblur_sharpens_a_picture_file(kind, cli, tmp_path):
    sharp = skimage.data.astronaut()[60:220:2, 160:320:2]
    sharp = {"grey": sharp[..., :1], "16-bit": sharp[..., :1] * np.uint16(257)}.get(kind, sharp)
    blurred = np.rint(scipy.ndimage.gaussian_filter(sharp.astype(float), (1.2, 1.2, 0))).astype(
        sharp.dtype
    )
    alpha = sharp[..., : int(kind == "transparent")]
    Image.fromarray(np.dstack([blurred, alpha]).squeeze()).save(tmp_path / "in.png")
    assert (
        cli(
            "deblur",
            tmp_path / "in.png",
            "-o",
            tmp_path / "out.png",
            "--gaussian",
            "1.2",
            "--tol",
            "0.02",
        )[0]
        == 0
    )
    found, peak = np.atleast_3d(Image.open(tmp_path / "out.png")), np.iinfo(sharp.dtype).max
    assert found.dtype == sharp.dtype and np.array_equal(found[..., sharp.shape[2] :], alpha)
    assert (
        psnr(found[..., : sharp.shape[2]] / peak, sharp / peak)
        > psnr(blurred / peak, sharp / peak) + 2
    )


def test_sweep_ranks_draws_and_resumes(cli, scan, monkeypatch):
    command = (
        "sweep",
        scan,
        "--subsets",
        "1,10",
        "--sampling",
        "uniform,cyclic",
        "--seeds",
        "0,1",
        "--epochs",
        "16",
        "--target",
        "0.05",
        "-o",
        "out",
    )
    status, out, _ = cli(*command)
    assert status == 0 and "seconds to target" in out and Image.open("out/sweep.png").width > 1000
    table = Path("out/sweep.csv").read_text()
    assert len(list(csv.DictReader(table.splitlines()))) == 2 * 2 * 2 * 16
    ranking = list(csv.DictReader(Path("out/ranking.csv").read_text().splitlines()))
    assert [row["rank"] for row in ranking] == list("1234") and float(
        ranking[0]["reference_gap"]
    ) <= 1e-4
    assert {row["sampling"]: row["proven"] for row in ranking} == {
        "uniform": "True",
        "cyclic": "False",
    }
    next(Path("out/runs").glob("run-*")).unlink()
    lengths, solve = [], tsp.SPDHG.solve
    monkeypatch.setattr(
        tsp.SPDHG,
        "solve",
        lambda solver, epochs, *rest: lengths.append(epochs) or solve(solver, epochs, *rest),
    )
    assert cli(*command)[0] == 0 and lengths == [1, 16]
    for flags in (
        ["--subsets", "1,31"],
        ["--seeds", ",".join(map(str, range(5000)))],
        ["--steps", "dual-accelerated"],
        ["--steps", "auto,none"],
    ):
        assert cli(*command, *flags)[0] == 2 and lengths == [1, 16]


def test_doctor_writes_one_report(cli, tmp_path):
    path = tmp_path / "report.json"
    assert cli("doctor", "--device", "cpu", "--report", path)[0] == 0
    report = json.loads(path.read_bytes())
    assert {row["verdict"] for row in report["checks"]} == {"ok"}
    assert [row["gap"] <= 1e-3 for row in report["solves"]] == [True] * 3
    assert cli("doctor", "--report", path)[0] == 2
