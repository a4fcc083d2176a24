"""A run's readings."""

from typing import TYPE_CHECKING

import numpy as np

from torchspdhg.compat.dataframes import FlatForPandas
from torchspdhg.errors import TorchspdhgError

if TYPE_CHECKING:
    import pandas


class History(FlatForPandas):
    """A dictionary of arrays with a row for each check, and then the axes of the batch."""

    def flat(self) -> dict[str, np.ndarray]:
        """Columns with one axis. The items of a batch become columns such as "gap[0]"."""
        columns: dict[str, np.ndarray] = {}
        for name, values in dict.items(self):
            items = list(np.ndindex(values.shape[1:]))
            for at in items:
                columns[f"{name}{list(at)}" if len(items) > 1 else name] = values[:, *at]
        return columns

    def to_frame(self) -> "pandas.DataFrame":
        """Those columns as a pandas `DataFrame`."""
        try:
            import pandas
        except ImportError:
            raise TorchspdhgError("to_frame needs pandas; install it, or use flat()") from None
        return pandas.DataFrame(self.flat())
