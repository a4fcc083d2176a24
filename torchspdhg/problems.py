"""Problems of machine learning and optimisation, with one block per row of the matrix.

Each takes a dense or sparse matrix and returns a `Problem` in float64 for `SPDHG`.
"""

import numpy as np
import torch

from torchspdhg.arrays.tensors import as_tensor
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.base.checks import non_negative, positive
from torchspdhg.functionals import L1, L2, Box, Equality, Functional, Hinge, LeastSquares
from torchspdhg.operators import Matrix, MatrixLike
from torchspdhg.solver import Block, Problem

__all__ = ["basis_pursuit", "lasso", "linear_program", "ridge", "svm"]


def _doubles(name: str, values: ArrayLike) -> torch.Tensor:
    return as_tensor(
        name, values if isinstance(values, torch.Tensor) else np.asarray(values)
    ).double()


def _by_rows(f: Functional, matrix: MatrixLike, g: Functional) -> Problem:
    return Problem(Block(f, Matrix(matrix)).rows(), g=g)


def basis_pursuit(A: MatrixLike, b: ArrayLike) -> Problem:
    """Minimise `‖x‖₁` subject to `Ax = b`.

    Args:
        A: A dense or sparse matrix of shape `(rows, columns)`.
        b: Of shape `(rows,)`.
    """
    return _by_rows(Equality(_doubles("b", b)), A, L1())


def lasso(A: MatrixLike, b: ArrayLike, weight: float) -> Problem:
    """Minimise `½‖Ax − b‖² + weight·‖x‖₁`.

    Args:
        A: A dense or sparse matrix of shape `(rows, columns)`.
        b: Of shape `(rows,)`.
        weight: The penalty's weight, which is not negative.
    """
    return _by_rows(LeastSquares(_doubles("b", b)), A, L1(weights=non_negative("weight", weight)))


def ridge(A: MatrixLike, b: ArrayLike, weight: float) -> Problem:
    """Minimise `½‖Ax − b‖² + ½·weight·‖x‖²`.

    Args:
        A: A dense or sparse matrix of shape `(rows, columns)`.
        b: Of shape `(rows,)`.
        weight: The penalty's weight, which is not negative.
    """
    return _by_rows(LeastSquares(_doubles("b", b)), A, L2(non_negative("weight", weight)))


def svm(A: MatrixLike, labels: ArrayLike, weight: float) -> Problem:
    """Minimise `Σ max(0, 1 − labelᵢ·⟨aᵢ, x⟩) + ½·weight·‖x‖²`, for labels of −1 and 1.

    Args:
        A: A dense or sparse matrix of shape `(rows, columns)`.
        labels: −1 or 1 for each row.
        weight: The penalty's weight, which is not negative.
    """
    return _by_rows(Hinge(_doubles("labels", labels)), A, L2(positive("weight", weight)))


def linear_program(
    cost: ArrayLike,
    A: MatrixLike,
    b: ArrayLike,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = float("inf"),
) -> Problem:
    """Minimise `⟨cost, x⟩` subject to `Ax = b` and `lower ≤ x ≤ upper`.

    Args:
        cost: Of shape `(columns,)`.
        A: A dense or sparse matrix of shape `(rows, columns)`.
        b: Of shape `(rows,)`.
        lower: A number or an array; it may be −∞.
        upper: Likewise, or +∞.
    """
    return _by_rows(Equality(_doubles("b", b)), A, Box(lower, upper, cost=_doubles("cost", cost)))
