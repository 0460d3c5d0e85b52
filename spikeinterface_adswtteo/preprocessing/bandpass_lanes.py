"""A numba type that holds one sample of 16 channels, and that LLVM maps to the machine's vector registers.

A recursive filter runs along time, so numba does not vectorise it. Looping over channels inside each time step
does, but moves the filter's state through memory at every sample. With this type the state stays in registers.
numba's disk cache watches only the file of a kernel: after a change here, touch ``bandpass_kernel.py``.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Type checkers would expect callers to pass the typing context, which numba passes itself.
intrinsic: Any = extending.intrinsic

NUM_LANES = 16
_INT32 = ir.IntType(32)


class Lanes(types.Type):
    """`NUM_LANES` floats of one precision."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), NUM_LANES))


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, NUM_LANES), None)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, NUM_LANES), None))


def _call(builder: Any, name: str, result_type: Any, arguments: list[Any]) -> Any:
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def _suffix(dtype: Any) -> str:
    return f"v{NUM_LANES}{'f' if isinstance(dtype, types.Float) else 'i'}{dtype.bitwidth}"


def _locate(context: Any, builder: Any, array_type: Any, arguments: list[Any]) -> tuple[Any, Any, Any, Any]:
    """Return the vector type, its address, whether every lane lies within the row, and the mask of those that do."""
    array, row, column = context.make_array(array_type)(context, builder, arguments[0]), arguments[1], arguments[2]
    vector_type = ir.VectorType(context.get_data_type(array_type.dtype), NUM_LANES)
    offset = builder.mul(row, builder.extract_value(array.strides, 0))
    address = cgutils.pointer_add(builder, builder.gep(array.data, [column]), offset, vector_type.as_pointer())
    remaining = builder.trunc(builder.sub(builder.extract_value(array.shape, 1), column), _INT32)
    lane_numbers = ir.Constant(ir.VectorType(_INT32, NUM_LANES), list(range(NUM_LANES)))
    mask = builder.icmp_signed("<", lane_numbers, _repeat(builder, remaining))
    return vector_type, address, builder.icmp_signed(">=", remaining, _INT32(NUM_LANES)), mask


def _convert(context: Any, builder: Any, vector: Any, source: Any, target: Any) -> Any:
    target_type = ir.VectorType(context.get_value_type(target), NUM_LANES)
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
                operands = [address, _INT32(1), mask, vector_type(None)]
                name = f"llvm.masked.load.{_suffix(array.dtype)}.p0"
                builder.store(_call(builder, name, vector_type, operands), slot)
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
                name = f"llvm.masked.store.{_suffix(array.dtype)}.p0"
                _call(builder, name, ir.VoidType(), [vector, address, _INT32(1), mask])

    return types.void(array, types.intp, types.intp, lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask for ``array[row, column]`` to be brought into the cache. Harmless past the end of the array."""

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> None:
        address = builder.bitcast(_locate(context, builder, array, arguments)[1], cgutils.voidptr_t)
        for_reading, into_second_level, as_data = _INT32(0), _INT32(2), _INT32(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, into_second_level, as_data])

    return types.void(array, types.intp, types.intp), generate


@intrinsic
def like(_: Any, array: Any, value: Any) -> Any:
    """Lanes, or a number repeated in every lane, in the precision of ``array``."""

    def generate(context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        if isinstance(value, Lanes):
            return _convert(context, builder, arguments[1], value.dtype, array.dtype)
        return _repeat(builder, context.cast(builder, arguments[1], value, array.dtype))

    return Lanes(array.dtype)(array, value), generate


@intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    """The absolute value of each lane."""

    def generate(_context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        return _call(builder, f"llvm.fabs.{_suffix(lanes.dtype)}", arguments[0].type, list(arguments))

    return lanes(lanes), generate


@intrinsic
def keep_if_less(_: Any, lanes: Any, left: Any, right: Any) -> Any:
    """``lanes`` where ``left < right``, and zero elsewhere, also where either is NaN."""

    def generate(_context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[1:]), arguments[0], arguments[0].type(None))

    return lanes(lanes, left, right), generate


def _define_operator(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(_context: Any, builder: Any, _: Any, arguments: list[Any]) -> Any:
            # "contract" allows a fused multiply-add, and nothing else of fastmath.
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), generate

    @overload(python_operator)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba wants the signature of the lambda
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: apply(left, right)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
