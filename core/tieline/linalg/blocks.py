"""A 2x2 block as a value inside kernels, held in one vector register.

Blocks support `+`, `-`, `@`, `.T`, and `*` entry by entry. They live in C-ordered float64 arrays of shape
(count, 2, 2). A block can also hold two rows of an array of pairs, such as two complex numbers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, overload_attribute, register_model

_VECTOR, _PAIR = ir.VectorType(ir.DoubleType(), 4), ir.VectorType(ir.DoubleType(), 2)
_FUSED = ("contract",)


class _BlockType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Block")


class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block_type: Any) -> None:
        super().__init__(manager, block_type, _VECTOR)


register_model(_BlockType)(_BlockModel)
_BLOCK = _BlockType()


def _lanes(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)


def _shuffled(builder: Any, block: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(block, block, _lanes(lanes))


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if signature.args[0].layout != "C":
        raise TypeError("Blocks are read from C-ordered arrays only.")
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = _data(context, builder, signature, arguments)
    slot = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [slot])


def _load(_: Any, array: Any, slot: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _BLOCK(array, slot), emit


def _store(_: Any, array: Any, slot: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, slot, value), emit


def _block(_: Any, top_left: Any, top_right: Any, bottom_left: Any, bottom_right: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane, number in enumerate(arguments):
            vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
        return vector

    return _BLOCK(*[types.float64] * 4), emit


def _rearranging(*lanes: int) -> Any:
    def typed(_: Any, value: Any) -> Any:
        return _BLOCK(value), lambda _context, builder, _signature, arguments: _shuffled(
            builder, arguments[0], [*lanes]
        )

    return intrinsic(typed)


def _rounded_times(_: Any, left: Any, right: Any) -> Any:
    """`*`, but never fused with a sum that follows."""
    return _BLOCK(left, right), lambda _context, builder, _signature, arguments: builder.fmul(*arguments)


def _times_error(_: Any, left: Any, right: Any, product: Any) -> Any:
    """What `rounded_times` rounded away, exactly."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), "llvm.fma.v4f64"
        )
        return builder.call(fused, [*arguments[:2], builder.fneg(arguments[2])])

    return _BLOCK(left, right, product), emit


def _transposed_product(_: Any, straight: Any, crossed: Any) -> Any:
    """A.T @ B, from A * B and A * swapped_columns(B). Those two can be summed first, with no transposing."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        upper, lower = (builder.shuffle_vector(*arguments, _lanes(lanes)) for lanes in ([0, 4, 5, 1], [2, 6, 7, 3]))
        return builder.fadd(upper, lower)

    return _BLOCK(straight, crossed), emit


def _pair_address(context: Any, builder: Any, signature: Any, arguments: Any, index: int = 1) -> Any:
    data = _data(context, builder, signature, arguments)
    row = context.cast(builder, arguments[index], signature.args[index], types.intp)
    return builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [row])


def _two_rows(_: Any, vector: Any, upper: Any, lower: Any) -> Any:
    """The block whose rows are vector[upper] and vector[lower]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = (builder.load(_pair_address(context, builder, signature, arguments, at), align=8) for at in (1, 2))
        return builder.shuffle_vector(*rows, _lanes([0, 1, 2, 3]))

    return _BLOCK(vector, upper, lower), emit


