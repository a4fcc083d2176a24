"""Comparing subset counts, samplings, step rules and weights."""

from torchspdhg.lab._diagnosis import check_kernels, describe_machine, time_solves
from torchspdhg.lab._sweep import sweep
from torchspdhg.lab._tune import tune

__all__ = ["check_kernels", "describe_machine", "sweep", "time_solves", "tune"]
