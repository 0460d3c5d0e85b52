"""The score that ranks the sorters, and the test that tells them apart."""

import numpy as np
import pytest
from scipy import stats
from spikeinterface.comparison import compare_sorter_to_ground_truth

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.beer.results.ranking import Contest, Repeat, mean_interval, pairwise_p_values, shared_ranks

from ..planted import as_sorting


def compare(pair, *trains, **options):
    return sa.compare_sorter_to_beer(None, None, as_sorting(dict(enumerate(trains))), beer=pair.beer, **options)


def errors(pair, *trains):
    return compare(pair, *trains).get_beer_performance()["one_to_one_error"].tolist()


def test_without_copies_or_merges_the_score_is_the_published_error_with_spikeinterfaces_precision_and_recall(pair):
    comparison = compare(pair, pair.a[40:], np.r_[pair.b, pair.b[:100] + 20])
    table = comparison.get_beer_performance()
    assert table["one_to_one_error"].tolist() == pytest.approx([0.1, 0.125])
    np.testing.assert_allclose(
        table[["precision", "recall"]], comparison.get_performance()[["precision", "recall"]].astype(float)
    )


def test_a_copy_halves_the_precision_even_with_jitter_and_the_published_error_stays(pair):
    jittered = pair.a + np.random.default_rng(0).integers(-3, 4, len(pair.a))
    table = compare(pair, pair.a, jittered, pair.b).get_beer_performance()
    assert table[["one_to_one_error", "precision", "sorter_error"]].to_numpy().tolist() == [[0.25, 0.5, 0], [0, 1, 0]]


def test_a_merge_loses_one_neuron_and_repeating_it_gains_nothing(pair):
    merged = np.r_[pair.a, pair.b]
    assert errors(pair, merged) == pytest.approx([0.5, 0.2])
    assert np.mean(errors(pair, merged, merged)) >= np.mean(errors(pair, merged))


def test_a_split_costs_its_missed_spikes_and_unknown_neurons_cost_nothing(pair):
    rng = np.random.default_rng(0)
    unknown = [rng.choice(len(pair.traces), size, replace=False) for size in (50, 300, 3000)]
    assert errors(pair, pair.a[:120], pair.a[120:], pair.b, *unknown) == pytest.approx([0.2, 0])


def test_neurons_that_fire_together_are_no_duplicates(pair):
    b = np.r_[pair.b, pair.a[:100]]
    truth = as_sorting({"a": pair.a, "b": b})
    table = sa.compare_sorter_to_beer(pair.recording, truth, truth).get_beer_performance()
    assert table["one_to_one_error"].tolist() == [0, 0]


def test_units_are_counted_as_spikeinterface_counts_them(pair):
    comparison = compare(pair, pair.a, pair.a[::2], pair.b, np.r_[pair.a, pair.b], pair.a[:3])
    expected = compare_sorter_to_ground_truth(
        pair.truth, comparison.sorting2, exhaustive_gt=True
    ).count_units_categories()
    row = Contest([Repeat(pair.beer, {"x": comparison})]).ranking.loc["x"]
    counts = row[["num_sorted_units", "num_duplicated_units", "num_merged_units"]].tolist()
    assert counts == expected[["num_sorter", "num_redundant", "num_overmerged"]].tolist() == [5, 2, 1]
    assert not comparison.exhaustive_gt


def test_only_good_units_are_judged_on_request_and_the_curator_overrules_the_sorter(pair):
    sorting = as_sorting({0: pair.a, 1: pair.a[1:], 2: pair.b})
    with pytest.raises(ValueError, match=r"has a label.*good_only"):
        sa.compare_sorter_to_beer(None, None, sorting, beer=pair.beer, good_only=True)
    sorting.set_property("KSLabel", ["good", "good", "mua"])
    sorting.set_property("quality", ["", "noise", "Good"])
    table = sa.compare_sorter_to_beer(None, None, sorting, beer=pair.beer, good_only=True).get_beer_performance()
    assert table["one_to_one_error"].tolist() == [0, 0]


def test_the_p_value_is_that_of_a_paired_t_test_over_units_or_over_repeats_that_behave_alike():
    values = np.random.default_rng(0).uniform(0, 0.5, (2, 5))
    expected = stats.ttest_rel(*values).pvalue
    assert pairwise_p_values(values, np.ones(5))[0, 1] == pytest.approx(expected)
    assert pairwise_p_values(values.repeat(6, axis=1), np.arange(5).repeat(6))[0, 1] == pytest.approx(expected)
    assert pairwise_p_values(np.array([[0, 0], [0.5, 0.5]]), np.ones(2))[0, 1] == 1


def simulate_ranks(rng, gaps, num_repeats, num_units, run_spread):
    """Each sorter's errors vary by 10 points between units, and by ``run_spread`` between its runs."""
    repeats = np.arange(num_repeats).repeat(num_units)
    of_runs = rng.normal(0, run_spread, (len(gaps), num_repeats))[:, repeats]
    values = 0.2 + np.array(gaps)[:, None] + of_runs + rng.normal(0, 0.1, of_runs.shape)
    return shared_ranks(values.mean(axis=1), pairwise_p_values(values, repeats))


@pytest.mark.parametrize(
    ("num_sorters", "num_repeats", "num_units", "run_spread"),
    [(2, 4, 6, 0), (2, 1, 3, 0), (6, 4, 6, 0), (2, 4, 6, 0.2)],
)
def test_equal_sorters_seldom_have_a_winner(num_sorters, num_repeats, num_units, run_spread):
    rng = np.random.default_rng(0)
    contests = [simulate_ranks(rng, [0] * num_sorters, num_repeats, num_units, run_spread) for _ in range(200)]
    assert np.mean([np.sum(ranks == 1) == 1 for ranks in contests]) <= 0.08


def test_a_gap_of_ten_points_is_found_on_four_hybrids_of_a_tetrode():
    rng = np.random.default_rng(0)
    assert np.mean([simulate_ranks(rng, [0, 0.1], 4, 6, 0).tolist() == [1, 2] for _ in range(200)]) >= 0.8


def test_equal_sorters_share_a_rank_and_the_next_rank_counts_them():
    values = np.array([[0.1, 0.2, 0.1, 0.2], [0.4, 0.5, 0.4, 0.5], [0.12, 0.18, 0.1, 0.21]])
    assert shared_ranks(values.mean(axis=1), pairwise_p_values(values, np.ones(4))).tolist() == [1, 3, 1]


def test_an_erratic_sorter_that_nobody_beats_does_not_rank_above_a_better_one():
    values = np.array([[0, 0, 0, 0], [0.05, 0.04, 0.05, 0.06], [0, 0, 0, 0.5], [0.5, 0.5, 0.5, 0.5]])
    assert shared_ranks(values.mean(axis=1), pairwise_p_values(values, np.ones(4))).tolist() == [1, 1, 1, 4]


def test_the_interval_covers_the_mean_of_a_sorter_that_seldom_loses_a_unit():
    samples = 0.5 * (np.random.default_rng(0).random((200, 6)) < 0.1)
    low, high = np.transpose([mean_interval(sample, np.ones(6)) for sample in samples])
    assert np.mean((low <= 0.05) & (high >= 0.05)) >= 0.95
    assert np.diff(mean_interval(np.full(100, 0.2), np.ones(100))) < 0.02
