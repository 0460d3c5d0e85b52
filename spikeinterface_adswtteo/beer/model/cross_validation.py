"""Two-fold cross-validation: train on each half of a unit's events, and score every event with the other half."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .classifier import Classifier, ModelOptions, fit_classifier
from .features import FeatureMap, fit_features
from .projection import Plane, fit_plane, sample_plane

MIN_SPIKES = 10  # A unit with fewer true spikes gets no estimate.
MIN_SPIKES_PER_HALF = 2  # Fewer detected spikes have no covariance.
_NUM_CURVE_QUANTILES = 40  # For each class and half.
_AUGMENTED_WEIGHT = 100  # All augmented spikes together add the weight of this many real spikes.
_TYPICAL_QUANTILE = 0.25


@dataclass(frozen=True)
class TrainingEvents:
    """Labelled waveforms. Each array but the first is shaped (events,)."""

    waveforms: np.ndarray  # (events, channels, samples)
    is_unit: np.ndarray
    halves: np.ndarray  # 0 or 1
    weights: np.ndarray  # The number of events that each one stands for.
    is_background: np.ndarray  # Such a waveform is not an event. It was cut between true spikes, for augmentation.

    def can_train(self) -> bool:
        return np.bincount(self.halves[self.is_unit], minlength=2).min() >= MIN_SPIKES_PER_HALF


class HalfModel(NamedTuple):
    """Everything that is fitted on one half."""

    feature_map: FeatureMap
    classifier: Classifier

    def score(self, waveforms: np.ndarray) -> np.ndarray:
        return self.classifier(self.feature_map(waveforms))


@dataclass(frozen=True)
class TrainedHalves:
    """The models of both halves, and the score thresholds at which the curve is evaluated."""

    models: list[HalfModel]
    thresholds: np.ndarray  # They increase from -inf to inf, and one of them is 0.
    typical_scores: tuple[float, float] = (np.inf, np.inf)  # The lower quartile of each half's true events.
    training_counts: tuple[float, float] | None = None  # The true and false events that their own half accepts.
    plane: Plane | None = None

    def score(self, waveforms: np.ndarray, half: int) -> np.ndarray:
        """Score events of one half with the model of the other half. Events above 0 are accepted."""
        return self.models[1 - half].score(waveforms) if self.models else np.zeros(len(waveforms))

    def is_typical(self, scores: np.ndarray, halves: np.ndarray) -> np.ndarray:
        """Return a mask of the events that score as high as most true events, whatever the operating point."""
        return scores >= np.take(self.typical_scores, halves)

    def count_accepted(self, scores: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
        """Count the false and the true events above each threshold, shaped (2, thresholds)."""
        classes = (np.sort(scores[~is_unit]), np.sort(scores[is_unit]))
        return np.array([len(members) - members.searchsorted(self.thresholds, side="right") for members in classes])


# This stands in for a unit that cannot be trained on. It counts the events, and accepts none.
UNTRAINED = TrainedHalves([], np.array([-np.inf, 0.0, np.inf]))


def train_halves(events: TrainingEvents, spikes_per_half: np.ndarray, options: ModelOptions) -> TrainedHalves:
    """Fit a model on each half. ``spikes_per_half`` counts each half's undetected spikes too."""
    models, thresholds, training_counts = [], [UNTRAINED.thresholds], np.zeros(2)
    in_half = [(events.halves == half) & ~events.is_background for half in (0, 1)]
    for half in (0, 1):
        model, features = _fit_half(events, half, spikes_per_half[half], options)
        is_unit, weights = events.is_unit[in_half[half]], events.weights[in_half[half]]
        scores = model.classifier(features)
        models.append(model)
        thresholds += _curve_thresholds(scores, is_unit)
        training_counts += [weights[is_unit & (scores > 0)].sum(), weights[~is_unit & (scores > 0)].sum()]

    # The picture shows the events of half 0 under the model of half 1, which the loop has just fitted.
    axes, boundary = fit_plane(features, is_unit, weights, spikes_per_half[1], options)
    held_out = model.feature_map(events.waveforms[in_half[0]])
    held_out_scores, held_out_is_unit = model.classifier(held_out), events.is_unit[in_half[0]]
    true_scores = held_out_scores[held_out_is_unit], models[0].score(events.waveforms[in_half[1] & events.is_unit])
    first_typical, second_typical = (float(np.quantile(scores, _TYPICAL_QUANTILE)) for scores in true_scores)
    return TrainedHalves(
        models=models,
        thresholds=np.unique(np.concatenate(thresholds)),
        typical_scores=(first_typical, second_typical),
        training_counts=(training_counts[0], training_counts[1]),
        plane=sample_plane(held_out @ axes, held_out_is_unit, held_out_scores > 0, boundary),
    )


def _fit_half(
    events: TrainingEvents, half: int, num_spikes: float, options: ModelOptions
) -> tuple[HalfModel, np.ndarray]:
    """Return the model of one half, and the features of that half's events.

    A few dozen spikes do not show everything that noise and collisions can do to a waveform. The training set is
    therefore augmented: the mean spike is added to each background. The augmented spikes are never scored.
    """
    in_half = events.halves == half
    waveforms, is_background = events.waveforms[in_half], events.is_background[in_half]
    is_real_spike, weights = events.is_unit[in_half], events.weights[in_half]
    waveforms[is_background] += waveforms[is_real_spike].mean(axis=0)
    is_unit = is_real_spike | is_background

    # Real and augmented spikes share little more than the real ones' weight, so that the balance of the classes holds.
    spike_weight, real_weight = weights[is_real_spike].mean(), weights[is_real_spike].sum()
    total_weight = real_weight + min(is_background.sum(), _AUGMENTED_WEIGHT) * spike_weight
    weights[is_background] = spike_weight
    weights[is_unit] *= total_weight / weights[is_unit].sum()

    feature_map = fit_features(waveforms, is_unit, options.n_components, options.max_features)
    features = feature_map(waveforms)
    classifier = fit_classifier(features, is_unit, weights, num_spikes * total_weight / real_weight, options)
    return HalfModel(feature_map, classifier), features[~is_background]


def _curve_thresholds(scores: np.ndarray, is_unit: np.ndarray) -> list[np.ndarray]:
    """Return evenly spaced scores, and quantiles of each class that are denser in the tails, where the classes meet."""
    levels = (1 - np.cos(np.linspace(0, np.pi, _NUM_CURVE_QUANTILES))) / 2
    quantiles = [np.quantile(members, levels) for members in (scores[is_unit], scores[~is_unit]) if len(members)]
    return [*quantiles, np.linspace(scores.min(), scores.max(), _NUM_CURVE_QUANTILES)]
