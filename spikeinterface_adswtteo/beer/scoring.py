"""Step 6: score every event with the classifier that was trained on the other half, and collect the outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.units import ms_to_samples
from .._signal.sampling import spread_indices
from .events import BlockEvents, EventFinder, TrueUnit
from .kernels import cut_waveforms
from .model.cross_validation import TrainedHalves
from .model.error_rates import Decisions
from .model.estimate import BeerEstimate, make_estimate
from .packed_times import hash_to_uniform, is_near
from .results.record import Examples
from .traces import Block

# A result keeps some waveforms for the plots and for the check of drift.
_EXAMPLE_HALF_WIDTH_MS = 2.0  # This is wide enough to show overlapping spikes.
_NUM_REGULAR_EXAMPLES = 200  # These are evenly spaced among all true spikes.
_NUM_MISSED_EXAMPLES = 40


class Outcomes(NamedTuple):
    """What happened to one unit's events, in one block or in the whole recording. All arrays are sorted.

    An event is "typical" if it resembles the unit as much as most true spikes do (see `TrainedHalves.is_typical`).
    """

    detected_spikes: np.ndarray  # The indices of the true spikes that have an event.
    accepted_spikes: np.ndarray
    accepted_false_times: np.ndarray
    typical_false_times: np.ndarray


class BlockScores(NamedTuple):
    outcomes: Outcomes
    accepted_counts: np.ndarray  # (2, thresholds), as `TrainedHalves.count_accepted` returns them
    examples: Examples


@dataclass(frozen=True)
class UnitScores:
    estimate: BeerEstimate
    decisions: Decisions
    outcomes: Outcomes
    examples: Examples


class Scorer:
    """Scores the events of all units in a block."""

    def __init__(self, finder: EventFinder, trained: Sequence[TrainedHalves]) -> None:
        self.finder, self.trained = finder, trained
        self._example_half_width = ms_to_samples(_EXAMPLE_HALF_WIDTH_MS, finder.reader.sampling_frequency)
        self._regular_examples = [_choose_regular_examples(unit) for unit in finder.units]
        self.margin = max(finder.margin, self._example_half_width + 1)

    def score(self, block: Block) -> list[BlockScores]:
        events = BlockEvents(self.finder, block)
        return [self._score_unit(events, index) for index in range(len(self.trained))]

    def _score_unit(self, events: BlockEvents, index: int) -> BlockScores:
        unit, trained = self.finder.units[index], self.trained[index]
        times, spike_indices, halves = events.of_unit(unit)
        scores = np.empty(len(times))
        for half in (0, 1):
            scores[halves == half] = trained.score(events.waveforms(unit, times[halves == half]), half)
        is_unit, is_accepted, is_typical = spike_indices >= 0, scores > 0, trained.is_typical(scores, halves)
        outcomes = Outcomes(
            detected_spikes=np.sort(spike_indices[is_unit]),
            accepted_spikes=np.sort(spike_indices[is_unit & is_accepted]),
            accepted_false_times=times[~is_unit & is_accepted],
            typical_false_times=times[~is_unit & is_typical],
        )
        examples = self._cut_examples(events.block, index, outcomes.accepted_spikes)
        return BlockScores(outcomes, trained.count_accepted(scores, is_unit), examples)

    def _cut_examples(self, block: Block, index: int, accepted_spikes: np.ndarray) -> Examples:
        """Cut the regular examples and all missed spikes of the block, on the unit's main channel."""
        unit, half_width = self.finder.units[index], self._example_half_width
        in_block = block.slice_of(unit.spikes)
        indices = np.arange(in_block.start, in_block.stop)
        indices = indices[is_near(indices, self._regular_examples[index], 0) | ~is_near(indices, accepted_spikes, 0)]
        columns = unit.spikes[indices] - half_width - block.first_time
        return Examples(indices, cut_waveforms(block.traces, columns, unit.rows[:1], 2 * half_width + 1)[:, 0])


class ScoreCollector:
    """Adds up one unit's `BlockScores`, in the order of the blocks."""

    def __init__(self, unit: TrueUnit, trained: TrainedHalves) -> None:
        self._unit, self._trained = unit, trained
        self._accepted_counts = np.zeros((2, len(trained.thresholds)), dtype=np.int64)
        self._outcomes: list[Outcomes] = []
        self._examples: list[Examples] = []
        self._regular_examples = _choose_regular_examples(unit)

    def add(self, scores: BlockScores) -> None:
        self._accepted_counts += scores.accepted_counts
        self._outcomes.append(scores.outcomes)
        self._examples.append(scores.examples)
        if len(self._outcomes) > 32:  # Merging now and then bounds the memory on a long recording.
            self._merge()

    def finish(self) -> UnitScores:
        self._merge()
        (outcomes,), (examples,), num_spikes = self._outcomes, self._examples, len(self._unit.spikes)
        decisions = Decisions.from_indices(
            num_spikes, outcomes.detected_spikes, outcomes.accepted_spikes, outcomes.accepted_false_times
        )
        largest = np.finfo(np.float16).max
        examples = Examples(examples.indices, examples.waveforms.clip(-largest, largest).astype(np.float16))
        estimate = make_estimate(num_spikes, self._trained, self._accepted_counts)
        return UnitScores(estimate, decisions, outcomes, examples)

    def _merge(self) -> None:
        """Join the blocks. Of the examples, keep the regular ones and a random few of the missed spikes."""
        self._outcomes = [Outcomes(*map(np.concatenate, zip(*self._outcomes, strict=True)))]
        indices = np.concatenate([examples.indices for examples in self._examples])
        waveforms = np.concatenate([examples.waveforms for examples in self._examples])
        is_regular = is_near(indices, self._regular_examples, 0)
        order = np.argsort(np.where(is_regular, -1, hash_to_uniform(indices, 0)), kind="stable")
        kept = np.sort(order[: is_regular.sum() + _NUM_MISSED_EXAMPLES])
        self._examples = [Examples(indices[kept], waveforms[kept])]


def _choose_regular_examples(unit: TrueUnit) -> np.ndarray:
    return spread_indices(len(unit.spikes), _NUM_REGULAR_EXAMPLES)
