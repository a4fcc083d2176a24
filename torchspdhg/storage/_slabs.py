"""A run whose volume is cut into slabs of slices, and whose rays are cut into bands of detector rows.

Each slab's piece of an array also has room for a halo: one slice of each neighbour, which is all that the
differences of TV and TGV reach. A pass fills in the halos that it is asked for, as it reads each slab.
"""

import itertools
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torchspdhg.compat import slab_folders
from torchspdhg.errors import TorchspdhgError
from torchspdhg.functionals import Functional
from torchspdhg.operators import LinearOperator
from torchspdhg.operators.differences import on_slices
from torchspdhg.storage._checkpoint import Checkpoint
from torchspdhg.storage._group import ProcessGroup
from torchspdhg.storage._passes import GridPart, RayPart, Storage, Sweep
from torchspdhg.storage._store import SCRATCH, Store

_CHUNKS, _THINNEST_CHUNK = 4, 3  # a pass takes a slab in chunks, which keeps temporaries small
# On disk a violation travels only one slab downwards in a pass, so thinner slabs take more passes to polish as
# well as a whole volume does. These figures were set on cones of 16³ and 32³.
_SWEPT_SLICES, _MOST_SWEEP_PASSES = 16, 3
_SMALL_ARRAYS = "state.npz"


def spans(bounds: Sequence[int]) -> list[range]:
    """The ranges between neighbouring bounds."""
    return [range(first, last) for first, last in itertools.pairwise(bounds)]


@dataclass(frozen=True)
class Slab:
    """Some `slices` of a `grid` of shape `(Z, H, W)`. Its window is those slices and the halo."""

    slices: range
    grid: tuple[int, ...]

    @property
    def window(self) -> range:
        """The slices of the grid that its pieces hold."""
        return range(max(self.slices.start - 1, 0), min(self.slices.stop + 1, self.grid[0]))

    @property
    def inner(self) -> slice:
        """Its own slices, counted within the window."""
        below = self.slices.start - self.window.start
        return slice(below, below + len(self.slices))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the window."""
        return (len(self.window), *self.grid[1:])


class Crossing(Protocol):
    """The share of a data block's operator that acts on one slab's slices."""

    def add_projection(self, slices: Tensor, total: Tensor) -> None:
        """Add to the block's `(views, rows, bins)`."""

    def backproject(self, values: Tensor, out: Tensor) -> Tensor:
        """Apply the transpose to the block's `(views, rows, bins)`, into contiguous slices."""


class SlabTerms(ABC):
    """A problem's data terms and `g`, a band or a slab at a time.

    `operators` has each data block's, from a grid `(Z, H, W)` to `(views, rows, bins)`.
    """

    operators: Sequence[LinearOperator]

    @abstractmethod
    def fit(self, number: int, rows: range | None) -> Functional:
        """A block's data term on one band of rows, or on all."""

    @abstractmethod
    def crossing(self, number: int, slab: Slab) -> Crossing:
        """A block's rays through a slab."""

    @abstractmethod
    def box(self, slices: range) -> Functional:
        """The image's bounds on some slices."""

    @abstractmethod
    def constraint(self, slices: range) -> Functional:
        """`g` on some slices: that box, on a variable that may stack the image on a field."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """The handle of an array of this `shape`: over the rays if `on_rays`, and otherwise over the grid."""

    name: str
    shape: tuple[int, ...]
    on_rays: bool = False
    requires_grad: ClassVar[bool] = False

    def piece(self, span: range) -> str:
        """The name of the piece on a slab's slices or a band's rows."""
        return f"{self.name}-{span.start}"


class SlabPart:
    """One slab's windows of the arrays, each read when it is first asked for."""

    def __init__(self, slab: Slab, store: Store) -> None:
        self.slab, self._store = slab, store
        self._windows: dict[Pieces, Tensor] = {}
        self._changed: set[Pieces] = set()

    def window(self, array: Pieces, blank: bool = False) -> Tensor:
        """The window of an array. If `blank`, any finite values will do."""
        if array not in self._windows:
            shape = (*array.shape[:-3], *self.slab.shape)
            name = array.piece(self.slab.slices)
            self._windows[array] = self._store.get(name, shape, array.name, blank)
        return self._windows[array]

    def keep(self, array: Pieces, window: Tensor | None = None) -> Tensor:
        """Have the window, or this one in its place, stored once the pass moves on. Returns it."""
        self._changed.add(array)
        self._windows[array] = self.window(array) if window is None else window
        return self._windows[array]

    def image(self, array: Pieces) -> Tensor:
        """The slab's own slices of an image, or of the image in a variable that stacks it on a field."""
        window = self.window(array)
        return (window if window.ndim == 3 else window[0])[self.slab.inner]

    def close(self) -> None:
        """Store what was to be kept."""
        for array in self._changed:
            self._store.put(array.piece(self.slab.slices), self._windows[array])
        self._windows.clear()


