import numpy as np
import pytest
import spikeinterface as si
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding.poisson.arrays import IntervalAverager

from ..helpers import histogram, modulated_sorting, parameters_of, recording_of, same_spikes, snr_db, waves

FINE_HZ = 1e7


def encode_rates(*rates_hz, frequency=1000.0, seed=0, **options):
    top = max(float(np.max(rates)) for rates in rates_hz)
    recording = recording_of(*rates_hz, frequency=frequency)
    return sa.poisson_encode(recording, value_range=(0, top), max_rate_hz=top, seed=seed, **options)


@pytest.mark.parametrize("mean", [0.001, 0.01, 0.1, 0.51, 1, 9, 10])
def test_counts_have_the_poisson_mean_and_variance(mean):
    shape = (int(np.clip(500 / mean, 2000, 200_000)), 8)
    counts = sa.to_spike_counts(encode_rates(np.full(shape, 1000 * mean))).astype(float)
    assert abs(counts.mean() - mean) < 4 * np.sqrt(mean / counts.size)
    assert abs(counts.var() - mean) < 4 * np.sqrt((mean + 2 * mean**2) / counts.size)
    empty = np.exp(-mean)
    assert abs(np.mean(counts == 0) - empty) < 4 * np.sqrt(empty * (1 - empty) / counts.size) + 1 / counts.size


