"""Claims, and what can be added from outside the package."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import python, random, relative, small_scan, turn, tv_problem, write_exchange
from torchspdhg import functionals as fn
from torchspdhg import operators as op
from torchspdhg.monitors import Gap

SINOGRAM, GEOMETRY = small_scan(12, 10, dtype=torch.float64)


def doubled(kind):
    class Doubled(kind):
        def forward(self, x):
            return 2 * super().forward(x)

        def transpose(self, y):
            return 2 * super().transpose(y)

    return Doubled


def solved(A, f=None, regularizer=None, g=None, **options):
    blocks = tsp.Block(f or fn.LeastSquares(SINOGRAM), A).split(3)
    problem = tsp.Problem(blocks, regularizer or fn.TotalVariation(0.3), g or fn.NonNegative())
    return tsp.SPDHG(problem, **options).solve(3000, Gap(1e-4))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (op.Radon, (GEOMETRY,)),
        (op.Matrix, (random(6, 4),)),
        (op.Blur, (random(3, 3), (6, 5))),
        (op.Gradient, ((6, 5),)),
        (op.Identity, ((6, 5),)),
    ],
)
def test_an_overriding_operator_is_honoured_in_subsets_and_norms(kind, arguments):
    plain, changed = kind(*arguments), doubled(kind)(*arguments)
    x = random(*plain.domain_shape)
    assert relative(changed.split(2)[1](x), 2 * plain(x)[1::2]) < 1e-12
    assert changed.norm(x) == pytest.approx(2 * plain.norm(x), rel=0.01)
    assert not changed.exact_transpose
    assert changed.fused_form() is changed.identity() is None


def test_an_overriding_radon_is_solved_and_certified_as_it_is():
    found, right = solved(doubled(op.Radon)(GEOMETRY)), solved(2 * op.Radon(GEOMETRY))
    assert found.certified and found.converged
    assert float(found.objective) == pytest.approx(float(right.objective), rel=2e-4)


class Capped:
    def prox(self, v, step):
        return v.clamp(0, 0.2)


@pytest.mark.filterwarnings("ignore:stopped at the limit")
@pytest.mark.parametrize("how", ["mix-in", "instance"])
def test_an_overriding_constraint_is_honoured_and_not_certified(how):
    g = type("Mixed", (Capped, fn.NonNegative), {})() if how == "mix-in" else fn.NonNegative()
    if how == "instance":
        g.prox = Capped().prox
    problem = tsp.Problem(
        tsp.Block(fn.LeastSquares(SINOGRAM), op.Radon(GEOMETRY)), fn.TotalVariation(0.3), g
    )
    result = tsp.SPDHG(problem).solve(30, Gap())
    assert (float(result.image.max()), result.certified) == (0.2, False)


def test_an_overriding_fit_or_gradient_leaves_the_fused_step():
    class Shifted(fn.LeastSquares):
        def terms(self, v):
            return super().terms(v - 1)

        def conjugate_terms(self, y):
            return super().conjugate_terms(y) + y

        def prox_conjugate(self, y, step):
            return super().prox_conjugate(y - step, step)

        def dual_domain(self):
            return fn.DualDomain()

    A = op.Radon(GEOMETRY)
    found, right = solved(A, Shifted(SINOGRAM)), solved(A, fn.LeastSquares(SINOGRAM + 1))
    assert found.certified
    assert float(found.objective) == pytest.approx(float(right.objective), rel=2e-4)
    ((norm, _),) = fn.TotalVariation(0.15).pairs((12, 12))
    found = solved(A, regularizer=tsp.Block(norm, doubled(op.Gradient)((12, 12))))
    assert float(found.objective) == pytest.approx(float(solved(A).objective), rel=2e-4)


def test_a_subclass_that_changes_no_behaviour_keeps_its_claims():
    class Named(op.Radon):
        def __repr__(self):
            return "ours"

    assert Named(GEOMETRY).exact_transpose and fn.L2().dual_domain() and fn.Zero().fused_form()


def test_subsets_keep_the_rays_of_a_geometry_that_counts_its_views():
    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Creeping(tsp.ParallelBeam):
        def frames(self):
            frames = super().frames()
            return frames._replace(detector=0.1 * np.arange(len(self))[:, None] * frames.u)

    A, x = op.Radon(Creeping(turn(9), 16)), random(16, 16, dtype=torch.float32)
    assert torch.equal(A.split(3)[2](x), A(x)[2::3])
    assert relative(A(x), op.Radon(A.geometry, backend="torch")(x)) < 1e-5
    assert A.geometry.orbit is None


class FirstOften(tsp.sampling.Sampling):
    def probabilities(self, problem):
        weights = np.array([3.0] + [1.0] * (problem.data_count - 1))
        return weights / weights.sum()


class Halved(tsp.steps.StepRule):
    def sizes(self, problem, schedule):
        sigmas = 1 / problem.norms()
        tau = 0.5 / schedule.heaviest(problem.norms() / schedule.probabilities)
        return tsp.steps.StepSizes.constant(problem, tau, sigmas)


def test_a_sampling_and_a_step_rule_of_ones_own(cli):
    tsp.sampling.register("first-often", FirstOften())
    tsp.steps.register("halved", Halved())
    try:
        solver = tsp.SPDHG(tv_problem(), "first-often", "halved")
        assert solver.probabilities == pytest.approx([0.5, 1 / 6, 1 / 6, 1 / 6, 1])
        assert solver.solve(3000, Gap(1e-2)).converged
        assert cli("demo", "--size", 16, "--sampling", "first-often", "--epochs", 2)[0] == 0
        with pytest.raises(tsp.InputError, match="built in"):
            tsp.steps.register("auto", Halved())
    finally:
        tsp.sampling._BY_NAME._added.clear()
        tsp.steps._BY_NAME._added.clear()


def test_an_order_cannot_lead_a_kernel_astray():
    class Beyond(tsp.sampling.Sampling):
        def schedule(self, problem):
            even = np.full(problem.count, 1 / problem.count)
            return tsp.sampling.Schedule(
                even, problem.count, problem.data_count, 1, lambda n, _: [n]
            )

    with pytest.raises(tsp.InputError, match="block numbers"):
        tsp.SPDHG(tsp.problems.ridge(random(4, 3), random(4), 1.0), Beyond()).solve(1)


PLUG_IN = """
import numpy as np
import torchspdhg as tsp

