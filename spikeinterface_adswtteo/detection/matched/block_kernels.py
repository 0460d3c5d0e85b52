"""The loops that bring a block of traces to units of its own noise. A block's values are shaped (channels, samples)."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inner_kernel, lean_kernel
from ..._core.lane_choices import if_equal, if_less, interleave
from ..._core.lanes import LANES, clip, lane_max, lane_sum, like, load, load_masked, maximum, store
from ..._core.llvm import prefetch

MAX_NOISE_CHANGE = 8.0  # times the usual level, up or down. Louder stretches are artefacts
_CLIP = 1e6  # noise levels; keeps float32 sums finite
_SPIKE_POWER = 2.5  # times the mean; 1 ms of band-passed noise has less 99% of the time
_MIN_WINDOWS = 16  # fewer give a level that is over 5% off


class Windows(NamedTuple):
    """What each channel holds in each millisecond or so of a block, shaped (channels, windows)."""

    powers: np.ndarray  # the mean square of the samples that are not still
    heights: np.ndarray  # the largest absolute value
    is_still: np.ndarray  # most samples are: a blank, or a rail


@lean_kernel
def transpose(traces: np.ndarray, centres: np.ndarray, values: np.ndarray, first: int, spoilt: np.ndarray) -> None:
    """Write ``(traces - centres[0]) * centres[1]`` to ``values[:, first:]``, in whole vectors that end in zeros.

    Samples that are not finite become zeros, and leave NaN in their channel's place in ``spoilt``.
    """
    num_channels = traces.shape[1]
    for row in range(0, len(traces), LANES):
        for column in range(0, num_channels, LANES):
            for line in range(LANES):  # of the next tile, in the order of memory
                prefetch(traces, row + LANES, (column + line) * LANES)
            a = _load_four(traces, row, column, centres, spoilt)
            b = _load_four(traces, row + 1, column, centres, spoilt)
            c = _load_four(traces, row + 2, column, centres, spoilt)
            d = _load_four(traces, row + 3, column, centres, spoilt)
            _store_four(values, column, first + row, interleave(a[0], b[0], c[0], d[0]))
            _store_four(values, column + 4, first + row, interleave(a[1], b[1], c[1], d[1]))
            _store_four(values, column + 8, first + row, interleave(a[2], b[2], c[2], d[2]))
            _store_four(values, column + 12, first + row, interleave(a[3], b[3], c[3], d[3]))


@inner_kernel
def _load_four(traces: np.ndarray, row: int, column: int, centres: np.ndarray, spoilt: np.ndarray) -> Any:
    a, b = _load_one(traces, row, column, centres, spoilt), _load_one(traces, row + 4, column, centres, spoilt)
    c, d = _load_one(traces, row + 8, column, centres, spoilt), _load_one(traces, row + 12, column, centres, spoilt)
    return interleave(a, b, c, d)


@inner_kernel
def _load_one(traces: np.ndarray, row: int, column: int, centres: np.ndarray, spoilt: np.ndarray) -> Any:
    zero = like(spoilt, 0.0)
    if row >= len(traces):
        return zero
    raw = load_masked(traces, row, column)
    nan_if_spoilt = like(spoilt, raw - raw)
    store(spoilt, 0, column, load(spoilt, 0, column) + nan_if_spoilt)
    scaled = like(spoilt, (raw - load(centres, 0, column)) * load(centres, 1, column))
    return if_equal(nan_if_spoilt, zero, clip(scaled, like(spoilt, -_CLIP), like(spoilt, _CLIP)), zero)


@inner_kernel
def _store_four(values: np.ndarray, first_channel: int, sample: int, channels: Any) -> None:
    for step in range(4):
        if first_channel + step < len(values):
            store(values, first_channel + step, sample, channels[step])


@lean_kernel
def follow_noise(
    values: np.ndarray,
    first: int,
    window_size: int,
    channels: np.ndarray,
    tolerances: np.ndarray,
    levels: np.ndarray,
    windows: Windows,
    agreement: np.ndarray,
) -> None:
    """Divide each channel by its noise level in the block, and multiply its place in ``levels`` by that.

    ``windows`` describe the result. ``agreement`` gains the values limited to one noise level, a sum over the channels
    that is large only where most move together.
    """
    zero, one = like(values, 0.0), like(values, 1.0)
    for channel in channels:
        powers, heights, is_still = windows.powers[channel], windows.heights[channel], windows.is_still[channel]
        tolerance = like(values, tolerances[channel] / levels[channel])
        for window in range(len(powers)):
            squares, height, num_moving = zero, zero, zero
            for sample in range(first + window * window_size, first + (window + 1) * window_size, LANES):
                now = load(values, channel, sample)
                bend = abs(load(values, channel, sample - 1) + load(values, channel, sample + 1) - now - now)
                squares, height = squares + now * now, maximum(abs(now), height)
                num_moving = if_less(tolerance, bend, num_moving + one, num_moving)
            count = lane_sum(num_moving)
            is_still[window], heights[window] = count + count < window_size, lane_max(height)
            powers[window] = lane_sum(squares) / (np.float32(window_size) if is_still[window] else count)

        level = levels[channel] * np.sqrt(_noise_power(powers, is_still))
        level = min(max(level, 1 / MAX_NOISE_CHANGE), MAX_NOISE_CHANGE)
        gain, levels[channel] = np.float32(levels[channel] / level), level
        for window in range(len(powers)):
            powers[window] *= gain * gain
            heights[window] *= gain
        for sample in range(first, first + len(powers) * window_size, LANES):
            now = load(values, channel, sample) * like(values, gain)
            store(values, channel, sample, now)
            store(agreement, 0, sample, load(agreement, 0, sample) + clip(now, zero - one, one))


@inner_kernel
def _noise_power(powers: np.ndarray, is_still: np.ndarray) -> float:
    """The mean power, once the windows that stand out from it are dropped, again and again."""
    limit, kept = np.inf, -1
    while True:
        total, count = 0.0, 0
        for window in range(len(powers)):
            counts = (powers[window] <= limit) & ~is_still[window]
            total, count = total + powers[window] * counts, count + counts
        if count < _MIN_WINDOWS:
            return 1.0 if kept < 0 else limit / _SPIKE_POWER
        if count == kept:
            return total / count
        limit, kept = _SPIKE_POWER * total / count, count
