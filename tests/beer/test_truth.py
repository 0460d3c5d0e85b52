"""Ground truth as people have it."""

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._signal.times import join_segments
from spikeinterface_adswtteo.beer.truth import true_trains

from .planted import RATE, apart, as_recording, as_sorting, plant


def test_unsorted_repeated_and_stray_times_are_tidied_and_counted(pair):
    untidy = np.concatenate([pair.a[::-1], pair.a[:3], [-5, 100_000]])
    with pytest.warns(sa.GroundTruthWarning, match="3 repeated and 2 outside"):
        row = sa.compute_beer(pair.recording, untidy).summary.iloc[0]
    pd.testing.assert_series_equal(row[:"status"], pair.beer.summary.loc["a", :"status"], check_names=False)
    assert untidy[0] == pair.a[-1]


def test_another_stated_sampling_rate_is_converted(pair):
    summary = sa.compute_beer(pair.recording, as_sorting({"a": pair.a * 5, "b": pair.b * 5}, 5 * RATE)).summary
    pd.testing.assert_frame_equal(summary, pair.beer.summary)


def test_a_rounded_sampling_rate_is_the_same_clock(pair):
    comparison = sa.compare_sorter_to_beer(None, None, as_sorting({0: pair.a}, RATE + 4), beer=pair.beer)
    assert comparison.get_beer_performance().loc["a", "sorter_error"] == 0


def test_seconds_in_place_of_samples_are_refused(pair):
    for truth in (pair.a / RATE, as_sorting({"a": pair.a / RATE})):
        with pytest.raises(ValueError, match="seconds"):
            sa.compute_beer(pair.recording, truth)


@pytest.mark.parametrize("factor", [0.1, 2 / 3, 3, 1.002])
def test_times_at_a_wrong_rate_are_refused(factor):
    own = np.sort(np.random.default_rng(0).choice(np.arange(50, 99_900, 61), 150, replace=False))
    recording, times = as_recording(plant([(own, [15])])), np.unique((own * factor).round())
    with pytest.raises(ValueError, match="sampling rate"):
        sa.compute_beer(recording, as_sorting({0: times[times < 100_000]}))


def test_a_spike_that_is_listed_again_a_few_samples_later_counts_once(pair):
    with pytest.warns(sa.GroundTruthWarning, match="50 repeated"):
        beer = sa.compute_beer(pair.recording, np.append(pair.a, pair.a[::4] + np.arange(50) % 4 + 1))
    assert beer.summary["error"].item() == pair.beer.summary.loc["a", "error"]


def test_times_that_all_lie_outside_are_refused(pair):
    with pytest.raises(ValueError, match="outside the recording"):
        sa.compute_beer(pair.recording, pair.a + 10**6)


def test_two_units_that_fire_in_the_same_sample_are_both_matched():
    together, first, second = apart(60, 140, 140)
    trains = {"a": np.union1d(together, first), "b": np.union1d(together, second)}
    recording = as_recording(plant([(trains["a"], [20, 6]), (trains["b"], [6, 20])]), pitch_um=20)
    comparison = sa.compare_sorter_to_beer(recording, as_sorting(trains), as_sorting(trains))
    assert comparison.beer.summary["num_detected"].tolist() == [200, 200]
    assert (comparison.get_beer_performance()[["beer_error", "sorter_error"]] < 0.01).all(axis=None)


def test_a_handful_of_spikes_or_an_unseen_unit_get_a_row_that_says_so(pair):
    trains = {"few": pair.b[:4], "a": pair.a, "unseen": np.arange(100) * 997 + 13, "none": []}
    summary = sa.compute_beer(pair.recording, as_sorting(trains)).summary
    assert summary["status"].tolist() == ["too few spikes", "ok", "not detected", "too few spikes"]
    assert summary.loc[["few", "none"], "error"].isna().all()
    assert summary.loc["unseen", ["miss_rate", "detection_miss_rate"]].tolist() == [1, 1]
    pd.testing.assert_series_equal(summary.loc["a", :"status"], pair.beer.summary.loc["a", :"status"])


@pytest.mark.parametrize("trains", [{}, {"empty": []}])
def test_a_sorter_that_found_nothing_misses_everything(pair, trains):
    table = sa.compare_sorter_to_beer(None, None, as_sorting(trains), beer=pair.beer).get_beer_performance()
    assert table["sorter_miss_rate"].tolist() == table["merged_miss_rate"].tolist() == [1, 1]
    assert table["tested_unit_id"].tolist() == [None, None]


@pytest.mark.parametrize(("t_starts", "dtype"), [(None, "int64"), ([50, 70], "int64"), ([429_490, 429_500], "uint32")])
def test_one_train_is_split_by_the_lengths_or_the_clock_of_the_segments(pair, t_starts, dtype):
    halves = si.NumpyRecording([pair.traces[:50_020], pair.traces[50_020:]], RATE, t_starts=t_starts)
    first, second = np.multiply(t_starts, 10_000) - [0, 50_020] if t_starts else (0, 0)
    ticks = np.where(pair.a < 50_020, pair.a + first, pair.a + second).astype(dtype)
    trains = true_trains(as_sorting({"a": ticks}), RATE, [50_020, 49_980], halves)
    np.testing.assert_array_equal(join_segments(trains["a"], [50_020, 49_980]), pair.a)


def test_segments_that_do_not_agree_are_refused(pair):
    halves = si.NumpyRecording([pair.traces[:40_000], pair.traces[50_000:]], RATE)
    with pytest.raises(ValueError, match="1 segments and the recording 2"):
        sa.compute_beer(halves, pair.truth)


def test_a_path_in_place_of_a_sorting_is_refused(pair):
    with pytest.raises(TypeError, match="read_spike_times"):
        sa.compute_beer(pair.recording, "spikes.csv")
