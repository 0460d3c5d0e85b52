"""The picture that leads the BEER report: the error of each true unit against its size."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from ..beer.extension import as_result
from ..beer.results.result import BeerResult
from . import beer_panels as panels
from .beer_sources import tables_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more units than this, a line through every unit would zigzag, so it joins the means of groups of units.
MAX_UNITS_JOINED = 10
_NUM_GROUPS = 7


def plot_error_vs_snr(result: Any) -> "Figure":
    """Draw the error of each true unit against its signal-to-noise ratio, for each sorter, BEER and the floor.

    A unit that a sorter does not find has an error of 50%, and larger errors are drawn at 50% too. With more than
    ten units, the lines join the means of groups of units of similar size.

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
    import pandas as pd

    result = as_result(result)
    if isinstance(result, BeerResult):
        return draw_error_vs_snr({}, result.summary.rename(columns={"error": "beer_error"}))
    tables = tables_of(result)
    # Sorters that ran on the same recording share their BEER, which is drawn once.
    units = pd.concat(tables.values())[["snr", "beer_error", "floor_error"]].drop_duplicates()
    return draw_error_vs_snr(tables, units)


def draw_error_vs_snr(tables: "dict[str, pd.DataFrame]", units: "pd.DataFrame") -> "Figure":
    """Draw the sorters' ``tables``, and the columns ``beer_error`` and ``floor_error`` of ``units``."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(9.5, 4.6), layout="constrained")
    for (name, table), colour, marker in zip(
        tables.items(), cycle(panels.SORTER_COLOURS), cycle(panels.SORTER_MARKERS)
    ):
        judged = table[table["beer_error"].notna()]
        _draw_errors(axes, judged, "sorter_error", label=panels.wrap_label(name), color=colour, marker=marker)
    _draw_errors(axes, units, "beer_error", label="BEER", color=panels.TRUE, marker=".", linestyle="--")
    _draw_errors(axes, units, "floor_error", label="floor", color=panels.FLOOR, marker=".", linestyle=":")

    panels.use_percent_scale(axes, "y")
    ticks = [0, 1, 5, 10, 25, 50]
    axes.set_yticks(ticks, [*map(str, ticks[:-1]), "lost: 50"])
    axes.set_ylim(-0.02, 55)
    panels.label_axes(axes, "", "size of the unit (SNR, peak in noise levels)", "error (%), lower is better")
    if axes.get_legend_handles_labels()[0]:
        panels.add_legend(figure, axes)
    return figure


def _draw_errors(axes: "Axes", table: "pd.DataFrame", column: str, *, marker: str, **style: Any) -> None:
    from ..beer.results.ranking import LOST_UNIT_ERROR

    points = table[["snr", column]].dropna().sort_values("snr").to_numpy(dtype=float, copy=True)
    points[:, 1] = 100 * np.minimum(points[:, 1], LOST_UNIT_ERROR)
    if len(points) > MAX_UNITS_JOINED:
        axes.scatter(points[:, 0], points[:, 1], s=20, marker=marker, color=style["color"], alpha=0.4, linewidths=0)
        points = np.array([group.mean(axis=0) for group in np.array_split(points, _NUM_GROUPS)])
    if len(points):
        axes.plot(*points.T, marker=marker, linewidth=1.8, alpha=0.9, **style)
