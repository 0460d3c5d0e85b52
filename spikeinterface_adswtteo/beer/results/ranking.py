"""Which sorter is best, and which units deserve a look."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .comparison import BeerComparison
from .result import BeerResult


def rank_sorters(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = {}
    for sorter, table in tables.items():
        judged = table[table["beer_error"].notna()]
        means = judged[["sorter_error", "excess_error", "merged_error", "sorter_accuracy"]].mean()
        rows[sorter] = {**means, "found": f"{judged['tested_unit_id'].notna().sum()} of {len(judged)}"}
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("excess_error")


def worst_units_first(beer: BeerResult, tables: Mapping[str, pd.DataFrame]) -> list[Any]:
    summary = beer.summary
    badness = pd.concat([table["excess_error"] for table in tables.values()] or [summary["error"]], axis=1).max(axis=1)
    # A unit that does not show in the traces has nothing to draw.
    return badness[summary["snr"].notna()].sort_values(ascending=False, kind="stable").index.tolist()


def findings(beer: BeerResult, comparisons: Mapping[str, BeerComparison]) -> dict[str, str]:
    """Return the closing summary's rows: BEER, the units to be wary of, and the sorters, the best first."""
    summary = beer.summary
    errors = summary["error"].dropna()
    if len(errors) > 1:
        rows = {"BEER": f"median {errors.median():.1%}, from {errors.min():.1%} to {errors.max():.1%}"}
    elif len(errors):
        row = summary.loc[errors.index[0]]
        interval = f"95% interval {row['error_low']:.1%} to {row['error_high']:.1%}"
        rows = {"BEER": f"{row['error']:.1%} ({interval}), at a lag of {row['lag_ms']:.2f} ms"}
    else:
        rows = {"BEER": "no unit has enough spikes"}
    if (summary["status"] != "ok").any():
        rows["units"] = ", ".join(f"{number} {status}" for status, number in summary["status"].value_counts().items())
    tables = {name: one.get_beer_performance().loc[errors.index] for name, one in comparisons.items() if len(errors)}
    for name, table in sorted(tables.items(), key=lambda item: item[1]["excess_error"].mean()):
        excess = f"{100 * table['excess_error'].mean():+.1f} points from BEER"
        rows[f"sorter {name}"] = f"mean error {table['sorter_error'].mean():.1%}, {excess}"
    return rows
