"""Binning a detection run over time, with the segments of the recording laid end to end."""

from collections.abc import Iterator

import numpy as np
from spikeinterface.core import BaseRecording

from ..._signal.sampling import segment_lengths

_BLOCK_PEAKS = 1 << 18


def segment_borders(recording: BaseRecording) -> np.ndarray:
    """Return the sample at which each segment starts, followed by the sample at which the last one ends."""
    return np.cumsum([0, *segment_lengths(recording)])


def split_peaks(peaks: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the peaks in blocks, so that the peaks of a long recording are never copied all at once."""
    return (peaks[first : first + _BLOCK_PEAKS] for first in range(0, len(peaks), _BLOCK_PEAKS))


def count_over_time(recording: BaseRecording, peaks: np.ndarray, rows: np.ndarray, num_bins: int) -> np.ndarray:
    """Count the peaks in equal time bins, shaped (rows, bins). ``rows`` gives the row of each channel."""
    borders = segment_borders(recording)
    counts = np.zeros((rows.max() + 1) * num_bins, dtype=np.int64)
    for block in split_peaks(peaks):
        bins = (borders[block["segment_index"]] + block["sample_index"]) * num_bins // borders[-1]
        counts += np.bincount(rows[block["channel_index"]] * num_bins + bins, minlength=len(counts))
    return counts.reshape(-1, num_bins)


def share_left_out(recording: BaseRecording, left_out: np.ndarray, num_bins: int) -> np.ndarray:
    """Return the fraction of each time bin that was left out, averaged over the channels."""
    borders = segment_borders(recording)
    weights = np.where(left_out["channel_index"] < 0, 1, 1 / recording.get_num_channels())
    offsets = borders[left_out["segment_index"]]
    times = np.concatenate([[0], offsets + left_out["start"], offsets + left_out["stop"]])
    order = np.argsort(times, kind="stable")
    # The fraction of channels left out is a step function of time. Its integral is differenced at the bins' edges.
    shares = np.cumsum(np.concatenate([[0], weights, -weights])[order])
    integral = np.cumsum([0, *shares[:-1] * np.diff(times[order])])
    edges = np.linspace(0, borders[-1], num_bins + 1)
    return np.diff(np.interp(edges, times[order], integral)) / edges[1]
