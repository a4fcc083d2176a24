"""One run at a time in a folder."""

import contextlib
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from torchspdhg.errors import InputError


@contextlib.contextmanager
def held(folder: Path, what: str) -> Iterator[None]:
    """Hold an existing folder. The system frees the lock when a process dies, so none is ever stale."""
    lock, owner = filelock.FileLock(folder / "lock", timeout=0), folder / "owner"
    try:
        lock.acquire()
    except filelock.Timeout:
        first = "it has just begun"
        with contextlib.suppress(OSError):
            first = owner.read_text(encoding="utf-8") or first
        raise InputError(
            f"another {what} ({first}); wait for it, or choose another place"
        ) from None
    except NotImplementedError:  # some network disks have no locks
        pass
    try:
        text = f"process {os.getpid()} on {platform.node()}, since {time.strftime('%Y-%m-%d %H:%M:%S')}"
        owner.write_text(text, encoding="utf-8")
        yield
    finally:
        lock.release()
