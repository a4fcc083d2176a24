"""The Triton kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

import json
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchspdhg as tsp
from tests.helpers import every_geometry, python, random, relative, small_scan, turn
from torchspdhg.ct._backprojection import projection_matrices
from torchspdhg.functionals import HuberTV, LeastSquares, NonNegative, TotalVariation
from torchspdhg.kernels import Rays, devices, gpu
from torchspdhg.kernels._upright import upright_table
from torchspdhg.operators import Radon, dot_test

pytest.importorskip("triton")
import triton

from torchspdhg.kernels.gpu import _launch, check, projectors

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def test_the_first_use_check_passes():
    assert max(check.errors(DEVICE).values()) < 1e-5


@pytest.mark.parametrize(
    ("batch", "dtype", "tolerance"), [((5,), torch.float32, 1e-5), ((), torch.float64, 1e-12)]
)
@pytest.mark.parametrize("name", every_geometry())
def test_projectors_match_the_reference(name, batch, dtype, tolerance):
    geometry = every_geometry(9, 3, 4)[name]
    shape = (3, 7, 10)[-geometry.ndim :]
    A, plain = (Radon(geometry, shape, 1.3, backend=backend) for backend in ("triton", "torch"))
    x, y = random(*batch, *shape, dtype=dtype), random(*batch, *geometry.shape, dtype=dtype)
    assert A.backend_for(x.to(DEVICE)) == "triton"
    assert relative(A(x.to(DEVICE)), plain(x)) < tolerance
    assert relative(A.T(y.to(DEVICE)), plain.T(y)) < tolerance


@pytest.mark.parametrize(
    ("shape", "bins", "voxel"),
    [((1, 1), 1, 1.0), ((3, 130), 129, 1.0), ((13, 9), 60, 3.1), ((31, 48), 400, 3 / 7)],
)
def test_awkward_sizes_and_special_angles(shape, bins, voxel):
    geometry = tsp.ParallelBeam(
        [0, -0.0, 1e-9, torch.pi / 4, torch.pi / 2, 4 * torch.pi][: 3 if bins > 99 else 6], bins
    )
    A, x = Radon(geometry, shape, voxel, backend="triton"), random(*shape)
    assert relative(A(x.to(DEVICE)), Radon(geometry, shape, voxel, backend="torch")(x)) < 1e-12
    assert dot_test(A, device=DEVICE) < 1e-12


@pytest.mark.parametrize(
    ("shape", "regularizer", "weighted"),
    [((8, 11), TotalVariation(0.3, isotropic=False), True), ((2, 8, 11), HuberTV(0.3, 0.1), False)],
)
def test_fused_steps_equal_the_plain_loop(shape, regularizer, weighted):
    images = []
    for backend, device in (("triton", DEVICE), ("torch", "cpu")):
        A = Radon(tsp.ParallelBeam(turn(4), 11), shape, backend=backend)
        b = random(2, *A.range_shape).to(device)
        blocks = tsp.Block(LeastSquares(b, b if weighted else 1.0), A).split(2)
        result = tsp.SPDHG(tsp.Problem(blocks, regularizer, NonNegative()), steps="paper").solve(3)
        assert result.backend == backend
        images.append(result.image)
    assert relative(*images) < 1e-12


@pytest.mark.parametrize(
    ("shape", "regularizer"),
    [((8, 11), TotalVariation([0.3, 0.1])), ((2, 8, 11), HuberTV(0.3, 0.1)), ((8, 11), None)],
)
def test_steps_for_each_pixel_equal_the_plain_loop(shape, regularizer):
    images = []
    for backend, device in (("triton", DEVICE), ("torch", "cpu")):
        A = Radon(tsp.ParallelBeam(turn(4), 11), shape, backend=backend)
        counts = (50 * random(2, *A.range_shape) ** 3).round().to(device)
        blocks = tsp.Block(tsp.functionals.Poisson(counts, 0.5), A).split(2)
        solver = tsp.SPDHG(tsp.Problem(blocks, regularizer, NonNegative()))
        images.append(solver.solve(3).image)
        assert solver.backend == backend and solver.tau.shape == (2, *shape)
    assert relative(*images) < 1e-12


def test_a_whole_reconstruction(monkeypatch):
    monkeypatch.setattr("torchspdhg.certificate._polish._SWEEPS", (5, 5))  # the interpreter is slow
    sinogram, geometry = small_scan(10, 6)
    options = {"tv": 0.3, "subsets": 2, "epochs": 6, "tol": 0, "monitors": [tsp.monitors.Gap(0, 6)]}
    found = tsp.reconstruct(sinogram, geometry, backend="triton", device=DEVICE, **options)
    right = tsp.reconstruct(sinogram, geometry, backend="torch", **options)
    assert found.backend == "triton"
    assert relative(found.image, right.image) < 1e-4
    assert relative(found.gap, right.gap) < 0.05


@pytest.mark.parametrize("fault", ["wrong", "missing"])
def test_torch_takes_over_with_one_warning(fault, monkeypatch):
    monkeypatch.setattr(gpu, "_verdicts", {})
    if fault == "wrong":
        monkeypatch.setattr(
            projectors.TritonProjector, "project", lambda self, image, out: out.fill_(1)
        )
    else:
        monkeypatch.setitem(sys.modules, "torchspdhg.kernels.gpu.check", None)
    sinogram, geometry = small_scan(10, 6)
    with pytest.warns(tsp.TorchspdhgWarning, match="plain torch") as caught:
        result = tsp.reconstruct(
            sinogram, geometry, backend="triton", device=DEVICE, epochs=2, tol=0
        )
    assert (len(caught), result.backend) == (1, "torch")


@pytest.mark.parametrize(
    ("gpu_kind", "triton", "gpu_seconds", "chosen"),
    [
        ("cuda", True, 9, "cuda"),
        ("cuda", False, 9, "cpu"),
        ("mps", False, 9, "cpu"),
        ("mps", False, 0.1, "mps"),
    ],
)
def test_auto_takes_the_faster_path_and_says_so(
    gpu_kind, triton, gpu_seconds, chosen, monkeypatch, recwarn
):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpu_kind == "cuda")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: gpu_kind == "mps")
    monkeypatch.setattr(gpu, "trusted", lambda device: triton)
    assert devices._pair_seconds(torch.device("cpu")) > 0
    monkeypatch.setattr(devices, "_pair_seconds", lambda d: 1 if d.type == "cpu" else gpu_seconds)
    monkeypatch.setattr(devices, "_faster_of", devices._faster_of.__wrapped__)
    assert devices.choose_device("auto").type == chosen
    assert sum(f"using {chosen}" in str(caught.message) for caught in recwarn) == (not triton)


@settings(max_examples=12)
@given(
    angles=st.lists(st.floats(-7, 7), min_size=1, max_size=2),
    shape=st.tuples(*[st.integers(1, 9)] * 3),
    panel=st.tuples(st.integers(1, 9), st.integers(2, 14)),
    center=st.floats(-0.3, 1.3),
    voxel=st.sampled_from([1.0, 0.4, 2.3]),
    pitch=st.sampled_from([0, 9]),
)
def test_upright_panels_gather_the_exact_transpose(angles, shape, panel, center, voxel, pitch):
    placed = {"center": center * panel[1], "center_row": (1 - center) * panel[0], "pitch": pitch}
    cone = tsp.ConeBeam(
        angles, panel, source_to_axis=30, source_to_detector=50, slant=0.1, **placed
    )
    for geometry in (cone, cone.central_fan()):
        grid, y = shape[-geometry.ndim :], random(*geometry.shape)
        assert upright_table(Rays(geometry, grid, voxel)) is not None
        A, plain = (Radon(geometry, grid, voxel, backend=name) for name in ("triton", "torch"))
        assert (A.T(y.to(DEVICE)).cpu() - plain.T(y)).abs().max() < 1e-11


@pytest.mark.parametrize("name", ["parallel", "fan", "curved", "tilted", "laminography"])
def test_fbp_back_projects_as_torch_does(name):
    geometry = every_geometry(9, 3, 4)[name]
    matrices, sides = projection_matrices(geometry, 0, 1.2), (3 if geometry.ndim == 3 else 1, 7, 10)
    views = random(2, *geometry.shape).reshape(2, 3, -1, geometry.shape[-1])
    found = torch.zeros(2, *sides, dtype=views.dtype, device=DEVICE)
    matrices.add_backprojection(views.to(DEVICE), found, "triton")
    assert relative(found, matrices.on_grid(views, sides)) < 1e-9


# Before 3.5, Triton brings no linker for AMD's code.
TARGETS = (80, 90) if triton.__version__.startswith(("3.3.", "3.4.")) else (80, 90, "gfx942")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    environment = {
        "TRITON_INTERPRET": None,
        "TRITON_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
    }
    run = python("tests/kernels/compile_ahead.py", *TARGETS, env=environment)
    return [json.loads(line) for line in run.stdout.splitlines()]


def test_kernels_compile_for_real_gpus(built):
    assert {(row["kernel"], row["target"]) for row in built} == {
        (kernel, target)
        for kernel in ("trace", "gather", "gather_upright", "backproject", "fit", "tv")
        for target in TARGETS
    }
    assert all(row["bytes"] for row in built)


def test_no_kernel_spills_its_registers(built):
    assert [row for row in built if row["spills"]] == []


class Operations(TorchDispatchMode):
    """Records every torch operation that would launch work, and refuses one that touches the host."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [
            v
            for v in torch.utils._pytree.tree_leaves((args, result))
            if isinstance(v, torch.Tensor)
        ]
        if function.namespace == "aten" and not function.is_view:
            assert all(t.is_cuda or t.ndim == 0 for t in tensors), f"{function} touches the host"
            self.names.append(str(function))
        return result


