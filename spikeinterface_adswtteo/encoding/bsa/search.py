"""Choosing the BSA parameters that the user leaves out."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import check_choice, check_integer
from .arrays import RULES, Rule, check_taps, check_threshold
from .fit import BsaParameters, FittingStream, fit_decoder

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


def choose_parameters(request: BsaRequest, excerpts: np.ndarray, excerpt_channels: np.ndarray) -> BsaParameters:
    """Return the parameters within ``request`` that decode ``excerpts`` with the best mean SNR over channels.

    ``excerpts`` holds excerpts scaled to [0, 1], one per column, and ``excerpt_channels`` the channel of each.
    The error has many local minima, so the best few points of a coarse grid are each followed downhill.
    """
    _, groups = np.unique(excerpt_channels, return_inverse=True)
    membership = np.eye(groups.max() + 1)[groups]

    @cache
    def snr_db(candidate: _Candidate) -> float:
        stream = FittingStream(len(excerpts), len(excerpt_channels), _parameters(request, *candidate))
        stream.push(excerpts)
        per_channel = fit_decoder(stream.sums @ membership).snr_db
        # Rounding makes near ties go to the first candidate, whatever the signal's scale.
        return round(float(np.nan_to_num(per_channel).mean()), 3)

    def best_of(designs: Sequence[_Design], levels: Sequence[float]) -> _Candidate:
        levels = levels if request.threshold is None else _COARSE_LEVELS[:1]
        return max(product(designs, levels), key=snr_db)

    is_designed = request.taps is None
    shapes = [request.shape] if request.shape else list(_CUTOFFS)
    cutoffs = [cutoff for shape in shapes for cutoff in _CUTOFFS[shape]] if is_designed else [None]
    lengths = [request.num_taps] if request.num_taps else [n for n in _LENGTHS if n <= len(excerpts) // 4] or [1]

    def refine(best: _Candidate) -> _Candidate:
        while True:
            design, level = best
            neighbours = [
                design._replace(num_taps=num_taps, total=total)
                for num_taps in _around(lengths, design.num_taps)
                for total in (_around(_TOTALS, design.total) if is_designed else [design.total])
            ]
            challenger, _ = best_of(neighbours, _around(_LEVELS, level))
            candidate = best_of([challenger], _LEVELS)
            if snr_db(candidate) <= snr_db(best):
                return best
            best = candidate

    starts = []
    for rule, cutoff in product([request.rule] if request.rule else RULES, cutoffs):
        # A fixed threshold suits one sum of the taps only, so that has to be found first.
        totals = _TOTALS if is_designed and request.threshold is not None else [_FIRST_TOTAL[rule]]
        designs = [_Design(rule, cutoff, num_taps, total) for num_taps in lengths[::2] for total in totals]
        starts.append(best_of(designs, _COARSE_LEVELS))
    finalists = [refine(start) for start in sorted(starts, key=snr_db, reverse=True)[:_NUM_FINALISTS]]
    return _parameters(request, *max(finalists, key=snr_db))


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
