import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.preprocessing as spre
from hypothesis import given
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa

from .test_bandpass import RATE, wide_band

SHIFTS = np.arange(19) % 13 / 13


def with_shifts(traces, shifts=SHIFTS, rate=RATE):
    recording = si.NumpyRecording(traces, rate)
    recording.set_property("inter_sample_shift", shifts)
    return recording


def assert_matches_spikeinterface(filtered, **piece):
    expected = spre.phase_shift(filtered).get_traces(**piece)
    result = sa.fast_phase_shift(filtered).get_traces(**piece)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, expected, rtol=0, atol=0.005 * filtered.get_traces().std())


@given(st.integers(0, 5999), st.integers(1, 6000), st.lists(st.integers(0, 18), min_size=1, unique=True))
def test_any_slice_and_channels_match_spikeinterface(start, length, channel_ids):
    filtered = sa.fast_bandpass(with_shifts(wide_band(6000)))
    stop = min(start + length, 6000)
    assert_matches_spikeinterface(filtered, start_frame=start, end_frame=stop, channel_ids=channel_ids)


@pytest.mark.parametrize(("rate", "freq_max"), [(30000, 3000), (30000, 10000), (20000, 6000), (10000, None)])
@pytest.mark.parametrize("is_band_known", [True, False])
def test_any_band_matches_spikeinterface_with_a_huge_spike_in_it(rate, freq_max, is_band_known):
    traces = wide_band()
    traces[9000:9003] -= 2000
    filtered = sa.fast_bandpass(with_shifts(traces, rate=rate), freq_max=freq_max)
    assert_matches_spikeinterface(filtered if is_band_known else with_shifts(filtered.get_traces(), rate=rate))


@pytest.mark.parametrize("num_samples", [30, 100, 300, 513])
def test_a_short_segment_that_was_cut_out_matches_spikeinterface(num_samples):
    piece = sa.fast_bandpass(with_shifts(wide_band())).frame_slice(5000, 5000 + num_samples)
    assert_matches_spikeinterface(piece)


def test_a_wave_that_was_sampled_late_is_put_back_on_time():
    shifts, samples = np.array([0, 0.3, 0.99, -0.4, 2.5, -3]), np.arange(3000)[:, None]
    late = si.NumpyRecording(np.sin(0.7 * (samples + shifts)), RATE)
    aligned = sa.fast_phase_shift(late, inter_sample_shift=shifts).get_traces(start_frame=500, end_frame=2500)
    np.testing.assert_allclose(aligned, np.tile(np.sin(0.7 * samples[500:2500]), 6), atol=1e-3)


@pytest.fixture(scope="module")
def with_a_gap():
    traces = wide_band(2000).astype("float32")
    traces[700:720, 3] = np.nan
    before, shifted = traces.copy(), sa.fast_phase_shift(with_shifts(traces))
    return traces, before, shifted, shifted.get_traces()


@given(st.integers(0, 2100), st.integers(0, 2100))
def test_a_slice_is_exactly_that_slice_of_the_whole_and_the_source_is_untouched(with_a_gap, start, stop):
    traces, before, shifted, whole = with_a_gap
    np.testing.assert_array_equal(shifted.get_traces(start_frame=start, end_frame=stop), whole[start:stop])
    np.testing.assert_array_equal(traces, before)


def test_missing_samples_do_not_spread_and_an_offset_makes_no_step():
    traces = sa.fast_bandpass(with_shifts(wide_band())).get_traces() + 32768
    clean = sa.fast_phase_shift(with_shifts(traces)).get_traces()
    traces[8000:8100, 5], traces[3, 6] = np.nan, np.inf
    result = sa.fast_phase_shift(with_shifts(traces)).get_traces()
    np.testing.assert_array_equal(np.isnan(result), ~np.isfinite(traces))
    np.testing.assert_array_equal(result[:, :5], clean[:, :5])
    assert np.nanmax(np.abs(result - 32768)) < 6 * clean.std()


def test_a_second_correction_changes_nothing():
    once = sa.fast_phase_shift(sa.fast_bandpass(with_shifts(wide_band(2000))))
    np.testing.assert_array_equal(sa.fast_phase_shift(once).get_traces(), once.get_traces())


@pytest.mark.parametrize(
    ("shifts", "message"),
    [
        (None, "no property"),
        ([0.5], "each of the 2"),
        (["a", "b"], "number"),
        ([0, np.nan], "nan"),
        ([0, 33], "samples"),
    ],
)
def test_missing_or_impossible_shifts_are_refused(shifts, message):
    with pytest.raises(ValueError, match=message):
        sa.fast_phase_shift(si.NumpyRecording(wide_band(100, 2), RATE), inter_sample_shift=shifts)


def test_a_neuropixels_file_matches_spikeinterface(public_data):
    assert_matches_spikeinterface(sa.fast_bandpass(sa.read_recording(public_data / "spikeglx-np-ultra")))
