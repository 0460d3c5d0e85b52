"""Steps 4 to 6 in two passes over the traces: one draws each unit's training events, and one scores every event."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._core.units import ms_to_samples
from .._signal.sampling import Chunk, spread_chunks
from .events import ChunkEvents, EventRules, Target
from .kernels import cut_waveforms
from .model.classifier import Learner
from .model.cross_validation import FEWEST_SPIKES, UNTRAINED, TrainedHalves, TrainingEvents, train_halves
from .model.error_rates import Decisions
from .model.estimate import BeerEstimate, make_estimate
from .packed_times import is_near, random_by_time, shift_within_segments
from .results.record import EXAMPLE_REACH_MS, Examples
from .traces import append_to_files, cut_into_blocks, run_over_chunks, run_over_items, temporary_files

# Training sees about this many true spikes, all of this many closest false events, and ever fewer of the others.
# Half as many would cost a small unit of a long recording a point of error.
_MOST_TRUE_EVENTS = 5000
_CLOSEST_FALSE_EVENTS = 4000
_PILOT_SECONDS = 10
_BACKGROUNDS_PER_HALF = 500  # three times as many lower the error of 100 spikes by under 0.1 points
_BACKGROUND_WITHIN_MS = 50.0  # of a true spike, so that the neighbours are as busy there as they are at the spikes
_BACKGROUND_BEYOND_MS = 3.0  # from every true spike
_BACKGROUND = -1  # in place of a label
_SAMPLED_EXAMPLES, _MISSED_EXAMPLES = 200, 40  # waveforms kept for the pictures


def train_targets(rules: EventRules, learner: Learner, job_kwargs: dict[str, Any]) -> list[TrainedHalves]:
    """Draw a weighted sample of each target's events, and fit its features and classifiers.

    The sample grows only with the logarithm of the duration.
    """
    recording, trained = rules.reader.recording, list[TrainedHalves]()
    # A user's classifier may take no weights, and so gets the real events alone.
    backgrounds = [
        _choose_backgrounds(rules, target, _BACKGROUNDS_PER_HALF * learner.is_builtin) for target in rules.targets
    ]
    with temporary_files(len(rules.targets)) as paths:
        job = partial(_draw_events, rules, backgrounds, *_pilot_distances(rules, job_kwargs))
        run_over_chunks(recording, job, partial(append_to_files, paths), "draw training events", job_kwargs)
        items = list(zip(rules.targets, paths, strict=True))
        run_over_items(recording, partial(_train, learner), items, trained.append, "train classifiers", job_kwargs)
    return trained


def _choose_backgrounds(rules: EventRules, target: Target, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rising times between the target's spikes, and their halves."""
    rate, rng = rules.reader.recording.sampling_frequency, np.random.default_rng(rules.seed)
    reach = ms_to_samples(_BACKGROUND_WITHIN_MS, rate)
    shifts = rng.integers(-reach, reach + 1, 4 * count)
    times = shift_within_segments(rng.choice(target.spikes, 4 * count), shifts, rules.num_samples)
    clearance = ms_to_samples(_BACKGROUND_BEYOND_MS, rate) + max(rules.before, rules.after)
    times = times[~is_near(times, target.spikes, clearance)][: 2 * count]
    times = np.sort(times[: len(times) // 2 * 2])
    return times, np.arange(len(times)) % 2


def _pilot_distances(rules: EventRules, job_kwargs: dict[str, Any]) -> tuple[list[np.ndarray], float]:
    """How far the false events of a few seconds lie from each template, and how many events each stands for."""
    recording = rules.reader.recording
    second = max(round(recording.sampling_frequency), 1)
    chunks = cut_into_blocks(spread_chunks(recording, _PILOT_SECONDS * second, _PILOT_SECONDS), second)
    found: list[list[np.ndarray]] = []
    run_over_chunks(recording, partial(_measure_false_events, rules), found.append, "survey events", job_kwargs, chunks)
    scale = sum(rules.num_samples) / sum(chunk.stop - chunk.start for chunk in chunks)
    return [np.sort(np.concatenate(chunks)) for chunks in zip(*found, strict=True)], scale


def _measure_false_events(rules: EventRules, chunk: Chunk) -> list[np.ndarray]:
    found = ChunkEvents(rules, chunk)
    pairs = ((target, found.events(target)) for target in rules.targets)
    return [found.distances(target, events.times[events.spike_indices < 0]) for target, events in pairs]


def _record_dtype(target: Target) -> np.dtype:
    return np.dtype([("waveform", "f4", target.template.shape), ("weight", "f4"), ("label", "i2"), ("half", "i2")])


def _draw_events(
    rules: EventRules,
    backgrounds: list[tuple[np.ndarray, np.ndarray]],
    pilots: list[np.ndarray],
    pilot_scale: float,
    chunk: Chunk,
) -> list[np.ndarray]:
    found = ChunkEvents(rules, chunk)
    chances, drawn = random_by_time(found.peak_times, 2 * rules.seed + 1), []
    for target, (background_times, background_halves), pilot in zip(rules.targets, backgrounds, pilots, strict=True):
        times, spike_indices, halves = found.events(target)
        num_closer = pilot.searchsorted(found.distances(target, times)) * pilot_scale
        is_unit = spike_indices >= 0
        weights = np.where(is_unit, len(target.spikes) / _MOST_TRUE_EVENTS, num_closer / _CLOSEST_FALSE_EVENTS)
        chosen = np.flatnonzero(chances[found.peak_times.searchsorted(times)] * weights < 1)
        inside = found.inside(background_times)
        waveforms = found.waveforms(target, np.concatenate([times[chosen], background_times[inside]]))
        records = np.zeros(len(waveforms), dtype=_record_dtype(target))
        records["waveform"], events, rest = waveforms, records[: len(chosen)], records[len(chosen) :]
        events["weight"], events["label"], events["half"] = (
            np.maximum(weights[chosen], 1),
            is_unit[chosen],
            halves[chosen],
        )
        rest["label"], rest["half"] = _BACKGROUND, background_halves[inside]
        drawn.append(records)
    return drawn


def _train(learner: Learner, item: tuple[Target, Path]) -> TrainedHalves:
    target, path = item
    records = np.fromfile(path, dtype=_record_dtype(target))
    waveforms, labels, halves = records["waveform"], records["label"], records["half"]
    is_event = labels != _BACKGROUND
    backgrounds = np.stack([waveforms[~is_event & (halves == half)] for half in (0, 1)])
    weights = records["weight"][is_event].astype(np.float64)
    events = TrainingEvents(waveforms[is_event], labels[is_event] == 1, halves[is_event], weights, backgrounds)
    if len(target.spikes) < FEWEST_SPIKES or not events.can_train():
        return UNTRAINED
    return train_halves(events, np.bincount(target.halves), learner)


@dataclass
class Tally:
    """What the scoring pass finds for one target, in one chunk or in all."""

    accepted: np.ndarray  # the counts of the curve
    detected: list[np.ndarray]  # indices of true spikes
    hits: list[np.ndarray]
    false_times: list[np.ndarray]
    examples: list[Examples]

    def add(self, other: "Tally") -> None:
        self.accepted = self.accepted + other.accepted
        for name in ("detected", "hits", "false_times", "examples"):
            getattr(self, name).extend(one for one in getattr(other, name) if len(one))


def score_targets(
    rules: EventRules, trained: Sequence[TrainedHalves], job_kwargs: dict[str, Any]
) -> tuple[list[tuple[BeerEstimate, Decisions, Examples]], set[int]]:
    """Return each target's rates, its verdict on each spike and some waveforms; and the channels not all finite."""
    tallies, spoiled_channels = [Tally(np.zeros((), dtype=np.int64), [], [], [], []) for _ in trained], set[int]()

    def gather(found: tuple[list[Tally], np.ndarray]) -> None:
        spoiled_channels.update(found[1].tolist())
        for target, tally, more in zip(rules.targets, tallies, found[0], strict=True):
            tally.add(more)
            if sum(map(len, tally.examples)) > 2 * (_SAMPLED_EXAMPLES + _MISSED_EXAMPLES):
                tally.examples = [_thin_examples(target, tally.examples)]

    run_over_chunks(rules.reader.recording, partial(_score_events, rules, trained), gather, "score events", job_kwargs)
    results = []
    for target, taught, tally in zip(rules.targets, trained, tallies, strict=True):
        detected, hits, false_times = (
            np.concatenate([target.spikes[:0], *parts]) for parts in (tally.detected, tally.hits, tally.false_times)
        )
        estimate = make_estimate(len(target.spikes), taught, tally.accepted)
        verdicts = Decisions.of(len(target.spikes), detected, hits, false_times)
        results.append((estimate, verdicts, _thin_examples(target, tally.examples)))
    return results, spoiled_channels


def _score_events(rules: EventRules, trained: Sequence[TrainedHalves], chunk: Chunk) -> tuple[list[Tally], np.ndarray]:
    reach = ms_to_samples(EXAMPLE_REACH_MS, rules.reader.recording.sampling_frequency)
    found, tallies = ChunkEvents(rules, chunk, margin=reach + rules.tolerance + 1), []
    for target, taught in zip(rules.targets, trained, strict=True):
        times, spike_indices, halves = found.events(target)
        scores, is_unit = np.empty(len(times)), spike_indices >= 0
        for half in (0, 1):
            scores[halves == half] = taught.score(found.waveforms(target, times[halves == half]), half)
        hits = spike_indices[is_unit & (scores > 0)]

        indices = np.arange(*target.spikes.searchsorted(found.borders))
        is_shown = indices % _example_step(target) == 0
        is_shown |= ~is_near(indices, np.sort(hits), 0)
        starts = target.spikes[indices[is_shown]] - found.span[0] - reach
        examples = Examples(
            indices[is_shown], cut_waveforms(found.traces, starts, target.rows[:1], 2 * reach + 1)[:, 0]
        )
        counts = taught.count_accepted(scores, is_unit)
        tallies.append(Tally(counts, [spike_indices[is_unit]], [hits], [times[~is_unit & (scores > 0)]], [examples]))
    return tallies, found.spoiled_channels


def _example_step(target: Target) -> int:
    return len(target.spikes) // _SAMPLED_EXAMPLES + 1


def _thin_examples(target: Target, parts: list[Examples]) -> Examples:
    """Keep the even sample of all spikes, and a random few of the others, which were missed."""
    indices = np.concatenate([part.indices for part in parts])
    waveforms = np.concatenate([part.waveforms for part in parts], dtype=np.float32)
    turns = np.where(indices % _example_step(target) == 0, -1, random_by_time(indices, 0))
    kept = np.sort(np.argsort(turns, kind="stable")[: np.sum(turns < 0) + _MISSED_EXAMPLES])
    return Examples(indices[kept], waveforms[kept].clip(-6e4, 6e4).astype(np.float16))
