import json

import numpy as np
import pytest
import scipy.io
import tifffile
from skimage.filters import threshold_otsu
from sklearn.metrics import matthews_corrcoef

import torchspdhg as tsp
from torchspdhg.ct import signs_of

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")


def test_the_tooth_with_no_settings(cli, data, tmp_path):
    path = data / "tooth/tooth.h5"
    status, out, _ = cli(
        "reconstruct",
        path,
        "-o",
        tmp_path / "tooth.tif",
        "--plot",
        tmp_path / "tooth.png",
        "--json",
    )
    summary, image = json.loads(out), tifffile.imread(tmp_path / "tooth.tif")
    assert (status, summary["backend"], summary["converged"]) == (0, "numba", True)
    assert summary["center"] == pytest.approx(296, abs=1)
    assert image.sum((1, 2)).tolist() == pytest.approx([289, 289], rel=0.03)
    plain, dentine = tsp.fbp(tsp.load(path)).numpy(), np.s_[:, 300:320, 365:385]
    assert image[dentine].mean() == pytest.approx(plain[dentine].mean(), rel=0.03)
    assert image[dentine].std() < plain[dentine].std() / 2
    steepest = [
        np.sort(np.abs(np.diff(v[0, 280:380])), axis=None)[-200:].mean() for v in (image, plain)
    ]
    assert steepest[0] > 0.75 * steepest[1]


@pytest.mark.parametrize(
    ("name", "options", "center"),
    [
        (
            "neutron-stack",
            {"angles": "0..360", "rows": "60:68", "outliers": True, "air": 100},
            398.8,
        ),
        ("neutron-sinogram/sinogram_360_neutron_image.tif", {"angles": "0..360"}, 244.7),
        ("dendrite/RealDataDend.mat", {}, 629.5),
        ("dendrite/RealDataDend.mat", {"air": 100, "rings": True}, 629.5),
    ],
)
def test_centres(name, options, center, data):
    assert tsp.load(data / name, **options).geometry.center == pytest.approx(center, abs=1)


def test_loose_nexus(data):
    scan = tsp.load(data / "diad-nexus/k11-18014.nxs")
    assert scan.sinogram.shape == (22, 3001, 26)
    assert np.rad2deg(np.ptp(scan.geometry.angles)) == pytest.approx(180, abs=0.01)


def test_low_counts_give_a_clean_thorax(data):
    folder = data / "low-counts"
    scan = tsp.load(
        folder / "phan_trans.mat",
        flats=folder / "phan_blank.mat",
        angles="-15:165",
        pixel_size=0.3375,
        weighted=True,
    )
    assert scan.masked == 134 and scan.geometry.center == pytest.approx(80, abs=1)
    image = tsp.reconstruct(scan, image_shape=(128, 128), voxel_size=0.421875).image
    tissue, lung = image[60:72, 58:70], image[58:68, 38:46]
    # Water attenuates 511 keV photons by 0.096 per cm.
    assert float(tissue.mean()) == pytest.approx(0.096, rel=0.15) and tissue.std() < 0.005
    assert lung.mean() < tissue.mean() / 2


def segmentation_score(image, path):
    (reference,) = (v for name, v in scipy.io.loadmat(path).items() if name[0] != "_")
    middle = np.asarray(image)[24:-24, 24:-24]
    return matthews_corrcoef(
        reference.ravel() > 0, middle.ravel() > threshold_otsu(middle)
    ), np.median(middle[reference > 0])


def test_a_fan_beam_from_31_views(cli, data, tmp_path):
    status, out, _ = cli(
        "reconstruct",
        data / "htc2022/htc2022_ta_full.mat",
        "--view-step",
        "24",
        "-o",
        tmp_path / "out.npy",
        "--json",
    )
    score, acrylic = segmentation_score(
        np.load(tmp_path / "out.npy"), data / "htc2022/htc2022_ta_full_recon_fbp_seg.mat"
    )
    assert status == 0 and json.loads(out)["voxel_size"] == pytest.approx(0.1483, abs=1e-4)
    assert score >= 0.98 and acrylic == pytest.approx(0.033, rel=0.05)


def test_a_quarter_turn_beats_fbp(data):
    scan, reference = (
        tsp.load(data / "htc2022/htc2022_01a_limited.mat", view_step=3),
        data / "htc2022/htc2022_01a_recon_fbp_seg.mat",
    )
    ours, plain = (
        segmentation_score(image, reference)[0]
        for image in (tsp.reconstruct(scan, epochs=15, tol=0).image, tsp.fbp(scan))
    )
    assert ours > plain + 0.1


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize(
    ("name", "kind"),
    [("dendrite/RealDataDend.mat", "rings"), ("htc2022/htc2022_ta_full.mat", "beam-hardening")],
)
def test_measured_faults_are_named(name, kind, binning, data):
    assert [entry["kind"] for entry in signs_of(tsp.load(data / name, bin=binning))] == [kind]


@pytest.mark.parametrize("binning", [1, 2, 4])
@pytest.mark.parametrize("rows", ["0:1", "1:2", "0:2"])
def test_the_tooth_is_sound_however_it_is_read(rows, binning, data):
    assert not signs_of(tsp.load(data / "tooth/tooth.h5", rows=rows, bin=binning, center=296))


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [("interior-level", {"center": 47.6}, 0.3), ("metal", {}, 0.06)],
)
def test_reports_from_the_field(name, options, right, data):
    folder, dense = data / "reports" / name, name == "metal"
    scan = tsp.load(folder / "scan.h5", **options, weighted=dense)
    result = tsp.reconstruct(scan, fit="huber" if dense else "least-squares", tol=1e-2, epochs=40)
    with np.load(folder / "truth.npz") as stored:
        truth, image = (
            values[stored["judged"]] for values in (stored["truth"], result.image[0].numpy())
        )
    assert np.linalg.norm(image - truth) < right * np.linalg.norm(truth)
    assert ("metal" in [entry["kind"] for entry in result.warnings]) == dense


def test_a_wide_board_is_not_taken_for_air(data):
    scan = tsp.load(data / "reports/wide-plate/scan.h5", tilt=30, center=47.6)
    assert scan.mends["air"] is None and not signs_of(scan)
