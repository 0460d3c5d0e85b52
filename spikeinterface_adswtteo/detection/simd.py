"""Three vector operations, in portable LLVM code.

numba's own vectoriser does badly on the short loops of sparse detection: it spends its time in scalar remainders,
and cannot turn comparisons into a bit mask. Here every sample also goes through the same instructions, so no result
depends on where a chunk starts.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

FIR_LANES = 32
SCAN_LANES = 64


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int) -> Any:
    """Point at ``lanes`` consecutive items of a contiguous array, from a flat index on."""
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def fir_lanes(typing_context: Any, source: Any, start: Any, taps: Any, step: Any, target: Any) -> Any:
    """``target[start + i] = sum(taps[m] * source[start + i + m * step])`` for ``i`` below `FIR_LANES`, in float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source_data, first, taps_data, stride, target_data = arguments
        vector = ir.VectorType(ir.DoubleType(), FIR_LANES)
        taps_array = context.make_array(taps)(context, builder, taps_data)
        total = cgutils.alloca_once_value(builder, vector([0.0] * FIR_LANES))
        with cgutils.for_range(builder, taps_array.nitems) as loop:
            tap = builder.load(builder.gep(taps_array.data, [loop.index]))
            tap = builder.insert_element(vector(ir.Undefined), tap, ir.IntType(32)(0))
            tap = builder.shuffle_vector(tap, tap, ir.VectorType(ir.IntType(32), FIR_LANES)([0] * FIR_LANES))
            index = builder.add(first, builder.mul(loop.index, stride))
            values = builder.load(_pointer(context, builder, source, source_data, index, FIR_LANES), align=1)
            product = builder.fmul(tap, values, flags=("contract",))
            builder.store(builder.fadd(builder.load(total), product, flags=("contract",)), total)
        builder.store(builder.load(total), _pointer(context, builder, target, target_data, first, FIR_LANES), align=1)
        return context.get_dummy_value()

    return types.void(source, types.intp, taps, types.intp, target), generate


@intrinsic
def outside_lanes(typing_context: Any, values: Any, start: Any, lows: Any, highs: Any, bounds_start: Any) -> Any:
    """A bit for each of `SCAN_LANES` values that is NaN or outside its bounds. All three arrays share a dtype."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sample, low, high = (
            builder.load(
                _pointer(context, builder, signature.args[array], arguments[array], arguments[index], SCAN_LANES),
                align=1,
            )
            for array, index in ((0, 1), (2, 4), (3, 4))
        )
        if isinstance(values.dtype, types.Float):
            compare = builder.fcmp_unordered
        else:
            compare = builder.icmp_signed if values.dtype.signed else builder.icmp_unsigned
        return builder.bitcast(builder.or_(compare("<", sample, low), compare(">", sample, high)), ir.IntType(64))

    return types.int64(values, types.intp, lows, highs, types.intp), generate


@intrinsic
def lowest_bit(typing_context: Any, mask: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate
