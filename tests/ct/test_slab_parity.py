"""One loop and one certificate: a whole volume, slabs on disk and two ranks must agree."""

import json
import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchspdhg as tsp
from tests.helpers import cvx_tv, dense, minimise, random, relative, turn
from torchspdhg.certificate import _gap
from torchspdhg.operators import Radon
from torchspdhg.solver import _saving
from torchspdhg.storage import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::torchspdhg.TorchspdhgWarning")

NEAR = {"source_to_axis": 60, "source_to_detector": 120, "pixel_size": 2}
SIDE = 20
CONE = tsp.ConeBeam(turn(24, 360), (SIDE, SIDE), **NEAR)
CLEAN = tsp.phantoms.shepp_logan((SIDE,) * 3).project(CONE)
DATA, COUNTS = tsp.phantoms.gaussian_noise(CLEAN, 0.02), tsp.phantoms.poisson_counts(20 * CLEAN + 1)
DISC = np.hypot(*np.mgrid[:SIDE, :SIDE] - 9.5) < 10
TIGHT, TIGHT_FOR_TGV = 240_000, 1_400_000


def both(data=DATA, **options):
    memory = TIGHT_FOR_TGV if options.get("prior") == "tgv" else TIGHT
    whole, cut = (
        tsp.reconstruct(data, CONE, memory=m, subsets=6, **options) for m in (None, memory)
    )
    assert len(cut.settings["slabs"]) > 1 and "slabs" not in whole.settings
    return whole, cut


def test_past_fifty_epochs_all_three_have_one_image_one_gap_and_one_history():
    options = {"epochs": 56, "tol": 0}
    whole, cut = both(**options)
    shared = tsp.reconstruct(DATA, CONE, devices=["cpu", "cpu"], subsets=6, **options)
    for other in (cut, shared):
        assert relative(other.image, whole.image) < 1e-5
        assert other.history["epoch"].tolist() == whole.history["epoch"].tolist()
        assert np.allclose(other.history["gap"][:-1], whole.history["gap"][:-1], rtol=0.02)
    # Only the last check is polished: by ranks exactly as the whole is, and on disk slab by slab.
    assert float(shared.gap) == pytest.approx(float(whole.gap), rel=0.05)
    assert 0.5 < cut.gap / whole.gap < 2
    assert whole.gap < 1e-3
    # A step reads five arrays and writes five. All the rest, halos included, may not double that.
    volumes = cut.settings["disk_traffic"] / (4 * SIDE**3)
    assert 10 < volumes / (56 * 6) < 20


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0, 10)},
        {"bounds": (-0.1, 0.5)},
        {"bounds": (None, 0.5)},
        {"allow_negative": True},
        {"support": DISC},
        {"support": np.broadcast_to(DISC, (SIDE,) * 3) & DISC[:, :, None], "bounds": (0, 0.6)},
        {"data": COUNTS, "fit": "poisson", "background": 1.0},
        {"data": COUNTS, "fit": "poisson", "background": 1.0, "bounds": (0, 15)},
        {"prior": "tgv", "tol": 3e-3},
        {"prior": "tgv", "bounds": (0, 0.5), "tol": 3e-3},
    ],
    ids=lambda options: "-".join(f"{k}={v}" if np.ndim(v) < 2 else k for k, v in options.items()),
)
def test_slabs_stop_about_when_the_whole_does(options):
    whole, cut = both(**options)
    assert whole.converged and cut.converged and cut.certified
    assert cut.epochs <= 1.5 * whole.epochs
    assert 1 - float(whole.objective / cut.objective) <= float(cut.gap)
    assert 1 - float(cut.objective / whole.objective) <= float(whole.gap)


def test_two_ranks_stop_when_the_whole_does():
    options = {"bounds": (0, 0.5), "sampling": tsp.sampling.Balanced(0.3), "subsets": 6}
    whole, shared = (tsp.reconstruct(DATA, CONE, devices=d, **options) for d in (None, ["cpu"] * 2))
    assert shared.converged and shared.epochs == whole.epochs
    assert relative(shared.image, whole.image) < 1e-5


def by_counts(blocks):
    return [float(block.f.data.abs().sum()) for block in blocks[:-1]]


