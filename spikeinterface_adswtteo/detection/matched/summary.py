"""The summary of what was learned, and the threshold that is chosen from its histogram of the scores.

The scores of noise fall off steeply, and those of spikes slowly. So if far more troughs score just below the default
threshold than just above it, the scores around it are mostly noise, and the threshold should rise. If fewer do, they
are mostly spikes, and it should fall::

    evidence = ln((below + 20) / (above + 20))
    threshold = default + (0.7 if evidence > 0 else 0.5) * evidence,  at least 4.1 and at most default + 0.7

``below`` counts the scores from 4.1 to 4.8, and ``above`` those from 5.6 to 7.7. The threshold changes smoothly with
the counts, so similar recordings get similar thresholds, and few scores leave it near the default. The default is 4.7
on a wire or a tetrode. It is higher where the filters span more channels, because distant neurons add up over them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

SCORE_EDGES = 3.5 * 1.02 ** np.arange(171)  # They reach up to 100.
WIRE_THRESHOLD = 4.7  # Gaussian noise passes this on a channel about once in 30 seconds.
_RISE_PER_DOUBLING = 0.5  # of the channels that a filter spans, beyond those of a tetrode.
_MIN_THRESHOLD = 4.1  # Gaussian noise outnumbers any spikes below this.
_MAX_RISE = 0.7  # Few distant neurons score this far above the default.
_COUNTED_BINS = slice(8, 16), slice(24, 40)
_PRIOR_COUNT = 20  # It is added to both counts, so that a few scores hardly move the threshold.
# These values and the bins follow the best thresholds of simulations with and without distant neurons. The threshold
# falls more slowly than it rises, because it falls into dense spikes, where every step changes their count the most.
_RISING_GAIN, _FALLING_GAIN = 0.7, 0.5


@dataclass(frozen=True, repr=False)
class MatchedFilter:
    """What ``"adswtteo_matched"`` learned from a recording.

    Attributes
    ----------
    times_ms : array of shape (samples,)
        The time from the peak, for ``shapes`` and ``filters``.
    shapes : array of shape (shapes, samples)
        The typical waveforms on a spike's main channel, scaled to a peak of -1 or 1.
    filters : array of shape (shapes, samples)
        The matched filter of each shape on one channel, which is the shape whitened against the noise.
    noise_autocorrelation : array of shape (samples,)
        The autocorrelation of the stretches without spikes, from lag 0.
    num_clear_spikes : int
        The number of spikes that the shapes were learned from.
    is_generic : bool
        Whether there were too few clear spikes, so that a standard shape is used.
    num_templates : array of shape (channels,)
        The number of templates that were learned from the spikes of each main channel.
    expected_signs : dict
        For ``"neg"`` and ``"pos"``, the ids of the channels on which faint spikes of that sign are searched too.
    detect_threshold : float
        The threshold in use, in standard deviations of the score on noise.
    default_threshold : float
        The threshold from which the automatic choice starts.
    threshold_source : {"automatic", "given"}
        Whether the threshold was chosen from the histogram of the scores, or by the caller.
    score_edges : array of shape (bins + 1,)
        The edges of the bins of ``score_counts``.
    score_counts : array of shape (bins,)
        The histogram of the scores in the sample that was learned from.
    """

    times_ms: np.ndarray
    shapes: np.ndarray
    filters: np.ndarray
    noise_autocorrelation: np.ndarray
    num_clear_spikes: int
    is_generic: bool
    num_templates: np.ndarray
    expected_signs: dict[str, list[str]]
    detect_threshold: float
    default_threshold: float
    threshold_source: str
    score_edges: np.ndarray
    score_counts: np.ndarray

    def __repr__(self) -> str:
        shapes = "a standard shape" if self.is_generic else f"shapes from {self.num_clear_spikes:,} clear spikes"
        return (
            f"MatchedFilter: {shapes}, {self.num_templates.sum():,} templates on {len(self.num_templates):,} channels, "
            f"threshold {self.detect_threshold:g}"
        )


def count_scores(scores: np.ndarray) -> np.ndarray:
    """Return the histogram over `SCORE_EDGES`. The last bin also holds all higher scores."""
    return np.histogram(np.minimum(scores, SCORE_EDGES[-1]), SCORE_EDGES)[0]


def default_threshold(num_filtered: np.ndarray) -> float:
    """Return the threshold to start from, where each channel's filters span ``num_filtered`` channels."""
    rise = np.clip(_RISE_PER_DOUBLING * np.log2(num_filtered.mean() / 4), 0, _MAX_RISE)
    return round(WIRE_THRESHOLD + float(rise), 2)


def choose_threshold(counts: np.ndarray, default: float) -> float:
    """Return the threshold for a histogram from `count_scores`."""
    below, above = (counts[bins].sum() + _PRIOR_COUNT for bins in _COUNTED_BINS)
    gain = _RISING_GAIN if below > above else _FALLING_GAIN
    return round(float(np.clip(default + gain * np.log(below / above), _MIN_THRESHOLD, default + _MAX_RISE)), 2)


def shared_parameters(matched_filters: Sequence[MatchedFilter]) -> dict[str, Any]:
    """Return the ``method_kwargs`` with which several recordings are searched alike. JSON can store them."""
    counts = sum((one.score_counts for one in matched_filters), count_scores(np.zeros(0)))
    # A recording without spikes expects both signs, because it cannot tell. It must not decide for the others.
    with_spikes = [one for one in matched_filters if not one.is_generic] or matched_filters
    expected_signs = {
        sign: sorted({channel_id for one in with_spikes for channel_id in one.expected_signs[sign]})
        for sign in ("neg", "pos")
    }
    default = float(np.mean([one.default_threshold for one in matched_filters]))
    return {"detect_threshold": choose_threshold(counts, default), "expected_signs": expected_signs}


def describe_threshold(matched_filter: MatchedFilter) -> str:
    """Return a sentence that says how the threshold was chosen."""
    threshold, default = matched_filter.detect_threshold, matched_filter.default_threshold
    if matched_filter.threshold_source == "given":
        return f"The threshold of {threshold:g} was given."
    if abs(threshold - default) < 0.1:  # A few scores move it this far by chance.
        return (
            f"The threshold is {threshold:g}. The scores gave little reason to move it from the default of {default:g}."
        )
    change, cause = ("raised", "noise or distant neurons") if threshold > default else ("lowered", "spikes")
    below, above = (_describe_count(matched_filter.score_counts, bins) for bins in _COUNTED_BINS)
    return (
        f"The threshold was {change} from the default of {default:g} to {threshold:g}. Of the troughs in the "
        f"sample, {below} and {above}, which suggests that the low scores are mostly {cause}."
    )


def _describe_count(counts: np.ndarray, bins: slice) -> str:
    return f"{counts[bins].sum():,} scored {SCORE_EDGES[bins.start]:.1f} to {SCORE_EDGES[bins.stop]:.1f}"
