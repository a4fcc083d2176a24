"""Batches on real local clusters."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading

import h5py
import numpy as np
import psutil
import pytest
import tifffile
import torch
import zarr

import torchspdhg as tsp
from tests.helpers import python, relative, turn, wait_for, write_exchange
from tests.io.test_readers import write_folder
from torchspdhg.arrays.devices import TooLarge
from torchspdhg.base.limits import room_within_limits
from torchspdhg.batch import _cluster, _jobs, _plan, _tasks
from torchspdhg.io.readers import tiff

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


def test_a_cone_beam_runs_whole_or_in_slabs_or_is_refused_with_the_figure(client, tmp_path):
    write_exchange(path := tmp_path / "scan.h5", rows=12)
    cone = {"source_to_axis": 100, "source_to_detector": 200, "center": 15.5}
    options = cone | OPTIONS | {"client": client, "format": "h5", "tv": 1e-3}
    (row,) = tsp.reconstruct_batch(path, tmp_path, memory="100kB", **options)
    assert row["status"] == "failed" and "kB of memory, but there is 100 kB" in row["message"]
    right = tsp.reconstruct(tsp.load(path, **cone), tv=1e-3, **OPTIONS).image
    for memory, tolerance in ((None, 1e-5), ("500kB", 2e-3)):
        (row,) = tsp.reconstruct_batch(path, tmp_path / str(memory), memory=memory, **options)
        found = tsp.load_result(row["output"])
        assert relative(found.image, right) < tolerance
        assert (len(found.settings["slabs"]) > 1, row["certified"]) == (bool(memory), True)


def test_3d_tv_in_slabs_has_no_seam_and_the_gap_of_the_whole(client, tmp_path):
    geometry, volume = (
        tsp.ParallelBeam(turn(24), 32),
        tsp.phantoms.random_ellipses((40, 32, 32)).image(),
    )
    sinograms = tsp.phantoms.gaussian_noise(tsp.operators.Radon(geometry)(volume), 0.02)
    np.save(path := tmp_path / "scan.npy", sinograms)
    reading = {
        "angles": "0:180",
        "center": 15.5,
        "axes": "rows,views,bins",
        "values": "line-integrals",
    }
    solving = {"tv": 1.0, "tv_3d": True, "subsets": 8}
    (row,) = tsp.reconstruct_batch(
        path, tmp_path / "out", format="h5", memory="1MB", client=client, **reading, **solving
    )
    joined, whole = (
        tsp.load_result(row["output"]),
        tsp.reconstruct(tsp.load(path, **reading), tol=1e-4, **solving),
    )
    assert len(joined.settings["slabs"]) > 2 and joined.converged and row["certified"]
    assert 1 - float(whole.objective / joined.objective) <= row["gap"] <= 1e-3
    assert (joined.image - whole.image).norm(dim=(1, 2)).max() < 3e-3 * whole.image[20].norm()


@pytest.mark.parametrize("lack", [torch.OutOfMemoryError, TooLarge])
def test_running_out_of_gpu_memory_halves_the_slab(lack, tmp_path, monkeypatch):
    write_exchange(tmp_path / "scan.h5", rows=4)
    (job,) = _jobs.find_jobs([tmp_path / "scan.h5"], tmp_path, ".npy", OPTIONS)
    plan, sizes = _plan.plan_scan(job, _plan.Room(None, 1), False), []

    def cramped(scan, **options):
        sizes.append(len(scan.sinogram))
        if sizes[-1] > 1:
            raise lack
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

    def at_birth():
        born = psutil.Process().environ()
        return born["CUDA_VISIBLE_DEVICES"], born["OPENBLAS_NUM_THREADS"], born["OMP_NUM_THREADS"]

    with _cluster.local_client(_cluster.worker_environments("cuda", None, 2, None)) as running:
        assert sorted(running.run(at_birth).values()) == [("5", "2", "2"), ("GPU-ab12", "2", "2")]
        profiled = running.run(lambda dask_worker: "profile" in dask_worker.periodic_callbacks)
        assert not any(profiled.values())  # its samples would count against the budget
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "5, GPU-ab12"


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


def test_a_second_batch_is_refused_and_ctrl_c_is_one_line(tall, client, cli, tmp_path):
    arguments = "batch", tall[0], "-o", tmp_path, *FLAGS
    first = subprocess.Popen(
        [sys.executable, "-m", "torchspdhg", *map(str, arguments), "--workers", "1"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        wait_for(lambda: slabs_done(tmp_path))
        status, _, err = cli(*arguments)
    finally:
        os.killpg(first.pid, signal.SIGINT)  # as a terminal does
    assert status == 2 and f"process {first.pid}" in err
    assert (first.communicate(timeout=60)[1], first.returncode) == ("interrupted\n", 130)
    assert cli(*arguments, "--scheduler", client.scheduler.address)[0] == 0
    assert np.array_equal(tifffile.imread(tmp_path / "tall.tif"), tall[1])


def test_a_bad_worker_is_retired_and_fails_no_scan(tall, tmp_path):
    def spoil():
        from torchspdhg.batch import _tasks

        _tasks.reconstruct = None

    with _cluster.local_client(_cluster.worker_environments("cpu", 2, 1, None)) as running:
        bad, good = running.nthreads()
        running.run(spoil, workers=[bad])
        with pytest.warns(tsp.TorchspdhgWarning, match="retired the worker"):
            tsp.reconstruct_batch(tall[0], tmp_path, client=running, **OPTIONS)
        assert list(running.nthreads()) == [good]
    assert np.array_equal(tifffile.imread(tmp_path / "tall.tif"), tall[1])


@pytest.mark.parametrize("kind", ["hdf5", "tiff"])
def test_frames_are_decoded_at_most_twice(kind, tmp_path, monkeypatch):
    write_exchange(path := tmp_path / "scan.h5", rows=40, views=80)
    options, frames = OPTIONS | {"epochs": 1, "angles": "0:180"}, []
    right = tsp.reconstruct(tsp.load(path), tv=0.01, **OPTIONS | {"epochs": 1}).image
    with h5py.File(path, "a") as file:
        counts = file["exchange"].pop("data")[:]
        file.create_dataset("exchange/data", data=counts, chunks=(1, 40, 32), compression="gzip")
    if kind == "tiff":
        (path := tmp_path / "frames").mkdir()
        fields = {"flat_0": 0 * counts[0] + 5100, "dark_0": 0 * counts[0] + 100}
        for name, frame in (
            fields | {f"p_{n:03}": frame for n, frame in enumerate(counts)}
        ).items():
            tifffile.imwrite(path / f"{name}.tif", frame, compression="zlib")
    owner = tiff.Pages if kind == "tiff" else h5py.Dataset
    read = owner.__getitem__

    def counted(self, *key):
        values = read(self, *key)
        frames.append(len(values) * (self.shape[:1] == (80,) and np.ndim(values) == 3))
        return values

    monkeypatch.setattr(owner, "__getitem__", counted)
    (job,) = _jobs.find_jobs([path], tmp_path, ".npy", options | {"tv": 0.01})
    plan = _plan.plan_scan(job, _plan.Room(None), False)
    for ends in plan["slabs"]:
        _tasks.solve_slab(job, plan, *ends)
    _tasks.assemble(job, plan)
    assert len(plan["slabs"]) == 10 and 80 <= sum(frames) <= 160
    assert relative(np.load(job.output), right) < 0.01 and not job.kept(".rows").exists()


def test_subfolders_are_found_or_named(tmp_path):
    for name in ("top.h5", "day1/a.h5", "day1/night/b.h5", "notes/readme.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "day1/back").symlink_to(tmp_path)
    with pytest.warns(tsp.TorchspdhgWarning, match="notes, which holds no scan"):
        jobs = _jobs.find_jobs([tmp_path], tmp_path / "out", ".tif", {})
    assert sorted(job.name for job in jobs) == ["a", "b", "top"]


@pytest.mark.parametrize(
    ("files", "environment", "room"),
    [
        (
            {
                "0::/a/b": {
                    "a/memory.max": "900",
                    "a/b/memory.max": "max",
                    "a/memory.stat": "anon 200",
                }
            },
            {},
            700,
        ),
        ({"4:memory:/job": {"memory/job/memory.limit_in_bytes": "500"}}, {}, 400),
        ({}, {"SLURM_MEM_PER_NODE": "3"}, 3 * 2**20 - 100),
        ({}, {"SLURM_MEM_PER_CPU": "2", "SLURM_CPUS_ON_NODE": "4"}, 8 * 2**20 - 100),
        ({}, {"SLURM_MEM_PER_NODE": "0"}, np.inf),
    ],
)
def test_limits_of_containers_and_slurm(files, environment, room, tmp_path, monkeypatch):
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", environment.get(f"SLURM_{name}", ""))
    for line, limits in files.items():
        named = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
        for name, text in (named | {"proc/self/cgroup": line}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
    assert room_within_limits(100, tmp_path) == room
