"""BEER for the true units of a Recording: the steps in their order."""

import json
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.core.job_tools import fix_job_kwargs

from .._core.checks import check_choice, check_number
from .._signal.diagnosis import find_concerns, warn_not_finite
from .._signal.noise import Survey
from .._signal.sampling import check_recording, segment_lengths, survey_recording
from ..preprocessing.bandpass import fast_bandpass
from .events import make_event_rules
from .juxta.detect import JUXTA_ANNOTATION
from .locate import Location, locate_units, read_geometry
from .model.classifier import Learner
from .model.cross_validation import UNTRAINED
from .model.estimate import DEFAULT_MAX_FEATURES, BeerEstimate
from .passes import score_targets, train_targets
from .peaks import ThresholdPeaks, check_method, check_threshold_kwargs, look_up_peaks, run_detect_peaks
from .results.record import Contents, UnitRecord
from .results.result import BeerResult
from .traces import Reader
from .truth import true_trains


def compute_beer(
    recording: BaseRecording,
    gt_sorting: Any,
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

    The traces are streamed in two passes, whatever the number of units, after a look at some of them. The result is
    the same on every run, and for any ``job_kwargs``.

    Parameters
    ----------
    recording : Recording
        Band-passed traces, with or without a probe. Wide-band traces are band-passed, with a warning.
    gt_sorting : Sorting, or array of sample indices
        The true spikes. A Sorting on another sampling rate is converted. An array is one unit, with id 0; give a list
        of arrays for several segments.
    unit_ids : list, optional
        The true units to estimate. All by default.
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
    compare_sorter_to_beer, plot_beer, load_beer

    Examples
    --------
    >>> import spikeinterface as si
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0)
    >>> summary = compute_beer(recording, truth).summary
    >>> list(summary.index), bool(summary["error"].max() < 0.1)
    (['0', '1'], True)
    """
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
    job_kwargs = fix_job_kwargs(job_kwargs)
    sampling_frequency, num_samples = float(recording.sampling_frequency), segment_lengths(recording)
    source: Any = None if peaks is None else look_up_peaks(peaks, recording)
    trains = true_trains(gt_sorting, sampling_frequency, num_samples, unit_ids)

    recording, survey = _in_spike_band(recording)
    if peak_sign == "both":  # a unit's lag must be that of the phase on which the events lie
        peak_sign = source.peak_sign() if source else params["method_kwargs"].get("peak_sign", "both")

    # Step 1. Locate each unit: its channels, its sign and its lag.
    reader = Reader(recording, survey.offsets, survey.noise_levels)
    located = locate_units(reader, trains, isinstance(gt_sorting, BaseSorting), peak_sign, geometry, params, job_kwargs)

    estimates, spoiled_channels = {}, set(np.flatnonzero(survey.is_not_finite).tolist())
    if located:
        # Step 2. Events are the peaks on a unit's channels.
        reader = reader.select([[*one.event_channels, *one.waveform_channels] for one in located.values()])
        signs = {location.sign for location in located.values()}
        if method is not None:
            source = run_detect_peaks(recording, survey, signs, method, params["method_kwargs"], job_kwargs)
        source = source or ThresholdPeaks(reader, signs, **params["method_kwargs"])

        # Step 3. Label them by the true spikes. The events are never all in memory, so these are rules for each chunk.
        rules = make_event_rules(reader, source, located, trains, params)

        # Steps 4 and 5. Fit the features and the classifiers, on a first pass.
        trained = train_targets(rules, learner, job_kwargs)

        # Step 6. Score every event, on a second pass, for the rates.
        scored, also_spoiled = score_targets(rules, trained, job_kwargs)
        estimates, spoiled_channels = dict(zip(located, scored, strict=True)), spoiled_channels | also_spoiled
    warn_not_finite(recording.channel_ids[sorted(spoiled_channels)])

    units = {
        unit_id: _record(recording, spikes, estimates.get(unit_id), located.get(unit_id))
        for unit_id, spikes in trains.items()
    }
    juxta = gt_sorting.get_annotation(JUXTA_ANNOTATION) if isinstance(gt_sorting, BaseSorting) else None
    return BeerResult(Contents(units, sampling_frequency, num_samples, _as_plain_data(params), juxta))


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
    if not recording.is_filtered() and survey.is_wide_band.sum() > np.sum(survey.noise_levels > 0) / 2:
        warnings.warn(
            "Slow waves dominate the recording, so BEER applies fast_bandpass with its default band. "
            "Band-pass the data first to choose the band.",
            stacklevel=3,
        )
        recording = fast_bandpass(recording)
        survey = survey_recording(recording)
    for concern in find_concerns(survey, None, recording.channel_ids):
        warnings.warn(concern, stacklevel=3)
    return recording, survey


def _record(
    recording: BaseRecording,
    spikes: np.ndarray,
    estimate: BeerEstimate | None,
    location: Location | None,
) -> UnitRecord:
    if estimate is None or location is None:
        nothing = BeerEstimate(len(spikes), UNTRAINED.thresholds, np.zeros((2, 3), dtype=np.int64))
        return UnitRecord(spikes, nothing, 0, 0, 0.0, [], np.zeros((0, 0), dtype=np.float32))
    channel_ids = recording.channel_ids[location.waveform_channels].tolist()
    return UnitRecord(spikes, estimate, location.sign, location.lag, location.snr, channel_ids, location.average)


def _as_plain_data(params: dict[str, Any]) -> dict[str, Any]:
    """The options as a saved result has them: arrays become lists, and objects their description."""
    return json.loads(
        json.dumps(params, default=lambda value: value.tolist() if hasattr(value, "tolist") else repr(value))
    )
