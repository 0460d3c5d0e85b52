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
from ..._signal.sampling import Chunk, check_recording, segment_lengths
from ..packed_times import unpack_times
from ..traces import run_over_chunks
from ..truth import to_sorting
from .fingerprint import id_among_several, take_fingerprint
from .plateau import SIGNS, choose_plateau
from .trace import HighPassed, Peaks, find_peaks, keep_largest, read_raw

JUXTA_ANNOTATION = "juxta_detection"
_CUTOFFS_HZ = (500.0, 200.0, 80.0, 30.0)  # the first is SpyKING CIRCUS's
_SHORTEST_SWEEP_MS, _SAFE_SWEEP_MS = 1.0, 3.0  # no cell fires faster than the first; few spikes outlast the second
_LOWEST_THRESHOLD, _FALLBACK_THRESHOLD = 3.5, 8.0  # noise levels
_OWN_LOBE = (0.05, 0.7)  # of a spike's height: less is nothing, and more is the next spike of a burst
_NOISE_REACH = 3.0  # noise levels
_STRETCH_MS = 40.0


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
        The raw trace, of any dtype and offset, on any sampling rate. Its segments must start together with those of
        the extracellular recording.
    channel_id : optional
        The channel that holds the trace, where there are several. Remove it from the recording before you sort.
    peak_sign : "auto", "pos" or "neg", default: "auto"
        By default, the side with a level plateau, or else with the larger spikes.
    detect_threshold : float, optional
        In noise levels (MAD / 0.6745) of the high-passed trace. By default it is put on the plateau of the count
        against the threshold, between the noise and the spikes. A warning says so if no stretch is level.
    exclude_sweep_ms : float, optional
        The dead time: of peaks this close, only the largest counts. By default 1 ms, and up to 3 ms where the
        spike's own later peaks could cross the threshold.
    freq_min : float, optional
        Cutoff of the zero-phase high-pass, in Hz. By default that of 500, 200, 80 and 30 whose plateau holds the most
        spikes, since the late spikes of a burst are broad. With a ``detect_threshold`` it is 500.
    job_kwargs : dict, optional
        SpikeInterface's ``n_jobs``, ``chunk_duration``, ``progress_bar`` and so on.

    Returns
    -------
    Sorting
        One unit, "juxta", on the trace's sampling rate. The annotation "juxta_detection" holds the four options as
        they were used, ``has_plateau``, and what the pictures need.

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
    rate = float(recording.sampling_frequency)
    signs = list(SIGNS) if check_choice("peak_sign", peak_sign, ("auto", *SIGNS)) == "auto" else [peak_sign]
    cutoffs = [cutoff for cutoff in _CUTOFFS_HZ if cutoff <= 0.45 * rate] or [0.1 * rate]
    if detect_threshold is not None:  # it is in the noise levels of one band
        detect_threshold, cutoffs = check_number("detect_threshold", detect_threshold, at_least=1), cutoffs[:1]
    if freq_min is not None:
        cutoffs = [check_number("freq_min", freq_min, at_least=1, at_most=0.45 * rate)]
    sweeps_ms = [_SHORTEST_SWEEP_MS, _SAFE_SWEEP_MS]
    if exclude_sweep_ms is not None:
        sweeps_ms = [check_number("exclude_sweep_ms", exclude_sweep_ms, above=0, at_most=1000)] * 2
    sweep, safe_sweep = (max(ms_to_samples(sweep_ms, rate), 1) for sweep_ms in sweeps_ms)
    if not sum(segment_lengths(recording)):
        raise ValueError("The juxtacellular trace is empty.")

    bands = {cutoff: HighPassed(recording, cutoff) for cutoff in cutoffs}
    lowest = min(_LOWEST_THRESHOLD, detect_threshold or np.inf)
    found = _find_all_peaks(bands, lowest, sweep, fix_job_kwargs(job_kwargs))
    # With a short dead time a spike's second peak would make a plateau of its own, at twice the count.
    apart = {cutoff: keep_largest(peaks, safe_sweep) for cutoff, peaks in found.items()}
    cutoff, peak_sign, threshold, has_plateau = _choose(apart, signs, lowest, detect_threshold)

    band, sign = bands[cutoff], SIGNS[peak_sign]
    waveforms = band.waveforms(apart[cutoff].times[sign * apart[cutoff].heights > threshold])
    if exclude_sweep_ms is None:
        sweep = min(max(sweep, _reach_of_own_lobes(sign * waveforms, threshold)), safe_sweep)
    is_on_side = sign * found[cutoff].heights > 0
    peaks = Peaks(found[cutoff].times[is_on_side], sign * found[cutoff].heights[is_on_side])
    counted = keep_largest(peaks, sweep)
    spikes = counted.times[counted.heights > threshold]

    grid = np.geomspace(lowest, 1.1 * max(counted.heights.max(initial=0), threshold), 200)
    detection = {
        "peak_sign": peak_sign,
        "detect_threshold": threshold,
        "freq_min": cutoff,
        "exclude_sweep_ms": exclude_sweep_ms or 1000 * sweep / rate,
        "has_plateau": has_plateau,
        "noise_level": band.noise_level,
        "sampling_frequency": rate,
        "thresholds": grid.tolist(),
        "counts": (len(counted.times) - np.searchsorted(np.sort(counted.heights), grid, side="right")).tolist(),
        "waveform": waveforms.mean(axis=0).tolist(),
        "stretches": _doubtful_stretches(recording, peaks, np.isin(peaks.times, spikes)),
        "fingerprint": take_fingerprint(recording),
        "channel_id": id_among_several(recording),
    }
    sorting = to_sorting({"juxta": spikes}, rate, recording.get_num_segments())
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
    bands: dict[float, HighPassed], lowest: float, sweep: int, job_kwargs: dict[str, Any]
) -> dict[float, Peaks]:
    recording, found = next(iter(bands.values())).recording, list[tuple[list[Peaks], bool]]()
    job = partial(find_peaks, list(bands.values()), lowest, sweep)
    run_over_chunks(recording, job, found.append, "detect juxtacellular spikes", job_kwargs)
    if not all(is_finite for _, is_finite in found):
        warn_not_finite(recording.channel_ids)
    by_band = zip(bands, zip(*(peaks for peaks, _ in found), strict=True), strict=True)
    return {cutoff: Peaks(*map(np.concatenate, zip(*chunks, strict=True))) for cutoff, chunks in by_band}


