"""Checking the true spike times against the traces, and choosing the tolerance and the stretches that fit them.

Wrong times raise BEER and every sorter's error, so they would make a good recording look hopeless. The checks look for
evidence in the traces, and not for patterns in the times: a regular or a long silent spike train can be correct.
Their main evidence is the *unexplained events*. Those look like the unit's typical spikes, but match no true spike.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.wording import AdswtteoWarning, GroundTruthWarning, list_ids, option
from .._signal.sampling import Chunk, ms_to_samples
from .._signal.times import describe_range, is_near, join_segments, pack_times, pool, shift_within_segments
from .correlograms import Correlograms, find_shift
from .locate import Location, choose_spikes, excerpts_with_spikes
from .model.estimate import MIN_SPIKES
from .results.result import UnitRecord, unlocated_record
from .traces import NO_STRETCHES, Reader, Workers, choose_excerpt_size, find_maxima
from .trains import Trains, tolerance_in_samples
from .unsorted import DetectedSpikes

_MISALIGNED, _INCOMPLETE = "misaligned truth", "incomplete truth"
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


class Truth(NamedTuple):
    """The true spikes, and how BEER is judged against them."""

    trains: Trains
    tolerance_ms: float
    left_out: np.ndarray = NO_STRETCHES


class Outcome(NamedTuple):
    """What the steps of BEER give for one `Truth`."""

    located: dict[Any, Location]  # All visible units, also those that were not asked for.
    units: dict[Any, UnitRecord]
    typical_false_times: dict[Any, np.ndarray]  # See `Scores`. Only the units that were scored have them.
    non_finite_channels: list[int]


class Problem(NamedTuple):
    """What is wrong with one unit's true times, and what might mend it."""

    status: str
    cause: str
    tolerance_ms: float = 0.0
    silences: np.ndarray = NO_STRETCHES  # In these, the unit fires without labels.


def run_with_mended_truth(
    run_steps: Callable[[Truth, Workers], Outcome], given: Truth, reader: Reader, workers: Workers, max_lag_ms: float
) -> tuple[Truth, Outcome]:
    """Run the steps of BEER, and again whenever they show that the truth needs mending. Warn of what was changed.

    The units that still have a problem at the end get no error.
    """
    truth, max_lag = given, option("max_lag_ms", max_lag_ms)
    too_imprecise: dict[Any, Problem] = {}
    for num_amendments in range(_MAX_AMENDMENTS + 1):
        workers = workers.skipping(truth.left_out)
        outcome = run_steps(truth, workers)
        checker = _Checker(reader, workers, truth, outcome, max_lag)
        problems = checker.find_problems()
        amended = truth  # It stays this very object unless something is mended.
        if num_amendments == 0 and any(problem.status == _MISALIGNED for problem in problems.values()):
            amended, too_imprecise = _retime(truth, reader, workers)
        if amended is truth:
            amended = checker.amend([problem for unit_id, problem in problems.items() if unit_id not in too_imprecise])
        if amended is truth or num_amendments == _MAX_AMENDMENTS:
            break
        truth = amended

    judged = {unit_id for unit_id, spikes in truth.trains.items() if len(spikes) >= MIN_SPIKES}
    if judged and judged.isdisjoint(outcome.located):
        raise ValueError(
            "No true unit is visible in the traces at its spike times. Either the neurons are too far from the "
            "electrodes, or the times are wrong. Check that they count from the start of this recording, at the "
            f"stated sampling rate, and lie within {max_lag} of the peaks. They must not be rounded to several "
            "milliseconds. If they come from another device whose clock drifts, synchronise the two first."
        )
    problems |= too_imprecise
    for unit_id, location in outcome.located.items():
        if location.peaks_beyond_max_lag:
            problems[unit_id] = Problem(_MISALIGNED, f"its peak lies further than {max_lag} from them. Raise that")
    problems = {unit_id: problems[unit_id] for unit_id in outcome.units if unit_id in problems}
    for unit_id, problem in problems.items():
        outcome.units[unit_id] = replace(unlocated_record(truth.trains[unit_id]), truth_problem=problem.status)
    for message in _describe_changes(given, truth, problems, reader):
        warnings.warn(message, GroundTruthWarning, stacklevel=3)
    return truth, outcome


