"""Plots of BEER, and of sorters compared with it. None of them needs the recording."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._core.wording import count
from .._signal.sampling import spread_indices
from ..beer.extension import as_result
from ..beer.model.estimate import BeerEstimate, Plane
from ..beer.results.ranking import tables_of, unpack
from ..beer.results.result import BeerResult, UnitRecord
from ..beer.trains import LOST_UNIT_ERROR, Decisions
from . import style
from .style import GREY, INK, NAVY, ORANGE, RED, TEAL, escape_label, label_axes, new_figure, show_message, wrap_label

_COVERAGE_RADIUS = 2.448  # A circle of this radius holds 95% of a two-dimensional standard Gaussian.
_MAX_LABELLED_UNITS, _NUM_TIME_BINS, _MAX_WAVEFORMS = 3, 60, 40
# With more units than this, a line through every unit would zigzag, so it joins the means of groups of units.
MAX_UNITS_JOINED, _NUM_GROUPS = 10, 6


def plot_beer(result: Any, unit_id: Any = None) -> Figure:
    """Draw an overview of one true unit: its average waveform, the boundary, and the error curve with the sorters.

    Parameters
    ----------
    result : BeerResult, SortingAnalyzer, BeerComparison, or list or dict of BeerComparison
        The output of `compute_beer`, `compare_sorter_to_beer` or `load_beer`.
        The keys of a dict name the sorters. Otherwise each comparison's ``tested_name`` does.
    unit_id : int, str or None, default: None
        The true unit to draw. None means the first unit that has an estimate.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with the average waveform, the boundary and the error curves.

    Examples
    --------
    >>> import spikeinterface as si, spikeinterface_adswtteo as sa
    >>> beer = sa.compute_beer(*si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0))
    >>> len(plot_beer(beer, "1").axes)
    4
    """
    beer, _ = unpack(result)
    unit = _UnitView(result, unit_id)
    figure, (average, plane, trade_off, roc) = new_figure(unit.headline, (11, 7.8), 2, 2)
    draw_average(average, beer._units[unit.unit_id], beer.sampling_frequency)
    _draw_plane(plane, unit.estimate._plane, "Held-out events", before=True, after=True)
    _draw_trade_off(trade_off, unit)
    _draw_roc(roc, unit)
    style.add_legend(figure, trade_off)
    return figure


def plot_beer_boundary(result: Any, unit_id: Any = None) -> Figure:
    """Draw the boundary over held-out events, before and after learning.

    The events are shown in the plane that best separates the unit from the closest false events. The error rates come
    from all dimensions.

    Parameters
    ----------
    result : BeerResult, BeerEstimate, SortingAnalyzer, BeerComparison, or list or dict of BeerComparison
        The output of `compute_beer`, `compare_sorter_to_beer` or `load_beer`, or that of `beer_from_waveforms`.
        The keys of a dict name the sorters. Otherwise each comparison's ``tested_name`` does.
    unit_id : int, str or None, default: None
        The true unit to draw. None means the first unit that has an estimate.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with one panel before learning and one after.

    Examples
    --------
    >>> import numpy as np, spikeinterface_adswtteo as sa
    >>> waveforms = np.random.default_rng(0).normal(size=(400, 3, 1))
    >>> len(plot_beer_boundary(sa.beer_from_waveforms(waveforms, waveforms[:, 0, 0] > 1)).axes)
    2
    """
    unit = _UnitView(result, unit_id)
    figure, (before, after) = new_figure(unit.headline, (11, 4.2), 1, 2)
    _draw_plane(before, unit.estimate._plane, "Before learning", before=True, after=False)
    _draw_plane(after, unit.estimate._plane, "After learning", before=False, after=True)
    return figure


def plot_beer_curve(result: Any, unit_id: Any = None) -> Figure:
    """Draw misses against false discoveries and the ROC, with the floor, the matching sorted units and their merge.

    Parameters
    ----------
    result : BeerResult, BeerEstimate, SortingAnalyzer, BeerComparison, or list or dict of BeerComparison
        The output of `compute_beer`, `compare_sorter_to_beer` or `load_beer`, or that of `beer_from_waveforms`.
        The keys of a dict name the sorters. Otherwise each comparison's ``tested_name`` does.
    unit_id : int, str or None, default: None
        The true unit to draw. None means the first unit that has an estimate.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with the two error rates in one panel and the ROC in the other.

    Examples
    --------
    >>> import numpy as np, spikeinterface_adswtteo as sa
    >>> waveforms = np.random.default_rng(0).normal(size=(400, 3, 1))
    >>> len(plot_beer_curve(sa.beer_from_waveforms(waveforms, waveforms[:, 0, 0] > 1)).axes)
    2
    """
    unit = _UnitView(result, unit_id)
    figure, (trade_off, roc) = new_figure(unit.headline, (11, 4.2), 1, 2)
    _draw_trade_off(trade_off, unit)
    _draw_roc(roc, unit)
    style.add_legend(figure, trade_off)
    return figure


def plot_beer_errors(result: Any, unit_id: Any = None) -> Figure:
    """Draw one unit's errors over time and its missed waveforms, with a row for BEER, the floor and each sorter.

    A result keeps the waveforms of 200 evenly spaced spikes, and of 40 more that BEER missed. Each row shows those
    among them that its method missed. Segments are laid end to end.

    Parameters
    ----------
    result : BeerResult, SortingAnalyzer, BeerComparison, or list or dict of BeerComparison
        The output of `compute_beer`, `compare_sorter_to_beer` or `load_beer`.
        The keys of a dict name the sorters. Otherwise each comparison's ``tested_name`` does.
    unit_id : int, str or None, default: None
        The true unit to draw. None means the first unit that has an estimate.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with the errors over time on the left and the missed waveforms on the right.

    Examples
    --------
    >>> import spikeinterface as si, spikeinterface_adswtteo as sa
    >>> beer = sa.compute_beer(*si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0))
    >>> plot_beer_errors(beer, "1").axes[0].get_ylabel()
    'events'
    """
    beer, comparisons = unpack(result)
    unit = _UnitView(result, unit_id)
    beer_spikes = beer.get_spikes(unit.unit_id)
    methods = [("BEER", beer_spikes, "beer_accepted"), ("floor", beer_spikes, "floor_accepted")]
    methods += [(name, one.get_spikes(unit.unit_id), "sorter_accepted") for name, one in comparisons.items()]
    size = 11, 0.9 + 1.75 * len(methods)
    figure, all_axes = new_figure(unit.headline, size, len(methods), 2, width_ratios=(2.2, 1))
    left, right = all_axes[::2], all_axes[1::2]
    for (name, table, column), over_time, waveforms in zip(methods, left, right, strict=True):
        _draw_errors_over_time(over_time, beer, name, table, column)
        _draw_missed(waveforms, beer, unit.unit_id, table[table["is_true"]], column)
    most_errors = max(axes.dataLim.y1 for axes in left)
    for axes in left:
        axes.set_ylim(0, max(1.1 * most_errors, 1))
    left[-1].set_xlabel("time (s)")
    right[-1].set_xlabel("time from the peak (ms)")
    style.add_legend(figure, left[-1])
    return figure


def plot_sorter_vs_beer(result: Any) -> Figure:
    """Draw a sorter's error on each true unit against BEER and the floor. Error above the diagonal is avoidable.

    Parameters
    ----------
    result : BeerComparison, list or dict of BeerComparison, or pandas.DataFrame
        The output of `compare_sorter_to_beer`, or the table of `compute_study_beer`. The keys of a dict name the
        sorters. Otherwise each comparison's ``tested_name`` does.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with a point for each true unit and sorter.

    Examples
    --------
    >>> import spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0)
    >>> figure = plot_sorter_vs_beer({"perfect": sa.compare_sorter_to_beer(recording, truth, truth)})
    >>> figure.axes[0].get_xlabel()
    'BEER (%)'
    """
    tables = tables_of(result)
    references = {"beer_error": "BEER", "floor_error": "floor"}
    if not any("floor_error" in table and table["floor_error"].notna().any() for table in tables.values()):
        del references["floor_error"]
    headline = "Each point is a true unit. A unit that is not found has an error of 50%."
    figure, all_axes = new_figure(headline, (11, 5), 1, len(references))
    for axes, (column, reference) in zip(all_axes, references.items(), strict=True):
        _draw_against_reference(axes, tables, column, reference)
    style.add_legend(figure, all_axes[0])
    return figure


def plot_error_vs_snr(result: Any) -> Figure:
    """Draw the error of each true unit against its signal-to-noise ratio, for each sorter, BEER and the floor.

    A sorter's errors are those that rank it, ``one_to_one_error``, in which a lost unit has 50%. With more than ten
    units, the lines join the means of groups of units of similar size.

    Parameters
    ----------
    result : BeerComparison, list or dict of BeerComparison, pandas.DataFrame, BeerResult or SortingAnalyzer
        One or more results of `compare_sorter_to_beer`, or the table of `compute_study_beer`. The keys of a dict
        name the sorters. The result of `compute_beer`, or an analyzer that holds it, gives only BEER and the floor.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with one panel.

    Examples
    --------
    >>> import spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0)
    >>> figure = plot_error_vs_snr({"perfect": sa.compare_sorter_to_beer(recording, truth, truth)})
    >>> figure.axes[0].get_legend_handles_labels()[1]
    ['perfect', 'BEER', 'floor']
    """
    result = as_result(result)
    if isinstance(result, BeerResult):
        return draw_error_vs_snr({}, result.summary)
    tables = tables_of(result)
    # Sorters that ran on the same recording share their BEER, which is drawn once.
    units = pd.concat(tables.values())[["snr", "beer_error", "floor_error"]].drop_duplicates()
    return draw_error_vs_snr(tables, units.rename(columns={"beer_error": "error"}))


def draw_error_vs_snr(tables: Mapping[str, pd.DataFrame], units: pd.DataFrame) -> Figure:
    """Draw the sorters' ``tables``, and the columns ``error`` and ``floor_error`` of ``units``."""
    figure, (axes,) = new_figure("", (9.5, 4.6), 1, 1)
    for name, table, colour, marker in style.with_sorter_styles(tables):
        judged = table[table["beer_error"].notna()]
        _draw_by_snr(axes, judged, "one_to_one_error", label=wrap_label(name), color=colour, marker=marker)
    _draw_by_snr(axes, units, "error", label="BEER", color=TEAL, marker=".", linestyle="--")
    _draw_by_snr(axes, units, "floor_error", label="floor", color=NAVY, marker=".", linestyle=":")
    style.use_percent_scale(axes, "y")
    axes.set_yticks([0, 1, 5, 10, 25, 50], ["0", "1", "5", "10", "25", "lost: 50"])
    axes.set_ylim(-0.02, 55)
    label_axes(axes, "", "size of the unit (SNR, peak in noise levels)", "error (%), lower is better")
    style.add_legend(figure, axes)
    return figure


