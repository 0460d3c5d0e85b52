"""Step 5: training on one half of the events: the classifier's weights and its operating point."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..._core.checks import check_choice, check_integer
from .error_rates import error_rates
from .features import CONSTANT_TERM, homogeneous, quadratic_terms
from .logistic import fit_logistic

_MOST_FEATURES = 100  # 5,151 quadratic terms
_FREEDOM = 20.0  # the inverse of the penalty, shared among the terms
_GAUSSIAN_TERM_SIZE = 10.0  # the other terms are about 1
_INTERCEPT_PENALTY = 0.01  # as good as none, and keeps Newton's step finite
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
        if self.is_builtin:
            check_choice("classifier", self.classifier, ("logistic", "perceptron"))
        elif isinstance(self.classifier, type) or not all(
            hasattr(self.classifier, method) for method in ("fit", "predict", "get_params")
        ):
            raise ValueError(
                "classifier must be 'logistic', 'perceptron' or an instance of a scikit-learn classifier, "
                f"got {self.classifier!r}."
            )

    @property
    def is_builtin(self) -> bool:
        return isinstance(self.classifier, str)

    def new_estimator(self) -> Any:
        from sklearn.base import clone
        from sklearn.linear_model import Perceptron

        estimator = Perceptron() if self.is_builtin else clone(self.classifier)
        params = estimator.get_params()
        unseeded = [key for key in params if key.endswith("random_state") and (self.is_builtin or params[key] is None)]
        return estimator.set_params(**dict.fromkeys(unseeded, self.seed))


@dataclass(frozen=True)
class Classifier:
    """Scores features. An event is accepted when its score is above 0."""

    model: Any  # the matrix of a quadratic form, or a list of the user's fitted estimators, whose scores are averaged
    operating_point: float
    training_error: float  # at the operating point, cross-validated within the training events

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
    if is_unit.all():
        return Classifier(np.zeros((features.shape[1] + 1,) * 2), -1.0, (1 - weights.sum() / num_spikes) / 2)
    relative = weights / weights[is_unit].mean()
    # A model is too sure of its own training events, so the operating point is set on events that it left out.
    has_folds = min(is_unit.sum(), (~is_unit).sum()) >= _FEWEST_FOR_FOLDS
    folds = deal_by_class(is_unit, _NUM_FOLDS if has_folds else 1, learner.seed)
    seen_by_fold = [folds != fold for fold in range(_NUM_FOLDS)] if has_folds else [folds == 0]
    fit = _fit_quadrics if learner.is_builtin else _fit_estimators
    models, scores = fit(features, is_unit, relative, seen_by_fold, learner), np.empty(len(features))
    for fold, model in enumerate(models):
        scores[folds == fold] = _raw_scores(model, features[folds == fold])
    averaged = np.mean(models, axis=0) if learner.is_builtin else models
    return Classifier(averaged, *best_operating_point(scores, is_unit, weights, num_spikes))


def deal(count: int, num_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Deal at random, in equal numbers. Dealing in turn would put the second spike of every doublet in one half."""
    return (rng.permutation(count) % num_folds).astype(np.int8)


def deal_by_class(is_unit: np.ndarray, num_folds: int, seed: int) -> np.ndarray:
    rng, folds = np.random.default_rng(seed), np.empty(len(is_unit), dtype=np.int8)
    for in_class in (is_unit, ~is_unit):
        folds[in_class] = deal(int(in_class.sum()), num_folds, rng)
    return folds


def best_operating_point(
    scores: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float
) -> tuple[float, float]:
    """Return the threshold with the lowest error, midway between the scores on its two sides, and that error."""
    order = np.argsort(-scores, kind="stable")
    scores = scores[order]
    hits, false = np.cumsum((weights * is_unit)[order]), np.cumsum((weights * ~is_unit)[order])
    next_scores = np.append(scores[1:], scores[-1] - max(scores[0] - scores[-1], 1.0))
    # No threshold parts events with equal scores.
    errors = np.where(next_scores < scores, error_rates(hits, false, num_spikes)["error"], np.inf)
    best = np.argmin(errors)
    return float(scores[best] + next_scores[best]) / 2, float(errors[best])


@contextmanager
def small_fits(learner: Learner) -> Iterator[None]:
    """Threads only slow small matrices down, and a perceptron never settles. Enter this around workers too."""
    with threadpool_limits(1), warnings.catch_warnings():
        if learner.is_builtin:
            warnings.filterwarnings("ignore", "Maximum number of iteration")
        yield


def _fit_quadrics(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, seen_by_fold: list[np.ndarray], learner: Learner
) -> list[np.ndarray]:
    points, terms = homogeneous(features), quadratic_terms(features, num_spare=2)
    size, weights = points.shape[1], weights.astype(np.float32)
    terms[:, -1] = 1
    penalties = np.append(np.full(terms.shape[1] - 1, features.shape[1] ** 2 / _FREEDOM), _INTERCEPT_PENALTY)
    forms, coefficients = [], np.zeros(terms.shape[1])
    for seen in seen_by_fold:
        # The quadric that parts two Gaussians is one more term, and a large one, so the penalty pulls towards it and
        # not towards nothing. Classes that are nearly Gaussian then need several times fewer events.
        gaussian = _gaussian_quadric(features[seen], is_unit[seen])
        guide = np.einsum("ij,ij->i", points @ gaussian, points)
        gain = _GAUSSIAN_TERM_SIZE / max(guide[seen].std(), 1e-12)
        terms[:, -2] = gain * guide
        if learner.classifier == "logistic":
            coefficients = fit_logistic(terms, is_unit, weights * seen, penalties, start=coefficients)
        else:
            fitted = learner.new_estimator().fit(terms[seen, :-1], is_unit[seen], sample_weight=weights[seen])
            coefficients = np.append(fitted.coef_, fitted.intercept_)
        form = np.zeros((size, size))
        form[np.triu_indices(size)] = coefficients[:-2]
        # The squares of an event's homogeneous coordinates add up to `size`, so the intercept fits on the diagonal.
        forms.append(form + gain * coefficients[-2] * gaussian + np.eye(size) * float(coefficients[-1]) / size)
    return forms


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


def _fit_estimators(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, seen_by_fold: list[np.ndarray], learner: Learner
) -> list[Any]:
    from sklearn.utils.validation import has_fit_parameter

    estimators = [learner.new_estimator() for _ in seen_by_fold]
    for estimator, seen in zip(estimators, seen_by_fold, strict=True):
        # A classifier that takes no weights still gets a weighted operating point, and is scored on every event.
        weighting = {"sample_weight": weights[seen]} if has_fit_parameter(estimator, "sample_weight") else {}
        estimator.fit(quadratic_terms(features[seen]), is_unit[seen], **weighting)
    return estimators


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
