"""Calibrating a file through its options, or a scan that is in memory."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torchspdhg.base.notes import Note
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.calibration._calibration import Calibrator, require_suitable
from torchspdhg.ct.calibration._report import Report, repeating
from torchspdhg.ct.corrections import Pipeline
from torchspdhg.ct.corrections._mends import Mends
from torchspdhg.geometry.rotating import Rotating
from torchspdhg.options import LOADING, parsers

# These options cost time, or hide the file's own pixels, and tell nothing of the geometry.
_SET_ASIDE = ("calibrate", "bin", "view_step", "rings", "paganin", "energy", "propagation")
_ENOUGH_VIEWS = 400  # of a panel, in each turn


def calibrate_file(
    options: Mapping[str, Any],
    stated: Rotating,
    pipeline_of: Callable[[Mapping[str, Any]], Pipeline],
    settled: Mapping[str, str],
) -> dict[str, Any]:
    """Find the loading options that put a file's geometry right.

    The file is then opened with them, as it would be if the user gave them. So the flags in the notes
    repeat the run exactly, and the other corrections are estimated on the right geometry.

    Args:
        options: The loading options that the user gave, parsed.
        stated: The geometry that they and the file state.
        pipeline_of: Opens the file with some parsed options, and estimates its corrections.
        settled: Options that were found on opening the file, and would not be once the axis is given.

    Returns:
        In JSON's types, the further `options` as text, and `notes` as pairs of a text and a kind.
    """
    require_suitable(stated)
    options = {name: value for name, value in options.items() if name not in _SET_ASIDE}
    flags = dict(settled)
    notes: list[Note] = []
    # The roll goes into the geometry, where it blurs nothing, so the views are not turned upright.
    upright = {"axis_tilt": 0.0} if stated.is_cone else {}
    for _ in range(2):
        pipeline = pipeline_of(upright | options | parsers.parsed(flags, LOADING))
        raw, stored = pipeline.raw, pipeline.detector_geometry()
        rows = raw.rows if stored.ndim == 2 else range(raw.height)
        turns = max(np.ptp(stored.angles) / math.tau, 1)
        step = max(int(len(stored) / turns / _ENOUGH_VIEWS), 1) if stored.ndim == 3 else 1
        read = _reader(pipeline, rows, step)
        found = Calibrator(pipeline.geometry(rows, step), read, len(rows)).run()
        report = Report(found, raw.file_bin, stored.angles, Mends.of(pipeline).reverse)
        flags, notes = flags | report.flags(), notes + report.notes()
        # Parallel slices that turn out to be a cone have its other values still to find.
        if stored.divergent or not found.geometry.divergent or raw.height == 1:
            break
        upright = {"axis_tilt": 0.0}
    if not stated.divergent and "source_to_detector" in flags:  # the voxels keep their size
        flags["source_to_axis"] = flags["source_to_detector"]
    notes.append(repeating(flags))
    return {"options": flags, "notes": [[note.text, note.kind] for note in notes]}


def _reader(pipeline: Pipeline, rows: range, view_step: int) -> Callable[[range], Scan]:
    return lambda some: pipeline.read(rows[some.start : some.stop], view_step)


def calibrated(scan: Scan) -> Scan:
    """The scan with the geometry that its data tell, and with notes on each value."""
    found = Calibrator.of(scan).run()
    report = Report(found)
    notes = *report.notes(), repeating(report.flags(), ", in this scan's own pixels and views")
    return scan.replace(geometry=found.geometry, notes=(*scan.notes, *notes))