class _Chunk(GridPart):
    def __init__(self, part: SlabPart, slices: range, terms: SlabTerms) -> None:
        self._part, self._terms, self.slices = part, terms, slice(slices.start, slices.stop)
        self._first, self._count = slices.start - part.slab.window.start, len(slices)

    @property
    def g(self) -> Functional:  # type: ignore[override]
        return self._terms.constraint(range(self.slices.start, self.slices.stop))

    def __getitem__(self, array: Pieces) -> Tensor:
        return self._part.window(array).narrow(-3, self._first, self._count)

    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-3], self._count, *shape[-2:])

    def edit(self, array: Pieces) -> Tensor:
        self._part.keep(array)
        return self[array]

    def _stencil(self, K: LinearOperator, array: Pieces, transposed: bool) -> Tensor:
        low = max(self._first - 1, 0)
        values = self._part.window(array)[..., low : self._first + self._count + 1, :, :]
        K = on_slices(K, values.shape[-3])
        return (K.T if transposed else K)(values).narrow(-3, self._first - low, self._count)

    def apply(self, K: LinearOperator, x: Pieces) -> Tensor:
        return self._stencil(K, x, False)

    def transpose(self, K: LinearOperator, y: Pieces) -> Tensor:
        return self._stencil(K, y, True)


class _Band(RayPart):
    rows: range

    def __init__(self, number: int, rows: range, terms: SlabTerms, store: Store) -> None:
        self.number, self.rows, self._terms, self._store = number, rows, terms, store
        views, _, bins = terms.operators[number].range_shape
        self.shape, self._f = (views, len(rows), bins), list[Functional]()

    @property
    def f(self) -> Functional:
        self._f = self._f or [self._terms.fit(self.number, self.rows)]
        return self._f[0]

    def __getitem__(self, duals: Sequence[Pieces]) -> Tensor:
        return self._store.get(duals[self.number].piece(self.rows), self.shape)

    def __setitem__(self, duals: list[Pieces], values: Tensor) -> None:
        self._store.put(duals[self.number].piece(self.rows), values)


def _take_over(K: LinearOperator, dual: Tensor, z: Tensor, change: Tensor) -> None:
    """Add a change to the two lowest slices of a dual's window, and `Kᵀ` of it to the window of `z`."""
    dual[:, :2] += change
    reached = min(z.shape[-3], 4)  # `Kᵀ` reaches one slice further, and ignores a volume's last
    padded = torch.nn.functional.pad(change, (0, 0, 0, 0, 0, reached - 2))
    z[..., :reached, :, :] += on_slices(K, reached).T(padded)


