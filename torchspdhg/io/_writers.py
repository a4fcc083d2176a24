"""One function per image format. Each takes the slices one at a time, so a volume need not fit."""

import gzip
import io
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchspdhg.base.units import METRES

_PLAIN_TIFF_BYTES = 2**32 - 2**25


@dataclass
class Volume:
    """An image or a stack on its way to a file. `report` describes the run, in plain JSON values."""

    shape: tuple[int, ...]
    slices: Iterator[np.ndarray]
    voxel_size: float
    unit: str | None
    report: dict[str, Any]
    dtype: str = "<f4"

    @property
    def stacked_shape(self) -> tuple[int, ...]:
        """The shape with all leading axes merged into one."""
        return (int(np.prod(self.shape[:-2])), *self.shape[-2:])

    @property
    def aspect(self) -> float:
        """The distance between slices, over the voxel size."""
        return (self.report["settings"].get("slice_spacing") or self.voxel_size) / self.voxel_size

    def voxel_in(self, unit: str) -> float:
        """The voxel size in another unit, or as it is if its own is unknown."""
        return self.voxel_size * METRES[self.unit or unit] / METRES[unit]


def _write_tiff(path: Path, volume: Volume) -> None:
    import tifffile

    # Resolutions are fractions of 32-bit integers, so extreme sizes move to a fitting unit.
    fitting = min(METRES, key=lambda unit: abs(np.log(volume.voxel_in(unit))))
    unit = volume.unit if 1e-3 < volume.voxel_size < 1e4 or not volume.unit else fitting
    size = volume.voxel_in(unit) if unit else volume.voxel_size
    shape = volume.shape if len(volume.shape) <= 4 else volume.stacked_shape
    metadata = {
        "axes": "TZYX"[-len(shape) :],
        "spacing": size * volume.aspect,
        "unit": unit or "pixel",
        "Info": json.dumps(volume.report),
    }
    slices = (plane.astype(np.float32) for plane in volume.slices)
    resolution = (float(np.clip(1 / size, 1e-9, 1e9)),) * 2
    if math.prod(shape) * 4 + 512 * math.prod(shape[:-2]) > _PLAIN_TIFF_BYTES:
        # ImageJ's own layout would index only the first page, so this is OME's, in a BigTIFF.
        sizes = {"X": size, "Y": size, "Z": size * volume.aspect}
        described: dict[str, Any] = {f"PhysicalSize{axis}": value for axis, value in sizes.items()}
        described |= {
            f"PhysicalSize{axis}Unit": {"um": "µm"}.get(str(unit), unit or "pixel")
            for axis in sizes
        }
        described |= {"axes": metadata["axes"], "Description": metadata["Info"]}
        options: dict[str, Any] = {
            "bigtiff": True,
            "ome": True,
            "photometric": "minisblack",
            "metadata": described,
        }
    else:
        options = {"imagej": True, "metadata": metadata}
    tifffile.imwrite(
        path,
        slices,
        shape=shape,
        dtype="float32",
        resolution=resolution,
        **options,
    )


def _write_npy(path: Path, volume: Volume) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": volume.dtype, "fortran_order": False, "shape": volume.shape}
        )
        file.writelines(plane.astype(volume.dtype).tobytes() for plane in volume.slices)


def _write_nifti(path: Path, volume: Volume) -> None:
    import nibabel

    unit = "um" if volume.unit in ("um", "nm") else "mm"
    header = nibabel.Nifti1Header()
    size = volume.voxel_in(unit)
    sides = np.array(volume.stacked_shape[::-1])
    header.set_data_shape(sides[: min(len(volume.shape), 3)])
    header.set_data_dtype(np.float32)
    affine = np.diag([size, -size, size * volume.aspect, 1.0])  # y falls as the row rises
    affine[:3, 3] = -affine.diagonal()[:3] * (sides - 1) / 2
    header.set_qform(affine, 1)
    header.set_sform(affine, 1)
    header.set_xyzt_units({"um": "micron", "mm": "mm"}[unit] if volume.unit else None)
    header.set_data_offset(352)
    with path.open("wb") as raw:
        file: Any = gzip.GzipFile("", "wb", 1, raw, 0) if path.suffix.lower() == ".gz" else raw
        header.write_to(file)
        file.writelines(plane.astype(np.float32).tobytes() for plane in volume.slices)
        file.close()


