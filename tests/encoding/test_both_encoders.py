import copy
import pickle
from functools import partial

import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.comparison
import spikeinterface.preprocessing
import spikeinterface.widgets

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo.encoding import blocks

from .helpers import FIXED, PUBLISHED, modulated_sorting, recording_of, same_spikes, snr_db, two_segments, waves


@pytest.fixture(params=["bsa", "resampled bsa", "poisson"])
def encode(request):
    if request.param == "bsa":
        return partial(sa.bsa_encode, **FIXED)
    if request.param == "resampled bsa":
        return partial(sa.bsa_encode, **FIXED, sampling_frequency=2000)
    return partial(sa.poisson_encode, max_rate_hz=9000, seed=0)


def lazily_filtered():
    """With so short a margin, this filter's output depends on where it is cut."""
    recording = recording_of(waves(21_000, 3), waves(5000, 3))
    return si.preprocessing.bandpass_filter(recording, 1, 40, margin_ms=100, ignore_low_freq_error=True)


def test_negative_half_of_a_z_scored_signal_survives(encode):
    signal = (waves() - waves().mean(axis=0)) / waves().std(axis=0)
    decoded = sa.decode(encode(recording_of(signal))).get_traces()
    assert decoded[signal < -1].mean() == pytest.approx(signal[signal < -1].mean(), rel=0.1)
    assert snr_db(signal, decoded).min() > 10


@pytest.mark.parametrize("constant", [0.0, -7.3])
def test_constant_channel_decodes_to_that_constant(encode, constant):
    beside_another = sa.decode(encode(recording_of(np.column_stack([waves(), np.full(3000, constant)]))))
    with pytest.warns(sa.EncodingWarning, match="Every channel is constant.*value_range"):
        alone = sa.decode(encode(recording_of(np.full(3000, constant))))
    assert (beside_another.get_traces()[:, -1] == constant).all()
    assert (alone.get_traces() == constant).all()


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
@pytest.mark.parametrize("value_range", [None, (-5, 5)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_nan_is_named_with_its_channel_and_time(encode, value, word, value_range, dtype):
    segments = [waves().astype(dtype), waves().astype(dtype)]
    segments[1][1250, 2] = value
    recording = recording_of(*segments, t_starts=[0, 10], channel_ids=["a", "b", "c"])
    with pytest.raises(ValueError, match=rf"{word} on channel c at 11\.25 s \(sample 1250 of segment 1\)"):
        encode(recording, value_range=value_range)


@pytest.mark.filterwarnings("ignore:The provided margin_ms")
def test_spikes_do_not_depend_on_chunk_size_or_workers(encode):
    recording = lazily_filtered()
    expected = encode(recording)
    for job_kwargs in (
        {"chunk_size": 7},
        {"n_jobs": 2, "chunk_duration": "3s"},
        {"n_jobs": 2, "pool_engine": "thread"},
    ):
        assert same_spikes(encode(recording, job_kwargs=job_kwargs), expected)


def test_spawned_workers_give_the_spikes_of_one_process():
    encode = partial(sa.poisson_encode, modulated_sorting(), seed=0, rate_kwargs={"bin_ms": 2, "smoothing_ms": 9})
    assert same_spikes(encode(job_kwargs={"n_jobs": 2, "mp_context": "spawn"}), encode())


@pytest.mark.parametrize("size", [23, 333])
def test_state_carries_over_chunks_of_any_size(monkeypatch, size):
    encoders = [
        partial(sa.bsa_encode, **PUBLISHED),
        partial(sa.bsa_encode, **FIXED),
        partial(sa.bsa_encode, **FIXED, sampling_frequency=3000),
        partial(sa.bsa_encode, **FIXED, sampling_frequency=437.5),
        partial(sa.poisson_encode, seed=0, max_rate_hz=500),
        partial(sa.poisson_encode, seed=0, max_rate_hz=250, interval_ms=11, refractory_ms=3, sampling_frequency=2500),
    ]
    expected = [encode(two_segments()) for encode in encoders]
    monkeypatch.setattr(blocks, "chunk_size", lambda recording: size)
    for encode, whole in zip(encoders, expected, strict=True):
        pieced = encode(two_segments())
        assert same_spikes(pieced, whole)
        np.testing.assert_allclose(pieced.get_property("decode_gain"), whole.get_property("decode_gain"))


def test_progress_bar_is_shown_on_request(encode, capsys):
    encode(two_segments())
    assert not capsys.readouterr().err
    encode(two_segments(), job_kwargs={"progress_bar": True})
    assert "_encode: 100%" in capsys.readouterr().err


def test_request_past_the_limit_is_refused_with_its_estimate(encode):
    ten_hours = si.generate_recording(num_channels=64, durations=[36_000])
    with pytest.raises(ValueError, match=r"about \d+(,\d{3}){3} spikes, more than the limit of 500,000,000"):
        encode(ten_hours)
    count = encode(two_segments()).count_total_num_spikes()
    encode(two_segments(), max_spikes=1.3 * count)
    with pytest.raises(ValueError, match="raise max_spikes"):
        encode(two_segments(), max_spikes=0.7 * count)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (si.NumpyRecording(np.zeros((0, 2)), 1000.0), {}, "empty"),
        (si.NumpySorting.from_unit_dict({"a": np.array([], dtype=int)}, 1000.0), {}, "empty"),
        (two_segments(), {"value_range": (1, 1)}, "low below high"),
        (two_segments(), {"value_range": (0, 1, 2)}, "value_range must be"),
        (two_segments(), {"rate_kwargs": {"bin_ms": 2}}, "applies to a Sorting"),
        (modulated_sorting(), {"rate_kwargs": {"sigma": 2}}, "no 'sigma'"),
        (two_segments(), {"job_kwargs": {"jobs": 2}}, "no 'jobs'"),
    ],
)
def test_bad_input_is_named(encode, source, options, message):
    with pytest.raises(ValueError, match=message):
        encode(source, **options)


