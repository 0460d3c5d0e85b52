"""Each private name in `_compat.py`, held to what its library does. A test here fails when the name moves."""

import pickle
import re
from pathlib import Path

import neo
import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.core.base import minimum_spike_dtype
from spikeinterface.core.node_pipeline import PeakDetector
from spikeinterface.extractors.extractor_classes import OpenEphysBinaryRecordingExtractor

from spikeinterface_adswtteo import _compat

from .io import writers

TRACES = writers.planted_traces()


@pytest.fixture
def sorting():
    return si.NumpySorting.from_unit_dict({0: np.array([10, 500]), 1: np.array([20, 900])}, 1000.0)


def parsed(reader):
    reader.parse_header()
    return reader


def test_the_arguments_are_those_of_the_provenance():
    recording = si.NumpyRecording(TRACES, 1000.0).frame_slice(5, 50)
    assert _compat.arguments_of(recording)["start_frame"] == 5
    _compat.record_arguments(recording, **_compat.arguments_of(recording) | {"end_frame": 25})
    assert pickle.loads(pickle.dumps(recording)).get_num_samples() == 20


def test_json_can_be_forbidden():
    recording = si.generate_recording(durations=[0.01], seed=0)
    assert recording.check_serializability("json")
    _compat.forbid_json(recording)
    assert not recording.check_serializability("json")


def test_the_registered_recording_is_found(sorting):
    assert _compat.registered_recording(sorting) is None
    recording = si.NumpyRecording(TRACES, 1000.0)
    sorting.register_recording(recording)
    assert _compat.registered_recording(sorting) is recording


def test_a_cached_spike_vector_is_the_one_returned(sorting):
    selection = sorting.select_units([0, 1])
    other_spikes = np.array([(7, 1, 0)], dtype=minimum_spike_dtype)
    _compat.cache_spike_vector(selection, other_spikes)
    np.testing.assert_array_equal(selection.to_spike_vector(), other_spikes)


def test_a_segments_start_and_shift_are_found(sorting):
    assert _compat.stated_t_start(sorting.segments[0]) is None
    sorting.register_recording(si.NumpyRecording(TRACES, 1000.0, t_starts=[3.0]))
    assert (_compat.stated_t_start(sorting.segments[0]), _compat.time_shift_s(sorting.segments[0])) == (3.0, 0.0)
    sorting.shift_times(2.0)
    assert (_compat.stated_t_start(sorting.segments[0]), _compat.time_shift_s(sorting.segments[0])) == (5.0, 2.0)


def test_a_header_is_parsed_once_and_before_a_stream_is_chosen(tmp_path):
    arguments = {"folder_path": writers.openephys_binary(tmp_path, TRACES, ["ProbeA-AP", "ProbeB-AP"])}
    reader = _compat.parse_header(OpenEphysBinaryRecordingExtractor, arguments)
    assert reader.signal_streams_count() == 2
    recording = _compat.open_parsed(OpenEphysBinaryRecordingExtractor, reader, {**arguments, "stream_id": "1"})
    assert recording.neo_reader is reader
    np.testing.assert_array_equal(recording.get_traces(), TRACES)


@pytest.mark.parametrize("gap", [0, 5000])
def test_open_ephys_gaps_and_records_are_found(tmp_path, gap):
    starts = 2048 + 1024 * np.arange(20) + np.repeat([0, gap], 10)
    reader = parsed(neo.rawio.OpenEphysRawIO(writers.openephys_legacy(tmp_path, TRACES, starts)))
    assert _compat.has_openephys_gaps(reader) == bool(gap)
    records, first_timestamp = _compat.openephys_records(reader, 0)
    assert first_timestamp == 2048
    np.testing.assert_array_equal(records[2]["timestamp"], starts)
    np.testing.assert_array_equal(records[2]["samples"].ravel(), TRACES[:, 2])


def test_plexons_blocks_are_found(tmp_path):
    path = writers.plexon(tmp_path, TRACES, first_tick=100)
    positions, counts, timestamps = _compat.plexon_signal_blocks(parsed(neo.rawio.PlexonRawIO(path, False)), 2)
    blocks = [np.fromfile(path, "<i2", count, offset=at) for at, count in zip(positions, counts, strict=True)]
    np.testing.assert_array_equal(np.concatenate(blocks), TRACES[:, 2])
    np.testing.assert_array_equal(timestamps, 100 + 2 * (np.cumsum(counts) - counts))


def test_alphaomegas_amplifier_is_found(tmp_path):
    reader = parsed(neo.rawio.AlphaOmegaRawIO(writers.alphaomega(tmp_path, TRACES)))
    assert _compat.alphaomega_amplifier(reader, "RAW", 10001) == (38.0, 20.0)


@pytest.mark.parametrize(
    ("base", "hook"),
    [
        (si.BaseSorting, "_main_annotations"),
        (si.BaseSorting, "_main_properties"),
        (si.BaseSorting, "_compute_and_cache_spike_vector"),
        (PeakDetector, "_first_call_before_pipeline"),
    ],
)
def test_the_hooks_that_subclasses_override_still_exist(base, hook):
    assert hasattr(base, hook)


def test_no_other_module_uses_these_private_names():
    def private_attributes(path):
        return set(re.findall(r"[\w)\]]\.(_\w+)", path.read_text(encoding="utf-8")))

    home = Path(_compat.__file__)
    theirs = private_attributes(home) - {"__init__", "_recording", "_segments"}  # our own classes use these too
    assert {"_kwargs", "_sigs_memmap"} <= theirs
    used = {path: private_attributes(path) & theirs for path in home.parent.rglob("*.py") if path != home}
    assert {path.name: names for path, names in used.items() if names} == {}
