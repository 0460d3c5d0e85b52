"""The base classes of the band-pass filter, the phase shift and the common reference."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .._core.checks import check_real_dtype
from .pool import BufferPool

OFFSET_PROPERTIES = ("offset_to_uV", "offset_to_physical_unit")


class FastPreprocessor(BasePreprocessor):
    """A preprocessing step that returns float32 traces."""

    def __init__(self, recording: BaseRecording) -> None:
        if not isinstance(recording, BaseRecording):
            raise TypeError(f"recording must be a SpikeInterface Recording, got {type(recording).__name__}.")
        check_real_dtype("recording", recording.get_dtype())
        super().__init__(recording, dtype="float32")
        # The noise levels that SpikeInterface cached on the parent do not apply to the new traces.
        for key in self.get_property_keys():
            if key.startswith("noise_level"):
                self.delete_property(key)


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
        """Return the parent's traces as C-contiguous float32 that may be overwritten.

        They are copied only if needed.
        """
        traces = self.parent_recording_segment.get_traces(start, stop, channels)
        if isinstance(self.parent_recording_segment, FastSegment):
            return traces
        copy = self.pool.empty(*traces.shape)
        copy[:] = traces
        return copy
