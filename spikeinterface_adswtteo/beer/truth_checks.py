"""Checking the true spike times against the traces, and choosing the tolerance and the stretches that fit them.

Wrong times raise BEER and every sorter's error, so they would make a good recording look hopeless. The checks look for
evidence in the traces, and not for patterns in the times: a regular or a long silent spike train can be correct.
Their main evidence is the *unexplained events*. Those look like the unit's typical spikes, but match no true spike.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.units import list_ids, ms_to_samples
from .._core.wording import AdswtteoWarning, GroundTruthWarning, option
from .._signal.sampling import Chunk
from .._signal.times import describe_range, is_near, join_segments, pack_times, pool, shift_within_segments
from .correlograms import Correlograms, find_shift
from .locate import Location, choose_spikes, excerpts_with_spikes
from .model.estimate import MIN_SPIKES
from .results.result import UnitRecord, unlocated_record
from .traces import Reader, Workers, choose_excerpt_size, find_maxima
from .trains import Decisions, Trains, tolerance_in_samples
from .unsorted import DetectedSpikes

MISALIGNED, INCOMPLETE = "misaligned truth", "incomplete truth"
_STAGE = "checking the truth"
_MAX_AMENDMENTS = 3  # Each one repeats the passes over the recording.

# Evidence counts when it is `_CHANCE_RATIO` times what chance gives, plus `_MIN_EVENTS`, and a share of the spikes.
_CHANCE_RATIO, _MIN_EVENTS, _MIN_SHARE_OF_SPIKES = 4.0, 6, 0.02
_MIN_OFFSET_MS = 0.4  # Noise moves the peak of a small spike by up to this much.
_MAX_OFFSET_MS = 3.0  # An unexplained event this far beyond the tolerance from an undetected spike may be that spike.
_MAX_TOLERANCE_MS = 2.0  # With a larger one, too many events would be matched by chance.
_SHARE_WITHIN_TOLERANCE, _TOLERANCE_MARGIN_MS = 0.97, 0.15
_SILENCE_IN_MEAN_INTERVALS = 10.0  # A Poisson train has an interval this long once in 22,000 spikes.
_SILENCE_MARGIN_MS = 10.0  # So much is kept beside the true spikes when a stretch is left out.

# These constants concern units that are hardly detected at their times, although large peaks lie near those.
_NUM_SPIKES_SEARCHED, _MIN_SHARE_WITH_PEAK = 60, 0.3
_LARGE_PEAK, _DEAD_TIME_MS = 5.0, 2.0  # The first is in noise levels.
_PEAK_REACH_MS, _MAX_PEAK_LAG_MS = 10, 100
_MAX_CHANCE_OF_RUN = 1e-3  # A run of undetected spikes is examined if independent misses would hardly give it.


class Problem(NamedTuple):
    """What is wrong with one unit's true times, and what might mend it."""

    status: str
    cause: str
    tolerance_ms: float = 0.0
    silences: Sequence[np.ndarray] = ()  # Each is a start and a stop, between which the unit fires without labels.


class _Intervals(NamedTuple):
    """The intervals between true spikes, with their numbers of events. Those are 0 unless an interval is a silence."""

    edges: np.ndarray
    num_observed: np.ndarray
    num_by_chance: np.ndarray
    num_if_firing: np.ndarray


