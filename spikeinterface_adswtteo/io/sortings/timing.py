"""Converting spike times from the seconds of an acquisition system to the sample indices of a recording.

A vendor's or NWB file gives spike times in *acquisition time*, which runs on during pauses and need not be zero at the
first sample. A sample index counts only the samples that were recorded in one segment.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..errors import missing_rate_error, warn_about_file
from ..recordings.streams import MIN_WIDEBAND_RATE_HZ
from ..recordings.timestamps import MIN_PAUSE_S, TIMESTAMPS_PER_CHUNK
from ..spike_vectors import RATE_TOLERANCE, Trains, sorting_from_trains

_SAMPLES_PER_ANCHOR = 1000


@dataclass(frozen=True)
class SegmentTiming:
    """The acquisition times of one segment's samples.

    Sample ``anchor_samples[k]`` was taken at ``anchor_times_s[k]``. Between two anchors the samples are evenly spaced,
    unless the acquisition was paused there.
    """

    sampling_frequency: float
    anchor_times_s: np.ndarray
    anchor_samples: np.ndarray = field(default_factory=lambda: np.zeros(1))
    duration_s: float = np.inf

    @property
    def start_s(self) -> float:
        return float(self.anchor_times_s[0])

    def recorded_time_s(self, times_s: np.ndarray) -> np.ndarray:
        """Convert acquisition times to sample indices divided by the sampling rate. A time in a pause becomes NaN."""
        recorded_s, elapsed_s = np.diff(self.anchor_samples) / self.sampling_frequency, np.diff(self.anchor_times_s)
        if np.any(elapsed_s <= 0):  # The acquisition time was reset, so only the first anchor is usable.
            return times_s - self.start_s
        is_pause = elapsed_s - recorded_s > MIN_PAUSE_S + 0.05 * recorded_s  # True rates differ from nominal ones.
        half_sample_s = 0.5 / self.sampling_frequency
        # For the interval after each anchor, these are the correction of the rate and the time until a pause starts.
        slopes = np.append(np.where(is_pause, 1, recorded_s / elapsed_s), 1)
        until_pause_s = np.append(np.where(is_pause, recorded_s - half_sample_s, np.inf), np.inf)

        anchors = np.searchsorted(self.anchor_times_s, times_s + half_sample_s, side="right").clip(1) - 1
        since_anchor_s = (times_s - self.anchor_times_s[anchors]) * slopes[anchors]
        result = self.anchor_samples[anchors] / self.sampling_frequency + since_anchor_s
        return np.where(since_anchor_s < until_pause_s[anchors], result, np.nan)


# The timing of a stream has one entry for each segment.
StreamTiming = Sequence[SegmentTiming]


@dataclass(frozen=True)
class TimedUnits:
    """The units of a vendor's or NWB file, with their spikes in acquisition time.

    Attributes
    ----------
    trains
        The spike times in seconds, by segment and unit.
    sampling_frequency
        The default rate of the Sorting, if the file suggests one.
    streams
        The timing of each continuous stream in the file, with the wide-band stream first.
    properties
        The properties of the units.
    time_origin_s
        For Neuralynx, the timestamp that Neo subtracted from all times.
    counts_from_session_start
        True for NWB, where time zero is the start of the session and each stream may start at any later time.
    warnings
        Messages for the user. They are stored because the result of reading a file is cached.
    """

    trains: Trains
    sampling_frequency: float | None
    streams: Sequence[StreamTiming] = ()
    properties: dict[str, Any] = field(default_factory=dict)
    time_origin_s: float | None = None
    counts_from_session_start: bool = False
    warnings: Sequence[str] = ()


def timing_from_timestamps(timestamps: Any, sampling_frequency: float) -> SegmentTiming:
    """Reduce the timestamps of all samples to regular anchors and those around each gap, reading a chunk at a time."""
    samples, times = [], []
    for start in range(0, len(timestamps), TIMESTAMPS_PER_CHUNK):
        chunk = np.asarray(timestamps[start : start + TIMESTAMPS_PER_CHUNK], dtype=np.float64)
        gaps = np.flatnonzero(np.diff(chunk) > 1.5 / sampling_frequency)
        kept = np.unique(np.r_[0 : len(chunk) : _SAMPLES_PER_ANCHOR, gaps, gaps + 1, len(chunk) - 1])
        samples.append(start + kept)
        times.append(chunk[kept])
    duration_s = len(timestamps) / sampling_frequency
    return SegmentTiming(sampling_frequency, np.concatenate(times), np.concatenate(samples), duration_s)


def to_sorting(name: str, units: TimedUnits, rate: float | None, recording: BaseRecording | None) -> BaseSorting:
    """Convert the spike times to sample indices at ``rate``.

    Index 0 is the first sample of ``recording``. Without a recording it is the first sample of the file's own trace,
    and without a trace it is time zero.
    """
    rate = rate or units.sampling_frequency
    if rate is None:
        raise missing_rate_error(f"{name} stores spike times in seconds, and no sampling rate.")
    messages = list(units.warnings)
    recording_origin_s = getattr(getattr(recording, "neo_reader", None), "global_t_start", None)
    shift_s = 0.0
    if units.time_origin_s is not None and recording_origin_s is not None:
        shift_s = recording_origin_s - units.time_origin_s
    elif units.time_origin_s is not None and not units.streams:
        messages.append(f"No trace lies beside {name}, so its times are counted from its first spike or event.")

    timing = units.streams[0] if units.streams else [SegmentTiming(rate, np.zeros(1))] * len(units.trains)
    if recording is not None:
        timing = _timing_for(recording, units, timing, shift_s)
    elif units.counts_from_session_start and _is_other_band(timing, rate):
        timing = [SegmentTiming(rate, np.zeros(1))]

    trains = _to_recorded_time(units.trains, timing)
    kept = [{unit: np.rint(times * rate) for unit, times in segment.items()} for segment in trains]
    kept = [{unit: samples[samples >= 0] for unit, samples in segment.items()} for segment in kept]
    if num_lost := _count_spikes(units.trains) - _count_spikes(kept):
        messages.append(
            f"{num_lost} of the {_count_spikes(units.trains)} spikes of {name} lie before the recording or in its "
            f"pauses, and were left out."
        )
    for message in messages:
        warn_about_file(message)
    return sorting_from_trains(kept, rate, units.properties)


def _timing_for(recording: BaseRecording, units: TimedUnits, file_timing: StreamTiming, shift_s: float) -> StreamTiming:
    """Decide when the samples of ``recording`` were taken, in the acquisition time of the file of spikes.

    An exported recording has usually lost its start time, so the times that it reports cannot always be trusted.
    """
    rate, reported = recording.sampling_frequency, _reported_timing(recording, shift_s)

    def has_same_duration(first: SegmentTiming, second: SegmentTiming) -> bool:
        return abs(first.duration_s - second.duration_s) <= 2 / min(first.sampling_frequency, rate)

    # A stream whose segments are exactly as long as the recording's was recorded at the same time.
    twins = [
        stream
        for stream in units.streams
        if len(stream) == len(reported) and all(map(has_same_duration, stream, reported))
    ]
    if twins:
        return min(twins, key=lambda stream: abs(stream[0].start_s - reported[0].start_s))

    if shift_s or any(segment.start_s or len(segment.anchor_times_s) > 1 for segment in reported):
        if units.streams:
            return reported
    elif len(reported) > 1 or not _is_other_band(file_timing, rate):
        return file_timing  # The recording reports no start, and may be a shortened export of the file's trace.

    def count_inside(timing: StreamTiming) -> int:
        segments = zip(_to_recorded_time(units.trains, timing), reported, strict=False)
        return sum(
            int(np.count_nonzero((times >= 0) & (times < segment.duration_s)))
            for trains, segment in segments
            for times in trains.values()
        )

    # The reported times are used unless they put many more spikes outside the recording. That happens, for example,
    # if the spikes were sorted from an export, and so count from zero although the recording starts later.
    return reported if count_inside(reported) >= 0.9 * count_inside(file_timing) else file_timing


def _reported_timing(recording: BaseRecording, shift_s: float) -> StreamTiming:
    rate, timing = recording.sampling_frequency, []
    for index in range(recording.get_num_segments()):
        if recording.has_time_vector(index):
            timing.append(timing_from_timestamps(recording.get_times(index), rate))
        else:
            start_s = np.array([recording.get_start_time(index) + shift_s])
            timing.append(SegmentTiming(rate, start_s, duration_s=recording.get_num_samples(index) / rate))
    return timing


def _is_other_band(stream: StreamTiming, rate: float) -> bool:
    """Return whether a stream is a slow one, such as an LFP, whose start says nothing about a trace at ``rate``."""
    stream_rate = stream[0].sampling_frequency
    return len(stream) == 1 and stream_rate < MIN_WIDEBAND_RATE_HZ and rate / stream_rate > 1 + RATE_TOLERANCE


def _to_recorded_time(trains: Trains, timing: StreamTiming) -> Trains:
    """Convert the spike times of each segment, and drop those that lie in a pause or between two segments."""
    if len(trains) != len(timing):
        # The file has other segments than the recording. Each spike goes to the last segment that started before it.
        pooled = {unit: np.concatenate([segment[unit] for segment in trains]) for unit in trains[0]}
        starts = [segment.start_s - 0.5 / segment.sampling_frequency for segment in timing[1:]]
        segment_of = {unit: np.searchsorted(starts, times) for unit, times in pooled.items()}
        trains = [
            {unit: times[segment_of[unit] == index] for unit, times in pooled.items()} for index in range(len(timing))
        ]
    converted = []
    for segment_trains, segment in zip(trains, timing, strict=True):
        end_s = np.inf if segment is timing[-1] else segment.duration_s
        all_times = segment.recorded_time_s(np.concatenate([np.empty(0), *segment_trains.values()]))
        by_unit = np.split(all_times, np.cumsum([*map(len, segment_trains.values())]))
        converted.append({unit: times[times < end_s] for unit, times in zip(segment_trains, by_unit, strict=False)})
    return converted


def _count_spikes(trains: Trains) -> int:
    return sum(len(train) for segment in trains for train in segment.values())
