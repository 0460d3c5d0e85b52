"""Reusing the memory of filtered chunks.

The operating system must map and clear each new block of memory, which would slow a whole run by about a tenth.
"""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np

from .._core.simd.memory import aligned_empty

_POOLED_SIZES = range(2**18, 2**28)  # The allocator already reuses smaller blocks, and larger requests are not chunks.


class BufferPool:
    """A source of float32 arrays, which reuses the memory of an array once it and all its views are deleted."""

    def __init__(self) -> None:
        self._spare: deque[np.ndarray] = deque(maxlen=2)

    def empty(self, num_rows: int, num_columns: int) -> np.ndarray:
        """Return an uninitialised C-contiguous array that starts on a cache line."""
        size = num_rows * num_columns
        if size not in _POOLED_SIZES:
            return aligned_empty(num_rows, num_columns)
        block = None
        with suppress(IndexError):
            block = self._spare.pop()
        if block is None or not size <= block.size <= 1.25 * size:
            block = aligned_empty(size, 1)
        # Because of the memoryview, every later view keeps `lease` alive, instead of referring directly to `block`.
        lease = np.frombuffer(block[:size].data, np.float32)
        weakref.finalize(lease, self._spare.append, block)
        return lease.reshape(num_rows, num_columns)
