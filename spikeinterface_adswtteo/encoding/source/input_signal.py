"""The signal that an encoder reads, whether it comes from a Recording, a Sorting or an array of trials."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.checks import check_number
from ..._core.compiling import as_kernel_input, float_dtype
from ..._core.wording import option
from ..._signal.parallel import resolve_job_kwargs
from ..._signal.sampling import segment_lengths
from ..._sortings import as_sorting
from ..rates import FiringRatesRecording, firing_rates
from .artefacts import range_without_artefacts
from .blocks import Block, map_blocks, read_block, split_into_blocks
from .excerpts import EXCERPT_LENGTH, NUM_EXCERPTS, place_excerpts
from .overview import Overview
from .trials import is_trials, recording_of_trials
from .value_range import check_value_range, span_of, window_extremes, window_size

_RATE_OPTIONS = ("bin_ms", "smoothing_ms", "duration_s")
_MAX_OUTPUT_SAMPLES = 2**46  # Up to here, float64 places a spike within a small fraction of a sample.
_ALL = slice(None)


class OutputGrid(NamedTuple):
    """The samples on which the spikes lie."""

    frequency: float  # The output rate in Hz.
    ratio: float  # Output samples per signal sample.
    lengths: list[int]  # Output samples in each segment.


class Source:
    """The signal to encode, with its range of values.

    Attributes
    ----------
    original : BaseRecording or BaseSorting
        What the user gave. An array of trials has been wrapped in a Recording.
    recording : BaseRecording
        The signal. For a Sorting it holds the firing rates, and one signal sample is one bin.
    lengths, original_lengths : list of int
        The length of each segment, in signal samples and in samples of `original`.
    samples_per_bin : int
        The samples of `original` in one signal sample: 1 unless it is a Sorting.
    bounds : array of shape (channels, 2)
        The values that are scaled to 0 and 1. It is empty until it is given or found.
    extremes : array of shape (channels, 2)
        The minimum and maximum of all that has been read.
    """

    def __init__(
        self,
        source: Any,
        *,
        source_frequency: float | None,
        value_range: Any,
        rate_kwargs: dict[str, Any] | None,
        job_kwargs: dict[str, Any] | None,
    ) -> None:
        self.job_kwargs = resolve_job_kwargs(job_kwargs)
        self.is_trials = is_trials(source)
        self.original = recording_of_trials(source, source_frequency) if self.is_trials else as_sorting(source)
        self.recording = _signal_of(self.original, rate_kwargs)
        if source_frequency is not None and not self.is_trials:
            raise ValueError(
                f"{option('source_frequency')} applies to an array of trials. This source has its own sampling rate, "
                "so leave it out."
            )
        self.is_sorting = isinstance(self.original, BaseSorting)
        # The bursts and the drift of firing rates are part of the signal, so they are neither clipped nor reported.
        self.is_firing_rates = isinstance(self.recording, FiringRatesRecording)
        self.noun = "unit" if self.is_sorting else "channel"
        self.ids, self.frequency = self.recording.channel_ids, self.recording.sampling_frequency
        self.lengths = segment_lengths(self.recording)
        self.num_values = sum(self.lengths) * len(self.ids)
        if not self.num_values:
            raise ValueError(f"The source is empty: it has {len(self.ids)} channels and {sum(self.lengths)} samples.")
        if self.recording.get_dtype().kind not in "buif":
            raise ValueError(f"The traces must be real numbers, got {self.recording.get_dtype()}.")
        self.samples_per_bin: int = self.recording.bin_samples if self.is_sorting else 1
        self.original_lengths: list[int] = self.recording.num_sorting_samples if self.is_sorting else self.lengths
        self.is_range_given = value_range is not None
        self.bounds = check_value_range(value_range, len(self.ids)) if self.is_range_given else np.empty((0, 2))
        self.extremes = np.tile([np.inf, -np.inf], (len(self.ids), 1))
        self._dtype = float_dtype(self.recording.get_dtype())
        self.overview = Overview(self.lengths, len(self.ids), self.frequency, self._dtype)

    @property
    def has_range(self) -> np.ndarray:
        """Whether the bounds of each channel differ. Those of a constant channel do not."""
        return self.bounds[:, 1] > self.bounds[:, 0]

    def output_grid(self, sampling_frequency: float | None) -> OutputGrid:
        """Return the grid of spikes at this sampling rate, which by default is that of the source."""
        source_hz = output_hz = float(self.original.sampling_frequency)
        if sampling_frequency is not None:
            output_hz = check_number(option("sampling_frequency"), sampling_frequency, above=0)
        factor = output_hz / source_hz
        if max(self.original_lengths) * factor > _MAX_OUTPUT_SAMPLES:
            raise ValueError(
                f"{option('sampling_frequency', output_hz)} gives too many samples for a source this long. Lower it."
            )
        converted = {length: math.ceil(round(length * factor, 6)) for length in set(self.original_lengths)}
        lengths = [converted[length] for length in self.original_lengths]
        return OutputGrid(output_hz, self.samples_per_bin * factor, lengths)

    def find_range(self) -> None:
        """Unless `bounds` were given, read the whole signal and set them to its range without rare artefacts."""
        if self.is_range_given:
            return
        num_channels = len(self.ids)
        window = window_size(sum(self.lengths), num_channels, self.frequency)
        first_windows = np.cumsum([0, *(-(-length // window) for length in self.lengths)])
        minima = np.full((first_windows[-1], num_channels), np.inf, dtype=self._dtype)
        maxima = -minima
        for block, extremes in self._map(partial(_read_extremes, window=window), "find value range"):
            self._check_and_keep_extremes(block, extremes)
            # Reorder (2, windows, segments * channels) to (2, segments * windows, channels).
            by_segment = extremes.reshape(2, -1, len(block.segments), num_channels).swapaxes(1, 2)
            lows, highs = by_segment.reshape(2, -1, num_channels)
            first = first_windows[block.segments.start] + block.start // window
            rows = slice(first, first + len(lows))
            # A window that straddles two blocks is updated by both.
            np.minimum(minima[rows], lows, out=minima[rows])
            np.maximum(maxima[rows], highs, out=maxima[rows])
        if self.is_firing_rates:
            self.bounds = self.extremes
        else:
            self.bounds = range_without_artefacts(minima, maxima, window / self.frequency)

    def estimate_range(self) -> None:
        """Unless `bounds` were given, set them from the excerpts alone. Other channels count as constant."""
        if not self.is_range_given:
            excerpts, channels = self.excerpts()
            self.bounds = np.zeros((len(self.ids), 2))
            for channel in set(channels):
                self.bounds[channel] = excerpts[:, channels == channel].min(), excerpts[:, channels == channel].max()

    def scale(self, values: np.ndarray, channels: np.ndarray | slice = _ALL) -> np.ndarray:
        """Map `bounds` to [0, 1], without clipping. The last axis of ``values`` holds ``channels``."""
        low, high = self.bounds[channels].T
        scaled = values - low
        scaled /= span_of(low, high)
        return scaled

    def read(self, job_name: str) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield each block in order, with its values of shape (samples, segments * channels)."""
        for block, traces in self._map(read_block, job_name):
            values = as_kernel_input(traces)  # An array from a worker process is no longer read-only.
            if self.is_range_given:  # Otherwise `find_range` has checked the values.
                self._check_and_keep_extremes(block, window_extremes(values, 0, len(values)))
            self.overview.collect(block, values)
            yield block, values

    def scaled_overview(self) -> np.ndarray:
        """Return the values of `overview` as they were encoded: scaled and clipped, if there are `bounds`."""
        if not len(self.bounds):
            return self.overview.values.astype(np.float64)
        scaled = self.scale(self.overview.values)
        return np.clip(scaled, 0, 1, out=scaled)

    def excerpts(
        self, is_wanted: np.ndarray | None = None, size: int = EXCERPT_LENGTH, limit: int = NUM_EXCERPTS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return excerpts of the wanted channels with shape (samples, excerpts), and the channel index of each."""
        wanted = np.flatnonzero(is_wanted) if is_wanted is not None and is_wanted.any() else np.arange(len(self.ids))
        size = min(size, max(self.lengths))
        chunks, channel_of_column = zip(*place_excerpts(self.lengths, wanted, size, limit), strict=True)
        excerpts, channels = np.empty((size, len(chunks))), np.array(channel_of_column)
        for chunk in dict.fromkeys(chunks):
            # HDF5 reads channels in increasing order only.
            columns = [column for column in np.argsort(channels) if chunks[column] == chunk]
            excerpts[:, columns] = self.recording.get_traces(*chunk, channel_ids=self.ids[channels[columns]])
            if not np.isfinite(excerpts[:, columns]).all():
                segment_index, start, stop = chunk
                self._refuse_non_finite(Block(range(segment_index, segment_index + 1), start, stop))
        return excerpts, channels

    def estimate_scaled_mean(self) -> float:
        """Estimate the mean of the signal after scaling to [0, 1], from the excerpts."""
        self.estimate_range()
        return float(np.clip(self.scale(*self.excerpts()), 0, 1).mean())

    def describe_position(self, block: Block, column: int, sample_index: int) -> str:
        """Name the channel and the time of a column of ``block`` at a signal sample, for a message."""
        segment_index, channel = block.segments[column // len(self.ids)], column % len(self.ids)
        time_s = float(self.recording.sample_index_to_time(sample_index, segment_index=segment_index))
        segment = f" of {'trial' if self.is_trials else 'segment'} {segment_index}" if len(self.lengths) > 1 else ""
        original_sample = sample_index * self.samples_per_bin
        return f"{self.noun} {self.ids[channel]} at {round(time_s, 6)} s (sample {original_sample}{segment})"

    def _map(self, function: Any, job_name: str) -> Iterator[tuple[Block, np.ndarray]]:
        blocks = split_into_blocks(self.recording, self.original_lengths)
        return map_blocks(function, self.recording, blocks, job_kwargs=self.job_kwargs, job_name=job_name)

    def _check_and_keep_extremes(self, block: Block, extremes: np.ndarray) -> None:
        if not np.isfinite(extremes).all():
            self._refuse_non_finite(block)
        minima, maxima = extremes.reshape(2, -1, len(self.ids))
        np.minimum(self.extremes[:, 0], minima.min(axis=0), out=self.extremes[:, 0])
        np.maximum(self.extremes[:, 1], maxima.max(axis=0), out=self.extremes[:, 1])

    def _refuse_non_finite(self, block: Block) -> None:
        values = read_block(self.recording, block)
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The signal is {'NaN' if np.isnan(values[row, column]) else 'infinite'} on "
            f"{self.describe_position(block, column, block.start + row)}. "
            "Fill in those samples, or leave out that channel or that stretch."
        )


def _signal_of(source: Any, rate_kwargs: dict[str, Any] | None) -> BaseRecording:
    if isinstance(source, BaseSorting):
        if unknown := [key for key in rate_kwargs or {} if key not in _RATE_OPTIONS]:
            raise ValueError(f"rate_kwargs has no {unknown[0]!r}. It takes {', '.join(_RATE_OPTIONS)}.")
        return firing_rates(source, **(rate_kwargs or {}))
    if not isinstance(source, BaseRecording):
        raise TypeError(
            "source must be a Recording, a Sorting, or an array of shape (trials, samples, channels), "
            f"got {type(source).__name__}."
        )
    if rate_kwargs:
        raise ValueError("rate_kwargs applies to a Sorting, but the source holds traces. Leave it out.")
    return source


def _read_extremes(recording: BaseRecording, block: Block, window: int) -> np.ndarray:
    return window_extremes(read_block(recording, block), block.start, window)