class TruthChecker:
    """Examines the scored units, amends the truth and the settings, and withholds the errors that stay doubtful.

    It amends its own ``trains``, and ``params["tolerance_ms"]`` and ``workers.left_out`` in place.
    """

    def __init__(self, reader: Reader, trains: Trains, params: dict[str, Any], workers: Workers) -> None:
        self.trains, self._reader, self._params, self._workers = dict(trains), reader, params, workers
        self._given_tolerance_ms, self._num_amendments = params["tolerance_ms"], 0
        self._located: Mapping[Any, Location] = {}
        self._problems: dict[Any, Problem] = {}  # These were found in the latest passes.
        self._too_imprecise: dict[Any, Problem] = {}

    def examine(
        self, unit_id: Any, spikes: np.ndarray, beer: Decisions, unexplained: np.ndarray, other_trains: list[np.ndarray]
    ) -> None:
        """Note any problem with a unit's times, given BEER's typical false events. All times include the lags."""
        rate = self._reader.sampling_frequency
        tolerance = tolerance_in_samples(max(self._params["tolerance_ms"], _MIN_OFFSET_MS), rate)
        for other_spikes in other_trains:
            unexplained = unexplained[~is_near(unexplained, other_spikes, tolerance)]
        if len(unexplained) < _MIN_EVENTS:
            return
        undetected = spikes[~beer.is_detected]
        problem = self._find_offsets(undetected, unexplained, tolerance, len(spikes))
        problem = problem or self._find_silences(spikes, unexplained)
        if problem:
            self._problems[unit_id] = problem

    def amend(self, located: Mapping[Any, Location], units: Mapping[Any, UnitRecord]) -> bool:
        """Mend what the latest passes have shown to be wrong. Return whether they must run again."""
        self._located = located
        self._problems = self._find_distant_peaks(units) | self._find_slips(units) | self._problems
        is_amended = False
        if self._num_amendments == 0 and any(problem.status == MISALIGNED for problem in self._problems.values()):
            is_amended = self._retime()
        if self._num_amendments < _MAX_AMENDMENTS and not is_amended:
            is_amended = self._amend_settings(units)
        if is_amended:
            self._num_amendments += 1
            self._problems.clear()
        return is_amended

    def _retime(self) -> bool:
        """Move imprecise times onto the detector's peaks, and return whether there were any.

        A wider tolerance alone would not do, because the average at such times is blurred, and shows the wrong
        channel and phase. The tolerance is widened too, for the spikes that the detector has not found.
        """
        rate, is_retimed = self._reader.sampling_frequency, False
        with warnings.catch_warnings(action="ignore", category=AdswtteoWarning):  # BEER gives its own on the traces.
            detected = DetectedSpikes(self._reader.recording, self._workers.job_kwargs | {"progress_bar": False})
        for unit_id, peak_times in detected.time_on_peaks(self.trains, _MAX_OFFSET_MS).items():
            spikes, has_peak = self.trains[unit_id].copy(), peak_times >= 0
            if has_peak.sum() < MIN_SPIKES:
                continue
            lags = (peak_times - spikes)[has_peak]
            offsets = lags - int(np.median(lags))
            spread_ms = float(np.quantile(np.abs(offsets), _SHARE_WITHIN_TOLERANCE)) * 1000 / rate
            if spread_ms > _MAX_TOLERANCE_MS:
                self._too_imprecise[unit_id] = _imprecise(spread_ms)
            elif spread_ms > max(self._given_tolerance_ms, _MIN_OFFSET_MS):
                spikes[has_peak] = shift_within_segments(spikes[has_peak], offsets, self._reader.num_samples)
                self.trains[unit_id], is_retimed = np.sort(spikes), True
                self._params["tolerance_ms"] = max(self._params["tolerance_ms"], _imprecise(spread_ms).tolerance_ms)
        return is_retimed

    def _amend_settings(self, units: Mapping[Any, UnitRecord]) -> bool:
        """Widen the tolerance, and leave out the stretches without labels. Return whether either has changed."""
        problems = [problem for unit_id, problem in self._problems.items() if unit_id not in self._too_imprecise]
        tolerances_ms = [one.tolerance_ms for one in problems if one.tolerance_ms <= _MAX_TOLERANCE_MS]
        tolerance_ms = max([self._params["tolerance_ms"], *tolerances_ms])
        silences = [silence for one in problems for silence in one.silences] + self._find_common_silences(units)
        stretches = [self._silence_of_all_units(*silence) for silence in silences]
        left_out = np.unique(np.concatenate([self._workers.left_out, *stretches]), axis=0)
        is_changed = tolerance_ms > self._params["tolerance_ms"] or len(left_out) > len(self._workers.left_out)
        self._params["tolerance_ms"], self._workers.left_out = tolerance_ms, left_out
        return is_changed

    def conclude(self, units: Mapping[Any, UnitRecord]) -> dict[Any, UnitRecord]:
        """Return the records, without the errors of the units that still have a problem, and say what was changed."""
        max_lag = option("max_lag_ms", self._params["max_lag_ms"])
        judged = [unit_id for unit_id, spikes in self.trains.items() if len(spikes) >= MIN_SPIKES]
        if judged and not any(unit_id in self._located for unit_id in judged):
            raise ValueError(
                "No true unit is visible in the traces at its spike times. Either the neurons are too far from the "
                "electrodes, or the times are wrong. Check that they count from the start of this recording, at the "
                f"stated sampling rate, and lie within {max_lag} of the peaks. They must not be rounded to several "
                "milliseconds. If they come from another device whose clock drifts, synchronise the two first."
            )
        problems = self._problems | self._too_imprecise
        for unit_id, location in self._located.items():
            if location.peaks_beyond_max_lag:
                problems[unit_id] = Problem(MISALIGNED, f"its peak lies further than {max_lag} from them. Raise that")
        problems = {unit_id: problems[unit_id] for unit_id in units if unit_id in problems}

        messages = []
        if self._params["tolerance_ms"] != self._given_tolerance_ms:
            tolerance = option("tolerance_ms", self._params["tolerance_ms"])
            messages.append(
                "The true times are rounded, jittered or aligned in different ways, so they were moved onto the peaks "
                f"of their spikes where possible. BEER and the sorters are judged with {tolerance}."
            )
        if len(self._workers.left_out):
            stretches = list_ids((self._describe(*stretch) for stretch in self._workers.left_out), limit=3)
            messages.append(
                f"The truth has no spikes {stretches}, although its waveforms keep appearing. BEER and the sorters "
                "are judged on the rest of the recording."
            )
        if problems:
            unit_id, problem = next(iter(problems.items()))
            messages.append(
                f"No error is reported for these true units, whose times do not fit the traces: {list_ids(problems)}. "
                f"For example, the times of unit {unit_id} do not fit because {problem.cause}."
            )
        for message in messages:
            warnings.warn(message, GroundTruthWarning, stacklevel=3)
        return dict(units) | {
            unit_id: replace(unlocated_record(units[unit_id].spikes), truth_problem=problem.status)
            for unit_id, problem in problems.items()
        }

    def _find_offsets(
        self, undetected: np.ndarray, unexplained: np.ndarray, tolerance: int, num_spikes: int
    ) -> Problem | None:
        """Look for many undetected spikes that have an unexplained event close by."""
        rate = self._reader.sampling_frequency
        max_offset = tolerance + ms_to_samples(_MAX_OFFSET_MS, rate)
        following = unexplained.searchsorted(undetected)
        distances = np.abs(unexplained.take([following - 1, following], mode="clip") - undetected).min(axis=0)
        offsets = np.sort(distances[(tolerance < distances) & (distances <= max_offset)])
        # Control times just outside the window give the chance level, also where events cluster around the spikes.
        controls = undetected[:, None] + 2 * max_offset * np.array([-2, -1, 1, 2])
        num_by_chance = is_near(controls.ravel(), unexplained, max_offset).sum() / controls.shape[1]
        if not _is_convincing(len(offsets), num_by_chance, num_spikes):
            return None
        # The largest offsets are probably those of chance.
        share = _SHARE_WITHIN_TOLERANCE - num_by_chance / len(offsets)
        return _imprecise(float(np.quantile(offsets, share)) * 1000 / rate)

    def _find_slips(self, units: Mapping[Any, UnitRecord]) -> dict[Any, Problem]:
        """Look for long runs of undetected spikes that one shift brings onto large peaks of the unit's main channel."""
        runs = {}
        for unit_id, unit in units.items():
            if unit.details is None or not unit.details.beer.is_detected.any():
                continue
            is_detected = unit.details.beer.is_detected
            edges = np.flatnonzero(np.concatenate([[True], is_detected, [True]]))
            longest = np.argmax(np.diff(edges))
            run = self._located[unit_id].spikes[edges[longest] : edges[longest + 1] - 1]
            if len(run) >= MIN_SPIKES and len(is_detected) * np.mean(~is_detected) ** len(run) < _MAX_CHANCE_OF_RUN:
                runs[unit_id] = run
        if not runs:
            return {}
        main_channels = np.array([self._located[unit_id].waveform_channels[0] for unit_id in runs])
        find_peaks = partial(_find_large_peaks, self._reader.select_channels(main_channels))
        times, channels = np.concatenate(list(self._workers.map_blocks(find_peaks, _STAGE, percent=0)), axis=1)

        problems, rate, num_samples = {}, self._reader.sampling_frequency, self._reader.num_samples
        bin_size = max(ms_to_samples(_MIN_OFFSET_MS, rate), 1)
        for (unit_id, run), channel in zip(runs.items(), main_channels, strict=True):
            peaks = join_segments(times[channels == channel], num_samples)
            shift = find_shift(join_segments(run, num_samples), peaks, bin_size)
            if abs(shift) > bin_size:
                cause = (
                    f"they are off by {-shift * 1000 / rate:+.1f} ms {self._describe(run[0], run[-1])}. "
                    "Synchronise them with the recording"
                )
                problems[unit_id] = Problem(MISALIGNED, cause)
        return problems

    def _count_in_intervals(self, spikes: np.ndarray, events: np.ndarray) -> _Intervals:
        """Count the events between consecutive spikes. The intervals that are no silence give the chance level."""
        num_samples = self._reader.num_samples
        edges = np.concatenate([[0], spikes, [pack_times(len(num_samples) - 1, num_samples[-1])]])
        counts, lengths = np.diff(events.searchsorted(edges)), np.diff(join_segments(edges, num_samples))
        for stretch in self._workers.left_out:
            lengths[edges.searchsorted(stretch[0], "right") - 1] -= np.ptp(join_segments(stretch, num_samples))
        is_silence = lengths > _SILENCE_IN_MEAN_INTERVALS * lengths.sum() / len(spikes)
        shares = is_silence * lengths / max(lengths[~is_silence].sum(), 1)
        return _Intervals(edges, is_silence * counts, shares * counts[~is_silence].sum(), shares * len(spikes))

    def _find_common_silences(self, units: Mapping[Any, UnitRecord]) -> list[np.ndarray]:
        """Look for silences of all units in which BEER accepts more false events than elsewhere.

        Without labels BEER cannot follow a unit that drifts, so it sees only a few of its spikes. That is too little
        to withhold a unit's error, but enough to leave out a stretch that holds no true spike.
        """
        scored = [unit.details.beer for unit in units.values() if unit.details is not None]
        if not self._located:
            return []
        spikes = pool(unit.spikes for unit in self._located.values())
        false_times = pool(beer.false_times for beer in scored)
        edges, counts, by_chance, if_firing = self._count_in_intervals(spikes, false_times)
        is_long = if_firing >= _MIN_SHARE_OF_SPIKES * len(spikes)
        # Weak evidence is enough, because a missed gap in the truth would give a perfect sorter a large error.
        is_suspect = is_long & _is_convincing(counts, by_chance, num_spikes=0)
        return [edges[index : index + 2] for index in np.flatnonzero(is_suspect)]

    def _find_silences(self, spikes: np.ndarray, unexplained: np.ndarray) -> Problem | None:
        """Look for unexplained events that gather where the unit is silent."""
        edges, counts, by_chance, if_firing = self._count_in_intervals(spikes, unexplained)
        # If a unit keeps firing without labels, it does so at a rate that is comparable to its labelled rate.
        is_suspect = counts > if_firing / 10
        if not _is_convincing(counts[is_suspect].sum(), by_chance.sum(), len(spikes)):
            return None
        worst = np.argmax(counts * is_suspect)
        cause = (
            f"there are none {self._describe(*edges[worst : worst + 2])}, although its waveform keeps appearing. "
            "Cut the recording and the truth to the part that is covered"
        )
        return Problem(INCOMPLETE, cause, silences=[edges[index : index + 2] for index in np.flatnonzero(is_suspect)])

    def _silence_of_all_units(self, start: np.int64, stop: np.int64) -> np.ndarray:
        """Return the stretch without any true spike that fills most of one unit's silence, in one row or in none."""
        spikes = pool(unit.spikes[(start < unit.spikes) & (unit.spikes < stop)] for unit in self._located.values())
        edges = np.concatenate([[start], spikes, [stop]])
        lengths = np.diff(join_segments(edges, self._reader.num_samples))
        margin = ms_to_samples(_SILENCE_MARGIN_MS, self._reader.sampling_frequency)
        (chosen,) = np.nonzero(lengths > max(lengths.sum() / 2, 2 * margin))
        stretches = np.column_stack([edges[chosen], edges[chosen + 1]])
        # The ends of the recording need no margin.
        margins = np.isin(stretches, pool(unit.spikes for unit in self._located.values())) * [margin, -margin]
        return shift_within_segments(stretches, margins, np.add(self._reader.num_samples, 1).tolist())

    def _find_distant_peaks(self, units: Mapping[Any, UnitRecord]) -> dict[Any, Problem]:
        """Look for hardly detected units whose times have, on one channel, large peaks that no true spike explains."""
        reader, size = self._reader, choose_excerpt_size(self._reader.recording)
        lost = {
            unit_id: choose_spikes(unit.spikes, _NUM_SPIKES_SEARCHED, size)
            for unit_id, unit in units.items()
            if len(unit.spikes) >= max(MIN_SPIKES, 2 * unit.estimate.num_detected)
        }
        if not lost:
            return {}
        excerpts = excerpts_with_spikes(pool(lost.values()), size, reader.num_samples)
        found = self._workers.map(partial(_find_large_peaks, reader), excerpts, _STAGE, percent=0)
        times, channels = np.concatenate(list(found), axis=1)
        one_ms = max(ms_to_samples(1, reader.sampling_frequency), 1)
        for unit in self._located.values():
            is_explained = np.isin(channels, unit.template_channels) & is_near(times, unit.spikes, one_ms)
            times, channels = times[~is_explained], channels[~is_explained]

        problems = {}
        for unit_id, spikes in lost.items():
            correlograms = Correlograms(
                spikes // one_ms, times // one_ms, channels, len(reader.channels), _MAX_PEAK_LAG_MS, _PEAK_REACH_MS
            )
            excess = correlograms.excess.max(axis=1)
            if excess.max() >= _MIN_SHARE_WITH_PEAK * len(spikes):
                cause = (
                    f"large spikes on channel {reader.recording.channel_ids[excess.argmax()]} lie near them, but not "
                    f"at one lag within {option('max_lag_ms', self._params['max_lag_ms'])}. Correct them, or raise that"
                )
                problems[unit_id] = Problem(MISALIGNED, cause)
        return problems

    def _describe(self, start: np.int64, stop: np.int64) -> str:
        return describe_range(start, stop, self._reader.num_samples, self._reader.sampling_frequency)


def _imprecise(offset_ms: float) -> Problem:
    cause = f"its spikes lie up to {offset_ms:.1f} ms or more from them. Align them on one phase of the spike"
    return Problem(MISALIGNED, cause, tolerance_ms=round(offset_ms + _TOLERANCE_MARGIN_MS, 1))


def _find_large_peaks(reader: Reader, excerpt: Chunk) -> np.ndarray:
    """Return the sorted times of the large peaks of either sign, and their channels, shaped (2, peaks)."""
    block = reader.read(excerpt, margin=0)
    dead_time = ms_to_samples(_DEAD_TIME_MS, reader.sampling_frequency)
    columns = [find_maxima(np.abs(trace), _LARGE_PEAK, dead_time) for trace in block.traces]
    peaks = np.array([block.first_time + np.concatenate(columns), np.repeat(reader.channels, list(map(len, columns)))])
    return peaks[:, np.argsort(peaks[0], kind="stable")]


def _is_convincing(num_observed: Any, num_by_chance: Any, num_spikes: int) -> Any:
    return num_observed >= np.maximum(_CHANCE_RATIO * num_by_chance + _MIN_EVENTS, _MIN_SHARE_OF_SPIKES * num_spikes)
