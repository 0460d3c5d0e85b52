"""Training on each half of a unit's events, and scoring every event by the half that never saw it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .classifier import Classifier, Learner, fit_classifier
from .features import FeatureMap, fit_features
from .projection import Plane, fit_plane, view_in_plane

FEWEST_SPIKES = 10  # for an estimate from a recording
FEWEST_PER_HALF = 2  # detected spikes; fewer have no covariance
_POINTS_OF_THE_CURVE = 80  # per class


@dataclass(frozen=True)
class TrainingEvents:
    """Labelled events, each of which stands for ``weights`` events of its half (0 or 1)."""

    waveforms: np.ndarray  # (events, channels, samples)
    is_unit: np.ndarray
    halves: np.ndarray
    weights: np.ndarray

    def can_train(self) -> bool:
        return np.bincount(self.halves[self.is_unit], minlength=2).min() >= FEWEST_PER_HALF


@dataclass(frozen=True)
class TrainedHalves:
    """What each half taught, and the thresholds at which the curve is taken. They rise, and one of them is 0."""

    feature_maps: list[FeatureMap]
    classifiers: list[Classifier]
    thresholds: np.ndarray

    def count_accepted(self, waveforms: Sequence[np.ndarray], is_unit: Sequence[np.ndarray]) -> np.ndarray:
        """Count the false and the true events above each threshold, given both arrays for each half.

        The counts are shaped (2, thresholds), and those of several batches add up.
        """
        labels = np.concatenate(is_unit)
        scores = np.zeros(len(labels))
        if self.classifiers:
            scores = np.concatenate(
                [self.classifiers[1 - half](self.feature_maps[1 - half](waveforms[half])) for half in (0, 1)]
            )
        classes = (np.sort(scores[~labels]), np.sort(scores[labels]))
        return np.array([len(one) - np.searchsorted(one, self.thresholds, side="right") for one in classes])


# For a unit that cannot be trained on: it counts the events and accepts none.
UNTRAINED = TrainedHalves([], [], np.array([-np.inf, 0.0, np.inf]))


def deal_into_halves(count: int, rng: np.random.Generator) -> np.ndarray:
    """Deal at random, in equal numbers. Dealing in turn would put the second spike of every doublet in one half."""
    return (rng.permutation(count) % 2).astype(np.int8)


def train_halves(events: TrainingEvents, spikes_per_half: np.ndarray, learner: Learner) -> tuple[TrainedHalves, Plane]:
    """Fit everything once per half. ``spikes_per_half`` counts each half's own undetected spikes too."""
    feature_maps, classifiers, quantiles = [], [], [np.array([-np.inf, 0.0, np.inf])]
    # Denser towards the ends, where the two classes meet.
    levels = (1 - np.cos(np.linspace(0, np.pi, _POINTS_OF_THE_CURVE // 2))) / 2
    for half in (0, 1):
        own = events.halves == half
        waveforms, is_unit, weights = events.waveforms[own], events.is_unit[own], events.weights[own]
        feature_maps.append(fit_features(waveforms, is_unit, learner.n_components, learner.max_features))
        features = feature_maps[half](waveforms)
        classifiers.append(fit_classifier(features, is_unit, weights, spikes_per_half[half], learner))
        scores = classifiers[half](features)
        quantiles += [np.quantile(one, levels) for one in (scores[is_unit], scores[~is_unit]) if len(one)]
        quantiles.append(np.linspace(scores.min(), scores.max(), _POINTS_OF_THE_CURVE // 2))

    axes, boundary = fit_plane(features, is_unit, weights, spikes_per_half[1], learner)
    held_out = feature_maps[1](events.waveforms[~own])
    plane = view_in_plane(held_out @ axes, events.is_unit[~own], classifiers[1](held_out) > 0, boundary)
    return TrainedHalves(feature_maps, classifiers, np.unique(np.concatenate(quantiles))), plane
