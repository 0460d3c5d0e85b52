"""Pictures of BEER, and of sorters against it. None needs the recording."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from ..beer.model.estimate import BeerEstimate
from ..beer.results.comparison import BeerComparison, UnitMatch
from ..beer.results.result import BeerResult
from ..beer.truth import choose_units
from . import beer_panels as panels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def plot_beer(result: Any, unit_id: Any = None) -> "Figure":
    """Draw one true unit's overview: its average, the boundary, and the curve with the sorters on it.

    Parameters
    ----------
    result : BeerResult, a comparison, or a list or dict of comparisons
        From `compute_beer`, `compare_sorter_to_beer` or `load_beer`. A dict's keys name the sorters; otherwise their
        ``tested_name`` does.
    unit_id : optional
        The true unit. By default the first that has an estimate.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import spikeinterface as si, spikeinterface_adswtteo as sa
    >>> beer = sa.compute_beer(*si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0))
    >>> len(plot_beer(beer, "1").axes)
    4
    """
    beer, comparisons = _unpack(result)
    unit_id = _choose_unit(beer, unit_id)
    unit = beer._units[unit_id]
    figure, (average, plane, trade_off, roc) = _new_figure(_headline(beer, unit_id), rows=2)
    panels.draw_average(average, unit, beer.sampling_frequency)
    panels.draw_plane(plane, unit.estimate._plane, "Held-out events", before=True, after=True)
    panels.draw_trade_off(trade_off, unit.estimate, _matches(comparisons, unit_id))
    panels.draw_roc(roc, unit.estimate)
    return figure


def plot_beer_boundary(result: Any, unit_id: Any = None) -> "Figure":
    """Draw the boundary over held-out events, before and after learning.

    The plane is the one that best parts the unit from the closest other events. The rates come from all dimensions.

    Parameters
    ----------
    result, unit_id
        As for `plot_beer`. The result of `beer_from_waveforms` is taken too.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, spikeinterface_adswtteo as sa
    >>> waveforms = np.random.default_rng(0).normal(size=(400, 3, 1))
    >>> len(plot_beer_boundary(sa.beer_from_waveforms(waveforms, waveforms[:, 0, 0] > 1)).axes)
    2
    """
    headline, estimate, _ = _one_unit(result, unit_id)
    figure, (before, after) = _new_figure(headline, rows=1)
    panels.draw_plane(before, estimate._plane, "Before learning", before=True, after=False)
    panels.draw_plane(after, estimate._plane, "After learning", before=False, after=True)
    return figure


def plot_beer_curve(result: Any, unit_id: Any = None) -> "Figure":
    """Draw the curve over operating points, with every overlapping sorted unit and the best merge, beside the ROC.

    Parameters
    ----------
    result, unit_id
        As for `plot_beer`. The result of `beer_from_waveforms` is taken too.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, spikeinterface_adswtteo as sa
    >>> waveforms = np.random.default_rng(0).normal(size=(400, 3, 1))
    >>> len(plot_beer_curve(sa.beer_from_waveforms(waveforms, waveforms[:, 0, 0] > 1)).axes)
    2
    """
    headline, estimate, matches = _one_unit(result, unit_id)
    figure, (trade_off, roc) = _new_figure(headline, rows=1)
    panels.draw_trade_off(trade_off, estimate, matches)
    panels.draw_roc(roc, estimate)
    return figure


def plot_sorter_vs_beer(result: Any) -> "Figure":
    """Draw each true unit's sorter error against its BEER. Height above the diagonal is the sorter's own doing.

    Parameters
    ----------
    result : a comparison, a list or dict of comparisons, or the table of `compute_study_beer`

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import spikeinterface as si, spikeinterface_adswtteo as sa
    >>> recording, truth = si.generate_ground_truth_recording(durations=[5.0], num_units=2, seed=0)
    >>> figure = plot_sorter_vs_beer({"perfect": sa.compare_sorter_to_beer(recording, truth, truth)})
    >>> figure.axes[0].get_xlabel()
    'BEER (%)'
    """
    import matplotlib.pyplot as plt

    tables = _tables(result)
    figure, axes = plt.subplots(figsize=(6.6, 7.0), layout="constrained")
    axes.plot([0, 100], [0, 100], color=panels.INK, linewidth=1, linestyle="--", label="as good as BEER")
    styles = zip(tables.items(), cycle(panels.SORTER_COLOURS), cycle(panels.SORTER_MARKERS))
    has_merges = False
    for (name, table), colour, marker in styles:
        errors = table[["beer_error", "sorter_error", "merged_error"]].dropna().to_numpy(dtype=float)
        beer, sorter, merged = 100 * errors.T
        label = panels.literal(name) + (f" (mean excess {np.mean(sorter - beer):+.1f} points)" if len(beer) else "")
        axes.scatter(beer, sorter, s=34, marker=marker, color=colour, alpha=0.8, linewidths=0, label=label, zorder=3)
        is_split = merged < sorter
        axes.vlines(beer[is_split], merged[is_split], sorter[is_split], color=colour, linewidth=0.8, alpha=0.5)
        axes.scatter(beer[is_split], merged[is_split], s=22, marker="x", color=colour, linewidths=1)
        has_merges |= bool(is_split.any())
    if has_merges:
        axes.plot([], [], "x", color=panels.INK, markersize=5, label="after the best merge")
    panels.use_percent_scale(axes)
    panels.tidy(axes, "A point per true unit (50% if it is not found)", "BEER (%)", "sorter's error (%)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def _comparisons_by_name(result: Any) -> dict[str, BeerComparison]:
    several = (
        result.values() if isinstance(result, Mapping) else result if isinstance(result, list | tuple) else [result]
    )
    if not several or not all(isinstance(one, BeerComparison) for one in several):
        raise TypeError(
            "result must be what compare_sorter_to_beer returns, or a list or dict of those, got "
            f"{type(result).__name__}. The pictures of one unit also take the result of compute_beer."
        )
    names = [str(name) for name in (result if isinstance(result, Mapping) else (one.sorting2_name for one in several))]
    unique = [f"{name} {index + 1}" if names.count(name) > 1 else name for index, name in enumerate(names)]
    return dict(zip(unique, several, strict=True))


def _unpack(result: Any) -> tuple[BeerResult, dict[str, BeerComparison]]:
    if isinstance(result, BeerResult):
        return result, {}
    comparisons = _comparisons_by_name(result)
    first, *others = (comparison.beer for comparison in comparisons.values())
    if not all(other is first or other.summary.equals(first.summary) for other in others):
        raise ValueError("Comparisons that share a unit's picture must share their BEER. Pass the same beer to each.")
    return first, comparisons


def _tables(result: Any) -> dict[str, "pd.DataFrame"]:
    if "sorter_error" not in getattr(result, "columns", ()):
        return {name: one.get_beer_performance() for name, one in _comparisons_by_name(result).items()}
    if result.index.nlevels == 1:
        return {"sorter": result}
    names = np.array([", ".join(map(str, key[:-1])) for key in result.index])
    return {name: result[names == name] for name in dict.fromkeys(names.tolist())}


def _choose_unit(beer: BeerResult, unit_id: Any) -> Any:
    if unit_id is not None:
        return choose_units(beer.unit_ids, [unit_id])[0]
    return next((one for one, unit in beer._units.items() if unit.estimate._plane is not None), beer.unit_ids[0])


def _matches(comparisons: Mapping[str, BeerComparison], unit_id: Any) -> dict[str, UnitMatch]:
    return {name: comparison._matches[unit_id] for name, comparison in comparisons.items()}


def _one_unit(result: Any, unit_id: Any) -> tuple[str, BeerEstimate, dict[str, UnitMatch]]:
    if isinstance(result, BeerEstimate):
        return _describe(result), result, {}
    beer, comparisons = _unpack(result)
    unit_id = _choose_unit(beer, unit_id)
    return _headline(beer, unit_id), beer.get_estimate(unit_id), _matches(comparisons, unit_id)


def _describe(estimate: BeerEstimate) -> str:
    low, high = estimate.error_interval
    return f"BEER {estimate.error:.1%} ({low:.1%} to {high:.1%}) on {estimate.num_spikes:,} spikes"


def _headline(beer: BeerResult, unit_id: Any) -> str:
    unit = beer._units[unit_id]
    parts = [_describe(unit.estimate)] if unit.estimate._plane is not None else []
    return f"Unit {panels.literal(unit_id)}: " + "; ".join(parts + ([] if unit.status == "ok" else [unit.status]))


def _new_figure(headline: str, rows: int) -> tuple["Figure", Any]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(rows, 2, figsize=(11, 1.1 + 3.8 * rows), layout="constrained")
    figure.suptitle(headline, x=0.01, ha="left", fontweight="bold")
    return figure, axes.ravel()
