"""Ground truth from a juxtacellular trace."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.core.job_tools import fix_job_kwargs

from ..._core.checks import check_choice, check_number
from ..._core.units import list_ids, ms_to_samples
from ..._signal.diagnosis import warn_not_finite
from ..._signal.noise import survey_traces
from ..._signal.sampling import Chunk, check_recording, read_chunk, segment_lengths, spread_chunks
from ..clock import from_clock, to_clock
from ..kernels import keep_extrema
from ..traces import run_over_chunks
from ..truth import to_sorting
from .plateau import find_plateau

JUXTA_ANNOTATION = "juxta_detection"
_SIGNS = {"pos": 1, "neg": -1}
_LOWEST_THRESHOLD, _FALLBACK_THRESHOLD = 3.5, 8.0  # noise levels
_NOISE_SAMPLES = 1 << 19
_SETTLING_PERIODS = 8  # of the cutoff
_WAVEFORM_MS, _MOST_WAVEFORMS = 5.0, 200


def detect_juxta_spikes(
    juxta_recording: BaseRecording,
    *,
    channel_id: Any = None,
    peak_sign: str = "auto",
    detect_threshold: float | None = None,
    exclude_sweep_ms: float = 3.0,
    freq_min: float = 500.0,
    job_kwargs: dict[str, Any] | None = None,
) -> BaseSorting:
    """Find the spikes of a juxtacellular or intracellular trace, as ground truth.

    Parameters
    ----------
    juxta_recording : Recording
        The raw trace, of any dtype and offset, on any sampling rate. Its segments must start together with those of
        the extracellular recording.
    channel_id : optional
        The channel that holds the trace, where there are several.
    peak_sign : "auto", "pos" or "neg", default: "auto"
        By default, the side on which the spikes are larger.
    detect_threshold : float, optional
        In noise levels (MAD / 0.6745) of the high-passed trace. By default it is put on the plateau of the count
        against the threshold, between the noise and the spikes.
    exclude_sweep_ms : float, default: 3.0
        Of peaks this close, only the largest counts. Lower it for a cell with faster bursts.
    freq_min : float, default: 500.0
        Cutoff of the zero-phase high-pass, in Hz.
    job_kwargs : dict, optional
        SpikeInterface's ``n_jobs``, ``chunk_duration``, ``progress_bar`` and so on.

    Returns
    -------
    Sorting
        One unit, "juxta", on the trace's sampling rate. The annotation "juxta_detection" holds the ``peak_sign`` and
        the ``detect_threshold`` that were used, and what the pictures need.

    See Also
    --------
    plot_juxta_threshold, plot_juxta_spikes, compute_beer

    Examples
    --------
    >>> import numpy as np, spikeinterface as si
    >>> trace = np.random.default_rng(0).normal(size=(20_000, 1))
    >>> trace[[3000, 9000, 15000]] -= 40
    >>> detect_juxta_spikes(si.NumpyRecording(trace, 20_000.0)).get_unit_spike_train("juxta").tolist()
    [3000, 9000, 15000]
    """
    from scipy.signal import butter

    check_recording(juxta_recording)
    recording = _one_channel(juxta_recording, channel_id)
    sampling_frequency = float(recording.sampling_frequency)
    check_choice("peak_sign", peak_sign, ("auto", *_SIGNS))
    if detect_threshold is not None:
        detect_threshold = check_number("detect_threshold", detect_threshold, at_least=1)
    sweep_ms = check_number("exclude_sweep_ms", exclude_sweep_ms, above=0, at_most=1000)
    freq_min = check_number("freq_min", freq_min, at_least=1, at_most=0.45 * sampling_frequency)
    job_kwargs = fix_job_kwargs(job_kwargs)

    sos = butter(3, freq_min, "highpass", fs=sampling_frequency, output="sos")
    read = partial(_read_high_passed, recording, sos, round(_SETTLING_PERIODS * sampling_frequency / freq_min))
    noise_level = _noise_level(recording, read)
    lowest = min(_LOWEST_THRESHOLD, detect_threshold or np.inf)
    sweep = max(ms_to_samples(sweep_ms, sampling_frequency), 1)
    found: list[tuple[np.ndarray, np.ndarray, bool]] = []
    job = partial(_find_peaks, read, noise_level, lowest, sweep)
    run_over_chunks(recording, job, found.append, "detect juxtacellular spikes", job_kwargs)
    times, heights = (np.concatenate([chunk[column] for chunk in found]) for column in (0, 1))
    if not all(chunk[2] for chunk in found):
        warn_not_finite(recording.channel_ids)

    peak_sign, threshold = _choose(heights, lowest, peak_sign, detect_threshold)
    heights = heights * _SIGNS[peak_sign]
    spikes = times[heights > threshold]
    grid = np.geomspace(lowest, 1.1 * max(heights.max(initial=0), threshold), 200)
    sorting = to_sorting({"juxta": spikes}, sampling_frequency, recording.get_num_segments())
    detection = {
        "peak_sign": peak_sign,
        "detect_threshold": threshold,
        "noise_level": noise_level,
        "sampling_frequency": sampling_frequency,
        "thresholds": grid.tolist(),
        "counts": (len(heights) - np.searchsorted(np.sort(heights), grid, side="right")).tolist(),
        "waveform": (_mean_waveform(recording, read, spikes) / noise_level).tolist(),
    }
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


def _read_high_passed(
    recording: BaseRecording, sos: np.ndarray, settling: int, chunk: Chunk, margin: int
) -> tuple[np.ndarray, bool]:
    """Return the stretch with a margin, zero beyond the segment's ends, and whether all of it was finite."""
    from scipy.signal import sosfiltfilt

    first = max(chunk.start - margin - settling, 0)
    stop = min(chunk.stop + margin + settling, recording.get_num_samples(chunk.segment_index))
    raw = read_chunk(recording, Chunk(chunk.segment_index, first, stop))[:, 0].astype(np.float64)
    finite = np.flatnonzero(np.isfinite(raw))
    is_finite = len(finite) == len(raw)
    if not is_finite:
        # A bridge, since the step to any fixed value would come out of the filter as a spike.
        raw = np.interp(np.arange(len(raw)), finite, raw[finite]) if len(finite) else np.zeros(len(raw))
    filtered = sosfiltfilt(sos, raw - raw[0], padtype="even", padlen=min(settling, len(raw) - 1))
    padded = np.pad(filtered, margin)
    return padded[chunk.start - first : chunk.stop - first + 2 * margin], is_finite


