"""FITS, PNG, CSV, NeXus of several kinds, SerialEM and Zeiss, and awkward TIFF files and angle lists."""

import json
import shutil

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import torchspdhg as tsp
from tests.helpers import counts_of, relative, turn, write_exchange
from torchspdhg.io.readers import open_source

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")
COUNTS, INTEGRALS = counts_of(center=17.0)
COUNTS, BY_ROW, DEGREES = COUNTS - 100, INTEGRALS.transpose(1, 0, 2), np.rad2deg(turn(30))


def check(scan, right=BY_ROW):
    assert relative(scan.sinogram, right) < 5e-3
    assert scan.geometry.angles == pytest.approx(turn(30), abs=1e-5)


def test_fits_files_and_folders(tmp_path):
    loud = COUNTS * 12  # beyond int16, so stored with BZERO
    fits.writeto(tmp_path / "stack.fits", loud)
    check(tsp.load(tmp_path / "stack.fits", angles="0:180"))
    check(tsp.load(tmp_path / "stack.fits", angles="0:180", rows="1:3"), BY_ROW[1:])
    (folder := tmp_path / "scan").mkdir()
    for view, frame in enumerate(loud):
        fits.writeto(folder / f"tomo_{view}.fits", frame)
    fits.writeto(folder / "ob_0.fits", np.full(loud.shape[1:], 60000.0))
    check(tsp.load(folder, angles="0:180"))
    (tmp_path / "cut.fits").write_bytes((tmp_path / "stack.fits").read_bytes()[:4000])
    with pytest.raises(tsp.InputError, match="cut short"):
        tsp.load(tmp_path / "cut.fits", angles="0:180")


def test_png(tmp_path):
    Image.fromarray(COUNTS[:, 0]).save(path := tmp_path / "a.png")
    check(tsp.load(path, angles="0:180"), BY_ROW[0])
    Image.fromarray(np.stack([COUNTS[:, row] // 20 for row in range(3)], -1).astype(np.uint8)).save(
        path
    )
    with pytest.raises(tsp.InputError, match="colour"):
        tsp.load(path, angles="0:180")


def table(delimiter=",", point=".", header=None, labels=None):
    rows = [[f"{value:.5f}".replace(".", point) for value in line] for line in BY_ROW[0]]
    rows = (
        rows
        if labels is None
        else [[f"{label:g}", *row] for label, row in zip(labels, rows, strict=True)]
    )
    return "\n".join(delimiter.join(row) for row in [*([header] if header else []), *rows]) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(" "),
        table("\t", ","),
        "Sinogram of a pebble\n\n" + table(";", ",").replace("\n", ";\r\n"),
        table(header=["", *map(str, range(32))], labels=range(30)),
        table(header=list(map(str, range(32)))),
        table(header=["angle (deg)", *(f"bin {n}" for n in range(32))], labels=DEGREES),
    ],
    ids=range(7),
)
def test_csv(text, tmp_path):
    (path := tmp_path / "a.csv").write_text(text)
    check(tsp.load(path, **({} if "angle" in text else {"angles": "0:180"})), BY_ROW[0])
    lines = text.split("\n")
    lines[9] = lines[9].replace("0", "o", 3)
    path.write_text("\n".join(lines))
    with pytest.raises(tsp.InputError, match="line 10"):
        tsp.load(path, angles="0:180")


def test_a_bad_first_cell_is_no_heading(tmp_path):
    (path := tmp_path / "a.csv").write_text("n/a" + table()[7:])
    with pytest.raises(tsp.InputError, match="line 1: 'n/a'"):
        tsp.load(path, angles="0:180")


@pytest.mark.parametrize("dtype", [">f4", ">i2", "<u2"])
@pytest.mark.parametrize("compression", ["lzw", "zstd", "packbits"])
def test_packed_tiff(dtype, compression, tmp_path):
    options = {"byteorder": dtype[0], "compression": compression, "photometric": "minisblack"}
    tifffile.imwrite(path := tmp_path / "a.tif", COUNTS.astype(dtype), **options)
    check(tsp.load(path, angles="0:180"))


def test_a_hyperstack_is_several_scans(tmp_path):
    tifffile.imwrite(
        path := tmp_path / "a.tif",
        np.stack([COUNTS[::-1], COUNTS]),
        imagej=True,
        metadata={"axes": "TZYX"},
    )
    with pytest.raises(tsp.InputError, match="hyperstack of 2 × 30"):
        tsp.load(path, angles="0:180")
    check(tsp.load(path, angles="0:180", dataset="1"))


@pytest.mark.parametrize(
    "pattern",
    [
        "run_{n:03}_{angle:07.3f}deg",
        "{angle:+.1f}_v{n}",
        "20240131_1159{second:02}_{n:04}",
        "s2_{n}_2024-01-31T12-00-{second:02}",
    ],
)
def test_names_with_other_numbers_than_the_index(pattern, tmp_path):
    for n, frame in enumerate(COUNTS):
        tifffile.imwrite(
            tmp_path / f"{pattern.format(n=n, angle=n * 111.246 % 180 - 90, second=2 * n)}.tif",
            frame,
        )
    check(tsp.load(tmp_path, angles="0:180"))


