"""Detecting the spikes of a juxtacellular trace, which then serve as the ground truth.

The threshold, the sign and the band are chosen from the number of peaks as a function of the threshold. If the spikes
stand clear of the noise, that count has a plateau: a range of thresholds over which it hardly changes.

If the trace stays in the extracellular recording, BEER is perfect on it. An id cannot prove that a channel is the same,
so the result keeps a fingerprint of the trace's noise, by which it is recognised whatever its id, gain or filter.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import butter, sosfiltfilt
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.checks import check_choice, check_number
from .._core.wording import GroundTruthWarning, list_ids, option
from .._signal.diagnosis import warn_not_finite
from .._signal.neighbours import keep_largest, no_neighbours
from .._signal.noise import survey_traces
from .._signal.sampling import (
    Chunk,
    check_recording,
    ms_to_samples,
    read_chunk,
    read_with_margin,
    segment_lengths,
    spread_chunks,
    spread_indices,
)
from .._signal.times import is_near, pack_times, unpack_times
from .traces import Workers
from .trains import SIGNS, to_sorting

JUXTA_ANNOTATION = "juxta_detection"
_CUTOFFS_HZ = (500.0, 200.0, 80.0, 30.0)  # The first is that of SpyKING CIRCUS.
_MIN_DEAD_TIME_MS = 1.0  # No neuron fires faster than this.
_MAX_DEAD_TIME_MS = 3.0  # Few spikes last longer than this.
_MIN_THRESHOLD, _FALLBACK_THRESHOLD = 3.5, 8.0  # In noise levels.
_SIDE_LOBE_RANGE = (0.05, 0.7)  # Relative to a spike's height. A larger peak is the next spike of a burst.
_MAX_NOISE_LIFT = 3.0  # Noise can raise a side lobe by this many noise levels.
_PLOTTED_STRETCH_MS = 40.0
_NOISE_SAMPLES = 1 << 19
_SETTLING_PERIODS = 8  # The filter's transients have died away after this many periods of its cutoff frequency.
_WAVEFORM_HALF_WIDTH_MS = 5.0
_MAX_WAVEFORMS = 200

# On a plateau, the count falls by at most the first share while the threshold grows by the second factor. On a
# cell-attached trace whose burst spikes the filter has shrunk, the count falls by 2% over a factor of 1.2.
_LEVEL, _SLOPING = (0.02, 1.4), (0.05, 1.25)
_SUFFICIENT_WIDTH = 3.0  # A plateau that spans more than this factor is no more convincing.
_MIN_GAIN_OF_LOWER_BAND = 1.02  # A lower cutoff is preferred only if it gives this many times more spikes.
_MIN_SPIKES_IN_LOWER_BAND = 10  # A few slow bumps are not a neuron.

_FINGERPRINT_SAMPLES, _FINGERPRINT_MARGIN = 2048, 128
_FINGERPRINT_BAND_HZ = (1000.0, 3000.0)  # Every band-pass filter for spikes preserves this band.
_MIN_AGREEMENT = 0.75  # The mean product of the signs. It corresponds to a correlation of 0.92.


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

    bands = {cutoff: _HighPassedTrace(recording, cutoff) for cutoff in cutoffs}
    min_height = min(_MIN_THRESHOLD, detect_threshold or np.inf)
    all_peaks = _find_all_peaks(bands, min_height, min_dead_time, job_kwargs)
    # With a short dead time, a spike's second peak would make a plateau of its own, at twice the count.
    isolated = {cutoff: peaks.apply_dead_time(max_dead_time) for cutoff, peaks in all_peaks.items()}
    settings = _choose_plateau(isolated, signs, min_height) if detect_threshold is None else None
    if settings is None:
        heights, threshold = isolated[cutoffs[0]].heights, detect_threshold or _FALLBACK_THRESHOLD
        by_sign = [_Settings(heights, cutoffs[0], sign, threshold, is_level=False) for sign in signs]
        settings = max(by_sign, key=lambda one: one.total_height)
    cutoff, peak_sign, threshold = settings.freq_min, settings.peak_sign, settings.threshold
    if detect_threshold is None and not settings.is_level:
        warnings.warn(
            "No threshold separates the juxtacellular spikes from the noise, because their count has no plateau. "
            f"A threshold of {threshold:.3g} noise levels is used, and the truth is uncertain. Look at "
            "plot_juxta_threshold and plot_juxta_trace, and choose the threshold or the high-pass yourself.",
            GroundTruthWarning,
            stacklevel=2,
        )

    band, sign = bands[cutoff], SIGNS[peak_sign]
    waveforms = band.waveforms(isolated[cutoff].times[sign * isolated[cutoff].heights > threshold])
    dead_time = min(max(min_dead_time, _last_side_lobe(sign * waveforms, threshold)), max_dead_time)
    peaks = _TracePeaks(all_peaks[cutoff].times, sign * all_peaks[cutoff].heights)
    peaks = peaks.select(peaks.heights > 0)
    counted = peaks.apply_dead_time(dead_time)
    spikes = counted.times[counted.heights > threshold]

    thresholds = np.geomspace(min_height, 1.1 * max(counted.heights.max(initial=0), threshold), 200)
    noise = _read_signs(recording)
    detection = {
        "peak_sign": peak_sign,
        "detect_threshold": threshold,
        "freq_min": cutoff,
        "exclude_sweep_ms": exclude_sweep_ms or 1000 * dead_time / sampling_frequency,
        "has_plateau": settings.is_level if detect_threshold is None else None,
        "noise_level": band.noise_level,
        "sampling_frequency": sampling_frequency,
        "thresholds": thresholds.tolist(),
        "counts": (len(counted.times) - np.sort(counted.heights).searchsorted(thresholds, side="right")).tolist(),
        "waveform": waveforms.mean(axis=0).tolist(),
        "stretches": _doubtful_stretches(recording, peaks, np.isin(peaks.times, spikes)),
        "fingerprint": None if noise is None else np.packbits(noise[:, 0] > 0).tobytes().hex(),
        "channel_id": _id_among_several(recording),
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
        raise ValueError(f"{option('channel_id')} must name the juxtacellular channel, one of {list_ids(ids)}.")
    return recording.select_channels(chosen)


class _TracePeaks(NamedTuple):
    times: np.ndarray  # These are sorted packed times.
    heights: np.ndarray  # These are signed, and in noise levels.

    def select(self, which: np.ndarray | slice) -> "_TracePeaks":
        return _TracePeaks(self.times[which], self.heights[which])

    def apply_dead_time(self, dead_time: int) -> "_TracePeaks":
        """Drop each peak that has a larger one of the same sign at most ``dead_time`` samples away."""
        signs_as_channels = (self.heights > 0).astype(np.int64)
        sizes = np.abs(self.heights)
        return self.select(keep_largest(self.times, signs_as_channels, sizes, no_neighbours(2), dead_time + 1))


class _HighPassedTrace:
    """Reads the trace through a zero-phase high-pass filter, in units of the filtered trace's noise level."""

    def __init__(self, recording: BaseRecording, freq_min: float) -> None:
        self.recording, sampling_frequency = recording, recording.sampling_frequency
        self._sos = butter(3, freq_min, "highpass", fs=sampling_frequency, output="sos")
        self.settling_samples = round(_SETTLING_PERIODS * sampling_frequency / freq_min)
        self.noise_level = 1.0  # The sample from which the noise level is measured must not be scaled.
        sample = np.concatenate([self.read(chunk, 0) for chunk in spread_chunks(recording, _NOISE_SAMPLES, 32)])
        self.noise_level = float(survey_traces(sample[:, None], sampling_frequency).noise_levels[0])
        if self.noise_level == 0:
            raise ValueError("The juxtacellular trace is flat: its noise level is zero. Check its channel and dtype.")

    def read(self, chunk: Chunk, margin: int) -> np.ndarray:
        raw, first_sample, _ = _read_raw(self.recording, chunk, margin + self.settling_samples)
        return self.filter(raw, first_sample, chunk, margin)

    def filter(self, raw: np.ndarray, first_sample: int, chunk: Chunk, margin: int) -> np.ndarray:
        """Filter ``raw``, and return the chunk with its margins. Samples beyond the segment's ends are zero."""
        padding = min(self.settling_samples, len(raw) - 1)
        filtered = np.pad(sosfiltfilt(self._sos, raw - raw[0], padlen=padding), margin)
        stretch = filtered[chunk.start - first_sample : chunk.stop - first_sample + 2 * margin]
        return (stretch / self.noise_level).astype(np.float32)

    def waveforms(self, times: np.ndarray) -> np.ndarray:
        """Return the waveforms at a sample of the times, shaped (spikes, samples). No times give one row of zeros."""
        half_width = ms_to_samples(_WAVEFORM_HALF_WIDTH_MS, self.recording.sampling_frequency)
        segments, samples = unpack_times(times[spread_indices(len(times), _MAX_WAVEFORMS)])
        chunks = map(Chunk, segments.tolist(), samples.tolist(), (samples + 1).tolist())
        return np.array([self.read(chunk, half_width) for chunk in chunks] or [np.zeros(2 * half_width + 1)])


