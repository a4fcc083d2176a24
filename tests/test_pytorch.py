"""Gradients of the one-call functions, operators in modules and graphs, denoisers and warm starts."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import dense, every_geometry, random, relative, small_scan, turn, tv_problem
from torchspdhg import operators as ops
from torchspdhg.solver import _replay

DATA, GEOMETRY = small_scan(12, 10, dtype=torch.float64)
GRID = {"image_shape": (12, 12), "subsets": 2}


def assert_matches_differences(function, *inputs, step=1e-7, tolerance=1e-4):
    def loss(*values):
        image = function(*values)
        return (image * (random(*image.shape) - 0.3)).sum()

    leaves = [
        torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in inputs
    ]
    for number, gradient in enumerate(torch.autograd.grad(loss(*leaves), leaves)):
        way = random(*gradient.shape, seed=3) + 0.1
        with torch.no_grad():
            ends = [
                loss(*[v + e * way if n == number else v for n, v in enumerate(leaves)])
                for e in (step, -step)
            ]
        assert float((gradient * way).sum()) == pytest.approx(
            float(ends[0] - ends[1]) / 2 / step, rel=tolerance
        )


@pytest.mark.parametrize(
    "options",
    [
        {"epochs": 11, "tol": 0, "subsets": 10},
        {"tol": 1e-2},
        {"epochs": 4, "tol": 0, "prior": "tgv"},
        {"epochs": 7, "tol": 0, "sampling": "adaptive", "fit": "l1"},
    ],
    ids=str,
)
def test_reconstruct_has_the_gradient_of_what_it_returns(options):
    def solve(data, weights, tv):
        return tsp.reconstruct(data, GEOMETRY, weights=weights, tv=tv, **GRID | options).image

    # The chances that adaptive sampling learns count as constants.
    tolerance = 0.05 if "sampling" in options else 1e-4
    assert_matches_differences(solve, DATA, 1 + random(*DATA.shape), 0.3, tolerance=tolerance)


def test_gradients_of_emission_and_of_the_objective():
    def solve(counts, background, tv):
        options = {"fit": "poisson", "background": background, "tv": tv, "epochs": 5, "tol": 0}
        return tsp.reconstruct(counts, GEOMETRY, **options, **GRID).objective

    assert_matches_differences(solve, 10 * DATA.abs() + 2, 2.0, 0.1)


def test_a_converged_gradient_is_that_of_the_minimiser_even_from_a_warm_start():
    A, data = dense(ops.Radon(GEOMETRY, (4, 4), 3.0)), DATA.clone().requires_grad_()
    options = {
        "image_shape": (4, 4),
        "voxel_size": 3.0,
        "tv": 1e-6,
        "allow_negative": True,
        "tol": 1e-7,
    }
    first = tsp.reconstruct(DATA, GEOMETRY, **options | {"epochs": 150, "tol": 0})
    tsp.reconstruct(data, GEOMETRY, start=first, epochs=60, **options).image[1, 2].backward()
    assert relative(data.grad.flatten(), np.linalg.pinv(A)[6]) < 1e-3


def test_memory_does_not_grow_with_the_epochs(monkeypatch):
    def most_saved(epochs):
        data, alive, peak = DATA.clone().requires_grad_(), set(), 0

        class Saved:
            def __init__(self, tensor):
                nonlocal peak
                self.tensor, peak = tensor.detach(), max(peak, len(alive) + 1)
                alive.add(id(self))

            def __del__(self):
                alive.discard(id(self))

        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            tsp.reconstruct(
                data, GEOMETRY, tv=0.3, epochs=epochs, tol=0, **GRID
            ).image.sum().backward()
        return peak

    assert most_saved(64) <= 1.1 * most_saved(16)
    monkeypatch.setattr(_replay._Replayed, "apply", None)
    assert not tsp.reconstruct(DATA, GEOMETRY, tol=0.1).image.requires_grad


def test_gradients_of_denoise_deblur_and_fbp():
    image, kernel = random(9, 8), random(3, 3, seed=1) / 4
    assert_matches_differences(lambda x, tv: tsp.denoise(x, tv=tv).image, image, 0.1)
    assert_matches_differences(
        lambda x, tv: tsp.deblur(x, kernel, tv=tv, tol=0.05).image, image, 0.05
    )
    for name in ("parallel", "fan", "vectors"):
        geometry = every_geometry(8, 6, 4)[name]
        assert_matches_differences(lambda y, g=geometry: tsp.fbp(y, g), random(*geometry.shape))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tv": torch.zeros((), requires_grad=True)}, "above zero"),
        ({"devices": ["cpu"]}, "one device"),
    ],
)
def test_a_gradient_is_never_dropped_in_silence(options, message):
    with pytest.raises(tsp.InputError, match=message):
        tsp.reconstruct(DATA.clone().requires_grad_(), GEOMETRY, epochs=1, tol=0, **options)


class Unrolled(torch.nn.Module):
    def __init__(self, A):
        super().__init__()
        self.A, self.step = A, torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, x):
        return x - self.step * self.A.T(self.A(x).tanh())


OPERATORS = {
    "radon": lambda angle=0.0: ops.Radon(tsp.ParallelBeam(turn(5) + angle, 8)),
    "blur": lambda angle=0.0: 2 * ops.Gradient((8, 8)) @ ops.Blur(random(3, 3) + angle, (8, 8)),
    "function": lambda angle=0.0: ops.FunctionOperator(
        lambda x: x @ (random(8, 3).to(x) + angle), (8, 8)
    ),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", OPERATORS)
def test_operators_in_modules_and_graphs(name):
    net, other = Unrolled(OPERATORS[name]()), Unrolled(OPERATORS[name](0.3))
    x, new = (
        random(2, 8, 8).float().requires_grad_(),
        random(2, 8, 8, seed=1).float().requires_grad_(),
    )
    compiled = torch.compile(
        lambda module, values: module(values), fullgraph=True, backend="aot_eager"
    )
    graphs = [
        lambda v: compiled(net, v),
        torch.export.export(net, (x,)).module(),
        torch.jit.trace(net, x),
    ]
    (right,) = torch.autograd.grad(net(new).square().sum(), new)
    for graph in (*graphs, copy.deepcopy(net)):
        assert relative(graph(new), net(new)) < 1e-6
        assert relative(torch.autograd.grad(graph(new).square().sum(), new)[0], right) < 1e-6
    assert relative(compiled(other, new), other(new)) < 1e-6
    torch.library.opcheck(torch.ops.torchspdhg.linear.default, (x, net.A._key, False))
    for dtype in (torch.float16, torch.bfloat16):
        with torch.autocast("cpu", dtype):
            found = net(x.to(dtype))
        assert torch.equal(found, net(x.to(dtype)))
    assert torch.nn.Sequential(net.A, net.A.T).to(torch.float64)(x.double()).dtype == torch.float64


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning"
)
def test_what_cannot_be_traced_is_refused_and_a_wrapped_module_follows():
    A = OPERATORS["radon"]()
    assert torch.equal(
        torch.jit.trace(A, random(8, 8))(random(8, 8, seed=1)), A(random(8, 8, seed=1))
    )
    with pytest.raises(tsp.InputError, match="cannot follow"):
        torch.jit.trace(lambda x: A.forward(x), random(1, 8, 8))
    with pytest.raises(tsp.InputError, match="another process"):
        torch.ops.torchspdhg.linear(random(8, 8), "elsewhere-1", False)
    assert torch.equal(pickle.loads(pickle.dumps(A))(random(8, 8)), A(random(8, 8)))
    wrapped = Unrolled(ops.FunctionOperator(torch.nn.Linear(8, 3, bias=False), (8, 8))).double()
    assert ops.dot_test(wrapped.A) < 1e-12 and wrapped.A.norm() > 0


def test_autocast_changes_no_reconstruction():
    data, geometry = small_scan()
    with torch.autocast("cpu", torch.bfloat16):
        found = tsp.reconstruct(data, geometry, weights=data.abs() + 1)
    assert torch.equal(found.image, tsp.reconstruct(data, geometry, weights=data.abs() + 1).image)


def test_a_proximal_map_of_ones_own_finds_the_minimiser_and_proves_nothing():
    A = dense(ops.Radon(GEOMETRY, (12, 12)))
    right = np.linalg.solve(A.T @ A + 3 * np.eye(144), A.T @ DATA.numpy().ravel()).reshape(12, 12)
    whole = tsp.reconstruct(
        DATA, GEOMETRY, prior=lambda x, t: x / (1 + t), tv=3, allow_negative=True, tol=1e-7, **GRID
    )
    block = tsp.Block(tsp.functionals.LeastSquares(DATA), ops.Radon(GEOMETRY, (12, 12)))
    problem = tsp.Problem(block.split(2), g=lambda x, t: x / (1 + 3 * t))
    for result in (whole, tsp.SPDHG(problem).solve(500, tsp.monitors.Gap(1e-7))):
        assert result.converged and not (result.certified or result.settings["proven"])
        assert relative(result.image, right) < 1e-4 and result.gap.isinf()


def test_a_network_as_the_prior_gets_a_gradient():
    def solve(kernel):
        def smooth(x):
            return torch.nn.functional.conv2d(x, kernel, padding=1)

        return tsp.reconstruct(DATA, GEOMETRY, prior=smooth, tv=0.3, epochs=4, tol=0, **GRID).image

    net, kernel = torch.nn.Conv2d(1, 1, 3, padding=1, bias=False).double(), random(1, 1, 3, 3) / 4.5
    net.weight.data = kernel
    tsp.reconstruct(
        DATA, GEOMETRY, prior=net, tv=0.3, epochs=4, tol=0, **GRID
    ).image.sum().backward()
    slope = (solve(kernel + 1e-7) - solve(kernel - 1e-7)).sum() / 2e-7
    assert float(net.weight.grad.sum()) == pytest.approx(float(slope), rel=1e-4)
    with pytest.raises(tsp.InputError, match="turns shape"):
        tsp.reconstruct(DATA, GEOMETRY, prior=lambda x: x[..., 1:])


@pytest.mark.parametrize("bins", [96, 72])
def test_warm_starts_save_epochs_also_on_a_padded_grid(bins, tmp_path):
    geometry = tsp.ParallelBeam(turn(90), bins)
    data = tsp.phantoms.gaussian_noise(
        tsp.phantoms.random_ellipses(96, seed=2).project(geometry), 0.02
    )
    options = {
        "model": tsp.Model(weight=6.0, margins=(48 - bins // 2,) * 2),
        "tol": 1e-3 if bins == 96 else 1e-2,
    }
    first = tsp.reconstruct(data, geometry, **options)
    again = tsp.reconstruct(data, geometry, start=first, **options)
    assert first.converged and again.converged and again.certified and again.epochs <= 3
    options["model"] = options["model"].replace(weight=7.8)
    cold, warm = (
        tsp.reconstruct(data, geometry, start=start, **options) for start in ("fbp", first)
    )
    assert warm.epochs <= 0.6 * cold.epochs
    assert warm.objective * (1 - warm.gap) <= cold.objective  # the old bound was not trusted
    tsp.save(first, tmp_path / "first.h5")
    for start in (tsp.load_result(tmp_path / "first.h5"), first.image, first):
        begun = tsp.reconstruct(
            data, geometry, start=start, subsets=7, **options | {"epochs": 0, "tol": 0}
        )
        assert torch.equal(begun.image, first.image)


def test_a_solver_starts_from_a_result():
    first = tsp.SPDHG(tv_problem()).solve(500, tsp.monitors.Gap())
    assert (
        tsp.SPDHG(tv_problem(), start=first).solve(500, tsp.monitors.Gap()).epochs
        <= 3
        < first.epochs
    )


def test_one_monitor_a_list_of_weights_pandas_and_a_plot(tmp_path):
    pandas = pytest.importorskip("pandas")
    result = tsp.reconstruct(DATA, GEOMETRY, tv=[0.1, 1], monitors=tsp.monitors.Change())
    alone = tsp.reconstruct(DATA, GEOMETRY, tv=1)
    assert relative(result.image[1], alone.image) < 0.02
    assert np.array_equal(
        pandas.DataFrame(result.history)["change[1]"], result.history["change"][:, 1]
    )
    assert list(pandas.DataFrame(alone.history)) == list(alone.history)
    assert "change" in set(result.history.keys())
    figure = result.plot(tmp_path / "result.png")
    assert (
        figure.axes[0].images
        and len(figure.axes[1].lines) > 2
        and (tmp_path / "result.png").exists()
    )
