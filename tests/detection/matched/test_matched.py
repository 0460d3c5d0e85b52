import numpy as np
import pytest
from scipy.signal import lfilter

import spikeinterface_adswtteo as sa

from ..signals import (
    FS,
    NOISE,
    PLANTED,
    accuracy,
    as_recording,
    assert_planted,
    detect,
    learn,
    noise,
    places,
    plant,
    planted_traces,
)

MATCHED = "adswtteo_matched"


def best_accuracy(recording, method, times, **options):
    runs = (detect(recording, method, detect_threshold=threshold, **options) for threshold in (3.5, 4, 4.5, 5))
    return max(accuracy(times, peaks["sample_index"], 15) for peaks in runs)


def test_at_its_default_it_beats_a_tuned_threshold_on_faint_spikes_in_correlated_noise():
    times = np.arange(500, 299_000, 997)
    traces = noise(300_000, 4) + lfilter([0.35], [1, -0.8], noise(300_000, 1, seed=1), axis=0)
    plant(traces, times[::2], [90, 60, 25, 10])
    plant(traces, times[1::2], [8, 20, 45, 55])
    recording = as_recording(traces, pitch_um=15)
    levels = np.median(np.abs(traces), axis=0) / 0.6745
    tuned = best_accuracy(recording, "locally_exclusive", times, noise_levels=levels)
    assert accuracy(times, detect(recording, MATCHED)["sample_index"], 15) > max(tuned + 0.1, 0.9)


def test_every_spike_of_a_burst_is_found():
    times = (PLANTED[::2, None] + [0, 45, 110, 170]).ravel()
    assert_planted(detect(as_recording(plant(noise(), times, [150])), MATCHED, detect_threshold=5), 0, times)


def test_a_huge_spike_has_no_side_lobes_and_no_echoes():
    amplitudes = 1000 * np.exp(-np.abs(np.arange(12) - 3) * 20 / 30)
    recording = sa.fast_bandpass(as_recording(plant(noise(num_channels=12), PLANTED, amplitudes), pitch_um=20))
    peaks = detect(recording, MATCHED, detect_threshold=5)
    assert_planted(peaks, 3)
    assert len(peaks) == len(PLANTED)


@pytest.mark.parametrize("second_phase", [0.3, 0.6])
def test_a_biphasic_spike_is_one_peak_on_its_first_phase_if_both_signs_are_given(second_phase):
    traces = plant(plant(noise(), PLANTED, [-150]), PLANTED + 24, [150 * second_phase + 45])
    assert_planted(detect(as_recording(traces), MATCHED, peak_sign="both", detect_threshold=5), 0)


def test_a_large_spike_of_a_shape_never_seen_is_found():
    traces = planted_traces((0.0, 200.0))
    traces[1000, 0] = -9 * NOISE
    assert (0, 1000, 0) in places(detect(as_recording(traces), MATCHED))


@pytest.mark.parametrize("common_share", [0, 3])
def test_noise_alone_gives_a_generic_shape_and_few_peaks(common_share):
    recording = as_recording(noise(150_000, 8) + common_share * noise(150_000, 1, seed=1), pitch_um=20)
    assert learn(recording).is_generic
    assert len(detect(recording, MATCHED)) < 0.1 * 8 * 5


def test_the_generic_shape_finds_spikes():
    recording = as_recording(plant(noise(), PLANTED[:5], [120]))
    assert learn(recording).num_clear_spikes == 5
    assert_planted(detect(recording, MATCHED, detect_threshold=6), 0, PLANTED[:5])


def test_the_learned_shape_is_the_planted_one():
    learned = learn(as_recording(planted_traces([200.0])))
    planted = plant(np.zeros((200, 1)), [100], [1.0])[100 + np.round(learned.times_ms * FS / 1000).astype(int), 0]
    assert not learned.is_generic
    assert learned.num_clear_spikes == len(PLANTED)
    np.testing.assert_allclose(learned.shapes.mean(axis=0), planted, atol=0.06)


def test_the_radius_follows_the_probe_unless_it_is_turned_off():
    recording = as_recording(planted_traces(), pitch_um=20)
    assert len(detect(recording, MATCHED, detect_threshold=7)) == len(PLANTED)
    assert len(detect(recording, MATCHED, detect_threshold=7, radius_um=None)) == 2 * len(PLANTED)


@pytest.mark.parametrize("fs", [24_414.0625, 12_345.0])
def test_blocks_of_uneven_size_give_the_same_peaks_in_any_chunks(fs):
    times = np.arange(300, 59_900, 487)
    recording = as_recording(plant(noise(60_001, 2, fs=fs), times, [150, 80], fs), pitch_um=20, fs=fs)
    whole = detect(recording, MATCHED, {"chunk_size": 10**6}, with_features=True)
    assert accuracy(times, whole["sample_index"], 2) > 0.98
    for job_kwargs in ({"chunk_duration": "1s"}, {"chunk_size": 4999}):
        np.testing.assert_array_equal(detect(recording, MATCHED, job_kwargs, with_features=True), whole)
