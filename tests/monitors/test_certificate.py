"""Ways to make the certificate lie, none of which may work."""

import errno
import io
import tempfile
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchspdhg as tsp
from tests.helpers import (
    ROOT,
    cvx_tv,
    dense,
    every_geometry,
    minimise,
    random,
    small_scan,
    turn,
    tv_problem,
)
from torchspdhg import functionals as fn
from torchspdhg import operators as op
from torchspdhg.monitors import Gap, Monitor

pytestmark = pytest.mark.filterwarnings("ignore:stopped at the limit")

SINOGRAM, GEOMETRY = small_scan(16, 12)
RADON = op.Radon(GEOMETRY)


def problem_of(f, A=RADON, g=None):
    return tsp.Problem(tsp.Block(f, A).split(4), fn.TotalVariation(0.5), g or fn.NonNegative())


@pytest.mark.parametrize("ndim", [2, 3])
def test_tv_as_a_prox_on_a_cone_beam_volume(ndim):
    A, x = op.Radon(every_geometry(6, 8, 4)["cone"], (3, 5, 6)), cp.Variable(90)
    b = A(random(3, 5, 6).round()) + random(*A.range_shape, seed=1)
    slices = [cvx_tv(x[k : k + 30], (5, 6)) for k in (0, 30, 60)]
    tv = cvx_tv(x, (3, 5, 6)) if ndim == 3 else sum(slices)
    optimum = minimise(cp.sum_squares(dense(A) @ x - b.numpy().ravel()) / 2 + 0.5 * tv, [x >= 0])
    problem = tsp.Problem(tsp.Block(fn.LeastSquares(b), A).split(2), g=fn.TVProx(0.5, ndim=ndim))
    result = tsp.SPDHG(problem).solve(1000, Gap(1e-3, every=5))
    assert result.certified and result.converged
    assert (result.history["gap"] >= 1 - optimum / result.history["objective"] - 1e-9).all()


def test_no_kernel_trusts_a_shape():
    x, solver = torch.ones(1, 16, 16), tsp.SPDHG(tv_problem())
    for call in (
        lambda: RADON.forward(torch.ones(1, 4, 4)),
        lambda: RADON.transpose(torch.ones(1, 3, 16)),
        lambda: RADON.forward_into(x, torch.ones(1, 2, 16)),
        lambda: RADON.forward_into(x, torch.ones(1, 12, 16).double()),
        lambda: RADON.forward_into(x.transpose(1, 2), torch.ones(1, 12, 16)),
        lambda: tsp.Problem(tsp.Block(fn.L2(), RADON), g=fn.TVProx(1.0, ndim=3)),
    ):
        with pytest.raises(tsp.InputError):
            call()
    rows = tsp.SPDHG(tsp.problems.ridge(random(4, 3), random(4), 1.0))
    for running in (solver, rows):
        running._state.y[-1] = running.y[-1][:1].clone()
        with pytest.raises(tsp.InputError, match="the kernel needs"):
            running.step()


def changed_in_one_ray():
    sinogram = SINOGRAM.clone()
    sinogram[3, 8] *= 1.0001
    return sinogram


@pytest.mark.parametrize(
    "other",
    [
        problem_of(fn.Huber(SINOGRAM, 0.02)),
        problem_of(fn.LeastSquares(SINOGRAM)),
        problem_of(fn.Huber(changed_in_one_ray(), 1.0)),
        problem_of(fn.Huber(SINOGRAM, 1.0), op.Radon(GEOMETRY.replace(center=7.5001))),
        problem_of(fn.Huber(SINOGRAM, 1.0), g=fn.Box(0, 1)),
        *(
            tsp.Problem(tsp.Block(fn.Huber(SINOGRAM, 1.0), RADON).split(4), prior, fn.NonNegative())
            for prior in (fn.TotalVariation(0.5, isotropic=False), fn.HuberTV(0.5, 0.1))
        ),
    ],
)
def test_a_checkpoint_of_any_other_problem_is_refused(other, tmp_path):
    solver = tsp.SPDHG(problem_of(fn.Huber(SINOGRAM, 1.0)))
    solver.solve(8, Gap())
    solver.save(tmp_path / "state")
    tsp.SPDHG(problem_of(fn.Huber(SINOGRAM.clone(), 1.0))).restore(tmp_path / "state")
    with pytest.raises(tsp.InputError, match="other data or other settings"):
        tsp.SPDHG(other).restore(tmp_path / "state")


