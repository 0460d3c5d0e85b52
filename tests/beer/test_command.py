import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.cli.app import app

from .planted import RATE, as_recording, as_sorting, juxta_trace

RAW = ["--sampling-frequency", "10000", "--num-channels", "2", "--dtype", "uint16", "--filtered", "-q"]


def as_uint16(traces):
    return (50 * traces + 32768).round().astype("uint16")


@pytest.fixture(autouse=True)
def _recording_here(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    as_uint16(pair.traces).tofile("mydata.dat")


def run(*arguments, pictures=0):
    return CliRunner().invoke(app, ["beer", "mydata.dat", *RAW, "--max-pictures", str(pictures), *arguments])


def table_of(result, name="beer.csv"):
    assert result.exit_code == 0, result.output
    return pd.read_csv(Path("mydata_beer", name), index_col=0)


def test_spyking_circus_trace_is_found_by_itself_and_the_report_stands_alone(pair):
    Path("mydata").mkdir()
    as_uint16(juxta_trace(pair.a + 8)).tofile("mydata/mydata.juxta.dat")
    row = table_of(run(pictures=5)).loc["juxta"]
    assert row[["num_spikes", "lag_ms"]].tolist() == [200, -0.8]
    assert sa.load_beer("mydata_beer/beer.npz").get_estimate("juxta").error == pytest.approx(row["error"])
    assert json.loads(Path("mydata_beer/parameters.json").read_text())["truth"]["kind"] == "juxta"
    page = Path("mydata_beer/report.html").read_text()
    assert f"{row['error']:.1%}" in page
    assert page.count("<img") == 5
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))


def test_several_sorters_are_ranked_and_names_stay_text(pair):
    as_sorting({"=1+1": pair.a, "<b>": pair.b}).save(folder="truth")
    as_sorting({"<i>": pair.a[100:], "@x": pair.b}).save(folder="&lt;u/out")
    phy = Path("phy/out")
    phy.mkdir(parents=True)
    np.save(phy / "spike_times.npy", np.concatenate([pair.a, pair.b]))
    np.save(phy / "spike_clusters.npy", np.repeat([3, 4], [200, 300]))
    (phy / "spikeinterface_log.json").write_text('{"run_time": 12.5}')
    result = run("--truth", "truth", "--sorting", "&lt;u/out", "--sorting", "phy/out", pictures=1)
    assert table_of(result).index.tolist() == ["'=1+1", "<b>"]
    sorters = table_of(result, "sorters.csv")
    assert sorters.index.tolist() == ["&lt;u/out"] * 2 + ["phy/out"] * 2
    assert sorters["sorter_miss_rate"].tolist() == [0.5, 0, 0, 0]
    assert sorters["run_time_s"].fillna(0).tolist() == [0, 0, 12.5, 12.5]
    assert sorters["tested_unit_id"].iloc[1] == "'@x"
    assert result.output.index("phy/out") < result.output.index("&lt;u/out")
    ranking = table_of(result, "ranking.csv")
    assert ranking.columns[:4].tolist() == ["rank", "mean_error", "error_low", "error_high"]
    assert ranking["mean_error"].to_dict() == {"phy/out": 0, "&lt;u/out": 0.125}
    # Of the 700 spikes, 200 belong to a cell that the truth does not list.
    np.testing.assert_allclose(ranking["unsorted_share"], [2 / 7, 3 / 7], atol=0.03)
    assert {"ranking.svg", "unsorted_spikes.svg"} < {path.name for path in Path("mydata_beer/figures").iterdir()}
    page = Path("mydata_beer/report.html").read_text()
    assert not re.search("<[bi]>", page)
    assert all(f"&lt;{tag}&gt;" in page for tag in "bi")
    assert "&amp;lt;u/out" in page  # Windows allows no < in a folder's name
    assert "&lt;u/out" not in page


@pytest.mark.usefixtures("without_pictures")
def test_good_only_drops_the_other_units_of_a_labelled_sorting_and_keeps_an_unlabelled_one_whole(pair):
    pair.truth.save(folder="truth")
    labelled = as_sorting({0: pair.a, 1: pair.a[1:], 2: pair.b})
    labelled.set_property("KSLabel", ["good", "mua", "good"])
    labelled.save(folder="labelled")
    assert "leave out --good-only" in run("--truth", "truth", "--sorting", "truth", "--good-only").output
    result = run("--truth", "truth", "--sorting", "labelled", "--sorting", "truth", "--good-only")
    assert table_of(result, "ranking.csv")[["mean_error", "num_sorted_units"]].to_numpy().tolist() == [[0, 2], [0, 2]]
    assert result.output.startswith("There is no clear winner")
    assert "labelled (only the units labelled good) and truth." in Path("mydata_beer/methods.txt").read_text()


@pytest.mark.usefixtures("without_pictures")
def test_a_table_holds_spike_times_unless_the_user_says_that_it_is_a_trace(pair):
    np.savetxt("times.csv", pair.a / RATE, header="time_s", comments="")
    np.save("times.npy", pair.a[::-1])
    np.save("trace.npy", juxta_trace(pair.a)[:, 0])
    errors = [
        table_of(run("--overwrite", "--truth", *truth.split()))["error"].item()
        for truth in ("times.csv", "times.npy", "trace.npy --truth-kind juxta")
    ]
    assert errors[0] == errors[1] == errors[2] < 0.15
    assert "--overwrite" in run("--truth", "times.npy").output  # An earlier output is kept unless the user asks.


