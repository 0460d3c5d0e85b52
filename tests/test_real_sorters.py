"""The examples and SpyKING CIRCUS 2. They share a file, and so a process, because the sorters compile for minutes."""

import runpy
from pathlib import Path

import pytest
import spikeinterface as si

from .detection.signals import METHODS

ROOT = Path(__file__).resolve().parents[1]

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_an_example_runs_and_reports(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("method", METHODS)
def test_spykingcircus2_sorts_with_the_method(method, tmp_path):
    from spikeinterface.comparison import compare_sorter_to_ground_truth
    from spikeinterface.sorters import run_sorter

    recording, truth = si.generate_ground_truth_recording(durations=[8.0], num_channels=8, num_units=3, seed=1)
    sorting = run_sorter(
        "spykingcircus2",
        recording.save(folder=tmp_path / "recording"),
        folder=tmp_path / "sorter",
        detection={"method": method},
        job_kwargs={"n_jobs": 1, "progress_bar": False},
    )
    assert compare_sorter_to_ground_truth(truth, sorting).get_performance()["accuracy"].max() > 0.8
