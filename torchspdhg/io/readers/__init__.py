"""The file formats, and how to add one."""

import importlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchspdhg.base.registry import Registry
from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.io._source import Source, Stack

__all__ = ["Reader", "Source", "Stack", "register"]


class Reader(ABC):
    """A file format. Guessing, corrections and the handling of damaged files are shared.

    `suffixes` are the endings, such as ".raw", by which a batch knows its files in a folder.
    """

    suffixes: tuple[str, ...] = ()

    @abstractmethod
    def recognizes(self, path: Path, head: bytes) -> bool:
        """Whether this is the format; `head` is the file's first 4096 bytes, or empty for a folder."""

    @abstractmethod
    def read(self, path: Path, options: Mapping[str, Any]) -> Source:
        """What the file holds, with no projection read yet. `options` are those given to `load`."""


ADDED: Registry[Reader] = Registry(Reader, {})


def register(name: str, reader: Reader) -> None:
    """Add a format. It is asked before the built-in ones.

    Args:
        name: By which it is chosen.
        reader: An object of a subclass of `Reader`.
    """
    ADDED.register(name, reader)


# Modules with a `Reader`'s two functions, in the order in which they are asked: a MATLAB v7.3 file is
# also HDF5, and a scanner's folder holds TIFF files.
READERS = (
    "laboratory",
    "zeiss",
    "folders",
    "tiff",
    "matlab",
    "hdf5",
    "numpy_files",
    "fits",
    "png",
    "mrc",
    "table",
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into our own error."""
    try:
        yield
    except TorchspdhgError:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        damaged = (
            "" if isinstance(error, PermissionError) else ", which may be damaged or cut short"
        )
        raise InputError(f"cannot read {path}{damaged}: {cause}") from None


def open_source(path: Path, options: Mapping[str, Any]) -> Source:
    """Choose a reader by the file's content, and open it."""
    with reading(path):
        if not (path.is_file() or path.is_dir()):
            raise InputError(
                f"{path} is not a file or a folder" if path.exists() else f"{path} does not exist"
            )
        head = b""
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(4096)
            if not head:
                raise InputError(f"{path} is empty")
        built_in = (importlib.import_module(f"{__name__}.{name}") for name in READERS)
        for reader in itertools.chain[Any](ADDED.values(), built_in):
            if reader.recognizes(path, head):
                source = reader.read(path, options)
                source.files += [path] * path.is_file()
                return source
    raise InputError(
        f"{path} is not HDF5, NeXus, TIFF, MAT, NumPy, MRC, FITS, PNG, CSV, Zeiss or a known sidecar"
    )
