"""When the samples of a recording were taken: its true rate, and its pauses. Saved provenance names the class.

*Acquisition time* is the clock of the system that recorded a file. It runs on during pauses, and need not be zero at
the first sample. Many readers join the samples on both sides of a pause, so their segments are split there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from ..._compat import record_arguments
from .streams import LazySegment

# Two rates that differ by less than this fraction are the same rate. Headers round 30,000.3 Hz to 30 kHz.
RATE_TOLERANCE = 1e-3
MIN_PAUSE_S = 1e-3
_MAX_JITTER_S = 0.05  # A clock that steps back by more than this was reset.
_TIMESTAMPS_PER_CHUNK = 1_000_000
_SAMPLES_PER_ANCHOR = 1000


@dataclass(frozen=True)
class Stretch:
    """The samples up to ``stop`` of a reader's segment that were recorded without a pause.

    Sample ``anchor_samples[k]`` was taken at the acquisition time ``anchor_times_s[k]``, and the samples between two
    anchors are evenly spaced. The first anchor is the first sample of the stretch.
    """

    segment_index: int
    sampling_frequency: float
    anchor_samples: Any
    anchor_times_s: Any
    stop: float

    @property
    def start_s(self) -> float:
        return float(self.anchor_times_s[0])

    @property
    def end_s(self) -> float:
        return self.anchor_times_s[-1] + (self.stop - self.anchor_samples[-1]) / self.sampling_frequency

    @property
    def duration_s(self) -> float:
        """The number of samples divided by the rate."""
        return (self.stop - self.anchor_samples[0]) / self.sampling_frequency

    def recorded_time_s(self, times_s: np.ndarray) -> np.ndarray:
        """Convert acquisition times to the number of samples since the start of the stretch, divided by the rate."""
        anchor_times_s = np.maximum.accumulate(self.anchor_times_s)  # Jitter can make timestamps step back.
        beyond_anchors_s = times_s - times_s.clip(anchor_times_s[0], anchor_times_s[-1])
        samples = np.interp(times_s, anchor_times_s, self.anchor_samples) - self.anchor_samples[0]
        return samples / self.sampling_frequency + beyond_anchors_s


def find_stretches(whole: Stretch, tolerance_s: Any = 0.0) -> list[Stretch]:
    """Split a segment at each anchor whose time does not follow from the previous anchor and the rate."""
    rate, samples, times_s = whole.sampling_frequency, whole.anchor_samples, whole.anchor_times_s
    excess_s = np.diff(times_s) - np.diff(samples) / rate
    firsts = 1 + np.flatnonzero(np.abs(excess_s) > np.maximum(max(MIN_PAUSE_S, 1.5 / rate), tolerance_s))
    parts = zip(np.split(samples, firsts), np.split(times_s, firsts), [*samples[firsts], whole.stop], strict=True)
    return [Stretch(whole.segment_index, rate, *part) for part in parts]


def timestamp_anchors(timestamps: Any, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and values of regularly spaced timestamps, and of those on both sides of each jump."""
    samples, values = [], []
    for start in range(0, len(timestamps), _TIMESTAMPS_PER_CHUNK):
        chunk = np.asarray(timestamps[start : start + _TIMESTAMPS_PER_CHUNK], np.float64)
        steps = np.diff(chunk)
        jumps = np.flatnonzero((steps > 1.5 * step) | (steps < 0))
        kept = np.unique(np.r_[0 : len(chunk) : _SAMPLES_PER_ANCHOR, jumps, jumps + 1, len(chunk) - 1])
        samples.append(start + kept)
        values.append(chunk[kept])
    return np.concatenate(samples), np.concatenate(values)


