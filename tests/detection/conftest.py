import pytest
import spikeinterface as si

from .signals import METHODS


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="session")
def ground_truth(tmp_path_factory):
    """A busy recording of two segments, in a file, and its true spikes."""
    recording, sorting = si.generate_ground_truth_recording(durations=[2.0, 0.7], num_channels=12, num_units=10, seed=3)
    return recording.save(folder=tmp_path_factory.mktemp("busy") / "recording", verbose=False), sorting
