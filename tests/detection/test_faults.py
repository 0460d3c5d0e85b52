"""Inputs that have hurt users of other detectors. Every test runs on both methods."""

import warnings

import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.preprocessing import bandpass_filter

import spikeinterface_adswtteo as sa

from .signals import NOISE, PLANTED, as_recording, assert_planted, detect, noise, places, plant, planted_traces

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*will not be saved")


def detect_and_listen(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        peaks = detect(*arguments, **options)
    return peaks, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "store",
    [
        lambda x: (x + 32768).astype("uint16"),
        lambda x: (x - 1234).astype("int16"),
        lambda x: (x + 2**23).astype("int32"),
        lambda x: (x * 128).astype("int16"),
        lambda x: (x * 1e-6).astype("float32"),
        lambda x: x * 1e-30,
        np.asfortranarray,
    ],
    ids=["unsigned", "offset", "int32", "full scale", "volts", "tiny", "column-major"],
)
def test_storage_does_not_change_the_peaks(method, store):
    traces = planted_traces()
    expected = detect(as_recording(traces), method)
    assert len(expected) >= len(PLANTED)
    assert places(detect(as_recording(store(traces)), method, {"chunk_size": 7001})) == places(expected)


def test_any_offset_per_channel_leaves_the_spikes_and_their_amplitudes(method):
    traces = planted_traces()
    expected = detect(as_recording(traces), method, detect_threshold=7)
    peaks = detect(as_recording(traces + np.array([77.7, -1e6])), method, detect_threshold=7, noise_levels=NOISE)
    # The estimated offset is not exact, so a peak that lies between two samples may move to the other.
    np.testing.assert_allclose(places(peaks), places(expected), atol=1)
    is_unmoved = peaks["sample_index"] == expected["sample_index"]
    assert is_unmoved.mean() > 0.95
    np.testing.assert_allclose(peaks["amplitude"][is_unmoved], expected["amplitude"][is_unmoved], atol=0.2)


def test_wide_band_data_is_band_passed(method):
    traces = planted_traces() + 300 * np.sin(np.arange(30_000) / 600)[:, None]
    recording = as_recording(traces, pitch_um=20)
    expected = detect(sa.fast_bandpass(recording), method, detect_threshold=7)
    assert_planted(expected, 0)
    detection = sa.run_detection(recording, method, {"detect_threshold": 7})
    assert places(detection.peaks) == places(expected)
    assert detection.recording.is_filtered()
    # The later nodes of a pipeline would see the slow waves.
    with pytest.warns(UserWarning, match="Band-pass"):
        assert places(detect(recording, method, {"chunk_size": 7001}, detect_threshold=7)) == places(expected)


def test_a_slow_stream_is_refused(method):
    with pytest.raises(ValueError, match="too slow to hold spikes"):
        detect(as_recording(noise(), fs=1000.0), method)


@pytest.mark.parametrize("is_filtered", [False, True])
@pytest.mark.parametrize("rest", [0, 2048])
def test_snippets_around_threshold_crossings_are_refused(method, rest, is_filtered):
    traces = planted_traces()
    traces[~np.isin(np.arange(len(traces)), PLANTED[:, None] + np.arange(-20, 40))] = 0
    recording = as_recording((traces + rest).astype("int16"))
    with pytest.raises(ValueError, match="only short snippets"):
        detect(sa.fast_bandpass(recording) if is_filtered else recording, method)