def _read_raw(recording: BaseRecording, chunk: Chunk, margin: int) -> tuple[np.ndarray, int, bool]:
    """Return the chunk with its margins, its first sample, and whether all was finite. Gaps are interpolated."""
    traces, first_sample = read_with_margin(recording, chunk, margin)
    samples = traces[:, 0].astype(np.float64)
    finite = np.flatnonzero(np.isfinite(samples))
    if len(finite) == len(samples):
        return samples, first_sample, True
    # A fixed value in the gap would make a step, which the filter would turn into a spike.
    samples = np.interp(np.arange(len(samples)), finite, samples[finite]) if len(finite) else np.zeros(len(samples))
    return samples, first_sample, False


def _find_all_peaks(
    bands: dict[float, _HighPassedTrace], min_height: float, dead_time: int, job_kwargs: dict[str, Any] | None
) -> dict[float, _TracePeaks]:
    """Return the peaks of the whole trace for each cutoff frequency."""
    recording = next(iter(bands.values())).recording
    find = partial(_find_peaks_in_chunk, list(bands.values()), min_height, dead_time)
    with Workers(recording, job_kwargs, "Juxtacellular spikes") as workers:
        results = list(workers.map_blocks(find, "detecting peaks", percent=100))
    if not all(was_finite for _, was_finite in results):
        warn_not_finite(recording.channel_ids)
    by_band = zip(bands, zip(*(peaks for peaks, _ in results), strict=True), strict=True)
    return {cutoff: _TracePeaks(*map(np.concatenate, zip(*parts, strict=True))) for cutoff, parts in by_band}


