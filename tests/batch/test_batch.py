"""Batches on real local clusters."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading
import time

import h5py
import numpy as np
import psutil
import pytest
import tifffile
import torch
import zarr

import torchspdhg as tsp
from tests.helpers import python, relative, turn, write_exchange
from tests.io.test_readers import write_folder
from torchspdhg.batch import _cluster, _jobs, _plan, _tasks

OPTIONS = {"subsets": 5, "epochs": 12, "tol": 0, "device": "cpu"}
FLAGS = "--subsets", "5", "--epochs", "12", "--tol", "0", "--device", "cpu", "--quiet"


@pytest.fixture(scope="module")
def client():
    with _cluster.local_client(_cluster.worker_environments("cpu", 2, 1, None)) as running:
        yield running


@pytest.fixture(scope="module")
def tall(tmp_path_factory, client):
    """A scan of many slabs, and what an undisturbed run of two workers makes of it."""
    folder = tmp_path_factory.mktemp("tall")
    write_exchange(folder / "tall.h5", size=48, rows=48)
    tsp.reconstruct_batch(folder / "tall.h5", folder / "out", client=client, **OPTIONS)
    return folder / "tall.h5", tifffile.imread(folder / "out/tall.tif")


def slabs_done(output):
    return list(output.glob(".torchspdhg/*.work/[0-9]*.npz"))


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_slabs_join_into_what_one_call_gives(tall):
    path, volume = tall
    whole = tsp.reconstruct(tsp.load(path), **OPTIONS)
    assert relative(volume, whole.image) < 0.01


def test_one_bad_scan_fails_alone_and_names_never_collide(client, cli, tmp_path):
    for name in ("a/scan.h5", "b/scan.h5", "b/=SUM(1) é$.h5"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_exchange(tmp_path / name, rows=1 + len(name) % 2)
    (tmp_path / "b/broken.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    (tmp_path / "b/frames").mkdir()
    write_folder(tmp_path / "b/frames")
    command = (
        "batch",
        tmp_path / "a/*.h5",
        tmp_path / "b",
        tmp_path / "gone.h5",
        "-o",
        tmp_path / "out",
        "--angles",
        "0:180",
    )
    status, _, err = cli(*command, "--scheduler", client.scheduler.address, *FLAGS)
    rows = list(
        csv.DictReader((tmp_path / "out/summary.csv").read_text(encoding="utf-8").splitlines())
    )
    assert status == 1 and "broken.h5" in err and "does not exist" in err
    assert sorted(row["status"] for row in rows) == ["done"] * 4 + ["failed"] * 2
    assert "'=SUM(1) é$" in [row["name"] for row in rows]
    assert (
        len(list((tmp_path / "out").glob("scan-*.tif"))) == 2
        and (tmp_path / "out/contact-sheet.png").exists()
    )


def test_a_rerun_skips_only_what_has_not_changed(client, tmp_path):
    write_exchange(path := tmp_path / "scan.h5")
    output = tmp_path / "out/scan.zarr"

    def status(**changes):
        return tsp.reconstruct_batch(
            path, output.parent, format="zarr", client=client, **OPTIONS | changes
        )[0]["status"]

    assert [status(), status(), status(tv=0.1), status(tv=0.1)] == [
        "done",
        "skipped",
        "done",
        "skipped",
    ]
    write_exchange(path, rows=5)
    assert status(tv=0.1) == "done" and zarr.open(output)["0"].shape == (5, 32, 32)
    (output / "0/c/2/0/0").unlink()
    assert [status(tv=0.1), status(tol=1e-9)] == ["done", "epoch limit"]


def test_dead_rows_do_not_fail_a_scan(client, tmp_path):
    write_exchange(path := tmp_path / "scan.h5", rows=14)
    with h5py.File(path, "a") as file:
        file["exchange/data_white"][:, :4] = 100
    (row,) = tsp.reconstruct_batch(path, tmp_path / "out", client=client, **OPTIONS)
    assert (tifffile.imread(row["output"]).sum((1, 2)) > 0).tolist() == [False] * 4 + [True] * 10


def test_a_strangers_file_is_not_replaced(client, tmp_path):
    write_exchange(tmp_path / "scan.h5")
    (tmp_path / "scan.tif").write_text("mine")
    (row,) = tsp.reconstruct_batch(tmp_path / "scan.h5", tmp_path, client=client, **OPTIONS)
    assert "--overwrite" in row["message"] and (tmp_path / "scan.tif").read_text() == "mine"


def test_a_job_file(client, tmp_path):
    write_exchange(tmp_path / "scan.h5")
    (tmp_path / "job.toml").write_text(
        'version = 1\n[options]\ntv = 0.5\n[[scan]]\ninput = "scan.h5"\n'
        '[[scan]]\ninput = "s*.h5"\ntv = 0.25\nrows = "1:2"\n'
    )
    rows = tsp.reconstruct_batch(
        tmp_path / "job.toml", tmp_path / "out", format="h5", client=client, **OPTIONS
    )
    results = [tsp.load_result(row["output"]) for row in rows]
    assert [(result.settings["tv"], len(result.image), len(result.gap)) for result in results] == [
        (0.5, 3, 3),
        (0.25, 1, 1),
    ]


def test_a_cone_beam_runs_whole_or_is_refused_with_the_figure(client, tmp_path):
    write_exchange(path := tmp_path / "scan.h5", rows=6)
    cone = {"source_to_axis": 100, "source_to_detector": 200, "center": 15.5}
    (row,) = tsp.reconstruct_batch(path, tmp_path, client=client, memory="100kB", **cone)
    assert row["status"] == "failed" and "kB of memory, but a worker has 100 kB" in row["message"]
    tsp.reconstruct_batch(path, tmp_path, client=client, format="npy", **cone, **OPTIONS)
    assert (
        relative(
            np.load(tmp_path / "scan.npy"), tsp.reconstruct(tsp.load(path, **cone), **OPTIONS).image
        )
        < 1e-5
    )


def test_the_seams_of_3d_tv_are_small(client, tmp_path):
    geometry, volume = (
        tsp.ParallelBeam(turn(24), 32),
        tsp.phantoms.random_ellipses((40, 32, 32)).image(),
    )
    np.save(
        path := tmp_path / "scan.npy",
        tsp.phantoms.gaussian_noise(tsp.operators.Radon(geometry)(volume), 0.02),
    )
    reading = {
        "angles": "0:180",
        "center": 15.5,
        "axes": "rows,views,bins",
        "values": "line-integrals",
    }
    solving = {"tv": 1.0, "tv_3d": True, "tol": 1e-4}
    (row,) = tsp.reconstruct_batch(
        path, tmp_path / "out", format="h5", memory="3.5MB", client=client, **reading, **solving
    )
    joined = tsp.load_result(row["output"])
    assert len(joined.settings["slabs"]) > 2
    assert (joined.certified, row["certified"], float(joined.gap)) == (False, False, np.inf)
    assert (
        relative(joined.image, tsp.reconstruct(tsp.load(path, **reading), **solving).image) < 3e-3
    )


def test_running_out_of_gpu_memory_halves_the_slab(tmp_path, monkeypatch):
    write_exchange(tmp_path / "scan.h5", rows=4)
    (job,) = _jobs.find_jobs([tmp_path / "scan.h5"], tmp_path, ".npy", OPTIONS)
    plan, sizes = _plan.plan_scan(job, _plan.Room(None, 1), False), []

    def cramped(scan, **options):
        sizes.append(len(scan.sinogram))
        if sizes[-1] > 1:
            raise torch.OutOfMemoryError
        return tsp.reconstruct(scan, **options)

    monkeypatch.setattr(_tasks, "reconstruct", cramped)
    for _ in range(2):  # a task may run twice
        _tasks.solve_slab(job, plan, 0, 4)
        _tasks.assemble(job, plan)
    assert sizes == [4, 2, 1, 1, 2, 1, 1]
    assert (
        relative(
            np.load(job.output),
            tsp.reconstruct(tsp.load(job.input), tv=plan["tv"], **OPTIONS).image,
        )
        < 1e-4
    )


def test_a_killed_worker_changes_nothing(tall, client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))
    killer = threading.Thread(
        target=lambda: wait_for(lambda: slabs_done(tmp_path)) or os.kill(victim, signal.SIGKILL)
    )
    killer.start()
    (row,) = tsp.reconstruct_batch(tall[0], tmp_path, client=client, **OPTIONS)
    killer.join()
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()
    assert row["status"] == "done" and np.array_equal(
        tifffile.imread(tmp_path / "tall.tif"), tall[1]
    )


def test_a_killed_command_resumes_listens_on_loopback_and_one_worker_equals_two(
    tall, client, tmp_path
):
    arguments = "-m", "torchspdhg", "batch", tall[0], "-o", tmp_path, "--workers", "1", *FLAGS
    command = subprocess.Popen([sys.executable, *map(str, arguments)], start_new_session=True)
    try:
        wait_for(lambda: len(slabs_done(tmp_path)) >= 3)
        family = [leader := psutil.Process(command.pid), *leader.children(recursive=True)]
        listening = {
            c.laddr.ip
            for process in family
            for c in process.net_connections()
            if c.status == "LISTEN"
        }
    finally:
        os.killpg(command.pid, signal.SIGKILL)
        command.wait()
    assert listening == {"127.0.0.1"}
    assert not (tmp_path / "tall.tif").exists()
    kept = {path: path.stat().st_mtime_ns for path in slabs_done(tmp_path)}
    (job,) = _jobs.find_jobs([tall[0]], tmp_path, ".tif", OPTIONS)
    _tasks.solve_slab(job, _plan.plan_scan(job, _plan.Room(None, 2), False), 0, 4)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    tsp.reconstruct_batch(tall[0], tmp_path, client=client, **OPTIONS)
    assert np.array_equal(tifffile.imread(tmp_path / "tall.tif"), tall[1])


@pytest.mark.parametrize(("limit", "format"), [(20_000, "tif"), (300_000, "tif"), (300_000, "h5")])
def test_a_disk_that_fills_mid_run_leaves_nothing_that_looks_finished(
    limit, format, tall, client, tmp_path
):
    resource = pytest.importorskip("resource")

    def cap_file_size(size):
        for worker in client.run(os.getpid).values():
            psutil.Process(worker).rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    cap_file_size(limit)  # writes fail part-way: in a slab, or else in the joined volume
    try:
        (row,) = tsp.reconstruct_batch(tall[0], tmp_path, client=client, format=format, **OPTIONS)
    finally:
        cap_file_size(resource.RLIM_INFINITY)
    assert (
        row["status"] == "failed"
        and "cannot write" in row["message"]
        and not list(tmp_path.glob("tall.*"))
    )
    (row,) = tsp.reconstruct_batch(tall[0], tmp_path, client=client, format=format, **OPTIONS)
    assert np.array_equal(
        tifffile.imread(row["output"]) if format == "tif" else tsp.load_result(row["output"]).image,
        tall[1],
    )


def test_workers_get_distinct_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5, GPU-ab12")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [
        e["CUDA_VISIBLE_DEVICES"] for e in _cluster.worker_environments("cuda:1", None, 1, None)
    ] == ["GPU-ab12"]
    with _cluster.local_client(_cluster.worker_environments("auto", None, 1, None)) as running:
        assert sorted(running.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["5", "GPU-ab12"]


def test_importing_touches_no_gpu():
    script = (
        "import sys, torch; torch.cuda._lazy_init = torch.cuda.device_count = None\n"
        "import torchspdhg.batch; print('triton' in sys.modules)"
    )
    assert python("-c", script).stdout.strip() == "False"


def test_a_version_1_plan_continues(client, tmp_path):
    write_exchange(path := tmp_path / "scan.h5")
    (fresh,) = tsp.reconstruct_batch(path, tmp_path / "fresh", client=client)
    (job,) = _jobs.find_jobs([path], tmp_path / "old", ".tif", {})
    plan = _plan.plan_scan(job, _plan.Room(None, 1), False)
    del plan["model"]
    (job.kept(".work") / "plan.json").write_text(json.dumps(plan | {"version": 1}))
    (resumed,) = tsp.reconstruct_batch(path, tmp_path / "old", client=client)
    assert np.array_equal(tifffile.imread(resumed["output"]), tifffile.imread(fresh["output"]))
