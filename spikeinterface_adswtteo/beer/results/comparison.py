"""The comparison of a sorter's errors with those of BEER and the floor.

The published error takes each true unit's best match, so one sorted unit may serve several true units, and further
copies cost nothing. Sorters are therefore ranked by a one-to-one error, which copying, merging or deleting units does
not lower. Each sorted unit serves one true unit at most, and a spike that m sorted units report is only 1/m correct:

    recall    = hits / true spikes
    precision = (sum over the hits of 1 / m) / reported spikes
    error     = min(1 - (recall + precision) / 2, 0.5)

Sorted units that resemble no true unit do not count, because they may be neurons that the truth does not list.
"""

import copy
import math
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from spikeinterface.comparison import GroundTruthComparison

from ..._core.checks import check_flag
from ..._core.outputs import PathLike, atomic_file
from ..._core.wording import count
from ..._signal.times import is_near, pool
from ..trains import LOST_UNIT_ERROR, Decisions, Trains, error_rates, match_events, to_sorting
from .alignment import Alignment
from .result import MISS_RATES_BY_OVERLAP, BeerResult, notebook_table, read_result, split_miss_rate, to_bytes

# A sorted unit is a candidate for a true unit if the two share this fraction of the shorter spike train. By chance,
# units that fire at 15 Hz share about 0.01.
_MIN_SHARED_FRACTION = 0.05
_TIE_BREAK = 1e-6  # Matches that are no better than a lost unit are still paired, by their accuracy.
_RATES = ("miss_rate", "false_discovery_rate", "accuracy")
_NOTEBOOK_COLUMNS = ["one_to_one_error", "sorter_error", "beer_error", "floor_error", "tested_unit_id", "snr", "status"]


class UnitMatch(NamedTuple):
    """How well a sorter's units match one true unit. Each dict of rates is a result of `_score`."""

    overlapping: dict[Any, dict[str, float]]  # the rates of each sorted unit that shares spikes with the true unit
    best_id: Any  # the most accurate of those, or None if none is above chance
    best: dict[str, float]
    merged_ids: list[Any]  # the sorted units whose union has the lowest error
    merged: dict[str, float]


