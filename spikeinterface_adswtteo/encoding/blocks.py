"""Reading a recording in blocks, and choosing the parts of it on which parameters are fitted.

A *block* is either a chunk of one long segment, or several short segments (trials) of equal length. The segments of a
block are placed side by side, as an array of shape (samples, segments * channels). The encoders treat every column
independently, so they process many short trials in one call, at about the speed of one long segment.

*Excerpts* all have the same length and lie within one segment, so that they too can be encoded side by side. Each holds
one channel, so that their total size does not grow with the number of channels.
"""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording

from .._core.compiling import as_kernel_input
from .._signal.sampling import GOLDEN_STEP, Chunk, split_into_chunks, spread_indices

_CHUNK_DURATION_S = 4.0  # This is long compared with the margins that a lazy filter reads twice.
_MAX_BLOCK_VALUES = 2**21  # 16 MiB of float64.
_MAX_BLOCK_COLUMNS = 640  # Wider blocks fall out of the processor's cache, and narrower ones need more Python calls.

EXCERPT_LENGTH = 2048  # Signal samples: 16 times the longest filter that the search tries at the signal's rate.
NUM_EXCERPTS = 16  # The compiled loops process this many columns at once.

_STRETCH_S = 2.0  # A component that is a straight line over this long is below 0.2 Hz, under any band of EEG or LFP.
_MIN_POINTS, _MAX_POINTS = 1024, 2048
_POINTS_PER_STRETCH = 32


class Block(NamedTuple):
    """The samples from ``start`` to ``stop`` of one or more consecutive segments."""

    segments: range
    start: int
    stop: int


def chunk_size(recording: BaseRecording) -> int:
    """Return the most samples that are read from a segment at once.

    The size is never taken from ``job_kwargs``. The output of a lazy filter depends slightly on where it is cut, and
    the smallest difference can move spikes.
    """
    num_channels = recording.get_num_channels()
    # A lazy recording may read many more channels and samples than it returns, so only stored ones get longer chunks.
    size = max(recording.sampling_frequency * _CHUNK_DURATION_S, 1024, is_stored(recording) * 2**20 / num_channels)
    return max(int(min(size, _MAX_BLOCK_VALUES / num_channels)), 64)


def split_into_blocks(recording: BaseRecording, source_lengths: list[int]) -> list[Block]:
    """Cover the recording with blocks. Whole segments share a block if their ``source_lengths`` are equal."""
    size, num_channels = chunk_size(recording), recording.get_num_channels()
    blocks: list[Block] = []
    for segment_index, start, stop in split_into_chunks(recording, size):
        if blocks and start == 0 and stop < size:
            previous = blocks[-1].segments
            num_columns = (len(previous) + 1) * num_channels
            has_room = num_columns <= min(_MAX_BLOCK_COLUMNS, _MAX_BLOCK_VALUES // stop)
            is_alike = previous.stop == segment_index and source_lengths[previous[0]] == source_lengths[segment_index]
            if has_room and is_alike:
                blocks[-1] = Block(range(previous.start, segment_index + 1), 0, stop)
                continue
        blocks.append(Block(range(segment_index, segment_index + 1), start, stop))
    return blocks


def read_block(recording: BaseRecording, block: Block) -> np.ndarray:
    """Return a read-only array of shape (samples, segments * channels), in the smallest float type that holds it."""
    parts = [recording.get_traces(index, block.start, block.stop) for index in block.segments]
    return as_kernel_input(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))


def is_stored(recording: BaseRecording) -> bool:
    """Return whether the traces are in memory or in a binary file, as opposed to being computed."""
    return isinstance(recording, NumpyRecording) or recording.is_binary_compatible()


def spread_stretches(lengths: list[int], size: int, limit: int) -> list[Chunk]:
    """Return up to ``limit`` evenly spread stretches of ``size`` samples, from segments of these ``lengths``."""
    num_stretches = np.array([-(-length // size) if length >= size else 0 for length in lengths])
    ends = np.cumsum(num_stretches)
    chunks = []
    for number in spread_indices(int(ends[-1]), limit):
        index = int(np.searchsorted(ends, number, side="right"))
        # The last stretch of a segment overlaps the one before it, so that it has the full size.
        start = int(min((number - ends[index] + num_stretches[index]) * size, lengths[index] - size))
        chunks.append(Chunk(index, start, start + size))
    return chunks


def typical_length(lengths: list[int]) -> int:
    """Return a length such that three quarters of all samples lie in segments that are at least as long."""
    ordered = np.sort(lengths)
    return int(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 4)])


class Overview:
    """About two thousand values of every channel, from several stretches, for the Poisson decoder and for drift.

    Attributes
    ----------
    stretch_length : int
        The signal samples that one stretch spans.
    offsets : array of shape (points,)
        The position of each point within its stretch.
    segment_indices : array of shape (stretches,)
    sample_indices : array of shape (stretches, points)
        The position of each point within its segment.
    values : array of shape (stretches, points, channels)
    """

    def __init__(self, lengths: list[int], num_channels: int, signal_frequency: float, dtype: np.dtype) -> None:
        total_points = int(np.clip(2**21 / num_channels, _MIN_POINTS, _MAX_POINTS))
        size = int(min(max(_STRETCH_S * signal_frequency, _POINTS_PER_STRETCH), typical_length(lengths)))
        stretches = spread_stretches(lengths, size, total_points // _POINTS_PER_STRETCH)
        num_points = min(total_points // len(stretches), size)
        # Evenly spaced points could alias mains hum to a constant, so they are jittered.
        jitter = np.arange(num_points) * GOLDEN_STEP % 1 if num_points < size else 0
        self.stretch_length = size
        self.offsets = ((np.arange(num_points) + jitter) * size / num_points).astype(np.int64)
        self.segment_indices = np.array([stretch.segment_index for stretch in stretches])
        self.sample_indices = np.array([stretch.start for stretch in stretches])[:, None] + self.offsets
        self.values = np.zeros((*self.sample_indices.shape, num_channels), dtype=dtype)
        self._sampled_segments = set(self.segment_indices.tolist())

    def collect(self, block: Block, values: np.ndarray) -> None:
        """Keep the points that lie in ``block``, whose ``values`` have shape (samples, segments * channels)."""
        for index in self._sampled_segments.intersection(block.segments):
            is_in_block = (self.sample_indices >= block.start) & (self.sample_indices < block.stop)
            is_in_block &= (self.segment_indices == index)[:, None]
            segment_values = values.reshape(len(values), len(block.segments), -1)[:, index - block.segments.start]
            self.values[is_in_block] = segment_values[self.sample_indices[is_in_block] - block.start]
