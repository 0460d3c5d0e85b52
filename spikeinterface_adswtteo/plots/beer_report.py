"""The BEER report, which is one HTML file with its pictures inside."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from spikeinterface.core import get_global_job_kwargs
from tqdm.auto import tqdm

from .._core.checks import check_flag, check_integer
from .._core.outputs import PathLike, atomic_file
from .._signal.sampling import spread_indices
from ..beer.results import conclusions, ranking
from ..beer.results.ranking import Contest, Repeat
from ..beer.sorters import compare_study, is_study
from . import style
from .beer import MAX_UNITS_JOINED, draw_error_vs_snr, plot_beer, plot_beer_errors
from .detection_panels import map_positions_um, short_labels
from .html import Columns, as_picture, as_table, render_page
from .juxta import plot_juxta_spikes, plot_juxta_threshold, plot_juxta_trace
from .style import GREY, INK, NAVY, TEAL, escape_label, label_axes, new_figure, with_sorter_styles, wrap_label

_ERROR_LABEL = "mean error (%), with its 95% interval"
_MAX_PANELS_IN_ROW, _LARGEST_AREA_POINTS = 4, 600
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
    if isinstance(result, pd.DataFrame):
        parts = result.groupby("dataset", sort=False) if "dataset" in result else [("", result)]
        return [Contest(given_tables=ranking.tables_of(part), name=str(dataset)) for dataset, part in parts]
    if not is_study(result):
        return [Contest([Repeat(*ranking.unpack(result))])]
    contests, comparisons = [], compare_study(result, None, {})
    for dataset in dict.fromkeys(result.cases[key]["dataset"] for key in comparisons):
        names = {key: ranking.name_of_case(key) for key, case in result.cases.items() if case["dataset"] == dataset}
        finished = {name: comparisons[key] for key, name in names.items() if key in comparisons}
        waiting = [name for name in names.values() if name not in finished]
        failures = dict.fromkeys(waiting, "The study holds no sorting for this case.")
        contests.append(Contest([Repeat(*ranking.unpack(finished))], failures=failures, name=dataset))
    return contests


def render_report(title: str, contests: Sequence[Contest], *, max_pictures: int, progress_bar: bool) -> str:
    """Return the report as HTML, with a section for each contest."""
    sections = []
    for index, contest in enumerate(contests):
        pictures = _unit_pictures(contest, max_pictures, progress_bar)
        anchors = {unit_id: f"unit-{index}-{number}" for number, unit_id in enumerate(pictures)}
        sections.append(_fill_section(contest) | {"pictures": pictures, "anchors": anchors})
    return render_page("beer.html", title=title, sections=sections)


def _fill_section(contest: Contest) -> dict[str, Any]:
    """Return the values that the template shows for one section, except for the pictures of single units."""
    units = contest.units
    beer = contest.repeats[0].beer if contest.repeats else None
    # The plot and the tables list the sorters in the order of the ranking.
    tables = {name: contest.tables[name] for name in contest.ranking.index}
    has_plot = units["snr"].notna().any() and (len(units) > 1 or bool(tables))
    has_unsorted = bool(tables) and contest.ranking["unsorted_share"].notna().any()
    has_juxta = beer is not None and beer._juxta
    return {
        "contest": contest,
        "conclusion": conclusions.state_conclusion(contest),
        "cautions": [*conclusions.list_cautions(contest), *contest.warnings],
        "num_units": len(units),
        "plot": has_plot and _picture(draw_error_vs_snr(tables, units), "Error against signal-to-noise ratio"),
        "has_grouped_lines": units["snr"].count() > MAX_UNITS_JOINED,
        "ranking_plots": _ranking_pictures(contest),
        "ranking": _ranking_table(contest),
        "counts": _count_table(contest.ranking) if tables else None,
        "unsorted": has_unsorted and _picture(_draw_unsorted(contest), "Unsorted spikes"),
        "motion": contest.motions and _picture(_draw_motion(contest.motions), "Motion of the added units"),
        "sorters": {name: as_table("True unit", table, _SORTER_COLUMNS) for name, table in tables.items()},
        "units": None if beer is None else as_table("True unit", units, _UNIT_COLUMNS),
        "facts": {**contest.facts, **conclusions.describe_beer(contest)},
        "juxta": [_picture(plot(beer), text) for plot, text in _JUXTA_PLOTS if has_juxta],
        "methods": conclusions.describe_methods(contest),
    }


def _ranking_pictures(contest: Contest) -> list[dict[str, Any]]:
    if len(contest.ranking) < 2:
        return []
    pictures = [_picture(_draw_ranking(contest.ranking), "Ranking")]
    for parameter in contest.sweeps:
        if contest.ranking[parameter].notna().any():
            pictures.append(_picture(_draw_sweep(contest, parameter), f"Error against {parameter}"))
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


def _unit_pictures(contest: Contest, max_pictures: int, progress_bar: bool) -> dict[Any, list[Any]]:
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


def _draw_ranking(ranking: pd.DataFrame) -> Figure:
    """Draw each sorter's mean error and its interval in a row, the best at the top."""
    figure, (axes,) = new_figure("", (9.5, 0.9 + 0.4 * len(ranking)), 1, 1)
    for position, (_, row, colour, marker) in enumerate(with_sorter_styles(ranking.to_dict("index"))):
        axes.plot([100 * row["error_low"], 100 * row["error_high"]], [position, position], color=colour)
        axes.plot(100 * row["mean_error"], position, marker, color=colour, markersize=8, clip_on=False)
    _draw_references(axes.axvline, ranking)
    axes.set_yticks(range(len(ranking)), [wrap_label(f"{name}, rank {rank}") for name, rank in ranking["rank"].items()])
    axes.set(xlim=(0, 50), ylim=(len(ranking) - 0.5, -0.5))
    label_axes(axes, "", _ERROR_LABEL, "")
    style.add_legend(figure, axes)
    return figure


