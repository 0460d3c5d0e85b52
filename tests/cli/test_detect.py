import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import spikeinterface as si
from scipy.io import loadmat, savemat
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.app import app

from ..detection.signals import NOISE, PLANTED, as_recording, noise, plant
from ..io import writers
from ..io.writers import RATE, SPIKE_SAMPLES, planted_traces

TRACES = planted_traces()
LINE_UM = {channel: [0, 200 * channel] for channel in range(4)}
RAW = ["--sampling-frequency", RATE, "--num-channels", 4, "--dtype", "int16"]


def detect(*arguments, method=("--method", "adswtteo")):
    return CliRunner().invoke(app, ["detect", *method, *map(str, arguments), "--quiet"], catch_exceptions=False)


def assert_one_line(result, *words):
    assert result.exit_code == 1
    (line,) = result.output.splitlines()
    assert line.startswith("Error: ")
    assert all(word in line for word in words), line


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRACES.tofile(tmp_path / "data.dat")
    return tmp_path / "data.dat"


def test_a_vendors_file_becomes_a_sorting_a_table_parameters_and_a_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    writers.openephys_binary(tmp_path / "rat", TRACES, names=["a", "=1+1", "<b>", "d"])
    result = detect("rat", "--detect-threshold", 10)
    assert result.exit_code == 0
    assert result.output.startswith("Found 10 spikes")

    output = tmp_path / "rat_detect"
    sorting = si.load(output / "sorting")
    assert sorting.get_num_units() == 4
    np.testing.assert_allclose(sorting.get_unit_spike_train("=1+1"), SPIKE_SAMPLES, atol=2)
    table = pd.read_csv(output / "spikes.csv")
    assert set(table.channel_id) == {"'=1+1"}
    np.testing.assert_array_equal(table.sample_index, sorting.get_unit_spike_train("=1+1"))
    np.testing.assert_allclose(table.time_s, table.sample_index / RATE)
    np.testing.assert_allclose(table.amplitude_uV, 0.195 * table.amplitude, rtol=1e-6)
    parameters = json.loads((output / "parameters.json").read_text())
    assert parameters["bandpass"] == {"freq_min": 300, "freq_max": 6000}
    assert parameters["method_kwargs"].items() >= {"detect_threshold": 10, "wavelet": "sym5"}.items()
    assert parameters["versions"]["spikeinterface"] == si.__version__
    assert (output / "detection.png").read_bytes().startswith(b"\x89PNG")

    from_table = sa.read_spike_times(output / "spikes.csv", RATE)
    for reread in (sa.read_sorting(output), from_table):
        np.testing.assert_array_equal(reread.get_unit_spike_train("=1+1"), table.sample_index)


@pytest.mark.usefixtures("without_pictures")
def test_spikes_mat_holds_the_originals_outputs_counted_from_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    writers.openephys_binary(tmp_path / "rat", TRACES, names=["a", "µ 2", "c", "d"])
    assert detect("rat", "--detect-threshold", 10, "--spikes-mat").exit_code == 0
    saved = loadmat("rat_detect/spikes.mat")
    microvolts = sa.fast_bandpass(sa.read_recording("rat")).get_traces(return_in_uV=True)
    expected = sa.adswtteo(microvolts[:, 1], RATE, detect_threshold=10)
    assert [one.shape for one in saved["ts"][:, 0]] == [(0, 1), (10, 1), (0, 1), (0, 1)]
    np.testing.assert_array_equal(saved["ts"][1, 0].ravel(), expected["sample_index"] + 1.0, strict=True)
    for name, field in {"p2pamp": "peak_to_peak", "pmin": "amplitude", "pW": "width", "E": "energy"}.items():
        np.testing.assert_allclose(saved[name][1, 0].ravel(), expected[field], rtol=1e-4)
    assert (saved["channel_ids"][1, 0].item(), saved["units"][1, 0].item(), saved["fs"].item()) == ("µ 2", "uV", RATE)