def test_a_bound_is_not_restored_where_the_identity_is_incomplete(tmp_path):
    def solver(scale):
        A = op.FunctionOperator(lambda x: scale * RADON(x), (16, 16), non_negative=True)
        return tsp.SPDHG(problem_of(fn.LeastSquares(SINOGRAM), A))

    (first := solver(1.0)).solve(16, Gap(0, 8))
    first.save(tmp_path / "state")
    with pytest.raises(tsp.InputError, match="other data"):
        solver(1.01).restore(tmp_path / "state")
    (same := solver(1.0)).restore(tmp_path / "state")
    (old := tsp.SPDHG(tv_problem(8, 6, 3))).restore(ROOT / "tests/fixtures/checkpoint-v1.npz")
    for resumed in (same, old):
        assert "spent" in resumed._restored["0-Gap"]
        assert "bound" not in resumed._restored["0-Gap"]


def one_pixel_wrong(y):
    image = RADON.T(y)
    image[5, 5] *= 1.5
    return image


@pytest.mark.parametrize(
    "transpose",
    [
        lambda y: op.Blur(torch.ones(3, 3) / 9, (16, 16))(RADON.T(y)),
        lambda y: 1.01 * RADON.T(y),
        one_pixel_wrong,
    ],
)
def test_a_wrong_transpose_gets_no_gap(transpose):
    A = op.FunctionOperator(RADON, (16, 16), transpose, non_negative=True)
    with pytest.warns(tsp.TorchspdhgWarning, match="dot test"):
        result = tsp.SPDHG(problem_of(fn.LeastSquares(SINOGRAM), A)).solve(40, Gap())
    assert (result.certified, result.converged, float(result.gap)) == (False, False, np.inf)


def test_a_right_transpose_is_certified():
    A = op.FunctionOperator(RADON, (16, 16), RADON.T)
    result = tsp.SPDHG(problem_of(fn.LeastSquares(SINOGRAM), A)).solve(1000, Gap())
    assert result.certified and result.converged


def test_a_bound_above_the_objective_withdraws_the_certificate():
    class Overrated(fn.LeastSquares):
        def conjugate_terms(self, y):
            return super().conjugate_terms(y) - y * y / 4

        def dual_domain(self):
            return fn.DualDomain()

    with pytest.warns(tsp.TorchspdhgWarning, match="above the objective"):
        result = tsp.SPDHG(problem_of(Overrated(SINOGRAM))).solve(200, Gap(1e-6, every=50))
    assert (result.certified, result.converged, float(result.gap)) == (False, False, np.inf)


def test_an_infeasible_slope_has_no_finite_conjugate_even_where_the_image_is_zero():
    (gap := Gap()).start(solver := tsp.SPDHG(tv_problem()))
    slope = -torch.ones_like(solver.x)
    gap._repair._share_needed = lambda z: torch.tensor(0.0)
    assert gap._repair.lower_bound(solver.y, -slope, solver.x) == 0
    slope[3, 3] = 0.01
    assert gap._repair.lower_bound(solver.y, -slope, solver.x) == -torch.inf


