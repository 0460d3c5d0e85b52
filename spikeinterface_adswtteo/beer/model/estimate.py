"""One unit's estimate: train on each half of its events, and score every event with the other half."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..._core.checks import check_integer
from ..trains import LOST_UNIT_ERROR, error_rates, safe_ratio
from .classifier import Classifier, FeatureMap, ModelOptions, assign_stratified_folds, fit_classifier, fit_features

DEFAULT_MAX_FEATURES = 20
MIN_SPIKES = 10  # A unit with fewer true spikes gets no estimate.
MIN_SPIKES_PER_HALF = 2  # Fewer detected spikes have no covariance.
_NUM_CURVE_QUANTILES = 40  # For each class and half.
_AUGMENTED_WEIGHT = 100  # All augmented spikes together add the weight of this many real spikes.
_TYPICAL_QUANTILE = 0.25
# The weights of the held-out and the training counts in the interval's lower end. benchmarks/beer_samples.py measures
# the coverage that they give.
_INTERVAL_WEIGHTS = (1, 4)
_Z_95 = 1.959964
_MAX_PLANE_POINTS = 1600  # A result keeps this many events of each class, for the plots.


@dataclass(frozen=True)
class Plane:
    """Held-out events in the plane that best separates the unit from the closest false events.

    The axes are in standard deviations of the training half's true spikes, so their covariance ellipse is a circle.
    The plane serves only the plots, and no error rate comes from it.
    """

    points: np.ndarray  # (events, 2)
    is_unit: np.ndarray
    is_accepted: np.ndarray  # This is the decision of the classifier that sees all dimensions.
    boundary: np.ndarray  # (3, 3): trained in this plane, it accepts where [1, x, y] @ boundary @ [1, x, y] > 0


@dataclass(repr=False)
class BeerEstimate:
    """The cross-validated error rates of one unit, and the counts behind them. Rates lie between 0 and 1.

    Attributes
    ----------
    error : float
        The mean of ``miss_rate`` and ``false_discovery_rate``.
    error_interval : tuple of float
        A 95% interval for the ``error`` that a much longer recording would give.
    miss_rate : float
        The share of the true spikes that were not accepted, including those that were not detected.
    false_discovery_rate : float
        The share of the accepted events that are false.
    accuracy : float
        The hits, divided by the sum of hits, misses and false discoveries.
    detection_miss_rate : float
        The share of the true spikes that gave no event.
    num_spikes : int
        The number of true spikes.
    num_events : int
        The number of events, true and false.
    num_detected : int
        The number of true spikes that gave an event.
    num_hits : int
        The number of true events that were accepted.
    num_false_discoveries : int
        The number of false events that were accepted.
    curve : pandas.DataFrame
        The rates at every operating point.
    """

    num_spikes: int
    _thresholds: np.ndarray  # They increase from -inf to inf. The trained operating point is 0.
    _accepted: np.ndarray  # (2, thresholds): false and true events with a score above the threshold
    _plane: Plane | None = None
    _training_counts: tuple[float, float] | None = None  # The true and false events that their own half accepts.
    error: float = field(init=False)
    miss_rate: float = field(init=False)
    false_discovery_rate: float = field(init=False)
    accuracy: float = field(init=False)
    detection_miss_rate: float = field(init=False)
    num_events: int = field(init=False)
    num_detected: int = field(init=False)
    num_hits: int = field(init=False)
    num_false_discoveries: int = field(init=False)

    def __post_init__(self) -> None:
        self.num_events, self.num_detected = int(self._accepted[:, 0].sum()), int(self._accepted[1, 0])
        num_false, num_hits = self._accepted[:, np.searchsorted(self._thresholds, 0.0)].tolist()
        # Any sorter can accept nothing, so a boundary that does worse than that is not the best one.
        if error_rates(num_hits, num_false, self.num_spikes)["error"] > LOST_UNIT_ERROR:
            num_hits = num_false = 0
        self.num_hits, self.num_false_discoveries = num_hits, num_false
        rates = error_rates(num_hits, num_false, self.num_spikes)
        self.error, self.accuracy = float(rates["error"]), float(rates["accuracy"])
        self.miss_rate, self.false_discovery_rate = float(rates["miss_rate"]), float(rates["false_discovery_rate"])
        self.detection_miss_rate = float(safe_ratio(self.num_spikes - self.num_detected, self.num_spikes))

    @property
    def error_interval(self) -> tuple[float, float]:
        held_out_counts = self.num_hits, self.num_false_discoveries
        low, high = error_interval(*held_out_counts, self.num_spikes)
        if self._training_counts is None:
            return low, high
        # The error after unlimited training lies between the held-out error and the training error.
        num_hits, num_false = np.average([held_out_counts, self._training_counts], 0, _INTERVAL_WEIGHTS)
        return min(low, error_interval(min(num_hits, self.num_spikes), num_false, self.num_spikes)[0]), high

    @property
    def curve(self) -> pd.DataFrame:
        num_false, num_hits = self._accepted
        rates = error_rates(num_hits, num_false, self.num_spikes)
        roc = {"true_positive_rate": 1 - rates["miss_rate"], "false_positive_rate": safe_ratio(num_false, num_false[0])}
        return pd.DataFrame({"threshold": self._thresholds, **rates, **roc})

    def __repr__(self) -> str:
        return (
            f"BeerEstimate(error={self.error:.4f}, miss_rate={self.miss_rate:.4f}, "
            f"false_discovery_rate={self.false_discovery_rate:.4f}, num_spikes={self.num_spikes})"
        )


def error_interval(num_hits: float, num_false: float, num_spikes: int) -> tuple[float, float]:
    """Return a 95% interval for the error, by adding the margins of its two rates' Wilson intervals in quadrature."""
    counts, totals = np.array([[num_spikes - num_hits, num_false], [num_spikes, num_hits + num_false]])
    rates, pseudo_count = safe_ratio(counts, totals), _Z_95**2
    centres = (counts + pseudo_count / 2) / (totals + pseudo_count)
    radii = _Z_95 * np.sqrt(totals * rates * (1 - rates) + pseudo_count / 4) / (totals + pseudo_count)
    below, above = np.linalg.norm((centres + np.array([-radii, radii]) - rates) * (totals > 0), axis=1)
    return max(float(rates.sum() - below) / 2, 0.0), min(float(rates.sum() + above) / 2, 1.0)


