"""Summaries of a run's peaks for its report: counts by channel and over time, and a sample of the waveforms.

Over time, the segments of the recording are laid end to end.
"""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.units import ms_to_samples
from .._signal.sampling import Chunk, read_with_margin, segment_lengths, spread_indices

_BLOCK_PEAKS = 1 << 18
MS_BEFORE, MS_AFTER = 1.0, 1.5
# Forty waveforms show the different neurons of a channel, and five show at least a shape.
_MAX_PER_CHANNEL, _MIN_PER_CHANNEL = 40, 5
_MAX_PER_WINDOW = 4  # This limit for each channel makes its waveforms come from different times.
_WINDOW_SAMPLES = 4096  # This is twice the margins that the band-pass filter reads anyway.
# These limits keep the reading to about a second, even with a common reference on 384 channels.
_MAX_WINDOWS, _MAX_WINDOW_VALUES, _MAX_SINGLE_READS = 96, 1 << 27, 400


def segment_borders(recording: BaseRecording) -> np.ndarray:
    """Return the sample at which each segment starts, followed by the sample at which the last one ends."""
    return np.cumsum([0, *segment_lengths(recording)])


def split_peaks(peaks: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the peaks in blocks, so that the peaks of a long recording are never copied all at once."""
    return (peaks[first : first + _BLOCK_PEAKS] for first in range(0, len(peaks), _BLOCK_PEAKS))


def count_per_channel(peaks: np.ndarray, num_channels: int) -> np.ndarray:
    counts = np.zeros(num_channels, dtype=np.int64)
    for block in split_peaks(peaks):
        counts += np.bincount(block["channel_index"], minlength=num_channels)
    return counts


def median_amplitudes(peaks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each channel's median absolute amplitude, given its number of peaks.

    The amplitudes are grouped by channel block by block. That takes an eighth of the peaks' memory, whereas sorting
    all peaks would take half.
    """
    sizes, starts = np.empty(len(peaks), dtype=np.float32), np.cumsum(counts) - counts
    next_free = starts.copy()
    for block in split_peaks(peaks):
        # NumPy sorts small integers in linear time.
        order = np.argsort(block["channel_index"].astype(np.min_scalar_type(len(counts))), kind="stable")
        added = count_per_channel(block, len(counts))
        targets = np.arange(len(block)) + np.repeat(next_free - (np.cumsum(added) - added), added)
        sizes[targets] = np.abs(block["amplitude"][order])
        next_free += added
    return np.array([np.median(part) if len(part) else np.nan for part in np.split(sizes, starts[1:])])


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


def sample_waveforms(recording: BaseRecording, peaks: np.ndarray) -> list[np.ndarray]:
    """Return each channel's waveforms, shaped (spikes, samples), in raw units. ``peaks`` must be in time order.

    A few windows over all channels give enough waveforms for the active channels. The spikes of channels that
    seldom fire are then read one at a time.
    """
    num_before = max(ms_to_samples(MS_BEFORE, recording.sampling_frequency), 1)
    size = num_before + max(ms_to_samples(MS_AFTER, recording.sampling_frequency), 1)
    counts = count_per_channel(peaks, recording.get_num_channels())
    # Each channel's waveforms are keyed by the index of their peak, so that none is added twice.
    found: list[dict[int, np.ndarray]] = [{} for _ in counts]

    num_windows = min(_MAX_WINDOWS, _MAX_WINDOW_VALUES // (_WINDOW_SAMPLES * len(counts)))
    # The order is shuffled so that stopping early does not favour the start of the recording.
    chosen = peaks[np.random.default_rng(0).permutation(spread_indices(len(peaks), num_windows))]
    starts = chosen["sample_index"] // _WINDOW_SAMPLES * _WINDOW_SAMPLES
    for segment, start in dict.fromkeys(zip(chosen["segment_index"].tolist(), starts.tolist(), strict=True)):
        num_missing = np.minimum(counts, _MAX_PER_CHANNEL) - list(map(len, found))
        if not num_missing.any():
            break
        num_wanted = np.minimum(num_missing, _MAX_PER_WINDOW).tolist()
        traces = _read_padded(recording, segment, start - num_before, _WINDOW_SAMPLES + size)
        first = bisect_left(peaks, (segment, start), key=_peak_time)
        inside = peaks[first : bisect_left(peaks, (segment, start + _WINDOW_SAMPLES), key=_peak_time)]
        for index, (channel, sample) in enumerate(inside[["channel_index", "sample_index"]].tolist(), first):
            if num_wanted[channel] > 0:
                num_wanted[channel] -= 1
                found[channel][index] = traces[sample - start :, channel][:size].astype(np.float32)

    for index in _peaks_of_rare_channels(peaks, counts, np.array(list(map(len, found)))):
        segment, sample = _peak_time(peaks[index])
        channel = peaks["channel_index"][index]
        found[channel][index] = _read_padded(recording, segment, sample - num_before, size, [channel])[:, 0]
    return [np.array([*waveforms.values()], dtype=np.float32).reshape(-1, size) for waveforms in found]


def _peaks_of_rare_channels(peaks: np.ndarray, counts: np.ndarray, num_found: np.ndarray) -> Iterator[int]:
    """Yield the indices of a few peaks of each channel that still has too few waveforms."""
    channels = np.flatnonzero(num_found < np.minimum(counts, _MIN_PER_CHANNEL))
    channels = channels[np.argsort(num_found[channels], kind="stable")[:_MAX_SINGLE_READS]]
    if len(channels):
        is_rare = [np.isin(block["channel_index"], channels) for block in split_peaks(peaks)]
        indices = np.flatnonzero(np.concatenate(is_rare))
        their_channels = peaks["channel_index"][indices]
        reads_per_channel = min(_MAX_SINGLE_READS // len(channels), _MIN_PER_CHANNEL)
        for channel in channels:
            on_channel = indices[their_channels == channel]
            yield from on_channel[spread_indices(len(on_channel), reads_per_channel)].tolist()


def _read_padded(
    recording: BaseRecording, segment_index: int, start: int, size: int, channel_indices: list[int] | None = None
) -> np.ndarray:
    """Read ``size`` samples. Beyond the segment, its first and last samples are repeated."""
    traces, first_sample = read_with_margin(recording, Chunk(segment_index, start, start + size), 0, channel_indices)
    padding = (first_sample - start, start + size - first_sample - len(traces))
    return np.pad(traces, (padding, (0, 0)), mode="edge") if any(padding) else traces


def _peak_time(peak: np.void) -> tuple[int, int]:
    return int(peak["segment_index"]), int(peak["sample_index"])
