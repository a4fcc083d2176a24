import io
import zipfile

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from nxtomo import NXtomo
from nxtomo.nxobject.nxdetector import ImageKey
from PIL import Image

import torchspdhg as tsp
from tests.helpers import counts_of, python, relative, turn, write_exchange
from torchspdhg.io._source import Stack

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")
COUNTS, INTEGRALS = counts_of(center=17.0)
BY_ROW, DEGREES = INTEGRALS.transpose(1, 0, 2), np.arange(30) * 6.0
FLAT, DARK = (np.full((3, 32), level, np.uint16) for level in (5100, 100))


def check(scan, right=BY_ROW, angles=None):
    assert relative(scan.sinogram, right) < 2e-3
    assert np.allclose(scan.geometry.angles, turn(30) if angles is None else angles)
    assert scan.geometry.center == pytest.approx(17, abs=0.3)


def refused(path, named, **options):
    with pytest.raises(tsp.InputError, match=named):
        tsp.load(path, **options)


def test_data_exchange_by_content_and_by_rows(tmp_path, monkeypatch):
    write_exchange(path := tmp_path / "scan.txt", center=17.0)
    check(tsp.load(path))
    rows, read = [], Stack.read
    monkeypatch.setattr(
        Stack, "read", lambda self, wanted, *rest: rows.extend(wanted) or read(self, wanted, *rest)
    )
    check(tsp.load(path, rows="1:2", view_step=2), BY_ROW[1:2, ::2], turn(15))
    assert set(rows) == {1}
    refused(path, "rows 2:9", rows="2:9")
    refused(path, "unknown option 'centre'", centre=3)


