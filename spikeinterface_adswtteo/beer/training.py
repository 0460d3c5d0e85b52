"""Steps 4 and 5: draw a weighted sample of each unit's events, and train its classifiers on that sample.

An event with weight ``w`` is drawn with probability ``1 / w`` and counts ``w`` times in training. True events all have
the same weight. A false event's weight is proportional to the number of false events that are closer to the unit's
template. The sample thus keeps the false events near the boundary, and grows with the logarithm of the duration.
"""

from functools import partial

import numpy as np

from .._core.units import ms_to_samples
from .._signal.sampling import Chunk, spread_chunks
from .events import BlockEvents, EventFinder, TrueUnit
from .model.classifier import ModelOptions
from .model.cross_validation import MIN_SPIKES, UNTRAINED, TrainedHalves, TrainingEvents, train_halves
from .packed_times import hash_to_uniform, is_near, shift_within_segments
from .traces import Block, choose_excerpt_size
from .workers import Workers

# Halving these two numbers would raise the error of a small unit in a long recording by a percentage point.
_MAX_TRUE_EVENTS = 5000
_NUM_CLOSEST_FALSE_EVENTS = 4000  # All of these are drawn.
_NUM_PILOT_EXCERPTS = 10

_BACKGROUNDS_PER_HALF = 500  # Three times as many lower the error of 100 spikes by less than 0.1 percentage points.
_BACKGROUND_MAX_DISTANCE_MS = 50.0  # Close to the unit's spikes, its neighbours are as active as during the spikes.
_BACKGROUND_MIN_DISTANCE_MS = 3.0


class TrainingSampler:
    """Draws training events from blocks, together with the backgrounds from which augmented spikes are made."""

    def __init__(self, finder: EventFinder, options: ModelOptions, workers: Workers) -> None:
        self.finder = finder
        # A user's classifier may ignore sample weights, which augmentation relies on, so it gets real events only.
        num_backgrounds = 2 * _BACKGROUNDS_PER_HALF if options.is_builtin else 0
        self._background_times = [_choose_background_times(finder, unit, num_backgrounds) for unit in finder.units]
        self._pilot_distances, self._pilot_fraction = _measure_pilot_distances(finder, workers)

    def draw(self, block: Block) -> list[np.ndarray]:
        """Return an array of `training_dtype` for each unit."""
        events = BlockEvents(self.finder, block)
        return [self._draw_unit(events, index) for index in range(len(self.finder.units))]

    def _draw_unit(self, events: BlockEvents, index: int) -> np.ndarray:
        unit = self.finder.units[index]
        times, spike_indices, halves = events.of_unit(unit)
        is_unit = spike_indices >= 0
        distances = events.distances_to_template(unit, times)
        num_closer = self._pilot_distances[index].searchsorted(distances) / self._pilot_fraction
        weights = np.where(is_unit, len(unit.spikes) / _MAX_TRUE_EVENTS, num_closer / _NUM_CLOSEST_FALSE_EVENTS).clip(1)
        is_drawn = hash_to_uniform(times, 2 * self.finder.seed + 1) * weights < 1

        in_block = events.block.slice_of(self._background_times[index])
        waveforms = events.waveforms(unit, np.concatenate([times[is_drawn], self._background_times[index][in_block]]))
        records = np.zeros(len(waveforms), dtype=training_dtype(unit))
        records["waveform"] = waveforms
        drawn, backgrounds = np.split(records, [np.count_nonzero(is_drawn)])
        drawn["weight"], drawn["is_unit"], drawn["half"] = weights[is_drawn], is_unit[is_drawn], halves[is_drawn]
        backgrounds["is_background"], backgrounds["half"] = True, np.arange(in_block.start, in_block.stop) % 2
        return records


def training_dtype(unit: TrueUnit) -> np.dtype:
    labels = [("half", "i2"), ("is_unit", "?"), ("is_background", "?")]
    return np.dtype([("waveform", "f4", unit.template.shape), ("weight", "f4"), *labels])


def train_unit(unit: TrueUnit, records: np.ndarray, options: ModelOptions) -> TrainedHalves:
    """Train on the records that `TrainingSampler.draw` gave for this unit in all blocks."""
    weights = records["weight"].astype(np.float64)
    events = TrainingEvents(records["waveform"], records["is_unit"], records["half"], weights, records["is_background"])
    if len(unit.spikes) < MIN_SPIKES or not events.can_train():
        return UNTRAINED
    return train_halves(events, np.bincount(unit.spike_halves), options)


def _choose_background_times(finder: EventFinder, unit: TrueUnit, num_wanted: int) -> np.ndarray:
    """Return an even number of sorted times that lie near the unit's spikes without overlapping them."""
    sampling_frequency, rng = finder.reader.sampling_frequency, np.random.default_rng(finder.seed)
    max_distance = ms_to_samples(_BACKGROUND_MAX_DISTANCE_MS, sampling_frequency)
    min_distance = ms_to_samples(_BACKGROUND_MIN_DISTANCE_MS, sampling_frequency) + max(finder.before, finder.after)
    shifts = rng.integers(-max_distance, max_distance + 1, 2 * num_wanted)
    times = shift_within_segments(rng.choice(unit.spikes, 2 * num_wanted), shifts, finder.reader.num_samples)
    times = times[~is_near(times, unit.spikes, min_distance)][:num_wanted]
    return np.sort(times[: len(times) // 2 * 2])


def _measure_pilot_distances(finder: EventFinder, workers: Workers) -> tuple[list[np.ndarray], float]:
    """Estimate the distribution of the false events' distances to each template, from a few seconds.

    Return each unit's sorted distances, and the fraction of the recording from which they come.
    """
    recording = finder.reader.recording
    excerpts = spread_chunks(recording, _NUM_PILOT_EXCERPTS * choose_excerpt_size(recording), _NUM_PILOT_EXCERPTS)
    by_excerpt = workers.map(partial(_false_event_distances, finder), excerpts, "sampling the events", percent=2)
    distances = [np.sort(np.concatenate(parts)) for parts in zip(*by_excerpt, strict=True)]
    return distances, sum(excerpt.stop - excerpt.start for excerpt in excerpts) / sum(finder.reader.num_samples)


def _false_event_distances(finder: EventFinder, excerpt: Chunk) -> list[np.ndarray]:
    events = BlockEvents(finder, finder.reader.read(excerpt, finder.margin))
    distances = []
    for unit in finder.units:
        times, spike_indices, _ = events.of_unit(unit)
        distances.append(events.distances_to_template(unit, times[spike_indices < 0]))
    return distances
