"""Meeting a target SNR, as measured on the whole signal.

Excerpts only estimate the SNR. So the signal is encoded and measured, and where that is off, the aim is corrected by
the difference and the signal is encoded again.
"""

import math
from typing import NamedTuple, NoReturn

from ..checks import about, check_num_spikes
from ..source.input_signal import Source
from ..spikes.segments import count_bits
from .arrays import BsaParameters
from .fit import median_db
from .planning import Plan, Planner
from .search import BsaRequest
from .streams import Code, Encoding, encode_signal

_TOLERANCE_DB, _MARGIN_DB = 0.8, 0.4  # how far above the target a result may lie, and how far above it the aim lies
_MAX_PLANS, _MAX_THINNINGS = 8, 5  # real signals took one to seven passes in all
_DB_PER_OCTAVE_OF_SPIKES = 9.0  # what half the spikes usually cost on one clock
_MAX_ESTIMATE_ERROR_DB = 6.0  # excerpts of drifting EEG and LFP were off by up to 3.5 dB
_LONG_PASS_DECISIONS = 2**27  # a longer pass takes seconds, which a hopeless request should not wait for


class _Pass(NamedTuple):
    encoding: Encoding
    snr_db: float
    num_spikes: int


def encode_to_target(
    signal: Source, request: BsaRequest, target_db: float, sampling_frequency: float | None, max_spikes: float
) -> Encoding:
    """Encode so that the median channel reaches ``target_db``, or refuse and say what can be had."""
    target = _Target(signal, request, target_db, sampling_frequency, max_spikes)
    if sum(signal.num_steps) * len(signal.ids) > _LONG_PASS_DECISIONS and not signal.is_range_given:
        # The range of the excerpts is narrower than that of the whole, so what fails here would fail there.
        signal.guess_range()
        target.make_plan()
    signal.find_range()
    reached = target.reach()
    return (target.thin(reached) if request.taps is None and request.threshold is None else reached).encoding


