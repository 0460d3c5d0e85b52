"""Which sorter is best, and which units and spikes deserve a look."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .comparison import BeerComparison
from .result import BeerResult

Tables = Mapping[str, pd.DataFrame]  # each sorter's get_beer_performance()
_MEANS = ["sorter_accuracy", "sorter_error", "excess_error", "excess_over_floor", "merged_error"]


def rank_sorters(tables: Tables) -> pd.DataFrame:
    """Return a row per sorter, the most accurate first.

    A lost unit has an accuracy of 0, which no match can undercut. Its error is only 0.5, so by error a sorter could
    climb by deleting its poor units.
    """
    rows = {}
    for sorter, table in tables.items():
        judged = table[table["beer_error"].notna()]
        rows[sorter] = {**judged[_MEANS].mean(), "found": f"{judged['tested_unit_id'].notna().sum()} of {len(judged)}"}
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("sorter_accuracy", ascending=False, kind="stable")


def worst_units_first(beer: BeerResult, tables: Tables) -> list[Any]:
    summary = beer.summary
    badness = pd.concat([table["excess_error"] for table in tables.values()] or [summary["error"]], axis=1).max(axis=1)
    # A unit that does not show in the traces has nothing to draw.
    return badness[summary["snr"].notna()].sort_values(ascending=False, kind="stable").index.tolist()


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


def findings(beer: BeerResult, tables: Tables) -> dict[str, str]:
    """Return a summary's rows: BEER, the floor, what to be wary of, and the sorters, the best first."""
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
    if "floor" in rows and len(beer._contents.known_trains) == 1:
        rows["floor"] += "; no neighbour is known, so a sorter may beat it"
    if (summary["status"] != "ok").any():
        rows["units"] = ", ".join(f"{number} {status}" for status, number in summary["status"].value_counts().items())
    if "freq_min" in juxta:
        doubt = ". The count has no plateau, so the truth is uncertain" if juxta["has_plateau"] is False else ""
        rows["juxta spikes"] = (
            f"{juxta['peak_sign']}, beyond {juxta['detect_threshold']:.1f} noise levels "
            f"above {juxta['freq_min']:g} Hz, dead time {juxta['exclude_sweep_ms']:.2g} ms{doubt}"
        )
    for name, row in rank_sorters(tables).iterrows() if tables and len(judged) else ():
        excess = f"{100 * row['excess_error']:+.1f} points from BEER"
        if pd.notna(row["excess_over_floor"]):
            excess += f" and {100 * row['excess_over_floor']:+.1f} from the floor"
        rows[f"sorter {name}"] = (
            f"mean accuracy {row['sorter_accuracy']:.1%}, error {row['sorter_error']:.1%}, {excess}"
        )
    return rows
