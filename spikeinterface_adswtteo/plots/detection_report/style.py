"""What the report's pictures share: colours, the unit of amplitudes, and channel names as labels."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording

from ..._signal.amplitudes import amplitude_scale

ACCENT, WARNING = "#00798c", "#e08e0b"
WIDTH_INCHES = 11.5
_MAX_LABEL_LENGTH = 10  # what the margins hold


class Scale(NamedTuple):
    """The unit of most channels, and what turns raw sizes into it: NaN for a channel in another unit."""

    unit: str
    gains: np.ndarray


def common_scale(recording: BaseRecording) -> Scale:
    gains, _, units = amplitude_scale(recording)
    names, counts = np.unique(units, return_counts=True)
    unit = str(names[counts.argmax()])
    return Scale(unit_name(unit), np.where(units == unit, np.abs(gains), np.nan))


def unit_name(unit: str) -> str:
    return {"uV": "µV", "": "raw units"}.get(unit, unit)


def short_labels(recording: BaseRecording) -> np.ndarray:
    """The channels' names if they tell them apart, or else their ids. A long one keeps its end."""
    names = recording.get_property("channel_name")
    labels = recording.channel_ids if names is None or len(set(names)) < len(names) else names
    texts = ("".join(character if character.isprintable() else "?" for character in str(label)) for label in labels)
    return np.array([text if len(text) <= _MAX_LABEL_LENGTH else f"…{text[1 - _MAX_LABEL_LENGTH :]}" for text in texts])


def label_channels(axis: Axis, labels: np.ndarray, max_labels: int) -> None:
    places = np.arange(0, len(labels), -(-len(labels) // max_labels))
    axis.set_ticks(places, labels[places], fontsize=8)
    axis.set_label_text("channel")


def wide_axes() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH_INCHES, 2.4))
    axes = figure.subplots(gridspec_kw={"left": 0.1, "right": 0.9, "bottom": 0.22, "top": 0.88})
    tidy(axes)
    return figure, axes


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
