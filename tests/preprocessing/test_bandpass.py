import pickle
from functools import cache

import numpy as np
import pytest
import scipy.signal
import spikeinterface as si
import spikeinterface.preprocessing as spre
from hypothesis import given
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa

RATE = 30000.0


def wide_band(num_samples=20000, num_channels=19, seed=0):
    """Integer-valued noise on a slow wave fifty times as large."""
    noise = np.random.default_rng(seed).normal(0, 20, (num_samples, num_channels))
    return (noise + 1000 * np.sin(np.arange(num_samples) / 500)[:, None]).astype("int16")


def filtered(traces, rate=RATE, **band):
    return sa.fast_bandpass(si.NumpyRecording(traces, rate), **band).get_traces()


def by_scipy(traces, rate=RATE, band=(300, 6000), **options):
    sos = scipy.signal.butter(5, band, "bandpass", fs=rate, output="sos")
    return scipy.signal.sosfiltfilt(sos, traces.astype("float64"), axis=0, **options)


@pytest.mark.parametrize("num_channels", [1, 2, 3, 5, 6, 16, 19, 48])
def test_traces_equal_scipys_up_to_the_ends(num_channels):
    traces = wide_band(num_channels=num_channels)
    result, expected = filtered(traces), by_scipy(traces)
    assert result.dtype == np.float32
    assert result.flags.c_contiguous
    np.testing.assert_allclose(result, expected, rtol=0, atol=2e-5 * expected.std())


@pytest.mark.parametrize(
    ("rate", "band"), [(30000, (100, 3000)), (12207, (300, 6000)), (10000, (300, 4999)), (30000, (1, 300))]
)
def test_any_band_is_within_a_thousandth_of_scipys(rate, band):
    traces = wide_band()
    expected = by_scipy(traces, rate, band)
    result = filtered(traces, rate, freq_min=band[0], freq_max=band[1])
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-3 * expected.std())


def test_chunks_match_bandpass_filter():
    recording = si.NumpyRecording([wide_band(), wide_band(seed=1)], RATE)
    chunk = {"segment_index": 1, "start_frame": 5000, "end_frame": 9000, "channel_ids": [7, 2, 3]}
    expected = spre.bandpass_filter(recording, dtype="float32").get_traces(**chunk)
    np.testing.assert_allclose(sa.fast_bandpass(recording).get_traces(**chunk), expected, atol=1e-3 * expected.std())


@cache
def lazy_and_whole(num_channels):
    recording = sa.fast_bandpass(si.NumpyRecording(wide_band(num_channels=num_channels), RATE))
    return recording, recording.get_traces()


@given(st.integers(0, 20000), st.integers(0, 20000), st.sampled_from([1, 4, 17]))
def test_a_slice_equals_that_slice_of_the_whole(start, length, num_channels):
    recording, whole = lazy_and_whole(num_channels)
    piece = recording.get_traces(start_frame=start, end_frame=start + length)
    np.testing.assert_allclose(piece, whole[start : start + length], rtol=0, atol=2e-5 * whole.std())


@pytest.mark.parametrize(("dtype", "offset"), [("uint16", 32768), ("int32", 2**30), ("float32", 1e4), (">i2", 5)])
def test_storage_and_offset_change_nothing(dtype, offset):
    traces = wide_band()
    np.testing.assert_array_equal(filtered((traces.astype("float64") + offset).astype(dtype)), filtered(traces))


def test_memory_layout_changes_nothing():
    traces = wide_band()
    expected = filtered(traces)
    np.testing.assert_array_equal(filtered(np.asfortranarray(traces)), expected)
    np.testing.assert_array_equal(filtered(traces[:, 1:18]), expected[:, 1:18])
    np.testing.assert_allclose(filtered(traces[:, 3:5]), expected[:, 3:5], atol=1e-3)


def test_full_scale_steps_do_not_overflow():
    traces = np.random.default_rng(0).choice([-32768, 32767], (3000, 2)).astype("int16")
    np.testing.assert_allclose(filtered(traces), by_scipy(traces), atol=0.5)


