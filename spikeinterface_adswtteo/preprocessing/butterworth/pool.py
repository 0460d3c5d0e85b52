"""Memory for filtered chunks. A fresh block costs the system about as long to map and clear as it takes to filter."""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np

_CACHE_LINE_BYTES = 64
_POOLED_BYTES = range(2**20, 2**30)


class BufferPool:
    """Hands out float32 arrays, and uses the memory of one again once it and all its views are gone."""

    def __init__(self) -> None:
        self._spare: deque[np.ndarray] = deque(maxlen=2)

    def empty(self, num_rows: int, num_columns: int) -> np.ndarray:
        """Return an uninitialised C-contiguous array that starts on a cache line."""
        num_bytes = 4 * num_rows * num_columns
        needed = num_bytes + _CACHE_LINE_BYTES
        block = None
        if needed in _POOLED_BYTES:
            with suppress(IndexError):
                block = self._spare.pop()
        if block is None or not needed <= block.size <= 1.25 * needed:
            block = np.empty(needed, np.uint8)
        offset = -block.ctypes.data % _CACHE_LINE_BYTES
        # Behind a memoryview, NumPy makes every later view refer to `lease` and not to `block`.
        lease = np.frombuffer(block.data[offset : offset + num_bytes], np.float32)
        if needed in _POOLED_BYTES:
            weakref.finalize(lease, self._spare.append, block)
        return lease.reshape(num_rows, num_columns)
