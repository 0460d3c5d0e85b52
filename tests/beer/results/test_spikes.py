import numpy as np

import spikeinterface_adswtteo as sa

from ..planted import RATE, apart, as_recording, as_sorting, plant


def test_the_table_adds_up_to_the_summary(pair):
    table, row = pair.beer.get_spikes("a"), pair.beer.summary.loc["a"]
    true, false = table[table["is_true"]], table[~table["is_true"]]
    np.testing.assert_array_equal(true["sample_index"], pair.a)
    np.testing.assert_allclose(table["time_s"], np.sort(table["sample_index"]) / RATE)
    assert (true["detected"].sum(), true["beer_accepted"].sum()) == (row["num_detected"], row["num_hits"])
    assert false["beer_accepted"].sum() == row["num_false_discoveries"] > 0
    assert np.isclose(true["floor_accepted"].mean(), 1 - row["floor_miss_rate"])
    # The false events are mostly the similar unit's, each in one row, and no spike of the two overlaps another.
    assert np.mean(np.abs(false["sample_index"].to_numpy()[:, None] - pair.b).min(axis=1) <= 2) > 0.9
    assert np.diff(table["sample_index"]).min() > 30
    assert not table["overlaps"].any()


def test_a_sorters_misses_are_split_by_overlap_with_near_units_only():
    own, lag = apart(200)[0], 12
    near, far = own[:50] + 8, own[50:100]
    recording = as_recording(plant([(own, [20, 10, 0]), (near, [8, 20, 0]), (far, [0, 0, 20])]))
    recording.set_dummy_probe_from_locations(np.array([[0, 0], [0, 20], [0, 500.0]]))
    truth = as_sorting({"own": own + lag, "near": near, "far": far})
    tested = as_sorting({0: np.concatenate([own[20:-15], own[-5:] + 20])})
    comparison = sa.compare_sorter_to_beer(recording, truth, tested)
    row, table = comparison.get_beer_performance().loc["own"], comparison.get_spikes("own")
    assert (row["sorter_overlapping_miss_rate"], row["sorter_isolated_miss_rate"]) == (0.4, 0.1)
    true = table[table["is_true"]]
    assert true["overlaps"].tolist() == [True] * 50 + [False] * 150
    assert true["sorter_accepted"].tolist() == [False] * 20 + [True] * 165 + [False] * 15
    false = table[~table["is_true"] & table["sorter_accepted"]]
    np.testing.assert_array_equal(false["sample_index"], own[-5:] + 20 + lag)
