"""Choosing the output rate: the lowest one at which the excerpts reach a target SNR.

The output rate limits BSA's accuracy, because it emits at most one spike in a sample. The planner has a fixed list of
rates, and runs one `ParameterSearch` for each rate that it needs to look at. It starts at the signal's own rate, and
moves down the list while the target is still reached, or up the list until it is.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..._core.wording import option
from ..checks import check_num_spikes
from ..source.input_signal import OutputGrid, Source
from .fit import MAX_SNR_DB
from .search import BsaRequest, ParameterSearch
from .streams import BsaSettings

_MIN_RATIO, _MAX_RATIO = 1 / 256, 256  # Beyond these, the excerpts or the filter cannot be made long enough.
# The rates to choose from, relative to the signal's. With integer multiples alone, a rate that barely reaches a target
# would need more spikes than the next rate needs for 5 dB more.
_MULTIPLES = (1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64)
_DIVISORS = (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
_MAX_DB_PER_OCTAVE = 20.0  # Doubling the rate gained at most 15 dB on EEG, EMG and LFP.
_MIN_OUTPUT_SAMPLES = 512  # At a lower rate, the longest segment must still hold four long filters.
_RESOLUTION_DB = 0.5  # Similar filters differ by this much by chance.


class Plan(NamedTuple):
    """Settings, with the median SNR and the totals that the excerpts predict for the whole signal."""

    settings: BsaSettings
    snr_db: float
    num_spikes: float
    num_values: float  # The values that one pass processes, which measures its duration.


class OutputRate(NamedTuple):
    """An output rate at which BSA can run."""

    grid: OutputGrid
    # BSA's samples per signal sample. At the source's own rate it is 1, even for a Sorting, whose grid is finer.
    ratio: float


def check_output_rate(signal: Source, sampling_frequency: float | None) -> OutputRate:
    """Return the output rate of this many Hz, which by default is that of the source."""
    grid, source_grid = signal.output_grid(sampling_frequency), signal.output_grid(None)
    if math.isclose(grid.frequency, source_grid.frequency, rel_tol=1e-12):
        return OutputRate(source_grid, 1.0)
    ratio = float(round(grid.ratio)) if math.isclose(grid.ratio, round(grid.ratio), rel_tol=1e-12) else grid.ratio
    if not _MIN_RATIO <= ratio <= _MAX_RATIO:
        raise ValueError(
            f"{option('sampling_frequency', grid.frequency)} is too far from the signal's {signal.frequency:g} Hz. It "
            f"is in Hz, and must lie between {_MIN_RATIO * signal.frequency:g} and {_MAX_RATIO * signal.frequency:g}."
        )
    return OutputRate(grid._replace(ratio=ratio), ratio)


class Planner:
    """Chooses the parameters, and the output rate unless ``sampling_frequency`` gives it."""

    def __init__(self, signal: Source, request: BsaRequest, sampling_frequency: float | None) -> None:
        self._signal, self._request = signal, request
        # The rates are in increasing order, and the other attributes refer to them by index.
        if sampling_frequency is None:
            shortest = max(_MIN_OUTPUT_SAMPLES, 4 * (request.num_taps or 0))
            lower = [signal.frequency / n for n in _DIVISORS if max(signal.lengths) / n >= shortest]
            higher = [signal.frequency * n for n in _MULTIPLES if n != signal.samples_per_bin]
            self._rates = [check_output_rate(signal, frequency) for frequency in (*lower, None, *higher)]
            self._first_index = len(lower)
        else:
            self._rates, self._first_index = [check_output_rate(signal, sampling_frequency)], 0
        self._searches: dict[int, ParameterSearch] = {}

    def plan(self, snr_db: float, max_spikes: float) -> Plan:
        """Return the plan that reaches ``snr_db`` within ``max_spikes``, or else the one that comes closest.

        An error is raised if every plan needs more than ``max_spikes``.
        """
        if plan := self._plan_that_reaches(snr_db, max_spikes):
            return plan
        most_accurate = max((self._plan_at(index, math.inf) for index in self._searches), key=lambda one: one.snr_db)
        if most_accurate.num_spikes <= max_spikes:
            return most_accurate
        # Bisect for the highest SNR within the limit. Every call starts from the same interval, so that it can reuse
        # the evaluations of earlier calls.
        reached_db, missed_db = 0.0, MAX_SNR_DB
        while missed_db - reached_db > _RESOLUTION_DB:
            middle_db = (reached_db + missed_db) / 2
            is_plausible = middle_db < min(snr_db, most_accurate.snr_db)
            if is_plausible and (closer := self._plan_that_reaches(middle_db, max_spikes)):
                plan, reached_db = closer, middle_db
            else:
                missed_db = middle_db
        if plan is None:
            plan = min((self._plan_at(index, missed_db) for index in self._searches), key=lambda one: one.num_spikes)
            advice = f"Even the lowest {option('target_snr_db')} needs that many. Resample the signal to a lower rate"
            check_num_spikes(plan.num_spikes, max_spikes, advice)
        return plan

    def most_accurate_on(self, grid: OutputGrid) -> Plan:
        """Return the plan with the highest SNR at the output rate of an earlier plan."""
        return self._plan_at([rate.grid for rate in self._rates].index(grid), math.inf)

    def _plan_that_reaches(self, snr_db: float, max_spikes: float) -> Plan | None:
        # A higher rate needs somewhat fewer spikes for the same SNR, so the next one is tried if there are too many.
        for index in islice(self._rates_that_reach(snr_db), 2):
            if (plan := self._plan_at(index, snr_db)).num_spikes <= max_spikes:
                return plan
        return None

    def _rates_that_reach(self, snr_db: float) -> Iterator[int]:
        """Yield the indices of the rates that reach ``snr_db``, from the lowest up."""
        lowest = self._first_index
        while lowest and snr_db <= self._best_db(lowest) < math.inf and self._best_db(lowest - 1) >= snr_db:
            lowest -= 1
        last_searched = lowest
        for index in range(lowest, len(self._rates)):
            # A search takes time, so rates are skipped if they are too close to one that fell far short.
            octaves = math.log2(self._rates[index].ratio / self._rates[last_searched].ratio)
            if self._best_db(last_searched) + _MAX_DB_PER_OCTAVE * octaves >= snr_db or index == len(self._rates) - 1:
                last_searched = index
                if self._best_db(index) >= snr_db:
                    yield index

    def _search(self, index: int) -> ParameterSearch:
        if index not in self._searches:
            self._searches[index] = ParameterSearch(self._request, self._signal, self._rates[index].ratio)
        return self._searches[index]

    def _best_db(self, index: int) -> float:
        return self._search(index).most_accurate().snr_db

    def _plan_at(self, index: int, snr_db: float) -> Plan:
        """Return the sparsest plan for ``snr_db`` at one rate. An infinite ``snr_db`` gives the most accurate one."""
        (grid, ratio), choice = self._rates[index], self._search(index).sparsest(snr_db)
        is_resampled, num_values = ratio != 1, self._signal.num_values
        settings = BsaSettings(choice.parameters, grid, is_resampled, self._request.pad_ends)
        return Plan(settings, choice.snr_db, choice.spikes_per_value * num_values, max(ratio, 1) * num_values)
