"""The result of a benchmark, and the tables and files that it shares with ``adswtteo beer``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.outputs import PathLike, write_csv
from .._core.wording import AdswtteoWarning
from .._signal.times import is_in_ranges, pack_times
from ..beer.results import conclusions
from ..beer.results.comparison import BeerComparison, load_beer
from ..beer.results.ranking import Contest, Repeat, list_errors
from ..beer.results.result import BeerResult
from ..beer.sorters import make_comparison
from ..beer.unsorted import DetectedSpikes
from ..hybrid.make import MOTION
from ..io.errors import existing_path
from ..io.saved import read_saved_sorting
from ..plots.beer import draw_error_vs_snr
from ..plots.beer_report import render_report
from .results import Results, SavedResult, printable, read_json


def folder_of_repeat(number: int) -> Path:
    """Return the folder of a hybrid's truth, sortings, logs and BEER within the output. The numbers start at 1."""
    return Path() if number == 1 else Path("repeats", str(number))


def count_unsorted(
    recording: BaseRecording, comparisons: Mapping[str, BeerComparison], job_kwargs: dict[str, Any]
) -> pd.DataFrame:
    """Return a row for each sorter and channel. The table is empty if the detector refuses the recording."""
    if not comparisons:
        return pd.DataFrame()
    try:
        # BEER has already given the warnings on these traces.
        with warnings.catch_warnings(action="ignore", category=AdswtteoWarning):
            spikes = DetectedSpikes(recording, job_kwargs)
    except ValueError as error:
        warnings.warn(f"The unsorted spikes cannot be counted. {error}", AdswtteoWarning, stacklevel=1)
        return pd.DataFrame()

    # Where the truth does not cover the recording, the sortings need not cover it either.
    unlabelled = next(iter(comparisons.values())).beer._unlabelled

    def by_channel(peaks: np.ndarray) -> np.ndarray:
        is_judged = ~is_in_ranges(pack_times(peaks["segment_index"], peaks["sample_index"]), unlabelled)
        return np.bincount(peaks["channel_index"][is_judged], minlength=recording.get_num_channels())

    channels = pd.DataFrame({"channel_id": recording.channel_ids, "num_clear_spikes": by_channel(spikes.clear_peaks)})
    tables = {
        name: channels.assign(num_unsorted_spikes=by_channel(spikes.find_unsorted(comparison._given_trains)))
        for name, comparison in comparisons.items()
    }
    return pd.concat(tables, names=["sorter"]).droplevel(-1).reset_index()


def unsorted_shares(counts: pd.DataFrame) -> dict[str, float]:
    """Return each sorter's unsorted share of the clear spikes, over all channels and repeats."""
    if counts.empty:
        return {}
    totals = counts.groupby("sorter")[["num_clear_spikes", "num_unsorted_spikes"]].sum()
    return (totals["num_unsorted_spikes"] / totals["num_clear_spikes"]).dropna().to_dict()


def write_beer_outputs(results: Results, contest: Contest, title: str, max_pictures: int, progress_bar: bool) -> None:
    """Write the files that ``adswtteo beer`` and a benchmark share, and have the report drawn once they are safe."""
    folder = results.folder
    write_csv(folder / "beer.csv", contest.units.reset_index())
    write_csv(folder / "errors.csv", pd.concat([list_errors(one.beer, one.comparisons) for one in contest.repeats]))
    if contest.tables or contest.failures:
        table = _performance_table(contest)
        if contest.tables:
            table["merged_unit_ids"] = table["merged_unit_ids"].map(lambda ids: " ".join(map(str, ids)), "ignore")
            write_csv(folder / "ranking.csv", contest.ranking.reset_index())
        write_csv(folder / "sorters.csv", table)
    if not contest.unsorted_counts.empty:
        write_csv(folder / "unsorted.csv", contest.unsorted_counts)
    (folder / "methods.txt").write_text(printable(conclusions.describe_methods(contest)) + "\n", encoding="utf-8")
    results.add_page(
        "report.html", lambda: render_report(title, [contest], max_pictures=max_pictures, progress_bar=progress_bar)
    )


