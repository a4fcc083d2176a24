"""An open file, whose rows are read and corrected into `Scan`s."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from torchspdhg.base.checks import warn
from torchspdhg.base.files import as_path
from torchspdhg.base.notes import Note
from torchspdhg.ct import NoUsableRay, Scan, corrections
from torchspdhg.ct.calibration import calibrate_file
from torchspdhg.ct.checks.signs import dead_row_note, dead_row_notes
from torchspdhg.ct.preprocess import Step, from_counts
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.io import _layout
from torchspdhg.io._decoded import decode_once
from torchspdhg.io._fields import Fields
from torchspdhg.io._guess import axis_runs_along_rows
from torchspdhg.io._source import Stack
from torchspdhg.io._toml import with_config
from torchspdhg.io.readers import Source, open_source, reading
from torchspdhg.options import LOADING, parsers


class Unreadable(InputError):
    """A scan that its file describes, but that cannot be read."""

    def __init__(self, source: Source, given: dict[str, Any]) -> None:
        super().__init__(source.obstacle)
        self.source = source
        self.options = _layout.merged(parsers.parsed(source.defaults, LOADING), given)


@dataclass(frozen=True, eq=False)
class _Reader:
    """Turns the `columns` of a file's frames into line integrals.

    It stands apart from `OpenScan` so that no cycle of references keeps the file open.
    """

    path: Path
    data: Stack
    fields: Fields
    options: Mapping[str, Any]
    columns: range
    wanted: range  # the rows that the whole scan is made of

    def file_bin(self, own: float) -> float:
        """A bin of the kept columns as the file counts it, which is how users give the axis."""
        return self._mirrored(own + self.columns.start)

    def own_bin(self, in_file: float) -> float:
        """The inverse of `file_bin`."""
        return self._mirrored(in_file) - self.columns.start

    def _mirrored(self, bin_: float) -> float:
        return self.data.shape[2] - 1 - bin_ if "bins" in self.data.flipped else bin_

    def read(self, rows: range, view_step: int, geometry: Rotating) -> Scan:
        """The line integrals of every `view_step`-th view of some stored rows."""
        options = self.options

        def arranged(frames: np.ndarray) -> np.ndarray:
            frames = frames[..., self.columns.start : self.columns.stop]
            if geometry.ndim == 2:
                frames = frames.transpose(1, 0, 2) if "rows" in self.data.axes else frames[:, 0]
            return np.ascontiguousarray(frames)

        with reading(self.path):
            frames = self.data.read(rows, view_step)
            levels = (
                self.fields.levels(frames, rows, view_step)
                if self.fields.values == "counts"
                else ()
            )
        values, *fields = (torch.from_numpy(arranged(part)) for part in (frames, *levels))
        del frames
        try:
            return (
                from_counts(
                    values,
                    geometry,
                    *fields,
                    weighted=options.get("weighted", False),
                    keep_zeros=options.get("keep_zeros", False),
                )
                if fields
                else Scan(values, geometry)
            )
        except NoUsableRay:
            if rows.start <= self.wanted.start and rows.stop >= self.wanted.stop:
                raise
            # Dead rows at the detector's edge must not fail the slabs of a good scan.
            return Scan(
                torch.zeros_like(values), geometry, notes=(dead_row_note(np.array(rows), geometry),)
            )


class OpenScan:
    """A file whose rows can be read in any portions, each with the same corrections.

    Opening settles the file's layout. The corrections are estimated once, by the first call of
    `pipeline`, which `geometry`, `findings`, `find_center` and the `read` methods make.

    Args:
        path: The file, or a folder of projections.
        options: The loading options.
        steps: The user's own preprocessing steps.
        findings: Those of an earlier opening of the same file, which are then not sought again.
        copies: A folder into which frames that can be decoded only whole are copied once.
    """

    def __init__(
        self,
        path: Path,
        options: Mapping[str, Any],
        steps: Iterable[Step] = (),
        findings: Mapping[str, Any] | None = None,
        copies: Path | None = None,
    ) -> None:
        given = with_config(options, LOADING)
        self.path, self._given, self._copies = path, given, copies
        self._steps = corrections.checked_steps(steps)
        self._open(given, findings, findings.get("calibration") if findings else None)
        if not findings:
            for text in self._idle_options(given):
                warn(text)

    def _open(
        self,
        given: Mapping[str, Any],
        findings: Mapping[str, Any] | None = None,
        calibration: dict[str, Any] | None = None,
    ) -> Self:
        """Settle the layout. A `calibration`'s options are laid over the `given` ones."""
        path, steps, copies = self.path, self._steps, self._copies
        self._calibration = calibration
        given = {**given, **parsers.parsed(calibration["options"] if calibration else {}, LOADING)}
        self.source = open_source(path, given)
        if self.source.obstacle:
            raise Unreadable(self.source, given)
        self.notes, self.files = self.source.notes, self.source.files
        self.options = _layout.merged(parsers.parsed(self.source.defaults, LOADING), given)
        self._request = request = corrections.Request.from_options(self.options, steps)
        with reading(path):
            self.data, angles = _layout.frames_and_angles(self.source, self.options, given)
            self._turned = findings["turned"] if findings else self._must_turn(given)
            self.data = self.data.turned() if self._turned else self.data
            self._decode_once(copies, data=self.data)
            self.fields = Fields(self.source, self.data, self.options, request)
            self._decode_once(copies, flats=self.fields.flats, darks=self.fields.darks)
        if isinstance(spec := self.options.get("angles"), str | Path) and as_path(spec).is_file():
            self.files.append(as_path(spec))
        _, height, width = self.data.shape
        self.rows, self._columns = self._kept("rows", height), self._kept("columns", width)
        if "bins" in self.data.flipped:
            self._columns = range(width - self._columns.stop, width - self._columns.start)
        self._view_step = self.options.get("view_step", 1)
        self.binning = request.binning if len(self.rows) >= request.binning else 1  # of the rows
        self._raw = self._raw_scan(
            _layout.geometry_of(self.data, angles, self.options, self.source)
        )
        self._stated = corrections.as_stated(self._raw, request)
        self._findings = findings
        self._pipeline: corrections.Pipeline | None = None
        if calibration:
            self.notes += [Note(*note) for note in calibration["notes"]]
        return self

    def _calibrate(self) -> None:
        """Open the file again, with the options that its data call for."""
        turned = {"axes": ",".join(self.data.axes)} if self._turned else {}
        found = calibrate_file(
            self._given,
            self._raw.geometry,
            lambda own: OpenScan._open(copy.copy(self), own).pipeline(),
            turned,
        )
        self._open(self._given, calibration=found)

    def _decode_once(self, copies: Path | None, **stacks: Stack | None) -> None:
        for name, stack in stacks.items() if copies else ():
            assert copies is not None
            decode_once(stack, self.options.get("rows", slice(None)), self.files, copies / name)

    def _must_turn(self, given: Mapping[str, Any]) -> bool:
        placed = {"axes", "tilt", "center", "center_row", "rows", "columns"} & set(given)
        if (
            placed
            or not self._request.automatic
            or "source_to_axis" in self.source.defaults
            or not axis_runs_along_rows(self.data)
        ):
            return False
        order = ",".join(self.data.turned().axes)
        self.notes.append(
            Note(f"the rotation axis runs along the rows, so the axes are {order} (--axes)", "mend")
        )
        return True

    def _kept(self, option: str, size: int) -> range:
        chosen = self.options.get(option, slice(0, size))
        if not range(size)[chosen] or (chosen.stop or 0) > size:
            raise InputError(
                f"{option} {chosen.start}:{chosen.stop or ''} is empty or beyond the detector's {size} {option}"
            )
        return range(size)[chosen]

    def _raw_scan(self, geometry: Rotating) -> corrections.RawScan:
        height, wanted = self.data.shape[1], self.rows[: self.slices * self.binning]
        reader = _Reader(self.path, self.data, self.fields, self.options, self._columns, wanted)
        return corrections.RawScan(
            reader.read,
            geometry.resampled(self._columns, range(height)),
            height,
            self.rows,
            file_bin=reader.file_bin,
            own_bin=reader.own_bin,
            angles_known="angles" in self.options or self.source.angles is not None,
            usual_angles=self.source.usual_angles,
            recorded_shifts=self.source.shifts,
            beam_guessed=self.fields.guesses_beam,
            unit=self.options.get("unit"),
            aspect=self.source.aspect,
        )

    def _idle_options(self, given: Mapping[str, Any]) -> list[str]:
        """A sentence on each option that the user gave, and that changes nothing."""
        reasons: dict[str, str] = {}
        if "paganin" not in self.options:
            reasons |= dict.fromkeys(("energy", "propagation"), "without --paganin")
        if self.fields.values != "counts":
            names = ("keep_zeros", "flats", "darks", "drop_flats", "drop_darks")
            reasons |= dict.fromkeys(names, "on line integrals")
        if not self._raw.angles_known:
            reasons["angle_unit"] = "without angles, from the file or from --angles"
        return [
            f"--{name.replace('_', '-')} has no effect {reason}"
            for name, reason in reasons.items()
            if given.get(name)
        ]

    @property
    def slices(self) -> int:
        """The number of rows after binning."""
        return len(self.rows) // self.binning

    def pipeline(self) -> corrections.Pipeline:
        """The scan's corrections. The first call estimates them, and adds their notes to `notes`."""
        if self._pipeline is None:
            if self.options.get("calibrate") and self._calibration is None:
                self._calibrate()
            self._pipeline = corrections.estimated(self._raw, self._request, self._findings)
            self.notes += self._pipeline.notes
            axis = self._pipeline.find(corrections.PlaceAxis)
            assert axis is not None
            self.options["center"] = axis.in_file
        return self._pipeline

    def find_center(self) -> float:
        """The axis's bin on the whole detector, as it was given or as the data tell it."""
        self.pipeline()
        return self.options["center"]

    def findings(self) -> dict[str, Any]:
        """What another opening of the file need not find again, in JSON's types."""
        found = corrections.findings_of(self.pipeline())
        calibration = {"calibration": self._calibration} if self._calibration else {}
        return {"turned": self._turned, **found, **calibration}

    def nominal_geometry(self) -> Rotating:
        """The cropped and binned geometry as the file and the options state it.

        This reads no projections and estimates nothing, so `geometry` may differ from it in the axis,
        the angles, and the views that are dropped.
        """
        return self._geometry_of(corrections.binned(self._stated, self._request))

    def geometry(self) -> Rotating:
        """The geometry of the whole scan as it will be read."""
        return self._geometry_of(self.pipeline())

    def _geometry_of(self, pipeline: corrections.Pipeline) -> Rotating:
        geometry = pipeline.geometry(self.rows, self._view_step)
        return geometry.centered_on_rows() if "rows" in self.options else geometry

    def read(self, first: int = 0, last: int | None = None) -> Scan:
        """Slices `first` up to `last`, counted after cropping and binning."""
        last = self.slices if last is None else last
        rows, geometry = self.rows[first * self.binning : last * self.binning], self.geometry()
        if geometry.ndim == 3 and (count := len(rows) // self.binning) < geometry.shape[1]:
            geometry = geometry.resampled(range(geometry.shape[2]), range(first, first + count))
        scan = self.pipeline().read(rows, step := self._view_step)
        return scan.replace(
            geometry=geometry,
            unit=self.options.get("unit"),
            notes=(*self.notes, *scan.notes, *dead_row_notes(scan, rows.start, self.binning)),
            mends=self.findings()["mends"] | ({"view_step": step} if step > 1 else {}),
            aspect=self.source.aspect * self.binning / self._request.binning,
        )

    def read_middle(self) -> Scan:
        """The middle slice. A cone beam gives the fan of its central row, and laminography all rows."""
        geometry = self.geometry()
        if (plane := geometry.central_slice()) is None:
            return self.read()
        row = min(max(round(geometry.central_row(self.slices // 2)), 0), self.slices - 1)
        scan = self.read(row, row + 1)
        return scan.mapped(lambda values: scan.by_rows(values).contiguous(), plane)
