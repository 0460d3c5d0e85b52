"""A two-dimensional view of the events and the boundary, for the picture. No rate comes from it."""

from dataclasses import dataclass, replace

import numpy as np

from .classifier import Learner, fit_classifier

_MOST_POINTS_PER_CLASS = 1600
_ENOUGH_TO_TRAIN = 500  # true spikes, in two dimensions


@dataclass(frozen=True)
class Plane:
    """Held-out events in the plane that best parts the unit from the closest other events.

    The axes are in standard deviations of the training half's true spikes, whose own ellipsoid is thus a circle.
    """

    points: np.ndarray  # (events, 2)
    is_unit: np.ndarray
    is_accepted: np.ndarray  # by the classifier that sees all dimensions
    boundary: np.ndarray  # (3, 3): trained in this plane, it accepts where [1, x, y] @ boundary @ [1, x, y] > 0


def fit_plane(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float, learner: Learner
) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane's axes, shaped (features, 2), and the boundary that the training half gives in it."""
    axes = _parting_axes(features[~is_unit], int(is_unit.sum()))
    own = features[is_unit] @ axes
    variances, turned = np.linalg.eigh((own.T @ own + np.eye(2)) / (len(own) + 1))
    axes = axes @ (turned / np.sqrt(variances)) @ turned.T
    # Only the built-in classifiers have a quadric to draw.
    learner = learner if learner.is_builtin else replace(learner, classifier="logistic")
    step = int(is_unit.sum()) // _ENOUGH_TO_TRAIN + 1
    few = np.concatenate([np.flatnonzero(members)[::step] for members in (is_unit, ~is_unit)])
    return axes, fit_classifier(features[few] @ axes, is_unit[few], weights[few] * step, num_spikes, learner).quadric()


def view_in_plane(points: np.ndarray, is_unit: np.ndarray, is_accepted: np.ndarray, boundary: np.ndarray) -> Plane:
    """Keep an even spread of each class, so that a saved result stays small."""
    classes = [np.flatnonzero(is_unit), np.flatnonzero(~is_unit)]
    step = -(-max(map(len, classes)) // _MOST_POINTS_PER_CLASS) or 1
    shown = np.concatenate([members[::step] for members in classes])
    return Plane(points[shown].astype(np.float32), is_unit[shown], is_accepted[shown], boundary)


def _parting_axes(others: np.ndarray, num_own: int) -> np.ndarray:
    """The directions in which the other events nearest to the unit lie farthest from its centre."""
    closest = others[np.argsort(np.sum(others**2, axis=1))[: max(num_own, 20)]]
    directions = np.linalg.eigh(closest.T @ closest)[1][:, ::-1][:, :2]
    axes = np.zeros((others.shape[1], 2))
    axes[:, : directions.shape[1]] = directions
    return axes * np.where(closest.sum(axis=0) @ axes < 0, -1, 1)
