"""Explicit vector (SIMD) operations for numba, written in LLVM IR. docs/vector-code.md says how to change them.

The numba type `Lanes` is a vector of 16 floats, usually one for each channel, that stays in registers.
LLVM compiles it to the vector instructions that the processor has. It is needed because recursive filters and BSA
depend on the previous sample, so numba cannot vectorise them along time. numba can vectorise a loop over channels
inside each time step, but that moves the filter's state through memory at every sample.

numba's cache does not notice a change to this file. Delete the ``__pycache__`` folders after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

# Type checkers would expect callers to pass the typing context, which numba passes itself.
intrinsic: Any = extending.intrinsic

INT32 = ir.IntType(32)
LANES = 16


def aligned_empty(num_rows: int, num_columns: int) -> np.ndarray:
    """Return an uninitialised float32 array that starts on a cache line, so that no vector straddles two lines."""
    line_bytes = 64
    block = np.empty(4 * num_rows * num_columns + line_bytes, np.uint8)
    return np.ndarray((num_rows, num_columns), np.float32, block, -block.ctypes.data % line_bytes)


def _repeat(builder: Any, value: Any) -> Any:
    """Return a vector with ``value`` in each of its lanes."""
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, INT32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, LANES)(None))


def _call_llvm(builder: Any, name: str, result_type: Any, arguments: list[Any]) -> Any:
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask the processor to load ``array[row, column]`` into its cache. An index out of bounds is harmless."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        parts = context.make_array(array)(context, builder, args[0])
        offset = builder.mul(args[1], builder.extract_value(parts.strides, 0))
        address = cgutils.pointer_add(builder, builder.gep(parts.data, [args[2]]), offset, cgutils.voidptr_t)
        for_reading, into_second_level, as_data = INT32(0), INT32(2), INT32(1)
        _call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, into_second_level, as_data])

    return types.void(array, types.intp, types.intp), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero integer."""
    return mask(mask), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)


class Lanes(types.Type):
    """A vector of 16 floats. It has the four arithmetic operators, ``abs``, and ``<=``, which gives 1 or 0."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _locate(context: Any, builder: Any, array_type: Any, args: Any) -> tuple[Any, Any, Any]:
    """Return a vector pointer to ``array[row, column]``, whether all lanes lie in the row, and a mask of those."""
    array, row, column = context.make_array(array_type)(context, builder, args[0]), args[1], args[2]
    pointer = ir.VectorType(context.get_data_type(array_type.dtype), LANES).as_pointer()
    offset = builder.mul(row, builder.extract_value(array.strides, 0))
    remaining = builder.trunc(builder.sub(builder.extract_value(array.shape, 1), column), INT32)
    mask = builder.icmp_signed("<", ir.VectorType(INT32, LANES)(list(range(LANES))), _repeat(builder, remaining))
    address = cgutils.pointer_add(builder, builder.gep(array.data, [column]), offset, pointer)
    return address, builder.icmp_signed(">=", remaining, INT32(LANES)), mask


def _convert(context: Any, builder: Any, vector: Any, source: Any, target: Any) -> Any:
    target_type = ir.VectorType(context.get_data_type(target), LANES)
    if target == types.boolean:
        return builder.zext(builder.fcmp_ordered("!=", vector, vector.type(None)), target_type)
    if not isinstance(source, types.Float):
        return (builder.sitofp if source.signed else builder.uitofp)(vector, target_type)
    return (builder.fpext if source.bitwidth < target.bitwidth else builder.fptrunc)(vector, target_type)


def _define_access(is_masked: bool) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, row: Any, column: Any) -> Any:
        exact = types.float32 if array.dtype == types.float32 or array.dtype.bitwidth <= 16 else types.float64

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            address, is_whole, mask = _locate(context, builder, array, args)
            vector = address.type.pointee
            slot = cgutils.alloca_once(builder, vector)
            with builder.if_else(is_whole if is_masked else cgutils.true_bit, likely=True) as (whole, cut):
                with whole:
                    builder.store(builder.load(address, align=1), slot)
                with cut:
                    name = f"llvm.masked.load.v{LANES}{vector.element.intrinsic_name}.p0"
                    builder.store(_call_llvm(builder, name, vector, [address, INT32(1), mask, vector(None)]), slot)
            return _convert(context, builder, builder.load(slot), array.dtype, exact)

        return Lanes(exact)(array, types.intp, types.intp), generate

    @intrinsic
    def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
            address, is_whole, mask = _locate(context, builder, array, args)
            vector = _convert(context, builder, args[3], lanes.dtype, array.dtype)
            if not is_masked:
                builder.store(vector, address, align=1)
                return
            with builder.if_else(is_whole, likely=True) as (whole, cut):
                with whole:
                    builder.store(vector, address, align=1)
                with cut:
                    name = f"llvm.masked.store.v{LANES}{vector.type.element.intrinsic_name}.p0"
                    _call_llvm(builder, name, ir.VoidType(), [vector, address, INT32(1), mask])

        return types.void(array, types.intp, types.intp, lanes), generate

    return load, store


# load(array, row, column) returns array[row, column : column + LANES] of a contiguous row, as floats that represent it
# exactly. store(array, row, column, lanes) is the reverse. Neither checks any bounds. The masked versions stop at the
# end of the row.
load, store = _define_access(is_masked=False)
load_masked, store_masked = _define_access(is_masked=True)


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Repeat ``value`` in every lane. A float32 stays float32, and any other number becomes float64."""
    dtype = value if value == types.float32 else types.float64
    return Lanes(dtype)(dtype), lambda context, builder, signature, args: _repeat(builder, args[0])


