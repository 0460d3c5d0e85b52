"""The report's conclusion, plot and ranking, on sortings whose errors are known by construction."""

import html
import re

import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.benchmark import SorterStudy

import spikeinterface_adswtteo as sa

from .backgrounds import RATE, as_recording, bandpass, make_traces

pytestmark = pytest.mark.filterwarnings("ignore:The recording registered")


@pytest.fixture(scope="module")
def hybrid(tmp_path_factory):
    traces = bandpass(make_traces()).astype("float32")
    recording = as_recording(traces, locations_um=[[0, 0], [20, 0], [0, 20], [20, 20]], is_filtered=True)
    recording = recording.save(folder=tmp_path_factory.mktemp("hybrid") / "source", progress_bar=False)
    return sa.make_hybrid(recording, num_units=3, snr=(5, 15), firing_rate_hz=20)


@pytest.fixture(scope="module")
def beer(hybrid):
    return sa.compute_beer(*hybrid)


@pytest.fixture(scope="module")
def trains(hybrid):
    return [hybrid[1].get_unit_spike_train(unit_id) for unit_id in range(3)]


def as_sorting(trains):
    return si.NumpySorting.from_unit_dict(dict(enumerate(map(np.sort, trains))), RATE)


def compare(beer, **trains_by_sorter):
    return {
        name: sa.compare_sorter_to_beer(None, None, as_sorting(trains), beer=beer)
        for name, trains in trains_by_sorter.items()
    }


def report(result, tmp_path, max_pictures=0):
    sa.write_beer_report(result, tmp_path / "report.html", max_pictures=max_pictures, overwrite=True)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def conclusions(page):
    return [html.unescape(text) for text in re.findall(r'class="conclusion">(.*?)</p>', page)]


def first_table(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page[page.index("<table>") : page.index("</table>")], flags=re.DOTALL)
    return [re.findall(r"<td>(.*?)</td>", row) for row in rows[1:]]


def test_the_report_leads_with_the_best_sorter_and_its_distance_from_the_floor(beer, trains, tmp_path):
    comparisons = compare(beer, halved=[train[::2] for train in trains], perfect=trains)
    comparisons["perfect"].run_time_s = 150.0
    page, floor = report(comparisons, tmp_path), beer.summary["floor_error"].mean()
    assert conclusions(page) == [
        "The best of the 2 sorters is perfect, with a mean error of 0.0%, "
        f"which is {100 * floor:.1f} percentage points below the floor ({floor:.1%})."
    ]
    assert page.index('conclusion">') < page.index("<img") < page.index("<table>")
    best, other = first_table(page)
    assert (best[:2], best[5:7], best[-1]) == (["perfect", "1"], ["100.0%", "100.0%"], "2.5 min")
    assert (other[:2], other[-1]) == (["halved", "2"], "")
    assert "own neurons are unknown" in page
    assert "We judged halved and perfect." in page
    with pytest.raises(FileExistsError):
        sa.write_beer_report(beer, tmp_path / "report.html")


def test_a_lead_that_may_be_chance_names_no_winner_and_says_how_to_find_out(beer, trains, tmp_path):
    page = report(compare(beer, halved=[train[::2] for train in trains], lost_one=trains[1:]), tmp_path)
    first_sentence = conclusions(page)[0].partition(". ")[0]
    assert re.fullmatch("There is no clear winner.*lost_one and halved.*--repeats 4", first_sentence)
    assert first_table(page)[0][:3] == ["lost_one", "1", "16.7%"]
    assert first_table(page)[1][:2] == ["halved", "1"]


def test_a_sorter_has_one_colour_in_whatever_order_the_sorters_are_given(beer, trains):
    def colours(figure):
        handles, labels = figure.legends[0].legend_handles, figure.legends[0].get_texts()
        return {label.get_text()[0]: handle.get_color() for handle, label in zip(handles, labels, strict=True)}

    comparisons = compare(beer, x=trains, y=trains[1:])
    by_snr = colours(sa.plot_error_vs_snr(comparisons))
    of_unit = colours(sa.plot_beer_curve(dict(reversed(comparisons.items()))))
    assert by_snr["x"] == of_unit["x"] != by_snr["y"] == of_unit["y"]