def _write_mrc(path: Path, volume: Volume) -> None:
    import mrcfile

    with mrcfile.new(path) as file:
        header = file.header
        header.nz, header.ny, header.nx = header.mz, header.my, header.mx = volume.stacked_shape
        header.mode, header.ispg = 2, 1
        size = 10 * volume.voxel_in("nm") if volume.unit else volume.voxel_size
        file.voxel_size = size, size, size * volume.aspect
        start = header.tobytes()
    # Plain writes report a full disk, where a memory map would crash.
    with path.open("wb") as raw:
        raw.write(start)
        # In MRC y rises with the row, so our rows go in backwards to keep the volume's handedness.
        raw.writelines(plane[::-1].astype(np.float32).tobytes() for plane in volume.slices)


def _write_zarr(path: Path, volume: Volume) -> None:
    import zarr

    shape = volume.shape if len(volume.shape) == 2 else volume.stacked_shape
    units = {
        "m": "meter",
        "cm": "centimeter",
        "mm": "millimeter",
        "um": "micrometer",
        "nm": "nanometer",
    }
    names = list("zyx"[-len(shape) :])
    axes = [
        {"name": name, "type": "space"} | ({"unit": units[volume.unit]} if volume.unit else {})
        for name in names
    ]
    level = {
        "path": "0",
        "coordinateTransformations": [
            {
                "type": "scale",
                "scale": [
                    volume.voxel_size * factor for factor in (volume.aspect, 1, 1)[-len(shape) :]
                ],
            }
        ],
    }
    ome: Any = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    group = zarr.create_group(str(path), attributes={"ome": ome, "torchspdhg": volume.report})
    chunks = (1, min(shape[-2], 1024), min(shape[-1], 1024))[-len(shape) :]
    array = group.create_array(
        "0", shape=shape, chunks=chunks, dtype="float32", dimension_names=names
    )
    for index, plane in enumerate(volume.slices):
        array[index if len(shape) == 3 else ...] = plane


RESULT_FORMAT, RESULT_VERSION = "torchspdhg-result", 2


class _Witness(io.FileIO):
    """Holds back a write error until closing. HDF5 would drop it, or crash on it."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def __exit__(self, *details: Any) -> None:
        self.close()
        if self.failure:
            raise self.failure


def _write_hdf5(path: Path, volume: Volume) -> None:
    import h5py

    with _Witness(path, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs.update(format=RESULT_FORMAT, version=RESULT_VERSION)
        chunks = (*[1] * (len(volume.shape) - 2), *(min(side, 1024) for side in volume.shape[-2:]))
        image = file.create_dataset("image", volume.shape, volume.dtype, chunks=chunks)
        image.attrs.update(voxel_size=volume.voxel_size, unit=volume.unit or "")
        if volume.unit:
            # ImageJ reads this.
            image.attrs["element_size_um"] = volume.voxel_in("um") * np.array([volume.aspect, 1, 1])
        for index, plane in zip(np.ndindex(volume.shape[:-2]), volume.slices, strict=True):
            image[index] = plane
        report = dict(volume.report)
        for name in ("objective", "gap"):
            file[name] = np.array(report.pop(name), np.float64)
        if "residual" in report:
            file["residual"] = report.pop("residual")
        for number, (name, values) in enumerate(report.pop("history", {}).items()):
            file.create_dataset(
                f"history/{name.replace('/', '|')}", data=np.array(values)
            ).attrs.update(name=name, order=number)
        file["report"] = json.dumps(report)


WRITERS: dict[str, Callable[[Path, Volume], None]] = {
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".npy": _write_npy,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".nii": _write_nifti,
    ".nii.gz": _write_nifti,
    ".mrc": _write_mrc,
    ".zarr": _write_zarr,
}
