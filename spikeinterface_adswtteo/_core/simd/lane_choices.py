"""Selecting between `Lanes`, dividing them and transposing them. The median across channels needs these.

numba's cache does not notice a change to this file. Delete the ``__pycache__`` folders after editing it.
"""

from typing import Any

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


@intrinsic
def interleave(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Interleave four vectors lane by lane (a0, b0, c0, d0, a1, ...), and return the result as four vectors.

    Applying this twice transposes 16 vectors.
    """
    result = types.UniTuple(first, 4)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def zipped(left: Any, right: Any, half: int) -> Any:
            picks = [half * LANES // 2 + lane // 2 + lane % 2 * LANES for lane in range(LANES)]
            return builder.shuffle_vector(left, right, ir.VectorType(INT32, LANES)(picks))

        pairs = [(zipped(args[0], args[2], half), zipped(args[1], args[3], half)) for half in (0, 1)]
        return context.make_tuple(builder, result, [zipped(*pair, half) for pair in pairs for half in (0, 1)])

    return result(first, first, first, first), generate
