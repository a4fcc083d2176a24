"""
From a scanner's files to a checked image
=========================================

We read a folder of projections, reconstruct it, learn that something is wrong, and put it right.
"""

# %%
# A scanner's folder
# ------------------
# A scanner writes one picture for each angle, and a few *flats*, which show the beam with no sample.
# This folder has a common fault: some detector columns changed their gain after the flats were taken.

import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tifffile

import torchspdhg as tsp

warnings.simplefilter("ignore", tsp.TorchspdhgWarning)  # we print them ourselves below
folder, random = Path(tempfile.mkdtemp()), np.random.default_rng(0)

geometry = tsp.ParallelBeam(np.deg2rad(np.arange(180)), detector_size=160, center=82.0)
absorbed = tsp.phantoms.random_ellipses(140, seed=3).project(geometry).numpy() / 80
gains = np.ones(160)
gains[48:56] = 0.93
for view, line in enumerate(absorbed):
    counts = random.poisson(4000 * gains * np.exp(-line), (4, 160))
    tifffile.imwrite(folder / f"proj_{view:03}.tif", counts.astype(np.uint16))
for number in range(20):
    tifffile.imwrite(
        folder / f"flat_{number:02}.tif", random.poisson(4000, (4, 160)).astype(np.uint16)
    )

# %%
# Read it
# -------
# `load` divides by the flats, takes the logarithm, and finds the rotation axis. TIFF files hold no angles,
# so we give them: half a turn, with the end left out. The notes say what was guessed or done.

scan = tsp.load(folder, angles="0:180")
print(scan)

# %%
# Reconstruct it
# --------------
# `reconstruct` looks for the image that best balances fitting the data against being smooth. It works in
# *epochs*, each of which is one pass over all the projections. The *gap* says how far from that best
# balance it can still be, and is a proof: the run stops once it is below 0.001.

first = tsp.reconstruct(scan)
print(first)
figure = first.plot()

# %%
# Check it
# --------
# The gap says that the problem was solved, not that it was the right problem. The *misfit* compares what
# the image leaves unexplained with the noise, and is about 1 when the geometry is right. Faults that an
# image can explain, such as these rings, have checks of their own. Each warning names its cure.

print(f"misfit {first.misfit:.2f}")
for warning in first.warnings:
    print(warning["message"])
assert [warning["kind"] for warning in first.warnings] == ["rings"]

# %%
# Put it right
# ------------
# The flag `--rings` is the keyword `rings` in Python. Filtered back-projection (FBP), the classic
# one-step method, is on the left for comparison.

cleaned = tsp.load(folder, angles="0:180", rings=True)
result = tsp.reconstruct(cleaned)
assert not result.warnings

images = {"FBP": tsp.fbp(scan), "as measured": first.image, "with rings=True": result.image}
figure, panels = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image[0], cmap="gray", vmin=0, vmax=result.image.max())
    panel.set(title=title, xticks=[], yticks=[])

# %%
# Keep it
# -------
# A `.tif` opens in ImageJ, with the settings in its Info field. All of this is also one command::
#
#     torchspdhg reconstruct folder --angles 0:180 --rings -o image.tif --plot image.png

tsp.save(result, folder / "image.tif")
plt.show()
