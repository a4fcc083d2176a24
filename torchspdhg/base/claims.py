"""Claims: what a class says of itself so that fast paths and proofs may rely on it.

A claim describes the code of the class that states it. Whoever replaces some of that code, in a
subclass or on an instance, gets the interface's cautious default until they state the claim anew.
"""

import functools
import inspect
from collections.abc import Iterable
from typing import ClassVar

_CODE = (property, functools.cached_property, staticmethod, classmethod)


class Claimant:
    """An interface lists its `claims`, and the `harmless` methods that none of them depends on."""

    _defaults: ClassVar[dict[str, object]] = {}
    _harmless: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, claims: Iterable[str] = (), harmless: Iterable[str] = ()) -> None:
        super().__init_subclass__()
        if claims:
            cls._defaults = {name: vars(cls)[name] for name in claims}
            cls._harmless = frozenset([*claims, *harmless])
            return
        for name, default in cls._defaults.items():
            stated_by = next(base for base in cls.__mro__ if name in vars(base))
            if vars(stated_by)[name] is not default and cls._departs_from(stated_by):
                setattr(cls, name, default)

    @classmethod
    def _is_behaviour(cls, name: str) -> bool:
        special = name.startswith("__") and name not in ("__call__", "__getitem__")
        member = inspect.getattr_static(cls, name, None)
        is_code = inspect.isfunction(member) or isinstance(member, _CODE)
        return is_code and not special and name not in cls._harmless

    @classmethod
    def _departs_from(cls, base: type) -> bool:
        added = {name for own in set(cls.__mro__) - set(base.__mro__) for name in vars(own)}
        return any(
            inspect.getattr_static(cls, name) is not inspect.getattr_static(base, name)
            and cls._is_behaviour(name)
            for name in added & set(dir(base)) - {"__abstractmethods__"}
        )

    def __setattr__(self, name: str, value: object) -> None:
        if callable(value) and self._is_behaviour(name):
            for claim, default in self._defaults.items():
                vars(self)[claim] = (
                    default.__get__(self) if inspect.isfunction(default) else default
                )
        super().__setattr__(name, value)
