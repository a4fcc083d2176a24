"""Epochs that Poisson fits take, with the default steps and with one step for each block."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from common import cone, half_turn
from objects import picture

import torchspdhg as tsp
from torchspdhg.monitors import Distance, Gap

OBJECTS = ("head", "ellipses", "lesions", "foam", "grains", "clouds", "two phases", "camera")
#: The constants of `solver/_curvature.py` were tuned on the first of these, and on `Case("head")` and
#: `Case("lesions")` at 2e5 and 6e6 counts.
FITTED, UNSEEN = (*range(16), 124, 207, 208, 229, 230), range(300, 340)


class Case(NamedTuple):
    """`background` is its share of all counts, and `smoothing` multiplies the automatic TV weight."""

    name: str
    counts: float
    background: float = 0.3
    attenuated: bool = True
    beam: str = "parallel"
    size: int = 128
    views: int = 120
    smoothing: float = 1.0
    seed: int = 0
    masked: bool = False


def drawn(seed):
    random = np.random.default_rng(seed)
    beam = ("parallel", "parallel", "fan", "cone")[seed % 4]
    size = 32 if beam == "cone" else int(random.choice([64, 96, 128]))
    return Case(
        str(random.choice(OBJECTS[:2] if beam == "cone" else OBJECTS)),
        float(f"{10 ** random.uniform(4, 8):.1g}"),
        float(random.choice([0, 0, 0.05, 0.3, 0.6])),
        bool(random.random() < 0.7),
        beam,
        size,
        int(random.choice([16, size // 2, size, size])),
        float(random.choice([0.3, 1, 1, 3])),
        seed,
        seed % 7 == 2,
    )


def activity(case):
    if case.beam == "cone":
        make = functools.partial(tsp.phantoms.random_ellipses, seed=case.seed)
        return (tsp.phantoms.shepp_logan if case.name == "head" else make)((case.size,) * 3).image()
    if case.name != "lesions":
        plain = case.name in ("head", "camera")
        return picture(case.name if plain else f"{case.name} {case.seed}", case.size)
    # A warm body with small hot spots.
    y, x = np.mgrid[-1 : 1 : case.size * 1j, -1 : 1 : case.size * 1j]
    image = 1.0 * (np.hypot(x / 0.8, y / 0.55) < 1)
    for across, down, radius, uptake in np.random.default_rng(case.seed).random((6, 4)):
        spot = np.hypot(x - across + 0.5, y - 0.6 * down + 0.3) < 0.03 + 0.08 * radius
        image += 20 * uptake * spot
    return torch.from_numpy(image).float()


def scanned(case):
    """The counts. The longest ray through the body keeps about 8 % of its photons, as in a head in PET."""
    geometry = half_turn(case.size, case.views)
    if case.beam != "parallel":
        geometry = cone(case.size, case.views)
        geometry = geometry.central_fan() if case.beam == "fan" else geometry
    A, image = tsp.operators.Radon(geometry), activity(case).clamp(min=0)
    lengths = A((image > 0.01 * image.max()).float())
    factors = torch.exp(-2.5 * case.attenuated * lengths / lengths.max())
    trues = factors * A(image)
    trues *= (1 - case.background) * case.counts / trues.sum()
    background = case.background * case.counts / trues.numel()
    if case.masked:  # gaps between the detector's blocks
        factors[..., 5::11] = trues[..., 5::11] = 0
    counts = tsp.phantoms.poisson_counts(trues + background, seed=case.seed)
    return tsp.Scan(counts, geometry, background=background, factors=factors)


def posed(case):
    """The problem and the first image that `reconstruct` would make."""
    scan = scanned(case)
    shape = scan.geometry.image_shape
    model = tsp.Model(fit="poisson", image_shape=shape, smoothing=case.smoothing).settled(scan)
    return model.problem(scan), model.start(scan)


def to_one_percent(case, most):
    problem, start = posed(case)
    best = tsp.SPDHG(problem, start=start).solve(most).image
    row = {"counts": case.counts}
    for steps in ("scalar", "auto"):
        solvers = (tsp.SPDHG(problem, steps=steps, seed=seed, start=start) for seed in range(3))
        row[steps] = np.median([one.solve(most, Distance(best, 0.01)).epochs for one in solvers])
    return row


def to_certificate(case, most):
    problem, start = posed(case)
    row = case._asdict()
    for steps in ("scalar", "auto"):
        result = tsp.SPDHG(problem, steps=steps, start=start).solve(most, Gap(1e-3))
        row[steps] = result.epochs if result.converged else f"gap {float(result.gap):.1g}"
    return row


def run(given):
    size, most, seeds = (24, 20, UNSEEN[:1]) if given.quick else (128, 1000, UNSEEN)
    heads = [Case("head", counts, size=size) for counts in (2e5, 6e6)]
    return {
        f"Poisson and TV at {size}² with attenuation and 30 % background: epochs to an RMSE of 1 % "
        "from the minimiser (target: 20)": [to_one_percent(case, most) for case in heads],
        "Emission scans that no constant was tuned on: epochs to a certified gap of 1e-3": [
            to_certificate(drawn(seed), min(most, 300)) for seed in seeds
        ],
    }