@pytest.mark.parametrize("rate_hz", [20, 3000])
def test_intervals_are_exponential_and_uncorrelated(rate_hz):
    encoded = encode_rates(np.full(10_000_000 // rate_hz, rate_hz), sampling_frequency=FINE_HZ)
    intervals = np.diff(encoded.get_unit_spike_train(0)) / FINE_HZ
    assert stats.kstest(intervals * rate_hz, "expon").pvalue > 0.01
    assert abs(np.corrcoef(intervals[1:], intervals[:-1])[0, 1]) < 4 / np.sqrt(len(intervals))


def test_time_rescaled_by_a_varying_rate_is_a_unit_poisson_process():
    rates_hz = np.maximum(800 * np.sin(np.arange(60_000) / 7), 0)
    times = encode_rates(rates_hz, sampling_frequency=FINE_HZ).get_unit_spike_train(0) / FINE_HZ
    rescaled = np.interp(times, np.arange(60_001) / 1000, np.append(0, np.cumsum(rates_hz)) / 1000)
    assert stats.kstest(np.diff(rescaled), "expon").pvalue > 0.01
    assert rates_hz[(times * 1000).astype(int)].all()


def test_channels_segments_and_seeds_are_independent():
    rates_hz = np.full((5000, 70), 500.0)
    encoded = encode_rates(rates_hz, rates_hz)
    counts = [histogram(encoded, 5000, 0), histogram(encoded, 5000, 1), histogram(encode_rates(rates_hz, seed=1), 5000)]
    scores = np.corrcoef(np.hstack(counts).T)[np.triu_indices(210, 1)] * np.sqrt(5000)
    assert np.abs(scores).max() < 5
    assert scores.std() == pytest.approx(1, abs=0.03)


def test_first_sample_has_the_rate_of_any_other():
    counts = sa.to_spike_counts(encode_rates(np.full((2, 4000), 300.0)))
    np.testing.assert_allclose(counts.mean(axis=1), 0.3, atol=4 * np.sqrt(0.3 / 4000))


def test_channel_does_not_depend_on_the_values_of_another():
    first, second = (encode_rates(np.tile([level, 100.0], (2000, 1))) for level in (5.0, 80.0))
    assert same_spikes(first.select_units([1]), second.select_units([1]))


def test_drawn_seed_is_recorded_and_the_global_state_left_alone():
    before = np.random.get_state()  # noqa: NPY002
    first, second = (sa.poisson_encode(recording_of(waves())) for _ in range(2))
    assert not same_spikes(first, second)
    assert same_spikes(first, sa.poisson_encode(recording_of(waves()), seed=parameters_of(first)["seed"]))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@pytest.mark.parametrize(
    ("rate_hz", "refractory_ms", "output_hz"), [(200, 3, 1000), (320, 3, 1000), (200, 2.5, 30_000)]
)
def test_refractory_period_keeps_the_rate(rate_hz, refractory_ms, output_hz):
    encoded = encode_rates(np.full(200_000, rate_hz), refractory_ms=refractory_ms, sampling_frequency=output_hz)
    train = encoded.get_unit_spike_train(0)
    assert len(train) / 200 == pytest.approx(rate_hz, rel=0.007)
    assert np.diff(train).min() == refractory_ms * output_hz / 1000


@pytest.mark.parametrize("frequency", [1000, 600, 100])
def test_refractory_period_keeps_a_rate_that_jumps(frequency):
    cycle = np.repeat([0.0, 280.0, 60.0], frequency // 100)
    encoded = encode_rates(np.tile(cycle, 20_000), frequency=frequency, refractory_ms=3, sampling_frequency=1000)
    per_phase = np.bincount(encoded.get_unit_spike_train(0) % 30 // 10) / 200
    np.testing.assert_allclose(per_phase, [0, 280, 60], rtol=0.025)


def test_refractory_period_is_rounded_up_to_whole_samples():
    encoded = encode_rates(np.full(5000, 200), refractory_ms=2.2)
    assert np.diff(encoded.get_unit_spike_train(0)).min() == parameters_of(encoded)["refractory_ms"] == 3


def test_rate_past_the_refractory_limit_is_refused():
    with pytest.raises(ValueError, match=r"max_rate_hz of 400 cannot be reached.*at most 330 Hz"):
        encode_rates(np.full(100, 400), refractory_ms=3)
    burst = si.NumpySorting.from_unit_dict({"calm": np.array([9000]), "burst": np.arange(4000, 4500)}, 1000.0)
    with pytest.raises(ValueError, match=r"rate of unit burst at 3\.9\d+ s .* cannot be reached"):
        sa.poisson_encode(burst, refractory_ms=3)


def test_signal_is_averaged_over_intervals_that_need_not_divide_it():
    rates_hz = np.tile([[0.0], [0], [0], [0], [4000], [0], [2000]], (1, 3000))
    counts = sa.to_spike_counts(encode_rates(rates_hz, interval_ms=5))
    np.testing.assert_allclose(counts.mean(axis=1), [0.8] * 5 + [1] * 2, atol=0.07)


@given(interval=st.integers(1, 120), cuts=st.lists(st.integers(0, 100), max_size=8))
def test_interval_means_do_not_depend_on_the_chunks(interval, cuts):
    signal, averager = waves(100), IntervalAverager(interval)
    *chunks, last = np.split(signal, sorted(cuts))
    means = np.vstack([averager.push(chunk, is_last=chunk is last)[0] for chunk in (*chunks, last)])
    np.testing.assert_allclose(means, [signal[start : start + interval].mean(0) for start in range(0, 100, interval)])


@pytest.mark.parametrize("output_hz", [None, 250, 44_100])
def test_decoding_returns_to_the_source_rate_from_any_output_rate(output_hz):
    signal = waves(6001)
    encoded = sa.poisson_encode(recording_of(signal), max_rate_hz=50_000, sampling_frequency=output_hz, seed=0)
    decoded = sa.decode(encoded)
    assert (encoded.sampling_frequency, decoded.sampling_frequency) == (output_hz or 1000, 1000)
    assert snr_db(signal, decoded.get_traces()).min() > 16


@pytest.mark.parametrize("max_rate_hz", [500, 20_000])
def test_default_smoothing_beats_a_much_narrower_or_wider_one(max_rate_hz):
    encoded = sa.poisson_encode(recording_of(waves(8000)), max_rate_hz=max_rate_hz, seed=0)
    widths_ms = parameters_of(encoded)["smoothing_ms"] * np.array([0.4, 1, 2.5])
    scores = [snr_db(waves(8000), sa.decode(encoded, smoothing_ms=width).get_traces()).mean() for width in widths_ms]
    assert np.argmax(scores) == 1


def test_interval_of_a_million_samples_still_decodes():
    encoded = encode_rates(np.full((1_000_000, 2), [5.0, 20.0], "f4"), frequency=30_000.0, interval_ms=60_000)
    np.testing.assert_allclose(sa.decode(encoded).get_traces(0, 500_000, 500_001)[0], [5, 20], atol=2.5)


def test_surrogate_follows_the_rates_over_time():
    sorting = modulated_sorting()
    sorting.set_property("quality", ["good", "mua", "noise"])
    surrogate = sa.poisson_encode(sorting, seed=0)
    assert surrogate.sampling_frequency == sorting.sampling_frequency
    assert surrogate.get_property("quality").tolist() == ["good", "mua", "noise"]
    source_counts, counts = (one.count_num_spikes_per_unit(outputs="array") for one in (sorting, surrogate))
    assert (np.abs(counts - source_counts) <= 4 * np.sqrt(source_counts)).all()
    train = surrogate.get_unit_spike_train("fast")
    assert np.mean(train / 30_000 % 4 < 2) > 0.95
    assert len(np.unique(train % 150)) > 100  # not confined to the edges of the bins
    np.testing.assert_allclose(sa.decode(surrogate).get_traces().mean(axis=0), counts / 40, rtol=0.01)


def test_surrogate_keeps_the_spikes_of_a_last_partial_bin():
    sorting = si.NumpySorting.from_unit_dict({0: np.arange(10_000, 11_000)}, 10_000.0)
    train = sa.poisson_encode(sorting, interval_ms=1000, rate_kwargs={"smoothing_ms": 0}, seed=0).get_unit_spike_train(
        0
    )
    assert abs(len(train) - 1000) < 130
    assert 10_000 <= train.min() < train.max() < 11_000


def test_last_partial_bin_does_not_crowd_a_refractory_unit():
    sorting = si.NumpySorting.from_unit_dict({0: np.arange(0, 300_001, 120)}, 30_000.0)
    assert sa.poisson_encode(sorting, refractory_ms=2, seed=0).count_total_num_spikes() == pytest.approx(2500, abs=100)


def test_max_rate_rescales_a_sorting():
    sorting = modulated_sorting()
    rates = sa.firing_rates(sorting).get_traces()[:, 1]
    count = sa.poisson_encode(sorting, max_rate_hz=1000, seed=0).count_num_spikes_per_unit()["slow"]
    assert count == pytest.approx(40 * 1000 * rates.mean() / rates.max(), rel=0.04)


def test_surrogate_of_kilosort_keeps_ids_and_rates(public_data):
    sorting = sa.read_sorting(public_data / "phy-kilosort25")
    surrogates = [sa.poisson_encode(sorting, seed=seed) for seed in range(20)]
    np.testing.assert_array_equal(surrogates[0].unit_ids, sorting.unit_ids)
    expected = 20 * sorting.count_num_spikes_per_unit(outputs="array")
    counts = sum(surrogate.count_num_spikes_per_unit(outputs="array") for surrogate in surrogates)
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_chunk_with_more_spikes_than_the_buffer_holds_keeps_them_all():
    assert encode_rates(np.full(100, 1.5e7)).count_total_num_spikes() == pytest.approx(1.5e6, abs=5000)


def test_burst_that_the_estimate_misses_is_still_refused():
    signal = np.zeros(200_000)
    signal[0] = 1
    with pytest.raises(ValueError, match="about 1,000,000,000,000 spikes"):
        sa.poisson_encode(recording_of(signal), max_rate_hz=1e15)


@pytest.mark.parametrize(
    "options",
    [{"max_rate_hz": -5}, {"interval_ms": 0}, {"refractory_ms": -1}, {"seed": 1.5}, {"sampling_frequency": 1e30}],
    ids=str,
)
def test_bad_parameter_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sa.poisson_encode(recording_of(waves(50)), **options)
