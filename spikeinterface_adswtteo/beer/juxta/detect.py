"""Detecting the spikes of a juxtacellular trace, which then serve as the ground truth."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_choice, check_number
from ..._core.units import list_ids, ms_to_samples
from ..._core.wording import GroundTruthWarning
from ..._signal.diagnosis import warn_not_finite
from ..._signal.sampling import Chunk, check_recording, segment_lengths, split_into_chunks
from ..locate import SIGNS
from ..packed_times import unpack_times
from ..traces import choose_block_size
from ..truth import to_sorting
from ..workers import start_workers
from .fingerprint import id_among_several, take_fingerprint
from .plateau import choose_plateau
from .trace import HighPassedTrace, TracePeaks, find_peaks_in_chunk, read_raw

JUXTA_ANNOTATION = "juxta_detection"
_CUTOFFS_HZ = (500.0, 200.0, 80.0, 30.0)  # The first is that of SpyKING CIRCUS.
_MIN_DEAD_TIME_MS = 1.0  # No neuron fires faster than this.
_MAX_DEAD_TIME_MS = 3.0  # Few spikes last longer than this.
_MIN_THRESHOLD, _FALLBACK_THRESHOLD = 3.5, 8.0  # In noise levels.
_SIDE_LOBE_RANGE = (0.05, 0.7)  # Relative to a spike's height. A larger peak is the next spike of a burst.
_MAX_NOISE_LIFT = 3.0  # Noise can raise a side lobe by this many noise levels.
_PLOTTED_STRETCH_MS = 40.0


def detect_juxta_spikes(
    juxta_recording: BaseRecording,
    *,
    channel_id: Any = None,
    peak_sign: str = "auto",
    detect_threshold: float | None = None,
    exclude_sweep_ms: float | None = None,
    freq_min: float | None = None,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Find the spikes of a juxtacellular or intracellular trace, as ground truth.

    Parameters
    ----------
    juxta_recording : Recording
        The raw trace, with any dtype, offset and sampling rate. Its segments must start at the same moments as those
        of the extracellular recording.
    channel_id : int, str or None, default: None
        The channel that holds the trace, if there are several. Remove it from the recording before you sort.
    peak_sign : {"auto", "pos", "neg"}, default: "auto"
        The sign of the spikes. "auto" takes the sign that has a level plateau, or else the larger spikes.
    detect_threshold : float or None, default: None
        The threshold, in noise levels (MAD / 0.6745) of the high-passed trace. With None, it is placed on the plateau
        of the number of peaks against the threshold, between the noise and the spikes. A warning says if there is none.
    exclude_sweep_ms : float or None, default: None
        The dead time. Of peaks that are this close, only the largest counts. None means 1 ms, or up to 3 ms if a
        spike's own later peaks could cross the threshold.
    freq_min : float or None, default: None
        The cutoff of the zero-phase high-pass filter, in Hz. None tries 500, 200, 80 and 30 Hz, because the late spikes
        of a burst are broad, and takes the one whose plateau has the most spikes. With a ``detect_threshold``, None
        means 500 Hz.
    job_kwargs : dict or None, default: None
        SpikeInterface's ``n_jobs``, ``pool_engine``, ``progress_bar`` and so on. None means the global ones.

    Returns
    -------
    Sorting
        One unit, "juxta", at the trace's sampling rate. The annotation "juxta_detection" holds the four options as
        they were used, ``has_plateau``, and the data for the plots.

    See Also
    --------
    plot_juxta_threshold, plot_juxta_trace, plot_juxta_spikes, compute_beer

    Examples
    --------
    >>> import numpy as np, spikeinterface as si
    >>> trace = np.random.default_rng(0).normal(size=(20_000, 1))
    >>> trace[[3000, 9000, 15000]] -= 40
    >>> detect_juxta_spikes(si.NumpyRecording(trace, 20_000.0)).get_unit_spike_train("juxta").tolist()
    [3000, 9000, 15000]
    """
    check_recording(juxta_recording)
    recording = _one_channel(juxta_recording, channel_id)
    sampling_frequency = float(recording.sampling_frequency)
    signs = list(SIGNS) if check_choice("peak_sign", peak_sign, ("auto", *SIGNS)) == "auto" else [peak_sign]
    max_cutoff = 0.45 * sampling_frequency
    cutoffs = [cutoff for cutoff in _CUTOFFS_HZ if cutoff <= max_cutoff] or [0.1 * sampling_frequency]
    if detect_threshold is not None:  # A given threshold refers to the noise level of one band.
        detect_threshold, cutoffs = check_number("detect_threshold", detect_threshold, at_least=1), cutoffs[:1]
    if freq_min is not None:
        cutoffs = [check_number("freq_min", freq_min, at_least=1, at_most=max_cutoff)]
    dead_times_ms = [_MIN_DEAD_TIME_MS, _MAX_DEAD_TIME_MS]
    if exclude_sweep_ms is not None:
        dead_times_ms = [check_number("exclude_sweep_ms", exclude_sweep_ms, above=0, at_most=1000)] * 2
    min_dead_time, max_dead_time = (max(ms_to_samples(ms, sampling_frequency), 1) for ms in dead_times_ms)
    if not sum(segment_lengths(recording)):
        raise ValueError("The juxtacellular trace is empty.")

    bands = {cutoff: HighPassedTrace(recording, cutoff) for cutoff in cutoffs}
    min_height = min(_MIN_THRESHOLD, detect_threshold or np.inf)
    all_peaks = _find_all_peaks(bands, min_height, min_dead_time, job_kwargs)
    # With a short dead time, a spike's second peak would make a plateau of its own, at twice the count.
    isolated = {cutoff: peaks.apply_dead_time(max_dead_time) for cutoff, peaks in all_peaks.items()}
    cutoff, peak_sign, threshold, has_plateau = _choose_settings(isolated, signs, min_height, detect_threshold)

    band, sign = bands[cutoff], SIGNS[peak_sign]
    waveforms = band.waveforms(isolated[cutoff].times[sign * isolated[cutoff].heights > threshold])
    dead_time = min(max(min_dead_time, _last_side_lobe(sign * waveforms, threshold)), max_dead_time)
    peaks = TracePeaks(all_peaks[cutoff].times, sign * all_peaks[cutoff].heights)
    peaks = peaks.select(peaks.heights > 0)
    counted = peaks.apply_dead_time(dead_time)
    spikes = counted.times[counted.heights > threshold]

    thresholds = np.geomspace(min_height, 1.1 * max(counted.heights.max(initial=0), threshold), 200)
    detection = {
        "peak_sign": peak_sign,
        "detect_threshold": threshold,
        "freq_min": cutoff,
        "exclude_sweep_ms": exclude_sweep_ms or 1000 * dead_time / sampling_frequency,
        "has_plateau": has_plateau,
        "noise_level": band.noise_level,
        "sampling_frequency": sampling_frequency,
        "thresholds": thresholds.tolist(),
        "counts": (len(counted.times) - np.sort(counted.heights).searchsorted(thresholds, side="right")).tolist(),
        "waveform": waveforms.mean(axis=0).tolist(),
        "stretches": _doubtful_stretches(recording, peaks, np.isin(peaks.times, spikes)),
        "fingerprint": take_fingerprint(recording),
        "channel_id": id_among_several(recording),
    }
    sorting = to_sorting({"juxta": spikes}, sampling_frequency, recording.get_num_segments())
    sorting.set_annotation(JUXTA_ANNOTATION, detection)
    return sorting


