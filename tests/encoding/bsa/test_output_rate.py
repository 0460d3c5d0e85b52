"""BSA at a sampling rate of its own, and the SNR that can be asked of it."""

import re
import warnings

import numpy as np
import pytest
import spikeinterface as si

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding.bsa import target

from ..helpers import (
    FIXED,
    KERNEL,
    PUBLISHED,
    decoded_traces,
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

EEG = eeg_like(num_channels=5, duration_s=12)
RECORDING = recording_of(EEG, frequency=250.0)


def median_db(encoded, signal=EEG):
    return np.median(snr_db(signal, decoded_traces(encoded)))


@pytest.fixture(scope="module")
def by_target():
    return {target_db: sa.bsa_encode(RECORDING, target_snr_db=target_db) for target_db in (8, 22, 30)}


@pytest.mark.parametrize("output_hz", [250, 1536.7, 3000])
def test_any_output_rate_decodes_to_the_samples_of_the_source_with_the_reported_snr(output_hz):
    signal = waves(6001)
    encoded = sa.bsa_encode(recording_of(signal, t_starts=[2.0]), sampling_frequency=output_hz)
    decoded = sa.decode(encoded)
    assert (encoded.sampling_frequency, decoded.sampling_frequency, decoded.get_start_time()) == (output_hz, 1000, 2)
    assert 0.98 < encoded.to_spike_vector()["sample_index"].max() / (6.001 * output_hz) < 1
    measured = snr_db(signal, decoded.get_traces())
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)
    assert measured.min() > 25


def test_decoding_is_the_convolution_of_the_spikes_read_at_the_signals_samples():
    encoded = sa.bsa_encode(two_segments(), **FIXED, sampling_frequency=3000)
    convolved = np.convolve(histogram(encoded, 3609, 1)[:, 2], KERNEL)[:3609:3]
    expected = encoded.get_property("decode_gain")[2] * convolved + encoded.get_property("decode_offset")[2]
    np.testing.assert_allclose(sa.decode(encoded).get_traces(1)[6:, 2], expected[6:], atol=1e-9)


@pytest.mark.parametrize("output_hz", [500, 1000, 2000])
def test_both_ends_of_every_segment_decode(output_hz):
    recording = recording_of(waves(3001), waves(5, phase=2), waves(1203, phase=1))
    decoded = sa.decode(sa.bsa_encode(recording, num_taps=24, sampling_frequency=output_hz))
    for index in range(3):
        error = (decoded.get_traces(index) - recording.get_traces(index)) / [1, 2, 3]
        assert max(np.abs(error[:20]).mean(), np.abs(error[-20:]).mean()) < 0.25  # about 1 without a lead-in


@pytest.mark.filterwarnings("ignore:BSA reconstructs")
@pytest.mark.parametrize("output_hz", [700, 2000, 2500])
def test_resampled_signal_without_padding_decodes_at_the_reported_snr(output_hz):
    encoded = sa.bsa_encode(recording_of(waves(700)), **PUBLISHED, sampling_frequency=output_hz)
    measured = snr_db(waves(700), decoded_traces(encoded))
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)


@pytest.mark.parametrize("output_hz", [200, 600, 700])
def test_sorting_can_be_given_an_output_rate(output_hz):
    sorting = modulated_sorting(duration_s=12)
    encoded = sa.bsa_encode(sorting, num_taps=48, sampling_frequency=output_hz)
    assert encoded.sampling_frequency == output_hz
    assert not len(encoded.get_unit_spike_train("silent"))
    rates = sa.firing_rates(sorting, causal=True).get_traces()
    assert snr_db(rates[:, :2], sa.decode(encoded).get_traces()[:, :2]).min() > 18


def test_target_is_met_from_above_and_a_higher_one_costs_more(by_target):
    for target_db, encoded in by_target.items():
        assert target_db <= median_db(encoded) < target_db + 1
    low, middle, high = by_target.values()
    assert low.sampling_frequency < 250 < middle.sampling_frequency < high.sampling_frequency
    assert low.count_total_num_spikes() < middle.count_total_num_spikes() < high.count_total_num_spikes()


