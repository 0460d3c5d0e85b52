"""BEER and the floor for the true units of a Recording. This module runs the steps in their order.

1. `locate` finds each unit's channels, its sign, and the lag from its given spike times to its peaks.
2. `peaks` detects the peaks that a sorter would see on those channels.
3. `events` keeps one event for each spike, and labels it as true or false.
4. `model.features` reduces the events' waveforms to principal components.
5. `training` draws a sample of the events, and `model.classifier` learns an ellipsoid on each half of it.
6. `scoring` scores every event with the ellipsoid of the other half, and counts the errors.
7. `floor` estimates the error that remains when overlaps and the threshold are no obstacle.

`passes` arranges steps 2 to 7 in two passes over the recording, and `truth_checks` warns of doubtful true times.
"""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, SortingAnalyzer

from .._core.checks import check_choice, check_number
from .._core.units import list_ids
from .._core.wording import GroundTruthWarning, SignalWarning
from .._signal.diagnosis import find_concerns, warn_not_finite
from .._signal.noise import Survey
from .._signal.sampling import check_recording, segment_lengths, survey_recording
from .._sortings import as_sorting
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.chain import advise_reference, is_wide_band
from .events import EventFinder
from .juxta.detect import JUXTA_ANNOTATION
from .juxta.fingerprint import find_juxta_channels
from .locate import Location, Locator, find_neighbouring_units, read_geometry
from .model.classifier import check_model_options, fitting_small_models
from .model.error_rates import Decisions
from .model.estimate import DEFAULT_MAX_FEATURES
from .passes import Evaluation, evaluate_units
from .peaks import GivenPeaks, ThresholdPeaks, check_peak_options, convert_peaks, run_detect_peaks
from .results.record import Contents, Details, UnitRecord, unlocated_record
from .results.result import BeerResult
from .scoring import UnitScores
from .traces import Reader
from .truth import Trains, choose_units, tolerance_in_samples, true_trains
from .truth_checks import TruthChecker, check_units_are_visible
from .workers import start_workers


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
    overlapping spikes and the threshold are no obstacle. The traces are streamed, and the result is the same on every
    run and for any ``job_kwargs``.

    Parameters
    ----------
    recording : Recording or SortingAnalyzer
        The band-passed traces, with or without a probe. Wide-band traces are band-passed, with a warning. An analyzer
        whose units are the true ones also serves as ``gt_sorting``.
    gt_sorting : Sorting, SortingAnalyzer, array of sample indices, or None, default: None
        The true spikes. A Sorting with another sampling rate is converted. An array is one unit, whose id is 0. For
        several segments, give a list with an array for each. It may be None only if ``recording`` is an analyzer.
    unit_ids : list or None, default: None
        The true units to estimate. None means all. The floor subtracts the other units, so leave them in
        ``gt_sorting``.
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
        The largest distance between an event and its true spike, after the unit's lag has been added.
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
        If the true times seem to be misaligned, to drift, or to cover only part of the recording.
    SignalWarning
        If the traces are wide-band, share noise, or have flat or non-finite channels.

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
    options = check_model_options(
        n_components=n_components, max_features=max_features, classifier=classifier, seed=seed
    )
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
    known_trains = true_trains(gt_sorting, sampling_frequency, num_samples)
    trains = {unit_id: known_trains[unit_id] for unit_id in choose_units(list(known_trains), unit_ids)}
    if peak_sign == "both":  # A unit's lag must lead to the phase of its waveform on which the events lie.
        peak_sign = given_peaks.peak_sign() if given_peaks else params["method_kwargs"].get("peak_sign", "both")

    recording, survey = _in_spike_band(recording)
    is_sorting = isinstance(gt_sorting, BaseSorting)
    juxta = gt_sorting.get_annotation(JUXTA_ANNOTATION) if is_sorting else None
    if juxta:
        _silence_juxta_channels(recording, survey, juxta)
    reader = Reader(recording, survey.offsets, survey.noise_levels)

    evaluation = Evaluation(beer=[], floor=[], non_finite_channels=set())
    with start_workers(recording, job_kwargs, "BEER") as workers, fitting_small_models(options):
        # The units that were not asked for are located too, because the floor subtracts them.
        locator = Locator(reader, geometry, peak_sign, params["max_lag_ms"], window_ms=max(ms_before, ms_after))
        located = locator.locate_units(known_trains, workers)
        check_units_are_visible(trains, located, is_rate_stated=is_sorting, max_lag_ms=max_lag_ms)
        chosen = {unit_id: located[unit_id] for unit_id in trains if unit_id in located}
        if chosen:
            if method is not None:
                workers.announce("detecting peaks")
                signs = {location.sign for location in chosen.values()}
                given_peaks = run_detect_peaks(recording, survey, signs, params, workers.job_kwargs)
            finder = _make_event_finder(reader, list(located.values()), list(chosen.values()), given_peaks, params)
            chosen_indices = [list(located).index(unit_id) for unit_id in chosen]
            evaluation = evaluate_units(finder, list(located.values()), chosen_indices, options, workers)

    checker = TruthChecker(sampling_frequency, num_samples, tolerance_in_samples(tolerance_ms, sampling_frequency))
    units = _make_records(recording, trains, located, evaluation, checker)
    checker.warn(units)
    _warn_if_on_juxta_channel(units, juxta or {})
    non_finite_channels = evaluation.non_finite_channels | set(np.flatnonzero(survey.is_not_finite).tolist())
    warn_not_finite(recording.channel_ids[sorted(non_finite_channels)])

    lagged_trains = [location.spikes for location in located.values()]
    return BeerResult(Contents(units, sampling_frequency, num_samples, _as_plain_data(params), juxta, lagged_trains))