def _one_channel(recording: BaseRecording, channel_id: Any) -> BaseRecording:
    ids = recording.channel_ids.tolist()
    if channel_id is None and len(ids) == 1:
        return recording
    chosen = [one for one in ids if channel_id is not None and str(one) == str(channel_id)]
    if not chosen:
        raise ValueError(f"channel_id must name the channel of the juxtacellular trace, one of {list_ids(ids)}.")
    return recording.select_channels(chosen)


def _find_all_peaks(
    bands: dict[float, HighPassedTrace], min_height: float, dead_time: int, job_kwargs: dict[str, Any] | None
) -> dict[float, TracePeaks]:
    """Return the peaks of the whole trace for each cutoff frequency."""
    recording = next(iter(bands.values())).recording
    find = partial(find_peaks_in_chunk, list(bands.values()), min_height, dead_time)
    with start_workers(recording, job_kwargs, "Juxtacellular spikes") as workers:
        chunks = split_into_chunks(recording, choose_block_size(recording))
        results = list(workers.map(find, chunks, "detecting peaks", percent=100))
    if not all(was_finite for _, was_finite in results):
        warn_not_finite(recording.channel_ids)
    by_band = zip(bands, zip(*(peaks for peaks, _ in results), strict=True), strict=True)
    return {cutoff: TracePeaks(*map(np.concatenate, zip(*parts, strict=True))) for cutoff, parts in by_band}


