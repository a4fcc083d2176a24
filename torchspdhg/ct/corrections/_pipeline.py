"""A correction, and the pipeline that applies a scan's corrections to any slab of its rows."""

import dataclasses
import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from torchspdhg.ct._scan import Scan
from torchspdhg.geometry.rotating import Rotating


@dataclass(frozen=True, eq=False)
class RawScan:
    """Uncorrected line integrals, whose rows can be read in any portions.

    Attributes:
        read: Takes some rows, a step between the views, and the geometry of just those rays.
        geometry: That of every stored view and row, and of the columns that are kept.
        height: The number of stored rows.
        rows: Those of them that are wanted.
        file_bin: Turns a bin of `geometry` into the file's, which is how users give the axis.
        own_bin: The inverse of `file_bin`.
        angles_known: Whether the geometry's angles were recorded or given, and are no placeholder.
        usual_angles: The range that the format's scans usually have, if the angles are unknown.
        recorded_shifts: Each view's place `(across, along)` the axis, as the instrument gives it.
        beam_guessed: Whether the open beam was taken from the data, for want of flats.
        unit: The name of the unit of length.
        aspect: A pixel's height over its width.
    """

    read: Callable[[range, int, Rotating], Scan]
    geometry: Rotating
    height: int
    rows: range
    file_bin: Callable[[float], float] = float
    own_bin: Callable[[float], float] = float
    angles_known: bool = True
    usual_angles: str | None = None
    recorded_shifts: np.ndarray | None = None
    beam_guessed: bool = False
    unit: str | None = None
    aspect: float = 1.0


class Stage(enum.IntEnum):
    """The order in which corrections are applied. They are estimated in another order."""

    GEOMETRY = enum.auto()  # changes no value, so every later stage sees the right rays
    DETECTOR = enum.auto()
    STRIPES = enum.auto()  # stripes run straight only until the views are moved
    AIR = enum.auto()
    SHIFTS = enum.auto()
    VIEWS = enum.auto()  # all earlier stages count the views as they are stored
    RINGS = enum.auto()
    PHASE = enum.auto()
    HARDENING = enum.auto()  # needs a true air level
    BINNING = enum.auto()


class Slab(NamedTuple):
    """A correction is given every `view_step`-th view of the rows `held`, and returns `wanted`."""

    held: range
    wanted: range
    view_step: int


class Correction:
    """One change to a scan, as a value that corrects any slab alike.

    A subclass has a class method `estimate(survey)`, which runs once for the whole scan and adds the
    correction to the survey if it is called for. It overrides those of the methods below that it needs.
    """

    stage: ClassVar[Stage]

    def margin(self, raw: RawScan) -> int:
        """How many more rows `apply` needs on each side of a slab."""
        return 0

    def geometry(self, geometry: Rotating, view_step: int) -> Rotating:
        """The geometry after this correction, from that of every `view_step`-th view before it."""
        return geometry

    def apply(self, scan: Scan, slab: Slab) -> Scan:
        """The corrected rows `slab.wanted`."""
        return scan

    def record(self) -> dict[str, Any]:
        """The fields of the stored record (`Mends`) from which this correction is made again."""
        return {}


Kind = TypeVar("Kind", bound=Correction)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A raw scan with its corrections, in the order of their stages, and the notes on them."""

    raw: RawScan
    corrections: tuple[Correction, ...] = ()
    notes: tuple[str, ...] = ()

    def find(self, kind: type[Kind]) -> Kind | None:
        """The correction of this class, if there is one."""
        return next((one for one in self.corrections if isinstance(one, kind)), None)

    def added(self, correction: Correction) -> Self:
        """The pipeline with this correction, which takes the place of any other of its class."""
        others = [one for one in self.corrections if type(one) is not type(correction)]
        ordered = sorted([*others, correction], key=lambda one: one.stage)
        return dataclasses.replace(self, corrections=tuple(ordered))

    def detector_geometry(self) -> Rotating:
        """The corrected geometry of every stored view and row, unbinned."""
        geometry = self.raw.geometry
        for correction in self._between(Stage.GEOMETRY, Stage.GEOMETRY):
            geometry = correction.geometry(geometry, 1)
        return geometry

    def geometry(self, rows: range, view_step: int = 1) -> Rotating:
        """The geometry of what `read` returns, without reading it."""
        geometry = self._raw_geometry(rows, view_step)
        for correction in self._between(Stage.DETECTOR, Stage.BINNING):
            geometry = correction.geometry(geometry, view_step)
        return geometry

    def read(self, rows: range, view_step: int = 1) -> Scan:
        """Every `view_step`-th view of some stored rows, with all the corrections."""
        held = self.rows_needed(rows)
        return self.finished(self.cleaned(held, view_step), rows, view_step)

    def rows_needed(self, rows: range) -> range:
        """The stored rows from which these are made."""
        return self._spans(rows)[0]

    def cleaned(self, rows: range, view_step: int = 1) -> Scan:
        """The first half of `read`: the rows after the stage `DETECTOR`, which needs no others."""
        scan = self.raw.read(rows, view_step, self._raw_geometry(rows, view_step))
        for correction in self._between(Stage.DETECTOR, Stage.DETECTOR):
            scan = correction.apply(scan, Slab(rows, rows, view_step))
        return scan

    def finished(self, scan: Scan, rows: range, view_step: int = 1) -> Scan:
        """The second half of `read`, given the `cleaned` rows that `rows_needed` names."""
        spans = self._spans(rows)
        geometry = self._raw_geometry(spans[0], view_step)
        if scan.geometry != geometry:  # the rows were kept from before the geometry was corrected
            scan = scan.replace(geometry=geometry)
        for index, correction in enumerate(self._between(Stage.STRIPES, Stage.BINNING)):
            scan = correction.apply(scan, Slab(spans[index], spans[index + 1], view_step))
        return scan

    def _between(self, first: Stage, last: Stage) -> list[Correction]:
        return [one for one in self.corrections if first <= one.stage <= last]

    def _raw_geometry(self, rows: range, view_step: int) -> Rotating:
        geometry = self.detector_geometry()[::view_step]
        return geometry.resampled(range(geometry.shape[-1]), rows)

    def _spans(self, rows: range) -> list[range]:
        """The rows that each correction of `finished` is given, and at last `rows` themselves."""
        spans = [rows]
        for correction in reversed(self._between(Stage.STRIPES, Stage.BINNING)):
            margin, inner = correction.margin(self.raw), spans[0]
            stop = min(inner.stop + margin, self.raw.height)
            spans.insert(0, range(max(inner.start - margin, 0), stop))
        return spans
