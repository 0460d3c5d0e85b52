import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from spikeinterface_adswtteo.beer.events import one_event_per_spike
from spikeinterface_adswtteo.beer.traces import correlate, find_maxima
from spikeinterface_adswtteo.beer.trains import match_events

trains = st.lists(st.integers(0, 60), max_size=20).map(lambda times: np.sort(np.array(times, dtype=np.int64)))


@given(trains, trains, st.integers(0, 5))
def test_matching_is_one_to_one_and_as_large_as_can_be(spikes, events, tolerance):
    spike_of_event = match_events(spikes, events, tolerance)
    is_near = np.abs(spikes[:, None] - events) <= tolerance
    (matched,) = np.nonzero(spike_of_event >= 0)
    assert is_near[spike_of_event[matched], matched].all()
    assert len(set(spike_of_event[matched])) == len(matched) == is_near[linear_sum_assignment(is_near, True)].sum()


def test_a_spike_takes_its_nearest_event():
    assert match_events(np.array([10]), np.array([7, 11, 13]), 4).tolist() == [-1, 0, -1]


@given(trains, st.integers(0, 99), st.integers(0, 5))
def test_events_are_the_peaks_with_no_better_one_nearby(times, seed, sweep):
    ranks = np.random.default_rng(seed).integers(3, size=len(times))
    is_beaten = ((np.abs(times[:, None] - times) <= sweep) & (ranks < ranks[:, None])).any(axis=1)
    np.testing.assert_array_equal(one_event_per_spike(times, ranks, sweep), np.unique(times[~is_beaten]))


def test_correlating_is_numpys_with_zero_taps_too():
    trace, taps = (
        np.random.default_rng(0).normal(size=5000).astype("f4"),
        np.array([0, 1, 2, 0, 4, 3, 0, 0, 1, 5], "f4"),
    )
    filtered = np.ones_like(trace)
    correlate(trace, taps, filtered)
    np.testing.assert_allclose(filtered[:-9] - 1, np.correlate(trace, taps), atol=1e-5)


def test_a_flat_top_is_one_maximum():
    trace = np.array([0, 0, 5, 5, 0, 4, 0, 0, 3, 0, 0, 9], "f4")
    assert find_maxima(trace, 1, 2).tolist() == [3, 8, 11]
