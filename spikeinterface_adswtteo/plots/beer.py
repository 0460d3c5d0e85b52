"""Plots of BEER, and of sorters compared with it. None of them needs the recording."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from ..beer.model.estimate import BeerEstimate
from . import beer_panels as panels
from .beer_sources import choose_unit, describe, floor_of, headline_of, tables_of, unpack

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_beer(result: Any, unit_id: Any = None) -> "Figure":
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
    unit = beer._units[choose_unit(beer, unit_id)]
    headline, curves = _one_unit(result, unit_id)
    figure, (average, plane, trade_off, roc) = panels.new_figure(headline, rows=2)
    panels.draw_average(average, unit, beer.sampling_frequency)
    panels.draw_plane(plane, unit.estimate._plane, "Held-out events", before=True, after=True)
    _draw_curves(figure, trade_off, roc, curves)
    return figure


def plot_beer_boundary(result: Any, unit_id: Any = None) -> "Figure":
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
    headline, curves = _one_unit(result, unit_id)
    figure, (before, after) = panels.new_figure(headline, rows=1)
    panels.draw_plane(before, curves.estimate._plane, "Before learning", before=True, after=False)
    panels.draw_plane(after, curves.estimate._plane, "After learning", before=False, after=True)
    return figure


def plot_beer_curve(result: Any, unit_id: Any = None) -> "Figure":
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
    headline, curves = _one_unit(result, unit_id)
    figure, (trade_off, roc) = panels.new_figure(headline, rows=1)
    _draw_curves(figure, trade_off, roc, curves)
    return figure


def plot_sorter_vs_beer(result: Any) -> "Figure":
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
    figure, all_axes = panels.new_figure(
        "Each point is a true unit. A unit that is not found has an error of 50%.", 1, len(references), row_inches=4.4
    )
    for axes, (column, reference) in zip(all_axes, references.items(), strict=True):
        axes.plot([0, 100], [0, 100], color=panels.INK, linewidth=1, linestyle="--", label="equal errors")
        styles = zip(tables.items(), cycle(panels.SORTER_COLOURS), cycle(panels.SORTER_MARKERS))
        has_merges = False
        for (name, table), colour, marker in styles:
            bound, sorter, merged = (
                100 * table[[column, "sorter_error", "merged_error"]].dropna().to_numpy(dtype=float).T
            )
            excess = f" ({np.mean(sorter - bound):+.1f} points from {reference})" if len(bound) else ""
            style: dict[str, Any] = {"color": colour, "clip_on": False, "zorder": 3}
            axes.scatter(
                bound, sorter, s=34, marker=marker, alpha=0.8, lw=0, label=panels.wrap_label(name) + excess, **style
            )
            is_split = merged < sorter
            axes.vlines(bound[is_split], merged[is_split], sorter[is_split], color=colour, linewidth=0.8, alpha=0.5)
            axes.scatter(bound[is_split], merged[is_split], s=22, marker="x", linewidths=1, **style)
            has_merges |= bool(is_split.any())
        if has_merges:
            axes.plot([], [], "x", color=panels.INK, markersize=5, label="after the best merge")
        panels.use_percent_scale(axes)
        panels.label_axes(axes, "", f"{reference} (%)", "sorter's error (%)")
    panels.add_legend(figure, all_axes[0])
    return figure


def _one_unit(result: Any, unit_id: Any) -> tuple[str, panels.UnitCurves]:
    """Return the headline, and the data of the curves."""
    if isinstance(result, BeerEstimate):
        return describe(result), panels.UnitCurves(result, floor=None, matches={})
    beer, comparisons = unpack(result)
    unit_id = choose_unit(beer, unit_id)
    matches = {name: comparison._matches[unit_id] for name, comparison in comparisons.items()}
    return headline_of(beer, unit_id), panels.UnitCurves(beer.get_estimate(unit_id), floor_of(beer, unit_id), matches)


def _draw_curves(figure: "Figure", trade_off: "Axes", roc: "Axes", curves: panels.UnitCurves) -> None:
    panels.draw_trade_off(trade_off, curves)
    panels.draw_roc(roc, curves)
    panels.add_legend(figure, trade_off)
