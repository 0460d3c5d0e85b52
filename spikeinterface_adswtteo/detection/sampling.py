"""A fixed, evenly spread sample of a Recording, and the survey of its channels."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .chunks import check_real_dtype
from .diagnosis import find_concerns
from .noise import Survey, survey_traces

_MAX_SURVEY_VALUES = 1 << 24
_MIN_SURVEY_SAMPLES, _MAX_SURVEY_SAMPLES = 1 << 14, 1 << 21
_GLANCE_SECONDS = 0.042  # four of the blocks in which slow waves show


class Stretch(NamedTuple):
    segment_index: int
    start: int
    stop: int


def check_recording(recording: BaseRecording) -> None:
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


def spread_stretches(recording: BaseRecording, num_samples: int, num_stretches: int) -> list[Stretch]:
    """Choose up to ``num_samples`` in all, evenly over the segments laid end to end: all of a short recording."""
    lengths = segment_lengths(recording)
    total = sum(lengths)
    if total <= num_samples:
        return [Stretch(index, 0, length) for index, length in enumerate(lengths) if length]
    size, stride = num_samples // num_stretches, total // num_stretches
    segment_starts = np.cumsum([0, *lengths]).tolist()
    stretches = []
    for number in range(num_stretches):
        # Golden-ratio steps keep the stretches from locking on to a periodic stimulus.
        start = number * stride + int((0.5 + 0.6180339887 * number) % 1 * (stride - size))
        for index, length in enumerate(lengths):
            first, stop = max(start - segment_starts[index], 0), min(start + size - segment_starts[index], length)
            if first < stop:
                stretches.append(Stretch(index, first, stop))
    return stretches


def read_stretch(recording: BaseRecording, stretch: Stretch) -> np.ndarray:
    return recording.get_traces(segment_index=stretch.segment_index, start_frame=stretch.start, end_frame=stretch.stop)


def survey_recording(recording: BaseRecording, given_levels: np.ndarray | None = None) -> Survey:
    """Survey the channels. With noise levels given, a glance is enough unless it shows something unusual."""
    num_channels = recording.get_num_channels()
    if given_levels is not None and not np.isnan(given_levels).any():
        is_small = sum(segment_lengths(recording)) * num_channels <= _MAX_SURVEY_SAMPLES
        size = max(round(_GLANCE_SECONDS * recording.sampling_frequency), 1024, (1 << 16) // num_channels)
        glance = None if is_small else _survey(recording, size, num_stretches=4)
        if glance and not glance.offsets.any() and not find_concerns(glance, given_levels, recording.channel_ids):
            return glance
    num_samples = min(max(_MAX_SURVEY_VALUES // num_channels, _MIN_SURVEY_SAMPLES), _MAX_SURVEY_SAMPLES)
    return _survey(recording, num_samples, num_stretches=min(num_samples // 1024, 32))


def _survey(recording: BaseRecording, num_samples: int, num_stretches: int) -> Survey:
    stretches = spread_stretches(recording, num_samples, num_stretches)
    ends = np.cumsum([0, *(stretch.stop - stretch.start for stretch in stretches)])
    sample = np.empty((ends[-1], recording.get_num_channels()), dtype=recording.get_dtype())
    for stretch, start, stop in zip(stretches, ends, ends[1:], strict=False):
        sample[start:stop] = read_stretch(recording, stretch)
    return survey_traces(sample, recording.sampling_frequency)
