"""A two-dimensional view of the events and of the boundary, for the plots. No error rate comes from it."""

from dataclasses import dataclass, replace

import numpy as np

from .classifier import ModelOptions, fit_classifier

_MAX_POINTS_PER_CLASS = 1600
_MAX_TRAINING_SPIKES = 500  # Two dimensions need no more.


@dataclass(frozen=True)
class Plane:
    """Held-out events in the plane that best separates the unit from the closest false events.

    The axes are in standard deviations of the training half's true spikes, so their covariance ellipse is a circle.
    """

    points: np.ndarray  # (events, 2)
    is_unit: np.ndarray
    is_accepted: np.ndarray  # This is the decision of the classifier that sees all dimensions.
    boundary: np.ndarray  # (3, 3): trained in this plane, it accepts where [1, x, y] @ boundary @ [1, x, y] > 0


def fit_plane(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float, options: ModelOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane's axes, shaped (features, 2), and the boundary that the training half gives in that plane."""
    axes = _separating_axes(features[~is_unit], int(is_unit.sum()))
    spikes = features[is_unit] @ axes
    variances, rotation = np.linalg.eigh((spikes.T @ spikes + np.eye(2)) / (len(spikes) + 1))
    axes = axes @ (rotation / np.sqrt(variances)) @ rotation.T
    # Only the built-in classifiers have a quadric to draw.
    options = options if options.is_builtin else replace(options, classifier="logistic")
    step = int(is_unit.sum()) // _MAX_TRAINING_SPIKES + 1
    used = _every_nth_of_each_class(is_unit, step)
    classifier = fit_classifier(features[used] @ axes, is_unit[used], weights[used] * step, num_spikes, options)
    return axes, classifier.quadric()


def sample_plane(points: np.ndarray, is_unit: np.ndarray, is_accepted: np.ndarray, boundary: np.ndarray) -> Plane:
    """Keep an evenly spaced sample of each class, so that a saved result stays small."""
    step = int(np.ceil(max(is_unit.sum(), (~is_unit).sum(), 1) / _MAX_POINTS_PER_CLASS))
    shown = _every_nth_of_each_class(is_unit, step)
    return Plane(points[shown].astype(np.float32), is_unit[shown], is_accepted[shown], boundary)


def _every_nth_of_each_class(is_unit: np.ndarray, step: int) -> np.ndarray:
    return np.concatenate([np.flatnonzero(members)[::step] for members in (is_unit, ~is_unit)])


def _separating_axes(false_features: np.ndarray, num_true_events: int) -> np.ndarray:
    """Return the two directions in which the closest false events lie furthest from the unit's mean, the origin."""
    closest = false_features[np.argsort(np.sum(false_features**2, axis=1))[: max(num_true_events, 20)]]
    directions = np.linalg.eigh(closest.T @ closest)[1][:, ::-1][:, :2]
    axes = np.zeros((false_features.shape[1], 2))
    axes[:, : directions.shape[1]] = directions
    return axes * np.where(closest.sum(axis=0) @ axes < 0, -1, 1)
