"""The problem, the samplings and step rules, and the one SPDHG loop."""

from torchspdhg.solver import sampling, steps
from torchspdhg.solver._fused import per_item, plain_tv
from torchspdhg.solver._generalized import plain_tgv
from torchspdhg.solver._identity import identity_of
from torchspdhg.solver._metrics import natural_balance
from torchspdhg.solver._monitor import Assessment, Monitor, Readings
from torchspdhg.solver._problem import Block, Problem
from torchspdhg.solver._progress import Change, Distance
from torchspdhg.solver._replay import Replay
from torchspdhg.solver._result import Result
from torchspdhg.solver._saving import saved, solve_saving
from torchspdhg.solver._slabs import SlabProblem
from torchspdhg.solver._spdhg import SPDHG, Callback
from torchspdhg.solver._view import RunView

__all__ = [
    "SPDHG",
    "Assessment",
    "Block",
    "Callback",
    "Change",
    "Distance",
    "Monitor",
    "Problem",
    "Readings",
    "Replay",
    "Result",
    "RunView",
    "SlabProblem",
    "identity_of",
    "natural_balance",
    "per_item",
    "plain_tgv",
    "plain_tv",
    "sampling",
    "saved",
    "solve_saving",
    "steps",
]
