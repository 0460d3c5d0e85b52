"""Selecting between `Lanes`, dividing them and transposing them. The median across channels needs these.

numba's cache does not notice a change to this file. Delete the ``__pycache__`` folders after editing it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .lanes import LANES
from .llvm import INT32, intrinsic


def _define_choice(comparison: str) -> Any:
    @intrinsic
    def choose(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, args[0], args[1]), args[2], args[3])

        return then(left, left, then, then), generate

    return choose


# if_less(left, right, then, otherwise) chooses in each lane. A comparison with NaN gives ``otherwise``.
if_less, if_equal = _define_choice("<"), _define_choice("==")


@intrinsic
def divide(_: Any, left: Any, right: Any) -> Any:
    """Divide lane by lane."""
    return left(left, left), lambda context, builder, signature, args: builder.fdiv(*args)


def _define_interleaving(item_lanes: int, span_lanes: int) -> Any:
    """Define an operation that interleaves the items of four vectors, separately within each span of lanes."""
    # The axes are the two vectors of a pair, the spans, the halves of a span, the items, and the lanes of an item.
    lanes = np.arange(2 * LANES).reshape(2, LANES // span_lanes, 2, -1, item_lanes)

    @intrinsic
    def interleave(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
        result = types.UniTuple(first, 4)

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            def zipped(left: Any, right: Any, half: int) -> Any:
                picks = lanes[:, :, half].transpose(1, 2, 0, 3).ravel().tolist()
                return builder.shuffle_vector(left, right, ir.VectorType(INT32, LANES)(picks))

            pairs = [(zipped(args[0], args[2], half), zipped(args[1], args[3], half)) for half in (0, 1)]
            return context.make_tuple(builder, result, [zipped(*pair, half) for pair in pairs for half in (0, 1)])

        return result(first, first, first, first), generate

    return interleave


# interleave(a, b, c, d) returns a0, b0, c0, d0, a1, ... as four vectors. Applying it twice transposes 16 vectors.
interleave = _define_interleaving(1, LANES)
# Of four vectors, transpose_lanes transposes each 4 x 4 square, and transpose_quarters moves whole quarters. One after
# the other, they also transpose 16 vectors, and on AVX2 with a quarter of the instructions.
transpose_lanes, transpose_quarters = _define_interleaving(1, 4), _define_interleaving(4, LANES)
