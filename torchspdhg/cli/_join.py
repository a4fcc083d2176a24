"""`torchspdhg join`."""

from typing import Any

from torchspdhg.base.files import as_path
from torchspdhg.cli._parser import JOINING, take
from torchspdhg.ct.slabs import join
from torchspdhg.errors import InputError


def run(given: dict[str, Any]) -> int:
    """The machine that began the run writes its image."""
    if "rank" not in (options := take(given, JOINING)):
        raise InputError("give the --rank that the run is waiting for")
    join(as_path(given["input"]), options["rank"], options.get("device", "auto"))
    return 0
