"""MATLAB files, v5 and v7.3: HelTomo structs or plain variables."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy

from torchspdhg.arrays.devices import require_memory
from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._source import Source, Stack
from torchspdhg.io.readers._named import from_named


def recognizes(path: Path, head: bytes) -> bool:
    """By the text that opens the file."""
    return head.startswith(b"MATLAB ")


class _Reversed:
    """A v7.3 dataset in MATLAB's order of axes, read lazily."""

    def __init__(self, node: h5py.Dataset) -> None:
        self._node, self.shape, self.dtype = node, node.shape[::-1], node.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        key = () if key is Ellipsis else key
        return self._node[(*key, *[slice(None)] * (len(self.shape) - len(key)))[::-1]].T


def _variables(path: Path) -> dict[str, Any]:
    """Every array and text, with struct fields as `struct/field`."""
    found: dict[str, Any] = {}
    if h5py.is_hdf5(path):
        file = _h5.open_hdf5(path)
        for name, node in _h5.walk(file).items():
            if (
                isinstance(node, h5py.Dataset)
                and not name.startswith("#")
                and node.dtype.kind in "iuf"
            ):
                is_text = _h5.text_of(node.attrs.get("MATLAB_class")) == "char"
                found[name] = (
                    "".join(map(chr, np.ravel(node[()])))
                    if is_text
                    else _Reversed(_h5.dataset(file, name, []))
                )
        return found
    declared = sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path))
    require_memory(declared, str(path), "save it with -v7.3, which can be read by rows")
    queue = list(scipy.io.loadmat(path, simplify_cells=True).items())
    for name, value in queue:
        if isinstance(value, dict):
            queue += [(f"{name}/{field}", inner) for field, inner in value.items()]
        elif isinstance(value, str | int | float) or (
            isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
        ):
            found[name] = value if isinstance(value, str) else np.asarray(value)
    return found


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """A struct with `sinogram` and `parameters` is HelTomo's."""
    variables, wanted = _variables(path), options.get("dataset", "").replace(".", "/")
    arrays = {name: value for name, value in variables.items() if not isinstance(value, str)}
    structs = [
        name.removesuffix("/parameters/angles")
        for name in arrays
        if name.endswith("/parameters/angles")
    ]
    structs = [name for name in structs if wanted in ("", name, f"{name}/sinogram")]
    if len(structs) > 1:
        raise InputError(
            f"the file has several scans: {', '.join(structs)}; choose one with --dataset"
        )
    if not structs:
        return from_named("MATLAB", arrays, wanted)

    def field(*names: str) -> Any:
        for name in names:
            if f"{structs[0]}/{name}" in arrays:
                return arrays[f"{structs[0]}/{name}"]
        raise InputError(f"the HelTomo struct {structs[0]} has no {names[0]}")

    sinogram = field("sinogram")
    axes = options.get(
        "axes", ("views", "bins") if len(sinogram.shape) == 2 else ("bins", "views", "rows")
    )
    data = Stack(sinogram, axes)
    lengths = {
        "source_to_axis": "distanceSourceOrigin",
        "source_to_detector": "distanceSourceDetector",
        "pixel_size": "pixelSizePost",
    }
    defaults: dict[str, Any] = {
        o: field(f"parameters/{n}")[...].item() for o, n in lengths.items() if o not in options
    }
    defaults |= {
        "values": "line-integrals",
        "angle_unit": "degrees",
        "center": (data.shape[2] - 1) / 2,
    }
    defaults["unit"] = variables.get(f"{structs[0]}/parameters/distanceUnit", "mm")
    return Source("HelTomo", data, angles=field("parameters/angles")[...], defaults=defaults)
