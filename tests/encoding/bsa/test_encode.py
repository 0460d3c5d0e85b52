import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest

import spikeinterface_adswtteo as sa

from ..helpers import (
    DATA,
    FIXED,
    KERNEL,
    PUBLISHED,
    eeg_like,
    histogram,
    modulated_sorting,
    parameters_of,
    recording_of,
    same_spikes,
    snr_db,
    two_segments,
    waves,
)


@pytest.fixture(scope="module")
def smooth():
    with np.load(DATA / "bsa.npz") as reference:
        return reference["fir24/signal"].astype(float)


@pytest.fixture(scope="module")
def chosen(smooth):
    return sa.bsa_encode(recording_of(smooth))


@pytest.mark.parametrize(("scale", "offset"), [(5000, 0), (1e-5, 0), (0.01, -1e6)])
def test_chosen_parameters_reach_31_db_with_the_same_spikes_at_any_scale(smooth, chosen, scale, offset):
    signal = smooth * scale + offset
    encoded = sa.bsa_encode(recording_of(signal))
    measured = snr_db(signal, sa.decode(encoded).get_traces())
    assert measured.min() > 31
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)
    assert same_spikes(encoded, chosen)


def test_boxcar_with_the_ratio_rule_is_one_call(smooth):
    encoded = sa.bsa_encode(recording_of(smooth), kernel="boxcar", rule="ratio")
    parameters = parameters_of(encoded)
    assert parameters["rule"] == "ratio"
    assert len(set(parameters["kernel"])) == 1
    assert snr_db(smooth, sa.decode(encoded).get_traces()).min() > 11


def test_given_parameters_are_kept_and_the_rest_chosen(smooth):
    encoded = sa.bsa_encode(recording_of(smooth), num_taps=24, threshold=0.955)
    assert (len(parameters_of(encoded)["kernel"]), parameters_of(encoded)["threshold"]) == (24, 0.955)
    assert encoded.get_property("reconstruction_snr_db").min() > 28


def test_recorded_parameters_and_range_encode_alike_again(smooth, chosen):
    again = sa.bsa_encode(recording_of(smooth), **parameters_of(chosen), value_range=chosen.get_property("value_range"))
    assert same_spikes(again, chosen)


def test_without_padding_the_spikes_are_those_of_bsa_on_the_scaled_signal():
    segments = [waves(31_001, 35), waves(1203, 35, phase=1)]
    encoded = sa.bsa_encode(recording_of(*segments), **PUBLISHED)
    low, span = np.vstack(segments).min(axis=0), np.ptp(np.vstack(segments), axis=0)
    for index, segment in enumerate(segments):
        expected = sa.bsa((segment - low) / span, KERNEL, FIXED["threshold"], "difference")
        np.testing.assert_array_equal(histogram(encoded, len(segment), index), expected)


def test_padding_gives_the_spikes_of_bsa_on_a_signal_that_fades_in_and_repeats_its_ends():
    signal = waves(500)
    padded = np.pad((signal - signal.min(axis=0)) / np.ptp(signal, axis=0), ((48, 15), (0, 0)), "edge")
    padded[:32] *= np.sin(np.pi / 2 * (np.arange(32)[:, None] + 0.5) / 32) ** 2
    expected = sa.bsa(padded, KERNEL, FIXED["threshold"], "difference")
    encoded = sa.bsa_encode(recording_of(signal), **FIXED)
    np.testing.assert_array_equal(histogram(encoded, 500), expected[48:548])
    convolved = np.convolve(expected[:, 1], KERNEL)[48:548]
    line = np.polyfit(convolved, signal[:, 1], 1)
    np.testing.assert_allclose(sa.decode(encoded).get_traces()[:, 1], np.polyval(line, convolved), atol=1e-8)


def test_decoder_without_padding_is_the_least_squares_fit_to_the_interior_of_all_segments():
    recording = two_segments()
    encoded = sa.bsa_encode(recording, **PUBLISHED)
    signals = [recording.get_traces(index)[:, 1] for index in range(2)]
    filtered = [np.convolve(histogram(encoded, len(x), i)[:, 1], KERNEL)[: len(x)] for i, x in enumerate(signals)]
    line = np.polyfit(*(np.concatenate([part[100:-100] for part in parts]) for parts in (filtered, signals)), 1)
    np.testing.assert_allclose(sa.decode(encoded).get_traces(1)[:, 1], np.polyval(line, filtered[1]), atol=1e-8)


def test_unsigned_counts_give_the_spikes_of_the_signed_ones():
    counts = (7000 * waves()).astype("int16")
    unsigned = (counts.astype(int) + 32768).astype("uint16")
    assert same_spikes(sa.bsa_encode(recording_of(unsigned), **FIXED), sa.bsa_encode(recording_of(counts), **FIXED))


def test_snr_counts_what_value_range_clips():
    with pytest.warns(sa.EncodingWarning, match="clipped on channel 2"):
        encoded = sa.bsa_encode(recording_of(waves()), **FIXED, value_range=(-3.5, 3.5))
    measured = snr_db(waves(), sa.decode(encoded).get_traces())
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)


