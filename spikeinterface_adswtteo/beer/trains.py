"""Spike trains as packed times, their lags, how they are matched to events, and the error rates of a match.

A packed time is ``segment_index * 2**44 + sample_index``. A spike train over several segments is then one sorted
array, and two times in different segments are never close to each other. In BEER's code, ``times`` and ``spikes`` are
packed times, and a ``column`` is an index into an array of traces. BEER, the floor and the sorters are all scored here.

A lag comes from the cross-correlogram. Two trains that list the same spikes have a peak there that is narrower than a
spike. Bursts and slow changes of rate raise the whole correlogram, so its flanks tell what chance gives.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import convolve1d, uniform_filter1d
from scipy.signal import oaconvolve
from scipy.special import bdtrc
from spikeinterface.core import BaseSorting

from .._core.compiling import GOLDEN_GAMMA, lean_kernel, mix
from .._core.units import ms_to_samples
from .._signal.sampling import spread_indices
from .._sortings import make_sorting

Trains = dict[Any, np.ndarray]  # Sorted packed times, by unit id.

SIGNS = {"pos": 1, "neg": -1}
# Accepting no event misses every spike and discovers nothing falsely. A unit that a sorter loses has this error.
LOST_UNIT_ERROR = 0.5
_SEGMENT_STRIDE = 1 << 44  # Saved results depend on this value.

MAX_UNIT_LAG_MS = 5.0  # Sorters time a spike somewhere within its waveform, which is shorter than this.
_MAX_SPIKES = 2000  # A correlogram is made from at most this many of a unit's spikes.
_MAX_P_VALUE = 1e-5  # This applies to each window of each correlogram, and a unit has hundreds of them.

# These constants concern the search for a shift of any size.
_BIN_MS = 1.0
_PEAK_BINS, _BASELINE_BINS = 3, 21
_MIN_PAIRS = 10
_MAX_EXCERPT_BINS, _MAX_SEARCHED_BINS = 1 << 19, 1 << 24  # At 1 ms, these are 9 minutes and 5 hours.


def pack_times(segment_index: int | np.ndarray, sample_index: int | np.ndarray) -> np.ndarray:
    return np.asarray(segment_index, dtype=np.int64) * _SEGMENT_STRIDE + np.asarray(sample_index, dtype=np.int64)


def unpack_times(times: np.ndarray | np.int64) -> tuple[np.ndarray, np.ndarray]:
    """Return the segment indices and the sample indices."""
    return np.divmod(times, _SEGMENT_STRIDE)


def segments_of(times: np.ndarray) -> np.ndarray:
    """Return the segment indices, also of a sorter's times that lie before the start of their segment."""
    return (times + _SEGMENT_STRIDE // 2) // _SEGMENT_STRIDE


def in_segment(sorted_times: np.ndarray, segment_index: int) -> np.ndarray:
    first = pack_times(segment_index, -_SEGMENT_STRIDE // 2)
    return sorted_times[slice(*sorted_times.searchsorted([first, first + _SEGMENT_STRIDE]))]


def is_inside(times: np.ndarray, num_samples: Sequence[int]) -> np.ndarray:
    """Return a mask of the times that lie in the recording."""
    segments, samples = unpack_times(times)
    return samples < np.take(num_samples, segments, mode="clip")


def is_in_ranges(times: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return a mask of the times in one of the ``ranges``, which are sorted rows of a start and a stop."""
    return ranges.ravel().searchsorted(times, "right") % 2 == 1


def join_segments(times: np.ndarray, num_samples: Sequence[int]) -> np.ndarray:
    """Return the sample indices that the times would have if the segments were laid end to end."""
    segments, samples = unpack_times(times)
    return np.cumsum([0, *num_samples])[segments] + samples


def describe_range(start: np.int64, stop: np.int64, num_samples: Sequence[int], sampling_frequency: float) -> str:
    """Return words such as "from 0.20 s to 9.95 s", with the segments if there are several."""
    names = []
    for segment, sample in map(unpack_times, (start, stop)):
        of_segment = f" of segment {segment}" if len(num_samples) > 1 else ""
        names.append(f"{sample / sampling_frequency:.2f} s{of_segment}")
    return f"from {names[0]} to {names[1]}"


def pool(trains: Iterable[np.ndarray]) -> np.ndarray:
    """Return the times of all trains in one sorted array."""
    return np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *trains]))


def shift_within_segments(times: np.ndarray, lag: int | np.ndarray, num_samples: Sequence[int]) -> np.ndarray:
    """Add ``lag`` samples. A spike that would leave its segment stays at the edge, so that it is still counted."""
    segments, samples = unpack_times(times)
    return pack_times(segments, np.clip(samples + lag, 0, np.asarray(num_samples)[segments] - 1))


def count_near(times: np.ndarray, sorted_others: np.ndarray, max_distance: int) -> np.ndarray:
    """Count, for each time, the other times that are at most ``max_distance`` samples away."""
    return sorted_others.searchsorted(times + max_distance, "right") - sorted_others.searchsorted(times - max_distance)


def is_near(times: np.ndarray, sorted_others: np.ndarray, max_distance: int) -> np.ndarray:
    """Return a mask of the times that have one of the other times at most ``max_distance`` samples away."""
    return count_near(times, sorted_others, max_distance) > 0


def hash_to_uniform(times: np.ndarray, seed: int) -> np.ndarray:
    """Map each time to a pseudo-random number in [0, 1), with the SplitMix64 hash.

    Unlike a draw from a generator, the number is the same in every chunk, pass and process that asks for it.
    """
    state = (times.astype(np.uint64) + np.uint64(seed * 0x632BE59BD9B4E019 % 2**64)) * GOLDEN_GAMMA
    return (mix(state) >> np.uint64(11)) / 2.0**53


def to_sorting(trains: Mapping[Any, np.ndarray], sampling_frequency: float, num_segments: int) -> BaseSorting:
    segments, samples = unpack_times(np.concatenate([np.zeros(0, dtype=np.int64), *trains.values()]))
    unit_indices = np.repeat(np.arange(len(trains)), [len(train) for train in trains.values()] or 0)
    # SpikeInterface's comparison refuses the float ids that an empty list would give.
    unit_ids = np.array(list(trains), dtype=None if trains else np.int64)
    return make_sorting(
        samples,
        unit_indices,
        segments,
        sampling_frequency=sampling_frequency,
        unit_ids=unit_ids,
        num_segments=num_segments,
    )


def tolerance_in_samples(tolerance_ms: float, sampling_frequency: float) -> int:
    """Round down, exactly as SpikeInterface's comparison does with its ``delta_time``."""
    return int(tolerance_ms / 1000 * sampling_frequency)


def match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int) -> np.ndarray:
    """Pair sorted spike times one to one with sorted event times that are at most ``tolerance`` samples away.

    Return the index of each event's spike, or -1 for an event without one.
    """
    spike_of_event = np.full(len(events), -1)
    _match_events(spikes, events, tolerance, spike_of_event)
    return spike_of_event


@lean_kernel
def _match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int, spike_of_event: np.ndarray) -> None:
    first = 0
    for spike in range(len(spikes)):
        while first < len(events) and events[first] < spikes[spike] - tolerance:
            first += 1
        # A spike normally takes its nearest free event. If the next spike could want the same events, it takes the
        # earliest one instead, which maximises the number of pairs.
        is_contested = spike + 1 < len(spikes) and spikes[spike + 1] - spikes[spike] <= 2 * tolerance
        best = -1
        for event in range(first, len(events)):
            if events[event] > spikes[spike] + tolerance:
                break
            is_nearer = not is_contested and abs(events[event] - spikes[spike]) < abs(events[best] - spikes[spike])
            if spike_of_event[event] < 0 and (best < 0 or is_nearer):
                best = event
        if best >= 0:
            spike_of_event[best] = spike


def safe_ratio(part: ArrayLike, whole: ArrayLike) -> Any:
    """Return ``part / whole``, or 0 where ``whole`` is 0, as SpikeInterface does."""
    return np.asarray(part) / np.where(np.asarray(whole) > 0, whole, 1)


def error_rates(num_hits: Any, num_false: Any, num_spikes: Any) -> dict[str, Any]:
    """Return the rates of accepting ``num_hits`` true and ``num_false`` false events, given ``num_spikes`` spikes."""
    miss_rate = safe_ratio(num_spikes - num_hits, num_spikes)
    false_discovery_rate = safe_ratio(num_false, num_hits + num_false)
    return {
        "error": (miss_rate + false_discovery_rate) / 2,
        "miss_rate": miss_rate,
        "false_discovery_rate": false_discovery_rate,
        "accuracy": safe_ratio(num_hits, num_spikes + num_false),
    }


@dataclass(frozen=True)
class Decisions:
    """The decisions of BEER, of the floor or of a sorter about one true unit."""

    is_detected: np.ndarray  # (true spikes,)
    is_accepted: np.ndarray  # (true spikes,)
    false_times: np.ndarray  # The sorted times of the false events that were accepted.

    @classmethod
    def from_indices(cls, num_spikes: int, detected: Any = (), hits: Any = (), false_times: Any = ()) -> "Decisions":
        """Take the indices of detected and of accepted spikes. If accepting nothing is better, nothing is accepted."""
        if error_rates(len(hits), len(false_times), num_spikes)["error"] > LOST_UNIT_ERROR:
            hits = false_times = ()
        spikes = np.arange(num_spikes)
        return cls(np.isin(spikes, detected), np.isin(spikes, hits), np.sort(np.asarray(false_times, dtype=np.int64)))

    def rates(self) -> dict[str, float]:
        rates = error_rates(int(self.is_accepted.sum()), len(self.false_times), len(self.is_accepted))
        return {name: float(rate) for name, rate in rates.items()}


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
