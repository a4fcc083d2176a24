"""From a file and the user's options to a `Scan`."""

import glob
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchspdhg import _options
from torchspdhg._checks import warn
from torchspdhg._files import as_path
from torchspdhg.ct import Scan, preprocess
from torchspdhg.ct._center import MIDDLE_ROWS, estimate_center
from torchspdhg.errors import InputError
from torchspdhg.geometry import ConeBeam, FanBeam, Laminography, ParallelBeam
from torchspdhg.geometry._rotating import Rotating
from torchspdhg.io import _guess
from torchspdhg.io._angles import in_radians, is_range, resolve_angles
from torchspdhg.io._source import STANDARD_AXES, Stack
from torchspdhg.io._toml import with_config
from torchspdhg.io.readers import open_source, reading, tiff

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_LENGTHS = ("pixel_size", "source_to_axis", "source_to_detector")


def load(path: Any, **options: Any) -> Scan:
    """Read a scan, correct it with its flats and darks, and find its rotation axis.

    The format is told by content. The options are the command line's, with underscores: `angles`,
    `center`, `rows`, `view_step`, `rings` and the rest of the manual's page on files. An array for
    `angles` is in radians; text is as on the command line. Every guess is warned of, and kept in
    `Scan.notes`.
    """
    scan = OpenScan(as_path(path), options).read()
    if guesses := [
        note
        for note in scan.notes
        if note.startswith("guessed") or "missing" in note or "doubtful" in note
    ]:
        warn(f"{path}: {'; '.join(guesses)}")
    return scan


