"""Saving results, and opening them again."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspdhg.arrays.tensors import as_array, as_tensor
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import positive
from torchspdhg.base.files import FilePath, as_path, atomic, check_output
from torchspdhg.base.plain import plain
from torchspdhg.base.version import VERSION
from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._writers import RESULT_FORMAT, RESULT_VERSION, WRITERS, Volume
from torchspdhg.io.readers import reading
from torchspdhg.options import LOADING
from torchspdhg.solver import Result

_SCALARS = ("certified", "epochs", "ended", "seconds", "backend", "settings")


def suffix_of(path: Path) -> str:
    """The suffix that chooses the writer."""
    for suffix in WRITERS:
        if path.name.lower().endswith(suffix):
            return suffix
    raise InputError(f"cannot tell the format of {path}; end its name in {', '.join(WRITERS)}")


def write_volume(path: Path, volume: Volume, overwrite: bool) -> None:
    """Write atomically. Only HDF5 keeps the history and the geometry's angles."""
    writer = WRITERS[suffix_of(path)]
    check_output(path, overwrite, np.dtype(volume.dtype).itemsize * math.prod(volume.shape))
    exact = {
        name: volume.report[name]
        for name in ("objective", "gap", "history", "residual")
        if name in volume.report
    }
    report = plain(
        {
            name: value
            for name, value in volume.report.items()
            if name not in ("history", "residual")
        }
    ) | {"release": VERSION}
    if writer is WRITERS[".h5"]:
        report |= exact
    else:
        report["settings"].pop("geometry", None)
    volume.report = report
    with atomic(path, overwrite) as draft:
        writer(draft, volume)


def save(
    result: Result | ArrayLike,
    path: FilePath,
    *,
    overwrite: bool = False,
    voxel_size: float | None = None,
    unit: str | None = None,
) -> None:
    """Write a result or an array as `.tif`, `.npy`, `.h5`, `.nii`, `.nii.gz`, `.mrc` or `.zarr` (OME-Zarr).

    All but `.npy` carry the voxel size. `.h5` keeps the whole result, for `load_result`; it and `.npy` keep
    float64, and the others hold float32. No half-written file is ever left.

    Args:
        result: A `Result`, or an array such as that of `fbp`.
        path: Its suffix chooses the format.
        overwrite: Whether to replace existing files.
        voxel_size: For an array, or in place of a result's.
        unit: The name of that size's unit, such as "mm".

    Example:
        >>> tsp.save(tsp.reconstruct(tsp.load("scan.h5")), "image.h5")
        >>> tsp.load_result("image.h5").certified
        True
    """
    if isinstance(result, str | os.PathLike):
        raise InputError(f"save takes a Result and then a path, not {type(result).__name__}")
    if not isinstance(result, Result):
        array, unknown = as_tensor("the image", result), torch.tensor(math.nan)
        result = Result(
            array, unknown, torch.tensor(math.inf), False, 0, "direct", {}, 0.0, "torch"
        )
    size = result.voxel_size if voxel_size is None else positive("voxel_size", voxel_size)
    unit = result.unit if unit is None else LOADING["unit"].parse("unit", unit)
    image = np.atleast_2d(as_array(result.image))
    slices = iter(image.reshape(-1, *image.shape[-2:]))
    volume = Volume(image.shape, slices, size, unit, report_of(result), image.dtype.str)
    write_volume(as_path(path), volume, overwrite)


def report_of(result: Result) -> dict[str, Any]:
    """All of a result but its image."""
    report = {name: getattr(result, name) for name in (*_SCALARS, "history", "misfit", "warnings")}
    if result.residual is not None:
        report["residual"] = as_array(result.residual)
    return report | {
        "objective": as_array(result.objective),
        "gap": as_array(result.gap),
        "shape": tuple(result.image.shape),
    }


def load_result(path: FilePath) -> Result:
    """Open a result that `save` or the command line wrote as `.h5`.

    Args:
        path: The `.h5` file.
    """
    path = as_path(path)
    with reading(path), _h5.open_hdf5(path) as file:
        if _h5.text_of(file.attrs.get("format")) != RESULT_FORMAT:
            raise InputError(f"{path} is not a torchspdhg result")
        if (version := int(file.attrs["version"])) > RESULT_VERSION:
            raise InputError(f"{path} has format version {version}; upgrade torchspdhg to open it")
        report, image = json.loads(file["report"][()]), _h5.dataset(file, "image", [])
        columns = sorted(file.get("history", {}).values(), key=lambda column: column.attrs["order"])
        return Result(
            torch.from_numpy(image[()]).reshape(report["shape"]),
            objective=torch.from_numpy(np.asarray(file["objective"][()])),
            gap=torch.from_numpy(np.asarray(file["gap"][()])),
            history={column.attrs["name"]: column[()] for column in columns},
            voxel_size=float(image.attrs["voxel_size"]),
            unit=image.attrs["unit"] or None,
            # Version 1 has none of these.
            misfit=np.float64(math.nan if report.get("misfit") is None else report["misfit"]),
            warnings=report.get("warnings", []),
            residual=torch.from_numpy(file["residual"][()]) if "residual" in file else None,
            **{name: report[name] for name in _SCALARS},
        )
