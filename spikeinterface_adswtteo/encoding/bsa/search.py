"""Choosing the BSA parameters that the user leaves out, at one output rate.

A *candidate* has five coordinates, each from a short list: the rule, the filter's cutoff, its length, the sum of its
taps, and the threshold relative to that sum. Whatever the user has given is held fixed. The objective is the mean SNR
of the channels when excerpts are encoded and decoded. It has many local maxima, so the search evaluates a coarse grid
for each rule and cutoff, and climbs from the best few points to the best neighbour until none is better.

Every spike subtracts the taps from the signal, so a larger sum of taps gives proportionally fewer spikes and a lower
SNR. `ParameterSearch.sparsest` bisects for the largest sum that reaches an SNR, and climbs again at each sum.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._core.simd import LANES
from ..blocks import EXCERPT_LENGTH, NUM_EXCERPTS, typical_length
from ..resampling import Interpolator
from ..source import Source
from .arrays import RULES, BsaStream, Rule
from .streams import NUM_SUMS, UNSETTLED_SAMPLES, BsaSettings, add_sums, fit_decoder, median_db

# Cutoffs are in cycles per filter length. A cutoff near 0 gives a plain Hann window, and None stands for the boxcar.
CUTOFFS: dict[str, tuple[float | None, ...]] = {"lowpass": (0.01, 1.5, 2.0), "boxcar": (None,)}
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

_MAX_OUTPUT_SAMPLES = 2**15  # This limits an excerpt at a high output rate, so that a search takes about a second.
_MAX_SIGNAL_SAMPLES = 2**18  # This limits an excerpt at a low output rate, so that all of them fit in 32 MiB.
_MAX_TRIALS_PER_EXCERPT = 8
_JUMP_OVER_NEIGHBOUR = 10.0  # A jump is this many times as large as the smaller of the two adjacent changes.
_MIN_JUMP_OF_RANGE = 1 / 16  # The steps of a slow, finely quantised signal are isolated too, but smaller.
_MIN_JUMP_ENERGY_SHARE = 0.9  # Of the squared differences. White noise has about 0.2.


class BsaRequest(NamedTuple):
    """The parameters that the user has given. Those that are None are to be chosen."""

    rule: Rule | None
    shape: str | None  # The name of a kernel.
    taps: np.ndarray | None  # A kernel that was given as an array.
    num_taps: int | None
    threshold: float | None
    pad_ends: bool


class Estimate(NamedTuple):
    """Settings, with what they gave on the excerpts."""

    settings: BsaSettings
    objective_db: float
    snr_db: float  # Of the median channel.
    spikes_per_value: float  # The mean number of spikes for one signal sample of one channel.


class _Candidate(NamedTuple):
    rule: Rule
    cutoff: float | None  # It is None for the boxcar, and for taps that the user has given.
    num_taps: int
    tap_sum: float
    relative_threshold: float


class ParameterSearch:
    """The search at ``ratio`` of BSA's samples per signal sample. `best` is the candidate with the highest SNR."""

    def __init__(self, request: BsaRequest, signal: Source, ratio: float) -> None:
        self._request, self._ratio = request, ratio
        self._excerpts = _Excerpts(signal, ratio, request.num_taps)
        self._estimates: dict[_Candidate, Estimate] = {}
        self._thresholds = _THRESHOLDS if ratio == 1 else _RESAMPLED_THRESHOLDS
        lengths = [n for n in (_LENGTHS if ratio == 1 else _RESAMPLED_LENGTHS) if n <= self._excerpts.max_taps]
        self._lengths = [request.num_taps] if request.num_taps else lengths or [1]

        shapes, rules, num_climbs = list(CUTOFFS), list(RULES), _NUM_CLIMBS
        if ratio != 1 and request.threshold is None and request.num_taps is None:
            # A resampled signal is smooth. The boxcar and the ratio rule do much worse on it, so they are skipped
            # unless the user has given a threshold or a length that may be meant for them.
            shapes, rules, num_climbs = ["lowpass"], ["difference"], 1
        shapes = [request.shape] if request.shape else shapes
        rules = [request.rule] if request.rule else rules
        cutoffs = [cutoff for shape in shapes for cutoff in CUTOFFS[shape]] if request.taps is None else [None]

        starts = [self._best_on_coarse_grid(rule, cutoff) for rule, cutoff in product(rules, cutoffs)]
        starts.sort(key=self._objective, reverse=True)
        maxima = [self._climb(start, is_sum_fixed=request.taps is not None) for start in starts[:num_climbs]]
        self._best = max(maxima, key=self._objective)
        self.best = self._estimate(self._best)

    def sparsest(self, snr_db: float) -> Estimate:
        """Return the settings with the fewest spikes whose median SNR reaches ``snr_db``, or else the best ones."""
        if self._request.taps is not None or not snr_db <= self.best.snr_db < math.inf:
            return self.best
        passing, failing_sum, num_bisections = self._best, math.inf, 0
        while num_bisections < _NUM_BISECTIONS and passing.tap_sum < _MAX_TAP_SUM:
            # The sum grows by a fixed factor until it misses the target. From then on, `min` takes the geometric mean
            # of the passing and the failing sum, which bisects the interval between them.
            tap_sum = min(passing.tap_sum * _TAP_SUM_FACTOR, math.sqrt(passing.tap_sum * failing_sum))
            num_bisections += failing_sum < math.inf
            candidate = self._climb(passing._replace(tap_sum=tap_sum), is_sum_fixed=True)
            if self._estimate(candidate).snr_db >= snr_db:
                passing = candidate
            else:
                failing_sum = tap_sum
        return min(self.best, self._estimate(passing), key=lambda estimate: estimate.spikes_per_value)

    def _best_on_coarse_grid(self, rule: Rule, cutoff: float | None) -> _Candidate:
        # A given threshold suits only one sum of the taps, so the grid then covers the sums instead of the thresholds.
        is_sum_unknown = self._request.taps is None and self._request.threshold is not None
        tap_sums = _TAP_SUMS if is_sum_unknown else [_FIRST_TAP_SUM[rule]]
        lengths = self._lengths[: len(_LENGTHS) : 2]
        filters = [_Candidate(rule, cutoff, n, tap_sum, _COARSE_THRESHOLDS[0]) for n in lengths for tap_sum in tap_sums]
        return self._best_of(filters, _COARSE_THRESHOLDS)

    def _climb(self, current: _Candidate, *, is_sum_fixed: bool) -> _Candidate:
        """Move to the best neighbouring filter and threshold, for as long as that raises the objective."""
        while True:
            tap_sums = [current.tap_sum] if is_sum_fixed else _neighbours(_TAP_SUMS, current.tap_sum)
            lengths = _neighbours(self._lengths, current.num_taps)
            filters = [current._replace(num_taps=n, tap_sum=tap_sum) for n in lengths for tap_sum in tap_sums]
            if is_sum_fixed and current.cutoff is not None:
                filters += [current._replace(cutoff=cutoff) for cutoff in CUTOFFS["lowpass"]]
            neighbour = self._best_of(filters, _neighbours(self._thresholds, current.relative_threshold))
            if not is_sum_fixed:
                neighbour = self._best_of([neighbour], self._thresholds)
            if self._objective(neighbour) <= self._objective(current):
                return current
            current = neighbour

    def _best_of(self, filters: list[_Candidate], thresholds: Sequence[float]) -> _Candidate:
        """Try each filter with each threshold, unless the user has given the threshold."""
        if self._request.threshold is None:
            filters = [one._replace(relative_threshold=threshold) for one, threshold in product(filters, thresholds)]
        return max(filters, key=self._objective)

    def _objective(self, candidate: _Candidate) -> float:
        return self._estimate(candidate).objective_db

    def _estimate(self, candidate: _Candidate) -> Estimate:
        if candidate not in self._estimates:
            taps, threshold = self._request.taps, self._request.threshold
            if taps is None:
                taps = _design_filter(candidate.cutoff, candidate.num_taps) * candidate.tap_sum
            if threshold is None:
                # Where the signal lies above the taps, error2 - error1 equals their sum, which is its largest value.
                # The threshold of the ratio rule has no unit.
                largest = 1.0 if candidate.rule == "ratio" else abs(float(taps.sum()))
                threshold = candidate.relative_threshold * largest
            settings = BsaSettings(taps, threshold, candidate.rule, self._ratio, self._request.pad_ends)
            self._estimates[candidate] = self._excerpts.evaluate(settings)
        return self._estimates[candidate]


