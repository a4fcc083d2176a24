"""A run that has begun. It keeps the defaults that it began with, since they change between releases."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchspdhg.base.files import FilePath, as_path, check_output
from torchspdhg.compat import checkpoints as compat
from torchspdhg.errors import InputError
from torchspdhg.storage import Checkpoint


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


@dataclass(frozen=True)
class Begun:
    """What a checkpoint tells of its run before the problem is built.

    A whole run has a `checkpoint`, and one in slabs the `stored_plan` of its folder, once that is written.
    """

    checkpoint: Checkpoint | None = None
    stored_plan: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def at(cls, path: Path | None) -> "Begun | None":
        """The run whose checkpoint this is, if it exists."""
        if path is None or not path.exists():
            return None
        if not path.is_dir():
            stored = Checkpoint.read(path)
            if "x" not in stored.arrays:
                raise InputError(f"{path} is not a readable checkpoint: it has no image")
            return cls(stored)
        try:
            stored_plan = json.loads((path / "plan.json").read_bytes())
            return cls(None, {name: stored_plan[name] for name in ("version", "model", "subsets")})
        except (OSError, ValueError, KeyError, TypeError):  # the run itself says what is wrong
            return cls()

    @property
    def in_slabs(self) -> bool:
        """Whether it must go on in slabs. If not, it must go on whole."""
        return self.checkpoint is None

    @property
    def uncorrected(self) -> bool:
        """Whether it must go on without the automatic corrections."""
        return self.checkpoint is not None and compat.began_uncorrected(self.checkpoint.header)

    def kept_choices(self, today: dict[str, Any]) -> dict[str, Any]:
        """The fields of its model that were chosen automatically, and otherwise than they are `today`."""
        if self.checkpoint is not None:
            return compat.kept_choices(self.checkpoint.header, self.checkpoint.arrays, today)
        return compat.kept_by_slab_plan(self.stored_plan, today)

    def margins(self, image_shape: tuple[int, ...]) -> list[int] | None:
        """Those of its grid about an image of this shape, if it has such a grid."""
        if self.checkpoint is None:
            return self.stored_plan.get("model", {}).get("margins")
        solved = self.checkpoint.arrays["x"].shape[-len(image_shape) :]
        margins = [(side - kept) // 2 for side, kept in zip(solved, image_shape, strict=False)]
        return margins if len(margins) == len(image_shape) and min(margins) >= 0 else None

    def subsets(self, prior_blocks: int) -> int | None:
        """Its number of subsets, if its prior has so many dual blocks."""
        if self.checkpoint is None:
            return len(self.stored_plan.get("subsets", ())) or None
        return max(len(self.checkpoint.under("y/")) - prior_blocks, 1)
