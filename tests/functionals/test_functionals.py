import math

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchspdhg as tsp
from tests.helpers import random, relative
from torchspdhg import functionals as fn

SHAPE = (2, 3, 4)
DATA, WEIGHTS, MASK = (
    3 * random(*SHAPE, seed=1),
    0.2 + random(*SHAPE, seed=2),
    random(*SHAPE, seed=3) > 0.25,
)
FUNCTIONS = {
    "least squares": fn.LeastSquares(DATA),
    "weighted": fn.LeastSquares(DATA, WEIGHTS, MASK),
    "huber": fn.Huber(DATA, 0.7, WEIGHTS, MASK),
    "l1": fn.L1(DATA, WEIGHTS, MASK),
    "l2": fn.L2(0.3),
    "equality": fn.Equality(DATA, MASK),
    "hinge": fn.Hinge((DATA - 1.5).sign(), WEIGHTS, MASK),
    "poisson": fn.Poisson(DATA.floor(), 0.3, WEIGHTS, MASK),
    "box": fn.Box(-0.5, WEIGHTS),
    "linear": fn.Box(0.0, 2.0, cost=DATA - 1),
    "non-negative": fn.NonNegative(),
    "zero": fn.Zero(),
    "support": fn.Support(MASK),
    "tv": fn.TotalVariation(0.8).pairs(SHAPE[1:])[0][0],
    "anisotropic": fn.TotalVariation(0.8, isotropic=False).pairs(SHAPE[1:])[0][0],
    "huber-tv": fn.HuberTV(0.8, 0.5).pairs(SHAPE[1:])[0][0],
    "directional": fn.DirectionalTV(0.8, DATA[0]).pairs(SHAPE[1:])[0][0],
    "tgv": fn.TGV(0.8).pairs(SHAPE[1:])[1][0],
}
each_function = pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
seeds, steps = st.integers(0, 10**6), st.floats(0.01, 30)


def point(seed):
    return 8 * random(*SHAPE, seed=seed) - 4


@each_function
@given(seed=seeds, step=steps)
def test_moreau_identity_and_fenchel_young_equality(f, seed, step):
    v = point(seed)
    u, y = f.prox(v, step), f.prox_conjugate(v / step, 1 / step)
    assert torch.allclose(u + step * y, v, atol=1e-10)
    if isinstance(f, fn.Poisson):
        u = u + 1e-12  # zero counts put the prox on the domain's edge, where rounding decides
    # Equality holds only for a subgradient, so this ties the two maps to the two values.
    assert float(f.value(u) + f.conjugate(y)) == pytest.approx(float((u * y).sum()), abs=1e-7)


@each_function
@given(seed=seeds, step=steps)
def test_fenchel_young_inequality(f, seed, step):
    u, y = f.prox(point(seed), step), f.nearest_dual(point(seed + 1))
    assert f.value(u) + f.conjugate(y) >= (u * y).sum() - 1e-9


@settings(max_examples=3)
@given(seed=seeds)
def test_tv_prox_meets_fenchel_young(seed):
    f, v = fn.TVProx(0.5, fn.Box(-1, 2), iterations=800), point(seed)[0]
    u = f.prox(v, 0.7)
    y = (v - u) / 0.7
    assert float(f.value(u) + f.conjugate(y)) == pytest.approx(float((u * y).sum()), abs=1e-4)


def test_values_by_formula():
    v, keep = point(0).abs().numpy(), MASK.numpy()
    misfit, weights = v - DATA.numpy(), WEIGHTS.numpy()
    right = {
        "weighted": weights * misfit**2 / 2,
        "huber": weights * scipy.special.huber(0.7, misfit),
        "l1": weights * abs(misfit),
        "poisson": scipy.special.kl_div(DATA.floor().numpy(), weights * v + 0.3),
    }
    for name, terms in right.items():
        assert float(FUNCTIONS[name].value(torch.from_numpy(v))) == pytest.approx(terms[keep].sum())
    assert fn.NonNegative().value(-DATA) == FUNCTIONS["equality"].value(0 * DATA) == math.inf


def test_poisson_with_extreme_counts_is_as_good_in_float32():
    counts, mask = np.array([0, 0, 5, 1e6, np.nan]), [1, 1, 1, 1, 0]
    wide = fn.Poisson(counts, 0.5, mask=mask)
    narrow, v = wide.mapped(torch.Tensor.float), torch.tensor([0.0, 3.0, 4.0, 1.001e6, -7.0])
    assert relative(narrow.value(v), wide.value(v.double())) < 1e-4
    for y in (torch.tensor([-1e3, 2.0, 0.5, -1e-3, 9.0]), torch.full((5,), 1e4)):
        assert torch.allclose(
            narrow.prox_conjugate(y, 0.1).double(), wide.prox_conjugate(y.double(), 0.1), atol=1e-4
        )
        assert narrow.prox_conjugate(y, 0.1)[-1] == 0


def test_least_squares_from_counts():
    f = fn.LeastSquares.from_counts([0.0, 10.0, 100.0], 100.0)
    assert f.weights.tolist() == [0, 10, 100]
    assert f.data.tolist() == pytest.approx([0, math.log(10), 0])


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: fn.LeastSquares([1, np.nan]), "data"),
        (lambda: fn.LeastSquares([1, 2], [1, -1]), "weights"),
        (lambda: fn.LeastSquares([1, 2], mask=[1, 0, 1]), "mask"),
        (lambda: fn.Poisson([-1, 2]), "counts"),
        (lambda: fn.Box(1, 0), "empty"),
        (lambda: fn.Hinge([0, 1]), "labels"),
        (lambda: fn.TotalVariation(-1), "weight"),
    ],
)
def test_bad_parameters_are_refused(make, named):
    with pytest.raises(tsp.InputError, match=named):
        make()
