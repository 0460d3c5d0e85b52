"""The spike trains that users give: converting them to packed times, and checking them against the traces.

Wrong times raise BEER and every sorter's error, so they would make a good recording look hopeless. The checks look for
evidence in the traces, and not for patterns in the times: a regular or a long silent spike train can be correct.
Their main evidence is the *unexplained events*. Those look like the unit's typical spikes, but match no true spike.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting

from .._core.units import list_ids, ms_to_samples
from .._core.wording import GroundTruthWarning, option
from .._sortings import as_sorting
from .locate import Location
from .model.estimate import MIN_SPIKES
from .results.storage import UnitRecord
from .trains import Decisions, Trains, is_near, pack_times, unpack_times

# Sorters and files round the sampling rate, so rates that differ by less than this fraction count as equal.
_RATE_TOLERANCE = 1e-3
_MIN_SPIKES_TO_SUSPECT_SECONDS = 5
_SECONDS_ADVICE = (
    "If they are seconds, multiply them by the sampling rate and round, or read the file with read_spike_times."
)

# Evidence counts when it is `_CHANCE_RATIO` times what chance gives, plus `_MIN_EVENTS`, and a share of the spikes.
_CHANCE_RATIO, _MIN_EVENTS, _MIN_SHARE_OF_SPIKES = 4.0, 6, 0.02
_MAX_OFFSET_MS = 3.0  # An unexplained event this close to an undetected spike may be that spike.
_SILENCE_IN_MEAN_INTERVALS = 10.0  # A Poisson train has an interval this long once in 22,000 spikes.

# These constants concern drift, which is judged by comparing consecutive parts of the spike train.
_NUM_PARTS, _MIN_EXAMPLES_PER_PART = 4, 10
_MIN_ACCEPTANCE_RATIO = 0.6  # Drift is harmless if every part keeps this share of the best part's accepted spikes.
_MIN_AMPLITUDE_STANDARD_ERRORS = 10.0
_MIN_RELATIVE_CHANGE = 0.9  # Where one part has the spike's peak, another part has almost nothing.


def true_trains(gt_sorting: Any, sampling_frequency: float, num_samples: Sequence[int]) -> Trains:
    """Return the true spike trains. Repeated times and times outside the recording are left out, with a warning."""
    if isinstance(gt_sorting, BaseSorting):
        unit_ids = choose_units(gt_sorting.unit_ids.tolist(), None)
        by_unit = _samples_by_unit("gt_sorting", gt_sorting, unit_ids, sampling_frequency, num_samples)
    else:
        by_unit = {0: _samples_of_one_unit(gt_sorting, len(num_samples))}

    trains, num_given, num_inside = {}, 0, 0
    for unit_id, segments in by_unit.items():
        inside = [train[(train >= 0) & (train < length)] for train, length in zip(segments, num_samples, strict=True)]
        trains[unit_id] = np.unique(_join(inside))
        num_given += sum(map(len, segments))
        num_inside += sum(map(len, inside))
    num_repeats, num_outside = num_inside - sum(map(len, trains.values())), num_given - num_inside

    if num_given and not num_inside:
        raise ValueError(
            f"All {num_given} true spikes lie outside the recording. Check that they are sample indices counted from "
            "the start of each segment, and that gt_sorting states the sampling rate at which they were counted."
        )
    _refuse_seconds(trains.values(), num_inside, max(num_samples) / sampling_frequency)
    if num_repeats or num_outside:
        hint = " Were the times counted at another sampling rate?" if num_outside > 0.05 * num_given else ""
        warnings.warn(
            f"Of {num_given} true spikes, {num_repeats} repeated and {num_outside} outside the recording were left "
            f"out.{hint}",
            GroundTruthWarning,
            stacklevel=3,
        )
    return trains


def sorted_trains(
    tested_sorting: BaseSorting, sampling_frequency: float, num_samples: Sequence[int], name: str = "tested_sorting"
) -> Trains:
    """Return a sorter's spike trains. Repeated times are kept, because they are among the sorter's errors."""
    tested_sorting = as_sorting(tested_sorting)
    if not isinstance(tested_sorting, BaseSorting):
        raise TypeError(
            f"tested_sorting must be a SpikeInterface Sorting, got {type(tested_sorting).__name__}. "
            "Open a sorter's folder with read_sorting."
        )
    unit_ids = tested_sorting.unit_ids.tolist()
    by_unit = _samples_by_unit(name, tested_sorting, unit_ids, sampling_frequency, num_samples)
    num_late = _count_late(by_unit, num_samples)
    if num_late > 0.01 * sum(len(train) for segments in by_unit.values() for train in segments):
        warnings.warn(
            f"{num_late} spikes of {name} lie past the end of the recording, and count as false. Was it run on "
            "another recording, or at another sampling rate?",
            GroundTruthWarning,
            stacklevel=3,
        )
    return {unit_id: np.sort(_join([train.clip(0) for train in segments])) for unit_id, segments in by_unit.items()}


def choose_units(known: Sequence[Any], unit_ids: Iterable[Any] | None) -> list[Any]:
    """Return the ids as ``known`` spells them, so that 3 finds the unit "3"."""
    if not len(known):
        raise ValueError("gt_sorting has no units.")
    if unit_ids is None:
        return list(known)
    if isinstance(unit_ids, str) or not isinstance(unit_ids, Iterable):
        raise ValueError(f"unit_ids must be a list of unit ids, got {unit_ids!r}.")
    by_name = {str(unit_id): unit_id for unit_id in known}
    names = list(dict.fromkeys(map(str, unit_ids)))
    unknown = [name for name in names if name not in by_name]
    if unknown or not names:
        problem = f"There is no true unit {list_ids(unknown)}" if unknown else "unit_ids is empty"
        raise ValueError(f"{problem}. The true units are {list_ids(known)}.")
    return [by_name[name] for name in names]


def _join(segments: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([pack_times(index, samples) for index, samples in enumerate(segments)])


def _samples_by_unit(
    name: str, sorting: BaseSorting, unit_ids: Sequence[Any], sampling_frequency: float, num_samples: Sequence[int]
) -> dict[Any, list[np.ndarray]]:
    """Return each unit's samples in each of the recording's segments, at the recording's sampling rate."""
    ratio, num_segments = sampling_frequency / sorting.sampling_frequency, sorting.get_num_segments()
    is_same_rate = abs(ratio - 1) < _RATE_TOLERANCE

    def samples(unit_id: Any, segment_index: int) -> np.ndarray:
        if segment_index >= num_segments:
            return np.zeros(0, dtype=np.int64)
        train = np.asarray(sorting.get_unit_spike_train(unit_id, segment_index=segment_index))
        return (train if is_same_rate else np.rint(train * ratio)).astype(np.int64)

    by_unit = {unit_id: [samples(unit_id, index) for index in range(len(num_samples))] for unit_id in unit_ids}
    if num_segments != len(num_samples) and sorting.count_total_num_spikes():
        mismatch = f"{name} has {num_segments} segments and the recording {len(num_samples)}."
        if num_segments > len(num_samples) or _count_late(by_unit, num_samples):
            raise ValueError(
                f"{mismatch} Make them agree with SpikeInterface's select_segment_recording, "
                "concatenate_recordings or split_sorting."
            )
        # A NumpySorting drops its last segments if they have no spikes.
        warnings.warn(f"{mismatch} The missing segments are taken to have no spikes.", GroundTruthWarning, stacklevel=4)
    return by_unit


