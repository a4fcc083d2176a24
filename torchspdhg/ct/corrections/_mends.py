"""The stored form of what was estimated, from which a later run makes the same corrections."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from torchspdhg.base.plain import plain
from torchspdhg.ct.corrections._alignment import MoveViews
from torchspdhg.ct.corrections._pipeline import Correction, Pipeline
from torchspdhg.ct.corrections._rotation import SetAngles
from torchspdhg.ct.corrections._views import DropViews, SubtractAir


@dataclass(frozen=True, eq=False)
class Mends:
    """The record in `Scan.mends`, in results and in batch plans. Its keys are released.

    `air` belongs to `SubtractAir`, `dropped` to `DropViews`, `turn` and `reverse` to `SetAngles`, and
    `tilt`, `pivot` and `shifts` to `MoveViews`.
    """

    air: Any = None
    dropped: Any = ()
    turn: str | None = None
    reverse: bool = False
    tilt: float = 0.0
    pivot: Any = (0.0, 0.0)
    shifts: Any = None

    @classmethod
    def of(cls, pipeline: Pipeline) -> Self:
        """The record of a pipeline's corrections."""
        records = (correction.record() for correction in pipeline.corrections)
        return cls(**{name: value for record in records for name, value in record.items()})

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types; `Mends(**stored)` gives it back."""
        return plain(vars(self))

    def corrections(self) -> list[Correction]:
        """The corrections that were recorded."""
        # Torch reads a stored list in single precision, and earlier runs moved their views so.
        shifts = None if self.shifts is None else np.array(self.shifts, np.float32)
        found: list[Correction] = [
            SetAngles(self.turn, self.reverse),
            DropViews(tuple(self.dropped)),
            MoveViews(self.tilt, tuple(self.pivot), shifts),
        ]
        return found if self.air is None else [*found, SubtractAir(np.array(self.air))]
