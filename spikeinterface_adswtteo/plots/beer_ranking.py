"""The report's pictures of whole sorters."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._signal.sampling import spread_indices
from ..beer.results.ranking import Contest
from .detection_panels import map_positions_um, short_labels
from .style import (
    GREY,
    INK,
    NAVY,
    TEAL,
    add_legend,
    escape_label,
    label_axes,
    new_figure,
    with_sorter_styles,
    wrap_label,
)

_ERROR_LABEL = "mean error (%), with its 95% interval"
_MAX_PANELS_IN_ROW, _LARGEST_AREA_POINTS = 4, 600


def draw_ranking(ranking: pd.DataFrame) -> Figure:
    """Draw each sorter's mean error and its interval in a row, the best at the top."""
    figure, (axes,) = new_figure("", (9.5, 0.9 + 0.4 * len(ranking)), 1, 1)
    for position, (_, row, colour, marker) in enumerate(with_sorter_styles(ranking.to_dict("index"))):
        axes.plot([100 * row["error_low"], 100 * row["error_high"]], [position, position], color=colour)
        axes.plot(100 * row["mean_error"], position, marker, color=colour, markersize=8, clip_on=False)
    _draw_references(axes.axvline, ranking)
    axes.set_yticks(range(len(ranking)), [wrap_label(f"{name}, rank {rank}") for name, rank in ranking["rank"].items()])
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


def draw_unsorted(contest: Contest) -> Figure:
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
        add_legend(figure, all_axes[0])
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


def _label_values(axes: Axes, positions: pd.Series, values: Mapping[str, Any]) -> None:
    # Values such as 0.01, 0.1 and 1 would crowd at one end of a linear axis.
    if 0 < 20 * positions.min() <= positions.max():
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(positions, [wrap_label(values[name], 20) for name in positions.index])


def _draw_references(draw_line: Callable[..., Any], ranking: pd.DataFrame) -> None:
    draw_line(100 * ranking["beer_error"].iloc[0], color=TEAL, linestyle="--", label="BEER", zorder=1)
    draw_line(100 * ranking["floor_error"].iloc[0], color=NAVY, linestyle=":", label="floor", zorder=1)


def draw_motion(motions: Mapping[str, Mapping[str, Any]]) -> Figure:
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
        add_legend(figure, axes)
    return figure
