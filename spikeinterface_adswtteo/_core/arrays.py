"""Converting arrays to the few types that kernels are compiled for."""

from collections.abc import Collection
from typing import Any

import numpy as np


def check_real_dtype(name: str, dtype: np.dtype) -> None:
    if np.dtype(dtype).kind not in "iuf":
        raise ValueError(f"{name} must contain real numbers, got dtype {dtype}.")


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
