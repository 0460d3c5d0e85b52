"""A picture of what the matched filter learned."""

from typing import TYPE_CHECKING

import numpy as np

from ..detection.matched.summary import MatchedFilter

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_matched_filter(matched_filter: MatchedFilter) -> "Figure":
    """Draw the learned shapes, the noise, the filters, each channel's templates, and the scores with the threshold.

    Parameters
    ----------
    matched_filter : MatchedFilter
        What a detector learned, such as ``run_detection(recording).detector.matched_filter``.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with five panels.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> from spikeinterface_adswtteo import AdswtteoMatchedPeakDetector
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], seed=0)
    >>> len(plot_matched_filter(AdswtteoMatchedPeakDetector(recording).matched_filter).axes)
    5
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    if not isinstance(matched_filter, MatchedFilter):
        raise TypeError(f"matched_filter must be a detector's matched_filter, got {type(matched_filter).__name__}.")
    figure, panels = plt.subplot_mosaic("abc;dee", figsize=(10, 6), layout="constrained")
    shapes, noise, filters, templates, scores = (panels[name] for name in "abcde")
    draw_scores(scores, matched_filter)
    times_ms = matched_filter.times_ms
    origin = "Generic shape" if matched_filter.is_generic else f"Shapes of {matched_filter.num_clear_spikes} spikes"
    shapes.plot(times_ms, matched_filter.shapes.T)
    shapes.set(title=origin, xlabel="time from the peak (ms)", ylabel="share of the peak")
    noise.plot(times_ms - times_ms[0], matched_filter.noise_autocorrelation, color="#3b4252")
    noise.set(title="Noise", xlabel="lag (ms)", ylabel="autocorrelation")
    filters.plot(times_ms, matched_filter.filters.T / np.abs(matched_filter.filters).max(axis=1))
    filters.set(title="Shapes whitened in time", xlabel="time from the peak (ms)", ylabel="relative weight")
    counts = matched_filter.num_templates
    templates.bar(np.arange(len(counts)), counts, width=0.8 if len(counts) <= 64 else 1.0, color="#00798c")
    templates.set(title="Local templates", xlabel="channel index", ylabel="count", ylim=(0, counts.max() + 1))
    for axis in (templates.xaxis, templates.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    for axes in (shapes, noise, filters):
        axes.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def draw_scores(axes: "Axes", matched_filter: MatchedFilter) -> None:
    """Draw the histogram of the scores, from which the threshold is chosen."""
    from matplotlib.ticker import NullLocator

    edges, counts, threshold = matched_filter.score_edges, matched_filter.score_counts, matched_filter.detect_threshold
    source = "as given" if matched_filter.threshold_source == "given" else "chosen from these scores"
    axes.set(
        xscale="log", yscale="log", ylim=(0.5, 2 * max(counts.max(), 1)), xlim=(0.95 * min(edges[0], threshold), 105)
    )
    axes.stairs(counts, edges, fill=True, color="#00798c")
    axes.axvline(threshold, color="#e08e0b", linestyle="--", label=f"threshold {threshold:g}, {source}")
    if matched_filter.threshold_source != "given":
        default = matched_filter.default_threshold
        axes.axvline(default, color="0.5", linestyle=":", label=f"default {default:g}")
    axes.set(title="Scores in the sample", xlabel="score (standard deviations)", ylabel="troughs")
    axes.set_xticks([4, 5, 7, 10, 20, 50, 100], ["4", "5", "7", "10", "20", "50", "≥100"])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.legend(frameon=False, loc="upper right")
