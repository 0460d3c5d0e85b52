"""Choosing the BSA parameters that the user leaves out."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import check_choice, check_integer
from ..source.input_signal import Source
from .arrays import RULES, BsaParameters, Rule, check_taps, check_threshold
from .fit import median_db
from .trial import Outcome, Trial

MAX_TAPS = 10_000

# A low-pass filter's cutoff, in cycles per filter length. Near 0 it is a plain Hann window; None is the boxcar.
_CUTOFFS: dict[str, tuple[float | None, ...]] = {"lowpass": (0.01, 1.5, 2.0), "boxcar": (None,)}
_LENGTHS = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128)
# The sum of the taps: what a spike in every sample decodes to. Above 1 it leaves headroom for steep slopes.
_TOTALS = (1.0, 1.1, 1.25, 1.5, 2.0, 3.0)
_FIRST_TOTAL = {"difference": 1.1, "ratio": 1.5}
# No level is a round number, so that a signal of round numbers does not land exactly on the threshold.
_LEVELS = (0.001, 0.201, 0.401, 0.551, 0.701, 0.801, 0.851, 0.901, 0.921, 0.941, 0.961, 0.971, 0.981, 0.991, 1.001)
_COARSE_LEVELS = (0.701, 0.901, 0.941, 0.971)
_NUM_FINALISTS = 3
# A faster clock wants longer filters, and thresholds closer to their sum.
_RESAMPLED_LENGTHS = (*_LENGTHS, 160, 192, 256, 320, 384, 512)
_RESAMPLED_LEVELS = (*_LEVELS[:-1], 0.996, 0.998, _LEVELS[-1])
# An odd channel gains this much at the others' cost, and lies this far from their median.
_ODD_GAIN_DB, _ODD_DISTANCE_DB = 3.0, 10.0
_MAX_ROUNDS = 3  # one for digital channels, one for other odd ones, and one without both
_THINNING, _MAX_TOTAL = 1.25, 64.0  # a larger sum of the taps gives fewer spikes: each step costs about 2 dB
_NUM_BISECTIONS = 4  # bring that step down to the scatter of the SNR


class BsaRequest(NamedTuple):
    """The user's choices, with None for each one left open."""

    rule: Rule | None
    shape: str | None
    taps: np.ndarray | None
    num_taps: int | None
    threshold: float | None


class _Design(NamedTuple):
    rule: Rule
    cutoff: float | None
    num_taps: int
    total: float


_Candidate = tuple[_Design, float]  # with the level of its threshold
_Score = Callable[[_Candidate], float]


class Choice(NamedTuple):
    """Parameters, with the SNR of the median channel and the spikes that they gave on the excerpts."""

    parameters: BsaParameters
    snr_db: float
    spikes_per_step: float


def check_request(rule: Any, kernel: Any, num_taps: Any, threshold: Any) -> BsaRequest:
    """Check the parameters that were given."""
    if num_taps is not None:
        num_taps = check_integer("num_taps", num_taps, at_least=1, at_most=MAX_TAPS)
    shape = check_choice("kernel", kernel, _CUTOFFS) if isinstance(kernel, str) else None
    taps = None if shape or kernel is None else check_taps(kernel)
    if taps is not None:
        if num_taps not in (None, len(taps)):
            raise ValueError(f"The kernel has {len(taps)} taps but num_taps is {num_taps}. Leave num_taps out.")
        num_taps = len(taps)
    return BsaRequest(
        None if rule is None else check_choice("rule", rule, RULES),
        shape,
        taps,
        num_taps,
        None if threshold is None else check_threshold(threshold),
    )


