"""BEER for the true units of a Recording: the steps in their order."""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, SortingAnalyzer
from spikeinterface.core.job_tools import fix_job_kwargs

from .._core.checks import check_choice, check_number
from .._core.units import list_ids
from .._signal.diagnosis import find_concerns, warn_not_finite
from .._signal.noise import Survey
from .._signal.sampling import check_recording, segment_lengths, survey_recording
from .._sortings import as_sorting
from ..preprocessing.bandpass import fast_bandpass
from ..preprocessing.shared_noise import advise_reference
from .events import EventRules
from .floor.estimate import estimate_floors
from .juxta.detect import JUXTA_ANNOTATION
from .juxta.fingerprint import find_juxta_channels
from .locate import Location, check_locations, find_neighbours, locate_units, read_geometry
from .model.classifier import Learner, small_fits
from .model.estimate import DEFAULT_MAX_FEATURES, BeerEstimate
from .passes import score_targets, train_targets
from .peaks import ThresholdPeaks, check_method, check_threshold_kwargs, look_up_peaks, run_detect_peaks
from .results.record import Contents, Details, UnitRecord, unlocated_record
from .results.result import BeerResult
from .steadiness import warn_of_drift
from .traces import Reader, choose_block_size
from .truth import choose_units, true_trains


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
    """Estimate, for each true unit, the lowest error that thresholding and an ellipsoidal cluster could reach.

    Beside that ``error`` stands ``floor_error``, which remains when overlaps and the threshold are no obstacle. The
    traces are streamed in three passes, whatever the number of units, after a look at some of them. The result is the
    same on every run, and for any ``job_kwargs``.

    Parameters
    ----------
    recording : Recording or SortingAnalyzer
        Band-passed traces, with or without a probe. Wide-band traces are band-passed, with a warning. An analyzer of
        the true units needs no ``gt_sorting``.
    gt_sorting : Sorting, SortingAnalyzer, or array of sample indices
        The true spikes. A Sorting on another sampling rate is converted. An array is one unit, with id 0; give a list
        of arrays for several segments.
    unit_ids : list, optional
        The true units to estimate. All by default. The others still count as known neighbours, so leave them in
        ``gt_sorting``.
    method : str, optional
        A ``detect_peaks`` method for the events. By default they are all the peaks of each lightly smoothed channel
        beyond a low threshold, which keeps the spikes of bursts and collisions.
    method_kwargs : dict, optional
        For ``method``. The default events take ``detect_threshold`` (4) and ``exclude_sweep_ms`` (0.2).
    peaks : structured array, optional
        Events from ``detect_peaks`` on this recording, in place of ``method``.
    peak_sign : "both", "neg" or "pos", default: "both"
        Where to look for each unit's peak. With "both", each unit has its own sign.
    radius_um : float, optional
        A unit's events are those this near its main channel, 50 by default. Without a probe they are those of its
        channel group, or of the channels where its average is largest.
    tolerance_ms : float, default: 0.4
        How far an event may lie from a true spike, once the lag is added.
    max_lag_ms : float, default: 3.0
        How far the extracellular peak may lie from the given times, either way.
    ms_before, ms_after : float, default: 0.5 and 0.8
        The waveform around each event's peak.
    n_components, max_features, classifier, seed
        As for `beer_from_waveforms`.
    job_kwargs : dict, optional
        SpikeInterface's ``n_jobs``, ``chunk_duration``, ``progress_bar`` and so on.

    Returns
    -------
    BeerResult
        Its ``summary`` has a row per true unit.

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
    learner = Learner(n_components, max_features, classifier, seed)
    geometry = read_geometry(recording, radius_um)
    params = {
        "method": "given peaks" if peaks is not None else method,
        "method_kwargs": _check_events(method, method_kwargs, peaks),
        "peak_sign": check_choice("peak_sign", peak_sign, ("both", "neg", "pos")),
        "radius_um": geometry.radius_um if geometry.locations is not None else None,
        "tolerance_ms": check_number("tolerance_ms", tolerance_ms, above=0, at_most=5),
        "max_lag_ms": check_number("max_lag_ms", max_lag_ms, at_least=0, at_most=50),
        "ms_before": check_number("ms_before", ms_before, at_least=0, at_most=10),
        "ms_after": check_number("ms_after", ms_after, above=0, at_most=10),
        **vars(learner),
    }
    job_kwargs = _fix_job_kwargs(job_kwargs, recording)
    sampling_frequency, num_samples = float(recording.sampling_frequency), segment_lengths(recording)
    source: Any = None if peaks is None else look_up_peaks(peaks, recording)
    known_trains = true_trains(gt_sorting, sampling_frequency, num_samples)
    trains = {unit_id: known_trains[unit_id] for unit_id in choose_units(list(known_trains), unit_ids)}
    recording, survey = _in_spike_band(recording)
    juxta = gt_sorting.get_annotation(JUXTA_ANNOTATION) if isinstance(gt_sorting, BaseSorting) else None
    if juxta:
        _silence_juxta_channels(recording, survey, juxta)
    reader = Reader(recording, survey.offsets, survey.noise_levels)
    if peak_sign == "both":  # a unit's lag must be that of the phase on which the events lie
        peak_sign = source.peak_sign() if source else params["method_kwargs"].get("peak_sign", "both")

    with small_fits(learner):
        # Step 1. Locate each unit: its channels, its sign and its lag. Those not asked for are still neighbours.
        located = locate_units(reader, known_trains, peak_sign, geometry, params, job_kwargs)
        check_locations(trains, located, isinstance(gt_sorting, BaseSorting), max_lag_ms)
        chosen = {unit_id: located[unit_id] for unit_id in trains if unit_id in located}
        units = {unit_id: unlocated_record(spikes) for unit_id, spikes in trains.items()}
        spoiled_channels = set(np.flatnonzero(survey.is_not_finite).tolist())
        if chosen:
            # Step 2. Events are the peaks on a unit's channels.
            locations = list(chosen.values())
            near_reader = reader.select([[*one.event_channels, *one.waveform_channels] for one in locations])
            if method is not None:
                source = run_detect_peaks(recording, survey, locations, method, params["method_kwargs"], job_kwargs)
            source = source or ThresholdPeaks(near_reader, locations, **params["method_kwargs"])

            # Step 3. Label them by the true spikes. The events are never all in memory: each chunk follows these rules.
            rules = EventRules(near_reader, source, locations, params)

            # Steps 4 and 5. Fit the features and the classifiers, on a first pass.
            trained = train_targets(rules, learner, job_kwargs)

            # Step 6. Score every event, on a second pass, for the rates.
            scored, also_spoiled = score_targets(rules, trained, job_kwargs)
            spoiled_channels |= also_spoiled

            # Step 7. The floor, on a third pass.
            numbers = {unit_id: number for number, unit_id in enumerate(located)}
            wanted = [numbers[unit_id] for unit_id in chosen]
            floors = estimate_floors(reader, list(located.values()), wanted, rules.tolerance, learner, job_kwargs)

            for unit_id, (estimate, verdicts, examples), floor in zip(chosen, scored, floors, strict=True):
                # The ellipsoid is open to a sorter too, so the floor is never above it.
                floor_is_beer = verdicts.rates()["error"] < floor.rates()["error"]
                neighbours = find_neighbours(list(located.values()), numbers[unit_id])
                details = Details(verdicts, verdicts if floor_is_beer else floor, neighbours, examples, floor_is_beer)
                units[unit_id] = _record(recording, trains[unit_id], chosen[unit_id], estimate, details)
            warn_of_drift(units, rules.tolerance)
            _warn_if_on_juxta_channel(units, juxta or {})
    warn_not_finite(recording.channel_ids[sorted(spoiled_channels)])

    lagged = [location.spikes for location in located.values()]
    return BeerResult(Contents(units, sampling_frequency, num_samples, _as_plain_data(params), juxta, lagged))


def recording_and_truth(recording: Any, gt_sorting: Any) -> tuple[Any, Any]:
    """A SortingAnalyzer in either place gives whichever of the two is missing."""
    analyzer = recording if isinstance(recording, SortingAnalyzer) else gt_sorting
    if isinstance(analyzer, SortingAnalyzer) and (recording is None or recording is analyzer):
        if not analyzer.has_recording() and not analyzer.has_temporary_recording():
            raise ValueError("The SortingAnalyzer has lost its recording. Give it one with set_temporary_recording.")
        recording = analyzer.recording
    return recording, as_sorting(analyzer if gt_sorting is None else gt_sorting)


def needs_bandpass(recording: BaseRecording, survey: Survey | None = None) -> bool:
    """The rule of both the function and the command: filter where slow waves dominate, unless marked as filtered."""
    if recording.is_filtered():
        return False
    survey = survey or survey_recording(recording)
    return bool(survey.is_wide_band.sum() > np.sum(survey.noise_levels > 0) / 2)


def _fix_job_kwargs(job_kwargs: dict[str, Any] | None, recording: BaseRecording) -> dict[str, Any]:
    fixed = fix_job_kwargs(job_kwargs)
    if fixed.get("chunk_duration") == "1s" and "chunk_duration" not in (job_kwargs or {}):  # nobody chose it
        return fixed | {"chunk_duration": None, "chunk_size": choose_block_size(recording)}
    return fixed


def _check_events(method: str | None, method_kwargs: dict[str, Any] | None, peaks: Any) -> dict[str, Any]:
    if not isinstance(method_kwargs, dict | None):
        raise ValueError(f"method_kwargs must be a dict, got {method_kwargs!r}.")
    if peaks is not None:
        if method is not None or method_kwargs:
            raise ValueError("Give either peaks, or method and method_kwargs, not both.")
        return {}
    if method is None:
        return check_threshold_kwargs(method_kwargs or {})
    check_method(method)
    return dict(method_kwargs or {})


def _in_spike_band(recording: BaseRecording) -> tuple[BaseRecording, Survey]:
    """Sorters filter wide-band data themselves, so an estimate on the unfiltered traces would be no bound."""
    survey = survey_recording(recording)
    if needs_bandpass(recording, survey):
        warnings.warn(
            "Slow waves dominate the recording, so BEER applies fast_bandpass with its default band. "
            "Band-pass the data first to choose the band.",
            stacklevel=3,
        )
        recording = fast_bandpass(recording)
        survey = survey_recording(recording)
    for concern in find_concerns(survey, None, recording.channel_ids):
        warnings.warn(concern, stacklevel=3)
    if advice := advise_reference(recording):
        warnings.warn(f"Sorters that subtract a reference may beat BEER here. {advice}", stacklevel=3)
    return recording, survey


def _silence_juxta_channels(recording: BaseRecording, survey: Survey, juxta: dict[str, Any]) -> None:
    """On the trace that gave the truth every unit is perfect. A channel with no noise level reads as zero."""
    is_juxta = find_juxta_channels(recording, juxta)
    if is_juxta.any() and not is_juxta.all():
        survey.noise_levels[is_juxta] = 0
        warnings.warn(
            f"Channel {list_ids(recording.channel_ids[is_juxta])} is the juxtacellular trace, so BEER leaves it out. "
            "Keep it from the sorters too, with remove_channels.",
            stacklevel=3,
        )


def _warn_if_on_juxta_channel(units: dict[Any, UnitRecord], juxta: dict[str, Any]) -> None:
    if juxta.get("channel_id") in [str(unit.channel_ids[0]) for unit in units.values() if unit.channel_ids]:
        warnings.warn(
            f"The true unit is largest on channel {juxta['channel_id']}, which was the id of the juxtacellular trace. "
            "If it is that trace, BEER is far too low: take it out first, with remove_channels.",
            stacklevel=3,
        )


def _record(
    recording: BaseRecording, spikes: np.ndarray, location: Location, estimate: BeerEstimate, details: Details
) -> UnitRecord:
    channel_ids = recording.channel_ids[location.waveform_channels].tolist()
    average = location.average[: len(channel_ids)].T
    return UnitRecord(spikes, estimate, location.sign, location.lag, location.snr, channel_ids, average, details)


def _as_plain_data(params: dict[str, Any]) -> dict[str, Any]:
    """The options as a saved result has them: arrays become lists, and objects their description."""
    return json.loads(
        json.dumps(params, default=lambda value: value.tolist() if hasattr(value, "tolist") else repr(value))
    )
