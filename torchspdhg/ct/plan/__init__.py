"""The one plan: which grid and weight, on which device, and whole or in slabs.

`reconstruct`, the commands and `batch` fill in a `Model`, a `Method` and `Resources`, make a plan of them for
some `Rows`, and run it.
"""

from torchspdhg.ct.plan._begun import Begun, checkpoint_path
from torchspdhg.ct.plan._choices import METHOD_OPTIONS, REMOTE, Method, Resources
from torchspdhg.ct.plan._plan import Cut, Layout, Plan, Request
from torchspdhg.ct.plan._whole import Followed, judge_run, solve_whole

__all__ = [
    "METHOD_OPTIONS",
    "REMOTE",
    "Begun",
    "Cut",
    "Followed",
    "Layout",
    "Method",
    "Plan",
    "Request",
    "Resources",
    "checkpoint_path",
    "judge_run",
    "solve_whole",
]
