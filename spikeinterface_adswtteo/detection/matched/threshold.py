"""Choosing the threshold where the noise's steep tail of scores meets the spikes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .learning import MatchedFilter

LOWEST_SCORE = 3.5  # that is counted
SCORE_EDGES = LOWEST_SCORE * 1.02 ** np.arange(171)  # up to 100
_BOUNDS = 3.9, 9.0  # Gaussian noise outnumbers any spikes below the first; distant cells do not reach the second
_FALLBACK = 5.0  # which Gaussian noise passes on a channel once in a few minutes
_NEAR_BINS, _ABOVE_BINS = 5, 15  # 10% on each side of a threshold, and 35% above it
_KNEE_RATIO = 1.5  # the density falls by this from the first to the second where noise and spikes are about as many
_FEW_SPIKES = 30  # above a knee; noise alone leaves up to about ten


def count_scores(scores: np.ndarray) -> np.ndarray:
    return np.histogram(np.minimum(scores, SCORE_EDGES[-1]), SCORE_EDGES)[0]


def find_knee(counts: np.ndarray) -> tuple[float, bool]:
    """Return the lowest threshold above which the counts have levelled off, and whether there is such a knee."""
    totals = np.cumsum([0, *counts])
    edges = np.flatnonzero((_BOUNDS[0] <= SCORE_EDGES) & (_BOUNDS[1] >= SCORE_EDGES))
    near = totals[edges + _NEAR_BINS] - totals[np.maximum(edges - _NEAR_BINS, 0)]
    above = totals[edges + _ABOVE_BINS] - totals[edges]
    # A standard error is added, or a few counts would look level by chance.
    is_level = (near + np.sqrt(near)) / (2 * _NEAR_BINS) <= _KNEE_RATIO * above / _ABOVE_BINS
    if not is_level.any():
        return _FALLBACK, False
    knee = edges[is_level.argmax()]
    threshold = round(float(SCORE_EDGES[knee]), 2)
    # With hardly a spike above it, the counts have only run out.
    return (threshold, True) if totals[-1] - totals[knee] >= _FEW_SPIKES else (max(threshold, _FALLBACK), False)


def choose_common_threshold(matched_filters: "Sequence[MatchedFilter]") -> float:
    """Choose one threshold for several recordings, from the sum of their histograms of scores."""
    return find_knee(np.sum([matched_filter.score_counts for matched_filter in matched_filters], axis=0))[0]


def describe_threshold(matched_filter: "MatchedFilter") -> str:
    """Say what the threshold is and where it came from."""
    sources = {"given": "", "knee": ", chosen from the data", "fallback": ", since the scores show no better one"}
    return f"{matched_filter.detect_threshold:.3g} on the score{sources[matched_filter.threshold_source]}"
