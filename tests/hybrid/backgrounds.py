"""Small recordings to add spikes to, and measurements of a hybrid that use only NumPy and SciPy."""

import numpy as np
import spikeinterface as si
from scipy.signal import butter, sosfiltfilt

RATE = 20_000.0
REACH = 100  # samples on each side of a spike
LAGS = np.arange(-REACH, REACH + 1)
_MS = LAGS * 1000 / RATE
SHAPE = -np.exp(-0.5 * (_MS / 0.12) ** 2) + 0.3 * np.exp(-0.5 * ((_MS - 0.6) / 0.35) ** 2)
TETRODE_CELLS = ([14, 7, 3, 2], [2, 4, 12, 5])


def cell_times(index, duration_s=6.0):
    return np.arange(400 + 450 * index, int(duration_s * RATE) - 400, 1500)


def make_traces(cells=TETRODE_CELLS, duration_s=6.0, slow_wave=150.0, seed=0):
    """Noise with a standard deviation of 10, a slow wave, and a cell for each list of amplitudes in noise levels."""
    num_samples = int(duration_s * RATE)
    traces = np.random.default_rng(seed).normal(size=(num_samples, len(cells[0])))
    for index, amplitudes in enumerate(cells):
        traces[cell_times(index, duration_s)[:, None] + LAGS] += np.outer(SHAPE, amplitudes)
    return (10 * traces + slow_wave * np.sin(2 * np.pi * 7 * np.arange(num_samples) / RATE)[:, None]).astype("float32")


def as_recording(*segments, locations_um=None, is_filtered=False):
    recording = si.NumpyRecording(list(segments), RATE)
    recording.annotate(is_filtered=is_filtered)
    if locations_um is not None:
        recording.set_dummy_probe_from_locations(np.asarray(locations_um, dtype=float))
    return recording


def bandpass(traces, band_hz=(300, 6000)):
    return sosfiltfilt(butter(5, band_hz, "bandpass", fs=RATE, output="sos"), traces.astype(float), axis=0)


def added_traces(hybrid, recording, segment_index=0):
    return hybrid.get_traces(segment_index).astype(float) - recording.get_traces(segment_index)


def isolated_snippets(traces, truth, unit_id, segment_index=0):
    """Return (spikes, LAGS, channels) for the unit's spikes that no other added spike is near."""
    spikes = truth.to_spike_vector()
    everyone = spikes["sample_index"][spikes["segment_index"] == segment_index]
    times = truth.get_unit_spike_train(unit_id, segment_index)
    is_alone = (np.abs(times[:, None] - everyone) < 2 * REACH).sum(axis=1) == 1
    return traces[times[is_alone & (times >= REACH) & (times < len(traces) - REACH), None] + LAGS]


def mean_spikes_in_noise_levels(hybrid, recording, truth, segment_index=0):
    """Return (units, LAGS, channels) in the spike band."""
    original, added = recording.get_traces(segment_index), added_traces(hybrid, recording, segment_index)
    if not recording.is_filtered():
        original, added = bandpass(original), bandpass(added)
    noise_levels = np.median(np.abs(original - np.median(original, axis=0)), axis=0) / 0.6745
    means = [isolated_snippets(added, truth, unit_id, segment_index).mean(axis=0) for unit_id in truth.unit_ids]
    return np.array(means) / np.where(noise_levels > 1e-6, noise_levels, np.inf)
