"""A cone-beam volume from a file to a file: whole, in slabs on disk, and shared by two processes."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import torch
from common import cone
from matplotlib.image import imsave

import torchspdhg as tsp


def write_scan(path, side, views):
    """Exact projections of the head on a smaller panel, enlarged, with noise."""
    coarse = min(side, 192)
    phantom, random = tsp.phantoms.shepp_logan((coarse,) * 3), np.random.default_rng(0)
    data = np.lib.format.open_memmap(path, "w+", np.float32, (views, side, side))
    for first in range(0, views, 16):
        lines = phantom.project(cone(coarse, views)[first : first + 16])[None] * side / coarse
        lines = torch.nn.functional.interpolate(lines, (side, side), mode="bilinear")[0].numpy()
        data[first : first + 16] = lines + 0.003 * side * random.standard_normal(
            lines.shape, np.float32
        )
    data.flush()


def command(path, side, output, *flags, **environment):
    """Seconds, the largest private memory of any one process, and the bytes that the first read and wrote."""
    reading = (
        f"--angles 0:360 --axes views,rows,bins --values line-integrals --center {(side - 1) / 2}"
    )
    placed = (
        f"--source-to-axis {2 * side} --source-to-detector {4 * side} --pixel-size 2 --device auto"
    )
    arguments = (
        path,
        *reading.split(),
        *placed.split(),
        *flags,
        "--quiet",
        "--overwrite",
        "-o",
        output,
    )
    began, peak, moved = time.perf_counter(), 0, 0
    process = psutil.Popen(
        [sys.executable, "-m", "torchspdhg", "reconstruct", *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            sizes = (one.memory_info() for one in (process, *process.children()))
            peak = max(peak, *(size.rss - getattr(size, "shared", 0) for size in sizes))
            moved = (counts := process.io_counters()).read_chars + counts.write_chars
        time.sleep(0.05)
    assert not process.returncode
    return time.perf_counter() - began, peak, moved


def in_pieces(folder, side):
    write_scan(path := folder / "scan.npy", side, side)
    write_scan(folder / "tiny.npy", 16, 16)
    _, idle, _ = command(folder / "tiny.npy", 16, folder / "tiny.h5", "--epochs", 1, "--tol", 0)
    rows = []

    def add(name, *own, **environment):
        seconds, peak, _ = command(path, side, folder / "out.h5", *own, **environment)
        result = tsp.load_result(folder / "out.h5")
        whole = rows[0]["image"] if rows else result.image
        worst = (result.image - whole).norm(dim=(1, 2)).max() / whole.norm(dim=(1, 2)).mean()
        found = {"seconds": seconds, "MB above idle": (peak - idle) / 1e6, "epochs": result.epochs}
        found |= {"gap": float(result.gap), "worst slice's difference": float(worst)}
        print(name, found, flush=True)
        rows.append({"run": name} | found | {"image": result.image})
        return result, peak - idle

    _, needed = add("whole, two threads")
    add("a quarter of its memory, two threads", "--memory", max(needed // 4, 400 * side**2))
    add("whole, one thread", OMP_NUM_THREADS="1")
    shared, _ = add("two processes of one thread", "--devices", "cpu,cpu")
    traffic = shared.settings["exchanged"] / shared.epochs / (4 * side**3)
    title = f"A cone of {side}³ (a rank offers {traffic:.1f} sinograms an epoch, set-up and proof included)"
    return {title: [{k: v for k, v in row.items() if k != "image"} for row in rows]}


def capped(folder, side, views, epochs, budget):
    write_scan(path := folder / "large.npy", side, views)
    flags = "--memory", budget, "--epochs", epochs, "--tol", 0, "--subsets", 6
    seconds, peak, moved = command(path, side, folder / "large.h5", *flags)
    with h5py.File(folder / "large.h5") as file:
        truth = tsp.phantoms.shepp_logan((side // 8,) * 3).image()[side // 16]
        middle = torch.from_numpy(file["image"][side // 2 : side // 2 + 8]).mean(0)
        coarse, gap = torch.nn.functional.avg_pool2d(middle[None], 8)[0], float(file["gap"][()])
        sections = np.hstack([file["image"][side // 2], file["image"][:, side // 2]])
    imsave(folder.parent / "large-cone.png", sections, vmin=0, vmax=0.5, cmap="gray")
    row = {"epochs": epochs, "seconds": seconds, "peak GB, with torch": peak / 1e9, "gap": gap}
    row["volumes read and written"] = moved / (4 * side**3)
    row["error of the middle, binned by 8"] = float((coarse - truth).norm() / truth.norm())
    return {f"A cone of {side}³ with {views} views, --memory {budget}": [row]}


def run(given):
    with tempfile.TemporaryDirectory(dir=given.output) as scratch:
        if given.quick:
            return capped(Path(scratch), 24, 24, 1, "400kB")
        return in_pieces(Path(scratch), 192) | capped(Path(scratch), 768, 48, 3, "3.4GB")
