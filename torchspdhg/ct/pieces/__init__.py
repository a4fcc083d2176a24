"""One volume in slabs: on disk if memory is short, and shared out if there are several devices.

The iterates are those of the whole volume. Each step adds up the slabs' projections of one subset.
"""

from torchspdhg.ct.pieces._job import Pieces, Progress, is_work_folder
from torchspdhg.ct.pieces._launch import LostRank
from torchspdhg.ct.pieces._rank import join
from torchspdhg.ct.pieces._rows import Rows, rows_of, settled_from_rows

__all__ = [
    "LostRank",
    "Pieces",
    "Progress",
    "Rows",
    "is_work_folder",
    "join",
    "rows_of",
    "settled_from_rows",
]