def beer_from_waveforms(
    waveforms: ArrayLike,
    is_unit: ArrayLike,
    *,
    num_undetected: int = 0,
    n_components: int = 3,
    max_features: int = DEFAULT_MAX_FEATURES,
    classifier: Any = "logistic",
    seed: int = 0,
) -> BeerEstimate:
    """Estimate the lowest error that an ellipsoidal cluster boundary allows, from labelled waveforms.

    A classifier is trained on the principal components of half of the events, and on their pairwise products. It
    predicts the other half, and then the halves are swapped.

    Parameters
    ----------
    waveforms : array of shape (events, samples, channels)
        All events that a sorter would see, each cut at its own peak. Leaving out other neurons' events, or cutting the
        true spikes at their given times, makes the estimate too low.
    is_unit : bool array of shape (events,)
        Whether each event holds a true spike.
    num_undetected : int, default: 0
        The number of true spikes that gave no event. They count as misses.
    n_components : int, default: 3
        The number of principal components for each channel.
    max_features : int, default: 20
        If all channels together have more components than this, a second PCA reduces them. At most 100.
    classifier : {"logistic", "perceptron"} or scikit-learn classifier, default: "logistic"
        The classifier, which is given the features and their pairwise products. An instance is cloned, not changed.
    seed : int, default: 0
        The seed of the cross-validation, and of a classifier that has no seed of its own.

    Returns
    -------
    BeerEstimate
        It has ``error``, ``miss_rate``, ``false_discovery_rate``, ``accuracy``, ``error_interval``, the counts, and
        the ``curve`` over operating points.

    References
    ----------
    Harris, Henze, Csicsvari, Hirase and Buzsaki (2000), J Neurophysiol. Yger et al. (2018), eLife.

    Examples
    --------
    >>> import numpy as np
    >>> is_unit = np.arange(400) < 100
    >>> waveforms = np.random.default_rng(0).normal(size=(400, 20, 2))
    >>> waveforms[is_unit, 8:12, 0] -= 10
    >>> beer_from_waveforms(waveforms, is_unit, num_undetected=25).miss_rate
    0.2
    """
    options = ModelOptions(n_components, max_features, classifier, seed)
    num_undetected = check_integer("num_undetected", num_undetected, at_least=0)
    waveforms = _check_waveforms(waveforms).transpose(0, 2, 1).astype(np.float64, order="C")
    labels = _check_labels(is_unit, len(waveforms))

    halves = assign_stratified_folds(labels, 2, options.seed)
    spikes_per_half = np.bincount(halves[labels]) + num_undetected / 2
    events = TrainingEvents(waveforms, labels, halves, np.ones(len(labels)), is_background=np.zeros_like(labels))
    with threadpool_limits(1):  # More BLAS threads would only slow the small matrices down.
        trained = train_halves(events, spikes_per_half, options)
    accepted = sum(
        trained.count_accepted(trained.score(waveforms[halves == half], half), labels[halves == half])
        for half in (0, 1)
    )
    return make_estimate(int(labels.sum()) + num_undetected, trained, np.asarray(accepted))


