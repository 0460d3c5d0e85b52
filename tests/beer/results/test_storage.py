import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spikeinterface_adswtteo as sa

from ..planted import as_sorting

VERSION_1 = Path(__file__).parents[1] / "format_1.npz"
VERSION_2 = VERSION_1.with_name("format_2.npz")


def rewrite(path, change):
    with np.load(VERSION_2) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "uint8")})
    return path


def test_a_saved_result_gives_the_same_tables(pair, tmp_path):
    truth = as_sorting({5: pair.a, 9: pair.b[:3], 2: np.arange(100) * 997})
    comparison = sa.compare_sorter_to_beer(pair.recording, truth, as_sorting({"x": pair.a[9:]}), tested_name="mine")
    comparison.beer.save(tmp_path / "any.name")
    comparison.save(tmp_path / "comparison")
    beer, reopened = sa.load_beer(tmp_path / "any.name"), sa.load_beer(str(tmp_path / "comparison"))
    pd.testing.assert_frame_equal(beer.summary, comparison.beer.summary)
    pd.testing.assert_frame_equal(beer.get_estimate(5).curve, comparison.beer.get_estimate(5).curve)
    pd.testing.assert_frame_equal(reopened.get_beer_performance(), comparison.get_beer_performance())
    pd.testing.assert_frame_equal(reopened.get_spikes(5), comparison.get_spikes(5))
    assert (beer.params, reopened.sorting2_name) == (comparison.beer.params, "mine")


def test_the_columns_of_release_0_2_keep_their_positions():
    comparison = sa.load_beer(VERSION_2)
    summary, performance = comparison.beer.summary, comparison.get_beer_performance()
    assert summary.columns.get_indexer(["status", "floor_error", "floor_is_beer"]).tolist() == [16, 17, 23]
    assert performance.columns.get_indexer(["status", "floor_error", "snr"]).tolist() == [17, 18, 24]


def test_a_notebook_shows_the_sorters_errors_with_ids_as_text(pair):
    comparison = sa.compare_sorter_to_beer(pair.recording, as_sorting({"a": pair.a}), as_sorting({"<b>": pair.a[50:]}))
    assert "<td>0.125</td>" in comparison._repr_html_()  # A quarter of the spikes are missed, and none is false.
    assert "<td>&lt;b&gt;</td>" in comparison._repr_html_()


def test_a_file_of_format_version_1_opens_with_its_pictures():
    comparison = sa.load_beer(VERSION_1)
    row = comparison.get_beer_performance().loc["juxta"]
    assert row[["num_spikes", "lag_ms", "sorter_miss_rate", "merged_error"]].tolist() == [60, -1.2, 0.25, 0]
    assert row["beer_error"] == pytest.approx(0.0743, abs=1e-4)
    assert len(sa.plot_beer(comparison).axes) == 4
    assert len(sa.plot_juxta_spikes(comparison).axes) == 3


def test_format_1_has_the_newer_columns_empty_also_when_saved_again(tmp_path):
    sa.load_beer(VERSION_1).save(tmp_path / "again.npz")
    for comparison in map(sa.load_beer, (VERSION_1, tmp_path / "again.npz")):
        summary, spikes = comparison.beer.summary, comparison.get_spikes("juxta")
        assert summary.loc["juxta", :"status"].notna().all()
        assert summary.loc["juxta", "floor_error":"overlapping_miss_rate"].isna().all()
        assert comparison.get_beer_performance().loc["juxta", "floor_error":"sorter_overlapping_miss_rate"].isna().all()
        assert spikes[["detected", "beer_accepted", "floor_accepted", "overlaps"]].isna().all(axis=None)
        assert spikes["sorter_accepted"].sum() == 45
    sa.write_beer_report(comparison, tmp_path / "report.html")
    assert "7.4%" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_file_of_format_version_2_opens_with_its_spikes():
    comparison = sa.load_beer(VERSION_2)
    row, spikes = comparison.get_beer_performance().loc["a"], comparison.get_spikes("a")
    assert row[["num_spikes", "sorter_overlapping_miss_rate", "sorter_isolated_miss_rate"]].tolist() == [40, 1, 0]
    assert row[["beer_error", "floor_error"]].tolist() == pytest.approx([0.0238, 0.0125], abs=1e-4)
    assert spikes.loc[spikes["is_true"], "overlaps"].sum() == 10


def test_a_file_of_format_version_3_opens_with_what_the_truth_covers():
    comparison = sa.load_beer(VERSION_1.with_name("format_3.npz"))
    table = comparison.get_beer_performance()
    assert table["status"].tolist() == ["few spikes", "misaligned truth"]
    assert table.loc["a", "sorter_error"] == 0  # The sorter also has the spikes of the half that has no labels.
    assert table.loc["late", ["beer_error", "sorter_error"]].isna().all()


def test_a_doubtful_unit_of_format_2_keeps_its_error(tmp_path):
    path = rewrite(tmp_path / "old.npz", lambda header, _: header["units"][0].update(has_doubtful_truth=True))
    sa.load_beer(path).beer.save(tmp_path / "again.npz")
    row = sa.load_beer(tmp_path / "again.npz").summary.loc["a"]
    assert (row["status"], row["error"]) == ("doubtful truth", pytest.approx(0.0238, abs=1e-4))


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sa.load_beer(rewrite(tmp_path / "new.npz", lambda header, _: header.update(format_version=99)))


@pytest.mark.parametrize(
    "change",
    [
        lambda header, _: header.pop("units"),
        lambda _, arrays: arrays.pop("unit0_points"),
        lambda header, _: header.update(num_known=0),
        lambda _, arrays: arrays.update(unit0_floor_is_accepted=np.ones(3, bool)),
        lambda _, arrays: arrays.update(unit0_accepted=np.zeros(3)),
        lambda _, arrays: arrays.update(unit0_spikes=np.array([{}], dtype=object)),
    ],
)
def test_missing_or_pickled_parts_are_refused(tmp_path, change):
    with pytest.raises(ValueError, match="damaged"):
        sa.load_beer(rewrite(tmp_path / "bad.npz", change))


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "bad.npz"
    expected = sa.load_beer(VERSION_1).beer.summary
    for content in (b"", b"unit,error\n", whole[:-30], whole[: len(whole) // 2]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            sa.load_beer(path)
    outcomes = []
    for place in range(0, len(whole), 97):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            outcomes.append(sa.load_beer(path).beer.summary.equals(expected))
        except ValueError as error:
            outcomes.append("damaged" in str(error))
    assert all(outcomes)


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(pair, tmp_path, monkeypatch):
    path = tmp_path / "beer.npz"
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite"):
        pair.beer.save(path)

    def fail_midway(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez_compressed", fail_midway)
        with pytest.raises(OSError, match="No space"):
            pair.beer.save(path, overwrite=True)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["earlier"]
    pair.beer.save(path, overwrite=True)
    assert sa.load_beer(path).unit_ids == ["a", "b"]