def _writing_two_rows(*, adds: bool) -> Any:
    """The reverse of `two_rows`. The upper row is written first."""

    def typed(_: Any, vector: Any, upper: Any, lower: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            for at, lanes in ((1, [0, 1]), (2, [2, 3])):
                address = _pair_address(context, builder, signature, arguments, at)
                row = _shuffled(builder, arguments[3], lanes)
                builder.store(builder.fadd(builder.load(address, align=8), row) if adds else row, address, align=8)
            return context.get_dummy_value()

        return types.void(vector, upper, lower, value), emit

    return intrinsic(typed)


def _subtract_product(_: Any, vector: Any, row: Any, left: Any, right: Any) -> Any:
    """vector[row] -= left @ x, where both rows of `right` are x."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, terms = _pair_address(context, builder, signature, arguments), builder.fmul(*arguments[2:])
        product = builder.fadd(_shuffled(builder, terms, [0, 2]), _shuffled(builder, terms, [1, 3]))
        builder.store(builder.fsub(builder.load(address, align=8), product), address, align=8)
        return context.get_dummy_value()

    return types.void(vector, row, left, right), emit


def _scaled_rows(_: Any, vector: Any, row: Any, value: Any) -> Any:
    """diag(vector[row]) @ value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = builder.load(_pair_address(context, builder, signature, arguments), align=8)
        return builder.fmul(_shuffled(builder, pair, [0, 0, 1, 1]), arguments[2], flags=_FUSED)

    return _BLOCK(vector, row, value), emit


def _column_sum(_: Any, value: Any, column: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        sums = builder.fadd(_shuffled(builder, arguments[0], [0, 1]), _shuffled(builder, arguments[0], [2, 3]))
        return builder.extract_element(sums, arguments[1])

    return types.float64(value, types.intp), emit


def _entry(_: Any, value: Any, lane: Any) -> Any:
    """One of the four numbers, counted by rows."""
    return types.float64(value, types.intp), lambda _context, builder, _, arguments: builder.extract_element(*arguments)


def _prefetching(distance: int) -> Any:
    """Ask the cache for what lies so many bytes from a block or a pair. That may be outside their array.

    The processor's own prefetcher stops at each page, and a factor is larger than its nearer caches.
    """

    def typed(_: Any, array: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            here = (_address if array.ndim == 3 else _pair_address)(context, builder, signature, arguments)
            whole = ir.IntType(32)
            address = builder.gep(builder.bitcast(here, cgutils.voidptr_t), [whole(distance)])
            form = ir.FunctionType(ir.VoidType(), [address.type, whole, whole, whole])
            for_reading = whole(0), whole(3), whole(1)
            builder.call(
                cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0"), [address, *for_reading]
            )
            return context.get_dummy_value()

        return types.void(array, row), emit

    return intrinsic(typed)


fetch, fetch_ahead, fetch_behind = _prefetching(0), _prefetching(4096), _prefetching(-4096)
two_rows: Any = intrinsic(_two_rows)
set_two_rows, add_to_two_rows = _writing_two_rows(adds=False), _writing_two_rows(adds=True)
subtract_product: Any = intrinsic(_subtract_product)
scaled_rows: Any = intrinsic(_scaled_rows)
column_sum: Any = intrinsic(_column_sum)
entry: Any = intrinsic(_entry)
rounded_times: Any = intrinsic(_rounded_times)
times_error: Any = intrinsic(_times_error)
swapped_columns = _rearranging(1, 0, 3, 2)
# A @ B is left_columns(A) * upper_rows(B) + right_columns(A) * lower_rows(B).
left_columns, right_columns = _rearranging(0, 0, 2, 2), _rearranging(1, 1, 3, 3)
upper_rows, lower_rows = _rearranging(0, 1, 0, 1), _rearranging(2, 3, 2, 3)
transposed_product: Any = intrinsic(_transposed_product)
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
block: Any = intrinsic(_block)
_transpose = _rearranging(0, 2, 1, 3)
overload_attribute(_BlockType, "T")(lambda value: lambda value: _transpose(value))


def _product(builder: Any, left: Any, right: Any) -> Any:
    first = builder.fmul(_shuffled(builder, left, [0, 0, 2, 2]), _shuffled(builder, right, [0, 1, 0, 1]), flags=_FUSED)
    second = builder.fmul(_shuffled(builder, left, [1, 1, 3, 3]), _shuffled(builder, right, [2, 3, 2, 3]), flags=_FUSED)
    return builder.fadd(first, second, flags=_FUSED)


def _define(symbol: Any, instruction: Callable[[Any, Any, Any], Any]) -> None:
    def typed(_: Any, left: Any, right: Any) -> Any:
        return _BLOCK(left, right), lambda _context, builder, _signature, arguments: instruction(builder, *arguments)

    operation: Any = intrinsic(typed)
    overload(symbol)(lambda left, right: (lambda left, right: operation(left, right)) if left == _BLOCK else None)


_define(operator.add, lambda builder, left, right: builder.fadd(left, right, flags=_FUSED))
_define(operator.sub, lambda builder, left, right: builder.fsub(left, right, flags=_FUSED))
_define(operator.mul, lambda builder, left, right: builder.fmul(left, right, flags=_FUSED))
_define(operator.matmul, _product)
