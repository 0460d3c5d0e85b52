"""BSA's vector operations, on one float64 for each of `LANES` channels.

BSA cannot be vectorised along time, only across channels. Left to itself, the compiler keeps the running sums of
such a loop in memory.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .._vectors import LANES, Lanes, intrinsic, repeat

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
_lanes = Lanes(types.float64)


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
        return repeat(builder, args[0])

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