def _count_late(by_unit: Mapping[Any, Sequence[np.ndarray]], num_samples: Sequence[int]) -> int:
    """Count the spikes that lie past the end of their segment."""
    pairs = (pair for segments in by_unit.values() for pair in zip(segments, num_samples, strict=True))
    return sum(int(np.sum(train >= length)) for train, length in pairs)


def _samples_of_one_unit(spike_times: Any, num_segments: int) -> list[np.ndarray]:
    is_nested = isinstance(spike_times, list | tuple) and len(spike_times) > 0 and np.ndim(spike_times[0]) == 1
    segments = [np.asarray(train) for train in (spike_times if is_nested else [spike_times])]
    if any(train.ndim != 1 or train.dtype.kind not in "iuf" for train in segments):
        raise TypeError(
            "gt_sorting must be a SpikeInterface Sorting or one unit's sample indices, got "
            f"{type(spike_times).__name__}. Open files with read_sorting or read_spike_times, and find the spikes of "
            "a juxtacellular trace with detect_juxta_spikes."
        )
    if len(segments) != num_segments:
        raise ValueError(f"The recording has {num_segments} segments. Give a list with one array of times for each.")
    times = np.concatenate(segments)
    if not np.isfinite(times).all():
        raise ValueError("The true spike times hold NaN or infinity. Remove those entries.")
    if np.any(np.abs(times - np.rint(times)) > 1e-3):
        raise ValueError(f"The true spike times must be sample indices, but are not whole numbers. {_SECONDS_ADVICE}")
    return [np.rint(train.astype(np.float64)).astype(np.int64) for train in segments]