@pytest.mark.parametrize(
    "method",
    [
        *({"sampling": name} for name in sorted(set(tsp.sampling._BY_NAME) - {"optimal"})),
        {"sampling": "uniform:3"},
        {"sampling": [0.1, 0.1, 0.2, 0.2, 0.3, 0.1]},
        {"sampling": by_counts},
        {"sampling": "uniform", "prior": "tgv"},
        {"steps": "paper:3"},
        {"steps": "scalar", "start": None},
        {"backend": "torch"},
    ],
    ids=lambda method: "-".join(getattr(v, "__name__", str(v)) for v in method.values()),
)
def test_slabs_take_every_sampling(method):
    whole, cut = both(epochs=7, tol=0, tv=0.5, **method)
    assert relative(cut.image, whole.image) < 2e-3
    assert cut.settings["proven"] == whole.settings["proven"]


def cvx_tgv(x, shape, weight):
    """TGV from its definition, with the differences as matrices."""
    size, ndim = int(np.prod(shape)), len(shape)
    D = dense(tsp.operators.Gradient(shape)).reshape(ndim, size, size)
    w = [cp.Variable(size) for _ in shape]
    first = cp.vstack([D[i] @ x - w[i] for i in range(ndim)])
    second = cp.vstack([(D[i] @ w[j] + D[j] @ w[i]) / 2 for i in range(ndim) for j in range(ndim)])
    return weight * (cp.sum(cp.norm(first, axis=0)) + 2 * cp.sum(cp.norm(second, axis=0)))


@pytest.mark.parametrize("prior", ["tv", "tgv"])
@pytest.mark.parametrize("bounds", [(None, None), (0, 0.8), (None, 0.8), (0.1, None)])
def test_gaps_hold_against_cvxpy_whole_and_in_slabs(prior, bounds):
    geometry, shape = tsp.ConeBeam(turn(8, 360), (9, 6), **NEAR), (9, 4, 4)
    A, x = Radon(geometry, shape), cp.Variable(144)
    data = tsp.phantoms.gaussian_noise(A(random(*shape).round()), 0.05)
    penalty = cvx_tgv(x, shape, 0.3) if prior == "tgv" else 0.3 * cvx_tv(x, shape)
    limits = [
        sign * (x - end) >= 0 for sign, end in zip((1, -1), bounds, strict=True) if end is not None
    ]
    optimum = minimise(cp.sum_squares(dense(A) @ x - data.numpy().ravel()) / 2 + penalty, limits)
    options = {"image_shape": shape, "tv": 0.3, "subsets": 4, "prior": prior, "bounds": bounds}
    for memory in (None, 70_000 if prior == "tgv" else 16_000):
        result = tsp.reconstruct(data, geometry, memory=memory, tol=1e-2, **options)
        assert (
            result.converged and result.certified and ("slabs" in result.settings) == bool(memory)
        )
        history = result.history
        assert (history["gap"] >= 1 - optimum / history["objective"] - 1e-7).all()


def test_tgv_with_no_bound_is_certified_on_a_batch_of_slices():
    geometry, x = tsp.ParallelBeam(turn(9), 8), cp.Variable(36)
    A = Radon(geometry, (6, 6))
    data = tsp.phantoms.gaussian_noise(A(random(2, 6, 6) - 0.3), 0.05)
    result = tsp.reconstruct(
        data, geometry, image_shape=(6, 6), tv=0.2, prior="tgv", allow_negative=True
    )
    assert result.converged and result.certified
    for item, b in enumerate(data.numpy()):
        optimum = minimise(
            cp.sum_squares(dense(A) @ x - b.ravel()) / 2 + cvx_tgv(x, (6, 6), 0.2), []
        )
        history = {name: result.history[name][:, item] for name in ("gap", "objective")}
        assert (history["gap"] >= 1 - optimum / history["objective"] - 1e-7).all()


@pytest.mark.parametrize(
    ("scale", "where"),
    [
        (1e-24, {}),
        (1e-24, {"memory": TIGHT}),
        (1e22, {"memory": TIGHT}),
        (1e-24, {"devices": ["cpu"] * 2}),
    ],
)
def test_extreme_data_are_refused_and_leave_no_checkpoint(scale, where, tmp_path):
    with pytest.raises(tsp.InputError, match="float64"):
        tsp.reconstruct(scale * DATA, CONE, tv=0.5 * scale, checkpoint=tmp_path / "state", **where)
    assert not any(tmp_path.iterdir())


def test_a_contradicted_bound_is_withdrawn_in_slabs_too(monkeypatch):
    monkeypatch.setattr(_gap.Repair, "lower_bound", lambda *_: torch.tensor(1e9).double())
    with pytest.warns(tsp.TorchspdhgWarning, match="above the objective"):
        result = tsp.reconstruct(DATA, CONE, memory=TIGHT, epochs=3)
    assert (result.certified, result.converged, float(result.gap)) == (False, False, np.inf)


