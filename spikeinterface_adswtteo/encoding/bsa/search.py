"""Choosing the BSA parameters that the user leaves out, at one output rate.

A *candidate* has five coordinates, each from a short list: the rule, the filter's cutoff, its length, the sum of its
taps, and the threshold relative to that sum. Whatever the user has given is held fixed. A candidate is evaluated by
encoding and decoding excerpts of the signal, which gives one SNR for each channel. `arrays.bsa` defines the two rules.
The threshold of the ratio rule has no unit, so it is used as listed and is not scaled by the sum.

`ParameterSearch` maximises the mean SNR on construction. The SNR has many local maxima, so it works in three steps:

1. For each rule and cutoff, evaluate a coarse grid of lengths and thresholds, and keep the best candidate.
2. From the best few of those, climb: move to the best neighbouring length, sum and threshold until none is better.
3. Keep the highest of those local maxima, which `ParameterSearch.most_accurate` returns.

`ParameterSearch.sparsest` starts from that result and trades SNR for fewer spikes. Every spike subtracts the taps from
the signal, so a larger sum of taps gives proportionally fewer spikes. It increases the sum until the median SNR falls
below the target and then bisects, adapting the other coordinates at each step.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import check_choice, check_flag, check_integer
from ..._core.wording import option
from ..source.input_signal import Source
from .arrays import RULES, BsaParameters, Rule, check_taps, check_threshold
from .evaluation import Evaluation, ExcerptEvaluator
from .fit import median_db

MAX_TAPS = 10_000

# Cutoffs are in cycles per filter length. A cutoff near 0 gives a plain Hann window, and None stands for the boxcar.
_CUTOFFS: dict[str, tuple[float | None, ...]] = {"lowpass": (0.01, 1.5, 2.0), "boxcar": (None,)}
_LENGTHS = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128)
# A spike in every sample decodes to the sum of the taps. A sum above 1 leaves headroom for steep slopes.
_TAP_SUMS = (1.0, 1.1, 1.25, 1.5, 2.0, 3.0)
_FIRST_TAP_SUM = {"difference": 1.1, "ratio": 1.5}  # The coarse grid uses this sum for each rule.
# The relative thresholds are not round numbers, so that a signal of round numbers does not tie with them.
_THRESHOLDS = (0.001, 0.201, 0.401, 0.551, 0.701, 0.801, 0.851, 0.901, 0.921, 0.941, 0.961, 0.971, 0.981, 0.991, 1.001)
_COARSE_THRESHOLDS = (0.701, 0.901, 0.941, 0.971)
# A higher output rate needs longer filters, and thresholds closer to the sum of the taps.
_RESAMPLED_LENGTHS = (*_LENGTHS, 160, 192, 256, 320, 384, 512)
_RESAMPLED_THRESHOLDS = (*_THRESHOLDS[:-1], 0.996, 0.998, _THRESHOLDS[-1])
_NUM_CLIMBS = 3  # Hill climbing starts from this many of the coarse grid's best candidates.
# In the mean SNR, the part of a channel's SNR that lies over 10 dB above the median counts for only a third.
_OUTLIER_DB, _OUTLIER_WEIGHT = 10.0, 1 / 3
_TAP_SUM_FACTOR, _MAX_TAP_SUM = 1.25, 64.0  # Each such increase of the sum costs about 2 dB.
_NUM_BISECTIONS = 4  # These reduce the 2 dB to less than the random variation between similar filters.


class BsaRequest(NamedTuple):
    """The parameters that the user has given. Those that are None are to be chosen."""

    rule: Rule | None
    shape: str | None  # The name of a kernel.
    taps: np.ndarray | None  # A kernel that was given as an array.
    num_taps: int | None
    threshold: float | None
    pad_ends: bool


class Choice(NamedTuple):
    """Parameters, with the median SNR and the spikes per sample of one channel that they gave on the excerpts."""

    parameters: BsaParameters
    snr_db: float
    spikes_per_value: float


class _Candidate(NamedTuple):
    rule: Rule
    cutoff: float | None  # It is None for the boxcar, and for taps that the user has given.
    num_taps: int
    tap_sum: float
    relative_threshold: float


def check_request(*, rule: Any, kernel: Any, num_taps: Any, threshold: Any, pad_ends: Any) -> BsaRequest:
    """Check the parameters that were given, and decide whether to pad if the user has not said."""
    if rule is not None:
        rule = check_choice(option("rule"), rule, RULES)
    if threshold is not None:
        threshold = check_threshold(threshold)
    if num_taps is not None:
        num_taps = check_integer(option("num_taps"), num_taps, at_least=1, at_most=MAX_TAPS)
    shape = check_choice(option("kernel"), kernel, _CUTOFFS) if isinstance(kernel, str) else None
    taps = None if shape or kernel is None else check_taps(kernel)
    if taps is not None:
        if num_taps not in (None, len(taps)):
            raise ValueError(f"The kernel has {len(taps)} taps but num_taps is {num_taps}. Leave num_taps out.")
        num_taps = len(taps)
    if pad_ends is None:
        # A user who gives every parameter expects the spikes of the published algorithm.
        pad_ends = any(value is None for value in (rule, kernel, num_taps, threshold))
    return BsaRequest(rule, shape, taps, num_taps, threshold, check_flag(option("pad_ends"), pad_ends))


class ParameterSearch:
    """The search at one output rate. ``ratio`` is BSA's samples per signal sample, and 1 means no resampling."""

    def __init__(self, request: BsaRequest, signal: Source, ratio: float) -> None:
        self._request = request
        self._evaluator = _evaluator_of_analogue_channels(signal, request, ratio)
        self._evaluations: dict[_Candidate, Evaluation] = {}

        is_resampled = ratio != 1
        # A resampled signal is smooth. The boxcar and the ratio rule do much worse on it, so they are skipped unless
        # the user has given a threshold or a length that may be meant for them.
        is_restricted = is_resampled and request.threshold is None and request.num_taps is None
        shapes = [request.shape] if request.shape else ["lowpass"] if is_restricted else list(_CUTOFFS)
        self._cutoffs = [cutoff for shape in shapes for cutoff in _CUTOFFS[shape]] if request.taps is None else [None]
        self._rules: Sequence[Rule] = [request.rule] if request.rule else ["difference"] if is_restricted else RULES
        self._thresholds = _RESAMPLED_THRESHOLDS if is_resampled else _THRESHOLDS
        lengths = [n for n in (_RESAMPLED_LENGTHS if is_resampled else _LENGTHS) if n <= self._evaluator.max_taps]
        self._lengths = [request.num_taps] if request.num_taps else lengths or [1]

        starts = [self._best_on_coarse_grid(rule, cutoff) for rule, cutoff in product(self._rules, self._cutoffs)]
        starts = sorted(starts, key=self._mean_db, reverse=True)[: 1 if is_restricted else _NUM_CLIMBS]
        maxima = [_climb(start, self._best_neighbour, self._mean_db) for start in starts]
        self._most_accurate = max(maxima, key=self._mean_db)

    def most_accurate(self) -> Choice:
        """Return the parameters with the highest mean SNR."""
        return self._as_choice(self._most_accurate)

    def sparsest(self, snr_db: float) -> Choice:
        """Return the parameters with the fewest spikes whose median SNR reaches ``snr_db``, or the most accurate."""
        passing, failing_sum = self._most_accurate, math.inf
        if self._request.taps is not None or not snr_db <= self._median_db(passing) < math.inf:
            return self.most_accurate()
        num_bisections = 0
        while num_bisections < _NUM_BISECTIONS and passing.tap_sum < _MAX_TAP_SUM:
            # The sum grows by a fixed factor until it misses the target. From then on, `min` takes the geometric mean
            # of the passing and the failing sum, which bisects the interval between them.
            tap_sum = min(passing.tap_sum * _TAP_SUM_FACTOR, math.sqrt(passing.tap_sum * failing_sum))
            num_bisections += failing_sum < math.inf
            candidate = _climb(passing._replace(tap_sum=tap_sum), self._best_neighbour_of_equal_sum, self._median_db)
            if self._median_db(candidate) >= snr_db:
                passing = candidate
            else:
                failing_sum = tap_sum
        return min(self.most_accurate(), self._as_choice(passing), key=lambda choice: choice.spikes_per_value)

    def _best_on_coarse_grid(self, rule: Rule, cutoff: float | None) -> _Candidate:
        # A given threshold suits only one sum of the taps, so the grid then covers the sums instead of the thresholds.
        is_sum_unknown = self._request.taps is None and self._request.threshold is not None
        tap_sums = _TAP_SUMS if is_sum_unknown else [_FIRST_TAP_SUM[rule]]
        lengths = self._lengths[: len(_LENGTHS) : 2]
        filters = [_Candidate(rule, cutoff, n, tap_sum, _COARSE_THRESHOLDS[0]) for n in lengths for tap_sum in tap_sums]
        return max(self._with_thresholds(filters, _COARSE_THRESHOLDS), key=self._mean_db)

    def _best_neighbour(self, current: _Candidate) -> _Candidate:
        """Take the best neighbouring length and sum at a nearby threshold, and then try every threshold on it."""
        lengths = _neighbours(self._lengths, current.num_taps)
        tap_sums = _neighbours(_TAP_SUMS, current.tap_sum) if self._request.taps is None else [current.tap_sum]
        filters = [current._replace(num_taps=n, tap_sum=tap_sum) for n in lengths for tap_sum in tap_sums]
        nearby = self._with_thresholds(filters, _neighbours(self._thresholds, current.relative_threshold))
        return max(self._with_thresholds([max(nearby, key=self._mean_db)], self._thresholds), key=self._mean_db)

    def _best_neighbour_of_equal_sum(self, current: _Candidate) -> _Candidate:
        """Take the best neighbouring length or other cutoff, at a nearby threshold."""
        cutoffs = self._cutoffs if current.cutoff is None else _CUTOFFS["lowpass"]
        filters = [current._replace(num_taps=n) for n in _neighbours(self._lengths, current.num_taps)]
        filters += [current._replace(cutoff=cutoff) for cutoff in cutoffs]
        nearby = self._with_thresholds(filters, _neighbours(self._thresholds, current.relative_threshold))
        return max(nearby, key=self._median_db)

    def _with_thresholds(self, filters: list[_Candidate], thresholds: Sequence[float]) -> Iterable[_Candidate]:
        """Combine each filter with each threshold, unless the user has given the threshold."""
        if self._request.threshold is not None:
            return filters
        return (one._replace(relative_threshold=threshold) for one, threshold in product(filters, thresholds))

    # Both scores are rounded, so that near ties go to the first candidate whatever the scale of the signal.
    def _mean_db(self, candidate: _Candidate) -> float:
        """Return the mean SNR over the channels, with less weight on those far above the median.

        With a plain mean, a slow sensor beside EEG could gain 30 dB from a filter that costs the EEG 10 dB. The median
        itself is too noisy a score: on real EEG, climbing it gave up to 1.7 dB less.
        """
        snr_db = self._evaluate(candidate).snr_db
        ordered = np.sort(snr_db[~np.isnan(snr_db)])
        if not len(ordered):
            return 0.0
        lower_median = ordered[(len(ordered) - 1) // 2]
        excess_db = np.maximum(ordered - lower_median - _OUTLIER_DB, 0)
        return round(float((ordered - (1 - _OUTLIER_WEIGHT) * excess_db).sum() / len(snr_db)), 3)

    def _median_db(self, candidate: _Candidate) -> float:
        return round(median_db(self._evaluate(candidate).snr_db), 3)

    def _evaluate(self, candidate: _Candidate) -> Evaluation:
        if candidate not in self._evaluations:
            self._evaluations[candidate] = self._evaluator.evaluate(self._parameters_of(candidate))
        return self._evaluations[candidate]

    def _as_choice(self, candidate: _Candidate) -> Choice:
        spikes_per_value = self._evaluate(candidate).spikes_per_value
        return Choice(self._parameters_of(candidate), self._median_db(candidate), spikes_per_value)

    def _parameters_of(self, candidate: _Candidate) -> BsaParameters:
        taps, threshold = self._request.taps, self._request.threshold
        if taps is None:
            taps = _design_filter(candidate.cutoff, candidate.num_taps) * candidate.tap_sum
        if threshold is None:
            # Where the signal lies above the taps, error2 - error1 equals their sum. No larger difference is possible.
            largest = 1.0 if candidate.rule == "ratio" else abs(float(taps.sum()))
            threshold = candidate.relative_threshold * largest
        return BsaParameters(taps, threshold, candidate.rule)


def _evaluator_of_analogue_channels(signal: Source, request: BsaRequest, ratio: float) -> ExcerptEvaluator:
    """Leave out constant and digital channels. A filter of two taps copies a trigger exactly and suits nothing else."""
    evaluator_of = partial(ExcerptEvaluator, signal, ratio=ratio, num_taps=request.num_taps, pad_ends=request.pad_ends)
    is_wanted = signal.has_range
    evaluator = evaluator_of(is_wanted)
    if not evaluator.is_digital.any() or evaluator.is_digital.all():
        return evaluator
    is_wanted[evaluator.channels[evaluator.is_digital]] = False
    return evaluator_of(is_wanted)


def _climb(
    start: _Candidate, best_neighbour: Callable[[_Candidate], _Candidate], score: Callable[[_Candidate], float]
) -> _Candidate:
    """Move to the best neighbour for as long as that raises the score."""
    current = start
    while score(neighbour := best_neighbour(current)) > score(current):
        current = neighbour
    return current


def _neighbours(values: Sequence[Any], value: Any) -> Sequence[Any]:
    """Return ``value`` with the entries before and after it."""
    index = values.index(value)
    return values[max(index - 1, 0) : index + 2]


@cache
def _design_filter(cutoff: float | None, num_taps: int) -> np.ndarray:
    """Return the taps of a boxcar, or of a Hann-windowed low-pass filter. They sum to 1."""
    if cutoff is None:
        return np.full(num_taps, 1 / num_taps)
    from scipy.signal import firwin

    length = num_taps + 2  # The two ends of the window are zero, so they are dropped.
    return firwin(length, min(cutoff / length, 0.45), window="hann", fs=1.0)[1:-1]
