"""The axis is found to within a bin, or doubted."""

import mrcfile
import numpy as np
import pytest
import scipy

import torchspdhg as tsp
from tests.helpers import random, turn
from tests.population import JUDGING, draw, solids

no_doubt = pytest.mark.filterwarnings("error::torchspdhg.TorchspdhgWarning")
quiet = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")
CONE = {"source_to_axis": 130, "source_to_detector": 260, "pixel_size": 2}


def offset(case):
    scan = case.scan()
    return tsp.find_center(scan, scan.geometry.replace(center=None)) - case.center


@pytest.mark.parametrize(
    ("kind", "beam", "arc"),
    [
        ("wide", "parallel", "half"),
        ("wide", "fan", "half"),
        ("rig", "parallel", "half"),
        ("plate", "parallel", "limited"),
        ("off-centre", "cone", "limited"),
        ("compact", "fan", "limited"),
        ("compact", "helix", "full"),
        ("wide", "helix", "full"),
        ("long", "helix", "full"),
    ],
)
@no_doubt
def test_the_axis_is_found_with_no_doubt(kind, beam, arc):
    assert abs(offset(draw(JUDGING[0], object=kind, beam=beam, turn=arc))) < 1


@pytest.mark.parametrize("unit", [1e-9, 1e4])
@no_doubt
def test_trials_do_not_depend_on_the_unit_of_the_values(unit):
    case = draw(JUDGING[0], object="wide", beam="parallel", turn="half")
    scan = case.scan()
    assert abs(tsp.find_center(unit * scan.sinogram, scan.geometry) - case.center) < 1


def film(bins, center, seed):
    """Particles in a film that is far wider than the view, tilted by up to 60°."""
    generator, geometry = (
        np.random.default_rng(seed),
        tsp.ParallelBeam(turn(61, 122) - np.pi / 3, bins, center),
    )
    low, high = np.array([[1, 0.01, -1.5, -0.08], [5, 0.03, 1.5, 0.08]]) * [1, bins, bins, bins]
    rows = [[solids.BOX, 1, 50 * bins, 0.1 * bins, 1, 0, 0, 0, 0]]
    for value, radius, x, y in generator.uniform(low, high, (40, 4)):
        rows.append([solids.CYLINDER, value, radius, radius, 1, x, y, 0, 0])
    frames = geometry.frames()
    points = frames.detector[:, None] + frames.along[:, None] * frames.u[:, None]
    rays = np.repeat(frames.beam, bins, 0)
    values = solids.line_integrals(np.array(rows), points.reshape(-1, 3), rays).reshape(-1, bins)
    return tsp.phantoms.gaussian_noise(values, 0.01, seed), geometry.replace(center=None)


@pytest.mark.parametrize(("bins", "center"), [(128, 65.0), (300, 160.4)])
@no_doubt
def test_the_axis_of_a_film(bins, center):
    assert tsp.find_center(*film(bins, center, 0)) == pytest.approx(center, abs=1)


def test_a_bare_film_leaves_the_axis_in_doubt_and_near_the_middle():
    geometry = tsp.ParallelBeam(turn(61, 122) - np.pi / 3, 64)
    shading = np.linspace(1.2, 1, 64) / np.cos(geometry.angles)[:, None]
    with pytest.warns(tsp.TorchspdhgWarning, match="doubtful"):
        center = tsp.find_center(shading + 0.01 * random(61, 64).numpy(), geometry)
    assert center == pytest.approx(31.5, abs=8)


@pytest.mark.parametrize("row", [2.0, 29.5, -6.0])
@no_doubt
def test_a_central_row_that_sees_only_air(row):
    geometry = tsp.ConeBeam(
        turn(60, 360), (32, 64), center=34.2, center_row=row, source_height=row - 15.5, **CONE
    )
    data = tsp.phantoms.random_ellipses((14, 14, 14)).project(geometry)
    data = tsp.phantoms.gaussian_noise(data, 0.02)
    assert tsp.find_center(data, geometry.replace(center=None)) == pytest.approx(34.2, abs=0.3)


@pytest.mark.parametrize("changes", [{}, {"pitch": -20}, {"center_row": 5.0}, {"tilt": 0.05}])
@no_doubt
def test_a_helix_in_any_order_of_views(changes):
    angles = np.random.default_rng(0).permutation(np.linspace(-2 * np.pi, 2 * np.pi, 150))
    geometry = tsp.ConeBeam(angles, (16, 64), center=25.3, **CONE, **({"pitch": 14} | changes))
    data = tsp.phantoms.random_ellipses((44, 44, 44)).project(geometry)
    assert tsp.find_center(data, geometry.replace(center=None)) == pytest.approx(25.3, abs=0.25)


def test_a_helix_of_less_than_half_a_turn_is_doubted():
    geometry = tsp.ConeBeam(turn(40, 150), (16, 64), pitch=14, **CONE)
    with pytest.warns(tsp.TorchspdhgWarning, match="less than half a turn"):
        tsp.find_center(tsp.phantoms.random_ellipses((44, 44, 44)).project(geometry), geometry)