class BeerComparison(GroundTruthComparison):
    """The ``GroundTruthComparison`` that `compare_sorter_to_beer` returns.

    The true and the sorted spikes are shifted by each unit's lag, so that they lie on the extracellular peaks.

    Attributes
    ----------
    beer : BeerResult
        BEER and the floor of the true units.
    run_time_s : float
        The sorter's run time, which the report shows. It is taken from a Sorting that ``run_sorter`` returned, and is
        otherwise NaN until you set it. ``save`` does not store it.
    sorter_info : dict
        The sorter's name, version and parameters, as far as ``run_sorter`` has noted them. ``save`` does not store it.
    """

    def __init__(self, beer: BeerResult, tested_trains: Trains, options: dict[str, Any]) -> None:
        self.beer, self._given_trains, self._options = beer, tested_trains, options
        self.run_time_s = math.nan
        self.sorter_info: dict[str, Any] = {}
        self._alignment = Alignment(beer, tested_trains)
        self._true_trains, self._tested_trains = self._alignment.true_trains, self._alignment.tested_trains
        truth = to_sorting(self._true_trains, beer.sampling_frequency, len(beer._num_samples))
        tested = to_sorting(self._tested_trains, beer.sampling_frequency, len(beer._num_samples))
        super().__init__(truth, tested, delta_time=beer.params["tolerance_ms"], **options)

    def __repr__(self) -> str:
        num_true, num_sorted = len(self.beer.unit_ids), len(self._tested_trains)
        return f"BeerComparison: {count(num_true, 'true unit')}, {count(num_sorted, 'sorted unit')}"

    def _repr_html_(self) -> str:
        return notebook_table(repr(self), self.get_beer_performance()[_NOTEBOOK_COLUMNS], "get_beer_performance()")

    def get_beer_performance(self) -> pd.DataFrame:
        """Return a table with a row for each true unit, indexed by the unit's id.

        ``one_to_one_error`` ranks the sorters. It lets each sorted unit match only one true unit, and counts
        duplicated spikes as false. ``precision`` and ``recall`` belong to it.

        ``sorter_error`` is the error of the best-matching sorted unit, and ``merged_error`` that of the best greedy
        merge of sorted units. ``beer_error`` and ``floor_error`` are the two references. ``excess_error`` and
        ``excess_over_floor`` are the sorter's error minus each of them, and may be negative. The other columns give
        the rates behind these errors, the ids of the sorted units, and the true unit's ``snr`` and ``status``.
        """
        summary, matches = self.beer.summary, list(self._matches.values())
        sources = {
            "beer": summary,
            "sorter": pd.DataFrame([match.best for match in matches], summary.index),
            "merged": pd.DataFrame([match.merged for match in matches], summary.index),
        }
        has_no_error = [unit.is_withheld or not len(unit.spikes) for unit in self.beer._units.values()]
        for name in ("sorter", "merged"):
            sources[name].loc[has_no_error] = np.nan
        columns = {f"{name}_error": source["error"] for name, source in sources.items()}
        columns["excess_error"] = columns["sorter_error"] - columns["beer_error"]
        columns |= {f"{name}_{rate}": source[rate] for name, source in sources.items() for rate in _RATES}
        columns["tested_unit_id"] = pd.Series([match.best_id for match in matches], summary.index, dtype=object)
        columns["merged_unit_ids"] = pd.Series([list(one.merged_ids) for one in matches], summary.index, dtype=object)
        sorter_lags = np.array([self._alignment.lags.get(match.best_id, 0) for match in matches])
        columns["lag_ms"] = summary["lag_ms"] - sorter_lags * 1000 / self.beer.sampling_frequency
        columns |= {name: summary[name] for name in ("num_spikes", "status", "floor_error")}
        columns["excess_over_floor"] = columns["sorter_error"] - columns["floor_error"]
        columns |= {f"beer_{name}": summary[name] for name in MISS_RATES_BY_OVERLAP}
        miss_rates = np.array([self._split_miss_rate(unit_id) for unit_id in summary.index])
        columns |= {f"sorter_{name}": rates for name, rates in zip(MISS_RATES_BY_OVERLAP, miss_rates.T, strict=True)}
        columns |= {name: summary[name] for name in ("snr", "floor_is_beer")}
        one_to_one = self._score_one_to_one().set_axis(summary.index)
        one_to_one.loc[columns["sorter_error"].isna(), ["one_to_one_error", "precision", "recall"]] = np.nan
        return pd.DataFrame(columns).join(one_to_one)

    def get_spikes(self, unit_id: Any) -> pd.DataFrame:
        """Return the table of `BeerResult.get_spikes`, with the sorter's false spikes and ``sorter_accepted``.

        Parameters
        ----------
        unit_id : int or str
            The id of a true unit.

        Returns
        -------
        pandas.DataFrame
            A row for each true spike, and for each false event that BEER, the floor or the sorter accepted.
            ``segment_index``, ``sample_index`` and ``time_s`` give the time. The other columns are the flags
            ``is_true``, ``detected``, ``beer_accepted``, ``floor_accepted``, ``sorter_accepted`` and ``overlaps``.
        """
        unit_id = self.beer._resolve_unit_id(unit_id)
        return self.beer._spike_table(self.beer._units[unit_id], sorter=self._sorter_decisions(unit_id))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write BEER and the sorter's spikes to one file, from which `load_beer` gives this comparison back.

        Parameters
        ----------
        path : str or Path
            The file to write. It appears only once it is complete.
        overwrite : bool, default: False
            Whether an existing file may be replaced.
        """
        with atomic_file(path, overwrite=check_flag("overwrite", overwrite)) as partial:
            partial.write_bytes(to_bytes(self.beer, (self._given_trains, self._options)))

    def _table_with_totals(self) -> pd.DataFrame:
        """Return the table of `get_beer_performance`, with the run time and the numbers of units in every row."""
        # SpikeInterface counts only for an exhaustive truth, although these two counts do not depend on that.
        exhaustive = copy.copy(self)
        exhaustive.exhaustive_gt = True
        return self.get_beer_performance().assign(
            num_sorted_units=len(self._tested_trains),
            num_duplicated_units=exhaustive.count_redundant_units(),
            num_merged_units=exhaustive.count_overmerged_units(),
            run_time_s=self.run_time_s,
        )

    def _sorter_decisions(self, unit_id: Any) -> Decisions:
        spikes, best_id = self._true_trains[unit_id], self._matches[unit_id].best_id
        train = spikes[:0] if best_id is None else self._tested_trains[best_id]
        matched = match_events(spikes, train, self.beer._tolerance)
        is_accepted = np.isin(np.arange(len(spikes)), matched)
        return Decisions(is_accepted, is_accepted, train[matched < 0])

    def _split_miss_rate(self, unit_id: Any) -> list[float]:
        unit = self.beer._units[unit_id]
        if unit.details is None or unit.is_withheld:
            return [np.nan, np.nan]
        return split_miss_rate(self._sorter_decisions(unit_id).is_accepted, self.beer._find_overlaps(unit))

    @cached_property
    def _matches(self) -> dict[Any, UnitMatch]:
        counts = self.match_event_count.to_numpy(dtype=np.int64)
        return {one: self._match(spikes, counts[row]) for row, (one, spikes) in enumerate(self._true_trains.items())}

    def _match(self, spikes: np.ndarray, num_shared: np.ndarray) -> UnitMatch:
        """Match one true unit. ``num_shared`` counts its spikes that each sorted unit has too."""
        overlapping, not_found = {}, self._score(spikes, [])
        for (unit_id, train), shared in zip(self._tested_trains.items(), num_shared, strict=True):
            if shared > 0 and shared >= min(_MIN_SHARED_FRACTION, self.chance_score) * min(len(train), len(spikes)):
                overlapping[unit_id] = self._score(spikes, [unit_id])
        if not overlapping:
            return UnitMatch({}, None, not_found, [], not_found)
        best_id = max(overlapping, key=lambda unit_id: overlapping[unit_id]["accuracy"])

        # The merge starts with the best unit, and keeps adding the unit that lowers the error most.
        merged_ids, merged = [best_id], overlapping[best_id]
        while len(merged_ids) < len(overlapping):
            trials = {one: self._score(spikes, [*merged_ids, one]) for one in overlapping if one not in merged_ids}
            next_id = min(trials, key=lambda unit_id: trials[unit_id]["error"])
            if trials[next_id]["error"] >= merged["error"]:
                break
            merged_ids, merged = [*merged_ids, next_id], trials[next_id]

        if overlapping[best_id]["accuracy"] >= self.chance_score:
            return UnitMatch(overlapping, best_id, overlapping[best_id], merged_ids, merged)
        # If the unit was split into many small pieces, no single piece matches it, but their merge may.
        if merged["accuracy"] >= self.chance_score and merged["error"] < not_found["error"]:
            return UnitMatch(overlapping, None, not_found, merged_ids, merged)
        return UnitMatch(overlapping, None, not_found, [], not_found)

    def _score(self, spikes: np.ndarray, tested_ids: list[Any]) -> dict[str, float]:
        """Match the union of some sorted units to the true spikes one to one, exactly as BEER matches its events."""
        train = pool(self._tested_trains[unit_id] for unit_id in tested_ids)
        num_hits = int(np.sum(match_events(spikes, train, self.beer._tolerance) >= 0))
        rates = error_rates(num_hits, len(train) - num_hits, len(spikes)) | {"num_false": len(train) - num_hits}
        return {name: float(rate) for name, rate in rates.items()}

    def _score_one_to_one(self) -> pd.DataFrame:
        """Return a row for each true unit, with its one-to-one error, its precision and recall, and its sorted unit."""
        spikes, trains = list(self._true_trains.values()), list(self._tested_trains.values())
        tested_ids, tolerance = list(self._tested_trains), self.beer._tolerance
        # The Hungarian method pairs the units so that the sum of the capped errors is least.
        gains = np.zeros((len(spikes), len(trains)))
        for row, match in enumerate(self._matches.values()):
            for unit_id, rates in match.overlapping.items():
                if rates["accuracy"] >= self.chance_score:
                    gain = max(LOST_UNIT_ERROR - rates["error"], 0) + _TIE_BREAK * rates["accuracy"]
                    gains[row, tested_ids.index(unit_id)] = gain
        pairs = [pair for pair in zip(*linear_sum_assignment(gains, maximize=True), strict=True) if gains[pair] > 0]

        hits, surplus = {}, list(trains)
        for row, column in pairs:
            matched = match_events(spikes[row], trains[column], tolerance)
            hits[row] = spikes[row][matched[matched >= 0]]
            # Neurons may fire together, so a spike that is right for its own neuron duplicates no other.
            surplus[column] = trains[column][matched < 0]

        precision, recall = np.zeros((2, len(spikes)))
        paired_ids = pd.Series([None] * len(spikes), dtype=object)  # A lost unit must not turn integer ids into floats.
        for row, column in pairs:
            num_reports = np.ones(len(hits[row]))
            for other in set(np.flatnonzero(gains[row])) - {column}:
                num_reports += is_near(hits[row], surplus[other], tolerance)
            precision[row] = np.sum(1 / num_reports) / len(trains[column])
            recall[row] = len(hits[row]) / len(spikes[row])
            paired_ids[row] = tested_ids[column]
        errors = np.minimum(1 - (recall + precision) / 2, LOST_UNIT_ERROR)
        columns = {"one_to_one_error": errors, "precision": precision, "recall": recall}
        return pd.DataFrame(columns).assign(one_to_one_unit_id=paired_ids)


def load_beer(path: PathLike) -> BeerResult | BeerComparison:
    """Open a saved BEER result or comparison. This needs no recording, and runs no code from the file.

    Parameters
    ----------
    path : str or Path
        A file written by the ``save`` of a `compute_beer` result or of a `compare_sorter_to_beer` comparison.

    Returns
    -------
    BeerResult or BeerComparison
        The object that was saved. All its tables and plots are available.

    Examples
    --------
    >>> import tempfile, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> beer = sa.compute_beer(*si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     beer.save(f"{folder}/beer.npz")
    ...     load_beer(f"{folder}/beer.npz").summary.equals(beer.summary)
    True
    """
    with Path(path).expanduser().open("rb") as file:
        beer, tested = read_result(file, str(path))
    return beer if tested is None else BeerComparison(beer, *tested)
