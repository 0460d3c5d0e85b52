"""Checking a given range of values, and measuring the minimum and maximum of successive windows."""

import math
from typing import Any

import numpy as np

from ..._core.compiling import kernel
from ..._core.wording import option
from ..checks import as_real_array

_WINDOW_S = 0.05  # This is shorter than a blink or a movement artefact.
_MIN_WINDOWS, _MAX_WINDOWS = 200, 4096  # These are enough for a 95th percentile, and few enough to sort quickly.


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


def window_extremes(values: np.ndarray, first_sample: int, window: int) -> np.ndarray:
    """Return the minima and maxima of the windows that ``values`` overlap, with shape (2, windows, columns).

    Windows start at multiples of ``window``, and ``values`` start at ``first_sample``. A NaN makes a maximum infinite.
    """
    offset = first_sample % window
    extremes = np.empty((2, -(-(offset + len(values)) // window), values.shape[1]), dtype=values.dtype)
    extremes[0], extremes[1] = np.inf, -np.inf
    _update_extremes(values, offset, window, extremes[0], extremes[1])
    return extremes


@kernel
def _update_extremes(values: np.ndarray, offset: int, window: int, minima: np.ndarray, maxima: np.ndarray) -> None:
    """NumPy needs two passes for this, and is slow along the first axis of a narrow array."""
    infinity = values.dtype.type(np.inf)
    for index in range(len(minima)):
        low, high = minima[index], maxima[index]
        for row in range(max(index * window - offset, 0), min((index + 1) * window - offset, len(values))):
            row_values = values[row]
            for column in range(len(row_values)):
                value = row_values[column]
                low[column] = value if value < low[column] else low[column]
                value = value if value == value else infinity  # Only NaN differs from itself.
                high[column] = value if value > high[column] else high[column]
