"""A volume in slabs, on disk and across processes, against the whole one."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading

import cvxpy as cp
import numpy as np
import psutil
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import (
    ROOT,
    cvx_tv,
    dense,
    every_geometry,
    minimise,
    random,
    relative,
    turn,
    wait_for,
)
from torchspdhg.ct.slabs import LostRank
from torchspdhg.operators import Radon
from torchspdhg.solver import _adaptive
from torchspdhg.storage import last_generation

NEAR = {"source_to_axis": 60, "source_to_detector": 120, "pixel_size": 2}
CONE = tsp.ConeBeam(turn(24, 360), (24, 24), **NEAR)
DATA = tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan((24,) * 3).project(CONE), 0.02)
TIGHT = "300kB"
FLAGS = (
    *("--angles", "0:360", "--center", "11.5", "--axes", "views,rows,bins", "--no-mend", "--quiet"),
    *("--source-to-axis", "60", "--source-to-detector", "120", "--pixel-size", "2"),
    *("--values", "line-integrals", "--tv", "0.5", "--image-shape", "24x24x24", "--subsets", "12"),
)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("cone", {}),
        ("helical", {"prior": "huber-tv"}),
        ("tilted", {"fit": "huber", "bounds": (0, 0.5)}),
        ("laminography", {"prior": "none"}),
        ("parallel", {"tv_3d": True, "weights": random(16, 20, 36) * (random(16, 20, 36) > 0.1)}),
    ],
)
def test_slabs_take_the_steps_of_the_whole_volume(name, options):
    geometry, shape = every_geometry(24, 20, 12)[name], (16, 24, 24)
    volume = tsp.phantoms.random_ellipses(shape).image().double()
    data = tsp.phantoms.gaussian_noise(Radon(geometry, shape[-geometry.ndim :])(volume), 0.02)
    options |= {"image_shape": shape, "tv": 0.5, "epochs": 4, "tol": 0}
    whole, cut = (tsp.reconstruct(data, geometry, memory=m, **options) for m in (None, "420kB"))
    assert len(cut.settings["slabs"]) > 2
    assert relative(cut.image, whole.image) < 2e-3
    assert float(cut.objective) == pytest.approx(float(whole.objective), rel=5e-3)


@pytest.mark.parametrize("negative", [False, True])
def test_the_streamed_gap_bounds_the_optimum_of_the_whole(negative):
    geometry, shape = tsp.ConeBeam(turn(8, 360), (9, 6), **NEAR), (9, 5, 5)
    A, x = Radon(geometry, shape), cp.Variable(225)
    data = tsp.phantoms.gaussian_noise(A(random(*shape).round()), 0.05)
    misfit = cp.sum_squares(dense(A) @ x - data.numpy().ravel()) / 2
    optimum = minimise(misfit + 0.3 * cvx_tv(x, shape), [] if negative else [x >= 0])
    options = {"image_shape": shape, "tv": 0.3, "subsets": 4, "allow_negative": negative}
    for limits in ({"epochs": 3, "tol": 0}, {"tol": 1e-2}):
        result = tsp.reconstruct(data, geometry, memory="18kB", **options, **limits)
        assert len(result.settings["slabs"]) > 2 and result.certified
        assert 0 <= 1 - optimum / float(result.objective) <= float(result.gap)
    assert result.converged


def test_a_killed_command_resumes_to_the_same_image(cli, tmp_path):
    np.save(path := tmp_path / "scan.npy", DATA)
    arguments = ["reconstruct", path, *FLAGS, "--memory", TIGHT, "--epochs", 8, "--tol", 0, "-o"]
    script = (
        "import os, sys; from torchspdhg.cli import main; from torchspdhg.solver import _saving, _slabs\n"
        "_saving.CHECKPOINT_SECONDS, step, calls = 0, _slabs.SlabEngine._data_steps, []\n"
        "dying = lambda *a: os._exit(9) if calls.append(0) or len(calls) > 3.5 * 12 else step(*a)\n"
        "_slabs.SlabEngine._data_steps = dying\n"
        "main(sys.argv[1:])"
    )
    output = tmp_path / "broken.npy"
    assert (
        subprocess.run([sys.executable, "-c", script, *map(str, arguments), output]).returncode == 9
    )
    assert last_generation(tmp_path / "broken.npy.checkpoint")[1] == 3 and not output.exists()
    assert cli(*arguments, output)[0] == 2
    assert cli(*arguments, output, "--resume", "--seed", 1)[0] == 2
    assert (
        cli(*arguments, output, "--resume")[0] == cli(*arguments, tmp_path / "unbroken.npy")[0] == 0
    )
    assert np.array_equal(np.load(output), np.load(tmp_path / "unbroken.npy"))
    assert sorted(entry.name for entry in tmp_path.iterdir()) == [
        "broken.npy",
        "scan.npy",
        "unbroken.npy",
    ]
    whole = tsp.reconstruct(DATA, CONE, tv=0.5, image_shape=(24,) * 3, subsets=12, epochs=8, tol=0)
    assert relative(np.load(output), whole.image) < 2e-3


def test_ranks_listen_on_loopback_and_a_lost_one_leaves_a_checkpoint_that_a_joiner_continues(
    tmp_path,
):
    folder, listening = tmp_path / "state", set()
    options = {"tv": 0.5, "tol": 0, "checkpoint": folder}

    def kill_one(_):
        ranks = [p for p in psutil.Process().children() if "torchspdhg.ct.slabs" in p.cmdline()]
        if not listening:
            listening.update(
                c.laddr.ip for p in ranks for c in p.net_connections() if c.status == "LISTEN"
            )
            os.kill(ranks[-1].pid, signal.SIGKILL)

    with pytest.raises(LostRank, match=r"was lost \(signal 9\).*resume"):
        tsp.reconstruct(
            DATA, CONE, devices=["cpu", "cpu"], epochs=10**6, callback=kill_one, **options
        )
    assert listening == {"127.0.0.1"}

    def join():
        wait_for((folder / "order.json").exists)
        subprocess.run(
            [sys.executable, "-m", "torchspdhg", "join", folder, "--rank", "1"], timeout=120
        )

    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.warns(tsp.TorchspdhgWarning, match="waiting"),
    ):
        patch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
        (joiner := threading.Thread(target=join)).start()
        shared = tsp.reconstruct(
            DATA, CONE, devices=["cpu", "remote"], epochs=6, resume=True, **options
        )
        joiner.join()
    assert relative(shared.image, tsp.reconstruct(DATA, CONE, tv=0.5, epochs=6, tol=0).image) < 1e-5
    assert shared.certified and shared.settings["exchanged"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": "20kB"}, "thinnest slab needs"),
        ({"memory": TIGHT, "prior": "wavelet"}, "wavelet needs the whole volume"),
        ({"memory": TIGHT, "steps": "diagonal"}, r"--steps\) needs the whole volume"),
        ({"memory": TIGHT, "monitors": tsp.monitors.Change()}, "monitor needs the whole volume"),
        ({"devices": ["cpu"] * 2, "sampling": lambda blocks: [1] * 10}, "no registered name"),
        ({"devices": ["cpu", "gpu"]}, "unknown device"),
        ({"devices": ["cpu"], "device": "cpu"}, "not both"),
    ],
)
def test_what_cannot_be_done_is_refused_first(options, message):
    with pytest.raises(tsp.InputError, match=message):
        tsp.reconstruct(DATA, CONE, **options)


def test_the_disk_is_checked_first_and_a_strangers_folder_is_spared(tmp_path, monkeypatch):
    (tmp_path / "mine.txt").touch()
    with pytest.raises(tsp.InputError, match="not the checkpoint"):
        tsp.reconstruct(DATA, CONE, memory=TIGHT, checkpoint=tmp_path, resume=True)
    usage = shutil.disk_usage(tmp_path)._replace(free=10**5)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(tsp.InputError, match=r"of disk, but .* has 100 kB free"):
        tsp.reconstruct(DATA, CONE, memory=TIGHT)


def stored_run(folder, epochs):
    geometry = tsp.ConeBeam([0.0, 1.0, 2.0, 3.5], (4, 4), **NEAR)
    options = {"tv": 0.25, "image_shape": (4, 4, 4), "subsets": 2, "tol": 0, "devices": ["cpu"]}
    data = torch.arange(64.0).reshape(4, 4, 4) % 5
    return tsp.reconstruct(data, geometry, epochs=epochs, checkpoint=folder, resume=True, **options)


def test_a_version_1_folder_resumes(tmp_path, monkeypatch):
    # The unbroken run must begin at the balance of the release that wrote the folder.
    monkeypatch.setattr(_adaptive, "_FIRST_BALANCES", (0.35, 1.0))
    shutil.unpack_archive(ROOT / "tests/fixtures/slabs-v1.zip", tmp_path / "old")
    assert json.loads((tmp_path / "old/state.json").read_bytes())["epoch"] == 2
    resumed, unbroken = (stored_run(tmp_path / name, 5) for name in ("old", "new"))
    assert resumed.history["epoch"].tolist() == [2, 5]
    assert relative(resumed.image, unbroken.image) < 1e-4