def test_nan_keeps_the_last_good_image():
    whole, cut = both(
        steps=tsp.steps.Fixed(1e3, 1e3, check=False), epochs=40, tv=0.5, allow_negative=True
    )
    assert whole.ended == cut.ended == "diverged" and cut.epochs == whole.epochs
    assert cut.image.isfinite().all() and cut.warnings[-1]["kind"] == "diverged"


@pytest.mark.parametrize("memory", [None, TIGHT])
def test_a_failed_save_only_warns_and_spares_the_checkpoint_before(memory, tmp_path, monkeypatch):
    options = {"memory": memory, "tv": 0.5, "tol": 0, "sampling": "adaptive"}
    saving = options | {"checkpoint": tmp_path / "state", "resume": True}
    tsp.reconstruct(DATA, CONE, epochs=4, **saving)
    unbroken = tsp.reconstruct(DATA, CONE, epochs=7, **options)

    def full(*_):
        raise tsp.TorchspdhgError("the disk is full")

    with monkeypatch.context() as patch, pytest.warns(tsp.TorchspdhgWarning, match="no checkpoint"):
        patch.setattr(Checkpoint, "write", full)
        patch.setattr(_saving, "CHECKPOINT_SECONDS", 0)
        assert torch.equal(tsp.reconstruct(DATA, CONE, epochs=7, **saving).image, unbroken.image)
    resumed = tsp.reconstruct(DATA, CONE, epochs=7, **saving)
    assert resumed.history["epoch"].tolist() == [4, 7] and torch.equal(
        resumed.image, unbroken.image
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "plan.json").unlink(), "lost its plan.json"),
        (lambda folder: (folder / "plan.json").write_text(""), "not a readable checkpoint"),
        (lambda folder: (folder / "state.json").write_text(""), "state.json is damaged"),
        (lambda folder: (folder / "state.json").write_text("[]"), "state.json is damaged"),
        (lambda folder: (folder / "1/state.npz").write_text(""), "not a readable checkpoint"),
        (lambda folder: (folder / "1/z-0").unlink(), "missing or cut short"),
        (lambda folder: (folder / "data/data0-0-0").write_bytes(b""), "missing or cut short"),
    ],
)
def test_a_damaged_folder_is_refused(spoil, message, tmp_path):
    options = {"memory": TIGHT, "tol": 0, "checkpoint": tmp_path / "state", "resume": True, "tv": 2}
    tsp.reconstruct(DATA, CONE, epochs=1, **options)
    spoil(tmp_path / "state")
    with pytest.raises(tsp.InputError, match=message):
        tsp.reconstruct(DATA, CONE, epochs=2, **options)


def test_a_bound_never_passes_to_another_weight(tmp_path):
    options = {"memory": TIGHT, "tol": 0, "checkpoint": tmp_path / "state", "resume": True}
    tsp.reconstruct(DATA, CONE, epochs=1, tv=2, **options)
    with pytest.raises(tsp.InputError, match="changed: weight"):
        tsp.reconstruct(DATA, CONE, epochs=2, tv=0.5, **options)
    plan = json.loads((path := tmp_path / "state/plan.json").read_bytes())
    plan["model"]["weight"] = 0.5
    path.write_text(json.dumps(plan))
    with pytest.raises(tsp.InputError, match="other data or other settings"):
        tsp.reconstruct(DATA, CONE, epochs=2, tv=0.5, **options)


@pytest.mark.parametrize("memory", [None, TIGHT])
def test_an_infinite_gap_is_no_certificate(memory):
    counts = tsp.phantoms.poisson_counts(CLEAN)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tsp.reconstruct(
            counts, CONE, fit="poisson", allow_negative=True, epochs=8, memory=memory
        )
    assert (result.certified, float(result.gap)) == (False, np.inf)
    assert [entry["kind"] for entry in result.warnings][-2:] == ["uncertified", "epoch-limit"]
    assert {entry["message"] for entry in result.warnings} <= {str(one.message) for one in caught}


def test_a_polish_that_seems_done_at_once_is_checked_on_a_fresh_adjoint():
    """The sweeps can leave no violation in the solver's `z`, which the duals have meanwhile left behind."""
    whole, cut = (
        tsp.reconstruct(DATA, CONE, memory=memory, subsets=4, sampling="pdhg", tol=1e-2)
        for memory in (None, 420_000)
    )
    assert len(cut.settings["slabs"]) > 1 and cut.converged and cut.epochs <= 1.2 * whole.epochs