@pytest.fixture
def fake_cuda(monkeypatch):
    """Builds solvers on tensors that have a device and no values. Yields the list of launches."""
    launches = []

    def launch(kernel, programs, *arguments, **constants):
        assert programs > 0
        assert all(
            v.is_cuda and v.is_contiguous() for v in arguments if isinstance(v, torch.Tensor)
        )
        launches.append(kernel)

    monkeypatch.setattr(_launch, "launch", launch)
    monkeypatch.setattr("torchspdhg.solver._ramp.Ramp.norm", lambda self: 5.0)
    monkeypatch.setattr("torchspdhg.solver._metrics.iterated_norm", lambda *_: 5.0)
    monkeypatch.setattr(LeastSquares, "conjugate_convexity", 1.0)

    def build(geometry, trusted, weighted, subsets):
        monkeypatch.setattr(gpu, "trusted", lambda device: trusted)
        b = torch.empty(2, *geometry.shape, device="cuda")
        blocks = tsp.Block(LeastSquares(b, b if weighted else 1.0), Radon(geometry)).split(subsets)
        solver = tsp.SPDHG(tsp.Problem(blocks, TotalVariation(1.0), NonNegative()))
        for block in solver.problem.blocks:
            block.A(solver.x)  # tables go to the device on first use
        return solver

    with FakeTensorMode(allow_non_fake_inputs=True):
        yield build, launches


