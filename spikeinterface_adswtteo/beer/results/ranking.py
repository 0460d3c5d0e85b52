"""Ranking the sorters, and putting the result into words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._core.wording import count
from ..extension import as_result
from ..trains import LOST_UNIT_ERROR
from .comparison import BeerComparison
from .result import BeerResult

# For each sorter by name, the table of `BeerComparison.get_beer_performance` with the column ``run_time_s`` added.
Tables = Mapping[str, pd.DataFrame]

# These are SpikeInterface's defaults for a well detected unit and for a match.
WELL_SORTED_ACCURACY = 0.8
FOUND_ACCURACY = 0.5
_ERROR_COLUMNS = ["sorter_error", "merged_error", "beer_error", "floor_error"]
_CONFIDENCE = 0.95
_FLOOR_TOLERANCE = 0.005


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
        return performance_tables(_comparisons_by_name(result))
    if result.index.nlevels == 1:
        return {"sorter": result}
    names = np.array([name_of_case(key[:-1]) for key in result.index])
    return {name: result[names == name] for name in dict.fromkeys(names.tolist())}


def name_of_case(key: Any) -> str:
    """Return the key of a study's case, which is a string or a tuple, as text."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def performance_tables(comparisons: Mapping[str, BeerComparison]) -> dict[str, pd.DataFrame]:
    return {name: one.get_beer_performance().assign(run_time_s=one.run_time_s) for name, one in comparisons.items()}


def rank_sorters(tables: Tables) -> pd.DataFrame:
    """Return a row for each sorter with its means over the true units, the lowest mean error first.

    Each unit's error is capped at that of a lost unit. Otherwise a sorter could climb by deleting its poor units.
    """
    rows = {}
    for sorter, table in tables.items():
        errors = _capped_errors(table)
        accuracy = table["sorter_accuracy"][table["beer_error"].notna()]
        rows[sorter] = {
            **errors.mean(),
            "excess_error": (errors["sorter_error"] - errors["beer_error"]).mean(),
            "excess_over_floor": (errors["sorter_error"] - errors["floor_error"]).mean(),
            "sorter_accuracy": accuracy.mean(),
            "num_units": len(accuracy),
            "num_well_sorted": int((accuracy >= WELL_SORTED_ACCURACY).sum()),
            "num_not_found": int((accuracy < FOUND_ACCURACY).sum()),
            "run_time_s": table["run_time_s"].max() if "run_time_s" in table else np.nan,
        }
    ranking = pd.DataFrame.from_dict(rows, orient="index")
    return ranking.sort_values(["sorter_error", "sorter_accuracy"], ascending=[True, False], kind="stable")