@pytest.mark.usefixtures("without_pictures")
def test_a_reference_follows_the_phase_shift_and_removes_the_shared_noise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spikes = plant(noise(num_channels=16), PLANTED, [150, 250, 150, *[0] * 13])
    shifts = np.arange(16) / 16
    shared = sa.fast_phase_shift(as_recording(np.tile(2 * noise(seed=1), 16)), inter_sample_shift=-shifts)
    source = as_recording(spikes + shared.get_traces(), pitch_um=20)
    source.set_property("inter_sample_shift", shifts)
    with pytest.warns(UserWarning, match="provenance"):
        source.save(folder="probe")
    common = ["probe", "--filtered", "--detect-threshold", 6]

    output = detect(*common, "--radius-um", 50, "--reference", "median").output
    assert output.startswith(f"Found {len(PLANTED)} spikes")
    assert "median of 16 channels, after the phase shift" in output
    channels = pd.read_csv("probe_detect/channels.csv")
    assert channels.num_spikes[1] == len(PLANTED)
    np.testing.assert_allclose(channels.noise_level[3:], NOISE, rtol=0.15)
    parameters = json.loads((tmp_path / "probe_detect" / "parameters.json").read_text())
    assert (parameters["phase_shift"], parameters["reference"]) == (True, "median")


@pytest.mark.usefixtures("without_pictures")
def test_the_default_is_the_matched_filter_and_the_other_methods_options_name_that_method(raw):
    assert "with adswtteo_matched" in detect(raw, *RAW, method=()).output
    expected = sa.run_detection(sa.fast_bandpass(si.NumpyRecording(TRACES, RATE)), "adswtteo_matched").peaks
    np.testing.assert_array_equal(np.load("data_detect/peaks.npy"), expected)
    for options in (["--method-option", "smooth_ms=1.3"], ["--spikes-mat"]):
        assert_one_line(detect(raw, *RAW, *options, "-o", "other", method=()), "--method adswtteo")


@pytest.mark.usefixtures("without_pictures")
def test_the_peaks_and_their_recording_can_be_localised_by_spikeinterface(raw):
    from spikeinterface.sortingcomponents.peak_localization import localize_peaks

    wiring = {"channels": list(LINE_UM), "geometry": LINE_UM}
    Path("line.prb").write_text(f"channel_groups = {{0: {wiring}}}")
    part = ["--start-s", 0.2, "--exclude-channels", 0]
    assert detect(raw, *RAW, *part, "--probe", "line.prb", "--detect-threshold", 10).exit_code == 0
    peaks, recording = np.load("data_detect/peaks.npy"), si.load("data_detect/recording.json")
    np.testing.assert_allclose(peaks["sample_index"] + RATE / 5, SPIKE_SAMPLES[SPIKE_SAMPLES > RATE / 5], atol=2)
    at_peaks = recording.get_traces()[peaks["sample_index"], peaks["channel_index"]]
    np.testing.assert_allclose(at_peaks, peaks["amplitude"], rtol=0.01)
    locations = localize_peaks(recording, peaks, method="center_of_mass", job_kwargs={"progress_bar": False})
    np.testing.assert_allclose(locations["y"], LINE_UM[1][1], atol=1)


@pytest.mark.usefixtures("without_pictures")
def test_filtered_data_is_not_filtered_again(raw):
    filtered = sa.fast_bandpass(si.NumpyRecording(TRACES, RATE))
    np.save("filtered.npy", filtered.get_traces())
    result = detect("filtered.npy", "--sampling-frequency", RATE, "--filtered", "--method-option", "smooth_ms=1.3")
    assert "none: filtered already" in result.output
    peaks = sa.run_detection(filtered, "adswtteo", {"smooth_ms": 1.3}).peaks
    np.testing.assert_allclose(pd.read_csv("filtered_detect/spikes.csv").amplitude, peaks["amplitude"], rtol=1e-5)