def test_a_sorter_without_any_unit_is_reported_as_such(beer, tmp_path):
    page = report(compare(beer, empty=[]), tmp_path, max_pictures=1)
    assert first_table(page)[0][2] == "50.0%"
    assert "No sorter found any true unit" in page


def test_deleting_a_poor_unit_gains_nothing_and_a_poor_unit_is_not_found(beer, trains, tmp_path):
    poor = np.concatenate([trains[0][:40], np.random.default_rng(0).integers(trains[0].max(), size=len(trains[0]))])
    comparisons = compare(beer, deleted=trains[1:], kept=[poor, *trains[1:]])
    assert comparisons["kept"].get_beer_performance().loc[0, "sorter_error"] > 0.6
    page = report(comparisons, tmp_path)
    kept, deleted = first_table(page)
    assert (kept[0], deleted[0]) == ("kept", "deleted")
    assert kept[1:5] == deleted[1:5]
    assert "<td>kept</td><td>2 of 3</td><td>1 of 3</td><td>3</td>" in page


def test_the_plot_shows_each_error_against_the_size_of_its_unit(beer, trains):
    sorter, beer_line, floor_line = sa.plot_error_vs_snr(compare(beer, only=trains[1:])).axes[0].lines
    np.testing.assert_allclose(sorter.get_xydata(), [[5, 50], [10, 0], [15, 0]], rtol=0.1)
    np.testing.assert_allclose(beer_line.get_ydata(), 100 * beer.summary["error"])
    np.testing.assert_allclose(floor_line.get_ydata(), 100 * beer.summary["floor_error"])
    assert len(sa.plot_error_vs_snr(beer).axes[0].lines) == 2


def test_a_study_of_hybrids_gets_one_beer_and_one_section_for_each_dataset(hybrid, trains, tmp_path):
    recording, truth = hybrid
    datasets = {"all": hybrid, "two": (recording, truth.select_units([1, 2]))}
    keys = [("perfect", "all"), ("halved", "two"), ("halved", "all"), ("waiting", "all")]
    cases = {key: {"label": key[0], "dataset": key[1], "params": {"sorter_name": "simple"}} for key in keys}
    study = SorterStudy.create(tmp_path / "study", datasets, cases, levels=["sorter", "data"])
    with pytest.raises(ValueError, match=r"study\.run"):
        sa.compute_study_beer(study)
    outputs = {"perfect": as_sorting(trains), "halved": as_sorting([train[::2] for train in trains])}
    study.set_precomputed_results({key: {"sorting": outputs[key[0]], "run_time": 12.0} for key in keys[:3]})
    study = SorterStudy(tmp_path / "study")

    with pytest.warns(sa.AdswtteoWarning, match="not been run.*waiting"):
        table = sa.compute_study_beer(study)
    assert table.index.names == ["sorter", "data", "gt_unit_id"]
    assert table.index.droplevel(-1).unique().tolist() == keys[:3]
    assert table["run_time_s"].eq(12).all()
    errors = table.sort_index()["beer_error"]
    assert errors["perfect", "all"].equals(errors["halved", "all"])
    assert "halved, two" in sa.plot_sorter_vs_beer(table).legends[0].get_texts()[2].get_text()

    with pytest.warns(sa.AdswtteoWarning, match="not been run"):
        page = report(study, tmp_path)
    assert conclusions(page) == conclusions(report(table, tmp_path, max_pictures=5))
    assert ["is perfect, all" in text for text in conclusions(page)] == [True, False]
    assert [(row[0], row[-1]) for row in first_table(page)[:2]] == [
        ("perfect, all", "12.0 s"),
        ("halved, all", "12.0 s"),
    ]
    assert first_table(page)[2][:2] == ["waiting, all", "failed"]