@pytest.mark.parametrize("probe", [[], ["--probe", "two.prb"]])
@pytest.mark.usefixtures("without_pictures")
def test_a_juxtacellular_channel_of_the_recording_is_not_sorted_on(pair, probe):
    Path("two.prb").write_text("channel_groups = {0: {'channels': [0, 1], 'geometry': {0: [0, 0], 1: [0, 20]}}}")
    as_uint16(np.column_stack([pair.traces, juxta_trace(pair.a)])).tofile("mydata.dat")
    row = table_of(run("--num-channels", "3", "--juxta-channel", "2", *probe)).loc["juxta"]
    assert (row["num_spikes"], row["channel_id"]) == (200, 0)
    assert row["error"] > 0.02


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ([], "--truth"),
        (["--truth", "missing.csv"], "missing.csv"),
        (["--truth", "empty.dat"], "empty"),
        (["--truth", "signed.dat"], "--juxta-dtype int16"),
        (["--truth", "float.dat"], "--juxta-sampling-frequency and --juxta-dtype"),
        (["--truth", "trace.npy"], "--truth-kind juxta"),
        (["--truth", "counts.npy"], "--truth-kind juxta"),
        (["--truth", "text.dat"], "--truth-kind"),
        (["--truth", "trace.npy", "--juxta-threshold", "0"], "--juxta-threshold must be at least 1"),
        (["--juxta-channel", "7"], "--juxta-channel must name"),
        (["--truth", "times.npy", "--sorting", "."], "not a Phy"),
        (["--truth", "times.npy", "--unit", "7"], "no true unit 7"),
        (["--truth", "times.npy", "--radius-um", "30"], "--probe"),
        (["--truth", "times.npy", "--tolerance-ms", "0"], "--tolerance-ms"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(pair, arguments, advice):
    np.save("times.npy", pair.a)
    np.savetxt("text.dat", pair.a)
    trace = juxta_trace(pair.a)[:, 0]
    np.save("trace.npy", trace)
    np.save("counts.npy", as_uint16(trace))
    Path("empty.dat").touch()
    (50 * trace).astype("int16").tofile("signed.dat")
    trace.astype("float32").tofile("float.dat")
    before = sorted(Path().iterdir())
    result = run(*arguments)
    assert result.exit_code == 1
    assert result.output.count("\n") == 1
    assert advice in result.output
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize("slow_wave", [0, 100])
@pytest.mark.filterwarnings("ignore:Slow waves")
@pytest.mark.usefixtures("without_pictures")
def test_the_command_filters_as_the_function_does(pair, slow_wave):
    traces = as_uint16(pair.traces + slow_wave * np.sin(np.arange(len(pair.traces)) / 200)[:, None])
    traces.tofile("mydata.dat")
    np.save("times.npy", pair.a)
    result = CliRunner().invoke(
        app, ["beer", "mydata.dat", *RAW[:6], "-q", "--max-pictures", "0", "--truth", "times.npy"]
    )
    expected = sa.compute_beer(as_recording(traces), pair.a).summary
    np.testing.assert_allclose(table_of(result)[["error", "floor_error"]], expected[["error", "floor_error"]])
    assert ("300 to" in result.output) == bool(slow_wave)
    errors = table_of(result, "errors.csv")
    assert np.sum(errors["is_true"] & ~errors["beer_accepted"]) == 200 - expected["num_hits"].item()


@pytest.mark.usefixtures("without_pictures")
def test_the_options_of_the_estimate_reach_compute_beer(pair):
    np.save("times.npy", pair.a)
    table_of(run("--truth", "times.npy", "--detect-threshold", "5", "--max-lag-ms", "2", "--seed", "3"))
    params = sa.load_beer("mydata_beer/beer.npz").params
    assert (params["method_kwargs"]["detect_threshold"], params["max_lag_ms"], params["seed"]) == (5, 2, 3)


@pytest.mark.usefixtures("without_pictures")
def test_the_options_of_the_trace_the_reference_and_a_sorters_table_are_used(pair):
    np.save("trace.npy", juxta_trace(pair.a)[:, 0])
    np.savetxt("sorted.csv", pair.a[50:] / RATE, header="time_s", comments="")
    juxta = ["--truth", "trace.npy", "--juxta-freq-min", "120", "--juxta-exclude-sweep-ms", "2.5"]
    result = run(*juxta, "--sorting", "sorted.csv")
    assert table_of(result, "sorters.csv")["sorter_miss_rate"].item() == 0.25
    assert "above 120 Hz, dead time 2.5 ms" in result.output
    assert "reference from 2 channels" in run("--truth", "sorted.csv", "--reference", "average", "--overwrite").output


@pytest.mark.usefixtures("without_pictures")
def test_a_sorting_of_a_part_is_refused_until_that_part_is_chosen(pair):
    pair.truth.save(folder="truth")
    pair.truth.frame_slice(50_020, 100_000).save(folder="part")
    assert "from 5.0" in run("--truth", "truth", "--sorting", "part").output
    result = run("--truth", "truth", "--sorting", "part", "--sorting", "truth", "--start-s", "4.9")
    assert table_of(result, "sorters.csv")["sorter_error"].max() < 0.02
