import pickle

import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.preprocessing as spre
from hypothesis import given
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.preprocessing.shared_noise import advise_reference, noise_drop_with_reference

RATE = 30000.0
SHANKS = [list(range(shank, 37, 3)) for shank in range(3)]


def noisy(num_channels=37, shared=20.0, num_samples=6000):
    generator = np.random.default_rng(0)
    own, common = generator.normal(0, 10, (num_samples, num_channels)), generator.normal(0, shared, (num_samples, 1))
    return (own + common).astype("float32")


def referenced(traces, **options):
    return sa.fast_common_reference(si.NumpyRecording(traces, RATE), **options).get_traces()


@given(
    st.integers(0, 5999),
    st.integers(1, 6000),
    st.lists(st.integers(0, 36), min_size=1, unique=True).map(sorted),
    st.fixed_dictionaries(
        {"operator": st.sampled_from(["median", "average"]), "groups": st.sampled_from([None, SHANKS])}
    ),
)
def test_any_slice_and_channels_match_spikeinterface(start, length, channel_ids, options):
    recording = si.NumpyRecording([noisy()[::-1], noisy()], RATE)
    piece = {"segment_index": 1, "start_frame": start, "end_frame": min(start + length, 6000)}
    expected = spre.common_reference(recording, **options).get_traces(**piece, channel_ids=channel_ids)
    result = sa.fast_common_reference(recording, **options).get_traces(**piece, channel_ids=channel_ids[::-1])
    np.testing.assert_allclose(result[:, ::-1], expected, atol=1e-4)
    np.testing.assert_array_equal(recording.get_traces(1), noisy())


def test_groups_come_from_a_property_and_channels_in_none_stay():
    recording = si.NumpyRecording(noisy(), RATE)
    recording.set_property("shank", np.array(["a", "b", "c"])[np.arange(37) % 3])
    by_name = sa.fast_common_reference(recording, groups="shank").get_traces()
    np.testing.assert_array_equal(by_name, referenced(noisy(), groups=SHANKS))
    np.testing.assert_array_equal(referenced(noisy(), groups=SHANKS[:2])[:, 2::3], noisy()[:, 2::3])


@pytest.mark.parametrize(("operator", "function"), [("median", np.nanmedian), ("average", np.nanmean)])
def test_dead_channels_flat_stretches_and_missing_samples_are_left_out(operator, function):
    traces = noisy(8)
    traces[:, 0], traces[:, 1], traces[:, 2] = 500, 0, np.nan
    traces[::1500, 1], traces[640:1920, 3], traces[100:200, 4] = -1, 0, np.nan
    counted = traces.copy()
    counted[:, :2] = counted[640:1920, 3] = np.nan
    expected = traces - function(counted, axis=1, keepdims=True)
    expected[:, :2] = expected[640:1920, 3] = 0
    recording = sa.fast_common_reference(si.NumpyRecording(traces, RATE), operator=operator)
    np.testing.assert_allclose(recording.get_traces(), expected, atol=1e-4)
    np.testing.assert_array_equal(
        recording.get_traces(start_frame=1900, end_frame=1930), recording.get_traces()[1900:1930]
    )


def test_the_only_live_channel_keeps_its_signal():
    traces = noisy(4) * [0, 1, 0, 0]
    np.testing.assert_array_equal(referenced(traces), traces)


def test_unsigned_data_is_right_in_microvolts():
    recording = si.NumpyRecording((noisy() + 32768).astype("uint16"), RATE)
    recording.set_channel_gains(0.195)
    recording.set_channel_offsets(-6389.76)
    microvolts = recording.get_traces(return_in_uV=True)
    result = sa.fast_common_reference(recording).get_traces(return_in_uV=True)
    np.testing.assert_allclose(result, microvolts - np.median(microvolts, axis=1, keepdims=True), atol=1e-2)
    recording.set_channel_gains([0.195] * 36 + [150.0])
    with pytest.warns(UserWarning, match="Channels 36 have a different gain"):
        sa.fast_common_reference(recording)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operator": "mean"}, "'median', 'average'"),
        ({"groups": [0, 1]}, "list of lists"),
        ({"groups": "shank"}, "not a property"),
        ({"groups": [[0, "1"]]}, "contains '1'"),
        ({"groups": [[0, 1], [1, 2]]}, "1 more than once"),
        ({"groups": [[0, 1], [2]]}, "2 alone"),
    ],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        referenced(noisy(4), **options)


def test_the_three_steps_are_a_pipeline_that_reloads(tmp_path):
    noisy().astype("int16").tofile(tmp_path / "raw.bin")
    source = si.read_binary(tmp_path / "raw.bin", RATE, "int16", num_channels=37)
    shifts, options = np.linspace(0, 0.9, 37), {"operator": "average", "groups": SHANKS}
    steps = {"fast_bandpass": {}, "fast_phase_shift": {"inter_sample_shift": shifts}, "fast_common_reference": options}
    recording = spre.apply_preprocessing_pipeline(source, [{"name": name, "params": steps[name]} for name in steps])
    theirs = spre.phase_shift(spre.bandpass_filter(source, dtype="float32"), inter_sample_shift=shifts)
    middle = slice(500, 5500)
    expected = spre.common_reference(theirs, **options).get_traces()[middle]
    np.testing.assert_allclose(recording.get_traces()[middle], expected, rtol=0, atol=0.005 * expected.std())

    recording.dump_to_json(tmp_path / "steps.json")
    recovered = spre.apply_preprocessing_pipeline(
        source, spre.get_preprocessing_list_from_file(tmp_path / "steps.json")
    )
    for copy in (si.load(tmp_path / "steps.json"), pickle.loads(pickle.dumps(recording)), recovered):
        np.testing.assert_array_equal(copy.get_traces(), recording.get_traces())


def test_a_reference_is_advised_only_where_channels_share_their_noise():
    # Noise of 10 on top of 20 that is shared: the reference leaves 10, and the little that its own noise adds.
    assert noise_drop_with_reference(si.NumpyRecording(noisy(128), RATE)) == pytest.approx(1 - 10 / 500**0.5, abs=0.02)
    assert "--reference median" in advise_reference(si.NumpyRecording(noisy(8), RATE))
    for traces in (noisy(8, shared=0), noisy(64, shared=3), noisy(4), noisy() * 0, noisy()[:0]):
        assert advise_reference(si.NumpyRecording(traces, RATE)) is None
