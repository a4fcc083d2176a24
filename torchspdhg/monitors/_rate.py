"""A linear rate fitted to a run's history."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchspdhg.base.checks import named, positive
from torchspdhg.errors import InputError


@dataclass(frozen=True)
class Rate:
    """A reading that was `latest` at the last check and is multiplied by `factor` each epoch.

    Args:
        factor: By which the reading is multiplied in an epoch.
        latest: The reading at the last check.
    """

    factor: float
    latest: float

    def epochs_to(self, target: float) -> float:
        """The further epochs to reach `target` at this rate; infinite if it does not fall."""
        if self.latest <= positive("target", target):
            return 0.0
        return (
            math.log(target / self.latest) / math.log(self.factor) if self.factor < 1 else math.inf
        )


def fit_rate(history: Mapping[str, np.ndarray], name: str = "gap", floor: float = 0.0) -> Rate:
    """Fit the later half of the readings of `name` above `floor`, for the worst batch item.

    Args:
        history: That of a `Result`.
        name: The reading to fit.
        floor: Readings at or below this are left out.
    """
    values = named("reading", name, history)
    values = np.reshape(values, (len(values), -1)).max(1)
    usable = np.isfinite(values) & (values > floor)
    if usable.sum() < 3:
        raise InputError(
            f"a rate needs at least 3 positive readings of {name}, not {int(usable.sum())}"
        )
    epochs, values = history["epoch"][usable], values[usable]
    half = (len(epochs) - 1) // 2
    return Rate(math.exp(np.polyfit(epochs[half:], np.log(values[half:]), 1)[0]), float(values[-1]))
