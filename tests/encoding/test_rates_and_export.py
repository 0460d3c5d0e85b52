import numpy as np
import pytest
import spikeinterface as si
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.stats import gamma

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding.rates import convolve_dense, convolve_sparse

from .helpers import FIXED, histogram, modulated_sorting, recording_of, two_segments, waves


@pytest.mark.parametrize(("duration_s", "smoothing_ms"), [(40, 30), (1, 2000)])
def test_rates_are_scipys_smoothed_histogram(duration_s, smoothing_ms):
    sorting = modulated_sorting(duration_s=duration_s)
    rates = sa.firing_rates(sorting, bin_ms=10, smoothing_ms=smoothing_ms, duration_s=duration_s)
    counts = histogram(sorting, duration_s * 30_000).reshape(-1, 300, 3).sum(axis=1)
    assert (rates.sampling_frequency, rates.channel_ids.tolist()) == (100, ["fast", "slow", "silent"])
    np.testing.assert_allclose(
        rates.get_traces(), 100 * gaussian_filter1d(counts, smoothing_ms / 10, axis=0), rtol=1e-6
    )


@given(seed=st.integers(0, 2**32), num_taps=st.integers(1, 40))
def test_both_convolutions_agree_to_the_bit_and_with_numpy(seed, num_taps):
    rng = np.random.default_rng(seed)
    counts, taps = rng.poisson(0.7, (2, 31 + num_taps)).astype(float), rng.normal(size=num_taps)
    dense, sparse = np.zeros((2, 2, 32))
    convolve_dense(counts, taps, dense)
    convolve_sparse(counts, taps, sparse)
    np.testing.assert_array_equal(dense, sparse)
    np.testing.assert_allclose(dense[1], np.convolve(counts[1], taps, "valid"), atol=1e-12)


def test_rates_and_encoders_take_segments_and_times_from_the_registered_recording():
    sorting = si.NumpySorting.from_unit_dict([{7: np.array([10])}, {7: np.array([20, 30])}], 1000.0)
    sorting.register_recording(two_segments())
    for rates in (sa.firing_rates(sorting), sa.decode(sa.poisson_encode(sorting, seed=0))):
        assert [rates.get_num_samples(index) for index in range(2)] == [601, 241]
        assert [rates.get_start_time(index) for index in range(2)] == [5.0, 60.5]
    assert sa.firing_rates(sorting).get_traces(1).sum() * 0.005 == pytest.approx(2)


def test_spikes_outside_the_duration_are_counted_in_a_warning():
    sorting = si.NumpySorting.from_unit_dict({0: np.array([-3, 10, 1002, 5000])}, 1000.0)
    with pytest.warns(sa.EncodingWarning, match="3 spikes lie before the start or past the end"):
        rates = sa.firing_rates(sorting, duration_s=1.001)
    assert rates.get_traces().sum() * 0.005 == pytest.approx(1)


@pytest.mark.parametrize(
    "options", [{"bin_ms": 0}, {"smoothing_ms": -1}, {"smoothing_ms": 1e12}, {"duration_s": [1, 2]}]
)
def test_bad_rate_parameter_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sa.firing_rates(modulated_sorting(), **options)


@pytest.fixture(params=["bsa", "poisson", "reloaded"])
def encoded(request, tmp_path):
    if request.param == "poisson":
        return sa.poisson_encode(two_segments(), max_rate_hz=3000, seed=0)
    result = sa.bsa_encode(two_segments(), **FIXED)
    return result.save(folder=tmp_path / "saved") if request.param == "reloaded" else result


def test_count_array_is_the_histogram_of_the_spikes(encoded):
    expected = histogram(encoded, 1203, 1).astype("float32")
    np.testing.assert_array_equal(sa.to_spike_counts(encoded, segment_index=1), expected, strict=True)
    stretch = {"segment_index": 1, "time_range": (60.603, 61.006)}
    np.testing.assert_array_equal(sa.to_spike_counts(encoded, **stretch), expected[103:506])
    for bin_ms in (10, 20.5):
        edges = np.ceil(np.arange(0, 403, bin_ms)).astype(int)
        binned = np.add.reduceat(expected[103:506], edges[edges < 403])
        counts = sa.to_spike_counts(encoded, **stretch, bin_ms=bin_ms)
        np.testing.assert_array_equal(counts[: len(binned)], binned)
        assert (len(counts), counts.sum()) == (len(edges), binned.sum())


def test_neo_trains_are_in_seconds_from_the_start_time(encoded):
    trains = sa.to_neo_spike_trains(encoded, segment_index=1)
    assert [train.annotations["unit_id"] for train in trains] == ["a", "c", "b"]
    np.testing.assert_allclose(trains[1].rescale("ms").magnitude, 60_500 + encoded.get_unit_spike_train("c", 1))
    assert (float(trains[1].t_start), float(trains[1].t_stop)) == pytest.approx((60.5, 61.703))
    part = sa.to_neo_spike_trains(encoded, segment_index=1, time_range=(61, 61.25))[1]
    assert len(part) == len(encoded.get_unit_spike_train("c", 1, 500, 750))


