"""The report's pictures of whole sorters."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..beer.results.ranking import Contest
from .style import GREY, NAVY, TEAL, add_legend, escape_label, label_axes, new_figure, with_sorter_styles, wrap_label

_ERROR_LABEL = "mean error (%), with its 95% interval"


def draw_ranking(ranking: pd.DataFrame) -> Figure:
    """Draw each sorter's mean error and its interval in a row, the best at the top."""
    figure, (axes,) = new_figure("", (9.5, 0.9 + 0.4 * len(ranking)), 1, 1)
    for position, (_, row, colour, marker) in enumerate(with_sorter_styles(ranking.to_dict("index"))):
        axes.plot([100 * row["error_low"], 100 * row["error_high"]], [position, position], color=colour)
        axes.plot(100 * row["mean_error"], position, marker, color=colour, markersize=8, clip_on=False)
    _draw_references(axes.axvline, ranking)
    axes.set_yticks(range(len(ranking)), [wrap_label(f"{rank}. {name}") for name, rank in ranking["rank"].items()])
    axes.set(xlim=(0, 50), ylim=(len(ranking) - 0.5, -0.5))
    label_axes(axes, "", _ERROR_LABEL, "")
    add_legend(figure, axes)
    return figure


def draw_sweep(contest: Contest, parameter: str) -> Figure:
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
    _label_values(axes, positions, values)
    axes.set_ylim(0, 52)
    label_axes(axes, "", escape_label(parameter), _ERROR_LABEL)
    add_legend(figure, axes)
    return figure


def _label_values(axes: Axes, positions: pd.Series, values: Any) -> None:
    # Values such as 0.01, 0.1 and 1 would crowd at one end of a linear axis.
    if 0 < 20 * positions.min() <= positions.max():
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(positions, [wrap_label(values[name], 20) for name in positions.index])


def _draw_references(draw_line: Any, ranking: pd.DataFrame) -> None:
    draw_line(100 * ranking["beer_error"].iloc[0], color=TEAL, linestyle="--", label="BEER", zorder=1)
    draw_line(100 * ranking["floor_error"].iloc[0], color=NAVY, linestyle=":", label="floor", zorder=1)
