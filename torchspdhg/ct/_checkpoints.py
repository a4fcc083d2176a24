"""The checkpoints of `reconstruct`: where they go, when they are saved, and the grid that they began on."""

import time
from collections.abc import Callable
from pathlib import Path

from torchspdhg.base.checks import warn
from torchspdhg.base.files import FilePath, as_path, check_output
from torchspdhg.ct._model import Model
from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.solver import SPDHG, Callback

_CHECKPOINT_SECONDS = 60.0


def checkpoint_path(checkpoint: FilePath | None, resume: bool) -> Path | None:
    """Refuse now what could not be saved later, or would overwrite another run."""
    if checkpoint is None:
        if resume:
            raise InputError("resume needs the checkpoint to continue")
        return None
    if (path := as_path(checkpoint)).exists() and not resume:
        raise InputError(f"the checkpoint {path} exists; continue it with resume, or remove it")
    if not path.is_dir():
        check_output(path, overwrite=True)
    return path


def on_grid(model: Model, solved: tuple[int, ...]) -> Model:
    """A padded model with the margins that a checkpoint began with."""
    sides = zip(solved[::-1], (model.image_shape or ())[::-1], strict=False)
    margins = [(side - kept) // 2 for side, kept in sides][::-1]
    fits = any(model.margins or ()) and len(margins) == len(model.grid) and min(margins) >= 0
    return model.replace(margins=margins) if fits else model


def checkpointing(path: Path, callback: Callback | None) -> Callable[[SPDHG], bool]:
    """`callback`, with a checkpoint every minute and when it asks to stop."""
    saved = time.monotonic()

    def save_when_due(solver: SPDHG) -> bool:
        nonlocal saved
        stop = callback is not None and callback(solver) in (True,)
        if stop or time.monotonic() - saved >= _CHECKPOINT_SECONDS:
            save_if_possible(solver, path)
            saved = time.monotonic()
        return stop

    return save_when_due


def save_if_possible(solver: SPDHG, path: Path) -> None:
    """Losing a checkpoint must not lose the image too, so a failure only warns."""
    try:
        solver.save(path)
    except TorchspdhgError as error:
        warn(f"no checkpoint was saved: {error}")
