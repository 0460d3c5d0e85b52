"""Floor, step 5: decide which events to accept, with two-fold cross-validation.

A threshold on the log odds is optimal when the noise is Gaussian and all neighbours are known. Unknown neurons break
that model, so an ellipsoidal classifier replaces the threshold where it is clearly better on the training half.

An *error* is the mean of the miss rate and the false-discovery rate, so one wrong decision adds about
``1 / (2 * num_spikes)`` to it. The events are arrays of `FloorEventFinder.event_dtype`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..model.classifier import ModelOptions, fit_classifier
from ..model.cross_validation import MIN_SPIKES_PER_HALF
from ..model.error_rates import Decisions, error_rates
from ..model.features import fit_features
from ..packed_times import hash_to_uniform
from .events import MIN_LOG_ODDS

DecisionRule = Callable[[np.ndarray], np.ndarray]  # It maps events to a mask of the accepted ones.

_THRESHOLD_STEP = 0.125  # In log odds.
_THRESHOLD_PENALTY = 0.1  # The cost of a threshold, in wrong decisions, for each unit of log odds that it lies from 0.
_MAX_UNCERTAIN_LOG_ODDS = 10.0  # Only events with log odds closer to 0 than this have their labels smoothed.
_MIN_CALIBRATION_EVENTS = 10  # Of each class.
_MAX_TRAINING_EVENTS = 2000  # Of each class.
_EVENTS_PER_BATCH = 1 << 14


def classify_events(events: np.ndarray, num_spikes: int, options: ModelOptions) -> Decisions:
    """Learn a rule on each half of the events, and apply it to the other half."""
    spike_indices = events["spike_index"]
    is_unit, is_accepted = spike_indices >= 0, np.zeros(len(events), dtype=bool)
    num_undetected = num_spikes - is_unit.sum()
    is_first_half = hash_to_uniform(events["time"], 2 * options.seed + 1) < 0.5
    for is_training in (is_first_half, ~is_first_half):
        num_training_spikes = max(np.sum(is_unit & is_training) + num_undetected / 2, 1)
        rule = _learn_rule(events[is_training], num_training_spikes, options)
        held_out = np.flatnonzero(~is_training)
        for start in range(0, len(held_out), _EVENTS_PER_BATCH):
            batch = held_out[start : start + _EVENTS_PER_BATCH]
            is_accepted[batch] = rule(events[batch])
    accepted_spikes = np.unique(spike_indices[is_unit & is_accepted])
    false_times = events["time"][~is_unit & is_accepted]
    return Decisions.from_indices(num_spikes, spike_indices[is_unit], accepted_spikes, false_times)


def _learn_rule(events: np.ndarray, num_spikes: float, options: ModelOptions) -> DecisionRule:
    """Return the best threshold rule, or the ellipsoid if it is clearly better. ``num_spikes`` includes missed ones."""
    is_unit = events["spike_index"] >= 0
    threshold, threshold_error = _choose_threshold(events["log_odds"], is_unit, num_spikes)
    # The ellipsoid must reduce the error by 10%, plus one standard error, plus one wrong decision.
    error_to_beat = 0.9 * threshold_error - np.sqrt(threshold_error / (2 * num_spikes)) - 0.5 / num_spikes
    error_from_undetected = (1 - is_unit.sum() / num_spikes) / 2
    if is_unit.sum() >= MIN_SPIKES_PER_HALF and error_from_undetected < error_to_beat:
        ellipsoid_rule, ellipsoid_error = _fit_ellipsoid(events, num_spikes, options)
        if ellipsoid_error < error_to_beat:
            return ellipsoid_rule
    return lambda new_events: new_events["log_odds"] > threshold


def _choose_threshold(log_odds: np.ndarray, is_unit: np.ndarray, num_spikes: float) -> tuple[float, float]:
    """Return the best threshold on the log odds, and its error on these events."""
    thresholds = np.arange(MIN_LOG_ODDS, -MIN_LOG_ODDS, _THRESHOLD_STEP)
    bins = thresholds.searchsorted(log_odds)

    def errors_at_thresholds(probability_true: np.ndarray) -> np.ndarray:
        num_hits, num_false = (
            np.bincount(bins, weights, len(thresholds) + 1)[:0:-1].cumsum()[::-1]  # The sum above each threshold.
            for weights in (probability_true, 1 - probability_true)
        )
        return error_rates(num_hits, num_false, num_spikes)["error"]

    penalties = _THRESHOLD_PENALTY * np.abs(thresholds) / (2 * num_spikes)
    best = np.argmin(errors_at_thresholds(_smooth_labels(log_odds, is_unit)) + penalties)
    # The penalty keeps the threshold near 0, which may be just above the false events. Moving it halfway to the lowest
    # accepted true event loses no training spike, and leaves a margin for new false events.
    lowest_true = log_odds[is_unit & (log_odds > thresholds[best])].min(initial=-2 * MIN_LOG_ODDS)
    return float(thresholds[best] + lowest_true) / 2, float(errors_at_thresholds(is_unit.astype(float))[best])


def _smooth_labels(log_odds: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
    """Replace the labels of uncertain events by their probability of being true, from a logistic fit (Platt scaling).

    A small unit's error is almost the same over a wide range of thresholds, so single events would decide among them.
    """
    from sklearn.linear_model import LogisticRegression

    probabilities, is_uncertain = is_unit.astype(float), np.abs(log_odds) < _MAX_UNCERTAIN_LOG_ODDS
    if min(np.sum(is_uncertain & is_unit), np.sum(is_uncertain & ~is_unit)) >= _MIN_CALIBRATION_EVENTS:
        inputs = log_odds[is_uncertain, None].astype(float)
        calibration = LogisticRegression(C=100).fit(inputs, is_unit[is_uncertain])
        probabilities[is_uncertain] = calibration.predict_proba(inputs)[:, 1]
    return probabilities


def _fit_ellipsoid(events: np.ndarray, num_spikes: float, options: ModelOptions) -> tuple[DecisionRule, float]:
    """Train BEER's classifier on the clean waveforms and the log odds. Return its rule and cross-validated error."""
    is_unit = events["spike_index"] >= 0
    # A large class is subsampled: one event in every `weights` is drawn, and it is given that weight.
    weights = np.where(is_unit, is_unit.sum(), (~is_unit).sum()) // _MAX_TRAINING_EVENTS + 1
    is_drawn = hash_to_uniform(events["time"], 2 * options.seed) * weights < 1
    events, is_unit, weights = events[is_drawn], is_unit[is_drawn], weights[is_drawn].astype(float)
    waveforms = events["waveform"].astype(np.float32)
    feature_map = fit_features(waveforms, is_unit, options.n_components, options.max_features)
    true_amplitudes = _amplitude_scale(events["log_odds"][is_unit])

    def features_of(some_events: np.ndarray) -> np.ndarray:
        amplitudes = _amplitude_scale(some_events["log_odds"])
        standardised = (amplitudes - true_amplitudes.mean()) / max(true_amplitudes.std(), 1)
        return np.column_stack([feature_map(some_events["waveform"].astype(np.float32)), standardised])

    logistic = replace(options, classifier="logistic")
    classifier = fit_classifier(features_of(events), is_unit, weights, num_spikes, logistic)
    return lambda new_events: classifier(features_of(new_events)) > 0, classifier.training_error


def _amplitude_scale(log_odds: np.ndarray) -> np.ndarray:
    """Log odds grow with the amplitude squared. Their square root is closer to Gaussian, as an ellipsoid needs."""
    return np.sqrt(2 * (log_odds - MIN_LOG_ODDS))