def _refuse_seconds(trains: Iterable[np.ndarray], num_spikes: int, duration_s: float) -> None:
    latest = max((int(unpack_times(times)[1].max()) for times in trains if len(times)), default=0)
    if num_spikes >= _MIN_SPIKES_TO_SUSPECT_SECONDS and latest <= duration_s + 1:
        raise ValueError(
            f"All {num_spikes} true spikes lie in the first {latest + 1} samples of a recording of {duration_s:.3g} s, "
            f"so their times do not look like sample indices. {_SECONDS_ADVICE}"
        )


def check_units_are_visible(
    trains: Trains, located: Mapping[Any, Location], *, is_rate_stated: bool, max_lag_ms: float
) -> None:
    """Warn if no unit appears in its spike-triggered average, or if a unit appears beyond the allowed lag."""
    judged = [unit_id for unit_id, spikes in trains.items() if len(spikes) >= MIN_SPIKES]
    max_lag = option("max_lag_ms", max_lag_ms)
    if judged and not any(unit_id in located for unit_id in judged):
        message = (
            "No true unit is visible in the traces at its spike times. Check that the times are sample indices of "
            f"this recording, at the stated sampling rate, and within {max_lag} of the peaks. "
            "If they were recorded by another device whose clock drifts, synchronise the two first."
        )
        if not is_rate_stated:
            raise ValueError(f"{message} To state their sampling rate, give them as a Sorting.")
        warnings.warn(message, GroundTruthWarning, stacklevel=3)
    too_far = [unit_id for unit_id in judged if unit_id in located and located[unit_id].peaks_beyond_max_lag]
    if too_far:
        warnings.warn(
            f"The average waveform of {_name_units(too_far)} peaks further than {max_lag} from the given times, so "
            f"the lag is probably wrong. Raise {option('max_lag_ms')}.",
            GroundTruthWarning,
            stacklevel=3,
        )


