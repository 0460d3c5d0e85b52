"""Step 5: training on one half of the events: the classifier's weights and its operating point."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import check_choice, check_integer
from .error_rates import error_rates
from .features import CONSTANT_TERM, homogeneous, quadratic_terms

_MOST_FEATURES = 100  # 5,151 quadratic terms
_FREEDOM = 20.0  # the inverse of the penalty, shared among the terms
_GAUSSIAN_TERM_SIZE = 10.0  # the other terms are about 1
_NUM_FOLDS = 3
_FEWEST_FOR_FOLDS = 15  # events of each class


@dataclass(frozen=True)
class Learner:
    """The checked options of the features and the classifier."""

    n_components: int
    max_features: int
    classifier: Any
    seed: int

    def __post_init__(self) -> None:
        check_integer("n_components", self.n_components, at_least=1)
        check_integer("max_features", self.max_features, at_least=1, at_most=_MOST_FEATURES)
        check_integer("seed", self.seed, at_least=0, at_most=2**32 - 1)
        if isinstance(self.classifier, str):
            check_choice("classifier", self.classifier, ("logistic", "perceptron"))
        elif isinstance(self.classifier, type) or not all(
            hasattr(self.classifier, method) for method in ("fit", "predict", "get_params")
        ):
            raise ValueError(
                "classifier must be 'logistic', 'perceptron' or an instance of a scikit-learn classifier, "
                f"got {self.classifier!r}."
            )

    def new_estimator(self, num_features: int) -> Any:
        from sklearn.base import clone
        from sklearn.linear_model import LogisticRegression, Perceptron

        if not isinstance(self.classifier, str):
            estimator = clone(self.classifier)
            unseeded = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
            return estimator.set_params(**dict.fromkeys(unseeded, self.seed))
        if self.classifier == "perceptron":
            return Perceptron(random_state=self.seed)
        logistic, penalty = LogisticRegression(max_iter=60), num_features**2 / _FREEDOM
        # scikit-learn 1.10 replaces C with its inverse, alpha.
        return logistic.set_params(**({"alpha": penalty} if "alpha" in logistic.get_params() else {"C": 1 / penalty}))


@dataclass(frozen=True)
class Classifier:
    """Scores features. An event is accepted when its score is above 0."""

    model: Any  # the matrix of a quadratic form, or a list of the user's fitted estimators, whose scores are averaged
    operating_point: float

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return _raw_scores(self.model, features) - self.operating_point

    def quadric(self) -> np.ndarray:
        """Return the matrix Q of a built-in classifier, which accepts where ``[1, *x] @ Q @ [1, *x] > 0``."""
        size = len(self.model)
        lengths = np.array([CONSTANT_TERM] + [1.0] * (size - 1))
        return (self.model - np.eye(size) * self.operating_point / size) * np.outer(lengths, lengths)


def fit_classifier(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float, learner: Learner
) -> Classifier:
    """Train on events that stand for ``weights`` events each, of a half with ``num_spikes`` true spikes in all."""
    from sklearn.model_selection import StratifiedKFold

    if is_unit.all():
        return Classifier(np.zeros((features.shape[1] + 1,) * 2), operating_point=-1.0)
    is_builtin = isinstance(learner.classifier, str)
    fit = _fit_quadric if is_builtin else _fit_estimator
    relative = weights / weights[is_unit].mean()
    if min(is_unit.sum(), (~is_unit).sum()) < _FEWEST_FOR_FOLDS:
        models = [fit(features, is_unit, relative, learner)]
        scores = _raw_scores(models[0], features)
    else:
        # A model is too sure of its own training events, so the operating point is set on events that it left out.
        models, scores = [], np.empty(len(features))
        for seen, unseen in StratifiedKFold(_NUM_FOLDS, shuffle=True, random_state=learner.seed).split(
            features, is_unit
        ):
            models.append(fit(features[seen], is_unit[seen], relative[seen], learner))
            scores[unseen] = _raw_scores(models[-1], features[unseen])
    model = np.mean(models, axis=0) if is_builtin else models
    return Classifier(model, best_operating_point(scores, is_unit, weights, num_spikes))


def best_operating_point(scores: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float) -> float:
    """Return the threshold with the lowest error, midway between the scores on its two sides."""
    order = np.argsort(-scores, kind="stable")
    scores = scores[order]
    hits, false = np.cumsum((weights * is_unit)[order]), np.cumsum((weights * ~is_unit)[order])
    next_scores = np.append(scores[1:], scores[-1] - max(scores[0] - scores[-1], 1.0))
    # No threshold parts events with equal scores.
    best = np.argmin(np.where(next_scores < scores, error_rates(hits, false, num_spikes)["error"], np.inf))
    return float(scores[best] + next_scores[best]) / 2


@contextmanager
def unfinished_fits_allowed(learner: Learner) -> Iterator[None]:
    """Built-in classifiers stop once further steps no longer move the boundary. Enter this around threads too."""
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        if isinstance(learner.classifier, str):
            warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def _fit_quadric(features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, learner: Learner) -> np.ndarray:
    # The quadric that parts two Gaussians is one more term, and a large one, so the penalty pulls towards it and not
    # towards nothing. Classes that are nearly Gaussian then need several times fewer events.
    gaussian = _gaussian_quadric(features, is_unit)
    guide = _raw_scores(gaussian, features)
    gain = _GAUSSIAN_TERM_SIZE / max(guide.std(), 1e-12)
    terms = np.column_stack([quadratic_terms(features), (gain * guide).astype(np.float32)])
    with unfinished_fits_allowed(learner):
        estimator = learner.new_estimator(features.shape[1]).fit(terms, is_unit, sample_weight=weights)
    size = len(gaussian)
    form = np.zeros((size, size))
    form[np.triu_indices(size)] = estimator.coef_[0, :-1]
    # The squares of an event's homogeneous coordinates add up to `size`, so the intercept fits on the diagonal.
    return form + gain * estimator.coef_[0, -1] * gaussian + np.eye(size) * float(estimator.intercept_[0]) / size


def _gaussian_quadric(features: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
    """Twice the log-likelihood ratio of two Gaussians, as a form in the homogeneous coordinates."""
    identity = np.eye(features.shape[1])
    form = np.zeros((len(identity) + 1,) * 2)
    for members, sign in ((features[is_unit], -1), (features[~is_unit], 1)):
        mean = members.mean(axis=0)
        covariance = ((members - mean).T @ (members - mean) + len(identity) * identity) / (len(members) + len(identity))
        centring = np.column_stack([-mean / CONSTANT_TERM, identity])
        form += sign * centring.T @ np.linalg.solve(covariance, centring)
        form[0, 0] += sign * np.linalg.slogdet(covariance)[1] / CONSTANT_TERM**2
    return form


def _fit_estimator(features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, learner: Learner) -> Any:
    from sklearn.utils.validation import has_fit_parameter

    estimator = learner.new_estimator(features.shape[1])
    # A classifier that takes no weights still gets a weighted operating point, and is scored on every event.
    weighting = {"sample_weight": weights} if has_fit_parameter(estimator, "sample_weight") else {}
    estimator.fit(quadratic_terms(features), is_unit, **weighting)
    return estimator


def _raw_scores(model: Any, features: np.ndarray) -> np.ndarray:
    if isinstance(model, np.ndarray):
        points = homogeneous(features)
        return np.einsum("ij,ij->i", points @ model, points)
    if isinstance(model, list):
        return np.mean([_raw_scores(estimator, features) for estimator in model], axis=0)
    if len(features) == 0:
        return np.zeros(0)
    terms = quadratic_terms(features)
    if hasattr(model, "decision_function"):
        return np.asarray(model.decision_function(terms), dtype=np.float64)
    if hasattr(model, "predict_proba"):
        return np.asarray(model.predict_proba(terms)[:, 1], dtype=np.float64)
    return np.asarray(model.predict(terms), dtype=np.float64)
