"""The range of values that an encoder's code spans."""

from typing import Any

import numpy as np

from ..._core.compiling import kernel
from ..checks import as_real_array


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


def range_of(values: np.ndarray) -> np.ndarray:
    """Return the lows and the highs of the columns. That of a column with a NaN is infinite."""
    bounds = np.empty((2, values.shape[1]), dtype=values.dtype)
    bounds[0], bounds[1] = np.inf, -np.inf
    _widen_range(values, bounds[0], bounds[1])
    return bounds


@kernel
def _widen_range(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Widen each column's ``low`` and ``high`` to hold ``values``. A NaN makes ``high`` infinite.

    NumPy takes two passes for this, and is slow along the first axis of a narrow array.
    """
    infinity = values.dtype.type(np.inf)
    for row in range(len(values)):
        row_values = values[row]
        for column in range(len(row_values)):
            value = row_values[column]
            low[column] = value if value < low[column] else low[column]
            value = value if value == value else infinity
            high[column] = value if value > high[column] else high[column]