class _UnitView:
    """What the plots show of the unit that was asked for, or else of the first unit that has an estimate."""

    def __init__(self, result: Any, unit_id: Any) -> None:
        self.floor: Decisions | None = None
        if isinstance(result, BeerEstimate):
            self.estimate, self.headline, self.matches = result, _describe(result), {}
            return
        beer, comparisons = unpack(result)
        trained_ids = [one for one, unit in beer._units.items() if unit.estimate._plane is not None]
        self.unit_id = (trained_ids or beer.unit_ids)[0] if unit_id is None else beer._resolve_unit_id(unit_id)
        unit = beer._units[self.unit_id]
        parts = [_describe(unit.estimate)] if self.unit_id in trained_ids else []
        if unit.details and unit.sign and unit.status != "too few spikes":
            self.floor = unit.details.floor
            parts.append(f"floor {self.floor.rates()['error']:.1%}")
        if unit.status != "ok":
            parts.append(unit.status)
        self.estimate, self.headline = unit.estimate, f"Unit {escape_label(self.unit_id)}: {'; '.join(parts)}"
        self.matches = {name: comparison._matches[self.unit_id] for name, comparison in comparisons.items()}


def _describe(estimate: BeerEstimate) -> str:
    low, high = estimate.error_interval
    return f"BEER {estimate.error:.1%} ({low:.1%} to {high:.1%}) on {estimate.num_spikes:,} spikes"


