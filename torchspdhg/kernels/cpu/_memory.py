"""Vector loads, stores, permutes and gathers on flat arrays. They honour `NUMBA_BOUNDSCHECK`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchspdhg.kernels.cpu._vector import (
    INT32,
    Vector,
    broadcast,
    call,
    constant,
    lanes_between,
    shuffle,
    suffix,
    typed,
)

_INT64 = ir.IntType(64)
_OFFSET = types.int64


class _Access:
    """Emits the memory operations on one array."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context, self.builder = context, builder
        self.array = context.make_array(kind)(context, builder, value)
        self.element = context.get_data_type(kind.dtype)
        self.align = kind.dtype.bitwidth // 8

    def check(self, offset: Any, count: Any) -> None:
        if self.context.enable_boundscheck:
            builder = self.builder
            below = builder.icmp_signed("<", offset, _INT64(0))
            above = builder.icmp_signed(">", builder.add(offset, count), self.array.nitems)
            touched = builder.icmp_signed(">", count, _INT64(0))
            with cgutils.if_unlikely(builder, builder.and_(touched, builder.or_(below, above))):
                message = ("vector access is out of bounds",)
                self.context.call_conv.return_user_exc(builder, IndexError, message)

    def pointer(self, offset: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.array.data, [offset]), kind.as_pointer())

    def read(self, offset: Any, lanes: int) -> Any:
        self.check(offset, _INT64(lanes))
        pointer = self.pointer(offset, ir.VectorType(self.element, lanes))
        return self.builder.load(pointer, align=self.align)

    def write(self, offset: Any, value: Any) -> None:
        self.check(offset, _INT64(value.type.count))
        self.builder.store(value, self.pointer(offset, value.type), align=self.align)

    def read_some(self, offset: Any, count: Any, lanes: int) -> Any:
        builder, kind = self.builder, ir.VectorType(self.element, lanes)
        slot = cgutils.alloca_once(builder, kind)
        with builder.if_else(builder.icmp_signed(">=", count, _INT64(lanes)), True) as (full, part):
            with full:
                builder.store(self.read(offset, lanes), slot)
            with part:
                name, arguments = self._masked("load", offset, count, kind)
                builder.store(call(builder, name, kind, *arguments, kind(None)), slot)
        return builder.load(slot)

    def write_some(self, offset: Any, count: Any, value: Any) -> None:
        builder, lanes = self.builder, _INT64(value.type.count)
        with builder.if_else(builder.icmp_signed(">=", count, lanes), True) as (full, part):
            with full:
                self.write(offset, value)
            with part:
                name, arguments = self._masked("store", offset, count, value.type)
                call(builder, name, ir.VoidType(), value, *arguments)

    def _masked(self, verb: str, offset: Any, count: Any, kind: Any) -> tuple[str, list[Any]]:
        self.check(offset, count)
        mask = lanes_between(self.builder, _INT64(0), count, kind.count)
        arguments = [self.pointer(offset, kind), INT32(self.align), mask]
        return f"llvm.masked.{verb}.{suffix(kind)}.p0", arguments

    def slice_offsets(self, offset: Any, stride: Any, slices: int) -> list[Any]:
        builder = self.builder
        return [builder.add(offset, builder.mul(stride, _INT64(k))) for k in range(slices)]


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[k], parts[k + 1], order) for k in range(0, len(parts), 2)]
    return parts[0]


