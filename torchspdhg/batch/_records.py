"""What a batch remembers between runs: small JSON files in a hidden folder of the output."""

import json
from pathlib import Path
from typing import Any

from torchspdhg.base.files import write_json
from torchspdhg.errors import InputError

FOLDER = ".torchspdhg"
VERSION = 4


def read_record(path: Path) -> dict[str, Any]:
    """The record, or nothing if it is missing or damaged, so that its work is done again."""
    try:
        record = json.loads(path.read_bytes())
        version = int(record["version"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}; upgrade torchspdhg to continue this batch"
        )
    return record


def write_record(path: Path, record: dict[str, Any]) -> None:
    """Write atomically."""
    write_json(path, record | {"version": VERSION})


def size_on_disk(path: Path) -> int:
    """The bytes of a file or a folder, or −1 if there is none."""
    if path.is_dir():
        return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    return path.stat().st_size if path.exists() else -1
