"""What the kernels' explicit vector code shares. LLVM lowers it to whatever the processor has.

numba's cache does not notice a change to this file: delete ``__pycache__`` after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Type checkers would expect callers to pass the typing context, which numba passes itself.
intrinsic: Any = extending.intrinsic

LANES = 16
INT32 = ir.IntType(32)


class Lanes(types.Type):
    """A numba value of `LANES` floats, one for each channel, that stays in vector registers.

    It takes ``+``, ``-``, ``*``, ``abs`` and ``<=``, which gives 1 or 0 in each lane.
    """

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def repeat(builder: Any, value: Any, lanes: int = LANES) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, INT32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, lanes)(None))


def fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Reduce a vector by halves, an order that is the same on every processor."""
    while (half := vector.type.count // 2) > 0:
        picks = [ir.VectorType(INT32, half)(list(range(first, first + half))) for first in (0, half)]
        vector = combine(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, INT32(0))


def vector_at(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int) -> Any:
    """Point at ``lanes`` consecutive items of a contiguous array, from a flat index on."""
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), lanes)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def call_llvm(builder: Any, name: str, result_type: Any, arguments: list[Any]) -> Any:
    function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def type_suffix(dtype: Any) -> str:
    """How the names of LLVM's functions spell a vector of this dtype."""
    return f"v{LANES}{'f' if isinstance(dtype, types.Float) else 'i'}{dtype.bitwidth}"


def _define_binary(operation: Callable[..., Any], generate: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda left, right: left if isinstance(left, Lanes) and left == right else None)
    lower_builtin(operation, Lanes, Lanes)(lambda context, builder, signature, args: generate(builder, *args))


def _absolute(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return call_llvm(builder, f"llvm.fabs.{type_suffix(signature.return_type.dtype)}", args[0].type, list(args))


def _at_most(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<=", left, right), left.type([1.0] * LANES), left.type(None))


# "contract" allows a fused multiply-add, which rounds once, and nothing else of fastmath.
_define_binary(operator.add, lambda builder, left, right: builder.fadd(left, right, flags=["contract"]))
_define_binary(operator.sub, lambda builder, left, right: builder.fsub(left, right, flags=["contract"]))
_define_binary(operator.mul, lambda builder, left, right: builder.fmul(left, right, flags=["contract"]))
_define_binary(operator.le, _at_most)
type_callable(abs)(lambda _: lambda value: value if isinstance(value, Lanes) else None)
lower_builtin(abs, Lanes)(_absolute)