def test_data_exchange_in_other_axes_units_byte_order_and_compression(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        for name, values in (
            ("data", COUNTS),
            ("data_white", FLAT[None]),
            ("data_dark", DARK[None]),
        ):
            stored = file.create_dataset(
                f"exchange/{name}",
                data=values.transpose(1, 0, 2).astype(">u2"),
                **hdf5plugin.Blosc(),
            )
            stored.attrs["axes"] = np.bytes_("y:theta:x")
        file["exchange/theta"] = turn(30)
        file["exchange/theta"].attrs["units"] = "rad"
    check(tsp.load(path))
    with h5py.File(path, "a") as file:
        del file["exchange/theta"]
    check(tsp.load(path))
    with pytest.warns(tsp.TorchspdhgWarning, match="guessed that the angles"):
        assert tsp.load(path, mend=False).geometry.angles[-1] == pytest.approx(np.pi)


def write_nxtomo(path, entry="entry0000"):
    import pint

    units, scan = pint.get_application_registry(), NXtomo()
    scan.instrument.detector.data = np.concatenate(
        [DARK[None], FLAT[None], COUNTS[:9], 0 * FLAT[None], COUNTS[9:]]
    )
    keys = [
        ImageKey.DARK_FIELD,
        ImageKey.FLAT_FIELD,
        *[ImageKey.PROJECTION] * 9,
        ImageKey.INVALID,
        *[ImageKey.PROJECTION] * 21,
    ]
    scan.instrument.detector.image_key_control = keys
    scan.sample.rotation_angle = (
        np.concatenate([[0, 0], DEGREES[:9], [0], DEGREES[9:]]) * units.degree
    )
    scan.instrument.detector.x_pixel_size = scan.instrument.detector.y_pixel_size = (
        6.5 * units.micrometer
    )
    scan.save(str(path), entry)


def test_nxtomo(tmp_path):
    write_nxtomo(path := tmp_path / "scan.nx")
    check(scan := tsp.load(path, unit="um"))
    assert scan.geometry.pixel_size == pytest.approx(6.5)
    write_nxtomo(path, "entry0001")
    refused(path, "several scans.*--dataset")
    check(tsp.load(path, dataset="entry0001"))


@pytest.mark.parametrize("kind", ["virtual", "external"])
def test_data_in_another_file_is_read_or_missed_loudly(kind, tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = INTEGRALS
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["exchange/theta"] = DEGREES
        if kind == "external":
            file["exchange/data"] = h5py.ExternalLink("frames.h5", "frames")
        else:
            layout = h5py.VirtualLayout(INTEGRALS.shape, "f4")
            layout[:] = h5py.VirtualSource("frames.h5", "frames", INTEGRALS.shape)
            file.create_virtual_dataset("exchange/data", layout)
    check(tsp.load(path))
    (tmp_path / "frames.h5").unlink()
    refused(path, "frames.h5, which is missing")


def test_any_hdf5_by_path(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file["a/one"], file["a/two"], file["b/beam"], file["b/off"] = COUNTS, COUNTS, FLAT, DARK
    refused(path, "--dataset.*a/one", angles="0:180")
    refused(path, "--angles", dataset="a/one", mend=False)
    check(tsp.load(path, dataset="/a/one", flats="b/beam", darks="/b/off", angles="0:180"))


def write_folder(folder, skip=None):
    for view, frame in enumerate(COUNTS):
        if view != skip:
            tifffile.imwrite(folder / f"p{view + 1}.tif", frame)
    tifffile.imwrite(folder / "flat_1.tif", FLAT)
    tifffile.imwrite(folder / "Dark.TIFF", DARK)
    tifffile.imwrite(folder / "preview.tif", np.zeros((8, 8, 3), np.uint8))


def test_a_tiff_folder_is_in_numeric_order_and_reports_a_gap(tmp_path):
    write_folder(tmp_path, skip=11)
    with pytest.warns(tsp.TorchspdhgWarning, match="missing, the first after p11.tif"):
        scan = tsp.load(tmp_path, angles="0:180")
    check(scan, np.delete(BY_ROW, 11, 1), np.delete(turn(30), 11))
    assert any("ignored" in note and "preview" in note for note in scan.notes)
    tifffile.imwrite(tmp_path / "p12.tif", COUNTS[11, :2])
    refused(tmp_path, "p12.tif has shape", angles="0:180")


@pytest.mark.parametrize(
    "how", ["plain", "imagej", "deflate", "big-endian", "bigtiff", "lzw", "page by page"]
)
def test_a_tiff_stack_however_it_was_saved(how, tmp_path):
    path, options = (
        tmp_path / "stack.tif",
        {
            "imagej": {"imagej": True},
            "deflate": {"compression": "zlib"},
            "big-endian": {"byteorder": ">"},
            "bigtiff": {"bigtiff": True},
        },
    )
    if how == "lzw":
        first, *rest = map(Image.fromarray, COUNTS)
        first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")
    elif how == "page by page":
        for frame in COUNTS:
            tifffile.imwrite(path, frame, append=True)
    else:
        tifffile.imwrite(path, COUNTS, photometric="minisblack", **options.get(how, {}))
    tifffile.imwrite(tmp_path / "f.tif", FLAT)
    np.save(tmp_path / "d.npy", DARK)
    check(tsp.load(path, angles="0:180", flats=tmp_path / "f.tif", darks=tmp_path / "d.npy"))


@pytest.mark.parametrize("angles", ["0:180", turn(30)], ids=["range", "list"])
@pytest.mark.parametrize(
    ("stored", "right"),
    [
        (BY_ROW[0], BY_ROW[0]),
        (BY_ROW[0].T, BY_ROW[0]),
        (np.asfortranarray(BY_ROW[0]).astype(">f8"), BY_ROW[0]),
        (COUNTS[:, 0] - 100, BY_ROW[0]),
        (BY_ROW, BY_ROW),
        (INTEGRALS, BY_ROW),
        (BY_ROW[[0, 0]], BY_ROW[[0, 0]]),
    ],
)
def test_bare_arrays_are_understood_and_the_guess_is_said(stored, right, angles, tmp_path):
    np.save(path := tmp_path / "array.npy", stored)
    with pytest.warns(
        tsp.TorchspdhgWarning, match="guessed that the axes.*guessed that the values"
    ):
        check(tsp.load(path, angles=angles), right)


def test_what_cannot_be_told_is_refused(tmp_path):
    np.save(path := tmp_path / "noise.npy", 5 + np.random.default_rng(0).random((64, 64)))
    refused(path, "--angles", axes="views,bins", values="counts")
    refused(path, "--axes", angles="0:180")
    refused(path, "--values", angles="0:180", axes="views,bins")
    refused(path, "3 angles", angles=[0, 1, 2])
    refused(
        path,
        "--source-to-detector",
        angles="0:180",
        axes="views,bins",
        values="counts",
        source_to_axis=9,
    )


def test_named_arrays(tmp_path):
    arrays = {"projections": COUNTS, "flats": FLAT, "darks": DARK, "anglesDeg": DEGREES}
    np.savez(tmp_path / "scan.npz", **arrays)
    scipy.io.savemat(tmp_path / "scan.mat", arrays)
    write_mat73(tmp_path / "scan73.mat", arrays)
    for name in ("scan.npz", "scan.mat", "scan73.mat"):
        check(tsp.load(tmp_path / name))


def write_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("solid", [False, True])
def test_heltomo(version, solid, tmp_path):
    sinogram = INTEGRALS.transpose(2, 0, 1) if solid else INTEGRALS[:, 0]
    parameters = {
        "angles": DEGREES,
        "distanceSourceOrigin": 400.0,
        "distanceSourceDetector": 550.0,
        "pixelSize": 0.05,
        "pixelSizePost": 0.2,
    }
    if version == 5:
        scipy.io.savemat(
            tmp_path / "scan.mat", {"CtData": {"sinogram": sinogram, "parameters": parameters}}
        )
    else:
        write_mat73(
            tmp_path / "scan.mat",
            {"CtData/sinogram": sinogram}
            | {f"CtData/parameters/{k}": v for k, v in parameters.items()},
        )
    scan, lengths = (
        tsp.load(tmp_path / "scan.mat"),
        {"source_to_axis": 400, "source_to_detector": 550, "pixel_size": 0.2},
    )
    angles = np.deg2rad(DEGREES)
    assert scan.geometry == (
        tsp.ConeBeam(angles, (3, 32), **lengths) if solid else tsp.FanBeam(angles, 32, **lengths)
    )
    assert (
        relative(scan.sinogram, INTEGRALS if solid else INTEGRALS[:, 0]) < 1e-6
        and scan.unit == "mm"
    )


def test_mrc_with_unsorted_tilts_and_unsigned_bytes(tmp_path):
    order = np.random.default_rng(0).permutation(30)
    values = np.rint(INTEGRALS / INTEGRALS.max() * 250).astype(np.uint8)[order]
    with mrcfile.new(path := tmp_path / "series.st", values.view(np.int8)) as file:
        file.voxel_size, file.header.dmax = 12.0, 250
    np.savetxt(tmp_path / "series.tlt", DEGREES[order])
    check(scan := tsp.load(path), values.transpose(1, 0, 2), turn(30)[order])
    assert (scan.geometry.pixel_size, scan.unit) == (pytest.approx(1.2), "nm")


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.npz", "a.tif", "a.mat", "a.mrc"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.3, 0.6])
def test_a_truncated_file_is_refused(name, kept, tmp_path):
    writers = {
        "h5": write_exchange,
        "npy": lambda path: np.save(path, INTEGRALS),
        "npz": lambda path: np.savez(path, INTEGRALS),
        "tif": lambda path: tifffile.imwrite(path, INTEGRALS, photometric="minisblack"),
        "mat": lambda path: scipy.io.savemat(path, {"a": INTEGRALS}),
        "mrc": lambda path: mrcfile.write(path, INTEGRALS),
    }
    writers[name[2:]](path := tmp_path / name)
    tsp.load(path, angles="0:180")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    refused(path, name, angles="0:180")


def test_pickles_and_strangers_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, []], object))
    np.savez(tmp_path / "a.npz", a=np.array([{}, []], object))
    (tmp_path / "a.bin").write_bytes(b"hello" * 99)
    np.save(tmp_path / "complex.npy", np.ones((4, 4), complex))
    for name, named in {
        "a.npy": "pickle",
        "a.npz": "pickle",
        "a.bin": "not HDF5",
        "gone.h5": "does not exist",
        "complex.npy": "real",
    }.items():
        refused(tmp_path / name, named, angles="0:180")