class _Target:
    def __init__(
        self, signal: Source, request: BsaRequest, snr_db: float, sampling_frequency: float | None, max_spikes: float
    ) -> None:
        self._signal, self._request, self._snr_db = signal, request, snr_db
        self._sampling_frequency, self._max_spikes = sampling_frequency, max_spikes

    def make_plan(self) -> Plan:
        """Plan afresh for the signal's present range. Refuse what is hopeless, if finding that out would take long."""
        self._planner = Planner(self._signal, self._request, self._sampling_frequency)
        plan = self._planner.plan(self._snr_db + _MARGIN_DB, self._max_spikes)
        if plan.num_decisions > _LONG_PASS_DECISIONS and plan.snr_db < self._snr_db - _MAX_ESTIMATE_ERROR_DB:
            self._refuse(plan.code, plan.snr_db, plan.num_spikes)
        return plan

    def reach(self) -> _Pass:
        """Return a pass that reaches the target on the slowest clock that does."""
        plan, budget, tried = self.make_plan(), self._max_spikes, []
        best = done = self._encode(plan.code)
        for _ in range(_MAX_PLANS):
            tried.append((plan.snr_db, plan.num_spikes))
            best = min(best, done, key=self._rank)
            if done.num_spikes > self._max_spikes:
                budget = 0.98 * self._max_spikes * plan.num_spikes / done.num_spikes
            elif self._is_settled(plan, done):
                break
            following = self._planner.plan(plan.snr_db + self._snr_db + _MARGIN_DB - done.snr_db, budget)
            if following.code.clock.frequency > plan.code.clock.frequency:
                # Sparse codes suffer most from peaks that the excerpts lack, so the densest may still do.
                densest = self._planner.densest_on(plan.code.clock)
                if densest.num_spikes <= budget and (densest.snr_db, densest.num_spikes) not in tried:
                    following = densest
            is_slower = following.code.clock.frequency < best.encoding.code.clock.frequency
            if (following.snr_db, following.num_spikes) in tried or (self._is_met(best) and not is_slower):
                break
            plan, done = following, self._encode(following.code)
        best = min(best, done, key=self._rank)
        check_num_spikes(best.num_spikes, self._max_spikes, "Lower target_snr_db")
        if not self._is_met(best):
            self._refuse(best.encoding.code, best.snr_db, best.num_spikes)
        return best

    def thin(self, reached: _Pass) -> _Pass:
        """Trade what ``reached`` has too much for fewer spikes, by raising the taps. The SNR follows that smoothly."""
        code = reached.encoding.code
        taps, threshold, rule = code.parameters
        octaves, missed_octaves, missed_db = 0.0, math.inf, -math.inf
        for _ in range(_MAX_THINNINGS):
            if not self._snr_db + _TOLERANCE_DB < reached.snr_db < math.inf:
                break
            slope = _DB_PER_OCTAVE_OF_SPIKES
            if missed_octaves < math.inf:
                slope = (reached.snr_db - missed_db) / (missed_octaves - octaves)
            trial = octaves + (reached.snr_db - self._snr_db - _MARGIN_DB) / slope
            raised = BsaParameters(taps * 2**trial, threshold * (2**trial if rule == "difference" else 1), rule)
            done = self._encode(code._replace(parameters=raised))
            if self._is_met(done):
                reached, octaves = done, trial
            else:
                missed_octaves, missed_db = trial, done.snr_db
        return reached

    def _encode(self, code: Code) -> _Pass:
        encoding = encode_signal(self._signal, code)
        return _Pass(
            encoding, median_db(encoding.fit.snr_db), sum(int(count_bits(bits).sum()) for bits in encoding.bits)
        )

    def _is_settled(self, plan: Plan, done: _Pass) -> bool:
        """Whether another plan is needless, or hopeless. The SNR of constants is infinite."""
        is_close = 0 <= done.snr_db - self._snr_db <= _TOLERANCE_DB
        is_hopeless = max(plan.snr_db, done.snr_db) < self._snr_db - _MAX_ESTIMATE_ERROR_DB
        return is_close or is_hopeless or math.isinf(plan.snr_db + done.snr_db)

    def _is_met(self, done: _Pass) -> bool:
        return done.snr_db >= self._snr_db and done.num_spikes <= self._max_spikes

    def _rank(self, done: _Pass) -> tuple[bool, float, float, int]:
        """First what keeps to the limit, then what falls least short, then the slowest and the sparsest."""
        shortfall_db = max(self._snr_db - done.snr_db, 0)
        return done.num_spikes > self._max_spikes, shortfall_db, done.encoding.code.clock.frequency, done.num_spikes

    def _refuse(self, code: Code, snr_db: float, num_spikes: float) -> NoReturn:
        needed = self._planner.plan(self._snr_db, math.inf)
        if needed.snr_db >= self._snr_db and needed.num_spikes > 0.8 * self._max_spikes:
            needed_spikes = about(max(needed.num_spikes, self._max_spikes))
            problem = f"needs about {needed_spikes} spikes, more than the limit of {self._max_spikes:,.0f}"
            cure = "encode fewer channels or less time, or raise max_spikes"
        else:
            is_given = {
                "the clock": self._sampling_frequency is not None,
                "value_range": self._signal.is_range_given,
                "BSA's parameters": any(value is not None for value in self._request),
            }
            given = " and ".join(name for name in is_given if is_given[name])
            problem, cure = "is out of reach", f"or leave {given} to be chosen" if given else "or low-pass the signal"
        raise ValueError(
            f"target_snr_db={self._snr_db:g} {problem}. The median {self._signal.noun} can have about "
            f"{math.floor(2 * (snr_db - _MARGIN_DB)) / 2:g} dB, with {about(num_spikes)} spikes on a clock of "
            f"{code.clock.frequency:g} Hz. Ask for that, {cure}."
        )
