"""Plots of BEER, and of sorters compared with it. None of them needs the recording."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..beer.extension import as_result
from ..beer.results.ranking import tables_of, unpack
from ..beer.results.result import BeerResult
from . import beer_panels as panels
from .style import NAVY, TEAL, add_legend, label_axes, new_figure, use_percent_scale, with_sorter_styles, wrap_label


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
    unit = panels.view_unit(result, unit_id)
    figure, (average, plane, trade_off, roc) = new_figure(unit.headline, (11, 7.8), 2, 2)
    panels.draw_average(average, beer._units[unit.unit_id], beer.sampling_frequency)
    panels.draw_plane(plane, unit.estimate._plane, "Held-out events", before=True, after=True)
    panels.draw_trade_off(trade_off, unit)
    panels.draw_roc(roc, unit)
    add_legend(figure, trade_off)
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
    unit = panels.view_unit(result, unit_id)
    figure, (before, after) = new_figure(unit.headline, (11, 4.2), 1, 2)
    panels.draw_plane(before, unit.estimate._plane, "Before learning", before=True, after=False)
    panels.draw_plane(after, unit.estimate._plane, "After learning", before=False, after=True)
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
    unit = panels.view_unit(result, unit_id)
    figure, (trade_off, roc) = new_figure(unit.headline, (11, 4.2), 1, 2)
    panels.draw_trade_off(trade_off, unit)
    panels.draw_roc(roc, unit)
    add_legend(figure, trade_off)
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
    unit = panels.view_unit(result, unit_id)
    beer_spikes = beer.get_spikes(unit.unit_id)
    methods = [("BEER", beer_spikes, "beer_accepted"), ("floor", beer_spikes, "floor_accepted")]
    methods += [(name, one.get_spikes(unit.unit_id), "sorter_accepted") for name, one in comparisons.items()]
    size = 11, 0.9 + 1.75 * len(methods)
    figure, all_axes = new_figure(unit.headline, size, len(methods), 2, width_ratios=(2.2, 1))
    left, right = all_axes[::2], all_axes[1::2]
    for (name, table, column), over_time, waveforms in zip(methods, left, right, strict=True):
        panels.draw_errors_over_time(over_time, beer, name, table, column)
        panels.draw_missed(waveforms, beer, unit.unit_id, table[table["is_true"]], column)
    most_errors = max(axes.dataLim.y1 for axes in left)
    for axes in left:
        axes.set_ylim(0, max(1.1 * most_errors, 1))
    left[-1].set_xlabel("time (s)")
    right[-1].set_xlabel("time from the peak (ms)")
    add_legend(figure, left[-1])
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
        panels.draw_against_reference(axes, tables, column, reference)
    add_legend(figure, all_axes[0])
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
    for name, table, colour, marker in with_sorter_styles(tables):
        judged = table[table["beer_error"].notna()]
        panels.draw_by_snr(axes, judged, "one_to_one_error", label=wrap_label(name), color=colour, marker=marker)
    panels.draw_by_snr(axes, units, "error", label="BEER", color=TEAL, marker=".", linestyle="--")
    panels.draw_by_snr(axes, units, "floor_error", label="floor", color=NAVY, marker=".", linestyle=":")
    use_percent_scale(axes, "y")
    axes.set_yticks([0, 1, 5, 10, 25, 50], ["0", "1", "5", "10", "25", "lost: 50"])
    axes.set_ylim(-0.02, 55)
    label_axes(axes, "", "size of the unit (SNR, peak in noise levels)", "error (%), lower is better")
    add_legend(figure, axes)
    return figure
