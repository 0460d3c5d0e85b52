"""A juxtacellular trace behind a high-pass: its peaks, and the waveforms around them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ..._core.units import ms_to_samples
from ..._signal.noise import survey_traces
from ..._signal.sampling import Chunk, read_chunk, spread_chunks
from ..kernels import find_extrema
from ..packed_times import pack_times, unpack_times

_NOISE_SAMPLES = 1 << 19
_SETTLING_PERIODS = 8  # of the cutoff
_WAVEFORM_MS, _MOST_WAVEFORMS = 5.0, 200


class Peaks(NamedTuple):
    times: np.ndarray  # on the clock, rising
    heights: np.ndarray  # signed, in noise levels


class HighPassed:
    """Reads the trace in noise levels of its band."""

    def __init__(self, recording: BaseRecording, freq_min: float) -> None:
        from scipy.signal import butter

        self.recording, rate = recording, recording.sampling_frequency
        self.sos = butter(3, freq_min, "highpass", fs=rate, output="sos")
        self.settling, self.noise_level = round(_SETTLING_PERIODS * rate / freq_min), 1.0
        sample = np.concatenate([self.read(chunk, 0) for chunk in spread_chunks(recording, _NOISE_SAMPLES, 32)])
        self.noise_level = float(survey_traces(sample[:, None], rate).noise_levels[0])
        if self.noise_level == 0:
            raise ValueError("The juxtacellular trace is flat: its noise level is zero. Check its channel and dtype.")

    def read(self, chunk: Chunk, margin: int) -> np.ndarray:
        return self.filter(*read_raw(self.recording, chunk, margin + self.settling)[:2], chunk, margin)

    def filter(self, raw: np.ndarray, first: int, chunk: Chunk, margin: int) -> np.ndarray:
        """From ``raw``, which begins at sample ``first``, give the stretch with a margin; zero beyond the segment."""
        from scipy.signal import sosfiltfilt

        filtered = sosfiltfilt(self.sos, raw - raw[0], padlen=min(self.settling, len(raw) - 1))
        stretch = np.pad(filtered, margin)[chunk.start - first : chunk.stop - first + 2 * margin]
        return (stretch / self.noise_level).astype(np.float32)

    def waveforms(self, times: np.ndarray) -> np.ndarray:
        """Return those of an even sample of the times, shaped (spikes, samples); one of zeros if there is none."""
        reach = ms_to_samples(_WAVEFORM_MS, self.recording.sampling_frequency)
        segments, samples = unpack_times(times[:: len(times) // _MOST_WAVEFORMS + 1])
        chunks = map(Chunk, segments.tolist(), samples.tolist(), (samples + 1).tolist())
        return np.array([self.read(chunk, reach) for chunk in chunks] or [np.zeros(2 * reach + 1)])


def read_raw(recording: BaseRecording, chunk: Chunk, margin: int) -> tuple[np.ndarray, int, bool]:
    """Return the stretch with what there is of a margin, its first sample, and whether all of it was finite."""
    first, stop = max(chunk.start - margin, 0), min(chunk.stop + margin, recording.get_num_samples(chunk.segment_index))
    raw = read_chunk(recording, Chunk(chunk.segment_index, first, stop))[:, 0].astype(np.float64)
    finite = np.flatnonzero(np.isfinite(raw))
    if len(finite) == len(raw):
        return raw, first, True
    # A bridge, since the step to any fixed value would come out of the filter as a spike.
    return np.interp(np.arange(len(raw)), finite, raw[finite]) if len(finite) else np.zeros(len(raw)), first, False


def find_peaks(bands: Sequence[HighPassed], lowest: float, sweep: int, chunk: Chunk) -> tuple[list[Peaks], bool]:
    """Return each band's peaks of both signs, and whether all was finite."""
    raw, first, is_finite = read_raw(bands[0].recording, chunk, sweep + max(band.settling for band in bands))
    found = []
    for band in bands:
        heights = band.filter(raw, first, chunk, sweep)
        rows = find_extrema(heights, np.abs(heights) > lowest, sweep)
        found.append(Peaks(pack_times(chunk.segment_index, chunk.start + rows - sweep), heights[rows].astype(float)))
    return found, is_finite


def keep_largest(peaks: Peaks, sweep: int) -> Peaks:
    """Drop each peak that has a larger one of its sign within ``sweep``; of equals, the later."""
    is_kept, sizes = np.ones(len(peaks.times), dtype=bool), np.abs(peaks.heights)
    for step in range(1, len(is_kept)):
        is_close = peaks.times[step:] - peaks.times[:-step] <= sweep
        if not is_close.any():
            break
        is_close &= peaks.heights[step:] * peaks.heights[:-step] > 0
        is_kept[step:] &= ~(is_close & (sizes[:-step] >= sizes[step:]))
        is_kept[:-step] &= ~(is_close & (sizes[:-step] < sizes[step:]))
    return Peaks(peaks.times[is_kept], peaks.heights[is_kept])
