"""Steps 1 to 3: the smoothed Teager energy of the stationary wavelet approximations.

With the trace as ``a_0``, the wavelet's low-pass filter ``h``, the lag ``k`` and the smoothing window ``w``::

    a_j = a_(j-1) convolved with h, whose taps are 2**(j-1) samples apart        for j = 1 ... levels
    teager[n] = sum over j of |a_j[n]**2 - a_j[n - k] * a_j[n + k]|
    energy = teager convolved with w
"""

import numpy as np

from ..._core.compiling import as_kernel_input, inlined_kernel, inner_kernel, lean_kernel
from ..._core.simd import LANES, like, load, store
from .parameters import EnergyFilters

APPROXIMATION, TEAGER, ENERGY = range(3)  # These are the rows of the buffers in which one channel's energy is computed.
_STEP = 2 * LANES  # The filters compute this many samples at a time. The buffers are padded by as many.
_TILE_ROWS = 512  # This many rows of all channels fit in the processor's cache.


def make_buffers(filters: EnergyFilters, num_rows: int, dtype: type = np.float64) -> np.ndarray:
    return np.zeros((3, num_rows + filters.reach_before + filters.reach_after + _STEP), dtype)


def compute_energy(
    traces: np.ndarray, offsets: np.ndarray, filters: EnergyFilters, first_row: int, stop_row: int, dtype: type
) -> np.ndarray:
    """Return the energy of a range of rows as (samples, channels). Samples outside the traces count as zero."""
    energy: np.ndarray = np.empty((stop_row - first_row, traces.shape[1]), dtype=dtype)
    tile_rows = max(_TILE_ROWS, filters.reach_before + filters.reach_after)
    buffers = make_buffers(filters, tile_rows)
    _fill_energy(as_kernel_input(traces, [np.int16]), offsets, filters, buffers, first_row, tile_rows, energy)
    return energy


@lean_kernel
def _fill_energy(
    traces: np.ndarray,
    offsets: np.ndarray,
    filters: EnergyFilters,
    buffers: np.ndarray,
    first_row: int,
    tile_rows: int,
    energy: np.ndarray,
) -> None:
    for start in range(0, len(energy), tile_rows):
        num_rows = min(tile_rows, len(energy) - start)
        for channel in range(traces.shape[1]):
            energy_of_rows(traces, channel, offsets[channel], filters, buffers, first_row + start, num_rows)
            for index in range(num_rows):
                energy[start + index, channel] = buffers[ENERGY, index]


@inner_kernel
def sample_at(traces: np.ndarray, row: int, channel: int, offset: float) -> float:
    """Return a sample without its channel's offset. A sample that is missing or not finite counts as zero."""
    # Unsigned indices avoid numba's test for negative ones.
    if np.uint64(row) >= np.uint64(traces.shape[0]):
        return 0.0
    value = np.float64(traces[np.uint64(row), np.uint64(channel)]) - offset
    return value if abs(value) < np.inf else 0.0


@inner_kernel
def energy_of_rows(
    traces: np.ndarray, channel: int, offset: float, filters: EnergyFilters, buffers: np.ndarray, row: int, size: int
) -> None:
    """Compute the energy of ``size`` rows of one channel, from ``row`` on, into ``buffers[ENERGY]``."""
    first, span = row - filters.reach_before, size + filters.reach_before + filters.reach_after
    samples = buffers[APPROXIMATION]
    if first < 0 or first + span > len(traces):
        for index in range(span):
            samples[index] = sample_at(traces, first + index, channel, offset)
    else:  # These loops do the same, and are simple enough to be unrolled and vectorised.
        for index in range(span):
            samples[np.uint64(index)] = traces[np.uint64(first + index), np.uint64(channel)]
        for index in range(_whole_steps(span)):
            value = samples[np.uint64(index)] - offset
            samples[np.uint64(index)] = value if abs(value) < np.inf else 0.0
    energy_of_buffer(filters, buffers, size)


@inner_kernel
def energy_of_buffer(filters: EnergyFilters, buffers: np.ndarray, num_rows: int) -> None:
    """Compute ``buffers[ENERGY]`` from ``buffers[APPROXIMATION]``, which has the samples and the filters' margins."""
    approximation, teager = buffers[APPROXIMATION], buffers[TEAGER]
    size = num_rows + filters.reach_before + filters.reach_after
    num_teager = _whole_steps(num_rows + len(filters.smooth_taps) - 1)
    for index in range(num_teager):
        teager[np.uint64(index)] = 0.0
    num_taps, lag = len(filters.wavelet_taps), filters.teo_lag
    for level in range(filters.num_levels):
        dilation = 1 << level
        size -= (num_taps - 1) * dilation
        # The filter runs in place. Each output replaces the first input that it read, which no later output needs.
        _filter(buffers, APPROXIMATION, APPROXIMATION, size, filters.wavelet_taps, dilation)
        # The approximation still starts with the margin that the remaining levels need, which is skipped here.
        margin = (num_taps // 2 - 1) * ((1 << filters.num_levels) - 2 * dilation)
        for index in range(num_teager):
            centre = approximation[np.uint64(margin + lag + index)]
            product = approximation[np.uint64(margin + index)] * approximation[np.uint64(margin + 2 * lag + index)]
            teager[np.uint64(index)] += abs(centre * centre - product)
    _filter(buffers, TEAGER, ENERGY, num_rows, filters.smooth_taps, 1)


@inlined_kernel
def _filter(buffers: np.ndarray, source: int, target: int, size: int, taps: np.ndarray, dilation: int) -> None:
    """Set ``buffers[target, i] = sum(taps[m] * buffers[source, i + m * dilation])`` for each ``i`` below ``size``.

    Every sample goes through the same instructions, so the result does not depend on where a chunk starts.
    """
    for start in range(0, size, _STEP):
        left = right = like(buffers, 0.0)
        for index in range(len(taps)):
            tap, column = like(buffers, taps[index]), start + index * dilation
            left = left + tap * load(buffers, source, column)
            right = right + tap * load(buffers, source, column + LANES)
        store(buffers, target, start, left)
        store(buffers, target, start + LANES, right)


@inner_kernel
def _whole_steps(size: int) -> int:
    """Round a size up, so that a loop over a padded buffer has no scalar remainder."""
    return (size + _STEP - 1) & -_STEP