def _find_peaks_in_chunk(
    bands: Sequence[_HighPassedTrace], min_height: float, dead_time: int, chunk: Chunk
) -> tuple[list[_TracePeaks], bool]:
    """Return each band's peaks of both signs, and whether all samples were finite."""
    margin = dead_time + max(band.settling_samples for band in bands)
    raw, first_sample, was_finite = _read_raw(bands[0].recording, chunk, margin)
    limits = pack_times(chunk.segment_index, np.array([chunk.start, chunk.stop]))
    peaks_by_band = []
    for band in bands:
        heights = band.filter(raw, first_sample, chunk, dead_time)
        columns = np.flatnonzero(np.abs(heights) > min_height)
        peaks = _TracePeaks(limits[0] - dead_time + columns, heights[columns].astype(float)).apply_dead_time(dead_time)
        peaks_by_band.append(peaks.select(slice(*peaks.times.searchsorted(limits))))
    return peaks_by_band, was_finite


class _Settings:
    """A band, a sign and a threshold, and the spikes that they give among peaks of these signed ``heights``."""

    def __init__(self, heights: np.ndarray, freq_min: float, peak_sign: str, threshold: float, is_level: bool) -> None:
        self.freq_min, self.peak_sign, self.threshold, self.is_level = freq_min, peak_sign, threshold, is_level
        above = np.abs(heights[SIGNS[peak_sign] * heights > threshold])
        self.num_spikes = len(above)
        self.total_height = len(above) * np.median(above) if len(above) else 0  # Artefacts add little to a median.


