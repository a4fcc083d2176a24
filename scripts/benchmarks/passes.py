"""What a certified image costs, in pairs. A pair is a projection of the whole scan and its transpose."""

import contextlib
import math
import os
import time
from pathlib import Path
from statistics import median
from unittest import mock

from common import cone, half_turn, noisy_scan, pair_seconds, photographed, psnr

import torchspdhg as tsp
from torchspdhg.operators import Radon

DATA = Path(os.environ.get("TORCHSPDHG_DATA", ""))
CONE = {"source_to_axis": 130, "source_to_detector": 260, "pixel_size": 2}
#: Scans with voxels that few rays see, by the options that load them.
POORLY_SEEN = {
    "cone-slab": CONE | {"rows": "30:46"},
    "long-object": CONE,
    "interior-level": {"center": 47.6, "air": 0},
}


@contextlib.contextmanager
def counted_samples():
    """Yields a list that gets the voxels times the views of every projection and transpose."""
    samples = []

    def counting(name):
        original = getattr(Radon, name)

        def method(A, given, out):
            samples.append(len(given) * A.range_shape[0] * math.prod(A.domain_shape))
            return original(A, given, out)

        return mock.patch.object(Radon, name, method)

    with counting("_project"), counting("_backproject"):
        yield samples


def cost(name, scan, target, repeats):
    """The whole call, with the choice of the weight and the checks. It is timed by turns with a pair."""
    with counted_samples() as samples:  # which also compiles
        result = tsp.reconstruct(scan)
    calls, pairs = [], [pair_seconds(scan.geometry, 3)]
    for _ in range(repeats):
        began = time.perf_counter()
        tsp.reconstruct(scan)
        calls.append(time.perf_counter() - began)
        pairs.append(pair_seconds(scan.geometry, 3))
    row = {
        "scan": name,
        "epochs": result.epochs,
        "pairs made": sum(samples) / (2 * len(scan.geometry) * result.image.numel()),
        "seconds": median(calls),
        "time in pairs": median(calls) / median(pairs),
        "target": target,
    }
    print(row, flush=True)
    return row


def costs(quick):
    size, side = (64, 16) if quick else (2048, 128)
    views = 1500 * size // 2048
    photograph = photographed(size, half_turn(size, views))[0]
    yield cost(f"a photograph of {size}² from {views} views", photograph, 12, 1 if quick else 3)
    head = noisy_scan(tsp.phantoms.shepp_logan((side,) * 3), cone(side, side), 0.01)
    yield cost(f"a head of {side}³ from {side} views of a cone", head, 40, 1 if quick else 3)
    if not quick and (DATA / "tooth").is_dir():
        yield cost("one slice of the tooth", tsp.load(DATA / "tooth/tooth.h5", rows="0:1"), 50, 3)
        yield cost("the HTC disc", tsp.load(DATA / "htc2022/htc2022_ta_full.mat"), 50, 3)


def poorly_seen():
    for name, options in POORLY_SEEN.items():
        result = tsp.reconstruct(tsp.load(DATA / "reports" / name / "scan.h5", **options))
        yield {"scan": name, "epochs": result.epochs, "gap": float(result.gap.max()), "target": 80}


def loose_tolerance(size):
    """What `tol=1e-2` saves and loses, with dense views, few views and a short arc."""
    turns = {"360 views": half_turn(size, 360), "40 views": half_turn(size, 40)}
    turns["120°"] = half_turn(size, 360)[:240]
    for name, geometry in turns.items():
        losses, savings = [], []
        for picture in ("camera", "astronaut", "brick", "coins")[: 1 if size < 64 else 4]:
            scan, truth = photographed(size, geometry, picture)
            tight, loose = (tsp.reconstruct(scan, tol=tol) for tol in (1e-3, 1e-2))
            losses.append(psnr(tight.image, truth) - psnr(loose.image, truth))
            savings.append(tight.seconds / loose.seconds)
        speed = math.prod(savings) ** (1 / len(savings))
        yield {"scan": name, "times as fast": speed, "most PSNR lost, dB": max(losses)}


def run(given):
    size = 32 if given.quick else 384
    tables = {"A certified image": list(costs(given.quick))}
    if not given.quick and (DATA / "reports").is_dir():
        tables["Voxels that few rays see"] = list(poorly_seen())
    return tables | {
        f"tol=1e-2 against the default, on photographs of {size}²": list(loose_tolerance(size))
    }
