"""The compiled loops that transpose a block of traces and measure its windows and its noise.

``values`` are the traces of a block, shaped (channels, columns). They are cut into windows of about 1 ms, the first of
which starts at column ``start``.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inner_kernel, lean_kernel
from ..._core.simd.lane_choices import if_less, interleave
from ..._core.simd.lanes import LANES, clip, lane_max, lane_sum, less_bits, like, load, load_masked, maximum, store
from ..._core.simd.llvm import prefetch

MAX_NOISE_CHANGE = 8.0  # The noise is followed up and down by this factor. Louder stretches are artefacts.
_MAX_NOISE_POWER = 2.5  # times the mean. A window of band-passed noise has less power 99% of the time.
_MIN_WINDOWS = 16  # A noise level from fewer windows would be over 5% off.
# Of the windows of Gaussian noise, a tenth are below 0.7 noise levels, and almost none are below half.
_QUIET_SHARE, _QUIET_LEVEL = 0.1, 0.5
_TILE_ROWS = 4 * LANES


class Windows(NamedTuple):
    """What each channel holds in each window. The arrays are shaped (channels, windows)."""

    powers: np.ndarray  # the mean square
    heights: np.ndarray  # the largest absolute value
    flat_heights: np.ndarray  # the largest absolute value of a flat stretch, or -1 if the window has none


@lean_kernel
def transpose(traces: np.ndarray, offsets_and_scales: np.ndarray, values: np.ndarray, start: int) -> None:
    """Write ``((traces - offsets) * scales).T`` to ``values[:, start:]``, and zeros up to the next whole vector.

    ``offsets_and_scales`` has two rows, which are padded to whole vectors. The work is done in tiles of 16 by 16.
    """
    for tile in range(0, len(traces), _TILE_ROWS):
        for channel in range(0, traces.shape[1], LANES):
            for row in range(tile, min(tile + _TILE_ROWS, len(traces)), LANES):
                for line in range(LANES):
                    prefetch(traces, tile + _TILE_ROWS, channel * _TILE_ROWS + (row - tile + line) * LANES)
                    prefetch(values, channel + LANES + line, start + row)
                a = _load_four_rows(traces, row, channel, offsets_and_scales, values)
                b = _load_four_rows(traces, row + 1, channel, offsets_and_scales, values)
                c = _load_four_rows(traces, row + 2, channel, offsets_and_scales, values)
                d = _load_four_rows(traces, row + 3, channel, offsets_and_scales, values)
                _store_four_channels(values, channel, start + row, interleave(a[0], b[0], c[0], d[0]))
                _store_four_channels(values, channel + 4, start + row, interleave(a[1], b[1], c[1], d[1]))
                _store_four_channels(values, channel + 8, start + row, interleave(a[2], b[2], c[2], d[2]))
                _store_four_channels(values, channel + 12, start + row, interleave(a[3], b[3], c[3], d[3]))


@inner_kernel
def _load_row(traces: np.ndarray, row: int, channel: int, offsets_and_scales: np.ndarray, values: np.ndarray) -> Any:
    """Return 16 channels of one sample in the precision of ``values``, or zeros past the end of the traces."""
    if row >= len(traces):
        return like(values, 0.0)
    centred = load_masked(traces, row, channel) - load(offsets_and_scales, 0, channel)
    return like(values, centred * load(offsets_and_scales, 1, channel))


@inner_kernel
def _load_four_rows(
    traces: np.ndarray, row: int, channel: int, offsets_and_scales: np.ndarray, values: np.ndarray
) -> Any:
    return interleave(
        _load_row(traces, row, channel, offsets_and_scales, values),
        _load_row(traces, row + 4, channel, offsets_and_scales, values),
        _load_row(traces, row + 8, channel, offsets_and_scales, values),
        _load_row(traces, row + 12, channel, offsets_and_scales, values),
    )


@inner_kernel
def _store_four_channels(values: np.ndarray, first_channel: int, column: int, channels: Any) -> None:
    for step in range(4):
        if first_channel + step < len(values):
            store(values, first_channel + step, column, channels[step])


@lean_kernel
def measure_windows(
    values: np.ndarray, start: int, window_size: int, flat_tolerances: np.ndarray, windows: Windows
) -> None:
    """Fill ``windows``. A stretch of 16 samples is flat if no second difference exceeds the channel's tolerance."""
    for channel in range(len(values)):
        tolerance = like(values, flat_tolerances[channel])
        for window in range(windows.powers.shape[1]):
            squares = heights = like(values, 0.0)
            flat_height = np.float32(-1)
            for column in range(start + window * window_size, start + (window + 1) * window_size, LANES):
                samples = load(values, channel, column)
                squares, heights = squares + samples * samples, maximum(abs(samples), heights)
                around = load(values, channel, column - 1) + load(values, channel, column + 1)
                if not less_bits(tolerance, abs(around - samples - samples)):
                    flat_height = max(flat_height, lane_max(abs(samples)))
            windows.powers[channel, window] = lane_sum(squares) * np.float32(1 / window_size)
            windows.heights[channel, window] = lane_max(heights)
            windows.flat_heights[channel, window] = flat_height


