"""What the commands print. Results go to standard output, and all else to standard error."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from tqdm import tqdm

from torchspdhg.base.text import printable

_PROOF_EPOCHS, _BAR_WIDTH = 4, 20  # the last check takes about as long as this many epochs


def _encodable(text: Any, stream: Any) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def say(message: Any) -> None:
    """One line on standard error, above any progress bar."""
    tqdm.write(_encodable(message, sys.stderr), sys.stderr)


def report(line: Any) -> None:
    """One line on standard output."""
    print(_encodable(line, sys.stdout))


def report_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> None:
    """Aligned columns."""

    def cell(value: Any) -> str:
        return (
            "-"
            if value in (None, float("inf"))
            else f"{value:.3g}"
            if isinstance(value, float)
            else printable(value)
        )

    table = [
        [name.replace("_", " ") for name in columns],
        *([cell(row[name]) for name in columns] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        report(
            "  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)).rstrip()
        )


def outlook(solver: Any, first_epoch: int, first_time: float) -> str:
    """The epoch and, as far as they can be foreseen, the share that is done and the time left."""
    done, left = solver.epoch, solver.epochs_left
    if left is None:
        gaps = solver.history.get("gap", solver.history.get("restricted_gap", []))
        known = len(gaps) and not math.isnan(gaps[-1].max())
        return f"epoch {done}" + (f", gap {gaps[-1].max():.1e}" if known else "")
    total = done + left + _PROOF_EPOCHS
    filled = round(_BAR_WIDTH * done / total)
    text = f"[{'#' * filled:-<{_BAR_WIDTH}}] epoch {done} of about {done + math.ceil(left)}"
    if done == first_epoch:
        return text
    seconds = (time.monotonic() - first_time) / (done - first_epoch) * (total - done)
    return f"{text}, about {tqdm.format_interval(math.ceil(seconds))} left"


@contextlib.contextmanager
def progress(hidden: bool) -> Iterator[Callable[[Any], bool]]:
    """A solver callback that shows how far along the run is. The first Ctrl-C ends the run after its epoch."""
    interrupted, began = threading.Event(), dict[str, tuple[int, float]]()

    def on_interrupt(*_: Any) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    def advance(solver: Any) -> bool:
        began.setdefault("at", (solver.epoch, time.monotonic()))
        bar.set_description_str(outlook(solver, *began["at"]))
        return interrupted.is_set()

    on_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, on_interrupt) if on_main else None
    try:
        with tqdm(bar_format="{desc} [{elapsed}]", disable=hidden or None, leave=False) as bar:
            yield advance
    finally:
        if on_main:
            signal.signal(signal.SIGINT, previous)