def test_shifted_times_reach_decoding():
    encoded = sa.bsa_encode(recording_of(waves(), t_starts=[5.0]), **FIXED)
    encoded.shift_times(2.0)
    part = encoded.frame_slice(1000, 2000)
    part.shift_times(0.5)
    assert (sa.decode(encoded).get_start_time(), sa.decode(part).get_start_time()) == (7.0, 8.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"segment_index": []}, "segment_index is empty"),
        ({"segment_index": [0, 0.5]}, "must be an integer"),
        ({"segment_index": 2}, "segment_index must be at most 1"),
        ({"segment_index": 1, "time_range": (0, 1)}, r"starts at 60\.5 s and ends at 61\.703 s"),
        ({"segment_index": 0, "time_range": (7, 6)}, "stop at least one sample after"),
        ({"segment_index": 0, "bin_ms": 0.5}, "at least one sample"),
    ],
)
def test_bad_range_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sa.to_spike_counts(sa.poisson_encode(two_segments(), seed=0), **options)


def test_huge_count_array_is_refused():
    with pytest.raises(ValueError, match="more than the limit of 4 GiB"):
        sa.to_spike_counts(modulated_sorting(), time_range=(0, 1e5))


def _short_and_long_encodings():
    return [sa.bsa_encode(recording_of(scale * waves(length)), **FIXED) for scale, length in ((1, 400), (9, 700))]


def test_selected_segments_keep_their_own_length_and_start():
    encoded = sa.bsa_encode(two_segments(), **FIXED)
    for order in ([1], [1, 0]):
        selection = si.select_segment_sorting(encoded, order)
        for new, old in enumerate(order):
            np.testing.assert_array_equal(
                sa.to_spike_counts(selection, segment_index=new), sa.to_spike_counts(encoded, segment_index=old)
            )
            assert sa.to_neo_spike_trains(selection, segment_index=new)[0].t_start == encoded.get_start_time(old)
    np.testing.assert_array_equal(sa.decode(selection).get_traces(0), sa.decode(encoded).get_traces(1))


def test_joined_and_split_encodings_export_every_sample():
    parts = _short_and_long_encodings()
    counts = [sa.to_spike_counts(part) for part in parts]
    joined = si.concatenate_sortings(parts, total_samples_list=[400, 700])
    np.testing.assert_array_equal(sa.to_spike_counts(joined), np.concatenate(counts))
    split = si.split_sorting(joined, [recording_of(waves(length)) for length in (400, 700)])
    for sorting in (si.append_sortings(parts), split):
        for index, expected in enumerate(counts):
            np.testing.assert_array_equal(sa.to_spike_counts(sorting, segment_index=index), expected)


def test_concatenated_encodings_lose_no_spike_and_are_not_decoded_with_the_first_scale(tmp_path):
    joined = si.concatenate_sortings(_short_and_long_encodings(), total_samples_list=[400, 700])
    for sorting in (joined, joined.save(folder=tmp_path / "joined")):
        assert sa.to_spike_counts(sorting).sum() == joined.count_total_num_spikes()
        with pytest.raises(ValueError, match="decode first, then join"):
            sa.decode(sorting)


@pytest.mark.parametrize("function", [sa.bsa_encode, sa.poisson_encode, sa.decode, sa.to_spike_counts, sa.firing_rates])
def test_an_array_in_place_of_an_extractor_is_a_type_error(function):
    with pytest.raises(TypeError, match="got ndarray"):
        function(waves(100))


def test_trials_of_one_duration_have_one_length_even_from_half_samples():
    sorting = si.NumpySorting.from_unit_dict({"a": np.arange(50_000)}, 500.0)
    onsets_s = np.arange(20, 2000, 7) / 200
    assert {len(sa.to_spike_counts(sorting, time_range=(one - 0.1, one + 0.7))) for one in onsets_s} == {400}


def test_bins_of_uneven_size_are_refused_with_even_ones():
    sorting = si.NumpySorting.from_unit_dict({"a": np.arange(1000)}, 250.0)
    with pytest.raises(ValueError, match=r"false rhythm.*bin_ms to 8 or 12,"):
        sa.to_spike_counts(sorting, bin_ms=10)
    once_in_5_ms = sa.bsa_encode(modulated_sorting(duration_s=4), num_taps=16)
    with pytest.raises(ValueError, match="bin_ms to 10 or 15,"):
        sa.to_spike_counts(once_in_5_ms, bin_ms=12)


def test_causal_rate_is_an_alpha_function_that_starts_in_the_bin_of_the_spike():
    sorting = si.NumpySorting.from_unit_dict({"a": np.array([500])}, 1000.0)
    rate = sa.firing_rates(sorting, bin_ms=1, smoothing_ms=40, causal=True, duration_s=2).get_traces()[:, 0]
    assert not rate[:500].any()
    expected = 1000 * gamma(2, scale=40 / np.sqrt(2)).pdf(np.arange(1500) + 0.5)
    np.testing.assert_allclose(rate[500:], expected, atol=0.01)
