"""Steps 2 and 3 within one chunk: each unit's events, their labels, their halves and their waveforms."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.units import ms_to_samples
from .._signal.sampling import Chunk, segment_lengths
from .clock import random_by_time, shift_within_segments, to_clock
from .kernels import match_events, measure_distances, pick_events
from .locate import Location
from .model.cross_validation import deal_into_halves
from .peaks import GivenPeaks, ThresholdPeaks
from .traces import Reader
from .truth import Trains, tolerance_in_samples

_TOLERANCES_OF_CONTEXT = 8  # so that spikes which compete for an event near a border are all seen


@dataclass(frozen=True)
class Target:
    """A located unit."""

    location: Location
    spikes: np.ndarray  # on the clock, with the lag added
    halves: np.ndarray  # of the spikes
    template: np.ndarray  # (waveform channels, samples), in noise levels


class Events(NamedTuple):
    times: np.ndarray
    is_unit: np.ndarray
    halves: np.ndarray


@dataclass(frozen=True)
class EventRules:
    """All that decides the events, which are thus the same on every pass and for any chunking. Sizes are in samples."""

    reader: Reader
    source: ThresholdPeaks | GivenPeaks
    targets: list[Target]
    tolerance: int
    before: int
    after: int
    seed: int


def make_event_rules(
    reader: Reader, source: Any, located: dict[Any, Location], trains: Trains, params: dict[str, Any]
) -> EventRules:
    sampling_frequency, num_samples = reader.recording.sampling_frequency, segment_lengths(reader.recording)
    before = ms_to_samples(params["ms_before"], sampling_frequency)
    after = max(ms_to_samples(params["ms_after"], sampling_frequency), 1)
    targets = []
    for unit_id, location in located.items():
        spikes = shift_within_segments(trains[unit_id], location.lag, num_samples)
        # A generator of its own, so that a unit's result does not depend on which others were asked for.
        halves = deal_into_halves(len(spikes), np.random.default_rng(params["seed"]))
        average = location.average
        peak_row = len(average) // 2 + location.lag
        targets.append(Target(location, spikes, halves, average[peak_row - before : peak_row + after].T.copy()))
    tolerance = tolerance_in_samples(params["tolerance_ms"], sampling_frequency)
    return EventRules(reader, source, targets, tolerance, before, after, int(params["seed"]))


class ChunkEvents:
    """The traces and the peaks of one stretch, read and detected once for all units."""

    def __init__(self, rules: EventRules, chunk: Chunk) -> None:
        margin = max(rules.before, rules.after, rules.source.margin + _TOLERANCES_OF_CONTEXT * rules.tolerance)
        traces, self.spoiled_channels = rules.reader.read(chunk, margin)
        self.rules = rules
        self.start, self.stop = to_clock(chunk.segment_index, np.array([chunk.start, chunk.stop])).tolist()
        self.span = self.start - margin, self.stop + margin
        peaks = rules.source.find(traces, self.span[0])
        self.peak_times = peaks.times
        self.peak_keys = 3 * peaks.channels.astype(np.int64) + peaks.signs.astype(np.int64) + 1
        # With each channel in one run, a waveform is a few block copies.
        self.traces = np.ascontiguousarray(traces.T)

    def events(self, target: Target) -> Events:
        times = self._event_times(target.location)
        first, stop = np.searchsorted(target.spikes, self.span)
        spike_of_event = np.full(len(times), -1)
        match_events(target.spikes[first:stop], times, self.rules.tolerance, spike_of_event)

        inside = slice(*np.searchsorted(times, (self.start, self.stop)))
        times, spike_of_event = times[inside], spike_of_event[inside]
        is_unit = spike_of_event >= 0
        halves = (random_by_time(times, 2 * self.rules.seed) < 0.5).astype(np.int8)
        halves[is_unit] = target.halves[first + spike_of_event[is_unit]]
        return Events(times, is_unit, halves)

    def waveforms(self, target: Target, times: np.ndarray) -> np.ndarray:
        """Cut at the events' own peaks, shaped (events, channels, samples). The true times give labels, no more."""
        return self._windows[self._rows(target), self._starts(times)[:, None]]

    def distances(self, target: Target, times: np.ndarray) -> np.ndarray:
        distances = np.empty(len(times), dtype=np.float32)
        measure_distances(self.traces, self._starts(times), self._rows(target), target.template, distances)
        return distances

    @cached_property
    def _windows(self) -> np.ndarray:
        return sliding_window_view(self.traces, self.rules.before + self.rules.after, axis=1)

    def _rows(self, target: Target) -> np.ndarray:
        return np.searchsorted(self.rules.reader.channels, target.location.waveform_channels)

    def _starts(self, times: np.ndarray) -> np.ndarray:
        return times - (self.span[0] + self.rules.before)

    def _event_times(self, location: Location) -> np.ndarray:
        rank_of_key = np.full((self.rules.reader.recording.get_num_channels(), 3), -1)
        channels = location.event_channels
        if isinstance(self.rules.source, ThresholdPeaks):
            # Where every channel keeps its own peaks, the weak ones add nothing but other cells' spikes.
            channels = channels[: location.num_strong_channels]
        for sign in (0, location.sign):
            rank_of_key[channels, sign + 1] = np.arange(len(channels))
        times, ranks = np.empty_like(self.peak_times), np.empty_like(self.peak_times)
        count = pick_events(self.peak_times, self.peak_keys, rank_of_key.ravel(), self.rules.tolerance, times, ranks)
        return times[:count]
