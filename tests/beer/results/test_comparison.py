import numpy as np
import pytest
import spikeinterface.widgets as sw
from spikeinterface.comparison import GroundTruthComparison, compare_sorter_to_ground_truth

import spikeinterface_adswtteo as sa

from ..planted import as_sorting


def performance(pair, trains):
    return sa.compare_sorter_to_beer(
        pair.recording, pair.truth, as_sorting(trains), beer=pair.beer
    ).get_beer_performance()


def rates(row, prefix):
    return row[[f"{prefix}_miss_rate", f"{prefix}_false_discovery_rate", f"{prefix}_error"]].tolist()


def test_deleted_and_added_spikes_give_the_rates_of_arithmetic(pair):
    table = performance(pair, {7: pair.a[40:], 8: np.concatenate([pair.b, pair.b[:100] + 20])})
    assert rates(table.loc["a"], "sorter") == [0.2, 0, 0.1]
    assert rates(table.loc["b"], "sorter") == [0, 0.25, 0.125]
    assert table["tested_unit_id"].tolist() == [7, 8]
    assert table["excess_error"].tolist() == (table["sorter_error"] - pair.beer.summary["error"]).tolist()


def test_a_split_unit_is_mended_by_the_merge(pair):
    row = performance(pair, {0: pair.a[:120], 1: pair.a[120:180], 2: np.concatenate([pair.b, pair.a[180:]])}).loc["a"]
    assert rates(row, "sorter") == [0.4, 0, 0.2]
    assert rates(row, "merged") == [0.1, 0, 0.05]
    assert row["merged_unit_ids"] == [0, 1]


def test_a_unit_in_many_small_pieces_has_no_match_but_a_merge(pair):
    row = performance(pair, {index: pair.a[index::20] for index in range(20)}).loc["a"]
    assert (row["tested_unit_id"], row["sorter_miss_rate"], row["merged_error"]) == (None, 1, 0)


def test_two_merged_units_are_each_others_false_discoveries(pair):
    table = performance(pair, {-1: np.concatenate([pair.a, pair.b])})
    assert rates(table.loc["a"], "sorter") == [0, 0.6, 0.3]
    assert rates(table.loc["b"], "sorter") == [0, 0.4, 0.2]


def test_a_spike_reported_twice_is_false_once(pair):
    assert rates(performance(pair, {0: np.concatenate([pair.a, pair.a + 1])}).loc["a"], "sorter") == [0, 0.5, 0.25]


def test_a_sorter_may_beat_beer(pair):
    assert (performance(pair, {0: pair.a, 1: pair.b})["excess_error"] < 0).all()


def test_the_lag_applies_to_the_sorter_unless_it_aligns_on_the_given_times(pair):
    beer = sa.compute_beer(pair.recording, pair.a + 25)
    for train, lag_ms in ((pair.a, -2.5), (pair.a + 25, 0)):
        comparison = sa.compare_sorter_to_beer(None, None, as_sorting({0: train}), beer=beer)
        assert comparison.get_beer_performance().loc[0, ["sorter_error", "lag_ms"]].tolist() == [0, lag_ms]
        assert comparison.get_performance().loc[0, "accuracy"] == 1


def test_it_is_spikeinterfaces_comparison(pair):
    jitter = np.random.default_rng(0).integers(-5, 6, len(pair.a))
    tested = as_sorting({0: pair.a + jitter, 1: pair.b[50:]})
    comparison = sa.compare_sorter_to_beer(None, None, tested, beer=pair.beer, exhaustive_gt=True)
    expected = compare_sorter_to_ground_truth(pair.truth, tested).get_performance()
    assert isinstance(comparison, GroundTruthComparison)
    assert comparison.get_performance().equals(expected)
    for rate in ("miss_rate", "false_discovery_rate", "accuracy"):
        assert comparison.get_beer_performance()[f"sorter_{rate}"].tolist() == expected[rate].tolist()
    assert sw.plot_agreement_matrix(comparison).figure.axes
    assert sw.plot_confusion_matrix(comparison).figure.axes


def test_a_beer_of_other_data_or_another_tolerance_is_refused(pair):
    with pytest.raises(ValueError, match=r"other spikes.* a"):
        sa.compare_sorter_to_beer(None, as_sorting({"a": pair.a[1:], "b": pair.b}), pair.truth, beer=pair.beer)
    with pytest.raises(ValueError, match="another length"):
        sa.compare_sorter_to_beer(pair.recording.frame_slice(0, 500), None, pair.truth, beer=pair.beer)
    with pytest.raises(ValueError, match="tolerance_ms"):
        sa.compare_sorter_to_beer(None, None, pair.truth, beer=pair.beer, delta_time=1.0)
    with pytest.raises(ValueError, match="beer_kwargs"):
        sa.compare_sorter_to_beer(pair.recording, pair.truth, pair.truth, n_components=2)
