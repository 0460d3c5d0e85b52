"""``adswtteo benchmark``, with SpikeInterface's sorter "simple" running in its own process."""

import json
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import spikeinterface as si
from spikeinterface.sorters import sorter_dict
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.app import app
from spikeinterface_adswtteo.cli.benchmark import _parse_sweeps
from spikeinterface_adswtteo.workflows.sweeps import expand_sweeps

from .backgrounds import RATE, make_traces

ADDED = ["--num-units", "2", "--snr", "20", "30", "--firing-rate-hz", "15"]


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    """Two segments of two tetrodes, as unsigned integers and without a probe. No sorter takes that as it is."""
    folder = tmp_path_factory.mktemp("recordings")
    paths = [folder / "first.raw", folder / "second.raw"]
    for seed, path in enumerate(paths):
        traces = make_traces([[14, 7, 3, 2, 0, 0, 0, 0], [0, 0, 0, 0, 2, 4, 12, 5]], duration_s=3 + seed, seed=seed)
        (traces + 32768).round().astype("uint16").tofile(path)
    recording = si.read_binary(paths, sampling_frequency=RATE, num_channels=8, dtype="uint16")
    recording.save(folder=folder / "bare", progress_bar=False)
    recording.set_channel_groups([0] * 4 + [1] * 4)
    recording.save(folder=folder / "rec", progress_bar=False)
    return folder


@pytest.fixture(autouse=True)
def _beside_the_recordings(recordings, tmp_path, monkeypatch):
    shutil.copytree(recordings, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def run(*arguments, path="rec"):
    return CliRunner().invoke(app, ["benchmark", path, "--max-pictures", "0", *arguments])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL.")
@pytest.mark.usefixtures("uncompiled_sorters")
def test_a_killed_run_ends_its_sorter_and_continues_and_a_failed_sorter_costs_nothing():
    sorters = ["--sorter", "simple", "--sorter", "broken=simple", "--sorter-option", "broken.freq_min=-1"]
    sorters += ["--sorter-option", "simple.clusterer_kwargs.min_cluster_size=15"]
    program = [sys.executable, "-c", "from spikeinterface_adswtteo.cli.app import main; main()"]
    with subprocess.Popen([*program, "benchmark", "rec", *ADDED, *sorters], stderr=subprocess.PIPE) as command:
        assert any(b"Running broken" in line for line in command.stderr)
        time.sleep(0.3)  # The sorter gets its job.
        children = psutil.Process(command.pid).children()
        command.kill()
    assert children
    while any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children):
        time.sleep(0.05)
    # A sorter that went on would have left the traceback of its own error.
    assert [log.read_text() for log in Path("rec_benchmark_unfinished").glob("*scratch*/log.txt")] == [""]
    (kept,) = [sa.read_sorting(one).to_spike_vector().copy() for one in Path().glob("*_unfinished/*part*/sorting")]

    result = run(*ADDED, *sorters)
    assert result.exit_code == 0, result.output
    assert "Reusing the earlier output of simple" in result.output
    assert not Path("rec_benchmark_unfinished").exists()
    np.testing.assert_array_equal(sa.read_sorting("rec_benchmark/sortings/simple").to_spike_vector(), kept)

    table = pd.read_csv("rec_benchmark/sorters.csv", index_col=0, dtype={"gt_unit_id": str})
    assert table.loc["simple", "gt_unit_id"].tolist() == ["0", "1"]
    # Half of the spikes would be lost if the second segment, or a tetrode, were mixed up with the first.
    assert (table.loc["simple", "sorter_accuracy"] > 0.75).all()
    assert (table.loc["simple", "run_time_s"] > 0).all()
    np.testing.assert_allclose(table.loc["simple", "snr"], [20, 30], rtol=0.1)
    assert table.loc["broken", "status"] == "failed"
    assert table.loc["broken", "failure"].startswith("ValueError: ")
    assert "Traceback" in Path("rec_benchmark/logs/broken.log").read_text()
    page = Path("rec_benchmark/report.html").read_text()
    assert "The sorter simple has a mean error" in page
    assert "<td>broken</td><td>failed</td>" in page
    used = json.loads(Path("rec_benchmark/parameters.json").read_text())["sorters"]["simple"]
    assert used["params"] == {"seed": 0, "clusterer_kwargs": {"min_cluster_size": 15}}
    assert used["full_params"].keys() == sorter_dict["simple"].default_params().keys()
    assert (
        f"simple (version {sorter_dict['simple'].get_sorter_version()})"
        in Path("rec_benchmark/methods.txt").read_text()
    )

    # Python gives the same result, also on a cluster, and reads the command's folder.
    distributed, loaded = pytest.importorskip("distributed"), sa.BenchmarkResult.load("rec_benchmark")
    options = {"num_units": 2, "snr": (20, 30), "firing_rate_hz": 15, "max_pictures": 0, "sorters": ["simple"]}
    options["sorter_params"] = {"simple": {"clusterer_kwargs.min_cluster_size": 15}}
    on_this_machine = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with distributed.Client(n_workers=1, processes=False, **on_this_machine) as client:
        on_cluster = sa.benchmark_sorters({"rat": si.load("rec")}, "several", client=client, **options)["rat"]
    pd.testing.assert_frame_equal(on_cluster.beer.summary, loaded.beer.summary)
    # This sorter measures the noise on random chunks whatever its seed, so a few of its smallest spikes differ.
    assert on_cluster.sortings["simple"].count_total_num_spikes() == pytest.approx(len(kept), rel=0.05)
    np.testing.assert_allclose(on_cluster.ranking["sorter_error"], loaded.ranking["sorter_error"], atol=0.05)
    assert loaded.failures["broken"].startswith("ValueError: ")
    assert "<th>simple</th>" in loaded._repr_html_()
    assert "simple" in loaded.plot().axes[0].get_legend_handles_labels()[1]
    reused = sa.benchmark_sorters({"rat": si.load("rec")}, "several", **options)["rat"]
    pd.testing.assert_frame_equal(reused.ranking, on_cluster.ranking)

    failed = run(*ADDED, "--sorter", "simple", "--sorter-option", "simple.freq_min=-1", "--overwrite")
    assert "No output was replaced" in failed.output
    np.testing.assert_array_equal(sa.read_sorting("rec_benchmark/sortings/simple").to_spike_vector(), kept)