def _check_waveforms(waveforms: ArrayLike) -> np.ndarray:
    array = np.asarray(waveforms)
    if array.ndim != 3 or 0 in array.shape[1:]:
        raise ValueError(
            f"waveforms must be shaped (events, samples, channels), got {array.shape}. "
            "For one channel, pass waveforms[:, :, None]."
        )
    if array.dtype.kind not in "iuf":
        raise ValueError(f"waveforms must hold real numbers, got {array.dtype}.")
    non_finite = np.flatnonzero(~np.isfinite(array).all(axis=(1, 2)))
    if len(non_finite):
        raise ValueError(
            f"{len(non_finite)} waveforms hold NaN or infinity. The first is event {non_finite[0]}. "
            "Leave them out, and count the true spikes among them in num_undetected."
        )
    return array


def _check_labels(is_unit: ArrayLike, num_events: int) -> np.ndarray:
    labels = np.asarray(is_unit)
    if labels.shape != (num_events,):
        raise ValueError(
            f"is_unit must have one label for each of the {num_events} events, got shape {labels.shape}. "
            "waveforms is read as (events, samples, channels)."
        )
    if labels.dtype.kind not in "biuf" or not np.isin(labels, (0, 1)).all():
        raise ValueError("is_unit must be True or False for each event. For several units, pass labels == unit_id.")
    if labels.sum() < 2 * MIN_SPIKES_PER_HALF:
        raise ValueError(f"is_unit marks {int(labels.sum())} events, and training needs {2 * MIN_SPIKES_PER_HALF}.")
    return labels.astype(bool)


class TrainingEvents(NamedTuple):
    """Labelled waveforms. Each array but the first is shaped (events,)."""

    waveforms: np.ndarray  # (events, channels, samples)
    is_unit: np.ndarray
    halves: np.ndarray  # 0 or 1
    weights: np.ndarray  # The number of events that each one stands for.
    is_background: np.ndarray  # Such a waveform is not an event. It was cut between true spikes, for augmentation.


class HalfModel(NamedTuple):
    """Everything that is fitted on one half."""

    feature_map: FeatureMap
    classifier: Classifier

    def score(self, waveforms: np.ndarray) -> np.ndarray:
        return self.classifier(self.feature_map(waveforms))


