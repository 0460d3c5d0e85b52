"""Finding the clear spikes of a recording that no unit of a sorting explains.

The default detector finds the spikes. A unit's correlograms with the peaks of each channel show on which channels and
at which lag its own spikes appear. Each of its spikes then explains one peak there: the one that is most usual for the
unit. A neuron that fires together with a sorted one therefore stays unexplained.
"""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array
from spikeinterface.core import BaseRecording, BaseSorting, SortingAnalyzer

from .._core.compiling import lean_kernel
from .._signal.sampling import check_recording, ms_to_samples, segment_lengths
from .._signal.times import pack_times, pool
from ..detection.run import run_detection
from .correlograms import MAX_UNIT_LAG_MS, Correlograms, find_pairs, remove_common_shift
from .trains import Trains
from .truth import sorted_trains

_CLEAR_AMPLITUDE = 4.5  # In noise levels. Among smaller peaks, many belong to distant neurons or to the noise.
_NEIGHBOUR_WEIGHT = 0.02  # Noise or a collision now and then moves a unit's peak to a neighbouring channel.
_TOLERANCE_MS = 0.4  # The largest jitter between a sorter's times and the detector's.
_SAME_SPIKE_MS = 0.07  # Peaks that are this close, on neighbouring channels, are taken for one spike.
_PHASES_MS = 1.0  # The detector may time some of a unit's spikes on another phase, up to this far from the usual one.


def find_unsorted_spikes(
    recording: BaseRecording, sorting: BaseSorting | SortingAnalyzer, *, job_kwargs: dict[str, Any] | None = None
) -> np.ndarray:
    """Return the clear spikes of a recording that no unit of a sorting explains. This needs no ground truth.

    The spikes are found by `run_detection`, and are clear if they are at least 4.5 noise levels large. The sorter
    may time each unit on any phase of its waveform, and may count its times from another start.

    Parameters
    ----------
    recording : Recording
        The traces that were sorted. Wide-band traces are band-passed first.
    sorting : Sorting or SortingAnalyzer
        Any sorter's output for that recording. To see what curation has discarded, give only the units that it kept.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``progress_bar`` and so on. None means the global ones.

    Returns
    -------
    numpy.ndarray
        The peaks, in the form that ``detect_peaks`` returns.

    Examples
    --------
    >>> import spikeinterface as si
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=3, seed=0)
    >>> with_all = find_unsorted_spikes(recording, truth)
    >>> without_one = find_unsorted_spikes(recording, truth.remove_units(["0"]))
    >>> len(with_all) < 5, len(without_one) > 60
    (True, True)
    """
    check_recording(recording)
    trains = sorted_trains(sorting, recording.sampling_frequency, segment_lengths(recording), "sorting", recording)
    return DetectedSpikes(recording, job_kwargs).find_unsorted(trains)


