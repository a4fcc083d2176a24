"""Dense and sparse matrices as operators."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor, require_finite
from torchspdhg.arrays.types import ArrayLike
from torchspdhg.errors import InputError
from torchspdhg.operators._base import LinearOperator
from torchspdhg.operators.forms import MatrixForm

MatrixLike: TypeAlias = "ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix"


class Matrix(LinearOperator):
    """A 2D array, tensor, or SciPy or torch sparse matrix, acting on vectors.

    Args:
        matrix: Of shape `(rows, columns)`.
    """

    exact_transpose = True

    def __init__(self, matrix: MatrixLike) -> None:
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            entries = matrix.detach().cpu().to_sparse_coo().coalesce()
            where = tuple(entries.indices().numpy())
            matrix = scipy.sparse.coo_array((entries.values().numpy(), where), entries.shape)
        self._sparse = scipy.sparse.issparse(matrix)
        if np.ndim(matrix) != 2:
            raise InputError(f"matrix must have two axes, not shape {tuple(np.shape(matrix))}")
        if self._sparse:
            self._entries = scipy.sparse.csr_array(matrix, copy=True)
            self._entries.check_format()  # compiled loops follow its indices
            self._entries.sum_duplicates()
            self._entries.data = as_array(as_tensor("matrix", self._entries.data))
        else:
            self._entries = np.ascontiguousarray(as_array(as_tensor("matrix", matrix)))
        values = self._entries.data if self._sparse else self._entries
        require_finite("matrix", torch.from_numpy(values))
        super().__init__(self._entries.shape[1:], self._entries.shape[:1])
        self._placed: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    @cached_property
    def non_negative(self) -> bool:  # type: ignore[override]
        return bool((self._entries.data if self._sparse else self._entries).min(initial=0) >= 0)

    def _multiply(self, vectors: Tensor, transposed: bool) -> Tensor:
        if self._sparse and vectors.device.type == "cpu":
            product = (self._entries.T if transposed else self._entries) @ vectors.numpy().T
            return torch.from_numpy(product.T).to(vectors.dtype)
        key = vectors.device, vectors.dtype
        if key not in self._placed:
            self._placed[key] = self._as_torch().to(vectors.dtype).to(vectors.device)
        return ((self._placed[key].t() if transposed else self._placed[key]) @ vectors.T).T

    def _as_torch(self) -> Tensor:
        if not self._sparse:
            return torch.from_numpy(self._entries)
        entries = self._entries.tocoo()
        where, values = torch.from_numpy(np.stack(entries.coords)), torch.from_numpy(entries.data)
        return torch.sparse_coo_tensor(where, values, entries.shape, check_invariants=True)

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, False)

    def transpose(self, y: Tensor) -> Tensor:
        return self._multiply(y, True)

    def restrict(self, indices: ArrayLike) -> "Matrix":
        return Matrix(self._entries[as_array(indices)])

    def norm_bound(self) -> float | None:
        if min(self._entries.shape) == 1:
            return float(np.linalg.norm(MatrixForm(self._entries).row_norms()))
        if not self._sparse and min(self._entries.shape) <= 256:
            return float(np.linalg.norm(self._entries.astype(np.float64), 2)) * (1 + 1e-12)
        return None

    def identity(self) -> object:
        entries = self._entries
        return (entries.indptr, entries.indices, entries.data) if self._sparse else entries

    def fused_form(self) -> MatrixForm:
        return MatrixForm(self._entries)
