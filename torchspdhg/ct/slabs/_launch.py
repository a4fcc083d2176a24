"""Starting a process for each device, and watching over them."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil
import torch

from torchspdhg.base.checks import warn
from torchspdhg.base.files import remove, write_json
from torchspdhg.ct.plan import REMOTE
from torchspdhg.ct.slabs._rank import Configuration, Progress
from torchspdhg.errors import InputError, TorchspdhgError
from torchspdhg.storage import last_generation

#: The exit status of a rank that refused its input.
REFUSED = 2


class LostRank(TorchspdhgError):
    """A rank ended early. The work folder holds the last checkpoint."""


def _environment(devices: Sequence[str]) -> dict[str, str]:
    threads = str(max(1, torch.get_num_threads() // sum(name != REMOTE for name in devices)))
    own = {
        "OMP_NUM_THREADS": threads,
        "MKL_NUM_THREADS": threads,
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    if REMOTE not in devices:
        addresses = psutil.net_if_addrs().items()
        loopback = next(
            (name for name, found in addresses if any(a.address == "127.0.0.1" for a in found)),
            "lo",
        )
        own |= dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), loopback)
    return os.environ | own


def run_ranks(
    folder: Path,
    configuration: Configuration,
    devices: Sequence[str],
    stops: Callable[[Progress], bool],
) -> None:
    """Return when all have finished. If one fails, end the rest."""
    for name in ("meeting", "stop", "progress.json", "result.json"):
        remove(folder / name)
    write_json(folder / "order.json", configuration._asdict())
    ranks: dict[int, subprocess.Popen[bytes]] = {}
    try:
        for rank, device in enumerate(devices):
            if device == REMOTE:
                warn(f"waiting for rank {rank}: run torchspdhg join on {folder} with --rank {rank}")
                continue
            command = [
                sys.executable,
                "-P",
                "-m",
                "torchspdhg.ct.slabs",
                str(folder),
                str(rank),
                device,
            ]
            with (folder / f"rank-{rank}.log").open("wb") as log:
                # In a session of its own, a rank leaves Ctrl-C to us.
                ranks[rank] = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    env=_environment(devices),
                    start_new_session=True,
                )
        _watch(folder, ranks, devices, stops)
    finally:
        for process in ranks.values():
            process.kill()
            process.communicate()
        remove(folder / "order.json")


def _watch(
    folder: Path,
    ranks: dict[int, "subprocess.Popen[bytes]"],
    devices: Sequence[str],
    stops: Callable[[Progress], bool],
) -> None:
    seen = None
    while any([process.poll() != 0 for process in ranks.values()]):  # noqa: C419  (polls every one)
        if failed := {rank: p.returncode for rank, p in ranks.items() if p.returncode}:
            # A signal or bad input ended the first; the others only lost it.
            rank = min(failed, key=lambda rank: (failed[rank] > 0, failed[rank] != REFUSED))
            lines = (folder / f"rank-{rank}.log").read_text(errors="replace").strip().splitlines()
            if failed[rank] == REFUSED and lines:
                raise InputError(lines[-1])
            cause = f"signal {-failed[rank]}" if failed[rank] < 0 or not lines else lines[-1][:300]
            raise LostRank(
                f"rank {rank} on {devices[rank]} was lost ({cause}); the checkpoint {folder} holds epoch "
                f"{last_generation(folder)[1]}, and resume continues it"
            )
        now = seen
        with contextlib.suppress(OSError):
            now = json.loads((folder / "progress.json").read_bytes())
        if now is not None and now != seen and stops(Progress(now[0], now[1], {})):
            (folder / "stop").touch()
        seen = now
        time.sleep(0.05)
