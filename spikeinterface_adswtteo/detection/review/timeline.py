"""A run over time, with its segments laid end to end."""

from collections.abc import Iterator

import numpy as np
from spikeinterface.core import BaseRecording

from ..._signal.sampling import segment_lengths

_BLOCK_PEAKS = 1 << 18  # at a time, so that hours of peaks are never copied whole


def segment_borders(recording: BaseRecording) -> np.ndarray:
    """The sample at which each segment starts, and at which the last one ends."""
    return np.cumsum([0, *segment_lengths(recording)])


def blocks_of(peaks: np.ndarray) -> Iterator[np.ndarray]:
    return (peaks[first : first + _BLOCK_PEAKS] for first in range(0, len(peaks), _BLOCK_PEAKS))


def count_over_time(recording: BaseRecording, peaks: np.ndarray, rows: np.ndarray, num_bins: int) -> np.ndarray:
    """Count the peaks in equal bins, shaped (rows, bins). ``rows`` tells each channel's."""
    borders = segment_borders(recording)
    counts = np.zeros((rows.max() + 1) * num_bins, dtype=np.int64)
    for block in blocks_of(peaks):
        bins = (borders[block["segment_index"]] + block["sample_index"]) * num_bins // borders[-1]
        counts += np.bincount(rows[block["channel_index"]] * num_bins + bins, minlength=len(counts))
    return counts.reshape(-1, num_bins)


def share_left_out(recording: BaseRecording, left_out: np.ndarray, num_bins: int) -> np.ndarray:
    """The share of each equal bin that was left out, averaged over the channels."""
    borders = segment_borders(recording)
    weights = np.where(left_out["channel_index"] < 0, 1, 1 / recording.get_num_channels())
    offsets = borders[left_out["segment_index"]]
    times = np.concatenate([[0], offsets + left_out["start"], offsets + left_out["stop"]])
    order = np.argsort(times, kind="stable")
    shares = np.cumsum(np.concatenate([[0], weights, -weights])[order])
    lost_so_far = np.cumsum([0, *shares[:-1] * np.diff(times[order])])
    edges = np.linspace(0, borders[-1], num_bins + 1)
    return np.diff(np.interp(edges, times[order], lost_so_far)) / edges[1]
