"""
A study of subsets and probabilities
====================================

SPDHG deals the views into *subsets*, and each step looks at one of them, drawn at random. How many
should there be, and how often should a step go to the regulariser instead? We measure it.
"""

# %%
# The problem
# -----------
# It has two *blocks*: the fit to the data, and total variation (TV), which favours flat regions.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchspdhg as tsp
from torchspdhg.functionals import LeastSquares, NonNegative, TotalVariation

geometry = tsp.ParallelBeam(np.arange(60) * np.pi / 60, detector_size=64)
sinogram = tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan(64).project(geometry), 0.02)
fit = tsp.Block(LeastSquares(sinogram), tsp.operators.Radon(geometry))
problem = tsp.Problem(fit, TotalVariation(3.0), NonNegative())

# %%
# A sweep
# -------
# `sweep` first solves the problem very accurately. It then runs each combination with several seeds, and
# ranks them by the time to come within 1 % of that solution. An *epoch* is as many steps as see all the data
# once, on average. "balanced:P" draws TV with chance P, "joint" updates it in every step, and "pdhg" is
# the method with no subsets at all.

folder = Path(tempfile.mkdtemp())
samplings = ["pdhg", "balanced:0.05", "balanced:0.5", "importance", "joint"]
ranking = tsp.sweep(
    problem, output=folder, subsets=[3, 15], sampling=samplings, epochs=30, progress=False
)
table = pd.DataFrame(ranking)
print(table[["rank", "subsets", "sampling", "epochs_to_target", "final_distance", "tied_with"]])

# %%
# `tied_with` lists the ranks whose times overlap over the seeds, so that the sweep cannot tell them apart.
# In the figure, lines are medians and bands are ranges. More subsets help only if TV keeps up.

figure, panel = plt.subplots(figsize=(7, 8), layout="constrained")
panel.imshow(plt.imread(folder / "sweep.png"))
panel.set_axis_off()

# %%
# Probabilities of your own
# -------------------------
# A function is given the list of blocks, data first, and weighs them. The step sizes follow by themselves,
# so the run still converges.


def favour_the_first(blocks):
    return [4.0] + [1.0] * (len(blocks) - 2) + [10.0]


figure, panel = plt.subplots(figsize=(6, 3.6), layout="constrained")
for label, sampling in {"ours": favour_the_first, "adaptive": "adaptive", "joint": "joint"}.items():
    result = tsp.SPDHG(problem.split(15), sampling).solve(40, tsp.monitors.Gap(tol=0, every=4))
    result.history.to_frame().plot(x="epoch", y="gap", logy=True, label=label, ax=panel)
panel.set_ylabel("proven distance from the optimum")
plt.show()