def test_output_rate_is_the_lowest_and_has_fewer_spikes_than_the_most_accurate_settings(by_target):
    encoded = by_target[30]
    assert median_db(sa.bsa_encode(RECORDING, sampling_frequency=encoded.sampling_frequency - 250)) < 30
    best = sa.bsa_encode(RECORDING, sampling_frequency=encoded.sampling_frequency)
    assert encoded.count_total_num_spikes() < best.count_total_num_spikes()


def test_recorded_parameters_give_the_spikes_again(by_target):
    warnings.filterwarnings("ignore", "BSA reconstructs")
    for encoded in by_target.values():
        again = sa.bsa_encode(RECORDING, **parameters_of(encoded), value_range=encoded.get_property("value_range"))
        assert same_spikes(again, encoded)


def test_target_is_met_where_the_excerpts_mislead():
    signal = eeg_like(num_channels=1, duration_s=400)
    is_unseen = np.arange(len(signal))[:, None] // 2048 % 3 == 2
    signal += 0.4 * np.sin(np.arange(len(signal)) * 1.2)[:, None] * is_unseen
    assert 22 <= median_db(sa.bsa_encode(recording_of(signal, frequency=250.0), target_snr_db=22), signal) < 23


def test_refusal_names_a_target_that_can_be_had():
    with pytest.raises(ValueError, match="target_snr_db of 38 is out of reach") as error:
        sa.bsa_encode(RECORDING, target_snr_db=38, sampling_frequency=500)
    offered_db = float(re.search(r"about ([\d.]+) dB", str(error.value))[1])
    assert median_db(sa.bsa_encode(RECORDING, target_snr_db=offered_db, sampling_frequency=500)) >= offered_db > 15


def test_target_that_needs_too_many_spikes_is_refused():
    with pytest.raises(ValueError, match=r"more than the limit of 10,000\. Lower target_snr_db"):
        sa.bsa_encode(RECORDING, target_snr_db=38, sampling_frequency=1250, num_taps=48, max_spikes=10_000)


def test_hopeless_request_on_a_long_recording_is_refused_unread(monkeypatch):
    monkeypatch.setattr(target.Source, "find_range", lambda self: pytest.fail("the recording was read"))
    hours = si.generate_recording(num_channels=4, durations=[36_000], sampling_frequency=1000.0)
    with pytest.raises(ValueError, match="out of reach"):
        sa.bsa_encode(hours, target_snr_db=30, sampling_frequency=1000)


def test_channel_far_below_the_target_is_named():
    signal = np.column_stack([waves(), np.random.default_rng(0).normal(size=3000)])
    with pytest.warns(sa.EncodingWarning, match="channel 3 poorly.*median channel"):
        sa.bsa_encode(recording_of(signal), target_snr_db=30, sampling_frequency=1000)


def test_constant_signal_meets_any_target():
    with pytest.warns(sa.EncodingWarning, match="Every channel is constant"):
        encoded = sa.bsa_encode(recording_of(np.full(600, 2.5)), target_snr_db=60)
    assert (sa.decode(encoded).get_traces() == 2.5).all()


@pytest.mark.parametrize(
    "options",
    [{"pad_ends": "no"}, {"target_snr_db": -3}, {"target_snr_db": "high"}, {"sampling_frequency": 1e6}],
    ids=str,
)
def test_bad_parameter_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sa.bsa_encode(RECORDING, **options)


def test_trials_reach_nearly_the_snr_of_the_continuous_signal_at_a_high_output_rate():
    continuous = sa.bsa_encode(RECORDING, sampling_frequency=1500)
    assert median_db(continuous) > 38
    trials = EEG.reshape(12, 250, 5)
    assert median_db(sa.encode_like(trials, continuous)) > median_db(continuous) - 6
