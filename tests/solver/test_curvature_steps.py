"""The steps for each ray and pixel that a Poisson fit takes by default."""

import itertools

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import ROOT, dense, random, relative, turn
from torchspdhg import functionals as fn
from torchspdhg.monitors import Distance, Gap
from torchspdhg.operators import Diagonal, Identity, Radon

CONE = tsp.ConeBeam(turn(6, 360), (4, 7), source_to_axis=20, source_to_detector=30)
SLICE = Radon(tsp.ParallelBeam(turn(9), 9), (7, 12))  # whose ends some subsets do not see


def counted(A, *batch, seed=0):
    """Counts, background and factors of a hot spot, with some rays masked."""
    activity = random(*batch, *A.domain_shape, seed=seed) ** 8
    factors = random(*A.range_shape, seed=1) * (random(*A.range_shape, seed=2) > 0.1)
    return (300 * factors * A(activity) + 0.5).round(), 0.5, factors


def emission(A, fit, regularizer, g=None):
    return tsp.Problem(tsp.Block(fit, A).split(3), regularizer, g or fn.NonNegative())


def has_pixel_steps(solver):
    return solver.tau.shape[-2:] == solver.problem.shape[-2:]


@pytest.mark.parametrize("sampling", ["joint", "joint:2", "uniform", "uniform:2", "pdhg"])
@pytest.mark.parametrize("A", [SLICE, Radon(CONE, (3, 5, 4))], ids=["slice", "cone"])
def test_the_steps_meet_the_convergence_condition_and_waste_little(A, sampling):
    solver = tsp.SPDHG(emission(A, fn.Poisson(*counted(A)), fn.TotalVariation(0.1)), sampling)
    solver.solve(12)
    assert has_pixel_steps(solver) and solver.tau.max() > 2 * solver.tau.min()
    tau, loads = solver.tau.flatten().numpy(), []
    for block, sigma in zip(solver.problem.blocks, solver.sigma, strict=True):
        sigma = sigma.expand(block.A.range_shape).flatten().numpy()
        loads.append(np.linalg.norm(sigma[:, None] ** 0.5 * dense(block.A) * tau**0.5, 2) ** 2)
    assert 0.5 < solver.schedule.heaviest(np.array(loads) / solver.probabilities) < 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("shape", "regularizer", "options"),
    [
        ((37, 45), fn.TotalVariation([0.1, 3.0]), {}),
        ((33, 16), fn.TotalVariation(0.5, isotropic=False), {"sampling": "balanced"}),
        ((17, 6, 19), fn.HuberTV([0.0, 0.5], 2.0), {"sampling": "adaptive"}),
        ((21, 18), None, {}),
        ((21, 18), fn.HuberTV(0.5, 2.0), {"steps": "diagonal"}),
    ],
)
def test_the_fused_steps_equal_the_plain_ones(shape, regularizer, options, dtype, threads):
    threads(3)
    A = Radon(tsp.ParallelBeam(turn(12), 41), shape)
    counts, background, factors = counted(A, 2)
    problem = emission(A, fn.Poisson(counts.to(dtype), background, factors), regularizer)
    fast, plain = (tsp.SPDHG(problem, compiled=way, **options) for way in (True, False))
    assert has_pixel_steps(fast) and type(fast._engine).__name__ == "FusedEngine"
    for solver in (fast, plain):
        solver.solve(9)
    for found, right in zip((fast.x, *fast.y), (plain.x, *plain.y), strict=True):
        tolerance = 2e-3 if dtype == torch.float32 else 1e-9
        assert (found - right).abs().max() <= tolerance * right.abs().max()


def test_each_batch_item_runs_as_it_would_alone():
    counts, background, factors = counted(SLICE)
    items = [counts, (counted(SLICE, seed=3)[0] / 20).round(), 0 * counts]
    together, *alone = (
        tsp.SPDHG(emission(SLICE, fn.Poisson(own, background, factors), fn.TotalVariation(0.1)))
        .solve(30)
        .image
        for own in (torch.stack(items), *items)
    )
    assert torch.allclose(together, torch.stack(alone), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("length", "photons"), [(1e-6, 1.0), (1e3, 1e4)])
