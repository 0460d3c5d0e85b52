"""Aligned memory for the vector kernels."""

import numpy as np


def aligned_empty(num_rows: int, num_columns: int) -> np.ndarray:
    """Return an uninitialised float32 array that starts on a cache line, so that no vector straddles two lines."""
    line_bytes = 64
    block = np.empty(4 * num_rows * num_columns + line_bytes, np.uint8)
    return np.ndarray((num_rows, num_columns), np.float32, block, -block.ctypes.data % line_bytes)
