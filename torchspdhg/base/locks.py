"""One run at a time in a folder, or on a file.

The system frees a lock when its process dies, so none is stale.
"""

import contextlib
import errno
import hashlib
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from torchspdhg.base.checks import warn
from torchspdhg.errors import InputError

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS)
# Newer versions of filelock would fall back to a lock that is only a file. A killed run would leave
# that behind, and so refuse its own resumption.
_NO_FALLBACK: dict[str, Any] = (
    {"fallback_to_soft": False} if hasattr(filelock.FileLock, "fallback_to_soft") else {}
)


def _acquired(path: Path) -> filelock.BaseFileLock | None:
    """The lock, or `None` on a disk that has none."""
    lock = filelock.FileLock(path, timeout=0, **_NO_FALLBACK)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise
    except NotImplementedError:
        return None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise InputError(f"cannot write in {path.parent}: {error.strerror}") from None
        return None
    return lock


@contextlib.contextmanager
def _held(path: Path, owner: Path, what: str, tidy: bool) -> Iterator[None]:
    try:
        lock = _acquired(path)
    except filelock.Timeout:
        first = "it has just begun"
        with contextlib.suppress(OSError):
            first = owner.read_text(encoding="utf-8") or first
        raise InputError(
            f"another {what} ({first}); wait for it, or choose another place"
        ) from None
    if lock is None:
        warn(
            f"the disk of {path.parent} has no file locks, so nothing keeps a second run from writing there"
        )
    try:
        text = f"process {os.getpid()} on {platform.node()}, since {time.strftime('%Y-%m-%d %H:%M:%S')}"
        with contextlib.suppress(OSError):  # a full disk is for the run itself to report
            owner.write_text(text, encoding="utf-8")
        yield
    finally:
        for leftover in (owner, path) if tidy else ():
            with contextlib.suppress(OSError):
                leftover.unlink()
        if lock is not None:
            lock.release()


def held(folder: Path, what: str) -> contextlib.AbstractContextManager[None]:
    """Hold an existing folder. `what` completes "another …" in the refusal of a second run."""
    return _held(folder / "lock", folder / "owner", what, tidy=False)


def beside(path: Path, suffix: str) -> Path:
    """A hidden name in the folder of `path` that belongs to it, however long its own name is."""
    name = path.name
    if len(os.fsencode(name)) > 200:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return path.with_name(f".{name}{suffix}")


def held_beside(path: Path, what: str) -> contextlib.AbstractContextManager[None]:
    """Hold a name, which need not exist, through hidden files beside it that go afterwards."""
    path = path.resolve()
    return _held(beside(path, ".lock"), beside(path, ".owner"), what, tidy=True)