def _choose_plateau(peaks: dict[float, _TracePeaks], signs: list[str], min_height: float) -> _Settings | None:
    """Choose from the peaks at each cutoff frequency, which are given from the highest cutoff down.

    A high cutoff loses broad spikes, and a low one lets slow waves in. The level plateau with the most spikes wins.
    """
    choices = []
    for freq_min, (_, heights) in peaks.items():
        plateaus = filter(None, (_find_plateau(heights, freq_min, sign, min_height) for sign in signs))
        best = max(plateaus, key=lambda plateau: (plateau.is_level, plateau.total_height), default=None)
        if best and (freq_min == max(peaks) or best.num_spikes >= _MIN_SPIKES_IN_LOWER_BAND):
            choices.append(best)
    if not choices:
        return None
    # A level plateau under a few artefacts must not win over a sloping one under many spikes.
    most_spikes = max(choice.num_spikes for choice in choices)
    choices = [choice for choice in choices if choice.is_level and choice.num_spikes > most_spikes / 2] or choices
    most_spikes = max(choice.num_spikes for choice in choices)
    return next(choice for choice in choices if _MIN_GAIN_OF_LOWER_BAND * choice.num_spikes >= most_spikes)


def _find_plateau(signed_heights: np.ndarray, freq_min: float, peak_sign: str, min_height: float) -> _Settings | None:
    """Return the best plateau for the peaks of one sign that were detected above ``min_height``, if there is one."""
    heights = np.abs(signed_heights[np.sign(signed_heights) == SIGNS[peak_sign]])
    threshold, is_level = _threshold_on_plateau(heights, min_height, *_SLOPING), False
    if threshold is None:
        return None
    level = _threshold_on_plateau(heights, min_height, *_LEVEL)
    if level is not None and np.sum(heights > level) > np.sum(heights > threshold) / 2:
        threshold, is_level = level, True
    return _Settings(signed_heights, freq_min, peak_sign, threshold, is_level)


def _threshold_on_plateau(heights: np.ndarray, min_height: float, max_loss: float, min_width: float) -> float | None:
    if len(heights) == 0:
        return None
    log_heights = np.log(np.concatenate([[min_height], np.sort(heights)]))
    # A threshold just above log_heights[i] leaves counts[i] peaks, and nearly as many up to log_heights[ends[i]].
    starts = np.arange(len(heights))
    counts = len(heights) - starts
    ends = starts + 1 + (max_loss * counts).astype(int)
    widths = log_heights[ends] - log_heights[starts]
    # Beyond a sufficient width only the count matters, so that a few huge artefacts do not win over many spikes.
    merits = np.minimum(widths, np.log(_SUFFICIENT_WIDTH)) * np.log1p(counts) * (widths >= np.log(min_width))
    best = int(np.argmax(merits))
    if merits[best] == 0:
        return None
    # The widest gap between two heights on the plateau is where the noise ends and the spikes begin.
    below_gap = best + int(np.argmax(np.diff(log_heights[best : ends[best] + 1])))
    return float(np.exp((log_heights[below_gap] + log_heights[below_gap + 1]) / 2))


def _last_side_lobe(waveforms: np.ndarray, threshold: float) -> int:
    """Return how far from its peak, in samples, a spike's own waveform could cross the threshold again."""
    centre = waveforms.shape[1] // 2
    heights = np.maximum(waveforms[:, centre], threshold)
    # A side lobe follows nearly every spike, whereas the next spike of a burst follows only some.
    lower_quantile, median = np.quantile(waveforms / heights[:, None], [0.2, 0.5], axis=0)
    can_cross = median * np.quantile(heights, 0.95) + _MAX_NOISE_LIFT > threshold
    is_lobe = (lower_quantile > _SIDE_LOBE_RANGE[0]) & (lower_quantile < _SIDE_LOBE_RANGE[1]) & can_cross
    return int(np.abs(np.flatnonzero(is_lobe) - centre).max(initial=0))