class Search:
    """Finds parameters within ``request`` by what they do on excerpts, at ``ratio`` decisions a step."""

    def __init__(self, request: BsaRequest, signal: Source, ratio: float) -> None:
        self._request, is_resampled = request, ratio != 1
        # A resampled signal is smooth, and there the boxcar and the ratio rule fall far short, unless the threshold
        # or the length was given to suit them.
        is_narrowed = is_resampled and request.threshold is None and request.num_taps is None
        shapes = [request.shape] if request.shape else ["lowpass"] if is_narrowed else list(_CUTOFFS)
        self._cutoffs = [cutoff for shape in shapes for cutoff in _CUTOFFS[shape]] if request.taps is None else [None]
        self._rules = [request.rule] if request.rule else RULES[:1] if is_narrowed else RULES
        self._num_finalists = 1 if is_narrowed else _NUM_FINALISTS
        self._levels = _RESAMPLED_LEVELS if is_resampled else _LEVELS
        lengths = _RESAMPLED_LENGTHS if is_resampled else _LENGTHS

        # Odd channels are left out and the search starts again, so that the rest get what they would get alone.
        wanted = signal.bounds[:, 1] > signal.bounds[:, 0]
        for _ in range(_MAX_ROUNDS):
            self._trial = Trial(signal, wanted, ratio, request.num_taps)
            self._outcomes: dict[_Candidate, Outcome] = {}
            fitting = [length for length in lengths if length <= self._trial.num_samples // 4]
            self._lengths = [request.num_taps] if request.num_taps else fitting or [1]
            self._best, is_odd = self._maximise_fairly()
            if not is_odd.any():
                break
            wanted[self._trial.channels[is_odd]] = False

    def best(self) -> Choice:
        """The parameters with the least error."""
        return self._choice(self._best)

    def sparsest(self, snr_db: float) -> Choice:
        """The parameters with the fewest spikes that keep the median channel at ``snr_db``, or else the best."""
        reached, missed = self._best, math.inf
        if self._request.taps is not None or not snr_db <= self._median_db(reached) < np.inf:
            return self.best()
        num_bisections = 0
        while num_bisections < _NUM_BISECTIONS and reached[0].total < _MAX_TOTAL:
            total = min(reached[0].total * _THINNING, math.sqrt(reached[0].total * missed))
            num_bisections += missed < math.inf
            candidate = self._retune((reached[0]._replace(total=total), reached[1]))
            reached, missed = (candidate, missed) if self._median_db(candidate) >= snr_db else (reached, total)
        return min(self.best(), self._choice(reached), key=lambda choice: choice.spikes_per_step)

    def _maximise_fairly(self) -> tuple[_Candidate, np.ndarray]:
        """Maximise the mean SNR over the channels, unless a few draw it away from the rest. Those are odd.

        A ramp or a slow sensor among EEG can gain 30 dB from a filter that costs each of the others 10.
        """
        by_mean = self._maximise(self._mean_db)
        by_median = max(self._outcomes, key=self._lower_median_db)
        scatter_db = _scatter_db(self._lower_median_db(by_mean))
        if self._lower_median_db(by_median) > self._lower_median_db(by_mean) + scatter_db:
            by_median = self._refine(by_median, self._lower_median_db)
        on_mean, on_median = self._outcome(by_mean).snr_db, self._outcome(by_median).snr_db
        is_digital, varies = self._trial.is_digital, ~np.isnan(on_mean)
        if is_digital.any() and (varies & ~is_digital).any():
            return by_median, is_digital
        lead_db, lag_db = on_mean - _lower_median(on_mean), _lower_median(on_median) - on_median
        if varies.sum() == 2:
            # Neither is the odd one, but one must not be given up for the other.
            is_given_up = self._lower_median_db(by_median) > self._lower_median_db(by_mean) + _ODD_GAIN_DB
            is_unlike = np.nanmax(lead_db) > 2 * _ODD_DISTANCE_DB
            return by_median if is_given_up and is_unlike else by_mean, np.zeros_like(varies)
        gains_db = on_mean - on_median
        is_odd = (gains_db > _ODD_GAIN_DB) & (np.maximum(lead_db, lag_db) > _ODD_DISTANCE_DB)
        is_odd &= _lower_median(gains_db) < -scatter_db
        return by_median if is_odd.any() else by_mean, is_odd

    def _maximise(self, score: _Score) -> _Candidate:
        """The error has many local minima, so the best few points of a coarse grid are each followed downhill."""
        starts = []
        for rule, cutoff in product(self._rules, self._cutoffs):
            # A fixed threshold suits one sum of the taps only, so that has to be found first.
            is_total_open = self._request.taps is None and self._request.threshold is not None
            totals = _TOTALS if is_total_open else [_FIRST_TOTAL[rule]]
            designs = [_Design(rule, cutoff, n, total) for n in self._lengths[: len(_LENGTHS) : 2] for total in totals]
            starts.append(self._best_of(designs, _COARSE_LEVELS, score))
        finalists = sorted(starts, key=score, reverse=True)[: self._num_finalists]
        return max((self._refine(start, score) for start in finalists), key=score)

    def _refine(self, best: _Candidate, score: _Score) -> _Candidate:
        while True:
            design, level = best
            neighbours = [
                design._replace(num_taps=num_taps, total=total)
                for num_taps in _around(self._lengths, design.num_taps)
                for total in (_around(_TOTALS, design.total) if self._request.taps is None else [design.total])
            ]
            challenger, _ = self._best_of(neighbours, _around(self._levels, level), score)
            candidate = self._best_of([challenger], self._levels, score)
            if score(candidate) <= score(best):
                return best
            best = candidate

    def _retune(self, best: _Candidate) -> _Candidate:
        """Follow the length, the cutoff and the threshold uphill, at a fixed sum of the taps."""
        while True:
            design, level = best
            cutoffs = self._cutoffs if design.cutoff is None else _CUTOFFS["lowpass"]
            neighbours = [design._replace(num_taps=num_taps) for num_taps in _around(self._lengths, design.num_taps)]
            neighbours += [design._replace(cutoff=cutoff) for cutoff in cutoffs]
            candidate = self._best_of(neighbours, _around(self._levels, level), self._median_db)
            if self._median_db(candidate) <= self._median_db(best):
                return best
            best = candidate

    def _best_of(self, designs: Sequence[_Design], levels: Sequence[float], score: _Score) -> _Candidate:
        return max(product(designs, levels if self._request.threshold is None else _COARSE_LEVELS[:1]), key=score)

    def _outcome(self, candidate: _Candidate) -> Outcome:
        if candidate not in self._outcomes:
            self._outcomes[candidate] = self._trial.run(_parameters(self._request, *candidate))
        return self._outcomes[candidate]

    # Rounding makes near ties go to the first candidate, whatever the signal's scale.
    def _mean_db(self, candidate: _Candidate) -> float:
        return round(float(np.nan_to_num(self._outcome(candidate).snr_db).mean()), 3)

    def _lower_median_db(self, candidate: _Candidate) -> float:
        return round(_lower_median(self._outcome(candidate).snr_db), 3)

    def _median_db(self, candidate: _Candidate) -> float:
        return round(median_db(self._outcome(candidate).snr_db), 3)

    def _choice(self, candidate: _Candidate) -> Choice:
        parameters = _parameters(self._request, *candidate)
        return Choice(parameters, self._median_db(candidate), self._outcome(candidate).spikes_per_step)


def _scatter_db(snr_db: float) -> float:
    """How far like filters differ by chance on like channels. Near 40 dB a single missed peak moves the SNR by 3."""
    return max(0.5, (snr_db - 15) / 7)


def _lower_median(values: np.ndarray) -> float:
    known = np.sort(values[~np.isnan(values)])
    return float(known[(len(known) - 1) // 2]) if len(known) else 0.0


def _around(values: Sequence[Any], value: Any) -> Sequence[Any]:
    index = values.index(value)
    return values[max(index - 1, 0) : index + 2]


def _parameters(request: BsaRequest, design: _Design, level: float) -> BsaParameters:
    taps = _unit_taps(design.cutoff, design.num_taps) * design.total if request.taps is None else request.taps
    if request.threshold is not None:
        return BsaParameters(taps, request.threshold, design.rule)
    # On a signal above the taps, error2 - error1 is their sum: the largest threshold that can be met.
    return BsaParameters(taps, level if design.rule == "ratio" else level * abs(float(taps.sum())), design.rule)


@cache
def _unit_taps(cutoff: float | None, num_taps: int) -> np.ndarray:
    if cutoff is None:
        return np.full(num_taps, 1 / num_taps)
    from scipy.signal import firwin

    length = num_taps + 2  # the window's two ends are zero, and are dropped
    return firwin(length, min(cutoff / length, 0.45), window="hann", fs=1.0)[1:-1]
