"""A sorter's times are aligned with the true ones, or refused. A sorter's own errors stay."""

import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa

from ..planted import RATE, apart, as_recording, as_sorting, plant

A, B, C = (train + np.random.default_rng(0).integers(0, 20, len(train)) for train in apart(200, 200, 200))
FOLLOWER = A[::2] + 20  # This neuron fires 2 ms after every second spike of A.
TRUE = {"a": A, "b": B, "c": C, "follower": FOLLOWER}


@pytest.fixture(scope="module")
def beer():
    traces = plant([(times, 15 * np.eye(4)[channel]) for channel, times in enumerate(TRUE.values())])
    return sa.compute_beer(as_recording(traces), as_sorting(TRUE))


def errors(beer, sorting):
    sorting = as_sorting(sorting) if isinstance(sorting, dict) else sorting
    return sa.compare_sorter_to_beer(None, None, sorting, beer=beer).get_beer_performance()["sorter_error"].tolist()


def changed(change):
    return {name: change(times) for name, times in TRUE.items()}


@pytest.mark.parametrize(
    "trains",
    [
        pytest.param({"a": A + 5, "b": B - 30, "c": C, "follower": FOLLOWER + 12}, id="a lag for each unit"),
        pytest.param(changed(lambda times: times - 30_000), id="counts from an event"),
        pytest.param(changed(lambda times: times + 10**10 + times[0] % 9), id="acquisition clock"),
        pytest.param(changed(lambda times: np.round(times + 7, -1)), id="rounded to milliseconds"),
        pytest.param(changed(lambda times: np.append(times, 200_000 - times)), id="sorted a longer recording"),
    ],
)
def test_a_perfect_sorter_has_no_error(beer, trains):
    assert errors(beer, trains) == [0, 0, 0, 0]


def test_a_late_start_costs_only_the_spikes_before_it(beer):
    expected = [np.mean(times < 2000) / 2 for times in TRUE.values()]
    assert errors(beer, changed(lambda times: times[times >= 2000] - 2000)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda times: times[times < 50_000], r"from 0\.0. s to [45]\... s.*frame_slice"),
        (lambda times: times[times > 30_000] - 30_000, r"from 3\.0. s to 9\.9. s"),
        (lambda times: times * 2 // 3, "sampling rate"),
        (lambda times: times * 3 // 2, "outside the recording"),
        (lambda times: times + 500 * (times > 60_000), r"slip .* [+-]50\.. ms"),
        (lambda times: times + times // 3000, "slip"),
        (lambda times: (times + 2**31 - 70_000).astype("int32"), "none in a stretch"),
        (lambda times: np.round(times, -2), "rounded to 10 ms"),
    ],
)
def test_times_that_cannot_be_aligned_are_refused_with_the_cause(beer, change, cause):
    with pytest.raises(ValueError, match=cause):
        errors(beer, changed(change))


def test_a_sorting_of_the_whole_recording_is_charged_for_its_gaps(beer):
    sorting = as_sorting(changed(lambda times: times[times < 50_000]))
    sorting.register_recording(as_recording(np.zeros((100_000, 1))))
    assert errors(beer, sorting) == pytest.approx([np.mean(times >= 50_000) / 2 for times in TRUE.values()])


@pytest.mark.parametrize(
    ("trains", "expected"),
    [
        pytest.param({0: A[:100], 1: B, 2: C}, [0.25, 0, 0, 0.5], id="loses a unit in drift"),
        pytest.param({0: A[:40], 1: B[:120]}, [0.4, 0.2, 0.5, 0.5], id="loses all, one after another"),
        pytest.param({0: C[:100]}, [0.5, 0.5, 0.25, 0.5], id="loses its only unit"),
        pytest.param({0: FOLLOWER + 7}, [0.5, 0.5, 0.5, 0], id="finds one of two synchronous neurons"),
        pytest.param({0: B + 9 * (np.arange(200) % 4 == 0)}, [0.5, 0.25, 0.5, 0.5], id="times a unit on two phases"),
        pytest.param({0: B[:100], 1: B[150:] + 30}, [0.5, 0.25, 0.5, 0.5], id="splits"),
        pytest.param(dict(enumerate(np.random.default_rng(0).integers(10**5, size=(50, 200)))), [0.5] * 4, id="random"),
    ],
)
def test_a_bad_sorter_keeps_its_errors(beer, trains, expected):
    assert errors(beer, {name: np.sort(times) for name, times in trains.items()}) == pytest.approx(expected)


def test_segments_are_shifted_one_by_one_and_a_missing_one_is_refused():
    one = {"a": A[A < 40_000], "b": B[B < 40_000]}
    traces = plant([(one["a"], [15, 0]), (one["b"], [0, 15])], num_samples=40_100)
    beer = sa.compute_beer(as_recording([traces, traces]), si.NumpySorting.from_unit_dict([one, one], RATE))
    late = {name: times + 777_777 for name, times in one.items()}
    assert errors(beer, si.NumpySorting.from_unit_dict([one, late], RATE)) == [0, 0]
    assert errors(beer, {name: np.append(times, times + 40_100) for name, times in one.items()}) == [0, 0]
    with pytest.raises(ValueError, match="of segment 0, and none in a stretch"):
        errors(beer, one)
