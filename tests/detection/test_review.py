import numpy as np
import pandas as pd
import spikeinterface as si
from spikeinterface.core.node_pipeline import base_peak_dtype

from spikeinterface_adswtteo import Detection
from spikeinterface_adswtteo._signal.stimuli import NOTHING_LEFT_OUT
from spikeinterface_adswtteo.detection.review import count_over_time, sample_waveforms, share_left_out
from spikeinterface_adswtteo.detection.tables import channel_columns

from .signals import FS, as_recording, noise

LENGTH = 600_000


def as_peaks(samples, channels, amplitudes=-1.0, segments=0):
    peaks = np.zeros(len(samples), base_peak_dtype)
    peaks["sample_index"], peaks["channel_index"] = samples, channels
    peaks["amplitude"], peaks["segment_index"] = amplitudes, segments
    return peaks[np.lexsort([peaks["sample_index"], peaks["segment_index"]])]


def test_each_channels_median_amplitude_is_that_of_pandas_over_several_blocks():
    generator, size = np.random.default_rng(0), 300_000
    peaks = as_peaks(
        np.arange(size), generator.choice([0, 1, 3], size, p=[0.9, 0.099, 0.001]), generator.normal(size=size)
    )
    detection = Detection(
        as_recording(noise(1000, 4)), "by_channel", {}, peaks, None, NOTHING_LEFT_OUT, NOTHING_LEFT_OUT
    )
    expected = pd.Series(np.abs(peaks["amplitude"])).groupby(peaks["channel_index"]).median().reindex(range(4))
    np.testing.assert_allclose(channel_columns(detection)["median_amplitude"], expected, rtol=1e-6)


def test_counts_and_stretches_lie_on_the_segments_laid_end_to_end():
    recording = as_recording(np.zeros((100, 2)), np.zeros((300, 2)))
    peaks = as_peaks([0, 99, 0, 299, 299], [0, 0, 1, 1, 0], segments=[0, 0, 1, 1, 1])
    assert count_over_time(recording, peaks, np.array([1, 0]), 4).tolist() == [[0, 1, 0, 1], [2, 0, 0, 1]]
    fields = [(name, "int64") for name in ("segment_index", "start", "stop", "channel_index")]
    left_out = np.array([(0, 10, 30, -1), (1, 150, 300, 1)], fields)
    np.testing.assert_allclose(share_left_out(recording, left_out, 4), [0.2, 0, 0.25, 0.5])


def test_waveforms_are_those_of_the_peaks_also_on_a_rare_channel():
    # Each value tells its own sample and channel.
    traces = np.arange(3 * LENGTH, dtype="float32").reshape(-1, 3)
    busy = np.arange(500, LENGTH // 2, 300)
    peaks = as_peaks([*busy, 400_000, LENGTH - 1], [0] * len(busy) + [1, 1])
    on_busy, on_rare, on_silent = sample_waveforms(si.NumpyRecording(traces, FS), peaks)
    samples = on_busy[:, 30].astype(int) // 3
    assert len(set(samples) & set(busy)) == 40
    assert np.ptp(samples) > 0.8 * np.ptp(busy)
    np.testing.assert_array_equal(on_busy, traces[samples[:, None] + np.arange(-30, 45), 0])
    assert on_rare[:, 30].tolist() == [traces[400_000, 1]]  # The spike in the last sample has no whole waveform.
    assert on_silent.shape == (0, 75)
