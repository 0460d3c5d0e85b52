"""Preparing blocks of 100 ms for the search: scaling them to the noise, and removing common noise and artefacts.

The blocks lie on a grid that is fixed to the segment, and each is prepared and searched on its own, with some context
on both sides. That is why no result depends on the size of SpikeInterface's chunks or on the number of workers.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ..._core.compiling import as_kernel_input, float_dtype
from ..._core.simd.lanes import LANES
from ..._core.simd.memory import aligned_empty
from ..._core.units import ms_to_samples
from ..._signal.artefacts import fill_blanks
from ..._signal.noise import Baseline
from .artefacts import extend, find_ringing, find_saturation
from .block_kernels import Windows, measure_noise, measure_windows, transpose
from .common_signal import ChannelSet, find_pulses, remove_common_noise
from .discontinuities import find_discontinuities

TEMPLATE_MS = 8.5  # This holds a spike of ordinary width, with the ringing of a high-pass filter at 300 Hz.
_BLOCK_MS = 100.0  # This gives the noise level to 3%, and is short enough to follow it through a network burst.
_WINDOW_MS = 1.0  # This is about the length of a spike's main phase.
_FLAT_TOLERANCE = 0.02  # of a channel's usual second difference. Noise stays below it at one sample in 80.
_MAX_VALUE = 1e6  # noise levels. Larger samples are clipped, so that sums of squares stay finite in float32.
_NO_LOCK = nullcontext()


def whole_vectors(num_samples: float) -> int:
    """Round to a positive multiple of the vector length."""
    return max(round(num_samples / LANES), 1) * LANES


class Place(NamedTuple):
    """Where a block lies in the recording."""

    segment_index: int
    block_index: int
    span: range  # These are the samples of the block and its context.


class Grid(NamedTuple):
    """The lengths, in samples, of a block, of its context on each side, and of a window."""

    size: int
    context: int
    window_size: int

    @classmethod
    def at(cls, sampling_frequency: float, sweep: int = 0, stretch: float = 1.0) -> "Grid":
        """Make the grid for an exclusion window of ``sweep`` samples, and spikes ``stretch`` times the usual width."""
        # The kernels read up to a template's length on each side of a spike, so the context must be at least as long.
        template_size = whole_vectors(TEMPLATE_MS * stretch * sampling_frequency / 1000)
        return cls(
            size=ms_to_samples(_BLOCK_MS, sampling_frequency),
            context=whole_vectors(1.25 * template_size + 2 * sweep),
            window_size=whole_vectors(_WINDOW_MS * sampling_frequency / 1000),
        )

    def place(self, segment_index: int, index: int, num_samples: int) -> Place:
        """Locate a block in a segment of ``num_samples``. A short last block reaches back, to measure its noise."""
        stop = min((index + 1) * self.size + self.context, num_samples)
        return Place(segment_index, index, range(max(min(index * self.size - self.context, stop - self.size), 0), stop))


class Block(NamedTuple):
    """A block of traces, ready to be searched. Its values are in units of each channel's usual noise level."""

    values: np.ndarray  # (channels, columns), with zeros on both sides and in artefacts
    segment_index: int
    origin: int  # Column 0 stands for this sample of the segment.
    columns: range  # These columns are the block's own.
    span: range  # These also include its context. The windows start with them.
    window_size: int
    windows: Windows
    noise_levels: np.ndarray  # (channels,). They are measured before any spike is subtracted.
    is_usable: np.ndarray  # (channels, windows). It is 0 in artefacts and blanks, and else 1.
    is_left_out: np.ndarray  # (channels, windows)
    is_not_finite: np.ndarray  # (channels,)
    channel_sets: list[ChannelSet]
    common_heights: np.ndarray  # (windows,). Each is the largest value of the common noise that was removed there.

    def owns(self, columns: np.ndarray) -> np.ndarray:
        return (self.columns.start <= columns) & (columns < self.columns.stop)

    def window_of(self, columns: np.ndarray) -> np.ndarray:
        return np.clip((columns - self.span.start) // self.window_size, 0, self.is_usable.shape[1] - 1)


class BlockMaker:
    """Prepares the blocks of one recording."""

    def __init__(
        self,
        recording: BaseRecording,
        grid: Grid,
        baseline: Baseline,
        second_differences: np.ndarray,
        channel_sets: list[ChannelSet],
    ) -> None:
        self.recording, self.grid, self._channel_sets = recording, grid, channel_sets
        is_live = baseline.noise_levels > 0
        self._num_live = max(np.count_nonzero(is_live), 1)
        self._second_differences = second_differences * baseline.scales()
        self._flat_tolerances = np.where(is_live, _FLAT_TOLERANCE * self._second_differences, -1)
        self._offsets_and_scales = np.pad([baseline.offsets, baseline.scales()], ((0, 0), (0, LANES)))

    def new_values(self) -> np.ndarray:
        """Allocate a block. Its rows span an odd number of cache lines, so that they do not evict each other."""
        num_vectors = (self.grid.size + 4 * self.grid.context + self.grid.window_size) // LANES + 2
        return aligned_empty(len(self._flat_tolerances), (num_vectors | 1) * LANES)

    def make(
        self, traces: np.ndarray, place: Place, values: np.ndarray, read_lock: AbstractContextManager = _NO_LOCK
    ) -> Block:
        """Turn the ``traces`` of a place's span into a block, which is stored in ``values``."""
        size, start, window_size = self.grid
        segment_index, index, span = place
        windows, is_not_finite = self._load(traces, values)
        is_usable = _find_usable(windows, len(span) // window_size)
        noise_levels = _measure_noise(windows, is_usable)

        is_artefact = find_saturation(windows)
        for channel_set in self._channel_sets:
            is_pulse = find_pulses(values[:, start:], windows.heights, window_size, channel_set)
            is_artefact[np.ix_(channel_set.channels, is_pulse)] = True
        # Looking for jumps reads the unfiltered traces, so it is done only if most channels show a transient.
        has_transient = 2 * np.count_nonzero(find_ringing(windows.powers, noise_levels), axis=0) >= self._num_live
        if has_transient.any():
            with read_lock:
                jumps = find_discontinuities(self.recording, segment_index, span) // window_size
            is_artefact[:, jumps[has_transient[jumps]]] = True

        if np.any(windows.flat_heights >= 0):
            fill_blanks(values, self._second_differences, self.recording.sampling_frequency, 0.0)
        common_heights = np.zeros(is_usable.shape[1])
        for channel_set in self._channel_sets:
            removed = remove_common_noise(values, start, window_size, is_artefact, channel_set)
            common_heights = np.maximum(common_heights, removed)
        if common_heights.any():
            windows = self._measure_windows(values, len(span))
            noise_levels = _measure_noise(windows, is_usable)

        is_left_out = extend(is_artefact, find_ringing(windows.powers, noise_levels), self._channel_sets)
        if is_left_out.any():
            values[:, start : start + is_left_out.shape[1] * window_size][np.repeat(is_left_out, window_size, 1)] = 0
            windows.powers[is_left_out] = windows.heights[is_left_out] = is_usable[is_left_out] = 0
            noise_levels = _measure_noise(windows, is_usable)

        origin = span.start - start
        return Block(
            values,
            segment_index,
            origin,
            columns=range(index * size - origin, min((index + 1) * size, span.stop) - origin),
            span=range(start, start + len(span)),
            window_size=window_size,
            windows=windows,
            noise_levels=noise_levels,
            is_usable=is_usable,
            is_left_out=is_left_out,
            is_not_finite=is_not_finite,
            channel_sets=self._channel_sets,
            common_heights=common_heights,
        )

    def _load(self, traces: np.ndarray, values: np.ndarray) -> tuple[Windows, np.ndarray]:
        """Fill ``values`` and measure them. Also return a mask of the channels whose NaN or infinities became 0."""
        start, stop = self.grid.context, self.grid.context + len(traces)
        values[:, :start] = values[:, stop:] = 0
        traces = as_kernel_input(traces, (np.int16,))
        transpose(traces, self._offsets_and_scales.astype(float_dtype(traces.dtype)), values, start)
        windows, is_not_finite = self._measure_windows(values, len(traces)), np.zeros(len(values), bool)
        extreme = np.flatnonzero(~(windows.powers.max(axis=1) < _MAX_VALUE**2))  # The comparison is false for NaN.
        if len(extreme):
            is_finite = np.isfinite(traces[:, extreme].T)
            is_not_finite[extreme] = ~is_finite.all(axis=1)
            values[extreme, start:stop] = np.where(is_finite, values[extreme, start:stop], 0)
            values[extreme] = np.nan_to_num(values[extreme]).clip(-_MAX_VALUE, _MAX_VALUE)
            windows = self._measure_windows(values, len(traces))
        return windows, is_not_finite

    def _measure_windows(self, values: np.ndarray, num_samples: int) -> Windows:
        _, start, window_size = self.grid
        windows = Windows(*np.empty((3, len(values), -(-num_samples // window_size)), np.float32))
        measure_windows(values, start, window_size, self._flat_tolerances, windows)
        windows.flat_heights[:, num_samples // window_size :] = -1  # The zeros after the traces are not a blank.
        return windows


def _find_usable(windows: Windows, num_whole_windows: int) -> np.ndarray:
    """Return 1 for each window that is whole and not at a blank, and 0 for the others."""
    is_flat = windows.flat_heights >= 0
    is_usable = (~is_flat).astype(np.float32)
    if is_flat.any():  # A blank begins and ends in the neighbouring windows.
        is_usable[:, 1:][is_flat[:, :-1]] = is_usable[:, :-1][is_flat[:, 1:]] = 0
    is_usable[:, num_whole_windows:] = 0
    return is_usable


def _measure_noise(windows: Windows, is_usable: np.ndarray) -> np.ndarray:
    noise_levels = np.ones(len(is_usable), np.float32)
    measure_noise(windows.powers, is_usable, noise_levels)
    return noise_levels
