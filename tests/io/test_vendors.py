"""Scanners' sidecars: written here around exact projections, damaged at random, and real."""

import contextlib
import json
import re

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchspdhg as tsp
from tests.helpers import relative
from torchspdhg.batch._jobs import find_jobs
from torchspdhg.io.readers import open_source

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")

# One scan in each vendor's words: 60 views of 24 × 32 pixels of 0.5 mm, at 100 and 250 mm.
SIDECARS = {
    "part.xtekct": """[XTekCT]
Name=part
Projections=60
InitialAngle=180
AngularStep=6.0
SrcToObject=100.0
SrcToDetector=250.0
DetectorPixelsX=32
DetectorPixelsY=24
DetectorPixelSizeX=0.5
DetectorPixelSizeY=0.5
WhiteLevel=60000.0
[Xrays]
Name=other
""",
    "part_.log": """[System]
Scanner=SkyScan1275
Camera Pixel Size (um)=250.0
[Acquisition]
Filename Prefix=part_
Number of Files=  61
Number Of Rows=24
Number Of Columns=32
Camera binning=2x2
Image Pixel Size (um)=200.0
Object to Source (mm)=100.0
Camera to Source (mm)=250.0
Optical Axis (line)=11.5
Reference Intensity=60000
Rotation Step (deg)=6.0
Rotation Direction=CC
""",
    "part.pca": """[General]
Comment=50% = half
[Geometry]
FDD=250.0
FOD=100.0
Magnification=2.5
VoxelSizeX=0.2
VoxelSizeY=0.2
cy=11.5
[CT]
NumberImages=60
RotationSector=360.0
[CalibValue]
NumberImages=18
[Image]
DimX=32
DimY=24
FreeRay=60000
""",
    "Acquisition settings XRE.txt": """[Scantype]
[Camera settings]
Columns = 32
Rows = 24
[Acquisition settings]
File base name = "part_"
projs_per_360 = 60
total projections = 60
[CT-parameters IN]
Start angle = "0.0"
Last angle = "360.0"
SOD = "100.0"
SDD = "250.0"
COR = "16.7"
VC = "12.0"
Pixel size = "0.5"
Voxel size = "0.2"
""",
    "part.nsipro": """<NSI Reconstruction Project>
<Object Radiograph>
 <file>Radiographs\\part-radio*.tif
 <pitch>0.5 0.5
 <number>60
 <angleStep>6.0
</Object Radiograph>
<Correction>
 <rotate>270
</Correction>
<Geometry>
 <Radiograph>
  <number>12
  <angleStep>30
 </Radiograph>
 <Result>
  <source>0 0 -100.0
  <center>0 0 0
  <reference>8 6 150.0
  <normal>0 0 1
 </Result>
</Geometry>
<CT Project Configuration>
 <Technique Configuration>
  <Detector>
   <width pixels>24
   <height pixels>32
  </Detector>
 </Technique Configuration>
</CT Project Configuration>
""",
}
#: Each sidecar's image names, and how it stores a frame whose first row is the lowest.
IMAGES = {
    "part.xtekct": (lambda n: f"part_{n + 1:04}.tif", lambda frame: frame[::-1, ::-1]),
    "part_.log": (lambda n: f"part_{n:04}.tif", lambda frame: frame[::-1]),
    "part.pca": (lambda n: f"part{n + 1:05}.tif", lambda frame: frame[::-1]),
    "Acquisition settings XRE.txt": (lambda n: f"part_{n:06}.tif", lambda frame: frame[::-1]),
    "part.nsipro": (
        lambda n: f"Radiographs/part-radio{n:04}.tif",
        lambda frame: np.rot90(frame[::-1], -1),
    ),
}
GEOMETRY = tsp.ConeBeam(
    np.deg2rad(6 * np.arange(60)),
    (24, 32),
    source_to_axis=100,
    source_to_detector=250,
    pixel_size=0.5,
    center=16.2,
)
PHANTOM = tsp.phantoms.random_ellipses((20, 22, 22))
each_vendor = pytest.mark.parametrize("name", SIDECARS)


