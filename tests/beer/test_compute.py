import warnings

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si
from scipy.io import loadmat
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

import spikeinterface_adswtteo as sa

from .planted import RATE, apart, as_recording, as_sorting, plant


def test_the_summary_has_a_row_per_unit_whose_numbers_agree(pair):
    summary = pair.beer.summary
    assert summary.index.tolist() == ["a", "b"]
    assert summary["num_spikes"].tolist() == summary["num_detected"].tolist() == [200, 300]
    assert summary["error"].between(0.02, 0.15).all()
    np.testing.assert_allclose(summary["error"], (summary["miss_rate"] + summary["false_discovery_rate"]) / 2)
    np.testing.assert_allclose(summary["miss_rate"], 1 - summary["num_hits"] / summary["num_spikes"])
    assert (summary["error_low"] < summary["error"]).all()
    assert (summary["error"] < summary["error_high"]).all()


@pytest.mark.parametrize(
    "job_kwargs",
    [
        {"chunk_size": 997},
        {"n_jobs": 2, "pool_engine": "thread", "chunk_duration": "3s"},
        {"n_jobs": 2, "pool_engine": "process"},
    ],
)
def test_the_result_does_not_depend_on_chunks_or_workers(pair, job_kwargs):
    summary = sa.compute_beer(pair.recording, pair.truth, job_kwargs=job_kwargs).summary
    pd.testing.assert_frame_equal(summary, pair.beer.summary, check_exact=True)


def test_a_units_row_does_not_depend_on_which_others_are_chosen(pair):
    summary = sa.compute_beer(pair.recording, pair.truth, unit_ids=["b"]).summary
    pd.testing.assert_frame_equal(summary, pair.beer.summary.loc[["b"]])


@pytest.mark.parametrize("num_units", [1, 6])
def test_a_long_recording_is_read_little_more_than_three_times_for_any_number_of_units(monkeypatch, num_units):
    trains = apart(*[3000] * num_units, num_samples=3_000_000)
    gains = 10 + 20 * np.eye(6)
    recording = as_recording(plant(list(zip(trains, gains, strict=False)), 3_000_000), pitch_um=20)
    segment, lengths = recording.segments[0], []
    read = segment.get_traces

    def read_and_count(*args, **kwargs):
        lengths.append(len(traces := read(*args, **kwargs)))
        return traces

    monkeypatch.setattr(segment, "get_traces", read_and_count)
    sa.compute_beer(recording, as_sorting(dict(enumerate(trains))), unit_ids=[0])
    assert 3 < sum(lengths) / 3_000_000 < 4


@pytest.mark.parametrize("method", [None, "by_channel"])
def test_there_is_one_progress_bar_and_only_on_request(pair, capsys, method):
    sa.compute_beer(pair.recording, pair.a, method=method, job_kwargs={"progress_bar": False})
    assert capsys.readouterr().err == ""
    sa.compute_beer(pair.recording, pair.a, method=method, job_kwargs={"progress_bar": True})
    (line,) = capsys.readouterr().err.rstrip("\n").split("\n")
    assert "scoring the events" in line
    assert line.split("\r")[-1].startswith("BEER: 100%")


def test_a_lazy_filter_gives_the_same_result_for_any_chunk_size(pair):
    lazy = bandpass_filter(pair.recording, freq_max=3000, dtype="float32")
    first, second = (sa.compute_beer(lazy, pair.a, job_kwargs={"chunk_duration": size}) for size in ("0.1s", "2s"))
    pd.testing.assert_frame_equal(first.summary, second.summary, check_exact=True)


def test_a_unit_of_the_other_sign_does_not_change_a_methods_events():
    negative, positive = apart(100, 100)
    recording = as_recording(plant([(negative, [20, 8]), (positive, [-30, -10])]), pitch_um=20)
    truth = as_sorting({0: negative, 1: positive})
    alone, both = (sa.compute_beer(recording, truth, method="locally_exclusive", unit_ids=ids) for ids in ([0], None))
    pd.testing.assert_frame_equal(alone.summary, both.summary.loc[[0]])


def test_numpy_integers_are_taken_as_options(pair):
    beer = sa.compute_beer(pair.recording, pair.truth, seed=np.int64(0), n_components=np.int8(3))
    pd.testing.assert_frame_equal(beer.summary, pair.beer.summary)


def test_a_notebook_shows_the_table_with_ids_as_text(pair):
    beer = sa.compute_beer(pair.recording, as_sorting({"<b>a": pair.a}))
    error = beer.summary["error"].item()
    assert repr(beer).startswith(f"BeerResult: 1 true unit, median error {error:.1%}")
    assert "<th>&lt;b&gt;a</th>" in beer._repr_html_()
    assert f"<td>{error:.3f}</td>" in beer._repr_html_()


