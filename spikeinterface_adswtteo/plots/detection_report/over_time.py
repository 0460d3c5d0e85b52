"""The report's picture of a whole run: the population rate, the raster, what was left out, and the noise."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording

from ..._signal.neighbours import known_locations_um
from ..._signal.quantiles import row_quantiles
from ...detection.review.tables import Scale
from ...detection.review.timeline import count_over_time, segment_borders, share_left_out
from ...detection.run import Detection
from .style import ACCENT, WARNING, WIDTH_INCHES, hide_frame, label_channels, short_labels, unit_name

_NUM_BINS, _MAX_ROWS = 960, 384  # The picture has no pixels for more.
_SPIKES_PER_POINT = 25  # Counting noise then changes each point of the population rate by about 20%.
_SPARSE_SHARE = 0.01  # If fewer of the raster's pixels have spikes, they are drawn wider to stay visible.
_MAX_NOISE_LINES = 8


def draw_over_time(detection: Detection, scale: Scale) -> Figure:
    """Draw panels that share a time axis. A panel that would be empty is omitted."""
    recording, num_channels = detection.recording, detection.recording.get_num_channels()
    noise = detection.noise
    has_noise = noise is not None and len(noise.levels) > 0
    heights = {
        "rate": 1.0,
        "raster": float(np.clip(0.16 * num_channels, 0.6, 3.6)),
        "left out": 0.7 * (len(detection.left_out) > 0),
        "noise": 1.1 * has_noise,
        "noise change": 1.8 * (has_noise and num_channels > _MAX_NOISE_LINES),
    }
    figure, panels = _stack({name: height for name, height in heights.items() if height})
    borders_s = segment_borders(recording) / recording.sampling_frequency
    unit, unit_s = ("s", 1) if borders_s[-1] < 600 else ("min", 60)
    borders, order = borders_s / unit_s, _order_on_probe(recording)

    _draw_spikes(panels["rate"], panels["raster"], detection, order, borders[-1])
    if "left out" in panels:
        shares = share_left_out(recording, detection.left_out, _NUM_BINS)
        edges = np.linspace(0, borders[-1], _NUM_BINS + 1)
        shown = np.where(shares > 1e-12, 100 * shares, np.nan)  # NaN keeps the outline off the empty bins.
        panels["left out"].stairs(shown, edges, fill=True, color=WARNING, linewidth=0.8)
        panels["left out"].set(ylabel="left out\n(%)", ylim=(0, None))
    if noise and has_noise:
        samples = segment_borders(recording)[noise.segment_indices] + noise.sample_indices
        times = samples / recording.sampling_frequency / unit_s
        levels = np.where(noise.levels > 0, noise.levels, np.nan)
        _draw_noise(panels["noise"], times, levels * scale.gains, recording, unit_name(scale.unit))
        if "noise change" in panels:
            _draw_noise_change(panels["noise change"], times, levels[:, order], borders[-1])
            label_channels(panels["noise change"].yaxis, short_labels(recording)[order], 6)
    for axes in panels.values():
        axes.vlines(
            borders[1:-1], 0, 1, transform=axes.get_xaxis_transform(), color="black", linewidth=0.8, linestyle=":"
        )
        axes.set_xlim(0, borders[-1])
        axes.label_outer()
        hide_frame(axes)
    axes.tick_params(labelbottom=True)
    axes.set_xlabel(f"time ({unit})" + (", with the segments laid end to end" if len(borders) > 2 else ""))
    return figure


def _stack(heights: dict[str, float]) -> tuple[Figure, dict[str, Axes]]:
    """Stack panels with the given heights in inches. An automatic layout would double the drawing time."""
    top, gap, bottom = 0.1, 0.2, 0.55
    total = top + sum(heights.values()) + gap * (len(heights) - 1) + bottom
    figure = Figure(figsize=(WIDTH_INCHES, total))
    grid = {"left": 0.1, "right": 0.9, "top": 1 - top / total, "bottom": bottom / total}
    grid["hspace"] = gap * len(heights) / sum(heights.values())
    axes = figure.subplots(len(heights), height_ratios=list(heights.values()), gridspec_kw=grid)
    return figure, dict(zip(heights, axes, strict=True))


def _order_on_probe(recording: BaseRecording) -> np.ndarray:
    """Return the channel indices group by group, each from the tip of the probe upwards."""
    locations_um = known_locations_um(recording)
    return (
        np.arange(recording.get_num_channels()) if locations_um is None else np.lexsort(locations_um[:, [0, 1, -1]].T)
    )


def _draw_spikes(rate_axes: Axes, raster_axes: Axes, detection: Detection, order: np.ndarray, end: float) -> None:
    recording = detection.recording
    rows = np.argsort(order) * min(len(order), _MAX_ROWS) // len(order)
    bin_s = recording.get_total_samples() / recording.sampling_frequency / _NUM_BINS
    rates_hz = count_over_time(recording, detection.peaks, rows, _NUM_BINS) / bin_s

    bins_per_point = next(
        (size for size in (1, 2, 4, 8, 16) if size * len(detection.peaks) >= _SPIKES_PER_POINT * _NUM_BINS), 32
    )
    population_hz = rates_hz.sum(axis=0).reshape(-1, bins_per_point).mean(axis=1)
    rate_axes.stairs(population_hz, np.linspace(0, end, len(population_hz) + 1), fill=True, color=ACCENT)
    rate_axes.set(ylabel="spikes/s,\nall channels", ylim=(0, 1.05 * population_hz.max() or 1))

    rates_hz /= np.bincount(rows)[:, None]
    if np.count_nonzero(rates_hz) < _SPARSE_SHARE * rates_hz.size:
        rates_hz = rates_hz.reshape(len(rates_hz), -1, 4).mean(axis=2)
    if not rates_hz.any():
        raster_axes.text(0.5, 0.5, "no spikes", transform=raster_axes.transAxes, ha="center", va="center")
    norm = PowerNorm(0.5, 0, np.quantile(rates_hz[rates_hz > 0], 0.99) if rates_hz.any() else 1)
    extent = (0, end, -0.5, len(order) - 0.5)
    image = raster_axes.imshow(
        rates_hz, "Greys", norm, aspect="auto", interpolation="nearest", origin="lower", extent=extent
    )
    raster_axes.figure.colorbar(image, raster_axes.inset_axes((1.01, 0, 0.012, 1)), label="spikes/s")
    label_channels(raster_axes.yaxis, short_labels(recording)[order], 16)


def _draw_noise(axes: Axes, times: np.ndarray, levels: np.ndarray, recording: BaseRecording, unit: str) -> None:
    lines: list[Artist] = []
    if levels.shape[1] <= _MAX_NOISE_LINES:
        lines += axes.plot(times, levels, ".-", linewidth=1, markersize=2)
        names = short_labels(recording).tolist()
    else:
        low, middle, high = row_quantiles(levels, 0.05, 0.5, 0.95)
        lines += axes.plot(times, middle, ".-", color=ACCENT, linewidth=1, markersize=2)
        lines += [axes.fill_between(times, low, high, color=ACCENT, alpha=0.2, linewidth=0)]
        names = ["median", "5 to 95%"]
    axes.legend(
        lines,
        names,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize=8,
        handlelength=1,
        labelspacing=0.1,
    )
    axes.set(ylabel=f"noise\n({unit})", ylim=(0, 1.1 * axes.get_ylim()[1]))


def _draw_noise_change(axes: Axes, times: np.ndarray, levels: np.ndarray, end: float) -> None:
    """Draw each channel's noise level relative to its own median. ``levels`` is shaped (times, channels)."""
    (medians,) = row_quantiles(levels.T, 0.5)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, np.linspace(0, end, _NUM_BINS))
    changes = np.log2(levels / medians)
    # Of the channels that share a row, show the one that changed most.
    starts = np.unique(np.arange(_MAX_ROWS // 2) * levels.shape[1] // (_MAX_ROWS // 2))
    lowest, highest = (extreme.reduceat(changes, starts, axis=1) for extreme in (np.fmin, np.fmax))
    shown = np.where(highest > -lowest, highest, lowest)[nearest].T
    extent = (0, end, -0.5, levels.shape[1] - 0.5)
    image = axes.imshow(
        shown, "RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest", origin="lower", extent=extent
    )
    axes.set_facecolor("#98a2b3")  # This grey shows where a channel is flat.
    bar = axes.figure.colorbar(image, axes.inset_axes((1.01, 0, 0.012, 1)), label="noise relative to its median")
    bar.set_ticks([-1, 0, 1], labels=["half", "same", "twice"])
