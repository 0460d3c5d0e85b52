"""The files and the summary that ``adswtteo beer`` and ``adswtteo benchmark`` both produce."""

from pathlib import Path

import pandas as pd

from .._core.outputs import write_csv
from ..beer.results import ranking
from ..plots.beer_report import Section, render_report
from ..workflows.results import Results
from .runner import show_summary


def write_outputs(results: Results, section: Section, *, title: str, max_pictures: int, progress_bar: bool) -> None:
    """Write the saved result and the tables, and have the report drawn once they are safe."""
    beer, folder = section.beer, results.folder
    assert beer is not None
    beer.save(folder / "beer.npz")
    write_csv(folder / "beer.csv", beer.summary.reset_index())
    if section.tables or section.failures:
        _write_sorters(folder / "sorters.csv", section)
    write_csv(folder / "errors.csv", ranking.list_errors(beer, section.comparisons))
    results.add_page(
        "report.html", lambda: render_report(title, [section], max_pictures=max_pictures, progress_bar=progress_bar)
    )


def _write_sorters(path: Path, section: Section) -> None:
    """Write a row for each sorter and true unit, and one row with the reason for each sorter that failed."""
    rows = [
        {"sorting": name, **row, "merged_unit_ids": " ".join(map(str, row["merged_unit_ids"])), "failure": None}
        for name, table in section.tables.items()
        for row in table.reset_index().to_dict("records")
    ]
    rows += [{"sorting": name, "status": "failed", "failure": reason} for name, reason in section.failures.items()]
    # With the dtype object, the empty cells of a failed sorter do not turn ids and counts into floats.
    write_csv(path, pd.DataFrame(rows, dtype=object))


def show_findings(headline: str, results: Results, section: Section) -> None:
    """Print the closing summary."""
    assert section.beer is not None
    rows = {
        **section.facts,
        **ranking.describe_beer(section.beer),
        **ranking.describe_sorters(section.tables, section.failures),
        "output": results.describe(),
    }
    show_summary(headline, rows, ranking.list_cautions(section.tables))
