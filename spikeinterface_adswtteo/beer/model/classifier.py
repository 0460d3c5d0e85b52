"""From waveforms to features, and from features to a classifier with a quadratic boundary.

With ``p`` the homogeneous coordinates of an event's features (see `to_homogeneous`), a built-in classifier accepts the
event when ``p @ Q @ p`` exceeds the operating point. That score is linear in the entries of the matrix ``Q``, so a
linear classifier on the products ``p_i * p_j`` can learn any ellipsoid.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Perceptron
from sklearn.utils.validation import has_fit_parameter

from ..._core.checks import check_choice, check_integer
from ..trains import error_rates

_PRIOR_SPIKES = 10  # The variance of all events counts as this many true spikes, which steadies a unit with few.
_MAX_EVENTS_FOR_PCA = 1500
CONSTANT_TERM = 4.0  # A boundary lies about this many standard deviations from the unit's mean.

_MAX_FEATURES = 100  # So many features have 5,151 quadratic terms.
_INVERSE_PENALTY = 20.0  # Divided by the square of the number of features, this is scikit-learn's C.
_GAUSSIAN_TERM_SD = 10.0  # The other terms are about 1, so the penalty restrains this one far less.
_GRADIENT_TOLERANCE = 5e-3  # For each true spike. A more exact fit no longer moves the boundary.
_PERCEPTRON_EPOCHS = 20  # The perceptron never converges on overlapping classes.
_NUM_FOLDS = 3
_MIN_EVENTS_FOR_FOLDS = 15  # Of each class.


@dataclass
class ModelOptions:
    """The options of the features and of the classifier, as `compute_beer` describes them."""

    n_components: int
    max_features: int
    classifier: Any
    seed: int

    def __post_init__(self) -> None:
        is_estimator = all(hasattr(self.classifier, method) for method in ("fit", "predict", "get_params"))
        if self.is_builtin:
            check_choice("classifier", self.classifier, ("logistic", "perceptron"))
        elif isinstance(self.classifier, type) or not is_estimator:
            raise ValueError(
                "classifier must be 'logistic', 'perceptron' or an instance of a scikit-learn classifier, "
                f"got {self.classifier!r}."
            )
        self.n_components = check_integer("n_components", self.n_components, at_least=1)
        self.max_features = check_integer("max_features", self.max_features, at_least=1, at_most=_MAX_FEATURES)
        self.seed = check_integer("seed", self.seed, at_least=0, at_most=2**32 - 1)

    @property
    def is_builtin(self) -> bool:
        return isinstance(self.classifier, str)


class FeatureMap(NamedTuple):
    """An affine map that gives the training half's true spikes zero mean and about the identity as covariance."""

    matrix: np.ndarray  # (channels * samples, features), in the waveforms' dtype
    offset: np.ndarray  # (features,)

    def __call__(self, waveforms: np.ndarray) -> np.ndarray:
        return waveforms.reshape(len(waveforms), len(self.matrix)) @ self.matrix - self.offset


def fit_features(waveforms: np.ndarray, is_unit: np.ndarray, n_components: int, max_features: int) -> FeatureMap:
    """Combine three linear steps into one map, for waveforms shaped (events, channels, samples).

    The steps are a PCA of each channel, a second PCA that leaves at most ``max_features``, and the whitening of the
    true spikes. As a single matrix, they cost one product for each of the millions of events that are scored.
    """
    num_events = len(waveforms)
    matrix = block_diag(*_principal_axes(waveforms, min(n_components, num_events)))
    features = (waveforms.reshape(num_events, -1) @ matrix).astype(np.float64)
    if features.shape[1] > max_features:
        axes = _principal_axes(features, min(max_features, num_events))
        matrix, features = matrix @ axes, features @ axes

    whitening = _whitening_of_true_spikes(features, is_unit)
    offset = features[is_unit].mean(axis=0) @ whitening
    return FeatureMap((matrix @ whitening).astype(waveforms.dtype), offset.astype(waveforms.dtype))


