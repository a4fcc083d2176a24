import dataclasses
import shutil

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import torch
import zarr
from PIL import Image, ImageSequence

import torchspdhg as tsp
from tests.helpers import small_scan
from torchspdhg.io import _writers


@pytest.fixture(scope="module", params=[(), (3,)])
def result(request):
    sinogram, geometry = small_scan(12, 8)
    stack = sinogram * torch.arange(1.0, 4)[:, None, None] if request.param else sinogram
    return tsp.reconstruct(
        tsp.Scan(stack, geometry.replace(pixel_size=0.25), unit="mm"), image_shape=(12, 14)
    )


def test_each_format_holds_the_image_and_its_scale(result, tmp_path):
    for suffix in _writers.WRITERS:
        tsp.save(result, tmp_path / f"a{suffix}")
    image = result.image.numpy()
    assert np.array_equal(np.load(tmp_path / "a.npy"), image)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert np.array_equal(file.asarray(), image) and file.asarray().dtype == np.float32
        assert (
            file.pages.first.resolution,
            file.imagej_metadata["unit"],
            file.imagej_metadata["spacing"],
        ) == ((4, 4), "mm", 0.25)
    for name in ("a.nii", "a.nii.gz"):
        nifti = nibabel.load(tmp_path / name)
        assert np.array_equal(nifti.get_fdata().T, image)
        assert (nifti.header.get_zooms()[0], nifti.header.get_xyzt_units()[0]) == (0.25, "mm")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert (
            np.array_equal(file.data.squeeze(), image[..., ::-1, :]) and file.voxel_size.x == 2.5e6
        )
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    (scales,) = group.attrs["ome"]["multiscales"]
    assert np.array_equal(group["0"][:], image) and scales["axes"][-1]["unit"] == "millimeter"
    assert scales["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.25] * image.ndim


def test_hdf5_keeps_the_whole_result(result, tmp_path):
    tsp.save(result, path := tmp_path / "a.h5")
    again = tsp.load_result(path)
    for field in (field for field in dataclasses.fields(result) if field.name != "iterates"):
        found, right = getattr(again, field.name), getattr(result, field.name)
        np.testing.assert_equal(
            *((found.numpy(), right.numpy()) if isinstance(right, torch.Tensor) else (found, right))
        )
    with h5py.File(path, "a") as file:
        file.attrs["version"] = 99
    with pytest.raises(tsp.InputError, match="version 99"):
        tsp.load_result(path)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_nothing_is_replaced_unasked_or_left_half_written(name, result, tmp_path, monkeypatch):
    tsp.save(result, path := tmp_path / name)
    with pytest.raises(tsp.InputError, match="--overwrite"):
        tsp.save(result, path)
    tsp.save(result, path, overwrite=True)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    def fail(draft, volume):
        draft.write_bytes(b"half")
        raise OSError(28, "full")

    monkeypatch.setitem(_writers.WRITERS, path.suffix, fail)
    with pytest.raises(tsp.TorchspdhgError, match="No space left"):
        tsp.save(result, path, overwrite=True)
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}


def test_a_full_disk_is_seen_beforehand(result, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(9, 9, 10))
    with pytest.raises(tsp.InputError, match="10 B free"):
        tsp.save(result, tmp_path / "a.npy")


def test_mrc_and_nifti_put_a_voxel_at_the_same_place(tmp_path):
    volume = np.zeros((3, 5, 7), np.float32)
    # At the top, in the first row, right of the middle: x, y and z are positive.
    volume[2, 0, 5] = 1
    for name in ("a.mrc", "a.nii"):
        tsp.save(volume, tmp_path / name, voxel_size=2, unit="MM")
    nifti = nibabel.load(tmp_path / "a.nii")
    place = nibabel.affines.apply_affine(nifti.affine, np.argwhere(nifti.get_fdata())[0])
    indices = np.argwhere(mrcfile.read(tmp_path / "a.mrc"))[0][::-1]
    assert place.tolist() == (2 * (indices - [3, 2, 1])).tolist() == [4, 4, 2]


@pytest.mark.parametrize("suffix", _writers.WRITERS)
def test_the_array_of_fbp_is_saved(suffix, tmp_path):
    tsp.save(image := tsp.fbp(*small_scan(12, 8)), path := tmp_path / f"a{suffix}")
    assert path.exists()
    if suffix == ".h5":
        assert (
            torch.equal(tsp.load_result(path).image, image) and not tsp.load_result(path).certified
        )


def test_a_tiff_beyond_four_gigabytes_has_every_page(tmp_path, monkeypatch):
    monkeypatch.setattr(_writers, "_PLAIN_TIFF_BYTES", 1000)
    volume = np.random.default_rng(0).random((3, 20, 30), np.float32)
    tsp.save(volume, path := tmp_path / "a.tif", voxel_size=0.5, unit="um")
    with Image.open(path) as picture:
        assert np.array_equal(
            [np.asarray(page) for page in ImageSequence.Iterator(picture)], volume
        )
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff and 'PhysicalSizeZ="0.5"' in file.ome_metadata
