"""BEER and the floor for the true units of a Recording. This module runs the steps in their order.

1. `locate` finds each unit's channels, its sign, and the lag from its given spike times to its peaks. `drift` then
   follows each unit through the recording, in a pass of its own.
2. `events` detects the peaks that a sorter would see on those channels.
3. It keeps one event for each spike, and labels it as true or false.
4. `scoring` draws a sample of the events' waveforms.
5. It trains the ellipsoid of `model` on each half of that sample.
6. It scores every event with the ellipsoid of the other half.
7. `floor` estimates the error that remains when overlaps and the threshold are no obstacle.

Steps 2 to 7 take two more passes over the recording, in the blocks that `traces` reads. BEER and the floor share both:

|            | BEER                             | The floor                                    |
|------------|----------------------------------|----------------------------------------------|
| Pass 1     | Draw the training events.        | Sum the templates, and sample unknown peaks. |
| In between | Train the classifiers.           | Cluster those peaks, and design the filters. |
| Pass 2     | Score every event.               | Find the events, and compute their log odds. |
| Afterwards |                                  | Classify those events.                       |

The events of hundreds of units do not fit in memory together, so each unit's events wait in a temporary file.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, SortingAnalyzer
from threadpoolctl import threadpool_limits

from .._core.checks import check_choice, check_number
from .._signal.diagnosis import warn_not_finite
from .._signal.sampling import Chunk, check_recording, segment_lengths
from .._sortings import as_sorting
from .drift import Track, track_units
from .events import EventFinder, Peaks, TrueUnit, check_peak_options, convert_peaks, run_detect_peaks
from .floor.events import FloorEventFinder, classify_events
from .floor.templates import FoldSums, TemplateEstimator, UnitTemplate, make_template
from .floor.unknown import PeakSample, UnknownUnit, UnknownUnitFinder
from .juxta import JUXTA_ANNOTATION, find_juxta_channels, warn_if_on_juxta_channel
from .locate import Locator, find_neighbouring_units, read_geometry
from .model.classifier import ModelOptions
from .model.estimate import DEFAULT_MAX_FEATURES, TrainedHalves, make_estimate
from .preparation import prepare_recording
from .results.result import BeerResult, Details, UnitRecord, unlocated_record
from .scoring import Scores, choose_background_times, draw_training_events, join_scores, score_events, train_unit
from .traces import Reader, Workers, to_float16
from .trains import Decisions, tolerance_in_samples
from .truth import choose_units, true_trains
from .truth_checks import Outcome, Truth, run_with_mended_truth

_BLOCKS_PER_JOIN = 32  # Joining the scores of the blocks now and then bounds the memory on a long recording.


def compute_beer(
    recording: BaseRecording | SortingAnalyzer | None,
    gt_sorting: Any = None,
    *,
    unit_ids: Iterable[Any] | None = None,
    method: str | None = None,
    method_kwargs: dict[str, Any] | None = None,
    peaks: np.ndarray | None = None,
    peak_sign: str = "both",
    radius_um: float | None = None,
    tolerance_ms: float = 0.4,
    max_lag_ms: float = 3.0,
    ms_before: float = 0.5,
    ms_after: float = 0.8,
    n_components: int = 3,
    max_features: int = DEFAULT_MAX_FEATURES,
    classifier: Any = "logistic",
    seed: int = 0,
    job_kwargs: dict[str, Any] | None = None,
) -> BeerResult:
    """Estimate the lowest error that a spike sorter could reach on each true unit of a recording.

    The result has two estimates for each unit. ``error`` is the Best Ellipsoidal Error Rate (BEER), the lowest error
    of thresholding followed by an ellipsoidal cluster boundary. ``floor_error`` is the error that remains when
    overlapping spikes and the threshold are no obstacle. Both follow a unit that drifts. The traces are streamed, and
    the result is the same on every run and for any ``job_kwargs``.

    Parameters
    ----------
    recording : Recording or SortingAnalyzer
        The band-passed traces, with or without a probe. Wide-band traces are band-passed, with a warning. An analyzer
        whose units are the true ones also serves as ``gt_sorting``.
    gt_sorting : Sorting, SortingAnalyzer, array of sample indices, or None, default: None
        The true spikes. A Sorting with another sampling rate is converted. An array is one unit, whose id is 0. For
        several segments, give a list with an array for each. It may be None only if ``recording`` is an analyzer.
    unit_ids : list or None, default: None
        The true units to estimate. None means all. The floor subtracts known units best, so leave the others
        in ``gt_sorting``.
    method : str or None, default: None
        The ``detect_peaks`` method that finds the events. With None, the events are all peaks of each lightly
        smoothed channel that exceed a low threshold, which keeps the spikes of bursts and collisions.
    method_kwargs : dict or None, default: None
        The options of ``method``. With ``method=None``, they are ``detect_threshold`` (4 noise levels) and
        ``exclude_sweep_ms`` (0.2).
    peaks : structured array or None, default: None
        Peaks that ``detect_peaks`` found on this recording, to be used as the events in place of a ``method``.
    peak_sign : {"both", "neg", "pos"}, default: "both"
        The sign of each unit's peak. With "both", each unit's sign is taken from its average waveform.
    radius_um : float or None, default: None
        A unit's events are the peaks within this distance of its main channel. None means 50 with a probe. Without a
        probe, the events come from the unit's channel group, or from the channels where its average is largest.
    tolerance_ms : float, default: 0.4
        The largest distance between an event and its true spike, after the unit's lag has been added. It is widened,
        up to about 2 ms, if the traces show that the true times are less precise.
    max_lag_ms : float, default: 3.0
        The largest constant lag, in either direction, from a unit's given times to its extracellular peak.
    ms_before : float, default: 0.5
        The duration of each event's waveform before its peak.
    ms_after : float, default: 0.8
        The duration of each event's waveform after its peak.
    n_components : int, default: 3
        The number of principal components for each channel.
    max_features : int, default: 20
        If all channels together have more components than this, a second PCA reduces them. At most 100.
    classifier : {"logistic", "perceptron"} or scikit-learn classifier, default: "logistic"
        The classifier, which is given the features and their pairwise products. An instance is cloned, not changed.
    seed : int, default: 0
        The seed of the cross-validation, and of a classifier that has no seed of its own.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``pool_engine``, ``progress_bar`` and so on. None means the global ones. The chunk
        size is ignored, because the result must not depend on it.

    Returns
    -------
    BeerResult
        Its ``summary`` has a row for each true unit.

    Warns
    -----
    GroundTruthWarning
        If imprecise times were mended, a stretch without true spikes was left out, or a unit got no error because
        its times do not fit the traces.
    SignalWarning
        If the traces are wide-band, or have flat or non-finite channels.

    See Also
    --------
    compare_sorter_to_beer, plot_beer, write_beer_report, load_beer

    Examples
    --------
    >>> import spikeinterface as si
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0)
    >>> summary = compute_beer(recording, truth).summary
    >>> list(summary.index), bool(summary["error"].max() < 0.1)
    (['0', '1'], True)
    """
    recording, gt_sorting = recording_and_truth(recording, gt_sorting)
    check_recording(recording)
    options = ModelOptions(n_components, max_features, classifier, seed)
    geometry = read_geometry(recording, radius_um)
    params: dict[str, Any] = {
        "method": "given peaks" if peaks is not None else method,
        "method_kwargs": check_peak_options(method, method_kwargs, peaks),
        "peak_sign": check_choice("peak_sign", peak_sign, ("both", "neg", "pos")),
        "radius_um": geometry.radius_um if geometry.locations is not None else None,
        "tolerance_ms": check_number("tolerance_ms", tolerance_ms, above=0, at_most=5),
        "max_lag_ms": check_number("max_lag_ms", max_lag_ms, at_least=0, at_most=50),
        "ms_before": check_number("ms_before", ms_before, at_least=0, at_most=10),
        "ms_after": check_number("ms_after", ms_after, above=0, at_most=10),
        **vars(options),
    }
    sampling_frequency, num_samples = float(recording.sampling_frequency), segment_lengths(recording)
    given_peaks = None if peaks is None else convert_peaks(peaks, recording)
    truth = Truth(true_trains(gt_sorting, sampling_frequency, num_samples, recording), params["tolerance_ms"])
    unit_ids = choose_units(list(truth.trains), unit_ids)
    if peak_sign == "both":  # A unit's lag must lead to the phase of its waveform on which the events lie.
        peak_sign = given_peaks.peak_sign() if given_peaks else params["method_kwargs"].get("peak_sign", "both")

    juxta = gt_sorting.get_annotation(JUXTA_ANNOTATION) if isinstance(gt_sorting, BaseSorting) else None
    recording, survey = prepare_recording(recording, find_juxta_channels(recording, juxta or {}), geometry.locations)
    reader = Reader(recording, survey.offsets, survey.noise_levels)
    locator = Locator(reader, geometry, peak_sign, params["max_lag_ms"], window_ms=max(ms_before, ms_after))
    steps = _Steps(locator, unit_ids, given_peaks, params, options)
    # More BLAS threads would only slow the small matrices down.
    with Workers(recording, job_kwargs, "BEER") as workers, threadpool_limits(1):
        truth, outcome = run_with_mended_truth(steps.run, truth, reader, workers, params["max_lag_ms"])

    units = outcome.units
    warn_if_on_juxta_channel([unit.channel_ids[0] for unit in units.values() if unit.channel_ids], juxta or {})
    survey.is_not_finite[outcome.non_finite_channels] = True
    warn_not_finite(recording.channel_ids[survey.is_not_finite])
    lagged_trains = [location.spikes for location in outcome.located.values()]
    params = _as_plain_data(params | {"tolerance_ms": truth.tolerance_ms})
    return BeerResult(units, sampling_frequency, num_samples, params, juxta, lagged_trains, truth.left_out)


def recording_and_truth(recording: Any, gt_sorting: Any) -> tuple[Any, Any]:
    """Return the Recording and the true Sorting. A SortingAnalyzer in either place supplies the one that is missing."""
    analyzer = recording if isinstance(recording, SortingAnalyzer) else gt_sorting
    if isinstance(analyzer, SortingAnalyzer) and (recording is None or recording is analyzer):
        if not analyzer.has_recording() and not analyzer.has_temporary_recording():
            raise ValueError("The SortingAnalyzer has no recording. Give it one with set_temporary_recording.")
        recording = analyzer.recording
    return recording, as_sorting(analyzer if gt_sorting is None else gt_sorting)


class _Steps(NamedTuple):
    """The settings of the steps, which stay the same when the truth is mended."""

    locator: Locator
    unit_ids: list[Any]
    given_peaks: Peaks | None
    params: dict[str, Any]
    options: ModelOptions

    def run(self, truth: Truth, workers: Workers) -> Outcome:
        # The units that were not asked for are located too, because the floor subtracts them.
        located = self.locator.locate_units(truth.trains, workers)
        records = {unit_id: unlocated_record(truth.trains[unit_id]) for unit_id in self.unit_ids}
        chosen = [unit_id for unit_id in self.unit_ids if unit_id in located]
        if not chosen:
            return Outcome(located, records, {}, [])

        reader, peaks, known = self.locator.reader, self.given_peaks, list(located.values())
        if peaks is None and self.params["method"] is not None:
            peaks = run_detect_peaks(reader, [located[unit_id] for unit_id in chosen], self.params, workers)
        tracks = track_units(self.locator, known, workers)
        reader = reader.select_channels(np.concatenate([track.channels() for track in tracks]))
        indices = [list(located).index(unit_id) for unit_id in chosen]
        tolerance = tolerance_in_samples(truth.tolerance_ms, reader.sampling_frequency)
        units = [TrueUnit(tracks[index], reader, tolerance, self.params) for index in indices]
        finder = EventFinder(reader, units, peaks, self.params)

        trained, templates, unknown = self._train(finder, tracks, workers)
        workers.bar.set_postfix_str("designing the matched filters")
        floor_finder = FloorEventFinder(reader, tracks, templates, unknown, indices, tolerance, self.options.seed)
        scores, floors, non_finite_channels = self._score(finder, trained, floor_finder, workers)

        typical_false_times = {}
        for unit_id, index, models, own_scores, floor in zip(chosen, indices, trained, scores, floors, strict=True):
            spikes, location = truth.trains[unit_id], tracks[index].overall
            records[unit_id] = UnitRecord(
                spikes=spikes,
                estimate=make_estimate(len(spikes), models, own_scores.accepted_counts),
                sign=location.sign,
                lag=location.lag,
                snr=location.snr,
                channel_ids=reader.recording.channel_ids[location.waveform_channels].tolist(),
                average=location.average[: len(location.waveform_channels)].T,
                details=_make_details(own_scores, floor, find_neighbouring_units(known, index)),
            )
            typical_false_times[unit_id] = own_scores.typical_false_times
        return Outcome(located, records, typical_false_times, non_finite_channels)

    def _train(
        self, finder: EventFinder, known: Sequence[Track], workers: Workers
    ) -> tuple[list[TrainedHalves], list[UnitTemplate], list[UnknownUnit]]:
        """Return the finder's units' classifiers, a template for each state of the known units, and unknown units."""
        states = [state for track in known for state in track.states]
        estimator = TemplateEstimator(finder.reader, states, self.options.seed)
        unknown_finder = UnknownUnitFinder(finder.reader, self.locator.geometry)
        backgrounds = [choose_background_times(unit, finder.reader, self.options) for unit in finder.units]
        process = partial(_training_block, finder, backgrounds, estimator, unknown_finder)
        sums: dict[int, FoldSums] = {}
        peaks_by_row = defaultdict(list)
        with _event_files(len(finder.units)) as paths:
            for drawn, block_sums, peaks in workers.map_blocks(process, "drawing training events", percent=20):
                _append_to_files(paths, drawn)
                for unit, more in block_sums.items():
                    sums[unit] = FoldSums(*map(np.add, sums[unit], more)) if unit in sums else more
                for row, on_row in peaks.items():
                    peaks_by_row[row].append(on_row)
            tasks = list(zip(finder.units, paths, strict=True))
            trained = list(workers.map(partial(train_unit, self.options), tasks, "training the classifiers", 25))
        clustered = workers.map(unknown_finder.cluster, sorted(peaks_by_row.items()), "finding unknown neurons", 5)
        templates = [make_template(state.template_channels, sums[index]) for index, state in enumerate(states)]
        return trained, templates, [unit for units in clustered for unit in units]

    def _score(
        self, finder: EventFinder, trained: list[TrainedHalves], floor_finder: FloorEventFinder, workers: Workers
    ) -> tuple[list[Scores], list[Decisions], list[int]]:
        """Return each unit's scores and floor, and the channels that hold NaN or infinity."""
        process, non_finite_channels = partial(_scoring_block, finder, trained, floor_finder), set()
        by_block: list[list[Scores]] = []
        with _event_files(len(finder.units)) as paths:
            for scores, floor_events, channels in workers.map_blocks(process, "scoring the events", percent=30):
                by_block.append(scores)
                if len(by_block) > _BLOCKS_PER_JOIN:
                    by_block = [list(map(join_scores, finder.units, *by_block))]
                _append_to_files(paths, floor_events)
                non_finite_channels.update(channels.tolist())
            tasks = [
                (len(unit.spikes), path, floor_finder.event_dtype(unit.track))
                for unit, path in zip(finder.units, paths, strict=True)
            ]
            floors = list(workers.map(partial(classify_events, self.options), tasks, "estimating the floor", 5))
        return list(map(join_scores, finder.units, *by_block)), floors, list(non_finite_channels)


