"""Step 5: train a classifier with a quadratic boundary, and choose its operating point.

With ``p`` the homogeneous coordinates of an event's features (see `to_homogeneous`), a built-in classifier accepts the
event when ``p @ Q @ p`` exceeds the operating point. That score is linear in the entries of the matrix ``Q``, so a
linear classifier on the products ``p_i * p_j`` can learn any ellipsoid.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..._core.checks import check_choice, check_integer
from .error_rates import error_rates
from .features import CONSTANT_TERM, quadratic_terms, to_homogeneous
from .logistic import LogisticProblem, fit_logistic

_MAX_FEATURES = 100  # So many features have 5,151 quadratic terms.
_INVERSE_PENALTY = 20.0  # Divided by the square of the number of features, this is scikit-learn's C.
_GAUSSIAN_TERM_SD = 10.0  # The other terms are about 1, so the penalty restrains this one far less.
_INTERCEPT_PENALTY = 0.01  # This is almost no penalty, but it keeps Newton's step finite.
_NUM_FOLDS = 3
_MIN_EVENTS_FOR_FOLDS = 15  # Of each class.


@dataclass(frozen=True)
class ModelOptions:
    """The options of the features and of the classifier. `check_model_options` makes them from a user's arguments."""

    n_components: int
    max_features: int
    classifier: Any
    seed: int

    @property
    def is_builtin(self) -> bool:
        return isinstance(self.classifier, str)


def check_model_options(*, n_components: Any, max_features: Any, classifier: Any, seed: Any) -> ModelOptions:
    is_estimator = all(hasattr(classifier, method) for method in ("fit", "predict", "get_params"))
    if isinstance(classifier, str):
        check_choice("classifier", classifier, ("logistic", "perceptron"))
    elif isinstance(classifier, type) or not is_estimator:
        raise ValueError(
            "classifier must be 'logistic', 'perceptron' or an instance of a scikit-learn classifier, "
            f"got {classifier!r}."
        )
    return ModelOptions(
        n_components=check_integer("n_components", n_components, at_least=1),
        max_features=check_integer("max_features", max_features, at_least=1, at_most=_MAX_FEATURES),
        classifier=classifier,
        seed=check_integer("seed", seed, at_least=0, at_most=2**32 - 1),
    )


@dataclass(frozen=True)
class Classifier:
    """Scores features shaped (events, features). An event is accepted when its score is above 0."""

    model: Any  # The matrix Q, or a list of the user's fitted estimators, whose scores are averaged.
    operating_point: float
    training_error: float  # The error at the operating point, cross-validated within the training events.

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return _raw_scores(self.model, features) - self.operating_point

    def quadric(self) -> np.ndarray:
        """Return the matrix ``B`` for which a built-in classifier accepts ``x`` where ``[1, *x] @ B @ [1, *x] > 0``."""
        size = len(self.model)
        scales = np.array([CONSTANT_TERM] + [1.0] * (size - 1))
        return (self.model - np.eye(size) * self.operating_point / size) * np.outer(scales, scales)


class _Examples(NamedTuple):
    features: np.ndarray  # (events, features)
    is_unit: np.ndarray  # (events,)
    weights: np.ndarray  # (events,)


def fit_classifier(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float, options: ModelOptions
) -> Classifier:
    """Train on events that each count ``weights`` times. ``num_spikes`` includes the undetected true spikes.

    A model is overconfident on its own training events. One model is therefore fitted for each left-out fold, the
    operating point is chosen on the left-out scores, and the final model is the mean of the folds' models.
    """
    if is_unit.all():
        accepts_everything = np.zeros((features.shape[1] + 1,) * 2)
        return Classifier(accepts_everything, operating_point=-1.0, training_error=(1 - weights.sum() / num_spikes) / 2)
    has_folds = min(is_unit.sum(), (~is_unit).sum()) >= _MIN_EVENTS_FOR_FOLDS
    folds = assign_stratified_folds(is_unit, _NUM_FOLDS if has_folds else 1, options.seed)
    training_masks = [folds != fold for fold in range(_NUM_FOLDS)] if has_folds else [folds == 0]

    fit = _fit_quadratic_forms if options.is_builtin else _fit_user_estimators
    models = fit(_Examples(features, is_unit, weights / weights[is_unit].mean()), training_masks, options)
    scores = np.empty(len(features))
    for fold, model in enumerate(models):
        scores[folds == fold] = _raw_scores(model, features[folds == fold])
    mean_model = np.mean(models, axis=0) if options.is_builtin else models
    return Classifier(mean_model, *_best_operating_point(scores, is_unit, weights, num_spikes))


