"""A raw binary cone-beam scan, read by hand: python scripts/cone_cylinder.py FOLDER OUTPUT"""

import sys
from pathlib import Path

import numpy as np

import torchspdhg as tsp

folder, output = map(Path, sys.argv[1:])
# Three int32 sizes, then transmission as (views, bins, rows).
counts = (
    np.fromfile(folder / "ref.object.sino", "<f4", offset=12).reshape(40, 64, 64).swapaxes(1, 2)
)
geometry = tsp.ConeBeam(
    np.loadtxt(folder / "viewAngleList.txt", skiprows=1),
    (64, 64),
    source_to_axis=71.6364,
    source_to_detector=71.6364 + 548.1538,
    pixel_size=3.2,
    center_row=102.9654 / 3.2,
)
scan = tsp.preprocess.from_counts(counts, geometry, flat=1.015)
scan = scan.replace(geometry=geometry.replace(center=tsp.find_center(scan)), unit="mm")
result = tsp.reconstruct(scan, subsets=10, epochs=20, tol=0)
tsp.save(result, output)
print(scan, result, sep="\n")