def test_the_steps_are_free_of_units(length, photons):
    counts, background, factors = counted(SLICE)

    def solved(length, photons):
        A = Radon(tsp.ParallelBeam(turn(9), 9, pixel_size=length), (7, 12))
        fit = fn.Poisson(photons * counts, photons * background, factors)
        image = tsp.SPDHG(emission(A, fit, fn.TotalVariation(0.1 * length))).solve(25).image
        return image * length / photons

    assert relative(solved(length, photons), solved(1.0, 1.0)) < 1e-8


def test_a_hot_spot_is_near_the_minimiser_in_half_the_epochs_of_scalar_steps():
    A = Radon(tsp.ParallelBeam(turn(60), 64))
    activity = tsp.phantoms.shepp_logan(64).image()
    activity[20:25, 30:35] += 5
    factors = torch.exp(-A(0.05 * (activity > 0)))
    counts = tsp.phantoms.poisson_counts(30 * factors * A(activity) + 20)
    blocks = tsp.Block(fn.Poisson(counts, 20.0, factors), A).split(20)
    problem = tsp.Problem(blocks, fn.TotalVariation(0.05), fn.NonNegative())
    best = tsp.SPDHG(problem, steps="scalar").solve(1000).image
    ours, scalar = (
        tsp.SPDHG(problem, steps=steps).solve(500, Distance(best, 0.01)).epochs
        for steps in ("auto", "scalar")
    )
    assert 2 * ours <= scalar < 500


class Doubled(fn.Poisson):
    """Overrides a method, and so loses its parent's claims."""

    def terms(self, v):
        return 2 * super().terms(v)


def test_other_problems_keep_one_step_for_each_block():
    fit, tv = fn.Poisson(*counted(SLICE)), fn.TotalVariation(0.1)
    signed, same = SLICE @ Diagonal(random(7, 12) - 0.2), Identity((7, 12))
    problems = [
        emission(SLICE, Doubled(*counted(SLICE)), tv),
        emission(SLICE, fit, fn.TGV(0.1)),
        emission(SLICE, fit, fn.Wavelet(0.1)),
        emission(SLICE, fit, None, fn.TVProx(0.1)),
        emission(signed, fit, tv),
        emission(same, fn.Poisson(random(7, 12).round()), tv),
        tsp.Problem([tsp.Block(fit, SLICE), tsp.Block(fn.L1(fit.data), SLICE)], tv),
    ]
    solvers = [tsp.SPDHG(problem) for problem in problems]
    solvers += [tsp.SPDHG(emission(SLICE, fit, tv), steps=name) for name in ("scalar", "paper")]
    for step in itertools.chain.from_iterable((one.tau, *one.sigma) for one in solvers):
        assert step.numel() == 1


def stored_problem():
    A = Radon(tsp.ParallelBeam(turn(9), 12))
    counts = (torch.arange(9 * 12.0).reshape(9, 12) * 7) % 23
    return emission(A, fn.Poisson(counts, 2.0), fn.TotalVariation(0.5))


def test_a_checkpoint_from_the_release_with_scalar_steps_goes_on_to_the_minimiser():
    solver = tsp.SPDHG(stored_problem())
    solver.restore(ROOT / "tests/fixtures/checkpoint-poisson-v3.npz")
    assert solver.epoch == 12 and has_pixel_steps(solver)
    result = solver.solve(600, Gap(1e-4))
    right = tsp.SPDHG(stored_problem(), steps="paper").solve(3000).objective
    assert result.converged and abs(result.objective / right - 1) < 1e-4


def test_a_run_resumes_bit_for_bit(tmp_path):
    first, second = (tsp.SPDHG(stored_problem()) for _ in range(2))
    first.solve(9)
    first.save(tmp_path / "state.npz")
    second.restore(tmp_path / "state.npz")
    assert torch.equal(first.solve(20).image, second.solve(20).image)
