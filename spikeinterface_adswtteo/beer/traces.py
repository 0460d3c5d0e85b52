"""Reading a recording in blocks, without offsets and in units of each channel's noise level."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .._compat import record_arguments
from .._core.compiling import as_kernel_input
from .._signal.noise import Baseline
from .._signal.sampling import Chunk, read_with_margin, segment_lengths
from .kernels import transpose_and_scale
from .packed_times import pack_times

_TARGET_BLOCK_VALUES = 1 << 22  # Samples times channels. Smaller blocks spend too much time in Python.
_MAX_BLOCK_VALUES = 1 << 25
_MAX_EXCERPTS_PER_BLOCK = 5


def choose_excerpt_size(recording: BaseRecording) -> int:
    """Return the samples in one second, or fewer if a second of all channels would take too much memory."""
    return max(min(round(recording.sampling_frequency), _MAX_BLOCK_VALUES // recording.get_num_channels()), 1)


def choose_block_size(recording: BaseRecording) -> int:
    """Return the samples in one block of a full pass, which is a whole number of excerpts.

    The size depends on the recording alone. Lazy filters and the fits of overlapping spikes vary slightly with the
    borders of a block, so a size taken from ``job_kwargs`` would change the result.
    """
    excerpt_size = choose_excerpt_size(recording)
    num_excerpts = _TARGET_BLOCK_VALUES // (excerpt_size * recording.get_num_channels())
    return excerpt_size * min(max(num_excerpts, 1), _MAX_EXCERPTS_PER_BLOCK)


@dataclass(frozen=True)
class Block:
    """The traces from ``start_time`` to ``stop_time``, with ``margin`` more samples on each side."""

    traces: np.ndarray  # (rows, samples), where a row is one of the reader's channels
    start_time: int
    stop_time: int
    margin: int
    non_finite_channels: np.ndarray

    @property
    def first_time(self) -> int:
        """The packed time of column 0."""
        return self.start_time - self.margin

    def slice_of(self, sorted_times: np.ndarray) -> slice:
        """Return the slice of the times that lie in the block, not counting its margins."""
        return slice(*sorted_times.searchsorted([self.start_time, self.stop_time]))

    def copy_excerpt(self, start_time: int, size: int) -> "Block":
        stop_time = min(start_time + size, self.stop_time)
        traces = self.traces[:, start_time - self.start_time : stop_time - self.start_time + 2 * self.margin]
        return replace(self, traces=traces.copy(), start_time=start_time, stop_time=stop_time)


class Reader:
    """Reads blocks in noise levels. Flat channels, NaN, infinity and samples beyond a segment's ends read as zero."""

    def __init__(self, recording: BaseRecording, offsets: np.ndarray, noise_levels: np.ndarray) -> None:
        self.recording = recording
        self.sampling_frequency = float(recording.sampling_frequency)
        self.num_samples = segment_lengths(recording)
        self.channels = np.arange(len(offsets))
        self._offsets = offsets
        self._gains = Baseline(offsets, noise_levels).scales().astype(np.float32)

    def select_channels(self, channels: np.ndarray) -> "Reader":
        """Return a reader of these channels only. They may be given in any order, and more than once."""
        reader = copy(self)
        reader.channels = np.unique(channels)
        return reader

    def rows_of(self, channels: np.ndarray) -> np.ndarray:
        """Convert the recording's channel indices to rows of a block's traces."""
        return np.searchsorted(self.channels, channels)

    def read(self, chunk: Chunk, margin: int) -> Block:
        has_all_channels = len(self.channels) == self.recording.get_num_channels()
        raw, first_sample = read_with_margin(self.recording, chunk, margin, None if has_all_channels else self.channels)
        raw = as_kernel_input(raw)

        first_column = first_sample - (chunk.start - margin)
        traces = np.empty((len(self.channels), chunk.stop - chunk.start + 2 * margin), dtype=np.float32)
        traces[:, :first_column] = traces[:, first_column + len(raw) :] = 0
        row_sums = np.zeros(len(self.channels), dtype=np.float32)
        offsets, gains = self._offsets[self.channels].astype(raw.dtype), self._gains[self.channels]
        transpose_and_scale(raw, offsets, gains, first_column, traces, row_sums)

        bad_rows = np.flatnonzero(~np.isfinite(row_sums))
        traces[bad_rows] = np.nan_to_num(traces[bad_rows], posinf=0, neginf=0)
        start_time, stop_time = pack_times(chunk.segment_index, np.array([chunk.start, chunk.stop])).tolist()
        return Block(traces, start_time, stop_time, margin, self.channels[bad_rows])


class CentredRecording(BasePreprocessor):
    """Float32 traces without offsets, NaN or infinity, which SpikeInterface's detectors cannot handle."""

    def __init__(self, recording: BaseRecording, offsets: Sequence[float]) -> None:
        super().__init__(recording, dtype="float32")
        for segment in recording.segments:
            self.add_recording_segment(_CentredSegment(segment, np.asarray(offsets)))
        record_arguments(self, recording=recording, offsets=list(map(float, offsets)))


class _CentredSegment(BasePreprocessorSegment):
    def __init__(self, parent: Any, offsets: np.ndarray) -> None:
        super().__init__(parent)
        self.offsets = offsets

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        channels = slice(None) if channel_indices is None else channel_indices
        traces = self.parent_recording_segment.get_traces(start_frame, end_frame, channels)
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = self.offsets[channels].astype(np.result_type(traces.dtype, np.float32))
            return np.nan_to_num((traces - offsets).astype(np.float32), copy=False, posinf=0, neginf=0)
