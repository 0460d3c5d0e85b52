"""What an encoder is given: a Recording or a Sorting as one signal, with its clock and its range."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._core.arrays import as_kernel_input
from .._core.units import list_ids
from .._signal.sampling import Chunk
from .blocks import map_blocks, read_block
from .bsa.arrays import as_real_array
from .rates import firing_rates
from .signal_kernels import widen_range

MAX_SPIKES = 500_000_000  # 12 GB as SpikeInterface's spike vector
EXCERPT_SAMPLES = 2048
_MAX_EXCERPTS = 16
_RATE_OPTIONS = ("bin_ms", "smoothing_ms", "duration_s")


class Source:
    """The signal to encode. A step is one sample of `recording`: for a Sorting, one bin of its firing rates."""

    def __init__(
        self, source: BaseRecording | BaseSorting, value_range: Any, rate_kwargs: dict[str, Any] | None
    ) -> None:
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
        self.num_steps = [int(self.recording.get_num_samples(index)) for index in range(source.get_num_segments())]
        if not (len(self.ids) and sum(self.num_steps)):
            raise ValueError(f"The source is empty: it has {len(self.ids)} channels and {sum(self.num_steps)} samples.")
        if self.recording.get_dtype().kind not in "buif":
            raise ValueError(f"The traces must be real numbers, got {self.recording.get_dtype()}.")
        # The source's own clock, which for a Sorting is finer than the steps.
        self.samples_per_step: int = self.recording.bin_samples if self.is_sorting else 1
        self.num_samples: list[int] = self.recording.num_sorting_samples if self.is_sorting else self.num_steps
        self.given_range = None if value_range is None else _check_value_range(value_range, len(self.ids))

    def find_range(self, job_kwargs: dict[str, Any]) -> np.ndarray:
        """Return (low, high) for each channel: the given range, or else that of all the data."""
        if self.given_range is not None:
            return self.given_range
        found = np.tile([np.inf, -np.inf], (len(self.ids), 1))
        for block, block_range in map_blocks(_read_range, self.recording, job_kwargs, "find value range"):
            self._widen(found, block, block_range)
        return found

    def read(self, job_kwargs: dict[str, Any], job_name: str) -> Iterator[tuple[Chunk, np.ndarray]]:
        """Yield the blocks in order. With a given range this is the only pass, so it checks the values too."""
        found = np.tile([np.inf, -np.inf], (len(self.ids), 1))
        for block, traces in map_blocks(read_block, self.recording, job_kwargs, job_name):
            values = as_kernel_input(traces)
            if self.given_range is not None:
                self._widen(found, block, _range_of(values))
            yield block, values
        if self.given_range is not None:
            low, high = self.given_range.T
            slack = 1e-6 * (high - low)  # the rounding of float32 data
            if (outside := (found[:, 0] < low - slack) | (found[:, 1] > high + slack)).any():
                warnings.warn(
                    f"Values outside value_range were clipped on {self.noun} {list_ids(self.ids[outside])}, which "
                    f"span {found[outside, 0].min():g} to {found[outside, 1].max():g}. Widen value_range to keep them.",
                    stacklevel=4,
                )

    def excerpts(self, wanted: np.ndarray | None = None, size: int = EXCERPT_SAMPLES) -> tuple[np.ndarray, np.ndarray]:
        """Return a bounded sample, spread over time and the ``wanted`` channels, and the channel of each column."""
        channels = np.flatnonzero(wanted) if wanted is not None and wanted.any() else np.arange(len(self.ids))
        channels = channels[_spread(len(channels), _MAX_EXCERPTS)]
        size = min(size, max(self.num_steps))
        counts = np.array([math.ceil(length / size) if length >= size else 0 for length in self.num_steps])
        times = _spread(int(counts.sum()), _MAX_EXCERPTS)
        num_pieces = min(_MAX_EXCERPTS, len(channels) * len(times))
        piece_channels = channels[np.arange(num_pieces) % len(channels)]
        piece_times = times[np.arange(num_pieces) * len(times) // num_pieces]
        pieces = np.empty((size, num_pieces))
        for time in times:
            segment_index = int(np.searchsorted(np.cumsum(counts), time, side="right"))
            start = int(min((time - counts[:segment_index].sum()) * size, self.num_steps[segment_index] - size))
            columns = np.flatnonzero(piece_times == time)
            columns = columns[np.argsort(piece_channels[columns])]  # HDF5 reads channels in rising order only
            pieces[:, columns] = self.recording.get_traces(
                segment_index, start, start + size, channel_ids=self.ids[piece_channels[columns]]
            )
            if not np.isfinite(pieces[:, columns]).all():
                self._refuse_non_finite(Chunk(segment_index, start, start + size))
        return pieces, piece_channels

    def estimate_mean_level(self) -> float:
        """Estimate the mean of the signal once it is scaled to [0, 1], without reading it all."""
        pieces, channels = self.excerpts()
        if self.given_range is None:
            own = [pieces[:, channels == channel] for channel in channels]
            low, high = np.array([(piece.min(), piece.max()) for piece in own]).T
        else:
            low, high = self.given_range[channels].T
        return float(np.clip((pieces - low) / span_of(low, high), 0, 1).mean())

    def describe_place(self, channel_index: int, segment_index: int, step: int) -> str:
        """Name a channel and a time in a message."""
        time_s = float(self.recording.sample_index_to_time(step, segment_index=segment_index))
        segment = f" of segment {segment_index}" if len(self.num_steps) > 1 else ""
        sample_index = step * self.samples_per_step
        return f"{self.noun} {self.ids[channel_index]} at {round(time_s, 6)} s (sample {sample_index}{segment})"

    def _widen(self, found: np.ndarray, block: Chunk, block_range: np.ndarray) -> None:
        if not np.isfinite(block_range).all():
            self._refuse_non_finite(block)
        np.minimum(found[:, 0], block_range[0], out=found[:, 0])
        np.maximum(found[:, 1], block_range[1], out=found[:, 1])

    def _refuse_non_finite(self, block: Chunk) -> None:
        values = read_block(self.recording, block)
        row, channel = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"The signal is {'NaN' if np.isnan(values[row, channel]) else 'infinite'} on "
            f"{self.describe_place(channel, block.segment_index, block.start + row)}. "
            "Fill those samples, or leave that channel or that stretch out."
        )


def span_of(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The divisor that scales a range to [0, 1]. A constant channel becomes 0."""
    return np.where(high > low, high - low, 1.0)