class InSlabs(Storage):
    """This rank's share of the slabs and bands between these bounds. There are no batch axes."""

    def __init__(
        self,
        terms: SlabTerms,
        store: Store,
        group: ProcessGroup,
        slab_bounds: Sequence[int],
        band_bounds: Sequence[int],
    ) -> None:
        self.terms, self.store, self.group = terms, store, group
        grid = terms.operators[0].domain_shape
        self._slabs = group.share([Slab(slices, grid) for slices in spans(slab_bounds)])
        self._bands = group.share(spans(band_bounds))
        self._thinnest = min(map(len, spans(slab_bounds)))
        self.last_slab = self._slabs[-1]
        self._temporaries = itertools.count()

    def _shapes(self, array: Pieces) -> dict[str, tuple[int, ...]]:
        """This rank's pieces of an array."""
        if array.on_rays:
            views, _, bins = array.shape
            return {array.piece(rows): (views, len(rows), bins) for rows in self._bands}
        return {array.piece(slab.slices): (*array.shape[:-3], *slab.shape) for slab in self._slabs}

    def _new(self, shape: tuple[int, ...], name: str | None, on_rays: bool) -> Pieces:
        array = Pieces(name or f"{SCRATCH}{next(self._temporaries)}", shape, on_rays)
        if name is None:
            weakref.finalize(array, self.store.forget, list(self._shapes(array))).atexit = False
        else:
            self.store.forget(list(self._shapes(array)))
        return array

    def zeros(self, shape: tuple[int, ...], name: str | None = None) -> Pieces:
        return self._new(shape, name, False)

    def zero_duals(self, number: int, name: str | None = None) -> Pieces:
        return self._new(self.terms.operators[number].range_shape, name, True)

    def computed(
        self, shape: tuple[int, ...], values: Callable[[GridPart], Tensor], *halos: Pieces
    ) -> Pieces:
        array = self.zeros(shape)
        for part in self.grid(*halos):
            part.edit(array).copy_(values(part))
        return array

    def on_rays(self, number: int, values: Tensor) -> Pieces:
        array = self.zero_duals(number)
        for rows in self._bands:
            band = values.expand(array.shape)[:, rows.start : rows.stop]
            self.store.put(array.piece(rows), band.clone())
        return array

    def copy(self, array: Pieces, name: str | None = None) -> Pieces:
        twin = self._new(array.shape, name, array.on_rays)
        for (source, shape), target in zip(
            self._shapes(array).items(), self._shapes(twin), strict=True
        ):
            values = self.store.get(source, shape, None if array.on_rays else array.name)
            self.store.put(target, values.clone() if self.store.resident else values)
        self.store.end_pass()
        return twin

    def _end(self, array: Pieces, slab: Slab, upper: bool) -> Tensor:
        index = slab.inner.stop - 1 if upper else slab.inner.start
        shape = (*array.shape[:-3], *slab.shape)
        return self.store.slice_of(array.piece(slab.slices), shape, index)

    def _beyond(self, array: Pieces) -> tuple[Tensor | None, Tensor | None]:
        """The slices just below and just above this rank's slabs."""
        rank, size = self.group.rank, self.group.size
        if size == 1:
            return None, None
        own = self._end(array, self._slabs[0], False), self._end(array, self._slabs[-1], True)
        ends = self.group.gathered(torch.stack(own))
        return ends[rank - 1][1] if rank else None, ends[rank + 1][0] if rank + 1 < size else None

    def slabs(self, *halos: Pieces) -> Iterator[SlabPart]:
        """A pass over whole slabs. The `halos` are as they were when it began, whatever it changes."""
        beyond = {array: self._beyond(array) for array in halos}
        for slab, following in itertools.zip_longest(self._slabs, self._slabs[1:]):
            part = SlabPart(slab, self.store)
            for array, (below, last_above) in beyond.items():
                window = part.window(array)
                above = last_above if following is None else self._end(array, following, False)
                if below is not None:
                    window.select(-3, 0).copy_(below)
                if above is not None:
                    window.select(-3, -1).copy_(above)
                beyond[array] = window.select(-3, slab.inner.stop - 1).clone(), last_above
            yield part
            part.close()
        self.store.end_pass()

    def grid(self, *halos: Pieces) -> Iterator[GridPart]:
        for part in self.slabs(*halos):
            slices = part.slab.slices
            step = max(math.ceil(len(slices) / _CHUNKS), _THINNEST_CHUNK)
            for first in range(0, len(slices), step):
                yield _Chunk(part, slices[first : first + step], self.terms)

    def bands(self, number: int) -> Iterator[_Band]:
        """A pass over this rank's rays of one block."""
        return (_Band(number, rows, self.terms, self.store) for rows in self._bands)

    def _numbers(self, numbers: Iterable[int] | None = None) -> Iterable[int]:
        return range(len(self.terms.operators)) if numbers is None else numbers

    def rays(self) -> Iterator[RayPart]:
        return (part for number in self._numbers() for part in self.bands(number))

    def project(self, x: Pieces, number: int) -> Tensor:
        """A block's whole projection of the image, on every rank."""
        total = self.store.like.new_zeros(self.terms.operators[number].range_shape)
        for part in self.slabs():
            self.terms.crossing(number, part.slab).add_projection(part.image(x), total)
        return self.group.summed(total)

    def joined(self, number: int, values: Callable[[RayPart], Tensor]) -> Tensor:
        """A block's whole `(views, rows, bins)` on every rank, from each rank's bands."""
        whole = self.store.like.new_zeros(self.terms.operators[number].range_shape)
        for part in self.bands(number):
            whole[:, part.rows.start : part.rows.stop] = values(part)
        return self.group.summed(whole)

    def add_backprojection(self, values: Tensor, number: int, out: Pieces) -> None:
        """Add the transpose of a block, applied to its whole `values`, to the image in `out`."""
        for part in self.slabs():
            part.keep(out)
            image = part.image(out)
            image += self.terms.crossing(number, part.slab).backproject(
                values, torch.empty_like(image)
            )

    def clear(self, array: Pieces) -> None:
        """Set an array to zero."""
        self.store.forget(list(self._shapes(array)))

    def projections(
        self,
        x: Pieces,
        numbers: Iterable[int] | None = None,
        filtered: Callable[[LinearOperator, Tensor], Tensor] | None = None,
    ) -> Iterator[tuple[RayPart, Tensor]]:
        for number in self._numbers(numbers):
            projection, A = self.project(x, number), self.terms.operators[number]
            for part in self.bands(number):
                own = projection[:, part.rows.start : part.rows.stop]
                yield part, own if filtered is None else filtered(A, own)

    def backproject(
        self,
        values: Callable[[RayPart], Tensor],
        out: Pieces,
        numbers: Iterable[int] | None = None,
    ) -> None:
        self.clear(out)
        for number in self._numbers(numbers):
            self.add_backprojection(self.joined(number, values), number, out)

    def sweep(
        self,
        sweep: Sweep,
        z: Pieces,
        duals: list[Pieces],
        operators: Sequence[LinearOperator],
        count: int,
        x: Pieces | None,
    ) -> None:
        if not self.store.resident:
            passes = math.ceil(_SWEPT_SLICES / self._thinnest) + (self.group.size > 1)
            for _ in range(min(passes, _MOST_SWEEP_PASSES)):
                self._sweep_apart(sweep, z, duals, operators, count, x)
            return
        primal = self.zeros(z.shape)
        if x is not None:
            for chunk in self.grid():
                chunk.edit(primal).copy_(sweep.first(chunk[x]))
        for done in range(count):  # as in the engine, the halo below keeps its own duals up to date
            for part in self.slabs(primal, *([] if done else duals)):
                own, g = (
                    [part.window(dual) for dual in duals],
                    self.terms.constraint(part.slab.window),
                )
                part.keep(primal, sweep(part.keep(z), part.window(primal), own, g, 1))
                for dual, window in zip(duals, own, strict=True):
                    part.keep(dual, window)

    def _sweep_apart(
        self,
        sweep: Sweep,
        z: Pieces,
        duals: list[Pieces],
        operators: Sequence[LinearOperator],
        count: int,
        x: Pieces | None,
    ) -> None:
        """Each slab in turn sweeps as a volume of its own, together with the first slice of the next.

        That is the multiplicative Schwarz method. It takes one pass over the disk, where the whole
        volume's sweeps would take one each. The change of the duals on a slab's highest slice is handed
        on. The next slab's own duals are held: the sweep cannot see their upward component, and would
        count on its room to absorb a violation that then stays.
        """
        handed: list[Tensor] = []
        for part in self.slabs(z, *duals, *([] if x is None else [x])):
            own = [part.keep(dual) for dual in duals]
            for K, dual, change in zip(operators, own, handed, strict=False):
                _take_over(K, dual, part.keep(z), change)
            image = None if x is None else part.window(x)
            handed = self._sweep_slab(sweep, part.slab, part.keep(z), own, operators, count, image)
            # What the last slab has changed of `z` above itself belongs to the next rank.
            carried = part.window(z).select(-3, -1).clone()
        from_ranks = self.group.gathered(carried)
        if self.group.rank:
            part = SlabPart(self._slabs[0], self.store)
            part.keep(z).select(-3, part.slab.inner.start).add_(from_ranks[self.group.rank - 1])
            part.close()

    def _sweep_slab(
        self,
        sweep: Sweep,
        slab: Slab,
        z: Tensor,
        duals: list[Tensor],
        operators: Sequence[LinearOperator],
        count: int,
        x: Tensor | None,
    ) -> list[Tensor]:
        """Sweep the windows without their halo below. Returns each dual's change on the two highest slices.

        Afterwards the halo above holds only the change of `z`.
        """
        first, handed = slab.inner.start, []
        swept, g = (
            [dual[:, first:].clone() for dual in duals],
            self.terms.constraint(slab.window[first:]),
        )
        trial = z[..., first:, :, :].clone()
        sweep(
            trial,
            torch.zeros_like(trial) if x is None else sweep.first(x[..., first:, :, :]),
            swept,
            g,
            count,
            hold_last=slab.window.stop > slab.slices.stop,
        )
        del trial
        z[..., slab.inner.stop :, :, :] = 0
        for K, dual in zip(operators, duals, strict=True):
            # The dual's own window holds its change for a moment, which spares a copy.
            new, dual[:, :first] = swept.pop(0), 0
            dual[:, first:].neg_().add_(new)
            dual[:, slab.inner.stop :] = 0
            z += on_slices(K, len(slab.window)).T(dual)
            handed.append(dual[:, -2:].clone())
            dual[:, first:] = new
        return handed

    def sampled(self, array: Pieces, stride: int) -> Tensor:
        sample = self.store.like.new_zeros(math.ceil(math.prod(array.shape) / stride))

        def take(lines: Tensor, first: int) -> None:
            """Each line is a run of the flat array, and all begin `first` entries into their own
            share of it.
            """
            for number, line in enumerate(lines):
                start = number * (math.prod(array.shape) // len(lines)) + first
                own = line.flatten()[-start % stride :: stride]
                sample.narrow(0, math.ceil(start / stride), len(own)).copy_(own)

        if array.on_rays:
            for rows, (name, shape) in zip(self._bands, self._shapes(array).items(), strict=True):
                take(self.store.get(name, shape), rows.start * shape[-1])
        else:
            for part in self.slabs():
                own = part.window(array).view(-1, *part.slab.shape)[:, part.slab.inner]
                take(own, part.slab.slices.start * math.prod(array.shape[-2:]))
        return self.group.summed(sample)

    def save(self, path: Path, checkpoint: Checkpoint) -> None:
        """The large arrays are in the work folder already, so that is the checkpoint, whatever `path` is."""
        large = {name: a for name, a in checkpoint.arrays.items() if isinstance(a, Pieces)}
        small = {name: a for name, a in checkpoint.arrays.items() if name not in large}
        header = checkpoint.header | {"pieces": {name: vars(a) for name, a in large.items()}}
        shapes = {name: shape for a in large.values() for name, shape in self._shapes(a).items()}

        def stage() -> None:
            home = self.store.stage(shapes)
            if self.group.rank == 0:
                Checkpoint(header, small).write(home / _SMALL_ARRAYS)

        def publish() -> None:
            if self.group.rank == 0:
                self.store.publish(checkpoint.header["epoch"])

        self._on_every_rank(stage)
        self._on_every_rank(publish)
        self.store.freeze(list(shapes))

    def _on_every_rank(self, write: Callable[[], None]) -> None:
        """If one rank fails, all do, and so they stay in step."""
        failure = None
        try:
            write()
        except (OSError, TorchspdhgError) as error:
            failure = getattr(error, "strerror", None) or str(error)
        if self.group.any(failure is not None):
            cause = failure or "another rank failed"
            raise TorchspdhgError(f"cannot write in {self.store.folder}: {cause}")

    def load(self, path: Path) -> Checkpoint:
        folder = self.store.folder
        if (migrated := slab_folders.checkpoint_of(folder)) is not None:
            stored = Checkpoint(*migrated)
        else:
            stored = Checkpoint.read(folder / str(self.store.generation) / _SMALL_ARRAYS)
        for name, fields in stored.header["pieces"].items():
            stored.arrays[name] = array = Pieces(**fields | {"shape": tuple(fields["shape"])})
            self.store.adopt(list(self._shapes(array)))
        return stored
