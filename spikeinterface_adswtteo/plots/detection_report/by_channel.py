"""The report's pictures of each channel's statistics, and its histogram of spike amplitudes."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from spikeinterface.core import BaseRecording

from ..._signal.neighbours import known_locations_um
from ...detection.review.timeline import split_peaks
from .style import ACCENT, WARNING, WIDTH_INCHES, hide_frame, label_channels, short_labels, wide_axes

_MAX_TRUE_ASPECT = 3  # A longer probe is drawn wider than it is, so that its contacts stay visible.
_MAX_BARS = 64
_AMPLITUDE_EDGES = np.geomspace(1, 1024, 201)  # The unit is the channel's noise level.


def draw_by_channel(recording: BaseRecording, statistics: Mapping[str, np.ndarray]) -> Figure:
    """Draw a panel for each statistic, as a map of the probe, or as bars if the positions are unknown."""
    positions_um = _map_positions_um(recording)
    if positions_um is None:
        figure = Figure(figsize=(WIDTH_INCHES, 2.8))
        grid = {"left": 0.06, "right": 0.98, "bottom": 0.3, "top": 0.88, "wspace": 0.25}
    else:
        width_um, height_um = np.ptp(positions_um, axis=0)
        figure = Figure(
            figsize=(WIDTH_INCHES, 6.5 if height_um > _MAX_TRUE_ASPECT * width_um and len(positions_um) > 32 else 3.4)
        )
        inch = 1 / figure.get_figheight()
        grid = {"left": 0.07, "right": 0.93, "bottom": 0.55 * inch, "top": 1 - 0.35 * inch, "wspace": 0.55}
    for axes, (title, values) in zip(
        figure.subplots(1, len(statistics), gridspec_kw=grid), statistics.items(), strict=True
    ):
        if positions_um is None:
            _draw_bars(axes, values, short_labels(recording))
        else:
            _draw_map(axes, values, positions_um)
        axes.set_title(title, loc="left", fontsize=11)
        hide_frame(axes)
    if positions_um is not None:
        figure.axes[0].set_ylabel("y (µm)")
    return figure


def _map_positions_um(recording: BaseRecording) -> np.ndarray | None:
    """Return each channel's x and y. Groups that have the same coordinates are placed side by side."""
    locations_um = known_locations_um(recording)
    if locations_um is None:
        return None
    positions, groups = locations_um[:, :2], np.unique(locations_um[:, -1], return_inverse=True)[1]
    if len(np.unique(positions, axis=0)) < len(positions):
        rows, columns = np.divmod(groups, int(np.ceil(np.sqrt(groups.max() + 1))))
        positions = positions + 3 * np.ptp(positions, axis=0).max() * np.column_stack([columns, rows])
    return positions if len(np.unique(positions, axis=0)) == len(positions) else None


def _draw_map(axes: Axes, values: np.ndarray, positions_um: np.ndarray) -> None:
    pitch_um = float(np.median(KDTree(positions_um).query(positions_um, 2)[0][:, 1]))
    low, high = positions_um.min(axis=0) - pitch_um, positions_um.max(axis=0) + pitch_um
    sides = np.full((len(positions_um), 2), 0.9 * pitch_um)
    corners = positions_um[:, None] + sides[:, None] / 2 * [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    contacts = PolyCollection(corners, array=values, cmap=colormaps["viridis"].with_extremes(bad="#d8dde5"))
    contacts.set(linewidth=0.3, edgecolor="face")
    # The colour scale is capped, so that one outlying channel does not hide the differences between the others.
    shown = values[values > 0]
    top = min(shown.max(), 1.5 * np.quantile(shown, 0.95)) if len(shown) else 1
    contacts.set_clim(0, top)
    axes.add_collection(contacts)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (µm)")
    if np.max(high - low) <= _MAX_TRUE_ASPECT * np.min(high - low):
        axes.set_aspect("equal")
    axes.figure.colorbar(
        contacts, axes.inset_axes((1.04, 0, 0.04, 1)), extend="max" if np.any(shown > top) else "neither"
    )


def _draw_bars(axes: Axes, values: np.ndarray, labels: np.ndarray) -> None:
    if len(values) <= _MAX_BARS:
        axes.bar(range(len(values)), np.nan_to_num(values), color=ACCENT)
    else:
        axes.vlines(range(len(values)), 0, np.nan_to_num(values), color=ACCENT, linewidth=0.8)
    axes.set_ylim(0, None if np.any(values > 0) else 1)
    label_channels(axes.xaxis, labels, 8)
    axes.tick_params("x", labelrotation=45 * any(len(label) > 4 for label in labels))


def draw_amplitudes(peaks: np.ndarray, noise_levels: np.ndarray, threshold: float | None) -> Figure:
    """Draw the histogram of amplitudes in noise levels, and the threshold if it applies to amplitudes."""
    scales = 1 / np.where(noise_levels > 0, noise_levels, np.inf)
    counts = np.zeros(len(_AMPLITUDE_EDGES) - 1)
    for block in split_peaks(peaks):
        amplitudes = np.abs(block["amplitude"]) * scales[block["channel_index"]]
        counts += np.histogram(np.clip(amplitudes, _AMPLITUDE_EDGES[0], _AMPLITUDE_EDGES[-1]), _AMPLITUDE_EDGES)[0]
    filled = np.flatnonzero(counts)
    figure, axes = wide_axes()
    axes.stairs(counts, np.log2(_AMPLITUDE_EDGES), fill=True, color=ACCENT)
    if threshold:
        axes.axvline(np.log2(threshold), color=WARNING, label=f"threshold, {threshold:.3g}")
        axes.legend(loc="upper left", frameon=False)
    axes.set_xticks(range(11), [str(2**power) for power in range(11)])
    axes.set(
        xlim=(0, max(np.log2(_AMPLITUDE_EDGES[filled[-1] + 1]) + 0.2, 4)),
        xlabel="amplitude (noise levels)",
        ylabel="spikes",
    )
    return figure
