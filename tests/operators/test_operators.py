import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchspdhg as tsp
from tests.helpers import dense, differences, every_geometry, random, relative, turn
from torchspdhg import operators as ops
from torchspdhg.functionals import TGV, DirectionalTV

RADON = ops.Radon(tsp.ParallelBeam(turn(7), 9), (5, 6))
SPARSE = scipy.sparse.random_array((7, 5), density=0.4, random_state=np.random.default_rng(0))
OPERATORS = {
    "radon": RADON,
    "stack of slices": ops.Radon(RADON.geometry, (2, 5, 6)),
    "gradient": ops.Gradient((5, 6)),
    "gradient 3d": ops.Gradient((3, 1, 4)),
    "blur": ops.Blur(random(3, 4) - 0.3, (5, 6)),
    "diagonal": ops.Diagonal(random(5, 6) - 0.5),
    "mask": ops.Mask(random(5, 6) > 0.5),
    "identity": ops.Identity((5, 6)),
    "matrix": ops.Matrix(random(7, 5) - 0.5),
    "sparse": ops.Matrix(SPARSE),
    "function": ops.FunctionOperator(lambda x: x.cumsum(0)[:, ::2], (5, 6)),
    "scaled": np.float64(-2.5) * RADON / 2,
    "composed": ops.Diagonal(random(7, 9)) @ RADON @ ops.Mask(random(5, 6) > 0.2),
    "stacked": ops.stack([RADON, 3 * ops.Gradient((5, 6))]),
    "transposed": RADON.T,
    "directional": DirectionalTV(1, random(5, 6)).pairs((5, 6))[0][1],
    "tgv first": TGV(1).pairs((3, 4))[0][1],
    "tgv second": TGV(1).pairs((2, 3, 4))[1][1],
}
each_operator = pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)


@each_operator
def test_transpose_and_norm_match_the_dense_matrix(A):
    matrix = dense(A)
    assert relative(dense(A.T), matrix.T) < 1e-13
    exact = np.linalg.norm(matrix, 2)
    assert exact <= A.norm() * (1 + 1e-7)
    # The regularisers' own operators use a bound in closed form.
    assert A.norm() <= 1.006 * exact or type(A).__name__ in (
        "DirectionalGradient",
        "GradientLessField",
        "FieldStrain",
    )
    assert not A.non_negative or matrix.min() >= 0