def test_huge_headers_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    pytest.importorskip("resource")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (9000, 9000, 9000)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("exchange/data", (9000, 9000, 9000), "f4", chunks=(1, 100, 100))
    with mrcfile.new(tmp_path / "d.mrc", INTEGRALS) as file:
        file.header.nz = file.header.ny = 60000
    tifffile.imwrite(tmp_path / "e.tif", INTEGRALS[:, 0])
    with tifffile.TiffFile(tmp_path / "e.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages.first.tags[tag].overwrite(60000)
    # Real, but sparse on disk.
    np.lib.format.open_memmap(tmp_path / "f.npy", "w+", "u1", (2000, 500, 1000))
    script = (
        "import resource, sys, pathlib, psutil, torchspdhg as tsp; tsp.load\n"
        "cap = psutil.Process().memory_info().vms + 3 * 2**30\n"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap))\n"
        "for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):\n"
        "    try: tsp.load(path, angles='0:180', center=1,"
        " values='line-integrals', axes='views,rows,bins')\n"
        "    except tsp.InputError as error: print(error)"
    )
    lines = python("-c", script, tmp_path, timeout=120).stdout.splitlines()
    assert ["declares" in line for line in lines] == [True] * 5 + [False], lines
    assert "GB of memory" in lines[-1]
