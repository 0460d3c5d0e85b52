"""Warnings for true spike times that do not fit the traces.

Wrong times raise BEER and every sorter's error, so they would make a good recording look hopeless. The checks look for
evidence in the traces, and not for patterns in the times: a regular or a long silent spike train can be correct.
Their main evidence is the *unexplained events*. Those look like the unit's typical spikes, but match no true spike.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.units import list_ids, ms_to_samples
from .._core.wording import GroundTruthWarning, option
from .locate import Location
from .model.cross_validation import MIN_SPIKES
from .packed_times import is_near, unpack_times
from .results.record import UnitRecord
from .scoring import UnitScores
from .truth import Trains

# Evidence counts when it is `_CHANCE_RATIO` times what chance gives, plus `_MIN_EVENTS`, and a share of the spikes.
_CHANCE_RATIO, _MIN_EVENTS, _MIN_SHARE_OF_SPIKES = 4.0, 6, 0.02
_MAX_OFFSET_MS = 3.0  # An unexplained event this close to an undetected spike may be that spike.
_SILENCE_IN_MEAN_INTERVALS = 10.0  # A Poisson train has an interval this long once in 22,000 spikes.

# These constants concern drift, which is judged by comparing consecutive parts of the spike train.
_NUM_PARTS, _MIN_EXAMPLES_PER_PART = 4, 10
_MIN_ACCEPTANCE_RATIO = 0.6  # Drift is harmless if every part keeps this share of the best part's accepted spikes.
_MIN_AMPLITUDE_STANDARD_ERRORS = 10.0
_MIN_RELATIVE_CHANGE = 0.9  # Where one part has the spike's peak, another part has almost nothing.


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
    if too_far := [unit_id for unit_id in judged if unit_id in located and located[unit_id].peaks_beyond_max_lag]:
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

    def examine(self, unit_id: Any, spikes: np.ndarray, scores: UnitScores, other_trains: list[np.ndarray]) -> bool:
        """Return whether the unit's true times are doubtful. All spike times include their unit's lag."""
        unexplained = scores.outcomes.typical_false_times
        for other_spikes in other_trains:
            unexplained = unexplained[~is_near(unexplained, other_spikes, self._tolerance)]
        if len(unexplained) < _MIN_EVENTS:
            return False
        if (offsets := self._find_misalignment(spikes, scores.decisions.is_detected, unexplained)) is not None:
            self._offsets[unit_id] = offsets
        if (silence := self._find_unlabelled_stretch(spikes, unexplained)) is not None:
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
        distances = _distances_to_nearest(spikes[~is_detected], unexplained)
        offsets = distances[distances <= self._max_offset]
        # Control times just outside the window give the chance level, also where events cluster around the spikes.
        controls = spikes[~is_detected, None] + 2 * self._max_offset * np.array([-2, -1, 1, 2])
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


def _distances_to_nearest(times: np.ndarray, sorted_others: np.ndarray) -> np.ndarray:
    following = sorted_others.searchsorted(times)
    return np.abs(sorted_others.take([following - 1, following], mode="clip") - times).min(axis=0)


def _drifts(unit: UnitRecord, tolerance: int) -> bool:
    """Return whether the median waveform at the unit's lag changes so much over time that BEER loses spikes."""
    if unit.details is None or len(unit.details.examples) < _NUM_PARTS * _MIN_EXAMPLES_PER_PART:
        return False
    accepted_shares = [part.mean() for part in np.array_split(unit.details.beer.is_accepted, _NUM_PARTS)]
    if min(accepted_shares) > _MIN_ACCEPTANCE_RATIO * max(accepted_shares):
        return False
    waveforms = unit.details.examples.waveforms
    peak = waveforms.shape[1] // 2
    around_peak = waveforms[:, max(peak - tolerance, 0) : peak + tolerance + 1].astype(float)
    medians = np.array([np.median(part, axis=0) for part in np.array_split(around_peak, _NUM_PARTS)])
    amplitude, standard_error = np.abs(medians).max(), np.sqrt(_NUM_PARTS / len(waveforms))
    is_significant = amplitude >= _MIN_AMPLITUDE_STANDARD_ERRORS * standard_error
    return bool(is_significant and np.ptp(medians, axis=0).max() > _MIN_RELATIVE_CHANGE * amplitude)


def _name_units(unit_ids: Sequence[Any]) -> str:
    return f"true {'unit' if len(unit_ids) == 1 else 'units'} {list_ids(unit_ids)}"