@each_operator
def test_derivatives_of_both_directions(A):
    for B in (A, A.T):
        x = random(*B.domain_shape).requires_grad_()
        assert torch.autograd.gradcheck(B, x, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(lambda v, B=B: B(v) ** 2, x, fast_mode=True)
        B(x).sum().backward()
        assert torch.allclose(x.grad, B.T(torch.ones(B.range_shape).double()))


def test_torch_func_can_follow():
    x = random(3, 5, 6)
    assert (
        relative(
            torch.func.vmap(torch.func.grad(lambda v: RADON(v).square().sum() / 2))(x),
            RADON.T(RADON(x)),
        )
        < 1e-13
    )


@each_operator
@pytest.mark.parametrize("kind", ["interleaved", "contiguous", "random"])
def test_subsets_are_rows_of_the_whole(A, kind):
    x, parts = random(2, *A.domain_shape), ops.partition(A.range_shape[0], 2, kind, seed=3)
    for part, subset in zip(parts, A.split(2, kind, seed=3), strict=True):
        assert torch.allclose(subset(x), A(x)[:, part])
        assert ops.dot_test(subset) < 1e-13


@pytest.mark.parametrize("name", ["parallel", "fan", "cone"])
@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("batch", [(), (3,), (2, 3), (2, 1, 2)])
def test_any_layout_acts_as_a_contiguous_copy(name, backend, batch):
    A = ops.Radon(every_geometry(6, 3, 3)[name], backend=backend)
    for B in (A, A.T):
        x = random(*batch, *B.domain_shape, dtype=torch.float32)
        right = torch.stack([B(item) for item in x.reshape(-1, *B.domain_shape)]).reshape(
            *batch, *B.range_shape
        )
        frozen = x.numpy().copy()
        frozen.flags.writeable = False
        layouts = [
            x.mT.contiguous().mT,
            x.repeat_interleave(2, -1)[..., ::2],
            np.asfortranarray(x),
            frozen,
        ]
        for layout in [*layouts, x.numpy().astype(">f4"), x.flip(-1).numpy()[..., ::-1]]:
            assert relative(B(layout), right) < 1e-6
        assert relative(B(x.expand(2, *x.shape))[1], right) < 1e-6


def test_an_empty_batch_and_a_wrong_shape():
    assert RADON(torch.empty(0, 5, 6)).shape == (0, 7, 9)
    with pytest.raises(tsp.InputError, match=r"\(6, 5\)"):
        RADON(torch.ones(6, 5))


def test_gradient_is_the_forward_difference():
    assert np.array_equal(
        dense(ops.Gradient((3, 4, 2))), scipy.sparse.vstack(differences((3, 4, 2))).toarray()
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_norm_is_never_below_an_evenly_spread_spectrum(seed):
    left, right = (
        np.linalg.qr(np.random.default_rng([seed, k]).normal(size=(300, 300)))[0] for k in (0, 1)
    )
    assert 1 <= ops.Matrix(left * np.linspace(0.01, 1, 300) @ right).norm() < 1.01


@given(
    st.integers(1, 40), st.integers(1, 40), st.sampled_from(["interleaved", "contiguous", "random"])
)
def test_a_partition_holds_each_view_once(size, count, kind):
    if count > size:
        with pytest.raises(tsp.InputError, match="subsets"):
            ops.partition(size, count, kind)
        return
    parts = ops.partition(size, count, kind)
    assert sorted(np.concatenate(parts)) == list(range(size))
    assert len(parts) == count
    assert np.ptp([len(part) for part in parts]) <= 1


def test_seven_views():
    assert [[len(A.geometry) for A in RADON.split(n)] for n in (1, 3, 7)] == [
        [7],
        [3, 2, 2],
        [1] * 7,
    ]
    assert [len(A.geometry) for A in RADON.split([[6, 0], [1, 2, 3, 4, 5]])] == [2, 5]
    for bad in (8, 0, 2.5, [[0, 1], [1, 2, 3, 4, 5, 6]], [[0, 1]], [[0, 7]], [[], list(range(7))]):
        with pytest.raises(tsp.InputError, match="subset"):
            RADON.split(bad)


@given(
    st.lists(st.tuples(st.integers(2, 9), st.integers(1, 6)), min_size=1, max_size=3),
    st.sampled_from([("zero", "constant"), ("reflect", "reflect"), ("periodic", "wrap")]),
    st.sampled_from(["direct", "fft"]),
)
def test_blur_is_scipy_convolution(sizes, edges, method):
    shape, taps = zip(*sizes, strict=True)
    x, kernel = random(*shape), random(*taps, seed=1)
    A = ops.Blur(kernel, shape, edges[0], method)
    right = scipy.ndimage.convolve(x.numpy(), kernel.numpy(), mode=edges[1])
    for rows in (np.arange(shape[0]), np.arange(0, shape[0], 2), np.arange(1, shape[0])):
        assert relative(A.restrict(rows)(x), right[rows]) < 1e-12
        assert ops.dot_test(A.restrict(rows)) < 1e-12


@pytest.mark.parametrize("kind", ["interleaved", "contiguous"])
def test_a_block_of_blur_costs_its_share(kind):
    class Arithmetic(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.entries += args[0].numel() if function is torch.ops.aten.add_.Tensor else 0
            return function(*args, **(kwargs or {}))

    A, costs = ops.Blur(np.ones((5, 5)), (64, 64)), []
    for B in (A, A.split(8, kind)[3]):
        with Arithmetic() as counted:
            B.transpose(B.forward(torch.ones(1, 64, 64)))
        costs.append(counted.entries)
    assert costs[0] == 8 * costs[1] > 0


def test_matrices_of_every_kind_agree():
    for matrix in (
        SPARSE,
        SPARSE.tocsc(),
        SPARSE.toarray(),
        torch.from_numpy(SPARSE.toarray()).to_sparse(),
    ):
        assert np.allclose(dense(ops.Matrix(matrix)), SPARSE.toarray())


def test_the_dot_test_finds_a_wrong_transpose():
    assert ops.dot_test(ops.FunctionOperator(lambda x: x.roll(1), (50,), lambda y: y.roll(1))) > 0.1
    with pytest.raises(tsp.InputError, match="linear"):
        ops.FunctionOperator(lambda x: x + 1, (5,))
