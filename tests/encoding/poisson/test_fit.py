import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding.poisson.arrays import smooth_at
from spikeinterface_adswtteo.encoding.rates import smoothing_taps

from ..helpers import eeg_like, histogram, parameters_of, recording_of, snr_db, waves

STEPS = np.arange(20_000)[:, None]
EMG = np.random.default_rng(0).normal(size=(20_000, 2)) * np.where(STEPS % 3000 < 900, 10, 1) + 500


@pytest.mark.parametrize(
    "options", [{}, {"max_rate_hz": 1}, {"max_rate_hz": 1e-4}, {"refractory_ms": 4}, {"interval_ms": 50}], ids=str
)
def test_signal_that_the_rate_cannot_carry_is_named_and_decodes_no_worse_than_its_mean(options):
    with pytest.warns(sa.EncodingWarning, match="too low to follow channel 0, 1"):
        encoded = sa.poisson_encode(recording_of(EMG), seed=0, **options)
    assert snr_db(EMG, sa.decode(encoded).get_traces()).min() > -0.02


def test_one_fast_channel_among_slow_ones_is_no_worse_than_its_mean():
    signal = np.c_[waves(20_000, 20), EMG[:, 0]]
    measured = snr_db(signal, sa.decode(sa.poisson_encode(recording_of(signal), max_rate_hz=2000, seed=0)).get_traces())
    assert measured[-1] > -0.02
    assert measured[:-1].min() > 8


def test_rate_that_the_warning_names_gives_about_10_db():
    signal = eeg_like()
    with pytest.warns(sa.EncodingWarning, match="too low") as caught:
        sa.poisson_encode(recording_of(signal, frequency=250.0), max_rate_hz=20, seed=0)
    rate_hz = float(re.search(r"about ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    encoded = sa.poisson_encode(recording_of(signal, frequency=250.0), max_rate_hz=rate_hz, seed=0)
    assert np.median(snr_db(signal, sa.decode(encoded).get_traces())) == pytest.approx(10, abs=1.5)


def test_slow_signal_gets_a_width_beyond_an_eighth_of_a_short_excerpt():
    signal = np.sin(np.arange(200_000) / 8000)[:, None]
    encoded = sa.poisson_encode(recording_of(signal), max_rate_hz=10, seed=0)
    default, capped = (snr_db(signal, sa.decode(encoded, smoothing_ms=ms).get_traces()) for ms in (None, 256))
    assert default > capped + 5


def test_given_width_undoes_the_mapping_to_rates_and_nothing_else():
    with pytest.warns(sa.EncodingWarning, match="too low"):
        encoded = sa.poisson_encode(recording_of(EMG), seed=0)
    expected = EMG.min(axis=0) + histogram(encoded, len(EMG)) * 1000 / 100 * np.ptp(EMG, axis=0)
    np.testing.assert_allclose(sa.decode(encoded, smoothing_ms=0).get_traces(), expected)
    assert parameters_of(encoded)["smoothing_ms"] > 0


@pytest.mark.parametrize(("num_spikes", "tolerance"), [(300, 1e-9), (100_000, 0.03)])
def test_smoothing_at_some_steps_is_scipys(num_spikes, tolerance):
    train, steps = np.sort(np.random.default_rng(0).integers(0, 3000, num_spikes)), np.r_[0:1000:7, 500, 999]
    expected = gaussian_filter1d(np.bincount(train // 3, minlength=1000) * 1.0, 10, truncate=4)[steps]
    np.testing.assert_allclose(smooth_at(train, 3.0, 1000, smoothing_taps(10, 1000), steps), expected, rtol=tolerance)
