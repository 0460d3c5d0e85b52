"""The lazy segment behind firing rates and decoded signals. It bins spikes, convolves them and scales the result."""

import math
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecordingSegment, BaseSorting

from ..._core.checks import check_number
from ..._core.simd.lanes import LANES
from ..._core.wording import option
from .counts import count_spikes
from .kernels import convolve_dense, convolve_sparse

_VALUES_PER_TILE = 2**16
_DENSE_SHARE = 0.05  # If more of the bins hold spikes, skipping the empty ones saves no time.
MAX_SIGMA_BINS = 250_000
_GAUSSIAN_RADIUS_SIGMAS = 4


class Filter(NamedTuple):
    """Turns counts into ``gains * convolve(counts, taps) + offsets``.

    A centred filter mirrors the spikes at the ends of a segment, so that every spike keeps its whole weight. Otherwise
    the filter is causal and may have a ``lead_in``: the counts just before the segment, with shape (bins, units).
    """

    taps: np.ndarray
    is_centred: bool
    gains: np.ndarray
    offsets: np.ndarray
    lead_in: np.ndarray | None = None


class Bins(NamedTuple):
    """The bins of a segment that has ``num_samples`` samples in the Sorting. Bin 0 starts at sample ``origin``."""

    num_bins: int
    num_samples: int
    samples_per_bin: float
    origin: float = 0


def gaussian_taps(smoothing_ms: float, bin_frequency: float) -> np.ndarray:
    """Return a Gaussian filter with that standard deviation, whose taps sum to 1."""
    longest_ms = 1000 * MAX_SIGMA_BINS / bin_frequency
    sigma = check_number(option("smoothing_ms"), smoothing_ms, at_least=0, at_most=longest_ms) * bin_frequency / 1000
    if sigma < 0.1:
        return np.ones(1)
    radius = math.ceil(_GAUSSIAN_RADIUS_SIGMAS * sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


class ConvolvedSegment(BaseRecordingSegment):
    """One segment of a Sorting, binned and filtered. Its values do not depend on how it is split into chunks."""

    def __init__(
        self, sorting: BaseSorting, segment_index: int, bins: Bins, response: Filter, dtype: Any, **time_kwargs: float
    ) -> None:
        super().__init__(**time_kwargs)
        self._sorting, self._segment_index = sorting, segment_index
        self._bins, self._response, self._dtype = bins, response, dtype

    def get_num_samples(self) -> int:
        return self._bins.num_bins

    def get_traces(
        self, start_frame: int | None = None, end_frame: int | None = None, channel_indices: Any = None
    ) -> np.ndarray:
        start = start_frame or 0
        stop = self._bins.num_bins if end_frame is None else end_frame
        taps, _, gains, offsets, _ = self._response
        wanted = np.arange(len(gains))[slice(None) if channel_indices is None else channel_indices]
        traces = np.empty((max(stop - start, 0), len(wanted)), dtype=self._dtype)
        tile_size = max(_VALUES_PER_TILE // max(len(wanted), 1), len(taps), 512)
        # A long filter needs long tiles, so fewer units are processed at once.
        group_size = max(16 * _VALUES_PER_TILE // tile_size, 1)
        for column in range(0, len(wanted), group_size):
            group = wanted[column : column + group_size]
            units, unit_of_column = np.unique(group, return_inverse=True)
            for first in range(start, stop, tile_size):
                last = min(first + tile_size, stop)
                values = _convolve(self._counts_around(first, last, units), taps)
                values *= gains[units, None]
                values += offsets[units, None]
                in_order = values if np.array_equal(units, group) else values[unit_of_column]
                traces[first - start : last - start, column : column + group_size] = in_order.T
        return traces

    def _counts_around(self, start: int, stop: int, units: np.ndarray) -> np.ndarray:
        """Return the counts that the outputs from ``start`` to ``stop`` depend on, with shape (bins, units)."""
        overlap, num_bins = len(self._response.taps) - 1, self._bins.num_bins
        if not self._response.is_centred:
            counts, lead_in = self._counts(range(start - overlap, stop), units), self._response.lead_in
            if lead_in is not None and start < overlap:
                counts[: overlap - start] = lead_in[start - overlap :, units]
            return counts
        start, stop = start - overlap // 2, stop + overlap // 2
        if start >= 0 and stop <= num_bins:
            return self._counts(range(start, stop), units)
        bins = np.arange(start, stop) % (2 * num_bins)
        bins = np.minimum(bins, 2 * num_bins - 1 - bins)
        return self._counts(range(bins.min(), bins.max() + 1), units)[bins - bins.min()]

    def _counts(self, bins: range, units: np.ndarray) -> np.ndarray:
        _, num_samples, samples_per_bin, origin = self._bins
        return count_spikes(
            self._sorting, self._segment_index, units, bins, samples_per_bin, stop=num_samples, origin=origin
        )


def _convolve(counts: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return the "valid" convolution of counts of shape (bins, units), with shape (units, samples)."""
    num_bins, num_units = counts.shape
    num_samples = num_bins - len(taps) + 1
    padding = -num_samples % LANES
    rows, values = np.zeros((num_units, num_bins + padding)), np.zeros((num_units, num_samples + padding))
    rows[:, :num_bins] = counts.T
    is_dense = np.count_nonzero(counts) > _DENSE_SHARE * counts.size
    (convolve_dense if is_dense else convolve_sparse)(rows, taps, values)
    return values[:, :num_samples]
