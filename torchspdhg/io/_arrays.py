"""Options that name the file of an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchspdhg.base.files import as_path
from torchspdhg.errors import InputError
from torchspdhg.io._source import Stack
from torchspdhg.io.readers import open_source, reading

ARRAY_OPTIONS = ("support", "background", "attenuation")


def with_arrays(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with each such name replaced by its array."""
    found = dict(options)
    for name in (name for name in ARRAY_OPTIONS if isinstance(options.get(name), str)):
        with reading(path := as_path(options[name])):
            if (array := open_source(path, {}).data) is None:
                raise InputError(f"{path} holds no array for --{name}")
            array = array.array if isinstance(array, Stack) else array
            found[name] = np.asarray(array[(slice(None),) * len(array.shape)])
    return found