def _describe_changes(given: Truth, truth: Truth, problems: dict[Any, Problem], reader: Reader) -> Iterator[str]:
    if truth.tolerance_ms != given.tolerance_ms:
        yield (
            "The true times are rounded, jittered or aligned in different ways, so they were moved onto the peaks of "
            "their spikes where possible. BEER and the sorters are judged with "
            f"{option('tolerance_ms', truth.tolerance_ms)}."
        )
    if len(truth.left_out):
        rate = reader.sampling_frequency
        ranges = [describe_range(start, stop, reader.num_samples, rate) for start, stop in truth.left_out]
        yield (
            f"The truth has no spikes {list_ids(ranges, limit=3)}, although its waveforms keep appearing. BEER and "
            "the sorters are judged on the rest of the recording."
        )
    if problems:
        unit_id, problem = next(iter(problems.items()))
        yield (
            f"No error is reported for these true units, whose times do not fit the traces: {list_ids(problems)}. "
            f"For example, the times of unit {unit_id} do not fit because {problem.cause}."
        )


def _retime(truth: Truth, reader: Reader, workers: Workers) -> tuple[Truth, dict[Any, Problem]]:
    """Move imprecise times onto the detector's peaks. Also return the units whose times are too imprecise for that.

    A wider tolerance alone would not do, because the average at such times is blurred, and shows the wrong
    channel and phase. The tolerance is widened too, for the spikes that the detector has not found.
    """
    with warnings.catch_warnings(action="ignore", category=AdswtteoWarning):  # BEER gives its own on the traces.
        detected = DetectedSpikes(reader.recording, workers.job_kwargs | {"progress_bar": False})
    retimed, too_imprecise = truth, {}
    for unit_id, peak_times in detected.time_on_peaks(truth.trains, _MAX_OFFSET_MS).items():
        spikes, has_peak = truth.trains[unit_id].copy(), peak_times >= 0
        if has_peak.sum() < MIN_SPIKES:
            continue
        lags = (peak_times - spikes)[has_peak]
        offsets = lags - int(np.median(lags))
        spread_ms = float(np.quantile(np.abs(offsets), _SHARE_WITHIN_TOLERANCE)) * 1000 / reader.sampling_frequency
        if spread_ms > _MAX_TOLERANCE_MS:
            too_imprecise[unit_id] = _imprecise(spread_ms)
        elif spread_ms > max(truth.tolerance_ms, _MIN_OFFSET_MS):
            spikes[has_peak] = shift_within_segments(spikes[has_peak], offsets, reader.num_samples)
            tolerance_ms = max(retimed.tolerance_ms, _imprecise(spread_ms).tolerance_ms)
            retimed = Truth(retimed.trains | {unit_id: np.sort(spikes)}, tolerance_ms)
    return retimed, too_imprecise


