"""What sets the range: artefacts must not, the signal's own peaks must, and drift is named."""

import warnings
from functools import partial

import numpy as np
import pytest
import spikeinterface as si
from scipy.signal import butter, sosfilt, sosfiltfilt

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding.value_range import window_extremes

from .helpers import FIXED, eeg_like, recording_of, same_spikes, snr_db

CLEAN = eeg_like()
TIME_S = np.arange(len(CLEAN))[:, None] / 250
AWAY = np.r_[100:2900, 3400 : len(CLEAN) - 100]


def bsa(signal, **options):
    return sa.bsa_encode(recording_of(signal, frequency=250.0), **FIXED, **options)


def poisson(signal, **options):
    return sa.poisson_encode(recording_of(signal, frequency=250.0), max_rate_hz=20_000, seed=0, **options)


def spoilt(artefact, starts=(3000,)):
    signal = CLEAN.copy()
    for start in starts:
        signal[start : start + len(artefact), 1] += artefact
    return signal


def away_db(encoded):
    return snr_db(CLEAN, sa.decode(encoded).get_traces(), AWAY)[1]


@pytest.mark.parametrize("encode", [bsa, partial(bsa, sampling_frequency=600), poisson])
@pytest.mark.parametrize(
    "artefact",
    [100 * np.hanning(75), -30 * np.hanning(75), np.array([1e30]), np.full(200, 100), 100 * np.sin(np.arange(100))],
    ids=["bump", "dip", "glitch", "saturation", "ringing"],
)
def test_rare_artefact_is_clipped_and_the_rest_decodes_as_well(encode, artefact):
    with pytest.warns(sa.EncodingWarning, match="artefacts were clipped on channel 1,"):
        encoded = encode(spoilt(artefact))
    assert away_db(encoded) > away_db(encode(CLEAN)) - 1


def test_artefact_is_found_in_any_segment_and_its_range_can_be_given_again():
    recording = recording_of(CLEAN[:1003], spoilt(100 * np.hanning(75)).astype(float), frequency=250.0)
    with pytest.warns(sa.EncodingWarning, match="artefacts were clipped"):
        encoded = sa.bsa_encode(recording, **FIXED)
    np.testing.assert_allclose(encoded.get_property("value_range"), np.c_[CLEAN.min(0), CLEAN.max(0)], rtol=0.05)
    with pytest.warns(sa.EncodingWarning, match="outside value_range"):
        again = sa.bsa_encode(recording, **FIXED, value_range=encoded.get_property("value_range"))
    assert same_spikes(again, encoded)
    np.testing.assert_allclose(again.get_property("decode_gain"), encoded.get_property("decode_gain"))


@pytest.mark.parametrize(
    "signal",
    [
        CLEAN,
        CLEAN * np.where(TIME_S % 10 < 2.5, 100, 1),
        CLEAN + 25 * np.exp(-(((TIME_S % 0.9 - 0.4) / 0.02) ** 2)),
        1.0 * (abs(TIME_S - 9) < 0.1),
        np.exp(-((TIME_S - 9) ** 2) / 0.02),
        np.sin(TIME_S / 5),
        np.sin(2 * np.pi * 0.5 * TIME_S) + 0.05 * CLEAN,
    ],
    ids=["noise", "bursts", "heartbeats", "trigger", "one burst of rate", "slow sine", "slow waves"],
)
def test_clean_signal_keeps_its_whole_range_without_a_warning(signal):
    warnings.filterwarnings("ignore", "BSA reconstructs")
    np.testing.assert_array_equal(bsa(signal).get_property("value_range"), np.c_[signal.min(0), signal.max(0)])


def rare_bursts(starts):
    """Bursts of 0.3 s in 120 s at 1 kHz, which are 150 times the baseline."""
    envelope = np.ones((120_000, 1))
    for start in starts:
        envelope[start : start + 300, 0] += 150 * np.hanning(300)
    noise = np.random.default_rng(0).normal(size=(120_000, 2))
    return envelope * sosfiltfilt(butter(4, [10, 40], "band", fs=1000, output="sos"), noise, axis=0)


@pytest.mark.parametrize("starts", [[33_000], [20_000, 55_000, 90_000]])
def test_rare_bursts_are_kept_and_choose_the_parameters(starts):
    signal = rare_bursts(starts)
    encoded = sa.bsa_encode(recording_of(signal))
    np.testing.assert_array_equal(encoded.get_property("value_range"), np.c_[signal.min(0), signal.max(0)])
    assert snr_db(signal, sa.decode(encoded).get_traces()).min() > 10


