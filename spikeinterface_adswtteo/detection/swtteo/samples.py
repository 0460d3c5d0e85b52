"""How kernels see a chunk of traces: centred, and zero where a sample is missing or not finite."""

from typing import NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel
from ..._core.simd.llvm import lowest_bit, prefetch
from ..._core.simd.scans import FIR_LANES, SCAN_LANES, outside_lanes

_PREFETCH_BYTES = 4096  # the processor's own prefetching stops at each page
_CACHE_LINE_BYTES = 64
INTEGERS = (np.int16,)  # that the kernels take as they are


class Bounds(NamedTuple):
    """Per-channel limits in the traces' dtype, repeated so that a vector may start on any channel."""

    lows: np.ndarray
    highs: np.ndarray


def make_bounds(dtype: np.dtype, offsets: np.ndarray, thresholds: np.ndarray, signs: tuple[int, ...]) -> Bounds:
    """Bound the uninteresting samples. Rounding errs inwards, so kernels must check what falls outside exactly."""
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    repeats = np.arange(len(offsets) + SCAN_LANES) % len(offsets)
    bounds = []
    for sign in (-1, 1):
        limit = np.clip(offsets + sign * (thresholds if sign in signs else np.inf), limits.min, limits.max)
        if dtype.kind == "f":
            limit = np.nextafter(limit.astype(dtype), dtype.type(-sign * np.inf))
        else:
            limit = np.trunc(limit - offsets) + offsets  # the offsets of integer traces are whole
        bounds.append(limit.astype(dtype)[repeats])
    return Bounds(*bounds)


@inner_kernel
def sample_at(traces: np.ndarray, row: int, channel: int, offset: float) -> float:
    if np.uint64(row) >= np.uint64(traces.shape[0]):
        return 0.0
    value = np.float64(traces[np.uint64(row), np.uint64(channel)]) - offset
    return value if abs(value) < np.inf else 0.0


@inlined_kernel
def copy_rows(traces: np.ndarray, first_row: int, size: int, channel: int, values: np.ndarray) -> None:
    # Unsigned indices spare numba's test for negative ones.
    for index in range(size):
        values[np.uint64(index)] = traces[np.uint64(first_row + index), np.uint64(channel)]


@inner_kernel
def read_rows(traces: np.ndarray, first_row: int, size: int, channel: int, offset: float, values: np.ndarray) -> None:
    """`sample_at` for a run of rows, in loops simple enough to be unrolled and vectorised."""
    if first_row < 0 or first_row + size > len(traces):
        for index in range(size):
            values[np.uint64(index)] = sample_at(traces, first_row + index, channel, offset)
        return
    copy_rows(traces, first_row, size, channel, values)
    for index in range(whole_vectors(size)):
        value = values[np.uint64(index)] - offset
        values[np.uint64(index)] = value if abs(value) < np.inf else 0.0


@inner_kernel
def whole_vectors(size: int) -> int:
    """Round up, so that a loop over a padded buffer has no scalar remainder."""
    return (size + FIR_LANES - 1) & -FIR_LANES


@inner_kernel
def find_run_starts(
    traces: np.ndarray, first_row: int, stop_row: int, is_fresh: bool, bounds: Bounds, starts: np.ndarray
) -> int:
    """List the row and channel of the samples that leave the bounds, in time order, and return their number.

    A few samples that do not may be listed too. With ``is_fresh``, the rows before ``first_row`` count as inside.
    The rows are scanned as one flat run of values, which is as fast for one channel as for many.
    """
    num_channels = traces.shape[1]
    start, stop = first_row * num_channels, stop_row * num_channels
    first_with_past = start + num_channels if is_fresh else start
    row, channel, count = first_row, 0, 0
    row_step, channel_step = divmod(SCAN_LANES, num_channels)
    while start < stop:
        if start + SCAN_LANES <= stop:
            for byte in range(_PREFETCH_BYTES, _PREFETCH_BYTES + SCAN_LANES * traces.itemsize, _CACHE_LINE_BYTES):
                prefetch(traces, 0, start + byte // traces.itemsize)
            mask = outside_lanes(traces, start, bounds.lows, bounds.highs, channel)
            if mask and start >= first_with_past:
                mask &= ~outside_lanes(traces, start - num_channels, bounds.lows, bounds.highs, channel)
        else:
            mask = (1 << (stop - start)) - 1  # too few for a vector
        while mask:
            position = channel + lowest_bit(mask)
            rows_on = 0 if position < num_channels else divide(position, num_channels)
            starts[count, 0], starts[count, 1] = row + rows_on, position - rows_on * num_channels
            count += 1
            mask &= mask - 1
        start += SCAN_LANES
        row += row_step
        channel += channel_step
        if channel >= num_channels:
            row += 1
            channel -= num_channels
    return count


@inner_kernel
def divide(dividend: int, divisor: int) -> int:
    """``//`` for a dividend from 0 to 2**52, several times faster than the processor's 64-bit integer division."""
    return int(dividend / divisor)
