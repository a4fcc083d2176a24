"""Steps that find their own balance."""

import torch
from torch import Tensor

from torchspdhg._tensors import item_sum
from torchspdhg.solver._state import State
from torchspdhg.solver._step_sizes import StepSizes


class AdaptiveSizes(StepSizes):
    pass