def _draw_sweep(contest: Contest, parameter: str) -> Figure:
    """Draw the mean error against a swept parameter. Values other than numbers are evenly spaced."""
    values = contest.sweeps[parameter]
    is_numeric = all(type(value) in (int, float) for value in values.values())
    positions = pd.Series(list(values.values()) if is_numeric else range(len(values)), list(values)).sort_values()
    figure, (axes,) = new_figure("", (9.5, 3.8), 1, 1)
    axes.plot(positions, 100 * contest.ranking["mean_error"].reindex(positions.index), color=GREY)
    for name, row, colour, marker in with_sorter_styles(contest.ranking.to_dict("index")):
        if name in values:
            axes.plot([positions[name]] * 2, [100 * row["error_low"], 100 * row["error_high"]], color=colour)
            axes.plot(positions[name], 100 * row["mean_error"], marker, color=colour, markersize=8)
    _draw_references(axes.axhline, contest.ranking)
    # Values such as 0.01, 0.1 and 1 would crowd at one end of a linear axis.
    if 0 < 20 * positions.min() <= positions.max():
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(positions, [wrap_label(values[name], 20) for name in positions.index])
    axes.set_ylim(0, 52)
    label_axes(axes, "", escape_label(parameter), _ERROR_LABEL)
    style.add_legend(figure, axes)
    return figure


