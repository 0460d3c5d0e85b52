"""The vector operations of scoring, on a float32 tile of standardised traces."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..._core.llvm import fold, intrinsic, repeat, vector_at
from ..._core.scans import SCAN_LANES

STRIP_LANES = 8
NUM_FEATURES = 4
MAX_CHANNELS = 16  # that one filter spans
FEATURE_LANES = MAX_CHANNELS * NUM_FEATURES


@intrinsic
def project_strip(typing_context: Any, tile: Any, start: Any, step: Any, basis: Any, target: Any, place: Any) -> Any:
    """Project `STRIP_LANES` adjacent channels on a basis shaped (samples, `NUM_FEATURES`).

    The window starts at the flat index ``start`` and moves on by ``step``. The result is written from
    ``target[place]`` on, shaped (`NUM_FEATURES`, `STRIP_LANES`).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile_data, first, stride, basis_data, target_data, target_first = arguments
        basis_array = context.make_array(basis)(context, builder, basis_data)
        zeros = ir.VectorType(ir.FloatType(), STRIP_LANES)([0.0] * STRIP_LANES)
        totals = [cgutils.alloca_once_value(builder, zeros) for _ in range(NUM_FEATURES)]
        with cgutils.for_range(builder, builder.extract_value(basis_array.shape, 0)) as loop:
            index = builder.add(first, builder.mul(loop.index, stride))
            values = builder.load(vector_at(context, builder, tile, tile_data, index, STRIP_LANES), align=1)
            row = builder.gep(basis_array.data, [builder.mul(loop.index, first.type(NUM_FEATURES))])
            for feature, total in enumerate(totals):
                weight = repeat(builder, builder.load(builder.gep(row, [first.type(feature)])), STRIP_LANES)
                product = builder.fmul(weight, values, flags=("contract",))
                builder.store(builder.fadd(builder.load(total), product, flags=("contract",)), total)
        for feature, total in enumerate(totals):
            index = builder.add(target_first, first.type(feature * STRIP_LANES))
            builder.store(
                builder.load(total), vector_at(context, builder, target, target_data, index, STRIP_LANES), align=1
            )
        return context.get_dummy_value()

    return types.void(tile, types.intp, types.intp, basis, target, types.intp), generate


@intrinsic
def trough_lanes(typing_context: Any, tile: Any, start: Any, step: Any, sign: Any, level: Any) -> Any:
    """A bit for each of `SCAN_LANES` values that, times ``sign``, is a local maximum in time above ``level``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tile_data, first, stride = arguments[:3]
        signs, levels = (repeat(builder, value, SCAN_LANES) for value in arguments[3:])
        before, now, after = (
            builder.fmul(signs, builder.load(vector_at(context, builder, tile, tile_data, index, SCAN_LANES), align=1))
            for index in (builder.sub(first, stride), first, builder.add(first, stride))
        )
        is_maximum = builder.and_(builder.fcmp_ordered(">", now, before), builder.fcmp_ordered(">=", now, after))
        return builder.bitcast(builder.and_(is_maximum, builder.fcmp_ordered(">", now, levels)), ir.IntType(64))

    return types.int64(tile, types.intp, types.intp, types.float32, types.float32), generate


@intrinsic
def dot_features(typing_context: Any, weights: Any, start: Any, features: Any) -> Any:
    """The dot product of `FEATURE_LANES` features with the weights from a flat index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = vector_at(context, builder, weights, arguments[0], arguments[1], FEATURE_LANES)
        right = vector_at(context, builder, features, arguments[2], arguments[1].type(0), FEATURE_LANES)
        return fold(builder, builder.fmul(builder.load(left, align=1), builder.load(right, align=1)), builder.fadd)

    return types.float32(weights, types.intp, features), generate