@pytest.mark.parametrize("num_channels", [2, 19])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_missing_stretch_spoils_only_its_surroundings(bad, num_channels):
    traces = wide_band(num_channels=num_channels).astype("float32")
    clean = filtered(traces)
    traces[8000:8100, 1] = traces[0, 1] = bad
    result = filtered(traces)
    np.testing.assert_array_equal(np.isnan(result), ~np.isfinite(traces))
    np.testing.assert_array_equal(result[:, 0], clean[:, 0])
    far = np.r_[1000:7000, 9100:20000]
    np.testing.assert_allclose(result[far], clean[far], atol=1e-3)
    assert np.nanmax(np.abs(result[7000:9100, 1])) < 6 * clean.std(), "the gap's edges must not look like spikes"


def test_flat_channels_and_stretches_become_exact_zeros():
    traces = wide_band()
    traces[:, 0] = 77
    traces[5000:15000, 1] = -300
    result = filtered(traces)
    assert not result[:, 0].any()
    assert not result[6050:13950, 1].any()
    np.testing.assert_allclose(result, by_scipy(traces), atol=1e-3)


@pytest.mark.parametrize("num_samples", [2, 10, 33, 34, 35])
def test_a_very_short_segment_is_filtered(num_samples):
    traces = wide_band(num_samples)
    np.testing.assert_allclose(filtered(traces), by_scipy(traces, padlen=min(33, num_samples - 1)), atol=1e-3)


@pytest.mark.parametrize("num_samples", [0, 1])
def test_a_segment_without_a_step_gives_zeros(num_samples):
    np.testing.assert_array_equal(filtered(wide_band(num_samples)), np.zeros((num_samples, 19)))


def test_chunks_that_are_still_held_are_never_overwritten():
    recording = sa.fast_bandpass(si.NumpyRecording(wide_band(60000, 32), RATE))
    column = recording.get_traces(start_frame=10000, end_frame=20000)[:, 3]
    before = column.copy()
    for start in (20000, 30000, 40000):
        recording.get_traces(start_frame=start, end_frame=start + 10000)
    np.testing.assert_array_equal(column, before)


def test_the_default_edge_moves_below_nyquist_and_an_explicit_one_is_refused():
    traces = wide_band()
    np.testing.assert_allclose(filtered(traces, 10000.0), by_scipy(traces, 10000, (300, 4500)), atol=1e-2)
    with pytest.raises(ValueError, match="freq_max must be below half the sampling frequency"):
        filtered(traces, 10000.0, freq_max=6000.0)


@pytest.mark.parametrize("band", [{"freq_min": 0}, {"freq_min": 7000}, {"freq_max": np.nan}, {"freq_min": 0.001}])
def test_an_impossible_band_is_refused(band):
    with pytest.raises(ValueError, match=r"freq_m|rings"):
        filtered(wide_band(100), **band)


def test_gains_and_times_are_kept_and_offsets_and_cached_noise_dropped():
    parent = si.NumpyRecording(wide_band(), RATE, t_starts=[12.0])
    parent.set_channel_gains(0.195)
    parent.set_channel_offsets(-6389.0)
    si.get_noise_levels(parent, random_slices_kwargs={"chunk_size": 5000, "seed": 0})
    recording = sa.fast_bandpass(parent)
    assert recording.is_filtered()
    assert recording.get_start_time() == 12.0
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), 0.195 * recording.get_traces(), rtol=1e-6)
    assert si.get_noise_levels(recording, random_slices_kwargs={"chunk_size": 5000, "seed": 0}).max() < 5
    assert not parent.is_filtered()
    assert parent.get_channel_offsets()[0] == -6389.0


def test_a_reloaded_node_gives_the_same_traces(tmp_path):
    wide_band().tofile(tmp_path / "raw.bin")
    parent = si.read_binary(tmp_path / "raw.bin", RATE, "int16", num_channels=19)
    recording = sa.fast_bandpass(parent, freq_min=450.0, freq_max=3000.0)
    recording.dump_to_json(tmp_path / "node.json")
    for copy in (si.load(tmp_path / "node.json"), pickle.loads(pickle.dumps(recording))):
        np.testing.assert_array_equal(copy.get_traces(), recording.get_traces())


@pytest.mark.parametrize("placeholder", [1e31, 9.97e36, -3.4e38])
def test_a_huge_placeholder_does_not_ring(placeholder):
    with_nan, with_placeholder = wide_band().astype("float32"), wide_band().astype("float32")
    with_nan[7001, 2], with_placeholder[7001, 2] = np.nan, placeholder
    np.testing.assert_array_equal(
        np.delete(filtered(with_placeholder), 7001, 0), np.delete(filtered(with_nan), 7001, 0)
    )