def _choose_settings(
    peaks: dict[float, TracePeaks], signs: list[str], min_height: float, threshold: float | None
) -> tuple[float, str, float, bool | None]:
    """Return the cutoff, the sign, the threshold, and whether it lies on a level plateau (None if it was given)."""
    has_plateau = None
    if threshold is None:
        choice = choose_plateau({cutoff: found.heights for cutoff, found in peaks.items()}, signs, min_height)
        threshold = _FALLBACK_THRESHOLD if choice is None else choice.plateau.threshold
        has_plateau = choice is not None and choice.plateau.is_level
        if not has_plateau:
            warnings.warn(
                "No threshold separates the juxtacellular spikes from the noise, because their count has no plateau. "
                f"A threshold of {threshold:.3g} noise levels is used, and the truth is uncertain. Look at "
                "plot_juxta_threshold and plot_juxta_trace, and choose the threshold or the high-pass yourself.",
                GroundTruthWarning,
                stacklevel=3,
            )
        if choice is not None:
            return choice.freq_min, choice.peak_sign, threshold, has_plateau
    cutoff, (_, heights) = next(iter(peaks.items()))
    above = {sign: np.abs(heights[SIGNS[sign] * heights > threshold]) for sign in signs}
    sign = max(signs, key=lambda sign: len(above[sign]) and len(above[sign]) * np.median(above[sign]))
    return cutoff, sign, threshold, has_plateau


def _last_side_lobe(waveforms: np.ndarray, threshold: float) -> int:
    """Return how far from its peak, in samples, a spike's own waveform could cross the threshold again."""
    centre = waveforms.shape[1] // 2
    heights = np.maximum(waveforms[:, centre], threshold)
    # A side lobe follows nearly every spike, whereas the next spike of a burst follows only some.
    lower_quantile = np.quantile(waveforms / heights[:, None], 0.2, axis=0)
    can_cross = (
        np.median(waveforms / heights[:, None], axis=0) * np.quantile(heights, 0.95) + _MAX_NOISE_LIFT > threshold
    )
    is_lobe = (lower_quantile > _SIDE_LOBE_RANGE[0]) & (lower_quantile < _SIDE_LOBE_RANGE[1]) & can_cross
    return int(np.abs(np.flatnonzero(is_lobe) - centre).max(initial=0))


def _doubtful_stretches(recording: BaseRecording, peaks: TracePeaks, is_spike: np.ndarray) -> list[dict[str, Any]]:
    """Cut the raw trace where the detection is most likely wrong, for `plot_juxta_trace`."""
    half_width = ms_to_samples(_PLOTTED_STRETCH_MS / 2, recording.sampling_frequency)
    spikes, rejected = peaks.times[is_spike], peaks.times[~is_spike]
    candidates = [
        ("largest rejected event", rejected[np.argsort(-peaks.heights[~is_spike])], 3),
        ("smallest spike", spikes[np.argsort(peaks.heights[is_spike])], 2),
        ("shortest interval", spikes[1:][np.argsort(np.diff(spikes))], 1),
    ]
    stretches, shown = [], list[int]()
    for reason, times, count in candidates:
        for _ in range(count):
            time = next(
                (time for time in times.tolist() if all(abs(time - other) > half_width for other in shown)), None
            )
            if time is None:
                break
            shown.append(time)
            segment, sample = map(int, unpack_times(np.int64(time)))
            raw, first, _ = read_raw(recording, Chunk(segment, sample, sample + 1), half_width)
            columns = peaks.times - (time - sample + first)
            is_inside = (columns >= 0) & (columns < len(raw))
            marks = {
                "spikes": columns[is_inside & is_spike].tolist(),
                "rejected": columns[is_inside & ~is_spike].tolist(),
            }
            trace = [float(f"{value:.6g}") for value in raw]
            stretches.append({"reason": reason, "segment_index": segment, "start": first, "trace": trace, **marks})
    return stretches
