"""The automatic and the validated weight against the best, on objects that fixed no constant."""

import functools

import numpy as np
from common import NoGap, psnr
from objects import UNSEEN, scanned

import torchspdhg as tsp

# Views, noise, and the bins over which the noise is correlated.
CASES = ((40, 0.01, 0), (90, 0.05, 0), (180, 0.002, 0), (180, 0.02, 0.8), (720, 0.01, 0))


def losses(scan, truth, epochs):
    chosen = [tsp.Model(weight=how).settled(scan).weight for how in ("auto", "validate")]
    weights = np.array([*chosen, *(chosen[1] * 2 ** np.arange(-1.5, 1.6, 0.5))])
    copies = scan.sinogram.expand(len(weights), -1, -1)
    solve = functools.partial(tsp.reconstruct, epochs=epochs, tol=0, monitors=[NoGap()])
    found = np.array(
        [psnr(image, truth) for image in solve(copies, scan.geometry, tv=weights).image]
    )
    return found.max() - found[:2]


def warm_starts(name, size):
    scan, _ = scanned(name, size, 90, 0.01)  # too few views for the start that brings duals
    first = tsp.reconstruct(scan, mend=False)
    row = {"object": name}
    for factor in (1, 0.7, 1.3):
        solve = functools.partial(
            tsp.reconstruct, scan, tv=factor * first.settings["tv"], mend=False
        )
        row[f"{factor} times the weight"] = f"{solve(start=first).epochs} of {solve().epochs}"
    return row


def run(given):
    size, count = (24, 1) if given.quick else (160, None)
    rows, table = [], []
    for name in UNSEEN[:count]:
        row = {"object": name}
        for views, noise, blur in CASES[:count]:
            table.append(losses(*scanned(name, size, views, noise, blur), 3 if given.quick else 30))
            title = f"{views} views, {100 * noise:g} %{' correlated' * bool(blur)}"
            row[title] = "{:.1f}, {:.1f}".format(*table[-1])
        rows.append(row)
    summary = [
        {
            "weight": name,
            "mean": own.mean(),
            "worst": own.max(),
            "within the target": f"{(own <= target).sum()} of {len(own)}",
        }
        for name, own, target in zip(
            ("auto", "validate"), np.transpose(table), (0.7, 0.3), strict=True
        )
    ]
    tables = {"PSNR lost by the automatic and the validated weight, in dB": rows, "In all": summary}
    return tables | {
        "Epochs from a warm start, of a cold one's": [
            warm_starts(n, size) for n in UNSEEN[: count or 5]
        ]
    }
