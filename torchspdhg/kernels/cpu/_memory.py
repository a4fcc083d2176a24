"""Vector loads, stores and permutes on flat arrays. They honour `NUMBA_BOUNDSCHECK`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchspdhg.kernels.cpu._vector import (
    INT32,
    Vector,
    call,
    constant,
    lanes_between,
    shuffle,
    suffix,
    typed,
)

INT64 = ir.IntType(64)
OFFSET = types.int64


class Access:
    """Emits the memory operations on one array."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.context, self.builder = context, builder
        self.array = context.make_array(kind)(context, builder, value)
        self.element = context.get_data_type(kind.dtype)
        self.align = kind.dtype.bitwidth // 8

    def check(self, offset: Any, count: Any) -> None:
        if self.context.enable_boundscheck:
            builder = self.builder
            below = builder.icmp_signed("<", offset, INT64(0))
            above = builder.icmp_signed(">", builder.add(offset, count), self.array.nitems)
            touched = builder.icmp_signed(">", count, INT64(0))
            with cgutils.if_unlikely(builder, builder.and_(touched, builder.or_(below, above))):
                message = ("vector access is out of bounds",)
                self.context.call_conv.return_user_exc(builder, IndexError, message)

    def pointer(self, offset: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.array.data, [offset]), kind.as_pointer())

    def read(self, offset: Any, lanes: int) -> Any:
        self.check(offset, INT64(lanes))
        pointer = self.pointer(offset, ir.VectorType(self.element, lanes))
        return self.builder.load(pointer, align=self.align)

    def write(self, offset: Any, value: Any) -> None:
        self.check(offset, INT64(value.type.count))
        self.builder.store(value, self.pointer(offset, value.type), align=self.align)

    def read_some(self, offset: Any, count: Any, lanes: int) -> Any:
        builder, kind = self.builder, ir.VectorType(self.element, lanes)
        slot = cgutils.alloca_once(builder, kind)
        with builder.if_else(builder.icmp_signed(">=", count, INT64(lanes)), True) as (full, part):
            with full:
                builder.store(self.read(offset, lanes), slot)
            with part:
                name, arguments = self._masked("load", offset, count, kind)
                builder.store(call(builder, name, kind, *arguments, kind(None)), slot)
        return builder.load(slot)

    def write_some(self, offset: Any, count: Any, value: Any) -> None:
        builder, lanes = self.builder, INT64(value.type.count)
        with builder.if_else(builder.icmp_signed(">=", count, lanes), True) as (full, part):
            with full:
                self.write(offset, value)
            with part:
                name, arguments = self._masked("store", offset, count, value.type)
                call(builder, name, ir.VoidType(), value, *arguments)

    def _masked(self, verb: str, offset: Any, count: Any, kind: Any) -> tuple[str, list[Any]]:
        self.check(offset, count)
        mask = lanes_between(self.builder, INT64(0), count, kind.count)
        arguments = [self.pointer(offset, kind), INT32(self.align), mask]
        return f"llvm.masked.{verb}.{suffix(kind)}.p0", arguments

    def slice_offsets(self, offset: Any, stride: Any, slices: int) -> list[Any]:
        builder = self.builder
        return [builder.add(offset, builder.mul(stride, INT64(k))) for k in range(slices)]


def join(builder: Any, parts: list[Any]) -> Any:
    """Vectors of one width, laid end to end."""
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [shuffle(builder, parts[k], parts[k + 1], order) for k in range(0, len(parts), 2)]
    return parts[0]


def interleaving(lanes: int, start: int = 0) -> list[int]:
    """The order that takes lanes from two vectors in turn, from lane `start` on."""
    return [start + lane // 2 + lanes * (lane % 2) for lane in range(lanes)]


@typed
def load(_: Any, array: Any, offset: Any, count: Any, lanes: Any) -> Any:
    """Up to `count` values from `offset` on, and zeros in the remaining lanes."""
    result = Vector(array.dtype, constant(lanes))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return Access(context, builder, array, values[0]).read_some(
            values[1], values[2], result.lanes
        )

    return result(array, OFFSET, OFFSET, lanes), emit


@typed
def store(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Write up to `count` lanes from `offset` on."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        Access(context, builder, array, values[0]).write_some(*values[1:])

    return types.void(array, OFFSET, OFFSET, vector), emit


@typed
def add_to_slices(
    _: Any, array: Any, offset: Any, stride: Any, count: Any, vector: Any, slices: Any
) -> Any:
    """Add each slice's part of `vector` to up to `count` values of that slice."""
    lanes = vector.lanes // constant(slices)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        access, count, wide = Access(context, builder, array, values[0]), values[3], values[4]
        for k, offset in enumerate(access.slice_offsets(values[1], values[2], constant(slices))):
            part = shuffle(builder, wide, wide, range(k * lanes, (k + 1) * lanes))
            summed = builder.fadd(access.read_some(offset, count, lanes), part)
            access.write_some(offset, count, summed)

    return types.void(array, OFFSET, OFFSET, OFFSET, vector, slices), emit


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
        access, parts = Access(context, builder, array, values[0]), []
        for offset in access.slice_offsets(values[1], values[2], constant(slices)):
            starts = access.slice_offsets(offset, INT64(lanes), constant(registers))
            parts.append(_permute(builder, [access.read(at, lanes) for at in starts], values[3]))
        return join(builder, parts)

    result = Vector(array.dtype, lanes * constant(slices))
    return result(array, OFFSET, OFFSET, index, registers, slices), emit


@typed
def pick(_: Any, window: Any, index: Any) -> Any:
    """`window[index]`, for a window of two registers."""
    lanes = index.lanes

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        halves = range(lanes), range(lanes, 2 * lanes)
        tables = [shuffle(builder, values[0], values[0], half) for half in halves]
        return _permute(builder, tables, values[1])

    return Vector(window.dtype, lanes)(window, index), emit


@typed
def transpose_tile(
    _: Any, source: Any, start: Any, pitch: Any, target: Any, to: Any, to_pitch: Any, lanes: Any
) -> Any:
    """Copy a square tile of side `lanes`, turning rows into columns."""
    side = constant(lanes)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        reader = Access(context, builder, source, values[0])
        writer = Access(context, builder, target, values[3])
        rows = [reader.read(at, side) for at in reader.slice_offsets(values[1], values[2], side)]
        for _ in range(side.bit_length() - 1):
            rows = [
                shuffle(builder, rows[k], rows[k + side // 2], interleaving(side, half))
                for k in range(side // 2)
                for half in (0, side // 2)
            ]
        for at, row in zip(writer.slice_offsets(values[4], values[5], side), rows, strict=True):
            writer.write(at, row)

    return types.void(source, OFFSET, OFFSET, target, OFFSET, OFFSET, lanes), emit