def test_an_exported_hybrid_is_judged_by_the_printed_command():
    result = run(*ADDED, "--export-only", "--segment", "1", "--start-s", "1", "-q", "-o", "my export")
    assert result.exit_code == 0, result.output
    part = si.select_segment_recording(sa.read_recording("rec"), 1).frame_slice(int(RATE), None)
    hybrid, truth = sa.make_hybrid(part, num_units=2, snr=(20, 30), firing_rate_hz=15)
    raw = np.fromfile("my export/hybrid/traces_cached_seg0.raw", dtype="uint16").reshape(-1, 8)
    np.testing.assert_array_equal(raw, hybrid.get_traces())

    np.savetxt("sorted.csv", truth.get_unit_spike_train(1) / RATE, header="time_s", comments="")
    command = result.output[result.output.index("adswtteo beer") :].replace("SORTER_OUTPUT", "sorted.csv")
    judged = CliRunner().invoke(app, [*shlex.split(command)[1:], "--max-pictures", "0", "-q"])
    assert judged.exit_code == 0, judged.output
    assert pd.read_csv("hybrid_beer/sorters.csv")["sorter_accuracy"].tolist() == [0, 1]
    assert "Units with known spike times were added" in Path("hybrid_beer/report.html").read_text()


@pytest.mark.parametrize(
    ("path", "arguments", "advice"),
    [
        ("rec", ["--sorter", "simpel"], "Choose from"),
        ("rec", ["--sorter", "simple", "--sorter", "ironclust"], "ironclust is not installed"),
        ("rec", ["--sorter", "simple", "--sorter", "simple"], "second=simple"),
        ("rec", ["--sorter", "../up=simple"], "cannot label"),
        ("rec", ["--sorter", "simple", "--sorter-option", "seed=1"], "SORTER.PARAMETER=VALUE"),
        ("rec", ["--sorter", "simple", "--sorter-option", "simple.threshold=4"], "detect_threshold"),
        ("rec", ["--sorter", "simple", "--sorter-option", "simple.seed.x=4"], "single value"),
        ("rec", ["--sorter", "simple", "--export-only"], "runs no sorter"),
        ("rec", ["--sorter", "simple", "--snr", "9", "4"], "--snr must give the lower size first"),
        ("rec", ["--export-only", "--repeats", "2"], "another --seed"),
        ("rec", ["--sorter", "simple", "--repeats", "0"], "--repeats must be at least 1"),
        ("rec", ["--sweep", "detect_threshold=4,5"], "SORTER.PARAMETER"),
        ("rec", ["--sweep", "simple.detect_threshold=4"], "2 to 50 different values"),
        ("rec", ["--sweep", "simple.detect_threshold=4,4.0"], "2 to 50 different values"),
        ("rec", ["--sweep", "simple.threshold=4,5"], "detect_threshold"),
        ("rec", ["--sweep", "simple.seed=4,5", "--sorter-option", "simple.seed=1"], "both --sweep and --sorter-option"),
        ("bare", ["--sorter", "simple"], "--probe tetrodes"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_any_work(path, arguments, advice):
    before = sorted(Path().iterdir())
    result = run(*arguments, path=path)
    assert (result.exit_code, result.output.count("\n")) == (1, 1)
    assert advice in result.output
    assert sorted(Path().iterdir()) == before


def test_a_sweep_keeps_the_sorters_other_options_and_gives_each_value_a_safe_label():
    sweep = _parse_sweeps(["low.threshold=4,4.5", "other.method.name=../up,none"])
    runs = expand_sweeps(["first", "low=simple"], {"low": {"seed": 1}}, sweep)
    assert runs.requests[:3] == ["first", "low_threshold_4=simple", "low_threshold_4.5=simple"]
    assert runs.params["low_threshold_4.5"] == {"seed": 1, "threshold": 4.5}
    assert runs.sweeps["other.method.name"] == {"other_name_value1": "../up", "other_name_value2": None}


def test_a_benchmark_of_release_0_3_opens_with_its_errors():
    folder = Path(__file__).with_name("benchmark_0.3")
    result, stored = sa.BenchmarkResult.load(folder), pd.read_csv(folder / "sorters.csv")
    np.testing.assert_allclose(result.performance["sorter_error"], stored["sorter_error"])
    assert result.ranking["mean_error"].to_dict() == {"simple": pytest.approx(stored["sorter_error"].mean())}
    assert list(result.failures) == ["broken"]


def test_a_benchmark_of_release_0_4_opens_with_its_repeats_and_its_ranking():
    # It has two hybrids of one unit each. The pictures, the logs and the provenance were removed.
    folder = Path(__file__).with_name("benchmark_0.4")
    result, stored = sa.BenchmarkResult.load(folder), pd.read_csv(folder / "ranking.csv", index_col="sorter")
    pd.testing.assert_frame_equal(result.ranking[stored.columns], stored, check_dtype=False, rtol=1e-5)
    assert [repeat.beer.unit_ids for repeat in result.repeats] == [[0], [1]]


def test_beer_without_truth_points_to_the_benchmark():
    assert "adswtteo benchmark" in CliRunner().invoke(app, ["beer", "rec"]).output
