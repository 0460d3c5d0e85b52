"""Plots for judging the ground truth that was detected in a juxtacellular trace."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from spikeinterface.core import BaseSorting, SortingAnalyzer

from .._sortings import as_sorting
from ..beer.extension import as_result
from ..beer.juxta import JUXTA_ANNOTATION
from ..beer.results.result import BeerResult
from .beer import draw_average
from .style import INK, RED, TEAL, add_legend, centred_times_ms, label_axes, new_figure, show_message


def plot_juxta_threshold(juxta: Any) -> Figure:
    """Draw the number of juxtacellular spikes against the threshold. A good threshold lies on a plateau.

    Parameters
    ----------
    juxta : Sorting, SortingAnalyzer, BeerResult or BeerComparison
        The output of `detect_juxta_spikes`, or a result that was computed with it.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with one panel.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> trace = np.random.default_rng(0).normal(size=(20_000, 1))
    >>> trace[500::1000] += 40
    >>> figure = plot_juxta_threshold(sa.detect_juxta_spikes(si.NumpyRecording(trace, 20_000.0)))
    >>> figure.axes[0].get_ylabel()
    'peaks above it'
    """
    detection, sorting, _ = _unpack(juxta)
    threshold = detection["detect_threshold"]
    figure, (axes,) = new_figure("", (6.6, 4.2), 1, 1)
    axes.plot(detection["thresholds"], detection["counts"], color=TEAL)
    label = f"threshold {threshold:.1f}: {sorting.count_total_num_spikes():,} spikes"
    axes.axvline(threshold, color=RED, linestyle="--", label=label)
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set_ylim(0, 2 * max(*detection["counts"], 1))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False)
    side = "Positive" if detection["peak_sign"] == "pos" else "Negative"
    band = f" above {detection['freq_min']:g} Hz" if "freq_min" in detection else ""
    note = ": no plateau" if detection.get("has_plateau") is False else ""
    label_axes(axes, f"{side} juxtacellular peaks{band}{note}", "threshold (noise levels)", "peaks above it")
    return figure


def plot_juxta_spikes(juxta: Any) -> Figure:
    """Draw the intervals between juxtacellular spikes, and their spike-triggered averages.

    Parameters
    ----------
    juxta : Sorting, SortingAnalyzer, BeerResult or BeerComparison
        The output of `detect_juxta_spikes`, or a result that was computed with it. The extracellular average is drawn
        only for a result.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with two panels, or three if the extracellular average is drawn.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> trace = np.random.default_rng(0).normal(size=(20_000, 1))
    >>> trace[500::1000] += 40
    >>> len(plot_juxta_spikes(sa.detect_juxta_spikes(si.NumpyRecording(trace, 20_000.0))).axes)
    2
    """
    detection, sorting, beer = _unpack(juxta)
    num_panels = 2 if beer is None else 3
    figure, axes = new_figure("", (4 * num_panels, 3.8), 1, num_panels)
    _draw_intervals(axes[0], sorting)
    waveform = detection["waveform"]
    axes[1].plot(centred_times_ms(len(waveform), detection["sampling_frequency"]), waveform, color=INK)
    axes[1].margins(x=0)
    label_axes(axes[1], "Juxtacellular average, high-passed", "time from the true spike (ms)", "noise levels")
    if beer is not None:
        draw_average(axes[2], beer._units[beer.unit_ids[0]], beer.sampling_frequency)
    return figure


def plot_juxta_trace(juxta: Any) -> Figure:
    """Draw the stretches of the raw trace in which the detection is least certain, with spikes and rejected events.

    The stretches lie around the largest rejected events, the smallest spikes and the shortest interval.

    Parameters
    ----------
    juxta : Sorting, SortingAnalyzer, BeerResult or BeerComparison
        The output of `detect_juxta_spikes`, or a result that was computed with it.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with a panel for each stretch.

    Examples
    --------
    >>> import numpy as np, spikeinterface as si, spikeinterface_adswtteo as sa
    >>> trace = np.random.default_rng(0).normal(size=(20_000, 1))
    >>> trace[500::1000] += 40
    >>> len(plot_juxta_trace(sa.detect_juxta_spikes(si.NumpyRecording(trace, 20_000.0))).axes)
    6
    """
    detection, sorting, _ = _unpack(juxta)
    stretches = detection.get("stretches", [])
    figure, all_axes = new_figure("The raw trace, where the detection is least certain", (11, 5.6), 2, 3)
    for axes, stretch in zip(all_axes, stretches, strict=False):
        trace = np.array(stretch["trace"])
        times_ms = np.arange(len(trace)) * 1000 / detection["sampling_frequency"]
        axes.plot(times_ms, trace, color=INK, linewidth=0.8)
        for key, style, colour, label in (("spikes", "o", TEAL, "spike"), ("rejected", "x", RED, "rejected event")):
            axes.plot(times_ms[stretch[key]], trace[stretch[key]], style, color=colour, markersize=6, label=label)
        axes.margins(x=0)
        segment = f" of segment {stretch['segment_index']}" if sorting.get_num_segments() > 1 else ""
        start_s = stretch["start"] / detection["sampling_frequency"]
        label_axes(axes, stretch["reason"].capitalize(), f"ms from {start_s:.3f} s{segment}", "")
    for axes in all_axes[len(stretches) :]:
        show_message(axes, "", "No stretch is kept." if axes is all_axes[0] else "")
    add_legend(figure, all_axes[0])
    return figure


def _draw_intervals(axes: Axes, sorting: BaseSorting) -> None:
    trains = [sorting.get_unit_spike_train(sorting.unit_ids[0], index) for index in range(sorting.get_num_segments())]
    intervals_ms = np.concatenate([np.diff(train) for train in trains]) * 1000 / sorting.sampling_frequency
    edges = np.geomspace(intervals_ms.min(initial=1), intervals_ms.max(initial=1000), 50)
    axes.hist(intervals_ms, bins=edges.tolist(), color=TEAL)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    label_axes(axes, "Intervals between spikes", "interval (ms)", "count")


def _unpack(juxta: Any) -> tuple[dict[str, Any], BaseSorting, BeerResult | None]:
    """Return the detection's annotation, its spikes, and the BEER result if there is one."""
    is_analyzer = isinstance(juxta, SortingAnalyzer)
    juxta = as_result(juxta) if is_analyzer and juxta.has_extension("beer") else as_sorting(juxta)
    beer = getattr(juxta, "beer", juxta)
    if isinstance(beer, BeerResult) and beer._juxta is not None:
        return beer._juxta, beer.gt_sorting, beer
    if isinstance(juxta, BaseSorting) and juxta.get_annotation(JUXTA_ANNOTATION) is not None:
        return juxta.get_annotation(JUXTA_ANNOTATION), juxta, None
    raise ValueError("juxta must be the Sorting of detect_juxta_spikes, or a BEER result that was computed with it.")
