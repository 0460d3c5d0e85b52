"""The lazy segment behind firing rates and decoded signals: binned spikes, convolved and scaled."""

import math
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecordingSegment, BaseSorting

from ..._core.checks import check_number
from ..._core.simd.lanes import LANES
from .counts import count_spikes
from .kernels import convolve_dense, convolve_sparse

_VALUES_PER_TILE = 2**16
_DENSE_SHARE = 0.05  # of the bins holding spikes, past which skipping the empty ones no longer pays
MAX_SIGMA_STEPS = 250_000
_GAUSSIAN_REACH = 4  # standard deviations


class Filter(NamedTuple):
    """Turns counts into ``gains * convolve(counts, taps) + offsets``.

    A centred filter mirrors the spikes at a segment's ends, so that no spike's weight is lost. Any other is causal,
    and may have a ``lead_in``: the counts, as (bins, units), that came just before the segment.
    """

    taps: np.ndarray
    is_centred: bool
    gains: np.ndarray
    offsets: np.ndarray
    lead_in: np.ndarray | None = None


class Bins(NamedTuple):
    """A segment's ``num_steps`` bins, on a Sorting's clock of ``num_samples`` samples."""

    num_steps: int
    num_samples: int
    samples_per_step: float
    origin: float = 0


def gaussian_taps(smoothing_ms: float, step_frequency: float) -> np.ndarray:
    """A Gaussian of that standard deviation, which sums to 1."""
    longest_ms = 1000 * MAX_SIGMA_STEPS / step_frequency
    sigma = check_number("smoothing_ms", smoothing_ms, at_least=0, at_most=longest_ms) * step_frequency / 1000
    if sigma < 0.1:
        return np.ones(1)
    reach = math.ceil(_GAUSSIAN_REACH * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return taps / taps.sum()


class ConvolvedSegment(BaseRecordingSegment):
    """Gives the same values however it is read."""

    def __init__(
        self, sorting: BaseSorting, segment_index: int, bins: Bins, response: Filter, dtype: Any, **time_kwargs: float
    ) -> None:
        super().__init__(**time_kwargs)
        self._sorting, self._segment_index = sorting, segment_index
        self._bins, self._response, self._dtype = bins, response, dtype

    def get_num_samples(self) -> int:
        return self._bins.num_steps

    def get_traces(
        self, start_frame: int | None = None, end_frame: int | None = None, channel_indices: Any = None
    ) -> np.ndarray:
        start = start_frame or 0
        stop = self._bins.num_steps if end_frame is None else end_frame
        taps, _, gains, offsets, _ = self._response
        wanted = np.arange(len(gains))[slice(None) if channel_indices is None else channel_indices]
        traces = np.empty((max(stop - start, 0), len(wanted)), dtype=self._dtype)
        tile_size = max(_VALUES_PER_TILE // max(len(wanted), 1), len(taps), 512)
        # A long filter makes long tiles, which then take a few units at a time.
        group_size = max(16 * _VALUES_PER_TILE // tile_size, 1)
        for column in range(0, len(wanted), group_size):
            group = wanted[column : column + group_size]
            units, places = np.unique(group, return_inverse=True)
            for first in range(start, stop, tile_size):
                last = min(first + tile_size, stop)
                values = _convolve(self._counts_around(first, last, units), taps)
                values *= gains[units, None]
                values += offsets[units, None]
                in_order = values if np.array_equal(units, group) else values[places]
                traces[first - start : last - start, column : column + group_size] = in_order.T
        return traces

    def _counts_around(self, start: int, stop: int, units: np.ndarray) -> np.ndarray:
        reach, num_steps = len(self._response.taps) - 1, self._bins.num_steps
        if not self._response.is_centred:
            counts, lead_in = self._counts(range(start - reach, stop), units), self._response.lead_in
            if lead_in is not None and start < reach:
                counts[: reach - start] = lead_in[start - reach :, units]
            return counts
        start, stop = start - reach // 2, stop + reach // 2
        if start >= 0 and stop <= num_steps:
            return self._counts(range(start, stop), units)
        steps = np.arange(start, stop) % (2 * num_steps)
        steps = np.minimum(steps, 2 * num_steps - 1 - steps)
        return self._counts(range(steps.min(), steps.max() + 1), units)[steps - steps.min()]

    def _counts(self, steps: range, units: np.ndarray) -> np.ndarray:
        _, num_samples, samples_per_step, origin = self._bins
        return count_spikes(
            self._sorting, self._segment_index, units, steps, samples_per_step, stop=num_samples, origin=origin
        )


def _convolve(counts: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The "valid" convolution of (bins, units) counts, as (units, samples)."""
    num_bins, num_units = counts.shape
    num_samples = num_bins - len(taps) + 1
    padding = -num_samples % LANES
    rows, values = np.zeros((num_units, num_bins + padding)), np.zeros((num_units, num_samples + padding))
    rows[:, :num_bins] = counts.T
    is_dense = np.count_nonzero(counts) > _DENSE_SHARE * counts.size
    (convolve_dense if is_dense else convolve_sparse)(rows, taps, values)
    return values[:, :num_samples]
