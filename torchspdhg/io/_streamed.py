"""A volume from a file to a file, in slabs."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspdhg.arrays.digest import digest
from torchspdhg.base.plain import plain
from torchspdhg.ct import Model, Scan, described, with_emission
from torchspdhg.ct.pieces import Pieces, Progress, Rows, settled_from_rows
from torchspdhg.errors import InputError
from torchspdhg.io._open import OpenScan
from torchspdhg.io._save import report_of, write_volume
from torchspdhg.io._writers import Volume
from torchspdhg.solver import Result

_READING_COST = 7  # times a row's size in float32, before binning


class Streamed:
    """`options` are those of `reconstruct`, with their arrays. `model` is settled from a few rows."""

    def __init__(self, source: OpenScan, options: Mapping[str, Any]) -> None:
        self._options, geometry = options, source.geometry()
        emission = options.get("background"), options.get("attenuation")

        def read(first: int, last: int) -> Scan:
            scan = source.read(first, last)
            return with_emission(
                scan, *(_of_rows(values, first, last, geometry.ndim) for values in emission)
            )

        if "rows" not in source.data.axes:
            raise InputError("only a volume is solved in slabs, but this scan is one slice")
        stamps = sorted(
            {(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in source.files}
        )
        identity = digest([stamps, plain(source.options), plain(source.findings()), emission])
        cost = _READING_COST * source.binning * source.data.shape[2] / geometry.shape[-1]
        self.rows = Rows(geometry, source.slices, read, str(identity), cost)
        self.model = settled_from_rows(Model.from_options(options), self.rows)
        self.sample = read(self.rows.central_row, self.rows.central_row + 1)

    def memory(self, device: torch.device) -> int:
        """The peak bytes if the volume were solved whole."""
        return self.model.memory(self.sample, self.rows.geometry, device)

    def pieces(self, devices: Sequence[str], memory: int | None) -> Pieces:
        """Refuses what cannot be done."""
        return Pieces(self.rows, self.model, self._options, devices, memory)

    def solve(
        self,
        pieces: Pieces,
        folder: Path,
        output: Path,
        overwrite: bool,
        stops: Callable[[Progress], object] | None = None,
    ) -> tuple[Result, np.ndarray]:
        """Work in `folder`, and write `output`. Returns the result with no image, and the middle slice."""
        with pieces.solved(folder, stops) as result:
            described(result, self.model, self.sample, self.rows.geometry)
            shape = tuple(result.image.shape)
            volume = Volume(
                shape, pieces.slices(), result.voxel_size, result.unit, report_of(result)
            )
            write_volume(output, volume, overwrite)
            return result, next(pieces.slices(shape[0] // 2))


def _of_rows(values: Any, first: int, last: int, ndim: int) -> Any:
    """Some rows of what broadcasts over the rays."""
    axis = ndim - 5
    if np.ndim(values) < -axis or np.shape(values)[axis] == 1:
        return values
    return np.take(values, range(first, last), axis)
