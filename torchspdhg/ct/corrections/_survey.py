"""The look at a few rows from which each correction is estimated."""

import dataclasses

import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.ct._center import middle_rows, telling_rows
from torchspdhg.ct._scan import Scan, lines_of
from torchspdhg.ct.checks.levels import large_enough
from torchspdhg.ct.corrections._pipeline import Correction, Pipeline, Stage
from torchspdhg.ct.corrections._request import Request
from torchspdhg.geometry.rotating import Rotating


class Survey:
    """A pipeline while it is being built. Each estimate sees the scan with the corrections so far.

    Attributes:
        rows: Those that may be looked at. A cone's central ray may lie outside the wanted ones.
        middle: The rows about the central ray, from which most estimates are made.
        large: Whether there are enough views and bins to tell a fault from chance.
        seeks: Whether faults are sought and corrected unasked.
    """

    def __init__(self, pipeline: Pipeline, request: Request) -> None:
        self.pipeline, self.request = pipeline, request
        self.raw = raw = pipeline.raw
        geometry = raw.geometry
        self.rows = range(raw.height) if geometry.ndim == 3 else raw.rows
        self.middle = middle_rows(geometry, self.rows)
        self.large = large_enough(geometry.shape)
        self.seeks = request.automatic and geometry.orbit is not None
        self._cleaned: dict[range, Scan] = {}

    def look_at_object(self) -> None:
        """Move `middle` to the nearest rows that show the object, if it sees only air."""
        self.middle = telling_rows(self.read, self.raw.geometry, self.rows)

    def add(self, correction: Correction, note: Note | None = None) -> None:
        """Take a correction into the pipeline."""
        self.pipeline = self.pipeline.added(correction)
        if correction.stage == Stage.DETECTOR:
            self._cleaned.clear()
        if note is not None:
            self.note(note)

    def note(self, note: Note) -> None:
        """Keep a remark on the scan."""
        self.pipeline = dataclasses.replace(self.pipeline, notes=(*self.pipeline.notes, note))

    def read(self, rows: range) -> Scan:
        """Every view of some rows. The middle rows, and the last others, are read only once."""
        held = self.pipeline.rows_needed(rows)
        if held not in self._cleaned:
            self._cleaned = {r: scan for r, scan in self._cleaned.items() if r == self.middle}
            self._cleaned[held] = self.pipeline.cleaned(held)
        return self.pipeline.finished(self._cleaned[held], rows)

    def lines(self, rows: range) -> np.ndarray:
        """Some rows as `(rows, views, bins)`, with masked rays interpolated."""
        return lines_of(self.read(rows))

    def plane(self, rows: range | None = None) -> np.ndarray:
        """The mean of some rows, by default the middle ones, as `(views, bins)`."""
        return self.lines(self.middle if rows is None else rows).mean(0, dtype=float)

    def geometry(self) -> Rotating:
        """That of all rows, and of the views that are kept."""
        return self.pipeline.geometry(range(self.raw.height))

    def slice_geometry(self) -> Rotating:
        """The geometry of `plane`."""
        geometry = self.geometry()
        plane = geometry.central_slice()
        return geometry if plane is None else plane