def test_empty_segment_is_kept(encode):
    decoded = sa.decode(encode(si.NumpyRecording([waves(), np.zeros((0, 3))], 1000.0)))
    assert [decoded.get_traces(index).shape for index in range(2)] == [(3000, 3), (0, 3)]


def test_source_is_left_unchanged(encode):
    recording = two_segments()
    encode(recording)
    np.testing.assert_array_equal(recording.get_traces(0), two_segments().get_traces(0))
    assert recording.get_property_keys() == []


@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
@pytest.mark.parametrize("format", ["numpy_folder", "zarr"])
def test_saved_and_selected_units_decode_alike(encode, tmp_path, format):
    recording = two_segments()
    recording.set_dummy_probe_from_locations(np.array([[0, 0], [0, 20], [0, 40]]))
    recording.set_channel_gains([0.5, 2, 3])
    recording.set_channel_offsets([0, -1, 1])
    recording.set_channel_groups([0, 1, 2])
    encoded = encode(recording)
    assert encoded.unit_ids.tolist() == ["a", "c", "b"]
    assert [encoded.get_start_time(index) for index in range(2)] == [5.0, 60.5]
    folder = tmp_path / ("saved.zarr" if format == "zarr" else "saved")
    encoded.save(folder=folder, format=format)
    loaded = si.load(folder)
    expected = sa.decode(encoded).get_traces(1, return_in_uV=True)
    assert snr_db(recording.get_traces(1, return_in_uV=True), expected).min() > 10
    for sorting in (encoded, loaded):
        decoded = sa.decode(sorting.select_units(["b", "c"]).rename_units(["x", "y"]))
        np.testing.assert_array_equal(decoded.get_traces(1, return_in_uV=True), expected[:, [2, 1]])
        np.testing.assert_array_equal(decoded.get_times(1), recording.get_times(1))
        assert decoded.get_channel_locations().tolist() == [[0, 40], [0, 20]]
        assert decoded.get_channel_groups().tolist() == [2, 1]


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one)), lambda one: one.clone()]
)
def test_copy_decodes_alike(encode, duplicate):
    encoded = encode(two_segments())
    expected = sa.decode(encoded)
    for decoded in (sa.decode(duplicate(encoded)), duplicate(expected)):
        np.testing.assert_array_equal(decoded.get_traces(1), expected.get_traces(1))
        assert decoded.get_start_time(1) == 60.5


def test_decoded_traces_do_not_depend_on_how_they_are_read(encode):
    decoded = sa.decode(encode(two_segments()))
    pieces = [decoded.get_traces(0, start, start + 97, channel_ids=["b", "a"]) for start in range(0, 3001, 97)]
    np.testing.assert_array_equal(np.vstack(pieces), decoded.get_traces(0)[:, [2, 0]])


