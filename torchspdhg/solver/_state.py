"""The variables of a run."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class State:
    """The primal `x`, one dual per block, `z = Aᵀy`, and `z` extrapolated."""

    x: Tensor
    y: list[Tensor]
    z: Tensor
    z_ahead: Tensor
    epoch: int = 0
    steps: int = 0
