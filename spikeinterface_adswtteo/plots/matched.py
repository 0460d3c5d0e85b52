"""A picture of what the matched filter learned."""

from typing import TYPE_CHECKING

import numpy as np

from ..detection.matched.learning import MatchedFilter

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_matched_filter(matched_filter: MatchedFilter) -> "Figure":
    """Draw the learned shapes, the noise, the filters that follow from both, and the templates on each channel.

    Parameters
    ----------
    matched_filter : MatchedFilter
        From `learn_matched_filter`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording
    >>> from spikeinterface_adswtteo import learn_matched_filter
    >>> recording, _ = generate_ground_truth_recording(durations=[2.0], seed=0)
    >>> len(plot_matched_filter(learn_matched_filter(recording)).axes)
    4
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    if not isinstance(matched_filter, MatchedFilter):
        raise TypeError(f"matched_filter must come from learn_matched_filter, got {type(matched_filter).__name__}.")
    figure, (shapes, noise, filters, templates) = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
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
