"""Blocks of traces in units of their own noise, without what all channels share and without artefacts.

The blocks lie on a grid that is fixed to the segment, and each is worked on alone. So no result depends on a chunk.
"""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import as_kernel_input, float_dtype
from ..._core.simd.lanes import LANES
from ..._core.simd.memory import aligned_empty
from ..._core.units import ms_to_samples
from ..._signal.artefacts import fill_blanks
from ..._signal.noise import Baseline
from .artefacts import MAX_NOISE_CHANGE, ChannelSet, find_artefacts, find_pulses, has_common_noise, remove_common_noise
from .block_kernels import Windows, measure_noise, measure_windows, transpose

_BLOCK_MS = 100.0  # gives the noise level to 3%, which costs no accuracy, and follows it through a network burst
TEMPLATE_MS = 6.4  # a spike with the ringing of a 300 Hz high-pass
_WINDOW_MS = 1.0  # a spike's main phase
_STILL_BEND = 0.02  # of a trace's usual second difference. Noise bends less at 1 sample in 80, and a blank at all
_SPIKE_POWER = 2.5  # times the mean; 1 ms of band-passed noise has less 99% of the time
_MIN_WINDOWS = 16  # fewer give a level that is over 5% off


def whole_vectors(size: float) -> int:
    return max(round(size / LANES), 1) * LANES


class Grid(NamedTuple):
    """In samples."""

    size: int
    context: int
    window_size: int
    sampling_frequency: float

    @classmethod
    def at(cls, sampling_frequency: float, sweep: int = 0) -> "Grid":
        # The kernels read up to a template's length past a spike, and so need at least that much context.
        size, context = (ms_to_samples(ms, sampling_frequency) for ms in (_BLOCK_MS, 1.25 * TEMPLATE_MS))
        return cls(
            size,
            whole_vectors(context + 2 * sweep),
            whole_vectors(_WINDOW_MS * sampling_frequency / 1000),
            sampling_frequency,
        )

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
    is_left_out: np.ndarray  # (windows, channels)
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
        self._bends = bends * baseline.scales()
        self._tolerances = _padded(_STILL_BEND * self._bends).astype(np.float32)

    def new_values(self) -> np.ndarray:
        """Room for a block. Rows of an odd number of cache lines do not compete for the same places in the cache."""
        num_vectors = (self.grid.size + 4 * self.grid.context + self.grid.window_size) // LANES + 2
        return aligned_empty(len(self.baseline.offsets), (num_vectors | 1) * LANES)

    def make(self, traces: np.ndarray, index: int, span: range, values: np.ndarray) -> Block:
        """Turn the ``span`` of a segment's traces into its block number ``index``, in ``values``."""
        size, first, window_size, _ = self.grid
        columns = slice(first, first + -(-len(span) // window_size) * window_size)
        values[:, :first] = values[:, first + len(span) :] = 0
        windows, levels, is_not_finite = self._standardise(
            traces, self.baseline.offsets, self.baseline.scales(), values
        )

        (is_pulse, is_remnant), has_changed = np.zeros((2, *windows.powers.shape), bool), False
        for channel_set in self.channel_sets:
            is_set_pulse = find_pulses(windows, channel_set)
            is_pulse[np.ix_(is_set_pulse, channel_set.channels)] = True
            if channel_set.is_wide and has_common_noise(values, channel_set.channels, columns, window_size):
                remove_common_noise(values[:, columns], channel_set.channels, ~np.repeat(is_set_pulse, window_size))
                has_changed = True
            elif channel_set.is_wide:
                is_set_remnant = find_pulses(windows, channel_set, channel_set.beyond_cells)
                is_remnant[np.ix_(is_set_remnant, channel_set.channels)] = True
        if has_changed:
            windows, levels, _ = self._standardise(
                values[:, first : first + len(span)].T.copy(), 0 * levels, levels, values
            )

        is_left_out = find_artefacts(windows, levels, is_pulse, is_remnant, self.channel_sets)
        if np.any(windows.is_still[:-1] & (self._bends > 0)):  # the last window may be cut short
            fill_blanks(values, self._bends / levels, self.grid.sampling_frequency, 0.0)
        if is_left_out.any():
            values[:, columns][np.repeat(is_left_out.T, window_size, axis=1)] = 0
        origin = span.start - first
        own = range(index * size - origin, min((index + 1) * size, span.stop) - origin)
        return Block(values, origin, own, range(first, first + len(span)), windows, is_left_out, is_not_finite)

    def _standardise(
        self, traces: np.ndarray, offsets: np.ndarray, scales: np.ndarray, values: np.ndarray
    ) -> tuple[Windows, np.ndarray, np.ndarray]:
        """Fill ``values`` in units of the block's noise, given the ``scales`` to units of the usual noise.

        Return its windows, each channel's noise over the usual, and the channels that are not finite.
        """
        traces, used = as_kernel_input(traces, (np.int16,)), slice(traces.shape[1])
        centres = _padded(offsets, scales).astype(float_dtype(traces.dtype))
        windows = Windows(*np.empty((3, -(-len(traces) // self.grid.window_size), centres.shape[1]), np.float32))
        spoilt, powers = np.zeros_like(self._tolerances), np.ones_like(self._tolerances)
        measure_windows(traces, centres, self._tolerances, self.grid.window_size, windows, spoilt)
        measure_noise(windows, _SPIKE_POWER, _MIN_WINDOWS, powers)
        levels = np.clip(np.sqrt(powers[0]), 1 / MAX_NOISE_CHANGE, MAX_NOISE_CHANGE)
        centres[1] /= levels
        transpose(traces, centres, values, self.grid.context)
        scaled = windows.powers / levels**2, windows.heights / levels, windows.is_still > 0
        return Windows(*(one[:, used] for one in scaled)), levels[used], np.isnan(spoilt[0, used])


def _padded(*rows: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(rows), -(-len(rows[0]) // LANES) * LANES))
    padded[:, : len(rows[0])] = rows
    return padded
