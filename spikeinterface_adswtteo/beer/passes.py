"""The two passes over the whole recording. BEER and the floor share both, so each block is read twice in all.

|            | BEER                             | The floor                                    |
|------------|----------------------------------|----------------------------------------------|
| Pass 1     | Draw the training events.        | Sum the waveforms for the templates.         |
| In between | Train the classifiers.           | Measure the noise, and design the filters.   |
| Pass 2     | Score every event.               | Find the events, and compute their log odds. |
| Afterwards |                                  | Classify those events.                       |

The events of hundreds of units do not fit in memory together, so each unit's events wait in a temporary file.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from .._signal.sampling import Chunk, split_into_chunks
from .events import EventFinder, TrueUnit
from .floor.classify import classify_events
from .floor.events import FloorEventFinder
from .floor.templates import FoldSums, TemplateEstimator, UnitTemplate
from .locate import Location
from .model.classifier import ModelOptions
from .model.cross_validation import TrainedHalves
from .model.error_rates import Decisions
from .scoring import BlockScores, ScoreCollector, Scorer, UnitScores
from .traces import choose_block_size
from .training import TrainingSampler, train_unit, training_dtype
from .workers import Workers


@dataclass(frozen=True)
class Evaluation:
    """The result of the second pass. Both lists have an entry for each estimated unit."""

    beer: list[UnitScores]
    floor: list[Decisions]
    non_finite_channels: set[int]


def evaluate_units(
    finder: EventFinder, locations: Sequence[Location], chosen: Sequence[int], options: ModelOptions, workers: Workers
) -> Evaluation:
    """Run both passes. ``locations`` has all known units, and ``chosen`` has the indices of the finder's units."""
    trained, templates = _run_training_pass(finder, locations, options, workers)
    workers.announce("designing the matched filters")
    floor_finder = FloorEventFinder(
        finder.reader, locations, templates, chosen, tolerance=finder.tolerance, seed=options.seed
    )
    return _run_scoring_pass(Scorer(finder, trained), floor_finder, options, workers)


def _run_training_pass(
    finder: EventFinder, locations: Sequence[Location], options: ModelOptions, workers: Workers
) -> tuple[list[TrainedHalves], list[UnitTemplate]]:
    """Return the classifiers of the finder's units, and the floor's templates of all units in ``locations``."""
    sampler = TrainingSampler(finder, options, workers)
    estimator = TemplateEstimator(finder.reader, locations, options.seed)
    with _event_files([training_dtype(unit) for unit in finder.units]) as files:
        sums: dict[int, FoldSums] = {}
        process = partial(_first_pass_block, sampler, estimator)
        for drawn, block_sums in workers.map(process, _blocks(finder), "drawing training events", percent=18):
            _append_to_files(files, drawn)
            for unit, more in block_sums:
                sums[unit] = sums[unit].plus(more) if unit in sums else more
        tasks = list(zip(finder.units, files, strict=True))
        trained = list(workers.map(partial(_train, options), tasks, "training the classifiers", percent=35))
    return trained, estimator.make_templates(sums)


def _run_scoring_pass(
    scorer: Scorer, floor_finder: FloorEventFinder, options: ModelOptions, workers: Workers
) -> Evaluation:
    units = scorer.finder.units
    collectors = [ScoreCollector(unit, trained) for unit, trained in zip(units, scorer.trained, strict=True)]
    non_finite_channels = set()
    with _event_files([floor_finder.event_dtype(filters) for filters in floor_finder.filters]) as files:
        process = partial(_second_pass_block, scorer, floor_finder)
        for scores, events, channels in workers.map(process, _blocks(scorer.finder), "scoring the events", percent=30):
            for collector, unit_scores in zip(collectors, scores, strict=True):
                collector.add(unit_scores)
            _append_to_files(files, events)
            non_finite_channels.update(channels.tolist())
        tasks = [(len(unit.spikes), file) for unit, file in zip(units, files, strict=True)]
        floors = list(workers.map(partial(_classify, options), tasks, "estimating the floor", percent=5))
    return Evaluation([collector.finish() for collector in collectors], floors, non_finite_channels)


def _blocks(finder: EventFinder) -> list[Chunk]:
    return split_into_chunks(finder.reader.recording, choose_block_size(finder.reader.recording))


def _first_pass_block(
    sampler: TrainingSampler, estimator: TemplateEstimator, chunk: Chunk
) -> tuple[list[np.ndarray], list[tuple[int, FoldSums]]]:
    block = sampler.finder.reader.read(chunk, max(sampler.finder.margin, estimator.margin))
    return sampler.draw(block), estimator.sum_block(block)


def _second_pass_block(
    scorer: Scorer, floor_finder: FloorEventFinder, chunk: Chunk
) -> tuple[list[BlockScores], list[np.ndarray], np.ndarray]:
    block = scorer.finder.reader.read(chunk, max(scorer.margin, floor_finder.margin))
    scores = scorer.score(block)  # This must come first, because the floor subtracts spikes from the block in place.
    return scores, floor_finder.find_events(block), block.non_finite_channels


@dataclass(frozen=True)
class _EventFile:
    path: Path
    dtype: np.dtype

    def load(self) -> np.ndarray:
        return np.fromfile(self.path, dtype=self.dtype)


@contextmanager
def _event_files(dtypes: Sequence[np.dtype]) -> Iterator[list[_EventFile]]:
    with TemporaryDirectory(prefix="adswtteo-beer-") as folder:
        yield [_EventFile(Path(folder, f"{index}.raw"), dtype) for index, dtype in enumerate(dtypes)]


def _append_to_files(files: Sequence[_EventFile], arrays: Sequence[np.ndarray]) -> None:
    for file, array in zip(files, arrays, strict=True):
        try:
            with file.path.open("ab") as stream:
                stream.write(array.view(np.uint8).data)
        except OSError as error:
            raise OSError(
                error.errno,
                f"BEER could not write its temporary file {file.path} ({error.strerror}). Free some space there, "
                "or set the environment variable TMPDIR to a folder on a larger disk.",
            ) from error


def _train(options: ModelOptions, task: tuple[TrueUnit, _EventFile]) -> TrainedHalves:
    unit, file = task
    return train_unit(unit, file.load(), options)


def _classify(options: ModelOptions, task: tuple[int, _EventFile]) -> Decisions:
    num_spikes, file = task
    return classify_events(file.load(), num_spikes, options)
