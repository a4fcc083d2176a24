"""The examples, experiments and benchmarks run, and the experiments' problems are solved right."""

import contextlib
import io
import itertools
import re
import runpy
import sys

import numpy as np
import pytest
import scipy.sparse

import torchspdhg as tsp
from tests.helpers import ROOT, python, relative

SCRIPTS = ROOT / "scripts"


def printed(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    with contextlib.redirect_stdout(io.StringIO()) as out:
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
    return out.getvalue()


def errors(text):
    return [float(value) for value in re.findall(r"(?:error|loss) ([0-9.]+)", text)]


@pytest.mark.parametrize("name", ["ct.py", "deblurring.py"])
def test_examples_that_improve_on_their_start(name, monkeypatch):
    first, *_, last = errors(printed(name, monkeypatch))
    assert last < 0.7 * first


@pytest.mark.parametrize("name", ["emission.py", "own_operator.py"])
def test_examples_that_converge(name, monkeypatch):
    text = printed(name, monkeypatch)
    assert "converged" in text and "gap ≤" in text and errors(text)[0] < 16


def test_the_cone_beam_script(data, tmp_path, monkeypatch):
    printed("cone_cylinder.py", monkeypatch, data / "cone-cylinder", tmp_path / "cone.h5")
    result = tsp.load_result(tmp_path / "cone.h5")
    assert result.certified and result.settings["center"] == pytest.approx(101.4616 / 3.2, abs=1)


@pytest.fixture
def paper(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS / "paper")
    import datasets
    import experiments

    return experiments, datasets


def test_basis_pursuit_converges_linearly(paper):
    A, b, truth = paper[0].basis_pursuit_data()
    assert (
        tsp.SPDHG(tsp.problems.basis_pursuit(A, b), "uniform", "paper")
        .solve(400, tsp.monitors.Distance(truth, 1e-8))
        .converged
    )


@pytest.mark.parametrize(("name", "weight"), [("ridge", 1.0), ("lasso", 10.0)])
def test_w8a_agrees_with_a_direct_solve_and_scikit_learn(name, weight, paper, data):
    _, A, b = paper[1].load("w8a", data / "libsvm/w8a", 1)
    best = getattr(paper[0], f"{name}_solution")(A, b, weight)
    optimum = np.sum((A @ best - b) ** 2) / 2 + weight * (
        np.abs(best).sum() if name == "lasso" else best @ best / 2
    )
    result = tsp.SPDHG(getattr(tsp.problems, name)(A, b, weight), "uniform", "paper").solve(
        1000, tsp.monitors.Gap(1e-6)
    )
    assert result.converged and result.certified
    assert float(result.objective) == pytest.approx(optimum, rel=1e-6)


def test_the_baselines_converge(paper):
    experiments, generator = paper[0], np.random.default_rng(0)
    A, b = scipy.sparse.csr_array(generator.normal(size=(200, 8))), generator.normal(size=200)

    def after(steps, method):
        return next(itertools.islice(method, steps, None))[1]

    for accelerated in (False, True):
        assert (
            relative(
                after(60, experiments.svrg(A, b, 0, 2.0, accelerated)),
                experiments.ridge_solution(A, b, 2.0),
            )
            < 1e-6
        )
    assert (
        relative(after(60, experiments.svrg(A, b, 5.0, 0)), experiments.lasso_solution(A, b, 5.0))
        < 1e-6
    )
    A, b, truth = experiments.basis_pursuit_data(12, 20, 2)
    for shorter in "τσ":
        assert relative(after(20_000, experiments.fb_vc_cd(A, b, shorter)), truth) < 1e-4


def test_the_quick_experiments(tmp_path):
    out = python(
        SCRIPTS / "paper/run.py", "-o", tmp_path, "--quick", env={"TORCHSPDHG_DATA": None}
    ).stdout
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.md"))) == 4
    assert "synthetic, like sector" in out


def test_the_quick_benchmarks(tmp_path):
    pytest.importorskip("triton")
    pytest.importorskip("odl", "1.0")  # which refuses the oldest NumPy
    python(SCRIPTS / "benchmarks/run.py", "-o", tmp_path, "--quick", "--peer-seconds", "1")
    assert (tmp_path / "results.md").read_text(encoding="utf-8").count("## ") >= 18
    assert (tmp_path / "time-to-solution.png").exists()


def test_the_peer_solves_the_same_problem(monkeypatch):
    pytest.importorskip("odl", "1.0")  # which refuses the oldest NumPy
    monkeypatch.syspath_prepend(SCRIPTS / "benchmarks")
    import common
    import peer

    monkeypatch.setattr(peer, "SUBSETS", 3)
    geometry = common.parallel(16, 24)
    scan = common.noisy_scan(tsp.phantoms.random_ellipses(16), geometry)
    ours = tsp.reconstruct(scan, image_shape=(16, 16), tv=1.5, tol=1e-5, epochs=2000).image
    assert peer.solve(scan, (16, 16), 1.5, 3, ours.numpy(), 5e-3, 60)[-1, 2] <= 5e-3
