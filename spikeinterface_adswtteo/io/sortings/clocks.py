"""From the seconds of an acquisition system's clock to the samples of a recording."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..errors import ReadError
from ..spike_vectors import Trains, sorting_from_trains

# As for recordings, a shorter gap is jitter.
_MIN_PAUSE_S = 1e-3
_TIMESTAMPS_PER_CHUNK = 1_000_000
_SAMPLES_PER_ANCHOR = 1000


@dataclass(frozen=True)
class Clock:
    """When the samples of a segment were taken: ``samples[k]`` at ``times_s[k]``, and evenly in between."""

    sampling_frequency: float
    times_s: np.ndarray
    samples: np.ndarray = field(default_factory=lambda: np.zeros(1))
    duration_s: float = np.inf

    def elapsed_s(self, times_s: np.ndarray) -> np.ndarray:
        """Return the recorded time since the first sample, and NaN for a time in a pause."""
        recorded, passed = np.diff(self.samples) / self.sampling_frequency, np.diff(self.times_s)
        if np.any(passed <= 0):  # the clock was reset, so only its start tells anything
            return times_s - self.times_s[0]
        is_pause = passed - recorded > _MIN_PAUSE_S + 0.05 * recorded  # true rates differ from nominal ones
        half_sample_s = 0.5 / self.sampling_frequency
        anchors = np.searchsorted(self.times_s, times_s + half_sample_s, side="right").clip(1) - 1
        since = (times_s - self.times_s[anchors]) * np.append(np.where(is_pause, 1, recorded / passed), 1)[anchors]
        is_recorded = since < np.append(np.where(is_pause, recorded - half_sample_s, np.inf), np.inf)[anchors]
        return np.where(is_recorded, self.samples[anchors] / self.sampling_frequency + since, np.nan)


@dataclass(frozen=True)
class TimedUnits:
    """Spike times in seconds by segment and unit, and the clocks of the traces beside them, the wide-band one first.

    ``sampling_frequency`` is the rate that suits the spikes, and ``epoch_s`` the time that Neo took for zero.
    """

    trains: Trains
    sampling_frequency: float | None
    traces: Sequence[Sequence[Clock]] = ()
    properties: dict[str, Any] = field(default_factory=dict)
    epoch_s: float | None = None


def clock_from_timestamps(timestamps: Any, sampling_frequency: float) -> Clock:
    """Keep a few of the times of all samples, and those around each pause. They are read a chunk at a time."""
    samples, times = [], []
    for start in range(0, len(timestamps), _TIMESTAMPS_PER_CHUNK):
        chunk = np.asarray(timestamps[start : start + _TIMESTAMPS_PER_CHUNK], dtype=np.float64)
        gaps = np.flatnonzero(np.diff(chunk) > 1.5 / sampling_frequency)
        kept = np.unique(np.r_[0 : len(chunk) : _SAMPLES_PER_ANCHOR, gaps, gaps + 1, len(chunk) - 1])
        samples.append(start + kept)
        times.append(chunk[kept])
    duration_s = len(timestamps) / sampling_frequency
    return Clock(sampling_frequency, np.concatenate(times), np.concatenate(samples), duration_s)


def to_sorting(name: str, units: TimedUnits, rate: float | None, recording: BaseRecording | None) -> BaseSorting:
    """Count from the first sample of ``recording``, or else of the file's own trace, or else from the file's zero."""
    rate = rate or units.sampling_frequency
    if rate is None:
        raise ReadError(f"{name} holds times in seconds, and no rate. State sampling_frequency=, in Hz.")
    clocks = units.traces[0] if units.traces else [Clock(rate, np.zeros(1))] * len(units.trains)
    recording_epoch_s = getattr(getattr(recording, "neo_reader", None), "global_t_start", None)
    shift_s = 0.0 if units.epoch_s is None or recording_epoch_s is None else recording_epoch_s - units.epoch_s
    if units.epoch_s is not None and recording_epoch_s is None and not units.traces:
        warnings.warn(f"No trace lies beside {name}, so its times count from its first spike or event.", stacklevel=3)
    if recording is not None:
        clocks = _clocks_for(recording, units, clocks, shift_s)

    trains = _elapsed(units.trains, clocks)
    kept = [{unit: np.rint(times * rate) for unit, times in segment.items()} for segment in trains]
    kept = [{unit: samples[samples >= 0] for unit, samples in segment.items()} for segment in kept]
    if num_lost := _count(units.trains) - _count(kept):
        warnings.warn(
            f"{num_lost} of the {_count(units.trains)} spikes of {name} lie before the recording or in its pauses, "
            "and were left out.",
            stacklevel=3,
        )
    return sorting_from_trains(kept, rate, units.properties)


def _clocks_for(recording: BaseRecording, units: TimedUnits, own: Sequence[Clock], shift_s: float) -> Sequence[Clock]:
    """A copy of the file's trace has that trace's clock, even if it forgot its start. Others bring their own."""
    rate, stated = recording.sampling_frequency, []
    for index in range(recording.get_num_segments()):
        if recording.has_time_vector(index):
            stated.append(clock_from_timestamps(recording.get_times(index), rate))
        else:
            start_s = np.array([recording.get_start_time(index) + shift_s])
            stated.append(Clock(rate, start_s, duration_s=recording.get_num_samples(index) / rate))

    def lasts_as_long(one: Clock, other: Clock) -> bool:
        return abs(one.duration_s - other.duration_s) <= 2 / min(one.sampling_frequency, rate)

    copies = [one for one in units.traces if len(one) == len(stated) and all(map(lasts_as_long, one, stated))]
    if copies:
        return min(copies, key=lambda one: abs(one[0].times_s[0] - stated[0].times_s[0]))
    if not shift_s and not any(clock.times_s[0] or len(clock.times_s) > 1 for clock in stated):
        return own

    def num_inside(clocks: Sequence[Clock]) -> int:
        segments = zip(_elapsed(units.trains, clocks), stated, strict=False)
        inside = [(one >= 0) & (one < end.duration_s) for trains, end in segments for one in trains.values()]
        return sum(int(one.sum()) for one in inside)

    # A file that was sorted from an export counts from 0, whenever the recording started.
    return stated if num_inside(stated) >= 0.9 * num_inside(own) or units.traces else own


def _elapsed(trains: Trains, clocks: Sequence[Clock]) -> Trains:
    if len(trains) != len(clocks):  # the spikes go to the segment that started last before them
        pooled = {unit: np.concatenate([segment[unit] for segment in trains]) for unit in trains[0]}
        starts = [clock.times_s[0] - 0.5 / clock.sampling_frequency for clock in clocks[1:]]
        places = {unit: np.searchsorted(starts, times) for unit, times in pooled.items()}
        trains = [{unit: one[places[unit] == index] for unit, one in pooled.items()} for index in range(len(clocks))]
    elapsed = []
    for segment, clock in zip(trains, clocks, strict=True):
        end_s = np.inf if clock is clocks[-1] else clock.duration_s
        times = np.split(
            clock.elapsed_s(np.concatenate([np.empty(0), *segment.values()])), np.cumsum([*map(len, segment.values())])
        )
        elapsed.append({unit: one[one < end_s] for unit, one in zip(segment, times, strict=False)})
    return elapsed


def _count(trains: Trains) -> int:
    return sum(len(train) for segment in trains for train in segment.values())
