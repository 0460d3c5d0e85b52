import subprocess
import sys

import numpy as np
import pytest
import spikeinterface as si
from hypothesis import given
from hypothesis import strategies as st
from spikeinterface.preprocessing import PreprocessingPipeline, apply_preprocessing_pipeline, pipeline

import spikeinterface_adswtteo as sa

from ..signals import FS, as_recording, planted_traces
from . import plain

OPTIONS = {"wavelet": "db4", "wavelet_level": 3, "teo_lag": 2, "smooth_ms": 0.7, "smooth_window": ("kaiser", 6)}
TRACES = planted_traces((200.0, 100.0, 0.0))[:3000]


@pytest.mark.parametrize("options", [{}, OPTIONS, {"smooth_ms": 0}, {"smooth_periodic": True}], ids=str)
def test_the_energy_equals_that_of_pywt_swt(options):
    expected = np.column_stack([plain.energy(trace, FS, **options) for trace in TRACES.T])
    for stored in (TRACES, (TRACES + 32768).astype("uint16")):
        np.testing.assert_allclose(sa.swtteo_energy(as_recording(stored), **options).get_traces(), expected, rtol=1e-6)


@given(st.integers(0, 3000), st.integers(0, 3000), st.permutations([0, 1, 2]), st.integers(1, 3))
def test_any_slice_equals_that_slice_of_the_whole(one_end, other_end, order, num_channels):
    energy = sa.swtteo_energy(as_recording(TRACES + np.array([0, 500, -70])), **OPTIONS)
    start, stop = sorted([one_end, other_end])
    channels = order[:num_channels]
    part = energy.get_traces(start_frame=start, end_frame=stop, channel_ids=energy.channel_ids[channels])
    np.testing.assert_array_equal(part, energy.get_traces()[start:stop, channels])


def test_scaled_energy_is_that_of_the_scaled_traces():
    recording = as_recording((TRACES + 32768).astype("uint16"))
    recording.set_channel_gains(0.195)
    recording.set_channel_offsets(-32768 * 0.195)
    expected = sa.swtteo_energy(as_recording(TRACES * 0.195)).get_traces()
    np.testing.assert_allclose(sa.swtteo_energy(recording).get_traces(return_in_uV=True), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*not serializable")
def test_it_is_a_pipeline_step_that_reloads_and_is_recovered_from_provenance(tmp_path):
    recording = as_recording(TRACES).save(folder=tmp_path / "raw")
    energy = apply_preprocessing_pipeline(
        recording, PreprocessingPipeline([{"name": "swtteo_energy", "params": OPTIONS}])
    )
    expected = sa.swtteo_energy(recording, **OPTIONS).get_traces()
    np.testing.assert_array_equal(energy.save(folder=tmp_path / "energy").get_traces(), expected)

    provenance = tmp_path / "energy" / "provenance.json"
    program = (
        "import sys, numpy, spikeinterface\n"
        "numpy.save(sys.argv[2], spikeinterface.load(sys.argv[1], base_folder=True).get_traces())"
    )
    subprocess.run([sys.executable, "-c", program, provenance, tmp_path / "reloaded.npy"], check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "reloaded.npy"), expected)

    recover = getattr(pipeline, "get_preprocessing_list_from_file", None) or pipeline.get_preprocessing_dict_from_file
    again = apply_preprocessing_pipeline(si.load(tmp_path / "raw"), PreprocessingPipeline(recover(provenance)))
    np.testing.assert_array_equal(again.get_traces(), expected)
