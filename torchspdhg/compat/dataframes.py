"""`pandas.DataFrame(result.history)`, which the second release allowed for a batch too. `to_frame` is
the way today.

pandas refuses a column with two axes and has no hook for a dictionary, while other code relies on those
axes. So pandas alone is shown flat columns, and it is recognised by the module of the calling frame.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np


class FlatForPandas(dict[str, np.ndarray]):
    """A dictionary that answers pandas from `flat()`."""

    def flat(self) -> dict[str, np.ndarray]:
        """Columns with one axis."""
        raise NotImplementedError

    def _shown(self) -> dict[str, np.ndarray]:
        caller = inspect.currentframe()
        for _ in range(2):
            caller = caller and caller.f_back
        by_pandas = caller is not None and caller.f_globals.get("__name__", "").startswith(
            "pandas."
        )
        if not by_pandas:
            return dict(dict.items(self))
        return self.flat()

    def keys(self) -> Any:
        return self._shown().keys()

    def values(self) -> Any:
        return self._shown().values()

    def items(self) -> Any:
        return self._shown().items()

    def __iter__(self) -> Iterator[str]:
        return iter(self._shown())

    def __contains__(self, name: object) -> bool:
        return name in self._shown() or super().__contains__(name)

    def __getitem__(self, name: str) -> np.ndarray:
        shown = self._shown()
        return shown[name] if name in shown else super().__getitem__(name)
