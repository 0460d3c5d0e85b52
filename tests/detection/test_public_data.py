"""On recordings that other people made. Skipped where they are absent."""

import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.extractors as se
from scipy.io import loadmat
from scipy.signal import find_peaks
from spikeinterface.preprocessing import bandpass_filter, unsigned_to_signed

import spikeinterface_adswtteo as sa

from .signals import accuracy, as_recording, detect


@pytest.mark.parametrize(
    ("name", "peak_sign", "least"), [("adswtteo", "pos", 0.97), ("adswtteo_matched", "auto", 0.95)]
)
def test_accuracy_on_quirogas_simulation(public_data, name, peak_sign, least):
    stored = loadmat(public_data / "quiroga-easy1-noise01" / "qq.mat", simplify_cells=True)
    peaks = detect(as_recording(stored["data"][:, None], fs=24_000.0), name, peak_sign=peak_sign)
    assert accuracy(stored["spike_times"] + 22, peaks["sample_index"], 12) >= least


def test_every_intracellular_spike_of_hc1_is_found(public_data, method):
    stored = loadmat(public_data / "hc1-d533101" / "harris_d533101_5sec.mat", simplify_cells=True)
    recording = bandpass_filter(unsigned_to_signed(as_recording(stored["data"].T, fs=10_000.0)), freq_max=4500)
    troughs = stored["true_spike_times"].astype(int) - 28
    assert np.abs(troughs[:, None] - detect(recording, method)["sample_index"]).min(axis=1).max() <= 5


@pytest.mark.parametrize("name", ["locust", "openephys-legacy-16ch"])
def test_the_matched_filter_keeps_large_isolated_spikes(public_data, name):
    if name == "locust":
        recording = si.read_binary(public_data / name / "locust_trial_01.raw", 15_000, "int16", 4)
    else:
        recording = se.read_openephys(public_data / name)
    recording = bandpass_filter(recording, dtype="float32")
    detection = sa.run_detection(recording)
    peaks, per_ms = detection.peaks, recording.sampling_frequency / 1000
    is_kept = []
    for channel, trace in enumerate(recording.get_traces().T):
        large, _ = find_peaks(-trace, height=7 * np.median(np.abs(trace)) / 0.6745, distance=3 * per_ms)
        found = peaks["sample_index"][np.isin(peaks["channel_index"], detection.detector.neighbours.of(channel))]
        is_kept += [np.abs(found - time).min() <= 0.5 * per_ms for time in large]
    assert len(is_kept) > 300
    assert np.mean(is_kept) >= 0.98
