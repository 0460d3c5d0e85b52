"""The figures of a detection's report. Their margins are fixed, because an automatic layout would double the time."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from spikeinterface.core import BaseRecording

from .._signal.neighbours import known_locations_um
from .._signal.sampling import row_quantiles
from ..detection.review import count_over_time, segment_borders, share_left_out, share_searched
from ..detection.run import Detection
from ..detection.tables import common_scale
from .html import unit_name
from .matched import draw_scores
from .style import ORANGE, TEAL, label_axes

_WIDTH_INCHES = 11.5
_MAX_LABEL_LENGTH = 10  # Longer labels do not fit in the margins.
_NUM_BINS, _MAX_ROWS = 960, 384  # The picture has no pixels for more.
_MIN_BINS = 120
_SPIKES_PER_POINT = 25  # Counting noise then changes each point of the population rate by about 20%.
_MIN_SEARCHED_SHARE = 0.1  # A bin of which less was searched stays empty, because one spike would give a huge rate.
_MAX_NOISE_LINES = 8
_MAX_TRUE_ASPECT = 3  # A longer probe is drawn wider than it is, so that its contacts stay visible.
_BARS_WIDTH_POINTS = 170  # All bars together fill four fifths of their panel.
_AMPLITUDE_EDGES = np.geomspace(1, 1024, 201)  # The unit is the channel's noise level.


def draw_over_time(detection: Detection) -> Figure:
    """Draw the population rate, the raster, what was left out and the noise. An empty panel is omitted."""
    recording, noise = detection.recording, detection.noise
    num_channels, labels = recording.get_num_channels(), short_labels(recording)
    heights = {"rate": 1.0, "raster": float(np.clip(0.16 * num_channels, 0.6, 3.6))}
    if len(detection.unsearched):
        heights["left out"] = 0.7
    if noise is not None and len(noise.levels):
        heights["noise"] = 1.1 if num_channels <= _MAX_NOISE_LINES else heights["raster"]
    figure, all_axes = _stacked_figure(list(heights.values()))
    panels = dict(zip(heights, all_axes, strict=True))

    duration_s = recording.get_total_samples() / recording.sampling_frequency
    time_unit, unit_s = ("s", 1) if duration_s < 600 else ("min", 60)
    borders = segment_borders(recording) / recording.sampling_frequency / unit_s
    # The channels are shown group by group, each from the tip of the probe upwards.
    locations_um = known_locations_um(recording)
    order = np.arange(num_channels) if locations_um is None else np.lexsort(locations_um[:, [0, 1, -1]].T)

    _draw_spikes(panels["rate"], panels["raster"], detection, order, borders[-1])
    _label_channels(panels["raster"].yaxis, labels[order], 16)
    if "left out" in panels:
        shares = share_left_out(recording, detection.unsearched, _NUM_BINS)
        shown = np.where(shares > 1e-12, 100 * shares, np.nan)  # NaN keeps the outline off the empty bins.
        panels["left out"].stairs(shown, np.linspace(0, borders[-1], _NUM_BINS + 1), fill=True, color=ORANGE, lw=0.8)
        panels["left out"].set(ylabel="not searched\n(%)", ylim=(0, None))
    if noise is not None and "noise" in panels:
        times = borders[noise.segment_indices] + noise.sample_indices / recording.sampling_frequency / unit_s
        levels = np.where(noise.levels > 0, noise.levels, np.nan)
        if num_channels <= _MAX_NOISE_LINES:
            unit, gains = common_scale(recording)
            _draw_noise(panels["noise"], times, levels * gains, labels, unit_name(unit))
        else:
            _draw_noise_change(panels["noise"], times, levels[:, order], borders[-1])
            _label_channels(panels["noise"].yaxis, labels[order], 16)
    for axes in all_axes:
        axes.vlines(borders[1:-1], 0, 1, transform=axes.get_xaxis_transform(), color="black", lw=0.8, linestyle=":")
        axes.set_xlim(0, borders[-1])
    for axes in all_axes[:-1]:
        axes.xaxis.set_visible(False)  # Ticks take most of the drawing time.
    all_axes[-1].set_xlabel(f"time ({time_unit})" + (", with the segments laid end to end" if len(borders) > 2 else ""))
    return figure


def _draw_spikes(rate_axes: Axes, raster_axes: Axes, detection: Detection, order: np.ndarray, end: float) -> None:
    recording = detection.recording
    rows = np.argsort(order) * min(len(order), _MAX_ROWS) // len(order)
    num_bins = int(np.clip(len(detection.peaks) // _SPIKES_PER_POINT, _MIN_BINS, _NUM_BINS))
    bin_s = recording.get_total_samples() / recording.sampling_frequency / num_bins
    shares = share_searched(recording, detection.unsearched, rows, num_bins)
    searched_s = np.where(shares > _MIN_SEARCHED_SHARE, shares * bin_s, np.inf)
    rates_hz = count_over_time(recording, detection.peaks, rows, num_bins) / searched_s
    population_hz = rates_hz.sum(axis=0)
    rate_axes.stairs(population_hz, np.linspace(0, end, num_bins + 1), fill=True, color=TEAL)
    rate_axes.set(ylabel="spikes/s,\nall channels", ylim=(0, 1.05 * population_hz.max() or 1))

    rates_hz /= np.bincount(rows)[:, None]
    if not rates_hz.any():
        raster_axes.text(0.5, 0.5, "no spikes", transform=raster_axes.transAxes, ha="center", va="center")
    norm = PowerNorm(0.5, 0, np.quantile(rates_hz[rates_hz > 0], 0.99) if rates_hz.any() else 1)
    _draw_image(raster_axes, rates_hz, end, len(order), "spikes/s", cmap="Greys", norm=norm)


def _draw_noise(axes: Axes, times: np.ndarray, levels: np.ndarray, labels: np.ndarray, unit: str) -> None:
    lines = axes.plot(times, levels, ".-", linewidth=1, markersize=2)
    compact: dict[str, Any] = {"frameon": False, "fontsize": 8, "handlelength": 1, "labelspacing": 0.1}
    axes.legend(lines, labels.tolist(), loc="center left", bbox_to_anchor=(1, 0.5), **compact)
    axes.set(ylabel=f"noise\n({unit})", ylim=(0, 1.1 * axes.get_ylim()[1]))


def _draw_noise_change(axes: Axes, times: np.ndarray, levels: np.ndarray, end: float) -> None:
    """Draw each channel's noise level relative to its own median. ``levels`` is shaped (times, channels)."""
    (medians,) = row_quantiles(levels.T, 0.5)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, np.linspace(0, end, _NUM_BINS))
    shown = np.log2(levels / medians)[nearest].T
    bar = _draw_image(axes, shown, end, levels.shape[1], "noise relative to its median", cmap="RdBu_r", vmin=-1, vmax=1)
    bar.set_ticks([-1, 0, 1], labels=["half", "same", "twice"])
    axes.set_facecolor("#98a2b3")  # This grey shows where a channel is flat.


