"""Reaching a target SNR on the whole signal.

The output rate limits BSA's accuracy, because it emits at most one spike in a sample. So there are three steps:

1. Find the lowest rate at which the excerpts reach the target, and the settings with the fewest spikes there.
2. Encode the whole signal and measure its SNR. If that is not just above the target, correct the SNR that is asked of
   the excerpts by the difference, and start again.
3. If the SNR still exceeds the target, scale the taps up to emit fewer spikes.
"""

import math
from typing import NoReturn

import numpy as np

from ..._core.wording import option
from ..checks import check_num_spikes, format_count
from ..source import OutputGrid, Source
from .search import BsaRequest, Estimate, ParameterSearch
from .streams import Encoding, encode_signal, median_db

_MIN_RATIO, _MAX_RATIO = 1 / 256, 256  # Beyond these, the excerpts or the filter cannot be made long enough.
# The rates to choose from, relative to the signal's. With integer multiples alone, a rate that barely reaches a target
# would need more spikes than the next rate needs for 5 dB more.
_MULTIPLES = (1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 48, 64)
_DIVISORS = (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
_MAX_DB_PER_OCTAVE = 20.0  # Doubling the rate gained at most 15 dB on EEG, EMG and LFP.
_MIN_OUTPUT_SAMPLES = 512  # At a lower rate, the longest segment must still hold four long filters.
_TOLERANCE_DB = 0.8  # A result may exceed the target by this much.
_MARGIN_DB = _TOLERANCE_DB / 2  # Every step aims this far above the target.
_MAX_PASSES, _MAX_RESCALINGS = 9, 5  # Real signals needed one to seven passes in all.
_DB_PER_OCTAVE_OF_SPIKES = 9.0  # Halving the spikes at a fixed output rate usually costs this much.
_MAX_ESTIMATE_ERROR_DB = 6.0  # Excerpts of drifting EEG and LFP were off by up to 3.5 dB.
_LONG_PASS_VALUES = 2**27  # A pass over more values takes seconds, which a hopeless request should not wait for.


def check_output_rate(signal: Source, sampling_frequency: float | None) -> tuple[OutputGrid, float]:
    """Return the grid of spikes at this rate, by default the source's, and BSA's samples per signal sample on it."""
    grid, source_grid = signal.output_grid(sampling_frequency), signal.output_grid(None)
    if math.isclose(grid.frequency, source_grid.frequency, rel_tol=1e-12):
        return source_grid, 1.0
    ratio = float(round(grid.ratio)) if math.isclose(grid.ratio, round(grid.ratio), rel_tol=1e-12) else grid.ratio
    if not _MIN_RATIO <= ratio <= _MAX_RATIO:
        raise ValueError(
            f"{option('sampling_frequency', grid.frequency)} is too far from the signal's {signal.frequency:g} Hz. It "
            f"is in Hz, and must lie between {_MIN_RATIO * signal.frequency:g} and {_MAX_RATIO * signal.frequency:g}."
        )
    return grid._replace(ratio=ratio), ratio


class TargetEncoder:
    """Encodes so that the median channel reaches ``target_db``, at any output rate unless ``frequency`` is given."""

    def __init__(self, signal: Source, request: BsaRequest, target_db: float, frequency: float | None) -> None:
        self._signal, self._request, self._target_db = signal, request, target_db
        lower, higher = [], []
        if frequency is None:
            shortest = max(_MIN_OUTPUT_SAMPLES, 4 * (request.num_taps or 0))
            lower = [signal.frequency / n for n in _DIVISORS if max(signal.lengths) / n >= shortest]
            higher = [signal.frequency * n for n in _MULTIPLES if n != signal.samples_per_bin]
        rates = [check_output_rate(signal, one) for one in (*lower, frequency, *higher)]
        self._grids = {ratio: grid for grid, ratio in rates}
        self._ratios, self._first_index = list(self._grids), len(lower)
        self._searches: dict[float, ParameterSearch] = {}

    def encode(self, max_spikes: float) -> Encoding:
        """Return the encoding, or raise an error that names a reachable SNR."""
        signal, aim_db = self._signal, self._target_db + _MARGIN_DB
        if signal.num_values > _LONG_PASS_VALUES and not signal.is_range_given:
            # Finding the range takes a long pass, so a hopeless request is refused first. The excerpts have a narrower
            # range than the whole signal, so a target that is out of reach with it is out of reach with the true range.
            signal.estimate_range()
            self._refuse_if_hopeless(self._plan(aim_db))
            self._searches.clear()
        signal.find_range(for_target=True)
        plan = self._plan(aim_db)
        self._refuse_if_hopeless(plan)
        best = latest = self._encode(plan, max_spikes)
        tried = [plan]
        while len(tried) < _MAX_PASSES:
            surplus_db, error_db = _measured_db(latest) - self._target_db, plan.snr_db - _measured_db(latest)
            if 0 <= surplus_db <= _TOLERANCE_DB or not math.isfinite(error_db):
                break
            # Sparse settings suffer most from peaks that the excerpts lack. Before the rate is raised, the most
            # accurate settings at the current rate get a chance.
            accurate, plan = self._search(plan.settings.ratio).best, self._plan(aim_db + error_db)
            if plan.settings.ratio > accurate.settings.ratio and not any(accurate is one for one in tried):
                plan = accurate
            is_done = _measured_db(best) >= self._target_db and plan.settings.ratio >= best.settings.ratio
            if is_done or any(plan is one for one in tried):
                break
            tried.append(plan)
            latest = self._encode(plan, max_spikes)
            best = min(best, latest, key=self._rank)
        if _measured_db(best) < self._target_db:
            self._refuse(best.settings.ratio, _measured_db(best), best.num_spikes.sum())
        if self._request.taps is None and self._request.threshold is None:
            best = self._remove_surplus_spikes(best)
        return best

    def _encode(self, plan: Estimate, max_spikes: float) -> Encoding:
        num_spikes = plan.spikes_per_value * self._signal.num_values
        check_num_spikes(num_spikes, max_spikes, f"Lower {option('target_snr_db')}")
        return encode_signal(self._signal, plan.settings, self._grids[plan.settings.ratio])

    def _plan(self, snr_db: float) -> Estimate:
        """Return the sparsest settings at the lowest rate that reaches ``snr_db``, or else the most accurate ones."""
        index = self._first_index
        while index and snr_db <= self._search(self._ratios[index]).best.snr_db < math.inf:
            index -= 1
        search = self._search(self._ratios[index])
        for ratio in self._ratios[index:]:
            # A search takes time, so a rate is skipped if it is too close to one that fell far short.
            highest_db = search.best.snr_db + _MAX_DB_PER_OCTAVE * math.log2(ratio / search.best.settings.ratio)
            if highest_db >= snr_db or ratio == self._ratios[-1] or ratio in self._searches:
                search = self._search(ratio)
                if search.best.snr_db >= snr_db:
                    return search.sparsest(snr_db)
        return max((search.best for search in self._searches.values()), key=lambda estimate: estimate.snr_db)

    def _search(self, ratio: float) -> ParameterSearch:
        if ratio not in self._searches:
            self._searches[ratio] = ParameterSearch(self._request, self._signal, ratio)
        return self._searches[ratio]

    def _rank(self, encoding: Encoding) -> tuple[float, float, int]:
        """Prefer the smallest shortfall, then the lowest rate, and then the fewest spikes."""
        return max(self._target_db - _measured_db(encoding), 0), encoding.settings.ratio, encoding.num_spikes.sum()

    def _remove_surplus_spikes(self, passing: Encoding) -> Encoding:
        """Multiply the taps by ``2**octaves`` until the SNR is just above the target.

        The SNR falls smoothly with ``octaves``. The first step assumes a typical slope. Once a step has fallen below
        the target, the slope is taken between that step and the last one that passed (the method of false position).
        """
        settings = passing.settings
        passing_octaves, failing_octaves, failing_db = 0.0, math.inf, -math.inf
        for _ in range(_MAX_RESCALINGS):
            passing_db, db_per_octave = _measured_db(passing), _DB_PER_OCTAVE_OF_SPIKES
            if not self._target_db + _TOLERANCE_DB < passing_db < math.inf:
                break
            if failing_octaves < math.inf:
                db_per_octave = (passing_db - failing_db) / (failing_octaves - passing_octaves)
            octaves = passing_octaves + (passing_db - self._target_db - _MARGIN_DB) / db_per_octave
            # The threshold of the difference rule has the units of the taps, and that of the ratio rule has none.
            threshold = settings.threshold * (2**octaves if settings.rule == "difference" else 1)
            scaled = settings._replace(taps=settings.taps * 2**octaves, threshold=threshold)
            latest = encode_signal(self._signal, scaled, passing.grid)
            if _measured_db(latest) >= self._target_db:
                passing, passing_octaves = latest, octaves
            else:
                failing_octaves, failing_db = octaves, _measured_db(latest)
        return passing

    def _refuse_if_hopeless(self, plan: Estimate) -> None:
        ratio, num_values = plan.settings.ratio, self._signal.num_values
        if max(ratio, 1) * num_values > _LONG_PASS_VALUES and plan.snr_db < self._target_db - _MAX_ESTIMATE_ERROR_DB:
            self._refuse(ratio, plan.snr_db, plan.spikes_per_value * num_values)

    def _refuse(self, ratio: float, snr_db: float, num_spikes: float) -> NoReturn:
        raise ValueError(
            f"A {option('target_snr_db')} of {self._target_db:g} is out of reach. The median {self._signal.noun} can "
            f"reach about {math.floor(2 * (snr_db - _MARGIN_DB)) / 2:g} dB, with {format_count(num_spikes)} spikes at "
            f"a sampling rate of {self._grids[ratio].frequency:g} Hz. Ask for that SNR, low-pass filter the signal and "
            f"cut out its artefacts, or leave {option('sampling_frequency')}, {option('value_range')} and BSA's "
            "parameters to the encoder."
        )


def _measured_db(encoding: Encoding) -> float:
    """Return the median SNR. It must hold for the whole signal, and also without the artefacts, which inflate it."""
    return median_db(np.fmin(encoding.fit.snr_db, encoding.fit.ordinary_snr_db))