def tilt_series(path, axis, stated):
    """Frames whose tilt axis is `axis` degrees anticlockwise from y, and the same ones upright."""
    degrees = np.arange(-60, 61, 4)
    geometry = tsp.Laminography(np.deg2rad(degrees), (64, 64), tilt=0)
    upright = tsp.phantoms.random_ellipses((48, 48, 48), 30).project(geometry).numpy()
    # SciPy turns anticlockwise with the first row at the top, and MRC has it at the bottom.
    mrcfile.write(path, scipy.ndimage.rotate(upright, -axis, (2, 1), reshape=False))
    sections = "".join(f"[ZValue = {z}]\nTiltAngle = {a}\n" for z, a in enumerate(degrees))
    path.with_suffix(".mdoc").write_text(f"[T = Tilt axis angle = {stated}]\n{sections}")
    return upright.transpose(1, 0, 2)


@quiet
@pytest.mark.parametrize(
    ("axis", "stated"), [(12, 12), (-12, 12), (175, 175), (84, 84), (-84, 84), (90, 90), (40, 40)]
)
def test_the_tilt_axis_of_an_mdoc_is_turned_upright(axis, stated, tmp_path):
    upright = tilt_series(tmp_path / "a.mrc", axis, stated)
    found = tsp.load(tmp_path / "a.mrc", center=31.5).sinogram
    assert np.linalg.norm(found.numpy() - upright) < 0.02 * np.linalg.norm(upright)
    slab = tsp.load(tmp_path / "a.mrc", center=31.5, rows="20:23").sinogram
    assert slab.equal(found[20:23])


@quiet
def test_a_tilt_axis_is_left_to_the_user_who_places_it(tmp_path):
    tilt_series(path := tmp_path / "a.mrc", 12, 12)
    stored = mrcfile.read(path).transpose(1, 0, 2)
    assert np.array_equal(tsp.load(path, center=31.5, axis_tilt=0).sinogram, stored)
    notes = tsp.load(path, center=31.5, axes="views,rows,bins").notes
    assert any(note.kind == "doubt" and "12°" in note for note in notes)
    upright = tilt_series(path := tmp_path / "b.ali", 0, 84)
    assert np.allclose(tsp.load(path, center=31.5).sinogram, upright, atol=1e-4)


@quiet
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("interior-axis/scan.h5", {}),
        ("low-source-told/scan.h5", CONE | {"center_row": 3}),
        ("helix/scan.h5", CONE | {"pitch": 14}),
        ("helix/scan.h5", CONE | {"pitch": 14, "view_step": 2, "columns": "6:96"}),
        ("mdoc-axis/scan.mrc", {}),
    ],
    ids=str,
)
def test_the_axis_of_scans_from_the_field(name, options, data):
    scan = tsp.load(data / "reports" / name, **options)
    assert scan.geometry.center + 96 - scan.geometry.shape[-1] == pytest.approx(47.6, abs=0.15)
    assert not [note for note in scan.notes if note.kind == "doubt"]


@quiet
def test_a_series_about_a_leaning_axis_is_reconstructed(data):
    folder = data / "reports/mdoc-axis"
    with np.load(folder / "truth.npz") as stored:
        truth, judged = stored["truth"][36:44], stored["judged"][36:44]
    scan = tsp.load(folder / "scan.mrc", rows="28:36", center=47.6)
    image = tsp.reconstruct(scan, tol=1e-2, epochs=30).image.numpy()
    # The data leave the scale and the mirror open, so the error is the sine of an angle.
    cosines = [
        np.dot(found := mirrored[judged], truth[judged]) / np.linalg.norm(found)
        for mirrored in (image, image[::-1])
    ]
    assert 1 - (max(cosines) / np.linalg.norm(truth[judged])) ** 2 < 0.1**2


@quiet
@pytest.mark.parametrize(
    ("name", "center"),
    [
        ("reports/plain-tilts/scan.mrc", 47.62),
        ("reports/interior-level/scan.h5", 47.66),
        ("htc2022/htc2022_01a_limited.mat", 279.79),
    ],
)
def test_an_axis_that_a_release_found_rightly_stays(name, center, data):
    """A checkpoint resumes only about the very same axis."""
    assert tsp.load(data / name, center="auto").geometry.center == center


def test_a_wide_object_under_wrong_angles_is_doubted():
    """Its smooth shadow alone matches well, about an axis that is seven bins off."""
    case = draw(10, object="wide", beam="fan", turn="full", fault="wrong-span", strength=1)
    believed = case.geometry.replace(angles=np.deg2rad(case.theta), center=None)
    with pytest.warns(tsp.TorchspdhgWarning, match="match poorly"):
        tsp.find_center(case.scan(), believed)


@quiet
def test_a_level_that_is_unknown_does_not_move_the_axis(tmp_path):
    case = draw(10117, object="porous", beam="parallel", turn="half", flats=False)
    scan = tsp.load(case.write(tmp_path), **case.options)
    assert scan.geometry.center == pytest.approx(case.center, abs=0.6)
