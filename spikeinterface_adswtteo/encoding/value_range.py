"""Checking a given range of values, and finding each channel's own range without its rare artefacts.

Amplitude alone cannot identify an artefact, because a burst of EMG is also a hundred times its baseline. An artefact
must be large and rare, and must not be a burst. The input is the minimum and maximum of successive short windows:

1. The *typical range* runs from the 5th percentile of the minima to the 95th percentile of the maxima.
2. A window's *excess* is how far it leaves the typical range, in units of that range's width.
3. Consecutive windows with an excess form an *episode*, whose height is its largest excess.
4. An episode is a *burst* if it oscillates, whereas a blink, a pop or a saturation is one deflection and its rebound.
5. An episode is an artefact if it is much higher than the typical range, the bursts and the episodes that recur.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._core.compiling import kernel
from .._core.wording import option
from .checks import as_real_array

_WINDOW_S = 0.05  # This is shorter than a blink or a movement artefact.
_MIN_WINDOWS, _MAX_WINDOWS = 200, 4096  # These are enough for a 95th percentile, and few enough to sort quickly.

_TYPICAL_QUANTILE = 0.95
# This excess is about 15 standard deviations of Gaussian noise. The largest on 175 channels of real EEG was 1.7.
_ARTEFACT_EXCESS = 3.0
_EPISODE_EXCESS = 0.25  # Gaussian noise seldom has this excess.
_EPISODE_PADDING_S = 0.15  # This bridges the zero crossings of an artefact that rings through a 1 Hz high-pass filter.
_MIN_RANGE_REDUCTION = 2.0  # Clipping must at least halve the range, which gains 6 dB.
# A channel whose baseline is a smaller share of its typical range holds nothing but pulses, so they are kept.
_MIN_BASELINE_SHARE = 0.01
# So are the peaks of an envelope or a rate, whose typical range starts between 0 and this many times its width.
_MAX_ENVELOPE_FLOOR = 2.0
_SWING_SHARE = 0.25  # A swing reaches this share of the peak. The rebound of a filtered glitch is smaller.
_MIN_SWINGS = 3
# A high-pass filter makes an artefact ring a few times, at a frequency below this. A slow burst must swing more often.
_MAX_RINGING_HZ, _MIN_SLOW_SWINGS = 6.0, 8
_INTERFERENCE_RATIO = 3.0  # Interference has over this many times the frequency of the background.
_MAX_EPISODES_READ, _MAX_WINDOWS_READ = 8, 16


def check_value_range(value_range: Any, num_channels: int) -> np.ndarray:
    """Return (low, high) for each channel."""
    name = option("value_range")
    bounds = as_real_array(name, value_range).astype(np.float64)
    if bounds.shape not in ((2,), (num_channels, 2)):
        raise ValueError(
            f"{name} must be (low, high), or one such pair for each of {num_channels} channels, "
            f"got shape {bounds.shape}."
        )
    # One channel's bounds may be equal, because that is the stored range of a constant channel.
    spans = np.diff(bounds)
    if not np.isfinite(bounds).all() or (spans < 0).any() or (bounds.ndim == 1 and spans[0] == 0):
        raise ValueError(f"{name} must be finite with low below high, got {value_range}.")
    return np.broadcast_to(bounds, (num_channels, 2)).copy()


def span_of(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the divisor that scales a range to [0, 1]. It is 1 for a constant channel, which is scaled to 0."""
    return np.where(high > low, high - low, 1.0)


def window_size(total_samples: int, num_channels: int, signal_frequency: float) -> int:
    """Return the samples in a window. The windows of a long signal are longer, so that their number is bounded."""
    shortest = min(_WINDOW_S * signal_frequency, total_samples / _MIN_WINDOWS)
    return math.ceil(max(shortest, 4, total_samples / np.clip(2**21 / num_channels, _MIN_WINDOWS, _MAX_WINDOWS)))


def window_extremes(values: np.ndarray, window: int) -> np.ndarray:
    """Return the minima and maxima of successive windows, with shape (2, windows, columns). NaN counts as infinite."""
    extremes = np.empty((2, math.ceil(len(values) / window), values.shape[1]), dtype=values.dtype)
    extremes[0], extremes[1] = np.inf, -np.inf
    _update_extremes(values, window, extremes[0], extremes[1])
    return extremes


@kernel
def _update_extremes(values: np.ndarray, window: int, minima: np.ndarray, maxima: np.ndarray) -> None:
    """NumPy needs two passes for this, and is slow along the first axis of a narrow array."""
    infinity = values.dtype.type(np.inf)
    for index in range(len(minima)):
        low, high = minima[index], maxima[index]
        for row in range(index * window, min((index + 1) * window, len(values))):
            row_values = values[row]
            for column in range(len(row_values)):
                value = row_values[column]
                low[column] = value if value < low[column] else low[column]
                value = value if value == value else infinity  # Only NaN differs from itself.
                high[column] = value if value > high[column] else high[column]


