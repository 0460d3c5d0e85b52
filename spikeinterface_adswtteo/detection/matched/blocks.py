"""Blocks of traces in units of their own noise, without what all channels share and without artefacts.

The blocks lie on a grid that is fixed to the segment, and each is worked on alone. So no result depends on a chunk.
"""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import as_kernel_input, float_dtype
from ..._core.lanes import LANES
from ..._core.memory import aligned_empty
from ..._core.units import ms_to_samples
from ..._signal.artefacts import STILL_BEND
from ..._signal.noise import Baseline
from .artefacts import ChannelSet, find_artefacts, find_pulses, remove_common_noise
from .block_kernels import Windows, follow_noise, transpose

_BLOCK_MS = 100.0  # gives the noise level to 3%, which costs no accuracy, and follows it through a network burst
_CONTEXT_MS = 10.0  # a spike at the border, the one that overlaps it, and that one's tail
_WINDOW_MS = 1.0
_MIN_AGREEMENT = 0.4  # independent noise reaches 0.35 on 16 channels, and common noise of one noise level gives 0.5


def whole_vectors(size: float) -> int:
    return max(round(size / LANES), 1) * LANES


class Grid(NamedTuple):
    """In samples."""

    size: int
    context: int
    window_size: int

    @classmethod
    def at(cls, sampling_frequency: float, sweep: int = 0) -> "Grid":
        size, context = (ms_to_samples(ms, sampling_frequency) for ms in (_BLOCK_MS, _CONTEXT_MS))
        return cls(size, whole_vectors(context + 2 * sweep), whole_vectors(_WINDOW_MS * sampling_frequency / 1000))

    def span(self, index: int, num_samples: int) -> range:
        """The samples that a block is made from. A short last one reaches back, to have enough for its noise level."""
        stop = min((index + 1) * self.size + self.context, num_samples)
        return range(max(min(index * self.size - self.context, stop - self.size), 0), stop)


class Block(NamedTuple):
    values: np.ndarray  # (channels, columns), with zeros on both sides
    origin: int  # the sample of the segment that column 0 stands for
    columns: range  # the block's own, without its context
    span: range  # the columns that hold traces, from which the windows count too
    windows: Windows
    is_left_out: np.ndarray  # (channels, windows)
    is_not_finite: np.ndarray  # per channel

    @property
    def searched(self) -> range:
        """Where to look for spikes: in the nearer half of the context too. It starts on a whole vector."""
        reach = self.span.start // 2  # the zeros in front are as many as the context
        first = max(self.columns.start - reach, self.span.start)
        return range(first - first % LANES, min(self.columns.stop + reach, self.span.stop))

    def owns(self, columns: np.ndarray) -> np.ndarray:
        return (self.columns.start <= columns) & (columns < self.columns.stop)


class BlockMaker:
    def __init__(self, grid: Grid, baseline: Baseline, bends: np.ndarray, channel_sets: list[ChannelSet]) -> None:
        self.grid, self.baseline, self.channel_sets = grid, baseline, channel_sets
        self.tolerances = STILL_BEND * bends * baseline.scales()

    def new_values(self) -> np.ndarray:
        """Room for a block. Rows of an odd number of cache lines do not compete for the same places in the cache."""
        num_vectors = (self.grid.size + 4 * self.grid.context + self.grid.window_size) // LANES + 2
        return aligned_empty(len(self.tolerances), (num_vectors | 1) * LANES)

    def make(self, traces: np.ndarray, index: int, span: range, values: np.ndarray) -> Block:
        """Turn the ``span`` of a segment's traces into its block number ``index``, in ``values``."""
        traces, (size, first, window_size) = as_kernel_input(traces, (np.int16,)), self.grid
        num_channels, num_windows = traces.shape[1], -(-len(span) // window_size)
        centres = np.zeros((2, num_channels + LANES), float_dtype(traces.dtype))
        centres[:, :num_channels] = self.baseline.offsets, self.baseline.scales()
        spoilt = np.zeros((1, num_channels + LANES), np.float32)
        values[:, :first] = values[:, first + len(span) :] = 0
        transpose(traces, centres, values, first, spoilt)

        shape, levels = (num_channels, num_windows), np.ones(num_channels)
        windows = Windows(np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.ones(shape, bool))
        columns, is_pulse = slice(first, first + num_windows * window_size), np.zeros(shape, bool)
        for channel_set in self.channel_sets:
            agreement = np.zeros((1, values.shape[1]), np.float32)
            arguments = values, first, window_size, channel_set.channels, self.tolerances, levels, windows, agreement
            follow_noise(*arguments)
            find_pulses(windows, channel_set, is_pulse)
            if channel_set.is_wide:
                powers = np.square(agreement[0, columns] / len(channel_set.channels)).reshape(num_windows, -1)
                if powers.mean(axis=1).max() > _MIN_AGREEMENT**2:
                    is_usable = ~np.repeat(is_pulse[channel_set.channels[0]], window_size)
                    remove_common_noise(values[:, columns], channel_set.channels, is_usable)
                    follow_noise(*arguments)
        is_left_out = find_artefacts(windows, levels, is_pulse, self.channel_sets)
        if is_left_out.any():
            values[:, columns][np.repeat(is_left_out, window_size, axis=1)] = 0
        origin = span.start - first
        own = range(index * size - origin, min((index + 1) * size, span.stop) - origin)
        return Block(
            values,
            origin,
            own,
            range(first, first + len(span)),
            windows,
            is_left_out,
            np.isnan(spoilt[0, :num_channels]),
        )
