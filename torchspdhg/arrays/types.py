"""Names for the kinds of argument that the public functions take."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy.typing as npt
import torch

#: A tensor, a NumPy array, nested lists or a number.
ArrayLike: TypeAlias = torch.Tensor | npt.ArrayLike
#: A torch device, its name, or "auto".
Device: TypeAlias = torch.device | str
#: A number, one number per batch item, or "auto".
Weight: TypeAlias = ArrayLike | str
#: One array for each block.
Duals: TypeAlias = Sequence[ArrayLike] | ArrayLike
