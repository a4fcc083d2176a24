"""
A batch on a workstation
========================

One command reconstructs a folder of scans, on every GPU or core there is. We watch it meet a broken
file, and a volume that exceeds its memory.
"""

# %%
# A day's scans
# -------------
# Three good ones in a subfolder, and one that was cut short while it was copied.

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import torchspdhg as tsp

folder = Path(tempfile.mkdtemp())
(folder / "scans/monday").mkdir(parents=True)
geometry = tsp.ParallelBeam(np.deg2rad(np.arange(0, 180, 3)), detector_size=64)
for seed in range(3):
    lines = tsp.phantoms.random_ellipses(56, seed=seed).project(geometry)[:, None].expand(-1, 6, -1)
    with h5py.File(folder / f"scans/monday/sample{seed}.h5", "w") as file:
        file["exchange/data"] = tsp.phantoms.poisson_counts(5000 * (-lines / 40).exp(), seed)
        file["exchange/data_white"] = np.full((1, 6, 64), 5000)
        file["exchange/theta"] = np.arange(0, 180, 3)
(folder / "scans/broken.h5").write_bytes((folder / "scans/monday/sample0.h5").read_bytes()[:900])


def run(command):
    words = [sys.executable, "-m", *command.split()]
    print("exit status", subprocess.run(words, cwd=folder, capture_output=True).returncode)


# %%
# Run the batch
# -------------
# Each scan is cut into *slabs* of a few slices, which the workers share. By default there is one worker
# for each GPU, or else for each core. A scan that fails does so alone, and the exit status is then 1.

run("torchspdhg batch scans -o out --format h5 --workers 1")
summary = pd.read_csv(folder / "out/summary.csv")
print(summary[["name", "status", "gap", "misfit"]])
assert sorted(summary.status) == ["done", "done", "done", "failed"]

# %%
# The *gap* is the proven distance from the optimum, and a *misfit* of about 1 or less says that the image
# explains the data. The contact sheet shows everything at a glance.

figure, panel = plt.subplots(figsize=(10, 3), layout="constrained")
panel.imshow(plt.imread(folder / "out/contact-sheet.png"))
panel.set_axis_off()

# %%
# Run it again
# ------------
# Finished work is skipped, down to single slabs. So after a crash or Ctrl-C, repeat the command.

(folder / "scans/broken.h5").unlink()
run("torchspdhg batch scans -o out --format h5 --workers 1")
print(pd.read_csv(folder / "out/summary.csv").status.tolist())

# %%
# A volume beyond memory
# ----------------------
# The slices of a cone beam cannot be solved one by one. Given a budget, the volume stays on disk and its
# slabs take turns, which leads to the same image. On the command line the budget is `--memory 8GB`, and
# `--devices cuda:0,cuda:1` shares one volume among GPUs.

cone = tsp.ConeBeam(
    np.deg2rad(np.arange(0, 360, 10)), (32, 32), source_to_axis=80, source_to_detector=160
)
data = tsp.operators.Radon(cone)(tsp.phantoms.shepp_logan((32, 32, 32)).image())
whole, cut = (
    tsp.reconstruct(data, cone, tv=0.1, epochs=10, tol=0, memory=m) for m in (None, "900kB")
)
difference = (cut.image - whole.image).norm() / whole.image.norm()
print(f"slabs {cut.settings['slabs']} differ from the whole by {difference:.0e}")
plt.show()
