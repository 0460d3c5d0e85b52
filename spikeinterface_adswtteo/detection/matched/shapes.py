"""What is learned about time alone, pooled over channels: the spikes' shapes, a basis for them, their side lobes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .simd import NUM_FEATURES

LOADING = 0.02  # of the noise variance, added before inverting, so that whitening does not undo the band-pass
_GENERIC_WIDTHS = (1.0, 0.7, 1.5)
_MIN_CLUSTER = 8


def generic_shapes(times_ms: np.ndarray) -> np.ndarray:
    """A trough of unit depth and a slower rebound, with no net area, at three widths. The usual one comes first."""

    def bump(times: np.ndarray, centre_ms: float, width_ms: float) -> np.ndarray:
        return np.exp(-0.5 * ((times - centre_ms) / width_ms) ** 2) / width_ms

    times = times_ms / np.array(_GENERIC_WIDTHS)[:, None]
    shapes = -bump(times, 0.0, 0.13) + 0.7 * bump(times, 0.45, 0.3) + 0.3 * bump(times, -0.4, 0.35)
    return shapes / -shapes.min(axis=1, keepdims=True)


def whitening_matrix(covariance: np.ndarray) -> np.ndarray:
    """A matrix ``W`` for which ``noise @ W`` is white, as far as the loading allows."""
    from scipy.linalg import lapack

    loaded = covariance + LOADING * max(np.mean(np.diag(covariance)), 1e-6) * np.eye(len(covariance))
    return lapack.dtrtri(np.linalg.cholesky(loaded), lower=True)[0].T


def learn_basis(waveforms: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Return the filters, shaped (samples, features), that keep most of the waveforms against the noise."""
    white = unit_rows(waveforms @ whitener)
    components = np.linalg.eigh(white.T @ white)[1][:, ::-1][:, :NUM_FEATURES]
    basis = np.zeros((len(whitener), NUM_FEATURES), dtype=np.float32)
    basis[:, : components.shape[1]] = whitener @ components
    return basis


def learn_lobes(waveforms: np.ndarray, basis: np.ndarray, num_before: int) -> np.ndarray:
    """Regress the features and the amplitude at each lag on the features at the peak.

    ``waveforms`` are one window long plus the largest lag on each side.
    """
    windows = sliding_window_view(waveforms, len(basis), axis=1)
    at_peak = windows[:, windows.shape[1] // 2] @ basis
    # A few huge spikes or artefacts must not decide alone.
    sizes = np.linalg.norm(at_peak, axis=1)
    weights = np.minimum(np.quantile(sizes, 0.9) / np.maximum(sizes, 1e-9), 1.0) ** 2
    moments = at_peak.T * weights @ at_peak
    moments += (1e-3 * np.trace(moments) + 1e-9) * np.eye(NUM_FEATURES)
    solver = np.linalg.solve(moments, at_peak.T * weights)
    patterns = solver @ waveforms
    # Clipping what the fit leaves keeps the next spike of a burst from being learned as a side lobe.
    limits = 1.0 + 0.05 * np.abs(waveforms).max(axis=1, keepdims=True)
    for _ in range(5):
        fitted = at_peak @ patterns
        patterns = solver @ (fitted + np.clip(waveforms - fitted, -limits, limits))
    shifted = sliding_window_view(patterns, len(basis), axis=1)
    return np.concatenate([shifted @ basis, shifted[:, :, [num_before]]], axis=2).transpose(1, 2, 0)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def cluster_shapes(white: np.ndarray, max_clusters: int) -> list[np.ndarray]:
    """Split whitened events in two for as long as their shapes differ by more than noise. Return their indices."""
    done: list[np.ndarray] = []
    waiting = [np.arange(len(white))] if len(white) >= _MIN_CLUSTER else []
    while waiting:
        members = waiting.pop(0)
        halves = _split(white[members]) if len(done) + len(waiting) + 2 <= max_clusters else None
        if halves is None:
            done.append(members)
        else:
            waiting += [members[halves], members[~halves]]
    return done


def _split(white: np.ndarray) -> np.ndarray | None:
    count, size = white.shape
    if count < 2 * _MIN_CLUSTER:
        return None
    directions = unit_rows(white)
    spread = directions - directions.mean(axis=0)
    axis = spread[np.argmax(np.einsum("ij,ij->i", spread, spread))]
    for _ in range(4):  # power iteration
        axis = spread @ axis @ spread
        axis /= max(np.linalg.norm(axis), 1e-12)
    is_first = spread @ axis > 0
    for _ in range(3):  # two-means
        if not _MIN_CLUSTER <= is_first.sum() <= count - _MIN_CLUSTER:
            return None
        centres = unit_rows(np.array([is_first, ~is_first], dtype=white.dtype) @ directions)
        is_first = directions @ (centres[0] - centres[1]) > 0
    if not _MIN_CLUSTER <= is_first.sum() <= count - _MIN_CLUSTER:
        return None
    # Cutting one cloud of unit noise in two puts the halves 1.6 standard deviations apart, and more when it is sparse.
    gap = np.linalg.norm(centres[0] - centres[1]) * np.median(np.linalg.norm(white, axis=1))
    return is_first if gap > 2.0 * (1 + np.sqrt(size / count)) else None
