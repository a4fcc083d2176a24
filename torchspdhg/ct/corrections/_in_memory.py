"""Correcting a scan that is in memory, with the pipeline that corrects a file."""

import torch

from torchspdhg.base.checks import warn
from torchspdhg.base.notes import as_note
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.corrections._estimate import estimated, findings_of
from torchspdhg.ct.corrections._pipeline import RawScan
from torchspdhg.ct.corrections._request import Request
from torchspdhg.errors import InputError
from torchspdhg.geometry.rotating import Rotating


def corrected(scan: Scan, mend: bool, align: bool, followed: bool) -> Scan:
    """The scan with the automatic corrections if `mend`, and with its views aligned if `align`.

    The geometry's centre counts as given. If autograd has `followed` the scan, it may not change.
    """
    if not (mend or (align and (scan.mends or {}).get("shifts") is None)):
        return scan
    geometry = scan.geometry.rotating()
    if geometry is None or scan.sinogram.ndim > 3:
        if align:
            raise InputError("align needs one scan in a circular parallel, fan or cone beam")
        return scan
    raw = as_raw(scan, geometry)
    pipeline = estimated(raw, Request(automatic=mend, center=geometry.center, align=align))
    new = pipeline.read(raw.rows)
    new = new.replace(notes=(*new.notes, *pipeline.notes), mends=findings_of(pipeline)["mends"])
    for note in pipeline.notes:
        if as_note(note).kind == "mend":
            warn(note)
    before, after = scan.arrays(), new.arrays()
    if followed and not (
        before.keys() == after.keys() and all(map(torch.equal, before.values(), after.values()))
    ):
        raise InputError(
            "a gradient cannot follow the mending of this scan; mend it first, or pass mend=False"
        )
    return new


def as_raw(scan: Scan, geometry: Rotating) -> RawScan:
    """One sinogram, stack or volume in memory as the input of a pipeline."""
    height = len(scan.by_rows(scan.sinogram)) if scan.sinogram.ndim == 3 else 1

    def read(rows: range, view_step: int, own: Rotating) -> Scan:
        assert view_step == 1
        if scan.sinogram.ndim == 2:
            return scan.replace(geometry=own)
        axis = geometry.ndim - 2
        return scan.mapped(lambda values: values.narrow(axis, rows.start, len(rows)), own)

    return RawScan(read, geometry, height, range(height), unit=scan.unit, aspect=scan.aspect)
