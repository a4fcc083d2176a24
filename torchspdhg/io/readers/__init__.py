"""One module per format, each with `recognizes(path, head)` and `read(path, options)`."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.io._source import Source

# In the order in which they are asked: a MATLAB v7.3 file is also HDF5, and a Nikon scan is TIFF.
READERS = ("nikon", "tiff", "matlab", "hdf5", "numpy_files", "mrc")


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
        for reader in (importlib.import_module(f"{__name__}.{name}") for name in READERS):
            if reader.recognizes(path, head):
                source = reader.read(path, options)
                source.files += [path] * path.is_file()
                return source
    raise InputError(f"{path} is not HDF5, NeXus, TIFF, MAT, NumPy, MRC or Nikon .xtekct")
