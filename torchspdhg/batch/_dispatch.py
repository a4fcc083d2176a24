"""Running tasks so that a bad worker fails none of them."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed, get_worker

from torchspdhg.base.checks import warn
from torchspdhg.errors import TorchspdhgError

_MOST_TRIES = 3  # workers that a task is given to
_MOST_FAULTS = 2  # tasks that a worker may fail, and another then do, before it is retired
_LOOK_EVERY = 2.0  # seconds between looks for workers that have left


@dataclass
class Task:
    """A call for scan `number`. `failures` has the text of each, by the worker's name."""

    number: int
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    failures: dict[Any, str] = field(default_factory=dict)
    allowed: list[Any] | None = None


def _attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str | None, Any]:
    """Failures travel as text, which needs no unpickling and fills no log."""
    try:
        return function(*arguments), None, get_worker().name
    except Exception as error:
        text = (
            str(error) if isinstance(error, TorchspdhgError) else f"{type(error).__name__}: {error}"
        )
        return None, text, get_worker().name


class Dispatcher:
    """Iterating gives each task as it ends, with its value and the text of its failure."""

    def __init__(self, client: Client) -> None:
        self._client, self._pending = client, as_completed(loop=client.loop)
        self._waiting: dict[Future, Task] = {}
        self._faults: Counter[Any] = Counter()

    def submit(self, task: Task) -> None:
        """Earlier scans go first, so that they finish and free their disk space."""
        options = {"pure": False, "priority": -task.number, "workers": task.allowed}
        future = self._client.submit(_attempt, task.function, *task.arguments, **options)
        self._waiting[future] = task
        self._pending.add(future)

    def cancel(self, number: int) -> None:
        """Give up a scan's other tasks."""
        for future in [future for future, task in self._waiting.items() if task.number == number]:
            del self._waiting[future]
            future.cancel()

    def _workers(self) -> dict[Any, str]:
        """Addresses by name. A worker that its nanny restarts keeps only the name."""
        known = self._client.scheduler_info(n_workers=-1)["workers"]
        return {facts["name"]: address for address, facts in known.items()}

    def _retried(self, task: Task) -> bool:
        task.allowed = [name for name in self._workers() if name not in task.failures]
        if again := bool(task.allowed) and len(task.failures) < _MOST_TRIES:
            self.submit(task)
        return again

    def _blame(self, task: Task) -> None:
        for name, failure in task.failures.items():
            self._faults[name] += 1
            if (
                self._faults[name] == _MOST_FAULTS
                and len(live := self._workers()) > 1
                and name in live
            ):
                self._client.retire_workers([live[name]], close_workers=True)
                warn(
                    f"retired the worker {name} at {live[name]}, which failed where others did not: {failure}"
                )

    def _stranded(self) -> Iterator[Task]:
        """Tasks whose only workers have left, and that no other can take."""
        narrowed = {future: task for future, task in self._waiting.items() if task.allowed}
        live = set(self._workers()) if narrowed else set()
        for future, task in narrowed.items():
            if future in self._waiting and not future.done() and not live & set(task.allowed or ()):
                del self._waiting[future]
                future.cancel()
                yield from [] if self._retried(task) else [task]

    def __iter__(self) -> Iterator[tuple[Task, Any, str | None]]:
        looked = time.monotonic()
        while self._waiting:
            if not self._pending.has_ready():
                time.sleep(0.01)
                if time.monotonic() - looked > _LOOK_EVERY:
                    yield from (
                        (task, None, [*task.failures.values()][-1]) for task in self._stranded()
                    )
                    looked = time.monotonic()
                continue
            if (task := self._waiting.pop(future := next(self._pending), None)) is None:
                continue
            try:
                value, failure, worker = future.result()
            except KilledWorker:
                yield (
                    task,
                    None,
                    "its worker died several times, perhaps for lack of memory; lower --memory",
                )
                continue
            if failure is None:
                self._blame(task)
            else:
                task.failures[worker] = failure
            if failure is None or not self._retried(task):
                yield task, value, failure
