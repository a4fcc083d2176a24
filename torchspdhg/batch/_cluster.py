"""A Dask cluster on this machine, reachable from this machine alone."""

import asyncio
import contextlib
import logging
import os
import signal
import tempfile
from collections.abc import Iterator
from multiprocessing import resource_tracker
from typing import Any

import psutil
import torch
from dask.system import CPU_COUNT
from distributed import Client, Nanny, Scheduler, SpecCluster, Status

from torchspdhg.arrays.devices import free_memory
from torchspdhg.errors import InputError
from torchspdhg.kernels.devices import choose_device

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
    shared = dict.fromkeys(
        (f"{library}_NUM_THREADS" for library in ("OMP", "MKL", "OPENBLAS")), str(threads)
    )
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


class _Nanny(Nanny):
    """Gives its worker the environment before the process starts, which is when the libraries read it.

    Dask does that through this process's own, so workers whose environments differ must take `turns`.
    """

    def __init__(self, *arguments: Any, env: dict[str, str], turns: Any, **options: Any) -> None:
        super().__init__(*arguments, env=env, **options)
        self.pre_spawn_env.update(env)
        self._turns = turns

    async def instantiate(self) -> Any:
        async with self._turns:
            return await super().instantiate()


@contextlib.contextmanager
def _environment_restored() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Threads and processes that start meanwhile inherit this, and so leave Ctrl-C to us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # whose start would undo it
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def local_client(environments: list[dict[str, str]]) -> Iterator[Client]:
    """Start one process per environment, and stop them all afterwards."""
    with _environment_restored(), contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        alike = all(env == environments[0] for env in environments)
        # Dask's own memory limit would pause a worker in the middle of a slab that is known to fit.
        options = _LOOPBACK | {
            "nthreads": 1,
            "turns": contextlib.nullcontext() if alike else asyncio.Lock(),
            "memory_limit": 0,
            # Only a dashboard would read the profiler's samples, which grow by 20 MB a minute.
            "config": {"distributed.worker.profile.enabled": False},
            "local_directory": scratch,
            "silence_logs": logging.CRITICAL,
        }
        workers = {
            n: {"cls": _Nanny, "options": options | {"env": env}}
            for n, env in enumerate(environments)
        }
        scheduler = {"cls": Scheduler, "options": _LOOPBACK | {"port": 0}}
        with _interrupts_held():
            cluster = stack.enter_context(
                SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL)
            )
            client = stack.enter_context(Client(cluster, set_as_default=False))
        try:
            yield client
        except KeyboardInterrupt:  # a busy worker would finish its slab first
            for nanny in cluster.workers.values():
                nanny.status = Status.closing_gracefully
                with contextlib.suppress(psutil.Error, TypeError):
                    psutil.Process(int(nanny.pid)).kill()
            raise


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Client]:
    """Connect to a scheduler that is already running."""
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