def write_nxtomo(path, frames, keys, **fields):
    with h5py.File(path, "w") as file:
        file["e/definition"] = [b"NXtomo"]
        file["e/instrument/detector/data"], file["e/instrument/detector/image_key"] = frames, keys
        file["e/sample/rotation_angle"] = np.resize(DEGREES, len(keys))
        for name, (value, unit) in fields.items():
            file[f"e/{name}"] = value
            file[f"e/{name}"].attrs["units"] = unit
    return path


def test_nxtomo_sizes_flips_and_fields_elsewhere(tmp_path):
    gain = np.linspace(1, 2, 96).reshape(3, 32)
    frames, fields = COUNTS * gain + 50, np.stack([5000 * gain + 50, 50 + 0 * gain])
    detector = {
        "instrument/detector/x_pixel_size": (6.5, "um"),
        "instrument/detector/x_flipped": (True, ""),
    }
    detector |= {"instrument/detector/transformations/rx": (180, "degree")}
    sample = {"sample/x_pixel_size": (0.65, "um"), "sample/y_pixel_size": (1300, "nm")}
    elsewhere = str(write_nxtomo(tmp_path / "fields.nxs", fields[:, ::-1, ::-1], [1, 2]))
    for sizes, right in (
        (sample, 0.65),
        ({"sample/x_pixel_size": (np.nan, "m")}, 6.5),
        ({"sample/x_pixel_size": ("n/a", "m")}, 6.5),
    ):
        path = write_nxtomo(
            tmp_path / "a.nxs", frames[:, ::-1, ::-1], [0] * 30, **detector, **sizes
        )
        check(scan := tsp.load(path, flats=elsewhere, darks=elsewhere))
        assert (scan.geometry.pixel_size, scan.unit, scan.aspect) == (
            right,
            "um",
            2 if sizes is sample else 1,
        )
    tsp.save(tsp.reconstruct(scan.replace(aspect=2.0), epochs=1, tol=0), tmp_path / "a.mrc")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert file.voxel_size.z == 2 * file.voxel_size.x == 130_000


