"""The one checkpoint policy: when a run is saved, and what a failure to save does."""

import time
from collections.abc import Sequence
from pathlib import Path

from torchspdhg.base.checks import warn
from torchspdhg.errors import TorchspdhgError
from torchspdhg.solver._monitor import Monitor
from torchspdhg.solver._result import Result
from torchspdhg.solver._spdhg import SPDHG, Callback

CHECKPOINT_SECONDS = 60.0


def saved(solver: SPDHG, path: Path) -> bool:
    """Save a checkpoint, and say whether that worked. Losing it must not lose the image, so a failure warns."""
    try:
        solver.save(path)
    except TorchspdhgError as error:
        warn(f"no checkpoint was saved: {error}")
        return False
    return True


def solve_saving(
    solver: SPDHG,
    epochs: int,
    monitors: Sequence[Monitor],
    callback: Callback | None,
    path: Path | None,
) -> Result:
    """`solver.solve`, with a checkpoint every minute, when the callback stops it, and at the epoch limit."""
    if path is None:
        return solver.solve(epochs, monitors, callback)
    group, last_saved = solver.problem.storage.group, time.monotonic()

    def save_when_due(solver: SPDHG) -> bool:
        nonlocal last_saved
        stop = group.any(callback is not None and callback(solver) in (True,))
        if group.any(stop or time.monotonic() - last_saved >= CHECKPOINT_SECONDS):
            saved(solver, path)
            last_saved = time.monotonic()
        return stop

    result = solver.solve(epochs, monitors, save_when_due)
    if result.ended == "epochs":
        saved(solver, path)
    return result
