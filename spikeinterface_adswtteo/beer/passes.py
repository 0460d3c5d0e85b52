"""Steps 4 to 6 in two passes over the traces: one draws each unit's training events, and one scores every event."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .._signal.sampling import Chunk, segment_lengths, spread_chunks
from .clock import random_by_time
from .events import ChunkEvents, EventRules, Target
from .model.classifier import Learner, unfinished_fits_allowed
from .model.cross_validation import FEWEST_SPIKES, UNTRAINED, TrainedHalves, TrainingEvents, train_halves
from .model.estimate import BeerEstimate
from .model.projection import Plane
from .traces import run_over_chunks, run_over_units

# Training sees about this many true spikes, all of this many closest false events, and ever fewer of the others.
_MOST_TRUE_EVENTS = 5000
_CLOSEST_FALSE_EVENTS = 4000
_PILOT_SECONDS = 20

Trained = tuple[TrainedHalves, Plane | None]


def train_targets(rules: EventRules, learner: Learner, job_kwargs: dict[str, Any]) -> list[Trained]:
    """Draw each target's training events, and fit its features and classifiers."""
    # The matrices are small, and threads only slow them down. The training events wait on disk, since those of
    # hundreds of units do not fit in memory together.
    with threadpool_limits(1), unfinished_fits_allowed(learner), TemporaryDirectory(prefix="adswtteo-beer-") as folder:
        paths = [Path(folder, f"{index}.raw") for index in range(len(rules.targets))]
        _draw_training_events(rules, paths, job_kwargs)
        train = partial(_train, rules.targets, paths, learner)
        return run_over_units(rules.reader.recording, train, len(paths), "train classifiers", job_kwargs)


def _draw_training_events(rules: EventRules, paths: Sequence[Path], job_kwargs: dict[str, Any]) -> None:
    """Write a weighted sample for each target. Its size grows only with the logarithm of the duration."""

    def gather(drawn: list[np.ndarray]) -> None:
        for path, records in zip(paths, drawn, strict=True):
            with path.open("ab") as file:
                file.write(records.tobytes())

    job = partial(_draw_events, rules, *_pilot_distances(rules, job_kwargs))
    run_over_chunks(rules.reader.recording, job, gather, "draw training events", job_kwargs)


def _train(targets: Sequence[Target], paths: Sequence[Path], learner: Learner, index: int) -> Trained:
    target = targets[index]
    records = np.fromfile(paths[index], dtype=_record_dtype(target))
    events = TrainingEvents(records["waveform"], records["is_unit"], records["half"], records["weight"])
    if len(target.spikes) < FEWEST_SPIKES or not events.can_train():
        return UNTRAINED, None
    return train_halves(events, np.bincount(target.halves), learner)


def score_targets(
    rules: EventRules, fitted: Sequence[Trained], job_kwargs: dict[str, Any]
) -> tuple[list[BeerEstimate], set[int]]:
    """Return an estimate per target, and the channels that were not all finite."""
    trained = [halves for halves, _ in fitted]
    totals = [np.zeros((2, len(halves.thresholds)), dtype=np.int64) for halves in trained]
    spoiled_channels: set[int] = set()

    def gather(found: tuple[list[np.ndarray], np.ndarray]) -> None:
        for total, counts in zip(totals, found[0], strict=True):
            total += counts
        spoiled_channels.update(found[1].tolist())

    with threadpool_limits(1):
        job = partial(_count_accepted, rules, trained)
        run_over_chunks(rules.reader.recording, job, gather, "score events", job_kwargs)
    estimates = [
        BeerEstimate(len(target.spikes), halves.thresholds, counts, plane)
        for target, (halves, plane), counts in zip(rules.targets, fitted, totals, strict=True)
    ]
    return estimates, spoiled_channels


def _record_dtype(target: Target) -> np.dtype:
    fields = [("weight", "f8"), ("waveform", "f4", target.template.shape), ("is_unit", "?"), ("half", "i1")]
    return np.dtype(fields, align=True)


def _pilot_distances(rules: EventRules, job_kwargs: dict[str, Any]) -> tuple[list[np.ndarray], float]:
    """How far the false events of a few seconds lie from each template, and how many events each stands for."""
    recording = rules.reader.recording
    second = max(round(recording.sampling_frequency), 1)
    chunks = [
        Chunk(whole.segment_index, start, min(start + second, whole.stop))
        for whole in spread_chunks(recording, _PILOT_SECONDS * second, _PILOT_SECONDS)
        for start in range(whole.start, whole.stop, second)
    ]
    found: list[list[np.ndarray]] = []
    run_over_chunks(
        recording, partial(_false_event_distances, rules), found.append, "survey events", job_kwargs, chunks
    )
    scale = sum(segment_lengths(recording)) / sum(chunk.stop - chunk.start for chunk in chunks)
    return [np.sort(np.concatenate(chunks)) for chunks in zip(*found, strict=True)], scale


def _false_event_distances(rules: EventRules, chunk: Chunk) -> list[np.ndarray]:
    found = ChunkEvents(rules, chunk)
    pairs = ((target, found.events(target)) for target in rules.targets)
    return [found.distances(target, events.times[~events.is_unit]) for target, events in pairs]


def _draw_events(rules: EventRules, pilots: list[np.ndarray], pilot_scale: float, chunk: Chunk) -> list[np.ndarray]:
    found = ChunkEvents(rules, chunk)
    drawn = []
    for target, pilot in zip(rules.targets, pilots, strict=True):
        times, is_unit, halves = found.events(target)
        num_closer = np.searchsorted(pilot, found.distances(target, times)) * pilot_scale
        weights = np.where(is_unit, len(target.spikes) / _MOST_TRUE_EVENTS, num_closer / _CLOSEST_FALSE_EVENTS).clip(1)
        chosen = np.flatnonzero(random_by_time(times, 2 * rules.seed + 1) * weights < 1)
        records = np.zeros(len(chosen), dtype=_record_dtype(target))
        records["weight"], records["waveform"] = weights[chosen], found.waveforms(target, times[chosen])
        records["is_unit"], records["half"] = is_unit[chosen], halves[chosen]
        drawn.append(records)
    return drawn


def _count_accepted(
    rules: EventRules, trained: Sequence[TrainedHalves], chunk: Chunk
) -> tuple[list[np.ndarray], np.ndarray]:
    found = ChunkEvents(rules, chunk)
    counts = []
    for target, taught in zip(rules.targets, trained, strict=True):
        times, is_unit, halves = found.events(target)
        members = [halves == 0, halves == 1]
        counts.append(
            taught.count_accepted(
                [found.waveforms(target, times[one]) for one in members], [is_unit[one] for one in members]
            )
        )
    return counts, found.spoiled_channels