def test_duals_that_the_repair_left_infeasible_give_no_bound(monkeypatch):
    optimum = float(tsp.SPDHG(tv_problem()).solve(1000, Gap(1e-4)).objective)
    monkeypatch.setattr(
        "torchspdhg.certificate._repair.Repair._share_needed", lambda self, z: 0 * z[0, 0]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        history = tsp.SPDHG(tv_problem()).solve(12, Gap(0, every=1)).history
    assert (history["gap"] >= 1 - optimum / history["objective"]).all()


class Boastful(Monitor):
    def measure(self, solver):
        return {"gap": torch.tensor(0.0), "objective": torch.tensor(0.0)}


def test_a_reading_named_gap_proves_nothing():
    alone = tsp.SPDHG(tv_problem()).solve(2, Boastful())
    assert (alone.certified, float(alone.gap)) == (False, np.inf)
    assert alone.objective > 0
    for monitors in ([Gap(), Boastful()], [Boastful(), Gap()]):
        result = tsp.SPDHG(tv_problem()).solve(2, monitors)
        assert result.certified and not result.converged
        assert result.history["gap"][-1] == float(result.gap) > 0.01


def test_one_gap_serves_two_solvers_in_turn(tmp_path):
    gap, small, large = Gap(1e-3), tsp.SPDHG(tv_problem(tv=0.1)), tsp.SPDHG(tv_problem(tv=5.0))
    small.solve(1, gap)
    assert large.solve(500, gap).converged
    small.save(tmp_path / "state")
    (resumed := tsp.SPDHG(tv_problem(tv=0.1))).restore(tmp_path / "state")
    for solver in (small, resumed):
        result = solver.solve(2, gap)
        assert result.certified and result.gap > 0.1


@pytest.mark.parametrize(("scale", "weight"), [(1e-23, 1), (1e-12, 1e-20), (1e22, 1)])
def test_data_whose_squares_leave_float32_are_refused(scale, weight):
    problem = tsp.Problem(
        tsp.Block(fn.LeastSquares(scale * SINOGRAM, weight), RADON), g=fn.NonNegative()
    )
    with pytest.raises(tsp.InputError, match="float64"):
        tsp.SPDHG(problem).solve(8, Gap())
    assert tsp.reconstruct(scale * SINOGRAM.double(), GEOMETRY).converged


@pytest.mark.parametrize("offset", [1e3, 1e5])
@pytest.mark.parametrize("term", ["cost", "level"])
def test_rounding_is_covered_where_large_terms_cancel(term, offset):
    # Both have a closed-form optimum, against which float32 rounds visibly.
    b, A = random(400, dtype=torch.float32) - 0.5, op.Identity((400,))
    if term == "cost":
        held = torch.arange(400) < 200
        cost = torch.where(held, offset * (1 + b) * (-1) ** torch.arange(400), 0)
        cost[199] -= cost.sum()
        g = fn.Box(torch.where(held, 0.7, 0.0), torch.where(held, 0.7, 1.0), cost=cost)
    else:
        b = b + offset
        g = fn.LeastSquares(b.flip(0), 3.0)
    problem = tsp.Problem(tsp.Block(fn.LeastSquares(b), A), g=g)
    exact = tsp.Problem(tsp.Block(fn.LeastSquares(b.double()), A), g=problem.g)
    optimum, true = float(exact.objective(exact.g.prox(b.double(), 1.0))), []

    def record(solver):
        true.append(1 - optimum / float(exact.objective(solver.x.double())))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tsp.SPDHG(problem).solve(120, Gap(0, every=1), record)
    assert result.certified
    assert (result.history["gap"] >= np.array(true)).all()
    assert result.gap > torch.finfo(torch.float32).eps


@pytest.mark.parametrize("how", ["function", "matrix", "product", "signed"])
def test_a_lone_large_singular_value_is_not_missed(how):
    side = 2048 if how == "function" else 300
    factors = torch.ones(side, side)
    factors[7, 11] = 2
    A = {
        "function": lambda: op.FunctionOperator(
            lambda x: factors * x, (side, side), lambda y: factors * y
        ),
        "matrix": lambda: op.Matrix(scipy.sparse.diags_array(factors.numpy().ravel())),
        "product": lambda: op.Diagonal(factors) @ op.Identity((side, side)),
        "signed": lambda: (
            op.Diagonal(factors * random(side, side).sub(0.5).sign()) @ op.Identity((side, side))
        ),
    }[how]()
    assert 2 <= A.norm() < 2.011


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1.001, 1.02, 1.5]))
def test_norms_lie_just_above_the_truth(seed, signed, lead):
    values = random(300, seed=seed)
    values[seed % 300] = lead
    turned = (
        torch.linalg.qr(random(300, 300, seed=seed) - 0.5).Q if signed else torch.eye(300).double()
    )
    assert lead <= op.Matrix(turned * values).norm() < 1.005 * lead


