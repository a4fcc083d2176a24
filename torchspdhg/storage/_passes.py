"""The passes over a run's arrays: all that differs between a whole volume and one in slabs.

A pass yields parts, and `part[array]` is the part's share of an array as a tensor. A whole volume is a single
part whose share is the tensor itself, so code written in passes costs it nothing:

    squares = storage.total(part[x].square().sum() for part in storage.grid())
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any, Protocol, TypeAlias

import torch
from torch import Tensor

from torchspdhg.functionals import Functional
from torchspdhg.operators import LinearOperator
from torchspdhg.storage._checkpoint import Checkpoint
from torchspdhg.storage._group import ProcessGroup

Array: TypeAlias = Annotated[Any, "a tensor, or the handle of an array that is cut into pieces"]


class Sweep(Protocol):
    """Steps of a primal-dual method on the regularisers alone."""

    def first(self, x: Tensor) -> Tensor:
        """The primal variable to begin with, from some slices of the image."""

    def __call__(
        self,
        z: Tensor,
        primal: Tensor,
        duals: list[Tensor],
        g: Functional,
        count: int,
        /,
        hold_last: bool = False,
    ) -> Tensor:
        """Make `count` sweeps, and return the primal variable.

        This changes `z` in place, and may replace the duals in their list. With `hold_last`, the
        duals of the volume's last slice stay as they are.
        """


class GridPart(ABC):
    """Some `slices` along the image's first axis, with the problem's `g` on them."""

    slices: slice
    g: Functional

    @abstractmethod
    def __getitem__(self, array: Array) -> Tensor:
        """The part's slices of an array, to read."""

    @abstractmethod
    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of its share of an array of this shape."""

    @abstractmethod
    def edit(self, array: Array) -> Tensor:
        """The same, to change in place."""

    @abstractmethod
    def apply(self, K: LinearOperator, x: Array) -> Tensor:
        """The part's slices of `Kx`, for a regulariser's operator. The pass must have the halos of `x`."""

    @abstractmethod
    def transpose(self, K: LinearOperator, y: Array) -> Tensor:
        """The part's slices of `Kᵀy`. The pass must have the halos of `y`."""


class RayPart(ABC):
    """The rays of data block `number` on some detector `rows`, of this `shape` with any batch axes."""

    number: int
    rows: range | None
    shape: tuple[int, ...]

    @property
    @abstractmethod
    def f(self) -> Functional:
        """The data term on these rays."""

    @abstractmethod
    def __getitem__(self, duals: Sequence[Array]) -> Tensor:
        """The part's rays, out of a list with an array for each block."""

    @abstractmethod
    def __setitem__(self, duals: list[Array], values: Tensor) -> None:
        """Replace them. The storage may keep the tensor itself."""


class Storage(ABC):
    """Makes a run's arrays, and passes over them.

    An array with a `name` is part of the run's state. One without is temporary, and goes when it is no longer
    referred to. A pass must be iterated to its end, and by every rank of the `group`.
    """

    group: ProcessGroup

    @abstractmethod
    def zeros(self, shape: tuple[int, ...], name: str | None = None) -> Array:
        """An array over the grid, such as an image or a field, of this shape for each batch item."""

    @abstractmethod
    def zero_duals(self, number: int, name: str | None = None) -> Array:
        """An array over the rays of a data block."""

    @abstractmethod
    def computed(
        self, shape: tuple[int, ...], values: Callable[[GridPart], Tensor], *halos: Array
    ) -> Array:
        """A temporary array over the grid, from each part's `values`, in a pass with these `halos`."""

    @abstractmethod
    def on_rays(self, number: int, values: Tensor) -> Array:
        """A temporary array over the rays of a data block, from all its `values`, which every rank has."""

    @abstractmethod
    def copy(self, array: Array, name: str | None = None) -> Array:
        """A copy of an array."""

    @abstractmethod
    def grid(self, *halos: Array) -> Iterator[GridPart]:
        """A pass over this rank's voxels. Operators can act on the arrays listed as `halos`."""

    @abstractmethod
    def rays(self) -> Iterator[RayPart]:
        """A pass over this rank's rays, block by block."""

    @abstractmethod
    def projections(
        self,
        x: Array,
        numbers: Iterable[int] | None = None,
        filtered: Callable[[LinearOperator, Tensor], Tensor] | None = None,
    ) -> Iterator[tuple[RayPart, Tensor]]:
        """A pass over the rays of the data blocks `numbers`, or of all, with the projection of `x`.

        `filtered(A, projection)` is applied to it along the detector. `A` may join several blocks.
        """

    @abstractmethod
    def backproject(
        self,
        values: Callable[[RayPart], Tensor],
        out: Array,
        numbers: Iterable[int] | None = None,
    ) -> None:
        """Set `out` to `Σ Aᵢᵀ valuesᵢ`, over the data blocks `numbers` or over all."""

    @abstractmethod
    def sweep(
        self,
        sweep: Sweep,
        z: Array,
        duals: list[Array],
        operators: Sequence[LinearOperator],
        count: int,
        x: Array | None,
    ) -> None:
        """Make `count` sweeps that change the `duals` of these `operators`, and `z` by `ΣKᵀ` of
        their change. They begin from `sweep.first(x)`, or from zero.
        """

    @abstractmethod
    def sampled(self, array: Array, stride: int) -> Tensor:
        """Every `stride`-th entry of each batch item of the whole array, on every rank."""

    @abstractmethod
    def save(self, path: Path, checkpoint: Checkpoint) -> None:
        """Write a checkpoint atomically. Its arrays may be this storage's."""

    @abstractmethod
    def load(self, path: Path) -> Checkpoint:
        """Read a checkpoint that `save` wrote."""

    def lent(self, array: Array) -> AbstractContextManager[Array]:
        """An array with these values, which may be changed until the `with` block ends.

        It may be the array itself, so nothing else may read that meanwhile. Its values return afterwards.
        """
        return nullcontext(self.copy(array))

    def adjoint(
        self, duals: Sequence[Array], operators: Sequence[LinearOperator], out: Array
    ) -> None:
        """Set `out` to `Σ Aᵢᵀyᵢ` over all blocks.

        The last `duals` are those of the regularisers' `operators`.
        """
        self.backproject(lambda rays: rays[duals], out)
        fields = duals[len(duals) - len(operators) :]
        for part in self.grid(*fields) if operators else ():
            for K, y in zip(operators, fields, strict=True):
                part.edit(out).add_(part.transpose(K, y))

    def total(self, values: Iterable[Tensor]) -> Tensor:
        """The sum of one tensor from each part of a pass, over all the ranks."""
        first, *rest = values
        return self.group.summed(torch.stack([first, *rest]).sum(0) if rest else first)

    def largest(self, values: Iterable[Tensor]) -> Tensor:
        """Their maximum, likewise."""
        first, *rest = values
        return self.group.largest(torch.stack([first, *rest]).amax(0) if rest else first)

    def everywhere(self, conditions: Iterable[Tensor]) -> bool:
        """Whether every entry of every part's tensor is true, on all the ranks."""
        failures = sum(not condition.all() for condition in conditions)
        return not self.group.any(failures > 0)
