"""Workers, the memory budget, and inputs that are stored by frame."""

import os
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tifffile
from common import half_turn, noisy_scan, parallel
from resources import PeakMemory

import torchspdhg as tsp
from torchspdhg.batch._cluster import local_client, worker_environments

READING = {
    "angles": "0:180",
    "axes": "rows,views,bins",
    "values": "line-integrals",
    "progress": False,
}


def run(given):
    with tempfile.TemporaryDirectory() as scratch:
        return {
            "Batches": [
                {"measure": name, "result": value} for name, value in measures(Path(scratch), given)
            ]
        }


def measures(folder, given):
    size, slices, budget = (32, 4, 10**6) if given.quick else (256, 1000, 26 * 10**6)
    scan = noisy_scan(tsp.phantoms.shepp_logan(size), parallel(size, 30))
    np.save(path := folder / "scan.npy", scan.sinogram.expand(slices, -1, -1))
    options = READING | {
        "image_shape": size,
        "center": scan.geometry.center,
        "tol": 0,
        "device": given.device,
    }
    few = options | {"rows": f"0:{min(slices, 48)}", "epochs": 2 if given.quick else 25}
    seconds = {}
    for workers in (1,) if given.quick else (2, 1):
        with local_client(worker_environments(given.device, workers, 1, None)) as client:
            tsp.reconstruct_batch(
                path,
                folder / f"warm{workers}",
                client=client,
                **options | {"rows": f"0:{min(slices, 13)}", "epochs": 1},
            )
            began = time.perf_counter()
            tsp.reconstruct_batch(path, folder / f"timed{workers}", client=client, **few)
            seconds[workers] = time.perf_counter() - began
            if workers == 1:
                memory = PeakMemory(*client.run(os.getpid).values())
                (row,) = tsp.reconstruct_batch(
                    path,
                    folder / "large",
                    client=client,
                    memory=budget,
                    epochs=1,
                    subsets=3,
                    **options,
                )
                assert row["status"] == "done", row
                volume = 4 * slices * size**2 / 1e6
                yield (
                    f"worker's peak above idle: {volume:.0f} MB volume, --memory {budget / 1e6:.0f}MB",
                    f"{memory.stop() / 1e6:.1f} MB",
                )
                if not given.quick:
                    yield from by_frame(folder, client)
    if 2 in seconds:
        yield "two one-thread workers against one", f"{seconds[1] / seconds[2]:.2f}×"


def by_frame(folder, client):
    """Three epochs a slab, so that reading weighs far more than in a real run."""
    geometry, rows = half_turn(256, 360), 64
    lines = tsp.phantoms.shepp_logan(240).project(geometry).numpy()[:, None].repeat(rows, 1)
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-lines / 64)).astype(np.uint16)
    flat, seconds = np.full((1, rows, 256), 5000, np.uint16), {}
    for name, chunks in (("rows.h5", (360, 1, 256)), ("frames.h5", (1, rows, 256))):
        with h5py.File(folder / name, "w") as file:
            file.create_dataset("exchange/data", data=counts, chunks=chunks, compression="gzip")
            file["exchange/data_white"] = flat
    (folder / "tiffs").mkdir()
    for name, frame in [("flat_0", flat[0]), *((f"p_{n:04}", one) for n, one in enumerate(counts))]:
        tifffile.imwrite(folder / f"tiffs/{name}.tif", frame, compression="zlib")
    options = {"angles": "0:180", "epochs": 3, "tol": 0, "client": client, "progress": False}
    for number, name in enumerate(("rows.h5", "rows.h5", "frames.h5", "tiffs")):
        began = time.perf_counter()
        (row,) = tsp.reconstruct_batch(folder / name, folder / f"read{number}", **options)
        seconds[name] = time.perf_counter() - began
        assert row["status"] == "done", row
    for name, title in (
        ("frames.h5", "gzip HDF5 chunked by projection"),
        ("tiffs", "a folder of zipped TIFFs"),
    ):
        yield f"{title}, over a file stored by rows", f"{seconds[name] / seconds['rows.h5']:.2f}×"
