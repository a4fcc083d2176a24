"""A Dask cluster on this machine, reachable from this machine alone."""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from typing import Any

import torch
from dask.system import CPU_COUNT
from distributed import Client, Nanny, Scheduler, SpecCluster

from torchspdhg.arrays.devices import choose_device, free_memory
from torchspdhg.errors import InputError

_LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard": False,
    "dashboard_address": "127.0.0.1:0",
}
_WORKER_BYTES = 1_500_000_000  # torch, the kernels and a modest slab


def visible_gpus() -> list[str]:
    """The GPUs of this process, under the names that `CUDA_VISIBLE_DEVICES` takes."""
    count, listed = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return (
        [name.strip() for name in listed.split(",")][:count]
        if listed
        else [str(n) for n in range(count)]
    )


def worker_environments(
    device: Any, workers: int | None, threads: int, memory: int | None
) -> list[dict[str, str]]:
    """One worker per GPU, or as many CPU workers as cores and memory allow."""
    shared = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    chosen = choose_device(device)
    if chosen.type == "cuda":
        gpus = visible_gpus() if chosen.index is None else [visible_gpus()[chosen.index]]
        return [
            shared | {"CUDA_VISIBLE_DEVICES": gpus[n % len(gpus)]}
            for n in range(workers or len(gpus))
        ]
    fitting = (
        min(CPU_COUNT // threads, free_memory() // (_WORKER_BYTES + (memory or 0)))
        if chosen.type == "cpu"
        else 1
    )
    return [shared] * (workers or max(1, fitting))


@contextlib.contextmanager
def local_client(environments: list[dict[str, str]]) -> Iterator[Client]:
    """Start one process per environment, and stop them all afterwards."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # Dask's own memory limit would pause a worker in the middle of a slab that is known to fit.
        options = _LOOPBACK | {
            "nthreads": 1,
            "memory_limit": 0,
            "local_directory": scratch,
            "silence_logs": logging.CRITICAL,
        }
        workers = {
            n: {"cls": Nanny, "options": options | {"env": env}}
            for n, env in enumerate(environments)
        }
        scheduler = {"cls": Scheduler, "options": _LOOPBACK | {"port": 0}}
        with (
            SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Client]:
    """Connect to a scheduler that is already running."""
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
