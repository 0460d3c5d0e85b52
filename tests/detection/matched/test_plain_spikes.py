"""A large neuron is found once for each spike, whatever its electrode, sampling rate, width, reach and firing."""

import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.preprocessing import bandpass_filter

import spikeinterface_adswtteo as sa

from ..signals import NOISE, accuracy, as_recording, detect, noise, plant

MATCHED = "adswtteo_matched"
DURATION_S = 4
SITES_UM = [
    np.zeros((1, 2)),
    np.array([[0, 0], [0, 15], [15, 0], [15, 15.0]]),
    np.c_[np.zeros(16), 25.0 * np.arange(16)],
    np.array([(site % 5 * 42, site // 5 * 42) for site in range(25)], float),
]
TIMES = np.arange(700, 119_500, 811)

pytestmark = pytest.mark.filterwarnings("ignore:.*will not be saved")


def draw_neuron(rng):
    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    fs, sites = rng.choice([10_000, 20_000, 30_000]), SITES_UM[rng.integers(len(SITES_UM))]
    width, sign = log_uniform(0.7, 3.5), rng.choice([-1, 1])
    if rng.random() < 0.5:
        intervals = rng.normal(1, 0.08, (8, round(log_uniform(4, 25)))) / min(log_uniform(100, 600), 500 / width)
        times_s = (0.05 + 0.45 * np.arange(8)[:, None] + intervals.cumsum(axis=1)).ravel()
    else:
        times_s = 0.05 + np.cumsum(0.003 * width + rng.exponential(1 / log_uniform(15, 120), 600))
        times_s = times_s[times_s < DURATION_S - 0.05]
    return simulate_neuron(rng, fs, sites, width, times_s, log_uniform(20, 200), sign * log_uniform(18, 120))


def simulate_neuron(rng, fs, sites, width, times_s, decay_um, amplitude):
    """Return a band-passed recording of one neuron, its spike times, and a tolerance in samples."""
    signal = np.zeros(DURATION_S * fs)
    for time_s in times_s:
        samples = round(time_s * fs) + np.arange(-fs // 100, fs // 100)
        ms = (samples / fs - time_s) * 1000 / width
        signal[samples] += rng.normal(1, 0.05) * (np.exp(-30 * ms**2) - 0.3 * np.exp(-5.5 * (ms - 0.45) ** 2))
    gains = np.exp(-np.linalg.norm(sites - sites[rng.integers(len(sites))], axis=1) / decay_um)
    traces = rng.standard_normal((len(signal), len(sites))) + amplitude * np.outer(signal, gains)
    recording = si.NumpyRecording([traces.astype("float32")], float(fs))
    recording.set_dummy_probe_from_locations(sites)
    filtered = sa.fast_bandpass(recording, 300, min(6000, 0.45 * fs))
    return filtered, np.round(times_s * fs).astype(int), 4e-4 * max(width, 1) * fs


def assert_found_once_each(recording, times, tolerance):
    found = detect(recording, MATCHED)["sample_index"]
    num_hits = np.sum(np.abs(times[:, None] - found).min(axis=1) <= tolerance)
    assert num_hits >= 0.95 * len(times)
    assert len(found) - num_hits <= 0.05 * len(times) + 0.1 * recording.get_num_channels() * DURATION_S


@pytest.mark.parametrize("seed", range(16))
def test_a_large_neuron_is_found_once_for_each_spike(seed):
    assert_found_once_each(*draw_neuron(np.random.default_rng(seed)))


@pytest.mark.parametrize(
    ("fs", "width", "burst_size", "decay_um", "amplitude"),
    [(10_000, 3.0, 45, 40, -70), (40_000, 0.7, 10, 150, -14)],
    ids=["wide spikes fill a block", "narrow spikes are rarely isolated"],
)
def test_a_dense_burst_is_found_once_for_each_spike(fs, width, burst_size, decay_um, amplitude):
    rng = np.random.default_rng(0)
    intervals = rng.normal(1, 0.08, (6, burst_size)) / (200 if width > 1 else 300)
    times_s = (0.05 + 0.65 * np.arange(6)[:, None] + intervals.cumsum(axis=1)).ravel()
    assert_found_once_each(*simulate_neuron(rng, fs, SITES_UM[2], width, times_s, decay_um, amplitude))


def one_neuron(num_channels=8, size=120.0):
    amplitudes = size * np.exp(-np.abs(np.arange(num_channels) - 2) / 1.3)
    return plant(noise(120_000, num_channels), TIMES, amplitudes).astype("float32")


def test_a_signal_that_hardly_falls_off_is_removed_with_a_warning():
    traces = plant(noise(120_000, 32), TIMES, 200 * np.exp(-np.abs(np.arange(32) - 16) / 60))
    with pytest.warns(sa.SignalWarning, match="common to most channels"):
        detect(as_recording(traces, pitch_um=10), MATCHED)


def test_single_counts_in_a_silent_stretch_are_not_named_as_positive_spikes():
    traces = plant(noise(150_000), np.arange(40_000, 149_000, 3000), [150])
    traces[:30_000] *= 0.05
    traces[500:30_000:500] += 20
    assert sa.run_detection(as_recording(traces), MATCHED, {"peak_sign": "neg"}).warnings == []


def test_channels_with_spikes_of_the_other_sign_than_the_given_one_are_named():
    traces = plant(plant(noise(120_000, 3), TIMES, [150, 0, 0]), TIMES + 300, [0, -150, 0])
    with pytest.warns(sa.SignalWarning, match="positive on channels ch1, so.*leave peak_sign out"):
        detect(as_recording(traces), MATCHED, peak_sign="neg")


def test_a_contact_with_glitches_is_named():
    traces = plant(one_neuron(12), TIMES[::3] + 400, 150.0 * (np.arange(12) == 10))
    with pytest.warns(sa.SignalWarning, match="channels ch10 do not appear on the contacts next to them"):
        detect(as_recording(traces, pitch_um=6), MATCHED)


def test_noise_of_under_one_count_is_not_a_flat_channel():
    counts = np.round(one_neuron() / NOISE * 0.8).astype("int16")
    peaks = detect(bandpass_filter(as_recording(counts, pitch_um=20)), MATCHED)
    assert accuracy(TIMES, peaks["sample_index"], 5) > 0.95


@pytest.mark.parametrize("band_pass", [sa.fast_bandpass, bandpass_filter])
@pytest.mark.parametrize("kind", ["joins", "lost packets"])
def test_jumps_in_the_raw_traces_are_left_out(kind, band_pass):
    rng, traces, jumps = np.random.default_rng(0), one_neuron(), TIMES[8::12] + 400
    if kind == "joins":
        trials = [part + rng.normal(0, 300, 8).astype("float32") for part in np.split(traces, jumps)]
        raw = si.concatenate_recordings([as_recording(trial, pitch_um=20) for trial in trials])
    else:
        traces += rng.normal(0, 300, 8).astype("float32")
        traces[jumps[:, None] + np.arange(30)] = 0
        raw = as_recording(traces, pitch_um=20)
    with pytest.warns(sa.SignalWarning, match="Left out"):
        detection = sa.run_detection(band_pass(raw).frame_slice(300, None), MATCHED)
    assert accuracy(TIMES - 300, detection.peaks["sample_index"], 5) > 0.96
    stretches = detection.left_out[detection.left_out["channel_index"] == -1]
    assert all(np.any((stretches["start"] <= jump) & (jump < stretches["stop"])) for jump in jumps - 300)


def test_a_small_spike_on_the_rebound_of_a_large_one_has_no_positive_amplitude():
    traces = plant(plant(noise(120_000), TIMES, [400]), TIMES[::4] + np.arange(len(TIMES[::4])) % 12 + 10, [130])
    assert np.all(detect(as_recording(traces), MATCHED)["amplitude"] < 0)


@pytest.mark.parametrize("pool_engine", ["thread", "process"])
def test_learning_in_several_jobs_gives_the_same_peaks(pool_engine):
    recording = as_recording(one_neuron(), pitch_um=20)
    in_parallel = detect(recording, MATCHED, {"n_jobs": 2, "pool_engine": pool_engine}, with_features=True)
    np.testing.assert_array_equal(in_parallel, detect(recording, MATCHED, with_features=True))


@pytest.mark.usefixtures("uncompiled_sorters")
def test_a_sorting_with_silent_channels_exports_to_phy(tmp_path):
    from spikeinterface.exporters import export_to_phy

    recording = as_recording(one_neuron(), pitch_um=20)
    sorting = sa.detect_spikes(recording, MATCHED, {"detect_threshold": 6})
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False, return_in_uV=False)
    analyzer.compute(["random_spikes", "templates"])
    with pytest.warns(UserWarning, match="Empty units"):
        export_to_phy(analyzer, tmp_path / "phy", compute_pc_features=False, compute_amplitudes=False, verbose=False)
    assert len(np.load(tmp_path / "phy" / "spike_times.npy")) == len(TIMES)


def test_neurons_at_both_ends_of_a_short_probe_are_not_taken_for_a_shared_signal():
    traces, trains = noise(120_000, 16), [TIMES, TIMES + 400]
    for times, main in zip(trains, (0, 15), strict=True):
        plant(traces, times, 300 * np.exp(-np.abs(np.arange(16) - main) * 10 / 120))
    peaks = detect(as_recording(traces, pitch_um=10), MATCHED)
    assert accuracy(np.sort(np.concatenate(trains)), peaks["sample_index"], 5) > 0.97
