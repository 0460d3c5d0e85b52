"""The floor of each unit: its clean events, found in one pass, and classified by the half that did not see them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.units import ms_to_samples
from ..._signal.sampling import Chunk, segment_lengths
from ..locate import Location, subtractor_of
from ..model.classifier import Learner, fit_classifier
from ..model.cross_validation import FEWEST_PER_HALF
from ..model.error_rates import Decisions, error_rates
from ..model.features import fit_features
from ..model.logistic import fit_logistic
from ..packed_times import random_by_time
from ..subtraction import Subtractor
from ..traces import (
    Reader,
    append_to_files,
    choose_block_size,
    cut_into_blocks,
    run_over_chunks,
    run_over_items,
    temporary_files,
)
from .events import HOPELESS, FloorRules, find_events
from .filters import Reach, design_filters, measure_noise
from .templates import measure_templates

_SEARCH_MS = 0.4  # at most; the filter's peak is about this wide
_JITTER_MS = 0.04  # by which noise moves that peak
_SUMMARY_MS, _SUMMARY_COEFFICIENTS = (0.5, 1.0), 12  # cosines up to 4 kHz
_ODDS_STEP, _DOUBTFUL = 0.125, 10.0  # in log odds
_FEWEST_TO_CALIBRATE = 10  # doubtful events of each class
_EVENTS_PER_LOG_ODDS = 0.1  # that a threshold must gain to leave even odds
_MOST_TRAINING_EVENTS = 2000  # of each class
_BATCH = 1 << 14  # events


def estimate_floors(
    reader: Reader,
    locations: list[Location],
    units: Sequence[int],
    tolerance: int,
    learner: Learner,
    job_kwargs: dict[str, Any],
) -> list[Decisions]:
    """Judge the chosen ``units`` among ``locations``, which are all that is known of the recording."""
    recording, rate = reader.recording, reader.recording.sampling_frequency
    reader = reader.select([location.template_channels for location in locations])
    templates = measure_templates(subtractor_of(reader, locations), locations, learner.seed, job_kwargs)
    subtractor = Subtractor(
        reader, [one.spikes for one in locations], [(one.channels, one.means[-1]) for one in templates]
    )
    noise = measure_noise(subtractor)
    reach = Reach(max(min(tolerance, ms_to_samples(_SEARCH_MS, rate)), 1), max(ms_to_samples(_JITTER_MS, rate), 1))
    filters = [
        design_filters(subtractor, templates, noise, reach, unit, len(locations[unit].waveform_channels))
        for unit in units
    ]
    rules = FloorRules(subtractor, filters, list(units), reach, _summary(subtractor), learner.seed)

    # Fits of overlapping spikes depend a little on where a block ends, so the blocks do not follow job_kwargs.
    segments = [Chunk(index, 0, length) for index, length in enumerate(segment_lengths(recording))]
    blocks, verdicts = cut_into_blocks(segments, choose_block_size(recording)), list[Decisions]()
    with temporary_files(len(units)) as paths:
        store = partial(append_to_files, paths)
        run_over_chunks(recording, partial(find_events, rules), store, "find clean events", job_kwargs, blocks)
        items = [
            (path, rules.record_dtype(own), len(locations[unit].spikes))
            for path, own, unit in zip(paths, filters, units, strict=True)
        ]
        job = partial(_classify, replace(learner, classifier="logistic"))
        run_over_items(recording, job, items, verdicts.append, "classify clean events", job_kwargs)
    return verdicts


def _summary(subtractor: Subtractor) -> np.ndarray:
    """Slow cosines over the middle of a template, which keep an event's shape in a tenth of the space."""
    from scipy.fft import dct

    before, after = (ms_to_samples(span_ms, subtractor.recording.sampling_frequency) for span_ms in _SUMMARY_MS)
    cosines = dct(np.eye(before + max(after, 1), dtype=np.float32), norm="ortho")[:, :_SUMMARY_COEFFICIENTS]
    return np.pad(cosines, [(subtractor.before - before, subtractor.after - max(after, 1)), (0, 0)])


