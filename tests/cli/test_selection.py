import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.app import app
from spikeinterface_adswtteo.workflows.selection import Selection

RATE = 10_000
SPIKES = np.arange(150, 60_000, 300)
RAW = f"traces.npy --sampling-frequency {RATE} -q"


def run(command_line, exit_code=0):
    result = CliRunner().invoke(app, command_line.split())
    assert result.exit_code == exit_code, result.output
    return result.output


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    traces = np.random.default_rng(0).normal(size=(60_000, 4)).astype("float32")
    for lag, value in enumerate([-8, -25, -8, 5, 4], -1):
        traces[SPIKES + lag, 1:] += value
    np.save("traces.npy", traces)
    return traces


def named_recording(num_segments=1):
    recording = si.NumpyRecording([np.zeros((100, 5))] * num_segments, 100.0, channel_ids=["0", "1", "2", "a,b", "A-4"])
    recording.set_property("channel_name", ["2", "Fz", "Cz", "ref", "ref"])
    return recording


@pytest.mark.parametrize(
    ("choice", "channel_ids"),
    [
        ({"channels": ["A-4, 0"]}, ["0", "A-4"]),
        ({"channels": "name:2"}, ["0"]),
        ({"channels": [1, "id:2"]}, ["1", "2"]),
        ({"channels": ["a,b", "Fz"]}, ["1", "a,b"]),
        ({"channels": ["1..A-4"], "exclude_channels": ["Cz"]}, ["1", "a,b", "A-4"]),
    ],
)
def test_channels_are_chosen_by_id_or_name_and_keep_their_order(choice, channel_ids):
    assert Selection(**choice).apply(named_recording()).recording.channel_ids.tolist() == channel_ids


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"exclude_channels": ["7"]}, "'7' is not a channel.*ids are 0, 1, 2"),
        ({"channels": ["2"]}, "Write id:2 or name:2"),
        ({"channels": ["ref"]}, "name of several"),
        ({"exclude_channels": ["0..A-4"]}, "leaves no channel"),
        ({"start_s": 0.5}, "segment and a number from 0 to 1"),
        ({"segment": 2}, "segment must be at most 1"),
        ({"segment": 1, "start_s": 1}, "lasts 1 s, so the time range contains no samples"),
        ({"start_s": 2, "end_s": 1}, "end_s must be above 2"),
    ],
)
def test_a_choice_that_does_not_fit_is_refused(choice, message):
    with pytest.raises(ValueError, match=message):
        Selection(**choice).apply(named_recording(2))


def test_a_range_past_the_end_stops_there_and_chosen_channels_keep_their_timestamps():
    recording, times = named_recording(), np.r_[0:50, 500:550] / 100
    recording.set_times(times)
    selected = Selection(exclude_channels=[1], start_s=0.2, end_s=5).apply(recording)
    assert selected.facts["time range"].startswith("0.2 to 1 s")
    np.testing.assert_array_equal(sa.fast_bandpass(selected.recording, 1, 20).get_times(), times[20:])


@pytest.mark.usefixtures("traces")
@pytest.mark.usefixtures("without_pictures")
def test_detected_times_count_from_the_start_of_the_range_except_on_the_acquisition_clock():
    output = run(f"detect {RAW} --filtered --detect-threshold 10 --start-s 1.5 --end-s 3 --exclude-channels 1,3")
    assert "count from 1.5 s" in output
    spikes, expected = pd.read_csv("traces_detect/spikes.csv"), SPIKES[(SPIKES > 15_000) & (SPIKES < 30_000)]
    assert set(spikes.channel_id) == {2}
    np.testing.assert_array_equal(spikes.sample_index, expected - 15_000)
    np.testing.assert_allclose(spikes.clock_time_s, expected / RATE)
    assert json.loads(Path("traces_detect/parameters.json").read_text())["time_range"]["start_frame"] == 15_000


@pytest.mark.filterwarnings("ignore:.*max_rate_hz")
@pytest.mark.usefixtures("without_pictures")
def test_encode_takes_only_the_chosen_part(traces):
    run(f"encode {RAW} --method poisson --seed 1 --start-s 5 --channels 1..2")
    expected = sa.poisson_encode(si.NumpyRecording([traces[50_000:, 1:3]], RATE, channel_ids=[1, 2]), seed=1)
    np.testing.assert_array_equal(si.load("traces_encode/sorting").to_spike_vector(), expected.to_spike_vector())
    assert "--start-s is for a recording" in run("encode traces_encode --start-s 1", exit_code=1)


@pytest.mark.parametrize("truth", ["--truth times.npy", "--truth trace.npy --truth-kind juxta", "--juxta-channel 3"])
@pytest.mark.usefixtures("without_pictures")
def test_beer_cuts_the_truth_and_the_sortings_to_the_range(traces, truth):
    np.save("times.npy", SPIKES)
    np.save("trace.npy", traces[:, 3])
    np.save("half.npy", SPIKES[SPIKES < 36_000])
    part = "--filtered --start-s 1.2 --channels 0,1"
    run(f"detect {RAW} {part} --detect-threshold 10 -o detected")
    run(f"beer {RAW} {part} {truth} --sorting half.npy --sorting detected --max-pictures 0")
    assert pd.read_csv("traces_beer/beer.csv")[["num_spikes", "lag_ms", "channel_id"]].to_numpy().tolist() == [
        [160, 0, 1]
    ]
    assert pd.read_csv("traces_beer/sorters.csv").sorter_miss_rate.tolist() == [0.5, 0]
    assert "--start-s 1.2 --end-s 6" in run(f"beer {RAW} {truth} --sorting detected -o whole", exit_code=1)