def _principal_axes(points: np.ndarray, n_components: int) -> np.ndarray:
    """Map (events, ..., dimensions) to (..., dimensions, components). This is PCA for all channels in one call."""
    sample = points[:: len(points) // _MAX_EVENTS_FOR_PCA + 1]
    centred = np.moveaxis(sample - sample.mean(axis=0), 0, -2)
    return np.linalg.eigh(centred.mT @ centred)[1][..., : -n_components - 1 : -1]


def _whitening_of_true_spikes(features: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
    """Return the matrix (features, features) that whitens the true spikes, from a shrunk covariance."""
    spikes = features[is_unit]
    variances = len(spikes) * spikes.var(axis=0) + _PRIOR_SPIKES * features.var(axis=0)
    variances /= len(spikes) + _PRIOR_SPIKES
    # The features of a flat channel hold nothing but rounding errors. An infinite scale removes them.
    scales = np.sqrt(np.where(variances > 1e-14 * variances.max(), variances, np.inf))
    eigenvalues, axes = np.linalg.eigh(_shrunk_covariance(spikes / scales))
    return axes / np.sqrt(eigenvalues) / scales[:, None]


def _shrunk_covariance(points: np.ndarray) -> np.ndarray:
    """Return the covariance, shrunk towards the identity matrix, which counts as one point for each dimension."""
    centred, num_dimensions = points - points.mean(axis=0), points.shape[1]
    return (centred.T @ centred + num_dimensions * np.eye(num_dimensions)) / (len(points) + num_dimensions)


def to_homogeneous(features: np.ndarray) -> np.ndarray:
    """Return ``p = s * [CONSTANT_TERM, *x]`` for each event ``x``, where the factor ``s`` makes ``p @ p == len(p)``.

    A positive factor does not change the sign of ``p @ Q @ p``, so the boundaries remain ellipsoids. Without it, the
    squares of a few huge events would dominate the fit, and make it several times slower.
    """
    points = np.empty((len(features), features.shape[1] + 1))
    points[:, 0], points[:, 1:] = CONSTANT_TERM, features
    return points * np.sqrt(points.shape[1] / np.einsum("ij,ij->i", points, points))[:, None]


def quadratic_terms(features: np.ndarray) -> np.ndarray:
    """Return the products ``p_i * p_j`` with ``i <= j``, shaped (events, terms)."""
    points = to_homogeneous(features).astype(np.float32)
    first, second = np.triu_indices(points.shape[1])
    terms = points.take(first, axis=1)
    terms *= points.take(second, axis=1)
    return terms


class Classifier(NamedTuple):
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
    # An ellipse in two dimensions has too few coefficients to be overconfident.
    is_flexible = features.shape[1] > 2 or not options.is_builtin
    has_folds = is_flexible and min(is_unit.sum(), (~is_unit).sum()) >= _MIN_EVENTS_FOR_FOLDS
    folds = assign_stratified_folds(is_unit, _NUM_FOLDS if has_folds else 1, options.seed)
    training_masks = [folds != fold for fold in range(_NUM_FOLDS)] if has_folds else [folds == 0]

    fit = _fit_quadratic_forms if options.is_builtin else _fit_user_estimators
    models = fit(features, is_unit, weights / weights[is_unit].mean(), training_masks, options)
    scores = np.empty(len(features))
    for fold, model in enumerate(models):
        scores[folds == fold] = _raw_scores(model, features[folds == fold])
    mean_model = np.mean(models, axis=0) if options.is_builtin else models
    return Classifier(mean_model, *best_operating_point(scores, is_unit, weights, num_spikes))


def assign_folds(count: int, num_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Assign folds of equal size at random. Alternating would put the second spike of every doublet in one fold."""
    return (rng.permutation(count) % num_folds).astype(np.int8)


def assign_stratified_folds(is_unit: np.ndarray, num_folds: int, seed: int) -> np.ndarray:
    """Assign the folds within each class. Unlike scikit-learn's splitter, this accepts a class with no members."""
    rng, folds = np.random.default_rng(seed), np.empty(len(is_unit), dtype=np.int8)
    for in_class in (is_unit, ~is_unit):
        folds[in_class] = assign_folds(int(in_class.sum()), num_folds, rng)
    return folds


def best_operating_point(
    scores: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, num_spikes: float
) -> tuple[float, float]:
    """Return the threshold with the lowest error, midway between the scores on its two sides, and that error.

    ``is_unit`` holds each event's label, or its probability of being true.
    """
    order = np.argsort(-scores, kind="stable")
    scores = scores[order]
    num_hits, num_false = np.cumsum((weights * is_unit)[order]), np.cumsum((weights * (1 - is_unit))[order])
    next_scores = np.append(scores[1:], scores[-1] - max(scores[0] - scores[-1], 1.0))
    # No threshold can separate events with equal scores.
    errors = np.where(next_scores < scores, error_rates(num_hits, num_false, num_spikes)["error"], np.inf)
    best = np.argmin(errors)
    return float(scores[best] + next_scores[best]) / 2, float(errors[best])


def _fit_quadratic_forms(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, masks: list[np.ndarray], options: ModelOptions
) -> list[np.ndarray]:
    """Return the matrix ``Q`` for each training mask.

    Beside the products ``p_i * p_j``, the linear classifier gets the log-likelihood ratio of two fitted Gaussians as
    one large term. The penalty then shrinks the boundary towards the Gaussian one, and not towards zero, so classes
    that are nearly Gaussian need several times fewer events.
    """
    if options.classifier == "logistic":
        # scikit-learn's tolerance is for each event, however many of them are far from the unit.
        tolerance = _GRADIENT_TOLERANCE * np.average(is_unit, weights=weights)
        inverse_penalty = _INVERSE_PENALTY / features.shape[1] ** 2
        linear = LogisticRegression(C=inverse_penalty, tol=tolerance, max_iter=1000, warm_start=True)
    else:
        linear = Perceptron(max_iter=_PERCEPTRON_EPOCHS, tol=None, random_state=options.seed)
    points = to_homogeneous(features)
    terms = np.pad(quadratic_terms(features), [(0, 0), (0, 1)])  # The last column is for the Gaussian term.
    size, forms = points.shape[1], []
    for is_training in masks:
        gaussian_form = _gaussian_form(features[is_training], is_unit[is_training])
        gaussian_scores = np.einsum("ij,ij->i", points @ gaussian_form, points)
        gain = _GAUSSIAN_TERM_SD / max(gaussian_scores[is_training].std(), 1e-12)
        terms[:, -1] = gain * gaussian_scores
        linear.fit(terms[is_training], is_unit[is_training], sample_weight=weights[is_training])

        form = np.zeros((size, size))
        form[np.triu_indices(size)] = linear.coef_[0, :-1]
        # Every event has p @ p == size, so the intercept can be written as a multiple of the identity matrix.
        forms.append(form + gain * linear.coef_[0, -1] * gaussian_form + np.eye(size) * linear.intercept_[0] / size)
    return forms


def _gaussian_form(features: np.ndarray, is_unit: np.ndarray) -> np.ndarray:
    """Fit a Gaussian to each class. Return twice their log-likelihood ratio, as a form in homogeneous coordinates."""
    num_features = features.shape[1]
    identity, form = np.eye(num_features), np.zeros((num_features + 1,) * 2)
    for members, sign in ((features[is_unit], -1), (features[~is_unit], 1)):
        mean, covariance = members.mean(axis=0), _shrunk_covariance(members)
        centring = np.column_stack([-mean / CONSTANT_TERM, identity])  # It maps [CONSTANT_TERM, *x] to x - mean.
        form += sign * centring.T @ np.linalg.solve(covariance, centring)
        form[0, 0] += sign * np.linalg.slogdet(covariance)[1] / CONSTANT_TERM**2
    return form


def _fit_user_estimators(
    features: np.ndarray, is_unit: np.ndarray, weights: np.ndarray, masks: list[np.ndarray], options: ModelOptions
) -> list[Any]:
    estimators = []
    for is_training in masks:
        estimator = clone(options.classifier)
        for name, value in estimator.get_params().items():
            if name.endswith("random_state") and value is None:
                estimator.set_params(**{name: options.seed})
        # A classifier that takes no weights still gets a weighted operating point, and is scored on every event.
        takes_weights = has_fit_parameter(estimator, "sample_weight")
        weighting = {"sample_weight": weights[is_training]} if takes_weights else {}
        estimator.fit(quadratic_terms(features[is_training]), is_unit[is_training], **weighting)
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