@pytest.mark.usefixtures("without_pictures")
def test_jobs_and_a_dask_scheduler_give_the_local_spikes(raw):
    distributed = pytest.importorskip("distributed")
    np.tile(TRACES, (3, 1)).tofile(raw)
    assert detect(raw, *RAW, "-o", "local").exit_code == 0
    assert detect(raw, *RAW, "-o", "jobs", "--n-jobs", 2).exit_code == 0
    on_this_machine = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, processes=False, **on_this_machine) as cluster:
        assert detect(raw, *RAW, "-o", "dask", "--scheduler", cluster.scheduler_address).exit_code == 0
    tables = [(raw.parent / name / "spikes.csv").read_text() for name in ("local", "jobs", "dask")]
    assert tables[0].count("\n") > 30
    assert tables[1:] == tables[:1] * 2


def test_a_recording_without_spikes_gives_empty_results_and_a_warning_line(raw):
    np.zeros((5000, 4), "int16").tofile(raw)
    result = detect(raw, *RAW)
    assert result.output.startswith("Warning: ")
    assert "Found 0 spikes" in result.output
    assert si.load("data_detect/sorting").get_num_units() == 4
    assert "flat channels" in (raw.parent / "data_detect" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.rhd"], ["missing.rhd does not exist"]),
        (["matlab_params"], ["matlab_params does not exist"]),
        (["empty.dat", *RAW], ["is empty"]),
        (["broken.rhd"], ["broken.rhd", "truncated"]),
        (["unknown.xyz"], ["Cannot tell the format", "--format"]),
        (["data.dat"], ["--sampling-frequency, --num-channels, --dtype."]),
        (["data.dat", *RAW, "--num-channels", 7], ["7 channels", "--num-channels"]),
        (["data.dat", *RAW, "--freq-max", 15000], ["--freq-max must be below"]),
        (["data.dat", *RAW, "--sampling-frequency", 200], ["too slow to hold spikes"]),
        (["data.dat", *RAW, "--filtered", "--freq-min", 100], ["--filtered"]),
        (["data.dat", *RAW, "--radius-um", 50], ["--probe"]),
        (["data.dat", *RAW, "--peak-sign", "up"], ["--peak-sign must be one of"]),
        (["data.dat", *RAW, "--reference", "mean"], ["--reference must be one of 'median', 'average'"]),
        (["data.dat", *RAW, "--num-channels", 1, "--reference", "median"], ["from 1 channel would subtract"]),
        (["data.dat", *RAW, "--method-option", "smooth"], ["KEY=VALUE"]),
        (["data.dat", *RAW, "--n-jobs", 0], ["--n-jobs"]),
        (["data.dat", *RAW, "-o", "data.dat", "--overwrite"], ["input"]),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(raw, arguments, words):
    (raw.parent / "empty.dat").touch()
    for name in ("broken.rhd", "unknown.xyz"):
        (raw.parent / name).write_bytes(b"\x02\x27\x91\xc6\x01")
    before = set(raw.parent.iterdir())
    assert_one_line(detect(*arguments), *words)
    assert set(raw.parent.iterdir()) == before


def test_an_output_is_replaced_only_on_request_and_survives_a_termination(raw, monkeypatch):
    detect(raw, *RAW)
    table = raw.parent / "data_detect" / "spikes.csv"
    first = table.read_text()
    assert_one_line(detect(raw, *RAW), "exists", "--overwrite")

    with monkeypatch.context() as patch:
        patch.setattr("pandas.DataFrame.to_csv", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
        assert detect(raw, *RAW, "--overwrite", "--peak-sign", "pos").exit_code == 130
    assert table.read_text() == first
    assert sorted(path.name for path in raw.parent.iterdir()) == ["data.dat", "data_detect"]

    assert detect(raw, *RAW, "--overwrite", "--peak-sign", "pos").exit_code == 0
    assert table.read_text() != first


@pytest.mark.usefixtures("without_pictures")
def test_a_stated_band_is_applied_to_a_recording_that_is_marked_as_filtered(raw):
    marked = [raw, *RAW, "--reader-option", "is_filtered=true", "--overwrite"]
    assert "300 to 6000 Hz" in detect(*marked).output  # The slow waves contradict the mark.
    np.random.default_rng(0).normal(0, 10, TRACES.shape).astype(TRACES.dtype).tofile(raw)
    assert "none: filtered already" in detect(*marked).output
    assert "300 to 6000 Hz" in detect(*marked, "--freq-min", 300).output


def test_the_summary_gets_through_a_code_page_that_lacks_its_letters(raw):
    script = "from spikeinterface_adswtteo.cli.app import main; main()"
    command = [sys.executable, "-c", script, "detect", *map(str, [raw, *RAW]), "--quiet", "-o", "Ratte_\u00e4"]
    result = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1251"})
    assert rb"Ratte_\xe4" in result.stdout


def test_help_has_examples_and_imports_nothing_heavy():
    script = (
        "import atexit, sys; sys.argv = ['adswtteo', 'detect', '--help'];"
        "atexit.register(lambda: print('loaded:', {'pandas', 'matplotlib', 'sklearn'} & set(sys.modules)));"
        "from spikeinterface_adswtteo.cli.app import main; main()"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "Examples:" in output
    assert "loaded: set()" in output


@pytest.mark.parametrize(
    ("name", "num_channels"),
    [
        ("axona-raw", 16),
        ("biocam-brw", 36),
        ("intan-rhd", 64),
        ("locust", 4),
        ("mcs-h5", 8),
        ("neuralynx-5.5.1", 2),
        ("neuroexplorer-nex", 1),
        ("openephys-binary", 4),
        ("openephys-legacy-16ch", 16),
        ("openephys-legacy-gaps", 2),
        ("spikeglx-np-ultra", 384),
    ],
)
def test_public_recordings_need_no_options(public_data, tmp_path, name, num_channels):
    result = detect(public_data / name, "-o", tmp_path / "out", method=())
    assert result.exit_code == 0, result.output
    assert si.load(tmp_path / "out" / "sorting").get_num_units() == num_channels
    assert si.load(tmp_path / "out" / "recording.json").get_num_channels() == num_channels


def test_tetrodes_in_a_raw_file_get_their_group_and_a_list_of_what_was_left_out(raw):
    traces = plant(noise(num_channels=8), PLANTED[:20], [200, 150, 120, 100, 90, 180, 130, 100])
    traces[24_000:24_300] = 30_000
    traces.round().astype("int16").tofile(raw)
    flags = ["--sampling-frequency", 30_000, "--num-channels", 8, "--dtype", "int16", "--method", "adswtteo_matched"]
    assert detect(raw, *flags, "--probe", "tetrodes").exit_code == 0
    assert pd.read_csv("data_detect/spikes.csv")["group"].value_counts().to_dict() == {0: 20, 1: 20}
    stretch = pd.read_csv("data_detect/left_out.csv").query("channel_id.isna()").iloc[0]
    assert 0.78 < stretch["start_s"] < 0.8 < 0.81 < stretch["stop_s"] < 0.83
    assert "4, 5." in detect(raw, *flags, "--num-channels", 6, "--probe", "tetrodes", "-o", "six").output


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.usefixtures("without_pictures")
def test_a_matlab_struct_gives_the_parameters(raw, version):
    numbers = {"MultCoeff": 10.0, "wavLevel": 3.0, "fs": float(RATE)}
    savemat("pars.mat", {"pars": {**numbers, "waveName": "db4", "winPars": np.empty(0, dtype=object)}})
    if version == "7.3":
        with h5py.File("pars.mat", "w", userblock_size=512) as file:
            file.update({f"pars/{name}": [[value]] for name, value in numbers.items()})
            file["pars/waveName"] = np.array([[ord(letter)] for letter in "db4"], "uint16")
            file["pars/waveName"].attrs["MATLAB_class"] = np.bytes_("char")
    assert detect(raw, *RAW, "--matlab-params", "pars.mat", method=()).exit_code == 0
    used = json.loads((raw.parent / "data_detect" / "parameters.json").read_text())["method_kwargs"]
    assert (used["detect_threshold"], used["wavelet_level"], used["wavelet"]) == (6.7449, 3, "db4")
    assert_one_line(detect(raw, *RAW, "-o", "other", "--method-option", "MultCoeff=7"), "--matlab-params")
