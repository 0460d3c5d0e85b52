"""Step 4: reduce waveforms to a few features, and expand features to the terms of a quadratic form."""

from dataclasses import dataclass

import numpy as np

from ..._core.compiling import lean_kernel

_PRIOR_SPIKES = 10  # The variance of all events counts as this many true spikes, which steadies a unit with few.
_MAX_EVENTS_FOR_PCA = 1500
CONSTANT_TERM = 4.0  # A boundary lies about this many standard deviations from the unit's mean.


@dataclass(frozen=True)
class FeatureMap:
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
    num_events, num_channels, num_samples = waveforms.shape
    n_components = min(n_components, num_samples, num_events)
    block_diagonal = np.zeros((num_channels, num_samples, num_channels, n_components), dtype=waveforms.dtype)
    channels = np.arange(num_channels)
    block_diagonal[channels, :, channels] = _principal_axes(waveforms, n_components)
    matrix = block_diagonal.reshape(num_samples * num_channels, -1)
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
    from sklearn.covariance import oas

    spikes = features[is_unit]
    variances = len(spikes) * spikes.var(axis=0) + _PRIOR_SPIKES * features.var(axis=0)
    variances /= len(spikes) + _PRIOR_SPIKES
    # The features of a flat channel hold nothing but rounding errors. An infinite scale removes them.
    scales = np.sqrt(np.where(variances > 1e-14 * variances.max(), variances, np.inf))
    eigenvalues, axes = np.linalg.eigh(oas(spikes / scales)[0])
    return axes / np.sqrt(np.maximum(eigenvalues, 1e-4)) / scales[:, None]


def to_homogeneous(features: np.ndarray) -> np.ndarray:
    """Return ``p = s * [CONSTANT_TERM, *x]`` for each event ``x``, where the factor ``s`` makes ``p @ p == len(p)``.

    A positive factor does not change the sign of ``p @ Q @ p``, so the boundaries remain ellipsoids. Without it, the
    squares of a few huge events would dominate the fit, and make it several times slower.
    """
    points = np.empty((len(features), features.shape[1] + 1))
    points[:, 0], points[:, 1:] = CONSTANT_TERM, features
    return points * np.sqrt(points.shape[1] / np.einsum("ij,ij->i", points, points))[:, None]


def quadratic_terms(features: np.ndarray, num_spare_columns: int = 0) -> np.ndarray:
    """Return the products ``p_i * p_j`` with ``i <= j``, shaped (events, terms). Spare columns are left unfilled."""
    points = to_homogeneous(features).astype(np.float32)
    size = points.shape[1]
    terms = np.empty((len(points), size * (size + 1) // 2 + num_spare_columns), dtype=np.float32)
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
