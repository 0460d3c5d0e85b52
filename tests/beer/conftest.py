from types import SimpleNamespace

import pytest

import spikeinterface_adswtteo as sa

from .planted import apart, as_recording, as_sorting, plant


@pytest.fixture(scope="session")
def pair():
    """Two true units that are hard to tell apart, beside a cell of which nobody knows the times."""
    a, b, unknown = apart(200, 300, 200)
    traces = plant([(a, [12, 8]), (b, [11, 10]), (unknown, [6, 14])])
    traces.flags.writeable = False
    recording, truth = as_recording(traces, pitch_um=20), as_sorting({"a": a, "b": b})
    return SimpleNamespace(
        a=a, b=b, traces=traces, recording=recording, truth=truth, beer=sa.compute_beer(recording, truth)
    )