def write_scan(folder, name, geometry=GEOMETRY, extra=""):
    (folder / "Radiographs").mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(SIDECARS[name].replace("[Xrays]", f"{extra}\n[Xrays]"))
    integrals, (named, stored) = PHANTOM.project(geometry).numpy(), IMAGES[name]
    for view, frame in enumerate(
        [*integrals, integrals[0]][: 60 + name.endswith((".log", ".pca"))]
    ):
        tifffile.imwrite(
            folder / named(view), np.rint(60000 * np.exp(-stored(frame))).astype(np.uint16)
        )
    tifffile.imwrite(folder / "part_arc.tif", np.zeros((5, 5), np.uint16))
    if "XRE" in name:
        for field, level in (("io", 60000), ("di", 0)):
            tifffile.imwrite(folder / f"{field}000000.tif", np.full((24, 32), level, np.uint16))
    return integrals


@each_vendor
def test_a_folder_or_its_sidecar_gives_the_geometry(name, tmp_path):
    integrals = write_scan(tmp_path, name)
    for path in (tmp_path, tmp_path / name):
        scan = tsp.load(path)
        assert relative(scan.sinogram, integrals) < 1e-3 and scan.unit == "mm"
        assert scan.geometry.center == pytest.approx(16.2, abs=0.25)
        for key, value in GEOMETRY.replace(center=scan.geometry.center).arguments().items():
            assert getattr(scan.geometry, key) == pytest.approx(value, abs=1e-9)
    rows, whole = tsp.load(tmp_path, rows="12:18"), tsp.fbp(scan)[12:18]
    assert relative(tsp.fbp(rows)[1:-1], whole[1:-1]) < 0.1  # the grid follows the rows
    (job,) = find_jobs([tmp_path], tmp_path / "out", ".tif", {})
    assert job.input == tmp_path / name


def test_a_lost_file_leaves_the_others_their_angles(tmp_path):
    write_scan(tmp_path, "part.pca")
    (tmp_path / "part00008.tif").unlink()
    for options in ({}, {"angles": "0:360"}):
        assert tsp.load(tmp_path, **options).geometry.angles == pytest.approx(
            np.delete(GEOMETRY.angles, 7)
        )


def test_nikon_in_the_frame_of_cil_with_roll_tilt_and_logged_angles(tmp_path):
    degrees = 6 * np.arange(60) + np.random.default_rng(0).normal(0, 0.5, 60)
    # CIL's laboratory: the source on −y, and the object turning about a leaning axis.
    leaning = Rotation.from_euler("yx", [2.0, -3.0], degrees=True)
    to_object = (leaning * Rotation.from_euler("z", -degrees[:, None], degrees=True)).inv()
    parts = [0, -100, 0], [0, 150, 0], [0.5, 0, 0], [0, 0, 0.5]
    laboratory = tsp.VectorGeometry(
        np.hstack([to_object.apply(part) for part in parts]), (24, 32), "divergent"
    )
    write_scan(tmp_path / "moved", "part.xtekct", laboratory)
    (tmp_path / "moved/part.xtekct").unlink()
    extra = "ObjectRoll=2.0\nObjectTilt=3.0\nInputFolderName=D:\\scans\\moved\n[Xrays]"
    (tmp_path / "part.xtekct").write_text(SIDECARS["part.xtekct"].replace("[Xrays]", extra))
    lines = "".join(f"{n}\t{angle:.5f}\t{n / 2}\n" for n, angle in enumerate([*degrees, 360], 1))
    (tmp_path / "part_ctdata.txt").write_text(
        f"Projections\tFrames\n60\t1\nProjection\tAngle(deg)\tTime\n{lines}"
    )
    # The central ray meets the panel far below its middle, where the rolled axis has moved aside.
    center = 15.5 + 500 * np.tan(np.deg2rad(3)) * np.sin(np.deg2rad(2))
    scan = tsp.load(tmp_path, center=center)
    assert relative(PHANTOM.project(scan.geometry), scan.sinogram) < 0.02
    assert 31 - tsp.load(tmp_path).geometry.center == pytest.approx(center, abs=0.4)
    assert tsp.load(tmp_path, center=10, columns="2:32").geometry.center == 21