def _classify(learner: Learner, item: tuple[Path, np.dtype, int]) -> Decisions:
    path, dtype, num_spikes = item
    records = np.fromfile(path, dtype=dtype)
    is_unit, is_accepted = records["spike_index"] >= 0, np.zeros(len(records), dtype=bool)
    is_first_half = random_by_time(records["time"], 2 * learner.seed + 1) < 0.5
    for is_training in (is_first_half, ~is_first_half):
        # The half's share of the true spikes, the undetected included.
        own_spikes = np.sum(is_unit & is_training) + (num_spikes - is_unit.sum()) / 2
        accept, held_out = _train(records[is_training], max(own_spikes, 1), learner), np.flatnonzero(~is_training)
        for start in range(0, len(held_out), _BATCH):
            is_accepted[held_out[start : start + _BATCH]] = accept(records[held_out[start : start + _BATCH]])
    indices = records["spike_index"]
    hits = np.unique(indices[is_unit & is_accepted])
    return Decisions.of(num_spikes, indices[is_unit], hits, records["time"][~is_unit & is_accepted])


def _train(records: np.ndarray, num_spikes: float, learner: Learner) -> Callable[[np.ndarray], np.ndarray]:
    """Return what accepts events: a threshold on the odds, unless an ellipsoid does clearly better.

    Nothing beats the odds where noise is Gaussian and all neighbours are known. Unknown cells need the ellipsoid.
    """
    is_unit = records["spike_index"] >= 0
    threshold, error = _best_threshold(records["log_odds"], is_unit, num_spikes)
    to_beat = 0.9 * error - np.sqrt(error / (2 * num_spikes)) - 0.5 / num_spikes  # less a standard error and a spike
    if is_unit.sum() >= FEWEST_PER_HALF and to_beat > (1 - is_unit.sum() / num_spikes) / 2:
        steps = np.where(is_unit, is_unit.sum(), (~is_unit).sum()) // _MOST_TRAINING_EVENTS + 1
        is_drawn = random_by_time(records["time"], 2 * learner.seed) * steps < 1
        drawn, labels = records[is_drawn], is_unit[is_drawn]
        feature_map = fit_features(
            drawn["waveform"].astype(np.float32), labels, learner.n_components, learner.max_features
        )
        own_sizes = _as_size(drawn["log_odds"][labels])

        def features(events: np.ndarray) -> np.ndarray:
            sizes = (_as_size(events["log_odds"]) - own_sizes.mean()) / max(own_sizes.std(), 1)
            return np.column_stack([feature_map(events["waveform"].astype(np.float32)), sizes])

        classifier = fit_classifier(features(drawn), labels, steps[is_drawn].astype(float), num_spikes, learner)
        if classifier.training_error < to_beat:
            return lambda events: classifier(features(events)) > 0
    return lambda events: events["log_odds"] > threshold


def _as_size(log_odds: np.ndarray) -> np.ndarray:
    """Odds grow with the square of a spike's size, and an ellipsoid suits the size itself."""
    return np.sqrt(2 * (log_odds - HOPELESS))


def _best_threshold(log_odds: np.ndarray, is_unit: np.ndarray, num_spikes: float) -> tuple[float, float]:
    """Return the threshold and its error."""
    # A small unit's error hardly changes over a wide range of thresholds, and single events would decide among them.
    # So doubtful events count by their fitted chance of being true, not by their label.
    chances, is_doubtful = is_unit.astype(float), np.abs(log_odds) < _DOUBTFUL
    if min(np.sum(is_doubtful & is_unit), np.sum(is_doubtful & ~is_unit)) >= _FEWEST_TO_CALIBRATE:
        terms = np.vander(log_odds[is_doubtful], 2).astype(np.float32)
        line = fit_logistic(terms, is_unit[is_doubtful], np.ones(len(terms), "f4"), np.full(2, 0.01), np.zeros(2))
        chances[is_doubtful] = (1 + np.tanh(terms @ line / 2)) / 2
    edges = np.arange(HOPELESS, -HOPELESS, _ODDS_STEP)
    bins = edges.searchsorted(log_odds)
    num_hits, num_false, num_true, num_other = (
        np.bincount(bins, weights, len(edges) + 1)[:0:-1].cumsum()[::-1]
        for weights in (chances, 1 - chances, is_unit, ~is_unit)
    )
    costs = error_rates(num_hits, num_false, num_spikes)["error"]
    best = np.argmin(costs + _EVENTS_PER_LOG_ODDS * np.abs(edges) / (2 * num_spikes))
    # Where the classes part, false events have the longer tail, so the threshold moves to the middle of the gap.
    lowest_true = log_odds[is_unit & (log_odds > edges[best])].min(initial=-2 * HOPELESS)
    error = error_rates(num_true[best], num_other[best], num_spikes)["error"]
    return float(edges[best] + lowest_true) / 2, float(error)
