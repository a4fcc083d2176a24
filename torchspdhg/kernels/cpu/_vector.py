"""A SIMD vector type for Numba, with arithmetic.

Scalars broadcast, and a vector repeats to match a wider one, so weights computed for one slice
apply to several. Widths are compile-time constants; LLVM maps them onto whatever registers exist.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

INT32 = ir.IntType(32)


class Vector(types.Type):
    """`lanes` values of one type."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    """Pick lanes from two vectors laid end to end."""
    order = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(order))(order))


def broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    """One value in every lane."""
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, INT32(0))
    return shuffle(builder, single, single, [0] * lanes)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def suffix(vector: Any) -> str:
    """How an overloaded LLVM intrinsic names a vector type."""
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _widen(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if not isinstance(given, Vector):
        return broadcast(builder, context.cast(builder, value, given, wanted.dtype), wanted.lanes)
    return shuffle(builder, value, value, (lane % given.lanes for lane in range(wanted.lanes)))


def _register(functions: tuple[Any, ...], on_floats: Any, on_integers: Any = None) -> None:
    def infer(_: Any) -> Any:
        def typer(left: Any, right: Any) -> Vector | None:
            vectors = [side for side in (left, right) if isinstance(side, Vector)]
            return max(vectors, key=lambda vector: vector.lanes, default=None)

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = signature.return_type
        sides = zip(values, signature.args, strict=True)
        emit = on_floats if isinstance(result.dtype, types.Float) else on_integers
        return emit(builder, *(_widen(context, builder, *side, result) for side in sides))

    for function in functions:
        type_callable(function)(infer)
        for sides in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *sides)(lower)


def _contracting(name: str) -> Any:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _selecting(comparison: str) -> Any:
    # A NaN on the left survives, so that divergence shows.
    return lambda builder, left, right: builder.select(
        builder.fcmp_ordered(comparison, right, left), right, left
    )


def maximum(left: Any, right: Any) -> Any:
    """The larger value in each lane. Only kernels can call it."""
    raise TypeError("maximum works on vectors inside a kernel")


def minimum(left: Any, right: Any) -> Any:
    """The smaller value in each lane. Only kernels can call it."""
    raise TypeError("minimum works on vectors inside a kernel")


_register((operator.add, operator.iadd), _contracting("fadd"), ir.IRBuilder.add)
_register((operator.sub, operator.isub), _contracting("fsub"), ir.IRBuilder.sub)
_register((operator.mul, operator.imul), _contracting("fmul"), ir.IRBuilder.mul)
_register((operator.truediv,), ir.IRBuilder.fdiv)
_register((operator.and_,), None, ir.IRBuilder.and_)
_register((operator.rshift,), None, ir.IRBuilder.lshr)
_register((maximum,), _selecting(">"))
_register((minimum,), _selecting("<"))

typed = intrinsic(prefer_literal=True)


def constant(argument: Any) -> int:
    """The value of a compile-time integer."""
    return int(argument.literal_value)


@typed
def filled(_: Any, like: Any, value: Any, lanes: Any) -> Any:
    """`value` in every lane, in the element type of the array `like`."""
    result = Vector(like.dtype, constant(lanes))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, values[1], signature.args[1], result)

    return result(like, value, lanes), emit


@typed
def counting(_: Any, like: Any, lanes: Any) -> Any:
    """0, 1, 2, … in the element type of the array `like`."""
    result = Vector(like.dtype, constant(lanes))

    def emit(context: Any, *_: Any) -> Any:
        return context.get_value_type(result)(list(range(result.lanes)))

    return result(like, lanes), emit


@typed
def truncate(_: Any, vector: Any) -> Any:
    """Floats to int32, towards zero."""
    result = Vector(types.int32, vector.lanes)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fptosi(values[0], context.get_value_type(result))

    return result(vector), emit


@typed
def as_floats(_: Any, like: Any, vector: Any) -> Any:
    """Integers, or wider floats, to the element type of the array `like`."""
    result = Vector(like.dtype, vector.lanes)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convert = builder.fptrunc if isinstance(vector.dtype, types.Float) else builder.sitofp
        return convert(values[1], context.get_value_type(result))

    return result(like, vector), emit


@typed
def sqrt(_: Any, vector: Any) -> Any:
    """The square root of each lane."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return call(builder, f"llvm.sqrt.{suffix(values[0].type)}", values[0].type, values[0])

    return vector(vector), emit


@typed
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = values[0]
        while (lanes := value.type.count) > 1:
            halves = range(lanes // 2), range(lanes // 2, lanes)
            value = builder.fadd(*(shuffle(builder, value, value, half) for half in halves))
        return builder.extract_element(value, INT32(0))

    return vector.dtype(vector), emit


@typed
def shifted_in(_: Any, previous: Any, current: Any) -> Any:
    """Each lane's left neighbour: the last of `previous`, then all but the last of `current`."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return shuffle(
            builder, values[0], values[1], range(current.lanes - 1, 2 * current.lanes - 1)
        )

    return current(previous, current), emit


def lanes_between(builder: Any, first: Any, last: Any, lanes: int) -> Any:
    """A mask of the lanes from `first` up to `last`, both 64-bit scalars."""
    lane = ir.VectorType(INT32, lanes)(list(range(lanes)))
    first, last = (broadcast(builder, builder.trunc(end, INT32), lanes) for end in (first, last))
    return builder.and_(
        builder.icmp_signed(">=", lane, first), builder.icmp_signed("<", lane, last)
    )


@typed
def leading(_: Any, vector: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros after them."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value, count = values
        mask = lanes_between(builder, count.type(0), count, vector.lanes)
        return builder.select(mask, value, value.type(None))

    return vector(vector, types.int64), emit
