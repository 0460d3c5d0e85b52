"""High-pass filtering a juxtacellular trace, and finding its peaks and the waveforms around them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ..._core.units import ms_to_samples
from ..._signal.exclusion import keep_largest
from ..._signal.neighbours import no_neighbours
from ..._signal.noise import survey_traces
from ..._signal.sampling import Chunk, read_with_margin, spread_chunks, spread_indices
from ..packed_times import pack_times, unpack_times

_NOISE_SAMPLES = 1 << 19
_SETTLING_PERIODS = 8  # The filter's transients have died away after this many periods of its cutoff frequency.
_WAVEFORM_HALF_WIDTH_MS = 5.0
_MAX_WAVEFORMS = 200


class TracePeaks(NamedTuple):
    times: np.ndarray  # These are sorted packed times.
    heights: np.ndarray  # These are signed, and in noise levels.

    def select(self, which: np.ndarray | slice) -> "TracePeaks":
        return TracePeaks(self.times[which], self.heights[which])

    def apply_dead_time(self, dead_time: int) -> "TracePeaks":
        """Drop each peak that has a larger one of the same sign at most ``dead_time`` samples away."""
        signs_as_channels = (self.heights > 0).astype(np.int64)
        sizes = np.abs(self.heights)
        return self.select(keep_largest(self.times, signs_as_channels, sizes, no_neighbours(2), dead_time + 1))


class RawStretch(NamedTuple):
    samples: np.ndarray
    first_sample: int
    was_finite: bool


class HighPassedTrace:
    """Reads the trace through a zero-phase high-pass filter, in units of the filtered trace's noise level."""

    def __init__(self, recording: BaseRecording, freq_min: float) -> None:
        from scipy.signal import butter

        self.recording, sampling_frequency = recording, recording.sampling_frequency
        self._sos = butter(3, freq_min, "highpass", fs=sampling_frequency, output="sos")
        self.settling_samples = round(_SETTLING_PERIODS * sampling_frequency / freq_min)
        self.noise_level = 1.0  # The sample from which the noise level is measured must not be scaled.
        sample = np.concatenate([self.read(chunk, 0) for chunk in spread_chunks(recording, _NOISE_SAMPLES, 32)])
        self.noise_level = float(survey_traces(sample[:, None], sampling_frequency).noise_levels[0])
        if self.noise_level == 0:
            raise ValueError("The juxtacellular trace is flat: its noise level is zero. Check its channel and dtype.")

    def read(self, chunk: Chunk, margin: int) -> np.ndarray:
        return self.filter(read_raw(self.recording, chunk, margin + self.settling_samples), chunk, margin)

    def filter(self, raw: RawStretch, chunk: Chunk, margin: int) -> np.ndarray:
        """Filter ``raw``, and return the chunk with its margins. Samples beyond the segment's ends are zero."""
        from scipy.signal import sosfiltfilt

        padding = min(self.settling_samples, len(raw.samples) - 1)
        filtered = np.pad(sosfiltfilt(self._sos, raw.samples - raw.samples[0], padlen=padding), margin)
        stretch = filtered[chunk.start - raw.first_sample : chunk.stop - raw.first_sample + 2 * margin]
        return (stretch / self.noise_level).astype(np.float32)

    def waveforms(self, times: np.ndarray) -> np.ndarray:
        """Return the waveforms at a sample of the times, shaped (spikes, samples). No times give one row of zeros."""
        half_width = ms_to_samples(_WAVEFORM_HALF_WIDTH_MS, self.recording.sampling_frequency)
        segments, samples = unpack_times(times[spread_indices(len(times), _MAX_WAVEFORMS)])
        chunks = map(Chunk, segments.tolist(), samples.tolist(), (samples + 1).tolist())
        return np.array([self.read(chunk, half_width) for chunk in chunks] or [np.zeros(2 * half_width + 1)])


def read_raw(recording: BaseRecording, chunk: Chunk, margin: int) -> RawStretch:
    """Read the chunk with as much of its margins as the segment has, and interpolate over NaN and infinity."""
    traces, first_sample = read_with_margin(recording, chunk, margin)
    samples = traces[:, 0].astype(np.float64)
    finite = np.flatnonzero(np.isfinite(samples))
    if len(finite) == len(samples):
        return RawStretch(samples, first_sample, was_finite=True)
    # A fixed value in the gap would make a step, which the filter would turn into a spike.
    samples = np.interp(np.arange(len(samples)), finite, samples[finite]) if len(finite) else np.zeros(len(samples))
    return RawStretch(samples, first_sample, was_finite=False)


def find_peaks_in_chunk(
    bands: Sequence[HighPassedTrace], min_height: float, dead_time: int, chunk: Chunk
) -> tuple[list[TracePeaks], bool]:
    """Return each band's peaks of both signs, and whether all samples were finite."""
    raw = read_raw(bands[0].recording, chunk, dead_time + max(band.settling_samples for band in bands))
    limits = pack_times(chunk.segment_index, np.array([chunk.start, chunk.stop]))
    peaks_by_band = []
    for band in bands:
        heights = band.filter(raw, chunk, dead_time)
        columns = np.flatnonzero(np.abs(heights) > min_height)
        peaks = TracePeaks(limits[0] - dead_time + columns, heights[columns].astype(float)).apply_dead_time(dead_time)
        peaks_by_band.append(peaks.select(slice(*peaks.times.searchsorted(limits))))
    return peaks_by_band, raw.was_finite