def test_slice_in_time_decodes_to_that_stretch(encode, tmp_path):
    encoded = encode(recording_of(waves(), t_starts=[5.0]))
    second = int(encoded.sampling_frequency)
    for sorting in (encoded, encoded.save(folder=tmp_path / "whole")):
        decoded = sa.decode(sorting.frame_slice(second, 2 * second).select_units([1]))
        assert (decoded.get_start_time(), decoded.get_num_samples()) == (6.0, 1000)
        np.testing.assert_allclose(decoded.get_traces()[100:-100, 0], sa.decode(encoded).get_traces()[1100:1900, 1])
    with pytest.warns(sa.EncodingWarning, match="no longer has the spikes that were encoded"):
        sa.decode(encoded.frame_slice(1000, 2000).save(folder=tmp_path / "slice"))


def test_result_answers_as_a_numpy_sorting_does(encode):
    encoded = encode(two_segments())
    trains = [{unit: encoded.get_unit_spike_train(unit, index) for unit in encoded.unit_ids} for index in range(2)]
    plain = si.NumpySorting.from_unit_dict(trains, encoded.sampling_frequency)
    assert encoded.count_num_spikes_per_unit() == plain.count_num_spikes_per_unit()
    for frames in ((None, 13), (101, 1002), (1200, 10**9), (50, 50), (-20, 30)):
        np.testing.assert_array_equal(
            encoded.get_unit_spike_train("c", 1, *frames), plain.get_unit_spike_train("c", 1, *frames)
        )
    np.testing.assert_allclose(
        encoded.get_unit_spike_train("c", 1, return_times=True), 60.5 + trains[1]["c"] / encoded.sampling_frequency
    )
    assert same_spikes(encoded, plain)


def test_results_go_into_comparisons_and_raster_plots():
    for encoded in (
        sa.bsa_encode(recording_of(waves(600)), **FIXED),
        sa.poisson_encode(modulated_sorting(duration_s=4), seed=0),
    ):
        firing = encoded.remove_empty_units()
        comparison = si.comparison.compare_two_sorters(firing, firing, delta_time=0.01)
        np.testing.assert_allclose(np.diag(comparison.agreement_scores), 1)
        assert si.widgets.plot_rasters(encoded).ax.has_data()


def test_sorting_analyzer_stands_for_its_sorting():
    recording, sorting = si.generate_ground_truth_recording(durations=[2.0], num_channels=2, num_units=2, seed=0)
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False)
    for encode in (partial(sa.bsa_encode, **FIXED), partial(sa.poisson_encode, seed=0)):
        assert same_spikes(encode(analyzer), encode(analyzer.sorting))
    np.testing.assert_array_equal(
        sa.firing_rates(analyzer).get_traces(), sa.firing_rates(analyzer.sorting).get_traces()
    )
    assert sa.to_spike_counts(analyzer).sum() == sum(map(len, sa.to_neo_spike_trains(analyzer))) > 0
    assert len(sa.plot_encoding(analyzer, encode(analyzer)).axes) == 4


def test_decode_refuses_what_it_cannot_decode():
    encoded = sa.bsa_encode(two_segments(), **FIXED)
    with pytest.raises(ValueError, match="does not come from bsa_encode or poisson_encode"):
        sa.decode(modulated_sorting())
    with pytest.raises(ValueError, match="smoothing_ms applies to Poisson"):
        sa.decode(encoded, smoothing_ms=5)
    with pytest.raises(ValueError, match="2 segments were encoded, but this Sorting has 4"):
        sa.decode(si.append_sortings([encoded, encoded]))


@pytest.mark.filterwarnings("ignore::spikeinterface_adswtteo.EncodingWarning")
@pytest.mark.parametrize(
    ("method", "options", "count_and_sum_of_samples"),
    [
        ("bsa", {"pad_ends": False}, (603, 87_347)),
        ("poisson", {}, (259, 40_655)),
        ("poisson", {"refractory_ms": 2}, (258, 39_650)),
    ],
)
def test_given_parameters_and_seeds_give_the_spikes_of_release_0_2(method, options, count_and_sum_of_samples):
    sawtooth = (np.arange(900)[:, None] * [3, 7] // 5 % 101).astype("int16")
    recording = recording_of(*np.split(sawtooth, 3))
    if method == "bsa":
        encoded = sa.bsa_encode(
            recording, rule="difference", kernel=np.r_[1, 2, 3, 2, 1] / 8, threshold=1.01, **options
        )
    else:
        encoded = sa.poisson_encode(recording, max_rate_hz=300, seed=7, **options)
    samples = encoded.to_spike_vector()["sample_index"]
    assert (len(samples), samples.sum()) == count_and_sum_of_samples