def _capped_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Return the errors of the units that have enough spikes to be judged."""
    return table.loc[table["beer_error"].notna(), _ERROR_COLUMNS].astype(float).clip(upper=LOST_UNIT_ERROR)


def state_conclusion(beer: BeerResult | None, tables: Tables, failures: Mapping[str, str]) -> str:
    """Say in one sentence which sorter is best and how much is left to gain, or else what the recording allows."""
    if failures and not tables:
        return "No sorter gave a result, so there is nothing to rank."
    if not tables:
        assert beer is not None
        errors = beer.summary[["error", "floor_error"]].clip(upper=LOST_UNIT_ERROR)
        beer_error, floor_error = errors.mean()
        if np.isnan(beer_error):
            return "No true unit has enough spikes to be judged."
        floor = "" if np.isnan(floor_error) else f", and the floor is {floor_error:.1%}"
        return f"The mean BEER of {count(errors['error'].count(), 'true unit')} is {beer_error:.1%}{floor}."

    ranking = rank_sorters(tables)
    name, best = ranking.index[0], ranking.iloc[0]
    if best["num_units"] == 0:
        return "No true unit has enough spikes to be judged."
    # Files of release 0.1 have no floor.
    reference, column = ("BEER", "beer_error") if np.isnan(best["floor_error"]) else ("the floor", "floor_error")
    gap = 100 * (best["sorter_error"] - best[column])
    distance = f"{abs(gap):.1f} percentage points {'above' if gap >= 0 else 'below'} {reference} ({best[column]:.1%})"
    error = f"a mean error of {best['sorter_error']:.1%}, which is {distance}"
    if len(ranking) == 1:
        return f"The sorter {name} has {error}."
    tied = ranking.index[np.isclose(ranking["sorter_error"], best["sorter_error"], rtol=0, atol=1e-9)]
    if len(tied) > 1:
        return f"The sorters {' and '.join(tied)} share first place with {error}."
    return f"The best of the {len(ranking)} sorters is {name}, with {error}."


def list_cautions(tables: Tables) -> list[str]:
    """Return a sentence for each reason not to take the ranking at face value."""
    from scipy.stats import t as student_t

    ranking = rank_sorters(tables) if tables else pd.DataFrame()
    if ranking.empty or ranking["num_units"].iloc[0] == 0:
        return []
    cautions = []
    if ranking["num_not_found"].eq(ranking["num_units"]).all():
        cautions.append(
            "No sorter found any true unit. Check the sorters' parameters, above all the sign of the peaks."
        )
    elif len(ranking) > 1:
        first, second = ranking.index[:2]
        leads = _capped_errors(tables[second])["sorter_error"].to_numpy()
        leads = leads - _capped_errors(tables[first])["sorter_error"].to_numpy()
        # This is a paired t-test over the true units.
        margin = np.inf
        if len(leads) > 1:
            margin = student_t.ppf((1 + _CONFIDENCE) / 2, len(leads) - 1) * leads.std(ddof=1) / np.sqrt(len(leads))
        if 0 < leads.mean() <= margin:
            cautions.append(
                f"With only {count(len(leads), 'true unit')}, the lead of {first} over {second} is not statistically "
                f"significant. {first} has the lower error on {np.sum(leads > 0)}, and {second} on {np.sum(leads < 0)}."
            )
    for name, table in tables.items():
        num_below = int((table["excess_over_floor"] < -_FLOOR_TOLERANCE).sum())
        if num_below:
            cautions.append(
                f"{name} is more than half a point below the floor on {num_below} of {count(len(table), 'unit')}. "
                "The floor is estimated from a limited number of spikes, and it cannot subtract the spikes of unknown "
                "neurons, which a sorter can."
            )
    return cautions


def worst_units_first(beer: BeerResult, tables: Tables) -> list[Any]:
    """Order the units by the largest error of any sorter above BEER, or by BEER itself if there are no sorters."""
    summary = beer.summary
    errors = pd.concat([table["excess_error"] for table in tables.values()] or [summary["error"]], axis=1).max(axis=1)
    # A unit that does not show in the traces has no SNR, and nothing to draw.
    return errors[summary["snr"].notna()].sort_values(ascending=False, kind="stable").index.tolist()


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


def describe_beer(beer: BeerResult) -> dict[str, str]:
    """Return labelled lines on BEER, the floor and the truth, for a command's summary and for the report."""
    summary, juxta = beer.summary, beer._contents.juxta or {}
    judged = summary[summary["error"].notna()]
    rows = {"BEER": "no unit has enough spikes"}
    for label, errors in (("BEER", judged["error"]), ("floor", judged["floor_error"].dropna())):
        if len(errors):
            spread = f", from {errors.min():.1%} to {errors.max():.1%}"
            rows[label] = f"median {errors.median():.1%}{spread}" if len(errors) > 1 else f"{errors.iloc[0]:.1%}"
    if len(judged) == 1:
        low, high, lag_ms = judged.iloc[0][["error_low", "error_high", "lag_ms"]]
        rows["BEER"] += f" (95% interval {low:.1%} to {high:.1%}), at a lag of {lag_ms:.2f} ms"
    if "floor" in rows and judged["floor_is_beer"].any():
        rows["floor"] += f"; it is only BEER's own value for {judged['floor_is_beer'].sum()} of {len(judged)}"
        rows["floor"] += " units" if len(judged) > 1 else " unit"
    if "floor" in rows and len(beer._contents.known_trains) == 1:
        rows["floor"] += "; no neighbouring unit is known, so a sorter may beat it"
    if (summary["status"] != "ok").any():
        rows["units"] = ", ".join(f"{number} {status}" for status, number in summary["status"].value_counts().items())
    if "freq_min" in juxta:
        rows["juxta spikes"] = (
            f"{juxta['peak_sign']}, beyond {juxta['detect_threshold']:.1f} noise levels "
            f"above {juxta['freq_min']:g} Hz, dead time {juxta['exclude_sweep_ms']:.2g} ms"
        )
        if juxta["has_plateau"] is False:
            rows["juxta spikes"] += ". Their number depends strongly on the threshold, so the truth is uncertain"
    return rows


def describe_sorters(tables: Tables, failures: Mapping[str, str]) -> dict[str, str]:
    """Return a labelled line for each sorter, the best first and those that failed last."""
    rows = {}
    for name, row in rank_sorters(tables).iterrows() if tables else ():
        parts = [f"mean error {row['sorter_error']:.1%}"] if row["num_units"] else []
        parts.append(f"{row['num_well_sorted']:.0f} of {count(int(row['num_units']), 'unit')} sorted well")
        if pd.notna(row["run_time_s"]):
            parts.append(f"ran in {format_duration(row['run_time_s'])}")
        rows[f"sorter {name}"] = ", ".join(parts)
    return rows | {f"sorter {name}": f"failed: {reason}" for name, reason in failures.items()}


def format_duration(duration_s: float) -> str:
    return f"{duration_s:.1f} s" if duration_s < 120 else f"{duration_s / 60:,.1f} min"
