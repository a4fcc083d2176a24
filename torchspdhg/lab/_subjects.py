"""What a sweep studies: a scan under some weights, or any problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchspdhg.arrays.types import Device
from torchspdhg.base.plain import plain
from torchspdhg.ct import Model, Scan, reconstruct
from torchspdhg.monitors import Monitor
from torchspdhg.solver import SPDHG, Problem, Result, identity_of


class ScanSubject:
    """`weights` are the settled ones. `stored` and `options` tell its runs from those of others."""

    def __init__(
        self, scan: Scan, weights: Sequence[Any], device: Device | None, **model: Any
    ) -> None:
        grid = {name: model.pop(name) for name in ("image_shape", "voxel_size")}
        # Only what departs from the default is stored, so that earlier sweeps are still found.
        chosen, usual = Model(**model).to_dict(), Model().to_dict()
        shared = grid | {name: value for name, value in chosen.items() if value != usual[name]}
        settled = [Model(weight=weight, **shared).settled(scan) for weight in weights]
        # A run is measured on all that it solves for, margins included.
        self._models: dict[Any, Model] = {
            one.weight: one.replace(image_shape=one.grid, margins=(0,))
            if one.support is None
            else one
            for one in settled
        }
        self.stored, self.options, self._device = scan, shared, device
        self.weights = list(self._models)

    def problem(self, tv: Any, subsets: Any, partition: str) -> Problem:
        """As a run will have it."""
        return self._models[tv].problem(self.stored, subsets, partition, device=self._device)

    def run(self, tv: Any, **method: Any) -> Result:
        """With some options of `reconstruct`."""
        return reconstruct(
            self.stored, model=self._models[tv], device=self._device, mend=False, **method
        )


class ProblemSubject:
    """Each of its data blocks is split into the subsets."""

    def __init__(self, problem: Problem) -> None:
        identity = identity_of(problem, np.ones(1))
        self._problem, self.weights, self.options = problem, [None], dict[str, Any]()
        self.stored = str([identity.digest, plain(identity.probes)])

    def problem(self, tv: Any, subsets: Any, partition: str, seed: int = 0) -> Problem:
        """As a run will have it."""
        if subsets is None:  # for the reference
            single = self._problem.data_count == 1
            subsets = min(self._problem.data[0].A.range_shape[0], 10) if single else 1
        return self._problem.split(subsets, partition, seed)

    def run(
        self,
        tv: Any,
        epochs: int,
        monitors: Sequence[Monitor] = (),
        subsets: Any = None,
        partition: str = "interleaved",
        seed: int = 0,
        tol: float = 0.0,
        **rules: Any,
    ) -> Result:
        """Likewise. The monitors carry the tolerance."""
        solver = SPDHG(self.problem(tv, subsets, partition, seed), seed=seed, **rules)
        return solver.solve(epochs, monitors)


Subject = ScanSubject | ProblemSubject
