"""Noticing that large peaks are the pulses of a stimulator whose times were not given.

A neuron's spikes also repeat with one shape, may be very regular, and at 10 kHz are as steep as a pulse. So the peaks
must in addition do something that no neuron does. Other pulses cannot be told from spikes.
"""

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor

from .._compat import arguments_of
from .._core.units import ms_to_samples
from .._core.wording import option
from .._signal.neighbours import get_groups, get_locations_um, has_neighbours
from .._signal.sampling import Chunk, read_chunk, segment_lengths, spread_indices

MIN_PULSE_HEIGHT = 12.0  # noise levels. The shape of a smaller peak is uncertain.
MIN_PULSES = 8
# Simulated spikes may come at exact intervals too. Pulses must therefore be large, and also steep or far apart.
_MIN_CLOCKED_HEIGHT, _MIN_CLOCKED_INTERVAL_MS = 25.0, 99.0
_NUM_CHANNELS, _NUM_CUTS = 3, 7  # The channels with the largest peaks are examined, on this many peaks of each size.
_CUT_MS = 0.7  # on each side of a peak
_MIN_CORRELATION = 0.9
# These slopes are in ranges of the waveform per ms. A pulse has about 16 after an amplifier of 7.5 kHz, and 9 after a
# band-pass. Most spikes have under 7, and the narrowest 11.
_STEEP_SLOPE, _PULSE_SLOPE = 7.5, 13.0
# The two phases of a charge-balanced pulse mirror each other, whereas the second phase of a spike ends slowly.
_MIN_SYMMETRY = 0.985
_FAR_UM, _MIN_FAR_SHARE = 400.0, 0.05  # A spike has less than this share of its size at this distance.


def describe_pulses(recording: BaseRecording, peaks: np.ndarray, noise_levels: np.ndarray) -> list[str]:
    """Return a warning if some of the ``peaks`` are probably stimuli. All must exceed `MIN_PULSE_HEIGHT`."""
    heights = peaks["amplitude"] / noise_levels[peaks["channel_index"]]
    is_frequent = np.bincount(peaks["channel_index"])[peaks["channel_index"]] >= MIN_PULSES
    totals = np.bincount(peaks["channel_index"], is_frequent * heights**4)  # The power favours the largest peaks.
    for channel in np.argsort(-totals)[: min(_NUM_CHANNELS, np.count_nonzero(totals))]:
        own = np.flatnonzero(peaks["channel_index"] == channel)
        by_size = heights[own[np.argsort(-np.abs(heights[own]))]]
        # The pulses may be larger or smaller than the channel's spikes.
        for height in by_size[[MIN_PULSES // 2, -MIN_PULSES // 2]]:
            alike = peaks[own[np.abs(heights[own] / height - 1) < 0.25]]
            if len(alike) >= MIN_PULSES and (reason := _find_reason(recording, alike, abs(height))):
                return [
                    f"Large peaks on channel {recording.channel_ids[channel]} repeat with the same shape and {reason}, "
                    "so they are probably stimulus pulses. They are counted as spikes. To leave them out, give "
                    f"{option('stimulus_times')} the time of every pulse."
                ]
    return []


def _find_reason(recording: BaseRecording, peaks: np.ndarray, height: float) -> str | None:
    """Return why peaks of one channel and size are no spikes, or None if they may be."""
    channel, rate = peaks["channel_index"][0], recording.sampling_frequency
    cuts = _read_unfiltered(recording, peaks)
    if not len(cuts):
        return None
    traces, usual = cuts[:, :, channel], np.median(cuts, axis=0)
    norms = np.linalg.norm(traces, axis=1) * np.linalg.norm(usual[:, channel])
    if not np.median(traces @ usual[:, channel] - _MIN_CORRELATION * norms) > 0:
        return None
    slope, interval_ms = _measure_slope(traces) * rate / 1000, _find_exact_interval(peaks) * 1000 / rate
    if height > _MIN_CLOCKED_HEIGHT and interval_ms > (0 if slope > _STEEP_SLOPE else _MIN_CLOCKED_INTERVAL_MS):
        return "at exact intervals"
    # A trace's convolution with itself is its correlation with its mirror image.
    symmetry = np.median([-np.convolve(trace, trace).min() / (trace @ trace + 1e-30) for trace in traces])
    if slope > (_STEEP_SLOPE if symmetry > _MIN_SYMMETRY else _PULSE_SLOPE):
        return "with steep edges"
    if has_neighbours(recording):
        locations_um, groups = get_locations_um(recording), get_groups(recording)
        is_far = np.linalg.norm(locations_um - locations_um[channel], axis=1) >= _FAR_UM
        is_far &= groups == groups[channel]  # The distance between groups is not known.
        products = usual[:, channel] @ usual
        if np.count_nonzero(is_far) > 2 and np.median(products[is_far]) > _MIN_FAR_SHARE * products[channel]:
            return f"reach further than {_FAR_UM:g} um"
    return None


def _find_exact_interval(peaks: np.ndarray) -> float:
    """Return the mean interval in samples, or 0 unless most equal one of the two before them, as in paired pulses."""
    intervals = np.diff(np.sort(peaks, order=["segment_index", "sample_index"])["sample_index"])
    changes = np.minimum(np.abs(intervals[2:] - intervals[1:-1]), np.abs(intervals[2:] - intervals[:-2]))
    exact = intervals[2:][(changes <= 1) & (intervals[2:] > 100)]  # No neuron keeps time to 1%.
    return float(exact.mean()) if len(exact) > 0.7 * len(changes) else 0.0


def _measure_slope(traces: np.ndarray) -> float:
    """Return the largest step of waveforms, shaped (peaks, samples), as a share of their range."""
    steps = np.abs(np.diff(traces)) / (np.ptp(traces, axis=1, keepdims=True) + 1e-30)
    steepest = float(np.median(steps.max(axis=1)))
    return steepest if steepest > 4 * np.median(steps) else 0.0  # An oscillation is steep throughout, and has no edge.


def _read_unfiltered(recording: BaseRecording, peaks: np.ndarray) -> np.ndarray:
    """Return some peaks' waveforms, shaped (peaks, samples, channels), from before any lazy filter rounded them."""
    lengths = segment_lengths(recording)
    while isinstance(recording, BasePreprocessor):
        parent = arguments_of(recording).get("recording")
        if parent is None or segment_lengths(parent) != lengths:
            break
        if not np.array_equal(parent.channel_ids, recording.channel_ids):
            break
        recording = parent
    reach, cuts = ms_to_samples(_CUT_MS, recording.sampling_frequency), []
    for peak in peaks[spread_indices(len(peaks), _NUM_CUTS)]:
        segment, sample, channel = peak[["segment_index", "sample_index", "channel_index"]].tolist()
        if 2 * reach <= sample < lengths[segment] - 2 * reach:
            wide = read_chunk(recording, Chunk(segment, sample - 2 * reach, sample + 2 * reach + 1)).astype(float)
            np.nan_to_num(wide, copy=False, posinf=0, neginf=0)
            # A peak may lie anywhere on a flat top, so each cut is aligned with the first.
            start = np.correlate(np.diff(wide[:, channel]), np.diff(cuts[0][:, channel])).argmax() if cuts else reach
            cut = wide[start : start + 2 * reach + 1]
            cuts.append(cut - np.linspace(cut[0], cut[-1], len(cut)))  # This line is the offset and the slow waves.
    return np.array(cuts)
