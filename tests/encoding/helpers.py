import warnings
from pathlib import Path

import numpy as np
import spikeinterface as si
from scipy.signal import butter, sosfiltfilt

import spikeinterface_adswtteo as sa

DATA = Path(__file__).parent / "data"
KERNEL = np.hanning(18)[1:-1] / np.hanning(18).sum() * 1.1
FIXED = {"rule": "difference", "kernel": KERNEL, "threshold": 1.03}  # Giving every parameter skips the search.
PUBLISHED = {**FIXED, "pad_ends": False}


def waves(num_samples=3000, num_channels=3, phase=0.0):
    """Slow, signed signals with a different scale on each channel."""
    time, channel = np.arange(num_samples)[:, None], np.arange(num_channels)
    return (1 + channel) * (np.sin(time / (40 + 3 * channel) + phase) + 0.5 * np.sin(time / 23.7 + channel))


def eeg_like(num_channels=3, duration_s=30, frequency=250, seed=0):
    """Brown noise from 1 to 40 Hz with a standard deviation of 1, which is as hard to encode as EEG."""
    noise = np.random.default_rng(seed).normal(size=((duration_s + 4) * frequency, num_channels)).cumsum(axis=0)
    signal = sosfiltfilt(butter(4, [1, 40], "band", fs=frequency, output="sos"), noise, axis=0)
    signal = signal[2 * frequency : -2 * frequency]
    return signal / signal.std(axis=0)


def real_eeg(public_data, name):
    """Return a BrainVision file's traces from 1 to 40 Hz, with its epochs joined, and their sampling rate."""
    with warnings.catch_warnings(action="ignore"):
        recording = sa.read_recording(public_data / "eeg-brainvision" / f"{name}.vhdr")
    traces = np.vstack([recording.get_traces(index) for index in range(recording.get_num_segments())])
    band = butter(4, [1, 40], "band", fs=recording.sampling_frequency, output="sos")
    return sosfiltfilt(band, traces.astype(float), axis=0), recording.sampling_frequency


def recording_of(*segments, frequency=1000.0, **options):
    return si.NumpyRecording(
        [np.asarray(segment).reshape(len(segment), -1) for segment in segments], frequency, **options
    )


def two_segments():
    return recording_of(waves(3001), waves(1203, phase=1), t_starts=[5.0, 60.5], channel_ids=["a", "c", "b"])


def modulated_sorting(frequency=30_000.0, duration_s=40):
    """Units "fast" and "slow" fire in alternate stretches of 2 s, and "silent" never."""
    samples = np.sort(np.random.default_rng(0).integers(0, int(duration_s * frequency), 60 * duration_s))
    is_on = samples // (2 * frequency) % 2 == 0
    trains = {"fast": samples[is_on], "slow": samples[~is_on][::4], "silent": samples[:0]}
    return si.NumpySorting.from_unit_dict(trains, frequency)


def snr_db(signal, decoded, rows=slice(None)):
    signal, decoded = (np.asarray(array, dtype=float)[rows] for array in (signal, decoded))
    return 10 * np.log10(signal.var(axis=0) / np.mean((signal - decoded) ** 2, axis=0))


def decoded_traces(encoded):
    """Return the decoded segments, joined end to end."""
    decoded = sa.decode(encoded)
    return np.concatenate([decoded.get_traces(index) for index in range(decoded.get_num_segments())])


def parameters_of(encoded):
    return encoded.get_annotation("adswtteo_encoding")["parameters"]


def histogram(sorting, num_samples, segment_index=0):
    """Spike counts as (samples, units), by way of SpikeInterface's spike vector."""
    spikes = sorting.to_spike_vector(concatenated=False)[segment_index]
    counts = np.zeros((num_samples, sorting.get_num_units()))
    np.add.at(counts, (spikes["sample_index"], spikes["unit_index"]), 1)
    return counts


def same_spikes(first, second):
    assert first.count_total_num_spikes() > 0
    return np.array_equal(first.to_spike_vector(), second.to_spike_vector())
