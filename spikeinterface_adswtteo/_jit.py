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
