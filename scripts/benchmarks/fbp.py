"""What a whole call of `fbp` costs, over one projection and its transpose in the same geometry."""

import functools

import numpy as np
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


def against_rtk(side):
    """Both take a cone of `side` views with their own threads, from memory to memory."""
    import itk
    from itk import RTK

    geometry, orbit = cone(side, side), RTK.ThreeDCircularProjectionGeometry.New()
    data = tsp.phantoms.shepp_logan((side,) * 3).project(geometry)
    for angle in np.rad2deg(geometry.angles):
        orbit.AddProjection(2 * side, 4 * side, angle)
    views = itk.image_from_array(data.numpy())
    views.SetSpacing([2, 2, 1])
    views.SetOrigin([1 - side, 1 - side, 0])

    def theirs():
        volume = itk.image_from_array(np.zeros((side,) * 3, np.float32))
        volume.SetOrigin([(1 - side) / 2] * 3)
        fdk = RTK.FDKConeBeamReconstructionFilter[type(volume)].New(Geometry=orbit)
        fdk.SetInput(0, volume)
        fdk.SetInput(1, views)
        fdk.Update()
        return itk.array_from_image(fdk.GetOutput())

    ours = functools.partial(tsp.fbp, data, geometry)
    # Its axis of rotation is its second one, and its slices are some turn of ours.
    image, middle = ours().numpy()[side // 2], theirs()[:, side // 2]
    turns = [np.rot90(own, k) for own in (middle, middle.T) for k in range(4)]
    return {
        "its time over ours": best_seconds(theirs, 3) / best_seconds(ours, 3),
        "difference of the middle slices": min(np.linalg.norm(image - own) for own in turns)
        / np.linalg.norm(image),
    }


def run(given):
    side, size, views = (16, 32, 24) if given.quick else (128, 2048, 1500)
    scans = [
        (f"FDK at {side}³ from {side} views", cone(side, side), 1.5),
        ("the same with a rolled panel", cone(side, side).replace(tilt=0.02), 1.5),
        (f"a fan at {size}² from {views} views", cone(size, views).central_fan(), 1.5),
        (f"a parallel beam at {size}² from {views} views", half_turn(size, views), 0.5),
    ]
    tables = {"Filtered back-projection": [cost(*scan, given.device) for scan in scans]}
    return tables if given.quick else tables | {f"RTK's FDK at {side}³": [against_rtk(side)]}
