"""What is minimised: `Σ fᵢ(Aᵢx) + g(x)`."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.base.checks import non_negative
from torchspdhg.errors import InputError
from torchspdhg.functionals import Functional, Regularizer, Zero
from torchspdhg.functionals._constraints import OnImage
from torchspdhg.operators import LinearOperator, Matrix, partitions
from torchspdhg.operators.differences import ImagePart


class Block:
    """One term `f(Ax)`. Pass `norm` if you know `‖A‖`, and it will not be estimated."""

    def __init__(self, f: Functional, A: LinearOperator, norm: float | None = None) -> None:
        if not isinstance(f, Functional) or not isinstance(A, LinearOperator):
            raise InputError("a Block takes a Functional and then a LinearOperator")
        self.f, self.A = f, A
        self._norm = None if norm is None else non_negative("norm", norm)
        self._by_rows = False
        self._batch_shape = _batch_shape(f, A.range_shape)

    def split(
        self, subsets: partitions.Subsets, partition: str = "interleaved", seed: int = 0
    ) -> list["Block"]:
        """One block per subset of the views, or rows; see `operators.partition`."""
        shape = self.A.range_shape
        parts = partitions.partition(shape[0], subsets, partition, seed)
        if len(parts) == 1:
            return [self]
        return [
            Block(self.f._restricted(part, len(shape)), self.A.restrict(part)) for part in parts
        ]

    def rows(self) -> "Block":
        """The same term with each row of its `Matrix` drawn as a block of its own.

        This serves millions of rows, at compiled speed on the CPU.
        """
        if not isinstance(self.A, Matrix) or not self.f.separable:
            raise InputError("rows() needs a Matrix and a separable function")
        twin = copy.copy(self)
        twin._by_rows = True
        return twin

    @property
    def _count(self) -> int:
        return self.A.range_shape[0] if self._by_rows else 1

    def _norms(self, like: Tensor) -> np.ndarray:
        if self._by_rows and isinstance(self.A, Matrix):
            return self.A._row_norms()
        return np.array([self.A.norm(like) if self._norm is None else self._norm])

    def _with(self, **changes: Any) -> "Block":
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def __repr__(self) -> str:
        return f"Block({self.f!r}, {self.A!r})"


def _batch_shape(f: Functional, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The leading axes that the function's arrays add to `shape`."""
    given = [tuple(tensor.shape) for tensor in f._tensors()]
    data = tuple(getattr(f, "data", torch.empty(())).shape)
    try:
        full = np.broadcast_shapes(shape, *given)
    except ValueError:
        full = ()
    # Data must match exactly: a column against a row would broadcast into a batch.
    if full[-len(shape) :] != shape or (data and data[-len(shape) :] != shape):
        largest = data or max(given, key=len)
        raise InputError(
            f"{type(f).__name__} holds shape {largest}, but its argument has shape {shape}"
        )
    return full[: -len(shape)]


def _listed(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, Sequence) else [items]


class Problem:
    """`Σ fᵢ(Aᵢx) + regularizer(x) + g(x)`, for every batch item of the data at once.

    `data` is a block or a list of them; an epoch is one expected pass over these. `regularizer` is
    a `Regularizer`, a block, or a list of either. The data decide the type and the device.
    """

    def __init__(
        self,
        data: Block | Sequence[Block],
        regularizer: Regularizer | Block | Sequence[Regularizer | Block] | None = None,
        g: Functional | None = None,
    ) -> None:
        fits, g = _listed(data), Zero() if g is None else g
        if not fits or not all(isinstance(block, Block) for block in fits):
            raise InputError("data must be a Block or a non-empty list of them")
        if not isinstance(g, Functional):
            raise InputError(f"g must be a Functional, not {type(g).__name__}")
        self.image_shape = self.shape = fits[0].A.domain_shape
        blocks = fits + [block for item in _listed(regularizer) for block in self._blocks_of(item)]
        g_batch = _batch_shape(g, self.image_shape) if g.separable else ()
        try:
            self.batch_shape = np.broadcast_shapes(
                g_batch, *(block._batch_shape for block in blocks)
            )
        except ValueError:
            raise InputError("the blocks and g disagree on the batch axes") from None
        stacked = (1 + len(self.shape), *self.shape)
        if any(block.A.domain_shape == stacked for block in blocks[len(fits) :]):
            part, self.shape, g = ImagePart(self.shape), stacked, OnImage(g, len(self.shape))
            blocks = [
                b._with(A=b.A @ part) if b.A.domain_shape == self.image_shape else b for b in blocks
            ]
        if any(block.A.domain_shape != self.shape for block in blocks):
            raise InputError("every block's operator must have the same domain_shape")
        arrays = [t for t in (*fits[0].f._tensors(), *g._tensors()) if t.ndim]
        self._like = arrays[0].new_empty(0) if arrays else torch.empty(0)
        self.blocks: list[Block] = [block._with(f=block.f._like(self._like)) for block in blocks]
        self.g = g._like(self._like)
        self._data_blocks = len(fits)
        # A block drawn by rows stands for many in a sampling; these are each block's first.
        self._starts = np.cumsum([0, *(block._count for block in blocks)])

    def _blocks_of(self, regularizer: Any) -> list[Block]:
        if isinstance(regularizer, Block):
            return [regularizer]
        if not isinstance(regularizer, Regularizer):
            raise InputError(f"regularizer must be a Regularizer or a Block, not {regularizer!r}")
        return [Block(f, K) for f, K in regularizer.pairs(self.image_shape)]

    def objective(self, x: Tensor) -> Tensor:
        """The value at `x`, for each batch item."""
        batch_ndim = x.ndim - len(self.shape)
        total = self.g.value(x, batch_ndim)
        for block in self.blocks:
            total = total + block.f.value(block.A(x), batch_ndim)
        return total

    def image(self, x: Tensor) -> Tensor:
        """The image in the solver's variable, which is all of it unless TGV adds a field."""
        return x if self.shape == self.image_shape else x.select(-len(self.shape), 0)

    @property
    def _count(self) -> int:
        return int(self._starts[-1])

    @property
    def _data_count(self) -> int:
        return int(self._starts[self._data_blocks])

    @cached_property
    def _true_norms(self) -> np.ndarray:
        return np.concatenate([block._norms(self._like) for block in self.blocks])

    @property
    def _norms(self) -> np.ndarray:
        return without_zeros(self._true_norms)

    def _conjugate_convexities(self) -> np.ndarray:
        return np.repeat(
            [block.f.conjugate_convexity for block in self.blocks], np.diff(self._starts)
        )

    def _by_block(self, values: np.ndarray) -> list[Tensor]:
        """One number per drawn block, as a scalar or a vector over rows for each `Block`."""
        placed = torch.from_numpy(np.array(values)).to(self._like.dtype).to(self._like.device)
        parts = placed.split(np.diff(self._starts).tolist())
        return [
            p if block._by_rows else p.squeeze(0)
            for p, block in zip(parts, self.blocks, strict=True)
        ]

    def _zeros(self, shape: tuple[int, ...]) -> Tensor:
        return self._like.new_zeros((*self.batch_shape, *shape))

    def __repr__(self) -> str:
        extra = self._count - self._data_count
        return f"Problem({self._data_count} data and {extra} other blocks, g={self.g!r}, x{self.shape})"


def without_zeros(norms: np.ndarray) -> np.ndarray:
    """Any step suits an empty block, so it takes that of an average one."""
    return np.where(norms > 0, norms, norms[norms > 0].mean() if norms.any() else 1.0)
