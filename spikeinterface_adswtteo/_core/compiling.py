"""The one way in which this package compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile ``function`` as a serial kernel that releases the GIL and is cached on disk where it can be."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache is writable: compile in every process instead.
        return numba.njit(**options)(function)


def kernel_with(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `kernel` as a decorator with further numba options."""
    return lambda function: kernel(function, **options)


# Kernels that allocate nothing can do without reference counts, whose atomic updates would dominate short calls.
lean_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True)
# Only for calls from other kernels: without a Python entry point they compile in half the time.
inner_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
# Calls that pass many arrays cost more than a small kernel's work.
inlined_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, inline="always")
# Lean, and sums may be taken in any order, which lets dot products use vector instructions.
summing_kernel = kernel_with(_nrt=False, no_cfunc_wrapper=True, fastmath={"reassoc", "contract"})
