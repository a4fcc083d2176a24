"""Blocks of one matrix row each, in one compiled loop."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.functionals import L1, L2, Box, Equality, Hinge, Huber, LeastSquares
from torchspdhg.functionals._fits import Fit
from torchspdhg.operators import Matrix
from torchspdhg.solver._engine import Engine
from torchspdhg.solver._state import State


def _doubles(size: int, *columns: Tensor | float) -> np.ndarray:
    """A `(size, len(columns))` table, so that one cache line serves a row or a coordinate."""
    return np.stack(
        [np.broadcast_to(np.asarray(column, np.float64), size) for column in columns], 1
    )


class RowEngine(Engine):
    """Every supported dual prox is an affine map and a clamp; every primal one adds a threshold."""

    def suits(self) -> bool:
        """Whether the kernel can run this problem."""
        problem, g = self.problem, self.g
        penalty = type(g) in (L1, L2) and isinstance(g, Fit) and not g.data.any()
        return (
            len(problem.blocks) == 1
            and problem.blocks[0]._by_rows
            and type(problem.blocks[0].f) in (LeastSquares, Equality, Hinge, Huber, L1)
            and (penalty or isinstance(g, Box))
            and problem._like.device.type == "cpu"
            and not problem.batch_shape
            and self.schedule.serial
            and self.sizes.constant_within_epoch
        )

    def prepare(self, backend: str) -> None:
        """Load the kernels."""
        from torchspdhg.kernels.cpu import rows

        A = self.problem.blocks[0].A
        assert isinstance(A, Matrix)
        entries = A._entries
        self._kernel = rows.sparse_steps if A._sparse else rows.dense_steps
        self._matrix = (
            (entries.indptr, entries.indices, entries.data)
            if A._sparse
            else (entries.astype(self.problem._like.numpy().dtype, copy=False),)
        )
        self._ready_for: object = None

    def _update_tables(self) -> None:
        f, g, (size,) = self.problem.blocks[0].f, self.g, self.problem.shape
        assert isinstance(f, Fit)
        sigma, tau = self.sizes.sigma(0), self.sizes.tau
        shrink = f.weights / (f.weights + sigma) if isinstance(f, LeastSquares | Huber) else 1.0
        far = torch.full_like(sigma, torch.finfo(sigma.dtype).max)
        ends = f.nearest_dual(-far), f.nearest_dual(far)
        self._rows = _doubles(
            len(sigma), sigma, f.data, shrink, *ends, self.sizes.theta / self.chances
        )
        if isinstance(g, Box):
            self._columns = _doubles(
                size, tau, 0.0 if g.cost is None else g.cost, 0.0, 1.0, g.lower, g.upper
            )
        else:
            assert isinstance(g, Fit)
            threshold, decay = (
                (tau * g.weights, 1.0) if isinstance(g, L1) else (0.0, 1 / (1 + tau * g.weights))
            )
            self._columns = _doubles(size, tau, 0.0, threshold, decay, -np.inf, np.inf)
        self._columns, self._ready_for = np.ascontiguousarray(self._columns.T), self.sizes.memory

    def run(
        self, state: State, draws: np.ndarray, observers: Sequence[Callable[[], None]] = ()
    ) -> None:
        if self._ready_for is not self.sizes.memory:
            self._update_tables()
        variables = (tensor.numpy() for tensor in (state.x, state.y[0], state.z, state.z_ahead))
        self._kernel(draws.reshape(-1), *variables, self._rows, self._columns, *self._matrix)
        state.steps += len(draws)