def _draw_image(axes: Axes, values: np.ndarray, end: float, num_channels: int, label: str, **colours: Any) -> Any:
    """Draw ``values``, shaped (rows of channels, time bins), and return their colour bar."""
    extent = (0, end, -0.5, num_channels - 0.5)
    interpolation = "nearest" if len(values) <= _MAX_ROWS else "antialiased"  # No row may fall between two pixels.
    image = axes.imshow(values, aspect="auto", interpolation=interpolation, origin="lower", extent=extent, **colours)
    return axes.figure.colorbar(image, axes.inset_axes((1.01, 0, 0.012, 1)), label=label, ticks=MaxNLocator(3))


def draw_by_channel(recording: BaseRecording, channels: dict[str, np.ndarray]) -> Figure:
    """Draw the rate, the amplitude and the noise as maps of the probe, or as bars if the positions are unknown."""
    unit, gains = common_scale(recording)
    statistics = {
        "spikes/s": channels["rate_hz"],
        f"median amplitude ({unit_name(unit)})": channels["median_amplitude"] * gains,
        f"noise ({unit_name(unit)})": channels["noise_level"] * gains,
    }
    positions_um = map_positions_um(recording)
    if positions_um is None:
        height, grid = 2.8, {"left": 0.06, "right": 0.98, "bottom": 0.3, "top": 0.88, "wspace": 0.25}
    else:
        width_um, height_um = np.ptp(positions_um, axis=0)
        height = 6.5 if height_um > _MAX_TRUE_ASPECT * width_um and len(positions_um) > 32 else 3.4
        grid = {"left": 0.07, "right": 0.93, "bottom": 0.55 / height, "top": 1 - 0.35 / height, "wspace": 0.55}
    figure = Figure(figsize=(_WIDTH_INCHES, height))
    all_axes = figure.subplots(1, len(statistics), gridspec_kw=grid)
    for axes, (title, values) in zip(all_axes, statistics.items(), strict=True):
        if positions_um is None:
            label_axes(axes, title, "", "")
            _draw_bars(axes, values, short_labels(recording))
        else:
            label_axes(axes, title, "x (µm)", "y (µm)" if axes is all_axes[0] else "")
            _draw_map(axes, values, positions_um)
    return figure


