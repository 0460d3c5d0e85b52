"""A run's peaks for its report and for export: counts over time, and the waveforms.

Over time, the segments of the recording are laid end to end.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording

from .._signal.amplitudes import amplitude_scale
from .._signal.sampling import Chunk, ms_to_samples, read_with_margin, segment_lengths

MS_BEFORE, MS_AFTER = 1.0, 1.5
_MAX_PER_CHANNEL = 40  # So many waveforms show the different neurons of a channel.
_MAX_PER_WINDOW = 4  # This limit for each channel makes its waveforms come from different times.
_WINDOW_SAMPLES = 4096  # This is twice the margins that the band-pass filter reads anyway.
# These limits keep the reading to about a second, even with a common reference on 384 channels.
_MAX_WINDOWS, _MAX_WINDOW_VALUES = 96, 1 << 27


def segment_borders(recording: BaseRecording) -> np.ndarray:
    """Return the sample at which each segment starts, followed by the sample at which the last one ends."""
    return np.cumsum([0, *segment_lengths(recording)])


def count_over_time(recording: BaseRecording, peaks: np.ndarray, rows: np.ndarray, num_bins: int) -> np.ndarray:
    """Count the peaks in equal time bins, shaped (rows, bins). ``rows`` gives the row of each channel."""
    borders = segment_borders(recording)
    bins = (borders[peaks["segment_index"]] + peaks["sample_index"]) * num_bins // borders[-1]
    counts = np.bincount(rows[peaks["channel_index"]] * num_bins + bins, minlength=(rows.max() + 1) * num_bins)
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


def share_searched(recording: BaseRecording, unsearched: np.ndarray, rows: np.ndarray, num_bins: int) -> np.ndarray:
    """Return the fraction of each bin of `count_over_time` that was searched, averaged over the row's channels."""
    is_shared, sizes = unsearched["channel_index"] < 0, np.bincount(rows)
    shares = np.tile(1 - share_left_out(recording, unsearched[is_shared], num_bins), (len(sizes), 1))
    own = unsearched[~is_shared]
    own_rows = rows[own["channel_index"]]
    for row in np.unique(own_rows):
        shares[row] -= share_left_out(recording, own[own_rows == row], num_bins) * len(rows) / sizes[row]
    return shares


def _waveform_samples(recording: BaseRecording) -> tuple[int, int]:
    """Return the number of a waveform's samples before its peak, and in all."""
    num_before = max(ms_to_samples(MS_BEFORE, recording.sampling_frequency), 1)
    return num_before, num_before + max(ms_to_samples(MS_AFTER, recording.sampling_frequency), 1)


def write_waveforms(path: Path, recording: BaseRecording, peaks: np.ndarray, offsets: np.ndarray) -> None:
    """Save each peak's waveform on its own channel, shaped (spikes, samples), in that channel's physical unit.

    ``peaks`` must be in time order. Samples beyond the ends of a segment are NaN.
    """
    (num_before, size), gains = _waveform_samples(recording), amplitude_scale(recording).gains
    waveforms = np.lib.format.open_memmap(path, "w+", np.float32, (len(peaks), size))
    seconds = peaks["segment_index"] * recording.get_total_samples()
    seconds += peaks["sample_index"] // round(recording.sampling_frequency)
    edges = np.flatnonzero(np.diff(seconds, prepend=-1, append=-1))
    for first, stop in pairwise(edges):
        samples, channels = peaks["sample_index"][first:stop], peaks["channel_index"][first:stop, None]
        chunk = Chunk(int(peaks["segment_index"][first]), int(samples[0]), int(samples[-1]))
        traces, first_sample = read_with_margin(recording, chunk, size)
        rows = samples[:, None] - first_sample - num_before + np.arange(size)
        values = (traces[np.clip(rows, 0, len(traces) - 1), channels] - offsets[channels]) * gains[channels]
        waveforms[first:stop] = np.where((rows >= 0) & (rows < len(traces)), values, np.nan)
    waveforms.flush()


def sample_waveforms(recording: BaseRecording, peaks: np.ndarray) -> list[np.ndarray]:
    """Return each channel's waveforms, shaped (spikes, samples), in raw units. ``peaks`` must be in time order.

    They are cut from a few windows over all channels. A spike at the very end of a segment is left out.
    """
    num_before, size = _waveform_samples(recording)
    channels, num_channels = peaks["channel_index"], recording.get_num_channels()
    # Each window of each segment has its own number, and the numbers increase with time.
    windows = peaks["segment_index"] * recording.get_total_samples() + peaks["sample_index"] // _WINDOW_SAMPLES
    # Windows are drawn through their peaks. Every channel has the same chance, so that one that seldom fires is seen.
    priorities = np.random.default_rng(0).exponential(np.bincount(channels)[channels])
    num_windows = min(_MAX_WINDOWS, _MAX_WINDOW_VALUES // (_WINDOW_SAMPLES * num_channels))

    found: list[list[np.ndarray]] = [[] for _ in range(num_channels)]
    for window in pd.unique(windows[np.argsort(priorities)])[:num_windows]:
        inside = peaks[slice(*windows.searchsorted([window, window + 1]))]
        chunk = Chunk(int(inside["segment_index"][0]), int(inside["sample_index"][0]), int(inside["sample_index"][-1]))
        traces, first_sample = read_with_margin(recording, chunk, size)
        limits = [min(len(waveforms) + _MAX_PER_WINDOW, _MAX_PER_CHANNEL) for waveforms in found]
        for channel, start in zip(
            inside["channel_index"], inside["sample_index"] - first_sample - num_before, strict=True
        ):
            if len(found[channel]) < limits[channel] and 0 <= start <= len(traces) - size:
                found[channel].append(traces[start : start + size, channel].astype(np.float32))
    return [np.array(waveforms, dtype=np.float32).reshape(-1, size) for waveforms in found]
