"""BEER for one unit, from arrays."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_integer
from .classifier import Learner, deal_by_class, small_fits
from .cross_validation import FEWEST_PER_HALF, TrainedHalves, TrainingEvents, train_halves
from .error_rates import ERROR_OF_ACCEPTING_NOTHING, error_interval, error_rates, safe_ratio
from .projection import Plane

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_MAX_FEATURES = 20
_HELD_OUT_TO_TRAINING = (1, 4)  # weights in the interval's lower end; benchmarks/beer_samples.py checks its coverage


@dataclass(frozen=True, repr=False)
class BeerEstimate:
    """The held-out counts and rates of one unit.

    Attributes
    ----------
    error, miss_rate, false_discovery_rate, accuracy, detection_miss_rate : float
        Shares between 0 and 1.
    error_interval : (float, float)
        A 95% interval for the ``error`` that a much longer recording would give.
    num_spikes, num_events, num_detected, num_hits, num_false_discoveries : int
        True spikes, all events, events that hold a true spike, and true and false events accepted.
    curve : pandas.DataFrame
        The rates at every operating point.
    """

    num_spikes: int
    _thresholds: np.ndarray  # rising from -inf to inf; the trained operating point is 0
    _accepted: np.ndarray  # (2, thresholds): false and true events with a score above the threshold
    _plane: Plane | None = None
    _training_counts: tuple[float, float] | None = None  # true and false events accepted by the half that saw them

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
        # Held-out events make a classifier look worse than endless training would, and its own events better.
        num_hits, num_false = np.average([self._operating_counts(), self._training_counts], 0, _HELD_OUT_TO_TRAINING)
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
    """Estimate the best error that an ellipsoidal cluster boundary allows, from labelled waveforms.

    Half of the events train a classifier on principal components and their pairwise products, which predicts the
    other half; then the halves swap.

    Parameters
    ----------
    waveforms : array of shape (events, samples, channels)
        All events that a sorter would see, each cut at its own peak. Leaving out other cells' events, or cutting the
        true spikes at their given times, makes the estimate too low.
    is_unit : bool array of shape (events,)
        Whether each event holds a true spike.
    num_undetected : int, default: 0
        True spikes that gave no event. They count as misses.
    n_components : int, default: 3
        Principal components per channel.
    max_features : int, default: 20
        More features than this, over all channels, are reduced to their principal components. At most 100.
    classifier : "logistic", "perceptron" or a scikit-learn classifier, default: "logistic"
        It is given the features and their products. An instance is cloned, not changed.
    seed : int, default: 0
        Decides the halves, and seeds a classifier that has no seed.

    Returns
    -------
    BeerEstimate
        With ``error``, ``miss_rate``, ``false_discovery_rate``, ``accuracy``, ``error_interval``, the counts, and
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
    learner = Learner(n_components, max_features, classifier, seed)
    num_undetected = check_integer("num_undetected", num_undetected, at_least=0)
    waveforms = _check_waveforms(waveforms).transpose(0, 2, 1).astype(np.float64, order="C")
    labels = _check_labels(is_unit, len(waveforms))

    halves = deal_by_class(labels, 2, seed)
    spikes_per_half = np.bincount(halves[labels]) + num_undetected / 2
    with small_fits(learner):
        trained = train_halves(
            TrainingEvents(waveforms, labels, halves, np.ones(len(labels))), spikes_per_half, learner
        )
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
    spoiled = np.flatnonzero(~np.isfinite(array).all(axis=(1, 2)))
    if len(spoiled):
        raise ValueError(
            f"{len(spoiled)} waveforms hold NaN or infinity, first event {spoiled[0]}. Leave them out, and count the "
            "true spikes among them in num_undetected."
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
    if labels.sum() < 2 * FEWEST_PER_HALF:
        raise ValueError(f"is_unit marks {int(labels.sum())} events, and training needs {2 * FEWEST_PER_HALF}.")
    return labels.astype(bool)
