"""What the sorters are given: their parameters, the sign of the spikes, and the traces."""

import json
import sys

import numpy as np
import pytest
import spikeinterface as si
from probeinterface import Probe
from spikeinterface.sorters import sorter_dict

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.hybrid.sorter_choice import SorterPlan, match_signs, plan_sorters
from spikeinterface_adswtteo.hybrid.sorter_input import as_plain_binary, split_into_groups
from spikeinterface_adswtteo.hybrid.sorter_params import check_choices, choose_params
from spikeinterface_adswtteo.hybrid.sorter_process import sort_by_group

from .backgrounds import RATE, as_recording, cell_times, make_traces

CIRCUS = "spykingcircus2"


def probe(num_channels=4, width_um=20.0, sampling_frequency=RATE):
    recording = si.NumpyRecording([np.zeros((10, num_channels), "int16")], sampling_frequency)
    channels = np.arange(num_channels)
    recording.set_dummy_probe_from_locations(np.c_[channels % 2 * width_um, channels // 2 * 20.0])
    return recording


def plan(name, options=None, recording=None):
    return plan_sorters([name], {name: options or {}}, recording or probe(), seed=7)[0]


def hide(monkeypatch, *packages):
    for package in packages:
        monkeypatch.setitem(sys.modules, package, None)  # This is how Python marks a module as not importable.


def test_a_missing_package_is_named_and_only_leaves_out_a_sorter_that_was_not_asked_for(monkeypatch):
    hide(monkeypatch, "networkx", "torch")
    with pytest.raises(ImportError, match="pip install networkx"):
        plan("tridesclous2")
    with pytest.warns(sa.AdswtteoWarning, match="left out.*pip install"):
        assert [one.label for one in plan_sorters([], {}, probe(), seed=0)] == ["simple"]
    hide(monkeypatch, "hdbscan")
    with pytest.raises(ImportError, match=r"pip install hdbscan networkx$"):
        plan_sorters([], {}, probe(), seed=0)
    assert plan("simple", {"clusterer": "kmeans"}).params["clusterer"] == "kmeans"


@pytest.mark.parametrize(
    ("name", "options", "recording", "needs_torch"),
    [
        (CIRCUS, {}, probe(34), True),
        (CIRCUS, {}, probe(32), False),
        (CIRCUS, {}, probe(34, width_um=100), False),
        (CIRCUS, {"apply_motion_correction": False}, probe(34), False),
        (CIRCUS, {"motion_correction.preset": "kilosort_like"}, probe(34), False),
        (CIRCUS, {"detection.method": "locally_exclusive_torch"}, probe(), True),
        ("tridesclous2", {"apply_motion_correction": True, "motion_correction_preset": "rigid_fast"}, probe(), True),
        (
            "tridesclous2",
            {"apply_motion_correction": True, "motion_correction_preset": "kilosort_like"},
            probe(),
            False,
        ),
    ],
)
def test_torch_is_required_only_where_this_probe_and_these_options_use_it(
    name, options, recording, needs_torch, monkeypatch
):
    plan(CIRCUS, {"detection.method": "by_channel"})  # SpikeInterface's components are imported before torch is hidden.
    hide(monkeypatch, "torch")
    if needs_torch:
        with pytest.raises(ImportError, match="pip install torch"):
            plan(name, options, recording)
    else:
        assert plan(name, options, recording).sorter_name == name


@pytest.mark.parametrize(
    ("name", "key", "wrong_key", "value"),
    [
        (CIRCUS, "filtering.margin_ms", "filtering.freq_mni", 10),
        (CIRCUS, "whitening.num_chunks_per_segment", "whitening.radius", 10),
        (CIRCUS, "detection.exclude_sweep_ms", "detection.detect_threshold", 1),
        (CIRCUS, "detection.method_kwargs.weight_method", "detection.method_kwargs.threshold", {}),
        (CIRCUS, "clustering.method_kwargs.merge_from_features", "clustering.method_kwargs.merge", None),
        (CIRCUS, "matching.method_kwargs.max_failures", "matching.method_kwargs.max_failure", 3),
        (CIRCUS, "motion_correction.estimate_motion_kwargs.rigid", "motion_correction.estimate_motion_kwargs.rigd", 1),
        ("simple", "clusterer_kwargs.min_samples", "clusterer_kwargs.n_clusters", 3),
        ("simple", "job_kwargs.chunk_duration", "job_kwargs.jobs", "2s"),
        ("tridesclous2", "preprocessing_dict.bandpass_filter.ftype", "preprocessing_dict.band_pass.ftype", "bessel"),
        ("tridesclous2", "preprocessing_dict.common_reference.operator", "preprocessing_dict.scale.gian", "median"),
    ],
)
def test_a_nested_option_that_the_defaults_do_not_list_is_accepted_unless_it_is_mistyped(name, key, wrong_key, value):
    found = plan(name, {key: value}).params
    for part in key.split("."):
        found = found[part]
    assert found == value
    with pytest.raises(ValueError, match="has no parameter"):
        plan(name, {wrong_key: value})


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"filtering": {"freq_mni": 300}}, "freq_min, freq_max"),
        ({"filtering": 300}, "is a dict"),
        ({"matching": None}, "is a dict"),
        ({"apply_whitening": "flase"}, "true or false"),
        ({"min_firing_rate": (0, 5)}, "must be a number"),
        ({"motion_correction.preset": "dredge-fast"}, "dredge_fast"),
        ({"matching.method": "woble"}, "wobble"),
        ({"docker_image": True, "singularity_image": True}, "set one of"),
    ],
)
def test_a_wrong_value_is_refused(options, advice):
    with pytest.raises(ValueError, match=advice):
        plan(CIRCUS, options)


