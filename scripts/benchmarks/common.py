"""Timing, and the problems that the benchmarks share."""

import contextlib
import os
import time
from pathlib import Path

import numpy as np
import skimage.data
import skimage.transform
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


def photograph(size, name="camera"):
    """One of scikit-image's pictures, cut to a disc. No constant was fitted on them."""
    picture = getattr(skimage.data, name)().astype(np.float32) / 255
    picture = skimage.transform.resize(
        picture.reshape(*picture.shape[:2], -1).mean(2), (size, size)
    )
    offsets = np.arange(size) - (size - 1) / 2
    return torch.from_numpy(picture * (np.hypot(offsets[:, None], offsets) < 0.48 * size)).float()


def photographed(size, geometry, name="camera", noise=0.01):
    """A scan of a photograph, projected from a grid twice as fine, and its truth."""
    fine = photograph(2 * size, name)
    exact = tsp.operators.Radon(geometry, fine.shape, geometry.voxel_size / 2)(fine)
    truth = torch.nn.functional.avg_pool2d(fine[None], 2)[0]
    return tsp.Scan(tsp.phantoms.gaussian_noise(exact, noise), geometry), truth


def pair_seconds(geometry, repeats):
    """The time of a projection and its transpose."""
    A = tsp.operators.Radon(geometry)
    x = torch.ones(A.domain_shape)
    return best_seconds(lambda: A.T(A(x)), repeats)


def psnr(image, truth):
    return float(10 * (truth.max() ** 2 / (torch.as_tensor(image) - truth).square().mean()).log10())


def cone(side, views):
    angles = np.arange(views) * 2 * np.pi / views
    return tsp.ConeBeam(
        angles, (side, side), source_to_axis=2 * side, source_to_detector=4 * side, pixel_size=2
    )


def half_turn(size, views):
    return tsp.ParallelBeam(np.arange(views) * np.pi / views, size)


class NoGap(tsp.monitors.Gap):
    """Stands in for the gap that `reconstruct` would add, so that a race times solving alone."""

    def __init__(self):
        super().__init__(0)

    def measure(self, solver):
        return {}

    def satisfied(self, readings):
        return None