class TruthChecker:
    """Examines the scored units one by one, and then gives one warning for each kind of problem."""

    def __init__(self, sampling_frequency: float, num_samples: Sequence[int], tolerance: int) -> None:
        self._sampling_frequency, self._tolerance = sampling_frequency, tolerance
        self._segment_starts = np.cumsum([0, *num_samples])
        self._max_offset = tolerance + ms_to_samples(_MAX_OFFSET_MS, sampling_frequency)
        self._offsets: dict[Any, np.ndarray] = {}
        self._silences: dict[Any, np.ndarray] = {}

    def examine(
        self, unit_id: Any, spikes: np.ndarray, beer: Decisions, unexplained: np.ndarray, other_trains: list[np.ndarray]
    ) -> bool:
        """Return whether the true times are doubtful, given BEER's typical false events. All times include the lags."""
        for other_spikes in other_trains:
            unexplained = unexplained[~is_near(unexplained, other_spikes, self._tolerance)]
        if len(unexplained) < _MIN_EVENTS:
            return False
        offsets = self._find_misalignment(spikes, beer.is_detected, unexplained)
        if offsets is not None:
            self._offsets[unit_id] = offsets
        silence = self._find_unlabelled_stretch(spikes, unexplained)
        if silence is not None:
            self._silences[unit_id] = silence
        return offsets is not None or silence is not None

    def warn(self, units: Mapping[Any, UnitRecord]) -> None:
        messages = []
        if self._offsets:
            offsets_ms = np.concatenate(list(self._offsets.values())) * 1000 / self._sampling_frequency
            offset_ms = float(np.quantile(offsets_ms, 0.95))
            enough_ms = min(float(np.ceil(2 * offset_ms + 0.5)) / 2, 5.0)
            messages.append(
                f"Many spikes of {_name_units(list(self._offsets))} lie up to about {offset_ms:.1f} ms from their "
                "given times, so each counts as both a miss and a false discovery. The times may have been rounded, "
                "or aligned in different ways, or recorded by a device whose clock drifts. Correct or synchronise "
                f"them. If you cannot, {option('tolerance_ms', enough_ms)} removes most of this error."
            )
        if self._silences:
            unit_id, (start_s, stop_s) = next(iter(self._silences.items()))
            messages.append(
                f"The true spikes of {_name_units(list(self._silences))} seem to cover only part of the recording. "
                f"Unit {unit_id} has none from {start_s:.1f} s to {stop_s:.1f} s, although its waveform keeps "
                "appearing there, and counts as a false discovery each time. Unless another neuron has the same "
                "waveform, restrict the recording and the truth to the part that is covered."
            )
        drifting = [key for key, unit in units.items() if key not in self._offsets and _drifts(unit, self._tolerance)]
        if drifting:
            messages.append(
                f"The waveform of {_name_units(drifting)} shifts or fades during the recording, which raises BEER and "
                "every sorter's error. If the truth was recorded by another device whose clock drifts, synchronise "
                "the two. If the neuron moves, correct the motion, or use a part of the recording where it is steady."
            )
        for message in messages:
            warnings.warn(message, GroundTruthWarning, stacklevel=3)

    def _find_misalignment(
        self, spikes: np.ndarray, is_detected: np.ndarray, unexplained: np.ndarray
    ) -> np.ndarray | None:
        """If many undetected spikes have an unexplained event close by, return the distances to those in samples."""
        undetected = spikes[~is_detected]
        following = unexplained.searchsorted(undetected)
        distances = np.abs(unexplained.take([following - 1, following], mode="clip") - undetected).min(axis=0)
        offsets = distances[distances <= self._max_offset]
        # Control times just outside the window give the chance level, also where events cluster around the spikes.
        controls = undetected[:, None] + 2 * self._max_offset * np.array([-2, -1, 1, 2])
        num_by_chance = is_near(controls.ravel(), unexplained, self._max_offset).sum() / controls.shape[1]
        return offsets if _is_convincing(len(offsets), num_by_chance, len(spikes)) else None

    def _find_unlabelled_stretch(self, spikes: np.ndarray, unexplained: np.ndarray) -> np.ndarray | None:
        """If unexplained events gather where the truth is silent, return the worst silence's limits in seconds."""
        total_samples = self._segment_starts[-1]
        edges = np.concatenate([[0], self._samples_from_start(spikes), [total_samples]])
        counts, lengths = np.histogram(self._samples_from_start(unexplained), edges)[0], np.diff(edges)
        is_silence = lengths > _SILENCE_IN_MEAN_INTERVALS * total_samples / len(spikes)
        rate_elsewhere = counts[~is_silence].sum() / max(lengths[~is_silence].sum(), 1)
        num_by_chance = rate_elsewhere * lengths[is_silence].sum()
        # If a unit keeps firing without labels, it does so at a rate that is comparable to its labelled rate.
        num_if_firing = len(spikes) / max(lengths[~is_silence].sum(), 1) * lengths
        is_suspect = is_silence & (counts > num_if_firing / 10)
        if not _is_convincing(counts[is_suspect].sum(), num_by_chance, len(spikes)):
            return None
        worst = np.argmax(counts * is_suspect)
        return edges[worst : worst + 2] / self._sampling_frequency

    def _samples_from_start(self, times: np.ndarray) -> np.ndarray:
        """Lay the segments end to end, so that a whole segment without labels is a silence too."""
        segments, samples = unpack_times(times)
        return self._segment_starts[segments] + samples


def _is_convincing(num_observed: int, num_by_chance: float, num_spikes: int) -> bool:
    return num_observed >= max(_CHANCE_RATIO * num_by_chance + _MIN_EVENTS, _MIN_SHARE_OF_SPIKES * num_spikes)


def _drifts(unit: UnitRecord, tolerance: int) -> bool:
    """Return whether the median waveform at the unit's lag changes so much over time that BEER loses spikes."""
    if unit.details is None or len(unit.details.example_indices) < _NUM_PARTS * _MIN_EXAMPLES_PER_PART:
        return False
    accepted_shares = [part.mean() for part in np.array_split(unit.details.beer.is_accepted, _NUM_PARTS)]
    if min(accepted_shares) > _MIN_ACCEPTANCE_RATIO * max(accepted_shares):
        return False
    waveforms = unit.details.example_waveforms
    peak = waveforms.shape[1] // 2
    around_peak = waveforms[:, max(peak - tolerance, 0) : peak + tolerance + 1].astype(float)
    medians = np.array([np.median(part, axis=0) for part in np.array_split(around_peak, _NUM_PARTS)])
    amplitude, standard_error = np.abs(medians).max(), np.sqrt(_NUM_PARTS / len(waveforms))
    is_significant = amplitude >= _MIN_AMPLITUDE_STANDARD_ERRORS * standard_error
    return bool(is_significant and np.ptp(medians, axis=0).max() > _MIN_RELATIVE_CHANGE * amplitude)


def _name_units(unit_ids: Sequence[Any]) -> str:
    return f"true {'unit' if len(unit_ids) == 1 else 'units'} {list_ids(unit_ids)}"