def test_wide_band_channel_is_named_in_a_warning():
    signal = np.column_stack([waves(1000, 1), np.random.default_rng(0).normal(size=1000)])
    with pytest.warns(sa.EncodingWarning, match="channel noisy poorly.*low-pass"):
        sa.bsa_encode(recording_of(signal, channel_ids=["slow", "noisy"]), num_taps=16)


def test_sorting_is_encoded_through_its_rates_at_its_own_sampling_rate():
    sorting = modulated_sorting(frequency=24414.0625)
    encoded = sa.bsa_encode(sorting, num_taps=32, rate_kwargs={"smoothing_ms": 100})
    rates, decoded = sa.firing_rates(sorting, smoothing_ms=100, causal=True), sa.decode(encoded)
    assert (encoded.sampling_frequency, decoded.sampling_frequency) == (24414.0625, rates.sampling_frequency)
    assert snr_db(rates.get_traces()[:, :2], decoded.get_traces()[:, :2]).min() > 25
    assert not decoded.get_traces(channel_ids=["silent"]).any()
    assert np.mean(encoded.get_unit_spike_train("fast", return_times=True) % 4 < 2) > 0.85


def test_result_takes_under_two_bits_a_sample_until_the_spike_vector_is_asked_for():
    recording = recording_of(waves(60_000, 32).astype("float32"))
    sa.decode(sa.bsa_encode(recording, **FIXED)).get_traces(end_frame=100)  # loads the kernels
    tracemalloc.start()
    encoded = sa.bsa_encode(recording, **FIXED)
    _, peak = tracemalloc.get_traced_memory()
    assert encoded.count_total_num_spikes() > 0.3 * 60_000 * 32
    sa.decode(encoded).get_traces(end_frame=100)
    sa.to_spike_counts(encoded, time_range=(1, 2))
    encoded.remove_units([0]).get_unit_spike_train(3, return_times=True)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 8 * held < 2 * 60_000 * 32
    assert peak < recording.get_total_memory_size() / 2


def test_segment_shorter_than_the_kernel_decodes_with_padding_and_is_refused_without():
    recording = recording_of(waves(2000), waves(5))
    np.testing.assert_allclose(sa.decode(sa.bsa_encode(recording, **FIXED)).get_traces(1), waves(5), atol=0.5)
    with pytest.raises(ValueError, match=r"longer than the signal \(5 samples\)"):
        sa.bsa_encode(recording, **PUBLISHED)


@pytest.mark.parametrize("num_samples", [1, 2, 12])
def test_tiny_signal_gets_a_result(num_samples):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "BSA reconstructs|Every channel is constant")
        decoded = sa.decode(sa.bsa_encode(recording_of(waves(num_samples)))).get_traces()
    assert decoded.shape == (num_samples, 3)
    assert np.isfinite(decoded).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_taps": 51}, r"kernel \(51 taps\) is longer than the signal \(50 samples\)"),
        ({"kernel": np.ones(51)}, "longer than the signal"),
        ({"kernel": np.ones(5), "num_taps": 6}, "Leave num_taps out"),
        ({"kernel": "gaussian"}, "kernel must be one of"),
        ({"rule": "both"}, "rule must be one of"),
        ({"num_taps": 0}, "num_taps"),
        ({"num_taps": 10_000}, "past the limit of 1,024"),
        ({"kernel": np.ones(10_000)}, "past the limit of 1,024"),
        ({"sampling_frequency": 1e9}, "must lie between 3.90625 and 256000"),
    ],
)
def test_bad_parameter_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sa.bsa_encode(recording_of(waves(50)), **options)


@cache
def snr_of_eeg_alone(num_channels):
    recording = recording_of(eeg_like(num_channels, duration_s=16), frequency=250.0)
    return sa.bsa_encode(recording).get_property("reconstruction_snr_db")


@pytest.mark.parametrize(
    ("odd", "num_others"),
    [("trigger", 1), ("trigger", 4), ("noisy trigger", 1), ("slow", 1), ("slow", 2), ("noise", 1)],
)
def test_odd_channel_does_not_choose_the_filter_for_the_rest(odd, num_others):
    warnings.filterwarnings("ignore", f".*channel {num_others}")
    eeg = eeg_like(num_others, duration_s=16)
    steps, noise = np.arange(len(eeg)), np.random.default_rng(1).normal(size=len(eeg))
    trigger = steps % 500 < 20
    channel = {"trigger": trigger, "noisy trigger": trigger + noise / 1000, "slow": np.sin(steps / 300), "noise": noise}
    encoded = sa.bsa_encode(recording_of(np.c_[eeg, channel[odd]], frequency=250.0))
    alone, beside = snr_of_eeg_alone(num_others), encoded.get_property("reconstruction_snr_db")[:num_others]
    assert np.median(beside) > np.median(alone) - (2 if (odd, num_others) == ("slow", 1) else 1)
