"""Correcting a scan that is in memory, as a file would be."""

import torch

from torchspdhg.base.checks import warn
from torchspdhg.base.notes import as_note
from torchspdhg.ct._scan import Scan
from torchspdhg.ct.corrections._survey import mended
from torchspdhg.errors import InputError


def corrected(scan: Scan, mend: bool, align: bool, followed: bool) -> Scan:
    """`mend` asks for the automatic corrections. If autograd has `followed` the scan, it may not change."""
    if not (mend or (align and (scan.mends or {}).get("shifts") is None)):
        return scan
    new = mended(scan, {"no_mend": not mend, "align": align})
    for note in (note for note in new.notes[len(scan.notes) :] if as_note(note).kind == "mend"):
        warn(note)
    before, after = scan.arrays(), new.arrays()
    if followed and not (
        before.keys() == after.keys() and all(map(torch.equal, before.values(), after.values()))
    ):
        raise InputError(
            "a gradient cannot follow the mending of this scan; mend it first, or pass mend=False"
        )
    return new
