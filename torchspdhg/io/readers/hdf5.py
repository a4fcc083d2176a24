"""HDF5: Data Exchange, NeXus, or any dataset by its path."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py

from torchspdhg.errors import InputError
from torchspdhg.io import _h5
from torchspdhg.io._source import Source
from torchspdhg.io.readers import _cil, _data_exchange, _nexus, _nxdata
from torchspdhg.io.readers._named import from_named


def recognizes(path: Path, head: bytes) -> bool:
    """By the signature, which may follow a user block."""
    return bool(head) and h5py.is_hdf5(path)


class _Datasets(Mapping[str, Any]):
    """The numeric datasets of a file, by path."""

    def __init__(self, nodes: dict[str, Any]) -> None:
        self._nodes = {
            n: d
            for n, d in nodes.items()
            if isinstance(d, h5py.Dataset) and d.shape and d.dtype.kind in "iuf"
        }

    def __getitem__(self, name: str) -> Any:
        return self._nodes[name.strip("/")]

    def __iter__(self) -> Iterator[str]:
        return iter(self._nodes)

    def __len__(self) -> int:
        return len(self._nodes)


def read(path: Path, options: Mapping[str, Any]) -> Source:
    """`dataset` names a dataset to read as it is, or a NeXus entry."""
    file, wanted = _h5.open_hdf5(path), options.get("dataset", "").strip("/")
    if _h5.text_of(file.attrs.get("format")) == "torchspdhg-result":
        raise InputError(f"{path} is a reconstruction, not a scan; open it with load_result")
    nodes = _h5.walk(file)
    source = None
    if wanted in ("", "exchange/data") and "exchange/data" in nodes:
        source = _data_exchange.read(file, options)
    elif not wanted or isinstance(nodes.get(wanted), h5py.Group):
        source = (
            _cil.read(file, nodes, options)
            or _nexus.read(file, nodes, wanted)
            or _nxdata.read(file, nodes, wanted, options)
        )
    if source is None:
        if wanted in nodes:
            _h5.dataset(file, wanted, [])
        source = from_named("HDF5", _Datasets(nodes), wanted)
        _h5.dataset(source.data.file, source.data.name, source.files)
    source.arrays = _Datasets(nodes)
    for option in ("flats", "darks"):
        if (name := options.get(option, source.defaults.get(option, "")).strip("/")) in nodes:
            _h5.dataset(file, name, source.files)
    return source
