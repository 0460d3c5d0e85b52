"""What ``adswtteo beer`` writes."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from .._core.outputs import write_csv
from ..beer.results.comparison import BeerComparison
from ..beer.results.ranking import findings, list_errors
from ..beer.results.result import BeerResult
from ..plots.beer_report import render_report


def write_results(
    folder: Path,
    name: str,
    facts: Mapping[str, str],
    beer: BeerResult,
    comparisons: Mapping[str, BeerComparison],
    max_pictures: int,
    quiet: bool,
) -> dict[str, str]:
    """Write the report, the tables and the saved result, and return the closing summary's findings."""
    beer.save(folder / "beer.npz")
    write_csv(folder / "beer.csv", beer.summary.reset_index())
    tables = {sorter: comparison.get_beer_performance() for sorter, comparison in comparisons.items()}
    if tables:
        table = pd.concat(tables, names=["sorting"]).reset_index()
        table["merged_unit_ids"] = [" ".join(map(str, unit_ids)) for unit_ids in table["merged_unit_ids"]]
        write_csv(folder / "sorters.csv", table)
    write_csv(folder / "errors.csv", list_errors(beer, comparisons))
    report = render_report(f"BEER: {name}", facts, beer, comparisons, max_pictures, not quiet)
    (folder / "report.html").write_text(report, encoding="utf-8")
    return findings(beer, tables)
