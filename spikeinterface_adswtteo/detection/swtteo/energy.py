"""Steps 1 to 3: the smoothed Teager energy of the stationary wavelet approximations.

With the trace as ``a_0``, the wavelet's low-pass filter ``h``, the lag ``k`` and the smoothing window ``w``::

    a_j = a_(j-1) convolved with h, whose taps are 2**(j-1) samples apart        for j = 1 ... levels
    teager[n] = sum over j of |a_j[n]**2 - a_j[n - k] * a_j[n + k]|
    energy = teager convolved with w
"""

from typing import NamedTuple

import numpy as np

from ..._core.compiling import as_kernel_input, inner_kernel, lean_kernel
from .parameters import EnergyFilters
from .samples import KERNEL_INTEGER_TYPES, read_rows, round_up_to_lanes
from .scans import FIR_LANES, fir_lanes

_TILE_ROWS = 512  # This many rows of all channels fit in the processor's cache.


class EnergyBuffers(NamedTuple):
    """The filter taps and the work arrays for one channel, all in the precision of the computation."""

    wavelet_taps: np.ndarray
    smooth_taps: np.ndarray
    approximation: np.ndarray
    teager: np.ndarray
    energy: np.ndarray


def make_energy_buffers(filters: EnergyFilters, num_rows: int, dtype: type = np.float64) -> EnergyBuffers:
    size = num_rows + filters.reach_before + filters.reach_after + FIR_LANES
    taps: tuple[np.ndarray, np.ndarray] = filters.wavelet_taps.astype(dtype), filters.smooth_taps.astype(dtype)
    return EnergyBuffers(*taps, np.zeros(size, dtype), np.zeros(size, dtype), np.zeros(size, dtype))


def compute_energy(
    traces: np.ndarray, offsets: np.ndarray, filters: EnergyFilters, first_row: int, stop_row: int, dtype: type
) -> np.ndarray:
    """Return the energy of a range of rows as (samples, channels). Samples outside the traces count as zero."""
    energy: np.ndarray = np.empty((stop_row - first_row, traces.shape[1]), dtype=dtype)
    tile_rows = max(_TILE_ROWS, filters.reach_before + filters.reach_after)
    buffers = make_energy_buffers(filters, tile_rows)
    _fill_energy(as_kernel_input(traces, KERNEL_INTEGER_TYPES), offsets, filters, buffers, first_row, tile_rows, energy)
    return energy


@inner_kernel
def energy_of_rows(
    traces: np.ndarray,
    channel: int,
    offset: float,
    filters: EnergyFilters,
    buffers: EnergyBuffers,
    first_row: int,
    num_rows: int,
) -> None:
    """Compute the energy of one channel into ``buffers.energy[:num_rows]``."""
    size = num_rows + filters.reach_before + filters.reach_after
    read_rows(traces, first_row - filters.reach_before, size, channel, offset, buffers.approximation)
    energy_of_buffer(filters, buffers, num_rows)


@inner_kernel
def energy_of_buffer(filters: EnergyFilters, buffers: EnergyBuffers, num_rows: int) -> None:
    """Compute ``buffers.energy`` from ``buffers.approximation``, which has the samples and the filters' margins."""
    wavelet_taps, smooth_taps, approximation, teager, energy = buffers
    size = num_rows + filters.reach_before + filters.reach_after
    num_teager = round_up_to_lanes(num_rows + len(filters.smooth_taps) - 1)
    for index in range(num_teager):
        teager[np.uint64(index)] = 0.0
    num_taps, lag = len(filters.wavelet_taps), filters.teo_lag
    for level in range(filters.num_levels):
        dilation = 1 << level
        size -= (num_taps - 1) * dilation
        # The filter runs in place. Each output replaces the first input that it read, which no later output needs.
        for start in range(0, size, FIR_LANES):
            fir_lanes(approximation, start, wavelet_taps, dilation, approximation)
        # The approximation still starts with the margin that the remaining levels need, which is skipped here.
        margin = (num_taps // 2 - 1) * ((1 << filters.num_levels) - 2 * dilation)
        for index in range(num_teager):
            centre = approximation[np.uint64(margin + lag + index)]
            product = approximation[np.uint64(margin + index)] * approximation[np.uint64(margin + 2 * lag + index)]
            teager[np.uint64(index)] += abs(centre * centre - product)
    for start in range(0, num_rows, FIR_LANES):
        fir_lanes(teager, start, smooth_taps, 1, energy)


@lean_kernel
def _fill_energy(
    traces: np.ndarray,
    offsets: np.ndarray,
    filters: EnergyFilters,
    buffers: EnergyBuffers,
    first_row: int,
    tile_rows: int,
    energy: np.ndarray,
) -> None:
    for start in range(0, len(energy), tile_rows):
        num_rows = min(tile_rows, len(energy) - start)
        for channel in range(traces.shape[1]):
            energy_of_rows(traces, channel, offsets[channel], filters, buffers, first_row + start, num_rows)
            for index in range(num_rows):
                energy[start + index, channel] = buffers.energy[index]
