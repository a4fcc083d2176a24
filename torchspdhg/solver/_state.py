"""The variables of a run."""

from dataclasses import dataclass

from torchspdhg.solver._problem import Problem
from torchspdhg.storage import Array


@dataclass
class State:
    """The primal `x`, one dual per block, `z = Aᵀy`, and `z` extrapolated.

    They are tensors, or for a volume in slabs the handles that its storage gives.
    """

    x: Array
    y: list[Array]
    z: Array
    z_ahead: Array
    epoch: int = 0
    steps: int = 0

    @classmethod
    def at(cls, x: Array, problem: Problem, epoch: int = 0) -> "State":
        """The state with this `x` and zero duals."""
        storage, fits = problem.storage, len(problem.data)
        duals = [storage.zero_duals(number, f"y-{number}") for number in range(fits)]
        for number, block in enumerate(problem.regularizers, fits):
            duals.append(storage.zeros(block.A.range_shape, f"y-{number}"))
        z, z_ahead = (storage.zeros(problem.shape, name) for name in ("z", "ahead"))
        return cls(x, duals, z, z_ahead, epoch)
