"""What calibration costs beside the solve, and how well it does on the seeded population.

Times are CPU seconds, so they do not depend on what else the machine is doing.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import cone, noisy_scan

import torchspdhg as tsp
from torchspdhg.ct.calibration import calibrated

sys.path.append(str(Path(__file__).parents[2]))

from tests.population import JUDGING, draw

FAULTS = (
    *("wrong-center", "wrong-row", "rolled-panel", "wrong-distance", "wrong-pitch"),
    *("wrong-plate-angle", "wrong-span", "fan-as-parallel"),
)
SOLVING = {"tol": 1e-2, "epochs": 40}


def timed(work, *arguments, **options):
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def errors(found, true):
    return {
        "axis, bins": found.center - true.center,
        "central row": found.center_row - true.center_row,
        "roll, °": math.degrees(found.tilt - true.tilt),
        "distance, %": 100 * (found.source_to_detector / true.source_to_detector - 1),
    }


def cost(side, **solving):
    """A cone with its right geometry, and with four values wrong at once."""
    small = cone(24, 24)  # compiles the kernels
    tsp.reconstruct(calibrated(noisy_scan(tsp.phantoms.shepp_logan((24,) * 3), small)), epochs=2)
    true = cone(side, side)
    scan = noisy_scan(tsp.phantoms.random_ellipses((side,) * 3), true, 0.01)
    wrong = true.replace(
        center=true.center + side / 64,
        center_row=true.center_row + side / 6,
        tilt=math.radians(2),
        source_to_detector=0.7 * true.source_to_detector,
    )
    rows = []
    for name, given in (("the right geometry", true), ("four wrong values", wrong)):
        found, seconds = timed(calibrated, scan.replace(geometry=given))
        rows.append(
            {"work": f"calibrate {name}", "CPU seconds": seconds} | errors(found.geometry, true)
        )
    result, seconds = timed(tsp.reconstruct, scan, mend=False, device="cpu", **solving)
    solve = {"work": f"solve, {result.epochs} epochs", "CPU seconds": seconds}
    return [*rows, dict.fromkeys(rows[0], "") | solve]


def outcome(case, folder):
    """Whether a run without calibration advises it, the kinds that it names, and both geometries."""
    path = case.write(folder)
    scan = tsp.load(path, **case.options)
    warned = tsp.reconstruct(scan, **SOLVING).warnings
    advised = any(entry["cure"] == "--calibrate" for entry in warned)
    found = tsp.load(path, **case.options, calibrate=True)
    return advised, {entry["kind"] for entry in warned}, scan.geometry, found.geometry


def worst_ray(found, true):
    """The largest error of any value, as the pixels by which it moves the outer rays."""
    bins = true.shape[-1]
    if found.shape != true.shape:  # some views were dropped
        found = found.replace(angles=np.linspace(*found.angles[[0, -1]], len(true)))

    def values(geometry):
        own, sweep = geometry.arguments(), geometry.angles[-1] - geometry.angles[0]
        fan = bins * geometry.pixel_size / geometry.detector_distance
        row = own["center_row"] * fan / 5 if geometry.is_cone else 0
        turns = own.get("tilt", 0) * bins / 2, fan * bins / 8, sweep * bins / 4
        return np.array([geometry.center, row, own.get("pitch", 0) / geometry.voxel_size, *turns])

    return float(np.abs(values(found) - values(true)).max())


def population(seeds, faults):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for fault in faults:
            cases = [draw(seed, fault=fault) if fault else draw(seed) for seed in seeds]
            counts = dict.fromkeys(
                (
                    "advised to calibrate",
                    "cause named",
                    "right before",
                    "right after",
                    "made worse",
                ),
                0,
            )
            for case in cases:
                advised, kinds, given, found = outcome(case, Path(folder))
                before, after = (worst_ray(own, case.geometry) for own in (given, found))
                named = bool(kinds & set(case.causes))
                facts = advised, named, before < 0.5, after < 0.5, after > before + 0.25
                for name, fact in zip(counts, facts, strict=True):
                    counts[name] += fact
            rows.append({"fault": fault or "none", "scans": len(cases)} | counts)
    return rows


def run(given):
    if given.quick:
        times, counts = cost(24, epochs=2), population(JUDGING[:1], ["fan-as-parallel"])
    else:
        times = cost(256)
        counts = population(JUDGING[:60], [None]) + population(JUDGING[:8], FAULTS)
    return {
        "Calibration beside the solve, and the errors that it leaves": times,
        "Calibration on the population; right is within half a pixel": counts,
    }
