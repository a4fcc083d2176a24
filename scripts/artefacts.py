"""Draw the pictures of docs/troubleshooting.md, and print its warnings: python scripts/artefacts.py OUT"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import torchspdhg as tsp
from torchspdhg.drawing import new_figure, save_figure, show

ANGLES, SIZE = np.arange(180) * np.pi / 180, 160
PHANTOM, RANDOM = tsp.phantoms.random_ellipses(140, seed=3), np.random.default_rng(0)


def lines(angles=ANGLES, center=79.5):
    return PHANTOM.project(tsp.ParallelBeam(angles, SIZE, center)).numpy() / 60


def faults():
    """A name, the line integrals, the options that show the fault, and those that cure it."""
    clean, gains, lost, spots = lines(), np.zeros(SIZE), lines(), RANDOM.random((180, SIZE)) < 0.002
    gains[45:54], gains[104], lost[60:68] = 0.08, 0.1, 5.0
    yield "rings", clean + gains, {}, {"rings": True}
    hardened = -np.log((np.exp(-0.5 * clean) + np.exp(-2.2 * clean)) / 2)
    yield "cupping", hardened, {}, {"beam_hardening": "auto"}
    yield "center", lines(center=84.0), {"center": 79.5}, {"center": "auto"}
    shaken = np.vstack([lines([angle], 79.5 + RANDOM.normal(0, 2)) for angle in ANGLES])
    yield "motion", shaken, {}, {"align": True}
    yield "angles", lines(2 * ANGLES), {"center": 79.5}, {"angles": "0:360"}
    yield "lost-views", lost, {"no_mend": True}, {"no_mend": False}
    yield "air", clean + 0.4, {"no_mend": True}, {"air": 6}
    yield "spots", clean + 3 * spots, {}, {"outliers": True}


output = Path(sys.argv[1])
warnings.simplefilter("ignore", tsp.TorchspdhgWarning)
with tempfile.TemporaryDirectory() as folder:
    for name, values, shown, cure in faults():
        np.save(path := Path(folder, f"{name}.npy"), values + RANDOM.normal(0, 0.01, values.shape))
        usual = {"angles": "0:180", "axes": "views,bins", "values": "line-integrals"} | shown
        before, after = (tsp.reconstruct(tsp.load(path, **usual | own)) for own in ({}, cure))
        figure, ((left, right),) = new_figure(1, 2, 2.8, 2.9)
        show(left, before.image.squeeze().numpy(), "the fault")
        show(right, after.image.squeeze().numpy(), "cured")
        save_figure(figure, output / f"fault-{name}.png", dpi=80)
        print(
            name,
            [entry["message"] for entry in before.warnings],
            "then",
            [entry["message"] for entry in after.warnings],
        )
