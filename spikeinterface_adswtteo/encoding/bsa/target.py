"""Reaching a target SNR on the whole signal.

The planner only sees excerpts, so its SNR is an estimate. This module adds two feedback loops:

1. Encode the whole signal as planned and measure the median SNR. If it is not just above the target, ask the planner
   for an SNR that is corrected by the difference, and encode again.
2. If the SNR still exceeds the target, scale the taps up to emit fewer spikes.
"""

import math
from typing import NamedTuple, NoReturn

from ..._core.wording import option
from ..checks import check_num_spikes, format_count
from ..source.input_signal import Source
from .arrays import BsaParameters
from .fit import median_db
from .planning import Plan, Planner
from .search import BsaRequest
from .streams import BsaSettings, Encoding, encode_signal

_TOLERANCE_DB = 0.8  # A result may exceed the target by this much.
_MARGIN_DB = _TOLERANCE_DB / 2  # Both loops aim this far above the target.
_MAX_CORRECTIONS, _MAX_RESCALINGS = 8, 5  # Real signals needed one to seven passes in all.
_DB_PER_OCTAVE_OF_SPIKES = 9.0  # Halving the spikes at a fixed output rate usually costs this much.
_MAX_ESTIMATE_ERROR_DB = 6.0  # Excerpts of drifting EEG and LFP were off by up to 3.5 dB.
_LONG_PASS_VALUES = 2**27  # A pass over more values takes seconds, which a hopeless request should not wait for.


class _Pass(NamedTuple):
    """An encoding of the whole signal, with its measured median SNR and its total number of spikes."""

    encoding: Encoding
    snr_db: float
    num_spikes: int


def encode_to_target(
    signal: Source, request: BsaRequest, *, target_db: float, sampling_frequency: float | None, max_spikes: float
) -> Encoding:
    """Encode so that the median channel reaches ``target_db``, or raise an error that names a reachable SNR."""
    encoder = _TargetEncoder(signal, request, target_db, sampling_frequency, max_spikes)
    if signal.num_values > _LONG_PASS_VALUES and not signal.is_range_given:
        # Finding the range takes a long pass, so a hopeless request is refused first. The excerpts have a narrower
        # range than the whole signal, so a target that is out of reach with it is out of reach with the true range.
        signal.estimate_range()
        encoder.start_planning()
    signal.find_range()
    result = encoder.reach_target()
    if request.taps is None and request.threshold is None:
        result = encoder.remove_surplus_spikes(result)
    return result.encoding


