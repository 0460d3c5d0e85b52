"""The range of values that an encoder's code spans."""

import math
from typing import Any

import numpy as np

from ..._core.compiling import kernel
from ..checks import as_real_array

_WINDOW_S = 0.05  # shorter than a blink or a movement
_MIN_WINDOWS, _MAX_WINDOWS = 200, 4096  # enough for a 95th percentile, and few enough to sort in no time


def check_value_range(value_range: Any, num_channels: int) -> np.ndarray:
    """Return (low, high) for each channel."""
    bounds = as_real_array("value_range", value_range).astype(np.float64)
    if bounds.shape not in ((2,), (num_channels, 2)):
        raise ValueError(
            f"value_range must be (low, high), or one such pair for each of {num_channels} channels, "
            f"got shape {bounds.shape}."
        )
    # Equal bounds are allowed per channel, since that is the recorded range of a constant one.
    spans = np.diff(bounds)
    if not np.isfinite(bounds).all() or (spans < 0).any() or (bounds.ndim == 1 and spans[0] == 0):
        raise ValueError(f"value_range must be finite with low below high, got {value_range}.")
    return np.broadcast_to(bounds, (num_channels, 2)).copy()


def span_of(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The divisor that scales a range to [0, 1]. A constant channel becomes 0."""
    return np.where(high > low, high - low, 1.0)


def window_size(num_steps: int, num_channels: int, step_frequency: float) -> int:
    """The steps in each of the windows whose extremes are kept, which are few however long the signal is."""
    shortest = min(_WINDOW_S * step_frequency, num_steps / _MIN_WINDOWS)
    return math.ceil(max(shortest, 4, num_steps / np.clip(2**21 / num_channels, _MIN_WINDOWS, _MAX_WINDOWS)))


def window_extremes(values: np.ndarray, first_step: int, window: int) -> np.ndarray:
    """Return the lows and the highs, as (2, windows, channels), of the windows that ``values`` reach into.

    A NaN makes the high infinite.
    """
    offset = first_step % window
    extremes = np.empty((2, -(-(offset + len(values)) // window), values.shape[1]), dtype=values.dtype)
    extremes[0], extremes[1] = np.inf, -np.inf
    _widen_windows(values, offset, window, extremes[0], extremes[1])
    return extremes


@kernel
def _widen_windows(values: np.ndarray, offset: int, window: int, lows: np.ndarray, highs: np.ndarray) -> None:
    """NumPy takes two passes for this, and is slow along the first axis of a narrow array."""
    infinity = values.dtype.type(np.inf)
    for index in range(len(lows)):
        low, high = lows[index], highs[index]
        for row in range(max(index * window - offset, 0), min((index + 1) * window - offset, len(values))):
            row_values = values[row]
            for column in range(len(row_values)):
                value = row_values[column]
                low[column] = value if value < low[column] else low[column]
                value = value if value == value else infinity
                high[column] = value if value > high[column] else high[column]
