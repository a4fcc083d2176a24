"""Dense and sparse matrices as operators."""

from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import as_array, as_tensor, require_finite
from torchspdhg.errors import InputError
from torchspdhg.operators._base import LinearOperator


class Matrix(LinearOperator):
    """A 2D array, tensor, or SciPy or torch sparse matrix, acting on vectors."""

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            entries = matrix.detach().cpu().to_sparse_coo().coalesce()
            where = tuple(entries.indices().numpy())
            matrix = scipy.sparse.coo_array((entries.values().numpy(), where), entries.shape)
        self._sparse = scipy.sparse.issparse(matrix)
        if np.ndim(matrix) != 2:
            raise InputError(f"matrix must have two axes, not shape {tuple(np.shape(matrix))}")
        if self._sparse:
            self._entries = scipy.sparse.csr_array(matrix, copy=True)
            self._entries.sum_duplicates()
            self._entries.data = as_array(as_tensor("matrix", self._entries.data))
        else:
            self._entries = np.ascontiguousarray(as_array(as_tensor("matrix", matrix)))
        values = self._entries.data if self._sparse else self._entries
        require_finite("matrix", torch.from_numpy(values))
        super().__init__(self._entries.shape[1:], self._entries.shape[:1])
        self.non_negative = bool(values.min(initial=0) >= 0)
        self._placed: dict[tuple[torch.device, torch.dtype], Tensor] = {}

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

    def restrict(self, indices: Any) -> "Matrix":
        return Matrix(self._entries[np.asarray(indices)])

    def _row_norms(self) -> np.ndarray:
        if self._sparse:
            return np.sqrt(self._entries.astype(np.float64).power(2).sum(1))
        return np.sqrt(np.einsum("ij,ij->i", self._entries, self._entries, dtype=np.float64))

    def _estimate_norm(self, like: Tensor) -> float:
        if min(self._entries.shape) == 1:
            return float(np.linalg.norm(self._row_norms()))
        if not self._sparse and min(self._entries.shape) <= 256:
            return float(np.linalg.norm(self._entries.astype(np.float64), 2)) * (1 + 1e-12)
        return super()._estimate_norm(like)
