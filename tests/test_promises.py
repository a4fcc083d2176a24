"""What a release offered keeps working, and what it stored keeps opening.

Nothing in `fixtures/` may change or go. A new name is added to `public.txt`, and a new version of a
format gets a new file beside the old one.
"""

import inspect
import shutil

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import ROOT, relative, small_scan, tv_problem
from tests.surface import members, parameters, public
from torchspdhg.batch._jobs import read_job_file
from torchspdhg.batch._records import read_record
from torchspdhg.cli._parser import build_parser
from torchspdhg.io import WRITERS
from torchspdhg.lab._store import Store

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