def _noise_level(recording: BaseRecording, read: Any) -> float:
    if not sum(segment_lengths(recording)):
        raise ValueError("The juxtacellular trace is empty.")
    sample = np.concatenate([read(chunk, 0)[0] for chunk in spread_chunks(recording, _NOISE_SAMPLES, 32)])
    noise_level = float(survey_traces(sample[:, None], recording.sampling_frequency).noise_levels[0])
    if noise_level == 0:
        raise ValueError("The juxtacellular trace is flat: its noise level is zero. Check its channel and its dtype.")
    return noise_level


def _find_peaks(
    read: Any, noise_level: float, lowest: float, sweep: int, chunk: Chunk
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the times and the signed heights of the peaks of both signs, and whether all was finite."""
    filtered, is_finite = read(chunk, sweep)
    heights = (filtered / noise_level).astype(np.float32)
    rows = np.flatnonzero(np.abs(heights) > lowest)
    is_peak = np.empty(len(rows), dtype=bool)
    keep_extrema(heights[:, None], rows, np.zeros_like(rows), sweep, is_peak)
    rows = rows[is_peak]
    return to_clock(chunk.segment_index, chunk.start + rows - sweep), heights[rows].astype(np.float64), is_finite


def _choose(heights: np.ndarray, lowest: float, peak_sign: str, threshold: float | None) -> tuple[str, float]:
    names = list(_SIGNS) if peak_sign == "auto" else [peak_sign]
    sides = {name: np.abs(heights[np.sign(heights) == _SIGNS[name]]) for name in names}
    plateaus = {name: one for name in names if (one := find_plateau(sides[name], lowest)) is not None}
    if threshold is None and plateaus:
        name = max(plateaus, key=lambda name: plateaus[name].total_height)
        return name, plateaus[name].threshold
    if threshold is None:
        threshold = _FALLBACK_THRESHOLD
        warnings.warn(
            f"No threshold parts the juxtacellular spikes from the noise, so {threshold:g} noise levels are used and "
            "the truth is uncertain. Look at the count against the threshold, and set it yourself.",
            stacklevel=3,
        )
    above = {name: side[side > threshold] for name, side in sides.items()}
    return max(names, key=lambda name: len(above[name]) and len(above[name]) * np.median(above[name])), threshold


def _mean_waveform(recording: BaseRecording, read: Any, spikes: np.ndarray) -> np.ndarray:
    reach = ms_to_samples(_WAVEFORM_MS, recording.sampling_frequency)
    segments, samples = from_clock(spikes[:: len(spikes) // _MOST_WAVEFORMS + 1])
    chunks = map(Chunk, segments.tolist(), samples.tolist(), (samples + 1).tolist())
    return np.mean([read(chunk, reach)[0] for chunk in chunks] or [np.zeros(2 * reach + 1)], axis=0)
