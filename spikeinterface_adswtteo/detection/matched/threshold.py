"""Choosing the threshold from the histogram of the scores.

The scores of noise fall off steeply, and those of spikes slowly. So if far more troughs score just below the default
threshold than just above it, the scores around it are mostly noise, and the threshold should rise. If fewer do, they
are mostly spikes, and it should fall::

    evidence = ln((below / 1.4 + 20) / (above + 20))
    threshold = 4.7 + (0.85 if evidence > 0 else 0.52) * evidence,  limited to the range from 4.1 to 5.5

``below`` counts the scores from 4.1 to 4.8, and ``above`` those from 5.2 to 6.6. The threshold changes smoothly with
the counts, so similar recordings get similar thresholds, and few scores leave it near the default.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .learning import MatchedFilter

SCORE_EDGES = 3.5 * 1.02 ** np.arange(171)  # They reach up to 100.
DEFAULT_THRESHOLD = 4.7  # Gaussian noise passes this on a channel about once in 30 seconds.
_LIMITS = 4.1, 5.5  # Gaussian noise outnumbers any spikes below the first. Few distant neurons reach the second.
_BINS_BELOW, _BINS_ABOVE = slice(8, 16), slice(20, 32)
_PRIOR_COUNT = 20  # It is added to both counts, so that a few scores hardly move the threshold.
# These values and the bins follow the best thresholds of simulations with and without distant neurons. The threshold
# falls more slowly than it rises, because it falls into dense spikes, where every step changes their count the most.
_NEUTRAL_RATIO, _RISING_GAIN, _FALLING_GAIN = 1.4, 0.85, 0.52


def count_scores(scores: np.ndarray) -> np.ndarray:
    """Return the histogram over `SCORE_EDGES`. The last bin also holds all higher scores."""
    return np.histogram(np.minimum(scores, SCORE_EDGES[-1]), SCORE_EDGES)[0]


def choose_threshold(counts: np.ndarray) -> float:
    """Return the threshold for a histogram from `count_scores`."""
    ratio = (counts[_BINS_BELOW].sum() / _NEUTRAL_RATIO + _PRIOR_COUNT) / (counts[_BINS_ABOVE].sum() + _PRIOR_COUNT)
    gain = _RISING_GAIN if ratio > 1 else _FALLING_GAIN
    return round(float(np.clip(DEFAULT_THRESHOLD + gain * np.log(ratio), *_LIMITS)), 2)


def name_source(threshold: float) -> str:
    """Return `MatchedFilter.threshold_source` for a threshold that `choose_threshold` gave."""
    return "fallback" if threshold in (DEFAULT_THRESHOLD, *_LIMITS) else "knee"


def shared_parameters(matched_filters: Sequence["MatchedFilter"]) -> dict[str, Any]:
    """Return the ``method_kwargs`` with which several recordings are searched alike. JSON can store them."""
    return {"detect_threshold": choose_common_threshold(matched_filters)}


def choose_common_threshold(matched_filters: Sequence["MatchedFilter"]) -> float:
    """Return one threshold for several recordings, from the sum of their histograms."""
    return choose_threshold(sum((one.score_counts for one in matched_filters), count_scores(np.zeros(0))))


def describe_threshold(matched_filter: "MatchedFilter") -> str:
    """Return a sentence that says how the threshold was chosen."""
    threshold, counts = matched_filter.detect_threshold, matched_filter.score_counts
    if matched_filter.threshold_source == "given":
        return f"The threshold of {threshold:g} was given."
    if abs(threshold - DEFAULT_THRESHOLD) < 0.1:  # A few scores move it this far by chance.
        return (
            f"The threshold is {threshold:g}. The scores gave little reason to move it from the default of "
            f"{DEFAULT_THRESHOLD:g}."
        )
    is_raised, below, above = threshold > DEFAULT_THRESHOLD, counts[_BINS_BELOW].sum(), counts[_BINS_ABOVE].sum()
    return (
        f"The threshold was {'raised' if is_raised else 'lowered'} from the default of {DEFAULT_THRESHOLD:g} to "
        f"{'its limit of ' * (threshold in _LIMITS)}{threshold:g}. In the sample, {below:,} troughs scored "
        f"{_describe_range(_BINS_BELOW)} and {above:,} scored {_describe_range(_BINS_ABOVE)}, "
        f"which suggests that the low scores are mostly {'noise or distant neurons' if is_raised else 'spikes'}."
    )


def _describe_range(bins: slice) -> str:
    return f"{SCORE_EDGES[bins.start]:.1f} to {SCORE_EDGES[bins.stop]:.1f}"
