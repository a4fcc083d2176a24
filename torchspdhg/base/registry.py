"""Named choices to which other packages can add."""

import functools
import importlib.metadata
from collections.abc import Iterator, Mapping
from typing import TypeVar

from torchspdhg.base.checks import warn
from torchspdhg.errors import InputError

T = TypeVar("T")

PLUG_INS = "torchspdhg.plugins"


@functools.cache
def load_plug_ins() -> None:
    """Import every module that an installed package lists under the entry point `PLUG_INS`."""
    for entry in importlib.metadata.entry_points(group=PLUG_INS):
        try:
            entry.load()
        except Exception as error:
            warn(f"the plug-in {entry.name} cannot be loaded: {type(error).__name__}: {error}")


class Registry(Mapping[str, T]):
    """Values of one `kind` by name. Plug-ins load only when a name is missing or all are listed."""

    def __init__(self, kind: type, built_in: Mapping[str, T]) -> None:
        self._kind, self._built_in, self._added = kind, dict(built_in), dict[str, T]()

    def register(self, name: str, value: T) -> None:
        """Add a value, or replace one that was added before."""
        if not isinstance(name, str) or not name[:1].isalpha() or set(name) & set(":,/ "):
            raise InputError(f"a name starts with a letter and has none of ':,/ ', unlike {name!r}")
        if name in self._built_in:
            raise InputError(f"{name!r} is built in; choose another name")
        if not isinstance(value, self._kind):
            raise InputError(f"{name!r} must be a {self._kind.__name__} object, not {value!r}")
        self._added[name] = value

    def __getitem__(self, name: str) -> T:
        if name in self._built_in:
            return self._built_in[name]
        load_plug_ins()
        return self._added[name]

    def __iter__(self) -> Iterator[str]:
        load_plug_ins()
        return iter(self._built_in | self._added)

    def __len__(self) -> int:
        return sum(1 for _ in self)
