"""The memory limits of containers and of Slurm, which the machine's own figures do not show."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

# By the controller's name in /proc/self/cgroup, empty in version 2: its limits, and its entry for use.
_CGROUPS = {
    "": (("memory.max", "memory.high"), "anon"),
    "memory": (("memory.limit_in_bytes",), "total_rss"),
}


def room_within_limits(own: int, root: Path = Path("/")) -> float:
    """The bytes left under the tightest limit, for a process that has `own` already."""
    return min(
        [math.inf, *_room_in_cgroups(own, root), *(limit - own for limit in _slurm_limits())]
    )


def _room_in_cgroups(own: int, root: Path) -> Iterator[int]:
    """Every ancestor's limit binds too. Cached files do not count as used, since they give way."""
    try:
        entries = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    except (OSError, ValueError):
        return
    for _, controllers, path in (entry for entry in entries if len(entry) == 3):
        for controller in set(controllers.split(",")) & set(_CGROUPS):
            limits, entry = _CGROUPS[controller]
            for group in (inner := Path(path.lstrip("/")), *inner.parents):
                folder, used = root / "sys/fs/cgroup" / controllers / group, own
                with contextlib.suppress(OSError, ValueError, KeyError):
                    words = (folder / "memory.stat").read_text().split()
                    used = int(dict(zip(words[::2], words[1::2], strict=True))[entry])
                for limit in limits:
                    with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                        yield int((folder / limit).read_text()) - used


def _slurm_limits() -> Iterator[int]:
    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    for mebibytes in (number("MEM_PER_NODE"), number("MEM_PER_CPU") * number("CPUS_ON_NODE")):
        yield from [mebibytes << 20] * (mebibytes > 0)
