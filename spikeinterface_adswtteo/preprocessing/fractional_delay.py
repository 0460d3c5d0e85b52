"""Delaying each channel by a fraction of a sample with FIR filters, on arrays."""

from typing import Any, NamedTuple

import numpy as np

from .._core.compiling import inner_kernel, lean_kernel
from .._core.simd import (
    LANES,
    aligned_empty,
    any_lane,
    if_equal,
    if_less,
    like,
    load,
    load_masked,
    prefetch,
    store_masked,
)

# The filters are fitted at these frequencies, in radians per sample. There are eight for each tap of the longest
# filter.
FREQUENCIES = np.linspace(0, np.pi, 513)
_LENGTHS = (4, 6, 8, 10, 12, 16, 24, 32, 48, 64)
_MAX_RELATIVE_ERROR = 5e-5  # With this error, a spike of 100 standard deviations is off by 0.005 standard deviations.
_WEIGHT_FLOOR = 1e-5  # This keeps the gain bounded at frequencies that the signal should not contain.
_TILE_ROWS, _BLOCK_ROWS = 32, 4  # More than four sums do not fit in the registers of AVX2.


class Delays(NamedTuple):
    """One FIR filter for each channel: ``y[i, c] = sum over m of taps[m, c] * x[i - before + m, c]``."""

    taps: np.ndarray
    before: int

    @property
    def after(self) -> int:
        return len(self.taps) - 1 - self.before

    def of(self, channels: Any) -> "Delays":
        return Delays(self.taps[:, channels], self.before)


def design_delays(shifts: np.ndarray, spectrum: np.ndarray) -> Delays:
    """Fit the shortest filters that delay each channel by its ``shifts``, in samples.

    ``spectrum`` is the signal's amplitude ``W(f)`` at `FREQUENCIES`. For a shift ``d``, the taps ``h`` minimise::

        sum over f of W(f)**2 * |sum over lags m of h[m] * exp(i f m) - exp(-i f d)|**2
    """
    distinct, inverse = np.unique(shifts, return_inverse=True)
    weights = (spectrum + _WEIGHT_FLOOR)[:, None]
    wanted = _weighted_responses(-distinct, weights)
    for length in _LENGTHS:
        lags = _lags(shifts, length)
        basis = _weighted_responses(lags, weights)
        taps = np.linalg.lstsq(basis, wanted)[0]
        if np.linalg.norm(basis @ taps - wanted, axis=0).max() <= _MAX_RELATIVE_ERROR * np.linalg.norm(weights):
            break
    return _as_delays(taps, lags, distinct).of(inverse)


def sinc_delays(shifts: np.ndarray, length: int) -> Delays:
    """Return the ideal (sinc) filters, tapered to about ``length`` taps with a Hann window."""
    distinct, inverse = np.unique(shifts, return_inverse=True)
    lags = _lags(shifts, length)
    return _as_delays(np.sinc(lags[:, None] + distinct) * np.hanning(len(lags))[:, None], lags, distinct).of(inverse)


def _lags(shifts: np.ndarray, length: int) -> np.ndarray:
    return np.arange(
        -int(np.floor(shifts.max(initial=0))) - length // 2, length // 2 - int(np.floor(shifts.min(initial=0)))
    )


def _weighted_responses(lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return ``W(f) * exp(i f lag)`` as (2 * frequencies, lags), with the real parts above the imaginary parts."""
    phases = np.outer(FREQUENCIES, lags)
    return np.vstack([weights * np.cos(phases), weights * np.sin(phases)])


def _as_delays(taps: np.ndarray, lags: np.ndarray, shifts: np.ndarray) -> Delays:
    # An integer shift copies the samples exactly. Other filters are normalised, so that they keep a constant offset.
    taps = np.where(shifts % 1 == 0, lags[:, None] == -shifts, taps / taps.sum(axis=0))
    return Delays(taps.astype(np.float32), -int(lags[0]))


def apply_delays(traces: np.ndarray, delays: Delays) -> np.ndarray:
    """Filter C-contiguous float32 ``traces`` in place, and return them without the filters' margins.

    A NaN or infinite sample becomes NaN, and its neighbours are interpolated without it.
    """
    taps = aligned_empty(len(delays.taps), -(-traces.shape[1] // LANES) * LANES)
    taps[:, : traces.shape[1]], taps[:, traces.shape[1] :] = delays.taps, 0
    num_rows = len(traces) - len(taps) + 1
    _filter(traces, taps, delays.before, num_rows)
    return traces[:num_rows]


@lean_kernel
def _filter(traces: np.ndarray, taps: np.ndarray, before: int, num_rows: int) -> None:
    """Filter in place. Each result replaces the first sample that it reads, which no later result needs."""
    safe_rows = num_rows - LANES  # For these rows, a full vector lies inside the array, however few channels there are.
    for first in range(0, num_rows, _TILE_ROWS):
        last = min(first + _TILE_ROWS, num_rows)
        for column in range(0, traces.shape[1], LANES):
            for row in range(first, last, _BLOCK_ROWS):
                for line in range(_BLOCK_ROWS):  # Prefetch the next tile in memory order.
                    prefetch(traces, last + len(taps), column * _TILE_ROWS + (row - first + line) * LANES)
                if row + _BLOCK_ROWS > safe_rows or not _filter_block(traces, taps, row, column):
                    for one_row in range(row, min(row + _BLOCK_ROWS, last)):
                        _filter_row(traces, taps, before, one_row, column)


@inner_kernel
def _filter_block(traces: np.ndarray, taps: np.ndarray, row: int, column: int) -> bool:
    """Filter four rows at once. Return False, and change nothing, unless every result is finite.

    Lanes beyond the last channel read from the next row, and are not stored.
    """
    y0 = y1 = y2 = y3 = zero = like(taps, 0.0)
    x0, x1, x2 = load(traces, row, column), load(traces, row + 1, column), load(traces, row + 2, column)
    for index in range(len(taps)):
        tap, x3 = load(taps, index, column), load(traces, row + index + 3, column)
        y0, y1, y2, y3 = y0 + tap * x0, y1 + tap * x1, y2 + tap * x2, y3 + tap * x3
        x0, x1, x2 = x1, x2, x3
    if any_lane(if_equal(zero * ((y0 + y1) + (y2 + y3)), zero, zero, like(taps, 1.0))):
        return False
    store_masked(traces, row, column, y0)
    store_masked(traces, row + 1, column, y1)
    store_masked(traces, row + 2, column, y2)
    store_masked(traces, row + 3, column, y3)
    return True


@inner_kernel
def _filter_row(traces: np.ndarray, taps: np.ndarray, before: int, row: int, column: int) -> None:
    """Filter one row. A non-finite neighbour is replaced by the sample itself, so that a gap causes no step."""
    own, infinity = load_masked(traces, row + before, column), like(taps, np.inf)
    result = like(taps, 0.0) * own
    for index in range(len(taps)):
        sample = load_masked(traces, row + index, column)
        result = result + load(taps, index, column) * if_less(abs(sample), infinity, sample, own)
    store_masked(traces, row, column, result)