def test_several_scans_or_half_a_scan_are_named(tmp_path):
    write_scan(tmp_path, "part.xtekct")
    (tmp_path / "other.xtekct").write_text(SIDECARS["part.xtekct"])
    with pytest.raises(tsp.InputError, match=r"other\.xtekct, part\.xtekct"):
        tsp.load(tmp_path)
    for sidecar in tmp_path.glob("*.xtekct"):
        sidecar.unlink()
    (tmp_path / "part.pcr").write_text("[Geometry]")
    with pytest.raises(tsp.InputError, match=r"part\.pcr shows a cone-beam scan"):
        tsp.load(tmp_path, angles="0:360")
    assert (
        tsp.load(tmp_path, angles="0:360", source_to_axis=100, source_to_detector=250).geometry.ndim
        == 3
    )


def stated(path):
    source = open_source(path, {})
    lengths = [
        source.defaults[key] for key in ("source_to_axis", "source_to_detector", "pixel_size")
    ]
    return [*source.shape, *lengths, source.angles[0], source.angles[-1]]


RIGHT = pytest.approx([60, 24, 32, 100, 250, 0.5, 0, 354], abs=1e-9)


@each_vendor
@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("cp1252", "\n\n")]
)
def test_however_it_was_saved(name, encoding, ending, tmp_path):
    text = "Exported by µCT\n" + re.sub(r"(?<=[0-9])\.(?=[0-9])", ",", SIDECARS[name]).upper()
    (tmp_path / name).write_bytes(text.replace("\n", ending).encode(encoding))
    assert stated(tmp_path / name) == RIGHT


@each_vendor
@settings(max_examples=60)
@given(
    place=st.floats(0, 1),
    junk=st.sampled_from(["\n", "=", "[", "<", "x", " x ", "\0", "nan", "\n[a]\n", "é"]),
    cut=st.booleans(),
)
def test_a_damaged_sidecar_gives_the_right_geometry_or_an_error(
    name, place, junk, cut, tmp_path_factory
):
    text = SIDECARS[name]
    at = int(place * len(text))
    # Nothing can tell a number that has lost its end, so numbers are damaged at their start.
    while at and text[at - 1] in "0123456789.-":
        at -= 1
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(
        (text[:at] + ("" if cut else junk + text[at:])).encode()
    )
    with contextlib.suppress(tsp.InputError):
        found = stated(path)
        # An optional start may be lost, which only turns the image.
        assert [*found[:6], 0, found[7] - found[6]] == RIGHT


@pytest.mark.parametrize(
    ("where", "shape", "beam", "span"),
    [
        ("nikon/settings.xtekct", (3142, 2000, 2000), (76.71925, 1127.464, 0.2), 3141 * 0.1145767),
        ("nikon/radiogram.xtekct", (3142, 2000, 1500), (76.7512, 1127.464, 0.2), 3141 * 0.1145767),
        ("skyscan-1173", (1200, 2240, 2240), (197.738, 364, 0.049417), 239.8),
        ("skyscan-1272/DRP_P21_3~01.log", (471, 896, 1075), (200.709, 270.98833, 0.02673), 188),
        ("waygate", (1300, 2024, 2014), (41.52975, 807.13535, 0.2), 360 * 1299 / 1300),
        ("tescan", (1440, 948, 960), (149.99997, 599.9994, 0.3), 359.75),
        ("nsi", (1200, 1420, 1420), (381.851, 775.533, 0.3), 359.7),
    ],
)
def test_real_sidecars_with_no_images(where, shape, beam, span, data, cli):
    status, out, err = cli("inspect", data / "instruments" / where, "--json")
    facts = json.loads(out)
    assert (status, tuple(facts["shape"].values()), facts["unit"]) == (0, shape, "mm")
    assert list(facts["beam"].values()) == [
        "cone",
        *(pytest.approx(length, rel=2e-5) for length in beam),
    ]
    assert facts["angles"]["last"] - facts["angles"]["first"] == pytest.approx(span, rel=1e-5)
    assert "are missing" in err
    assert cli("reconstruct", data / "instruments" / where, "-o", "/nonexistent.tif")[0] == 2


def test_a_connected_scan_is_several(data, tmp_path):
    folder = data / "instruments/skyscan-1272"
    for path in (folder, folder / "DRP_P21_3.log"):
        with pytest.raises(tsp.InputError, match=r"2 parts.*~00\.log, .*~01\.log"):
            tsp.load(path)
    assert [job.input.name for job in find_jobs([folder], tmp_path, ".tif", {})] == [
        "DRP_P21_3~00.log",
        "DRP_P21_3~01.log",
    ]
