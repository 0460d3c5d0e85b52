"""The panels from which the BEER plots are built. Each function draws on the axes that it is given."""

import textwrap
from collections.abc import Callable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..beer.model.error_rates import Decisions
from ..beer.model.estimate import BeerEstimate
from ..beer.model.projection import Plane
from ..beer.results.record import UnitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..beer.results.comparison import UnitMatch

INK, TRUE, OTHER, WRONG, FLOOR = "#3b4252", "#00798c", "#a9b0bb", "#d1495b", "#1d3557"
SORTER_COLOURS = ("#e08e0b", "#7b5ea7", "#3a9d5d", "#d1495b", "#2f6fd0", "#8c5a3c", "#d569b8")
SORTER_MARKERS = "os^DvP"
_PERCENT_TICKS = (0, 1, 5, 10, 25, 50, 100)
_COVERAGE_RADIUS = 2.448  # A circle of this radius holds 95% of a two-dimensional standard Gaussian.
_MAX_LABELLED_UNITS = 3
_NAME_WIDTH = 44  # The number of characters in a line of a legend.

RatesToPoint = Callable[[Mapping[str, float]], tuple[float, float]]


class UnitCurves(NamedTuple):
    """What the two curve panels show of one true unit."""

    estimate: BeerEstimate
    floor: Decisions | None
    matches: Mapping[str, "UnitMatch"]  # The keys are the sorters' names.


def escape_label(name: Any) -> str:
    """Escape a user's text for Matplotlib, in which "$" starts a formula, and a leading "_" hides a label."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def wrap_label(name: Any, width: int = _NAME_WIDTH) -> str:
    """Escape a name of any length, and break it into lines."""
    return "\n".join(map(escape_label, textwrap.wrap(str(name), width)))


def label_axes(axes: "Axes", title: str, xlabel: str, ylabel: str) -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)


def show_message(axes: "Axes", title: str, reason: str) -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.text(0.5, 0.5, reason, ha="center", va="center", color=INK, transform=axes.transAxes)
    axes.set_axis_off()


def use_percent_scale(axes: "Axes", which: str = "xy") -> None:
    """Use a square-root scale, which includes 0 and on which both 1% and 50% can be read."""
    functions = (lambda value: np.sign(value) * np.sqrt(np.abs(value)), lambda value: np.sign(value) * value**2)
    for name in which:
        getattr(axes, f"set_{name}scale")("function", functions=functions)
        axes.set(**{f"{name}ticks": _PERCENT_TICKS, f"{name}lim": (-0.1, 112)})
    axes.grid(color="#eceff3")
    axes.set_axisbelow(True)


def draw_average(axes: "Axes", unit: UnitRecord, sampling_frequency: float) -> None:
    title = "Extracellular average"
    if not unit.channel_ids:
        return show_message(axes, title, "No spike is visible at the true times.")
    times_ms = (np.arange(len(unit.average)) - len(unit.average) // 2) * 1000 / sampling_frequency
    lag_ms = unit.lag * 1000 / sampling_frequency
    neighbours = (
        axes.plot(times_ms, unit.average[:, 1:], color=OTHER, linewidth=0.8) if len(unit.channel_ids) > 1 else []
    )
    axes.plot(times_ms, unit.average[:, 0], color=TRUE, label=f"channel {escape_label(unit.channel_ids[0])}")
    if neighbours:
        neighbours[0].set_label("its neighbours")
    axes.axvline(lag_ms, color=INK, linestyle=":", linewidth=1, label=f"lag {lag_ms:.2f} ms")
    axes.margins(x=0)
    axes.legend(frameon=False, fontsize=9)
    label_axes(axes, title, "time from the true spike (ms)", "noise levels")


def draw_plane(axes: "Axes", plane: Plane | None, title: str, *, before: bool, after: bool) -> None:
    """Draw held-out events with the true spikes' own ellipse, the learned boundary, or both."""
    if plane is None:
        return show_message(axes, title, "Too few spikes were detected to train on.")
    own, others = plane.points[plane.is_unit], plane.points[~plane.is_unit]
    axes.scatter(others[:, 0], others[:, 1], s=7, color=OTHER, linewidths=0, label="other events")
    axes.scatter(own[:, 0], own[:, 1], s=7 if len(own) > 50 else 20, color=TRUE, linewidths=0, label="true spikes")
    # Far events would shrink the boundary to a dot.
    limit = 1.4 * max(np.quantile(np.abs(others).max(axis=1), 0.6) if len(others) else 0, 5.0)
    near = plane.points[np.abs(plane.points).max(axis=1) <= limit]
    low, high = np.minimum(near.min(axis=0, initial=0), -4.5) - 0.5, np.maximum(near.max(axis=0, initial=0), 4.5) + 0.5
    high[1] += 0.3 * (high[1] - low[1])  # This leaves room for the legend.
    if before:
        angles = np.linspace(0, 2 * np.pi, 100)
        circle = _COVERAGE_RADIUS * np.cos(angles), _COVERAGE_RADIUS * np.sin(angles)
        axes.plot(*circle, color=SORTER_COLOURS[0], linestyle="--", label="their own ellipse (95%)")
    if after:
        wrong = plane.points[plane.is_unit != plane.is_accepted]
        axes.scatter(
            wrong[:, 0],
            wrong[:, 1],
            s=22,
            facecolors="none",
            edgecolors=WRONG,
            linewidths=0.7,
            label="errors of the full classifier",
        )
        x, y = np.meshgrid(*np.linspace(low, high, 250).T)
        points = np.stack([np.ones_like(x), x, y], axis=-1)
        scores = np.einsum("...i,ij,...j", points, plane.boundary, points)
        if scores.min() < 0 < scores.max():
            axes.contour(x, y, scores, levels=[0], colors=INK, linewidths=1.5)
            axes.plot([], [], color=INK, label="boundary learned in this plane")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.legend(fontsize=8, ncols=2, loc="upper left", framealpha=0.9, edgecolor="none", columnspacing=1)
    label_axes(axes, title, "first axis (SD of the true spikes)", "second axis")