@inner_kernel
def measure_powers(values: np.ndarray, start: int, window_size: int, powers: np.ndarray) -> None:
    """Fill ``powers``, shaped (channels, windows), with the mean square of each window."""
    for channel in range(len(values)):
        for window in range(powers.shape[1]):
            squares = like(values, 0.0)
            for column in range(start + window * window_size, start + (window + 1) * window_size, LANES):
                samples = load(values, channel, column)
                squares = squares + samples * samples
            powers[channel, window] = lane_sum(squares) * np.float32(1 / window_size)


@lean_kernel
def measure_noise(powers: np.ndarray, is_usable: np.ndarray, noise_levels: np.ndarray) -> None:
    """Fill ``noise_levels`` with each channel's root mean square, without the windows that stand out from it.

    Dense firing may leave no window standing out. The level is therefore also at most twice that of the quietest tenth
    of the windows. A channel with too few usable windows keeps the level that it had.
    """
    for channel in range(len(powers)):
        num_usable, total = _sum_up_to(powers, is_usable, channel, np.float32(1e30))
        if num_usable < _MIN_WINDOWS:
            continue
        count, previous_count = num_usable, np.float32(np.inf)
        while _MIN_WINDOWS <= count < previous_count:
            power, previous_count = total / count, count
            count, total = _sum_up_to(powers, is_usable, channel, np.float32(_MAX_NOISE_POWER * power))
        level = np.sqrt(power)
        while level > 1 / MAX_NOISE_CHANGE and (
            _sum_up_to(powers, is_usable, channel, np.float32((_QUIET_LEVEL * level) ** 2))[0]
            > _QUIET_SHARE * num_usable
        ):
            level *= np.float32(0.9)
        noise_levels[channel] = max(level, 1 / MAX_NOISE_CHANGE)


@inner_kernel
def _sum_up_to(powers: np.ndarray, is_usable: np.ndarray, channel: int, limit: float) -> tuple[float, float]:
    """Return the number and the sum of a channel's usable powers that do not exceed ``limit``."""
    count = total = zero = like(powers, 0.0)
    for window in range(0, powers.shape[1], LANES):
        power = load_masked(powers, channel, window)
        weight = if_less(like(powers, limit), power, zero, load_masked(is_usable, channel, window))
        count, total = count + weight, total + weight * power
    return lane_sum(count), lane_sum(total)


@lean_kernel
def add_clipped(values: np.ndarray, channels: np.ndarray, start: int, sums: np.ndarray) -> None:
    """Add the ``channels`` from column ``start`` on to the one row of ``sums``, each clipped to -1 to 1."""
    for channel in channels:
        for step in range(0, sums.shape[1], LANES):
            clipped = clip(load(values, channel, start + step), like(values, -1.0), like(values, 1.0))
            store(sums, 0, step, load(sums, 0, step) + clipped)