def test_a_nested_parameter_keeps_its_neighbours_and_filters_fit_the_sampling_rate():
    params = plan(CIRCUS, {"detection.method_kwargs.detect_threshold": 4.5}, probe(sampling_frequency=1e4)).params
    assert params["detection"]["method_kwargs"] == {"peak_sign": "neg", "detect_threshold": 4.5}
    assert (params["filtering"]["freq_max"], params["seed"]) == (4500, 7)
    options = {"clustering.method_kwargs.split.recursive_depth": 1, "matching.method_kwargs.max_failures": 3}
    params = plan(CIRCUS, options).params
    split = params["clustering"]["method_kwargs"]["split"]
    assert (split["recursive_depth"], split["recursive"]) == (1, True)
    assert params["matching"]["matching_kwargs"] == {"max_failures": 3}


def test_values_get_the_types_of_the_defaults_and_every_seed_is_set():
    defaults = sorter_dict["mountainsort5"].default_params()
    given = {"scheme": 1, "snippet_T1": 3e1, "whiten": "no", "detect_threshold": "inf", "chunk_duration": 2.0}
    params = choose_params("ms", defaults, given, RATE, seed=7)
    assert json.dumps([params[key] for key in [*given, "whitening_seed"]]) == '["1", 30, false, Infinity, 2.0, 7]'
    with pytest.raises(ValueError, match="Choose from 1, 2, 3"):
        check_choices("ms", defaults, params | {"scheme": "4"})


def test_a_container_needs_its_engine_but_not_the_sorter(monkeypatch):
    hide(monkeypatch, "docker")
    with pytest.raises(ImportError, match=r"needs [Dd]ocker"):
        plan("kilosort3", {"docker_image": True})
    with pytest.raises(ValueError, match="no image of simple"):
        plan("simple", {"docker_image": True})


@pytest.mark.parametrize(
    ("name", "signs", "params", "is_inverted"),
    [
        ("simple", "neg neg", {}, False),
        ("simple", "pos pos", {"peak_sign": "pos"}, False),
        ("simple", "pos neg neg", {"peak_sign": "both"}, False),
        ("mountainsort5", "pos pos", {"detect_sign": 1}, False),
        ("mountainsort5", "pos neg", {"detect_sign": 0}, False),
        ("tridesclous", "pos pos neg", {"detect_sign": 1}, False),
        ("tridesclous2", "pos neg neg", {}, False),
        ("tridesclous2", "pos pos neg", {}, True),
        ("kilosort3", "pos pos", {}, True),
    ],
)
def test_each_sorter_searches_for_the_signs_of_the_added_units(name, signs, params, is_inverted):
    defaults = sorter_dict[name].default_params()
    (matched,), words = match_signs([SorterPlan(name, name, 0, defaults, defaults, False)], signs.split())
    assert (matched.params, matched.is_inverted) == (params, is_inverted)
    assert (name in words) == bool(params or is_inverted)


