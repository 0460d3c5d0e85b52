"""Probes in the files that Kilosort and Klusta users have."""

import json

import numpy as np
import pytest
import scipy.io

import spikeinterface_adswtteo as sa

from .. import writers

TRACES = writers.planted_traces()[:200]
# The sites are listed out of order, the third is unconnected, and the last lies on a second shank.
CHANNEL_MAP = {
    "chanMap": np.array([4.0, 1, 2, 3]),
    "connected": np.array([1.0, 1, 0, 1]),
    "xcoords": np.array([0.0, 0, 0, 200]),
    "ycoords": np.array([60.0, 0, 20, 40]),
    "kcoords": np.array([1.0, 1, 1, 2]),
}


def with_probe(probe):
    return sa.read_recording(writers.wav(probe.parent, TRACES), probe=probe)


@pytest.mark.parametrize("save", [scipy.io.savemat, writers.save_matlab_73])
def test_a_kilosort_channel_map_counts_from_one_and_drops_unconnected_sites(tmp_path, save):
    save(tmp_path / "chanMap.mat", CHANNEL_MAP)
    with pytest.warns(sa.FileWarning, match="wired to 3 of 4"):
        recording = with_probe(tmp_path / "chanMap.mat")
    np.testing.assert_array_equal(recording.get_traces(), TRACES[:, [0, 2, 3]])
    assert recording.get_channel_locations().tolist() == [[0, 0], [200, 40], [0, 60]]
    assert recording.get_channel_groups().tolist() == [0, 1, 0]


def test_a_kilosort_4_channel_map_counts_from_zero(tmp_path):
    fields = {"chanMap": [3, 0, 1, 2], "xc": [0] * 4, "yc": [60, 0, 20, 40], "kcoords": [0] * 4, "n_chan": 4}
    (tmp_path / "probe.json").write_text(json.dumps(fields))
    assert with_probe(tmp_path / "probe.json").get_channel_locations()[:, 1].tolist() == [0, 20, 40, 60]


@pytest.mark.parametrize(
    ("change", "message"), [({"chanMap": [0, 1, 2, 3]}, "count from 1"), ({"xcoords": [0, 0]}, "differ in length")]
)
def test_an_inconsistent_channel_map_is_refused(tmp_path, change, message):
    scipy.io.savemat(tmp_path / "chanMap.mat", CHANNEL_MAP | change)
    with pytest.raises(ValueError, match=message):
        with_probe(tmp_path / "chanMap.mat")


def test_a_prb_file_may_be_filled_in_key_by_key(tmp_path):
    (tmp_path / "a.prb").write_text(
        "channel_groups = {1: dict()}\n"
        "channel_groups[1]['channels'] = list(range(4))\n"
        "channel_groups[1]['geometry'] = {0: [0, 0], 1: [0, 20], 2: [0, 40], 3: [0, 50]}\n"
        "channel_groups[1]['geometry'][3] = (0, 60)\n"
    )
    assert with_probe(tmp_path / "a.prb").get_channel_locations()[:, 1].tolist() == [0, 20, 40, 60]
