"""What is minimised: `Σ fᵢ(Aᵢx) + g(x)`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchspdhg.arrays.tensors import upload
from torchspdhg.base.checks import non_negative
from torchspdhg.errors import InputError
from torchspdhg.functionals import Denoiser, Functional, OnImage, PlugAndPlay, Regularizer, Zero
from torchspdhg.functionals.interface import placed, restricted
from torchspdhg.operators import LinearOperator, partitions
from torchspdhg.operators.differences import ImagePart
from torchspdhg.operators.forms import MatrixForm
from torchspdhg.storage import Storage, Whole


class Block:
    """One term `f(Ax)`.

    Args:
        f: The function, whose arrays have the shape `(…, *A.range_shape)` or broadcast to it.
        A: The operator.
        norm: `‖A‖` if you know it, so that it is not estimated.
    """

    def __init__(self, f: Functional, A: LinearOperator, norm: float | None = None) -> None:
        if not isinstance(f, Functional) or not isinstance(A, LinearOperator):
            raise InputError("a Block takes a Functional and then a LinearOperator")
        self.f, self.A = f, A
        self.given_norm = None if norm is None else non_negative("norm", norm)
        self.by_rows = False
        _batch_shape(f, A.range_shape)

    def split(
        self, subsets: partitions.Subsets, partition: str = "interleaved", seed: int = 0
    ) -> list["Block"]:
        """One block per subset of the views, or rows; see `operators.partition`."""
        shape = self.A.range_shape
        parts = partitions.partition(shape[0], subsets, partition, seed)
        if len(parts) == 1:
            return [self]
        return [
            Block(restricted(self.f, part, len(shape)), self.A.restrict(part)) for part in parts
        ]

    def rows(self) -> "Block":
        """The same term with each row of its `Matrix` drawn as a block of its own.

        This serves millions of rows, at compiled speed on the CPU.
        """
        if len(self.A.range_shape) != 1 or not self.f.separable:
            raise InputError("rows() needs a Matrix and a separable function")
        return _changed(self, by_rows=True)

    def norms(self, like: Tensor) -> np.ndarray:
        """A bound on the norm of the block, or of each of its rows if they are drawn one by one."""
        if not self.by_rows:
            return np.array([self.A.norm(like) if self.given_norm is None else self.given_norm])
        if isinstance(form := self.A.fused_form(), MatrixForm):
            return form.row_norms()
        rows = range(self.A.range_shape[0])
        return np.array([self.A.restrict([row]).norm(like) for row in rows])

    def __repr__(self) -> str:
        return f"Block({self.f!r}, {self.A!r})"


def _changed(block: Block, **changes: object) -> Block:
    twin = copy.copy(block)
    vars(twin).update(changes)
    return twin


def _batch_shape(f: Functional, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The leading axes that the function's arrays add to `shape`."""
    given = [tuple(tensor.shape) for tensor in f.arrays()]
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


def _batch_of_g(g: Functional, shape: tuple[int, ...]) -> tuple[int, ...]:
    if (parts := g.unfolded(shape)) is not None:
        own = _batch_shape(parts.f, parts.K.range_shape)
        return np.broadcast_shapes(own, _batch_of_g(parts.rest, shape))
    return _batch_shape(g, shape) if g.separable else ()


def _listed(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, Sequence) else [items]


