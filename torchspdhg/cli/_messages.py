"""What the commands print. Results go to standard output, and all else to standard error."""

import contextlib
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from tqdm import tqdm

from torchspdhg.base.text import printable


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


@contextlib.contextmanager
def progress(hidden: bool) -> Iterator[Callable[[Any], bool]]:
    """A solver callback that shows epoch and gap. The first Ctrl-C ends the run after its epoch."""
    interrupted = threading.Event()

    def on_interrupt(*_: Any) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    def advance(solver: Any) -> bool:
        gaps = solver.history.get("gap", solver.history.get("restricted_gap", []))
        if len(gaps) and not math.isnan(worst := gaps[-1].max()):
            bar.set_postfix_str(f"gap {worst:.1e}", refresh=False)
        bar.update(solver.epoch - bar.n)
        return interrupted.is_set()

    on_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, on_interrupt) if on_main else None
    try:
        with tqdm(
            bar_format="epoch {n_fmt}{postfix} [{elapsed}]", disable=hidden or None, leave=False
        ) as bar:
            yield advance
    finally:
        if on_main:
            signal.signal(signal.SIGINT, previous)