def draw_trade_off(axes: "Axes", curves: UnitCurves) -> None:
    """Draw misses against false discoveries. The marks are labelled here, for a legend that the ROC shares."""
    title, estimate = "Misses against false discoveries", curves.estimate
    if estimate._plane is None and not curves.matches and curves.floor is None:
        return show_message(axes, title, "There is no curve.")
    if estimate._plane is not None:
        curve = estimate.curve.query("miss_rate < 1")
        axes.plot(100 * curve["false_discovery_rate"], 100 * curve["miss_rate"], color=TRUE, label="operating points")
    _draw_marks(axes, lambda rates: (100 * rates["false_discovery_rate"], 100 * rates["miss_rate"]), curves)
    use_percent_scale(axes)
    label_axes(axes, title, "false-discovery rate (%)", "miss rate (%)")


def draw_roc(axes: "Axes", curves: UnitCurves) -> None:
    """Draw the ROC. A sorter's own false events are not known, so its false spikes are divided by BEER's."""
    estimate = curves.estimate
    if estimate._plane is None:
        return show_message(axes, "ROC", "There is no curve.")
    curve, num_others = estimate.curve, max(estimate.num_events - estimate.num_detected, 1)
    axes.plot(100 * curve["false_positive_rate"], 100 * curve["true_positive_rate"], color=TRUE)

    def to_point(rates: Mapping[str, float]) -> tuple[float, float]:
        return min(100 * rates["num_false"] / num_others, 100), 100 * (1 - rates["miss_rate"])

    _draw_marks(axes, to_point, curves)
    ceiling = 1 - estimate.detection_miss_rate
    line = axes.axhline(100 * ceiling, color=INK, linestyle=":", linewidth=1)
    use_percent_scale(axes, "x")
    axes.set_ylim(0, 106)
    axes.legend([line], [f"detected: {ceiling:.1%}"], frameon=False, fontsize=9, loc="lower right")
    label_axes(axes, "ROC", "other events accepted (%)", "true spikes accepted (%)")


def _draw_marks(axes: "Axes", to_point: RatesToPoint, curves: UnitCurves) -> None:
    """Mark BEER, the floor, and each sorter's overlapping units and best merge."""
    estimate, floor, matches = curves
    style: dict[str, Any] = {"markeredgecolor": "white", "zorder": 4, "clip_on": False}
    if estimate._plane is not None:
        rates = {name: getattr(estimate, name) for name in ("miss_rate", "false_discovery_rate")}
        point = to_point(rates | {"num_false": estimate.num_false_discoveries})
        axes.plot(*point, "*", color=TRUE, label=f"BEER: {estimate.error:.1%}", markersize=15, **style)
    if floor is not None:
        rates = floor.rates() | {"num_false": len(floor.false_times)}
        axes.plot(*to_point(rates), "p", color=FLOOR, label=f"floor: {rates['error']:.1%}", markersize=10, **style)
    for (name, match), colour, marker in zip(matches.items(), cycle(SORTER_COLOURS), cycle(SORTER_MARKERS)):
        ranked = sorted(match.overlapping.items(), key=lambda item: -item[1]["accuracy"])
        for rank, (unit_id, rates) in enumerate(ranked):
            fill = colour if unit_id == match.best_id else "none"
            axes.plot(
                *to_point(rates), marker, color=colour, markerfacecolor=fill, markersize=6, clip_on=False, zorder=5
            )
            if rank < _MAX_LABELLED_UNITS:
                shift: dict[str, Any] = {"xytext": (5, 3), "textcoords": "offset points"}
                axes.annotate(escape_label(unit_id), to_point(rates), color=colour, fontsize=8, **shift)
        outcome = "no match" if match.best_id is None else f"{match.best['error']:.1%}"
        axes.plot([], [], marker, color=colour, label=f"{wrap_label(name)}: {outcome}")
        if len(match.merged_ids) > 1:
            label = f"{wrap_label(name)}, {len(match.merged_ids)} merged: {match.merged['error']:.1%}"
            axes.plot(*to_point(match.merged), "X", color=colour, markersize=9, label=label, clip_on=False)


def new_figure(headline: str, rows: int, columns: int = 2, row_inches: float = 3.6) -> tuple["Figure", Any]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        rows, columns, figsize=(11, 0.6 + row_inches * rows), layout="constrained", squeeze=False
    )
    figure.suptitle(headline, x=0.01, ha="left", fontweight="bold")
    return figure, axes.ravel()


def add_legend(figure: "Figure", axes: "Axes") -> None:
    """Put the labels of ``axes`` under the figure, which grows to hold them."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        num_columns = 3 if max(len(line) for label in labels for line in label.splitlines()) < _NAME_WIDTH else 2
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=num_columns, frameon=False, fontsize=9
        )
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)
