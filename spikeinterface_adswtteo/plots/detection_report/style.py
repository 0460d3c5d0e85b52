"""The colours, labels and number formats that the report's pictures and tables share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording

ACCENT, WARNING = "#00798c", "#e08e0b"
WIDTH_INCHES = 11.5
_MAX_LABEL_LENGTH = 10  # Longer labels do not fit in the margins.


def three_digits(value: float) -> str:
    """Format a number with at least three significant digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def unit_name(unit: str) -> str:
    return {"uV": "µV", "": "raw units"}.get(unit, unit)


def short_labels(recording: BaseRecording) -> np.ndarray:
    """Return the channels' names if they are distinct, or else their ids. A long label is cut at its start."""
    names = recording.get_property("channel_name")
    labels = recording.channel_ids if names is None or len(set(names)) < len(names) else names
    texts = ("".join(character if character.isprintable() else "?" for character in str(label)) for label in labels)
    return np.array([text if len(text) <= _MAX_LABEL_LENGTH else f"…{text[1 - _MAX_LABEL_LENGTH :]}" for text in texts])


def label_channels(axis: Axis, labels: np.ndarray, max_labels: int) -> None:
    positions = np.arange(0, len(labels), -(-len(labels) // max_labels))
    axis.set_ticks(positions, labels[positions], fontsize=8)
    axis.set_label_text("channel")


def wide_axes() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH_INCHES, 2.4))
    axes = figure.subplots(gridspec_kw={"left": 0.1, "right": 0.9, "bottom": 0.22, "top": 0.88})
    hide_frame(axes)
    return figure, axes


def hide_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