class _Checker:
    """Looks for evidence against a truth in its outcome. ``max_lag`` names that option in messages."""

    def __init__(self, reader: Reader, workers: Workers, truth: Truth, outcome: Outcome, max_lag: str) -> None:
        self._reader, self._workers, self._truth, self._max_lag = reader, workers, truth, max_lag
        self._rate, self._num_samples = reader.sampling_frequency, reader.num_samples
        self._located, self._units, self._typical_false_times, _ = outcome
        self._details = {unit_id: unit.details for unit_id, unit in outcome.units.items() if unit.details}
        self._all_spikes = pool(unit.spikes for unit in self._located.values())

    def find_problems(self) -> dict[Any, Problem]:
        problems = self._find_distant_peaks() | self._find_slips()
        tolerance = tolerance_in_samples(max(self._truth.tolerance_ms, _MIN_OFFSET_MS), self._rate)
        known = list(self._located.values())
        for unit_id, unexplained in self._typical_false_times.items():
            spikes, details = self._located[unit_id].spikes, self._details[unit_id]
            for neighbour in details.neighbours:
                unexplained = unexplained[~is_near(unexplained, known[neighbour].spikes, tolerance)]
            if len(unexplained) < _MIN_EVENTS:
                continue
            problem = self._find_offsets(spikes[~details.beer.is_detected], unexplained, tolerance, len(spikes))
            problem = problem or self._find_silences(spikes, unexplained)
            if problem:
                problems[unit_id] = problem
        return problems

    def amend(self, problems: Sequence[Problem]) -> Truth:
        """Widen the tolerance, and leave out the stretches without labels. If neither changes, the truth stays."""
        truth = self._truth
        tolerances_ms = [problem.tolerance_ms for problem in problems if problem.tolerance_ms <= _MAX_TOLERANCE_MS]
        tolerance_ms = max([truth.tolerance_ms, *tolerances_ms])
        silences = np.concatenate([self._find_common_silences(), *(problem.silences for problem in problems)])
        left_out = np.unique(np.concatenate([truth.left_out, *map(self._silence_of_all_units, silences)]), axis=0)
        if tolerance_ms == truth.tolerance_ms and len(left_out) == len(truth.left_out):
            return truth
        return Truth(truth.trains, tolerance_ms, left_out)

    def _find_offsets(
        self, undetected: np.ndarray, unexplained: np.ndarray, tolerance: int, num_spikes: int
    ) -> Problem | None:
        """Look for many undetected spikes that have an unexplained event close by."""
        max_offset = tolerance + ms_to_samples(_MAX_OFFSET_MS, self._rate)
        following = unexplained.searchsorted(undetected)
        distances = np.abs(unexplained.take([following - 1, following], mode="clip") - undetected).min(axis=0)
        offsets = distances[(tolerance < distances) & (distances <= max_offset)]
        # Control times just outside the window give the chance level, also where events cluster around the spikes.
        controls = undetected[:, None] + 2 * max_offset * np.array([-2, -1, 1, 2])
        num_by_chance = is_near(controls.ravel(), unexplained, max_offset).sum() / controls.shape[1]
        if not _is_convincing(len(offsets), num_by_chance, num_spikes):
            return None
        # The largest offsets are probably those of chance.
        share = _SHARE_WITHIN_TOLERANCE - num_by_chance / len(offsets)
        return _imprecise(float(np.quantile(offsets, share)) * 1000 / self._rate)

    def _find_slips(self) -> dict[Any, Problem]:
        """Look for long runs of undetected spikes that one shift brings onto large peaks of the unit's main channel."""
        runs = {}
        for unit_id, details in self._details.items():
            is_detected = details.beer.is_detected
            if not is_detected.any():
                continue
            edges = np.flatnonzero(np.concatenate([[True], is_detected, [True]]))
            longest = np.argmax(np.diff(edges))
            run = self._located[unit_id].spikes[edges[longest] : edges[longest + 1] - 1]
            if len(run) >= MIN_SPIKES and len(is_detected) * np.mean(~is_detected) ** len(run) < _MAX_CHANCE_OF_RUN:
                runs[unit_id] = run
        if not runs:
            return {}
        main_channels = np.array([self._located[unit_id].waveform_channels[0] for unit_id in runs])
        find_peaks = partial(_find_large_peaks, self._reader.select_channels(main_channels))
        times, channels = np.hstack(list(self._workers.map_blocks(find_peaks, _STAGE, percent=0)))

        problems, bin_size = {}, max(ms_to_samples(_MIN_OFFSET_MS, self._rate), 1)
        for (unit_id, run), channel in zip(runs.items(), main_channels, strict=True):
            peaks = join_segments(times[channels == channel], self._num_samples)
            shift = find_shift(join_segments(run, self._num_samples), peaks, bin_size)
            if abs(shift) > bin_size:
                when = describe_range(run[0], run[-1], self._num_samples, self._rate)
                cause = f"they are off by {-shift * 1000 / self._rate:+.1f} ms {when}"
                problems[unit_id] = Problem(_MISALIGNED, f"{cause}. Synchronise them with the recording")
        return problems

    def _count_in_silences(self, spikes: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the long intervals between spikes, shaped (silences, 2), and three numbers for each.

        Those are its events, the events that the other intervals predict, and the spikes that they predict.
        """
        edges = np.concatenate([[0], spikes, [pack_times(len(self._num_samples) - 1, self._num_samples[-1])]])
        counts, lengths = np.diff(events.searchsorted(edges)), np.diff(join_segments(edges, self._num_samples))
        for stretch in self._truth.left_out:
            lengths[edges.searchsorted(stretch[0], "right") - 1] -= np.ptp(join_segments(stretch, self._num_samples))
        is_silence = lengths > _SILENCE_IN_MEAN_INTERVALS * lengths.sum() / max(len(spikes), 1)
        shares = lengths[is_silence] / max(lengths[~is_silence].sum(), 1)
        silences = sliding_window_view(edges, 2)[is_silence]
        return silences, counts[is_silence], shares * counts[~is_silence].sum(), shares * len(spikes)

    def _find_common_silences(self) -> np.ndarray:
        """Look for silences of all units in which BEER accepts more false events than elsewhere.

        Without labels BEER cannot follow a unit that drifts, so it sees only a few of its spikes. That is too little
        to withhold a unit's error, but enough to leave out a stretch that holds no true spike.
        """
        false_times = pool(details.beer.false_times for details in self._details.values())
        silences, counts, by_chance, if_firing = self._count_in_silences(self._all_spikes, false_times)
        is_long = if_firing >= _MIN_SHARE_OF_SPIKES * len(self._all_spikes)
        # Weak evidence is enough, because a missed gap in the truth would give a perfect sorter a large error.
        return silences[is_long & _is_convincing(counts, by_chance, num_spikes=0)]

    def _find_silences(self, spikes: np.ndarray, unexplained: np.ndarray) -> Problem | None:
        """Look for unexplained events that gather where the unit is silent."""
        silences, counts, by_chance, if_firing = self._count_in_silences(spikes, unexplained)
        # If a unit keeps firing without labels, it does so at a rate that is comparable to its labelled rate.
        is_suspect = counts > if_firing / 10
        if not _is_convincing(counts[is_suspect].sum(), by_chance.sum(), len(spikes)):
            return None
        start, stop = silences[np.argmax(counts * is_suspect)]
        cause = (
            f"there are none {describe_range(start, stop, self._num_samples, self._rate)}, although its waveform keeps "
            "appearing. Cut the recording and the truth to the part that is covered"
        )
        return Problem(_INCOMPLETE, cause, silences=silences[is_suspect])

    def _silence_of_all_units(self, silence: np.ndarray) -> np.ndarray:
        """Return the stretch without any true spike that fills most of one unit's silence, in one row or in none."""
        spikes, (start, stop) = self._all_spikes, silence
        edges = np.concatenate([[start], spikes[(start < spikes) & (spikes < stop)], [stop]])
        lengths = np.diff(join_segments(edges, self._num_samples))
        margin = ms_to_samples(_SILENCE_MARGIN_MS, self._rate)
        stretches = sliding_window_view(edges, 2)[lengths > max(lengths.sum() / 2, 2 * margin)]
        margins = np.isin(stretches, spikes) * [margin, -margin]  # The ends of the recording need no margin.
        return shift_within_segments(stretches, margins, np.add(self._num_samples, 1).tolist())

    def _find_distant_peaks(self) -> dict[Any, Problem]:
        """Look for hardly detected units whose times have, on one channel, large peaks that no true spike explains."""
        reader, size = self._reader, choose_excerpt_size(self._reader.recording)
        lost = {}
        for unit_id, unit in self._units.items():
            if len(unit.spikes) >= max(MIN_SPIKES, 2 * unit.estimate.num_detected):
                lost[unit_id] = choose_spikes(unit.spikes, _NUM_SPIKES_SEARCHED, size)
        if not lost:
            return {}
        excerpts = excerpts_with_spikes(pool(lost.values()), size, self._num_samples)
        times, channels = np.hstack(list(self._workers.map(partial(_find_large_peaks, reader), excerpts, _STAGE, 0)))
        one_ms = max(ms_to_samples(1, self._rate), 1)
        for location in self._located.values():
            is_explained = np.isin(channels, location.template_channels) & is_near(times, location.spikes, one_ms)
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
                    f"at one lag within {self._max_lag}. Correct them, or raise that"
                )
                problems[unit_id] = Problem(_MISALIGNED, cause)
        return problems


def _imprecise(offset_ms: float) -> Problem:
    cause = f"its spikes lie up to {offset_ms:.1f} ms or more from them. Align them on one phase of the spike"
    return Problem(_MISALIGNED, cause, tolerance_ms=round(offset_ms + _TOLERANCE_MARGIN_MS, 1))


def _find_large_peaks(reader: Reader, excerpt: Chunk) -> np.ndarray:
    """Return the sorted times of the large peaks of either sign, and their channels, shaped (2, peaks)."""
    block = reader.read(excerpt, margin=0)
    dead_time = ms_to_samples(_DEAD_TIME_MS, reader.sampling_frequency)
    columns = [find_maxima(np.abs(trace), _LARGE_PEAK, dead_time) for trace in block.traces]
    peaks = np.array([block.first_time + np.concatenate(columns), np.repeat(reader.channels, list(map(len, columns)))])
    return peaks[:, np.argsort(peaks[0], kind="stable")]


def _is_convincing(num_observed: Any, num_by_chance: Any, num_spikes: int) -> Any:
    return num_observed >= np.maximum(_CHANCE_RATIO * num_by_chance + _MIN_EVENTS, _MIN_SHARE_OF_SPIKES * num_spikes)
