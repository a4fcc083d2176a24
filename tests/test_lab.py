"""Sweeps, and the samplings that they compare."""

import csv

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import ROOT, relative, small_scan, tv_problem
from torchspdhg.lab._ranking import ranked
from torchspdhg.monitors import Distance, Gap


def test_the_sweep_of_the_manual(cli, tmp_path):
    np.save(path := tmp_path / "s.npy", small_scan(32, 36)[0])
    grid = (
        "--subsets 3,12 --sampling pdhg,balanced:0.2,0.5/0.3/0.2 --partition interleaved,contiguous"
    )
    status, out, err = cli(
        "sweep", path, "--angles", "0:180", *grid.split(), "--epochs", 8, "-o", tmp_path
    )
    rows = list(csv.DictReader((tmp_path / "ranking.csv").read_text(encoding="utf-8").splitlines()))
    assert status == 0 and "over the seeds" in out and err.count("skipped") == 2
    assert sorted(row["subsets"] + row["sampling"][:3] for row in rows) == [
        *("12bal", "12bal", "1pdh", "30.5", "30.5", "3bal", "3bal")
    ]


def test_a_sweep_of_any_problem_with_ones_own_rules(tmp_path):
    class Leaning(tsp.sampling.Sampling):
        def __init__(self, power):
            self.power = power

        def probabilities(self, problem):
            weights = np.arange(1.0, problem.data_count + 1) ** self.power
            return weights / weights.sum()

    def by_size(blocks):
        return [block.A.range_shape[0] for block in blocks]

    samplings = [Leaning(0), Leaning(4), by_size]
    ranking = tsp.sweep(
        tv_problem(subsets=1), output=tmp_path, subsets=4, sampling=samplings, seeds=0, epochs=20
    )
    table = pytest.importorskip("pandas").DataFrame(ranking).set_index("sampling")
    assert table.final_distance["Leaning() #1"] < table.final_distance["Leaning() #2"]
    assert "by_size" in table.index and not list(tmp_path.glob("runs/run-*"))


def test_overlapping_ranges_are_ties():
    times = {
        "a": (1, 2, 3),
        "b": (2.5, 4, 5),
        "c": (6, 7, 8),
        "d": (np.inf,) * 3,
        "e": (np.inf,) * 3,
    }
    names = "seconds_min", "seconds_to_target", "seconds_max"
    rows = [
        {"tv": 1, "final_distance": 0} | dict(zip(names, own, strict=True))
        for own in times.values()
    ]
    assert [row["tied_with"] for row in ranked(rows[::-1])] == ["2", "1", "", "", ""]


def test_pdhg_is_the_same_for_every_seed_and_balanced_takes_its_chance():
    images = [tsp.SPDHG(tv_problem(), "pdhg", seed=seed).solve(5).image for seed in (0, 1)]
    assert torch.equal(*images)
    assert tsp.SPDHG(tv_problem(), "balanced:0.2").probabilities == pytest.approx([0.2] * 5)
    with pytest.raises(tsp.InputError, match="below 1"):
        tsp.SPDHG(tv_problem(), "balanced:1")


def epochs_to_target(problem, sampling, reference):
    return np.mean(
        [
            tsp.SPDHG(problem, sampling, seed=s).solve(400, Distance(reference, 0.01)).epochs
            for s in (0, 1)
        ]
    )


def test_importance_is_a_fair_contender():
    problem = tv_problem(48, 48, 12, tv=3.0)
    best = tsp.SPDHG(problem).solve(600, Gap(1e-4)).image
    assert epochs_to_target(problem, "importance", best) < 2 * epochs_to_target(
        problem, "balanced", best
    )


def test_adaptive_sampling_learns_which_blocks_matter_and_resumes(tmp_path):
    data, geometry = small_scan(32, 48)
    fit = tsp.functionals.LeastSquares(data, mask=(np.arange(48) % 12 < 3)[:, None])
    problem = tsp.Problem(
        tsp.Block(fit, tsp.operators.Radon(geometry)).split(12),
        tsp.functionals.TotalVariation(0.5),
        tsp.functionals.NonNegative(),
    )
    first, second = (tsp.SPDHG(problem, "adaptive") for _ in range(2))
    first.solve(13)
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    assert first.probabilities[:3].min() > 4 * first.probabilities[3:12].max()
    assert torch.equal(first.solve(20).image, second.solve(20).image)
    best = tsp.SPDHG(problem).solve(1000, Gap(1e-4)).image
    assert epochs_to_target(problem, "adaptive", best) < epochs_to_target(problem, "joint", best)


def test_a_version_1_checkpoint_of_importance_sampling_keeps_its_chances(tmp_path):
    resumed, again = (tsp.SPDHG(tv_problem(8, 6, 3), "importance") for _ in range(2))
    resumed.restore(ROOT / "tests/fixtures/checkpoint-importance-v1.npz")
    norms = resumed.problem.norms()
    assert resumed.epoch == 4 and relative(resumed.probabilities, norms / norms.sum()) < 1e-12
    resumed.save(tmp_path / "state")
    again.restore(tmp_path / "state")
    assert torch.equal(resumed.solve(8).image, again.solve(8).image)


def test_a_sweep_of_an_object_wider_than_the_detector(tmp_path):
    geometry = small_scan(16, 12)[1]
    data = tsp.phantoms.shepp_logan(32).project(geometry)
    (row,) = tsp.sweep(
        data, geometry, output=tmp_path, subsets=3, seeds=0, epochs=4, reference_tol=0.1
    )
    assert 0 < row["final_distance"] < 1