def range_without_artefacts(
    minima: np.ndarray,
    maxima: np.ndarray,
    window_s: float,
    frequency: float,
    read: Callable[[int, int, int], np.ndarray],
) -> tuple[np.ndarray, dict[int, int]]:
    """Return (low, high) for each channel, and the window of the highest peak for the channels that keep rare peaks.

    ``minima`` and ``maxima`` have shape (windows, channels). ``read(channel, window, reach)`` returns the samples of a
    window, together with ``reach`` windows on each side.
    """
    bounds, peaks = np.column_stack([minima.min(axis=0), maxima.max(axis=0)]).astype(np.float64), {}
    rising_maxima, falling_minima = np.sort(maxima.T.copy()), np.sort(minima.T.copy())[:, ::-1]
    typical, quartile = (math.ceil(quantile * (len(minima) - 1)) for quantile in (_TYPICAL_QUANTILE, 0.75))
    bottom, top = falling_minima[:, typical].astype(np.float64), rising_maxima[:, typical].astype(np.float64)
    width = top - bottom
    has_baseline = rising_maxima[:, quartile] - falling_minima[:, quartile] > _MIN_BASELINE_SHARE * width
    is_envelope = (bottom >= 0) & (bottom <= _MAX_ENVELOPE_FLOOR * width) & (bounds[:, 0] + bounds[:, 1] > 2 * top)
    has_outlier = np.maximum(bottom - bounds[:, 0], bounds[:, 1] - top) > _ARTEFACT_EXCESS * width
    for channel in np.flatnonzero(has_outlier).tolist():
        lows, highs = minima[:, channel].astype(np.float64), maxima[:, channel].astype(np.float64)
        excess = np.maximum(bottom[channel] - lows, highs - top[channel])
        if has_baseline[channel] and not is_envelope[channel]:
            quiet = read(channel, int(np.argsort(highs - lows)[len(lows) // 2]), _MAX_WINDOWS_READ // 4)
            is_clean = ~_find_artefacts(excess / width[channel], window_s, frequency, partial(read, channel), quiet)
            if is_clean.mean() > 0.5:
                low, high = lows[is_clean].min(), highs[is_clean].max()
                if _MIN_RANGE_REDUCTION * (high - low) < np.ptp(bounds[channel]):
                    bounds[channel], excess = (low, high), excess * is_clean
        if excess.max() > _ARTEFACT_EXCESS * width[channel]:
            peaks[channel] = int(excess.argmax())
    return bounds, peaks


def _find_artefacts(
    excess: np.ndarray, window_s: float, frequency: float, read: Callable[[int, int], np.ndarray], quiet: np.ndarray
) -> np.ndarray:
    """Return whether each window of a channel belongs to an artefact. ``quiet`` holds samples of its background."""
    padding = min(math.ceil(_EPISODE_PADDING_S / window_s), len(excess) // 100 + 1)
    in_episode = np.convolve(excess > _EPISODE_EXCESS, np.ones(2 * padding + 1), "same") > 0
    # Episodes are numbered from 1, and the windows between them get 0.
    episode_numbers = np.cumsum(np.diff(in_episode, prepend=False) & in_episode) * in_episode
    heights = np.zeros(episode_numbers.max() + 1)
    np.maximum.at(heights, episode_numbers[in_episode], excess[in_episode])
    # A height that is reached more often than artefacts occur belongs to the signal.
    recurring_height = np.sort(heights)[::-1][min(_max_num_artefacts(len(excess) * window_s), len(heights) - 1)]
    signal_height, bursts = max(recurring_height, 1.0), []
    for number in np.argsort(-heights)[:_MAX_EPISODES_READ]:
        if heights[number] > _ARTEFACT_EXCESS * signal_height:
            windows = np.flatnonzero(episode_numbers == number)
            samples = read(int(windows[excess[windows].argmax()]), min(len(windows), _MAX_WINDOWS_READ))
            num_swings, burst_hz = _oscillation_of(samples - np.median(quiet), frequency)
            if num_swings >= (_MIN_SWINGS if burst_hz > _MAX_RINGING_HZ else _MIN_SLOW_SWINGS):
                bursts.append((heights[number], burst_hz))
    # A single burst that is much faster than the background is interference, and not the channel's own activity.
    _, quiet_hz = _oscillation_of(quiet - np.median(quiet), frequency)
    if len(bursts) > 1 or (bursts and bursts[0][1] < _INTERFERENCE_RATIO * quiet_hz):
        signal_height = bursts[0][0]
    return heights[episode_numbers] > _ARTEFACT_EXCESS * signal_height


def _oscillation_of(values: np.ndarray, frequency: float) -> tuple[int, float]:
    """Return how often ``values`` swing to one side of 0, and their typical frequency in Hz.

    For a sine of f Hz, the mean absolute slope is ``2 pi f`` times the mean absolute value.
    """
    is_above = values[np.abs(values) > _SWING_SHARE * np.abs(values).max()] > 0
    total_slope = np.abs(np.diff(values)).sum() * frequency
    return 1 + int(np.count_nonzero(np.diff(is_above))), total_slope / (2 * np.pi * np.abs(values).sum() or 1.0)


def _max_num_artefacts(duration_s: float) -> int:
    """Allow three a minute, or a few in a short recording. Heartbeats, contractions and stimuli are more frequent."""
    return int(max(duration_s / 20, np.clip(duration_s / 4, 2, 8)))