class _Excerpts:
    """Reads, scales and resamples the excerpts once, and then encodes them with any settings.

    Excerpts of long segments are scored without their ends, which are a negligible part of the whole signal. Segments
    that are shorter than an excerpt are trials, so more of them are taken and they are scored whole.
    """

    def __init__(self, signal: Source, ratio: float, num_taps: int | None) -> None:
        # An excerpt must be long enough at both sampling rates, and hold at least four filter lengths.
        size = min(max(EXCERPT_LENGTH, EXCERPT_LENGTH / ratio), _MAX_OUTPUT_SAMPLES / ratio, _MAX_SIGNAL_SAMPLES)
        size = math.ceil(max(size, 4 * (num_taps or 0) / ratio))
        trial_length, limit = typical_length(signal.lengths), NUM_EXCERPTS
        self._holds_trials = trial_length <= size
        if self._holds_trials:
            size, limit = trial_length, limit * min(size // trial_length, _MAX_TRIALS_PER_EXCERPT)
        excerpts, channels = _analogue_excerpts(signal, size, limit)
        self._num_excerpts, width = len(channels), LANES * math.ceil(len(channels) / LANES)
        scaled, self._ordinary_range = np.zeros((len(excerpts), width)), np.zeros((2, width))
        scaled[:, : len(channels)] = excerpts
        self._ordinary_range[:, : len(channels)] = signal.ordinary_range[channels].T
        # Multiplying by this (excerpts, channels) matrix adds up the excerpts of each channel.
        self._pooling = (channels[:, None] == np.unique(channels)).astype(float)

        self._length = math.ceil(round(len(scaled) * ratio, 6))  # BSA's samples in one excerpt.
        self.max_taps = max(self._length // 4, 1)
        self._margin = 3 * (num_taps or self.max_taps) + 8  # This holds the padding of the longest filter.
        to_output = Interpolator(1 / ratio, low_pass=True)
        self._input = to_output(np.clip(scaled, 0, 1), 0, range(-self._margin, self._length + self._margin))
        # At a low output rate, one signal sample for each output sample measures the error as well as all of them.
        stride = max(int(1 / ratio), 1)
        self._reference, self._to_reference = scaled[::stride].copy(), Interpolator(ratio * stride)

    def evaluate(self, settings: BsaSettings) -> Estimate:
        """Encode the excerpts, decode them with the best gain and offset for each channel, and measure the result."""
        lead, tail = settings.padding
        padded = self._input[self._margin - lead : self._margin + self._length + tail]
        raised = padded + settings.baseline
        settings.fade_in(raised)
        stream = BsaStream(padded.shape[1], settings.taps, settings.threshold, settings.rule)
        spikes, residual = stream.push(raised, with_pending=True)
        # The input minus the residual is the spikes convolved with the taps. The fitted offset absorbs the baseline.
        decoded = np.subtract(padded, residual, out=residual)[lead : lead + self._length]
        num_rows, edge = len(self._reference), UNSETTLED_SAMPLES
        if settings.ratio != 1:
            decoded = self._to_reference(decoded, 0, range(num_rows))
            edge = max(math.ceil(2 * len(settings.taps) / self._to_reference.stride), num_rows // 20)
        edge = 0 if self._holds_trials and settings.pad_ends else min(edge, num_rows // 4)

        sums, rows = np.zeros((NUM_SUMS, padded.shape[1])), slice(edge, num_rows - edge)
        add_sums(self._reference[rows], decoded[rows], False, self._ordinary_range, sums)
        snr_db = fit_decoder(sums[:, : self._num_excerpts] @ self._pooling).ordinary_snr_db
        counted = spikes[lead:, : self._num_excerpts]
        spikes_per_value = np.count_nonzero(counted) / max(counted.size, 1) * settings.ratio
        # Both figures are rounded, so that near ties go to the first candidate whatever the scale of the signal.
        return Estimate(settings, round(_mean_db(snr_db), 3), round(median_db(snr_db), 3), spikes_per_value)


def _mean_db(snr_db: np.ndarray) -> float:
    """Return the mean SNR over the channels, with less weight on those far above the median.

    With a plain mean, a slow sensor beside EEG could gain 30 dB from a filter that costs the EEG 10 dB. The median
    itself is too noisy an objective: on real EEG, climbing it gave up to 1.7 dB less.
    """
    ordered = np.sort(snr_db[~np.isnan(snr_db)])
    if not len(ordered):
        return 0.0
    excess_db = np.maximum(ordered - ordered[(len(ordered) - 1) // 2] - _OUTLIER_DB, 0)
    return float(np.mean(ordered - (1 - _OUTLIER_WEIGHT) * excess_db))


def _analogue_excerpts(signal: Source, size: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Return scaled excerpts and the channel of each, without constant channels and digital ones.

    A digital channel, such as a trigger, changes almost only in large and isolated jumps. A filter of two taps copies
    it exactly and suits nothing else.
    """
    is_wanted = signal.has_range
    excerpts, channels = signal.excerpts(is_wanted, size, limit)
    for channel in np.unique(channels):
        clipped = np.clip(signal.scale(excerpts[:, channels == channel], [channel]), 0, 1)
        changes = np.abs(np.diff(clipped, axis=0))
        change, smaller_neighbour = changes[1:-1], np.minimum(changes[:-2], changes[2:])
        is_jump = (change > _JUMP_OVER_NEIGHBOUR * smaller_neighbour) & (change > _MIN_JUMP_OF_RANGE * np.ptp(clipped))
        is_wanted[channel] = np.sum(change[is_jump] ** 2) <= _MIN_JUMP_ENERGY_SHARE * np.sum(change**2)
    if is_wanted[channels].any() and not is_wanted[channels].all():
        excerpts, channels = signal.excerpts(is_wanted, size, limit)
    return signal.scale(excerpts, channels), channels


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
