"""Scoring a trough with the matched filters.

A window of about 2 ms around the trough is reduced to a few features on each nearby channel::

    f[channel] = basis @ x[channel, window] / noise_level[channel]

A waveform with the features ``s``, in noise whose features have the covariance ``C``, is best detected by::

    score = s @ inv(C) @ f / sqrt(s @ inv(C) @ s)

On noise alone this has a standard deviation of 1. `assembly` computes the weights of ``f`` for each known waveform, and
a trough gets the highest of their scores. It also scores at least its depth less a small penalty, so that a large
spike is found even if no filter matches its shape. ``values`` are the traces of a block, shaped (channels, columns).
"""

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel, lean_kernel
from ..._core.simd.lanes import LANES, lane_sum, like, load
from .model import NUM_FEATURES, Filters


@inlined_kernel
def _compute_features(values: np.ndarray, channel: int, start: int, basis: np.ndarray) -> tuple[float, ...]:
    """Return ``basis @ values[channel, start : start + samples]``."""
    first = second = third = fourth = like(values, 0.0)
    for step in range(0, basis.shape[1], LANES):
        samples = load(values, channel, start + step)
        first, second = first + samples * load(basis, 0, step), second + samples * load(basis, 1, step)
        third, fourth = third + samples * load(basis, 2, step), fourth + samples * load(basis, 3, step)
    return lane_sum(first), lane_sum(second), lane_sum(third), lane_sum(fourth)


@lean_kernel
def project_windows(values: np.ndarray, starts: np.ndarray, basis: np.ndarray, features: np.ndarray) -> None:
    """Fill ``features``, shaped (channels, windows, `NUM_FEATURES`), for the windows that begin at ``starts``."""
    for channel in range(len(values)):
        for window in range(len(starts)):
            for index, feature in enumerate(_compute_features(values, channel, starts[window], basis)):
                features[channel, window, index] = feature


@inner_kernel
def score_trough(
    values: np.ndarray,
    noise_levels: np.ndarray,
    channel: int,
    column: int,
    polarity: int,
    filters: Filters,
    features: np.ndarray,
) -> float:
    """Return the score at one sample. ``features`` is scratch space for one row of the weights, and must be finite."""
    num_members = filters.num_channels[channel]
    for member in range(num_members):
        neighbour = filters.channels[channel, member]
        scale = np.float32(1) / noise_levels[neighbour]
        for index, feature in enumerate(
            _compute_features(values, neighbour, column - filters.num_before, filters.basis)
        ):
            features[0, member * NUM_FEATURES + index] = feature * scale
    best = (2 * polarity - 1) * values[channel, column] / noise_levels[channel] - filters.depth_penalty
    owner = polarity * len(values) + channel
    for row in range(filters.first_filters[owner], filters.first_filters[owner + 1]):
        total = like(values, 0.0)
        for place in range(0, num_members * NUM_FEATURES, LANES):
            total = total + load(filters.weights, row, place) * load(features, 0, place)
        best = max(best, lane_sum(total))
    return best


@lean_kernel
def score_columns(
    values: np.ndarray,
    noise_levels: np.ndarray,
    channel: int,
    first_column: int,
    polarity: int,
    filters: Filters,
    features: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Fill ``scores`` with `score_trough` at every column from ``first_column`` on. Only plots need this."""
    for step in range(len(scores)):
        scores[step] = score_trough(values, noise_levels, channel, first_column + step, polarity, filters, features)
