"""The automatic and the validated weight against the best on a grid, on pictures that fixed no constant."""

import itertools

import numpy as np
from common import photographed, psnr

import torchspdhg as tsp


def run(given):
    size, rows = 24 if given.quick else 128, []
    cases = list(itertools.product((60, 240), (0.004, 0.03)))[: 1 if given.quick else None]
    for name in ("grass", "text", "moon")[: 1 if given.quick else None]:
        losses = {}
        for views, noise in cases:
            geometry = tsp.ParallelBeam(np.arange(views) * np.pi / views, size)
            scan, truth = photographed(size, geometry, name, noise)
            chosen = [tsp.Model(weight=how).settled(scan).weight for how in ("auto", "validate")]
            weights = np.array([*chosen, *(chosen[0] * 2 ** np.arange(-4, 1.6, 0.5))])
            copies = scan.sinogram.expand(len(weights), -1, -1)
            images = tsp.reconstruct(
                copies, geometry, tv=weights, epochs=3 if given.quick else 30, tol=0
            ).image
            found = np.array([psnr(image, truth) for image in images])
            losses[f"{views} views, {noise:.1%} noise"] = "{:.2f}, {:.2f}".format(
                *found.max() - found[:2]
            )
        rows.append({"picture": name} | losses)
    return {"PSNR lost by the automatic and the validated weight, in dB": rows}
