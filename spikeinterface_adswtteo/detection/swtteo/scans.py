"""Vector operations along consecutive samples, in portable LLVM code.

numba's own vectoriser is slow on the short loops of sparse detection. It spends its time in scalar remainders, and
cannot turn comparisons into a bit mask. Here every sample goes through the same instructions, which also makes the
results independent of where a chunk starts.

numba's cache does not notice a change to this file. Delete the ``__pycache__`` folders after editing it.
"""

import math
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..._core.simd.llvm import fold, intrinsic, larger, repeat, vector_at

FIR_LANES = 32
SCAN_LANES = 64


@intrinsic
def fir_lanes(typing_context: Any, source: Any, start: Any, taps: Any, step: Any, target: Any) -> Any:
    """``target[start + i] = sum(taps[m] * source[start + i + m * step])`` for ``i`` below `FIR_LANES`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source_data, first, taps_data, stride, target_data = arguments
        vector = ir.VectorType(context.get_data_type(source.dtype), FIR_LANES)
        taps_array = context.make_array(taps)(context, builder, taps_data)
        total = cgutils.alloca_once_value(builder, vector([0.0] * FIR_LANES))
        with cgutils.for_range(builder, taps_array.nitems) as loop:
            tap = repeat(builder, builder.load(builder.gep(taps_array.data, [loop.index])), FIR_LANES)
            index = builder.add(first, builder.mul(loop.index, stride))
            values = builder.load(vector_at(context, builder, source, source_data, index, FIR_LANES), align=1)
            product = builder.fmul(tap, values, flags=("contract",))
            builder.store(builder.fadd(builder.load(total), product, flags=("contract",)), total)
        builder.store(builder.load(total), vector_at(context, builder, target, target_data, first, FIR_LANES), align=1)
        return context.get_dummy_value()

    return types.void(source, types.intp, taps, types.intp, target), generate


@intrinsic
def largest_of_lanes(typing_context: Any, values: Any, size: Any) -> Any:
    """Return the largest of ``values[:size]``, ignoring NaN. ``size`` must be a multiple of `FIR_LANES`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lowest = ir.VectorType(context.get_data_type(values.dtype), FIR_LANES)([-math.inf] * FIR_LANES)
        best = cgutils.alloca_once_value(builder, lowest)
        zero, step = (context.get_constant(types.intp, number) for number in (0, FIR_LANES))
        with cgutils.for_range_slice(builder, zero, arguments[1], step) as (index, _):
            vector = builder.load(vector_at(context, builder, values, arguments[0], index, FIR_LANES), align=1)
            builder.store(larger(builder, vector, builder.load(best)), best)
        return fold(builder, builder.load(best), partial(larger, builder))

    return values.dtype(values, types.intp), generate


@intrinsic
def reaching_lanes(typing_context: Any, values: Any, start: Any, level: Any) -> Any:
    """Return a bit mask of the `FIR_LANES` values from ``start`` that are NaN or at least ``level``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.load(vector_at(context, builder, values, arguments[0], arguments[1], FIR_LANES), align=1)
        matches = builder.fcmp_unordered(">=", vector, repeat(builder, arguments[2], FIR_LANES))
        return builder.zext(builder.bitcast(matches, ir.IntType(FIR_LANES)), ir.IntType(64))

    return types.int64(values, types.intp, values.dtype), generate


@intrinsic
def outside_lanes(typing_context: Any, values: Any, start: Any, lows: Any, highs: Any, bounds_start: Any) -> Any:
    """Return a bit mask of the `SCAN_LANES` values that are NaN or outside their bounds. The arrays share a dtype."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sample, low, high = (
            builder.load(
                vector_at(context, builder, signature.args[array], arguments[array], arguments[index], SCAN_LANES),
                align=1,
            )
            for array, index in ((0, 1), (2, 4), (3, 4))
        )
        compare = builder.fcmp_unordered if isinstance(values.dtype, types.Float) else builder.icmp_signed
        return builder.bitcast(builder.or_(compare("<", sample, low), compare(">", sample, high)), ir.IntType(64))

    return types.int64(values, types.intp, lows, highs, types.intp), generate
