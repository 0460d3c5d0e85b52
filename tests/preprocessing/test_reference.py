import pickle

import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.preprocessing as spre
from hypothesis import given
from hypothesis import strategies as st

import spikeinterface_adswtteo as sa

RATE = 30000.0
SHANKS = [list(range(shank, 37, 3)) for shank in range(3)]


def noisy(num_channels=37, shared=20.0, num_samples=6000):
    generator = np.random.default_rng(0)
    own, common = generator.normal(0, 10, (num_samples, num_channels)), generator.normal(0, shared, (num_samples, 1))
    return (own + common).astype("float32")


NOISY = noisy()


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
    recording = si.NumpyRecording([NOISY[::-1], NOISY.copy()], RATE)
    piece = {"segment_index": 1, "start_frame": start, "end_frame": min(start + length, 6000)}
    expected = spre.common_reference(recording, **options).get_traces(**piece, channel_ids=channel_ids)
    result = sa.fast_common_reference(recording, **options).get_traces(**piece, channel_ids=channel_ids[::-1])
    np.testing.assert_allclose(result[:, ::-1], expected, atol=1e-4)
    np.testing.assert_array_equal(recording.get_traces(1), NOISY)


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


@pytest.mark.parametrize(("operator", "function"), [("median", np.median), ("average", np.mean)])
def test_unequal_gains_and_offsets_give_the_result_in_microvolts_also_when_reloaded(tmp_path, operator, function):
    gains, offsets = np.resize([0.195, 2.34, -1.0], 37), np.linspace(-50, 50, 37)
    ((noisy() - offsets) / gains).astype("float32").tofile(tmp_path / "raw.bin")
    recording = si.read_binary(tmp_path / "raw.bin", RATE, "float32", 37, gain_to_uV=gains, offset_to_uV=offsets)
    recording.set_channel_groups(np.arange(37) // 20)
    expected = np.hstack([part - function(part, axis=1, keepdims=True) for part in np.hsplit(noisy(), [20])])
    result = sa.fast_common_reference(recording, operator=operator)
    result.dump_to_json(tmp_path / "steps.json")
    for copy in (result, si.load(tmp_path / "steps.json"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(copy.get_traces(return_in_uV=True), expected, atol=1e-3)


def in_groups(sizes, pitch_um):
    """The channels of each group lie on a line, and all groups have the same nominal coordinates."""
    recording = si.NumpyRecording(noisy(sum(sizes), num_samples=300), RATE)
    if pitch_um:
        depths_um = np.concatenate([pitch_um * np.arange(size) + 0.01 * index for index, size in enumerate(sizes)])
        recording.set_dummy_probe_from_locations(np.column_stack([np.zeros(len(depths_um)), depths_um]))
    recording.set_channel_groups(np.repeat(np.arange(len(sizes)), sizes))
    return recording


@pytest.mark.parametrize(
    ("sizes", "pitch_um", "expected"),
    [
        pytest.param([16, 16], None, [range(16), range(16, 32)], id="two arrays"),
        pytest.param([8, 8], 300, [range(8), range(8, 16)], id="two small wells"),
        pytest.param([8, 8], 20, [range(16)], id="two short shanks"),
        pytest.param([8], 20, [range(8)], id="one short shank"),
        pytest.param([4, 4, 4], None, [range(12)], id="tetrodes"),
        pytest.param([1] * 12, None, [range(12)], id="a group for each wire"),
        pytest.param([16, 4], 15, [range(16)], id="a probe and a tetrode"),
    ],
)
def test_groups_get_their_own_reference_unless_a_spike_covers_half_of_one(sizes, pitch_um, expected):
    recording = in_groups(sizes, pitch_um)
    traces = recording.get_traces().copy()
    for channels in expected:
        traces[:, channels] -= np.median(traces[:, channels], axis=1, keepdims=True)
    np.testing.assert_array_equal(sa.fast_common_reference(recording).get_traces(), traces)


@pytest.mark.parametrize(("sizes", "pitch_um"), [([4], 15), ([4, 4], 15), ([4, 4], None)])
def test_one_or_two_tetrodes_are_refused_unless_the_groups_are_given(sizes, pitch_um):
    recording = in_groups(sizes, pitch_um)
    with pytest.raises(ValueError, match="subtract the spikes from themselves"):
        sa.fast_common_reference(recording)
    result = sa.fast_common_reference(recording, groups=None).get_traces()
    np.testing.assert_allclose(np.median(result, axis=1), 0, atol=1e-5)


def test_a_channel_in_another_unit_stays_out_of_the_reference():
    recording = si.NumpyRecording(noisy(12), RATE)
    recording.set_property("physical_unit", ["pA"] + ["uV"] * 11)
    recording.set_property("gain_to_physical_unit", np.ones(12))
    expected = np.column_stack([noisy(12)[:, 0], referenced(noisy(12)[:, 1:])])
    np.testing.assert_array_equal(sa.fast_common_reference(recording).get_traces(), expected)
    with pytest.raises(ValueError, match="another unit"):
        sa.fast_common_reference(recording, groups=None)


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
