"""A Poisson fit in slabs takes the whole volume's steps for each ray and voxel."""

import shutil

import pytest
import torch

import torchspdhg as tsp
from tests.ct.test_slab_parity import CONE, COUNTS, DISC, NEAR, SIDE, TIGHT
from tests.helpers import ROOT, random, relative, turn
from torchspdhg.ct._memory import Footprint
from torchspdhg.solver import _slabs
from torchspdhg.storage import Store

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")

POISSON = {"fit": "poisson", "background": 1.0, "subsets": 6, "tol": 0, "tv": 0.5}


def solved(**options):
    return tsp.reconstruct(COUNTS, CONE, **POISSON | {"epochs": 12} | options)


def test_slabs_on_disk_resident_slabs_and_two_ranks_give_the_whole_image(tmp_path):
    whole = solved()
    assert relative(solved(steps="scalar").image, whole.image) > 1e-2
    on_disk, shared = solved(memory=TIGHT), solved(devices=["cpu", "cpu"])
    # A folder keeps its cut, so with a larger budget the same slabs stay in memory.
    saving = {"checkpoint": tmp_path / "state", "resume": True}
    solved(memory=TIGHT, epochs=5, **saving)
    resident = solved(memory="1GB", **saving)
    assert resident.settings["disk_traffic"] < on_disk.settings["disk_traffic"] / 10
    for other in (on_disk, resident, shared):
        assert len(other.settings["slabs"]) > 1 and other.certified
        assert relative(other.image, whole.image) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "torch"},
        {"prior": "huber-tv"},
        {"prior": "none"},
        {"support": DISC},
        {"weights": (random(*COUNTS.shape) > 0.1).float()},
        {"attenuation": random(*COUNTS.shape).float() / 2 + 0.5},
        {"steps": "auto:0.5"},
        {"sampling": "adaptive"},
        {"sampling": "uniform"},
        {"sampling": "joint:2"},
        {"sampling": "pdhg"},
    ],
    ids=lambda options: "-".join(v if isinstance(v, str) else k for k, v in options.items()),
)
def test_the_steps_are_the_same_with(options):
    whole, cut = (solved(memory=memory, epochs=7, **options) for memory in (None, TIGHT))
    assert len(cut.settings["slabs"]) > 1
    assert relative(cut.image, whole.image) < 1e-5


@pytest.mark.parametrize(
    "fit", [{}, {"fit": "huber", "background": None}], ids=["poisson", "huber"]
)
def test_large_bands_are_stepped_a_few_views_at_a_time(fit, monkeypatch):
    options = {"memory": TIGHT, "epochs": 3, "weights": (random(*COUNTS.shape) > 0.1).float()} | fit
    at_once = solved(**options)
    monkeypatch.setattr(_slabs, "_RAYS_AT_ONCE", 1)
    assert relative(solved(**options).image, at_once.image) < 1e-6


def test_a_parallel_beam_with_tv_across_its_slices_takes_them_too():
    geometry = tsp.ParallelBeam(turn(24), SIDE)
    activity = tsp.phantoms.shepp_logan((SIDE,) * 3).image()
    counts = tsp.phantoms.poisson_counts(20 * tsp.operators.Radon(geometry)(activity) + 1)
    whole, cut = (
        tsp.reconstruct(counts, geometry, tv_3d=True, epochs=7, memory=memory, **POISSON)
        for memory in (None, TIGHT)
    )
    assert len(cut.settings["slabs"]) > 1
    assert relative(cut.image, whole.image) < 1e-5


@pytest.mark.parametrize("fit", ["poisson", "least-squares"])
def test_the_folder_stays_within_its_estimate(fit, tmp_path, monkeypatch):
    folder, sizes, end_pass = tmp_path / "state", [], Store.end_pass
    geometry = tsp.ConeBeam(turn(6, 360), (SIDE, SIDE), **NEAR)  # so that the volumes dominate
    counts = tsp.phantoms.poisson_counts(
        20 * tsp.phantoms.shepp_logan((SIDE,) * 3).project(geometry)
    )
    options = {"fit": fit, "subsets": 2, "tv": 0.5, "tol": 0, "image_shape": (SIDE,) * 3}
    options |= {"memory": TIGHT, "checkpoint": folder, "resume": True}
    tsp.reconstruct(counts, geometry, epochs=2, **options)

    def measuring(store):
        sizes.append(sum(file.stat().st_size for file in folder.glob("*/*") if not file.suffix))
        end_pass(store)

    monkeypatch.setattr(Store, "end_pass", measuring)
    slabs = len(tsp.reconstruct(counts, geometry, epochs=56, **options).settings["slabs"])
    emission = fit == "poisson"
    footprint = Footprint((SIDE,) * 3, tuple(counts.shape), weighted=emission, emission=emission)
    assert 0.8 < max(sizes) / footprint.disk(slabs) <= 1


def test_a_folder_that_began_with_scalar_steps_goes_on_to_the_minimiser(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/slabs-poisson-v2.zip", tmp_path / "old")
    geometry = tsp.ConeBeam(turn(8, 360), (12, 6), **NEAR)
    counts = (torch.arange(8 * 12 * 6.0).reshape(8, 12, 6) * 7) % 23
    options = {"fit": "poisson", "background": 2.0, "tv": 0.5, "image_shape": (12, 4, 4)}
    options |= {"subsets": 4, "tol": 1e-4, "epochs": 1000}
    resumed = tsp.reconstruct(
        counts, geometry, memory="11kB", checkpoint=tmp_path / "old", resume=True, **options
    )
    whole = tsp.reconstruct(counts, geometry, **options)
    assert 12 in resumed.history["epoch"] and resumed.converged and whole.converged
    assert abs(resumed.objective / whole.objective - 1) < 1e-4