class Problem:
    """`Σ fᵢ(Aᵢx) + regularizer(x) + g(x)`, for every batch item of the data at once.

    The data decide the type and the device, which the empty tensor `like` has. `blocks` lists `data` and then
    `regularizers`. A sampling draws from `count` of them, of which the first `data_count` hold data; a block
    that is drawn by rows counts once for each row.

    Args:
        data: A block or a list of them. An epoch is one expected pass over these.
        regularizer: A `Regularizer`, a block, or a list of either.
        g: A `Functional` of the image, such as a constraint; or any callable or module as its proximal
            map (see `functionals.PlugAndPlay`).

    Example:
        >>> from torchspdhg.functionals import LeastSquares, NonNegative, TotalVariation
        >>> A = tsp.operators.Radon(tsp.ParallelBeam(np.arange(12) * np.pi / 12, 16))
        >>> blocks = tsp.Block(LeastSquares(A(torch.ones(16, 16))), A).split(4)
        >>> tsp.Problem(blocks, TotalVariation(0.5), NonNegative())
        Problem(4 data and 1 other blocks, g=NonNegative(), x(16, 16))
    """

    def __init__(
        self,
        data: Block | Sequence[Block],
        regularizer: Regularizer | Block | Sequence[Regularizer | Block] | None = None,
        g: Functional | Denoiser | None = None,
    ) -> None:
        fits, g = _listed(data), Zero() if g is None else g
        if not fits or not all(isinstance(block, Block) for block in fits):
            raise InputError("data must be a Block or a non-empty list of them")
        self.image_shape = self.shape = fits[0].A.domain_shape
        if not isinstance(g, Functional):
            if not callable(g) or isinstance(g, type):
                raise InputError(
                    f"g must be a Functional or a proximal map, not {type(g).__name__}"
                )
            g = PlugAndPlay(g, ndim=len(self.shape))
        self._given = fits, regularizer, g
        blocks = fits + [block for item in _listed(regularizer) for block in self._blocks_of(item)]
        g_batch = _batch_of_g(g, self.image_shape)
        try:
            self.batch_shape = np.broadcast_shapes(
                g_batch, *(_batch_shape(block.f, block.A.range_shape) for block in blocks)
            )
        except ValueError:
            raise InputError("the blocks and g disagree on the batch axes") from None
        #: The data blocks' operators on the image alone, even where TGV stacks a field on it.
        self.image_operators = [block.A for block in fits]
        stacked = (1 + len(self.shape), *self.shape)
        if any(block.A.domain_shape == stacked for block in blocks[len(fits) :]):
            part, self.shape, g = ImagePart(self.shape), stacked, OnImage(g, len(self.shape))
            blocks = [
                _changed(b, A=b.A @ part) if b.A.domain_shape == self.image_shape else b
                for b in blocks
            ]
        if any(block.A.domain_shape != self.shape for block in blocks):
            raise InputError("every block's operator must have the same domain_shape")
        arrays = [t for t in (*fits[0].f.arrays(), *g.arrays()) if t.ndim]
        self.like = arrays[0].new_empty(0) if arrays else torch.empty(0)
        self.blocks = [_changed(block, f=placed(block.f, self.like)) for block in blocks]
        self.data, self.regularizers = self.blocks[: len(fits)], self.blocks[len(fits) :]
        self.g = placed(g, self.like)
        #: Each block's first number in a sampling.
        self.starts = np.cumsum([0, *(b.A.range_shape[0] if b.by_rows else 1 for b in blocks)])
        self.count, self.data_count = int(self.starts[-1]), int(self.starts[len(fits)])
        self._norms: np.ndarray | None = None
        #: Where a run's arrays live, and the passes over them.
        self.storage: Storage = Whole(
            [block.f for block in self.data],
            self.image_operators,
            self.g,
            self.like,
            self.batch_shape,
        )

    def _blocks_of(self, regularizer: Any) -> list[Block]:
        if isinstance(regularizer, Block):
            return [regularizer]
        if not isinstance(regularizer, Regularizer):
            raise InputError(f"regularizer must be a Regularizer or a Block, not {regularizer!r}")
        return [Block(f, K) for f, K in regularizer.pairs(self.image_shape)]

    def split(
        self, subsets: partitions.Subsets, partition: str = "interleaved", seed: int = 0
    ) -> "Problem":
        """The same problem with each data block split, as by `Block.split`."""
        fits, regularizer, g = self._given
        return Problem(
            [part for fit in fits for part in fit.split(subsets, partition, seed)], regularizer, g
        )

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

    def norms(self) -> np.ndarray:
        """A bound on the norm of each block that a sampling draws."""
        if self._norms is None:
            self._norms = np.concatenate([block.norms(self.like) for block in self.blocks])
        return self._norms.copy()

    def per_block(self, values: np.ndarray) -> list[Tensor]:
        """`count` numbers as a tensor for each of `blocks`: a scalar, or a vector over its rows."""
        parts = upload(values, self.like.device, self.like.dtype).split(
            np.diff(self.starts).tolist()
        )
        return [
            p if block.by_rows else p.squeeze(0)
            for p, block in zip(parts, self.blocks, strict=True)
        ]

    def zeros(self, shape: tuple[int, ...]) -> Tensor:
        """Zeros of `shape` for each batch item."""
        return self.like.new_zeros((*self.batch_shape, *shape))

    def __repr__(self) -> str:
        extra = self.count - self.data_count
        return (
            f"Problem({self.data_count} data and {extra} other blocks, g={self.g!r}, x{self.shape})"
        )


def without_zeros(norms: np.ndarray) -> np.ndarray:
    """Any step suits an empty block, so it takes that of an average one."""
    return np.where(norms > 0, norms, norms[norms > 0].mean() if norms.any() else 1.0)
