"""An open file, whose rows become `Scan`s."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspdhg.base.files import as_path
from torchspdhg.base.notes import Note
from torchspdhg.ct import (
    Mends,
    NoUsableRay,
    Scan,
    Survey,
    can_remove_rings,
    center_despite_rings,
    checked_steps,
    estimate_center,
    middle_rows,
)
from torchspdhg.ct.preprocess import (
    BinPixels,
    CorrectHardening,
    NormalizeAir,
    RemoveOutliers,
    RemoveRings,
    RetrievePhase,
    Step,
    SuppressRings,
    crop,
    from_counts,
)
from torchspdhg.errors import InputError
from torchspdhg.geometry import ConeBeam
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.io import _layout
from torchspdhg.io._decoded import decode_once
from torchspdhg.io._fields import Fields
from torchspdhg.io._guess import axis_runs_along_rows
from torchspdhg.io._source import Stack
from torchspdhg.io._toml import with_config
from torchspdhg.io.readers import Source, open_source, reading
from torchspdhg.options import LOADING, parsers


def _steps_of(options: Mapping[str, Any]) -> list[Step]:
    steps: list[Step] = [RemoveOutliers()] * options.get("outliers", False)
    return [*steps, NormalizeAir(options["air"])] if options.get("air") else steps


class Unreadable(InputError):
    """A scan that its file describes, but that cannot be read."""

    def __init__(self, source: Source, given: dict[str, Any]) -> None:
        super().__init__(source.obstacle)
        self.source = source
        self.options = _layout.merged(parsers.parsed(source.defaults, LOADING), given)


class OpenScan:
    """A file whose geometry is settled, and whose rows can be read in any portions.

    `findings` are those of an earlier opening of the same file, which are then not sought again.
    Frames that can be decoded only whole are copied once into the folder `copies`, if one is given.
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
        self.path, self.source = path, open_source(path, given)
        if self.source.obstacle:
            raise Unreadable(self.source, given)
        self.notes, self.files = self.source.notes, self.source.files
        self.options = _layout.merged(parsers.parsed(self.source.defaults, LOADING), given)
        with reading(path):
            self.data, angles = _layout.frames_and_angles(self.source, self.options)
            self._turned = findings["turned"] if findings else self._must_turn(given)
            self.data = self.data.turned() if self._turned else self.data
            self._decode_once(copies, data=self.data)
            self.fields = Fields(self.source, self.data, self.options)
            self._decode_once(copies, flats=self.fields.flats, darks=self.fields.darks)
        if isinstance(spec := self.options.get("angles"), str | Path) and as_path(spec).is_file():
            self.files.append(as_path(spec))
        _, height, width = self.data.shape
        self.rows, self._columns = self._kept("rows", height), self._kept("columns", width)
        if "bins" in self.data.flipped:
            self._columns = range(width - self._columns.stop, width - self._columns.start)
        self._geometry = _layout.geometry_of(self.data, angles, self.options, self.source)
        self._bin, self._view_step = self.options.get("bin", 1), self.options.get("view_step", 1)
        self.binning = self._bin if len(self.rows) >= self._bin else 1  # of the rows
        self._phase = self._phase_step()
        self._hardening = findings.get("hardening") if findings else None
        self._mends = Mends(**findings["mends"]) if findings else None
        self.steps: list[Step] = []
        for step in [*_steps_of(self.options), *checked_steps(steps)]:
            needs_sample = type(step).estimate is not Step.estimate
            self.steps.append(step.estimate(self._middle_rows()) if needs_sample else step)

    def _decode_once(self, copies: Path | None, **stacks: Stack | None) -> None:
        for name, stack in stacks.items() if copies else ():
            assert copies is not None
            decode_once(stack, self.options.get("rows", slice(None)), self.files, copies / name)

    def _must_turn(self, given: Mapping[str, Any]) -> bool:
        placed = {"axes", "no_mend", "tilt", "center", "center_row", "rows", "columns"} & set(given)
        if (
            placed
            or "source_to_axis" in self.source.defaults
            or not axis_runs_along_rows(self.data)
        ):
            return False
        order = ",".join(self.data.turned().axes)
        self.notes.append(
            Note(f"the rotation axis runs along the rows, so the axes are {order} (--axes)", "mend")
        )
        return True

    @property
    def _middle(self) -> range:
        return middle_rows(
            self._geometry, range(self.data.shape[1]) if self._geometry.ndim == 3 else self.rows
        )

    def _middle_rows(self) -> Scan:
        return self._cleaned(self._middle, 1, self._geometry)

    @property
    def mends(self) -> Mends:
        """What must be put right, found on first use."""
        if self._mends is not None:
            return self._mends
        center, height, source = self.options.get("center", "auto"), self.data.shape[1], self.source
        survey = Survey(
            lambda rows: self._cleaned(rows, 1, self._geometry),
            self._geometry.resampled(self._columns, range(height)),
            height,
            self.rows,
            self.options,
            None if center == "auto" else self._stored(center) - self._columns.start,
        )
        known = "angles" in self.options or source.angles is not None
        mends = survey.run(known, source.shifts)
        if not known and mends.turn is None:
            if source.usual_angles is None:
                raise InputError(
                    "the scan gives no angles; pass --angles, such as 0:180, 0..360 or a text file"
                )
            text = f"guessed that the angles are {source.usual_angles} degrees, since there is no theta"
            self.notes.append(Note(f"{text} (--angles)", "guess"))
        self.notes += survey.notes
        if self.fields.guesses_beam and not self.options.get("air") and survey.hides_air():
            text = (
                "there are no flats and no air beside the object, so the image's level is unknown"
            )
            self.notes.append(
                Note(f"{text} and it may be cupped; give the open beam (--flats)", "level")
            )
        self._mends = mends
        return mends

    @property
    def hardening(self) -> float | None:
        """The coefficient that was asked for. It needs a true air level, so it follows the mends."""
        if self._hardening is None and (asked := self.options.get("beam_hardening")) is not None:
            step = CorrectHardening(None if asked == "auto" else asked)
            self._hardening = step.estimate(
                self._mended(self._middle, 1, self._geometry)
            ).coefficient
        return self._hardening

    def findings(self) -> dict[str, Any]:
        """What another opening of the file need not find again, in JSON's types."""
        return {"turned": self._turned, "mends": self.mends.to_dict(), "hardening": self.hardening}

    def _mended(self, rows: range, view_step: int, as_stored: Rotating, rings: bool = True) -> Scan:
        held = self.mends.rows_for(rows, self.data.shape[1], len(self._columns))
        mends = self.mends
        scan = self._cleaned(held, view_step, mends.turned(as_stored))
        if not (rings and self.options.get("rings")):
            return mends.apply(scan, held, rows, view_step)
        # Stripes run straight only until the views are moved, and then no image can be fitted yet.
        if mends.tilt or mends.shifts is not None or not can_remove_rings(scan.geometry):
            return mends.apply(SuppressRings().apply(scan), held, rows, view_step)
        scan = mends.apply(scan, held, rows, view_step)
        center = self._stored(self.center) - self._columns.start
        return RemoveRings().apply(scan.replace(geometry=scan.geometry.replace(center=center)))

    def _kept(self, option: str, size: int) -> range:
        chosen = self.options.get(option, slice(0, size))
        if not range(size)[chosen] or (chosen.stop or 0) > size:
            raise InputError(
                f"{option} {chosen.start}:{chosen.stop or ''} is empty or beyond the detector's {size} {option}"
            )
        return range(size)[chosen]

    def _stored(self, bin_: float) -> float:
        """A bin as the file counts it, which is how users give and get the axis; or back."""
        return self.data.shape[2] - 1 - bin_ if "bins" in self.data.flipped else bin_

    @property
    def center(self) -> float:
        """The axis on the whole detector, found on first use from every view of the middle rows."""
        if self.options.get("center", "auto") == "auto":
            scan = self._mended(self._middle, 1, self._geometry, rings=False)
            center, doubt = (
                center_despite_rings if self.options.get("rings") else estimate_center
            )(scan)
            if isinstance(geometry := self._geometry, ConeBeam):
                # On a turned panel the axis slants, and `center` is its bin in the central ray's row.
                rows = geometry.center_row - (self._middle.start + self._middle.stop - 1) / 2
                center += math.tan(geometry.tilt) * rows
            self.options["center"] = center = round(self._stored(center + self._columns.start), 2)
            found = f"found the rotation axis at bin {center:g}"
            doubtful = f"{found}, but it is doubtful because {doubt} (--center)"
            self.notes.append(Note(doubtful, "doubt") if doubt else Note(found))
        return self.options["center"]

    @property
    def slices(self) -> int:
        """The number of rows after binning."""
        return len(self.rows) // self.binning

    def geometry(self) -> Rotating:
        """The geometry of the whole scan as it will be read, without reading it."""
        step, rows = self._bin, self.rows
        geometry = self.mends.turned(self._geometry).replace(center=self._stored(self.center))[
            :: self._view_step
        ]
        geometry = geometry[self.mends.kept(self.data.shape[0], self._view_step)]
        if len(self._columns) < step or (geometry.ndim == 3 and len(rows) < step):
            raise InputError(
                f"--bin {step} leaves nothing of {len(rows)} rows and {len(self._columns)} columns"
            )
        geometry = geometry.resampled(
            range(self._columns.start, self._columns.stop, step), range(rows.start, rows.stop, step)
        )
        if isinstance(geometry, ConeBeam) and "rows" in self.options:
            # Centre the grid on the rows that are read.
            shift = ((geometry.shape[1] - 1) / 2 - geometry.center_row) * geometry.voxel_size
            return geometry.replace(source_height=-shift)
        return geometry

    def read(self, first: int = 0, last: int | None = None) -> Scan:
        """Slices `first` up to `last`, counted after cropping and binning."""
        rows = self.rows[
            first * self.binning : (self.slices if last is None else last) * self.binning
        ]
        geometry = self.geometry()
        if geometry.ndim == 3 and (count := len(rows) // self.binning) < geometry.shape[1]:
            geometry = geometry.resampled(range(geometry.shape[2]), range(first, first + count))
        return self._finished(rows, geometry, self._geometry)

    def _phase_step(self) -> RetrievePhase | None:
        if "paganin" not in (options := self.options):
            return None
        if "source_to_axis" in options:
            options = {
                "propagation": options["source_to_detector"] - options["source_to_axis"]
            } | options
        for name in sorted({"energy", "propagation"} - set(options)):
            raise InputError(f"--paganin needs --{name}, which the file does not give")
        step = RetrievePhase(options["paganin"], options["energy"], options["propagation"])
        step.width(self._geometry, options.get("unit"))  # refuses now what would fail later
        return step

    def _retrieved(self, rows: range, as_stored: Rotating) -> Scan:
        assert self._phase is not None
        reach = math.ceil(self._phase.reach(as_stored, self.options["unit"]) / self.source.aspect)
        held = range(max(rows.start - reach, 0), min(rows.stop + reach, self.data.shape[1]))
        scan = self._mended(held, self._view_step, as_stored)
        scan = self._phase.apply(scan.replace(unit=self.options["unit"], aspect=self.source.aspect))
        return (
            scan
            if held == rows
            else crop(scan, rows=slice(rows.start - held.start, rows.stop - held.start))
        )

    def _finished(self, rows: range, geometry: Rotating, as_stored: Rotating) -> Scan:
        scan = (
            self._retrieved(rows, as_stored)
            if self._phase
            else self._mended(rows, self._view_step, as_stored)
        )
        if self.hardening is not None:
            scan = CorrectHardening(self.hardening).apply(scan)
        if self._bin > 1:
            scan = BinPixels(self._bin).apply(scan)
        return scan.replace(
            geometry=geometry,
            unit=self.options.get("unit"),
            notes=(*self.notes, *scan.notes),
            mends=self.mends.to_dict(),
            aspect=self.source.aspect * self.binning / self._bin,
        )

    def read_middle(self) -> Scan:
        """The middle slice. A cone beam gives the fan of its central row, and laminography all rows."""
        geometry = self.geometry()
        if isinstance(geometry, ConeBeam):
            row = min(max(round(geometry.center_row), 0), self.slices - 1)
            rows = self.rows[row * self.binning : (row + 1) * self.binning]
            return self._finished(rows, geometry.central_fan(), self._geometry.central_fan())  # type: ignore[attr-defined]
        return (
            self.read() if geometry.ndim == 3 else self.read(self.slices // 2, self.slices // 2 + 1)
        )

    def read_each(self, slices: Sequence[int]) -> Scan:
        """Some separate slices as one stack."""
        scans = [self.read(index, index + 1) for index in slices]
        if len(scans) == 1:
            return scans[0]
        weights = [
            torch.ones_like(scan.sinogram) if scan.weights is None else scan.weights
            for scan in scans
        ]
        weighted = any(scan.weights is not None for scan in scans)
        return scans[0].replace(
            sinogram=torch.cat([scan.sinogram for scan in scans]),
            weights=torch.cat(weights) if weighted else None,
        )

    def _cleaned(self, rows: range, view_step: int, geometry: Rotating) -> Scan:
        geometry, options = geometry[::view_step].resampled(self._columns, rows), self.options

        def arranged(frames: np.ndarray) -> np.ndarray:
            frames = frames[..., self._columns.start : self._columns.stop]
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
            scan = (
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
            if (
                rows.start <= self.rows.start
                and rows.stop >= self.rows.start + self.slices * self.binning
            ):
                raise
            # Dead rows at the detector's edge must not fail the slabs of a good scan.
            return Scan(torch.zeros_like(values), geometry)
        del values
        for step in self.steps:
            scan = step.apply(scan)
        return scan
