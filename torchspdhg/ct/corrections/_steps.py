"""Preprocessing as a list of values, each of which can be printed, stored and tested alone."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from torchspdhg.ct._resampling import bin_pixels
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.corrections import _detector
from torchspdhg.errors import InputError


class Step(ABC):
    """Maps a `Scan` to a `Scan`, and says what it did in a note. A subclass defines `apply`.

    A large scan is read in slabs of rows. A step that needs more than its slab defines `estimate`
    too, which runs once for the whole scan.
    """

    def estimate(self, sample: Scan) -> "Step":
        """The step to apply to every slab, given every view of some rows."""
        return self

    @abstractmethod
    def apply(self, scan: Scan) -> Scan:
        """The step's work on the whole scan, or on a slab of it."""


@dataclass(frozen=True)
class RemoveOutliers(Step):
    """`remove_outliers` as a step.

    Args:
        threshold: In deviations of the noise.
    """

    threshold: float = 6.0

    def apply(self, scan: Scan) -> Scan:
        return _detector.remove_outliers(scan, self.threshold)


@dataclass(frozen=True)
class NormalizeAir(Step):
    """`normalize_air` as a step.

    Args:
        columns: How many bins at each edge see air.
    """

    columns: int = 20

    def apply(self, scan: Scan) -> Scan:
        return _detector.normalize_air(scan, self.columns)


@dataclass(frozen=True)
class SuppressRings(Step):
    """`suppress_rings` as a step.

    Args:
        width: The median's window, in bins.
    """

    width: int = 21

    def apply(self, scan: Scan) -> Scan:
        return _detector.suppress_rings(scan, self.width)


@dataclass(frozen=True)
class BinPixels(Step):
    """`bin_pixels` as a step.

    Args:
        factor: How many bins, and rows, become one.
    """

    factor: int

    def apply(self, scan: Scan) -> Scan:
        return bin_pixels(scan, self.factor)


def checked_steps(steps: Iterable[Step]) -> list[Step]:
    """The steps as a list."""
    listed: list[Step] = [steps] if isinstance(steps, Step) else list(steps)
    for step in listed:
        if not isinstance(step, Step):
            raise InputError(f"each preprocessing step must be a Step object, not {step!r}")
    return listed


def run(scan: Scan, steps: Iterable[Step]) -> Scan:
    """Estimate and apply each step in turn.

    Args:
        scan: The scan, which is left as it is.
        steps: The `Step` objects, in order.
    """
    for step in checked_steps(steps):
        scan = step.estimate(scan).apply(scan)
    return scan
