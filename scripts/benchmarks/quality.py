"""Ours, svmbir and FBP, each with its defaults: on unseen objects, and on held-out views of real scans."""

import os
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import psnr
from objects import UNSEEN, scanned

import torchspdhg as tsp
from torchspdhg.ct import held_out_error, split
from torchspdhg.operators import Radon

CACHE = tempfile.TemporaryDirectory()  # of svmbir's matrices
REAL = {
    "tooth/tooth.h5": {"rows": "0:1", "bin": 2},
    "dendrite/RealDataDend.mat": {"air": 100, "bin": 5, "rings": True},
    "neutron-sinogram/sinogram_360_neutron_image.tif": {"angles": "0..360", "air": 30, "bin": 2},
    "neutron-stack": {"angles": "0..360", "rows": "60:62", "air": 100, "outliers": True, "bin": 2},
    "instruments/imat-fits/sino_0_sum.fits": {"bin": 2},
}


def by_svmbir(scan, like):
    """In our orientation, which is the turn of its own that matches `like`."""
    import svmbir

    geometry = scan.geometry
    image = svmbir.recon(
        scan.sinogram.reshape(len(geometry), 1, -1).numpy(),
        -geometry.angles - np.pi / 2,
        center_offset=geometry.center - (geometry.shape[1] - 1) / 2,
        num_rows=len(like),
        num_cols=len(like),
        verbose=0,
        num_threads=torch.get_num_threads(),
        svmbir_lib_path=CACHE.name,
    )[0]
    turns = [
        np.rot90(one, k).copy() / geometry.pixel_size
        for one in (image, image[::-1])
        for k in range(4)
    ]
    return min(map(torch.from_numpy, turns), key=lambda turn: float((turn - like).norm()))


def images(scan, quick):
    """FBP is given the better of two windows. Ours keeps any margins that it solved for."""
    ours = tsp.reconstruct(scan, mend=False)
    found = {"ours": [ours.iterates.x], "svmbir": [] if quick else [by_svmbir(scan, ours.image)]}
    return found | {"FBP": [tsp.fbp(scan, window=window) for window in ("ramp", "hann")]}


def middle(image, side):
    margin = (len(image) - side) // 2
    return image[margin : margin + side, margin : margin + side]


def run(given):
    made, real, folder = [], [], Path(os.environ.get("TORCHSPDHG_DATA", ""))
    for number, name in enumerate(UNSEEN[: 1 if given.quick else None]):
        views, noise = ((60, 0.005), (180, 0.01), (360, 0.03))[number % 3]
        scan, truth = scanned(name, 24 if given.quick else 192, views, noise)
        scores = {
            who: max(psnr(middle(one, len(truth)), truth) for one in own)
            for who, own in images(scan, given.quick).items()
            if own
        }
        made.append({"object": name, "views": views, "noise": f"{100 * noise:g} %"} | scores)
    for name, options in {} if given.quick else REAL.items():
        if (folder / name).exists():
            seen, held = split(tsp.load(folder / name, **options).middle())
            size = held_out_error(held, 0 * held.sinogram)
            errors = {
                who: min(held_out_error(held, Radon(held.geometry, one.shape)(one)) for one in own)
                for who, own in images(seen, False).items()
            }
            real.append(
                {"scan": name.removeprefix("instruments/").split("/")[0]}
                | {who: f"{20 * np.log10(size / error):.2f}" for who, error in errors.items()}
            )
    return {"PSNR on unseen objects, in dB": made} | (
        {"Held-out views over their error, in dB": real} if real else {}
    )
