"""Writing files so that nothing is lost, and reading users' text files."""

import codecs
import contextlib
import itertools
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from torchspdhg.base.checks import MAX_TEXT_BYTES
from torchspdhg.errors import InputError, TorchspdhgError

FilePath: TypeAlias = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    """`path` with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise InputError(f"{path!r} is not a path")
    try:
        longest = max(len(os.fsencode(part)) for part in Path(path).parts or ("",))
    except UnicodeError:
        raise InputError(f"{path!r} is not a path that this system can spell") from None
    if longest > 255 or len(str(path)) > 4000:
        raise InputError(f"{str(path)[:40]}… is too long for a path")
    try:
        return Path(path).expanduser()
    except RuntimeError:  # a name that only looks like another user's home
        return Path(path)


def size_text(count: float) -> str:
    """A number of bytes for people to read."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def check_output(path: Path, overwrite: bool, size: int = 0) -> None:
    """Refuse now what would fail after the long work: an existing file, or no room to write."""
    folder = path.parent
    try:
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists; pass --overwrite (overwrite=True) to replace it")
        if path.is_dir() and not (path / "zarr.json").exists():
            raise InputError(f"{path} is a folder; name a file")
        if not folder.is_dir():
            raise InputError(f"the folder {folder} does not exist")
        probe = folder / f".{uuid.uuid4().hex}.probe"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(f"{path} needs {size_text(size)}, but its disk has {size_text(free)} free")


def remove(path: Path) -> None:
    """Delete a file or a folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `path` only if all goes well."""
    check_output(path, overwrite)
    # The name keeps its suffixes, since some writers choose the format by them.
    draft = path.with_name(f".draft-{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:])[-16:]}")
    try:
        yield draft
        if draft.is_file():
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        check_output(path, overwrite)
        if path.is_dir():
            old = path.rename(draft.with_name(f"{draft.name}.old"))
            draft.rename(path)
            remove(old)
        else:
            draft.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise TorchspdhgError(f"cannot write {path}: {cause}") from None
    finally:
        remove(draft)


def read_text(path: Path, legacy: bool = True, most: int = MAX_TEXT_BYTES) -> str:
    """The text of a Unicode file, with plain line ends.

    With `legacy`, any other is taken for Windows-1252, which is safe where only numbers matter.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > most:
        raise InputError(f"{path} exceeds the limit of {size_text(most)} for text files")
    encodings = ["utf-8-sig", "cp1252"] if legacy else ["utf-8-sig"]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw:  # UTF-16 with no mark: the high bytes are the ones that are mostly zero
        encodings = ["utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"]
    for encoding in encodings:
        with contextlib.suppress(UnicodeError):
            text = raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
            if "\0" not in text:
                return text.replace("\ufeff", "").removesuffix("\x1a")
    raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")


def write_json(path: Path, value: Any) -> None:
    """Write atomically."""
    with atomic(path) as draft:
        draft.write_text(json.dumps(value), encoding="utf-8")


def refuse_clashes(written: Mapping[str, Path], read: Iterable[Path]) -> None:
    """Refuse to write one thing over another, or over an input.

    `written` has each path by its option's name.
    """

    def covers(outer: Path, inner: Path) -> bool:
        same = outer.exists() and inner.exists() and outer.samefile(inner)
        return same or inner.resolve().is_relative_to(outer.resolve())

    for (first, one), (second, other) in itertools.permutations(written.items(), 2):
        if covers(one, other):
            raise InputError(f"{first} and {second} both write to {one}; give them different names")
    existing = [path for path in written.values() if path.exists()]
    for file, path in itertools.product(read, existing):
        if covers(path, file):
            raise InputError(f"{path} is part of the input; write to another file")
