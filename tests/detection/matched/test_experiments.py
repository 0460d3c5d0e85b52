"""What real experiments do to the traces: collisions, references, artefacts and changing noise."""

import numpy as np
import pytest
import spikeinterface as si
from scipy.signal import butter, sosfiltfilt
from spikeinterface.preprocessing import common_reference, remove_artifacts

import spikeinterface_adswtteo as sa

from ..signals import FS, NOISE, accuracy, as_recording, detect, learn, noise, plant

MATCHED = "adswtteo_matched"
SIZE = 120_000
TIMES = np.arange(700, SIZE - 500, 811)

pytestmark = pytest.mark.filterwarnings("ignore:.*will not be saved")


def cell(num_channels, main, amplitude=120.0):
    return amplitude * np.exp(-np.abs(np.arange(num_channels) - main) / 1.3)


def one_cell(num_channels):
    return plant(noise(SIZE, num_channels), TIMES, cell(num_channels, num_channels // 3)).astype("float32")


def score(peaks, times=TIMES):
    return accuracy(np.sort(times), peaks["sample_index"], 5)


def run(traces, pitch_um=20, chunk_size=30_000):
    recording = sa.fast_bandpass(as_recording(traces, pitch_um=pitch_um))
    return sa.run_detection(recording, MATCHED, job_kwargs={"chunk_size": chunk_size})


def is_inside(samples, starts, size):
    return np.any((samples[:, None] >= starts) & (samples[:, None] < starts + size), axis=1)


def test_both_spikes_of_a_collision_are_found_unless_a_sweep_is_given():
    second = TIMES + np.where(np.arange(len(TIMES)) % 8 == 0, np.arange(len(TIMES)) % 25 - 12, 400)
    traces = plant(plant(noise(SIZE, 8), TIMES, cell(8, 2, 180)), second, cell(8, 4))
    recording = as_recording(traces, pitch_um=20)
    assert score(detect(recording, MATCHED), np.r_[TIMES, second]) > 0.965  # 0.935 with every collision lost
    assert np.diff(detect(recording, MATCHED, exclude_sweep_ms=0.5)["sample_index"]).min() > 14


def test_a_spike_with_a_far_and_late_second_trough_counts_once():
    traces = plant(plant(noise(SIZE, 12), TIMES, cell(12, 2, 250)), TIMES + 12, cell(12, 8, 90))
    assert score(detect(as_recording(traces, pitch_um=20), MATCHED)) > 0.97


@pytest.mark.parametrize(
    ("pitch_um", "reference"),
    [(20, {}), (300, {}), (None, {}), (20, {"reference": "local", "local_radius": (30, 70), "min_local_neighbors": 1})],
    ids=["probe", "far wires", "no probe", "local"],
)
@pytest.mark.parametrize("peak_sign", ["neg", "both", "auto"])
@pytest.mark.filterwarnings("ignore:Most large spikes are positive")  # On a probe, the copy is as large as a spike.
def test_a_spikes_inverted_copy_gives_no_peaks(pitch_um, reference, peak_sign):
    amplitudes = cell(6, 1, 400) if pitch_um == 20 else 400 * (np.arange(6) == 1)
    recording = as_recording(plant(noise(SIZE, 6), TIMES, amplitudes).astype("float32"), pitch_um=pitch_um)
    assert (
        score(detect(common_reference(recording, operator="average", **reference), MATCHED, peak_sign=peak_sign)) > 0.97
    )


def test_the_threshold_rises_above_distant_cells_and_stays_low_without_them():
    rng = np.random.default_rng(0)
    clean = plant(noise(4 * SIZE), np.arange(700, 4 * SIZE - 500, 811), [55])
    crowded = noise(4 * SIZE)
    for amplitude in (10, 15, 20, 25, 30, 35):
        plant(crowded, rng.integers(4 * SIZE, size=int(1.5e5 * np.exp(-amplitude / 6))), [amplitude])
    plant(crowded, np.arange(700, 4 * SIZE - 500, 811), [140])
    low, high = (learn(as_recording(traces)) for traces in (clean, crowded))
    assert low.detect_threshold < 4.5 < 4.8 < high.detect_threshold
    given = learn(as_recording(clean), detect_threshold=6)
    assert (given.detect_threshold, given.threshold_source) == (6, "given")


@pytest.mark.parametrize("num_channels", [1, 8])
def test_noise_alone_gives_under_a_tenth_of_a_peak_a_second(num_channels):
    traces = noise(24 * SIZE // num_channels, num_channels)
    assert len(detect(as_recording(traces, pitch_um=20), MATCHED)) < 0.1 * traces.size / FS


@pytest.mark.parametrize(
    "gains",
    [
        np.geomspace(0.6, 1.8, SIZE)[:, None],
        np.where(np.arange(SIZE) > 50_500, 2.0, 1.0)[:, None],
        np.where((np.arange(SIZE)[:, None] % 30_000 > 22_300) & (np.arange(8) == 6), 4.0, 1.0),
        np.where(np.arange(SIZE) % 12_000 < 1000, 2.0, 1.0)[:, None],
    ],
    ids=["growing", "a step", "one channel", "short bouts"],
)
def test_changing_noise_is_followed(gains):
    traces = plant(noise(SIZE, 8) * gains, TIMES, cell(8, 2, 160))
    assert score(detect(as_recording(traces, pitch_um=20), MATCHED)) > 0.93


def test_noise_that_emerges_from_the_amplifiers_limit_gives_no_peaks():
    white = np.random.default_rng(0).normal(0, NOISE, (SIZE, 4))
    clipped = np.maximum(white + np.minimum(np.linspace(-60, 900, SIZE), 100)[:, None], 0)
    assert len(run(clipped.astype("float32"), pitch_um=200).peaks) <= 5


def test_a_noisier_segment_gives_no_more_false_peaks():
    recording = as_recording(one_cell(4), 3 * noise(SIZE // 2, 4, seed=1).astype("float32"), pitch_um=20)
    peaks = detect(recording, MATCHED)
    assert score(peaks[peaks["segment_index"] == 0]) > 0.98
    assert np.sum(peaks["segment_index"] == 1) <= 2


def test_spikes_are_found_under_noise_that_a_wide_probe_shares():
    rng = np.random.default_rng(0)
    chewing = sosfiltfilt(butter(2, [300, 2000], "band", fs=FS, output="sos"), rng.normal(0, 15 * NOISE, SIZE))
    shared = chewing * (np.arange(SIZE) % 10_000 < 3000)
    with pytest.warns(sa.SignalWarning, match="removed as shared noise"):
        detection = run((one_cell(24) + shared[:, None] * rng.normal(1, 0.2, 24)).astype("float32"))
    assert score(detection.peaks) > 0.96


@pytest.mark.parametrize(("num_channels", "pitch_um"), [(24, 20), (8, 20), (6, None)])
def test_stimulus_pulses_are_left_out_and_listed(num_channels, pitch_um):
    traces, starts = one_cell(num_channels), TIMES[3::4] + 400
    for start in starts:
        traces[start : start + 12] += np.repeat([-800, 800], 6)[:, None] * np.linspace(0.8, 1.2, num_channels)
    with pytest.warns(UserWarning, match=r"Left out: 0\.11\d to 0\.1[12]\d s"):
        detection = run(traces, pitch_um)
    on_all = detection.left_out[detection.left_out["channel_index"] == -1]
    assert len(on_all) == len(starts)
    assert np.all((on_all["start"] <= starts) & (starts + 12 <= on_all["stop"]))
    assert np.sum(detection.left_out["stop"] - detection.left_out["start"]) < 300 * len(starts)
    assert is_inside(detection.peaks["sample_index"], starts - 200, 400).sum() <= 1
    assert score(detection.peaks[np.isin(detection.peaks["channel_index"], num_channels // 3)]) > 0.97


@pytest.mark.parametrize("channels", [slice(None), slice(5, 6)], ids=["all", "one"])
@pytest.mark.parametrize("kind", ["rail", "loud"])
def test_saturation_has_no_peaks_and_changes_none_elsewhere(kind, channels):
    clean, starts = one_cell(8), np.array([14_000, 58_500, 90_100])
    traces = clean.copy()
    for start in starts:
        traces[start : start + 6000, channels] = 32767 if kind == "rail" else 100 * noise(6000, 1, seed=start)
    with pytest.warns(UserWarning, match="Left out"):
        detection, other_chunks = run(traces), run(traces, chunk_size=7001)
    np.testing.assert_array_equal(other_chunks.left_out, detection.left_out)
    longest = np.sort(detection.left_out[detection.left_out["stop"] - detection.left_out["start"] > 300])
    assert set(longest["channel_index"]) == {-1 if channels == slice(None) else 5}
    peaks = detection.peaks
    is_hit = np.isin(peaks["channel_index"], np.arange(8)[channels])
    assert not is_inside(peaks["sample_index"][is_hit], starts - 100, 6200).any()
    outside = peaks[~is_inside(peaks["sample_index"], starts - 600, 7200)]
    assert score(outside, TIMES[~is_inside(TIMES, starts - 600, 7200)]) > 0.98


def test_detect_peaks_names_the_first_stretches_that_it_leaves_out():
    traces = one_cell(1)
    traces[np.arange(SIZE) % 15_000 > 14_900] = 500
    with pytest.warns(UserWarning, match="Left out") as caught:
        peaks = detect(as_recording(traces), MATCHED, {"chunk_size": 10_000})
    assert "0.49" in str(caught[0].message)
    assert len(caught) == 3
    assert score(peaks) > 0.97


@pytest.mark.parametrize("mode", ["zeros", "linear"])
@pytest.mark.filterwarnings("ignore:No peaks are given inside")  # A ramp that starts on a spike looks like saturation.
def test_spikes_between_short_blanks_are_found_and_nothing_else(mode):
    starts = np.arange(500, SIZE - 500, 230)
    blanked = remove_artifacts(as_recording(one_cell(4), pitch_um=20), [starts], ms_before=0, ms_after=2, mode=mode)
    peaks = detect(blanked, MATCHED)
    clear = peaks[~is_inside(peaks["sample_index"], starts - 15, 90)]
    assert score(clear, TIMES[~is_inside(TIMES, starts - 15, 90)]) > 0.96
    assert len(peaks) <= len(TIMES)


def test_a_detection_holds_what_was_found_out():
    traces = one_cell(2)
    traces[SIZE // 2 :, 1] *= 2
    traces[100_000, 1] = np.nan
    with pytest.warns(UserWarning, match="NaN"):
        detection = sa.run_detection(
            as_recording(traces), MATCHED, {"radius_um": None}, {"n_jobs": 2, "pool_engine": "thread"}
        )
    assert ["ch1" in message for message in detection.warnings] == [True]
    assert detection.parameters["detect_threshold"] == "auto"
    places, levels = detection.noise.sample_indices, detection.noise.levels[:, 1]
    assert np.median(levels[places > SIZE // 2]) / np.median(levels[places < SIZE // 2]) == pytest.approx(2, rel=0.1)
    assert detection.sorting.count_total_num_spikes() == len(detection.peaks) >= len(TIMES)
    assert sa.run_detection(si.generate_recording(durations=[1.0]), "by_channel").noise is None


@pytest.mark.parametrize("pitch_um", [200, None])
def test_a_pulse_is_left_out_behind_a_common_reference_too(pitch_um):
    rng, starts = np.random.default_rng(0), np.arange(5000, 60_000, 9000)
    times = TIMES[(TIMES < 59_000) & ~is_inside(TIMES, starts - 500, 1000)]
    traces = plant(noise(60_000, 48), times, 150.0 * (np.arange(48) == 5))
    for start in starts:
        traces[start : start + 900] += np.exp(-np.arange(900)[:, None] / 150) * rng.normal(3000, 900, 48)
    referenced = sa.fast_common_reference(sa.fast_bandpass(as_recording(traces, pitch_um=pitch_um)))
    with pytest.warns(sa.SignalWarning, match="Left out: 0.16"):
        detection = sa.run_detection(referenced, MATCHED)
    assert score(detection.peaks, times) > 0.97


def test_cells_of_one_shape_keep_their_own_wires():
    cells = {0: [300, 170, 200, 150], 1: [170, 300, 200, 150], 2: [150, 150, 300, 200]}
    traces = noise(SIZE, 4)
    for wire, amplitudes in cells.items():
        plant(traces, TIMES + 250 * wire, amplitudes)
    peaks = detect(as_recording(traces, pitch_um=10), MATCHED)
    for wire in cells:
        assert score(peaks[peaks["channel_index"] == wire], TIMES + 250 * wire) > 0.97


def test_tetrodes_need_only_their_groups():
    recording = as_recording(plant(noise(SIZE, 8), TIMES, [200, 150, 120, 100, 90, 180, 130, 100]))
    recording.set_channel_groups(["a"] * 4 + ["b"] * 4)
    sorting = sa.detect_spikes(recording, MATCHED, {"detect_threshold": 6})
    assert sorting.count_num_spikes_per_unit(outputs="array").tolist() == [len(TIMES), 0, 0, 0, 0, len(TIMES), 0, 0]
    assert sorting.get_property("group").tolist() == ["a"] * 4 + ["b"] * 4
