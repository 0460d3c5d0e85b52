"""Everything that runs a real sorter. It shares a file, and so a process, because the sorters compile slowly."""

import os
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa

from .detection.signals import METHODS
from .manual import TUTORIALS, run_page

ROOT = Path(__file__).resolve().parents[1]

# The sorters give many warnings of their own. Those of this package are still errors.
pytestmark = [
    pytest.mark.usefixtures("empty_folder"),
    pytest.mark.filterwarnings("ignore", "error::spikeinterface_adswtteo.AdswtteoWarning"),
]


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_every_example_and_tutorial_has_a_test():
    test_files = ("test_docs.py", "test_real_sorters.py", "encoding/test_online.py")
    sources = "".join((ROOT / "tests" / name).read_text() for name in test_files)
    paths = [*(ROOT / "examples").glob("*.py"), *TUTORIALS.glob("*.md")]
    assert [path.name for path in paths if f'"{path.name}")' not in sources] == []


def test_the_example_encode_recording_decodes_its_signal():
    names = run_example("encode_recording.py")
    for encoder, min_correlation in (("bsa", 0.98), ("poisson", 0.7)):
        decoded = sa.decode(names[encoder]).get_traces()
        assert np.corrcoef(names["signal"].ravel(), decoded.ravel())[0, 1] > min_correlation
        assert Path(f"encode_recording_{encoder}.png").exists()
    assert names["batch"].shape == (500, 8, 4)


@pytest.mark.usefixtures("uncompiled_sorters")
def test_the_example_encode_sorting_keeps_the_firing_rates():
    names = run_example("encode_sorting.py")
    counts = names["sorting"].count_num_spikes_per_unit()
    assert sum(counts.values()) > 100
    for (unit_id, count), train in zip(counts.items(), names["trains"], strict=True):
        assert abs(names["surrogate_counts"][unit_id] - count) < 4 * np.sqrt(count) + 1
        assert len(train) == names["surrogate_counts"][unit_id]


@pytest.mark.usefixtures("uncompiled_sorters")
def test_the_example_rank_sorters_agrees_with_its_report():
    ranking = run_example("rank_sorters.py")["ranking"]
    best = f"a mean error of {ranking['one_to_one_error'].iloc[0]:.1%}, which is"
    assert best in Path("report.html").read_text(encoding="utf-8")
    assert (ranking["floor_error"] <= ranking["sorter_error"] + 0.005).all()


def test_the_tutorial_on_sorters_ranks_a_sweep_on_two_hybrids(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(sa.__file__).parents[1]), prepend=os.pathsep)  # For the sorter's process.
    names = run_page(TUTORIALS / "sorters.md")
    ranking, (first, second) = names["result"].ranking, names["result"].repeats
    by_threshold = ranking.set_index("simple.detect_threshold")
    assert (ranking["mean_error"] > ranking["beer_error"]).all()
    assert ranking["num_units"].tolist() == [12, 12]
    assert by_threshold.loc[5, "unsorted_share"] < by_threshold.loc[12, "unsorted_share"]
    assert second.comparisons["simple_detect_threshold_12"].sorter_info["full_params"]["detect_threshold"] == 12
    assert Path("benchmark/figures/error_against_simple_detect_threshold.svg").exists()
    pd.testing.assert_frame_equal(sa.BenchmarkResult.load("benchmark").ranking, ranking)

    # The second hybrid is that of another seed, and Python gives the benchmark's floor on it.
    assert (first.beer.unit_ids, second.beer.unit_ids) == ([*range(6)], [*range(6, 12)])
    in_python = sa.compute_beer(*sa.make_hybrid(names["recording"], seed=1000))
    np.testing.assert_allclose(in_python.summary["floor_error"], second.beer.summary["floor_error"])


@pytest.mark.usefixtures("uncompiled_sorters")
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
