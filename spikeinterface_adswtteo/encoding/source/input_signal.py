"""What an encoder is given: a Recording or a Sorting as one signal, with its clock and its range."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ..._core.arrays import as_kernel_input
from ..._core.units import list_ids
from ..._signal.sampling import Chunk, segment_lengths
from ..rates import firing_rates
from .chunks import map_chunks, read_values, resolve_job_kwargs
from .excerpts import EXCERPT_STEPS, place_excerpts
from .value_range import check_value_range, range_of, span_of

_RATE_OPTIONS = ("bin_ms", "smoothing_ms", "duration_s")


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
        self.given_range = None if value_range is None else check_value_range(value_range, len(self.ids))

    def find_range(self) -> np.ndarray:
        """Return (low, high) for each channel: the given range, or else that of all the data."""
        if self.given_range is not None:
            return self.given_range
        found = np.tile([np.inf, -np.inf], (len(self.ids), 1))
        for chunk, chunk_range in map_chunks(_read_range, self.recording, self.job_kwargs, "find value range"):
            self._widen(found, chunk, chunk_range)
        return found

    def read(self, job_name: str) -> Iterator[tuple[Chunk, np.ndarray]]:
        """Yield the chunks in order. With a given range this is the only pass, so it checks the values too."""
        found = np.tile([np.inf, -np.inf], (len(self.ids), 1))
        for chunk, traces in map_chunks(read_values, self.recording, self.job_kwargs, job_name):
            values = as_kernel_input(traces)
            if self.given_range is not None:
                self._widen(found, chunk, range_of(values))
            yield chunk, values
        if self.given_range is not None:
            low, high = self.given_range.T
            slack = 1e-6 * (high - low)  # the rounding of float32 data
            if (outside := (found[:, 0] < low - slack) | (found[:, 1] > high + slack)).any():
                warnings.warn(
                    f"Values outside value_range were clipped on {self.noun} {list_ids(self.ids[outside])}, which "
                    f"span {found[outside, 0].min():g} to {found[outside, 1].max():g}. Widen value_range to keep them.",
                    stacklevel=4,
                )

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
        excerpts, channels = self.excerpts()
        if self.given_range is None:
            own = [excerpts[:, channels == channel] for channel in channels]
            low, high = np.array([(values.min(), values.max()) for values in own]).T
        else:
            low, high = self.given_range[channels].T
        return float(np.clip((excerpts - low) / span_of(low, high), 0, 1).mean())

    def describe_place(self, channel_index: int, segment_index: int, step: int) -> str:
        """Name a channel and a time in a message."""
        time_s = float(self.recording.sample_index_to_time(step, segment_index=segment_index))
        segment = f" of segment {segment_index}" if len(self.num_steps) > 1 else ""
        sample_index = step * self.samples_per_step
        return f"{self.noun} {self.ids[channel_index]} at {round(time_s, 6)} s (sample {sample_index}{segment})"

    def _widen(self, found: np.ndarray, chunk: Chunk, chunk_range: np.ndarray) -> None:
        if not np.isfinite(chunk_range).all():
            self._refuse_non_finite(chunk)
        np.minimum(found[:, 0], chunk_range[0], out=found[:, 0])
        np.maximum(found[:, 1], chunk_range[1], out=found[:, 1])

    def _refuse_non_finite(self, chunk: Chunk) -> None:
        values = read_values(self.recording, chunk)
        row, channel = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The signal is {'NaN' if np.isnan(values[row, channel]) else 'infinite'} on "
            f"{self.describe_place(channel, chunk.segment_index, chunk.start + row)}. "
            "Fill those samples, or leave that channel or that stretch out."
        )


def _read_range(recording: BaseRecording, chunk: Chunk) -> np.ndarray:
    return range_of(read_values(recording, chunk))
