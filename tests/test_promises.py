"""What a release offered keeps working, and what it stored keeps opening.

Nothing in `fixtures/` may change or go. A new name is added to `public.txt`, and a new version of a
format gets a new file beside the old one.
"""

import inspect
import json
import shutil

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import ROOT, relative, small_scan, tv_problem
from tests.surface import members, parameters, public
from torchspdhg.batch import _plan, _tasks
from torchspdhg.batch._jobs import find_jobs, read_job_file
from torchspdhg.batch._records import read_record
from torchspdhg.cli._parser import build_parser
from torchspdhg.io import WRITERS
from torchspdhg.lab._store import Store
from torchspdhg.storage import Checkpoint

FIXTURES = ROOT / "tests/fixtures"


def surface(with_inherited=False):
    """One line for each name, argument with its place and default, flag and choice."""

    def described(path, value):
        yield path
        for place, p in enumerate([] if isinstance(value, property) else parameters(value)):
            where = place if p.kind == p.POSITIONAL_OR_KEYWORD else "*"
            yield f"{path}({where}: {p.replace(annotation=p.empty)})"

    for module, _, objects in public():
        for name, value in objects.items():
            yield from described(f"{module}.{name}", value)
            for inner, member in members(value, with_inherited) if inspect.isclass(value) else ():
                yield from described(f"{module}.{name}.{inner}", member)
    (commands,) = (action.choices for action in build_parser()._actions if action.choices)
    for name, command in commands.items():
        yield from (f"torchspdhg {name} {flag}" for flag in command._option_string_actions)
    for kind, choices in (
        ("sampling", tsp.sampling._BY_NAME),
        ("steps", tsp.steps._BY_NAME),
        ("suffix", WRITERS),
    ):
        yield from (f"{kind} {choice}" for choice in choices)


def test_the_public_surface_is_pinned():
    pinned, present = (
        set((FIXTURES / "public.txt").read_text(encoding="utf-8").splitlines()),
        set(surface()),
    )
    assert not pinned - set(surface(with_inherited=True)), "these were released, and must stay"
    assert not present - pinned, "add these to public.txt, or make them private"


def test_a_version_1_result_opens():
    result = tsp.load_result(FIXTURES / "result-v1.h5")
    assert (result.image.shape, result.epochs, result.ended, result.certified) == (
        (2, 8, 8),
        9,
        "epochs",
        True,
    )
    assert (result.voxel_size, result.unit, result.settings["tv"]) == (0.5, "mm", 0.25)
    assert result.history["epoch"].tolist() == [8, 9]
    assert np.array_equal(result.history["gap"][-1], result.gap)
    stored = dict(result.settings["geometry"])
    geometry = getattr(tsp, stored.pop("kind"))(**stored)
    assert (
        relative(
            tsp.operators.Radon(geometry, (8, 8))(result.image).sum(-1).mean(-1),
            0.5 * result.image.sum((1, 2)),
        )
        < 0.03
    )


def test_a_version_1_checkpoint_resumes():
    resumed, unbroken = tsp.SPDHG(tv_problem(8, 6, 3)), tsp.SPDHG(tv_problem(8, 6, 3))
    resumed.restore(FIXTURES / "checkpoint-v1.npz")
    assert resumed.epoch == 9
    result = resumed.solve(400, tsp.monitors.Gap(1e-4))
    assert result.history["epoch"][:2].tolist() == [8, 9]
    assert relative(result.image, unbroken.solve(400, tsp.monitors.Gap(1e-4)).image) < 1e-2


def test_a_version_1_job_file_and_batch_record_open():
    (first, shared), (second, own) = read_job_file(FIXTURES / "job-v1.toml", {})
    assert (first, second) == (FIXTURES / "a.h5", FIXTURES / "b")
    assert shared == {"tv": 0.5, "rings": True}
    assert own == {"tv": 0.25, "rings": True, "angles": "0..360", "rows": slice(2, 6)}
    assert read_record(FIXTURES / "batch-record-v1.json")["output"] == "scan.tif"


def test_a_version_1_sweep_run_is_found_and_opens(tmp_path):
    shutil.copytree(FIXTURES / "sweep-v1", tmp_path / "runs")
    store = Store(
        tmp_path, tsp.Scan(torch.ones(2, 4), tsp.ParallelBeam([0, 1], 4)), {}, ("sweep.csv",)
    )
    assert store.history({"seed": 0}, lambda: pytest.fail("the run was repeated"))["epoch"] == [2]


def test_version_2_files_open():
    result = tsp.load_result(FIXTURES / "result-v2.h5")
    assert (result.image.shape, result.residual.shape) == ((24, 24), (16, 24))
    assert result.misfit > 0 and [entry["kind"] for entry in result.warnings] == ["air"]
    assert tsp.Model.from_dict(result.settings["model"]).weight == 0.25
    resumed = tsp.SPDHG(tv_problem(8, 6, 3))
    resumed.restore(FIXTURES / "checkpoint-v2.npz")
    assert resumed.epoch == 9 and resumed.solve(400, tsp.monitors.Gap(1e-4)).converged
    record = read_record(FIXTURES / "batch-record-v2.json")
    assert (record["output"], record["certified"], record["warnings"]) == ("scan.tif", True, [])


