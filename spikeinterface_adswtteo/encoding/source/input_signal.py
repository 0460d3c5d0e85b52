"""What an encoder is given: a Recording or a Sorting as one signal, with its clock and its range."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.arrays import as_kernel_input, float_dtype
from ..._core.checks import check_number
from ..._signal.sampling import Chunk, segment_lengths
from ..rates import FiringRatesRecording, firing_rates
from .artefacts import range_without_artefacts
from .chunks import map_chunks, read_values, resolve_job_kwargs
from .excerpts import EXCERPT_STEPS, place_excerpts
from .overview import Overview
from .value_range import check_value_range, span_of, window_extremes, window_size

_RATE_OPTIONS = ("bin_ms", "smoothing_ms", "duration_s")
_MAX_OUTPUT_SAMPLES = 2**46  # float64 then still places a spike within a small part of its sample
_ALL = slice(None)


class Clock(NamedTuple):
    """The clock of the spikes, how the signal's steps lie on it, and the length of each segment."""

    frequency: float
    samples_per_step: float
    num_samples: list[int]


class Source:
    """The signal to encode. A step is one sample of `recording`: for a Sorting, one bin of its firing rates."""

    def __init__(
        self,
        source: BaseRecording | BaseSorting,
        value_range: Any,
        rate_kwargs: dict[str, Any] | None,
        job_kwargs: dict[str, Any] | None,
    ) -> None:
        self.job_kwargs = resolve_job_kwargs(job_kwargs)
        self.original = source
        self.is_sorting = isinstance(source, BaseSorting)
        if self.is_sorting:
            if unknown := [key for key in rate_kwargs or {} if key not in _RATE_OPTIONS]:
                raise ValueError(f"rate_kwargs has no {unknown[0]!r}. It takes {', '.join(_RATE_OPTIONS)}.")
            self.recording = firing_rates(source, **(rate_kwargs or {}))
        elif not isinstance(source, BaseRecording):
            raise TypeError(
                f"source must be a Recording or a Sorting, got {type(source).__name__}. Wrap an array of shape "
                "(samples, channels) with spikeinterface.NumpyRecording(array, sampling_frequency)."
            )
        elif rate_kwargs:
            raise ValueError("rate_kwargs applies to a Sorting, but the source is a Recording.")
        else:
            self.recording = source
        self.is_rates = isinstance(self.recording, FiringRatesRecording)  # whose bursts and drift are all signal
        self.noun = "unit" if self.is_sorting else "channel"
        self.ids = self.recording.channel_ids
        self.num_steps = segment_lengths(self.recording)
        if not (len(self.ids) and sum(self.num_steps)):
            raise ValueError(f"The source is empty: it has {len(self.ids)} channels and {sum(self.num_steps)} samples.")
        if self.recording.get_dtype().kind not in "buif":
            raise ValueError(f"The traces must be real numbers, got {self.recording.get_dtype()}.")
        # The source's own clock, which for a Sorting is finer than the steps.
        self.samples_per_step: int = self.recording.bin_samples if self.is_sorting else 1
        self.num_samples: list[int] = self.recording.num_sorting_samples if self.is_sorting else self.num_steps
        self.is_range_given = value_range is not None
        # (low, high) for each channel: what the code spans, and what has been read so far.
        self.bounds = check_value_range(value_range, len(self.ids)) if self.is_range_given else np.empty((0, 2))
        self.extremes = np.tile([np.inf, -np.inf], (len(self.ids), 1))
        self._dtype = float_dtype(self.recording.get_dtype())
        self.overview = Overview(self.num_steps, len(self.ids), self.recording.sampling_frequency, self._dtype)

    def clock(self, sampling_frequency: float | None) -> Clock:
        """Lay the steps on the clock of the spikes, which by default is the source's."""
        own = float(self.original.sampling_frequency)
        frequency = (
            own if sampling_frequency is None else check_number("sampling_frequency", sampling_frequency, above=0)
        )
        ratio = frequency / own
        if max(self.num_samples) * ratio > _MAX_OUTPUT_SAMPLES:
            raise ValueError(f"sampling_frequency={frequency:g} is too fine for a source this long. Lower it.")
        num_samples = [math.ceil(round(length * ratio, 6)) for length in self.num_samples]
        return Clock(frequency, self.samples_per_step * ratio, num_samples)

    def find_range(self) -> None:
        """Set `bounds`, unless they were given, to the range of all the data but its rare artefacts."""
        if self.is_range_given:
            return
        frequency = self.recording.sampling_frequency
        window = window_size(sum(self.num_steps), len(self.ids), frequency)
        firsts = np.cumsum([0, *(-(-length // window) for length in self.num_steps)])
        lows = np.full((firsts[-1], len(self.ids)), np.inf, dtype=self._dtype)
        highs = -lows
        read = partial(_read_extremes, window=window)
        for chunk, extremes in map_chunks(read, self.recording, self.job_kwargs, "find value range"):
            self._note_extremes(chunk, extremes)
            rows = slice(firsts[chunk.segment_index] + chunk.start // window, None)
            for kept, new, widen in ((lows, extremes[0], np.minimum), (highs, extremes[1], np.maximum)):
                widen(kept[rows][: len(new)], new, out=kept[rows][: len(new)])
        self.bounds = self.extremes if self.is_rates else range_without_artefacts(lows, highs, window / frequency)

    def guess_range(self) -> None:
        """Set `bounds`, unless they were given, from the excerpts alone. Channels outside them count as constant."""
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

    def read(self, job_name: str) -> Iterator[tuple[Chunk, np.ndarray]]:
        """Yield the chunks in order. With a given range this is the only pass, so it checks the values too."""
        for chunk, traces in map_chunks(read_values, self.recording, self.job_kwargs, job_name):
            values = as_kernel_input(traces)
            if self.is_range_given:
                self._note_extremes(chunk, window_extremes(values, 0, len(values)))
            self.overview.take(chunk, values)
            yield chunk, values

    def scaled_overview(self) -> np.ndarray:
        """The values of `overview` as they were encoded: scaled and clipped, where there is a range."""
        if not len(self.bounds):
            return self.overview.values.astype(np.float64)
        scaled = self.scale(self.overview.values)
        return np.clip(scaled, 0, 1, out=scaled)

    def excerpts(self, wanted: np.ndarray | None = None, size: int = EXCERPT_STEPS) -> tuple[np.ndarray, np.ndarray]:
        """Return a bounded sample, spread over time and the ``wanted`` channels, and the channel of each column."""
        channels = np.flatnonzero(wanted) if wanted is not None and wanted.any() else np.arange(len(self.ids))
        size = min(size, max(self.num_steps))
        chunks, columns = zip(*place_excerpts(self.num_steps, channels, size), strict=True)
        excerpts, channels = np.empty((size, len(chunks))), np.array(columns)
        for chunk in dict.fromkeys(chunks):
            # HDF5 reads channels in rising order only.
            here = [column for column in np.argsort(channels) if chunks[column] == chunk]
            excerpts[:, here] = self.recording.get_traces(*chunk, channel_ids=self.ids[channels[here]])
            if not np.isfinite(excerpts[:, here]).all():
                self._refuse_non_finite(chunk)
        return excerpts, channels

    def estimate_mean_level(self) -> float:
        """Estimate the mean of the signal once it is scaled to [0, 1], without reading it all."""
        self.guess_range()
        return float(np.clip(self.scale(*self.excerpts()), 0, 1).mean())

    def describe_place(self, channel_index: int, segment_index: int, step: int) -> str:
        """Name a channel and a time in a message."""
        time_s = float(self.recording.sample_index_to_time(step, segment_index=segment_index))
        segment = f" of segment {segment_index}" if len(self.num_steps) > 1 else ""
        sample_index = step * self.samples_per_step
        return f"{self.noun} {self.ids[channel_index]} at {round(time_s, 6)} s (sample {sample_index}{segment})"

    def _note_extremes(self, chunk: Chunk, extremes: np.ndarray) -> None:
        if not np.isfinite(extremes).all():
            self._refuse_non_finite(chunk)
        np.minimum(self.extremes[:, 0], extremes[0].min(axis=0), out=self.extremes[:, 0])
        np.maximum(self.extremes[:, 1], extremes[1].max(axis=0), out=self.extremes[:, 1])

    def _refuse_non_finite(self, chunk: Chunk) -> None:
        values = read_values(self.recording, chunk)
        row, channel = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The signal is {'NaN' if np.isnan(values[row, channel]) else 'infinite'} on "
            f"{self.describe_place(channel, chunk.segment_index, chunk.start + row)}. "
            "Fill those samples, or leave that channel or that stretch out."
        )


def _read_extremes(recording: BaseRecording, chunk: Chunk, window: int) -> np.ndarray:
    return window_extremes(read_values(recording, chunk), chunk.start, window)
