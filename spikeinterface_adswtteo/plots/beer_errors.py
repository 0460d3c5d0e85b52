"""A plot of when a unit's errors happen, and of what its missed spikes look like."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.wording import count
from .._signal.sampling import spread_indices
from ..beer.results.result import BeerResult
from .beer_panels import INK, OTHER, SORTER_COLOURS, TRUE, WRONG, add_legend, label_axes, show_message, wrap_label
from .beer_sources import choose_unit, headline_of, unpack

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NUM_BINS = 60
_MAX_WAVEFORMS = 40
_OVERLAPPING_COLOUR = SORTER_COLOURS[0]


def plot_beer_errors(result: Any, unit_id: Any = None) -> "Figure":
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
    import matplotlib.pyplot as plt

    beer, comparisons = unpack(result)
    unit_id = choose_unit(beer, unit_id)
    beer_spikes = beer.get_spikes(unit_id)
    methods = [("BEER", beer_spikes, "beer_accepted"), ("floor", beer_spikes, "floor_accepted")]
    methods += [(name, one.get_spikes(unit_id), "sorter_accepted") for name, one in comparisons.items()]
    size = 11, 0.9 + 1.75 * len(methods)
    figure, rows = plt.subplots(len(methods), 2, figsize=size, width_ratios=(2.2, 1), layout="constrained")
    figure.suptitle(headline_of(beer, unit_id), x=0.01, ha="left", fontweight="bold")
    for (name, table, column), (over_time, waveforms) in zip(methods, rows, strict=True):
        if len(table) and table[column].isna().all():
            show_message(over_time, name, "This older file does not hold single spikes.")
            waveforms.set_axis_off()
            continue
        _draw_over_time(over_time, beer, name, table, column)
        _draw_missed(waveforms, beer, unit_id, table[table["is_true"]], column)
    drawn = [axes for axes in rows[:, 0] if axes.axison]
    for axes in drawn:
        axes.set_ylim(0, max(max(one.dataLim.y1 for one in drawn) * 1.1, 1))
    rows[-1, 0].set_xlabel("time (s)")
    rows[-1, 1].set_xlabel("time from the peak (ms)")
    add_legend(figure, rows[-1, 0])
    return figure


def _draw_over_time(axes: "Axes", beer: BeerResult, name: str, table: "pd.DataFrame", column: str) -> None:
    from matplotlib.ticker import MaxNLocator

    starts_s = np.cumsum([0, *beer._num_samples]) / beer.sampling_frequency
    times_s, edges = table["time_s"] + starts_s[table["segment_index"]], np.linspace(0, starts_s[-1], _NUM_BINS + 1)
    is_true, is_accepted, overlaps = (
        table[one].fillna(False).to_numpy(bool) for one in ("is_true", column, "overlaps")
    )
    kinds = {
        "missed, isolated": (is_true & ~is_accepted & ~overlaps, WRONG),
        "missed, overlapping": (is_true & ~is_accepted & overlaps, _OVERLAPPING_COLOUR),
        "false": (~is_true & is_accepted, OTHER),
    }
    below = np.zeros(_NUM_BINS)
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


def _draw_missed(axes: "Axes", beer: BeerResult, unit_id: Any, spikes: "pd.DataFrame", column: str) -> None:
    details = beer._units[unit_id].details
    if details is None or not len(details.examples):
        return show_message(axes, "", "No waveforms are kept.")
    waveforms, kept = details.examples.waveforms.astype(float), spikes.iloc[details.examples.indices]
    times_ms = (np.arange(waveforms.shape[1]) - waveforms.shape[1] // 2) * 1000 / beer.sampling_frequency
    missed = np.flatnonzero(~kept[column].to_numpy(bool))
    missed = missed[spread_indices(len(missed), _MAX_WAVEFORMS)]
    for index, overlaps in zip(missed, kept["overlaps"].iloc[missed], strict=True):
        axes.plot(
            times_ms, waveforms[index], color=_OVERLAPPING_COLOUR if overlaps else WRONG, linewidth=0.6, alpha=0.6
        )
    median = np.median(waveforms, axis=0)
    axes.plot(times_ms, median, color=TRUE, linewidth=1.8)
    limit = max(2 * np.abs(median).max(), 6)  # Without a limit, one artefact would flatten the rest.
    axes.set(xlim=times_ms[[0, -1]], ylim=np.clip(axes.get_ylim(), -limit, limit))
    label_axes(axes, f"{count(len(missed), 'missed spike')}, and the median spike", "", "noise levels")
