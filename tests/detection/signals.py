"""Small signals with planted spikes."""

import numpy as np
import spikeinterface as si
from scipy.signal import butter, sosfiltfilt
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

import spikeinterface_adswtteo as sa

FS = 30_000.0
NOISE = 10.0
METHODS = ["adswtteo", "adswtteo_matched"]
PLANTED = np.arange(700, 29_500, 611)


def noise(num_samples=30_000, num_channels=1, seed=0, fs=FS):
    white = np.random.default_rng(seed).standard_normal((num_samples + 200, num_channels))
    filtered = sosfiltfilt(butter(3, [300, min(6000, 0.4 * fs)], "band", fs=fs, output="sos"), white, axis=0)
    return np.ascontiguousarray(filtered[100:-100] * NOISE / filtered.std())


def plant(traces, times, amplitudes, fs=FS):
    """Add spikes whose trough on each channel is minus that channel's amplitude."""
    lags = np.arange(-round(fs / 1000), round(fs / 400))
    lags_ms = lags * 1000 / fs
    shape = -np.exp(-0.5 * (lags_ms / 0.09) ** 2) + 0.3 * np.exp(-0.5 * ((lags_ms - 0.6) / 0.3) ** 2)
    for time in times:
        is_inside = (time + lags >= 0) & (time + lags < len(traces))
        traces[time + lags[is_inside]] += np.outer(shape[is_inside] / -shape.min(), amplitudes)
    return traces


def planted_traces(amplitudes=(200.0, 100.0), seed=0):
    """Whole numbers, so that every dtype holds the same signal."""
    return plant(noise(num_channels=len(amplitudes), seed=seed), PLANTED, amplitudes).round()


def as_recording(*segments, pitch_um=None, fs=FS):
    recording = si.NumpyRecording(list(segments), fs, channel_ids=[f"ch{i}" for i in range(segments[0].shape[1])])
    if pitch_um:
        depths = np.arange(recording.get_num_channels()) * float(pitch_um)
        recording.set_dummy_probe_from_locations(np.c_[np.zeros_like(depths), depths])
    return recording


def detect(recording, method, job_kwargs=None, **method_kwargs):
    return detect_peaks(recording, method=method, method_kwargs=method_kwargs, job_kwargs=job_kwargs)


def learn(recording, **method_kwargs):
    return sa.AdswtteoMatchedPeakDetector(recording, **method_kwargs).matched_filter


def places(peaks):
    return peaks[["segment_index", "sample_index", "channel_index"]].tolist()


def assert_planted(peaks, channel, times=PLANTED):
    found = peaks["sample_index"][peaks["channel_index"] == channel]
    assert len(found) == len(times)
    assert np.abs(found - times).max() <= 1


def accuracy(true_times, found_times, tolerance):
    is_free = np.ones(len(true_times), dtype=bool)
    for time in found_times:
        options = np.flatnonzero(is_free & (np.abs(true_times - time) <= tolerance))
        is_free[options[:1]] = False
    hits = np.count_nonzero(~is_free)
    return hits / (len(true_times) + len(found_times) - hits)
