"""Memory for filtered chunks. Fresh blocks, which the system must map and clear, slow a whole run by about a tenth."""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np

from .._core.simd.memory import aligned_empty

_POOLED_SIZES = range(2**18, 2**28)  # the allocator reuses smaller blocks itself, and larger ones are no chunks


class BufferPool:
    """Hands out float32 arrays, and uses the memory of one again once it and all its views are gone."""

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
        # Behind a memoryview, NumPy makes every later view refer to `lease` and not to `block`.
        lease = np.frombuffer(block[:size].data, np.float32)
        weakref.finalize(lease, self._spare.append, block)
        return lease.reshape(num_rows, num_columns)
