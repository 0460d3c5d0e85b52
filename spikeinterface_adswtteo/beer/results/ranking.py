"""A contest between sorters on one recording or on several hybrids of it, and its ranking.

The true units are the sample for the intervals and the paired tests. The units of one repeat share a run of each
sorter, which may go well or badly for all of them. The variance of a mean is therefore multiplied, and its degrees of
freedom are divided, by the design effect

    max(1, mean square between the repeats / variance of all units).

It is about 1 for independent units. If all units of a repeat behave alike, the repeats become the sample.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from spikeinterface.core import BaseRecording

from ..extension import as_result
from ..trains import LOST_UNIT_ERROR
from .comparison import BeerComparison
from .result import BeerResult

# These are SpikeInterface's defaults for a well detected unit and for a match.
WELL_SORTED_ACCURACY = 0.8
FOUND_ACCURACY = 0.5
SIGNIFICANCE = 0.05
# Of two equal sorters that lose units at random, one is ahead by the same amount on two units in up to 1 of 8 contests.
_MIN_TESTED_UNITS = 3
_ERROR_COLUMNS = ["sorter_error", "merged_error", "beer_error", "floor_error"]
_TOTAL_COLUMNS = ["num_sorted_units", "num_duplicated_units", "num_merged_units", "run_time_s"]


@dataclass
class Repeat:
    """One recording with true units, and the sorters' results on it."""

    beer: BeerResult
    comparisons: Mapping[str, BeerComparison]


@dataclass
class Contest:
    """Everything that a report says about one recording. No two repeats have a true unit of the same id."""

    repeats: Sequence[Repeat] = ()
    given_tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # A study's table comes without repeats.
    failures: Mapping[str, str] = field(default_factory=dict)  # The reason, for each sorter that is not ranked.
    sweeps: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # By parameter, the value of each sorter.
    unsorted_shares: Mapping[str, float] = field(default_factory=dict)  # Of the clear spikes, for each sorter.
    # The table of unsorted.csv, and the recording whose channels it names. Only a new result has them.
    unsorted_counts: pd.DataFrame = field(default_factory=pd.DataFrame)
    recording: BaseRecording | None = None
    motions: Mapping[str, Any] = field(default_factory=dict)  # The dict of a Motion, for each group of a hybrid.
    facts: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    name: str = ""
    is_hybrid: bool = False
    is_benchmark: bool = False  # The sorters ran here, so the user can ask for more repeats.

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Each sorter's performance, with a row for each true unit of all repeats."""
        if not self.repeats:
            return self.given_tables
        return {
            name: _join_repeats([repeat.comparisons[name]._table_with_totals() for repeat in self.repeats])
            for name in self.repeats[0].comparisons
        }

    @cached_property
    def units(self) -> pd.DataFrame:
        """BEER's summary of all repeats, or else the columns of it that a sorter's table has."""
        if not self.repeats:
            return next(iter(self.tables.values())).rename(columns={"beer_error": "error"})
        return _join_repeats([repeat.beer.summary for repeat in self.repeats])

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The table of ``ranking.csv``, indexed by sorter. It is empty if there are no sorters."""
        if not self.tables:
            return pd.DataFrame()
        ranking = rank_sorters(self.tables)
        ranking["unsorted_share"] = pd.Series(self.unsorted_shares, dtype=float)
        for parameter, values in self.sweeps.items():
            ranking[parameter] = pd.Series(values, dtype=object)
        return ranking

    @property
    def sorter_info(self) -> dict[str, dict[str, Any]]:
        return {name: one.sorter_info for repeat in self.repeats[:1] for name, one in repeat.comparisons.items()}


def _join_repeats(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table.assign(repeat=number) for number, table in enumerate(tables, 1)])


def unpack(result: Any) -> tuple[BeerResult, dict[str, BeerComparison]]:
    """Return the BEER of a result, an analyzer or some comparisons, and the comparisons by name if there are any."""
    result = as_result(result)
    if isinstance(result, BeerResult):
        return result, {}
    comparisons = _comparisons_by_name(result)
    first, *others = (comparison.beer for comparison in comparisons.values())
    if not all(other is first or other.summary.equals(first.summary) for other in others):
        raise ValueError(
            "The comparisons have different BEER results, so they cannot be shown together. Compute BEER once, and "
            "pass it to each call of compare_sorter_to_beer as beer."
        )
    return first, comparisons


def _comparisons_by_name(result: Any) -> dict[str, BeerComparison]:
    """Name each comparison by its key in a dict, or else by its ``tested_name``. Equal names get a number."""
    if isinstance(result, Mapping):
        comparisons = list(result.values())
    else:
        comparisons = list(result) if isinstance(result, list | tuple) else [result]
    if not comparisons or not all(isinstance(one, BeerComparison) for one in comparisons):
        raise TypeError(
            "result must be what compare_sorter_to_beer returns, or a list or dict of those, got "
            f"{type(result).__name__}. The pictures of one unit also take the result of compute_beer."
        )
    keys = result if isinstance(result, Mapping) else [one.sorting2_name for one in comparisons]
    names = [str(key) for key in keys]
    unique = [f"{name} {index + 1}" if names.count(name) > 1 else name for index, name in enumerate(names)]
    return dict(zip(unique, comparisons, strict=True))


def tables_of(result: Any) -> dict[str, pd.DataFrame]:
    """Return each sorter's table, from comparisons or from the table of a study."""
    if "sorter_error" not in getattr(result, "columns", ()):
        return {name: one.get_beer_performance() for name, one in _comparisons_by_name(result).items()}
    if result.index.nlevels == 1:
        return {"sorter": result}
    names = np.array([name_of_case(key[:-1]) for key in result.index])
    return {name: result[names == name] for name in dict.fromkeys(names.tolist())}