def check_num_spikes(estimate: float, max_spikes: float, remedy: str) -> None:
    """Refuse a result past the limit."""
    if estimate > max_spikes:
        about = f"{float(f'{estimate:.3g}'):,.0f}" if estimate < 1e15 else f"{estimate:.3g}"
        raise ValueError(
            f"This would give about {about} spikes, more than the limit of {max_spikes:,.0f}. "
            f"{remedy}, encode fewer channels or less time, or raise max_spikes."
        )


def _check_value_range(value_range: Any, num_channels: int) -> np.ndarray:
    bounds = as_real_array("value_range", value_range).astype(np.float64)
    if bounds.shape not in ((2,), (num_channels, 2)):
        raise ValueError(
            f"value_range must be (low, high), or one such pair for each of {num_channels} channels, "
            f"got shape {bounds.shape}."
        )
    # Equal bounds are allowed per channel, since that is the recorded range of a constant one.
    spans = np.diff(bounds)
    if not np.isfinite(bounds).all() or (spans < 0).any() or (bounds.ndim == 1 and spans[0] == 0):
        raise ValueError(f"value_range must be finite with low below high, got {value_range}.")
    return np.broadcast_to(bounds, (num_channels, 2)).copy()


def _spread(count: int, limit: int) -> np.ndarray:
    """Up to ``limit`` evenly spread indices below ``count``."""
    chosen = min(count, limit)
    return (2 * np.arange(chosen) + 1) * count // (2 * chosen)


def _range_of(values: np.ndarray) -> np.ndarray:
    bounds = np.empty((2, values.shape[1]), dtype=values.dtype)
    bounds[0], bounds[1] = np.inf, -np.inf
    widen_range(values, bounds[0], bounds[1])
    return bounds


def _read_range(recording: BaseRecording, block: Chunk) -> np.ndarray:
    return _range_of(read_block(recording, block))