@pytest.mark.parametrize(("lag", "sign"), [(-29, 1), (30, -1)])
def test_the_lag_the_sign_and_the_channel_are_found(lag, sign):
    own, other = apart(100, 100)
    traces = plant([(own, sign * np.array([0, 9, 18])), (other, [15, 5, 0])])
    row = sa.compute_beer(as_recording(traces, pitch_um=20), own - lag).summary.iloc[0]
    assert (row["lag_ms"], row["peak_sign"], row["channel_id"]) == (lag / 10, "neg" if sign > 0 else "pos", 2)
    assert row["error"] == 0


def test_a_lag_beyond_the_range_gets_a_warning(pair):
    with pytest.warns(sa.GroundTruthWarning, match="max_lag_ms"):
        sa.compute_beer(pair.recording, pair.a + 36)


def test_the_lag_of_the_public_tetrode_is_found_in_the_raw_file(public_data):
    data = loadmat(public_data / "hc1-d533101" / "harris_d533101_5sec.mat", simplify_cells=True)
    with pytest.warns(sa.SignalWarning, match="Band-pass"):
        row = sa.compute_beer(as_recording(data["data"].T), data["true_spike_times"]).summary.iloc[0]
    assert (row["lag_ms"], row["num_detected"], row["status"]) == (-2.8, 11, "few spikes")


def test_the_default_events_keep_the_shrinking_spikes_of_a_burst():
    starts = np.arange(200, 99_000, 700)
    cells = [(starts + delay, [amplitude]) for delay, amplitude in ((0, 25), (15, 15), (35, 10))]
    row = sa.compute_beer(as_recording(plant(cells)), np.concatenate([times for times, _ in cells])).summary.iloc[0]
    assert row["detection_miss_rate"] == 0
    assert row["error"] < 0.01


def test_a_spike_on_many_channels_is_one_event():
    (own,) = apart(200)
    beer = sa.compute_beer(
        as_recording(plant([(own, [20, 20, 19, 18])]), pitch_um=10), own, method_kwargs={"detect_threshold": 7}
    )
    assert beer.get_estimate(0).num_events == 200


def test_the_dimension_is_bounded_on_a_dense_probe():
    own, other = apart(100, 100, num_samples=30_000)
    traces = plant([(own, 20 * np.hanning(40)), (other, 20 * np.hanning(40) ** 8)], num_samples=30_000)
    beer = sa.compute_beer(as_recording(traces, pitch_um=3), own)
    assert len(beer._units[0].channel_ids) == 12
    assert beer.get_estimate(0).error < 0.03


def test_segments_are_pooled_up_to_their_edges():
    first, second = np.append(apart(100)[0], 99_975), np.append(12, apart(50, num_samples=30_000)[0])
    segments = [plant([(first, [20])])[:99_979], plant([(second, [20])], 30_000, seed=1), plant([([50], [0])], 120)]
    beer = sa.compute_beer(as_recording(segments), [first, second, np.zeros(0, int)])
    assert beer.get_estimate(0).num_detected == 152
    assert beer.gt_sorting.get_num_segments() == 3


def test_an_offset_or_another_unit_changes_nothing(pair):
    for traces in ((pair.traces * 200 + 32768).round().astype("uint16"), pair.traces * np.float32(1e-5)):
        errors = sa.compute_beer(as_recording(traces, pitch_um=20), pair.truth).summary["error"]
        np.testing.assert_allclose(errors, pair.beer.summary["error"], atol=0.01)


def test_wide_band_data_is_filtered_with_a_warning(pair):
    slow = 300 * np.sin(np.arange(len(pair.traces)) / 200, dtype="float32")[:, None]
    with pytest.warns(sa.SignalWarning, match="Band-pass"):
        summary = sa.compute_beer(as_recording(pair.traces + slow), pair.truth).summary
    assert (summary["detection_miss_rate"] == 0).all()


def test_flat_and_spoiled_channels_are_named_and_the_rest_is_used():
    (own,) = apart(200)
    traces = plant([(own, [20, 0, 10])])
    traces[:, 1], traces[own[5] - 10 : own[5] + 10, 0], traces[50_000:50_100, 0] = 0, np.nan, np.inf
    with pytest.warns(sa.SignalWarning, match="flat channels.*: 1"), pytest.warns(sa.SignalWarning, match="NaN.*: 0"):
        assert sa.compute_beer(as_recording(traces, pitch_um=20), own).get_estimate(0).error < 0.01


