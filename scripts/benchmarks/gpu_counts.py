"""What can be counted of the GPU path with no GPU. Nothing here is a speed."""

import contextlib
import json
import sys
import weakref
from collections import Counter
from unittest import mock

import numpy as np
import torch
from common import cone, noisy_scan
from resources import python
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchspdhg as tsp
from torchspdhg import kernels
from torchspdhg.ct import _backprojection, _fbp
from torchspdhg.ct._memory import Footprint
from torchspdhg.operators import Radon

WARP, SEGMENT = 32, 32  # lanes, and bytes


def segments_per_warp(side):
    """The mean number of segments that a warp's load touches in Triton's interpreter. The least is 4."""
    from triton.runtime.interpreter import InterpreterBuilder

    touched, load = [], InterpreterBuilder.create_masked_load

    def counted(builder, pointers, mask, *rest):
        if pointers.data.size >= WARP and pointers.get_element_ty().primitive_bitwidth == 32:
            warps = zip(pointers.data.reshape(-1, WARP), mask.data.reshape(-1, WARP), strict=True)
            touched.extend(len(set(at[live] // SEGMENT)) for at, live in warps if live.all())
        return load(builder, pointers, mask, *rest)

    for name in ("parallel", "fan", "cone"):
        row = {"beam": name}
        for axis, angle in (("rows", 0.3), ("columns", 1.3)):
            panel = cone(side, 1).replace(angles=[angle], detector_shape=(2, side), center_row=0.5)
            geometry = {
                "parallel": tsp.ParallelBeam([angle], side),
                "fan": panel.central_fan(),
                "cone": panel,
            }[name]
            A = Radon(geometry, (4, side, side)[-geometry.ndim :], backend="triton")
            for way, operator in (("projection", A), ("transpose", A.T)):
                A.backend_for(torch.empty(0))  # checks the kernels first
                touched.clear()
                with mock.patch.object(InterpreterBuilder, "create_masked_load", counted):
                    operator(torch.ones(operator.domain_shape))
                row[f"{way}, rays cross the {axis}"] = float(np.mean(touched))
        yield row


class Ledger(TorchDispatchMode):
    """Counts the operations that would be launched, and the bytes that are alive."""

    def __init__(self):
        super().__init__()
        self.counts, self.alive, self.peak = Counter(), {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.counts["launches"] += not function.is_view and "empty" not in str(function)
        if isinstance(result, torch.Tensor) and not (
            function.is_view or function._schema.is_mutable
        ):
            storage = result.untyped_storage()
            self.alive[key := id(storage)] = storage.nbytes()
            weakref.finalize(storage, self.alive.pop, key, None)
            self.peak = max(self.peak, sum(self.alive.values()))
        return result


class Waits(TorchFunctionMode):
    """Counts every read of a tensor's values, whether or not it would be on the device."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in (
            "item",
            "tolist",
            "__bool__",
            "__float__",
            "__int__",
            "cpu",
        )
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def triton_on_numba(ledger):
    """Triton's host code runs and allocates, and Numba fills in what each launch would write."""
    from torchspdhg.kernels.cpu.steps import NumbaSteps
    from torchspdhg.kernels.gpu import _launch
    from torchspdhg.kernels.gpu.projectors import TritonProjector
    from torchspdhg.kernels.gpu.steps import TritonSteps

    def stood_in(kind, name, compute):
        own = getattr(kind, name)

        def both(self, *arguments):
            returned = own(self, *arguments)
            with torch.utils._python_dispatch._disable_current_modes():
                compute(self, returned, *arguments)
            return returned

        return mock.patch.object(kind, name, both)

    def on_cpu(projector):
        return kernels.make_projector(projector.rays, "numba", "cpu", torch.float32)

    def steps(of):
        return NumbaSteps(torch.empty(0), of.items, of.shape)

    def tv(self, outputs, x, dual, *rest):
        steps(self).tv(outputs[0].copy_(x), outputs[1].copy_(dual), *rest)

    with (
        mock.patch.object(_launch, "launch", lambda *_, **__: ledger.counts.update(["launches"])),
        mock.patch.object(kernels.gpu, "trusted", lambda device: True),
        stood_in(TritonProjector, "_project", lambda self, _, *a: on_cpu(self).project(*a)),
        stood_in(TritonProjector, "_backproject", lambda self, _, *a: on_cpu(self).backproject(*a)),
        stood_in(TritonSteps, "_fit", lambda self, _, *a: steps(self).fit(*a)),
        stood_in(TritonSteps, "_tv", tv),
    ):
        yield


def whole_runs(size):
    parallel = tsp.ParallelBeam(np.arange(360) * np.pi / 360, size)
    cases = ("parallel", parallel), ("weighted", parallel), ("cone", cone(size // 8, 120))
    for name, geometry in cases:
        scan = noisy_scan(tsp.phantoms.shepp_logan(geometry.image_shape), geometry)
        if weighted := name == "weighted":
            scan = scan.replace(weights=torch.exp(-scan.sinogram / scan.sinogram.max()))
        model, ledger = tsp.Model().settled(scan), Ledger()
        with triton_on_numba(ledger), ledger:
            with Waits() as waits:
                solver = tsp.SPDHG(model.problem(scan, backend="triton"))
            solver.solve(2)
            before = ledger.counts["launches"]
            solver.advance()
            launches, steps = ledger.counts["launches"] - before, solver.problem.data_count
            assert solver.solve(300, tsp.monitors.Gap(1e-2)).backend == "triton"
        image = 4 * np.prod(model.grid)
        yield {
            "problem": f"{name}, {'×'.join(map(str, model.grid))}, {len(geometry)} views",
            "waits in set-up": waits.count,
            "calls an epoch, beside 5 a step": launches - 5 * steps,
            "peak, in images": float(ledger.peak / image),
            "predicted": float(
                Footprint(model.grid, geometry.shape, weighted=weighted, on_gpu=True).whole()
                / image
            ),
            "launches of FBP": fbp_launches(geometry),
        }


def fbp_launches(geometry):
    ledger, scan = Ledger(), tsp.Scan(torch.ones(geometry.shape), geometry)
    with (
        triton_on_numba(ledger),
        mock.patch.object(_fbp, "_ON_HOST", _fbp._ON_DEVICE),
        mock.patch.object(_backprojection, "choose_backend", lambda *_: "triton"),
        ledger,
    ):
        tsp.fbp(scan)
    return ledger.counts["launches"]


def run(given):
    return json.loads(
        python(__file__, *((64, 48) if given.quick else (512, 128)), TRITON_INTERPRET="1")
    )


if __name__ == "__main__":
    size, side = map(int, sys.argv[1:])
    tables = {"The GPU path, counted": list(whole_runs(size))}
    print(
        json.dumps(
            tables
            | {"Segments of 32 bytes that a warp's load touches": list(segments_per_warp(side))}
        )
    )