class OpenScan:
    """A file whose geometry is settled, and whose rows can be read in any portions."""

    def __init__(self, path: Path, options: Mapping[str, Any]) -> None:
        given = with_config(options, _options.LOADING)
        self.path, self.source = path, open_source(path, given)
        self.notes, self.files = self.source.notes, self.source.files
        defaults = _options.parsed(self.source.defaults, _options.LOADING)
        if "unit" in given and "unit" in defaults:
            factor = METRES[defaults["unit"]] / METRES[given["unit"]]
            defaults |= {name: defaults[name] * factor for name in _LENGTHS if name in defaults}
        self.options = defaults | given
        with reading(path):
            self._find_frames()
            self._find_fields()
        _, height, width = self.data.shape
        self.rows, self._columns = self._kept("rows", height), self._kept("columns", width)
        self._geometry = self._whole_geometry()
        self.binning = (
            self.options.get("bin", 1) if len(self.rows) >= self.options.get("bin", 1) else 1
        )

    def _kept(self, option: str, size: int) -> range:
        chosen = self.options.get(option, slice(0, size))
        if not range(size)[chosen] or (chosen.stop or 0) > size:
            raise InputError(
                f"{option} {chosen.start}:{chosen.stop or ''} is empty or beyond the detector's {size} {option}"
            )
        return range(size)[chosen]

    def _find_frames(self) -> None:
        """Settle the axes and the angles, each of which can tell the other."""
        source, options, spec = self.source, self.options, self.options.get("angles")
        if spec is None and source.angles is None:
            raise InputError(
                f"{self.path} gives no angles; pass --angles, such as 0:180, 0..360 or a text file"
            )
        if isinstance(spec, str | Path) and not is_range(spec):
            self.files.append(as_path(spec))

        def angles_for(views: int, notes: list[str]) -> np.ndarray:
            if spec is None:
                return in_radians(source.angles, options.get("angle_unit"), notes)
            return resolve_angles(spec, views, options.get("angle_unit"), notes)

        data = source.data
        if not isinstance(data, Stack):
            counts = (
                [len(angles_for(size, [])) for size in data.shape[:2]] if not is_range(spec) else []
            )
            views = next(
                (count for count in counts if count in data.shape[:2]),
                counts[0] if counts else None,
            )
            data = Stack(data, options.get("axes") or _guess.guess_axes(data, views, self.notes))
        self.data: Stack = data
        views, positions = data.shape[0], source.positions
        self._angles = angles_for(
            views if positions is None else int(positions[-1]) + 1, self.notes
        )
        if positions is not None and len(self._angles) == positions[-1] + 1:
            self._angles = self._angles[positions]
        if len(self._angles) != views:
            raise InputError(
                f"there are {len(self._angles)} angles for {views} views; check --angles and --axes"
            )

    def _find_fields(self) -> None:
        self.flats = self._field("flats") if "flats" in self.options else self.source.flats
        self.darks = self._field("darks") if "darks" in self.options else self.source.darks
        for name, field in (("flats", self.flats), ("darks", self.darks)):
            if field is not None and field.shape[1:] != self.data.shape[1:]:
                raise InputError(
                    f"the {name} have frames of {field.shape[1:]}, but the projections {self.data.shape[1:]}"
                )
        if "values" not in self.options:
            row = self.data.shape[1] // 2
            plane = self.data.read(range(row, row + 1))[:, 0] if self.flats is None else None
            self.options["values"] = (
                "counts" if plane is None else _guess.guess_values(plane, self.notes)
            )
        if self.options["values"] != "counts":
            if self.options.get("weighted"):
                raise InputError("--weighted needs counts, but the values are line integrals")
        elif self.flats is None and self.source.white_level is None:
            self.notes.append(
                "guessed the open beam from the brighter edge, since there are no flats (--flats)"
            )

    def _field(self, option: str) -> Stack:
        """Flats or darks from a dataset of the input, a file, a folder or a pattern."""
        where = self.options[option]
        if where in self.source.arrays:
            array = self.source.arrays[where]
        elif (path := as_path(where)).is_file():
            array = open_source(path, {}).data
            array = array.array if isinstance(array, Stack) else array
            self.files.append(path)
        else:
            found = list(path.iterdir()) if path.is_dir() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
            paths = [file for group in tiff.numbered_groups(found).values() for _, file in group]
            if not paths:
                raise InputError(f"{option} {where!r} is no dataset, file, or set of TIFF files")
            array = tiff.Pages(paths)
            self.files += paths
        if len(array.shape) == len(self.data.axes) and not isinstance(array, tiff.Pages):
            same_order = (
                tuple(array.shape) == tuple(self.data.array.shape)
                or array.shape[-1] != self.data.shape[2]
            )
            if same_order or (len(array.shape) == 3 and array.shape[1:] != self.data.shape[1:]):
                return Stack(array, self.data.axes)
        plane = ("rows", "bins") if "rows" in self.data.axes else ("views", "bins")
        return Stack(array, {1: ("bins",), 2: plane}.get(len(array.shape), STANDARD_AXES))

    def _whole_geometry(self) -> Rotating:
        options, (_, rows, bins) = self.options, self.data.shape
        distances = {name: options[name] for name in _LENGTHS[1:] if name in options}
        if len(distances) == 1:
            raise InputError(
                "a divergent beam needs both --source-to-axis and --source-to-detector"
            )
        kind: Any = (
            (ConeBeam if rows > 1 else FanBeam)
            if distances
            else Laminography
            if "tilt" in options
            else ParallelBeam
        )
        extras = {
            name: options[name]
            for name in ("center_row", "curved", "pitch", "tilt")
            if name in options
        }
        for name in extras:
            if name not in kind.__dataclass_fields__:
                raise InputError(f"--{name.replace('_', '-')} does not apply to a {kind.__name__}")
        extras |= {"tilt": math.radians(extras["tilt"])} if "tilt" in extras else {}
        angles = self._angles
        if (
            np.ptp(angles) > 4 * math.pi
            and not options.get("pitch")
            and options.get("angle_unit") != "radians"
            and isinstance(options.get("angles", ""), str)
        ):
            angles = np.mod(angles, 2 * math.pi)  # many turns, given in degrees
        detector = (rows, bins) if kind in (ConeBeam, Laminography) else bins
        return kind(
            angles, detector, pixel_size=options.get("pixel_size", 1.0), **distances, **extras
        )

    @property
    def center(self) -> float:
        """The axis on the whole detector, found on first use from every view of the middle rows."""
        if self.options.get("center", "auto") == "auto":
            geometry, rows = self._geometry, self.rows
            if not isinstance(geometry, Laminography):
                rows = range(self.data.shape[1]) if isinstance(geometry, ConeBeam) else rows
                middle = round(
                    getattr(geometry, "center_row", (rows.start + rows.stop - 1) / 2) + 0.25
                )
                first = min(
                    max(middle - MIDDLE_ROWS // 2, rows.start),
                    max(rows.stop - MIDDLE_ROWS, rows.start),
                )
                rows = range(first, min(first + MIDDLE_ROWS, rows.stop))
            center, doubt = estimate_center(self._cleaned(rows, 1, geometry))
            self.options["center"] = center = round(center + self._columns.start, 2)
            self.notes.append(
                f"found the rotation axis at bin {center:g}"
                + (f", but it is doubtful because {doubt} (--center)" if doubt else "")
            )
        return self.options["center"]

    @property
    def slices(self) -> int:
        """The number of rows after binning."""
        return len(self.rows) // self.binning

    def geometry(self) -> Rotating:
        """The geometry of the whole scan as it will be read, without reading it."""
        step, rows = self.options.get("bin", 1), self.rows
        geometry = self._geometry.replace(center=self.center)[:: self.options.get("view_step", 1)]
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
        """Slices `first` up to `last`, counted after cropping and binning. A volume is read whole."""
        rows = self.rows[
            first * self.binning : (self.slices if last is None else last) * self.binning
        ]
        return self._finished(rows, self.geometry(), self._geometry)

    def _finished(self, rows: range, geometry: Rotating, as_stored: Rotating) -> Scan:
        scan = self._cleaned(rows, self.options.get("view_step", 1), as_stored)
        if self.options.get("bin", 1) > 1:
            scan = preprocess.bin_pixels(scan, self.options["bin"])
        return scan.replace(
            geometry=geometry, unit=self.options.get("unit"), notes=(*self.notes, *scan.notes)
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

        def level(field: Stack) -> np.ndarray:
            # A field of the data's own shape is a blank scan, with one value per ray.
            if field.shape == self.data.shape and "rows" not in self.data.axes:
                return field.read(rows, view_step)
            frames = field.read(rows)
            return (
                np.median(frames, 0, keepdims=True)
                if options.get("outliers")
                else frames.mean(0, keepdims=True)
            )

        with reading(self.path):
            frames = self.data.read(rows, view_step)
            if options["values"] == "counts":
                dark = (
                    np.zeros((1, 1, frames.shape[2]), np.float32)
                    if self.darks is None
                    else level(self.darks)
                )
                if self.flats is not None:
                    flat = level(self.flats)
                else:
                    air = [
                        self.source.white_level or _guess.air_level(plane)
                        for plane in frames.transpose(1, 0, 2)
                    ]
                    flat = np.broadcast_to(
                        np.array(air, np.float32)[:, None], (1, *frames.shape[1:])
                    )
        frames = arranged(frames)
        if options["values"] == "counts":
            scan = preprocess.from_counts(
                frames,
                geometry,
                arranged(flat),
                arranged(dark),
                weighted=options.get("weighted", False),
            )
        else:
            scan = Scan(frames, geometry)  # type: ignore[arg-type]
        del frames
        scan = preprocess.remove_outliers(scan) if options.get("outliers") else scan
        scan = preprocess.normalize_air(scan, options["air"]) if "air" in options else scan
        return preprocess.suppress_rings(scan) if options.get("rings") else scan
