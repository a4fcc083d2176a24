"""The start that brings duals: its kernel, its model, where it is taken, and what it saves."""

import math

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from torchspdhg.arrays.cosines import CosineTransform, cosine_modes
from torchspdhg.ct import _dual_start
from torchspdhg.ct.plan import _whole
from torchspdhg.kernels.relaxed import RelaxedDuals
from torchspdhg.operators import Gradient, Radon

HALF_TURN = np.arange(300) * np.pi / 300


def scan_of(geometry, seed=0):
    phantom = tsp.phantoms.random_ellipses(geometry.image_shape, seed=seed)
    return tsp.phantoms.gaussian_noise(phantom.project(geometry), 0.02, seed=seed), geometry


@pytest.fixture
def starts(monkeypatch):
    """A list that grows with each dual start."""
    taken, bring = [], _whole.bring_duals
    monkeypatch.setattr(_whole, "bring_duals", lambda *given: taken.append(bring(*given)))
    return taken


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("seed", range(4))
def test_the_relaxed_step_is_its_formula(backend, seed):
    random = np.random.default_rng(seed)
    shape, dtype = (
        tuple(random.integers(1, 40, 2).tolist()),
        (torch.float32, torch.float64)[seed % 2],
    )
    table = torch.tensor([[0.5, 2, 3, 0, math.inf], [1.5, 0.3, 0.7, -0.2, 0.4]], dtype=dtype)
    weight, sigma, mu, lower, upper = table.T[..., None, None]
    K, out = Gradient(shape), torch.empty(2, *shape, dtype=dtype)
    duals = RelaxedDuals(K(out.zero_()), table, backend)
    for relaxation in (1.7, 1.7, 1.0):
        x, z = torch.tensor(random.normal(size=(2, 2, *shape)), dtype=dtype)
        p, s = duals.field.clone(), duals.slack.clone()
        new = p + sigma[:, None] * K(x)
        new *= (weight / new.norm(dim=1)).clamp(max=1)[:, None]
        slack = s + mu * x - mu * (s / mu + x).clamp(lower, upper)
        duals.step(x, z, relaxation, out)
        assert torch.allclose(out, z + K.T(2 * new - p) + 2 * slack - s, atol=2e-5)
        assert torch.allclose(duals.field, p.lerp(new, relaxation), atol=2e-5)
        assert torch.allclose(duals.slack, s.lerp(slack, relaxation), atol=2e-5)


def test_the_matrices_that_a_gpu_takes_are_the_transform_of_the_cpu():
    image = torch.tensor(np.random.default_rng(0).normal(size=(2, 13, 20)))
    by_matrices, fast = CosineTransform(image), CosineTransform(image)
    by_matrices._matrices = [torch.tensor(cosine_modes(side, side)) for side in (13, 20)]
    for inverse in (False, True):
        assert torch.allclose(by_matrices(image, inverse), fast(image, inverse))


@pytest.mark.parametrize("mode", [(2, 3), (8, 0), (10, 17), (30, 5)])
def test_the_model_is_about_the_projectors_own_gain(mode):
    A, modes = Radon(tsp.ParallelBeam(HALF_TURN, 92), (64, 64)), cosine_modes(64, 64)
    wave, frequencies = torch.tensor(np.outer(*modes[list(mode)])), np.arange(64) / 128
    modelled = 300 * _dual_start._gram_spectrum(frequencies, frequencies, 300)[mode]
    assert modelled == pytest.approx(float(A(wave).square().sum()), rel=0.25)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (tsp.ParallelBeam(HALF_TURN, 96), {}),
        (tsp.ParallelBeam(2 * HALF_TURN[::-1] + 1, 97, pixel_size=1e-5), {"allow_negative": True}),
        (tsp.ParallelBeam(HALF_TURN, 96), {"bounds": (0, 0.8), "image_shape": (100, 110)}),
        (tsp.ParallelBeam(HALF_TURN, 96), {"bounds": (0.01, None)}),
        (tsp.FanBeam(2 * HALF_TURN, 96, source_to_axis=300, source_to_detector=400), {}),
    ],
)
def test_it_saves_epochs_and_certifies_the_same_optimum(geometry, options, starts):
    scan = scan_of(geometry, 1)
    quick = tsp.reconstruct(*scan, **options)
    cold, exact = (
        tsp.reconstruct(*scan, **options, subsets=25, **stop)
        for stop in ({}, {"tol": 0, "epochs": 150})
    )
    assert len(starts) == 1 and quick.converged and quick.epochs <= cold.epochs - 5
    assert quick.objective * (1 - quick.gap) <= exact.objective <= quick.objective


