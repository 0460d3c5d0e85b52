"""Helpers that generate LLVM code for the vector operations, and the instructions `prefetch` and `lowest_bit`."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# Type checkers would expect callers to pass the typing context, which numba passes itself.
intrinsic: Any = extending.intrinsic

INT32 = ir.IntType(32)


def repeat(builder: Any, value: Any, lanes: int) -> Any:
    """Return a vector with ``value`` in each of its lanes."""
    vector = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, INT32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, lanes)(None))


def fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Reduce a vector by repeatedly combining its halves, so that the order is the same on every processor."""
    while (half := vector.type.count // 2) > 0:
        picks = [ir.VectorType(INT32, half)(list(range(first, first + half))) for first in (0, half)]
        vector = combine(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, INT32(0))


def larger(builder: Any, first: Any, second: Any) -> Any:
    """Return the larger value in each lane, or ``second`` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def vector_at(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int) -> Any:
    """Return a pointer to ``lanes`` consecutive items of a contiguous array, starting at a flat index."""
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def call_llvm(builder: Any, name: str, result_type: Any, arguments: list[Any]) -> Any:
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
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, into_second_level, as_data])

    return types.void(array, types.intp, types.intp), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero integer."""
    return mask(mask), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)
