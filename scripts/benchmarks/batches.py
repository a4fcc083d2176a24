"""Workers, the memory budget, and the seams of 3D TV."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
from common import noisy_scan, parallel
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
    few, seconds = (
        options | {"rows": f"0:{min(slices, 48)}", "epochs": 2 if given.quick else 25},
        {},
    )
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
                    yield (
                        "seam error of 3D TV: 64 × 64², slabs against one piece",
                        seam_error(folder, client),
                    )
    if 2 in seconds:
        yield "two one-thread workers against one", f"{seconds[1] / seconds[2]:.2f}×"


def seam_error(folder, client):
    geometry, volume = parallel(64, 40), tsp.phantoms.shepp_logan((64, 64, 64)).image()
    sinograms = tsp.phantoms.gaussian_noise(tsp.operators.Radon(geometry, (64, 64))(volume), 0.02)
    np.save(folder / "head.npy", sinograms)
    options = {"image_shape": (64, 64), "tv_3d": True, "tol": 1e-4}
    (row,) = tsp.reconstruct_batch(
        folder / "head.npy",
        folder / "seams",
        format="h5",
        memory="22MB",
        client=client,
        center=geometry.center,
        **READING,
        **options,
    )
    joined = tsp.load_result(row["output"])
    whole = tsp.reconstruct(sinograms, geometry, tv=row["tv"], **options).image
    worst = ((joined.image - whole).norm(dim=(1, 2)) / whole.norm(dim=(1, 2)).max()).max()
    return f"{worst:.1e} in the worst slice, with {len(joined.settings['slabs'])} slabs"