def _performance_table(contest: Contest) -> pd.DataFrame:
    """Return a row for each sorter and true unit, and one row with the reason for each sorter that failed."""
    rows = [
        {"sorting": name, **row, "failure": None}
        for name, table in contest.tables.items()
        for row in table.reset_index().to_dict("records")
    ]
    rows += [{"sorting": name, "status": "failed", "failure": reason} for name, reason in contest.failures.items()]
    # With the dtype object, the empty cells of a failed sorter do not turn ids and counts into floats.
    return pd.DataFrame(rows, dtype=object)


@dataclass
class BenchmarkRepeat(Repeat):
    truth: BaseSorting
    sortings: dict[str, BaseSorting]

    @classmethod
    def load(cls, folder: Path, labels: Sequence[str], good_only: bool) -> "BenchmarkRepeat":
        beer = cast(BeerResult, load_beer(folder / "beer.npz"))
        sortings = {label: read_saved_sorting(folder / "sortings" / label) for label in labels}
        comparisons = {label: make_comparison(beer, one, good_only=good_only) for label, one in sortings.items()}
        return cls(beer, comparisons, read_saved_sorting(folder / "truth"), sortings)


class BenchmarkResult(SavedResult):
    """The result of `benchmark_sorters`.

    Attributes
    ----------
    ranking : pandas.DataFrame
        A row for each sorter that finished, with the columns of ``ranking.csv``. The best sorter comes first.
    performance : pandas.DataFrame
        A row for each sorter and added unit of all hybrids, with the columns of ``sorters.csv``.
    failures : dict
        The reason for each sorter that gave no result, by label.
    repeats : list
        An object for each hybrid, with the four attributes below. The result's own are those of the first hybrid.
    truth : Sorting
        The added spikes.
    sortings : dict
        Each sorter's output, by label.
    beer : BeerResult
        BEER and the floor of the added units.
    comparisons : dict
        The result of `compare_sorter_to_beer` for each sorter, by label.
    folder : Path
        The folder with the results and the report.
    """

    def __init__(self, folder: Path, record: dict[str, Any], **details: Any) -> None:
        """Read the results from ``folder``. ``record`` is ``parameters.json``, and ``details`` go to `Contest`."""
        # Release 0.3 made one hybrid, and stored the reasons of failures only in sorters.csv.
        failed = [label for label in record["sorters"] if not (folder / "sortings" / label).exists()]
        self.folder, self.failures = folder, record.get("failures", dict.fromkeys(failed, "See sorters.csv."))
        labels = [label for label in record["sorters"] if label not in self.failures]
        self.repeats = [
            BenchmarkRepeat.load(folder / folder_of_repeat(number), labels, record.get("good_only", False))
            for number in range(1, record.get("repeats", 1) + 1)
        ]
        first = self.repeats[0]
        self.truth, self.sortings = first.truth, first.sortings
        self.beer, self.comparisons = first.beer, first.comparisons

        self._contest = contest = Contest(
            self.repeats,
            failures=self.failures,
            sweeps=record.get("sweeps", {}),
            unsorted_shares=record.get("unsorted_shares", {}),
            motions=self.truth.get_annotation(MOTION) or {},
            facts=record.get("facts", {}),
            is_hybrid=True,
            is_benchmark=True,
            **details,
        )
        self.ranking, self.performance = contest.ranking, _performance_table(contest).infer_objects()
        self.headline, self.cautions = conclusions.state_conclusion(contest), conclusions.list_cautions(contest)
        self.facts = {**contest.facts, **conclusions.describe_beer(contest), **conclusions.describe_sorters(contest)}

    @classmethod
    def load(cls, folder: PathLike) -> "BenchmarkResult":
        """Open a folder that `benchmark_sorters`, `save` or ``adswtteo benchmark`` wrote."""
        folder = existing_path(folder).resolve()
        record = read_json(folder / "parameters.json")
        if record.get("command") != "benchmark" or "sorters" not in record:
            raise ValueError(f"{folder} is no output of benchmark_sorters.")
        return cls(folder, record)

    def plot(self) -> Any:
        """Draw the error of each added unit against its signal-to-noise ratio, and return the figure."""
        return draw_error_vs_snr(self._contest.tables, self._contest.units)

    def _repr_html_(self) -> str:
        return self._as_html(self.ranking)