def draw_average(axes: Axes, unit: UnitRecord, sampling_frequency: float) -> None:
    title = "Extracellular average"
    if not unit.channel_ids:
        return show_message(axes, title, "No spike is visible at the true times.")
    times_ms = style.centred_times_ms(len(unit.average), sampling_frequency)
    lag_ms = unit.lag * 1000 / sampling_frequency
    if len(unit.channel_ids) > 1:
        axes.plot(times_ms, unit.average[:, 1:], color=GREY, linewidth=0.8)[0].set_label("its neighbours")
    axes.plot(times_ms, unit.average[:, 0], color=TEAL, label=f"channel {escape_label(unit.channel_ids[0])}")
    axes.axvline(lag_ms, color=INK, linestyle=":", linewidth=1, label=f"lag {lag_ms:.2f} ms")
    axes.margins(x=0)
    axes.legend(frameon=False, fontsize=9)
    label_axes(axes, title, "time from the true spike (ms)", "noise levels")


def _draw_plane(axes: Axes, plane: Plane | None, title: str, *, before: bool, after: bool) -> None:
    """Draw held-out events with the true spikes' own ellipse, the learned boundary, or both."""
    if plane is None:
        return show_message(axes, title, "Too few spikes were detected to train on.")
    own, others = plane.points[plane.is_unit], plane.points[~plane.is_unit]
    axes.scatter(others[:, 0], others[:, 1], s=7, color=GREY, linewidths=0, label="other events")
    axes.scatter(own[:, 0], own[:, 1], s=7 if len(own) > 50 else 20, color=TEAL, linewidths=0, label="true spikes")
    # Far events would shrink the boundary to a dot.
    limit = 1.4 * max(np.quantile(np.abs(others).max(axis=1), 0.6) if len(others) else 0, 5.0)
    near = plane.points[np.abs(plane.points).max(axis=1) <= limit]
    low, high = np.minimum(near.min(axis=0, initial=0), -4.5) - 0.5, np.maximum(near.max(axis=0, initial=0), 4.5) + 0.5
    high[1] += 0.3 * (high[1] - low[1])  # This leaves room for the legend.
    if before:
        angles = np.linspace(0, 2 * np.pi, 100)
        circle = _COVERAGE_RADIUS * np.cos(angles), _COVERAGE_RADIUS * np.sin(angles)
        axes.plot(*circle, color=ORANGE, linestyle="--", label="their own ellipse (95%)")
    if after:
        wrong = plane.points[plane.is_unit != plane.is_accepted]
        label = "errors of the full classifier"
        axes.scatter(wrong[:, 0], wrong[:, 1], s=22, facecolors="none", edgecolors=RED, linewidths=0.7, label=label)
        x, y = np.meshgrid(*np.linspace(low, high, 250).T)
        points = np.stack([np.ones_like(x), x, y], axis=-1)
        scores = np.einsum("...i,ij,...j", points, plane.boundary, points)
        if scores.min() < 0 < scores.max():
            axes.contour(x, y, scores, levels=[0], colors=INK, linewidths=1.5)
            axes.plot([], [], color=INK, label="boundary learned in this plane")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.legend(fontsize=8, ncols=2, loc="upper left", framealpha=0.9, edgecolor="none", columnspacing=1)
    label_axes(axes, title, "first axis (SD of the true spikes)", "second axis")