def map_positions_um(recording: BaseRecording) -> np.ndarray | None:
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
    from scipy.spatial import KDTree  # This import is slow, and a recording without a probe does not need it.

    pitch_um = float(np.median(KDTree(positions_um).query(positions_um, 2)[0][:, 1]))
    low, high = positions_um.min(axis=0) - pitch_um, positions_um.max(axis=0) + pitch_um
    corners = positions_um[:, None] + 0.45 * pitch_um * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    contacts = PolyCollection(corners, array=values, cmap=colormaps["viridis"].with_extremes(bad="#d8dde5"))
    # The colour scale is capped, so that one outlying channel does not hide the differences between the others.
    shown = values[values > 0]
    top = min(shown.max(), 1.5 * np.quantile(shown, 0.95)) if len(shown) else 1
    contacts.set(clim=(0, top), linewidth=0.3, edgecolor="face")
    axes.add_collection(contacts)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if np.max(high - low) <= _MAX_TRUE_ASPECT * np.min(high - low):
        axes.set_aspect("equal")
    extend = "max" if np.any(shown > top) else "neither"
    axes.figure.colorbar(contacts, axes.inset_axes((1.04, 0, 0.04, 1)), extend=extend)


def _draw_bars(axes: Axes, values: np.ndarray, labels: np.ndarray) -> None:
    # Thick lines are drawn much faster than a rectangle for each channel.
    axes.vlines(
        np.arange(len(values)), 0, np.nan_to_num(values), color=TEAL, linewidth=_BARS_WIDTH_POINTS / len(values)
    )
    axes.set_xlim(-0.5, len(values) - 0.5)
    axes.set_ylim(0, None if np.any(values > 0) else 1)
    axes.yaxis.set_major_locator(MaxNLocator(3))
    _label_channels(axes.xaxis, labels, 8)
    axes.tick_params("x", labelrotation=45 * any(len(label) > 4 for label in labels))


def draw_amplitudes(peaks: np.ndarray, noise_levels: np.ndarray, threshold: float | None) -> Figure:
    """Draw the histogram of amplitudes in noise levels, and the threshold if it applies to amplitudes."""
    scales = 1 / np.where(noise_levels > 0, noise_levels, np.inf)
    amplitudes = np.abs(peaks["amplitude"]) * scales[peaks["channel_index"]]
    counts = np.histogram(np.clip(amplitudes, _AMPLITUDE_EDGES[0], _AMPLITUDE_EDGES[-1]), _AMPLITUDE_EDGES)[0]
    figure, (axes,) = _stacked_figure([1.6])
    axes.stairs(counts, np.log2(_AMPLITUDE_EDGES), fill=True, color=TEAL)
    if threshold:
        axes.axvline(np.log2(threshold), color=ORANGE, label=f"threshold, {threshold:.3g}")
        axes.legend(loc="upper left", frameon=False)
    end = max(np.log2(_AMPLITUDE_EDGES[np.flatnonzero(counts)[-1] + 1]) + 0.2, 4)
    axes.set_xticks(range(int(end) + 1), [str(2**power) for power in range(int(end) + 1)])
    axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    axes.set(xlim=(0, end), xlabel="amplitude (noise levels)", ylabel="spikes")
    return figure


def draw_filter_scores(matched_filter: Any) -> Figure:
    """Draw the histogram of the matched filter's scores. The legend gives the threshold, but not how it was chosen."""
    figure, (axes,) = _stacked_figure([1.6])
    draw_scores(axes, matched_filter)
    axes.set_title("")
    axes.lines[0].set_label(f"threshold, {matched_filter.detect_threshold:.3g}")
    axes.legend(loc="upper center", frameon=False)
    # Powers of ten would need Matplotlib's parser of formulas, which is slow to start.
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.minorticks_off()
    return figure


def _stacked_figure(heights: list[float]) -> tuple[Figure, list[Axes]]:
    """Stack panels of the given heights in inches."""
    top, gap, bottom = 0.1, 0.2, 0.55
    total = top + sum(heights) + gap * (len(heights) - 1) + bottom
    figure = Figure(figsize=(_WIDTH_INCHES, total))
    grid = {"left": 0.1, "right": 0.9, "top": 1 - top / total, "bottom": bottom / total}
    figure.subplots(len(heights), height_ratios=heights, gridspec_kw=grid | {"hspace": gap / np.mean(heights)})
    for axes in figure.axes:
        label_axes(axes, "", "", "")
    return figure, figure.axes


def short_labels(recording: BaseRecording) -> np.ndarray:
    """Return the channels' names if they are distinct, or else their ids. A long label is cut at its start."""
    names = recording.get_property("channel_name")
    labels = recording.channel_ids if names is None or len(set(names)) < len(names) else names
    texts = ("".join(character if character.isprintable() else "?" for character in str(label)) for label in labels)
    return np.array([text if len(text) <= _MAX_LABEL_LENGTH else f"…{text[1 - _MAX_LABEL_LENGTH :]}" for text in texts])


def _label_channels(axis: Axis, labels: np.ndarray, max_labels: int) -> None:
    positions = np.arange(0, len(labels), -(-len(labels) // max_labels))
    axis.set_ticks(positions, labels[positions], fontsize=8)
    axis.set_label_text("channel")