def _training_block(
    finder: EventFinder,
    backgrounds: list[np.ndarray],
    estimator: TemplateEstimator,
    unknown_finder: UnknownUnitFinder,
    chunk: Chunk,
) -> tuple[list[np.ndarray], dict[int, FoldSums], dict[int, PeakSample]]:
    block, events = finder.read(chunk, estimator.margin)
    # BEER comes first in both passes, because the floor subtracts spikes from the block in place.
    drawn = list(map(partial(draw_training_events, finder.reader, block), finder.units, events, backgrounds))
    is_sampled = unknown_finder.is_sampled(block)
    sums = estimator.sum_block(block, needs_residual=is_sampled)
    return drawn, sums, unknown_finder.sample(block) if is_sampled else {}


def _scoring_block(
    finder: EventFinder, trained: list[TrainedHalves], floor_finder: FloorEventFinder, chunk: Chunk
) -> tuple[list[Scores], list[np.ndarray], np.ndarray]:
    block, events = finder.read(chunk, floor_finder.margin)
    scores = list(map(partial(score_events, finder.reader, block), finder.units, events, trained))
    return scores, floor_finder.find_events(block), block.non_finite_channels


@contextmanager
def _event_files(num_units: int) -> Iterator[list[Path]]:
    with TemporaryDirectory(prefix="adswtteo-beer-") as folder:
        yield [Path(folder, f"{index}.raw") for index in range(num_units)]


