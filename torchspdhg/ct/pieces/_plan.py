"""How a volume is cut up, as a value that every rank reads from the work folder."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg import geometry as geometries
from torchspdhg.base.files import size_text, write_json
from torchspdhg.base.plain import plain
from torchspdhg.ct._model import Model
from torchspdhg.errors import InputError
from torchspdhg.geometry import Geometry

VERSION = 1
# Arrays of a slab's size: in memory while the slabs take turns, in memory if they all stay, and on disk.
_AT_WORK, _RESIDENT, _STORED = 10, 14, 12.5
_SUBSET_COPIES = 8
_THINNEST = 2


@dataclass(frozen=True)
class Plan:
    """`slabs` are the bounds of the grid's slices, and `bands` those of the detector's rows.

    `present` says which of the fit's arrays there are, and `filled` whether the start has one of its own.
    `peak` is the largest datum, and `identity` stands for the data and the settings.
    """

    model: Model
    geometry: Geometry
    subsets: list[list[int]]
    seed: int
    slabs: list[int]
    bands: list[int]
    dtype: str
    identity: str
    present: Sequence[bool] = ()
    filled: bool = False
    peak: float = 1.0

    def write(self, folder: Path) -> None:
        """Write atomically."""
        geometry = {"kind": type(self.geometry).__name__} | self.geometry.arguments()
        own = {"version": VERSION, "model": self.model.to_dict(), "geometry": geometry}
        write_json(folder / "plan.json", plain(vars(self) | own))

    @classmethod
    def read(cls, folder: Path) -> "Plan":
        """The plan of a work folder."""
        try:
            stored: dict[str, Any] = json.loads((folder / "plan.json").read_bytes())
            if (version := stored.pop("version")) <= VERSION:
                geometry = getattr(geometries, stored["geometry"].pop("kind"))(**stored["geometry"])
                stored |= {"model": Model.from_dict(stored["model"]), "geometry": geometry}
                return cls(**stored)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"{folder} is not a readable checkpoint of a volume in slabs: {cause}"
            ) from None
        raise InputError(f"{folder} has format version {version}; upgrade torchspdhg to open it")

    def _bytes(self) -> tuple[int, int]:
        """Of a slice, and of a view."""
        size, pixels = np.dtype(self.dtype).itemsize, self.bands[-1] * self.geometry.shape[-1]
        return size * math.prod(self.model.grid[1:]), size * pixels

    def _for_a_subset(self) -> int:
        return _SUBSET_COPIES * self._bytes()[1] * max(map(len, self.subsets))

    def _data(self) -> int:
        """The fit's arrays, and the duals with a copy and its change."""
        return (3 + sum(self.present) + self.filled) * self._bytes()[1] * len(self.geometry)

    def fits_whole(self, memory: int, ranks: int) -> bool:
        """Whether each rank can keep its share in memory."""
        slices = self.slabs[-1] + 2 * (len(self.slabs) - 2)
        return (
            _RESIDENT * slices * self._bytes()[0] + self._data()
        ) / ranks + self._for_a_subset() <= memory

    def disk(self) -> int:
        """The most bytes that the work folder takes."""
        return (
            int(_STORED * (self.slabs[-1] + 2 * (len(self.slabs) - 2)) * self._bytes()[0])
            + self._data()
        )

    def cut(self, memory: int, ranks: int, rows_at_once: int) -> "Plan":
        """The plan with as few slabs and bands as the memory of each rank allows."""
        slices, rows = self.slabs[-1], self.bands[-1]
        if ranks > min(slices, rows):
            raise InputError(f"{ranks} devices cannot share {slices} slices and {rows} rows")

        def evenly(size: int, most: int) -> list[int]:
            count = min(ranks * math.ceil(size / max(most, 1) / ranks), size)
            return (np.arange(count + 1) * size // count).tolist()

        plan = replace(self, slabs=evenly(slices, slices), bands=evenly(rows, rows_at_once))
        if plan.fits_whole(memory, ranks):
            return plan
        thickness = (memory - self._for_a_subset()) // (_AT_WORK * self._bytes()[0]) - 2
        if thickness < min(_THINNEST, slices):
            needed = self._for_a_subset() + _AT_WORK * (_THINNEST + 2) * self._bytes()[0]
            raise InputError(
                f"the thinnest slab needs {size_text(needed)} of memory, but there is {size_text(memory)}; "
                "raise --memory or --subsets, or use --bin"
            )
        return replace(plan, slabs=evenly(slices, thickness))


def spans(bounds: Sequence[int]) -> list[range]:
    """The ranges between neighbouring bounds."""
    return [range(first, last) for first, last in itertools.pairwise(bounds)]
