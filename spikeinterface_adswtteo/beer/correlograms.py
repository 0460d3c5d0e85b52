"""Finding the constant lag between two spike trains, from the peak of their cross-correlogram.

All times are packed times, as in `trains`. Two trains that list the same spikes have a peak that is narrower than a
spike. Bursts and slow changes of rate raise the whole correlogram, so its flanks tell what chance gives.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d
from scipy.signal import oaconvolve
from scipy.special import bdtrc

from .._core.units import ms_to_samples
from .._signal.sampling import spread_indices
from .trains import Trains, shift_within_segments, unpack_times

MAX_UNIT_LAG_MS = 5.0  # Sorters time a spike somewhere within its waveform, which is shorter than this.
_MAX_SPIKES = 2000  # A correlogram is made from at most this many of a unit's spikes.
_MAX_P_VALUE = 1e-5  # This applies to each window of each correlogram, and a unit has hundreds of them.

# These constants concern the search for a shift of any size.
_BIN_MS = 1.0
_PEAK_BINS, _BASELINE_BINS = 3, 21
_MAX_EXCERPT_BINS = 1 << 19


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


def remove_common_shift(
    trains: Trains,
    events: np.ndarray,
    count_matches: Callable[[Trains], float],
    sampling_frequency: float,
    num_samples: Sequence[int],
) -> Trains:
    """Shift all trains of each segment onto the sorted ``events``, if they count from another start than those.

    The correlogram over all lags proposes the shift. Some lag is always the best, so the shift is made only if it at
    least doubles the result of ``count_matches``.
    """
    bin_size = max(ms_to_samples(_BIN_MS, sampling_frequency), 1)
    segments, samples = unpack_times(np.concatenate([events[:0], *trains.values()]))
    event_segments, event_samples = unpack_times(events)
    for segment in range(len(num_samples)):
        shift = _best_shift(samples[segments == segment], event_samples[event_segments == segment], bin_size)
        if abs(shift) <= bin_size:
            continue
        inside = {unit_id: train[unpack_times(train)[0] == segment] for unit_id, train in trains.items()}
        shifted = {unit_id: shift_within_segments(train, shift, num_samples) for unit_id, train in inside.items()}
        if count_matches(shifted) > 2 * count_matches(inside):
            trains = {
                unit_id: np.sort(np.append(train[unpack_times(train)[0] != segment], shifted[unit_id]))
                for unit_id, train in trains.items()
            }
    return trains


def _best_shift(samples: np.ndarray, event_samples: np.ndarray, bin_size: int) -> int:
    """Return the shift of ``samples``, in whole bins, at which their correlogram with the events has its best peak."""
    if not len(samples) or not len(event_samples):
        return 0
    # An excerpt around the middle spike bounds the memory, whatever the times are.
    bins = samples // bin_size
    bins = bins[np.abs(bins - np.quantile(bins, 0.5, method="lower")) < _MAX_EXCERPT_BINS // 2]
    backwards = np.bincount(bins.max() - bins).astype(np.float32)
    # Element i of this convolution counts the pairs whose event lies i - bins.max() bins after the spike.
    counts = oaconvolve(np.bincount(event_samples // bin_size).astype(np.float32), backwards)
    counts = np.pad(counts, _BASELINE_BINS)
    peaks = uniform_filter1d(counts, _PEAK_BINS) - uniform_filter1d(counts, _BASELINE_BINS)
    return int(np.argmax(peaks) - _BASELINE_BINS - bins.max()) * bin_size
