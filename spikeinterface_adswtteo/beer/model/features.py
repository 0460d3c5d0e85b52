"""Step 4: from waveforms to a few features, and from features to the terms of a quadratic form."""

from dataclasses import dataclass

import numpy as np

from ..._core.compiling import lean_kernel

# The spread of all events counts as this many true spikes, which steadies the scaling of a unit with few.
_PRIOR_SPIKES = 10
_ENOUGH_FOR_AXES = 1500  # events
CONSTANT_TERM = 4.0  # in standard deviations: about where a boundary lies


@dataclass(frozen=True)
class FeatureMap:
    """An affine map under which the training half's true spikes have zero mean and about unit covariance."""

    matrix: np.ndarray  # (channels x samples, features), in the waveforms' dtype
    offset: np.ndarray

    def __call__(self, waveforms: np.ndarray) -> np.ndarray:
        return waveforms.reshape(len(waveforms), len(self.matrix)) @ self.matrix - self.offset


def fit_features(waveforms: np.ndarray, is_unit: np.ndarray, n_components: int, max_features: int) -> FeatureMap:
    """Chain principal components per channel, a bound on their number, and the true spikes' own ellipsoid."""
    from sklearn.covariance import oas

    num_events, num_channels, num_samples = waveforms.shape
    n_components = min(n_components, num_samples, num_events)
    per_channel = np.zeros((num_channels, num_samples, num_channels, n_components), dtype=waveforms.dtype)
    channels = np.arange(num_channels)
    per_channel[channels, :, channels] = _principal_axes(waveforms, n_components)
    matrix = per_channel.reshape(num_samples * num_channels, -1)
    features = (waveforms.reshape(num_events, -1) @ matrix).astype(np.float64)
    if features.shape[1] > max_features:
        axes = _principal_axes(features, min(max_features, num_events))
        matrix, features = matrix @ axes, features @ axes

    own = features[is_unit]
    variance = (len(own) * own.var(axis=0) + _PRIOR_SPIKES * features.var(axis=0)) / (len(own) + _PRIOR_SPIKES)
    # A flat channel gives features that hold nothing but rounding errors.
    scale = np.sqrt(np.where(variance > 1e-14 * variance.max(), variance, np.inf))
    variances, axes = np.linalg.eigh(oas(own / scale)[0])
    whitening = axes / np.sqrt(np.maximum(variances, 1e-4)) / scale[:, None]
    return FeatureMap(
        (matrix @ whitening).astype(waveforms.dtype), (own.mean(axis=0) @ whitening).astype(waveforms.dtype)
    )


def _principal_axes(points: np.ndarray, n_components: int) -> np.ndarray:
    """From (events, ..., dimensions) to (..., dimensions, components): scikit-learn's PCA, for all channels at once."""
    spread = points[:: len(points) // _ENOUGH_FOR_AXES + 1]
    centred = np.moveaxis(spread - spread.mean(axis=0), 0, -2)
    return np.linalg.eigh(centred.mT @ centred)[1][..., : -n_components - 1 : -1]


def homogeneous(features: np.ndarray) -> np.ndarray:
    """Put a constant before the features, and scale each event to the same length.

    A positive factor moves no event across a quadric, so the boundaries stay ellipsoids. Without it, the squares of a
    few huge events would rule the fit and slow it several times over.
    """
    points = np.empty((len(features), features.shape[1] + 1))
    points[:, 0], points[:, 1:] = CONSTANT_TERM, features
    return points * np.sqrt(points.shape[1] / np.einsum("ij,ij->i", points, points))[:, None]


def quadratic_terms(features: np.ndarray, num_spare: int = 0) -> np.ndarray:
    """Return a constant, the features and all their pairwise products, in the order of the upper triangle."""
    points = homogeneous(features).astype(np.float32)
    size = points.shape[1]
    terms = np.empty((len(points), size * (size + 1) // 2 + num_spare), dtype=np.float32)
    _multiply_pairs(points, terms)
    return terms


@lean_kernel
def _multiply_pairs(points: np.ndarray, terms: np.ndarray) -> None:
    for event in range(len(points)):
        column = 0
        for first in range(points.shape[1]):
            factors, products = points[event, first:], terms[event, column:]
            for index in range(len(factors)):
                products[index] = factors[0] * factors[index]
            column += len(factors)
