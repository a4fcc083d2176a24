"""Vector gathers and scatters on flat arrays. They honour `NUMBA_BOUNDSCHECK`."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchspdhg.kernels.cpu._memory import INT64, OFFSET, Access, interleaving, join
from torchspdhg.kernels.cpu._vector import (
    INT32,
    Vector,
    broadcast,
    call,
    lanes_between,
    shuffle,
    typed,
)


class _Pairs(Access):
    """Gathers and scatters of neighbouring values. Two float32 travel as one 64-bit word."""

    def aim(self, offset: Any, index: Any, first: Any, last: Any) -> None:
        builder, lanes = self.builder, index.type.count
        self.index, self.mask = index, lanes_between(builder, first, last, lanes)
        self.every_lane = builder.and_(
            builder.icmp_signed("<=", first, INT64(0)),
            builder.icmp_signed(">=", last, INT64(lanes)),
        )
        if self.context.enable_boundscheck:
            for lane in map(INT32, range(lanes)):
                at = builder.add(offset, builder.sext(builder.extract_element(index, lane), INT64))
                active = builder.extract_element(self.mask, lane)
                self.check(at, builder.select(active, INT64(2), INT64(0)))
        self.words = ir.VectorType(INT64, lanes)
        self.values = ir.VectorType(self.element, lanes * 8 // self.align)
        self.starts = self.slice_offsets(offset, INT64(1), self.align // 4)

    def gather(self) -> list[Any]:
        builder = self.builder
        slots = [cgutils.alloca_once(builder, self.values) for _ in self.starts]
        for whole in self._branches():
            for slot, start in zip(slots, self.starts, strict=True):
                if whole:
                    found = join(builder, [self._load(at) for at in self._pointers(start)])
                else:
                    found = self._gather_masked(self._addresses(start))
                builder.store(found, slot)
        return [builder.load(slot) for slot in slots]

    def add(self, parts: list[Any]) -> None:
        builder, width = self.builder, 8 // self.align
        for whole in self._branches():
            for part, start in zip(parts, self.starts, strict=True):
                if whole:
                    for lane, at in enumerate(self._pointers(start)):
                        term = shuffle(builder, part, part, range(lane * width, (lane + 1) * width))
                        builder.store(builder.fadd(self._load(at), term), at, align=self.align)
                else:
                    addresses = self._addresses(start)
                    summed = builder.fadd(self._gather_masked(addresses), part)
                    words = builder.bitcast(summed, self.words)
                    name = f"llvm.masked.scatter.v{self.words.count}i64.v{self.words.count}p0"
                    call(builder, name, ir.VoidType(), words, addresses, INT32(4), self.mask)

    def _branches(self) -> Iterator[bool]:
        """Enter each branch, and yield whether it takes every lane with no mask.

        Only AVX-512 masks in hardware. Elsewhere a mask costs a jump for each lane.
        """
        if self.words.count == 16:
            yield False
            return
        with self.builder.if_else(self.every_lane, likely=True) as branches:
            for whole, branch in zip((True, False), branches, strict=True):
                with branch:
                    yield whole

    def _pointers(self, start: Any) -> Iterator[Any]:
        builder, word = self.builder, ir.VectorType(self.element, 8 // self.align)
        # One base for all lanes: `pointer` for each compiles to a longer cone-beam kernel.
        base = builder.gep(self.array.data, [start])
        for lane in range(self.words.count):
            step = builder.sext(builder.extract_element(self.index, INT32(lane)), INT64)
            yield builder.bitcast(builder.gep(base, [step]), word.as_pointer())

    def _load(self, pointer: Any) -> Any:
        return self.builder.load(pointer, align=self.align)

    def _addresses(self, start: Any) -> Any:
        builder, lanes = self.builder, self.words.count
        steps = builder.mul(builder.sext(self.index, self.words), self.words([self.align] * lanes))
        base = builder.ptrtoint(builder.gep(self.array.data, [start]), INT64)
        addresses = builder.add(broadcast(builder, base, lanes), steps)
        return builder.inttoptr(addresses, ir.VectorType(INT64.as_pointer(), lanes))

    def _gather_masked(self, addresses: Any) -> Any:
        words = self.words
        name = f"llvm.masked.gather.v{words.count}i64.v{words.count}p0"
        found = call(self.builder, name, words, addresses, INT32(4), self.mask, words(None))
        return self.builder.bitcast(found, self.values)


@typed
def gather_pairs(_: Any, array: Any, offset: Any, index: Any, first: Any, last: Any) -> Any:
    """`array[offset + index]` and the values after them, in lanes `first` up to `last`."""
    result = types.UniTuple(Vector(array.dtype, index.lanes), 2)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = _Pairs(context, builder, array, values[0])
        pairs.aim(*values[1:])
        parts = pairs.gather()
        if len(parts) == 1:
            orders = (range(parity, 2 * index.lanes, 2) for parity in (0, 1))
            parts = [shuffle(builder, parts[0], parts[0], order) for order in orders]
        return context.make_tuple(builder, result, parts)

    return result(array, OFFSET, index, OFFSET, OFFSET), emit


@typed
def add_to_pairs(
    _: Any, array: Any, offset: Any, index: Any, first: Any, last: Any, low: Any, high: Any
) -> Any:
    """The transpose of `gather_pairs`. No two lanes may touch the same value."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        pairs, added = _Pairs(context, builder, array, values[0]), list(values[5:])
        pairs.aim(*values[1:5])
        if len(pairs.starts) == 1:
            lanes = index.lanes
            order = interleaving(lanes) + interleaving(lanes, lanes // 2)
            added = [shuffle(builder, added[0], added[1], order)]
        pairs.add(added)

    return types.void(array, OFFSET, index, OFFSET, OFFSET, low, high), emit