@pytest.mark.parametrize("trusted", [True, False])
@pytest.mark.parametrize(
    ("name", "weighted"), [("parallel", False), ("fan", True), ("cone", False)]
)
def test_epochs_stay_on_the_device_and_never_wait(name, weighted, trusted, fake_cuda):
    build, _ = fake_cuda
    solver = build(every_geometry(8, 6, 4)[name], trusted, weighted, 6 if trusted else 2)
    with Operations():
        for _ in range(4 if trusted else 1):
            solver.advance()
        with pytest.raises(DataDependentOutputException):
            solver.x.sum().item()
    assert solver.x.is_cuda
    assert solver.backend == ("triton" if trusted else "torch")


@pytest.mark.parametrize(("name", "per_step"), [("parallel", 5), ("fan", 5), ("cone", 5)])
def test_launches_per_step(name, per_step, fake_cuda):
    build, launches = fake_cuda
    solver = build(every_geometry(8, 20)[name], True, False, 20)
    draws = solver.schedule.draw(0, 0)
    solver._engine.run(solver._state, draws)
    launches.clear()
    with Operations() as operations:
        solver._engine.run(solver._state, draws)
    assert len(launches) + len(operations.names) == per_step * 20 + 2


@pytest.mark.parametrize(("weighted", "side", "most"), [(False, 8, 33), (True, 400, 42)])
def test_an_epoch_adds_few_calls_to_its_steps(weighted, side, most, fake_cuda):
    build, _ = fake_cuda
    solver = build(every_geometry(side, 360)["parallel"], True, weighted, 30)
    for _ in range(2):
        solver.advance()
    with Operations() as operations:
        solver.advance()
    assert len(operations.names) - 30 <= most, operations.names  # each step turns the image once
