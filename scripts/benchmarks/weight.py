"""The automatic TV weight against the best on a grid."""

import itertools

import numpy as np
from common import noisy_scan, parallel

import torchspdhg as tsp


def run(given):
    rows, noises = [], (0.005, 0.02, 0.05)
    makers = {
        "Shepp–Logan": tsp.phantoms.shepp_logan,
        "random ellipses": lambda size: tsp.phantoms.random_ellipses(size, seed=5),
    }
    for (name, make), size in itertools.product(
        makers.items(), (12,) if given.quick else (128, 256)
    ):
        phantom, losses = make(size), {}
        truth, factors = phantom.image(4), 2 ** np.arange(-2, 2.5, 0.5)
        for noise in noises:
            scan = noisy_scan(phantom, parallel(size, 3 * size // 4), noise)
            options = {"image_shape": (size, size), "epochs": 3 if given.quick else 25, "tol": 0}
            weights = factors * tsp.reconstruct(scan, **options | {"epochs": 0}).settings["tv"]
            images = tsp.reconstruct(
                scan.sinogram.expand(len(factors), -1, -1), scan.geometry, tv=weights, **options
            ).image
            psnr = -10 * (images - truth).square().mean((1, 2)).log10().numpy()
            losses[f"noise {noise:.1%}"] = f"{psnr.max() - psnr[factors == 1][0]:.2f} dB"
        rows.append({"phantom": f"{name}, {size}²"} | losses)
    return {"PSNR lost by the automatic weight": rows}
