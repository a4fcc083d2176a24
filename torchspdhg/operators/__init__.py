"""Linear operators: `A(x)`, `A.T(y)`, `A.norm()` and `A.split(n)`."""

from torchspdhg.operators._base import LinearOperator, stack
from torchspdhg.operators._base import iterated_norm as iterated_norm
from torchspdhg.operators._blur import Blur
from torchspdhg.operators._diagonal import Diagonal, Identity, Mask
from torchspdhg.operators._function import FunctionOperator, dot_test
from torchspdhg.operators._matrix import Matrix
from torchspdhg.operators._matrix import MatrixLike as MatrixLike
from torchspdhg.operators._radon import Radon
from torchspdhg.operators.differences import Gradient
from torchspdhg.operators.partitions import partition

__all__ = [
    "Blur",
    "Diagonal",
    "FunctionOperator",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "Matrix",
    "Radon",
    "dot_test",
    "partition",
    "stack",
]