def _draw_trade_off(axes: Axes, unit: _UnitView) -> None:
    """Draw misses against false discoveries. The marks are labelled here, for a legend that the ROC shares."""
    title, estimate = "Misses against false discoveries", unit.estimate
    if estimate._plane is None and not unit.matches and unit.floor is None:
        return show_message(axes, title, "There is no curve.")
    if estimate._plane is not None:
        curve = estimate.curve.query("miss_rate < 1")
        axes.plot(100 * curve["false_discovery_rate"], 100 * curve["miss_rate"], color=TEAL, label="operating points")
    _draw_marks(axes, lambda rates: (100 * rates["false_discovery_rate"], 100 * rates["miss_rate"]), unit)
    style.use_percent_scale(axes)
    label_axes(axes, title, "false-discovery rate (%)", "miss rate (%)")


def _draw_roc(axes: Axes, unit: _UnitView) -> None:
    """Draw the ROC. A sorter's own false events are not known, so its false spikes are divided by BEER's."""
    estimate = unit.estimate
    if estimate._plane is None:
        return show_message(axes, "ROC", "There is no curve.")
    curve, num_others = estimate.curve, max(estimate.num_events - estimate.num_detected, 1)
    axes.plot(100 * curve["false_positive_rate"], 100 * curve["true_positive_rate"], color=TEAL)

    def to_point(rates: Mapping[str, float]) -> tuple[float, float]:
        return min(100 * rates["num_false"] / num_others, 100), 100 * (1 - rates["miss_rate"])

    _draw_marks(axes, to_point, unit)
    ceiling = 1 - estimate.detection_miss_rate
    line = axes.axhline(100 * ceiling, color=INK, linestyle=":", linewidth=1)
    style.use_percent_scale(axes, "x")
    axes.set_ylim(0, 106)
    axes.legend([line], [f"detected: {ceiling:.1%}"], frameon=False, fontsize=9, loc="lower right")
    label_axes(axes, "ROC", "other events accepted (%)", "true spikes accepted (%)")


