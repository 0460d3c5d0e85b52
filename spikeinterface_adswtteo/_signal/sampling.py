"""Dividing a Recording into chunks, reading an evenly spread sample of it, and the quantiles of such a sample."""

import math
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._compat import trace_to_source
from .._core.checks import check_real_dtype

GOLDEN_STEP = 0.6180339887  # Its multiples, modulo 1, spread evenly over 0 to 1 however many are taken.


class Chunk(NamedTuple):
    segment_index: int
    start: int
    stop: int


def check_recording(recording: BaseRecording) -> None:
    if isinstance(recording, dict):
        raise TypeError("recording must be one Recording, not a dict. Pass it whole: its groups are kept apart.")
    if not isinstance(recording, BaseRecording):
        raise TypeError(
            f"recording must be a SpikeInterface Recording, got {type(recording).__name__}. "
            "Open a file with read_recording, or wrap an array in spikeinterface.NumpyRecording."
        )
    check_real_dtype("recording", recording.get_dtype())
    if recording.get_num_channels() == 0:
        raise ValueError("recording has no channels.")


def ms_to_samples(duration_ms: float, sampling_frequency: float) -> int:
    """Round half away from zero, as MATLAB does: 12.5 samples give 13."""
    # Rounding to 9 decimals first keeps 2.3 ms at 25 kHz (57.49999999999999) on the half that was meant.
    return math.floor(round(duration_ms * sampling_frequency / 1000, 9) + 0.5)


def segment_lengths(recording: BaseRecording) -> list[int]:
    return [int(recording.get_num_samples(index)) for index in range(recording.get_num_segments())]


def split_into_chunks(recording: BaseRecording, chunk_size: int) -> list[Chunk]:
    """Cover every segment with chunks that start at multiples of ``chunk_size`` samples."""
    return [
        Chunk(segment_index, start, min(start + chunk_size, length))
        for segment_index, length in enumerate(segment_lengths(recording))
        for start in range(0, length, chunk_size)
    ]


def spread_indices(num_items: int, limit: int) -> np.ndarray:
    """Choose up to ``limit`` evenly spaced indices below ``num_items``, in increasing order."""
    num_chosen = min(num_items, limit)
    return (2 * np.arange(num_chosen) + 1) * num_items // max(2 * num_chosen, 1)


def spread_chunks(recording: BaseRecording, num_samples: int, num_chunks: int) -> list[Chunk]:
    """Choose up to ``num_samples`` in all, spread evenly over the segments. A short recording is taken whole."""
    lengths = segment_lengths(recording)
    total = sum(lengths)
    if total <= num_samples:
        return [Chunk(index, 0, length) for index, length in enumerate(lengths) if length]
    size, stride = num_samples // num_chunks, total // num_chunks
    segment_starts = np.cumsum([0, *lengths]).tolist()
    chunks = []
    for number in range(num_chunks):
        # Golden-ratio steps keep the stretches from locking on to a periodic stimulus.
        start = number * stride + int((0.5 + GOLDEN_STEP * number) % 1 * (stride - size))
        for index, length in enumerate(lengths):
            first, stop = max(start - segment_starts[index], 0), min(start + size - segment_starts[index], length)
            if first < stop:
                chunks.append(Chunk(index, first, stop))
    return chunks


def read_chunk(recording: BaseRecording, chunk: Chunk) -> np.ndarray:
    return recording.get_traces(segment_index=chunk.segment_index, start_frame=chunk.start, end_frame=chunk.stop)


def read_with_margin(
    recording: BaseRecording, chunk: Chunk, margin: int, channel_indices: Any = None
) -> tuple[np.ndarray, int]:
    """Read a chunk and ``margin`` samples on each side of it, as far as the segment reaches.

    Return the traces, shaped (samples, channels), and the sample of the segment at which they start.
    """
    first_sample = max(chunk.start - margin, 0)
    stop = min(chunk.stop + margin, recording.get_num_samples(chunk.segment_index))
    channel_ids = None if channel_indices is None else recording.channel_ids[channel_indices]
    return recording.get_traces(chunk.segment_index, first_sample, stop, channel_ids=channel_ids), first_sample


def refuse_snippets(recording: BaseRecording) -> None:
    """Raise an error if most channels hold only short snippets, with a constant value between them.

    The unfiltered traces are read where they are known, because a filter's ringing fills the gaps.
    """
    per_ms = recording.sampling_frequency / 1000
    channels = spread_indices(recording.get_num_channels(), 16)
    num_snippets, num_changes, num_samples = np.zeros(len(channels)), np.zeros(len(channels)), 1
    for chunk in spread_chunks(recording, round(2000 * per_ms), num_chunks=4):
        source, offset, _ = trace_to_source(recording.segments[chunk.segment_index])
        # Ordinary traces show in their first samples that they change all the time.
        for stop in (min(chunk.start + round(50 * per_ms), chunk.stop), chunk.stop):
            traces = source.get_traces(offset + chunk.start, offset + stop, slice(None))
            traces = traces[:, np.minimum(channels, traces.shape[1] - 1)]
            is_changing = traces[1:] != traces[:-1]
            if 2 * np.count_nonzero(is_changing) > is_changing.size:
                return
        num_changes += np.count_nonzero(is_changing, axis=0)
        num_samples += len(is_changing)
        for channel, changes in enumerate(is_changing.T):
            samples = np.flatnonzero(changes)
            # A snippet lasts 0.5 to 10 ms. Noise of under one count changes at single samples instead.
            runs = np.split(samples, np.flatnonzero(np.diff(samples) > 3) + 1)
            num_snippets[channel] += sum(len(run) for run in runs if 0.5 * per_ms <= len(run) <= 10 * per_ms)
    is_live = num_changes > 0
    has_snippets = (num_snippets > 0.8 * num_changes) & (num_changes < num_samples / 4)
    if 2 * np.count_nonzero(has_snippets) > np.count_nonzero(is_live) and num_snippets.sum() > 10 * per_ms:
        raise ValueError(
            "The recording holds only short snippets around threshold crossings, with no signal between them. Its "
            "spikes were detected when it was recorded, and its noise cannot be measured. Read the file's spike times "
            "with read_sorting, or record the continuous traces."
        )


def row_quantiles(values: np.ndarray, *fractions: float) -> list[np.ndarray]:
    """Return ``np.nanquantile`` along the last axis. One vectorised sort is many times faster than that function."""
    ordered = np.sort(values, axis=-1).reshape(-1, values.shape[-1])
    last = np.full(len(ordered), values.shape[-1] - 1)
    has_gaps = np.isnan(ordered[:, -1])
    last[has_gaps] = np.maximum(last[has_gaps] - np.isnan(ordered[has_gaps]).sum(axis=1), 0)
    rows = np.arange(len(ordered))
    results = []
    for fraction in fractions:
        below, above = (ordered[rows, way(fraction * last).astype(int)].astype(float) for way in (np.floor, np.ceil))
        results.append((below + (above - below) * (fraction * last % 1)).reshape(values.shape[:-1]))
    return results


def median_in_place(values: np.ndarray) -> float:
    """Return ``np.nanmedian`` of one long row, and reorder the row."""
    count = len(values) - np.count_nonzero(np.isnan(values))
    if count == 0:
        return np.nan
    values.partition(count // 2)  # NaN is sorted last.
    return (float(values[: (count + 1) // 2].max()) + float(values[count // 2])) / 2