def test_one_huge_artefact_does_not_move_a_unit():
    (own,) = apart(100)
    row = sa.compute_beer(as_recording(plant([(own, [12, 0]), (own[:1] + 15, [0, 9000])])), own).summary.iloc[0]
    assert (row["channel_id"], row["lag_ms"]) == (0, 0)


@pytest.mark.parametrize(("share", "num_channels"), [(0.3, 2), (0.7, 2), (1.0, 8)])
def test_a_unit_that_follows_a_stimulus_keeps_its_own_channel_and_lag(share, num_channels):
    own = apart(150, num_samples=50_000)[0] * 2
    traces = plant([(own, 12 * np.eye(num_channels)[1] + 4 * np.eye(num_channels)[0])])
    traces[own[: round(150 * share), None] + np.arange(-22, -18)] += np.array([-60, -60, 60, 60])[:, None]
    with warnings.catch_warnings(action="error"):
        row = sa.compute_beer(as_recording(traces, pitch_um=20), own).summary.iloc[0]
    assert (row["channel_id"], row["lag_ms"], row["peak_sign"]) == (1, 0, "neg")
    assert row["error"] < 0.02


def test_groups_that_share_coordinates_are_not_neighbours(pair):
    recording = si.aggregate_channels([as_recording(traces, 20) for traces in (pair.traces, pair.traces[::-1] * 1)])
    beer = sa.compute_beer(recording, pair.a)
    assert beer._units[0].channel_ids == recording.channel_ids[:2].tolist()


def test_a_few_spikes_among_collisions_give_about_the_error_of_many():
    rng = np.random.default_rng(0)
    own = np.sort(rng.choice(np.arange(2, 5000), 1000, replace=False)) * 60
    others = [(rng.integers(50, 299_950, 1200), size) for size in ([9, 14, 3, 3], [4, 4, 16, 9], [8, 3, 3, 14])]
    recording = as_recording(plant([(own, [12, 6, 6, 4]), *others], 300_000), pitch_um=15)
    many = sa.compute_beer(recording, own).get_estimate(0).error
    few = [
        sa.compute_beer(recording.frame_slice(start, start + 30_000), own[own // 30_000 == start // 30_000] - start)
        for start in range(0, 240_000, 30_000)
    ]
    estimates = [beer.get_estimate(0) for beer in few]
    assert np.mean([one.error for one in estimates]) < many + 0.02
    assert sum(one.error_interval[0] <= many <= one.error_interval[1] for one in estimates) >= 7


@pytest.mark.parametrize("method", ["by_channel", "adswtteo"])
def test_events_can_come_from_a_detect_peaks_method(method):
    own, other = apart(100, 100)
    recording = as_recording(plant([(own, [-20, -8]), (other, [-8, -20])]) + 500)
    assert sa.compute_beer(recording, own, method=method).get_estimate(0).error < 0.03


def test_the_users_peaks_are_the_events_in_any_order(pair):
    kwargs = {"noise_levels": np.ones(2), "detect_threshold": 11}
    peaks = detect_peaks(pair.recording, method="by_channel", method_kwargs=kwargs)[::-1]
    peaks = peaks[peaks["channel_index"] == 0]
    estimate = sa.compute_beer(pair.recording, pair.truth, peaks=peaks).get_estimate("b")
    assert estimate.num_events == len(peaks)
    assert estimate.num_detected == np.sum(np.abs(peaks["sample_index"][:, None] - pair.b).min(axis=1) <= 4) < 250
    assert sa.compute_beer(pair.recording, pair.truth, peaks=peaks[:0]).summary["miss_rate"].tolist() == [1, 1]


def test_twelve_milliseconds_give_a_row():
    summary = sa.compute_beer(as_recording(plant([([50], [20])], 120)), [50]).summary
    assert summary["status"].tolist() == ["too few spikes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius_um": 30}, "Attach a probe"),
        ({"method": "locally_exclusive"}, "Attach a probe"),
        ({"method": "best"}, "method must be one of"),
        ({"method_kwargs": {"radius_um": 3}}, "detect_threshold"),
        ({"unit_ids": ["c"]}, "no true unit c"),
        ({"unit_ids": "a"}, "list of unit ids"),
        ({"peaks": np.arange(5)}, "detect_peaks"),
        ({"peaks": np.array([(5, 7)], dtype=[("sample_index", int), ("channel_index", int)])}, "outside"),
        ({"peaks": np.arange(5), "method": "by_channel"}, "not both"),
        ({"tolerance_ms": 0}, "tolerance_ms"),
        ({"max_lag_ms": 3000}, "max_lag_ms"),
    ],
)
def test_bad_options_are_named(pair, options, message):
    with pytest.raises(ValueError, match=message):
        sa.compute_beer(si.NumpyRecording(pair.traces, RATE), pair.truth, **options)
