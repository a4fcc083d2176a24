"""A scan's volume in slabs: on disk if memory is short, and shared out if there are several devices.

The loop and the certificate are those of a whole volume. This package gives them a scan's terms slab by slab,
keeps the work folder, and starts the ranks.
"""

from torchspdhg.ct.slabs._folder import is_work_folder
from torchspdhg.ct.slabs._launch import LostRank
from torchspdhg.ct.slabs._rank import Progress, join
from torchspdhg.ct.slabs._run import Solved, solve_in_slabs

__all__ = ["LostRank", "Progress", "Solved", "is_work_folder", "join", "solve_in_slabs"]
