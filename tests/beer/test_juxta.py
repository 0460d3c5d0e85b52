import numpy as np
import pytest
import spikeinterface as si
from scipy.signal import find_peaks

import spikeinterface_adswtteo as sa

from .planted import RATE, apart, as_recording, juxta_trace, plant


def detect(trace, **options):
    return sa.detect_juxta_spikes(as_recording(trace), **options).get_unit_spike_train("juxta")


@pytest.mark.parametrize(("sign", "count", "height"), [(1, 200, 40), (-1, 200, 20), (1, 5, 400), (-1, 1000, 25)])
def test_the_planted_spikes_are_found_exactly(sign, count, height):
    (times,) = apart(count)
    trace = (sign * 30 * juxta_trace(times, height=height) + 32768).round().astype("uint16")
    np.testing.assert_array_equal(detect(trace), times)


def test_the_threshold_lies_above_a_neighbour_and_below_artefacts():
    own, neighbour, artefacts = apart(150, 400, 4)
    trace = juxta_trace(own, height=60) + plant([(neighbour, [-8]), (artefacts, [-3000])], seed=2) * 0.7
    found = detect(trace)

    def clear_of_ringing(times):
        return times[np.abs(times[:, None] - artefacts).min(axis=1) > 100]

    np.testing.assert_array_equal(clear_of_ringing(found), clear_of_ringing(own))


def test_the_small_spikes_of_a_burst_are_kept():
    starts = np.arange(200, 99_000, 700)
    cells = [(starts + delay, [-height]) for delay, height in ((0, 50), (40, 35), (85, 24))]
    np.testing.assert_array_equal(detect(plant(cells)), np.sort(np.concatenate([times for times, _ in cells])))


def bursts_that_broaden():
    """Return a trace whose last spike of each burst is lost behind a 500 Hz high-pass, and its spike times."""
    starts, steps = np.arange(300, 99_000, 900), np.arange(-50, 51)
    trace = np.random.default_rng(0).normal(size=100_000)
    for delay, height, width in ((0, 45, 2), (90, 35, 4), (160, 25, 8)):
        trace[starts[:, None] + delay + steps] -= height * np.exp(-0.5 * (steps / width) ** 2)
    return trace[:, None], np.sort(np.concatenate([starts, starts + 90, starts + 160]))


def test_the_band_is_lowered_for_the_broad_spikes_of_a_burst():
    trace, times = bursts_that_broaden()
    np.testing.assert_allclose(detect(trace), times, atol=5)
    assert len(detect(trace, freq_min=500)) < 0.7 * len(times)


def test_the_dead_time_keeps_fast_bursts_and_drops_a_spikes_second_peak():
    starts = np.arange(200, 99_000, 700)
    fast = np.sort(np.concatenate([starts, starts[::2] + 18]))
    np.testing.assert_array_equal(detect(plant([(fast, [-40])])), fast)
    np.testing.assert_array_equal(detect(plant([(starts, [-60]), (starts + 22, [-25])])), starts)
    assert len(detect(plant([(fast, [-40])]), exclude_sweep_ms=3)) == len(starts)


def test_a_sloping_count_is_no_plateau():
    (times,) = apart(600)
    cells = [([time], [-height]) for time, height in zip(times, np.geomspace(3, 60, 600), strict=True)]
    with pytest.warns(sa.GroundTruthWarning, match="no plateau"):
        sorting = sa.detect_juxta_spikes(as_recording(plant(cells)))
    assert sorting.get_annotation("juxta_detection")["has_plateau"] is False


def test_the_public_purkinje_cell_gives_its_plain_spikes(public_data):
    trace = np.fromfile(public_data / "purkinje-cell-attached" / "trace.raw", "float32")
    plain, recording = find_peaks(-trace, height=0.5, distance=30)[0], si.NumpyRecording(trace[:, None], 15_000.0)
    found = sa.detect_juxta_spikes(recording).get_unit_spike_train("juxta")
    assert np.mean(np.abs(plain[:, None] - found).min(axis=1) <= 3) >= 0.98
    assert len(found) <= 1.1 * len(plain)
    with pytest.warns(sa.GroundTruthWarning, match="no plateau"):
        sa.detect_juxta_spikes(recording, freq_min=500)


def test_chunks_and_gaps_change_nothing_else():
    (times,) = apart(200)
    trace = juxta_trace(times)
    trace[times[9] - 15 : times[9] + 15] = np.nan
    with pytest.warns(sa.SignalWarning, match="NaN"):
        found = detect(trace, job_kwargs={"chunk_size": 1003})
    np.testing.assert_array_equal(found, np.delete(times, 9))


def test_noise_alone_gives_no_spikes_and_a_warning():
    with pytest.warns(sa.GroundTruthWarning, match="No threshold"):
        assert len(detect(juxta_trace([50], height=0))) == 0


def test_a_given_threshold_and_sign_are_used():
    large, small = apart(50, 50)
    trace = plant([(large, [80]), (small, [30])])
    np.testing.assert_array_equal(detect(trace, detect_threshold=40, peak_sign="neg"), large)
    assert len(detect(trace, detect_threshold=40, peak_sign="pos")) == 0


def test_a_trace_on_its_own_rate_gives_beer_its_truth(pair):
    trace = si.NumpyRecording(juxta_trace(pair.a * 2 + 10, num_samples=200_000), 2 * RATE)
    row = sa.compute_beer(pair.recording, sa.detect_juxta_spikes(trace)).summary.loc["juxta"]
    assert (row["lag_ms"], row["error"]) == (-0.5, pair.beer.summary.loc["a", "error"])


def test_a_last_segment_without_spikes_is_kept():
    recording = as_recording([juxta_trace(apart(50)[0]), juxta_trace([50], 5000, height=0)])
    sorting = sa.detect_juxta_spikes(recording)
    assert [len(sorting.get_unit_spike_train("juxta", index)) for index in (0, 1)] == [50, 0]


def test_a_flat_trace_or_several_channels_are_refused(pair):
    with pytest.raises(ValueError, match="flat"):
        detect(np.full((5000, 1), 7.0))
    with pytest.raises(ValueError, match=r"channel_id.*0, 1"):
        sa.detect_juxta_spikes(pair.recording)


@pytest.mark.parametrize("is_filtered", [False, True])
def test_beer_leaves_out_the_channel_that_gave_the_truth(pair, is_filtered):
    both = as_recording(np.column_stack([juxta_trace(pair.a), pair.traces]))
    juxta = sa.detect_juxta_spikes(both, channel_id=0)
    if is_filtered:  # a copy with other ids, another gain and no memory of its source
        both = as_recording(-3 * sa.fast_bandpass(both).get_traces()[:, ::-1])
    own = 2 if is_filtered else 0
    with pytest.warns(sa.GroundTruthWarning, match=f"Channel {own} is the juxtacellular trace"):
        found = sa.compute_beer(both, juxta).summary.iloc[0]
    assert found["channel_id"] == 1
    assert found["error"] == pytest.approx(sa.compute_beer(both.remove_channels([own]), juxta).summary["error"].item())


def test_the_channel_that_gave_the_truth_is_named_in_a_slice_too(pair):
    both = as_recording(np.column_stack([pair.traces, juxta_trace(pair.a)]))
    juxta = sa.detect_juxta_spikes(both.select_channels([2]))
    with pytest.warns(sa.GroundTruthWarning, match="largest on channel 2, which was the id of the juxtacellular"):
        sa.compute_beer(sa.fast_bandpass(both).frame_slice(0, 60_000), juxta.frame_slice(0, 60_000))
