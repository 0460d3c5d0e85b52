"""The bounded, fixed sample of a recording that the matched filter learns from."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ..._signal.noise import Baseline
from ..._signal.sampling import read_chunk, spread_chunks
from .scoring import Standardiser

_MAX_VALUES = 1 << 25
_MIN_SAMPLES, _MAX_SAMPLES = 1 << 14, 1 << 21
_NUM_CHUNKS = 16


class Sample(NamedTuple):
    """Stretches laid end to end, in noise levels."""

    tile: np.ndarray
    values: np.ndarray  # the tile, shaped (samples, channels)
    seams: np.ndarray  # the rows at which stretches start or end
    sampling_frequency: float

    def is_inside(self, rows: np.ndarray, reach: int) -> np.ndarray:
        """Which rows have ``reach`` more of their own stretch on each side?"""
        return np.searchsorted(self.seams, rows - reach, "right") == np.searchsorted(self.seams, rows + reach, "right")


def draw_sample(recording: BaseRecording, baseline: Baseline) -> Sample:
    num_channels = recording.get_num_channels()
    num_samples = min(max(_MAX_VALUES // num_channels, _MIN_SAMPLES), _MAX_SAMPLES)
    chunks = spread_chunks(recording, num_samples, _NUM_CHUNKS)
    seams = np.cumsum([0, *(chunk.stop - chunk.start for chunk in chunks)])
    standardiser = Standardiser(baseline, recording.get_dtype())
    tile = standardiser.new_tile(seams[-1])
    for chunk, row in zip(chunks, seams, strict=False):
        standardiser.fill(tile[row * num_channels :], read_chunk(recording, chunk), 0, chunk.stop - chunk.start)
    values = tile[: seams[-1] * num_channels].reshape(-1, num_channels)
    return Sample(tile, values, seams, recording.sampling_frequency)
