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
from spikeinterface_adswtteo.detection.matched.summary import shared_parameters
from spikeinterface_adswtteo.workflows.sources import find_sources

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


def detect(*arguments, exit_code=0, method=("--method", "adswtteo", "--detect-threshold", "8")):
    result = CliRunner().invoke(app, ["detect", *COMMON, *method, *arguments])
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
    rates = pd.read_csv("out/rates.csv")
    assert rates.recording.tolist() == finished.folder.tolist()
    np.testing.assert_allclose([rates.comparable_rate_hz, finished.comparable_rate_hz], [[10, 20, 30]] * 2)
    assert all(
        Path("out", name).is_file() for name in ("figures/rates_and_noise.svg", "day1_rec/figures/detection.svg")
    )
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
        assert "Repeat the call to continue" in detect(*paths, exit_code=130)
    assert summary().error.notna().tolist() == [False, True]
    assert sorted(path.name for path in Path("out").iterdir() if path.is_dir()) == ["a", "figures"]
    written = Path("out/a/spikes.csv").stat().st_mtime_ns

    assert "other settings (peak_sign)" in detect(*paths, "--peak-sign", "both", exit_code=1)
    detect(*paths, "out", "--n-jobs", "1")
    assert summary().num_spikes.tolist() == [10, 20]
    assert Path("out/a/spikes.csv").stat().st_mtime_ns == written

    write("b.npy", 5)
    detect(*paths)
    assert summary().num_spikes.tolist() == [10, 5]
    shutil.rmtree("out/b")
    detect(write("b.npy", 6))  # One path joins the experiment too.
    assert summary().num_spikes.tolist() == [10, 6]
    assert Path("out/a/spikes.csv").stat().st_mtime_ns == written
    assert sorted(path.name for path in Path().iterdir()) == ["a.npy", "b.npy", "out"]


@pytest.mark.usefixtures("without_pictures")
def test_earlier_results_stay_until_all_that_replace_them_are_complete():
    def contents():
        return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}

    paths, again = [write("a.npy", 10), write("b.npy", 20)], ["--overwrite", "--end-s", "0.5"]
    detect(*paths)
    for name in ("summary.csv", "a/channels.csv", "a/notes.txt"):
        path = Path("out", name)
        original = contents().get(path)
        path.write_text("mine")
        assert path.name in detect(*paths, *again, exit_code=1)
        assert path.read_text() == "mine"
        path.unlink() if original is None else path.write_bytes(original)

    earlier = contents()
    Path("b.npy").rename("elsewhere.npy")
    assert "b.npy does not exist. The finished work is kept" in detect(*paths, *again, exit_code=1)
    assert contents() == earlier
    (kept,) = [path.stat().st_mtime_ns for path in Path("out_unfinished").glob("*/spikes.csv")]

    Path("elsewhere.npy").rename("b.npy")
    detect(*paths, *again)
    assert summary().duration_s.tolist() == [0.5, 0.5]
    assert Path("out/a/spikes.csv").stat().st_mtime_ns == kept
    assert not Path("out_unfinished").exists()


def test_a_folder_of_the_user_is_never_written_into():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("mine")
    assert "never replaced" in detect(write("a.npy", 1), write("b.npy", 2), "--overwrite", exit_code=1)
    assert Path("out/summary.csv").read_text() == "mine"


@pytest.mark.usefixtures("without_pictures")
def test_a_call_in_which_everything_failed_does_not_block_a_corrected_one():
    paths = write("a.npy", 1), write("b.npy", 2)
    assert "Every recording failed. a, b: --channels" in detect(*paths, "--channels", "7", exit_code=1)
    assert "2 of 2 finished" in detect(*paths)


@pytest.mark.usefixtures("without_pictures")
def test_folder_names_tell_apart_recordings_with_the_same_name():
    names = ["rat1/day1/x.dat", "rat1/day2/X.dat", "rat2/day1/x.dat", "y.dat"]
    assert [one.name for one in find_sources(names, {}, None)] == ["rat1_day1_x", "rat1_day2_X", "rat2_day1_x", "y"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("without_pictures")
def test_the_matched_filter_uses_one_threshold_from_all_recordings_and_keeps_it():
    traces = {
        "quiet.npy": noise(600_000),
        "busy.npy": plant(noise(120_000, seed=1), np.arange(200, 119_000, 1000), [60]),
    }
    for name, values in traces.items():
        np.save(name, values)
    learned = [sa.AdswtteoMatchedPeakDetector(as_recording(values)).matched_filter for values in traces.values()]
    common = shared_parameters(learned)["detect_threshold"]
    # Noise raises the threshold, and faint spikes lower it.
    assert learned[1].detect_threshold < common < learned[0].detect_threshold

    detect(*traces, method=())
    output = detect(write("later.npy", 30), method=())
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


@pytest.mark.usefixtures("without_pictures")
def test_a_pattern_that_matches_every_file_finds_each_recording_once_and_skips_the_notes():
    Path("rat").mkdir()
    writers.openephys_legacy(Path("rat"), noise(20 * 1024, num_channels=3).astype("int16"))
    Path("alias").symlink_to("rat")
    Path("rat/figures").mkdir()
    Path("rat/figures/setup.png").write_bytes(b"\x89PNG\0\0")
    for name in ("notes.txt", "README", "analyse.py", "conditions.csv", ".DS_Store"):
        Path("rat", name).write_text("rat,drug\nfirst,saline at 10:30\n")
    result = CliRunner().invoke(app, ["detect", "-q", "-o", "out", *map(str, sorted(Path("rat").iterdir())), "alias"])
    assert result.exit_code == 0, result.output
    assert summary().num_channels.tolist() == [3]


def test_the_streams_of_one_session_are_different_recordings(tmp_path):
    writers.spikeglx(tmp_path, noise(num_channels=4).astype("int16"))
    found = find_sources([*sorted(tmp_path.glob("run_g0/*/*")), tmp_path / "missing.bin"], {}, None)
    assert [one.path.name for one in found] == ["run_g0_t0.imec0.ap.bin", "run_g0_t0.imec0.lf.bin", "missing.bin"]


def test_a_file_of_unknown_format_fails_with_an_error_that_says_how_to_state_it():
    paths = [Path(write(f"{name}.npy", 1)).rename(f"{name}.xyz").name for name in "ab"]
    assert "--format" in detect(*paths, exit_code=1)
    assert "2 of 2 finished" in detect(*paths, "--format", "npy")
