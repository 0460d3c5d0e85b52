"""Grouping waveforms by their shape, whatever their size."""

import numpy as np

_MIN_CLUSTER_SIZE = 6  # Fewer troughs on a channel are often noise, and their average would be a poor template.
# Smaller clusters are mostly collisions, which must not get a template as if they were one spike.
_MIN_CLUSTER_SHARE = 0.1
_MIN_SEPARATION = 2.0  # standard deviations of the noise, between the centres of two clusters.


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale each row to a Euclidean length of 1."""
    return rows / np.sqrt(np.maximum(np.einsum("ij,ij->i", rows, rows), 1e-24))[:, None]


def cluster_shapes(whitened: np.ndarray, max_clusters: int) -> list[np.ndarray]:
    """Split the rows in two, again and again, while their shapes differ by more than noise. Return their indices.

    This is bisecting k-means on the unit sphere. scikit-learn's takes several milliseconds for each call, and one call
    is needed for each channel.
    """
    min_size = max(_MIN_CLUSTER_SIZE, round(_MIN_CLUSTER_SHARE * len(whitened)))
    finished: list[np.ndarray] = []
    waiting = [np.arange(len(whitened))] if len(whitened) >= _MIN_CLUSTER_SIZE else []
    while waiting:
        members = waiting.pop(0)
        has_room = len(finished) + len(waiting) + 2 <= max_clusters
        is_first = _split_in_two(whitened[members], min_size) if has_room else None
        if is_first is None:
            finished.append(members)
        else:
            waiting += [members[is_first], members[~is_first]]
    return finished


def _split_in_two(whitened: np.ndarray, min_size: int) -> np.ndarray | None:
    """Return a mask of the first of two clusters, or None if the rows are one cluster."""
    count, num_features = whitened.shape
    if count < 2 * min_size:
        return None
    directions = unit_rows(whitened)
    centred = directions - directions.mean(axis=0)
    axis = centred[np.argmax(np.einsum("ij,ij->i", centred, centred))]
    for _ in range(4):  # Power iteration finds the first principal component.
        axis = centred @ axis @ centred
        axis /= max(np.sqrt(axis @ axis), 1e-12)
    is_first = centred @ axis > 0
    for _ in range(3):  # Two-means refines the split along it.
        centres = unit_rows(np.array([is_first, ~is_first], dtype=whitened.dtype) @ directions)
        is_first = directions @ (centres[0] - centres[1]) > 0
        if not min_size <= np.count_nonzero(is_first) <= count - min_size:
            return None
    # Cutting a single cloud of unit noise in two puts the halves 1.6 apart, and further if it has few points.
    separation = np.linalg.norm(centres[0] - centres[1]) * np.median(np.linalg.norm(whitened, axis=1))
    return is_first if separation > _MIN_SEPARATION * (1 + np.sqrt(num_features / count)) else None