@pytest.mark.parametrize("wrapped", [False, True])
def test_poisson_on_an_fft_blur_has_a_finite_objective(wrapped):
    blur, image = op.Blur(torch.ones(7, 7) / 49, (32, 32), method="fft"), torch.zeros(32, 32)
    image[10:14, 12:20] = 40
    spectrum = torch.fft.rfft2(torch.ones(7, 7) / 49, (32, 32))
    own = op.FunctionOperator(
        lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * spectrum), (32, 32), non_negative=True
    )
    A = own if wrapped else blur
    problem = tsp.Problem(
        tsp.Block(fn.Poisson(tsp.phantoms.poisson_counts(A(image))), A),
        fn.TotalVariation(0.05),
        fn.NonNegative(),
    )
    assert problem.objective(image).isfinite()
    result = tsp.SPDHG(problem).solve(300, Gap(0))
    assert result.certified and result.gap < 0.1


@pytest.mark.parametrize(("peak", "background"), [(3, 0.0), (3, 0.1), (30, 0.0)])
def test_the_default_gap_stops_low_counts_about_as_soon_as_a_close_watch(peak, background):
    A = op.Radon(tsp.ParallelBeam(turn(48), 48))
    means = A(tsp.phantoms.random_ellipses(48).image())
    counts = tsp.phantoms.poisson_counts(peak * means / means.max() + background)
    problem = tsp.Problem(
        tsp.Block(fn.Poisson(counts, background), A).split(12),
        fn.TotalVariation(3 / peak**0.5),
        fn.NonNegative(),
    )
    close, default = (tsp.SPDHG(problem).solve(1500, Gap(1e-3, every)) for every in (8, None))
    assert close.converged and default.converged
    assert default.epochs <= 1.3 * close.epochs + 8


SHAPE = (4, 5)
OPERATORS = {
    "parallel": lambda seed: op.Radon(tsp.ParallelBeam(turn(7) + seed, 6, center=2.2), SHAPE),
    "wedge": lambda seed: op.Radon(tsp.ParallelBeam(turn(4, 40), 3), SHAPE),
    "fan": lambda seed: op.Radon(every_geometry(5, 6)["fan"], SHAPE),
    "blur": lambda seed: op.Blur(random(3, 3, seed=seed), SHAPE, "zero", "fft"),
    "signed": lambda seed: op.Blur(random(3, 2, seed=seed) - 0.3, SHAPE),
    "function": lambda seed: op.FunctionOperator(lambda x: x.cumsum(0), SHAPE),
}


def drawn_fit(kind, b, weights, keep, v):
    w = cp.Constant((weights * keep).numpy().ravel())
    misfit = v - b.numpy().ravel()
    if kind == "poisson":
        counts = b.abs().round()
        right = keep.double().numpy().ravel() @ cp.kl_div(counts.numpy().ravel(), v + 0.5)
        return lambda s: fn.Poisson(s * counts, s * 0.5, 1.0, keep), right, 1
    return {
        "squares": (lambda s: fn.LeastSquares(s * b, weights, keep), w @ cp.square(misfit) / 2, 2),
        "huber": (
            lambda s: fn.Huber(s * b, s * 0.2, weights, keep),
            w @ cp.huber(misfit, 0.2) / 2,
            2,
        ),
        "l1": (lambda s: fn.L1(s * b, weights, keep), w @ cp.abs(misfit), 1),
    }[kind]


