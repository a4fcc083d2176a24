"""An open file as the rows that a plan reads, and a volume in slabs from a file to a file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.arrays.digest import digest
from torchspdhg.base.checks import warn
from torchspdhg.base.plain import plain
from torchspdhg.ct import Rows, Scan, with_emission
from torchspdhg.ct.plan import Begun, Plan, Request
from torchspdhg.ct.slabs import Progress, solve_in_slabs
from torchspdhg.geometry import Geometry
from torchspdhg.io._open import OpenScan
from torchspdhg.io._save import report_of, write_volume
from torchspdhg.io._writers import Volume
from torchspdhg.solver import Result

_READING_COST = 7  # times a row's size in float32, before binning


def _shape(source: OpenScan, geometry: Geometry) -> tuple[int, ...]:
    stack = geometry.ndim == 2 and "rows" in source.data.axes
    return (source.slices, *geometry.shape) if stack else geometry.shape


def request_for(
    source: OpenScan, options: Mapping[str, Any], begun: Begun | None = None
) -> Request:
    """What the options, with their arrays, ask of this file."""
    if options.get("tv_3d") and "rows" not in source.data.axes:
        warn("--tv-3d has no effect on a single sinogram")
        options = {**options, "tv_3d": False}
    return Request.from_options(options, begun)


def may_fit_whole(source: OpenScan, request: Request) -> bool:
    """`Request.may_fit_whole`, before any projection is read or any correction is estimated."""
    geometry = source.nominal_geometry()
    return request.may_fit_whole(geometry, _shape(source, geometry))


def rows_of(source: OpenScan, options: Mapping[str, Any]) -> Rows:
    """The file's corrected rows, with any emission arrays among the `options`."""
    geometry = source.geometry()
    emission = options.get("background"), options.get("attenuation")

    def read(first: int, last: int) -> Scan:
        own = (_of_rows(values, first, last, geometry.ndim) for values in emission)
        return with_emission(source.read(first, last), *own)

    def identity() -> str:
        stats = ((file.name, file.stat()) for file in source.files)
        stamps = sorted({(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats})
        return str(digest([stamps, plain(source.options), plain(source.findings()), emission]))

    cost = _READING_COST * source.binning * source.data.shape[2] / geometry.shape[-1]
    return Rows(geometry, _shape(source, geometry), read, identity, cost)


def _of_rows(values: Any, first: int, last: int, ndim: int) -> Any:
    """Some rows of what broadcasts over the rays."""
    axis = ndim - 5
    if np.ndim(values) < -axis or np.shape(values)[axis] == 1:
        return values
    return np.asarray(values).swapaxes(0, axis)[first:last].swapaxes(0, axis)


def solve_to_file(
    plan: Plan,
    rows: Rows,
    folder: Path,
    output: Path,
    overwrite: bool,
    callback: Callable[[Progress], object] | None = None,
) -> tuple[Result, np.ndarray]:
    """Solve in slabs in `folder`, and write `output`.

    Returns the result with no image, and the middle slice.
    """
    with solve_in_slabs(plan, rows, folder, callback) as solved:
        result, shape = solved.result, tuple(solved.result.image.shape)
        volume = Volume(shape, solved.slices(), result.voxel_size, result.unit, report_of(result))
        write_volume(output, volume, overwrite)
        return result, next(solved.slices(shape[0] // 2)).copy()
