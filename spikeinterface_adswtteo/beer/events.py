"""Steps 2 and 3 within one chunk: each unit's events, their labels, their halves and their waveforms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.units import ms_to_samples
from .._signal.sampling import Chunk, segment_lengths
from .kernels import cut_waveforms, match_events, measure_distances, pick_events
from .locate import Location
from .model.classifier import deal
from .packed_times import pack_times, random_by_time
from .peaks import GivenPeaks, ThresholdPeaks
from .traces import Reader
from .truth import tolerance_in_samples

_TOLERANCES_OF_CONTEXT = 8  # so that spikes which compete for an event near a border are all seen


@dataclass(frozen=True)
class Target:
    """A located unit, as the passes need it."""

    spikes: np.ndarray  # on the clock, with the lag added
    halves: np.ndarray  # of the spikes
    template: np.ndarray  # (waveform channels, samples), in noise levels
    rows: np.ndarray  # of the waveform channels, in what the reader gives
    rank_of_key: np.ndarray  # for `pick_events`


class Events(NamedTuple):
    times: np.ndarray
    spike_indices: np.ndarray  # of the true spike that each holds, or -1
    halves: np.ndarray


class EventRules:
    """All that decides the events, which are thus the same on every pass and for any chunking. Sizes are in samples."""

    def __init__(
        self, reader: Reader, source: ThresholdPeaks | GivenPeaks, locations: list[Location], params: dict[str, Any]
    ) -> None:
        sampling_frequency = reader.recording.sampling_frequency
        self.reader, self.source, self.seed = reader, source, int(params["seed"])
        self.num_samples = segment_lengths(reader.recording)
        self.tolerance = tolerance_in_samples(params["tolerance_ms"], sampling_frequency)
        self.before = ms_to_samples(params["ms_before"], sampling_frequency)
        self.after = max(ms_to_samples(params["ms_after"], sampling_frequency), 1)
        self.targets = [self._make_target(location) for location in locations]

    def _make_target(self, location: Location) -> Target:
        channels = self.source.channels_of(location)
        rank_of_key = np.full((self.reader.recording.get_num_channels(), 3), -1)
        rank_of_key[channels, 1] = rank_of_key[channels, location.sign + 1] = np.arange(len(channels))
        # A generator of its own, so that a unit's result does not depend on which others were asked for.
        halves = deal(len(location.spikes), 2, np.random.default_rng(self.seed))
        template = location.cut_average(self.before, self.after)[: len(location.waveform_channels)]
        rows = self.reader.rows_of(location.waveform_channels)
        return Target(location.spikes, halves, template, rows, rank_of_key.ravel())


class ChunkEvents:
    """The traces and the peaks of one stretch, read and detected once for all units."""

    def __init__(self, rules: EventRules, chunk: Chunk, margin: int = 0) -> None:
        margin = max(margin, rules.before, rules.after, rules.source.margin + _TOLERANCES_OF_CONTEXT * rules.tolerance)
        self.rules = rules
        self.traces, self.spoiled_channels = rules.reader.read(chunk, margin)
        self.borders = pack_times(chunk.segment_index, np.array([chunk.start, chunk.stop]))
        self.span = self.borders + np.array([-margin, margin])
        peaks = rules.source.find(self.traces, self.span[0])
        self.peak_times = peaks.times
        self.peak_keys = 3 * peaks.channels.astype(np.int64) + peaks.signs.astype(np.int64) + 1
        self.peak_halves = (random_by_time(peaks.times, 2 * rules.seed) < 0.5).astype(np.int8)

    def events(self, target: Target) -> Events:
        times, ranks = np.empty((2, len(self.peak_times)), dtype=np.int64)
        tolerance = self.rules.tolerance
        times = times[: pick_events(self.peak_times, self.peak_keys, target.rank_of_key, tolerance, times, ranks)]
        first, stop = target.spikes.searchsorted(self.span)
        matched = match_events(target.spikes[first:stop], times, tolerance)

        inside = self.inside(times)
        times, spike_indices = times[inside], np.where(matched < 0, -1, first + matched)[inside]
        own_halves = self.peak_halves[self.peak_times.searchsorted(times)]
        return Events(times, spike_indices, np.where(spike_indices < 0, own_halves, target.halves[spike_indices]))

    def inside(self, times: np.ndarray) -> slice:
        """Which of these rising times belong to the chunk."""
        return slice(*times.searchsorted(self.borders))

    def waveforms(self, target: Target, times: np.ndarray) -> np.ndarray:
        """Cut at the events' own peaks, shaped (events, channels, samples). The true times give labels, no more."""
        return cut_waveforms(self.traces, self._starts(times), target.rows, self.rules.before + self.rules.after)

    def distances(self, target: Target, times: np.ndarray) -> np.ndarray:
        distances = np.empty(len(times), dtype=np.float32)
        measure_distances(self.traces, self._starts(times), target.rows, target.template, distances)
        return distances

    def _starts(self, times: np.ndarray) -> np.ndarray:
        return times - (self.span[0] + self.rules.before)
