"""A few waveforms of every channel's spikes, from a small part of the recording."""

from bisect import bisect_left

import numpy as np
from spikeinterface.core import BaseRecording

from ..._core.units import ms_to_samples
from ..._signal.sampling import GOLDEN_STEP, segment_lengths
from .tables import count_per_channel
from .timeline import blocks_of

MS_BEFORE, MS_AFTER = 1.0, 1.5
_WANTED, _ENOUGH = 40, 5  # waveforms a channel: to see its units, and to see a shape at all
_PER_WINDOW = 4  # of one channel, so that they come from different times
_WINDOW_SAMPLES = 4096  # twice the band-pass's two margins
_MAX_WINDOWS, _MAX_WINDOW_VALUES = 96, 1 << 27  # about half a second's work
_MAX_SINGLE_READS = 400  # each costs all channels where there is a reference, and that is a second's work on 384


def sample_waveforms(recording: BaseRecording, peaks: np.ndarray) -> list[np.ndarray]:
    """Return each channel's waveforms, shaped (spikes, samples), in raw units. ``peaks`` are in time order.

    Windows over all channels serve the busy ones. The spikes of those that are left short are read one by one.
    """
    cutter = _Cutter(recording, peaks)
    counts = count_per_channel(peaks, len(cutter.taken))
    num_windows = min(_MAX_WINDOWS, _MAX_WINDOW_VALUES // (_WINDOW_SAMPLES * len(counts)))
    for anchor in _spread(len(peaks), num_windows):
        if np.all(cutter.num_taken() >= np.minimum(counts, _WANTED)):
            break
        cutter.cut_window(anchor)

    lacking = np.flatnonzero(cutter.num_taken() < np.minimum(counts, _ENOUGH))
    lacking = lacking[np.argsort(cutter.num_taken()[lacking], kind="stable")[:_MAX_SINGLE_READS]]
    if len(lacking):
        rare = np.flatnonzero(np.concatenate([np.isin(block["channel_index"], lacking) for block in blocks_of(peaks)]))
        rare_channels = peaks["channel_index"][rare]
        for channel in lacking:
            own = rare[rare_channels == channel]
            for index in own[_spread(len(own), min(_MAX_SINGLE_READS // len(lacking), _ENOUGH))]:
                cutter.cut_one(index)
    return [np.reshape([*taken.values()], (len(taken), cutter.before + cutter.after)) for taken in cutter.taken]


def _spread(total: int, number: int) -> np.ndarray:
    if total <= number:
        return np.arange(total)
    return ((0.5 + GOLDEN_STEP * np.arange(number)) % 1 * total).astype(np.int64)


class _Cutter:
    def __init__(self, recording: BaseRecording, peaks: np.ndarray) -> None:
        self.recording, self.peaks, self.lengths = recording, peaks, segment_lengths(recording)
        self.before, self.after = (
            max(ms_to_samples(ms, recording.sampling_frequency), 1) for ms in (MS_BEFORE, MS_AFTER)
        )
        self.taken: list[dict[int, np.ndarray]] = [{} for _ in recording.channel_ids]  # by the index of the peak
        self.windows_read: set[tuple[int, int]] = set()

    def num_taken(self) -> np.ndarray:
        return np.array([len(taken) for taken in self.taken])

    def cut_window(self, anchor: int) -> None:
        """Cut the first few spikes of each channel in the window of a fixed grid that holds this peak."""
        segment, sample = _moment(self.peaks[anchor])
        start = sample - sample % _WINDOW_SAMPLES
        if (segment, start) in self.windows_read:
            return
        self.windows_read.add((segment, start))
        first, stop = (bisect_left(self.peaks, (segment, end), key=_moment) for end in (start, start + _WINDOW_SAMPLES))
        room = np.minimum(_WANTED - self.num_taken(), _PER_WINDOW).tolist()
        traces = self._read(segment, start, start + _WINDOW_SAMPLES, None)
        inside = self.peaks[first:stop]
        for index, channel, row in zip(
            range(first, stop), inside["channel_index"].tolist(), (inside["sample_index"] - start).tolist(), strict=True
        ):
            if room[channel] > 0:
                room[channel] -= 1
                self.taken[channel][index] = traces[row : row + self.before + self.after, channel].astype(np.float32)

    def cut_one(self, index: int) -> None:
        (segment, sample), channel = _moment(self.peaks[index]), self.peaks["channel_index"][index]
        traces = self._read(segment, sample, sample, self.recording.channel_ids[[channel]])
        self.taken[channel][int(index)] = traces[:, 0].astype(np.float32)

    def _read(self, segment: int, start: int, stop: int, channel_ids: np.ndarray | None) -> np.ndarray:
        """With a waveform's margins. Past the segment's ends, its first and last samples repeat."""
        first, last = max(start - self.before, 0), min(stop + self.after, self.lengths[segment])
        traces = self.recording.get_traces(segment, first, last, channel_ids=channel_ids)
        missing = (first - start + self.before, stop + self.after - last)
        return np.pad(traces, (missing, (0, 0)), mode="edge") if any(missing) else traces


def _moment(peak: np.void) -> tuple[int, int]:
    return int(peak["segment_index"]), int(peak["sample_index"])
