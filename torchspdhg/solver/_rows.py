"""Blocks of one matrix row each, in one compiled loop."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchspdhg.errors import InputError
from torchspdhg.functionals.forms import BoxForm, FitForm, fit_form
from torchspdhg.kernels import require_layout
from torchspdhg.operators.forms import MatrixForm
from torchspdhg.solver._engine import Engine
from torchspdhg.solver._state import State

_AFFINE = ("squares", "equality", "hinge", "huber", "l1")


def _doubles(size: int, *columns: Tensor | float) -> np.ndarray:
    """A `(size, len(columns))` table, so that one cache line serves a row or a coordinate."""
    return np.stack(
        [np.broadcast_to(np.asarray(column, np.float64), size) for column in columns], 1
    )


class RowEngine(Engine):
    """Every supported dual prox is an affine map and a clamp; every primal one adds a threshold."""

    def suits(self) -> bool:
        """Whether the kernel can run this problem."""
        problem, g, block = self.problem, self.g.fused_form(), self.problem.blocks[0]
        penalty = fit_form(g, "l1", "squares")
        return (
            len(problem.blocks) == 1
            and block.by_rows
            and isinstance(block.A.fused_form(), MatrixForm)
            and fit_form(block.f.fused_form(), *_AFFINE) is not None
            and (isinstance(g, BoxForm) or (penalty is not None and not penalty.data.any()))
            and problem.like.device.type == "cpu"
            and not problem.batch_shape
            and self.schedule.serial
            and self.sizes.constant_within_epoch
        )

    def prepare(self, backend: str) -> None:
        """Load the kernels."""
        from torchspdhg.kernels.cpu import rows

        form = self.problem.blocks[0].A.fused_form()
        assert isinstance(form, MatrixForm)
        entries = form.entries
        self._kernel = rows.sparse_steps if form.sparse else rows.dense_steps
        self._matrix = (
            (entries.indptr, entries.indices, entries.data)
            if form.sparse
            else (entries.astype(self.problem.like.numpy().dtype, copy=False),)
        )
        self._matrix_shape = entries.shape
        self._ready_for: object = None

    def _update_tables(self) -> None:
        f, g, (size,) = self.problem.blocks[0].f, self.g.fused_form(), self.problem.shape
        fit = f.fused_form()
        assert isinstance(fit, FitForm)
        sigma, tau = self.sizes.sigma(0), self.sizes.tau
        shrink = fit.weights / (fit.weights + sigma) if fit.kind in ("squares", "huber") else 1.0
        far = torch.full_like(sigma, torch.finfo(sigma.dtype).max)
        ends = f.nearest_dual(-far), f.nearest_dual(far)
        self._rows = _doubles(
            len(sigma), sigma, fit.data, shrink, *ends, self.sizes.theta / self.chances
        )
        if isinstance(g, BoxForm):
            self._columns = _doubles(
                size, tau, 0.0 if g.cost is None else g.cost, 0.0, 1.0, g.lower, g.upper
            )
        else:
            assert isinstance(g, FitForm)
            threshold, decay = (
                (tau * g.weights, 1.0) if g.kind == "l1" else (0.0, 1 / (1 + tau * g.weights))
            )
            self._columns = _doubles(size, tau, 0.0, threshold, decay, -np.inf, np.inf)
        self._columns, self._ready_for = np.ascontiguousarray(self._columns.T), self.sizes.memory

    def run(
        self, state: State, draws: np.ndarray, observers: Sequence[Callable[[], None]] = ()
    ) -> None:
        if self._ready_for is not self.sizes.memory:
            self._update_tables()
        height, width = self._matrix_shape
        tensors = state.x, state.y[0], state.z, state.z_ahead
        for tensor, size in zip(tensors, (width, height, width, width), strict=True):
            require_layout("the solver's state", tensor, (size,), self.problem.like)
        if len(self._rows) != height or self._columns.shape[1] != width:
            raise InputError("the steps do not fit the matrix")
        variables = (tensor.numpy() for tensor in tensors)
        self._kernel(draws.reshape(-1), *variables, self._rows, self._columns, *self._matrix)
        state.steps += len(draws)