def test_a_sign_that_the_user_chose_is_kept():
    plans = [plan("simple", {"peak_sign": "neg"}), plan(CIRCUS, {"detection": {"method_kwargs": {"peak_sign": "neg"}}})]
    assert match_signs(plans, ["pos"])[0] == plans
    positive = plan("tridesclous2", {"peak_sign": "pos"})  # This sorter would fail on the parameter itself.
    assert (positive.params, positive.is_inverted) == ({"seed": 7}, True)


@pytest.mark.parametrize(
    ("factor", "offset", "dtype", "gain_to_uV", "expected_dtype"),
    [
        (1, 32768, "uint16", 0.195, "int16"),
        (1, 2048, "uint16", None, "int16"),
        (1e-6, 0, "float32", None, "float32"),
        (1e-3, 5, "float64", 1000.0, "float32"),
        (256, 0, "int32", 1 / 256, "float32"),
        (1, 0, "int16", None, "int16"),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_sorters_get_a_plain_folder_in_counts_or_microvolts(
    factor, offset, dtype, gain_to_uV, expected_dtype, sign, tmp_path
):
    traces = make_traces(duration_s=1, slow_wave=0).round()
    recording = as_recording((traces.astype(float) * factor + offset).astype(dtype))
    if gain_to_uV:
        recording.set_channel_gains(gain_to_uV)
    (group,) = split_into_groups(recording)
    description = as_plain_binary(group, tmp_path / "plain", is_inverted=sign < 0).to_dict(recursive=True)
    assert "adswtteo" not in description["class"]
    assert list(description["kwargs"]) == ["folder_path"]
    loaded = si.load(description)
    assert loaded.get_dtype() == expected_dtype
    np.testing.assert_allclose(loaded.get_traces(), sign * traces, atol=1)
    if gain_to_uV:
        np.testing.assert_allclose(loaded.get_channel_gains(), gain_to_uV * factor)


def test_a_probe_in_millimetres_reaches_the_sorter_in_micrometres(tmp_path):
    in_mm = Probe(si_units="mm")
    in_mm.set_contacts(np.c_[np.zeros(4), 0.02 * np.arange(4)], shape_params={"radius": 0.005})
    in_mm.set_device_channel_indices([3, 2, 1, 0])
    recording = as_recording(make_traces(duration_s=0.2))
    recording.set_probe(in_mm)
    plain = as_plain_binary(split_into_groups(recording)[0], tmp_path / "plain", is_inverted=False)
    np.testing.assert_allclose(plain.get_channel_locations()[:, 1], [60, 40, 20, 0])
    assert as_plain_binary(split_into_groups(plain)[0], tmp_path / "copy", is_inverted=False) is plain


def test_each_shank_is_saved_with_its_own_positions(tmp_path):
    recording = probe(8)
    recording.set_channel_groups([0, 1] * 4)
    plain = as_plain_binary(split_into_groups(recording)[1], tmp_path / "plain", is_inverted=False)
    assert si.load(plain.to_dict()).get_channel_locations().tolist() == [[20, 0], [20, 20], [20, 40], [20, 60]]


@pytest.mark.usefixtures("uncompiled_sorters")
def test_a_real_sorter_finds_positive_spikes_in_volts(tmp_path):
    recording = as_recording(-1e-6 * make_traces([[14, 7, 3, 2]], duration_s=3))
    options = {"clusterer": "kmeans", "clusterer_kwargs.n_clusters": 1}
    (matched,), _ = match_signs([plan("simple", options)], ["pos"])
    found = sort_by_group(recording, [0], matched, tmp_path).to_spike_vector()["sample_index"]
    np.testing.assert_allclose(found, cell_times(0, 3), atol=1)


@pytest.mark.usefixtures("uncompiled_sorters")
def test_the_spikes_of_joined_segments_return_to_their_own_segments(tmp_path):
    segments = [make_traces([[14, 7, 3, 2]], duration_s=duration_s) for duration_s in (1, 2)]
    recording = as_recording(*segments, make_traces([[0, 0, 0, 0]], duration_s=0.5))
    options = {"clusterer": "kmeans", "clusterer_kwargs.n_clusters": 1, "detect_threshold": 7}
    sorting = sort_by_group(recording, [0], plan("simple", options), tmp_path)
    assert sorting.get_num_segments() == 3  # The last one has no spike.
    for segment_index, duration_s in enumerate((1, 2, 0)):
        np.testing.assert_allclose(sorting.get_unit_spike_train(0, segment_index), cell_times(0, duration_s), atol=1)
