"""Both methods inside SpikeInterface's own machinery."""

import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
import spikeinterface as si
from spikeinterface.core.node_pipeline import ExtractDenseWaveforms, run_node_pipeline, sorting_to_peaks
from spikeinterface.sortingcomponents.peak_detection.method_list import detect_peak_methods

from .signals import PLANTED, as_recording, assert_planted, detect, places, planted_traces


@pytest.mark.parametrize("peak_sign", ["neg", "both"])
def test_peaks_do_not_depend_on_chunk_size(method, ground_truth, peak_sign):
    options = {"radius_um": 50, "peak_sign": peak_sign, "with_features": True, "detect_threshold": 3.5}
    whole = detect(ground_truth[0], method, {"chunk_size": 10**6}, **options)
    assert set(whole["segment_index"]) == {0, 1}
    for chunk_size in (200, 1013):
        np.testing.assert_array_equal(detect(ground_truth[0], method, {"chunk_size": chunk_size}, **options), whole)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("pool", [{"pool_engine": "thread"}, {"mp_context": "fork"}, {"mp_context": "spawn"}], ids=str)
def test_peaks_do_not_depend_on_the_workers(method, ground_truth, pool):
    if pool.get("mp_context") == "fork" and sys.platform != "linux":
        pytest.skip("forking is for Linux")
    expected = detect(ground_truth[0], method, radius_um=50)
    peaks = detect(ground_truth[0], method, {"n_jobs": 2, "chunk_size": 5000, **pool}, radius_um=50)
    np.testing.assert_array_equal(peaks, expected)


def test_a_long_recording_gives_the_same_peaks_on_every_run(method):
    recording = as_recording(np.vstack([planted_traces([60.0], seed).astype("float32") for seed in range(8)] * 10))
    np.testing.assert_array_equal(detect(recording, method), detect(recording, method))


def test_positive_spikes_are_the_negative_ones_of_the_mirrored_trace(method, ground_truth):
    traces = ground_truth[0].get_traces(segment_index=0)
    negative = detect(as_recording(traces, pitch_um=20), method, radius_um=50, peak_sign="neg")
    positive = detect(as_recording(-traces, pitch_um=20), method, radius_um=50, peak_sign="pos")
    assert places(positive) == places(negative)
    np.testing.assert_array_equal(positive["amplitude"], -negative["amplitude"])


@pytest.mark.parametrize("ms_after", [1.0, 20.0], ids=["within the detector's margin", "beyond it"])
def test_spikes_at_chunk_borders_come_once_with_their_whole_waveform(method, ms_after):
    traces = planted_traces()
    recording = as_recording(traces, pitch_um=20)
    detector = detect_peak_methods[method](recording, radius_um=50, detect_threshold=7)
    cutter = ExtractDenseWaveforms(recording, ms_before=1.0, ms_after=ms_after, parents=[detector], return_output=True)
    # One sample longer than the planted interval, and so the borders sweep across the spikes.
    borders = [0, *(PLANTED + np.arange(len(PLANTED)) - len(PLANTED) // 2), len(traces)]
    chunks = [(0, start, stop) for start, stop in pairwise(borders)]
    peaks, waveforms = run_node_pipeline(recording, [detector, cutter], {}, slices=chunks)
    assert_planted(peaks, 0)
    rows = peaks["sample_index"][:, None] + np.arange(-cutter.nbefore, cutter.nafter)
    np.testing.assert_array_equal(waveforms, np.pad(traces, ((0, 1000), (0, 0)))[rows])


def test_localisation_follows_the_detector(method):
    from spikeinterface.sortingcomponents.peak_localization import get_localization_pipeline_nodes

    recording = as_recording(planted_traces((0.0, 150.0, 300.0, 150.0, 0.0)), pitch_um=20)
    detector = detect_peak_methods[method](recording, radius_um=50, detect_threshold=7)
    nodes = get_localization_pipeline_nodes(recording, detector, method="center_of_mass", method_kwargs={})
    peaks, locations = run_node_pipeline(recording, nodes, {})
    assert_planted(peaks, 2)
    np.testing.assert_allclose(locations["y"], 40, atol=4)


@pytest.mark.filterwarnings("ignore")
def test_both_methods_run_in_a_peak_detection_study(tmp_path):
    from spikeinterface.benchmark.benchmark_peak_detection import PeakDetectionStudy

    recording = as_recording(planted_traces().astype("float32"), pitch_um=20).save(folder=tmp_path / "recording")
    truth = si.NumpySorting.from_unit_dict({"cell": PLANTED}, recording.sampling_frequency)
    analyzer = si.create_sorting_analyzer(truth, recording, sparse=False)
    analyzer.compute(["random_spikes", "templates", "noise_levels"])
    cases = {
        name: {
            "label": name,
            "dataset": "planted",
            "init_kwargs": {"gt_peaks": sorting_to_peaks(truth, np.array([0]))},
            "params": {"method": name, "method_kwargs": {"radius_um": 50, "detect_threshold": 7}},
        }
        for name in ("adswtteo", "adswtteo_matched")
    }
    study = PeakDetectionStudy.create(tmp_path / "study", datasets={"planted": analyzer}, cases=cases)
    study.run()
    study.compute_results()
    for name in cases:
        assert study.get_result(name)["gt_comparison_by_channels"].get_performance().loc["ch0", "accuracy"] == 1


def test_a_moved_registry_is_named():
    program = (
        "import spikeinterface.preprocessing.pipeline as p; del p.pp_names_to_functions; import spikeinterface_adswtteo"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert "no longer has the registry spikeinterface.preprocessing.pipeline.pp_names_to_functions" in result.stderr
