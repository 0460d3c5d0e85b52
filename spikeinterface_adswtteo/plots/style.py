"""The colours, labels and layouts that the figures share."""

import textwrap
from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, TEAL, ORANGE, GREY, RED, NAVY = "#3b4252", "#00798c", "#e08e0b", "#a9b0bb", "#d1495b", "#1d3557"
_SORTER_COLOURS = (ORANGE, "#7b5ea7", "#3a9d5d", RED, "#2f6fd0", "#8c5a3c", "#d569b8", "#9aa10f", "#56b4e9", "#555555")
_SORTER_MARKERS = "os^DvP<"  # With 10 colours and 7 markers, 70 sorters look different.
_PERCENT_TICKS = (0, 1, 5, 10, 25, 50, 100)
_NAME_WIDTH = 44  # The number of characters in a line of a legend.


def new_figure(headline: str, size: tuple[float, float], rows: int, columns: int, **grid: Any) -> tuple[Figure, Any]:
    """Return a figure of ``size`` inches, and a flat array of its axes."""
    import matplotlib.pyplot as plt  # The report of a detection needs no pyplot, and is faster without it.

    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **grid)
    if headline:
        figure.suptitle(headline, x=0.01, ha="left", fontweight="bold")
    return figure, axes.ravel()


def label_axes(axes: Axes, title: str, xlabel: str, ylabel: str) -> None:
    # Without a given height, Matplotlib would measure all tick labels again to place the title.
    axes.set_title(title, loc="left", fontsize=11, y=1)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)


def show_message(axes: Axes, title: str, reason: str) -> None:
    label_axes(axes, title, "", "")
    axes.text(0.5, 0.5, reason, ha="center", va="center", color=INK, transform=axes.transAxes)
    axes.set_axis_off()


def add_legend(figure: Figure, axes: Axes) -> None:
    """Put the labels of ``axes`` under the figure, which grows to hold them."""
    handles, labels = axes.get_legend_handles_labels()
    if labels:
        num_columns = 3 if max(len(line) for label in labels for line in label.splitlines()) < _NAME_WIDTH else 2
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=num_columns, frameon=False, fontsize=9
        )
        figure.set_figheight(figure.get_figheight() + legend.get_window_extent().height / figure.dpi)


def use_percent_scale(axes: Axes, which: str = "xy") -> None:
    """Use a square-root scale, which includes 0 and on which both 1% and 50% can be read."""
    functions = (lambda value: np.sign(value) * np.sqrt(np.abs(value)), lambda value: np.sign(value) * value**2)
    for name in which:
        getattr(axes, f"set_{name}scale")("function", functions=functions)
        axes.set(**{f"{name}ticks": _PERCENT_TICKS, f"{name}lim": (-0.1, 112)})
    axes.grid(color="#eceff3")
    axes.set_axisbelow(True)


def with_sorter_styles(by_sorter: Mapping[Any, Any]) -> Iterator[tuple[Any, Any, str, str]]:
    """Yield each sorter's name and value with its colour and its marker, which do not depend on the given order."""
    styles = dict(zip(sorted(by_sorter), zip(cycle(_SORTER_COLOURS), cycle(_SORTER_MARKERS)), strict=False))
    for name, value in by_sorter.items():
        yield name, value, *styles[name]


def escape_label(name: Any) -> str:
    """Escape a user's text for Matplotlib, in which "$" starts a formula, and a leading "_" hides a label."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def wrap_label(name: Any, width: int = _NAME_WIDTH) -> str:
    """Escape a name of any length, and break it into lines."""
    return "\n".join(map(escape_label, textwrap.wrap(str(name), width)))


def centred_times_ms(num_samples: int, sampling_frequency: float) -> np.ndarray:
    """Return the time axis of a waveform whose middle sample is at 0."""
    return (np.arange(num_samples) - num_samples // 2) * 1000 / sampling_frequency