def _choose(
    peaks: dict[float, Peaks], signs: list[str], lowest: float, threshold: float | None
) -> tuple[float, str, float, bool | None]:
    """Return the cutoff, the sign, the threshold, and whether that is on a level plateau; None for the user's own."""
    has_plateau = None
    if threshold is None:
        choice = choose_plateau({cutoff: one.heights for cutoff, one in peaks.items()}, signs, lowest)
        threshold = _FALLBACK_THRESHOLD if choice is None else choice.plateau.threshold
        has_plateau = choice is not None and choice.plateau.is_level
        if not has_plateau:
            warnings.warn(
                "No threshold parts the juxtacellular spikes from the noise: their count has no plateau. "
                f"{threshold:.3g} noise levels are used, and the truth is uncertain. Look at the count and the trace "
                "(plot_juxta_threshold, plot_juxta_trace), and set the threshold or the high-pass yourself.",
                stacklevel=3,
            )
        if choice is not None:
            return choice.freq_min, choice.peak_sign, threshold, has_plateau
    cutoff, (_, heights) = next(iter(peaks.items()))
    above = {sign: np.abs(heights[SIGNS[sign] * heights > threshold]) for sign in signs}
    sign = max(signs, key=lambda sign: len(above[sign]) and len(above[sign]) * np.median(above[sign]))
    return cutoff, sign, threshold, has_plateau


def _reach_of_own_lobes(waveforms: np.ndarray, threshold: float) -> int:
    """Return how far from its peak, in samples, a spike's own waveform could cross the threshold again."""
    centre = waveforms.shape[1] // 2
    heights = np.maximum(waveforms[:, centre], threshold)
    # A lobe follows nearly every spike, and the next spike of a burst only some.
    usual = np.quantile(waveforms / heights[:, None], 0.2, axis=0)
    can_cross = np.median(waveforms / heights[:, None], axis=0) * np.quantile(heights, 0.95) + _NOISE_REACH > threshold
    is_lobe = (usual > _OWN_LOBE[0]) & (usual < _OWN_LOBE[1]) & can_cross
    return int(np.abs(np.flatnonzero(is_lobe) - centre).max(initial=0))


def _doubtful_stretches(recording: BaseRecording, peaks: Peaks, is_spike: np.ndarray) -> list[dict[str, Any]]:
    """Cut the raw trace where the detection is most likely wrong, for `plot_juxta_trace`."""
    reach = ms_to_samples(_STRETCH_MS / 2, recording.sampling_frequency)
    spikes, rejected = peaks.times[is_spike], peaks.times[~is_spike]
    wishes = [
        ("largest rejected event", rejected[np.argsort(-peaks.heights[~is_spike])], 3),
        ("smallest spike", spikes[np.argsort(peaks.heights[is_spike])], 2),
        ("shortest interval", spikes[1:][np.argsort(np.diff(spikes))], 1),
    ]
    stretches, shown = [], list[int]()
    for reason, times, count in wishes:
        for _ in range(count):
            time = next((time for time in times.tolist() if all(abs(time - other) > reach for other in shown)), None)
            if time is None:
                break
            shown.append(time)
            segment, sample = map(int, unpack_times(np.int64(time)))
            raw, first, _ = read_raw(recording, Chunk(segment, sample, sample + 1), reach)
            columns = peaks.times - (time - sample + first)
            is_inside = (columns >= 0) & (columns < len(raw))
            marks = {
                "spikes": columns[is_inside & is_spike].tolist(),
                "rejected": columns[is_inside & ~is_spike].tolist(),
            }
            trace = [float(f"{value:.6g}") for value in raw]
            stretches.append({"reason": reason, "segment_index": segment, "start": first, "trace": trace, **marks})
    return stretches