def estimate_rate(timestamps_s: Any) -> float:
    """Estimate the rate from the first timestamps. The result is 0 if they do not advance."""
    first = np.asarray(timestamps_s[:100_000], np.float64)
    stride = int(np.clip(len(first) // 100, 1, 100))  # Measuring over many samples averages out the rounding.
    interval_s = np.median(np.diff(first[::stride])) / stride if len(first) > 1 else 0
    return float(1 / interval_s) if interval_s > 0 else 0.0


def stretches_from_timestamps(timestamps_s: Any) -> list[Stretch]:
    """Split a trace that has a timestamp for every sample, and measure its rate over the whole span of each stretch.

    Single intervals are not accurate enough: if timestamps at 30 kHz are rounded to microseconds, the median interval
    is 33 us, which gives 30,303 Hz.
    """
    rate = estimate_rate(timestamps_s)
    if not rate:
        raise ValueError("Its timestamps do not advance")
    samples, times_s = timestamp_anchors(timestamps_s, 1 / rate)
    # A jump lies between neighbouring samples. Over longer spans, the error of the estimated rate would look like one.
    is_jump = np.diff(samples) == 1
    # Timestamps that a computer gave to arriving packets step back as often as they run ahead. A pause exceeds that.
    lags_s = 1 / rate - np.diff(times_s)[is_jump]
    jitter_s = lags_s[lags_s < _MAX_JITTER_S].max(initial=0)
    whole = Stretch(0, rate, samples, times_s, len(timestamps_s))
    stretches = find_stretches(whole, np.where(is_jump, 2 * jitter_s, np.inf))

    num_intervals = len(timestamps_s) - len(stretches)
    total_s = sum(stretch.anchor_times_s[-1] - stretch.start_s for stretch in stretches)
    # Each stretch is uncertain by the rounding of its ends. The roundest rate within that uncertainty is taken.
    steps_s = np.diff(timestamps_s[: min(stretches[0].stop, 100_000)])
    tolerance_s = max(len(stretches) * np.abs(np.diff(steps_s)).max(initial=0), 1e-12 * total_s)
    for num_digits in range(1, 18):
        rate = float(f"{num_intervals / total_s:.{num_digits}g}")
        if abs(num_intervals / rate - total_s) <= tolerance_s:
            break
    return [replace(stretch, sampling_frequency=rate) for stretch in stretches]


def as_segments(recording: BaseRecording, stretches: Sequence[Stretch], keep_timestamps: bool = False) -> BaseRecording:
    """Return a recording with one segment for each stretch."""
    if len(stretches) == recording.get_num_segments() and not recording.has_time_vector(0):
        return recording
    parts = []
    for stretch in stretches:
        start_s = None if keep_timestamps else stretch.start_s
        parts.append([stretch.segment_index, int(stretch.anchor_samples[0]), int(stretch.stop), start_s])
    return RetimedRecording(recording, float(stretches[0].sampling_frequency), parts)


class RetimedRecording(BaseRecording):
    """The samples of another recording with a different sampling rate, or other segments. Nothing is resampled.

    Each of the ``parts`` becomes a segment. It is (segment index, first sample, stop sample, start time in seconds).
    A part without a start time keeps the times that the recording has.
    """

    def __init__(self, recording: BaseRecording, sampling_frequency: float, parts: list[Any] | None = None) -> None:
        super().__init__(sampling_frequency, recording.channel_ids, recording.get_dtype())
        recording.copy_metadata(self)
        whole = [(index, 0, segment.get_num_samples(), None) for index, segment in enumerate(recording.segments)]
        for index, *part in parts or whole:
            self.add_recording_segment(_part_of(recording.segments[index], sampling_frequency, *part))
        record_arguments(self, recording=recording, sampling_frequency=sampling_frequency, parts=parts)


def _part_of(source: BaseRecordingSegment, rate: float, first: int, end: int, start_s: float | None) -> LazySegment:
    def read(start: int, stop: int, channels: Any) -> np.ndarray:
        return source.get_traces(first + start, first + stop, channels)

    times = source.get_times_kwargs()
    if start_s is None and times["time_vector"] is not None:
        timestamps = _TimestampsOnDisk(times["time_vector"], range(first, end))
        return LazySegment(read, end - first, rate, time_vector=timestamps)
    return LazySegment(read, end - first, rate, t_start=times["t_start"] if start_s is None else start_s)


@dataclass(frozen=True)
class _TimestampsOnDisk:
    """Some rows of a dataset. Unlike h5py's datasets, it takes indices in any order, as an array does."""

    dataset: Any
    rows: range
    ndim = 1

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self[:]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            chosen = self.rows[index]
            return np.asarray(self.dataset[chosen.start : chosen.stop : chosen.step], np.float64)
        rows = np.where(np.less(index, 0), self.rows.stop, self.rows.start) + index
        times_s, chunks = np.empty(np.shape(rows)), rows // _TIMESTAMPS_PER_CHUNK
        for chunk in np.unique(chunks):
            wanted = rows[chunks == chunk]
            times_s[chunks == chunk] = self.dataset[wanted.min() : wanted.max() + 1][wanted - wanted.min()]
        return times_s[()]
