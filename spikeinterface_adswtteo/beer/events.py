"""Steps 2 and 3 within one block: turn peaks into each unit's events, and label the events with the true spikes.

An event is a peak that a sorter would have to classify. It is a true event if it holds one of the unit's spikes, and
a false event otherwise. Every event belongs to one of two halves, for cross-validation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._core.units import ms_to_samples
from .._signal.exclusion import keep_largest
from .._signal.neighbours import Neighbours
from .kernels import cut_waveforms, match_events, squared_distances
from .locate import Location
from .model.classifier import assign_folds
from .packed_times import hash_to_uniform
from .peaks import GivenPeaks, ThresholdPeaks
from .traces import Block, Reader
from .truth import tolerance_in_samples

_MARGIN_TOLERANCES = 8  # A margin of this many tolerances shows all spikes that compete for an event near a border.


@dataclass(frozen=True)
class TrueUnit:
    """What is needed to find and label one unit's events."""

    spikes: np.ndarray  # The lag has been added.
    spike_halves: np.ndarray  # (spikes,): 0 or 1
    template: np.ndarray  # (waveform channels, samples), in noise levels
    rows: np.ndarray  # (waveform channels,): their rows in a block
    channel_ranks: np.ndarray  # (all channels,): 0 for the strongest event channel, and -1 if not an event channel
    sign: int


class Events(NamedTuple):
    times: np.ndarray
    spike_indices: np.ndarray  # The index of the true spike that each event holds, or -1 for a false event.
    halves: np.ndarray


class EventFinder:
    """Everything that determines the events, so that each pass finds the same ones. Durations are in samples."""

    def __init__(
        self,
        reader: Reader,
        peak_source: ThresholdPeaks | GivenPeaks,
        locations: Sequence[Location],
        params: dict[str, Any],
    ) -> None:
        self.reader, self.peak_source, self.seed = reader, peak_source, params["seed"]
        self.tolerance = tolerance_in_samples(params["tolerance_ms"], reader.sampling_frequency)
        self.before = ms_to_samples(params["ms_before"], reader.sampling_frequency)
        self.after = max(ms_to_samples(params["ms_after"], reader.sampling_frequency), 1)
        self.margin = max(self.before, self.after, peak_source.margin + _MARGIN_TOLERANCES * self.tolerance)
        self.units = [self._describe_unit(location) for location in locations]

    def _describe_unit(self, location: Location) -> TrueUnit:
        event_channels = self.peak_source.event_channels(location)
        channel_ranks = np.full(self.reader.recording.get_num_channels(), -1)
        channel_ranks[event_channels] = np.arange(len(event_channels))
        return TrueUnit(
            spikes=location.spikes,
            # Each unit has its own generator, so that its result does not depend on which other units are estimated.
            spike_halves=assign_folds(len(location.spikes), 2, np.random.default_rng(self.seed)),
            template=location.average_around_peak(self.before, self.after)[: len(location.waveform_channels)],
            rows=self.reader.rows_of(location.waveform_channels),
            channel_ranks=channel_ranks,
            sign=location.sign,
        )


class BlockEvents:
    """The peaks of one block, detected once for all units. The block's margin must be at least the finder's."""

    def __init__(self, finder: EventFinder, block: Block) -> None:
        self.finder, self.block = finder, block
        self.peaks = finder.peak_source.find(block)

    def of_unit(self, unit: TrueUnit) -> Events:
        """Return the unit's events within the block, not counting its margins."""
        block, tolerance = self.block, self.finder.tolerance
        ranks = unit.channel_ranks[self.peaks.channels]
        is_relevant = (ranks >= 0) & (self.peaks.signs != -unit.sign)
        times = one_event_per_spike(self.peaks.times[is_relevant], ranks[is_relevant], tolerance)

        first, stop = unit.spikes.searchsorted([block.first_time, block.stop_time + block.margin])
        inside = block.slice_of(times)
        matches = match_events(unit.spikes[first:stop], times, tolerance)[inside]
        times, spike_indices = times[inside], np.where(matches < 0, -1, first + matches)
        random_halves = hash_to_uniform(times, 2 * self.finder.seed) < 0.5
        return Events(times, spike_indices, np.where(matches < 0, random_halves, unit.spike_halves[spike_indices]))

    def waveforms(self, unit: TrueUnit, times: np.ndarray) -> np.ndarray:
        """Return waveforms shaped (events, channels, samples).

        True events are cut at their detected peak, like all others. Cutting them at the true spike time would let the
        classifier recognise them by their alignment.
        """
        return cut_waveforms(self.block.traces, self._first_columns(times), unit.rows, unit.template.shape[1])

    def distances_to_template(self, unit: TrueUnit, times: np.ndarray) -> np.ndarray:
        return squared_distances(self.block.traces, self._first_columns(times), unit.rows, unit.template)

    def _first_columns(self, times: np.ndarray) -> np.ndarray:
        return times - self.finder.before - self.block.first_time


def one_event_per_spike(times: np.ndarray, channel_ranks: np.ndarray, max_distance: int) -> np.ndarray:
    """Drop each peak that has a peak on a better-ranked channel at most ``max_distance`` samples away.

    Peaks on the same channel do not compete, because the detector's dead time has already decided between them.
    """
    other_channels = _all_other_channels(int(channel_ranks.max(initial=0)) + 1)
    kept = times[keep_largest(times, channel_ranks, -channel_ranks.astype(np.float32), other_channels, max_distance)]
    return kept[np.diff(kept, prepend=kept[:1] - 1) > 0]  # Given peaks may contain duplicates.


@cache
def _all_other_channels(num_channels: int) -> Neighbours:
    """Make every channel a neighbour of all the others, but not of itself."""
    others = np.ascontiguousarray(np.nonzero(~np.eye(num_channels, dtype=bool))[1])
    return Neighbours(np.arange(num_channels + 1, dtype=np.int64) * (num_channels - 1), others)
