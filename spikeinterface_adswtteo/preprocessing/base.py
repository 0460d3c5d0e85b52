"""The base classes of the preprocessing steps, and the memory that they work in."""

import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .._core.checks import check_real_dtype
from .._core.simd import aligned_empty

OFFSET_PROPERTIES = ("offset_to_uV", "offset_to_physical_unit")
_POOLED_SIZES = range(2**18, 2**28)  # The allocator already reuses smaller blocks, and larger requests are not chunks.


class BufferPool:
    """A source of float32 arrays, which reuses the memory of an array once it and all its views are deleted.

    The operating system must map and clear each new block of memory. ``benchmarks/whole_probe.py pool`` shows the cost.
    """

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


class FastPreprocessor(BasePreprocessor):
    """A preprocessing step that returns float32 traces."""

    def __init__(self, recording: BaseRecording) -> None:
        if not isinstance(recording, BaseRecording):
            raise TypeError(f"recording must be a SpikeInterface Recording, got {type(recording).__name__}.")
        check_real_dtype("recording", recording.get_dtype())
        super().__init__(recording, dtype="float32")
        self.pool = BufferPool()
        # The noise levels that SpikeInterface cached on the parent do not apply to the new traces.
        for key in self.get_property_keys():
            if key.startswith("noise_level"):
                self.delete_property(key)

    def clear_offsets(self) -> None:
        for name in set(OFFSET_PROPERTIES) & set(self.get_property_keys()):
            self.set_property(name, np.zeros(self.get_num_channels()))


class FastSegment(BasePreprocessorSegment):
    """A segment whose traces the next step may overwrite. Subclasses implement `compute`.

    A chain of these segments therefore works in a single block of memory, which the first step takes from its pool.
    """

    def __init__(self, parent: BaseRecordingSegment, pool: BufferPool) -> None:
        super().__init__(parent)
        self.pool = pool

    def compute(self, start: int, stop: int, channels: Any) -> np.ndarray:
        """Return C-contiguous float32 traces that nothing else refers to. The range lies within the segment."""
        raise NotImplementedError

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        num_samples = int(self.get_num_samples())
        start = 0 if start_frame is None else min(int(start_frame), num_samples)
        stop = num_samples if end_frame is None else min(int(end_frame), num_samples)
        if start < 0:
            raise ValueError(f"start_frame must be at least 0, got {start}.")
        return self.compute(start, max(start, stop), slice(None) if channel_indices is None else channel_indices)

    def read_writable(self, start: int, stop: int, channels: Any) -> np.ndarray:
        """Return the parent's traces as C-contiguous float32 that may be overwritten, copying only if needed."""
        traces = self.parent_recording_segment.get_traces(start, stop, channels)
        if isinstance(self.parent_recording_segment, FastSegment):
            return traces
        copy = self.pool.empty(*traces.shape)
        copy[:] = traces
        return copy
