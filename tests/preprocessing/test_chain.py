import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.preprocessing import notch_filter, phase_shift

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.preprocessing.chain import Preprocessing

RATE = 30000.0
DEFAULT_BAND = {"freq_min": 300.0, "freq_max": 6000.0}


def with_slow_waves(channels=slice(None)):
    traces = np.random.default_rng(0).normal(0, 10, (30000, 8))
    traces[:, channels] += 200 * np.sin(2 * np.pi * 7 * np.arange(30000) / RATE)[:, None]
    return si.NumpyRecording(traces.astype("float32"), RATE)


def band_of(recording, **options):
    return Preprocessing(**options).apply(recording).parameters["bandpass"]


def test_a_notch_filter_does_not_pass_for_a_band_pass():
    notched = notch_filter(with_slow_waves(), freq=3000)
    assert notched.is_filtered()
    np.testing.assert_array_equal(
        Preprocessing().apply(notched).recording.get_traces(), sa.fast_bandpass(notched).get_traces()
    )


def test_one_wide_band_channel_contradicts_the_mark():
    recording = with_slow_waves([3])
    recording.annotate(is_filtered=True)
    assert band_of(recording) == DEFAULT_BAND


def test_a_band_passed_recording_is_filtered_again_only_on_request():
    filtered = sa.fast_bandpass(with_slow_waves())
    assert Preprocessing().apply(filtered).recording is filtered
    assert band_of(filtered, filtered=False) == DEFAULT_BAND
    assert band_of(filtered, freq_min=500) == DEFAULT_BAND | {"freq_min": 500}


def test_the_filter_is_skipped_on_request_and_the_input_is_unchanged():
    recording = with_slow_waves()
    assert band_of(recording, filtered=True) is None
    assert not recording.is_filtered()
    with pytest.raises(ValueError, match="filtered=True skips the band-pass"):
        Preprocessing(filtered=True, freq_min=500)


def test_the_phase_shift_is_applied_once_even_if_the_stated_shifts_remain():
    shifts = np.arange(32) % 12 / 13
    times_s = (np.arange(9000)[:, None] + shifts) / RATE
    traces = np.random.default_rng(0).normal(0, 10, times_s.shape) + 100 * np.sin(2 * np.pi * 3000 * times_s)
    recording = si.NumpyRecording(traces.astype("float32"), RATE)
    recording.set_property("inter_sample_shift", shifts)
    own_noise = sa.fast_bandpass(si.NumpyRecording(np.random.default_rng(0).normal(0, 10, times_s.shape), RATE))
    for source, is_shifted in ((recording, True), (phase_shift(recording), False)):
        result = Preprocessing(reference="median").apply(source)
        assert result.parameters["phase_shift"] == is_shifted
        assert result.recording.get_traces().std() == pytest.approx(own_noise.get_traces().std(), rel=0.05)


def test_a_reference_from_a_few_channels_of_unknown_layout_is_refused():
    with pytest.raises(ValueError, match="from 4 channels would subtract the spikes"):
        Preprocessing(reference="median").apply(with_slow_waves().select_channels([0, 1, 2, 3]))