def _draw_marks(axes: Axes, to_point: Callable[[Mapping[str, float]], tuple[float, float]], unit: _UnitView) -> None:
    """Mark BEER, the floor, and each sorter's overlapping units and best merge."""
    estimate = unit.estimate
    on_top: dict[str, Any] = {"markeredgecolor": "white", "zorder": 4, "clip_on": False}
    if estimate._plane is not None:
        rates = {"miss_rate": estimate.miss_rate, "false_discovery_rate": estimate.false_discovery_rate}
        point = to_point(rates | {"num_false": estimate.num_false_discoveries})
        axes.plot(*point, "*", color=TEAL, label=f"BEER: {estimate.error:.1%}", markersize=15, **on_top)
    if unit.floor is not None:
        rates = unit.floor.rates() | {"num_false": len(unit.floor.false_times)}
        axes.plot(*to_point(rates), "p", color=NAVY, label=f"floor: {rates['error']:.1%}", markersize=10, **on_top)
    for name, match, colour, marker in style.with_sorter_styles(unit.matches):
        ranked = sorted(match.overlapping.items(), key=lambda item: -item[1]["accuracy"])
        for rank, (unit_id, rates) in enumerate(ranked):
            point, fill = to_point(rates), colour if unit_id == match.best_id else "none"
            axes.plot(*point, marker, color=colour, markerfacecolor=fill, markersize=6, clip_on=False, zorder=5)
            if rank < _MAX_LABELLED_UNITS:
                axes.annotate(escape_label(unit_id), point, (5, 3), textcoords="offset points", color=colour, size=8)
        outcome = "no match" if match.best_id is None else f"{match.best['error']:.1%}"
        axes.plot([], [], marker, color=colour, label=f"{wrap_label(name)}: {outcome}")
        if len(match.merged_ids) > 1:
            label = f"{wrap_label(name)}, {len(match.merged_ids)} merged: {match.merged['error']:.1%}"
            axes.plot(*to_point(match.merged), "X", color=colour, markersize=9, label=label, clip_on=False)


def _draw_errors_over_time(axes: Axes, beer: BeerResult, name: str, table: pd.DataFrame, column: str) -> None:
    """Draw a histogram of the errors in a table of ``get_spikes``. Its ``column`` holds the method's decisions."""
    if len(table) and table[column].isna().all():
        return show_message(axes, name, "This older file does not hold single spikes.")
    starts_s = np.cumsum([0, *beer._num_samples]) / beer.sampling_frequency
    times_s = table["time_s"] + starts_s[table["segment_index"]]
    is_true, is_accepted, overlaps = table[["is_true", column, "overlaps"]].to_numpy(bool, na_value=False).T
    kinds = {
        "missed, isolated": (is_true & ~is_accepted & ~overlaps, RED),
        "missed, overlapping": (is_true & ~is_accepted & overlaps, ORANGE),
        "false": (~is_true & is_accepted, GREY),
    }
    edges, below = np.linspace(0, starts_s[-1], _NUM_TIME_BINS + 1), np.zeros(_NUM_TIME_BINS)
    for label, (is_kind, colour) in kinds.items():
        above = below + np.histogram(times_s[is_kind], edges)[0]
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0, label=label)
        below = above
    for start_s in starts_s[1:-1]:
        axes.axvline(start_s, color=INK, linestyle=":", linewidth=0.8)
    isolated, overlapping, false = (int(is_kind.sum()) for is_kind, _ in kinds.values())
    counts = f"{isolated + overlapping:,} missed ({overlapping:,} overlapping), {false:,} false"
    axes.set_xlim(0, starts_s[-1])
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    label_axes(axes, f"{wrap_label(name, 42)}: {counts}", "", "events")