def _draw_unsorted(contest: Contest) -> Figure:
    """Draw the rate of each sorter's unsorted spikes on a map of the probe, or by channel if there are no positions."""
    recording = contest.recording
    assert recording is not None
    # A benchmark sorts only the groups that hold added units, so each channel has the mean of its own repeats.
    counts = contest.unsorted_counts.pivot_table("num_unsorted_spikes", "channel_id", "sorter")
    rates_hz = counts.reindex(recording.channel_ids) * recording.sampling_frequency / recording.get_total_samples()
    highest_hz, positions_um = rates_hz.max(axis=None) or 1.0, map_positions_um(recording)

    num_columns = min(len(contest.ranking), _MAX_PANELS_IN_ROW)
    num_rows = math.ceil(len(contest.ranking) / num_columns)
    is_long = positions_um is not None and len(positions_um) > 32
    size = 9.5, 0.4 + num_rows * (5.5 if is_long else 2.8)
    figure, all_axes = new_figure("", size, num_rows, num_columns)
    for axes in all_axes[len(contest.ranking) :]:
        axes.set_axis_off()
    sorters = with_sorter_styles(contest.ranking["unsorted_share"].to_dict())
    for axes, (name, share, colour, _) in zip(all_axes, sorters, strict=False):
        title, rates = f"{wrap_label(name, 84 // num_columns)}\n{share:.1%} unsorted", rates_hz[name].to_numpy()
        if positions_um is None:
            axes.bar(range(len(rates)), rates, color=colour)
            shown = spread_indices(len(rates), 8)
            axes.set_xticks(shown, map(escape_label, short_labels(recording)[shown]))
            axes.set_ylim(0, 1.05 * highest_hz)
            label_axes(axes, title, "channel", "unsorted spikes/s")
        else:
            _draw_on_probe(axes, positions_um, rates, highest_hz, colour)
            label_axes(axes, title, "x (µm)", "y (µm)")
    if positions_um is not None:
        style.add_legend(figure, all_axes[0])
    return figure


def _draw_on_probe(axes: Axes, positions_um: np.ndarray, rates_hz: np.ndarray, highest_hz: float, colour: str) -> None:
    is_sorted = ~np.isnan(rates_hz)
    areas = _LARGEST_AREA_POINTS * rates_hz[is_sorted] / highest_hz
    x_um, y_um = positions_um[is_sorted].T
    axes.scatter(x_um, y_um, s=areas, color=colour, alpha=0.6, linewidths=0, clip_on=False)
    axes.plot(x_um, y_um, ".", color=INK, markersize=2, label="channel")
    if not is_sorted.all():
        axes.plot(*positions_um[~is_sorted].T, "x", color=GREY, markersize=4, label="channel that no sorter was given")
    example_hz = float(f"{highest_hz / 4:.1g}")
    area = _LARGEST_AREA_POINTS * example_hz / highest_hz
    axes.scatter([], [], s=area, color=GREY, linewidths=0, label=f"unsorted spikes at {example_hz:g} Hz")
    axes.margins(0.3, 0.3 if len(positions_um) <= 32 else 0.05)


def _draw_references(draw_line: Callable[..., Any], ranking: pd.DataFrame) -> None:
    draw_line(100 * ranking["beer_error"].iloc[0], color=TEAL, linestyle="--", label="BEER", zorder=1)
    draw_line(100 * ranking["floor_error"].iloc[0], color=NAVY, linestyle=":", label="floor", zorder=1)


def _draw_motion(motions: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Draw the displacement against time, with a line for each depth of each channel group. Segments follow on."""
    figure, (axes,) = new_figure("", (9.5, 3), 1, 1)
    for group, motion in motions.items():
        times_s = [np.asarray(times) for times in motion["temporal_bins_s"]]
        for index in range(1, len(times_s)):
            times_s[index] = times_s[index] + max(times_s[index - 1][-1] - times_s[index][0], 0)
        lines = np.concatenate(motion["displacement"]).T
        for line, depth_um in zip(lines, motion["spatial_bins_um"], strict=True):
            place = f" at {depth_um:.0f} µm" if len(lines) > 1 else ""
            axes.plot(np.concatenate(times_s), line, label=f"channel group {group}{place}")
    label_axes(axes, "", "time (s)", "displacement (µm)")
    if 1 < len(axes.lines) <= 10:  # Further lines repeat the colours.
        style.add_legend(figure, axes)
    return figure