def _append_to_files(paths: Sequence[Path], arrays: Sequence[np.ndarray]) -> None:
    for path, array in zip(paths, arrays, strict=True):
        try:
            with path.open("ab") as stream:
                stream.write(array.view(np.uint8).data)
        except OSError as error:
            raise OSError(
                error.errno,
                f"BEER could not write its temporary file {path} ({error.strerror}). Free some space there, "
                "or set the environment variable TMPDIR to a folder on a larger disk.",
            ) from error


def _make_details(scores: Scores, floor: Decisions, neighbours: list[int]) -> Details:
    beer = Decisions.from_indices(
        len(floor.is_detected), scores.detected_spikes, scores.accepted_spikes, scores.accepted_false_times
    )
    # A sorter could use BEER's ellipsoid too, so the floor is never above BEER.
    floor_is_beer = beer.rates()["error"] < floor.rates()["error"]
    examples = scores.example_indices, to_float16(scores.example_waveforms)
    return Details(beer, beer if floor_is_beer else floor, neighbours, *examples, floor_is_beer)


def _as_plain_data(params: dict[str, Any]) -> dict[str, Any]:
    """Convert the options to the form in which they are saved. Arrays become lists, and objects become text."""
    text = json.dumps(params, default=lambda value: value.tolist() if hasattr(value, "tolist") else repr(value))
    return json.loads(text)