def test_each_spike_counts_once_by_default_on_a_probe_and_on_tetrodes(method):
    traces = plant(noise(num_channels=8), PLANTED, [200, 150, 120, 110, 0, 0, 0, 0])
    tetrodes = as_recording(traces)
    tetrodes.set_channel_groups(np.arange(8) // 4)
    for recording in (as_recording(traces, pitch_um=15), tetrodes, tetrodes.split_by("group")[0]):
        assert len(detect(recording, method, detect_threshold=7)) == len(PLANTED)
        assert len(detect(recording, method, detect_threshold=7, radius_um=None)) == 4 * len(PLANTED)


def test_the_parameters_of_matlab_treat_every_channel_on_its_own():
    parameters = sa.params_from_matlab(MultCoeff=10)
    peaks = detect(as_recording(planted_traces(), pitch_um=20), "adswtteo", **parameters)
    for channel, trace in enumerate(planted_traces().T):
        assert_planted(peaks, channel, sa.adswtteo(trace, 30_000, **parameters)["sample_index"])
    assert len(peaks) == 2 * len(PLANTED)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_spoilt_samples_cost_no_other_spike_and_get_one_warning(method, value):
    traces = planted_traces()
    traces[900:950, 1] = traces[20_600:20_650, 1] = value
    peaks, messages = detect_and_listen(
        as_recording(traces), method, {"chunk_size": 5000}, detect_threshold=7, radius_um=None
    )
    assert_planted(peaks, 1)
    assert len(messages) == 1
    assert "ch1" in messages[0]
    assert "ch0" not in messages[0]


def test_spoilt_samples_outside_the_noise_sample_get_one_warning_too(method):
    traces = np.tile(planted_traces().astype("float32"), (40, 1))
    traces[[5000, 900_000], 0] = np.nan
    _, messages = detect_and_listen(as_recording(traces), method, noise_levels=NOISE)
    assert len(messages) == 1
    assert "ch0" in messages[0]


def test_one_huge_artefact_costs_no_other_spike(method):
    traces = planted_traces()
    traces[1000, 0] = 1e15
    warnings.filterwarnings("ignore", ".*Left out")
    peaks = detect(as_recording(traces), method, detect_threshold=7)
    assert_planted(peaks[np.abs(peaks["sample_index"] - 1000) > 200], 0)


@pytest.mark.parametrize("is_filtered", [False, True])
@pytest.mark.parametrize("kind", ["zeros", "constant", "blips"])
def test_a_flat_channel_has_no_peaks_and_gets_one_warning(method, kind, is_filtered):
    traces = planted_traces((200.0, 0.0, 100.0))
    traces[:, 1] = 500 * (kind == "constant")
    traces[::2999, 1] -= kind == "blips"
    recording = as_recording(traces, pitch_um=20)
    recording = bandpass_filter(recording) if is_filtered else recording
    peaks, messages = detect_and_listen(recording, method, radius_um=50, detect_threshold=7)
    assert_planted(peaks, 0)
    assert 1 not in peaks["channel_index"]
    assert len(messages) == 1
    assert "ch1" in messages[0]


@pytest.mark.parametrize(("level", "is_filtered"), [(0, False), (0, True), (-20, False)])
def test_a_blanked_stretch_leaves_the_noise_level_of_the_live_part(method, level, is_filtered):
    traces = planted_traces()
    prepare = bandpass_filter if is_filtered else lambda recording: recording
    detector = {"adswtteo": sa.AdswtteoPeakDetector, "adswtteo_matched": sa.AdswtteoMatchedPeakDetector}[method]
    live = detector(prepare(as_recording(traces)))
    blanked = prepare(as_recording(np.insert(traces, 15_000, np.full((15_000, 2), level), axis=0)))
    np.testing.assert_allclose(detector(blanked).noise_levels, live.noise_levels, rtol=0.03)
    assert len(detect(blanked, method)) <= 2 * len(PLANTED) + 6


def test_identical_neighbours_give_each_spike_once(method):
    traces = planted_traces()[:, [0, 0]]
    peaks = detect(as_recording(traces, pitch_um=20), method, radius_um=50, detect_threshold=7)
    peaks["channel_index"] = 0
    assert_planted(peaks, 0)


def test_of_neighbours_the_one_larger_in_noise_levels_wins(method):
    traces = plant(noise(num_channels=2) * [3, 1], PLANTED, [300, 200])
    peaks = detect(as_recording(traces, pitch_um=20), method, radius_um=50, detect_threshold=7)
    assert_planted(peaks, 1)
    assert len(peaks) == len(PLANTED)


def test_the_sorting_keeps_silent_channels_and_segments(method, tmp_path):
    recording = as_recording(planted_traces((200.0, 0.0)), noise(3000, 2))
    recording.shift_times(12.0)
    sorting = sa.detect_spikes(recording, method, {"detect_threshold": 7})
    for result in (sorting, sorting.clone(), si.load(sorting.save(folder=tmp_path / "sorting").to_dict())):
        assert list(result.unit_ids) == ["ch0", "ch1"]
        assert result.get_num_segments() == 2
        assert result.count_num_spikes_per_unit() == {"ch0": len(PLANTED), "ch1": 0}
    times_s = sorting.get_unit_spike_train("ch0", segment_index=0, return_times=True)
    np.testing.assert_allclose(times_s, 12 + PLANTED / 30_000, atol=1e-4)


def test_a_radius_without_a_probe_says_to_attach_one(method):
    with pytest.raises(ValueError, match="Attach a probe"):
        detect(as_recording(planted_traces()), method, radius_um=50)


@pytest.mark.parametrize("gain", [0.195, 2.34])
def test_noise_levels_in_microvolts_give_the_peaks_of_those_in_raw_units(method, gain):
    recording = as_recording(planted_traces())
    recording.set_channel_gains(gain)
    recording.set_channel_offsets(0)
    raw, in_uV = (detect(recording, method, noise_levels=np.full(2, level)) for level in (NOISE, NOISE * gain))
    assert len(raw) >= len(PLANTED)
    np.testing.assert_array_equal(in_uV, raw)


def test_noise_levels_in_other_units_get_a_warning(method):
    with pytest.warns(UserWarning, match="raw units"):
        detect(as_recording(planted_traces()), method, noise_levels=np.full(2, NOISE * 0.195))


@pytest.mark.filterwarnings("ignore:.*flat")
@pytest.mark.parametrize("num_samples", [0, 1, 7, 130, 360])
def test_a_very_short_recording_gives_a_result(method, num_samples):
    recording = as_recording(plant(noise(num_samples, 2), [180], [200, 100]), pitch_um=20)
    peaks = detect(recording, method, radius_um=50, detect_threshold=7)
    assert places(peaks) == ([(0, 180, 0)] if num_samples == 360 else [])
    assert sa.detect_spikes(recording, method).get_num_units() == 2


def test_an_empty_first_segment_is_passed_over(method):
    peaks = detect(as_recording(np.zeros((0, 2)), planted_traces()), method, detect_threshold=7)
    assert_planted(peaks, 0)
    assert set(peaks["segment_index"]) == {1}


def test_the_callers_arrays_are_not_modified(method):
    traces, levels = planted_traces() + 100, np.array([NOISE, np.nan])
    traces[5, 0] = np.nan
    traces.flags.writeable = levels.flags.writeable = False
    with pytest.warns(UserWarning, match="NaN"):
        assert_planted(detect(as_recording(traces), method, noise_levels=levels, detect_threshold=7, radius_um=None), 1)


class Unreadable(si.BaseRecordingSegment):
    def get_num_samples(self):
        return 10**9

    def get_traces(self, start_frame, end_frame, channel_indices):
        pytest.fail("traces were read before the parameters were checked")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("detect_threshold", value) for value in (0, -5, np.nan, "5", None)],
        *[("noise_levels", value) for value in ([1, 2, 3], [1, -1], 0, "auto", [1, np.inf])],
        *[("exclude_sweep_ms", value) for value in (-1, 1e12)],
        *[("radius_um", value) for value in (-1, "50")],
        ("peak_sign", "negative"),
        *[("expected_signs", value) for value in ("neg", {"neg": "a"}, {"both": ["a"]})],
        ("with_features", "yes"),
        ("detect_treshold", 5),
        ("wavelet", "morl"),
        *[("wavelet_level", value) for value in (0, 2.5, 60)],
        *[("teo_lag", value) for value in (0, 10**12)],
        ("smooth_ms", 1e12),
        *[("smooth_window", value) for value in ("hammming", "kaiser", 3)],
        *[("quantile_window_ms", value) for value in (0.003, 1e12)],
        ("quantile", 99),
        *[("max_width_ms", value) for value in (0, 1e12)],
        ("overshoot_ms", np.inf),
    ],
)
def test_a_wrong_parameter_is_named_before_any_work(method, name, value):
    recording = si.BaseRecording(30_000.0, ["a", "b"], "float32")
    recording.add_recording_segment(Unreadable(sampling_frequency=30_000.0))
    with pytest.raises(ValueError, match=name):
        detect(recording, method, **{name: value})


def test_given_noise_levels_do_not_hide_an_offset_in_a_long_recording(method):
    traces = np.tile(planted_traces().astype("float32"), (40, 1))
    options = {"noise_levels": NOISE, "detect_threshold": 7}
    shifted = detect(as_recording(traces + np.float32([0, 1000])), method, **options)
    assert places(shifted) == places(detect(as_recording(traces), method, **options))
