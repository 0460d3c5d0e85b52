"""The one way in which this package compiles a kernel."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_PACKAGE = __name__.partition(".")[0]


class _CompileNotice(event.Listener):
    """Logs one message when the first of our kernels is compiled, which does not happen if it is in the cache."""

    was_logged = False

    def on_start(self, started: Any) -> None:
        if not self.was_logged and str(started.data["dispatcher"].__module__).startswith(_PACKAGE):
            self.was_logged = True
            logging.getLogger(_PACKAGE).warning(
                "%s is compiling its numerical code, which can take half a minute. Later runs reuse the result.",
                _PACKAGE,
            )

    def on_end(self, ended: Any) -> None:
        """Nothing is logged when compiling ends."""


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile ``function`` as a serial kernel that releases the GIL and is cached on disk where it can be."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache is writable, so every process compiles the kernel again.
        return numba.njit(**options)(function)


def kernel_with(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `kernel` as a decorator with further numba options."""
    return lambda function: kernel(function, **options)


# A lean kernel allocates nothing, so it needs no reference counts, whose atomic updates would dominate short calls.
lean_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True)
# An inner kernel is lean, and only other kernels can call it. Without a Python entry point it compiles in half the
# time.
inner_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
# An inlined kernel is an inner kernel that is so small that passing its arrays would cost more than its work.
inlined_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, inline="always")
# A summing kernel is lean and may reorder its sums, which lets dot products use vector instructions.
summing_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"})
