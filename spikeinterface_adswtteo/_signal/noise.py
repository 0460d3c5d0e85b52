"""Estimating each channel's offset and noise level from a sample of the traces."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .artefacts import remove_artefacts
from .sampling import Chunk, median_in_place, ms_to_samples, read_chunk, row_quantiles, segment_lengths, spread_chunks

MAD_PER_STD = 0.67449  # This is the median absolute deviation of Gaussian noise with a standard deviation of 1.
MAX_NOISE_RATIO = 2.0  # Given levels may be this far off. A common gain, 2.34 uV per count, is just above it.
MAX_SURVEY_VALUES = 1 << 24
_MAX_SURVEY_SAMPLES = 1 << 21
_WIDEST_SURVEY = 1024  # channels. A recording with more still gets as many samples on each.
_ALL = slice(None)
_SHORT_SAMPLE_SECONDS = 0.042  # This holds four of the blocks in which slow waves are measured.
_SLOW_BLOCK_MS = 10.0  # Means over this long keep the frequencies below about 50 Hz.
_MAX_SLOW_SHARE = 0.4  # of the noise level. White noise at 10 kHz has 0.1, and band-passed noise far less.
_MIN_NONZERO_SHARE = 0.1  # Noise of 0.3 counts has this many samples that are not zero. Fewer are only blips.
_CENTRED_WITHIN = 0.25  # noise levels. A smaller offset is ignored.
_CENTRE_SAMPLES = 4096  # This many are enough to tell whether a channel has an offset.
_TRANSPOSED_ROWS = 2048  # This many are transposed at a time, so that they stay in the cache.
_VALUES_PER_GROUP = 1 << 20  # Channels are surveyed in groups of about this size, to bound the memory.
_MAX_PARTS, _MIN_PART_BLOCKS = 32, 16  # The noise is also measured in this many parts, each to about 5%.


class Baseline(NamedTuple):
    """Each channel's offset and noise level in raw units. A channel whose level is 0 is flat, and has no peaks."""

    offsets: np.ndarray
    noise_levels: np.ndarray

    def scales(self) -> np.ndarray:
        """Return the factors that turn raw units into noise levels, and a flat channel into zeros."""
        return 1 / self.thresholds(1.0)

    def thresholds(self, detect_threshold: float) -> np.ndarray:
        return np.where(self.noise_levels > 0, detect_threshold * self.noise_levels, np.inf)


@dataclass(frozen=True)
class Survey:
    """The statistics of each channel in a sample of the traces."""

    offsets: np.ndarray
    noise_levels: np.ndarray
    is_not_finite: np.ndarray
    is_wide_band: np.ndarray
    second_differences: np.ndarray  # Each is the usual absolute value of the trace's second difference.
    part_levels: np.ndarray  # (channels, parts): the noise in equal parts of the sample, and NaN where it is flat
    part_places: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))  # (parts, 2): segment, sample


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


