"""A fixed, evenly spread sample of a Recording, and the survey of its channels."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._compat import trace_to_source
from .._core.checks import check_real_dtype
from .diagnosis import MAX_NOISE_RATIO
from .noise import Survey, survey_traces

GOLDEN_STEP = 0.6180339887  # Its multiples, modulo 1, spread evenly over 0 to 1 however many are taken.
MAX_SURVEY_VALUES = 1 << 24
_MAX_SURVEY_SAMPLES = 1 << 21
_WIDEST_SURVEY = 1024  # channels. A recording with more still gets as many samples on each.
_ALL = slice(None)
_SHORT_SAMPLE_SECONDS = 0.042  # This holds four of the blocks in which slow waves are measured.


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


def survey_recording(
    recording: BaseRecording, given_levels: np.ndarray | None = None, max_values: int = MAX_SURVEY_VALUES
) -> Survey:
    """Survey the channels. With noise levels given, a short sample is enough for those that look as expected."""
    num_channels = recording.get_num_channels()
    num_samples = min(max_values // min(num_channels, _WIDEST_SURVEY), _MAX_SURVEY_SAMPLES)
    chunks = spread_chunks(recording, num_samples, num_chunks=min(num_samples // 1024, 32))
    if given_levels is None or sum(segment_lengths(recording)) * num_channels <= _MAX_SURVEY_SAMPLES:
        return _survey(recording, chunks)

    size = max(round(_SHORT_SAMPLE_SECONDS * recording.sampling_frequency), 1024, (1 << 16) // num_channels)
    survey = _survey(recording, spread_chunks(recording, size, num_chunks=4))
    levels = survey.noise_levels
    is_level_close = (levels < MAX_NOISE_RATIO * given_levels) & (given_levels < MAX_NOISE_RATIO * levels)
    unexpected = np.flatnonzero(~is_level_close | (survey.offsets != 0) | survey.is_wide_band)
    if len(unexpected):
        closer = _survey(recording, chunks, unexpected)
        for name, values in vars(closer).items():
            if not name.startswith("part_"):  # The parts of the two surveys lie at different times.
                getattr(survey, name)[unexpected] = values
    return survey


def _survey(recording: BaseRecording, chunks: list[Chunk], channels: np.ndarray | slice = _ALL) -> Survey:
    ends = np.cumsum([0, *(chunk.stop - chunk.start for chunk in chunks)])
    sample = np.empty((ends[-1], len(recording.channel_ids[channels])), dtype=recording.get_dtype())
    for chunk, start, stop in zip(chunks, ends, ends[1:], strict=False):
        sample[start:stop] = read_chunk(recording, chunk)[:, channels]
    survey = survey_traces(sample, recording.sampling_frequency)
    num_parts = survey.part_levels.shape[1]
    middles = (2 * np.arange(num_parts) + 1) * len(sample) // max(2 * num_parts, 1)
    numbers = np.searchsorted(ends, middles, side="right") - 1
    places = np.array(chunks, dtype=np.int64).reshape(-1, 3)[numbers, :2]
    places[:, 1] += middles - ends[numbers]
    return replace(survey, part_places=places)
