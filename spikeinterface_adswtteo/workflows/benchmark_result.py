"""The result of a benchmark, and the files that it shares with ``adswtteo beer``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.outputs import PathLike, write_csv
from ..beer.results import ranking
from ..beer.results.comparison import load_beer
from ..beer.sorters import compare_sorter_to_beer
from ..io.errors import existing_path
from ..io.saved import read_saved_sorting
from ..plots.beer import plot_error_vs_snr
from ..plots.beer_report import Section, render_report
from .results import (
    Results,
    SavedResult,
    read_json,
)

PARAMETERS = "parameters.json"


def write_beer_outputs(results: Results, section: Section, title: str, max_pictures: int, progress_bar: bool) -> None:
    """Write the files that ``adswtteo beer`` and a benchmark share, and have the report drawn once they are safe."""
    beer, folder = section.beer, results.folder
    assert beer is not None
    beer.save(folder / "beer.npz")
    write_csv(folder / "beer.csv", beer.summary.reset_index())
    write_csv(folder / "errors.csv", ranking.list_errors(beer, section.comparisons))
    if section.tables or section.failures:
        table = _performance_table(section)
        if section.tables:
            table["merged_unit_ids"] = table["merged_unit_ids"].map(lambda ids: " ".join(map(str, ids)), "ignore")
        write_csv(folder / "sorters.csv", table)
    results.add_page(
        "report.html", lambda: render_report(title, [section], max_pictures=max_pictures, progress_bar=progress_bar)
    )


def _performance_table(section: Section) -> pd.DataFrame:
    """Return a row for each sorter and true unit, and one row with the reason for each sorter that failed."""
    rows = [
        {"sorting": name, **row, "failure": None}
        for name, table in section.tables.items()
        for row in table.reset_index().to_dict("records")
    ]
    rows += [{"sorting": name, "status": "failed", "failure": reason} for name, reason in section.failures.items()]
    # With the dtype object, the empty cells of a failed sorter do not turn ids and counts into floats.
    return pd.DataFrame(rows, dtype=object)


class BenchmarkResult(SavedResult):
    """The result of `benchmark_sorters`.

    Attributes
    ----------
    ranking : pandas.DataFrame
        A row for each sorter that finished, with its means over the added units. The lowest mean error comes first.
    performance : pandas.DataFrame
        A row for each sorter and added unit, with the columns of ``sorters.csv``.
    failures : dict
        The reason for each sorter that gave no result, by label.
    sortings : dict
        Each sorter's output, by label.
    comparisons : dict
        The result of `compare_sorter_to_beer` for each sorter, by label.
    truth : Sorting
        The added spikes.
    beer : BeerResult
        BEER and the floor of the added units.
    folder : Path
        The folder with the results and the report.
    """

    def __init__(
        self, folder: Path, beer: Any, failures: dict[str, str], facts: dict[str, str], messages: Sequence[str] = ()
    ) -> None:
        self.folder, self.beer, self.failures = folder, beer, failures
        self.truth = read_saved_sorting(folder / "truth")
        self.sortings = {path.name: read_saved_sorting(path) for path in sorted(folder.glob("sortings/[!.]*"))}
        self.comparisons = {
            label: compare_sorter_to_beer(None, None, sorting, beer=beer) for label, sorting in self.sortings.items()
        }
        tables = ranking.performance_tables(self.comparisons)
        self._section = Section(tables, beer, self.comparisons, failures, facts, list(messages), is_hybrid=True)
        self.ranking = ranking.rank_sorters(tables) if tables else pd.DataFrame()
        self.performance = _performance_table(self._section).infer_objects()
        self.headline = ranking.state_conclusion(beer, tables, failures)
        self.facts = facts | ranking.describe_beer(beer) | ranking.describe_sorters(tables, failures)
        self.cautions = ranking.list_cautions(tables)

    @classmethod
    def load(cls, folder: PathLike) -> "BenchmarkResult":
        """Open a folder that `benchmark_sorters`, `save` or ``adswtteo benchmark`` wrote."""
        folder = existing_path(folder).resolve()
        stored = read_json(folder / PARAMETERS)
        if "sorters" not in stored:
            raise ValueError(f"{folder} is no output of benchmark_sorters.")
        # Release 0.3 stored the reasons only in sorters.csv.
        failed = [label for label in stored["sorters"] if not (folder / "sortings" / label).exists()]
        failures = stored.get("failures", dict.fromkeys(failed, "See sorters.csv."))
        return cls(folder, load_beer(folder / "beer.npz"), failures, stored.get("facts", {}))

    def plot(self) -> Any:
        """Draw the error of each added unit against its signal-to-noise ratio, and return the figure."""
        return plot_error_vs_snr(self.comparisons or self.beer)

    def _repr_html_(self) -> str:
        return self._as_html(self.ranking)
