"""The band-pass's vector operations, on one sample of 16 channels.

A recursive filter runs along time, so numba does not vectorise it. Looping over channels inside each time step
does, but moves the filter's state through memory at every sample. With these the state stays in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .._vectors import INT32, LANES, Lanes, call_llvm, intrinsic, repeat, type_suffix


def _locate(context: Any, builder: Any, array_type: Any, arguments: list[Any]) -> tuple[Any, Any, Any, Any]:
    """Return the vector type, its address, whether every lane lies within the row, and the mask of those that do."""
    array, row, column = context.make_array(array_type)(context, builder, arguments[0]), arguments[1], arguments[2]
    vector_type = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    offset = builder.mul(row, builder.extract_value(array.strides, 0))
    address = cgutils.pointer_add(builder, builder.gep(array.data, [column]), offset, vector_type.as_pointer())
    remaining = builder.trunc(builder.sub(builder.extract_value(array.shape, 1), column), INT32)
    lane_numbers = ir.Constant(ir.VectorType(INT32, LANES), list(range(LANES)))
    mask = builder.icmp_signed("<", lane_numbers, repeat(builder, remaining))
    return vector_type, address, builder.icmp_signed(">=", remaining, INT32(LANES)), mask


def _convert(context: Any, builder: Any, vector: Any, source: Any, target: Any) -> Any:
    target_type = ir.VectorType(context.get_value_type(target), LANES)
    if not isinstance(source, types.Float):
        return (builder.sitofp if source.signed else builder.uitofp)(vector, target_type)
    return (builder.fpext if source.bitwidth < target.bitwidth else builder.fptrunc)(vector, target_type)


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column : column + 16]`` as floats that hold it exactly, zero past the end of a contiguous row."""
    exact = types.float32 if array.dtype == types.float32 or array.dtype.bitwidth <= 16 else types.float64

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        vector_type, address, is_whole, mask = _locate(context, builder, array, arguments)
        slot = cgutils.alloca_once(builder, vector_type)
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(builder.load(address, align=1), slot)
            with partial:
                operands = [address, INT32(1), mask, vector_type(None)]
                name = f"llvm.masked.load.{type_suffix(array.dtype)}.p0"
                builder.store(call_llvm(builder, name, vector_type, operands), slot)
        return _convert(context, builder, builder.load(slot), array.dtype, exact)

    return Lanes(exact)(array, types.intp, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Write to ``array[row, column : column + 16]``, and nothing past the end of the contiguous row."""

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> None:
        _, address, is_whole, mask = _locate(context, builder, array, arguments)
        vector = _convert(context, builder, arguments[3], lanes.dtype, array.dtype)
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(vector, address, align=1)
            with partial:
                name = f"llvm.masked.store.{type_suffix(array.dtype)}.p0"
                call_llvm(builder, name, ir.VoidType(), [vector, address, INT32(1), mask])

    return types.void(array, types.intp, types.intp, lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask for ``array[row, column]`` to be brought into the cache. Harmless past the end of the array."""

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> None:
        address = builder.bitcast(_locate(context, builder, array, arguments)[1], cgutils.voidptr_t)
        for_reading, into_second_level, as_data = INT32(0), INT32(2), INT32(1)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, into_second_level, as_data])

    return types.void(array, types.intp, types.intp), generate


@intrinsic
def like(_: Any, array: Any, value: Any) -> Any:
    """Lanes, or a number repeated in every lane, in the precision of ``array``."""

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        if isinstance(value, Lanes):
            return _convert(context, builder, arguments[1], value.dtype, array.dtype)
        return repeat(builder, context.cast(builder, arguments[1], value, array.dtype))

    return Lanes(array.dtype)(array, value), generate


@intrinsic
def keep_if_less(_: Any, lanes: Any, left: Any, right: Any) -> Any:
    """``lanes`` where ``left < right``, and zero elsewhere, also where either is NaN."""

    def generate(_context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[1:]), arguments[0], arguments[0].type(None))

    return lanes(lanes, left, right), generate
