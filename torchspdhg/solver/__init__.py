"""The problem, the samplings and step rules, and the one SPDHG loop."""

from torchspdhg.solver import sampling, steps
from torchspdhg.solver._monitor import Monitor
from torchspdhg.solver._problem import Block, Problem
from torchspdhg.solver._result import Result
from torchspdhg.solver._spdhg import SPDHG

__all__ = ["SPDHG", "Block", "Monitor", "Problem", "Result", "sampling", "steps"]
