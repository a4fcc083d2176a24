"""How the time to within 1 % depends on the subset count and on the regulariser's chance."""

import functools
import math

import numpy as np
from common import NoGap, half_turn, photographed

import torchspdhg as tsp
from torchspdhg.drawing import new_figure, save_figure
from torchspdhg.monitors import Distance

SAMPLINGS = ("joint", "balanced:0.1", "importance", "balanced:0.5", "balanced:0.75")
SLOWEST = 2  # times the default, beyond which a run is given up


def cases(size):
    geometry = half_turn(size, 180 * size // 128)
    yield "least squares", photographed(size, geometry, noise=0.02)[0], "least-squares"
    means = tsp.phantoms.shepp_logan(size).project(geometry)
    counts = tsp.phantoms.poisson_counts(200 * means / means.max() + 4)
    yield "Poisson", tsp.Scan(counts, geometry, background=4.0), "poisson"


def seconds(solve, reference, limit, seeds, **method):
    """The median over the seeds, set-up included."""
    times = []
    for seed in range(seeds):
        monitors = [Distance(reference, 0.01), NoGap()]
        run = solve(
            epochs=1000,
            monitors=monitors,
            seed=seed,
            callback=lambda s: s.seconds > limit,
            **method,
        )
        times.append(run.history["seconds"][-1] if run.converged else math.inf)
    return float(np.median(times))


def run(given):
    sizes, counts = ((16,), (3,)) if given.quick else ((96, 192), (3, 10, 30, 90))
    figure, panels = new_figure(len(sizes), 2, 4.2, 3.2, sharex=True, sharey=True)
    rows, seeds = [], 1 if given.quick else 5
    for size, pair in zip(sizes, panels, strict=True):
        for panel, (name, scan, fit) in zip(pair, cases(size), strict=True):
            model = tsp.Model(fit=fit, image_shape=(size, size)).settled(scan)
            solve = functools.partial(tsp.reconstruct, scan, model=model, mend=False, tol=0)
            reference = solve(epochs=10 if given.quick else 200, monitors=NoGap(), seed=9).image
            default = seconds(solve, reference, 0.1 if given.quick else math.inf, seeds)
            limit, table = 0.1 if given.quick else SLOWEST * default, {}
            for sampling in SAMPLINGS:
                found = [
                    seconds(solve, reference, limit, seeds, subsets=n, sampling=sampling)
                    for n in counts
                ]
                table |= {
                    (n, sampling): value / default for n, value in zip(counts, found, strict=True)
                }
                panel.loglog(counts, np.array(found) / default, "o-", label=sampling)
            panel.axhline(1, color="0.4", linestyle=":")
            panel.set(title=f"{name}, {size}²", xlabel="subsets", ylabel="time over the default's")
            panel.set_xticks(counts, map(str, counts))
            panel.set_yticks([0.5, 1, 2], ["0.5", "1", "2"])
            panel.minorticks_off()
            best = min(table, key=table.get)
            rows.append({"problem": f"{name}, {size}²", "the default, s": default})
            rows[-1] |= {
                "fastest": "{} subsets, {}".format(*best),
                "its time over the default's": table[best],
            }
    panels[0, 0].legend(frameon=False, fontsize=8)
    save_figure(figure, given.output / "subsets.png", dpi=90)
    return {"Subsets and the regulariser's chance": rows}