def survey_traces(traces: np.ndarray, sampling_frequency: float) -> Survey:
    """Survey traces shaped (samples, channels), leaving out blanks, loud epochs and samples that are not finite."""
    num_samples, num_channels = traces.shape
    if num_samples == 0:
        zeros, flags = np.zeros((3, num_channels)), np.zeros((2, num_channels), dtype=bool)
        return Survey(zeros[0], zeros[1], flags[0], flags[1], zeros[2], np.zeros((num_channels, 0)))
    group_size = max(_VALUES_PER_GROUP // num_samples, 1 if num_channels < 64 else 16)
    groups = [
        _survey_channels(traces[:, first : first + group_size], sampling_frequency)
        for first in range(0, num_channels, group_size)
    ]
    offsets, noise_levels, is_not_finite, is_wide_band, second_differences, part_shares = map(
        np.concatenate, zip(*groups, strict=True)
    )
    # A filter turns a constant into rounding errors. Only a comparison with the other channels tells those from noise.
    noise_levels[noise_levels < 1e-8 * np.quantile(noise_levels, 0.75)] = 0.0
    is_wide_band &= noise_levels > 0
    return Survey(
        offsets, noise_levels, is_not_finite, is_wide_band, second_differences, part_shares * noise_levels[:, None]
    )


def _survey_channels(traces: np.ndarray, sampling_frequency: float) -> tuple[Any, ...]:
    values = np.empty(traces.shape[::-1], dtype=np.result_type(traces.dtype, np.float32))
    for start in range(0, len(traces), _TRANSPOSED_ROWS):
        values[:, start : start + _TRANSPOSED_ROWS] = traces[start : start + _TRANSPOSED_ROWS].copy().T
    is_finite = np.isfinite(values)
    is_not_finite = ~is_finite.all(axis=1)
    if is_not_finite.any():
        values[~is_finite] = np.nan
    (resting_value,) = row_quantiles(values[:, :: max(values.shape[1] // 64, 1)], 0.5)
    blocks = remove_artefacts(values, sampling_frequency)

    offsets, noise_levels = _measure_offsets_and_noise(values, is_integer=traces.dtype.kind in "iu")
    is_empty = np.isnan(noise_levels)
    offsets[is_empty] = np.nan_to_num(resting_value[is_empty]).round(0 if traces.dtype.kind in "iu" else 20)
    noise_levels[is_empty | blocks.has_only_blips] = 0.0

    size = max(ms_to_samples(_SLOW_BLOCK_MS, sampling_frequency), 32)
    slow = values[:, : values.shape[1] // size * size].reshape(len(values), -1, size).mean(axis=2, dtype=np.float64)
    is_wide_band = np.zeros(len(values), dtype=bool)
    if slow.shape[1] >= 4:
        is_wide_band = (
            row_quantiles(np.abs(slow - offsets[:, None]), 0.5)[0] > _MAX_SLOW_SHARE * MAD_PER_STD * noise_levels
        )
    return offsets, noise_levels, is_not_finite, is_wide_band, blocks.second_differences, _follow_noise(blocks.ranges)


def _follow_noise(ranges: np.ndarray) -> np.ndarray:
    """Return the noise of each part as a multiple of the usual level, from the quieter blocks without spikes."""
    num_parts = min(max(ranges.shape[1] // _MIN_PART_BLOCKS, 1), _MAX_PARTS)
    parts = ranges[:, : ranges.shape[1] // num_parts * num_parts].reshape(len(ranges), num_parts, -1)
    quiet_ranges = np.where(np.isnan(parts).mean(axis=2) < 0.5, row_quantiles(parts, 0.25)[0], np.nan)
    return quiet_ranges / row_quantiles(quiet_ranges, 0.5)[0][:, None]


def _measure_offsets_and_noise(values: np.ndarray, is_integer: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's offset, and the published noise level ``median(|x - offset|) / 0.67449``."""
    lower, median, upper = row_quantiles(values[:, :: values.shape[1] // _CENTRE_SAMPLES | 1], 0.25, 0.5, 0.75)
    tolerance = _CENTRED_WITHIN * (upper - lower) / (2 * MAD_PER_STD)
    # A trace without a clear offset is taken as it is, as in the publication.
    offsets = np.zeros(len(values))
    for channel in np.flatnonzero(np.abs(median) > tolerance):
        offsets[channel] = _find_offset(values[channel], median[channel], tolerance[channel], is_integer)
    sizes = np.abs(values - offsets[:, None].astype(values.dtype) if offsets.any() else values)
    noise_levels = np.array([median_in_place(row) for row in sizes]) / MAD_PER_STD
    # Noise of under one count rounds most samples to zero, and with them the median. The root mean square still works.
    for channel in np.flatnonzero(noise_levels == 0):
        measured = sizes[channel, ~np.isnan(sizes[channel])]
        if np.count_nonzero(measured) > _MIN_NONZERO_SHARE * len(measured):
            noise_levels[channel] = np.sqrt(np.mean(np.square(measured, dtype=np.float64)))
    return offsets, noise_levels


def _find_offset(values: np.ndarray, median: float, tolerance: float, is_integer: bool) -> float:
    # Spikes shift the median but not the mean of a band-passed trace, and artefacts shift the mean but not the median.
    mean = float(np.nanmean(values, dtype=np.float64))
    mid_scale = 2.0 ** round(np.log2(abs(median)))  # Unsigned converters put zero at such a power of two.
    for usual_zero in (0.0, mid_scale if mid_scale >= 128 else 0.0):
        if min(abs(mean - usual_zero), abs(median - usual_zero)) <= tolerance:
            return usual_zero
    zero = mean if abs(mean - median) <= tolerance else median
    return round(zero) if is_integer else zero
