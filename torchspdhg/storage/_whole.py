"""A run whose arrays are plain tensors on one device."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchspdhg.functionals import Functional
from torchspdhg.operators import LinearOperator
from torchspdhg.storage._checkpoint import Checkpoint
from torchspdhg.storage._group import ProcessGroup
from torchspdhg.storage._passes import GridPart, RayPart, Storage, Sweep

_SMALL = 2**16  # entries: a projection this small adds nothing to the peak memory
_IMAGE_SHARES = 0.5, 0.125  # the size of a larger one, over that of a slice and of a volume
_LENT_FROM = 24 * 2**20  # bytes


def _set_aside(array: Tensor, stack: contextlib.ExitStack) -> bool:
    """Write an array to a temporary file, from which it is read when the `stack` closes.

    Returns False if no disk has room for it.
    """
    values = array.numpy().data.cast("B")
    try:
        file = stack.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        written = 0
        while written < len(values):
            written += file.write(values[written:])
    except OSError:
        stack.close()
        return False

    def read_back() -> None:
        done = file.seek(0)
        while done < len(values):
            if not (count := file.readinto(values[done:])):
                raise OSError("a temporary file of the run has lost its end")
            done += count

    def restore() -> None:
        try:
            read_back()
        except KeyboardInterrupt:  # which must not leave the run with half of its array
            restore()
            raise

    stack.callback(restore)
    return True


class _Grid(GridPart):
    slices = slice(None)

    def __init__(self, g: Functional) -> None:
        self.g = g

    def __getitem__(self, array: Tensor) -> Tensor:
        return array

    def shape_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def edit(self, array: Tensor) -> Tensor:
        return array

    def apply(self, K: LinearOperator, x: Tensor) -> Tensor:
        return K(x)

    def transpose(self, K: LinearOperator, y: Tensor) -> Tensor:
        return K.T(y)


class _Rays(RayPart):
    rows = None

    def __init__(self, number: int, f: Functional, shape: tuple[int, ...]) -> None:
        self.number, self._f, self.shape = number, f, shape

    @property
    def f(self) -> Functional:
        return self._f

    def __getitem__(self, duals: Sequence[Tensor]) -> Tensor:
        return duals[self.number]

    def __setitem__(self, duals: list[Tensor], values: Tensor) -> None:
        duals[self.number] = values


#: An operator, and the numbers of the data blocks whose ranges follow one another in its own.
_Joined = tuple[LinearOperator, range]


@dataclass(frozen=True, eq=False)
class Whole(Storage):
    """The data terms `fits` with their `operators`, and `g`.

    The empty tensor `like` has the type and device.
    """

    fits: Sequence[Functional]
    operators: Sequence[LinearOperator]
    g: Functional
    like: Tensor
    batch_shape: tuple[int, ...]
    group = ProcessGroup()

    def zeros(self, shape: tuple[int, ...], name: str | None = None) -> Tensor:
        return self.like.new_zeros((*self.batch_shape, *shape))

    def zero_duals(self, number: int, name: str | None = None) -> Tensor:
        return self.zeros(self.operators[number].range_shape)

    def computed(
        self, shape: tuple[int, ...], values: Callable[[GridPart], Tensor], *halos: Tensor
    ) -> Tensor:
        return values(_Grid(self.g)).expand(*self.batch_shape, *shape)

    def on_rays(self, number: int, values: Tensor) -> Tensor:
        return values.expand(*self.batch_shape, *self.operators[number].range_shape)

    def copy(self, array: Tensor, name: str | None = None) -> Tensor:
        return array.clone()

    @contextlib.contextmanager
    def lent(self, array: Tensor) -> Iterator[Tensor]:
        """A large array waits in the host's memory if it is on a GPU, and otherwise in a temporary file."""
        with contextlib.ExitStack() as stack:
            large = array.nbytes >= _LENT_FROM and array.is_contiguous()
            if large and array.device.type != "cpu":
                stack.callback(array.copy_, array.cpu())
            elif not (large and _set_aside(array, stack)):
                array = array.clone()
            yield array

    def grid(self, *halos: Tensor) -> Iterator[GridPart]:
        yield _Grid(self.g)

    def _part(self, number: int) -> RayPart:
        shape = (*self.batch_shape, *self.operators[number].range_shape)
        return _Rays(number, self.fits[number], shape)

    def rays(self) -> Iterator[RayPart]:
        return map(self._part, range(len(self.fits)))

    @functools.cached_property
    def _all_joined(self) -> list[_Joined]:
        """Runs of neighbouring blocks, since a few large projections cost far less than many small ones."""
        grid = self.operators[0].domain_shape
        room = max(_SMALL, _IMAGE_SHARES[len(grid) > 2] * math.prod(grid))
        count = max(1, int(room // max(math.prod(A.range_shape) for A in self.operators)))
        found: list[_Joined] = []
        for first in range(0, len(self.operators), count):
            numbers = range(len(self.operators))[first : first + count]
            head, *rest = (self.operators[number] for number in numbers)
            joined = head.joined(rest) if rest else None
            found += self._joined(numbers) if joined is None else [(joined, numbers)]
        return found

    def _joined(self, numbers: Iterable[int] | None) -> list[_Joined]:
        if numbers is None:
            return self._all_joined
        return [(self.operators[number], range(number, number + 1)) for number in numbers]

    def _seen_by(self, A: LinearOperator, x: Tensor) -> Tensor:
        """The image in a variable that stacks it on a field, unless the operator takes all of that."""
        axis = len(self.batch_shape)
        return x if x.shape[axis:] == A.domain_shape else x.select(axis, 0)

    def projections(
        self,
        x: Tensor,
        numbers: Iterable[int] | None = None,
        filtered: Callable[[LinearOperator, Tensor], Tensor] | None = None,
    ) -> Iterator[tuple[RayPart, Tensor]]:
        for A, members in self._joined(numbers):
            projection = A(self._seen_by(A, x))
            if filtered is not None:
                projection = filtered(A, projection)
            lengths = [self.operators[number].range_shape[0] for number in members]
            shares = projection.split(lengths, len(self.batch_shape))
            yield from zip(map(self._part, members), shares, strict=True)

    def backproject(
        self,
        values: Callable[[RayPart], Tensor],
        out: Tensor,
        numbers: Iterable[int] | None = None,
    ) -> None:
        out.zero_()
        for A, members in self._joined(numbers):
            own = [values(self._part(number)) for number in members]
            joined = own[0] if len(own) == 1 else torch.cat(own, len(self.batch_shape))
            self._seen_by(A, out).add_(A.T(joined))

    def sweep(
        self,
        sweep: Sweep,
        z: Tensor,
        duals: list[Tensor],
        operators: Sequence[LinearOperator],
        count: int,
        x: Tensor | None,
    ) -> None:
        sweep(z, torch.zeros_like(z) if x is None else sweep.first(x), duals, self.g, count)

    def sampled(self, array: Tensor, stride: int) -> Tensor:
        return torch.ops.aten.slice(array.flatten(len(self.batch_shape)), -1, None, None, stride)

    def save(self, path: Path, checkpoint: Checkpoint) -> None:
        checkpoint.write(path)

    def load(self, path: Path) -> Checkpoint:
        return Checkpoint.read(path)