@settings(max_examples=60)
@given(
    operator=st.sampled_from(list(OPERATORS)),
    fit=st.sampled_from(["squares", "squares", "huber", "l1", "poisson"]),
    prior=st.sampled_from(["tv", "anisotropic", "prox", "none"]),
    bounds=st.sampled_from(
        [(0, np.inf), (0, np.inf), (-np.inf, np.inf), (0.1, 1.2), (0.3, np.inf)]
    ),
    masked=st.sampled_from([0, 0.3]),
    scale=st.sampled_from([1, 1e-9, 1e7]),
    sampling=st.sampled_from(["joint", "uniform", "importance", "balanced", "shuffled", "joint:2"]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    seed=st.integers(0, 99),
)
def test_every_certified_gap_holds_against_cvxpy(
    operator, fit, prior, bounds, masked, scale, sampling, dtype, seed
):
    A, x, weight = OPERATORS[operator](seed), cp.Variable(20), 0.05 * 2 ** (seed % 6)
    if fit == "poisson" and (operator == "signed" or bounds[0] < 0):
        fit = "huber"
    b = A(2 * random(*SHAPE, seed=seed).round()) + random(*A.range_shape, seed=seed + 1) - 0.5
    weights, keep = 0.5 + random(*b.shape, seed=2), random(*b.shape, seed=seed + 2) >= masked
    make, objective, degree = drawn_fit(fit, b, weights, keep, dense(A) @ x)
    objective += (prior != "none") * weight * cvx_tv(x, SHAPE, prior != "anisotropic")
    limits = [x >= bounds[0]] * (bounds[0] > -np.inf) + [x <= bounds[1]] * (bounds[1] < np.inf)
    optimum, true = minimise(objective, limits), []
    # The objective is homogeneous, so one answer from CVXPY serves every scale.
    f, box = (
        make(scale).mapped(lambda array: array.to(dtype)),
        fn.Box(*np.multiply(scale, bounds).tolist()),
    )
    weight *= scale ** (degree - 1)
    tv = fn.TotalVariation(weight, prior == "tv") if prior in ("tv", "anisotropic") else None
    problem = tsp.Problem(
        tsp.Block(f, A).split(2), tv, fn.TVProx(weight, box) if prior == "prox" else box
    )

    def record(solver):
        x.value = solver.x.double().numpy().ravel() / scale
        true.extend([objective.value] * (solver.epoch % 10 == 0))

    with warnings.catch_warnings():
        warnings.simplefilter("error", tsp.TorchspdhgWarning)
        result = tsp.SPDHG(problem, sampling, seed=seed).solve(80, Gap(0, every=10), record)
    assert result.certified or prior == "none" or operator == "signed"
    if result.certified:
        assert (result.history["gap"] * true >= np.array(true) - optimum - 1e-7).all()


def lending_problem():
    geometry = tsp.ConeBeam(2 * turn(40), (16, 20), source_to_axis=60, source_to_detector=90)
    data = tsp.phantoms.gaussian_noise(
        tsp.phantoms.random_ellipses((16, 20, 20)).project(geometry), 0.02
    )
    blocks = tsp.Block(fn.LeastSquares(data), op.Radon(geometry)).split(10)
    return tsp.Problem(blocks, fn.TotalVariation(0.5), fn.NonNegative())


@pytest.mark.parametrize("disk", ["roomy", "full"])
def test_working_in_the_solvers_own_arrays_changes_nothing(disk, monkeypatch):
    def opened(**options):
        files.append(make(**options))
        if disk == "full":
            raise OSError(errno.ENOSPC, "No space left on device")
        return files[-1]

    copying = tsp.SPDHG(lending_problem()).solve(12, Gap(0, 3))
    files, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", opened)
    monkeypatch.setattr("torchspdhg.storage._whole._LENT_FROM", 0)
    lending = tsp.SPDHG(lending_problem()).solve(12, Gap(0, 3))
    assert files and torch.equal(lending.image, copying.image)
    assert np.array_equal(lending.history["gap"], copying.history["gap"])
    for file in files:
        file.close()


def test_an_interrupted_polish_gives_the_solvers_arrays_back(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    solver = tsp.SPDHG(lending_problem())
    solver.solve(6)
    before = {name: value.clone() for name, value in solver.variables().items()}
    monkeypatch.setattr("torchspdhg.storage._whole._LENT_FROM", 0)
    monkeypatch.setattr("torchspdhg.certificate._polish.Polish._seek_feasibility", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(6, Gap(0, 1))
    assert all(torch.equal(value, before[name]) for name, value in solver.variables().items())


def test_a_result_keeps_its_duals_when_its_solver_goes_on():
    solver = tsp.SPDHG(lending_problem())
    early = solver.solve(3)
    duals = [y.clone() for y in early.iterates.y]
    solver.solve(6)
    assert all(map(torch.equal, duals, early.iterates.y)) and not torch.equal(duals[0], solver.y[0])


@pytest.mark.parametrize("shape", [(23, 9), (11, 6, 7)])
def test_sums_in_bands_are_those_of_the_whole(shape, monkeypatch):
    data = torch.rand(2, *shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    problem = tsp.Problem(
        tsp.Block(fn.LeastSquares(data), op.Identity(shape)),
        fn.TotalVariation(0.1),
        fn.NonNegative(),
    )
    whole = tsp.SPDHG(problem).solve(8, Gap(0, 8))
    monkeypatch.setattr("torchspdhg.certificate._terms._BAND", 100)
    banded = tsp.SPDHG(problem).solve(8, Gap(0, 8))
    assert torch.allclose(banded.objective, problem.objective(banded.image), rtol=1e-12)
    assert torch.allclose(banded.gap, whole.gap, rtol=1e-6)


def test_a_thin_bright_shell_is_certified_soon_after_it_has_converged():
    """A polish that turns TV's dual at strong edges spends several times `tol` there."""
    geometry = tsp.ConeBeam(
        2 * turn(48), (48, 48), source_to_axis=96, source_to_detector=192, pixel_size=2
    )
    data = tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan((48,) * 3).project(geometry), 0.01)
    result = tsp.reconstruct(data, geometry)
    assert result.converged and result.epochs <= 27


@pytest.mark.parametrize(
    ("name", "rows", "most"), [("cone-slab", "30:46", 90), ("long-object", None, 80)]
)
def test_voxels_that_few_rays_see_do_not_stall_the_certificate(data, name, rows, most):
    cone = {"source_to_axis": 130, "source_to_detector": 260, "pixel_size": 2}
    scan = tsp.load(data / "reports" / name / "scan.h5", rows=rows, **cone)
    assert tsp.reconstruct(scan, epochs=most).converged


@pytest.mark.parametrize("bounds", [(-0.01, None), (-1, None), (0.01, None), (0.1, 0.5), (-1, 0.5)])
def test_a_lower_bound_other_than_zero_is_certified_as_soon(bounds):
    geometry = tsp.ParallelBeam(turn(60), 64)
    data = tsp.phantoms.gaussian_noise(tsp.phantoms.shepp_logan(64).project(geometry), 0.02)
    result, usual = (tsp.reconstruct(data, geometry, bounds=own) for own in (bounds, (0, None)))
    assert result.converged and result.epochs <= 3 * usual.epochs


def test_an_interrupt_while_a_lent_array_returns_leaves_it_whole(monkeypatch):
    class Interrupted(io.BytesIO):
        calls = 0

        def readinto(self, values):
            self.calls += 1
            if self.calls == 1:
                raise KeyboardInterrupt
            return super().readinto(values)

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Interrupted())
    monkeypatch.setattr("torchspdhg.storage._whole._LENT_FROM", 0)
    array = torch.arange(9.0)
    with pytest.raises(KeyboardInterrupt), lending_problem().storage.lent(array) as own:
        own.zero_()
    assert own is array and torch.equal(array, torch.arange(9.0))
