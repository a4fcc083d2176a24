"""TOML files of options."""

import math
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchspdhg.base.files import as_path, read_text
from torchspdhg.errors import InputError
from torchspdhg.io._angles import is_range
from torchspdhg.io._arrays import ARRAY_OPTIONS
from torchspdhg.options import LOADING, SOLVING, parsers

VERSION = 1


def read_toml(path: Path) -> dict[str, Any]:
    """The file's table, less its `version`, which is checked."""
    try:
        table = tomllib.loads(read_text(path, legacy=False))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write one name = value a line, with decimal "
            "points, quoted text, and # before any other line"
        ) from None
    version = table.pop("version", VERSION)
    if type(version) is not int or version != VERSION:
        raise InputError(
            f"{path} has version {version!r}, but this release reads version {VERSION}"
        )
    return table


def options_of(
    table: Mapping[str, Any], path: Path, known: Mapping[str, parsers.Option]
) -> dict[str, Any]:
    """A table's options, with angle lists in radians and paths taken from the file's folder."""
    try:
        options = parsers.parsed(table, {name: known[name] for name in known if name != "config"})
        angles = options.get("angles")
        if isinstance(angles, list):
            scale = 1 if options.get("angle_unit") == "radians" else math.pi / 180
            options["angles"] = [scale * parsers.number("each angle", angle) for angle in angles]
        elif angles is not None and not is_range(parsers.text("angles", angles)):
            options["angles"] = str(path.parent / as_path(angles))
        for name in {"flats", "darks"} & set(options):
            beside = path.parent / as_path(options[name])
            options[name] = str(beside) if beside.exists() or "*" in beside.name else options[name]
        for name in (name for name in ARRAY_OPTIONS if isinstance(options.get(name), str)):
            options[name] = str(path.parent / as_path(options[name]))
    except (InputError, OSError) as error:
        raise InputError(f"{path}: {error}") from None
    return options


def with_config(options: Mapping[str, Any], known: Mapping[str, parsers.Option]) -> dict[str, Any]:
    """Parsed options, over those of the file that `config` names."""
    given = parsers.parsed(options, known)
    if "config" not in given:
        return given
    path = as_path(given.pop("config"))
    table = read_toml(path)
    if "angle_unit" in given:  # a list of angles is converted as it is parsed
        table = table | {"angle_unit": given["angle_unit"]}
    from_file = options_of(table, path, LOADING | SOLVING)
    return {name: value for name, value in from_file.items() if name in known} | given
