"""Threads for the serial kernels.

Numba's own layers abort when two Python threads enter them or after a fork, so this pool stands in.
"""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import torch

_LEAST_WORK_PER_THREAD = 150_000  # samples; waking a thread costs about as much


class _Pool:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[Any] = SimpleQueue()
        self.size = 0
        self.growing = threading.Lock()

    def grow(self, size: int) -> None:
        with self.growing:
            for _ in range(self.size, size):
                threading.Thread(target=self.serve, name="torchspdhg", daemon=True).start()
                self.size += 1

    def serve(self) -> None:
        while True:
            _attempt(*self.jobs.get())


def _attempt(kernel: Callable[..., Any], arguments: Any, done: SimpleQueue[Any]) -> None:
    try:
        done.put(kernel(*arguments))
    except Exception as error:
        done.put(error)


_pool = _Pool()


def _forget_threads() -> None:
    global _pool
    _pool = _Pool()
    # torch's own threads do not survive a fork either, and it would wait for them for ever.
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def share_out(kernel: Callable[..., Any], count: int, work: int, *arguments: Any) -> list[Any]:
    """Call `kernel(first, last, *arguments)` on parts of `range(count)`, and gather the results."""
    threads = max(1, min(torch.get_num_threads(), count, work // _LEAST_WORK_PER_THREAD))
    if threads == 1:
        return [kernel(0, count, *arguments)]
    pool = _pool
    if pool.size < threads - 1:
        pool.grow(threads - 1)
    done: SimpleQueue[Any] = SimpleQueue()
    for part in range(1, threads):
        bounds = count * part // threads, count * (part + 1) // threads
        pool.jobs.put((kernel, (*bounds, *arguments), done))
    _attempt(kernel, (0, count // threads, *arguments), done)
    results = [done.get() for _ in range(threads)]
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results