def assign_folds(count: int, num_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Assign folds of equal size at random. Alternating would put the second spike of every doublet in one fold."""
    return (rng.permutation(count) % num_folds).astype(np.int8)


def assign_stratified_folds(is_unit: np.ndarray, num_folds: int, seed: int) -> np.ndarray:
    """Assign the folds within each class. Unlike scikit-learn's splitter, this accepts a class with no members."""
    rng, folds = np.random.default_rng(seed), np.empty(len(is_unit), dtype=np.int8)
    for in_class in (is_unit, ~is_unit):
        folds[in_class] = assign_folds(int(in_class.sum()), num_folds, rng)
    return folds


@contextmanager
def fitting_small_models(options: ModelOptions) -> Iterator[None]:
    """Use one BLAS thread, because more only slow small matrices down. Enter this around any workers too.

    The built-in perceptron's convergence warning is hidden, because it never converges on overlapping classes.
    """
    from sklearn.exceptions import ConvergenceWarning

    with threadpool_limits(1), warnings.catch_warnings():
        if options.is_builtin:
            warnings.filterwarnings("ignore", category=ConvergenceWarning)
        yield


def _best_operating_point(
    scores: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float
) -> tuple[float, float]:
    """Return the threshold with the lowest error, midway between the scores on its two sides, and that error."""
    order = np.argsort(-scores, kind="stable")
    scores = scores[order]
    num_hits, num_false = np.cumsum((weights * is_unit)[order]), np.cumsum((weights * ~is_unit)[order])
    next_scores = np.append(scores[1:], scores[-1] - max(scores[0] - scores[-1], 1.0))
    # No threshold can separate events with equal scores.
    errors = np.where(next_scores < scores, error_rates(num_hits, num_false, num_spikes)["error"], np.inf)
    best = np.argmin(errors)
    return float(scores[best] + next_scores[best]) / 2, float(errors[best])


def _fit_quadratic_forms(
    examples: _Examples, training_masks: list[np.ndarray], options: ModelOptions
) -> list[np.ndarray]:
    """Return the matrix ``Q`` for each training mask.

    Beside the products ``p_i * p_j``, the linear classifier gets the log-likelihood ratio of two fitted Gaussians as
    one large term. The penalty then shrinks the boundary towards the Gaussian one, and not towards zero, so classes
    that are nearly Gaussian need several times fewer events.
    """
    features, is_unit, weights = examples
    points, terms = to_homogeneous(features), quadratic_terms(features, num_spare_columns=2)
    terms[:, -1] = 1  # The last two columns are the Gaussian term and the intercept.
    penalties = np.full(terms.shape[1], features.shape[1] ** 2 / _INVERSE_PENALTY, dtype=np.float32)
    penalties[-1] = _INTERCEPT_PENALTY
    size, coefficients, forms = points.shape[1], np.zeros(terms.shape[1]), []
    for is_training in training_masks:
        gaussian_form = _gaussian_form(features[is_training], is_unit[is_training])
        gaussian_scores = np.einsum("ij,ij->i", points @ gaussian_form, points)
        gain = _GAUSSIAN_TERM_SD / max(gaussian_scores[is_training].std(), 1e-12)
        terms[:, -2] = gain * gaussian_scores
        if options.classifier == "logistic":
            problem = LogisticProblem(terms, is_unit, (weights * is_training).astype(np.float32), penalties)
            coefficients = fit_logistic(problem, start=coefficients)  # The previous fold's solution is a close start.
        else:
            coefficients = _fit_perceptron(terms[is_training], is_unit[is_training], weights[is_training], options.seed)

        form = np.zeros((size, size))
        form[np.triu_indices(size)] = coefficients[:-2]
        # Every event has p @ p == size, so the intercept can be written as a multiple of the identity matrix.
        forms.append(form + gain * coefficients[-2] * gaussian_form + np.eye(size) * float(coefficients[-1]) / size)
    return forms


def _fit_perceptron(terms: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, seed: int) -> np.ndarray:
    """Return a coefficient for each column of ``terms``, of which the last is the intercept."""
    from sklearn.linear_model import Perceptron

    perceptron = Perceptron(random_state=seed).fit(terms[:, :-1], is_unit, sample_weight=weights)
    return np.append(perceptron.coef_, perceptron.intercept_)


def _gaussian_form(features: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
    """Fit a Gaussian to each class. Return twice their log-likelihood ratio, as a form in homogeneous coordinates."""
    num_features = features.shape[1]
    identity, form = np.eye(num_features), np.zeros((num_features + 1,) * 2)
    for members, sign in ((features[is_unit], -1), (features[~is_unit], 1)):
        mean = members.mean(axis=0)
        # The covariance is shrunk towards the identity matrix, which counts as one event for each feature.
        covariance = ((members - mean).T @ (members - mean) + num_features * identity) / (len(members) + num_features)
        centring = np.column_stack([-mean / CONSTANT_TERM, identity])  # It maps [CONSTANT_TERM, *x] to x - mean.
        form += sign * centring.T @ np.linalg.solve(covariance, centring)
        form[0, 0] += sign * np.linalg.slogdet(covariance)[1] / CONSTANT_TERM**2
    return form


def _fit_user_estimators(examples: _Examples, training_masks: list[np.ndarray], options: ModelOptions) -> list[Any]:
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    estimators = []
    for is_training in training_masks:
        estimator = clone(options.classifier)
        unseeded = [
            key for key, value in estimator.get_params().items() if key.endswith("random_state") and value is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, options.seed))
        # A classifier that takes no weights still gets a weighted operating point, and is scored on every event.
        takes_weights = has_fit_parameter(estimator, "sample_weight")
        weighting = {"sample_weight": examples.weights[is_training]} if takes_weights else {}
        estimator.fit(quadratic_terms(examples.features[is_training]), examples.is_unit[is_training], **weighting)
        estimators.append(estimator)
    return estimators


def _raw_scores(model: Any, features: np.ndarray) -> np.ndarray:
    if isinstance(model, np.ndarray):
        points = to_homogeneous(features)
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
