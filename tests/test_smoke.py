"""One short pass through every dependency. It needs no test library but pytest and Hypothesis."""

import h5py
import numpy as np
import pytest
import tifffile

import torchspdhg as tsp
from torchspdhg.io import WRITERS

GEOMETRY = tsp.ParallelBeam(np.arange(40) * np.pi / 40, 48)
PHANTOM = tsp.phantoms.random_ellipses(48)


def test_from_a_file_through_a_batch_to_every_format(tmp_path):
    counts = np.rint(5000 * np.exp(-PHANTOM.project(GEOMETRY).numpy() / 48)).astype(np.uint16)
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=counts[:, None], compression="gzip")
        file["exchange/data_white"] = np.full((1, 1, 48), 5000)
    result = tsp.reconstruct(tsp.load(path, angles="0:180"))
    assert (
        result.converged
        and (48 * result.image - PHANTOM.image(4)).norm() < 0.1 * PHANTOM.image().norm()
    )
    for suffix in WRITERS:
        tsp.save(result, tmp_path / f"image{suffix}")
    result.plot(tmp_path / "image.png")
    (row,) = tsp.reconstruct_batch(path, tmp_path / "out", angles="0:180", workers=1)
    assert tifffile.imread(row["output"]).squeeze() == pytest.approx(
        result.image[0].numpy(), abs=1e-3
    )