def _draw_missed(axes: Axes, beer: BeerResult, unit_id: Any, spikes: pd.DataFrame, column: str) -> None:
    details = beer._units[unit_id].details
    if details is None or not len(details.example_indices):
        return show_message(axes, "", "No waveforms are kept.")
    waveforms, kept = details.example_waveforms.astype(float), spikes.iloc[details.example_indices]
    times_ms = style.centred_times_ms(waveforms.shape[1], beer.sampling_frequency)
    missed = np.flatnonzero(~kept[column].to_numpy(bool))
    missed = missed[spread_indices(len(missed), _MAX_WAVEFORMS)]
    for index, overlaps in zip(missed, kept["overlaps"].iloc[missed], strict=True):
        axes.plot(times_ms, waveforms[index], color=ORANGE if overlaps else RED, linewidth=0.6, alpha=0.6)
    median = np.median(waveforms, axis=0)
    axes.plot(times_ms, median, color=TEAL, linewidth=1.8)
    limit = max(2 * np.abs(median).max(), 6)  # Without a limit, one artefact would flatten the rest.
    axes.set(xlim=times_ms[[0, -1]], ylim=np.clip(axes.get_ylim(), -limit, limit))
    label_axes(axes, f"{count(len(missed), 'missed spike')}, and the median spike", "", "noise levels")


def _draw_against_reference(axes: Axes, tables: Mapping[str, pd.DataFrame], column: str, reference: str) -> None:
    """Draw each sorter's errors against those in ``column``, which ``reference`` names."""
    axes.plot([0, 100], [0, 100], color=INK, linewidth=1, linestyle="--", label="equal errors")
    has_merges = False
    for name, table, colour, marker in style.with_sorter_styles(tables):
        bound, sorter, merged = 100 * table[[column, "sorter_error", "merged_error"]].dropna().to_numpy(dtype=float).T
        excess = f" ({np.mean(sorter - bound):+.1f} points from {reference})" if len(bound) else ""
        on_top: dict[str, Any] = {"color": colour, "clip_on": False, "zorder": 3}
        axes.scatter(bound, sorter, s=34, marker=marker, alpha=0.8, lw=0, label=wrap_label(name) + excess, **on_top)
        is_split = merged < sorter
        axes.vlines(bound[is_split], merged[is_split], sorter[is_split], color=colour, linewidth=0.8, alpha=0.5)
        axes.scatter(bound[is_split], merged[is_split], s=22, marker="x", linewidths=1, **on_top)
        has_merges |= bool(is_split.any())
    if has_merges:
        axes.plot([], [], "x", color=INK, markersize=5, label="after the best merge")
    style.use_percent_scale(axes)
    label_axes(axes, "", f"{reference} (%)", "sorter's error (%)")


def _draw_by_snr(axes: Axes, table: pd.DataFrame, column: str, *, marker: str, **line: Any) -> None:
    points = table[["snr", column]].dropna().sort_values("snr").to_numpy(dtype=float, copy=True)
    points[:, 1] = 100 * np.minimum(points[:, 1], LOST_UNIT_ERROR)
    if len(points) > MAX_UNITS_JOINED:
        axes.scatter(points[:, 0], points[:, 1], s=20, marker=marker, color=line["color"], alpha=0.4, linewidths=0)
        points = np.array([group.mean(axis=0) for group in np.array_split(points, _NUM_GROUPS)])
    if len(points):
        axes.plot(*points.T, marker=marker, linewidth=1.8, alpha=0.9, **line)