def test_each_slice_of_a_stack_gets_its_own_weight_and_duals(starts):
    geometry = tsp.ParallelBeam(HALF_TURN, 64)
    stack = torch.stack([scan_of(geometry, 1)[0], 1e3 * scan_of(geometry, 2)[0]])
    together = tsp.reconstruct(stack, geometry)
    alone = torch.stack([tsp.reconstruct(own, geometry).objective for own in stack])
    assert len(starts) == 3 and torch.allclose(together.objective, alone, rtol=1e-3)


@pytest.mark.parametrize(
    ("angles", "options"),
    [
        (HALF_TURN[::4], {}),
        (HALF_TURN * 2 / 3, {}),
        *(
            (HALF_TURN, options)
            for options in (
                {"steps": "paper"},
                {"sampling": "uniform"},
                {"subsets": 10},
                {"tol": 0},
                {"start": None},
                {"fit": "huber"},
                {"prior": "tgv"},
                {"weights": torch.linspace(1, 2, 32)},
                {"support": torch.ones(32, 32).tril() > 0},
                {"smoothing": torch.tensor(1.0, requires_grad=True)},
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:stopped at the limit")
def test_it_is_left_out_where_its_model_fails_or_epochs_are_wanted(angles, options, starts):
    tsp.reconstruct(*scan_of(tsp.ParallelBeam(angles, 32)), epochs=1, **options)
    assert not starts


def test_rounds_that_diverge_leave_the_solver_as_it_was(monkeypatch):
    scan, spectrum = scan_of(tsp.ParallelBeam(HALF_TURN, 48)), _dual_start._gram_spectrum
    monkeypatch.setattr(_dual_start, "_gram_spectrum", lambda *given: spectrum(*given) / 20)
    spoilt = tsp.reconstruct(*scan)
    monkeypatch.setattr(_whole, "bring_duals", lambda *_: None)
    assert torch.equal(spoilt.image, tsp.reconstruct(*scan).image)


def test_a_warm_start_at_another_weight_is_no_slower_than_a_cold_one():
    scan = scan_of(tsp.ParallelBeam(HALF_TURN, 64))
    first = tsp.reconstruct(*scan)
    cold, warm = (
        tsp.reconstruct(*scan, tv=1.3 * first.settings["tv"], start=start)
        for start in ("fbp", first)
    )
    passes = [run.epochs + run.settings["start_rounds"] for run in (cold, warm)]
    assert warm.converged and passes[1] <= passes[0]
    assert "start_rounds" not in tsp.reconstruct(*scan, start=first).settings


@pytest.mark.filterwarnings("ignore:stopped at the limit")
def test_a_run_that_is_resumed_from_its_start_goes_on_alike(tmp_path):
    scan, path = scan_of(tsp.ParallelBeam(HALF_TURN, 48)), tmp_path / "state"
    tsp.reconstruct(*scan, epochs=0, tol=1e-4, checkpoint=path)
    resumed = tsp.reconstruct(*scan, tol=1e-4, checkpoint=path, resume=True)
    assert torch.equal(resumed.image, tsp.reconstruct(*scan, tol=1e-4).image)
