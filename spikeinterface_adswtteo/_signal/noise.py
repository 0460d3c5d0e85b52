"""Where each channel's zero lies and how large its noise is, from a sample of the traces."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.units import ms_to_samples

MAD_PER_STD = 0.67449  # of Gaussian noise
_BLOCK_SIZE = 64  # samples; a block this long is flat only where the signal is gone
_SLOW_BLOCK_MS = 10.0  # means over this long keep what lies below about 50 Hz
_MAX_SLOW_SHARE = 0.4  # of the noise level; white noise at 10 kHz has 0.1, and band-passed noise far less
_CENTRED_WITHIN = 0.25  # noise levels
_CENTRE_SAMPLES = 4096  # enough to tell whether a channel is centred
_TRANSPOSED_ROWS = 2048  # at a time, so that they stay in cache
_VALUES_PER_GROUP = 1 << 18


class Baseline(NamedTuple):
    """Per channel, in raw units. A channel whose noise level is 0 is flat, and has no peaks."""

    offsets: np.ndarray
    noise_levels: np.ndarray

    def scales(self) -> np.ndarray:
        """What turns raw units into noise levels, and a flat channel into zeros."""
        return 1 / self.thresholds(1.0)

    def thresholds(self, detect_threshold: float) -> np.ndarray:
        return np.where(self.noise_levels > 0, detect_threshold * self.noise_levels, np.inf)


@dataclass(frozen=True)
class Survey:
    """What a sample says about each channel."""

    offsets: np.ndarray
    noise_levels: np.ndarray
    is_not_finite: np.ndarray
    is_wide_band: np.ndarray


def survey_traces(traces: np.ndarray, sampling_frequency: float) -> Survey:
    """Survey traces shaped (samples, channels), leaving out flat stretches and samples that are not finite."""
    num_samples, num_channels = traces.shape
    if num_samples == 0:
        return Survey(*(np.zeros(num_channels, dtype=dtype) for dtype in (float, float, bool, bool)))
    group_size = max(_VALUES_PER_GROUP // num_samples, 1 if num_channels < 64 else 16)
    groups = [
        _survey_channels(traces[:, first : first + group_size], sampling_frequency)
        for first in range(0, num_channels, group_size)
    ]
    offsets, noise_levels, is_not_finite, is_wide_band = map(np.concatenate, zip(*groups, strict=True))
    # A filter turns a constant into rounding errors, which only the other channels tell from noise.
    noise_levels[noise_levels < 1e-8 * np.quantile(noise_levels, 0.75)] = 0.0
    return Survey(offsets, noise_levels, is_not_finite, is_wide_band & (noise_levels > 0))


def _block_starts(values: np.ndarray) -> np.ndarray:
    """The last block takes the remainder."""
    return np.arange(0, max(values.shape[1] - _BLOCK_SIZE, 0) + 1, _BLOCK_SIZE)


def _find_blanks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the flat stretches of float ``values`` shaped (channels, samples).

    Return a mask of their blocks, and of the channels that hold nothing but isolated blips between them.
    """
    starts = _block_starts(values)
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = np.fmax.reduceat(values, starts, axis=1) - np.fmin.reduceat(values, starts, axis=1)
    ranges[~np.isfinite(ranges)] = 0
    # After a filter a flat stretch is tiny, not constant. The second term finds it where it fills most of the sample.
    high, highest = _quantiles(ranges, 0.9, 0.99)
    is_flat = ranges <= np.maximum(1e-3 * high, 1e-6 * highest)[:, None]
    # Noise is about as large in every block; the ringing of a filtered blip spans decades.
    lower, upper = _quantiles(np.where(is_flat, np.nan, ranges), 0.25, 0.75)
    has_only_blips = (is_flat.mean(axis=1) > 0.25) & (upper > 8 * lower)
    return is_flat, has_only_blips