def test_target_holds_for_a_signal_of_rare_bursts():
    signal = rare_bursts([20_000, 55_000, 90_000])
    encoded = sa.bsa_encode(recording_of(signal), target_snr_db=15)
    assert 15 <= np.median(snr_db(signal, sa.decode(encoded).get_traces())) < 16.5


def test_rare_peaks_of_an_envelope_survive_poisson_coding():
    envelope = 1 + 0.2 * eeg_like(1, duration_s=1200)
    envelope[100_700:100_800, 0] += 150 * np.hanning(100)
    decoded = sa.decode(sa.poisson_encode(recording_of(envelope, frequency=250.0), max_rate_hz=5000, seed=0))
    assert decoded.get_traces(0, 100_740, 100_760).mean() == pytest.approx(145, rel=0.2)


@pytest.mark.parametrize("filter_of", [sosfilt, sosfiltfilt])
@pytest.mark.parametrize("artefact", [100 * np.hanning(75), np.full(40, 100), [400]], ids=["bump", "step", "glitch"])
def test_ringing_of_a_filtered_artefact_is_no_burst(filter_of, artefact):
    ringing = filter_of(butter(4, [1, 40], "band", fs=250, output="sos"), spoilt(artefact) - CLEAN, axis=0)
    with pytest.warns(sa.EncodingWarning, match="artefacts were clipped on channel 1,"):
        bsa(CLEAN + ringing)


def test_rates_keep_their_rare_bursts():
    train = np.sort(np.r_[np.random.default_rng(0).integers(0, 60_000, 600), 30_000 + np.arange(200)])
    rates = sa.firing_rates(si.NumpySorting.from_unit_dict({0: train}, 1000.0))
    assert sa.bsa_encode(rates, **FIXED).get_property("value_range")[0, 1] == rates.get_traces().max()


def test_peaks_that_recur_keep_the_range_unless_one_is_far_higher():
    signal = spoilt(100 * np.hanning(20), starts=range(200, 7400, 500))
    assert bsa(signal).get_property("value_range")[1, 1] == signal.max()
    signal[3000, 1] = 5000
    with pytest.warns(sa.EncodingWarning, match="artefacts were clipped"):
        assert 95 < bsa(signal).get_property("value_range")[1, 1] < 105


@pytest.mark.parametrize(
    "drift", [2 * TIME_S, 30 * np.sin(0.6 * TIME_S), 50 * (TIME_S > 13)], ids=["ramp", "wave", "step"]
)
def test_drift_gets_a_warning_and_the_snr_keeps_its_definition(drift):
    signal = CLEAN + drift * [0, 1, 0]
    with pytest.warns(sa.EncodingWarning, match="Drift takes up the range of channel 1\\..*High-pass"):
        encoded = bsa(signal)
    measured = snr_db(signal, sa.decode(encoded).get_traces())
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)
    with pytest.warns(sa.EncodingWarning, match="Drift takes up"):
        poisson(signal)


def test_target_is_the_reported_snr_of_a_drifting_signal():
    signal = CLEAN + 2 * TIME_S
    with pytest.warns(sa.EncodingWarning, match="Drift takes up"):
        encoded = sa.bsa_encode(recording_of(signal, frequency=250.0), target_snr_db=25, sampling_frequency=250)
    assert 25 <= np.median(encoded.get_property("reconstruction_snr_db")) < 26
    assert 25 <= np.median(snr_db(signal, sa.decode(encoded).get_traces())) < 26


def test_snr_includes_a_clipped_artefact():
    signal = spoilt(100 * np.hanning(75))
    with pytest.warns(sa.EncodingWarning, match="artefacts were clipped"):
        encoded = bsa(signal)
    measured = snr_db(signal, sa.decode(encoded).get_traces())
    np.testing.assert_allclose(encoded.get_property("reconstruction_snr_db"), measured, atol=0.01)


def test_target_holds_both_with_and_without_an_artefact_on_every_channel():
    signal = CLEAN.copy()
    signal[3000:3075] += 100 * np.hanning(75)[:, None]
    decoded = sa.decode(sa.bsa_encode(recording_of(signal, frequency=250.0), target_snr_db=15)).get_traces()
    assert np.median(snr_db(signal, decoded)) >= 15
    assert 14.5 < np.median(snr_db(signal, decoded, AWAY)) < 17


@pytest.mark.parametrize("window", [7, 500])
def test_window_extremes_are_those_of_numpy(window):
    windows = np.arange(100) // window
    expected = [[find(CLEAN[:100][windows == one], axis=0) for one in np.unique(windows)] for find in (np.min, np.max)]
    values = np.ascontiguousarray(CLEAN[:100])
    values.flags.writeable = False
    np.testing.assert_array_equal(window_extremes(values, window), expected)