class _TargetEncoder:
    def __init__(
        self, signal: Source, request: BsaRequest, target_db: float, sampling_frequency: float | None, max_spikes: float
    ) -> None:
        self._signal, self._request, self._target_db = signal, request, target_db
        self._sampling_frequency, self._max_spikes = sampling_frequency, max_spikes

    def start_planning(self) -> Plan:
        """Make the first plan for the signal's current range. Refuse it if it is hopeless and would take long."""
        self._planner = Planner(self._signal, self._request, self._sampling_frequency)
        plan = self._planner.plan(self._target_db + _MARGIN_DB, self._max_spikes)
        if plan.num_values > _LONG_PASS_VALUES and plan.snr_db < self._target_db - _MAX_ESTIMATE_ERROR_DB:
            self._refuse(plan.settings, plan.snr_db, plan.num_spikes)
        return plan

    def reach_target(self) -> _Pass:
        """Run the first loop, and return a pass that reaches the target at the lowest output rate that does."""
        plan, spike_budget = self.start_planning(), self._max_spikes
        best = latest = self._encode(plan.settings)
        tried = set()  # Plans hold arrays, so each is identified by its two estimates.
        for _ in range(_MAX_CORRECTIONS):
            tried.add((plan.snr_db, plan.num_spikes))
            if latest.num_spikes > self._max_spikes:
                # The excerpts underestimated the spikes, so the planner gets a proportionally lower limit.
                spike_budget = 0.98 * self._max_spikes * plan.num_spikes / latest.num_spikes
            elif self._needs_no_correction(plan, latest):
                break
            estimate_error_db = plan.snr_db - latest.snr_db
            corrected = self._planner.plan(self._target_db + _MARGIN_DB + estimate_error_db, spike_budget)
            if corrected.settings.grid.frequency > plan.settings.grid.frequency:
                # Sparse settings suffer most from peaks that the excerpts lack. Before the rate is raised, the most
                # accurate settings at the current rate get a chance.
                accurate = self._planner.most_accurate_on(plan.settings.grid)
                if accurate.num_spikes <= spike_budget and (accurate.snr_db, accurate.num_spikes) not in tried:
                    corrected = accurate
            has_lower_rate = corrected.settings.grid.frequency < best.encoding.settings.grid.frequency
            if (corrected.snr_db, corrected.num_spikes) in tried or (self._is_acceptable(best) and not has_lower_rate):
                break
            plan, latest = corrected, self._encode(corrected.settings)
            best = min(best, latest, key=self._rank)
        check_num_spikes(best.num_spikes, self._max_spikes, f"Lower {option('target_snr_db')}")
        if not self._is_acceptable(best):
            self._refuse(best.encoding.settings, best.snr_db, best.num_spikes)
        return best

    def remove_surplus_spikes(self, passing: _Pass) -> _Pass:
        """Run the second loop: multiply the taps by ``2**octaves`` until the SNR is just above the target.

        The SNR falls smoothly with ``octaves``. The first step assumes a typical slope. Once a step has fallen below
        the target, the slope is taken between that step and the last one that passed (the method of false position).
        """
        settings = passing.encoding.settings
        taps, threshold, rule = settings.parameters
        passing_octaves, failing_octaves, failing_db = 0.0, math.inf, -math.inf
        for _ in range(_MAX_RESCALINGS):
            if not self._target_db + _TOLERANCE_DB < passing.snr_db < math.inf:
                break
            db_per_octave = _DB_PER_OCTAVE_OF_SPIKES
            if failing_octaves < math.inf:
                db_per_octave = (passing.snr_db - failing_db) / (failing_octaves - passing_octaves)
            octaves = passing_octaves + (passing.snr_db - self._target_db - _MARGIN_DB) / db_per_octave
            # The threshold of the difference rule has the units of the taps, and that of the ratio rule has none.
            scaled = BsaParameters(taps * 2**octaves, threshold * (2**octaves if rule == "difference" else 1), rule)
            latest = self._encode(settings._replace(parameters=scaled))
            if self._is_acceptable(latest):
                passing, passing_octaves = latest, octaves
            else:
                failing_octaves, failing_db = octaves, latest.snr_db
        return passing

    def _encode(self, settings: BsaSettings) -> _Pass:
        encoding = encode_signal(self._signal, settings)
        return _Pass(encoding, median_db(encoding.fit.snr_db), int(encoding.num_spikes.sum()))

    def _needs_no_correction(self, plan: Plan, result: _Pass) -> bool:
        is_on_target = 0 <= result.snr_db - self._target_db <= _TOLERANCE_DB
        is_hopeless = max(plan.snr_db, result.snr_db) < self._target_db - _MAX_ESTIMATE_ERROR_DB
        is_constant = math.isinf(plan.snr_db + result.snr_db)
        return is_on_target or is_hopeless or is_constant

    def _is_acceptable(self, result: _Pass) -> bool:
        return result.snr_db >= self._target_db and result.num_spikes <= self._max_spikes

    def _rank(self, result: _Pass) -> tuple[bool, float, float, int]:
        """Prefer passes within the spike limit, then the smallest shortfall, the lowest rate, and the fewest spikes."""
        shortfall_db, frequency = max(self._target_db - result.snr_db, 0), result.encoding.settings.grid.frequency
        return result.num_spikes > self._max_spikes, shortfall_db, frequency, result.num_spikes

    def _refuse(self, settings: BsaSettings, snr_db: float, num_spikes: float) -> NoReturn:
        unlimited = self._planner.plan(self._target_db, math.inf)
        if unlimited.snr_db >= self._target_db and unlimited.num_spikes > 0.8 * self._max_spikes:
            needed = format_count(max(unlimited.num_spikes, self._max_spikes))
            problem = f"needs about {needed} spikes, more than the limit of {self._max_spikes:,.0f}"
            advice = f"encode fewer channels or less time, or raise {option('max_spikes')}"
        else:
            rule, shape, _, num_taps, threshold, _ = self._request
            is_given = {
                option("sampling_frequency"): self._sampling_frequency is not None,
                option("value_range"): self._signal.is_range_given,
                "BSA's parameters": any(value is not None for value in (rule, shape, num_taps, threshold)),
            }
            given = " and ".join(name for name in is_given if is_given[name])
            problem, advice = "is out of reach", f"or leave out {given}" if given else "or low-pass filter the signal"
        reachable_db = math.floor(2 * (snr_db - _MARGIN_DB)) / 2
        raise ValueError(
            f"A {option('target_snr_db')} of {self._target_db:g} {problem}. The median {self._signal.noun} can reach "
            f"about {reachable_db:g} dB, with {format_count(num_spikes)} spikes at a sampling rate of "
            f"{settings.grid.frequency:g} Hz. Ask for that SNR, {advice}."
        )
