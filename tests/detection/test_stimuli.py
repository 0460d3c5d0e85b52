"""Stimuli at known times, and the warning about those whose times are not given."""

import pickle

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.detect import _pair_stimulus_files
from spikeinterface_adswtteo.io.stimuli import read_stimuli

from .signals import FS, NOISE, as_recording, detect, noise, places, plant

ONSETS = 3000 + 1500 * np.arange(20) + np.random.default_rng(0).integers(0, 300, 20)
RESPONSES = ONSETS + 90  # They come at exactly 3 ms, so an average of the stimuli would hold them.
SIZE = 36_000
GAINS = 1 / (1 + 4 * np.arange(5))


def stimulated(gains=(1.0,), phases=(-2000, 2000), tail=0.0, onsets=ONSETS, rail=np.inf):
    """Return wide-band traces with pulses of 0.8 ms, and a response to each on the first channel."""
    traces = noise(SIZE, len(gains)) + 300 * np.sin(np.arange(SIZE) / 700)[:, None]
    plant(traces, onsets + 90, 12 * NOISE * np.eye(len(gains))[0])
    artefact = np.append(np.repeat(phases, 24 // len(phases)), tail * np.exp(-np.arange(600) / 30))
    for onset in onsets:
        traces[onset : onset + len(artefact)] += np.outer(artefact, gains)
    return traces.clip(-rail, rail)


def run(recording, times_s=ONSETS / FS, method="adswtteo_matched"):
    return sa.run_detection(recording, method, {"detect_threshold": 5.5}, stimulus_times=times_s)


def assert_only_responses(detection, responses=RESPONSES):
    assert len(detection.peaks) == len(responses)
    assert np.abs(detection.peaks["sample_index"] - responses).max() <= 2


@pytest.mark.parametrize("gains", [(1.0,), GAINS], ids=["wire", "array"])
def test_the_responses_remain_and_each_stimulus_is_one_short_stretch(method, gains):
    detection = run(as_recording(stimulated(gains, tail=1500), pitch_um=200), method=method)
    assert_only_responses(detection)
    assert detection.peaks["amplitude"].mean() == pytest.approx(-11 * NOISE, rel=0.1)
    assert detection.detector.noise_levels == pytest.approx(0.95 * NOISE, rel=0.06)
    assert detection.left_out["channel_index"].tolist() == [-1] * len(ONSETS)
    assert np.all((detection.left_out["start"] <= ONSETS) & (detection.left_out["stop"] >= ONSETS + 24))
    assert np.all(detection.left_out["stop"] - detection.left_out["start"] < 42)


def test_no_template_is_learned_from_the_stimuli():
    assert run(as_recording(stimulated())).detector.matched_filter.num_clear_spikes == len(RESPONSES)


@pytest.mark.parametrize("errors_ms", [-1.5, 1.5, np.linspace(-1, 1, 20)], ids=["early", "late", "rounded"])
def test_times_may_be_a_little_off(errors_ms):
    assert_only_responses(run(as_recording(stimulated()), ONSETS / FS + np.divide(errors_ms, 1000)))


def test_the_ringing_of_an_earlier_filter_is_removed():
    filtered = sa.fast_bandpass(as_recording(stimulated(phases=(-2000,))))
    assert_only_responses(run(as_recording(filtered.get_traces() + 2048)))


def test_a_faint_pulse_is_left_out_too():
    assert_only_responses(run(as_recording(stimulated(phases=(-60, 60)))))


def test_the_edges_of_an_earlier_blank_are_left_out_too():
    traces = stimulated()
    traces[ONSETS[:, None] + np.arange(-6, 60)] = 0
    assert_only_responses(run(as_recording(traces)))


def test_a_long_pulse_is_followed_to_its_end():
    traces = noise(SIZE) + 300 * np.sin(np.arange(SIZE) / 700)[:, None]
    for onset in ONSETS:
        traces[onset : onset + 150] += 800
    assert_only_responses(run(as_recording(plant(traces, ONSETS + 240, [120]))), ONSETS + 240)


def test_responses_between_the_pulses_of_a_train_are_found(method):
    onsets = np.arange(3000, 30_000, 300)
    assert_only_responses(run(as_recording(stimulated(tail=500, onsets=onsets)), onsets / FS, method), onsets + 90)


def test_a_channel_that_stays_saturated_does_not_hide_the_others():
    traces = stimulated(GAINS)
    for onset in ONSETS:
        traces[onset : onset + 600, 3] = 5000
    detection = run(as_recording(traces, pitch_um=200))
    assert_only_responses(detection)
    own = detection.left_out[detection.left_out["channel_index"] >= 0]
    assert own["channel_index"].tolist() == [3] * len(ONSETS)
    assert np.all((own["stop"] >= ONSETS + 600) & (own["stop"] < ONSETS + 615))


def test_an_interval_is_left_out_of_the_peaks_and_the_noise(method):
    traces = plant(noise(SIZE), ONSETS, [120])
    traces[:24_000] *= 2
    detection = run(as_recording(traces), [(0, 0.8)], method)
    assert detection.left_out.tolist() == [(0, 0, 24_000, -1)]
    assert detection.detector.noise_levels == pytest.approx(NOISE, rel=0.06)
    assert_only_responses(detection, ONSETS[ONSETS > 24_000])


def test_the_cleaned_recording_is_the_same_in_chunks_and_after_reloading(tmp_path):
    raw = as_recording(stimulated(GAINS[:2], tail=1500, rail=1000).astype("int16"))
    detection = run(raw.save(folder=tmp_path / "raw", verbose=False), np.append(ONSETS, [0, SIZE - 1]) / FS)
    cleaned, whole = detection.recording, detection.recording.get_traces()
    chunks = [cleaned.get_traces(0, start, start + 1000, channel_ids=["ch1"]) for start in range(0, SIZE, 1000)]
    np.testing.assert_allclose(np.concatenate(chunks), whole[:, 1:], atol=0.01)
    cleaned.dump_to_json(tmp_path / "cleaned.json")
    np.testing.assert_array_equal(si.load(tmp_path / "cleaned.json").get_traces(), whole)
    reloaded = pickle.loads(pickle.dumps(cleaned))
    assert places(detect(reloaded, "adswtteo_matched", detect_threshold=5.5)) == places(detection.peaks)


def test_times_at_which_there_is_no_artefact_give_a_warning():
    with pytest.warns(sa.SignalWarning, match="No artefact lies within 2 ms"):
        assert_only_responses(run(as_recording(stimulated(phases=(0,)))))


def two_segments():
    recording = as_recording(stimulated(), stimulated())
    recording.shift_times(100, segment_index=1)
    return recording


@pytest.mark.parametrize(
    "columns",
    [
        {"time_s": np.tile(ONSETS, 2) / FS, "segment_index": np.repeat([0, 1], 20)},
        {"clock_time_s": np.append(ONSETS / FS, ONSETS / FS + 100)},
    ],
)
def test_the_times_of_several_segments(columns):
    assert_only_responses(run(two_segments(), pd.DataFrame(columns)), np.tile(RESPONSES, 2))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time_s\n0.5\n0.1\n0.5\n", [(3000, 3000), (15_000, 15_000)]),
        ("Rat 3\n\ncurrent (uA);Time (ms)\n20;100,5\n;\n40;500\n", [(3015, 3015), (15_000, 15_000)]),
        ("time_s,duration_ms\n0.1,\n0.5,10\n", [(3000, 3000), (15_000, 15_300)]),
        ("start_s,stop_s\n0.1,0.2\n1.1,99\n", [(3000, 6000), (33_000, SIZE)]),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, expected):
    (tmp_path / "stimuli.csv").write_text(text)
    stimuli = read_stimuli(tmp_path / "stimuli.csv", as_recording(np.zeros((SIZE, 1))))
    assert stimuli[["start", "stop"]].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1\n0.2\n", "needs a column time_s.*no header"),
        ("time\n0.1\n0.2\n", "needs a column time_s.*'time'"),
        ("time_s,segment_index\n0.1,0\nO.2,0\n0.3,0\n0.4,0\n", "'O.2' on line 3"),
        ("time_s,segment_index\n0.1,0\n,1\n", "Row 2 .* has no time"),
        ("pulse,time_s\n1,0.1\n2,0.2\nTotal,0.3\n", "'Total' .* is a summary"),
        ("time_s\n0.1\n", "2 segments.*segment_index.*clock_time_s"),
        ("time_s,segment_index\n0.1,2\n", "from 0 to 1"),
        ("time_s,segment_index\n100.1,1\n-1,0\n", "2 times outside the recording: 100.1, -1 s.*clock_time_s"),
        ("clock_time_s\n50\n", "1 time outside the recording.*100 to 101.19"),
        ("start_s,stop_s\n0.2,0.1\n", "stops before it starts"),
        ("start_s,stop\n0.1,0.2\n", "'stop' .* states no unit"),
    ],
)
def test_faulty_tables_are_refused(tmp_path, text, message):
    (tmp_path / "stimuli.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        run(two_segments(), tmp_path / "stimuli.csv")


@pytest.mark.usefixtures("without_pictures")
def test_an_experiment_has_times_for_each_recording_and_notices_new_ones(tmp_path):
    recordings = {"quiet": as_recording(plant(noise(SIZE), ONSETS, [120])), "evoked": as_recording(stimulated())}
    options = {"method": "adswtteo", "method_kwargs": {"detect_threshold": 5.5}, "start_s": 0.2}
    with pytest.raises(ValueError, match=r"evoked: .* outside the recording"):
        sa.detect_recordings(recordings, tmp_path / "out", stimulus_times={"evoked": [100]}, **options)
    with pytest.raises(ValueError, match="names evokd, but the recordings are quiet, evoked"):
        sa.detect_recordings(recordings, tmp_path / "out", stimulus_times={"evokd": [0.1]}, **options)
    assert not (tmp_path / "out").exists()

    sa.detect_recordings(recordings, tmp_path / "out", stimulus_times={"evoked": ONSETS[:-1] / FS}, **options)
    result = sa.detect_recordings(recordings, tmp_path / "out", stimulus_times={"evoked": ONSETS / FS}, **options)
    assert np.abs(result.peaks["evoked"]["sample_index"] - (RESPONSES[ONSETS > 6000] - 6000)).max() <= 2
    assert result.summary["left_out_s"].tolist() == pytest.approx([0, 18 * 0.0011], abs=0.002)


def test_times_that_name_no_segment_lie_in_the_chosen_one():
    recording = as_recording(noise(SIZE), stimulated())
    result = sa.detect_recordings(
        recording, segment=1, stimulus_times=ONSETS / FS, method_kwargs={"detect_threshold": 5.5}
    )
    (peaks,) = result.peaks.values()
    np.testing.assert_allclose(peaks["sample_index"], RESPONSES, atol=2)


def test_the_command_pairs_tables_with_paths():
    assert _pair_stimulus_files(["a", "b"], ["all.csv"]) == "all.csv"
    assert _pair_stimulus_files(["a", "b"], ["none", "b.csv"]) == {"a": None, "b": "b.csv"}
    with pytest.raises(ValueError, match="once for each PATH"):
        _pair_stimulus_files(["a", "b", "c"], ["a.csv", "b.csv"])


@pytest.mark.parametrize(
    ("onsets", "gains", "is_rounded", "reason"),
    [
        (ONSETS, (1.0,), False, "with steep edges"),
        (np.arange(1000, SIZE, 3000), (1.0,), True, "at exact intervals"),
        (ONSETS, GAINS, True, "reach further than 400 um"),
    ],
)
def test_pulses_without_times_give_a_warning(method, onsets, gains, is_rounded, reason):
    traces = noise(SIZE, len(gains))
    if is_rounded:
        plant(traces, onsets, 600 * np.array(gains))
    else:
        traces[onsets[:, None] + np.arange(12), 0] += np.repeat([-600, 600], 6)
    with pytest.warns(sa.SignalWarning, match=f"{reason}.*stimulus_times"):
        detect(as_recording(traces, pitch_um=200), method)


def test_a_large_regular_neuron_gives_no_warning(method):
    times = np.cumsum(np.random.default_rng(0).normal(600, 12, 55)).astype(int)
    assert sa.run_detection(as_recording(plant(noise(SIZE), times, [600])), method).warnings == []


def test_a_pulse_that_is_found_without_its_time_is_one_stretch():
    traces = stimulated(1 / (1 + np.arange(16)), phases=(-25_000, 25_000), tail=3000)
    with pytest.warns(sa.SignalWarning, match="stimulus_times"):
        detection = sa.run_detection(as_recording(traces, pitch_um=200))
    assert detection.left_out["channel_index"].tolist() == [-1] * len(ONSETS)
