"""A sample of about two thousand values from every channel, collected while the signal is encoded.

The Poisson decoder is fitted to these values, and the check for drift reads them.
"""

import numpy as np

from ..._signal.sampling import GOLDEN_STEP
from .blocks import Block
from .excerpts import spread_stretches, typical_length

_STRETCH_S = 2.0  # A component that is a straight line over this long is below 0.2 Hz, under any band of EEG or LFP.
_MIN_POINTS, _MAX_POINTS = 1024, 2048
_POINTS_PER_STRETCH = 32


class Overview:
    """Values of the signal at a few points within each of several stretches.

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
