"""A run's readings against its epochs."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def show_convergence(
    panel: Any, history: Mapping[str, np.ndarray], certified: bool, tol: float | None
) -> None:
    """Each relative reading of the worst batch item."""
    names = {
        "gap": "certified gap" if certified else "gap, not certified",
        "restricted_gap": "restricted gap",
        "change": "change per epoch",
        "distance": "distance to the reference",
    }
    worst = {
        label: history[name].reshape(len(history[name]), -1).max(1)
        for name, label in (names | {"objective": "objective above its least"}).items()
        if len(history.get(name, ()))
    }
    if (objective := worst.get("objective above its least")) is not None:
        least = np.nanmin(objective, initial=np.inf)
        worst["objective above its least"] = (objective - least) / (abs(least) or 1.0)
    for label, values in worst.items():
        if (seen := np.isfinite(values) & (values > 0)).any():
            style = "-" if seen.sum() > 20 else "o-"
            panel.semilogy(history["epoch"][seen], values[seen], style, markersize=4, label=label)
    if tol:
        panel.axhline(tol, color="0.4", linestyle=":", label="tolerance")
    panel.set(xlabel="epoch", ylabel="relative size")
    if panel.lines:
        panel.legend(frameon=False, fontsize=8, loc="lower left")
