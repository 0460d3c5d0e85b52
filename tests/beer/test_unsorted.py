"""find_unsorted_spikes, on spikes that were planted at known times."""

import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.core.node_pipeline import base_peak_dtype

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer.unsorted import DetectedSpikes

from .planted import RATE, apart, as_recording, as_sorting, plant, spike_train

A, B, C = apart(200, 150, 100)
FOLLOWER = A[::2]  # This neuron fires in the same sample as every second spike of A, on the other tetrode.
CELLS = [
    (A, [14, 9, 4, 2, 0, 0, 0, 0]),
    (B, [12, 3, 9, 2, 0, 0, 0, 0]),
    (C, [0, 0, 0, 0, 3, 2, 12, 6]),
    (FOLLOWER, [0, 0, 0, 0, 13, 8, 2, 2]),
]


def as_tetrodes(traces):
    recording = as_recording(traces)
    recording.set_channel_groups([0, 0, 0, 0, 1, 1, 1, 1])
    return recording


def assert_are(samples, expected):
    distances = np.abs(samples[:, None] - expected)
    assert np.sum(distances.min(axis=0) <= 2) >= 0.98 * len(expected)
    assert len(samples) <= len(expected) + 3


@pytest.fixture(scope="module")
def detected():
    return DetectedSpikes(as_tetrodes(plant(CELLS)))


@pytest.mark.parametrize("shift", [0, -2000, 10**9])
@pytest.mark.parametrize("missing", range(4))
def test_a_missing_unit_is_returned_whatever_the_lags(detected, missing, shift):
    trains = {unit: times + shift + 7 * unit for unit, (times, _) in enumerate(CELLS) if unit != missing}
    peaks = detected.find_unsorted({unit: times[times >= 0] for unit, times in trains.items()})
    start = max(-shift, 0)
    assert_are(peaks["sample_index"][peaks["sample_index"] > start], CELLS[missing][0][CELLS[missing][0] > start])


def test_units_of_random_times_explain_nothing(detected):
    generator = np.random.default_rng(0)
    junk = {unit: np.sort(generator.integers(100_000, size=500)) for unit in range(20)}
    assert len(detected.find_unsorted(junk)) == len(detected.find_unsorted({})) >= 545


def test_the_spikes_that_a_unit_loses_are_returned(detected):
    trains = {0: A[:120], 1: np.sort(np.r_[B, C]), 2: FOLLOWER, 3: spike_train(0, seed=0)}
    assert_are(detected.find_unsorted(trains)["sample_index"], A[120:])


def test_wide_band_segments():
    traces = plant(CELLS) + 300 * np.sin(np.arange(100_000, dtype="float32") / 200)[:, None]
    halves = [{"a": A, "b": B, "f": FOLLOWER}, {"a": A, "b": B, "f": FOLLOWER, "c": C}]
    sorting = si.NumpySorting.from_unit_dict([{"c": C[:0]} | halves[0], halves[1]], RATE)
    peaks = sa.find_unsorted_spikes(as_tetrodes([traces, traces]), sorting)
    assert peaks.dtype == np.dtype(base_peak_dtype)
    assert_are(peaks["sample_index"][peaks["segment_index"] == 0], C)
    assert np.sum(peaks["segment_index"] == 1) <= 3


def test_a_recording_without_spikes():
    recording = as_recording(plant([(A[:0], [1])], num_samples=5000))
    assert len(sa.find_unsorted_spikes(recording, as_sorting({0: [100, 900]}))) == 0
