"""A numba value that holds one float64 for each of `LANES` channels, in vector registers.

BSA cannot be vectorised along time, only across channels. Left to itself, the compiler keeps the running sums of
such a loop in memory. LLVM lowers these vectors to whatever the processor has, so no instruction set is assumed.

Numba does not notice a change to this file: delete ``__pycache__`` after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which type checkers cannot know

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType(name=f"adswtteo_float64x{LANES}")
register_model(_LanesType)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _VECTOR))


def _constant(value: float) -> ir.Constant:
    return ir.Constant(_VECTOR, [value] * LANES)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: ir.VectorType) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, signature.args[0], array, args[1:3])
    return builder.bitcast(first, vector.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column : column + LANES]`` of a C-contiguous float64 array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _VECTOR), align=8)

    return _lanes(array, types.intp, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, column: Any, values: Any) -> Any:
    """The reverse of `load`. A bool array takes lanes that hold 0 or 1."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = args[3]
        if array.dtype == types.boolean:
            vector = builder.zext(builder.fcmp_ordered("!=", vector, _constant(0.0)), _BYTES)
        builder.store(vector, _address(context, builder, signature, args, vector.type), align=1)

    return types.void(array, types.intp, types.intp, _lanes), generate


@intrinsic
def broadcast(typing_context: Any, value: Any) -> Any:
    """``value`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.insert_element(_constant(0.0), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))

    return _lanes(types.float64), generate


@intrinsic
def clip(typing_context: Any, values: Any, low: Any, high: Any) -> Any:
    """``values`` limited to [low, high], lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[0], args[1])
        return builder.select(builder.fcmp_ordered("<", raised, args[2]), raised, args[2])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def any_lane(typing_context: Any, values: Any) -> Any:
    """Whether any lane is not 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("!=", args[0], _constant(0.0)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return types.boolean(_lanes), generate


def _define_binary(operation: Callable[..., Any], generate: Callable[..., Any]) -> None:
    type_callable(operation)(lambda context: lambda left, right: _lanes if left == right == _lanes else None)
    lower_builtin(operation, _lanes, _lanes)(lambda context, builder, signature, args: generate(builder, *args))


def _absolute(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    function_type = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, f"llvm.fabs.v{LANES}f64"), args)


def _at_most(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<=", left, right), _constant(1.0), _constant(0.0))


# "contract" lets a - b * c become one instruction, which rounds once where two would round twice.
_define_binary(operator.mul, lambda builder, left, right: builder.fmul(left, right, flags=["contract"]))
_define_binary(operator.sub, lambda builder, left, right: builder.fsub(left, right, flags=["contract"]))
_define_binary(operator.add, lambda builder, left, right: builder.fadd(left, right))
_define_binary(operator.le, _at_most)
type_callable(abs)(lambda context: lambda value: _lanes if value == _lanes else None)
lower_builtin(abs, _lanes)(_absolute)
