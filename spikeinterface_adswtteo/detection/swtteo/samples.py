"""Reading samples inside the kernels. The channel's offset is removed, and missing or non-finite samples are zero."""

from typing import NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel
from ..._core.simd.llvm import lowest_bit, prefetch
from .scans import FIR_LANES, SCAN_LANES, outside_lanes

_PREFETCH_BYTES = 4096  # The processor's own prefetching stops at each page boundary.
_CACHE_LINE_BYTES = 64
KERNEL_INTEGER_TYPES = (np.int16,)  # The kernels read these types directly. Other integers are converted to floats.


class Bounds(NamedTuple):
    """The lower and upper limit of each channel in the traces' dtype, repeated so that a vector can start anywhere."""

    lows: np.ndarray
    highs: np.ndarray


def make_bounds(dtype: np.dtype, offsets: np.ndarray, thresholds: np.ndarray, signs: tuple[int, ...]) -> Bounds:
    """Return the range of the samples that do not cross the threshold.

    The limits are rounded inwards, so the kernels must compare a sample outside them with the exact threshold.
    """
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    repeats = np.arange(len(offsets) + SCAN_LANES) % len(offsets)
    bounds = []
    for sign in (-1, 1):
        limit = np.clip(offsets + sign * (thresholds if sign in signs else np.inf), limits.min, limits.max)
        if dtype.kind == "f":
            limit = np.nextafter(limit.astype(dtype), dtype.type(-sign * np.inf))
        else:
            limit = np.trunc(limit - offsets) + offsets  # The offsets of integer traces are integers.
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
    # Unsigned indices avoid numba's test for negative indices.
    for index in range(size):
        values[np.uint64(index)] = traces[np.uint64(first_row + index), np.uint64(channel)]


@inner_kernel
def read_rows(traces: np.ndarray, first_row: int, size: int, channel: int, offset: float, values: np.ndarray) -> None:
    """Apply `sample_at` to consecutive rows, in loops that are simple enough to be unrolled and vectorised."""
    if first_row < 0 or first_row + size > len(traces):
        for index in range(size):
            values[np.uint64(index)] = sample_at(traces, first_row + index, channel, offset)
        return
    copy_rows(traces, first_row, size, channel, values)
    for index in range(round_up_to_lanes(size)):
        value = values[np.uint64(index)] - offset
        values[np.uint64(index)] = value if abs(value) < np.inf else 0.0


@inner_kernel
def round_up_to_lanes(size: int) -> int:
    """Round up to a multiple of the vector length, so that a loop over a padded buffer has no scalar remainder."""
    return (size + FIR_LANES - 1) & -FIR_LANES


@inner_kernel
def find_run_starts(
    traces: np.ndarray, first_row: int, stop_row: int, is_first_tile: bool, bounds: Bounds, starts: np.ndarray
) -> int:
    """List the row and channel of each sample at which a trace leaves its bounds, and return their number.

    The list is in time order, and may include a few extra samples. With ``is_first_tile``, the rows before
    ``first_row`` count as inside the bounds. The rows are scanned as one flat array, which is as fast for one channel
    as for many.
    """
    num_channels = traces.shape[1]
    start, stop = first_row * num_channels, stop_row * num_channels
    first_with_previous_row = start + num_channels if is_first_tile else start
    row, channel, count = first_row, 0, 0
    row_step, channel_step = divmod(SCAN_LANES, num_channels)
    while start < stop:
        if start + SCAN_LANES <= stop:
            for byte in range(_PREFETCH_BYTES, _PREFETCH_BYTES + SCAN_LANES * traces.itemsize, _CACHE_LINE_BYTES):
                prefetch(traces, 0, start + byte // traces.itemsize)
            mask = outside_lanes(traces, start, bounds.lows, bounds.highs, channel)
            if mask and start >= first_with_previous_row:
                mask &= ~outside_lanes(traces, start - num_channels, bounds.lows, bounds.highs, channel)
        else:
            mask = (1 << (stop - start)) - 1  # Too few values remain for a vector, so all are listed.
        while mask:
            position = channel + lowest_bit(mask)
            row_offset = 0 if position < num_channels else divide(position, num_channels)
            starts[count, 0], starts[count, 1] = row + row_offset, position - row_offset * num_channels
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
    """Compute ``//`` for a dividend from 0 to 2**52, several times faster than a 64-bit integer division."""
    return int(dividend / divisor)