def name_of_case(key: Any) -> str:
    """Return the key of a study's case, which is a string or a tuple, as text."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def rank_sorters(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a row for each sorter with its rank and its means over the true units, the best first."""
    tables = {name: table.assign(repeat=table.get("repeat", 1)) for name, table in tables.items()}
    ranking = pd.DataFrame([_summarise(table) for table in tables.values()], pd.Index(list(tables), name="sorter"))

    # A study's index also names the case, so the units are paired by its last level.
    by_unit = [table.set_axis(table.index.get_level_values(-1)) for table in tables.values()]
    errors = pd.concat([table["one_to_one_error"].where(table["beer_error"].notna()) for table in by_unit], axis=1)
    repeats = by_unit[0]["repeat"].reindex(errors.index, fill_value=1)
    p_values = pairwise_p_values(errors.to_numpy(dtype=float).T, repeats.to_numpy())
    mean_errors = ranking["mean_error"].fillna(np.inf).to_numpy()
    ranking.insert(0, "rank", shared_ranks(mean_errors, p_values))
    ranking.insert(4, "p_value", p_values[mean_errors.argmin()])
    return ranking.sort_values(["rank", "mean_error", "sorter_accuracy"], ascending=[True, True, False], kind="stable")


def _summarise(table: pd.DataFrame) -> dict[str, Any]:
    judged = table.dropna(subset=["beer_error", "one_to_one_error"])
    errors, accuracy = judged["one_to_one_error"].astype(float), judged["sorter_accuracy"]
    low, high = mean_interval(errors.to_numpy(), judged["repeat"].to_numpy())
    # Without the cap at the error of a lost unit, a sorter could gain by deleting its poor units.
    means = judged[_ERROR_COLUMNS].astype(float).clip(upper=LOST_UNIT_ERROR).mean()
    totals = table.reindex(columns=["repeat", *_TOTAL_COLUMNS]).groupby("repeat").first().sum(min_count=1)
    return {
        "mean_error": errors.mean(),
        "error_low": low,
        "error_high": high,
        **judged[["precision", "recall", "sorter_accuracy"]].mean(),
        **means,
        "excess_error": errors.mean() - means["beer_error"],
        "excess_over_floor": errors.mean() - means["floor_error"],
        "num_units": len(judged),
        "num_well_sorted": int((accuracy >= WELL_SORTED_ACCURACY).sum()),
        "num_not_found": int((accuracy < FOUND_ACCURACY).sum()),
        **totals.drop("run_time_s").astype("Int64"),
        "run_time_s": totals["run_time_s"],
    }


def mean_interval(errors: np.ndarray, repeats: np.ndarray) -> tuple[float, float]:
    """Return a 95% interval for the mean error on many more units. ``repeats`` gives the repeat of each unit.

    Errors are skewed: a sorter that loses one unit in ten often loses none of six. The t interval would then be far too
    narrow, so its upper end is computed with one more lost unit, and its lower end with one more perfect unit.
    """
    if not len(errors):
        return np.nan, np.nan
    ends, design_effect = [], _design_effect(errors, repeats)
    for extreme, quantile in ((0.0, SIGNIFICANCE / 2), (LOST_UNIT_ERROR, 1 - SIGNIFICANCE / 2)):
        values = np.append(errors, extreme)
        standard_error, degrees_of_freedom = _standard_error(values, design_effect)
        end = values.mean() + stats.t.ppf(quantile, degrees_of_freedom) * standard_error
        ends.append(float(np.clip(end, 0, LOST_UNIT_ERROR)))
    return ends[0], ends[1]


