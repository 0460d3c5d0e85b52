"""Grouping waveforms by their shape."""

import numpy as np

_MIN_CLUSTER = 4  # spikes: the fewest among which one that is overlapped stands out
_MIN_SHARE = 0.1  # of all events. Smaller groups are mostly collisions, which must not get a template as one spike
_MIN_GAP = 2.0  # standard deviations of the noise


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def cluster_shapes(white: np.ndarray, max_clusters: int) -> list[np.ndarray]:
    """Split whitened events in two for as long as their shapes differ by more than noise. Return their indices."""
    least = max(_MIN_CLUSTER, round(_MIN_SHARE * len(white)))
    done: list[np.ndarray] = []
    waiting = [np.arange(len(white))] if len(white) >= _MIN_CLUSTER else []
    while waiting:
        members = waiting.pop(0)
        halves = _split(white[members], least) if len(done) + len(waiting) + 2 <= max_clusters else None
        if halves is None:
            done.append(members)
        else:
            waiting += [members[halves], members[~halves]]
    return done


def _split(white: np.ndarray, least: int) -> np.ndarray | None:
    count, size = white.shape
    if count < 2 * least:
        return None
    directions = unit_rows(white)
    spread = directions - directions.mean(axis=0)
    axis = spread[np.argmax(np.einsum("ij,ij->i", spread, spread))]
    for _ in range(4):  # power iteration
        axis = spread @ axis @ spread
        axis /= max(np.linalg.norm(axis), 1e-12)
    is_first = spread @ axis > 0
    for _ in range(3):  # two-means
        if not least <= is_first.sum() <= count - least:
            return None
        centres = unit_rows(np.array([is_first, ~is_first], dtype=white.dtype) @ directions)
        is_first = directions @ (centres[0] - centres[1]) > 0
    if not least <= is_first.sum() <= count - least:
        return None
    # Cutting one cloud of unit noise in two puts the halves 1.6 standard deviations apart, and more when it is sparse.
    gap = np.linalg.norm(centres[0] - centres[1]) * np.median(np.linalg.norm(white, axis=1))
    return is_first if gap > _MIN_GAP * (1 + np.sqrt(size / count)) else None