def _doubtful_stretches(recording: BaseRecording, peaks: _TracePeaks, is_spike: np.ndarray) -> list[dict[str, Any]]:
    """Cut the raw trace where the detection is most likely wrong, for `plot_juxta_trace`."""
    half_width = ms_to_samples(_PLOTTED_STRETCH_MS / 2, recording.sampling_frequency)
    spikes, rejected = peaks.times[is_spike], peaks.times[~is_spike]
    candidates = [("largest rejected event", rejected[np.argsort(-peaks.heights[~is_spike])])] * 3
    candidates += [("smallest spike", spikes[np.argsort(peaks.heights[is_spike])])] * 2
    candidates += [("shortest interval", spikes[1:][np.argsort(np.diff(spikes))])]
    stretches, shown = [], list[int]()
    for reason, times in candidates:
        unseen = times[~is_near(times, np.sort(shown), half_width)]
        if len(unseen):
            shown.append(int(unseen[0]))
            segment, sample = map(int, unpack_times(unseen[0]))
            raw, first, _ = _read_raw(recording, Chunk(segment, sample, sample + 1), half_width)
            columns = peaks.times - pack_times(segment, first)
            is_inside = (columns >= 0) & (columns < len(raw))
            trace = [float(f"{value:.6g}") for value in raw]
            stretch = {"reason": reason, "segment_index": segment, "start": first, "trace": trace}
            stretch["spikes"] = columns[is_inside & is_spike].tolist()
            stretch["rejected"] = columns[is_inside & ~is_spike].tolist()
            stretches.append(stretch)
    return stretches


def _id_among_several(trace: BaseRecording) -> str | None:
    """Return the channel's id if it was picked from several. Unlike the noise, the id survives a reference or a cut."""
    source = trace
    while source is not None and source.get_num_channels() == 1:
        source = source.get_parent()
    return None if source is None else str(trace.channel_ids[0])


def _read_signs(recording: BaseRecording) -> np.ndarray | None:
    """Return the signs (samples, channels). With signs, spikes that channels share cannot outweigh the noise."""
    lengths, rate = segment_lengths(recording), recording.sampling_frequency
    size = _FINGERPRINT_SAMPLES + 2 * _FINGERPRINT_MARGIN
    if max(lengths) < size:
        return None
    start = (max(lengths) - size) // 2
    traces = read_chunk(recording, Chunk(int(np.argmax(lengths)), start, start + size)).astype(np.float64)
    sos = butter(2, np.minimum(_FINGERPRINT_BAND_HZ, [0.2 * rate, 0.4 * rate]), "bandpass", fs=rate, output="sos")
    filtered = sosfiltfilt(sos, np.nan_to_num(traces - traces[0]), axis=0)
    return np.sign(filtered[_FINGERPRINT_MARGIN:-_FINGERPRINT_MARGIN])


def find_juxta_channels(recording: BaseRecording, juxta: dict[str, Any]) -> np.ndarray:
    """Return a mask of the channels that BEER must leave out, because they have the annotation's fingerprint."""
    signs = _read_signs(recording) if juxta.get("fingerprint") else None
    if signs is not None:
        known = 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex(juxta["fingerprint"]), np.uint8)) - 1
        is_juxta = np.abs(known @ signs) > _MIN_AGREEMENT * _FINGERPRINT_SAMPLES
        if is_juxta.any() and not is_juxta.all():
            warnings.warn(
                f"Channel {list_ids(recording.channel_ids[is_juxta])} is the juxtacellular trace, so BEER leaves it "
                "out. Remove it with remove_channels before you run a sorter, too.",
                GroundTruthWarning,
                stacklevel=3,
            )
            return is_juxta
    return np.zeros(recording.get_num_channels(), dtype=bool)


def warn_if_on_juxta_channel(main_channel_ids: list[Any], juxta: dict[str, Any]) -> None:
    if juxta.get("channel_id") in [str(channel_id) for channel_id in main_channel_ids]:
        warnings.warn(
            f"The true unit is largest on channel {juxta['channel_id']}, which was the id of the juxtacellular trace. "
            "If it is that trace, BEER is far too low: remove it first, with remove_channels.",
            GroundTruthWarning,
            stacklevel=3,
        )
