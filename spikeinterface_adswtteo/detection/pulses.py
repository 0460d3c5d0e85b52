"""Noticing that large peaks are the pulses of a stimulator whose times were not given.

A neuron's spikes also repeat with one shape, may be very regular, and at 10 kHz are as steep as a pulse. So the peaks
must in addition do something that no neuron does. Other pulses cannot be told from spikes.
"""

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor

from .._compat import arguments_of
from .._core.wording import option
from .._signal.neighbours import AUTO_RADIUS_UM, get_groups, get_locations_um, has_neighbours
from .._signal.sampling import Chunk, ms_to_samples, read_chunk, segment_lengths, spread_indices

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
    channels = np.argsort(-totals)[: min(_NUM_CHANNELS, np.count_nonzero(totals))]
    for channel, is_far in zip(channels, _find_far_channels(recording, channels), strict=True):
        own = np.flatnonzero(peaks["channel_index"] == channel)
        by_size = heights[own[np.argsort(-np.abs(heights[own]))]]
        # The pulses may be larger or smaller than the channel's spikes.
        largest, smallest = by_size[[MIN_PULSES // 2, -MIN_PULSES // 2]]
        for height in (largest,) if smallest / largest > 0.75 else (largest, smallest):
            alike = peaks[own[np.abs(heights[own] / height - 1) < 0.25]]
            if len(alike) >= MIN_PULSES and (reason := _find_reason(recording, alike, abs(height), is_far)):
                return [
                    f"Large peaks on channel {recording.channel_ids[channel]} repeat with the same shape and {reason}, "
                    "so they are probably stimulus pulses. They are counted as spikes. To leave them out, give "
                    f"{option('stimulus_times')} the time of every pulse."
                ]
    return []


def _find_reason(recording: BaseRecording, peaks: np.ndarray, height: float, is_far: np.ndarray) -> str | None:
    """Return why peaks of one channel and size are no spikes, or None if they may be."""
    channel, rate = peaks["channel_index"][0], recording.sampling_frequency
    cuts = _read_unfiltered(recording, peaks)
    if not len(cuts):
        return None
    traces = cuts[:, :, channel].astype(np.float64)
    usual = np.median(traces, axis=0)
    norms = np.linalg.norm(traces, axis=1) * np.linalg.norm(usual)
    if np.mean(traces @ usual > _MIN_CORRELATION * norms) < 1 / 2:
        return None
    slope, interval_ms = _measure_slope(traces) * rate / 1000, _find_exact_interval(peaks) * 1000 / rate
    if height > _MIN_CLOCKED_HEIGHT and interval_ms > (0 if slope > _STEEP_SLOPE else _MIN_CLOCKED_INTERVAL_MS):
        return "at exact intervals"
    # A trace's convolution with itself is its correlation with its mirror image.
    symmetry = np.median([-np.convolve(trace, trace).min() / (trace @ trace + 1e-30) for trace in traces])
    if slope > (_STEEP_SLOPE if symmetry > _MIN_SYMMETRY else _PULSE_SLOPE):
        return "with steep edges"
    products = np.median(usual @ cuts, axis=0)
    if np.count_nonzero(is_far) > 2 and np.median(products[is_far]) > _MIN_FAR_SHARE * products[channel]:
        return f"reach further than {_FAR_UM:g} um"
    return None


def _find_far_channels(recording: BaseRecording, channels: np.ndarray) -> np.ndarray:
    """Return a mask with a row for each of the ``channels``. The distance between two groups is not known."""
    if not len(channels) or not has_neighbours(recording):
        return np.zeros((len(channels), recording.get_num_channels()), bool)
    locations_um, groups = get_locations_um(recording), get_groups(recording)
    distances_um = np.linalg.norm(locations_um - locations_um[channels, None], axis=2)
    is_far = (distances_um >= _FAR_UM) & (groups == groups[channels, None])
    for row in is_far:
        # Distant channels that lie together, as on a tetrode, may see a neuron of their own that fires along.
        if row.any() and np.ptp(locations_um[row], axis=0).max() < AUTO_RADIUS_UM:
            row[:] = False
    return is_far


def _find_exact_interval(peaks: np.ndarray) -> float:
    """Return the mean interval in samples, or 0 unless most equal one of the two before them, as in paired pulses."""
    intervals = np.diff(peaks["sample_index"][np.lexsort([peaks["sample_index"], peaks["segment_index"]])])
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
    reach, channel = ms_to_samples(_CUT_MS, recording.sampling_frequency), peaks["channel_index"][0]
    cuts: list[np.ndarray] = []
    for segment, sample in peaks[spread_indices(len(peaks), _NUM_CUTS)][["segment_index", "sample_index"]].tolist():
        if 2 * reach <= sample < lengths[segment] - 2 * reach:
            wide = read_chunk(recording, Chunk(segment, sample - 2 * reach, sample + 2 * reach + 1)).astype(np.float32)
            wide[~np.isfinite(wide)] = 0
            # A peak may lie anywhere on a flat top, so each cut is aligned with the first.
            start = np.correlate(np.diff(wide[:, channel]), np.diff(cuts[0][:, channel])).argmax() if cuts else reach
            cuts.append(wide[start : start + 2 * reach + 1])
    # The line between a cut's ends is its offset and its slow waves.
    shares = np.linspace(0, 1, 2 * reach + 1, dtype=np.float32)[:, None]
    return np.array([cut - cut[0] - shares * (cut[-1] - cut[0]) for cut in cuts])
