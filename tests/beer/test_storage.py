import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spikeinterface_adswtteo as sa

from .planted import as_sorting

VERSION_1 = Path(__file__).with_name("format_1.npz")


def rewrite(path, change):
    with np.load(VERSION_1) as archive:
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
    assert (beer.params, reopened.sorting2_name) == (comparison.beer.params, "mine")


def test_a_file_of_format_version_1_opens_with_its_pictures():
    comparison = sa.load_beer(VERSION_1)
    row = comparison.get_beer_performance().loc["juxta"]
    assert row[["num_spikes", "lag_ms", "sorter_miss_rate", "merged_error"]].tolist() == [60, -1.2, 0.25, 0]
    assert row["beer_error"] == pytest.approx(0.0743, abs=1e-4)
    assert len(sa.plot_beer(comparison).axes) == 4
    assert len(sa.plot_juxta_spikes(comparison).axes) == 3


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        sa.load_beer(rewrite(tmp_path / "new.npz", lambda header, _: header.update(format_version=2)))


@pytest.mark.parametrize(
    "change",
    [
        lambda header, _: header.pop("units"),
        lambda _, arrays: arrays.pop("unit0_points"),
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
