"""The lags between spike trains, from their cross-correlograms.

Two trains that list the same spikes have a peak there that is narrower than a spike. Bursts and slow changes of rate
raise the whole correlogram, so its flanks tell what chance gives.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d
from scipy.signal import oaconvolve
from scipy.special import bdtrc

from .._signal.sampling import ms_to_samples, spread_indices
from .._signal.times import in_segment, pool, segments_of
from .trains import Trains

MAX_UNIT_LAG_MS = 5.0  # Sorters time a spike somewhere within its waveform, which is shorter than this.
_MAX_SPIKES = 2000  # A correlogram is made from at most this many of a unit's spikes.
_MAX_P_VALUE = 1e-5  # This applies to each window of each correlogram, and a unit has hundreds of them.

# These constants concern the search for a shift of any size.
_BIN_MS = 1.0
_PEAK_BINS, _BASELINE_BINS = 3, 21
_MIN_PAIRS = 10
_MAX_EXCERPT_BINS, _MAX_SEARCHED_BINS = 1 << 19, 1 << 24  # At 1 ms, these are 9 minutes and 5 hours.


class Pairs(NamedTuple):
    """All pairs of a spike and an event that are close in time."""

    spikes: np.ndarray  # indices
    events: np.ndarray  # indices
    lags: np.ndarray  # The event's time minus the spike's.


def find_pairs(spikes: np.ndarray, events: np.ndarray, max_lag: int) -> Pairs:
    """Pair each spike with every one of the sorted ``events`` that is at most ``max_lag`` samples away."""
    firsts = events.searchsorted(spikes - max_lag)
    counts = events.searchsorted(spikes + max_lag, "right") - firsts
    spike_indices = np.repeat(np.arange(len(spikes)), counts)
    ranks = np.arange(len(spike_indices)) - (np.cumsum(counts) - counts)[spike_indices]
    event_indices = firsts[spike_indices] + ranks
    return Pairs(spike_indices, event_indices, events[event_indices] - spikes[spike_indices])


class Correlograms:
    """The cross-correlograms of one unit with several trains of events, which are told apart by their ``labels``.

    Attributes
    ----------
    lags : (lags,)
        The lag of each column in samples, from the unit's spikes to the events.
    counts : (labels, lags)
        The number of pairs at each lag, for the ``num_spikes`` spikes that were used.
    excess : (labels, lags)
        The number of pairs within ``tolerance`` of each lag, minus the number that chance gives. It is 0 where the
        difference is not significant.
    """

    def __init__(
        self, spikes: np.ndarray, events: np.ndarray, labels: np.ndarray, num_labels: int, max_lag: int, tolerance: int
    ) -> None:
        spikes = spikes[spread_indices(len(spikes), _MAX_SPIKES)]
        self.num_spikes, self.lags = len(spikes), np.arange(-max_lag, max_lag + 1)
        pairs = find_pairs(spikes, events, max_lag)
        shape = (num_labels, len(self.lags))
        cells = np.ravel_multi_index((labels[pairs.events], pairs.lags + max_lag), shape)
        self.counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

        width = 2 * tolerance + 1
        in_window = convolve1d(self.counts, np.ones(width, dtype=np.int64), mode="constant")
        # By chance, each pair of a correlogram falls into a window with the probability `share`.
        totals, share = np.broadcast_to(self.counts.sum(axis=1)[:, None], shape), width / len(self.lags)
        excess = (in_window - share * totals) / (1 - share)
        is_significant = excess > 0
        # bdtrc(k - 1, n, p) is the probability that a binomial count is at least k.
        p_values = bdtrc(in_window[is_significant] - 1, totals[is_significant], share)
        is_significant[is_significant] = p_values < _MAX_P_VALUE
        self.excess = np.where(is_significant, excess, 0)


def remove_common_shift(trains: Trains, events: np.ndarray, sampling_frequency: float) -> Trains:
    """Shift all trains of each segment onto the sorted ``events``, if they count from another start than those."""
    if not trains or not len(events):
        return trains
    bin_size = max(ms_to_samples(_BIN_MS, sampling_frequency), 1)
    spikes = pool(trains.values())
    shifts = np.zeros(segments_of(np.append(spikes, events)).max() + 1, dtype=np.int64)
    for segment in range(len(shifts)):
        shift = find_shift(in_segment(spikes, segment), in_segment(events, segment), bin_size)
        # A small shift is left to each unit's own lag.
        if abs(shift) > ms_to_samples(MAX_UNIT_LAG_MS / 2, sampling_frequency):
            shifts[segment] = shift
    return {unit_id: train + shifts[segments_of(train)] for unit_id, train in trains.items()}


def find_shift(spikes: np.ndarray, events: np.ndarray, bin_size: int) -> int:
    """Return the shift, of any size, that brings the sorted ``spikes`` onto the sorted ``events``.

    The result is 0 unless the correlogram has one peak that is twice as high as any other. That rules out chance,
    and also the many peaks that a periodic stimulus gives.
    """
    if min(len(spikes), len(events)) < _MIN_PAIRS:
        return 0
    if np.ptp(spikes) > np.ptp(events):
        return -find_shift(events, spikes, bin_size)
    first_spike_bin, spike_counts = _count_in_bins(spikes, bin_size, _MAX_EXCERPT_BINS)
    first_event_bin, event_counts = _count_in_bins(events, bin_size, _MAX_SEARCHED_BINS)
    counts = np.pad(oaconvolve(event_counts, spike_counts[::-1]), _BASELINE_BINS)
    heights = _PEAK_BINS * (uniform_filter1d(counts, _PEAK_BINS) - uniform_filter1d(counts, _BASELINE_BINS))
    peak = int(np.argmax(heights))
    near_peak = slice(max(peak - _BASELINE_BINS // 2, 0), peak + _BASELINE_BINS // 2 + 1)
    if heights[peak] < max(2 * np.delete(heights, near_peak).max(), _MIN_PAIRS):
        return 0
    peak += int(np.argmax(counts[peak - 1 : peak + 2])) - 1
    # The first element of the convolution pairs the last bin of the spikes with the first bin of the events.
    first_lag = first_event_bin - (first_spike_bin + len(spike_counts) - 1)
    return (first_lag + peak - _BASELINE_BINS) * bin_size


def _count_in_bins(times: np.ndarray, bin_size: int, max_bins: int) -> tuple[int, np.ndarray]:
    """Return the number of the first bin, and the counts. Only bins around the middle time are kept, for memory."""
    bins = times // bin_size
    bins = bins[np.abs(bins - bins[len(bins) // 2]) < max_bins // 2]
    return int(bins[0]), np.bincount(bins - bins[0]).astype(np.float32)
