import numpy as np
import pandas as pd
import pytest
import spikeinterface as si
from spikeinterface.core.node_pipeline import base_peak_dtype

from spikeinterface_adswtteo import Detection
from spikeinterface_adswtteo.detection.peaks import NOTHING_LEFT_OUT
from spikeinterface_adswtteo.detection.review.overcount import find_overcount
from spikeinterface_adswtteo.detection.review.tables import channel_columns
from spikeinterface_adswtteo.detection.review.timeline import count_over_time, share_left_out
from spikeinterface_adswtteo.detection.review.waveforms import sample_waveforms

from ..signals import FS, as_recording, noise

LENGTH = 600_000


def as_peaks(samples, channels, amplitudes=-1.0, segments=0):
    peaks = np.zeros(len(samples), base_peak_dtype)
    peaks["sample_index"], peaks["channel_index"] = samples, channels
    peaks["amplitude"], peaks["segment_index"] = amplitudes, segments
    return peaks[np.lexsort([peaks["sample_index"], peaks["segment_index"]])]


def empty_probe(num_channels, pitch_um):
    return as_recording(np.broadcast_to(np.float32(0), (LENGTH, num_channels)), pitch_um=pitch_um)


def spikes_with_copies(num_channels, offsets, num_spikes=4000, span=LENGTH):
    generator = np.random.default_rng(0)
    times = generator.integers(5, span - 5, (num_spikes, 1)) + generator.integers(-3, 4, (num_spikes, len(offsets)))
    channels = (generator.integers(0, num_channels, (num_spikes, 1)) + offsets) % num_channels
    amplitudes = -generator.uniform(20, 40, (num_spikes, 1)) / (1 + np.abs(offsets))
    return as_peaks(times.ravel(), channels.ravel(), amplitudes.ravel())


@pytest.mark.parametrize(("pitch_um", "radius_um"), [(20, 50), (90, 100), (None, 50)])
def test_copies_on_neighbours_are_counted_and_the_radius_reaches_them(pitch_um, radius_um):
    peaks = spikes_with_copies(384, np.arange(-2, 4))
    overcount = find_overcount(empty_probe(384, pitch_um), peaks, np.ones(384))
    assert overcount.radius_um == radius_um
    assert overcount.num_spikes == pytest.approx(4000, rel=0.05)


def test_spikes_that_cover_most_of_a_small_probe_are_copies_too():
    peaks = spikes_with_copies(32, np.arange(-10, 10), num_spikes=500)
    peaks = peaks[peaks["channel_index"] < 22]  # so that no spike wraps around from one end to the other
    assert find_overcount(empty_probe(22, 6), peaks, np.ones(22)).num_spikes == pytest.approx(500, rel=0.2)


@pytest.mark.parametrize("pitch_um", [200, None])
@pytest.mark.parametrize("span", [LENGTH, 6000], ids=["steady", "one network burst"])
def test_chance_coincidences_are_no_overcount(pitch_um, span):
    peaks = spikes_with_copies(60, np.array([0]), span=span)
    assert find_overcount(empty_probe(60, pitch_um), peaks, np.ones(60)) is None


def test_artefacts_on_every_channel_are_told_from_copies():
    artefacts = as_peaks(np.repeat(np.arange(1000, LENGTH, 12000), 60), np.tile(np.arange(60), 50), -50.0)
    peaks = np.sort(np.concatenate([artefacts, spikes_with_copies(60, np.array([0]), 3000)]), order="sample_index")
    assert find_overcount(empty_probe(60, 200), peaks, np.ones(60)) is None


def test_each_channels_median_amplitude_is_that_of_pandas_over_several_blocks():
    generator, size = np.random.default_rng(0), 300_000
    peaks = as_peaks(
        np.arange(size), generator.choice([0, 1, 3], size, p=[0.9, 0.099, 0.001]), generator.normal(size=size)
    )
    detection = Detection(as_recording(noise(1000, 4)), "by_channel", {}, peaks, None, NOTHING_LEFT_OUT)
    expected = pd.Series(np.abs(peaks["amplitude"])).groupby(peaks["channel_index"]).median().reindex(range(4))
    np.testing.assert_allclose(channel_columns(detection)["median_amplitude"], expected, rtol=1e-6)


def test_counts_and_stretches_lie_on_the_segments_laid_end_to_end():
    recording = as_recording(np.zeros((100, 2)), np.zeros((300, 2)))
    peaks = as_peaks([0, 99, 0, 299, 299], [0, 0, 1, 1, 0], segments=[0, 0, 1, 1, 1])
    assert count_over_time(recording, peaks, np.array([1, 0]), 4).tolist() == [[0, 1, 0, 1], [2, 0, 0, 1]]
    fields = [(name, "int64") for name in ("segment_index", "start", "stop", "channel_index")]
    left_out = np.array([(0, 10, 30, -1), (1, 150, 300, 1)], fields)
    np.testing.assert_allclose(share_left_out(recording, left_out, 4), [0.2, 0, 0.25, 0.5])


def test_waveforms_are_those_of_the_peaks_also_on_a_rare_channel_and_at_an_end():
    # Each value tells its own sample and channel.
    traces = np.arange(3 * LENGTH, dtype="float32").reshape(-1, 3)
    busy = np.arange(500, LENGTH // 2, 300)
    peaks = as_peaks([*busy, 400_000, LENGTH - 1], [0] * len(busy) + [1, 1])
    on_busy, on_rare, on_silent = sample_waveforms(si.NumpyRecording(traces, FS), peaks)
    samples = on_busy[:, 30].astype(int) // 3
    assert len(set(samples) & set(busy)) == 40
    assert np.ptp(samples) > 0.8 * np.ptp(busy)
    np.testing.assert_array_equal(on_busy, traces[samples[:, None] + np.arange(-30, 45), 0])
    assert sorted(on_rare[:, 30]) == traces[[400_000, -1], 1].tolist()
    assert on_silent.shape == (0, 75)
