"""What a whole call of `fbp` costs, over one projection and its transpose in the same geometry."""

import torch
from common import best_seconds, cone, half_turn

import torchspdhg as tsp


def cost(name, geometry, target, device):
    A = tsp.operators.Radon(geometry)
    image = torch.ones(A.domain_shape, device=device)
    data = A(image)
    pair = best_seconds(lambda: A.T(A(image)), 3)
    seconds = best_seconds(lambda: tsp.fbp(data, geometry), 3)
    return {"scan": name, "seconds": seconds, "pairs": seconds / pair, "target": target}


def run(given):
    side, size, views = (16, 32, 24) if given.quick else (128, 2048, 1500)
    scans = [
        (f"FDK at {side}³ from {side} views", cone(side, side), 1.5),
        ("the same with a rolled panel", cone(side, side).replace(tilt=0.02), 1.5),
        (f"a fan at {size}² from {views} views", cone(size, views).central_fan(), 1.5),
        (f"a parallel beam at {size}² from {views} views", half_turn(size, views), 0.5),
    ]
    return {"Filtered back-projection": [cost(*scan, given.device) for scan in scans]}
