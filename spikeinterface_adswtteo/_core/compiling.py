"""How this package compiles its kernels, converts their input, and gives them random numbers."""

import logging
from collections.abc import Callable, Collection
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

_PACKAGE = __name__.partition(".")[0]


class _CompileNotice(event.Listener):
    """Logs one message when the first of our kernels is compiled, which does not happen if it is in the cache."""

    was_logged = False

    def on_start(self, started: Any) -> None:
        if not self.was_logged and str(started.data["dispatcher"].__module__).startswith(_PACKAGE):
            self.was_logged = True
            logging.getLogger(_PACKAGE).warning(
                "%s is compiling its numerical code, which can take ten seconds or more. Later runs reuse the result.",
                _PACKAGE,
            )

    def on_end(self, ended: Any) -> None:
        """Nothing is logged when compiling ends."""


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile ``function`` as a serial kernel that releases the GIL and is cached on disk where it can be."""
    # No kernel is passed around as a function pointer, so compiling the wrapper for that would be wasted time.
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache is writable, so every process compiles the kernel again.
        return numba.njit(**options)(function)


def kernel_with(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `kernel` as a decorator with further numba options."""
    return lambda function: kernel(function, **options)


# A lean kernel allocates nothing, so it needs no reference counts, whose atomic updates would dominate short calls.
lean_kernel = kernel_with(_nrt=False)
# An inner kernel is lean, and only other kernels can call it. Without a Python entry point it compiles in half the
# time.
inner_kernel = kernel_with(_nrt=False, no_cpython_wrapper=True)
# An inlined kernel is an inner kernel that is so small that passing its arrays would cost more than its work.
inlined_kernel = kernel_with(_nrt=False, no_cpython_wrapper=True, inline="always")
# A summing kernel is lean and may reorder its sums, which lets dot products use vector instructions.
summing_kernel = kernel_with(_nrt=False, fastmath={"reassoc", "contract"})


def float_dtype(dtype: np.dtype) -> np.dtype:
    """Return float32 if it represents every value of ``dtype`` exactly, and float64 otherwise."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def as_kernel_input(traces: np.ndarray, integers: Collection[Any] = (), *, any_row_stride: bool = False) -> np.ndarray:
    """Return a read-only, C-contiguous view or copy of ``traces``.

    Its dtype is kept if it is one of ``integers``, and is `float_dtype` otherwise. With ``any_row_stride``, only each
    row needs to be contiguous.
    """
    native = traces.dtype.newbyteorder("=")
    dtype = native if any(native == integer for integer in integers) else float_dtype(native)
    has_whole_rows = any_row_stride and traces.dtype == dtype and traces.strides[-1] == traces.itemsize
    values = np.asarray(traces).view() if has_whole_rows else np.require(traces, dtype, ["C", "A", "E"]).view()
    values.flags.writeable = False
    return values


# The SplitMix64 random number generator (Steele, Lea and Flood, 2014) advances its state by this constant, so any draw
# can be computed without computing the earlier ones.
GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@register_jitable(inline="always")
def mix(state: Any) -> Any:
    """Scramble the uint64 states of SplitMix64, in a kernel or on arrays.

    The generator's last shift is omitted, because it does not change the top 31 bits of the result.
    """
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
