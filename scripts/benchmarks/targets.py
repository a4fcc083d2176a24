"""Speed at the size of real scans, as ratios. A pair is a projection and its transpose."""

import functools
import json
import sys
import tempfile
import time

import numpy as np
import torch
from common import best_seconds, cone, half_turn, noisy_scan, pair_seconds, photographed, psnr
from resources import EXACT_MEMORY, PeakMemory, python

import torchspdhg as tsp
from torchspdhg import functionals as fn
from torchspdhg.monitors import Distance
from torchspdhg.operators import Radon


def timed(work):
    began, value = time.perf_counter(), work()
    return value, time.perf_counter() - began


def divergent_pairs(size):
    def cost(geometry, repeats):
        """Each is timed by turns with parallel beam, since the machine's pace drifts."""
        plain = half_turn(size, 360)
        times = [(pair_seconds(plain, 9), pair_seconds(geometry, 1)) for _ in range(repeats)]
        rival, ours = np.min(times, 0)
        return ours / np.prod(geometry.image_shape) / len(geometry) / (rival / size**2 / 360)

    for side in (size // 2, size):
        yield (
            f"cone pair per voxel and view at {side}³, over parallel beam's",
            cost(cone(side, 32), 2),
            4,
        )
    yield "fan pair, likewise", cost(cone(size, 360).central_fan(), 9), 2.5


def solver_of(fit, A, prior, sampling="joint"):
    return tsp.SPDHG(tsp.Problem(tsp.Block(fit, A).split(30), prior, fn.NonNegative()), sampling)


def epochs(size):
    scan, _ = photographed(size, half_turn(size, 360))
    A, b, tv = Radon(scan.geometry), scan.sinogram.clamp(min=0), fn.TotalVariation(size / 5)
    plain = fn.LeastSquares(b)
    solvers = {
        "Poisson data": (solver_of(fn.Poisson(b), A, tv), 1.5),
        "Huber data": (solver_of(fn.Huber(b, 1.0), A, tv), 1.5),
        "L1 data": (solver_of(fn.L1(b), A, tv), 1.5),
        "uniform sampling": (solver_of(plain, A, tv, "uniform"), 1.5),
        "balanced sampling": (solver_of(plain, A, tv, "balanced"), 1.5),
        "TGV": (solver_of(plain, A, fn.TGV(size / 5)), 3),
    }
    default = solver_of(plain, A, tv)
    for name, (solver, target) in solvers.items():
        # Whole runs of epochs, since a random draw's own cost varies.
        own, usual = ([best_seconds(s.advance, 1) for _ in range(8)] for s in (solver, default))
        yield f"an epoch with {name}, over the default's", np.median(own) / np.median(usual), target


def emission(size, most):
    A = Radon(tsp.ParallelBeam(np.arange(180) * np.pi / 180, int(1.42 * size)), (size, size))
    means = A(tsp.phantoms.shepp_logan(size).image())
    counts = tsp.phantoms.poisson_counts(200 * means / means.max() + 4)
    level, seconds = float(counts.mean()), []
    for fit, weight in (
        (fn.Poisson(counts, 4.0), 15 / level**0.5),
        (fn.LeastSquares(counts - 4), 15 * level**0.5),
    ):
        make = functools.partial(solver_of, fit, A, fn.TotalVariation(weight))
        best = make().solve(most).image
        seconds.append(
            min(make().solve(most, Distance(best, 0.01)).history["seconds"][-1] for _ in range(3))
        )
    yield f"Poisson to within 1 % at {size}², over least squares", seconds[0] / seconds[1], 3


def against_svmbir(size):
    import svmbir

    geometry = half_turn(size, 360 * size // 512)
    pairs = [
        photographed(size, geometry, name) for name in ("camera", "astronaut", "brick", "coins")
    ]
    stack, truth = torch.stack([s.sinogram for s, _ in pairs]), torch.stack([t for _, t in pairs])
    with tempfile.TemporaryDirectory() as cache:
        options = {"num_threads": torch.get_num_threads(), "verbose": 0, "svmbir_lib_path": cache}
        data, angles = stack.transpose(0, 1).numpy(), -geometry.angles - np.pi / 2
        svmbir.recon(data[:, :1], angles, max_iterations=1, **options)  # builds its matrices
        theirs, slow = timed(lambda: svmbir.recon(data, angles, **options))
    tsp.reconstruct(stack, geometry, epochs=1, tol=0)
    # Its axes are another turn of ours.
    turns = [
        np.rot90(image, k, (1, 2)).copy() for image in (theirs, theirs[:, ::-1]) for k in range(4)
    ]
    for tol, target in ((1e-3, 6), (1e-2, 12)):
        solve = functools.partial(tsp.reconstruct, stack, geometry, tol=tol)
        ours, fast = psnr(solve().image, truth), best_seconds(solve, 2)
        quality = f"PSNR {ours:.1f} against {max(psnr(t, truth) for t in turns):.1f} dB"
        yield (
            f"svmbir's time over ours at tol={tol:g}, 4 slices of {size}² ({quality})",
            slow / fast,
            -target,
        )


def against_mbirtorch(side):
    import mbirtorch

    scan = noisy_scan(tsp.phantoms.shepp_logan((side,) * 3), geometry := cone(side, side), 0.01)
    model = mbirtorch.ConeBeamModel(
        geometry.shape, geometry.angles, source_detector_dist=4 * side, source_iso_dist=2 * side
    )
    data = scan.sinogram.numpy()
    with tempfile.TemporaryDirectory() as folder:
        options = {"print_logs": False, "logfile_path": f"{folder}/log"}
        model.recon(data, max_iterations=1, **options)  # compiles
        _, slow = timed(lambda: model.recon(data, **options))
    tsp.reconstruct(scan, epochs=1, tol=0)
    yield (
        f"mbirtorch's time over ours, cone, {side}³",
        slow / timed(lambda: tsp.reconstruct(scan))[1],
        -18,
    )


def peak_in_volumes(side):
    """In a fresh process, with few views so that the sinograms hardly count."""
    ones = cone(min(side, 48), 24)
    tsp.reconstruct(torch.ones(ones.shape), ones, epochs=2, monitors=[tsp.monitors.Gap(0, 2)])
    scan = noisy_scan(tsp.phantoms.shepp_logan((side,) * 3), cone(side, 24), 0.01)
    memory = PeakMemory()
    tsp.reconstruct(scan, epochs=2, monitors=[tsp.monitors.Gap(0, 2)], tol=0)
    return (memory.stop() - 3 * scan.sinogram.nbytes) / (4 * side**3)


def peak(side):
    volumes = json.loads(python(__file__, side, **EXACT_MEMORY))
    yield f"peak memory at {side}³ beyond 3 sinograms, in volumes", volumes, 9


def run(given):
    parts = [(divergent_pairs, 512), (epochs, 512), (peak, 192)]
    parts += [(against_svmbir, 512), (against_mbirtorch, 128), (lambda n: emission(n, 300), 256)]
    if given.quick:
        parts = [
            (divergent_pairs, 16),
            (epochs, 16),
            (lambda n: emission(n, 5), 16),
        ]
    rows = []
    for part, size in parts:
        for measure, found, target in part(size):
            aim = f"at most {target}" if target > 0 else f"at least {-target}"
            rows.append({"measure": measure, "found": float(found), "target": aim})
            print(rows[-1], flush=True)
    return {"At the size of real scans": rows}


if __name__ == "__main__":
    print(json.dumps(peak_in_volumes(int(sys.argv[1]))))
