"""From a file and the user's options to a `Scan`."""

import os
from collections.abc import Iterable

from torchspdhg.base.checks import warn
from torchspdhg.base.files import FilePath, as_path
from torchspdhg.base.notes import as_note
from torchspdhg.ct import (
    Scan,
)
from torchspdhg.ct.preprocess import (
    Step,
)
from torchspdhg.io._angles import in_radians
from torchspdhg.io._open import OpenScan
from torchspdhg.options import UNCORRECTED, parsers

_WARNED = ("guess", "missing", "doubt", "mend", "dead-row")


def load(
    path: FilePath, *, preprocess: Iterable[Step] = (), mend: bool = True, **options: object
) -> Scan:
    """Read a scan, correct it with its flats and darks, and find its rotation axis.

    Every guess and mending is warned of, and kept in `Scan.notes`.

    Args:
        path: A file, or a folder of projections. The format is told by content.
        preprocess: Further steps, which follow those of the options and come before binning.
        mend: Whether to put right what the data show to be wrong.
        **options: The command line's, with underscores: `angles`, `center`, `rows`, `view_step`,
            `rings` and the rest of the manual's page on files. An array for `angles` is in radians
            unless `angle_unit` says otherwise; text is as on the command line.

    Example:
        >>> scan = tsp.load("scan.h5", rows="0:2", view_step=2)
        >>> scan.sinogram.shape  # rows, views, bins
        torch.Size([2, 15, 32])
    """
    if not parsers.switch("mend", mend):
        options |= UNCORRECTED
    angles, unit = options.get("angles"), options.get("angle_unit")
    if str(unit).lower() == "degrees" and not isinstance(angles, str | os.PathLike | None):
        options |= {"angles": in_radians(angles, "degrees", []), "angle_unit": None}
    scan = OpenScan(as_path(path), options, preprocess).read()
    if unsure := [n for n in scan.notes if as_note(n).kind in _WARNED]:
        warn(f"{path}: {'; '.join(unsure)}")
    return scan
