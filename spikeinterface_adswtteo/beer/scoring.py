"""Steps 4 to 6: train each unit's classifiers on a weighted sample of its events, and then score every event.

An event with weight ``w`` is drawn with probability ``1 / w`` and counts ``w`` times in training. True events all have
the same weight. A false event's weight is proportional to its rank among its block's false events, from the closest to
the unit's template on. The sample thus keeps the false events near the boundary, and hardly grows with the duration.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._signal.sampling import ms_to_samples, spread_indices
from .._signal.times import is_near, shift_within_segments
from .events import Events, TrueUnit
from .model.classifier import ModelOptions
from .model.estimate import MIN_SPIKES, MIN_SPIKES_PER_HALF, UNTRAINED, TrainedHalves, TrainingEvents, train_halves
from .traces import Block, Reader
from .trains import hash_to_uniform

# Halving these two numbers would raise the error of a small unit in a long recording by a percentage point.
_MAX_TRUE_EVENTS = 5000
_NUM_CLOSEST_FALSE_EVENTS = 4000  # All of these are drawn.

_BACKGROUNDS_PER_HALF = 500  # Three times as many lower the error of 100 spikes by less than 0.1 percentage points.
_BACKGROUND_MAX_DISTANCE_MS = 50.0  # Close to the unit's spikes, its neighbours are as active as during the spikes.
_BACKGROUND_MIN_DISTANCE_MS = 3.0

# A result keeps some waveforms for the plots.
_EXAMPLE_HALF_WIDTH_MS = 2.0  # This is wide enough to show overlapping spikes.
_NUM_REGULAR_EXAMPLES = 200  # These are evenly spaced among all true spikes.
_NUM_MISSED_EXAMPLES = 40


def choose_background_times(unit: TrueUnit, reader: Reader, options: ModelOptions) -> np.ndarray:
    """Return an even number of sorted times near the unit's spikes, at which augmented spikes are made."""
    # A user's classifier may ignore sample weights, which augmentation relies on, so it gets real events only.
    num_wanted = 2 * _BACKGROUNDS_PER_HALF if options.is_builtin else 0
    max_distance = ms_to_samples(_BACKGROUND_MAX_DISTANCE_MS, reader.sampling_frequency)
    min_distance = ms_to_samples(_BACKGROUND_MIN_DISTANCE_MS, reader.sampling_frequency) + max(unit.before, unit.after)
    rng = np.random.default_rng(options.seed)
    shifts = rng.integers(-max_distance, max_distance + 1, 2 * num_wanted)
    times = shift_within_segments(rng.choice(unit.spikes, 2 * num_wanted), shifts, reader.num_samples)
    times = times[~is_near(times, unit.spikes, min_distance)][:num_wanted]
    return np.sort(times[: len(times) // 2 * 2])


def draw_training_events(
    reader: Reader, block: Block, unit: TrueUnit, events: Events, background_times: np.ndarray
) -> np.ndarray:
    """Return a sample of the block's events, followed by its backgrounds, as an array of `_training_dtype`."""
    times, is_unit = events.times, events.spike_indices >= 0
    weights = np.full(len(times), max(len(unit.spikes) / _MAX_TRUE_EVENTS, 1))
    differences = unit.waveforms(block, times[~is_unit])
    differences -= unit.template
    ranks = 1 + np.einsum("ecs,ecs->e", differences, differences).argsort(kind="stable").argsort()
    block_share = (block.stop_time - block.start_time) / sum(reader.num_samples)
    weights[~is_unit] = np.maximum(ranks / block_share / _NUM_CLOSEST_FALSE_EVENTS, 1)
    is_drawn = hash_to_uniform(times, 2 * unit.seed + 1) * weights < 1

    in_block = block.slice_of(background_times)
    cut_times = np.concatenate([times[is_drawn], background_times[in_block]])
    records = np.zeros(len(cut_times), dtype=_training_dtype(unit))
    records["waveform"] = unit.waveforms(block, cut_times)
    drawn, backgrounds = np.split(records, [np.count_nonzero(is_drawn)])
    drawn["weight"] = weights[is_drawn]
    drawn["is_unit"] = is_unit[is_drawn]
    drawn["half"] = events.halves[is_drawn]
    backgrounds["is_background"] = True
    backgrounds["half"] = np.arange(in_block.start, in_block.stop) % 2
    return records


def _training_dtype(unit: TrueUnit) -> np.dtype:
    labels = [("half", "i2"), ("is_unit", "?"), ("is_background", "?")]
    return np.dtype([("waveform", "f4", unit.template.shape), ("weight", "f4"), *labels])


def train_unit(options: ModelOptions, task: tuple[TrueUnit, Path]) -> TrainedHalves:
    """Train on a unit's file, which holds the records that `draw_training_events` gave for it in all blocks."""
    unit, path = task
    records = np.fromfile(path, _training_dtype(unit))
    weights = records["weight"].astype(np.float64)
    events = TrainingEvents(records["waveform"], records["is_unit"], records["half"], weights, records["is_background"])
    num_detected = np.bincount(events.halves[events.is_unit], minlength=2)
    if len(unit.spikes) < MIN_SPIKES or num_detected.min() < MIN_SPIKES_PER_HALF:
        return UNTRAINED
    return train_halves(events, np.bincount(unit.spike_halves), options)


class Scores(NamedTuple):
    """What happened to one unit's events, in one block or in several. The indices and the times are sorted."""

    accepted_counts: np.ndarray  # (2, thresholds), as `TrainedHalves.count_accepted` returns them
    detected_spikes: np.ndarray  # The indices of the true spikes that have an event.
    accepted_spikes: np.ndarray
    accepted_false_times: np.ndarray
    typical_false_times: np.ndarray  # These events resemble the unit as much as most of its true spikes do.
    example_indices: np.ndarray  # The true spikes whose waveforms on the main channel are kept.
    example_waveforms: np.ndarray  # (examples, samples)


def score_events(reader: Reader, block: Block, unit: TrueUnit, events: Events, trained: TrainedHalves) -> Scores:
    """Score each of the block's events with the classifier that was trained on the other half."""
    times, spike_indices, halves = events
    scores = np.empty(len(times))
    for half in (0, 1):
        scores[halves == half] = trained.score(unit.waveforms(block, times[halves == half]), half)
    is_unit, is_accepted = spike_indices >= 0, scores > 0
    is_typical = scores >= np.take(trained.typical_scores, halves)
    accepted_spikes = np.sort(spike_indices[is_unit & is_accepted])

    in_block = block.slice_of(unit.spikes)
    spikes = np.arange(in_block.start, in_block.stop)
    examples = spikes[_is_regular_example(unit, spikes) | ~is_near(spikes, accepted_spikes, 0)]
    main_row = reader.rows_of(unit.track.overall.waveform_channels[:1])
    half_width = ms_to_samples(_EXAMPLE_HALF_WIDTH_MS, reader.sampling_frequency)  # The floor's margin is wider.
    return Scores(
        accepted_counts=trained.count_accepted(scores, is_unit),
        detected_spikes=np.sort(spike_indices[is_unit]),
        accepted_spikes=accepted_spikes,
        accepted_false_times=times[~is_unit & is_accepted],
        typical_false_times=times[~is_unit & is_typical],
        example_indices=examples,
        example_waveforms=block.cut(unit.spikes[examples] - half_width, main_row, 2 * half_width + 1)[:, 0],
    )


def join_scores(unit: TrueUnit, *blocks: Scores) -> Scores:
    """Join a unit's consecutive blocks. Keep the regular examples, and a random few of the missed spikes."""
    counts, *fields = zip(*blocks, strict=True)
    *outcomes, indices, waveforms = map(np.concatenate, fields)
    is_regular = _is_regular_example(unit, indices)
    order = np.argsort(np.where(is_regular, -1, hash_to_uniform(indices, 0)), kind="stable")
    kept = np.sort(order[: is_regular.sum() + _NUM_MISSED_EXAMPLES])
    return Scores._make([np.sum(counts, axis=0), *outcomes, indices[kept], waveforms[kept]])


def _is_regular_example(unit: TrueUnit, spike_indices: np.ndarray) -> np.ndarray:
    return is_near(spike_indices, spread_indices(len(unit.spikes), _NUM_REGULAR_EXAMPLES), 0)
