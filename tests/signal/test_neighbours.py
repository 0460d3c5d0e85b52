import numpy as np
import probeinterface
import pytest
import spikeinterface as si

from ..detection.signals import METHODS, PLANTED, as_recording, detect, planted_traces

TETRODE = np.array([[0, 0], [0, 15], [15, 0], [15, 15.0]])


def on_probe(traces, places_um, si_units="um", shank_ids=None):
    per_um = {"um": 1, "mm": 1e-3, "m": 1e-6}[si_units]
    probe = probeinterface.Probe(ndim=2, si_units=si_units)
    probe.set_contacts(places_um * per_um, shape_params={"radius": 5 * per_um}, shank_ids=shank_ids)
    probe.set_device_channel_indices(np.arange(len(places_um)))
    recording = as_recording(traces)
    recording.set_probe(probe)
    return recording


def in_groups(traces):
    recording = on_probe(traces, np.vstack([TETRODE, TETRODE + 5]))
    recording.set_channel_groups(["left"] * 4 + ["right"] * 4)
    return recording


ARRANGEMENTS = {
    "aggregated": lambda traces: si.aggregate_channels([on_probe(part, TETRODE) for part in np.hsplit(traces, 2)]),
    "groups": in_groups,
    "shanks": lambda traces: on_probe(traces, np.vstack([TETRODE, TETRODE + 5]), shank_ids=[0] * 4 + [1] * 4),
    "mm": lambda traces: on_probe(traces, np.vstack([TETRODE, TETRODE + 300]), "mm"),
    "m": lambda traces: on_probe(traces, np.vstack([TETRODE, TETRODE + 300]), "m"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_two_tetrodes_each_keep_their_simultaneous_spikes_once(method, arrangement):
    recording = ARRANGEMENTS[arrangement](planted_traces([180, 90, 90, 60, 60, 70, 140, 50]))
    peaks = detect(recording, method, radius_um=50, detect_threshold=7, random_slices_kwargs={"seed": 0})
    assert np.bincount(peaks["channel_index"]).tolist() == [len(PLANTED), 0, 0, 0, 0, 0, len(PLANTED)]
