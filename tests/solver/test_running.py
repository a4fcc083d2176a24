import gc
import weakref

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import random, relative, small_scan, tv_problem
from torchspdhg import functionals as fn
from torchspdhg.monitors import Change, Distance, Gap, Objective
from torchspdhg.operators import Identity, Matrix, Radon


def test_a_seed_repeats_and_leaves_the_global_generators_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    images = [tsp.SPDHG(tv_problem(), seed=seed).solve(3).image for seed in (1, 1, 2)]
    assert torch.equal(images[0], images[1])
    assert not torch.equal(images[0], images[2])
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


def test_one_block_is_deterministic():
    assert torch.equal(
        *(tsp.SPDHG(tv_problem(subsets=1), seed=seed).solve(5).image for seed in (1, 2))
    )


def test_how_a_run_ends():
    with pytest.warns(tsp.TorchspdhgWarning, match="limit of 3 epochs"):
        limited = tsp.SPDHG(tv_problem()).solve(3, Gap(1e-9))
    assert (limited.ended, limited.epochs, limited.converged) == ("epochs", 3, False)
    assert "epoch limit" in repr(limited)
    asked = tsp.SPDHG(tv_problem()).solve(50, Gap(), callback=lambda solver: solver.epoch == 4)
    assert (asked.ended, asked.epochs) == ("callback", 4)
    assert 0 < asked.gap <= 1.001
    assert tsp.SPDHG(tv_problem()).solve(500, Change(1e-3)).history["change"][-1] <= 1e-3


def test_history_has_the_right_values_by_epoch_and_second():
    problem, reference, images = tv_problem(), random(16, 16), []
    monitors = [Distance(reference), Change(), Objective(every=2)]
    history = (
        tsp.SPDHG(problem)
        .solve(4, monitors, lambda solver: images.append(solver.x.clone()))
        .history
    )
    assert history["epoch"].tolist() == [1, 2, 3, 4]
    assert (np.diff(history["seconds"]) > 0).all()
    assert history["distance"] == pytest.approx(
        [relative(image, reference) for image in images], rel=1e-5
    )
    assert history["change"][-1] == pytest.approx(relative(images[2], images[3]), rel=1e-4)
    assert np.isnan(history["objective"][::2]).all()
    assert history["objective"][-1] == pytest.approx(float(problem.objective(images[-1])))


def test_monitors_do_not_disturb_the_run():
    assert torch.equal(
        *(
            tsp.SPDHG(tv_problem()).solve(12, monitors).image
            for monitors in ([], [Gap(0, 1), Change()])
        )
    )


def test_the_default_gap_polishes_once_and_foresees_the_end(monkeypatch):
    sinogram, geometry = small_scan(48, 60)
    solver = tsp.SPDHG(
        tsp.Problem(
            tsp.Block(fn.LeastSquares(sinogram), Radon(geometry)).split(30),
            fn.TotalVariation(2),
            fn.NonNegative(),
        )
    )
    views = []
    for name in ("_project", "_backproject"):
        original = getattr(Radon, name)
        monkeypatch.setattr(
            Radon, name, lambda A, *rest, f=original: views.append(len(A.geometry)) or f(A, *rest)
        )
    ends = []
    result = solver.solve(300, Gap(1e-3), lambda run: ends.append(run.epoch + run.epochs_left))
    assert result.converged
    assert 0 < sum(views) / (2 * 60) - result.epochs <= 7
    assert ends[4:] == pytest.approx([result.epochs] * (result.epochs - 4), rel=0.35)
    assert result.epochs <= 1.5 * tsp.SPDHG(solver.problem).solve(300, Gap(1e-3, every=1)).epochs


def test_a_finished_run_frees_its_memory_without_the_collector():
    solvers = []
    gc.disable()
    try:
        tsp.reconstruct(
            *small_scan(), monitors=[Objective()], callback=lambda s: solvers.append(weakref.ref(s))
        )
        assert solvers[0]() is None
    finally:
        gc.enable()


def test_divergence_keeps_the_last_good_image():
    solver = tsp.SPDHG(
        tsp.Problem(tsp.Block(fn.LeastSquares(torch.ones(3)), Identity((3,)))),
        steps=tsp.steps.Fixed(9, 9, False),
    )
    with pytest.warns(tsp.TorchspdhgWarning, match="NaN or infinity.*steps"):
        result = solver.solve(500)
    assert (result.ended, result.converged) == ("diverged", False)
    assert result.epochs > 0
    assert result.image.isfinite().all()
    assert torch.equal(solver.x, result.image)


@pytest.mark.parametrize(("sampling", "steps"), [("joint", "auto"), ("balanced", "diagonal")])
@pytest.mark.parametrize("stop", [5, 16, 53])
def test_a_resumed_run_is_bit_identical(stop, sampling, steps, tmp_path):
    def solver():
        return tsp.SPDHG(tv_problem(24, 24, 12), sampling, steps, seed=3)

    whole, first, second = solver().solve(60, Gap(0)), solver(), solver()
    first.solve(60, Gap(0), lambda running: running.epoch == stop)
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    resumed = second.solve(60, Gap(0))
    assert torch.equal(resumed.image, whole.image)
    assert np.array_equal(resumed.history["gap"], whole.history["gap"])


def test_a_foreign_or_damaged_checkpoint_is_refused(tmp_path):
    path = tmp_path / "state"
    tsp.SPDHG(tv_problem()).save(path)
    others = [tv_problem(tv=0.6), tv_problem(seed=1), tv_problem(subsets=3)]
    for solver in [
        *map(tsp.SPDHG, others),
        tsp.SPDHG(tv_problem(), seed=1),
        tsp.SPDHG(tv_problem(), "uniform"),
    ]:
        with pytest.raises(tsp.InputError, match="other data or other settings"):
            solver.restore(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(tsp.InputError, match="not a readable checkpoint"):
        tsp.SPDHG(tv_problem()).restore(path)


def test_autograd_follows_unrolled_steps():
    sinogram, geometry = small_scan(6, 4, dtype=torch.float64)

    def image(weight, data):
        blocks = tsp.Block(fn.LeastSquares(data), Radon(geometry)).split(2)
        return (
            tsp.SPDHG(
                tsp.Problem(blocks, fn.TotalVariation(weight), fn.NonNegative()), steps="auto:0.5"
            )
            .solve(3)
            .image
        )

    inputs = torch.tensor(0.05, dtype=torch.float64, requires_grad=True), sinogram.requires_grad_()
    assert torch.autograd.gradcheck(image, inputs, fast_mode=True)


def test_data_of_the_wrong_shape_is_not_broadcast():
    with pytest.raises(tsp.InputError, match=r"\(4, 1\)"):
        tsp.Block(fn.LeastSquares(torch.ones(4, 1)), Matrix(np.ones((4, 2))))
