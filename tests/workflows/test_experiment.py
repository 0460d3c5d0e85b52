"""``detect_recordings`` from Python. tests/cli/test_experiment.py tests its folder through the command."""

import gc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.workflows.sources import Source

from ..detection.signals import FS, PLANTED, noise, plant

PUBLISHED = {"method": "adswtteo", "method_kwargs": {"detect_threshold": 8}, "filtered": True}

pytestmark = pytest.mark.usefixtures("empty_folder")


def make(num_spikes, rate=FS):
    traces = plant(noise(num_channels=2, seed=num_spikes), PLANTED[:num_spikes], [200, 0])
    return si.NumpyRecording([traces], rate, channel_ids=["007", "=1"])


def test_a_result_without_a_folder_has_tables_and_a_plot_and_survives_saving():
    result = sa.detect_recordings({"before": make(10), "$ & after": make(20)}, **PUBLISHED)
    assert result.summary["num_spikes"].to_dict() == {"before": 10, "$ & after": 20}
    assert result.channels[["channel_id", "rate_hz"]].to_numpy().tolist() == [
        ["007", 10],
        ["=1", 0],
        ["007", 20],
        ["=1", 0],
    ]
    np.testing.assert_allclose(result.spikes.set_index("recording").loc["before", "sample_index"], PLANTED[:10], atol=1)
    np.testing.assert_array_equal(
        result.sortings["before"].get_unit_spike_train("007"), result.peaks["before"]["sample_index"]
    )
    assert repr(result).startswith("Found 30 spikes in 2 recordings")
    assert "$ &amp; after" in result._repr_html_()
    assert result.plot().axes[0].lines[1].get_xdata().tolist() == [5, 10]

    result.save("saved")
    loaded, temporary = sa.ExperimentResult.load("saved"), result.folder
    pd.testing.assert_frame_equal(loaded.summary, result.summary)
    del result
    gc.collect()
    assert not temporary.parent.exists()
    assert len(loaded.spikes) == 30


@pytest.mark.usefixtures("without_pictures")
def test_a_corrected_recording_is_detected_again_and_another_one_is_added():
    first = sa.detect_recordings([make(10, rate=FS / 2)], "out", **PUBLISHED)
    assert first.summary["duration_s"].tolist() == [2]
    result = sa.detect_recordings([make(20), make(10)], "out", **PUBLISHED)
    assert result.summary[["num_spikes", "duration_s"]].to_numpy().tolist() == [[10, 1], [20, 1]]
    with pytest.raises(ValueError, match="A later run has replaced"):
        first.spikes  # noqa: B018


@pytest.mark.parametrize(
    "correct",
    [
        lambda recording: recording.set_channel_gains(0.2),
        lambda recording: recording.set_channel_groups([0, 1]),
        lambda recording: recording.set_dummy_probe_from_locations(np.array([[0, 0], [0, 20]])),
        lambda recording: recording.shift_times(5),
    ],
)
def test_every_correction_changes_the_fingerprint(correct):
    recording = make(10)
    source = Source("", "", recording)
    before = source.fingerprint(recording)
    assert source.fingerprint(make(10)) == before
    correct(recording)
    assert source.fingerprint(recording) != before


def test_a_change_to_one_sample_changes_the_fingerprint():
    traces, source = noise(300_000), Source("", "", make(1))
    before = source.fingerprint(si.NumpyRecording([traces.copy()], FS))
    traces[1500] += 1
    assert source.fingerprint(si.NumpyRecording([traces], FS)) != before


@pytest.mark.usefixtures("without_pictures")
def test_a_saved_detection_remembers_its_start_and_its_duration():
    recording = make(10)
    recording.shift_times(100)
    sa.detect_recordings(recording, "out", **PUBLISHED)
    sorting = sa.read_sorting("out")
    train = sa.to_neo_spike_trains(sorting)[0]
    assert (float(train.t_start), float(train.t_stop)) == (100, 101)
    assert sa.firing_rates(sorting).get_traces()[:, 0].mean() == pytest.approx(10)
    with pytest.raises(ValueError, match=r"2e\+09 bins, and the limit is 2e\+08"):
        sa.poisson_encode(sorting, rate_kwargs={"duration_s": 1e7})

    with warnings.catch_warnings(action="ignore"):  # SpikeInterface cannot save the provenance.
        sliced = sorting.frame_slice(0, int(PLANTED[5])).save(folder="sliced")
    assert sa.firing_rates(sliced).get_duration() < PLANTED[6] / FS

    Path("out/sorting/annotations.json").write_text("{}")  # Release 0.3 stored no extent.
    assert sa.firing_rates(sa.read_sorting("out")).get_duration() == 1


