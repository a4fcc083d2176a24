"""What the HDF5-based readers share."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the compression filters)
import numpy as np

from torchspdhg.base.units import METRES
from torchspdhg.errors import InputError

_MOST_NODES = 20_000


def open_hdf5(path: Path) -> h5py.File:
    """Open without locking, which fails on network disks."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    # This process has the file open already, and HDF5 wants the same setting again.
    return h5py.File(path, "r")


def text_of(value: Any) -> str:
    """An attribute or a dataset as text, however it was stored."""
    value = value[()] if isinstance(value, h5py.Dataset) else value
    if isinstance(value, np.ndarray):
        return ":".join(text_of(item) for item in value.reshape(-1))
    return (
        value.decode(errors="replace").strip()
        if isinstance(value, bytes)
        else ""
        if value is None
        else str(value).strip()
    )


def walk(root: h5py.Group) -> dict[str, Any]:
    """Every node by its path, shallowest first. It follows links, and gives `None` for a broken one."""
    found: dict[str, Any] = {}
    queue, seen = [("", root)], {root}
    for prefix, group in queue:
        for name in group:
            try:
                found[prefix + name] = node = group[name]
            except (KeyError, OSError, RuntimeError):
                found[prefix + name] = node = None
            if isinstance(node, h5py.Group) and node not in seen and len(found) < _MOST_NODES:
                seen.add(node)
                queue.append((f"{prefix}{name}/", node))
    return found


def dataset(group: h5py.Group, name: str, files: list[Path]) -> h5py.Dataset:
    """A dataset whose values are all really there. Every file it needs is added to `files`."""
    try:
        node = group[name]
    except (KeyError, OSError):
        target = getattr(group.get(name, getlink=True), "filename", None)
        cause = f"links to {target}, which is missing" if target else "is missing"
        raise InputError(f"{name} in {group.file.filename} {cause}") from None
    if not isinstance(node, h5py.Dataset):
        raise InputError(f"{name} in {group.file.filename} is a group, not a dataset")
    home = Path(node.file.filename)
    files.append(home)
    if node.is_virtual:
        # HDF5 would fill in a missing source without a word.
        for file_name, inner in {
            (part.file_name, part.dset_name) for part in node.virtual_sources()
        }:
            places = (
                [home]
                if file_name == "."
                else [home.parent / file_name, home.parent / Path(file_name).name]
            )
            if not (place := next(filter(Path.is_file, places), None)):
                raise InputError(f"the virtual dataset {name} needs {file_name}, which is missing")
            dataset(node.file if file_name == "." else open_hdf5(place), inner, files)
    elif node.size and not node.external and not _all_written(node):
        raise InputError(
            f"{name} in {home} declares shape {node.shape}, but not all of it was written"
        )
    return node


def _all_written(node: h5py.Dataset) -> bool:
    if node.chunks is None:
        return node.id.get_storage_size() > 0
    chunks = math.prod(
        -(-size // chunk) for size, chunk in zip(node.shape, node.chunks, strict=True)
    )
    return node.id.get_num_chunks() >= chunks


def number_at(group: h5py.Group, name: str) -> float | None:
    """A dataset's first value. Optional fields often hold text or NaN, which count as absent."""
    node = group.get(name)
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iufb" or not node.size:
        return None
    value = float(np.ravel(node[()])[0])
    return value if math.isfinite(value) else None


def length_unit(node: h5py.Dataset) -> str | None:
    """The unit of a length, if it is one we know."""
    label = text_of(node.attrs.get("units")).lower().rstrip("s").replace("metre", "meter")
    names = {
        "meter": "m",
        "centimeter": "cm",
        "millimeter": "mm",
        "micrometer": "um",
        "micron": "um",
        "µm": "um",
        "μm": "um",
        "nanometer": "nm",
    }
    unit = names.get(label, label)
    return unit if unit in names.values() else None


def length_at(group: h5py.Group, name: str) -> tuple[float, str | None] | None:
    """A positive length with its unit, if there is one."""
    size = number_at(group, name)
    return (size, length_unit(group[name])) if size and size > 0 else None


def beam_of(
    group: h5py.Group, energies: Sequence[str], distance: str = "", unit: str | None = None
) -> dict[str, float]:
    """The options `energy` and `propagation`, as far as the file gives them with their units."""
    found = {}
    for name in (name for name in energies if (number_at(group, name) or 0) > 0):
        if scale := {"kev": 1.0, "ev": 1e-3}.get(text_of(group[name].attrs.get("units")).lower()):
            found["energy"] = scale * (number_at(group, name) or 0)
    if distance and unit and (length := length_at(group, distance)) and length[1]:
        found["propagation"] = length[0] * METRES[length[1]] / METRES[unit]
    return found


def missing_file(group: h5py.Group, name: str) -> str | None:
    """Why a dataset cannot be had, if it is a link to a file that is not there."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.ExternalLink) and group.get(name) is None:
        return f"{name} in {group.file.filename} links to {link.filename}, which is missing"
    return None