def _survey_channels(traces: np.ndarray, sampling_frequency: float) -> tuple[Any, ...]:
    values = np.empty(traces.shape[::-1], dtype=np.result_type(traces.dtype, np.float32))
    for start in range(0, len(traces), _TRANSPOSED_ROWS):
        values[:, start : start + _TRANSPOSED_ROWS] = traces[start : start + _TRANSPOSED_ROWS].copy().T
    is_finite = np.isfinite(values)
    is_not_finite = ~is_finite.all(axis=1)
    if is_not_finite.any():
        values[~is_finite] = np.nan
    is_blank, has_only_blips = _find_blanks(values)
    (resting_value,) = _quantiles(values[:, :: max(values.shape[1] // 64, 1)], 0.5)
    if is_blank.any():
        values[np.repeat(is_blank, np.diff(_block_starts(values), append=values.shape[1]), axis=1)] = np.nan

    offsets, noise_levels = _centre_and_spread(values, is_integer=traces.dtype.kind in "iu")
    is_empty = np.isnan(noise_levels)
    offsets[is_empty] = np.nan_to_num(resting_value[is_empty]).round(0 if traces.dtype.kind in "iu" else 20)
    noise_levels[is_empty | has_only_blips] = 0.0

    size = max(ms_to_samples(_SLOW_BLOCK_MS, sampling_frequency), 32)
    slow = values[:, : values.shape[1] // size * size].reshape(len(values), -1, size).mean(axis=2, dtype=np.float64)
    is_wide_band = np.zeros(len(values), dtype=bool)
    if slow.shape[1] >= 4:
        is_wide_band = (
            _quantiles(np.abs(slow - offsets[:, None]), 0.5)[0] > _MAX_SLOW_SHARE * MAD_PER_STD * noise_levels
        )
    return offsets, noise_levels, is_not_finite, is_wide_band


def _centre_and_spread(values: np.ndarray, is_integer: bool) -> tuple[np.ndarray, np.ndarray]:
    """The published noise level, ``median(|x|) / 0.67449``, about each channel's zero."""
    lower, median, upper = _quantiles(values[:, :: values.shape[1] // _CENTRE_SAMPLES | 1], 0.25, 0.5, 0.75)
    tolerance = _CENTRED_WITHIN * (upper - lower) / (2 * MAD_PER_STD)
    # A centred trace is taken as it is, like the publication does.
    offsets = np.zeros(len(values))
    for channel in np.flatnonzero(np.abs(median) > tolerance):
        offsets[channel] = _find_zero(values[channel], median[channel], tolerance[channel], is_integer)
    sizes = np.abs(values - offsets[:, None].astype(values.dtype) if offsets.any() else values)
    if np.isnan(sizes.max()):
        return offsets, _quantiles(sizes, 0.5)[0] / MAD_PER_STD
    middle = sizes.shape[1] // 2
    sizes.partition(middle, axis=1)
    below_middle = sizes[:, : (sizes.shape[1] + 1) // 2].max(axis=1).astype(float)
    return offsets, (below_middle + sizes[:, middle]) / 2 / MAD_PER_STD


def _find_zero(values: np.ndarray, median: float, tolerance: float, is_integer: bool) -> float:
    # Spikes pull the median aside but leave a band-passed mean at zero; artefacts do the opposite.
    mean = float(np.nanmean(values, dtype=np.float64))
    mid_scale = 2.0 ** round(np.log2(abs(median)))  # where unsigned converters put zero
    for usual_zero in (0.0, mid_scale if mid_scale >= 128 else 0.0):
        if min(abs(mean - usual_zero), abs(median - usual_zero)) <= tolerance:
            return usual_zero
    zero = mean if abs(mean - median) <= tolerance else median
    return round(zero) if is_integer else zero


def _quantiles(values: np.ndarray, *fractions: float) -> list[np.ndarray]:
    """``np.nanquantile`` along the last axis, which is many times slower than one vectorised sort."""
    ordered = np.sort(values, axis=1)
    last = np.full(len(values), values.shape[1] - 1)
    has_gaps = np.isnan(ordered[:, -1])
    last[has_gaps] = np.maximum(last[has_gaps] - np.isnan(ordered[has_gaps]).sum(axis=1), 0)
    rows = np.arange(len(values))
    results = []
    for fraction in fractions:
        below, above = (ordered[rows, way(fraction * last).astype(int)].astype(float) for way in (np.floor, np.ceil))
        results.append(below + (above - below) * (fraction * last % 1))
    return results