def pairwise_p_values(errors: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Test each pair of sorters on the units that both were judged on. ``errors`` is (sorters, units), or NaN.

    Return (sorters, sorters) p-values, adjusted for the number of pairs by the method of Benjamini and Hochberg. The
    claim that the best sorter beats all others needs no adjustment, because it fails if any one of its tests does.
    """
    if len(errors) < 2:
        return np.ones((1, 1))
    first, second = np.triu_indices(len(errors), 1)
    p_values = np.array([_paired_p_value(differences, repeats) for differences in errors[first] - errors[second]])
    adjusted = stats.false_discovery_control(p_values)
    best = np.ma.masked_invalid(errors).mean(axis=1).argmin()
    has_best = (first == best) | (second == best)
    adjusted[has_best] = np.minimum(adjusted[has_best], p_values[has_best].max())

    matrix = np.ones((len(errors), len(errors)))
    matrix[first, second] = matrix[second, first] = adjusted
    return matrix


def shared_ranks(mean_errors: np.ndarray, p_values: np.ndarray) -> np.ndarray:
    """Give rank 1 to all sorters that no other beats significantly, and rank the rest likewise, as in 1, 1, 3.

    An erratic sorter is hard to beat, but must not gain by that. Sorters with a lower mean therefore share its rank.
    """
    beats = (p_values < SIGNIFICANCE) & (mean_errors[:, None] < mean_errors)
    ranks = np.zeros(len(mean_errors), dtype=int)
    while not ranks.all():
        is_unranked = ranks == 0
        is_unbeaten = is_unranked & ~beats[is_unranked].any(axis=0)
        ranks[is_unranked & (mean_errors <= mean_errors[is_unbeaten].max())] = 1 + np.count_nonzero(ranks)
    return ranks


def _paired_p_value(differences: np.ndarray, repeats: np.ndarray) -> float:
    """Return the two-sided p-value of a paired t-test."""
    is_judged = ~np.isnan(differences)
    differences, repeats = differences[is_judged], repeats[is_judged]
    if len(differences) < _MIN_TESTED_UNITS or np.isclose(differences.mean(), 0):
        return 1.0
    standard_error, degrees_of_freedom = _standard_error(differences, _design_effect(differences, repeats))
    if standard_error == 0:
        return 0.0
    return float(2 * stats.t.sf(abs(differences.mean()) / standard_error, degrees_of_freedom))


def _standard_error(values: np.ndarray, design_effect: float) -> tuple[float, float]:
    """Return the standard error of the mean, and its degrees of freedom."""
    return float(np.sqrt(design_effect * values.var(ddof=1) / len(values))), (len(values) - 1) / design_effect


def _design_effect(values: np.ndarray, repeats: np.ndarray) -> float:
    groups = [values[repeats == repeat] for repeat in np.unique(repeats)]
    if len(groups) < 2 or np.allclose(values, values[0]):
        return 1.0
    between = sum(len(group) * (group.mean() - values.mean()) ** 2 for group in groups) / (len(groups) - 1)
    return max(float(between / values.var(ddof=1)), 1.0)


def worst_units_first(contest: Contest) -> list[Any]:
    """Order the units by the largest error of any sorter above BEER, or by BEER itself if there are no sorters."""
    units = contest.units
    excesses = [table["excess_error"] for table in contest.tables.values()]
    errors = pd.concat(excesses or [units["error"]], axis=1).max(axis=1)
    # A unit that does not show in the traces has no SNR, and nothing to draw.
    return errors[units["snr"].notna()].sort_values(ascending=False, kind="stable").index.tolist()


def list_errors(beer: BeerResult, comparisons: Mapping[str, BeerComparison]) -> pd.DataFrame:
    """Return the rows of ``get_spikes`` that BEER, the floor or the sorter got wrong, for all units and sorters."""
    parts = {}
    sources: dict[str, Any] = dict(comparisons) if comparisons else {"": beer}
    for sorter, source in sources.items():
        for unit_id in beer.unit_ids:
            table = source.get_spikes(unit_id)
            parts[sorter, unit_id] = table[table.filter(like="_accepted").ne(table["is_true"], axis=0).any(axis=1)]
    errors = pd.concat(parts, names=["sorting", "gt_unit_id"]).droplevel(-1).reset_index()
    return errors if comparisons else errors.drop(columns="sorting")
