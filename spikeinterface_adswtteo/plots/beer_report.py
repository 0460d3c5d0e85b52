"""The BEER report, which is one HTML file with its pictures inside."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from spikeinterface.core import get_global_job_kwargs
from tqdm.auto import tqdm

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike, atomic_file
from ..beer.results import conclusions, ranking
from ..beer.results.comparison import BeerComparison
from ..beer.results.ranking import Contest, Repeat
from ..beer.sorters import compare_study, is_study
from .beer import draw_error_vs_snr, plot_beer, plot_beer_errors
from .beer_panels import MAX_UNITS_JOINED
from .beer_ranking import draw_motion, draw_ranking, draw_sweep, draw_unsorted
from .html import Columns, as_picture, as_table, render_page
from .juxta import plot_juxta_spikes, plot_juxta_threshold, plot_juxta_trace

_UNIT_PLOTS = ((plot_beer, "Overview"), (plot_beer_errors, "The errors"))
_JUXTA_PLOTS = (
    (plot_juxta_threshold, "Number of spikes against the threshold"),
    (plot_juxta_trace, "Excerpts of the raw trace"),
    (plot_juxta_spikes, "Intervals and mean waveforms"),
)
_percent = "{:.1%}".format
# Each heading should be clear to a reader who has not seen the manual.
_UNIT_COLUMNS: Columns = (
    ("SNR", "snr", "{:.1f}".format),
    ("Main channel", "channel_id", str),
    ("True spikes", "num_spikes", "{:,}".format),
    ("Floor", "floor_error", _percent),
    ("Floor is only BEER's value", "floor_is_beer", lambda is_beer: "yes" if is_beer else "no"),
    ("BEER", "error", _percent),
    ("95% interval, low", "error_low", _percent),
    ("95% interval, high", "error_high", _percent),
    ("Spikes missed", "miss_rate", _percent),
    ("Spikes under the threshold", "detection_miss_rate", _percent),
    ("Isolated spikes missed", "isolated_miss_rate", _percent),
    ("Overlapping spikes missed", "overlapping_miss_rate", _percent),
    ("False spikes", "false_discovery_rate", _percent),
    ("Lag of the peak (ms)", "lag_ms", "{:.2f}".format),
    ("Status", "status", str),
)
_SORTER_COLUMNS: Columns = (
    ("SNR", "snr", "{:.1f}".format),
    ("Floor", "floor_error", _percent),
    ("BEER", "beer_error", _percent),
    ("Error that ranks (one to one)", "one_to_one_error", _percent),
    ("Precision", "precision", _percent),
    ("Recall", "recall", _percent),
    ("Best match", "tested_unit_id", str),
    ("Its error", "sorter_error", _percent),
    ("Its accuracy", "sorter_accuracy", _percent),
    ("Isolated spikes missed", "sorter_isolated_miss_rate", _percent),
    ("Overlapping spikes missed", "sorter_overlapping_miss_rate", _percent),
    ("Error after the best merge", "merged_error", _percent),
    ("Sorted units in that merge", "merged_unit_ids", lambda unit_ids: ", ".join(map(str, unit_ids))),
)
_RANKING_COLUMNS: Columns = (
    ("Rank", "rank", str),
    ("Mean error", "mean_error", _percent),
    ("95% interval", "interval", str),
    ("Left to gain: points above the floor", "excess_over_floor", lambda excess: f"{100 * excess:+.1f}"),
    ("Precision", "precision", _percent),
    ("Recall", "recall", _percent),
    ("Mean error of the best matches", "sorter_error", _percent),
    ("Mean error after the best merges", "merged_error", _percent),
    ("Run time", "run_time_s", conclusions.format_duration),
)
_COUNT_COLUMNS: Columns = (
    (f"True units sorted well (accuracy {ranking.WELL_SORTED_ACCURACY:.0%} or more)", "well_sorted", str),
    (f"True units not found (accuracy under {ranking.FOUND_ACCURACY:.0%})", "not_found", str),
    ("Sorted units", "num_sorted_units", str),
    ("Duplicated", "num_duplicated_units", str),
    ("Merged", "num_merged_units", str),
    ("Clear spikes left unsorted", "unsorted_share", _percent),
)


def write_beer_report(
    result: Any, path: PathLike, *, title: str = "BEER", max_pictures: int = 20, overwrite: bool = False
) -> None:
    """Write a report that says which sorter is best, and how far it is from what the recording allows.

    The report is one HTML file that needs no network. It leads with its conclusion, the plot of `plot_error_vs_snr`
    and the ranking. Tables and pictures of the single units follow, and a paragraph of methods.

    Parameters
    ----------
    result : BeerComparison, list or dict of BeerComparison, SorterStudy, DataFrame, BeerResult or SortingAnalyzer
        One or more results of `compare_sorter_to_beer` that share their BEER. The keys of a dict name the sorters.
        For a ``SorterStudy`` that has been run, BEER is computed here, and each dataset gets its own section. The
        table of `compute_study_beer` gives the same report without the pictures of single units. The result of
        `compute_beer`, or an analyzer that holds it, gives a report without sorters.
    path : str or Path
        The file to write. It appears only once it is complete.
    title : str, default: "BEER"
        The heading of the page.
    max_pictures : int, default: 20
        The number of units that are drawn for each recording, the worst first.
    overwrite : bool, default: False
        Whether to replace an existing file.

    Examples
    --------
    >>> import pathlib, tempfile, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> beer = sa.compute_beer(*si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_beer_report(beer, f"{folder}/report.html", max_pictures=0)
    ...     "True units" in pathlib.Path(folder, "report.html").read_text(encoding="utf-8")
    True
    """
    max_pictures = check_integer("max_pictures", max_pictures, at_least=0)
    with atomic_file(path, overwrite=check_flag("overwrite", overwrite)) as partial:
        progress_bar = get_global_job_kwargs()["progress_bar"]
        page = render_report(str(title), _as_contests(result), max_pictures=max_pictures, progress_bar=progress_bar)
        partial.write_text(page, encoding="utf-8")


def _as_contests(result: Any) -> list[Contest]:
    if is_study(result):
        return [_study_contest(result, dataset, by_case) for dataset, by_case in compare_study(result).items()]
    if isinstance(result, pd.DataFrame):
        parts = result.groupby("dataset", sort=False) if "dataset" in result else [("", result)]
        return [Contest(given_tables=ranking.tables_of(part), name=str(dataset)) for dataset, part in parts]
    return [Contest([Repeat(*ranking.unpack(result))])]


def _study_contest(study: Any, dataset: str, by_case: Mapping[Any, BeerComparison]) -> Contest:
    repeat = Repeat(*ranking.unpack({ranking.name_of_case(key): one for key, one in by_case.items()}))
    missing = [key for key, case in study.cases.items() if case["dataset"] == dataset and key not in by_case]
    failures = {ranking.name_of_case(key): "The study holds no sorting for this case." for key in missing}
    return Contest([repeat], failures=failures, name=dataset)


def render_report(title: str, contests: Sequence[Contest], *, max_pictures: int, progress_bar: bool) -> str:
    """Return the report as HTML, with a section for each contest."""
    sections = []
    for index, contest in enumerate(contests):
        pictures = _draw_units(contest, max_pictures, progress_bar)
        anchors = {unit_id: f"unit-{index}-{number}" for number, unit_id in enumerate(pictures)}
        sections.append(_fill_section(contest) | {"pictures": pictures, "anchors": anchors})
    return render_page("beer.html", title=title, sections=sections)


def _fill_section(contest: Contest) -> dict[str, Any]:
    """Return the values that the template shows for one section, except for the pictures of single units."""
    units, beer = contest.units, contest.repeats[0].beer if contest.repeats else None
    # The plot and the tables list the sorters in the order of the ranking.
    tables = {name: contest.tables[name] for name in contest.ranking.index}
    has_plot = units["snr"].notna().any() and (len(units) > 1 or bool(tables))
    has_unsorted = bool(tables) and contest.ranking["unsorted_share"].notna().any()
    has_juxta = beer is not None and beer._juxta
    return {
        "name": contest.name,
        "conclusion": conclusions.state_conclusion(contest),
        "cautions": [*conclusions.list_cautions(contest), *contest.warnings],
        "is_hybrid": contest.is_hybrid,
        "num_units": len(units),
        "num_repeats": len(contest.repeats),
        "plot": has_plot and _picture(draw_error_vs_snr(tables, units), "Error against signal-to-noise ratio"),
        "has_grouped_lines": units["snr"].count() > MAX_UNITS_JOINED,
        "ranking_plots": _draw_ranking(contest),
        "ranking": _ranking_table(contest),
        "counts": _count_table(contest.ranking) if tables else None,
        "unsorted": has_unsorted and _picture(draw_unsorted(contest), "Unsorted spikes"),
        "motion": contest.motions and _picture(draw_motion(contest.motions), "Motion of the added units"),
        "failures": contest.failures,
        "sorters": {name: as_table("True unit", table, _SORTER_COLUMNS) for name, table in tables.items()},
        "units": None if beer is None else as_table("True unit", units, _UNIT_COLUMNS),
        "facts": {**contest.facts, **conclusions.describe_beer(contest)},
        "juxta": [_picture(plot(beer), text) for plot, text in _JUXTA_PLOTS if has_juxta],
        "methods": conclusions.describe_methods(contest),
        "sorter_info": {name: info for name, info in contest.sorter_info.items() if info.get("full_params")},
        "params": {} if beer is None else beer.params,
    }


def _draw_ranking(contest: Contest) -> list[dict[str, Any]]:
    if len(contest.ranking) < 2:
        return []
    pictures = [_picture(draw_ranking(contest.ranking), "Ranking")]
    for parameter in contest.sweeps:
        if contest.ranking[parameter].notna().any():
            pictures.append(_picture(draw_sweep(contest, parameter), f"Error against {parameter}"))
    return pictures


def _ranking_table(contest: Contest) -> pd.DataFrame:
    """Return the ranking as text, with a last row for each sorter that failed."""
    table = pd.DataFrame(columns=[heading for heading, _, _ in _RANKING_COLUMNS]).rename_axis("Sorter")
    if contest.tables:
        ends = contest.ranking[["error_low", "error_high"]].dropna().map(_percent)
        intervals = {name: f"{low} to {high}" for name, low, high in ends.itertuples()}
        table = as_table("Sorter", contest.ranking.assign(interval=intervals), _RANKING_COLUMNS)
    for name in contest.failures:
        table.loc[name] = ["failed"] + [""] * (len(_RANKING_COLUMNS) - 1)
    return table


def _count_table(ranked: pd.DataFrame) -> pd.DataFrame:
    of_all = " of " + ranked["num_units"].astype(str)
    counts = {name: ranked[f"num_{name}"].astype(str) + of_all for name in ("well_sorted", "not_found")}
    return as_table("Sorter", ranked.assign(**counts), _COUNT_COLUMNS)


def _draw_units(contest: Contest, max_pictures: int, progress_bar: bool) -> dict[Any, list[Any]]:
    if not contest.repeats:
        return {}
    unit_ids = ranking.worst_units_first(contest)[:max_pictures]
    sources = {unit_id: one.comparisons or one.beer for one in contest.repeats for unit_id in one.beer.unit_ids}
    return {
        unit_id: [_picture(plot(sources[unit_id], unit_id), f"{text} of unit {unit_id}") for plot, text in _UNIT_PLOTS]
        for unit_id in tqdm(unit_ids, "draw the report", disable=not (progress_bar and unit_ids))
    }


def _picture(figure: Figure, description: str) -> dict[str, Any]:
    picture = as_picture(figure, description)
    plt.close(figure)
    return picture
