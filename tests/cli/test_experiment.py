import json
import shutil
import signal
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.app import app
from spikeinterface_adswtteo.cli.experiment_folder import ExperimentRecord, assign_folders
from spikeinterface_adswtteo.cli.experiment_paths import find_recordings
from spikeinterface_adswtteo.cli.options import ReaderOptions
from spikeinterface_adswtteo.detection.matched.threshold import choose_common_threshold

from ..detection.signals import FS, NOISE, PLANTED, as_recording, noise, plant
from ..io import writers

COMMON = ["--sampling-frequency", str(FS), "--filtered", "-q", "-o", "out"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [unquote(value) for name, value in attributes if (tag, name) == ("a", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, num_spikes):
    Path(name).parent.mkdir(exist_ok=True)
    np.save(name, plant(noise(seed=num_spikes), PLANTED[:num_spikes], [200]))
    return name


def detect(*arguments, exit_code=0, threshold=("--detect-threshold", "8")):
    result = CliRunner().invoke(app, ["detect", *COMMON, *threshold, *arguments])
    assert result.exit_code == exit_code, result.output
    return result.output


def summary():
    return pd.read_csv("out/summary.csv")


def test_each_recording_gets_a_folder_a_row_and_a_link_and_a_broken_one_stops_nothing():
    Path("&lt;b.npy").write_text("not an array")
    paths = [write("day1/rec.npy", 10), "&lt;b.npy", write("day2/rec.npy", 20), write("=1+1 #µ.npy", 30)]
    output = detect(*paths, exit_code=1)
    assert "Found 60 spikes in 3 recordings" in output

    table = summary()
    assert table.path.tolist() == [str(Path(path).resolve()) for path in paths]
    assert table.error.notna().tolist() == [False, True, False, False]
    finished = table.drop(index=1)
    assert finished.folder.tolist() == ["day1_rec", "day2_rec", "'=1+1 #µ"]
    expected = [[1, count, count, 8, 0] for count in (10, 20, 30)]
    assert (
        finished[["duration_s", "num_spikes", "rate_hz", "detect_threshold", "left_out_s"]].to_numpy().tolist()
        == expected
    )
    np.testing.assert_allclose(finished.noise_level, NOISE, rtol=0.1)
    np.testing.assert_allclose(np.load("out/day2_rec/peaks.npy")["sample_index"], PLANTED[:20], atol=1)
    page = Page("out/overview.html")
    assert page.links == [f"{name}/report.html" for name in ("day1_rec", "day2_rec", "=1+1 #µ")]
    assert all(Path("out", link).is_file() for link in page.links)
    assert all(text in page.text for text in (*table.path, table.error[1]))


def test_a_second_call_goes_on_after_an_interruption_and_never_mixes_settings(monkeypatch):
    paths, save = [write("a.npy", 10), write("b.npy", 20)], np.save

    def interrupted_save(file, array, **options):
        if Path(file).name == "peaks.npy" and len(array) == 20:
            signal.raise_signal(signal.SIGTERM)
        save(file, array, **options)

    with monkeypatch.context() as patch:
        patch.setattr(np, "save", interrupted_save)
        assert "out has the results of 1 recording" in detect(*paths, exit_code=130)
    assert summary().error.notna().tolist() == [False, True]
    assert sorted(path.name for path in Path("out").iterdir() if path.is_dir()) == ["a"]
    written = Path("out/a/spikes.csv").stat().st_mtime_ns

    assert "other settings (peak_sign)" in detect(*paths, "--peak-sign", "both", exit_code=1)
    detect(*paths, "out", "--n-jobs", "1")
    assert summary().num_spikes.tolist() == [10, 20]
    assert Path("out/a/spikes.csv").stat().st_mtime_ns == written

    write("b.npy", 5)
    assert "has changed since" in detect(*paths, exit_code=1)
    shutil.rmtree("out/b")
    detect(*paths)
    assert summary().num_spikes.tolist() == [10, 5]

    Path("out/a/notes.txt").touch()
    assert "notes.txt" in detect(*paths, "--overwrite", "--end-s", "0.5", exit_code=1)
    assert summary().duration_s.fillna(0).tolist() == [0, 0.5]
    assert Path("out/a/notes.txt").exists()


def test_a_folder_of_the_user_is_never_written_into():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mine")
    assert "never replaced" in detect(write("a.npy", 1), write("b.npy", 2), "--overwrite", exit_code=1)
    assert Path("out/summary.csv").read_text() == "mine"


def test_a_call_in_which_everything_failed_does_not_block_a_corrected_one():
    paths = write("a.npy", 1), write("b.npy", 2)
    assert "0 of 2 finished" in detect(*paths, "--channels", "7", exit_code=1)
    assert "2 of 2 finished" in detect(*paths)


def test_folder_names_are_distinct_on_any_file_system(tmp_path):
    names = ["rat1/day1/x.dat", "rat1/day2/X.dat", "rat2/day1/x.dat", "y.dat", "y.bin", "summary.csv.dat"]
    record = ExperimentRecord({})
    assign_folders(record, [tmp_path / name for name in names], tmp_path / "out")
    assert list(record.folders.values()) == ["rat1_day1_x", "rat1_day2_X", "rat2_day1_x", "y", "y_2", "summary.csv_2"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_matched_filter_uses_one_threshold_from_all_recordings_and_keeps_it():
    traces = {
        "quiet.npy": noise(600_000),
        "busy.npy": plant(noise(120_000, seed=1), np.arange(200, 119_000, 250), [60]),
    }
    for name, values in traces.items():
        np.save(name, values)
    learned = [sa.learn_matched_filter(as_recording(values)) for values in traces.values()]
    common = choose_common_threshold(learned)
    # Noise raises the threshold, and faint spikes lower it.
    assert learned[1].detect_threshold < common < learned[0].detect_threshold

    detect(*traces, "--method", "adswtteo_matched", threshold=())
    output = detect("busy.npy", write("later.npy", 30), "--method", "adswtteo_matched", threshold=())
    assert "pooled scores of 2 recordings" in output
    assert summary().detect_threshold.tolist() == [common] * 3
    assert json.loads(Path("out/quiet/parameters.json").read_text())["detect_threshold"] == common


def test_a_link_is_read_and_named_as_the_link_and_not_as_its_target():
    Path("rat").mkdir()
    for day, num_spikes in ((1, 10), (2, 20)):
        # DataLad and git-annex store each file under its checksum.
        target = Path(write(f"store/{day}.npy", num_spikes)).rename(f"store/checksum{day}")
        Path(f"rat/day{day}.npy").symlink_to(target.resolve())
    result = CliRunner().invoke(app, ["detect", *COMMON[:-2], "rat/day1.npy", "rat/day2.npy"])
    assert result.exit_code == 0, result.output
    assert pd.read_csv("rat_detect/summary.csv").folder.tolist() == ["day1", "day2"]
    assert "Spikes in day1.npy" in Page("rat_detect/day1/report.html").text


@pytest.mark.filterwarnings("default:Each recording is detected once")
def test_a_pattern_that_matches_every_file_finds_each_recording_once():
    Path("rat").mkdir()
    writers.openephys_legacy(Path("rat"), noise(20 * 1024, num_channels=3).astype("int16"))
    Path("alias").symlink_to("rat")
    result = CliRunner().invoke(app, ["detect", "-q", "-o", "out", *map(str, sorted(Path("rat").iterdir())), "alias"])
    assert result.exit_code == 0, result.output
    assert summary().num_channels.tolist() == [3]
    assert "100_CH2.continuous, 100_CH3.continuous, alias" in result.output


def test_the_streams_of_one_session_are_different_recordings(tmp_path):
    writers.spikeglx(tmp_path, noise(num_channels=4).astype("int16"))
    found = find_recordings([*sorted(tmp_path.glob("run_g0/*/*")), tmp_path / "missing.bin"], ReaderOptions())
    assert [path.name for path in found.recordings] == [
        "run_g0_t0.imec0.ap.bin",
        "run_g0_t0.imec0.lf.bin",
        "missing.bin",
    ]
    assert [path.suffix for path in found.repeats] == [".meta", ".meta"]


def test_a_file_of_unknown_format_fails_with_an_error_that_says_how_to_state_it():
    paths = [Path(write(f"{name}.npy", 1)).rename(f"{name}.xyz").name for name in "ab"]
    assert "--format" in detect(*paths, exit_code=1)
    assert "2 of 2 finished" in detect(*paths, "--format", "npy")
