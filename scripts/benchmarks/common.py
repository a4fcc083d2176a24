"""Timing, and the problems that the benchmarks share."""

import contextlib
import os
import time
from pathlib import Path

import numpy as np
import torch

import torchspdhg as tsp


def best_seconds(work, repeats=5):
    """The shortest of several runs, after one that compiles. Noise only ever adds time."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return min(times[1:])


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    yield
    torch.set_num_threads(before)


def parallel(size, views, degrees=180):
    """A detector that sees the whole grid."""
    return tsp.ParallelBeam(np.deg2rad(np.arange(views) * degrees / views), int(size * 2**0.5) + 1)


def noisy_scan(phantom, geometry, noise=0.02):
    return tsp.Scan(tsp.phantoms.gaussian_noise(phantom.project(geometry), noise), geometry)


def problems(size):
    """Yields a name, a scan, a grid and a TV weight: one that leaves noise, and nine times it."""
    head, views = tsp.phantoms.shepp_logan(size), 360 * size // 512
    scans = {
        f"{views} views": (noisy_scan(head, parallel(size, views)), size, 22),
        "40 views": (noisy_scan(head, parallel(size, 40)), size, 7.2),
        "120°": (noisy_scan(head, parallel(size, 2 * views // 3, 120)), size, 18),
    }
    if (
        tooth := Path(os.environ.get("TORCHSPDHG_DATA", ""), "tooth/tooth.h5")
    ).is_file() and size == 512:
        # ODL's CPU back end needs the axis in the middle of the detector.
        scan = tsp.load(tooth, rows="0:1", center=296, columns="0:593")
        scans["tooth"] = scan.replace(sinogram=scan.sinogram[0]), 593, 0.048
    for name, (scan, side, weak) in scans.items():
        for strength, factor in (("weak", 1), ("strong", 9)):
            tv = factor * weak * (size / 512) ** 1.5  # as the noise in a back-projection scales
            yield f"{name}, {strength}", scan, (side, side), float(f"{tv:.2g}")
