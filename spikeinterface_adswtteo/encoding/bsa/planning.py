"""The clocks on which BSA can run, and the choice of the slowest that excerpts show to reach an SNR."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..checks import check_num_spikes
from ..source.input_signal import Clock, Source
from .fit import MAX_SNR_DB
from .search import BsaRequest, Search
from .streams import Code

_MIN_RATIO, _MAX_RATIO = 1 / 256, 256  # beyond these, the excerpts or the filter cannot be long enough
# Of the signal's rate. With whole multiples alone, a clock that barely reaches a target would need more spikes than
# the next one does for 5 dB more.
_MULTIPLES = (1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64)
_DIVISORS = (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
_MAX_DB_PER_OCTAVE = 20.0  # twice the clock gained 15 dB at most on EEG, EMG and LFP
_MIN_SAMPLES = 512  # of the longest segment on a slower clock: four times a long filter
_RESOLUTION_DB = 0.5  # like filters differ by that much by chance


class Plan(NamedTuple):
    """A code, with what the excerpts promise for the whole signal."""

    code: Code
    snr_db: float
    num_spikes: float
    num_decisions: float


def find_clock(signal: Source, sampling_frequency: float | None) -> tuple[Clock, float]:
    """Return the clock of the spikes, and how many decisions BSA makes in a step.

    On the source's own clock that is one, also for a Sorting, whose clock is finer than the bins of its rates.
    """
    clock, own = signal.clock(sampling_frequency), signal.clock(None)
    if math.isclose(clock.frequency, own.frequency, rel_tol=1e-12):
        return own, 1.0
    ratio = clock.samples_per_step
    if math.isclose(ratio, round(ratio), rel_tol=1e-12):
        ratio = float(round(ratio))
    if not _MIN_RATIO <= ratio <= _MAX_RATIO:
        step_frequency = signal.recording.sampling_frequency
        raise ValueError(
            f"sampling_frequency={clock.frequency:g} is too far from the signal's {step_frequency:g} Hz. It is in Hz, "
            f"and must lie between {_MIN_RATIO * step_frequency:g} and {_MAX_RATIO * step_frequency:g}."
        )
    return clock._replace(samples_per_step=ratio), ratio


class Planner:
    """Chooses the clock, unless it is given, and the parameters. Each clock is searched once."""

    def __init__(self, signal: Source, request: BsaRequest, sampling_frequency: float | None) -> None:
        self._signal, self._request = signal, request
        self._searches: dict[int, Search] = {}
        self._is_clock_given = sampling_frequency is not None
        step_frequency, shortest = signal.recording.sampling_frequency, max(_MIN_SAMPLES, 4 * (request.num_taps or 0))
        slower = [step_frequency / n for n in _DIVISORS if max(signal.num_steps) / n >= shortest]
        faster = [step_frequency * n for n in _MULTIPLES if n != signal.samples_per_step]
        frequencies = [sampling_frequency] if self._is_clock_given else [*slower, None, *faster]
        self._clocks = [find_clock(signal, frequency) for frequency in frequencies]
        self._start = 0 if self._is_clock_given else len(slower)

    def plan(self, snr_db: float, max_spikes: float) -> Plan:
        """Return the plan that reaches ``snr_db`` within ``max_spikes``, or else the one that comes closest."""
        if plan := self._reach(snr_db, max_spikes):
            return plan
        highest = max((self._plan(index, math.inf) for index in self._searches), key=lambda plan: plan.snr_db)
        if highest.num_spikes <= max_spikes:
            return highest
        reached, missed = 0.0, MAX_SNR_DB  # the same halves in every call, whose trials are then known
        while missed - reached > _RESOLUTION_DB:
            middle = (reached + missed) / 2
            if middle < min(snr_db, highest.snr_db) and (closer := self._reach(middle, max_spikes)):
                plan, reached = closer, middle
            else:
                missed = middle
        if plan is None:
            plan = min((self._plan(index, missed) for index in self._searches), key=lambda plan: plan.num_spikes)
            check_num_spikes(
                plan.num_spikes, max_spikes, "Even the lowest target_snr_db needs that many. Resample first"
            )
        return plan

    def densest_on(self, clock: Clock) -> Plan:
        """Return the plan with the least error on the clock of an earlier one."""
        return self._plan([one for one, _ in self._clocks].index(clock), math.inf)

    def _reach(self, snr_db: float, max_spikes: float) -> Plan | None:
        # A faster clock needs somewhat fewer spikes, so the next ones are worth a try when there are too many.
        for index in islice(self._clocks_that_reach(snr_db), 2):
            if (plan := self._plan(index, snr_db)).num_spikes <= max_spikes:
                return plan
        return None

    def _clocks_that_reach(self, snr_db: float) -> Iterator[int]:
        """Yield them from the slowest up, without searching those that cannot."""
        first = self._start
        while first and snr_db <= self._best_db(first) < math.inf and self._best_db(first - 1) >= snr_db:
            first -= 1
        searched = first
        for index in range(first, len(self._clocks)):
            octaves = math.log2(self._clocks[index][1] / self._clocks[searched][1])
            if self._best_db(searched) + _MAX_DB_PER_OCTAVE * octaves >= snr_db or index == len(self._clocks) - 1:
                searched = index
                if self._best_db(index) >= snr_db:
                    yield index

    def _best_db(self, index: int) -> float:
        if index not in self._searches:
            self._searches[index] = Search(self._request, self._signal, self._clocks[index][1])
        return self._searches[index].best().snr_db

    def _plan(self, index: int, snr_db: float) -> Plan:
        (clock, ratio), choice = self._clocks[index], self._searches[index].sparsest(snr_db)
        num_values = sum(self._signal.num_steps) * len(self._signal.ids)
        code = Code(choice.parameters, clock, ratio != 1)
        return Plan(code, choice.snr_db, choice.spikes_per_step * num_values, max(ratio, 1) * num_values)