@pytest.mark.parametrize("side", [-1, 1])
def test_cil_with_its_source_on_either_side(side, tmp_path):
    geometry = tsp.ConeBeam(
        -turn(40, 360),
        (10, 32),
        source_to_axis=60,
        source_to_detector=150,
        pixel_size=2.5,
        center_row=4.1,
    )
    integrals = tsp.phantoms.random_ellipses((8, 24, 24)).project(geometry).numpy()
    with h5py.File(path := tmp_path / "a.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        entry["data/data"] = integrals[:, ::-1, ::-side].transpose(1, 0, 2)
        entry["data/data"].attrs.update(
            data_type="AcquisitionData", dim0="vertical", dim1="angle", dim2="horizontal"
        )
        entry["data/data"].attrs.update(pixel_size_h=2.5, pixel_size_v=2.5, panel_origin="top-left")
        entry["config/angles"] = np.arange(40) * 9.0
        entry["config/angles"].attrs["angle_unit"] = "degree"
        entry["config/source/position"], entry["config/detector/position"] = (
            [0, 60 * side, 0],
            [0, -90 * side, 1],
        )
    scan = tsp.load(path, center=15.5)
    assert relative(scan.sinogram, integrals) < 1e-6
    for name, value in geometry.arguments().items():
        assert getattr(scan.geometry, name) == pytest.approx(value)


MDOC = (
    "PixelSpacing = 2.5\nImageSize = 32 3\n\n[T = Tilt axis angle = 0.2, binning = 1]\n"
    + "".join(f"\n[ZValue = {z}]\nTiltAngle = {DEGREES[z]}\n" for z in (1, 0, *range(2, 30)))
)


def test_serialem(tmp_path, cli):
    (mdoc := tmp_path / "a.mrc.mdoc").write_text(MDOC)
    assert json.loads(cli("inspect", mdoc, "--json")[1])["shape"] == {
        "views": 30,
        "rows": 3,
        "bins": 32,
    }
    mrcfile.write(tmp_path / "a.mrc", INTEGRALS.astype(np.float32))
    for path in (mdoc, tmp_path / "a.mrc"):
        check(scan := tsp.load(path))
        assert (scan.geometry.pixel_size, scan.unit) == (0.25, "nm")
    mdoc.write_text(MDOC.replace("[ZValue = 29]", "ZValue 29"))
    with pytest.raises(tsp.InputError, match="one TiltAngle in each"):
        tsp.load(mdoc)


@pytest.mark.parametrize(
    "name", ["a.npy", "a.h5:/in/theta", "/exchange/theta", "a.mdoc", "a.pcp", "a.csv", "bare.csv"]
)
def test_angles_from_other_files(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange("scan.h5", center=17.0)
    np.save("a.npy", DEGREES)
    with h5py.File("a.h5", "w") as file:
        file["in/theta"] = turn(30)
    (tmp_path / "a.mdoc").write_text(MDOC)
    rows = list(enumerate(DEGREES, 1))
    (tmp_path / "a.pcp").write_text(
        "datos|x 2\nImgNr\tRotPos\tU\tTime\n"
        + "".join(f"{n}\t{a}\t90\t2023-05-30 09:58:20\n" for n, a in rows)
    )
    (tmp_path / "a.csv").write_text(
        "file,exposure,angle\n" + "".join(f'"p, {n}.tif",0.5,{a}\n' for n, a in rows)
    )
    (tmp_path / "bare.csv").write_text(
        "".join(f"p{n}.tif;{a:.1f}\n".replace(".0", ",0") for n, a in rows)
    )
    check(tsp.load("scan.h5", angles=name))


def test_a_file_that_this_process_has_open(tmp_path, cli):
    write_exchange(path := tmp_path / "scan.h5", center=17.0)
    for mode in ("r", "a"):
        with h5py.File(path, mode):
            check(tsp.load(path, unit="MM"))
    assert cli("reconstruct", path, "-o", tmp_path / "a.npy", "--epochs", "1e3")[0] == 0


@pytest.mark.parametrize(
    ("where", "shape", "beam", "ends"),
    [
        (
            "zeiss/txrm_test_chip_tomo.txrm",
            (7, 256, 256),
            ("parallel", None, None, 0.155789),
            (-45.018, 44.986),
        ),
        ("i13-nxtomo/24888.nxs", (91, None, None), ("parallel", None, None, 1), (-89.1, 90.9)),
        ("stxm/stxm_single_sino.nxs", (52, 1, 101), ("parallel", None, None, 0.00198), (-42, None)),
        (
            "cil-rock/Sinogram_Rock_sample_3D.nxs",
            (120, 5, 400),
            ("cone", 4307.692, 16568.047, 0.25),
            (-45, 312),
        ),
        ("aps/meta_mock.h5", (11, 50, 50), ("parallel", None, None, 1.180637), (0, 0.5625)),
    ],
)
def test_real_files(where, shape, beam, ends, data, cli):
    status, out, err = cli("inspect", data / "instruments" / where, "--json")
    assert status == 0, err
    facts = json.loads(out)
    assert (tuple(facts["shape"].values()), facts["beam"].pop("kind")) == (shape, beam[0])
    assert [v or 0 for v in facts["beam"].values()] == pytest.approx(
        [v or 0 for v in beam[1:]], rel=1e-3
    )
    for end, right in zip(("first", "last"), ends, strict=True):
        assert right is None or facts["angles"][end] == pytest.approx(right, abs=0.01)


def test_real_values_and_axes(data, tmp_path):
    folder = data / "instruments"
    first = open_source(folder / "zeiss", {}).data.read(range(256))[0]
    assert (first[0, :2].tolist(), first.sum(dtype=float)) == ([10, 11], 4_280_467)
    for where, low, high in (
        ("imat-fits/sino_0_sum.fits", 279.5, 282.5),
        ("stxm/stxm_single_sino.nxs", 43, 45),
        ("cil-rock/Sinogram_Rock_sample_3D.nxs", 197, 199),
    ):
        assert (
            low
            < tsp.load(
                folder / where, **({"angles": "0:180"} if "fits" in where else {})
            ).geometry.center
            < high
        )
    shutil.copy(folder / "i13-nxtomo/24888.nxs", tmp_path)
    with h5py.File(tmp_path / "pco1-24888.hdf", "w") as file:
        levels = np.repeat([10, 1000, 500, 1000, 10], [5, 5, 91, 5, 5])
        file["entry/instrument/detector/data"] = levels[:, None, None] * np.ones((2, 8))
    assert tsp.load(tmp_path / "24888.nxs").sinogram.numpy() == pytest.approx(
        np.full((2, 91, 8), np.log(99 / 49))
    )


FAN = "--angles 0:360 --source-to-axis 130 --source-to-detector 260 --pixel-size 2"


@pytest.mark.parametrize(
    "command",
    [
        *(
            f"{name}/scan.h5"
            for name in (
                "clean",
                "clean-dim",
                "lost-beam",
                "lit-darks",
                "flat-exposure",
                "full-turn-no-theta",
            )
        ),
        "tilted-axis/scan.h5 --rows 4:5",
        "jitter/scan.h5 --align",
        "rings/scan.h5 --rings --rows 1:2",
        f"clean-fan/scan.npy {FAN}",
        f"fan-sense/scan.npy {FAN}",
        "flats-elsewhere/scan.nxs --flats flats-elsewhere/fields.nxs --darks flats-elsewhere/fields.nxs",
        "horizontal-axis/scan --angles 0:180 --axes views,bins,rows",
        "golden-names/scan --angles golden-names/angles.txt",
        "packed-big-endian/scan.tif --angles 0:180",
    ],
)
def test_the_shared_mishaps(command, data, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(data / "mishaps")
    status, out, err = cli("reconstruct", *command.split(), "-o", tmp_path / "a.npy", "--json")
    assert status == 0, err
    assert json.loads(out)["warnings"] == [] and 0.5 < json.loads(out)["misfit"] < 1.3
    assert relative(np.load(tmp_path / "a.npy").reshape(-1, 96, 96)[0], np.load("truth.npy")) < 0.06
