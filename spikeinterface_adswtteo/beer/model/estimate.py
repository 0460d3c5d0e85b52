"""One unit's estimate, and the function that computes it from labelled waveforms."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_integer
from .classifier import assign_stratified_folds, check_model_options, fitting_small_models
from .cross_validation import MIN_SPIKES_PER_HALF, TrainedHalves, TrainingEvents, train_halves
from .error_rates import ERROR_OF_ACCEPTING_NOTHING, error_interval, error_rates, safe_ratio
from .projection import Plane

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_MAX_FEATURES = 20
# The weights of the held-out and the training counts in the interval's lower end. benchmarks/beer_samples.py measures
# the coverage that they give.
_INTERVAL_WEIGHTS = (1, 4)


@dataclass(frozen=True, repr=False)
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

    @property
    def num_events(self) -> int:
        return int(self._accepted[:, 0].sum())

    @property
    def num_detected(self) -> int:
        return int(self._accepted[1, 0])

    @property
    def num_hits(self) -> int:
        return self._operating_counts()[0]

    @property
    def num_false_discoveries(self) -> int:
        return self._operating_counts()[1]

    @property
    def error(self) -> float:
        return self._rate("error")

    @property
    def miss_rate(self) -> float:
        return self._rate("miss_rate")

    @property
    def false_discovery_rate(self) -> float:
        return self._rate("false_discovery_rate")

    @property
    def accuracy(self) -> float:
        return self._rate("accuracy")

    @property
    def detection_miss_rate(self) -> float:
        return float(safe_ratio(self.num_spikes - self.num_detected, self.num_spikes))

    @property
    def error_interval(self) -> tuple[float, float]:
        low, high = error_interval(*self._operating_counts(), self.num_spikes)
        if self._training_counts is None:
            return low, high
        # The error after unlimited training lies between the held-out error and the training error.
        num_hits, num_false = np.average([self._operating_counts(), self._training_counts], 0, _INTERVAL_WEIGHTS)
        return min(low, error_interval(min(num_hits, self.num_spikes), num_false, self.num_spikes)[0]), high

    @property
    def curve(self) -> "pd.DataFrame":
        import pandas as pd

        num_false, num_hits = self._accepted
        rates = error_rates(num_hits, num_false, self.num_spikes)
        roc = {"true_positive_rate": 1 - rates["miss_rate"], "false_positive_rate": safe_ratio(num_false, num_false[0])}
        return pd.DataFrame({"threshold": self._thresholds, **rates, **roc})

    def __repr__(self) -> str:
        return (
            f"BeerEstimate(error={self.error:.4f}, miss_rate={self.miss_rate:.4f}, "
            f"false_discovery_rate={self.false_discovery_rate:.4f}, num_spikes={self.num_spikes})"
        )

    def _rate(self, name: str) -> float:
        return float(error_rates(*self._operating_counts(), self.num_spikes)[name])

    def _operating_counts(self) -> tuple[int, int]:
        num_false, num_hits = self._accepted[:, np.searchsorted(self._thresholds, 0.0)].tolist()
        # Any sorter can accept nothing, so a boundary that does worse than that is not the best one.
        if error_rates(num_hits, num_false, self.num_spikes)["error"] > ERROR_OF_ACCEPTING_NOTHING:
            return 0, 0
        return num_hits, num_false


def make_estimate(num_spikes: int, trained: TrainedHalves, accepted: np.ndarray) -> BeerEstimate:
    return BeerEstimate(num_spikes, trained.thresholds, accepted, trained.plane, trained.training_counts)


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
    options = check_model_options(
        n_components=n_components, max_features=max_features, classifier=classifier, seed=seed
    )
    num_undetected = check_integer("num_undetected", num_undetected, at_least=0)
    waveforms = _check_waveforms(waveforms).transpose(0, 2, 1).astype(np.float64, order="C")
    labels = _check_labels(is_unit, len(waveforms))

    halves = assign_stratified_folds(labels, 2, options.seed)
    spikes_per_half = np.bincount(halves[labels]) + num_undetected / 2
    events = TrainingEvents(waveforms, labels, halves, np.ones(len(labels)), is_background=np.zeros_like(labels))
    with fitting_small_models(options):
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
