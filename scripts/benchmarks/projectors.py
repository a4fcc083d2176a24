"""Forward plus transpose, beside other projectors."""

import time

import astra
import numba
import numpy as np
import skimage.transform
import torch
from common import best_seconds, parallel, threads

import torchspdhg as tsp
from torchspdhg.kernels.cpu._compile import vector_lanes
from torchspdhg.kernels.cpu._vector import filled, total
from torchspdhg.operators import Radon

LANES = vector_lanes()


@numba.njit
def _multiply_and_add(like, rounds):
    a = b = c = d = e = f = g = h = filled(like, like[0], LANES)
    b, c, d, e, f, g, h = b + 1, c + 2, d + 3, e + 4, f + 5, g + 6, h + 7
    for _ in range(rounds):  # eight chains keep both multiply-add units busy
        a, b, c, d = a * 0.5 + 1, b * 0.5 + 1, c * 0.5 + 1, d * 0.5 + 1
        e, f, g, h = e * 0.5 + 1, f * 0.5 + 1, g * 0.5 + 1, h * 0.5 + 1
    return total(a + b + c + d + e + f + g + h)


def peak_flops():
    """The measured float32 peak of one core."""
    return (
        16 * LANES * 10**7 / best_seconds(lambda: _multiply_and_add(np.ones(1, np.float32), 10**7))
    )


def ours(geometry, shape, device, items=1):
    A, x = Radon(geometry, shape), torch.ones(items, *shape, device=device)
    return best_seconds(lambda: A.T(A(x)), 9 if items == 1 and len(shape) == 2 else 3) / items


def astra_pair(kind, geometry, size):
    handle = astra.create_projector(kind, geometry, astra.create_vol_geom(size, size))
    operator, image = astra.OpTomo(handle), np.ones((size, size), np.float32)
    return best_seconds(lambda: operator.BP(operator.FP(image)), 2)


def mbirtorch_pair(geometry, shape):
    try:
        import mbirtorch
    except ImportError:
        return None
    model = mbirtorch.ConeBeamModel(
        geometry.shape,
        geometry.angles,
        source_detector_dist=geometry.source_to_detector,
        source_iso_dist=geometry.source_to_axis,
    )
    volume = np.ones(shape, np.float32)
    return best_seconds(lambda: model.back_project(model.forward_project(volume)), 1)


def run(given):
    size, views, device = (64, 45, given.device) if given.quick else (512, 360, given.device)
    geometry = parallel(size, views)
    cores = torch.get_num_threads()
    on_gpu = given.device != "cpu"
    rows = []
    bins, peak = geometry.detector_size, peak_flops()

    def add(case, who, count, seconds, rival, flops=0):
        share = f"{flops / seconds / (count * peak):.1%}" if flops and not on_gpu else ""
        rows.append(
            {
                "case": case,
                "projector": who,
                "threads": count,
                "ms a pair": 1e3 * seconds,
                "speed": f"{rival / seconds:.1f}×",
                "of peak": share,
            }
        )

    case, kind = f"parallel, {size}², {views} views", "cuda" if on_gpu else "linear"
    rival = astra_pair(kind, astra.create_proj_geom("parallel", 1, bins, geometry.angles), size)
    add(case, f"ASTRA {kind}", 1, rival, rival)
    theta = np.rad2deg(geometry.angles)
    image = np.ones((size, size), np.float32)
    began = time.perf_counter()
    skimage.transform.iradon(
        skimage.transform.radon(image, theta, circle=False), theta, size, None, circle=False
    )
    add(case, "scikit-image", 1, time.perf_counter() - began, rival)
    for items, label in ((1, "ours, one slice"), (32, "ours, per slice of 32")):
        for count in sorted({1, cores}):
            with threads(count):
                # Each way, a pixel and a view cost two multiply-adds.
                add(
                    case,
                    label,
                    count,
                    ours(geometry, (size, size), device, items),
                    rival,
                    8 * size**2 * views,
                )
    case, kind = f"fan, {size}², {views} views", "cuda" if on_gpu else "line_fanflat"
    fan = astra.create_proj_geom("fanflat", 2, bins, 2 * geometry.angles, 2 * size, 2 * size)
    add(case, f"ASTRA {kind}", 1, rival := astra_pair(kind, fan, size), rival)
    add(case, "ours", cores, ours(tsp.geometry.from_astra(fan), (size, size), device), rival)
    side, views = size // 4, views // 4
    cone = tsp.ConeBeam(
        np.arange(views) * 2 * np.pi / views,
        (side, side),
        source_to_axis=2 * side,
        source_to_detector=4 * side,
    )
    case, mine = f"cone, {side}³, {views} views", ours(cone, (side,) * 3, device)
    if not given.quick and (rival := mbirtorch_pair(cone, (side,) * 3)):
        add(case, "mbirtorch", cores, rival, rival)
        add(case, "ours", cores, min(mine, ours(cone, (side,) * 3, device)), rival)
    else:
        add(case, "ours (no rival was run)", cores, mine, mine)
    return {f"Projectors (measured peak: {peak / 1e9:.0f} GFLOP/s a core)": rows}