@intrinsic
def like(_: Any, array: Any, value: Any) -> Any:
    """Convert lanes to the precision of ``array``, or repeat a number in every lane in that precision."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if isinstance(value, Lanes):
            return _convert(context, builder, args[1], value.dtype, array.dtype)
        return _repeat(builder, context.cast(builder, args[1], value, array.dtype))

    return Lanes(array.dtype)(array, value), generate


def _define(function: Any, generate: Callable[..., Any], result: Callable[[Any], Any] = lambda lanes: lanes) -> Any:
    """Let kernels call ``function`` on `Lanes`, and return it.

    ``generate(builder, *vectors)`` writes its LLVM code, and ``result`` gives its type from that of the last argument.
    """

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            if arguments and all(isinstance(argument, Lanes) for argument in arguments):
                return result(arguments[-1])(*arguments)
            return None

    infer_global(function, types.Function(Typing))
    lower_builtin(function, Lanes, types.VarArg(Lanes))(lambda context, builder, _, args: generate(builder, *args))
    return function


def _operation(result: Callable[[Any], Any] = lambda lanes: lanes) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a generator of LLVM code, as in `_define`. Kernels call it without the builder."""
    return lambda generate: _define(generate, generate, result)


@_operation()
def if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Choose in each lane. A comparison with NaN gives ``otherwise``."""
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@_operation()
def if_equal(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("==", left, right), then, otherwise)


@_operation()
def keep_if_less(builder: Any, lanes: Any, left: Any, right: Any) -> Any:
    """Return ``lanes`` where ``left < right``, and zero elsewhere, including where either is NaN."""
    return if_less(builder, left, right, lanes, lanes.type(None))


@_operation()
def maximum(builder: Any, left: Any, right: Any) -> Any:
    """Return the larger value in each lane, or ``right`` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@_operation()
def clip(builder: Any, lanes: Any, low: Any, high: Any) -> Any:
    """Limit each lane to [low, high]."""
    raised = maximum(builder, lanes, low)
    return if_less(builder, raised, high, raised, high)


@_operation(lambda _: types.int64)
def less_bits(builder: Any, left: Any, right: Any) -> Any:
    """Return an integer with one bit set for each lane in which ``left < right``."""
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(LANES)), ir.IntType(64))


@_operation(lambda _: types.boolean)
def any_lane(builder: Any, lanes: Any) -> Any:
    """Return whether any lane is neither 0 nor NaN."""
    mask = builder.bitcast(builder.fcmp_ordered("!=", lanes, lanes.type(None)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


@_operation(lambda lanes: lanes.dtype)
def lane_sum(builder: Any, lanes: Any) -> Any:
    return _fold(builder, lanes, builder.fadd)


@_operation(lambda lanes: lanes.dtype)
def lane_max(builder: Any, lanes: Any) -> Any:
    return _fold(builder, lanes, lambda left, right: maximum(builder, left, right))


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Reduce a vector by repeatedly combining its halves, so that the order is the same on every processor."""
    while vector.type.count > 1:
        half = vector.type.count // 2
        picks = [ir.VectorType(INT32, half)(list(range(first, first + half))) for first in (0, half)]
        vector = combine(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, INT32(0))


@_operation(lambda lanes: types.UniTuple(lanes, 4))
def transpose_lanes(builder: Any, *vectors: Any) -> Any:
    """Transpose each 4 x 4 square of four vectors. Together with `transpose_quarters`, this transposes 16 vectors."""
    return _interleave(builder, vectors, item_lanes=1, span_lanes=4)


@_operation(lambda lanes: types.UniTuple(lanes, 4))
def transpose_quarters(builder: Any, *vectors: Any) -> Any:
    """Transpose four vectors as a 4 x 4 square whose items are their quarters."""
    return _interleave(builder, vectors, item_lanes=4, span_lanes=LANES)


def _interleave(builder: Any, vectors: Any, item_lanes: int, span_lanes: int) -> Any:
    """Interleave the items of four vectors, separately within each span of lanes."""
    # The axes are the two vectors of a pair, the spans, the halves of a span, the items, and the lanes of an item.
    lanes = np.arange(2 * LANES).reshape(2, LANES // span_lanes, 2, -1, item_lanes)

    def zipped(left: Any, right: Any, half: int) -> Any:
        picks = lanes[:, :, half].transpose(1, 2, 0, 3).ravel().tolist()
        return builder.shuffle_vector(left, right, ir.VectorType(INT32, LANES)(picks))

    pairs = [(zipped(vectors[0], vectors[2], half), zipped(vectors[1], vectors[3], half)) for half in (0, 1)]
    return cgutils.pack_array(builder, [zipped(*pair, half) for pair in pairs for half in (0, 1)])


def _absolute(builder: Any, lanes: Any) -> Any:
    return _call_llvm(builder, f"llvm.fabs.v{LANES}{lanes.type.element.intrinsic_name}", lanes.type, [lanes])


def _at_most(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<=", left, right), left.type([1.0] * LANES), left.type(None))


# "contract" allows a fused multiply-add, which rounds once. No other fastmath option is enabled.
_define(operator.add, lambda builder, left, right: builder.fadd(left, right, flags=["contract"]))
_define(operator.sub, lambda builder, left, right: builder.fsub(left, right, flags=["contract"]))
_define(operator.mul, lambda builder, left, right: builder.fmul(left, right, flags=["contract"]))
_define(operator.truediv, lambda builder, left, right: builder.fdiv(left, right))
_define(operator.le, _at_most)
_define(abs, _absolute)