class TrainedHalves(NamedTuple):
    """The models of both halves, and the score thresholds at which the curve is evaluated."""

    models: list[HalfModel]
    thresholds: np.ndarray  # They increase from -inf to inf, and one of them is 0.
    typical_scores: tuple[float, float] = (np.inf, np.inf)  # The lower quartile of each half's true events.
    training_counts: tuple[float, float] | None = None  # The true and false events that their own half accepts.
    plane: Plane | None = None

    def score(self, waveforms: np.ndarray, half: int) -> np.ndarray:
        """Score events of one half with the model of the other half. Events above 0 are accepted."""
        return self.models[1 - half].score(waveforms) if self.models else np.zeros(len(waveforms))

    def count_accepted(self, scores: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
        """Count the false and the true events above each threshold, shaped (2, thresholds)."""
        classes = (np.sort(scores[~is_unit]), np.sort(scores[is_unit]))
        return np.array([len(members) - members.searchsorted(self.thresholds, side="right") for members in classes])


# This stands in for a unit that cannot be trained on. It counts the events, and accepts none.
UNTRAINED = TrainedHalves([], np.array([-np.inf, 0.0, np.inf]))


def make_estimate(num_spikes: int, trained: TrainedHalves, accepted: np.ndarray) -> BeerEstimate:
    return BeerEstimate(num_spikes, trained.thresholds, accepted, trained.plane, trained.training_counts)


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
    axes, boundary = _fit_plane(features, is_unit, weights, spikes_per_half[1], options)
    held_out = model.feature_map(events.waveforms[in_half[0]])
    held_out_scores, held_out_is_unit = model.classifier(held_out), events.is_unit[in_half[0]]
    true_scores = held_out_scores[held_out_is_unit], models[0].score(events.waveforms[in_half[1] & events.is_unit])
    first_typical, second_typical = (float(np.quantile(scores, _TYPICAL_QUANTILE)) for scores in true_scores)
    return TrainedHalves(
        models=models,
        thresholds=np.unique(np.concatenate(thresholds)),
        typical_scores=(first_typical, second_typical),
        training_counts=(training_counts[0], training_counts[1]),
        plane=_sample_plane(held_out @ axes, held_out_is_unit, held_out_scores > 0, boundary),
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
    del waveforms  # The fit needs their memory.
    classifier = fit_classifier(features, is_unit, weights, num_spikes * total_weight / real_weight, options)
    return HalfModel(feature_map, classifier), features[~is_background]


def _curve_thresholds(scores: np.ndarray, is_unit: np.ndarray) -> list[np.ndarray]:
    """Return evenly spaced scores, and quantiles of each class that are denser in the tails, where the classes meet."""
    levels = (1 - np.cos(np.linspace(0, np.pi, _NUM_CURVE_QUANTILES))) / 2
    quantiles = [np.quantile(members, levels) for members in (scores[is_unit], scores[~is_unit]) if len(members)]
    return [*quantiles, np.linspace(scores.min(), scores.max(), _NUM_CURVE_QUANTILES)]


def _fit_plane(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float, options: ModelOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Return the plane's axes, shaped (features, 2), and the boundary that the training half gives in that plane."""
    # The axes are the directions in which the closest false events lie furthest from the unit's mean, the origin.
    others = features[~is_unit]
    closest = others[np.argsort(np.sum(others**2, axis=1))[: max(is_unit.sum(), 20)]]
    directions = np.linalg.eigh(closest.T @ closest)[1][:, ::-1][:, :2]
    axes = np.pad(directions, [(0, 0), (0, 2 - directions.shape[1])])
    axes *= np.where(closest.sum(axis=0) @ axes < 0, -1, 1)

    spikes = features[is_unit] @ axes
    variances, rotation = np.linalg.eigh((spikes.T @ spikes + np.eye(2)) / (len(spikes) + 1))
    axes = axes @ (rotation / np.sqrt(variances)) @ rotation.T
    # Only the built-in classifiers have a quadric to draw.
    options = options if options.is_builtin else replace(options, classifier="logistic")
    return axes, fit_classifier(features @ axes, is_unit, weights, num_spikes, options).quadric()


def _sample_plane(points: np.ndarray, is_unit: np.ndarray, is_accepted: np.ndarray, boundary: np.ndarray) -> Plane:
    """Keep an evenly spaced sample of each class, so that a saved result stays small."""
    step = int(np.ceil(max(is_unit.sum(), (~is_unit).sum(), 1) / _MAX_PLANE_POINTS))
    shown = np.concatenate([np.flatnonzero(members)[::step] for members in (is_unit, ~is_unit)])
    return Plane(points[shown].astype(np.float32), is_unit[shown], is_accepted[shown], boundary)
