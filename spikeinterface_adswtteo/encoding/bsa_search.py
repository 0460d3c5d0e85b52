"""Choosing the BSA parameters that the user leaves out."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_choice, check_integer
from .bsa import RULES, Rule, check_kernel, check_threshold
from .bsa_fit import BsaParameters, FittingStream, fit_decoder

MAX_TAPS = 10_000

# A low-pass kernel's cutoff, in cycles per kernel length. Near 0 it is a plain Hann window; None is the boxcar.
_CUTOFFS: dict[str, tuple[float | None, ...]] = {"lowpass": (0.01, 1.5, 2.0), "boxcar": (None,)}
_LENGTHS = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128)
# The sum of the taps: what a spike in every sample decodes to. Above 1 it leaves headroom for steep slopes.
_TOTALS = (1.0, 1.1, 1.2, 1.35, 1.5, 2.0, 3.0)
_FIRST_TOTAL = {"difference": 1.2, "ratio": 1.5}
# No level is a round number, so that a signal of round numbers does not land exactly on the threshold.
_COARSE_LEVELS = (0.301, 0.601, 0.801, 0.901, 0.951, 0.981)
_FINE_LEVELS = (0.001, 0.151, 0.451, 0.701, 0.751, 0.851, 0.876, 0.926, 0.941, 0.961, 0.971, 0.991, 0.996, 1.001)


class BsaRequest(NamedTuple):
    """The user's choices, with None for each one left open."""

    rule: Rule | None
    kernel: str | np.ndarray | None
    num_taps: int | None
    threshold: float | None


class _Design(NamedTuple):
    rule: Rule
    cutoff: float | None
    num_taps: int
    total: float


def check_request(rule: Any, kernel: Any, num_taps: Any, threshold: Any) -> BsaRequest:
    """Check the parameters that were given."""
    if num_taps is not None:
        num_taps = check_integer("num_taps", num_taps, at_least=1, at_most=MAX_TAPS)
    if isinstance(kernel, str):
        check_choice("kernel", kernel, _CUTOFFS)
    elif kernel is not None:
        kernel = check_kernel(kernel)
        if num_taps not in (None, len(kernel)):
            raise ValueError(f"The kernel has {len(kernel)} taps but num_taps is {num_taps}. Leave num_taps out.")
        num_taps = len(kernel)
    return BsaRequest(
        None if rule is None else check_choice("rule", rule, RULES),
        kernel,
        num_taps,
        None if threshold is None else check_threshold(threshold),
    )


def choose_parameters(request: BsaRequest, pieces: np.ndarray, piece_channels: np.ndarray) -> BsaParameters:
    """Return the parameters within ``request`` that decode ``pieces`` with the best mean SNR over channels.

    ``pieces`` holds excerpts scaled to [0, 1], one per column, and ``piece_channels`` the channel of each.
    A coarse grid finds the neighbourhood, and steps along one axis at a time refine it.
    """
    _, groups = np.unique(piece_channels, return_inverse=True)
    membership = np.eye(groups.max() + 1)[groups]

    @cache
    def snr_db(design: _Design, level: float) -> float:
        stream = FittingStream(*pieces.shape, _parameters(request, design, level))
        stream.push(pieces)
        per_channel = fit_decoder(stream.sums @ membership).snr_db
        # Rounding makes near ties go to the first candidate, whatever the signal's scale.
        return round(float(np.nan_to_num(per_channel).mean()), 3)

    def best_of(designs: Sequence[_Design], levels: Sequence[float]) -> tuple[_Design, float]:
        levels = levels if request.threshold is None else _COARSE_LEVELS[:1]
        return max(((design, level) for design in designs for level in levels), key=lambda pair: snr_db(*pair))

    is_designed = not isinstance(request.kernel, np.ndarray)
    families = [request.kernel] if isinstance(request.kernel, str) else list(_CUTOFFS)
    cutoffs = [cutoff for family in families for cutoff in _CUTOFFS[family]] if is_designed else [None]
    lengths = [request.num_taps] if request.num_taps else [n for n in _LENGTHS if n <= len(pieces) // 4] or [1]
    totals = _TOTALS if is_designed else ()
    all_levels = sorted(_COARSE_LEVELS + _FINE_LEVELS)

    finalists = []
    for rule in [request.rule] if request.rule else RULES:
        coarse = [_Design(rule, cutoffs[0], num_taps, _FIRST_TOTAL[rule]) for num_taps in lengths[::2]]
        # A fixed threshold suits one sum of the taps only, so that has to be found first.
        if request.threshold is not None and is_designed:
            coarse = [design._replace(total=total) for design in coarse for total in totals]
        best = best_of(coarse, _COARSE_LEVELS)
        # The ratio rule is rarely the better one: refine it only where it has a chance.
        if finalists and snr_db(*best) < snr_db(*finalists[0]) - 6:
            continue
        while True:
            design, level = best
            neighbours = [
                design._replace(cutoff=cutoff, num_taps=num_taps)
                for cutoff in cutoffs
                for num_taps in _around(lengths, design.num_taps, 1 if cutoff == design.cutoff else 2)
            ]
            if totals:
                neighbours += [design._replace(total=total) for total in _around(totals, design.total, 2)]
            challenger, _ = best_of(neighbours, _around(all_levels, level, 1))
            candidate = best_of([challenger], all_levels)
            if snr_db(*candidate) <= snr_db(*best):
                break
            best = candidate
        finalists.append(best)
    return _parameters(request, *max(finalists, key=lambda pair: snr_db(*pair)))


def _around(values: Sequence[Any], value: Any, reach: int) -> Sequence[Any]:
    index = values.index(value)
    return values[max(index - reach, 0) : index + reach + 1]


def _parameters(request: BsaRequest, design: _Design, level: float) -> BsaParameters:
    if isinstance(request.kernel, np.ndarray):
        taps = request.kernel
    else:
        taps = _unit_kernel(design.cutoff, design.num_taps) * design.total
    if request.threshold is not None:
        return BsaParameters(taps, request.threshold, design.rule)
    # On a signal above the kernel, error2 - error1 is the kernel's sum: the largest threshold that can be met.
    return BsaParameters(taps, level if design.rule == "ratio" else level * abs(float(taps.sum())), design.rule)


@cache
def _unit_kernel(cutoff: float | None, num_taps: int) -> np.ndarray:
    if cutoff is None:
        return np.full(num_taps, 1 / num_taps)
    from scipy.signal import firwin

    length = num_taps + 2  # the window's two ends are zero, and are dropped
    return firwin(length, min(cutoff / length, 0.45), window="hann", fs=1.0)[1:-1]
