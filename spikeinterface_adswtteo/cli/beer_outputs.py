"""What ``adswtteo beer`` writes and says."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from .._core.outputs import write_csv
from ..beer.results.comparison import BeerComparison
from ..beer.results.result import BeerResult
from .beer_report import render_report


def write_results(
    folder: Path,
    name: str,
    facts: Mapping[str, str],
    beer: BeerResult,
    comparisons: Mapping[str, BeerComparison],
    max_pictures: int,
    quiet: bool,
) -> list[str]:
    """Write the report, the tables and the saved result, and return the files' names."""
    report = render_report(name, {**facts, **findings(beer, {})}, beer, comparisons, max_pictures, quiet)
    # A file's name may hold bytes that are not text.
    (folder / "report.html").write_text(report, encoding="utf-8", errors="replace")
    write_csv(folder / "beer.csv", beer.summary.reset_index())
    beer.save(folder / "beer.npz")
    if not comparisons:
        return ["report.html", "beer.csv", "beer.npz"]
    tables = {sorter: comparison.get_beer_performance() for sorter, comparison in comparisons.items()}
    table = pd.concat(tables, names=["sorting"]).reset_index()
    table["merged_unit_ids"] = [" ".join(map(str, unit_ids)) for unit_ids in table["merged_unit_ids"]]
    write_csv(folder / "sorters.csv", table)
    return ["report.html", "beer.csv", "sorters.csv", "beer.npz"]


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
