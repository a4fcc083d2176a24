"""The one trial solve: a short run of the ordinary loop, with no certificate.

It serves whatever must be judged on a rough image: the weight, the rings, the checks and the geometry.
"""

import warnings

import torch
from torch import Tensor

from torchspdhg.errors import InputError, TorchspdhgWarning
from torchspdhg.solver import SPDHG, Problem


class TrialDiverged(InputError):
    """A trial solve met NaN or infinity, so nothing can be judged on its image."""


@torch.no_grad()
def trial_solve(
    problem: Problem,
    epochs: int,
    sampling: str = "joint",
    start: Tensor | None = None,
    after: SPDHG | None = None,
) -> SPDHG:
    """Run so many epochs, and return the solver with its iterates.

    The run begins at the image `start`, or takes on the image and the duals of the run `after`, whose
    blocks must have the same shapes.
    """
    solver = SPDHG(problem, sampling, start=start)
    if after is not None:
        solver.warm_start(after)
    with warnings.catch_warnings(action="ignore", category=TorchspdhgWarning):
        ended = solver.solve(epochs).ended
    if ended == "diverged":
        raise TrialDiverged(
            "a trial reconstruction met NaN or infinity; check the scale of the data"
        )
    return solver
