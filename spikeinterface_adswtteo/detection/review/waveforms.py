"""Sampling a few spike waveforms of every channel, while reading only a small part of the recording."""

from bisect import bisect_left

import numpy as np
from spikeinterface.core import BaseRecording

from ..._core.units import ms_to_samples
from ..._signal.sampling import Chunk, read_with_margin, spread_indices
from .tables import count_per_channel
from .timeline import split_peaks

MS_BEFORE, MS_AFTER = 1.0, 1.5
# Forty waveforms show the different neurons of a channel, and five show at least a shape.
_MAX_PER_CHANNEL, _MIN_PER_CHANNEL = 40, 5
_MAX_PER_WINDOW = 4  # This limit for each channel makes its waveforms come from different times.
_WINDOW_SAMPLES = 4096  # This is twice the margins that the band-pass filter reads anyway.
# These limits keep the reading to about a second, even with a common reference on 384 channels.
_MAX_WINDOWS, _MAX_WINDOW_VALUES, _MAX_SINGLE_READS = 96, 1 << 27, 400


def sample_waveforms(recording: BaseRecording, peaks: np.ndarray) -> list[np.ndarray]:
    """Return each channel's waveforms, shaped (spikes, samples), in raw units. ``peaks`` must be in time order.

    A few windows over all channels give enough waveforms for the active channels. The spikes of channels that
    seldom fire are then read one at a time.
    """
    collector = _WaveformCollector(recording, peaks)
    counts = count_per_channel(peaks, recording.get_num_channels())
    num_windows = min(_MAX_WINDOWS, _MAX_WINDOW_VALUES // (_WINDOW_SAMPLES * len(counts)))
    # The order is shuffled so that stopping early does not favour the start of the recording.
    for peak_index in np.random.default_rng(0).permutation(spread_indices(len(peaks), num_windows)):
        if np.all(collector.counts() >= np.minimum(counts, _MAX_PER_CHANNEL)):
            break
        collector.add_window(peak_index)

    sparse_channels = np.flatnonzero(collector.counts() < np.minimum(counts, _MIN_PER_CHANNEL))
    sparse_channels = sparse_channels[
        np.argsort(collector.counts()[sparse_channels], kind="stable")[:_MAX_SINGLE_READS]
    ]
    if len(sparse_channels):
        is_sparse = [np.isin(block["channel_index"], sparse_channels) for block in split_peaks(peaks)]
        peak_indices = np.flatnonzero(np.concatenate(is_sparse))
        peak_channels = peaks["channel_index"][peak_indices]
        reads_per_channel = min(_MAX_SINGLE_READS // len(sparse_channels), _MIN_PER_CHANNEL)
        for channel in sparse_channels:
            on_channel = peak_indices[peak_channels == channel]
            for peak_index in on_channel[spread_indices(len(on_channel), reads_per_channel)]:
                collector.add_spike(peak_index)
    return [np.reshape([*found.values()], (len(found), collector.num_samples)) for found in collector.waveforms]


class _WaveformCollector:
    def __init__(self, recording: BaseRecording, peaks: np.ndarray) -> None:
        self.recording, self.peaks = recording, peaks
        self.num_before, self.num_after = (
            max(ms_to_samples(ms, recording.sampling_frequency), 1) for ms in (MS_BEFORE, MS_AFTER)
        )
        self.num_samples = self.num_before + self.num_after
        # Each channel's waveforms are keyed by the index of their peak, so that none is added twice.
        self.waveforms: list[dict[int, np.ndarray]] = [{} for _ in recording.channel_ids]
        self.windows_read: set[tuple[int, int]] = set()

    def counts(self) -> np.ndarray:
        return np.array([len(found) for found in self.waveforms])

    def add_window(self, peak_index: int) -> None:
        """Add each channel's first few spikes from the window of a fixed grid that contains this peak."""
        segment_index, sample_index = _peak_time(self.peaks[peak_index])
        start = sample_index - sample_index % _WINDOW_SAMPLES
        if (segment_index, start) in self.windows_read:
            return
        self.windows_read.add((segment_index, start))
        window = Chunk(segment_index, start, start + _WINDOW_SAMPLES)
        first, stop = (bisect_left(self.peaks, (segment_index, end), key=_peak_time) for end in window[1:])
        num_wanted = np.minimum(_MAX_PER_CHANNEL - self.counts(), _MAX_PER_WINDOW).tolist()
        traces, inside = self._read(window), self.peaks[first:stop]
        channels, rows = inside["channel_index"].tolist(), (inside["sample_index"] - start).tolist()
        for index, channel, row in zip(range(first, stop), channels, rows, strict=True):
            if num_wanted[channel] > 0:
                num_wanted[channel] -= 1
                self.waveforms[channel][index] = traces[row : row + self.num_samples, channel].astype(np.float32)

    def add_spike(self, peak_index: int) -> None:
        segment_index, sample_index = _peak_time(self.peaks[peak_index])
        channel = self.peaks["channel_index"][peak_index]
        traces = self._read(Chunk(segment_index, sample_index, sample_index), [channel])
        self.waveforms[channel][int(peak_index)] = traces[:, 0].astype(np.float32)

    def _read(self, chunk: Chunk, channel_indices: list[int] | None = None) -> np.ndarray:
        """Read a chunk with a waveform's margins. Beyond the segment, its first and last samples are repeated."""
        padded = Chunk(chunk.segment_index, chunk.start - self.num_before, chunk.stop + self.num_after)
        traces, first_sample = read_with_margin(self.recording, padded, 0, channel_indices)
        padding = (first_sample - padded.start, padded.stop - first_sample - len(traces))
        return np.pad(traces, (padding, (0, 0)), mode="edge") if any(padding) else traces


def _peak_time(peak: np.void) -> tuple[int, int]:
    return int(peak["segment_index"]), int(peak["sample_index"])
