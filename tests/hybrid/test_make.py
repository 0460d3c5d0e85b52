import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import spikeinterface as si
import spikeinterface.preprocessing as sp

import spikeinterface_adswtteo as sa
from spikeinterface_adswtteo._compat import trace_to_source

from .backgrounds import (
    LAGS,
    RATE,
    REACH,
    SHAPE,
    added_traces,
    as_recording,
    bandpass,
    cell_times,
    isolated_snippets,
    make_traces,
    mean_spikes_in_noise_levels,
)

STAGGERED_UM = np.column_stack([np.tile([0, 32, 16, 48], 6), 20 * (np.arange(24) // 2)])


def footprint(centre, locations_um=STAGGERED_UM):
    return 15 * np.exp(-np.linalg.norm(locations_um - locations_um[centre], axis=1) / 30)


def two_tetrodes():
    recording = as_recording(make_traces([[14, 7, 3, 2, 0, 0, 0, 0], [0, 0, 0, 0, 2, 4, 12, 5]]))
    recording.set_channel_groups([0] * 4 + [1] * 4)
    return recording


BACKGROUNDS = {
    "wide-band": lambda: as_recording(make_traces()),
    "filtered": lambda: as_recording(bandpass(make_traces()), is_filtered=True),
    "lazy filters": lambda: sp.scale(sp.bandpass_filter(as_recording(make_traces()), 400, 3000), gain=2.0),
    "int16": lambda: as_recording(make_traces().round().astype("int16")),
    "noise of two counts": lambda: as_recording((make_traces() / 5).round().astype("int16")),
    "uint16": lambda: as_recording((make_traces() + 32768).round().astype("uint16")),
    "large int32": lambda: as_recording((1000 * make_traces()).astype("int32") + 2**30),
    "volts": lambda: as_recording(1e-6 * make_traces()),
    "unequal gains": lambda: as_recording(make_traces() * np.float32([1, 2, 0.8, 1.5])),
    "one wire": lambda: as_recording(make_traces([[12]])),
    "positive spikes": lambda: as_recording(-make_traces()),
    "segments": lambda: as_recording(make_traces(duration_s=3), make_traces(seed=1)),
    "two tetrodes": two_tetrodes,
    "flat channel": lambda: as_recording(make_traces() * np.float32([1, 0, 1, 1])),
    "probe": lambda: as_recording(make_traces([footprint(0), footprint(13)], 4), locations_um=STAGGERED_UM),
}


@pytest.fixture(scope="module", params=BACKGROUNDS)
def case(request):
    recording = BACKGROUNDS[request.param]()
    return recording, *sa.make_hybrid(recording, num_units=3, snr=(4, 12), firing_rate_hz=8)


@pytest.fixture(scope="module")
def tetrode():
    return BACKGROUNDS["int16"]()


def test_each_unit_has_the_asked_size_on_its_main_channel_at_the_true_time(case):
    recording, hybrid, truth = case
    assert truth.get_annotation("hybrid_waveforms") == "recording"
    for segment_index in range(recording.get_num_segments()):
        sizes = np.abs(mean_spikes_in_noise_levels(hybrid, recording, truth, segment_index))
        np.testing.assert_allclose(sizes.max(axis=(1, 2)), [4, 8, 12], rtol=0.07)
        assert LAGS[sizes.max(axis=2).argmax(axis=1)].tolist() == [0, 0, 0]
        main_channel_ids = recording.channel_ids[sizes.max(axis=1).argmax(axis=1)]
        assert main_channel_ids.tolist() == truth.get_property("main_channel_id").tolist()


def test_the_traces_are_unchanged_away_from_the_added_spikes(case):
    recording, hybrid, truth = case
    assert hybrid.get_dtype() == hybrid.get_traces(0, 0, 10).dtype == recording.get_dtype()
    assert (hybrid.is_filtered(), hybrid.has_probe()) == (recording.is_filtered(), recording.has_probe())
    for segment_index, spikes in enumerate(truth.to_spike_vector(concatenated=False)):
        changed = np.flatnonzero(added_traces(hybrid, recording, segment_index).any(axis=1))
        assert np.isin(spikes["sample_index"], changed).all()
        assert np.isin(changed, spikes["sample_index"][:, None] + np.arange(-60, 80)).all()  # -3 ms to 4 ms


@pytest.mark.parametrize("name", ["wide-band", "uint16"])
def test_the_traces_do_not_depend_on_chunks_or_on_the_choice_of_channels(name):
    hybrid, _ = sa.make_hybrid(BACKGROUNDS[name](), firing_rate_hz=50)
    whole = hybrid.get_traces(0, 0, 5000)
    pieces = [hybrid.get_traces(0, start, min(start + 37, 5000), channel_ids=[3, 1]) for start in range(0, 5000, 37)]
    np.testing.assert_array_equal(np.concatenate(pieces), whole[:, [3, 1]])


def test_filtering_before_or_after_adding_the_spikes_gives_the_same_waveform():
    traces = make_traces([[12]])
    for recording in (as_recording(traces), as_recording(bandpass(traces), is_filtered=True)):
        hybrid, truth = sa.make_hybrid(recording, num_units=1, snr=(10, 10))
        added = mean_spikes_in_noise_levels(hybrid, recording, truth)[0, :, 0]
        once = bandpass(np.pad(SHAPE, 500))[500:-500]
        assert np.corrcoef(added, once)[0, 1] > 0.99
    wide_band = as_recording(traces)
    hybrid, truth = sa.make_hybrid(wide_band, num_units=1)
    unfiltered = isolated_snippets(added_traces(hybrid, wide_band), truth, 0).mean(axis=0)[:, 0]
    assert np.corrcoef(unfiltered, SHAPE)[0, 1] > 0.98 > np.corrcoef(unfiltered, once)[0, 1]


@pytest.mark.parametrize("centre", [0, 13])
def test_on_a_probe_the_footprint_moves_whole_even_from_the_edge(centre):
    recording = as_recording(make_traces([footprint(centre)], 4), locations_um=STAGGERED_UM)
    hybrid, truth = sa.make_hybrid(recording, num_units=4, snr=(15, 15))
    main_channels = truth.get_property("main_channel_id")
    assert len({centre, *main_channels}) == 5
    troughs = -mean_spikes_in_noise_levels(hybrid, recording, truth)[:, REACH]
    np.testing.assert_allclose(troughs, [footprint(channel) for channel in main_channels], atol=1.5)


def test_a_unit_stays_within_one_tetrode_and_off_flat_channels():
    recording = two_tetrodes()
    hybrid, truth = sa.make_hybrid(recording, num_units=6)
    added = added_traces(hybrid, recording)
    for unit_id, channel in zip(truth.unit_ids, truth.get_property("main_channel_id"), strict=True):
        is_touched = isolated_snippets(added, truth, unit_id).any(axis=(0, 1))
        assert is_touched.tolist() == (np.arange(8) // 4 == channel // 4).tolist()
    assert not sa.make_hybrid(BACKGROUNDS["flat channel"]())[0].get_traces()[:, 1].any()


def test_spikes_keep_their_rate_and_refractory_period_and_vary_in_size_and_timing():
    recording = BACKGROUNDS["one wire"]()
    hybrid, truth = sa.make_hybrid(recording, num_units=1, firing_rate_hz=100)
    times = truth.get_unit_spike_train(0)
    assert len(times) == pytest.approx(600, rel=0.12)
    assert np.diff(times).min() >= 0.004 * RATE
    before, peak, after = isolated_snippets(added_traces(hybrid, recording), truth, 0)[:, REACH - 1 : REACH + 2, 0].T
    assert peak.std() / -peak.mean() == pytest.approx(0.1, rel=0.3)
    vertices = (before - after) / (2 * (before - 2 * peak + after))  # of the parabola through three samples
    assert np.ptp(vertices) == pytest.approx(0.75, abs=0.1)


def test_the_seed_decides_the_hybrid(tetrode):
    first, again, other = (sa.make_hybrid(tetrode, seed=seed)[0].get_traces() for seed in (1, np.int64(1), 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.parametrize(("dtype", "value"), [("int16", -32768), ("int16", 0), ("float32", np.nan)])
def test_no_spike_is_added_where_the_traces_hold_no_signal(dtype, value):
    traces = make_traces().round().astype(dtype)
    traces[40_000:70_000] = value
    hybrid, truth = sa.make_hybrid(as_recording(traces), firing_rate_hz=50)
    counts, _ = np.histogram(truth.to_spike_vector()["sample_index"], [10_000, 40_000, 70_000, 100_000])
    assert counts.tolist() == pytest.approx([450, 0, 450], rel=0.15)
    assert hybrid.get_dtype() == dtype


def test_a_dtype_that_would_clip_the_added_spikes_is_widened():
    recording = as_recording((150 * bandpass(make_traces())).round().astype("int16"), is_filtered=True)
    assert sa.make_hybrid(recording, num_units=1, snr=(5, 5))[0].get_dtype() == "int16"
    hybrid, truth = sa.make_hybrid(recording, num_units=1, snr=(60, 60))
    assert hybrid.get_traces().min() < -40_000
    assert -mean_spikes_in_noise_levels(hybrid, recording, truth).min() == pytest.approx(60, rel=0.07)


@pytest.mark.parametrize("fault", ["noisy", "dead", "pops"])
def test_a_bad_contact_is_no_source_and_no_main_channel_and_inflates_no_unit(fault):
    traces, rng = make_traces([footprint(0), footprint(13)], 4), np.random.default_rng(0)
    if fault == "pops":
        traces[np.arange(700, 79_000, 500)[:, None] + np.arange(20), 7] += 600 * np.exp(-np.arange(20) / 2)
    else:
        traces[:, 7] = rng.normal(0, 200 if fault == "noisy" else 0.5, len(traces))
    recording = as_recording(traces, locations_um=STAGGERED_UM)
    hybrid, truth = sa.make_hybrid(recording, num_units=24, firing_rate_hz=2)
    assert 7 not in truth.get_property("main_channel_id")
    added = added_traces(hybrid, recording)
    for unit_id, channel in zip(truth.unit_ids, truth.get_property("main_channel_id"), strict=True):
        troughs = np.median(added[truth.get_unit_spike_train(unit_id)], axis=0)
        expected = footprint(channel) / 15 * np.where(np.arange(24) == 7, fault != "dead", 1)
        np.testing.assert_allclose(troughs / troughs[channel], expected, atol=0.2)


def test_seeds_draw_different_waveforms():
    recording, footprints = BACKGROUNDS["wide-band"](), set()
    for seed in range(6):
        hybrid, truth = sa.make_hybrid(recording, num_units=1, seed=seed)
        troughs = np.sort(mean_spikes_in_noise_levels(hybrid, recording, truth)[0, REACH])
        footprints.add(tuple((troughs / troughs[0]).round(1)))
    assert len(footprints) > 1


def test_artefacts_and_missing_samples_do_not_become_waveforms():
    traces = make_traces([[12, 5, 2, 1]])
    traces[np.arange(1100, 110_000, 1500)[:, None] + np.arange(4)] -= 3000
    traces[cell_times(0)[:5] + 30, 1] = np.nan
    recording = as_recording(traces)
    hybrid, truth = sa.make_hybrid(recording, num_units=2)
    for unit_id in truth.unit_ids:
        troughs = np.nanmean(isolated_snippets(added_traces(hybrid, recording), truth, unit_id), axis=0)[REACH]
        np.testing.assert_allclose(np.sort(troughs) / troughs.min(), np.array([12, 5, 2, 1]) / 12, atol=0.06)


@pytest.mark.parametrize("band_hz", [None, (300, 3000)])
def test_without_large_spikes_the_shapes_are_simulated_in_the_band_of_the_recording(band_hz):
    traces = make_traces([[0, 0, 0, 0]])
    recording = as_recording(bandpass(traces, band_hz), is_filtered=True) if band_hz else as_recording(traces)
    with pytest.warns(sa.SignalWarning, match="simulated shapes"):
        hybrid, truth = sa.make_hybrid(recording, num_units=2, snr=(5, 10))
    assert truth.get_annotation("hybrid_waveforms") == "simulation"
    means = mean_spikes_in_noise_levels(hybrid, recording, truth)
    np.testing.assert_allclose(-means[:, REACH].min(axis=1), [5, 10], rtol=0.07)
    power = np.abs(np.fft.rfft(added_traces(hybrid, recording), axis=0)) ** 2
    frequencies_hz = np.fft.rfftfreq(len(traces), 1 / RATE)
    share_outside = power[(frequencies_hz < 150) | (frequencies_hz > 5000)].sum() / power.sum()
    assert share_outside < 0.002 if band_hz else share_outside > 0.02


@pytest.mark.parametrize("rate", [RATE, 2 * RATE])
def test_templates_of_the_same_probe_stay_in_place_and_more_units_are_moved_copies(tetrode, rate):
    shape = np.interp(np.arange(-0.001 * rate, 0.002 * rate) / rate, LAGS / RATE, SHAPE)
    patterns = np.array([[0, 1, 0.5, 0], [0.3, 0, 0, 1]])
    templates = si.Templates(shape[None, :, None] * patterns[:, None], rate, int(0.001 * rate))
    assert sa.make_hybrid(tetrode, templates=templates)[1].get_property("main_channel_id").tolist() == [1, 3]
    hybrid, truth = sa.make_hybrid(tetrode, templates=templates, num_units=3, snr=(10, 10))
    troughs = -mean_spikes_in_noise_levels(hybrid, tetrode, truth)[:, REACH] / 10
    np.testing.assert_allclose(troughs[:2], patterns, atol=0.07)
    assert troughs[2].argmax() != 1
    np.testing.assert_allclose(np.sort(troughs[2]), [0, 0, 0.5, 1], atol=0.07)


def test_the_units_of_an_analyzer_are_averaged_from_the_unfiltered_traces_and_moved():
    recording = as_recording(make_traces(), locations_um=[[0, 0], [20, 0], [0, 20], [20, 20]])
    sorting = si.NumpySorting.from_unit_dict({"second": cell_times(1)}, RATE)
    analyzer = si.create_sorting_analyzer(sorting, sa.fast_bandpass(recording), sparse=False)
    hybrid, truth = sa.make_hybrid(recording, templates=analyzer, num_units=1)
    mean = isolated_snippets(added_traces(hybrid, recording), truth, 0).mean(axis=0)
    main_channel = mean[REACH].argmin()
    assert main_channel != 2
    np.testing.assert_allclose(np.sort(mean[REACH]) / mean.min(), np.array([12, 5, 4, 2]) / 12, atol=0.06)
    assert np.corrcoef(mean[:, main_channel], SHAPE)[0, 1] > 0.98

    other = as_recording(make_traces([np.zeros(24)], seed=5), locations_um=STAGGERED_UM)
    with pytest.raises(ValueError, match="no stored templates"):
        sa.make_hybrid(other, templates=analyzer)
    analyzer.compute(["random_spikes", "templates"])
    hybrid, truth = sa.make_hybrid(other, templates=analyzer, num_units=2, snr=(5, 10))
    np.testing.assert_allclose(-mean_spikes_in_noise_levels(hybrid, other, truth).min(axis=(1, 2)), [5, 10], rtol=0.07)


def test_a_long_recording_is_read_once_in_pieces_and_the_hybrid_is_lazy(monkeypatch):
    hour = si.concatenate_recordings([BACKGROUNDS["one wire"]()] * 600)
    lengths, read = [], hour.segments[0].get_traces

    def counting_read(*args, **kwargs):
        traces = read(*args, **kwargs)
        lengths.append(len(traces))
        return traces

    monkeypatch.setattr(hour.segments[0], "get_traces", counting_read)
    hybrid, truth = sa.make_hybrid(hour)
    assert sum(lengths) < 1.2 * hour.get_num_samples()
    assert max(lengths) < 0.2 * hour.get_num_samples()
    last = truth.to_spike_vector()["sample_index"][-1]
    assert last > 0.999 * hour.get_num_samples()
    assert hybrid.get_traces(0, last, last + 1) < hour.get_traces(0, last, last + 1)


def test_a_saved_hybrid_is_rebuilt_from_its_provenance_in_a_new_process(tmp_path):
    traces = (make_traces() + 32768).round().astype("uint16")
    paths = [tmp_path / "first.raw", tmp_path / "second.raw"]
    for path, segment in zip(paths, np.split(traces, [80_000]), strict=True):
        segment.tofile(path)
    source = si.read_binary(paths, sampling_frequency=RATE, num_channels=4, dtype="uint16")
    hybrid, truth = sa.make_hybrid(source)
    saved = hybrid.save(folder=tmp_path / "hybrid")
    assert truth.save(folder=tmp_path / "truth").get_property("snr").tolist() == [4, 6, 8, 10, 12, 14]
    program = (
        "import numpy, spikeinterface as si; "
        "numpy.save('again.npy', si.load('hybrid/provenance.pkl', base_folder='hybrid').get_traces(1))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "again.npy"), hybrid.get_traces(1))
    np.testing.assert_array_equal(saved.get_traces(1), hybrid.get_traces(1))


def test_a_hybrid_can_be_dumped_again_after_it_was_loaded(tmp_path):
    hybrid, _ = sa.make_hybrid(BACKGROUNDS["int16"]().save(folder=tmp_path / "source"))
    loaded = hybrid
    for name in ("first.pkl", "second.pkl"):
        loaded.dump(tmp_path / name)
        loaded = si.load(tmp_path / name)
        assert not loaded.check_serializability("json")  # Sorters would otherwise write the arrays as lists.
    np.testing.assert_array_equal(loaded.get_traces(), hybrid.get_traces())


@pytest.mark.parametrize("release", ["0.3", "0.4"])
def test_a_hybrid_of_a_release_has_the_same_traces(release):
    folder = Path(__file__).parents[1] / f"provenance_{release}"
    hybrid = si.load(folder / "hybrid.pkl", base_folder=folder)
    np.testing.assert_array_equal(hybrid.get_traces(), np.load(folder / "hybrid.npy"))


def test_the_joins_of_concatenated_recordings_stay_known():
    parts = [as_recording(make_traces(duration_s=3, seed=seed) + 2000 * seed) for seed in range(2)]
    hybrid, _ = sa.make_hybrid(si.concatenate_recordings(parts), firing_rate_hz=0.01)
    assert trace_to_source(hybrid.segments[0])[2].tolist() == [60_000]


def test_the_stored_templates_of_an_analyzer_of_other_tetrodes_stay_on_one_tetrode(tmp_path):
    np.save(tmp_path / "traces.npy", bandpass(two_tetrodes().get_traces()))
    recording = sa.read_recording(tmp_path / "traces.npy", sampling_frequency=RATE, probe="tetrodes")
    sorting = si.NumpySorting.from_unit_dict({"first": cell_times(0)}, RATE)
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False, return_in_uV=False)
    analyzer.compute(["random_spikes", "templates"])
    shorter = recording.frame_slice(0, 50_000)
    hybrid, truth = sa.make_hybrid(shorter, templates=analyzer, num_units=1, snr=(14, 14))
    troughs = np.sort(-mean_spikes_in_noise_levels(hybrid, shorter, truth)[0, REACH])
    np.testing.assert_allclose(troughs, [0, 0, 0, 0, 2, 3, 7, 14], atol=1)


def test_gains_and_timestamps_are_kept():
    recording = BACKGROUNDS["uint16"]()
    recording.set_channel_gains(0.195)
    recording.set_channel_offsets(-6389.76)
    recording.set_times(100 + np.arange(recording.get_num_samples()) / RATE * 1.0001)
    hybrid, _ = sa.make_hybrid(recording)
    np.testing.assert_array_equal(hybrid.get_times(), recording.get_times())
    np.testing.assert_array_equal(*(one.get_traces(0, 0, 1, return_in_uV=True) for one in (hybrid, recording)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr": 5}, "two numbers"),
        ({"snr": (8, 4)}, "lower size first"),
        ({"snr": (0, 4)}, "above 0"),
        ({"num_units": 0}, "at least 1"),
        ({"num_units": 10**9}, "at most 1000"),
        ({"firing_rate_hz": 500}, "at most 200"),
        ({"templates": np.zeros((1, 60, 4))}, "Wrap an array"),
        ({"templates": si.Templates(np.zeros((1, 60, 4)), RATE, 20)}, "no unit with a waveform"),
    ],
)
def test_a_bad_option_is_named(tetrode, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sa.make_hybrid(tetrode, **options)


def test_a_recording_that_cannot_hold_spikes_is_refused(tetrode):
    for recording, message in (
        (si.NumpyRecording(make_traces(), 1000.0), "too slow"),
        (tetrode.frame_slice(0, 200), "too short"),
        (as_recording(np.zeros((20_000, 2))), "is flat"),
    ):
        with pytest.raises(ValueError, match=message):
            sa.make_hybrid(recording)


def test_beer_judges_a_hybrid_in_the_band_to_which_its_sizes_refer(tmp_path):
    # These traces have no slow waves, but much noise above the band of the spikes.
    traces = bandpass(make_traces()) + np.random.default_rng(0).normal(0, 8, (120_000, 4)).astype("float32")
    hybrid, truth = sa.make_hybrid(as_recording(traces), num_units=2, snr=(8, 12), firing_rate_hz=20)
    hybrid.save(folder=tmp_path / "hybrid")
    summary = sa.compute_beer(sa.read_recording(tmp_path / "hybrid"), truth).summary
    np.testing.assert_allclose(summary["snr"], [8, 12], rtol=0.1)
    assert summary.equals(sa.compute_beer(sa.fast_bandpass(hybrid), truth).summary)
