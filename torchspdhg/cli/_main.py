"""Running a command, and turning its errors and warnings into single lines."""

import importlib
import logging
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchspdhg.base.notes import Caution
from torchspdhg.cli._messages import say
from torchspdhg.cli._parser import build_parser
from torchspdhg.errors import InputError, TorchspdhgError

INTERRUPTED = 130


def _joined(arguments: Sequence[str]) -> list[str]:
    """Attach values such as -60..60 to their flag, or argparse would take them for flags."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-[0-9.]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    """A warning that a result keeps ends with its kind, by which the manual lists it."""
    text = message.args[0] if getattr(message, "args", None) else message
    kind = f" [{text.kind}]" if isinstance(text, Caution) else ""
    say(f"warning: {message}{kind}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 for bad input, 130 if interrupted and 1 for any other failure."""
    try:
        given = vars(
            build_parser().parse_args(_joined(sys.argv[1:] if arguments is None else arguments))
        )
        # Only now does torch load, so --help and usage errors answer at once.
        command = importlib.import_module(f"torchspdhg.cli._{given.pop('command')}")
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", RuntimeWarning)
            return command.run(given)
    except TorchspdhgError as error:
        say(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except (OSError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search(
            "out of memory|allocate memory", str(error)
        ):
            raise
        advice = "out of memory; use --rows or --bin, or the batch command"
        say(f"error: {error if isinstance(error, OSError) else advice}")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