class Raw(tsp.readers.Reader):
    suffixes = (".raw",)

    def recognizes(self, path, head):
        return head.startswith(b"OURS")

    def read(self, path, options):
        frames = tsp.readers.Stack(np.memmap(path, "<f4", "r", 4, (10, 12)), ("views", "bins"))
        return tsp.readers.Source("Ours", frames, defaults={"angles": "0:180", "center": 5.5})

tsp.readers.register("ours", Raw())
"""


def test_an_installed_reader_reaches_the_command_line(tmp_path):
    (tmp_path / "ours.py").write_text(PLUG_IN)
    (record := tmp_path / "ours-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: ours\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[torchspdhg.plugins]\nours = ours\n")
    (tmp_path / "a.raw").write_bytes(b"OURS" + SINOGRAM.float().numpy().tobytes())
    arguments = "-m", "torchspdhg", "inspect", tmp_path / "a.raw", "--json"
    facts = json.loads(python(*arguments, env={"PYTHONPATH": str(tmp_path)}).stdout)
    assert (facts["format"], facts["shape"]["bins"]) == ("Ours", 12)


@dataclasses.dataclass(frozen=True)
class UnitPeak(tsp.preprocess.Step):
    peak: float | None = None

    def estimate(self, sample):
        return UnitPeak(float(sample.sinogram.max()))

    def apply(self, scan):
        return scan.replace(tsp.Note("scaled", "step"), sinogram=scan.sinogram / self.peak)


def test_a_preprocessing_step_of_ones_own(tmp_path):
    write_exchange(tmp_path / "scan.h5")
    plain = tsp.load(tmp_path / "scan.h5")
    for scan in (
        tsp.load(tmp_path / "scan.h5", preprocess=[UnitPeak()]),
        tsp.preprocess.run(plain, [UnitPeak()]),
    ):
        assert torch.allclose(scan.sinogram, plain.sinogram / plain.sinogram.max())
        note = pickle.loads(pickle.dumps(scan.notes[-1]))
        assert (note, note.text, note.kind) == ("scaled", "scaled", "step")


def test_a_stored_model_repeats_the_run(tmp_path):
    scan = tsp.Scan(SINOGRAM[:, 2:-2], GEOMETRY.replace(detector_size=8, center=3.5))
    first = tsp.reconstruct(scan, smoothing=2, allow_negative=True, epochs=5, tol=0)
    tsp.save(first, tmp_path / "a.h5")
    model = tsp.Model.from_dict(tsp.load_result(tmp_path / "a.h5").settings["model"])
    assert model == tsp.Model(smoothing=2, constraint="none").settled(scan) == model.settled(scan)
    assert (model.image_shape, model.grid, len({model, model.replace()})) == ((8, 8), (12, 12), 1)
    assert torch.equal(tsp.reconstruct(scan, model=model, epochs=5, tol=0).image, first.image)
    with pytest.raises(tsp.InputError, match="not both"):
        tsp.reconstruct(scan, model=model, tv=1)
