"""A run's readings, which pandas takes as they are."""

import inspect
from typing import Any

import numpy as np


class History(dict[str, np.ndarray]):
    """Arrays with a row for each check. In a `DataFrame`, a batch's items are columns such as "gap[0]"."""

    def _flat(self) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name, values in self.items():
            items = list(np.ndindex(values.shape[1:]))
            columns |= {
                f"{name}{list(at)}" if len(items) > 1 else name: values[:, *at] for at in items
            }
        return columns

    # pandas refuses a column with two axes and has no hook for a dictionary, while other code relies on
    # those axes. So pandas alone is shown the flat columns.
    def keys(self) -> Any:
        return self._flat().keys() if _asked_by_pandas() else super().keys()

    def __getitem__(self, name: str) -> np.ndarray:
        return self._flat()[name] if _asked_by_pandas() else super().__getitem__(name)


def _asked_by_pandas() -> bool:
    caller = inspect.currentframe()
    for _ in range(2):
        caller = caller and caller.f_back
    return caller is not None and caller.f_globals.get("__name__", "").startswith("pandas.")
