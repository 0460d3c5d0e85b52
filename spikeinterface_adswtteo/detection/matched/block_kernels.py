"""The loops that measure a block of traces and bring it to units of its own noise, 16 channels at a time.

``centres`` has each channel's offset in its first row and its gain in the second. Like all arrays here that have a
place for each channel, it is padded to whole vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inner_kernel, lean_kernel
from ..._core.simd.lane_choices import divide, if_equal, if_less, interleave
from ..._core.simd.lanes import LANES, any_lane, clip, like, load, load_masked, maximum, store
from ..._core.simd.llvm import prefetch

_CLIP = 1e6  # noise levels; keeps float32 sums finite
_TILE_ROWS = 4 * LANES


class Windows(NamedTuple):
    """What each channel holds in each millisecond or so of a block, shaped (windows, channels)."""

    powers: np.ndarray  # the mean square of the samples that are not still, or where most are, of those
    heights: np.ndarray  # the largest absolute value
    is_still: np.ndarray  # 1 where most samples are: a blank, or a rail


@inner_kernel
def _standardised(traces: np.ndarray, row: int, column: int, centres: np.ndarray, room: np.ndarray) -> Any:
    """In the precision of ``room``, and zero where a sample is not finite."""
    raw, zero = load_masked(traces, row, column), like(room, 0.0)
    scaled = like(room, (raw - load(centres, 0, column)) * load(centres, 1, column))
    return if_equal(like(room, raw - raw), zero, clip(scaled, like(room, -_CLIP), like(room, _CLIP)), zero)


@lean_kernel
def measure_windows(
    traces: np.ndarray,
    centres: np.ndarray,
    tolerances: np.ndarray,
    window_size: int,
    windows: Windows,
    spoilt: np.ndarray,
) -> None:
    """Fill ``windows``. A sample that is not finite leaves NaN in its channel's place in ``spoilt``."""
    zero, one, half = like(spoilt, 0.0), like(spoilt, 1.0), like(spoilt, window_size / 2)
    for window in range(len(windows.powers)):
        first = window * window_size
        for column in range(0, traces.shape[1], LANES):
            tolerance, nan_if_spoilt = load(tolerances, 0, column), load(spoilt, 0, column)
            squares = still_squares = height = num_moving = slope = zero
            before = _standardised(traces, max(first - 1, 0), column, centres, spoilt)
            for row in range(first, min(first + window_size, len(traces))):
                prefetch(traces, first + window_size, column * window_size + (row - first) * LANES)  # in memory's order
                raw, now = load_masked(traces, row, column), _standardised(traces, row, column, centres, spoilt)
                nan_if_spoilt = nan_if_spoilt + like(spoilt, raw - raw)
                bend = abs(now - before - slope)
                num_moving = if_less(tolerance, bend, num_moving + one, num_moving)
                squares = if_less(tolerance, bend, squares + now * now, squares)
                still_squares = if_less(tolerance, bend, still_squares, still_squares + now * now)
                height, slope, before = maximum(abs(now), height), now - before, now
            store(spoilt, 0, column, nan_if_spoilt)
            power = if_less(
                num_moving, half, divide(still_squares, half + half - num_moving), divide(squares, num_moving)
            )
            store(windows.powers, window, column, power)
            store(windows.heights, window, column, height)
            store(windows.is_still, window, column, if_less(num_moving, half, one, zero))


@lean_kernel
def measure_noise(windows: Windows, spike_power: float, min_windows: int, powers: np.ndarray) -> None:
    """Find each channel's mean power, once the windows that stand out from it are dropped, again and again.

    Where too few windows are left, ``powers`` stays as it was.
    """
    zero, one = like(powers, 0.0), like(powers, 1.0)
    for column in range(0, powers.shape[1], LANES):
        limit, kept, count = like(powers, np.inf), zero - one, zero
        while any_lane(count - kept):
            kept, total, count = count, zero, zero
            for window in range(len(windows.powers)):
                power = load(windows.powers, window, column)
                counts = if_less(limit, power, zero, one - load(windows.is_still, window, column))
                total, count = total + counts * power, count + counts
            is_few = count <= like(powers, min_windows - 1)
            mean = if_equal(is_few, one, load(powers, 0, column), divide(total, count))
            limit = if_equal(is_few, one, limit, like(powers, spike_power) * mean)
            store(powers, 0, column, mean)


@lean_kernel
def transpose(traces: np.ndarray, centres: np.ndarray, values: np.ndarray, first: int) -> None:
    """Write the standardised traces to ``values[:, first:]``, in whole vectors that end in zeros."""
    for tile in range(0, len(traces), _TILE_ROWS):
        for column in range(0, traces.shape[1], LANES):
            for row in range(tile, min(tile + _TILE_ROWS, len(traces)), LANES):
                for line in range(LANES):
                    prefetch(traces, tile + _TILE_ROWS, column * _TILE_ROWS + (row - tile + line) * LANES)
                    prefetch(values, column + LANES + line, first + row)
                a = _load_four(traces, row, column, centres, values)
                b = _load_four(traces, row + 1, column, centres, values)
                c = _load_four(traces, row + 2, column, centres, values)
                d = _load_four(traces, row + 3, column, centres, values)
                _store_four(values, column, first + row, interleave(a[0], b[0], c[0], d[0]))
                _store_four(values, column + 4, first + row, interleave(a[1], b[1], c[1], d[1]))
                _store_four(values, column + 8, first + row, interleave(a[2], b[2], c[2], d[2]))
                _store_four(values, column + 12, first + row, interleave(a[3], b[3], c[3], d[3]))


@inner_kernel
def _load_four(traces: np.ndarray, row: int, column: int, centres: np.ndarray, values: np.ndarray) -> Any:
    zero, size = like(values, 0.0), len(traces)
    return interleave(
        _standardised(traces, row, column, centres, values) if row < size else zero,
        _standardised(traces, row + 4, column, centres, values) if row + 4 < size else zero,
        _standardised(traces, row + 8, column, centres, values) if row + 8 < size else zero,
        _standardised(traces, row + 12, column, centres, values) if row + 12 < size else zero,
    )


@inner_kernel
def _store_four(values: np.ndarray, first_channel: int, sample: int, channels: Any) -> None:
    for step in range(4):
        if first_channel + step < len(values):
            store(values, first_channel + step, sample, channels[step])


@lean_kernel
def add_signs(values: np.ndarray, channels: np.ndarray, first: int, sums: np.ndarray) -> None:
    """Add up the channels from column ``first`` on, each limited to one noise level."""
    one = like(values, 1.0)
    for channel in channels:
        for step in range(0, sums.shape[1], LANES):
            limited = clip(load(values, channel, first + step), like(values, -1.0), one)
            store(sums, 0, step, load(sums, 0, step) + limited)