def recording_and_truth(recording: Any, gt_sorting: Any) -> tuple[Any, Any]:
    """Return the Recording and the true Sorting. A SortingAnalyzer in either place supplies the one that is missing."""
    analyzer = recording if isinstance(recording, SortingAnalyzer) else gt_sorting
    if isinstance(analyzer, SortingAnalyzer) and (recording is None or recording is analyzer):
        if not analyzer.has_recording() and not analyzer.has_temporary_recording():
            raise ValueError("The SortingAnalyzer has no recording. Give it one with set_temporary_recording.")
        recording = analyzer.recording
    return recording, as_sorting(analyzer if gt_sorting is None else gt_sorting)


def _in_spike_band(recording: BaseRecording) -> tuple[BaseRecording, Survey]:
    """Band-pass wide-band traces. Sorters do so too, so an estimate on the unfiltered traces would not be a bound."""
    survey = survey_recording(recording)
    if is_wide_band(recording, survey):
        warnings.warn(
            "Slow waves dominate the recording, so BEER applies fast_bandpass with its default band. "
            "Band-pass the data first to choose the band.",
            SignalWarning,
            stacklevel=3,
        )
        recording = fast_bandpass(recording)
        survey = survey_recording(recording)
    for concern in find_concerns(survey, None, recording.channel_ids):
        warnings.warn(concern, SignalWarning, stacklevel=3)
    if advice := advise_reference(recording):
        warnings.warn(f"Sorters that subtract a reference may beat BEER here. {advice}", SignalWarning, stacklevel=3)
    return recording, survey


def _silence_juxta_channels(recording: BaseRecording, survey: Survey, juxta: dict[str, Any]) -> None:
    """Hide the trace from which the truth was detected, because on that trace the unit would have no errors."""
    is_juxta = find_juxta_channels(recording, juxta)
    if is_juxta.any() and not is_juxta.all():
        survey.noise_levels[is_juxta] = 0  # The reader returns zeros for such a channel.
        warnings.warn(
            f"Channel {list_ids(recording.channel_ids[is_juxta])} is the juxtacellular trace, so BEER leaves it out. "
            "Remove it with remove_channels before you run a sorter, too.",
            GroundTruthWarning,
            stacklevel=3,
        )


def _warn_if_on_juxta_channel(units: dict[Any, UnitRecord], juxta: dict[str, Any]) -> None:
    if juxta.get("channel_id") in [str(unit.channel_ids[0]) for unit in units.values() if unit.channel_ids]:
        warnings.warn(
            f"The true unit is largest on channel {juxta['channel_id']}, which was the id of the juxtacellular trace. "
            "If it is that trace, BEER is far too low: remove it first, with remove_channels.",
            GroundTruthWarning,
            stacklevel=3,
        )


def _make_event_finder(
    reader: Reader,
    known_units: list[Location],
    chosen_units: list[Location],
    given_peaks: GivenPeaks | None,
    params: dict[str, Any],
) -> EventFinder:
    """Return a finder for the chosen units' events, whose reader has every channel on which a known unit appears."""
    channels = [channels for unit in known_units for channels in (unit.event_channels, unit.template_channels)]
    reader = reader.select_channels(np.concatenate(channels))
    peak_source = given_peaks or ThresholdPeaks(reader, chosen_units, **params["method_kwargs"])
    return EventFinder(reader, peak_source, chosen_units, params)


def _make_records(
    recording: BaseRecording,
    trains: Trains,
    located: dict[Any, Location],
    evaluation: Evaluation,
    checker: TruthChecker,
) -> dict[Any, UnitRecord]:
    """Return a record for each of ``trains``. The ``evaluation`` covers those that were located, in the same order."""
    results = zip(evaluation.beer, evaluation.floor, strict=True)
    locations, records = list(located.values()), {}
    for unit_id, spikes in trains.items():
        if unit_id not in located:
            records[unit_id] = unlocated_record(spikes)
            continue
        location, (scores, floor) = located[unit_id], next(results)
        neighbours = find_neighbouring_units(locations, list(located).index(unit_id))
        other_trains = [locations[index].spikes for index in neighbours]
        channel_ids = recording.channel_ids[location.waveform_channels].tolist()
        records[unit_id] = UnitRecord(
            spikes=spikes,
            estimate=scores.estimate,
            sign=location.sign,
            lag=location.lag,
            snr=location.snr,
            channel_ids=channel_ids,
            average=location.average[: len(channel_ids)].T,
            details=_make_details(scores, floor, neighbours),
            has_doubtful_truth=checker.examine(unit_id, location.spikes, scores, other_trains),
        )
    return records


def _make_details(scores: UnitScores, floor: Decisions, neighbours: list[int]) -> Details:
    # A sorter could use BEER's ellipsoid too, so the floor is never above BEER.
    floor_is_beer = scores.decisions.rates()["error"] < floor.rates()["error"]
    floor = scores.decisions if floor_is_beer else floor
    return Details(scores.decisions, floor, neighbours, scores.examples, floor_is_beer)


def _as_plain_data(params: dict[str, Any]) -> dict[str, Any]:
    """Convert the options to the form in which they are saved. Arrays become lists, and objects become text."""
    return json.loads(
        json.dumps(params, default=lambda value: value.tolist() if hasattr(value, "tolist") else repr(value))
    )
