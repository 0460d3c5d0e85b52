"""Training on each half of a unit's events, and scoring every event by the half that never saw it."""

from dataclasses import dataclass

import numpy as np

from .classifier import Classifier, Learner, fit_classifier
from .features import FeatureMap, fit_features
from .projection import Plane, fit_plane, view_in_plane

FEWEST_SPIKES = 10  # for an estimate from a recording
FEWEST_PER_HALF = 2  # detected spikes; fewer have no covariance
_POINTS_OF_THE_CURVE = 80  # per class
_WEIGHT_OF_MADE_UP = 100  # in real spikes


@dataclass(frozen=True)
class TrainingEvents:
    """Labelled events, each of which stands for ``weights`` events of its half (0 or 1)."""

    waveforms: np.ndarray  # (events, channels, samples)
    is_unit: np.ndarray
    halves: np.ndarray
    weights: np.ndarray
    backgrounds: np.ndarray | None = None  # (halves, stretches, channels, samples), from between the true spikes

    def can_train(self) -> bool:
        return np.bincount(self.halves[self.is_unit], minlength=2).min() >= FEWEST_PER_HALF


@dataclass(frozen=True)
class TrainedHalves:
    """What each half taught, and the thresholds at which the curve is taken. They rise, and one of them is 0."""

    feature_maps: list[FeatureMap]
    classifiers: list[Classifier]
    thresholds: np.ndarray
    training_counts: tuple[float, float] | None = None  # true and false events that their own half accepts
    plane: Plane | None = None

    def score(self, waveforms: np.ndarray, half: int) -> np.ndarray:
        """Score events of one half by what the other taught. Those above 0 are accepted."""
        if not self.classifiers:
            return np.zeros(len(waveforms))
        return self.classifiers[1 - half](self.feature_maps[1 - half](waveforms))

    def count_accepted(self, scores: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
        """Count the false and the true events above each threshold, shaped (2, thresholds). Batches add up."""
        classes = (np.sort(scores[~is_unit]), np.sort(scores[is_unit]))
        return np.array([len(one) - np.searchsorted(one, self.thresholds, side="right") for one in classes])


# For a unit that cannot be trained on: it counts the events and accepts none.
UNTRAINED = TrainedHalves([], [], np.array([-np.inf, 0.0, np.inf]))


def train_halves(events: TrainingEvents, spikes_per_half: np.ndarray, learner: Learner) -> TrainedHalves:
    """Fit everything once per half. ``spikes_per_half`` counts each half's own undetected spikes too."""
    feature_maps, classifiers, quantiles, counts = [], [], [UNTRAINED.thresholds], np.zeros(2)
    # Denser towards the ends, where the two classes meet.
    levels = (1 - np.cos(np.linspace(0, np.pi, _POINTS_OF_THE_CURVE // 2))) / 2
    for half in (0, 1):
        own = events.halves == half
        waveforms, is_unit, weights = events.waveforms[own], events.is_unit[own], events.weights[own]
        backgrounds = waveforms[:0] if events.backgrounds is None else events.backgrounds[half]
        feature_map, features, classifier = _train(
            waveforms, is_unit, weights, backgrounds, spikes_per_half[half], learner
        )
        feature_maps.append(feature_map)
        classifiers.append(classifier)
        scores = classifier(features)
        counts += [weights[is_unit & (scores > 0)].sum(), weights[~is_unit & (scores > 0)].sum()]
        quantiles += [np.quantile(one, levels) for one in (scores[is_unit], scores[~is_unit]) if len(one)]
        quantiles.append(np.linspace(scores.min(), scores.max(), _POINTS_OF_THE_CURVE // 2))

    axes, boundary = fit_plane(features, is_unit, weights, spikes_per_half[1], learner)
    held_out = feature_map(events.waveforms[~own])
    plane = view_in_plane(held_out @ axes, events.is_unit[~own], classifier(held_out) > 0, boundary)
    return TrainedHalves(feature_maps, classifiers, np.unique(np.concatenate(quantiles)), (counts[0], counts[1]), plane)


def _train(
    waveforms: np.ndarray,
    is_unit: np.ndarray,
    weights: np.ndarray,
    backgrounds: np.ndarray,
    num_spikes: float,
    learner: Learner,
) -> tuple[FeatureMap, np.ndarray, Classifier]:
    """Return the feature map, the events' features and the classifier of one half.

    A few dozen spikes do not show all that noise and collisions can do to a waveform. Their mean, laid on stretches of
    the background, does: these made-up spikes train beside the real ones, and are never scored.
    """
    num_real, num_made_up = len(waveforms), len(backgrounds)
    spike_weight, detected = weights[is_unit].mean(), weights[is_unit].sum()
    waveforms = np.concatenate([waveforms, backgrounds + waveforms[is_unit].mean(axis=0)])
    is_unit = np.append(is_unit, np.ones(num_made_up, dtype=bool))
    weights = np.append(weights, np.full(num_made_up, spike_weight))
    feature_map = fit_features(waveforms, is_unit, learner.n_components, learner.max_features)
    features = feature_map(waveforms)
    # All true spikes share the weight of the real ones and a few more, so that the operating point suits the rate.
    total = detected + min(num_made_up, _WEIGHT_OF_MADE_UP) * spike_weight
    weights[is_unit] *= total / weights[is_unit].sum()
    classifier = fit_classifier(features, is_unit, weights, num_spikes * total / detected, learner)
    return feature_map, features[:num_real], classifier
