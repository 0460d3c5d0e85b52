"""Turning the spikes that the search fitted into the peaks that are reported."""

import numpy as np

from .blocks import Block
from .model import Templates
from .workspace import LEARNED

# The depth is in the block's noise levels, and only decides which of two nearby peaks is kept.
PEAK_DTYPE = np.dtype(
    [
        ("sample_index", "int64"),
        ("channel_index", "int64"),
        *((name, "float64") for name in ("amplitude", "score", "depth")),
    ]
)


def locate_peaks(
    spikes: np.ndarray, block: Block, templates: Templates, traces: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Return a peak for each spike, in time order. ``traces`` are in raw units, and start with the block's span.

    Noise moves the deepest sample from one spike of a neuron to the next, and hardly moves the peak of the fitted
    template. The peak is therefore that of the template, as long as the trace there has the spike's sign and at least
    a quarter of its amplitude. If not, it is the trough that was found. A spike is dropped if another spike hides its
    sign on both, because SpikeInterface's later steps select and localise peaks by their amplitudes.
    """

    def amplitudes_at(columns: np.ndarray, channels: np.ndarray) -> np.ndarray:
        return traces[np.clip(columns - block.span.start, 0, len(block.span) - 1), channels] - offsets[channels]

    signs, numbers = 2 * spikes["polarity"] - 1, spikes["template"]
    columns = spikes["column"] + np.rint(templates.peak_lags[numbers] + spikes["shift"]).astype(np.int64)
    channels = templates.peak_channels[numbers]
    is_moved = (spikes["decay"] == LEARNED) & (
        signs * amplitudes_at(columns, channels)
        > np.maximum(signs * amplitudes_at(spikes["trough_column"], spikes["channel"]) / 4, 0)
    )
    columns, channels = (
        np.where(is_moved, columns, spikes["trough_column"]),
        np.where(is_moved, channels, spikes["channel"]),
    )

    peaks = np.empty(len(spikes), PEAK_DTYPE)
    peaks["sample_index"], peaks["channel_index"] = block.origin + columns, channels
    peaks["amplitude"], peaks["score"] = amplitudes_at(columns, channels), spikes["score"]
    peaks["depth"] = spikes["depth"] / spikes["noise_level"]
    order = np.argsort(columns * len(offsets) + channels, kind="stable")
    return peaks[order[(signs * peaks["amplitude"] > 0)[order]]]