def test_a_checkpoint_keeps_the_subsets_and_the_padding_it_began_with(tmp_path):
    geometry = tsp.ParallelBeam(np.arange(30) * np.pi / 30, 16)
    sinogram, path = tsp.phantoms.shepp_logan(48).project(geometry), tmp_path / "state"
    first = {"model": tsp.Model(margins=(4, 4)), "subsets": 7, "tol": 0}
    tsp.reconstruct(sinogram, geometry, epochs=3, checkpoint=path, **first)
    resumed = tsp.reconstruct(sinogram, geometry, epochs=6, tol=0, checkpoint=path, resume=True)
    assert torch.equal(resumed.image, tsp.reconstruct(sinogram, geometry, epochs=6, **first).image)


def test_a_version_3_batch_record_opens():
    record = read_record(FIXTURES / "batch-record-v3.json")
    assert (record["output"], record["certified"], record["model"]["tv_3d"]) == (
        "scan.tif",
        True,
        True,
    )


@pytest.mark.parametrize("name", ["each", "shared"])
def test_a_version_1_run_keeps_its_automatic_weight(name, tmp_path):
    path = shutil.copy(FIXTURES / f"checkpoint-auto-{name}-v1.npz", tmp_path / "state")
    sinogram, geometry = small_scan(8, 6)
    data = torch.stack([sinogram, 3 * sinogram])
    given = (data, geometry) if name == "each" else (tsp.Scan(data, geometry),)
    for epochs in (6, 8):  # the second goes on from a checkpoint of this version
        result = tsp.reconstruct(*given, epochs=epochs, tol=0, checkpoint=path, resume=True)
        assert result.history["epoch"][[0, -1]].tolist() == [4, epochs]


def volume_run(path, epochs, **options):
    """A cone whose 20 rows are more than today's automatic weight reads."""
    cone = tsp.ConeBeam(
        np.arange(8) * np.pi / 4, (20, 6), source_to_axis=60, source_to_detector=120
    )
    data = (
        3 + torch.arange(960.0).reshape(8, 20, 6).mul(0.7).sin() * torch.arange(20.0)[:, None] / 20
    )
    options |= {
        "image_shape": (20, 6, 6),
        "subsets": 4,
        "tol": 0,
        "checkpoint": path,
        "resume": bool(path),
    }
    return tsp.reconstruct(data, cone, epochs=epochs, **options)


@pytest.mark.parametrize(
    ("name", "memory"),
    [
        ("checkpoint-auto-v2.npz", None),
        ("checkpoint-v3.npz", None),
        ("slabs-auto-v1.zip", "20kB"),
        ("slabs-v2.zip", "20kB"),
    ],
)
def test_a_stored_volume_goes_on_with_the_weight_that_it_began_with(
    name, memory, tmp_path, monkeypatch
):
    # With the balance of the stored runs, a fresh one takes their path, epoch for epoch.
    earlier = {"_FIRST_BALANCES": (0.35, 1.0), "_LEAST_BALANCE": 0.22}
    for constant, value in earlier.items():
        monkeypatch.setattr(f"torchspdhg.solver._adaptive.{constant}", value)
    path = tmp_path / "state"
    if memory:
        shutil.unpack_archive(FIXTURES / name, path)
        weight = json.loads((path / "plan.json").read_bytes())["model"]["weight"]
    else:
        shutil.copy(FIXTURES / name, path)
        weight = Checkpoint.read(path).header["settings"]["model"]["weight"]
    with pytest.raises(tsp.InputError, match="other data or other settings"):
        volume_run(path, 8, memory=memory, smoothing=3)
    for epochs in (8, 10):  # the second goes on from a checkpoint of this version
        result = volume_run(path, epochs, memory=memory)
        assert result.history["epoch"][[0, -1]].tolist() == [6, epochs]
        assert result.settings["tv"] == weight and result.certified
    with pytest.raises(tsp.InputError, match="other data or other settings"):
        volume_run(path, 12, memory=memory, smoothing=3)
    assert relative(result.image, volume_run(None, 10, tv=weight).image) < 5e-3


def test_a_version_4_batch_record_opens():
    record = read_record(FIXTURES / "batch-record-v4.json")
    assert (record["output"], record["certified"], record["version"]) == ("scan.tif", True, 4)


@pytest.mark.parametrize("rings", [False, True])
def test_a_batch_that_the_first_release_began_has_no_seam(rings, tmp_path):
    """Its scan has eight equal rows, of which four were solved. Rings are removed otherwise today."""
    shutil.unpack_archive(FIXTURES / "batch-half-done-v1.zip", tmp_path)
    options = {"rings": True} if rings else {}
    (job,) = find_jobs(
        [tmp_path / "scan.h5"], tmp_path / ("rings" if rings else "plain"), ".npy", options
    )
    stored = json.loads((path := job.kept(".work") / "plan.json").read_bytes())
    stored["fingerprint"] = _plan._fingerprint(
        job, _plan.open_scan(job)
    )  # of the path and the date
    path.write_text(json.dumps(stored))
    plan = _tasks.begin(job, _plan.Room(None), False)
    assert (job.kept(".work") / "000000.npz").exists() != rings
    for ends in plan["slabs"]:
        _tasks.solve_slab(job, plan, *ends)
    _tasks.assemble(job, plan)
    volume = np.load(job.output)
    assert relative(volume[4], volume[3]) < 0.01
