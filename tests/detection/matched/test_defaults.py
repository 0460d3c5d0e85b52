"""With no options, each spike counts once: whatever its sign and its phases, and with or without positions."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.detection.matched.summary import shared_parameters

from ..signals import FS, accuracy, as_recording, learn, noise, places, plant

SIZE = 120_000
TIMES = np.arange(700, SIZE - 1000, 811)


def peaks_of(traces, pitch_um=None, **method_kwargs):
    return sa.run_detection(as_recording(traces, pitch_um=pitch_um), method_kwargs=method_kwargs).peaks


def score(peaks, times, tolerance=3):
    return accuracy(np.sort(times), peaks["sample_index"], tolerance)


def two_signs():
    """The first wire has a negative and a positive neuron, the second a positive one, and the third a negative one."""
    traces = noise(SIZE, 3)
    for lag, amplitudes in enumerate(([200, 0, 0], [-120, 0, 0], [0, -120, 0], [0, 0, 200])):
        plant(traces, TIMES + 200 * lag, amplitudes)
    return traces


def test_spikes_of_either_sign_are_found_once_at_their_largest_phase():
    peaks = peaks_of(two_signs())
    assert score(peaks[peaks["amplitude"] < 0], np.r_[TIMES, TIMES + 600]) > 0.98
    assert score(peaks[peaks["amplitude"] > 0], np.r_[TIMES + 200, TIMES + 400]) > 0.98


def test_a_later_phase_is_the_peak_if_it_is_the_largest():
    assert score(peaks_of(plant(plant(noise(SIZE), TIMES, [-150]), TIMES + 24, [135])), TIMES + 24) > 0.98


def test_the_rarer_sign_is_expected_only_where_it_has_a_neuron():
    assert learn(as_recording(two_signs())).expected_signs == {"neg": ["ch0", "ch1", "ch2"], "pos": ["ch0", "ch1"]}


def test_a_few_clear_spikes_of_an_unexpected_sign_are_found_too():
    traces = plant(plant(noise(SIZE), TIMES, [150]), TIMES[:3] + 400, [-120])
    assert learn(as_recording(traces)).expected_signs["pos"] == []
    peaks = peaks_of(traces)
    assert score(peaks[peaks["amplitude"] > 0], TIMES[:3] + 400) == 1


def test_negative_spikes_get_no_more_false_peaks_than_with_their_sign_given():
    traces = plant(noise(4 * SIZE, 4), np.arange(700, 4 * SIZE - 500, 811), [90, 60, 0, 0])
    counts = {sign: len(peaks_of(traces, 20, peak_sign=sign, detect_threshold=4)) for sign in ("auto", "neg", "both")}
    assert counts["auto"] <= counts["neg"] + 2 < counts["both"] - 3


@pytest.mark.parametrize("pitch_um", [None, 20])
@pytest.mark.parametrize("has_spikes", [True, False])
def test_a_recording_and_its_negative_give_the_same_spikes(pitch_um, has_spikes):
    traces = two_signs() if has_spikes else noise(SIZE, 3)
    peaks, inverted = (peaks_of(sign * traces, pitch_um, detect_threshold=4) for sign in (1, -1))
    assert len(peaks) > 5
    assert places(inverted) == places(peaks)
    np.testing.assert_array_equal(inverted["amplitude"], -peaks["amplitude"])


def test_several_recordings_are_searched_for_the_signs_of_all():
    only_negative = plant(noise(SIZE, 3, seed=1), TIMES, [150, 0, 0])
    recordings = [as_recording(traces) for traces in (two_signs(), only_negative, noise(SIZE, 3, seed=2))]
    shared = shared_parameters([learn(recording) for recording in recordings])
    for recording in recordings:
        assert learn(recording, **shared).expected_signs == {"neg": ["ch0", "ch1", "ch2"], "pos": ["ch0", "ch1"]}


@pytest.mark.parametrize(
    ("order", "band_hz", "size"), [(4, (300, 6000), 400), (2, (600, 3000), 900), (6, (250, 5000), -300)]
)
def test_the_later_phases_that_a_causal_filter_makes_are_no_spikes(order, band_hz, size):
    white = np.random.default_rng(0).normal(0, 10, (SIZE, 2))
    traces = sosfilt(butter(order, band_hz, "band", fs=FS, output="sos"), plant(white, TIMES, [size, size / 2]), axis=0)
    assert score(peaks_of(traces), TIMES, tolerance=30) > 0.97


def test_without_positions_the_wires_of_a_tetrode_count_a_spike_once():
    """The wires are not next to each other in the file, and a fifth has a neuron that fires a millisecond later."""
    followers = TIMES + np.random.default_rng(0).integers(20, 45, len(TIMES))
    traces = plant(plant(noise(SIZE, 5), TIMES, [80, 200, 0, 120, 40]), followers, [0, 0, 120, 0, 0])
    peaks = peaks_of(traces)
    assert score(peaks[peaks["channel_index"] == 1], TIMES) > 0.98
    assert score(peaks[peaks["channel_index"] != 1], followers) > 0.96


def test_without_positions_a_spike_that_reaches_a_whole_shank_is_not_taken_for_shared_noise():
    traces = plant(noise(SIZE, 16), TIMES, 300 * np.exp(-np.abs(np.arange(16) - 7) * 25 / 100))
    assert score(peaks_of(traces), TIMES) > 0.98


@pytest.mark.parametrize("jitter_ms", [0.7, 3.0])
def test_separate_electrodes_whose_neurons_burst_together_stay_separate(jitter_ms):
    rng, traces = np.random.default_rng(0), noise(SIZE, 4)
    bursts = (np.arange(2000, SIZE - 3000, 6000)[:, None] + 300 * np.arange(8)).ravel()
    trains = [bursts + rng.uniform(-30 * jitter_ms, 30 * jitter_ms, len(bursts)).astype(int) for _ in range(4)]
    for channel, times in enumerate(trains):
        plant(traces, times, 150.0 * (np.arange(4) == channel))
    peaks = peaks_of(traces)
    for channel, times in enumerate(trains):
        assert score(peaks[peaks["channel_index"] == channel], times) > 0.98


def test_groups_without_positions_are_never_linked():
    recording = as_recording(plant(noise(SIZE, 12), TIMES, [200, 150, 0, 0, 0, 0, 180, 90, 0, 0, 0, 0]))
    recording.set_channel_groups(np.arange(12) // 6)
    peaks = sa.run_detection(recording, method_kwargs={"detect_threshold": 6}).peaks
    assert np.bincount(peaks["channel_index"]).tolist() == [len(TIMES), 0, 0, 0, 0, 0, len(TIMES)]


def test_a_neuron_between_two_contacts_keeps_one_of_them():
    peaks = peaks_of(plant(noise(SIZE, 4), TIMES, [40, 120, 120, 40]), 20)
    assert np.bincount(peaks["channel_index"]).max() > 0.97 * len(TIMES)