def _interleaving(lanes: int, start: int = 0) -> list[int]:
    return [start + lane // 2 + lanes * (lane % 2) for lane in range(lanes)]


@typed
def load(_: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Up to `count` values from `offset` on, and zeros in the remaining lanes."""
    result = Vector(array.dtype, constant(lanes))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _Access(context, builder, array, values[0]).read_some(
            values[1], values[2], result.lanes
        )

    return result(array, _OFFSET, _OFFSET, lanes), emit


@typed
def store(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Write up to `count` lanes from `offset` on."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        _Access(context, builder, array, values[0]).write_some(*values[1:])

    return types.void(array, _OFFSET, _OFFSET, vector), emit


@typed
def add_to_slices(
    _: Any, array: Any, offset: Any, stride: Any, count: Any, vector: Any, slices: Any
) -> Any:
    """Add each slice's part of `vector` to up to `count` values of that slice."""
    lanes = vector.lanes // constant(slices)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        access, count, wide = _Access(context, builder, array, values[0]), values[3], values[4]
        for k, offset in enumerate(access.slice_offsets(values[1], values[2], constant(slices))):
            part = shuffle(builder, wide, wide, range(k * lanes, (k + 1) * lanes))
            summed = builder.fadd(access.read_some(offset, count, lanes), part)
            access.write_some(offset, count, summed)

    return types.void(array, _OFFSET, _OFFSET, _OFFSET, vector, slices), emit


def _permute(builder: Any, tables: list[Any], index: Any) -> Any:
    kind = tables[0].type
    if kind.count == 16 and len(tables) == 2:
        name = "llvm.x86.avx512.vpermi2var.ps.512"
        return call(builder, name, kind, tables[0], index, tables[1])
    name = "llvm.x86.avx512.permvar.sf.512" if kind.count == 16 else "llvm.x86.avx2.permps"
    low, *high = (call(builder, name, kind, table, index) for table in tables)
    if not high:
        return low
    return builder.select(builder.icmp_signed("<", index, index.type([8] * 8)), low, high[0])


@typed
def look_up(
    _: Any, array: Any, offset: Any, stride: Any, index: Any, registers: Any, slices: Any
) -> Any:
    """`array[offset + index]` of each slice, for indices within one or two registers' width."""
    lanes = index.lanes

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        access, parts = _Access(context, builder, array, values[0]), []
        for offset in access.slice_offsets(values[1], values[2], constant(slices)):
            starts = access.slice_offsets(offset, _INT64(lanes), constant(registers))
            parts.append(_permute(builder, [access.read(at, lanes) for at in starts], values[3]))
        return _join(builder, parts)

    result = Vector(array.dtype, lanes * constant(slices))
    return result(array, _OFFSET, _OFFSET, index, registers, slices), emit


@typed
def transpose_tile(
    _: Any, source: Any, start: Any, pitch: Any, target: Any, to: Any, to_pitch: Any, lanes: Any
) -> Any:
    """Copy a square tile of side `lanes`, turning rows into columns."""
    side = constant(lanes)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        reader = _Access(context, builder, source, values[0])
        writer = _Access(context, builder, target, values[3])
        rows = [reader.read(at, side) for at in reader.slice_offsets(values[1], values[2], side)]
        for _ in range(side.bit_length() - 1):
            rows = [
                shuffle(builder, rows[k], rows[k + side // 2], _interleaving(side, half))
                for k in range(side // 2)
                for half in (0, side // 2)
            ]
        for at, row in zip(writer.slice_offsets(values[4], values[5], side), rows, strict=True):
            writer.write(at, row)

    return types.void(source, _OFFSET, _OFFSET, target, _OFFSET, _OFFSET, lanes), emit


class _Pairs(_Access):
    """Gathers and scatters of neighbouring values. Two float32 travel as one 64-bit word."""

    def aim(self, offset: Any, index: Any, first: Any, last: Any) -> None:
        builder, lanes = self.builder, index.type.count
        self.lanes, self.mask = lanes, lanes_between(builder, first, last, lanes)
        if self.context.enable_boundscheck:
            for lane in map(INT32, range(lanes)):
                at = builder.add(offset, builder.sext(builder.extract_element(index, lane), _INT64))
                active = builder.extract_element(self.mask, lane)
                self.check(at, builder.select(active, _INT64(2), _INT64(0)))
        self.words = ir.VectorType(_INT64, lanes)
        steps = builder.mul(builder.sext(index, self.words), self.words([self.align] * lanes))
        self.addresses = []
        for start in self.slice_offsets(offset, _INT64(1), self.align // 4):
            base = builder.ptrtoint(builder.gep(self.array.data, [start]), _INT64)
            address = builder.add(broadcast(builder, base, lanes), steps)
            pointers = ir.VectorType(_INT64.as_pointer(), lanes)
            self.addresses.append(builder.inttoptr(address, pointers))

    def gather(self) -> list[Any]:
        name, words = f"llvm.masked.gather.v{self.lanes}i64.v{self.lanes}p0", self.words
        kind = ir.VectorType(self.element, self.lanes * 8 // self.align)
        found = (
            call(self.builder, name, words, address, INT32(4), self.mask, words(None))
            for address in self.addresses
        )
        return [self.builder.bitcast(word, kind) for word in found]

    def scatter(self, parts: list[Any]) -> None:
        name = f"llvm.masked.scatter.v{self.lanes}i64.v{self.lanes}p0"
        for address, part in zip(self.addresses, parts, strict=True):
            words = self.builder.bitcast(part, self.words)
            call(self.builder, name, ir.VoidType(), words, address, INT32(4), self.mask)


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

    return result(array, _OFFSET, index, _OFFSET, _OFFSET), emit


@typed
def add_to_pairs(
    _: Any, array: Any, offset: Any, index: Any, first: Any, last: Any, low: Any, high: Any
) -> Any:
    """The transpose of `gather_pairs`. No two lanes may touch the same value."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        pairs, added = _Pairs(context, builder, array, values[0]), list(values[5:])
        pairs.aim(*values[1:5])
        parts, lanes = pairs.gather(), index.lanes
        if len(parts) == 1:
            order = _interleaving(lanes) + _interleaving(lanes, lanes // 2)
            added = [shuffle(builder, added[0], added[1], order)]
        pairs.scatter([builder.fadd(*sides) for sides in zip(parts, added, strict=True)])

    return types.void(array, _OFFSET, index, _OFFSET, _OFFSET, low, high), emit