@pytest.mark.usefixtures("without_pictures")
def test_a_cluster_gives_the_result_of_one_process_and_a_failure_stops_nothing():
    distributed = pytest.importorskip("distributed")
    late = make(40).save(folder="late")
    late.set_times(100 + late.get_times())
    recordings = {"in memory": make(30), "late": late, "slow": make(5, rate=1000)}
    with pytest.warns(sa.FileWarning, match="slow failed"):
        local = sa.detect_recordings(recordings, filtered=True)
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
    }
    with distributed.Client(processes=False, **options) as client, pytest.warns(sa.FileWarning, match="slow failed"):
        spread = sa.detect_recordings(recordings, filtered=True, client=client)
    assert local.summary["num_spikes"].tolist() == [30, 40, pd.NA]
    pd.testing.assert_frame_equal(spread.summary, local.summary)
    pd.testing.assert_frame_equal(spread.spikes, local.spikes)
    assert spread.spikes["clock_time_s"].max() > 100


@pytest.mark.parametrize(
    ("recordings", "options", "message"),
    [
        ([], {}, "No recording"),
        ([np.zeros(10)], {}, "Recording or a path"),
        ({"a/b": "x.npy"}, {}, "cannot name a recording"),
        ("x.npy", {"samplingfrequency": 1}, "samplingfrequency"),
        (make(1), {"probe": "tetrodes"}, "probe is for opening files"),
        ([make(1)], {"client": "localhost"}, "dask.distributed.Client"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, recordings, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sa.detect_recordings(recordings, "out", **options)
    assert not list(tmp_path.iterdir())


def test_an_experiment_that_release_0_3_wrote_opens_and_so_does_one_of_its_recordings():
    # The stored folder has neutral paths, and lacks the pictures, the reports and recording.json.
    folder = Path(__file__).with_name("experiment_0.3")
    result, written = sa.ExperimentResult.load(folder), pd.read_csv(folder / "summary.csv", index_col="folder")
    columns = ["num_channels", "duration_s", "num_spikes", "rate_hz", "detect_threshold"]
    for loaded in (result, sa.ExperimentResult.load(folder / "b")):
        np.testing.assert_allclose(loaded.summary[columns].astype(float), written.loc[loaded.summary.index, columns])
    assert result.summary["noise_level"].tolist() == pytest.approx(written["noise_level"].tolist())
    assert result.spikes.groupby("recording").size().to_dict() == {"a": 43, "b": 42}
    assert len(result.peaks["b"]) == 42
    assert result.plot().axes[0].lines[1].get_xdata().tolist() == result.summary["rate_hz"].tolist()
    with pytest.raises(ValueError, match="Detect again"):
        result.rates  # noqa: B018
    assert sa.firing_rates(result.sortings["a"]).get_total_duration() == 3


def test_an_experiment_that_release_0_4_wrote_opens_with_its_rates_and_waveforms():
    # Each electrode has 18 planted spikes, and b has 30% more noise and four stimuli. The pictures were removed.
    folder = Path(__file__).with_name("experiment_0.4")
    result = sa.ExperimentResult.load(folder)
    columns = ["comparable_rate_hz", "rate_hz", "num_spikes", "searched_s", "noise_level"]
    for table, name in ((result.summary, "summary.csv"), (result.rates, "rates.csv")):
        np.testing.assert_allclose(table[columns].astype(float), pd.read_csv(folder / name)[columns], rtol=1e-5)
    assert result.spikes.groupby(["recording", "channel_id"]).size().tolist() == [18] * 4
    np.testing.assert_allclose(result.waveforms["b"][:, 20], result.peaks["b"]["amplitude"], atol=1)
    assert sa.firing_rates(result.sortings["a"]).get_total_duration() == 1.5
    assert sa.ExperimentResult.load(folder / "b").facts["stimuli"].startswith("4 stimuli")