class DetectedSpikes:
    """The spikes of a recording, detected once, against which any number of sortings can be checked.

    ``clear_peaks`` holds all clear spikes, so a sorter's unsorted share is ``len(find_unsorted(trains))`` over its
    length. The object does not keep the recording.
    """

    def __init__(self, recording: BaseRecording, job_kwargs: dict[str, Any] | None = None) -> None:
        detection = run_detection(recording, job_kwargs=job_kwargs)
        peaks, detector = np.sort(detection.peaks, order=["segment_index", "sample_index"]), detection.detector
        assert detector is not None
        assert detector.neighbours is not None
        self._sampling_frequency = recording.sampling_frequency
        # The faint peaks are matched too, so that the spike of a small unit does not claim its neighbour's peak.
        self._times, self._channels = pack_times(peaks["segment_index"], peaks["sample_index"]), peaks["channel_index"]
        self._is_clear = np.abs(peaks["amplitude"]) >= _CLEAR_AMPLITUDE * detector.noise_levels[self._channels]
        self.clear_peaks = peaks[self._is_clear]
        starts, neighbours = detector.neighbours
        self._is_neighbour = csr_array((np.ones(len(neighbours), dtype=bool), neighbours, starts))

    def find_unsorted(self, trains: Trains) -> np.ndarray:
        """Return the clear peaks that none of the trains explains. `sorted_trains` makes them from a Sorting."""
        trains = remove_common_shift(trains, self._times, self._sampling_frequency)
        is_explained = np.isin(np.arange(len(self._times)), pool(self._pair(trains, _PHASES_MS).values()))
        # A waveform that drifts between two channels is sometimes detected on both.
        explained, others = np.flatnonzero(is_explained), np.flatnonzero(~is_explained)
        max_lag = ms_to_samples(_SAME_SPIKE_MS, self._sampling_frequency)
        pairs = find_pairs(self._times[others], self._times[explained], max_lag)
        explained, others = explained[pairs.events], others[pairs.spikes]
        is_same_spike = self._is_neighbour.toarray()[self._channels[explained], self._channels[others]]
        is_explained[others[is_same_spike]] = True
        return self.clear_peaks[~is_explained[self._is_clear]]

    def time_on_peaks(self, trains: Trains, max_offset_ms: float) -> Trains:
        """Return the time of the peak that each spike explains, or -1 for a spike that explains none."""
        times = np.append(self._times, -1)
        return {unit_id: times[peaks] for unit_id, peaks in self._pair(trains, max_offset_ms).items()}

    def _pair(self, trains: Trains, max_offset_ms: float) -> dict[Any, np.ndarray]:
        """Return the index of the peak that each spike explains, or -1. The likeliest pairs are made first.

        A peak may lie ``max_offset_ms`` from the unit's usual lag.
        """
        if not trains:
            return {}
        candidates, starts = [], np.cumsum([0, *map(len, trains.values())])
        for start, train in zip(starts[:-1], trains.values(), strict=True):
            spikes, peaks, weights = self._find_candidates(train, max_offset_ms)
            candidates.append((start + spikes, peaks, weights))
        spikes, peaks, weights = map(np.concatenate, zip(*candidates, strict=True))
        order, peak_of_spike = np.argsort(-weights, kind="stable"), np.full(starts[-1], -1)
        _pair_in_order(spikes[order], peaks[order], np.zeros(len(self._times), dtype=bool), peak_of_spike)
        return dict(zip(trains, np.split(peak_of_spike, starts[1:-1]), strict=True))

    def _find_candidates(self, train: np.ndarray, max_offset_ms: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the indices of a unit's spikes and of the peaks that they could explain, and each pair's weight."""
        max_lag, tolerance, max_offset = (
            ms_to_samples(duration_ms, self._sampling_frequency)
            for duration_ms in (MAX_UNIT_LAG_MS + 2 * max_offset_ms, _TOLERANCE_MS, max_offset_ms)
        )
        num_channels = self._is_neighbour.shape[0]
        correlograms = Correlograms(train, self._times, self._channels, num_channels, max_lag, tolerance)
        # The weights, shaped (channels, lags), are the shares of the unit's spikes that have a peak there.
        shares = correlograms.counts / max(correlograms.num_spikes, 1)
        weights = gaussian_filter1d(shares, tolerance / 2, mode="constant") * (correlograms.excess > 0)
        weights += _NEIGHBOUR_WEIGHT * (self._is_neighbour @ weights)
        usual_lag = correlograms.lags[np.argmax(weights.sum(axis=0))]

        pairs = find_pairs(train + usual_lag, self._times, max_offset)
        columns = np.clip(pairs.lags + usual_lag + max_lag, 0, 2 * max_lag)
        pair_weights = weights[self._channels[pairs.events], columns]
        is_possible = pair_weights > 0
        return pairs.spikes[is_possible], pairs.events[is_possible], pair_weights[is_possible]


@lean_kernel
def _pair_in_order(spikes: np.ndarray, peaks: np.ndarray, is_peak_used: np.ndarray, peak_of_spike: np.ndarray) -> None:
    for pair in range(len(spikes)):
        if peak_of_spike[spikes[pair]] < 0 and not is_peak_used[peaks[pair]]:
            peak_of_spike[spikes[pair]] = peaks[pair]
            is_peak_used[peaks[pair]] = True
