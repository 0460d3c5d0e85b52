"""The signal that an encoder reads from a Recording, a Sorting or an array of trials, and the result's metadata."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording
from tqdm.auto import tqdm

from .._core.checks import check_integer, check_number
from .._core.compiling import as_kernel_input, float_dtype
from .._core.wording import EncodingWarning, list_ids, option
from .._signal.parallel import map_in_order, resolve_job_kwargs
from .._signal.sampling import Chunk, segment_lengths, spread_indices
from . import blocks, stored
from .blocks import EXCERPT_LENGTH, NUM_EXCERPTS, Block, Overview, read_block, spread_stretches
from .checks import as_real_array
from .rates import FiringRatesRecording, firing_rates, lookahead_ms
from .sorting import EncodedSorting
from .value_range import check_value_range, range_without_artefacts, span_of, window_extremes, window_size

_MAX_RATE_BINS = 200_000_000  # At the default width of a bin, this is 11 days.
_RATE_OPTIONS = ("bin_ms", "smoothing_ms", "causal", "duration_s")
_MAX_OUTPUT_SAMPLES = 2**46  # Up to here, float64 places a spike within a small fraction of a sample.

_NUM_TRIALS_CHECKED = 16
_SMOOTHER_RATIO = 4.0  # An axis is clearly the smoother one if its mean squared step is smaller by this factor.

# Shorter or fewer stretches cannot tell drift from a slow wave.
_MIN_STRETCH_S, _MIN_STRETCHES, _MIN_POINTS = 1.0, 4, 32
_MAX_FAST_SHARE = 0.1  # Drift is reported when it holds the other 90% of the variance.
_SMOOTH_DEGREE = 7  # A polynomial of this degree follows a stretch up to about 1 Hz.
_MIN_DETAIL_SHARE = 1e-7  # A smaller share of the variance is only rounding error.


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
    ordinary_range : array of shape (channels, 2)
        The scaled values outside which a sample is an artefact or is clipped.
    extremes : array of shape (channels, 2)
        The minimum and maximum of all that has been read.
    """

    def __init__(
        self,
        source: Any,
        source_frequency: float | None,
        time_axis: int | None,
        value_range: Any,
        rate_kwargs: dict[str, Any] | None,
        job_kwargs: dict[str, Any] | None,
    ) -> None:
        self.job_kwargs = resolve_job_kwargs(job_kwargs)
        self.is_trials = is_trials(source)
        self.original = recording_of_trials(source, source_frequency, time_axis) if self.is_trials else source
        self.recording = _signal_of(self.original, rate_kwargs)
        for name, value in (("source_frequency", source_frequency), ("time_axis", time_axis)):
            if value is not None and not self.is_trials:
                raise ValueError(f"{option(name)} applies to an array of trials. Leave it out for this source.")
        self.time_axis = 2 if time_axis in (2, -1) else 1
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
        self._peaks: dict[int, tuple[int, int]] = {}  # The segment and sample of a rare peak, by channel.
        self.ordinary_range = np.tile([0.0, 1.0], (len(self.ids), 1))
        self.extremes = np.tile([np.inf, -np.inf], (len(self.ids), 1))
        self.overview = Overview(self.lengths, len(self.ids), self.frequency, float_dtype(self.recording.get_dtype()))

    @property
    def has_range(self) -> np.ndarray:
        """Whether the bounds of each channel differ. Those of a constant channel do not."""
        return self.bounds[:, 1] > self.bounds[:, 0]

    def output_grid(self, sampling_frequency: float | None) -> OutputGrid:
        """Return the grid of spikes at this sampling rate, which by default is that of the source."""
        source_hz = output_hz = float(self.original.sampling_frequency)
        if sampling_frequency is not None:
            output_hz = check_number("sampling_frequency", sampling_frequency, above=0)
        factor = output_hz / source_hz
        if max(self.original_lengths) * factor > _MAX_OUTPUT_SAMPLES:
            raise ValueError(
                f"{option('sampling_frequency', output_hz)} gives too many samples for a source this long. Lower it."
            )
        converted = {length: math.ceil(round(length * factor, 6)) for length in set(self.original_lengths)}
        lengths = [converted[length] for length in self.original_lengths]
        return OutputGrid(output_hz, self.samples_per_bin * factor, lengths)

    def find_range(self, *, for_target: bool = False) -> None:
        """Unless `bounds` were given, read the whole signal and set them to its range without rare artefacts.

        A target SNR cannot be reached if the median channel is clipped, so its artefacts then stay in the range.
        """
        if self.is_range_given:
            return
        window, parts, is_still = window_size(sum(self.lengths), len(self.ids), self.frequency), [], True
        places: list[tuple[int, int]] = []  # The segment and the first sample of each window.
        for block, extremes in self._map(partial(_read_extremes, window=window), "find value range"):
            self._check_and_keep_extremes(block, extremes)
            is_still = is_still and bool((extremes == extremes[0, 0]).all())
            # Reorder (2, windows, segments * channels) to (2, segments * windows, channels).
            by_segment = extremes.reshape(2, -1, len(block.segments), len(self.ids)).swapaxes(1, 2)
            parts.append(by_segment.reshape(2, -1, len(self.ids)))
            places += product(block.segments, range(block.start, block.stop, window))

        def read(channel: int, index: int, reach: int) -> np.ndarray:
            segment_index, start = places[index]
            first, stop = max(start - reach * window, 0), min(start + (reach + 1) * window, self.lengths[segment_index])
            return self.recording.get_traces(segment_index, first, stop, self.ids[[channel]])[:, 0].astype(float)

        self.bounds = self.extremes
        if self.is_firing_rates:
            return
        if is_still:
            # The channels are the pixels of still images, whose information lies in how they differ from each other.
            self.bounds = np.tile([self.extremes.min(), self.extremes.max()], (len(self.ids), 1))
            return
        minima, maxima = np.concatenate(parts, axis=1)
        parts.clear()
        window_s = sum(self.lengths) / len(minima) / self.frequency
        ordinary, peaks = range_without_artefacts(minima, maxima, window_s, self.frequency, read)
        self._peaks = {channel: (places[index][0], places[index][1] + window // 2) for channel, index in peaks.items()}
        if for_target and 2 * (ordinary != self.extremes).any(axis=1).sum() >= self.has_range.sum():
            self.ordinary_range = self.scale(ordinary.T).T
        else:
            self.bounds = ordinary

    def estimate_range(self) -> None:
        """Unless `bounds` were given, set them from the excerpts alone. Other channels count as constant."""
        if not self.is_range_given:
            excerpts, channels = self.excerpts()
            self.bounds = np.zeros((len(self.ids), 2))
            for channel in set(channels):
                self.bounds[channel] = excerpts[:, channels == channel].min(), excerpts[:, channels == channel].max()

    def scale(self, values: np.ndarray, channels: Any = slice(None)) -> np.ndarray:
        """Map `bounds` to [0, 1], without clipping. The last axis of ``values`` holds ``channels``."""
        low, high = self.bounds[channels].T
        scaled = values - low
        scaled /= span_of(low, high)
        return scaled

    def read(self, job_name: str) -> Iterator[tuple[range, Iterator[np.ndarray]]]:
        """Yield the segments that lie side by side, with their chunks of shape (samples, segments * channels)."""
        for segments, group in groupby(self._read_blocks(job_name), key=lambda pair: pair[0].segments):
            yield segments, (values for _, values in group)

    def _read_blocks(self, job_name: str) -> Iterator[tuple[Block, np.ndarray]]:
        for block, traces in self._map(read_block, job_name):
            values = as_kernel_input(traces)  # An array from a worker process is no longer read-only.
            if self.is_range_given:  # Otherwise `find_range` has checked the values.
                self._check_and_keep_extremes(block, window_extremes(values, len(values)))
            self.overview.collect(block, values)
            yield block, values

    def excerpts(
        self, is_wanted: np.ndarray | None = None, size: int = EXCERPT_LENGTH, limit: int = NUM_EXCERPTS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return evenly spread excerpts of up to 16 wanted channels, as (samples, excerpts), and each one's channel."""
        wanted = np.flatnonzero(is_wanted) if is_wanted is not None and is_wanted.any() else np.arange(len(self.ids))
        size = min(size, max(self.lengths))
        wanted = wanted[spread_indices(len(wanted), NUM_EXCERPTS)]
        stretches = spread_stretches(self.lengths, size, limit)
        channels = np.resize(wanted, min(limit, len(wanted) * len(stretches)))
        chunks = [stretches[column * len(stretches) // len(channels)] for column in range(len(channels))]
        for channel, (segment_index, peak) in self._peaks.items():
            # Evenly spread excerpts would miss rare bursts, and the parameters would suit only the baseline.
            if channel in channels and self.lengths[segment_index] >= size:
                start = min(max(peak - size // 2, 0), self.lengths[segment_index] - size)
                chunks[np.argmax(channels == channel)] = Chunk(segment_index, start, start + size)
        excerpts = np.empty((size, len(chunks)))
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

    def describe_position(self, segments: range, column: int, sample_index: int) -> str:
        """Name the channel and the time of a column of these ``segments`` at a signal sample, for a message."""
        segment_index, channel = segments[column // len(self.ids)], column % len(self.ids)
        time_s = float(self.recording.sample_index_to_time(sample_index, segment_index=segment_index))
        segment = f" of {'trial' if self.is_trials else 'segment'} {segment_index}" if len(self.lengths) > 1 else ""
        original_sample = sample_index * self.samples_per_bin
        return f"{self.noun} {self.ids[channel]} at {round(time_s, 6)} s (sample {original_sample}{segment})"

    def _map(self, function: Any, job_name: str) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield each block with ``function(recording, block)``, in order, while workers read ahead."""
        recording, job_kwargs = self.recording, self.job_kwargs
        if blocks.is_stored(recording):  # Reading stored traces takes less time than receiving them from a worker.
            job_kwargs = {**job_kwargs, "n_jobs": 1}
        parts = blocks.split_into_blocks(recording, self.original_lengths)
        results = zip(parts, map_in_order(partial(function, recording), parts, recording, job_kwargs), strict=True)
        yield from tqdm(results, desc=job_name, total=len(parts)) if job_kwargs["progress_bar"] else results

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
            f"{self.describe_position(block.segments, column, block.start + row)}. "
            "Fill in those samples, or leave out that channel or that stretch."
        )


def _signal_of(source: Any, rate_kwargs: dict[str, Any] | None) -> BaseRecording:
    if isinstance(source, BaseSorting):
        if unknown := [key for key in rate_kwargs or {} if key not in _RATE_OPTIONS]:
            raise ValueError(f"rate_kwargs has no {unknown[0]!r}. It takes {', '.join(_RATE_OPTIONS)}.")
        rates = firing_rates(source, **(rate_kwargs or {}))
        if rates.get_total_samples() > _MAX_RATE_BINS:
            raise ValueError(
                f"The rates would have {rates.get_total_samples():.3g} bins, and the limit is {_MAX_RATE_BINS:g}. "
                f"Check that {option('duration_s')} and the spike times are in seconds, or give a longer "
                f"{option('bin_ms')}."
            )
        return rates
    if not isinstance(source, BaseRecording):
        raise TypeError(
            "source must be a Recording, a Sorting, or an array of shape (trials, samples, channels), "
            f"got {type(source).__name__}."
        )
    if rate_kwargs:
        raise ValueError("rate_kwargs applies to a Sorting, but the source holds traces. Leave it out.")
    return source


def _read_extremes(recording: BaseRecording, block: Block, window: int) -> np.ndarray:
    return window_extremes(read_block(recording, block), window)


def is_trials(source: Any) -> bool:
    """Return whether an encoder's source is an array or a list, as opposed to a Recording or a Sorting."""
    return isinstance(source, list | tuple) or hasattr(source, "__array__")


def recording_of_trials(source: Any, source_frequency: float | None, time_axis: int | None) -> BaseRecording:
    """Wrap an array of shape (trials, samples, channels), or a list of 2-D arrays, without copying the values."""
    if time_axis is not None and check_integer("time_axis", time_axis) not in (1, 2, -1):
        raise ValueError(f"{option('time_axis')} must be 1 or 2, since axis 0 counts the trials, got {time_axis}.")
    axes = (1, 0) if time_axis in (2, -1) else (0, 1)
    if isinstance(source, list | tuple):
        trials = [as_real_array("Each trial", trial) for trial in source]
        trials = [trial.transpose(axes) if trial.ndim == 2 else trial for trial in trials]
        shapes = {trial.shape for trial in trials}
        if any(len(shape) != 2 for shape in shapes) or len({shape[1] for shape in shapes}) > 1:
            raise ValueError(
                "Every trial in the list must have shape (samples, channels), with the same number of channels. "
                f"The list has the shapes {', '.join(map(str, sorted(shapes)[:4]))}."
            )
        if len(dtypes := {trial.dtype for trial in trials}) > 1:
            trials = [trial.astype(np.result_type(*dtypes)) for trial in trials]
    else:
        array = as_real_array("source", source)
        if array.ndim != 3:
            raise TypeError(
                f"An array of trials must have shape (trials, samples, channels), got {type(source).__name__} of shape "
                f"{array.shape}. For trials of one channel, pass array[:, :, None]. For one continuous signal, pass "
                "spikeinterface.NumpyRecording(array, sampling_frequency)."
            )
        trials = [trial.transpose(axes) for trial in array]
    if not trials:
        raise ValueError("The source is empty: it has no trials.")
    if source_frequency is None:
        raise ValueError(
            f"The sampling rate of the trials is unknown. Give it in Hz with {option('source_frequency')}. "
            f"({option('sampling_frequency')} is the sampling rate of the spikes.)"
        )
    if time_axis is None and _may_be_transposed(trials):
        raise ValueError(
            f"The trials have shape {trials[0].shape}, which may be (samples, channels) or (channels, samples). Give "
            f"{option('time_axis', 2)} if the samples come last, as in MNE, and otherwise {option('time_axis', 1)}."
        )
    return NumpyRecording(trials, check_number("source_frequency", source_frequency, above=0))


def _may_be_transposed(trials: list[np.ndarray]) -> bool:
    """MNE and Braindecode hold epochs as (trials, channels, samples), which would be encoded as nonsense.

    Trials usually have more samples than channels. If they have fewer, they must be clearly smoother in time, as still
    images are. If the two numbers are similar, they must not be clearly smoother across the channels.
    """
    num_samples, num_channels = trials[0].shape
    if num_channels < max(num_samples / 4, 2) or any(len(trial) != num_samples for trial in trials):
        return False
    if num_samples < 2:
        return num_samples == 1
    checked = np.array([trials[index] for index in spread_indices(len(trials), _NUM_TRIALS_CHECKED)], dtype=float)
    with np.errstate(invalid="ignore"):  # Values that are not finite get their own error later.
        in_time, across_channels = (np.mean(np.diff(checked, axis=axis) ** 2) for axis in (1, 2))
    if num_samples < num_channels:
        return _SMOOTHER_RATIO * in_time > across_channels
    return _SMOOTHER_RATIO * across_channels < in_time


def warn_about_range(signal: Source) -> None:
    """Warn if the range is empty, if values outside it were clipped, or if drift takes up most of it."""
    messages = [_describe_clipping(signal), _describe_drift(signal)]
    if not signal.has_range.any():
        messages.append(
            f"Every {signal.noun} is constant and has no range, so the spikes carry no information. To encode the "
            f"constant, give a {option('value_range')}."
        )
    for message in filter(None, messages):
        warnings.warn(message, EncodingWarning, stacklevel=3)


def _describe_clipping(signal: Source) -> str | None:
    (low, high), (minimum, maximum) = signal.bounds.T, signal.extremes.T
    rounding = 1e-6 * (high - low)  # Float32 data may pass a float64 bound by this much.
    is_clipped = (minimum < low - rounding) | (maximum > high + rounding)
    if not is_clipped.any():
        return None
    names = f"{signal.noun} {list_ids(signal.ids[is_clipped])}"
    extent = f"{minimum[is_clipped].min():g} to {maximum[is_clipped].max():g}"
    if signal.is_range_given:
        return (
            f"Values outside {option('value_range')} were clipped on {names}, where the signal spans {extent}. "
            "To keep them, encode with a wider range."
        )
    return (
        f"Rare artefacts were clipped on {names}, so that they do not take up the range. The signal spans {extent} "
        f"with them, and {low[is_clipped].min():g} to {high[is_clipped].max():g} without them. If they are part of "
        f"the signal, give a {option('value_range')} that includes them."
    )


def _describe_drift(signal: Source) -> str | None:
    """A channel drifts if straight lines fitted to short stretches explain most of its variance."""
    overview = signal.overview
    num_stretches, num_points, _ = overview.values.shape
    is_long_enough = overview.stretch_length >= _MIN_STRETCH_S * signal.frequency
    if signal.is_firing_rates or not is_long_enough or num_stretches < _MIN_STRETCHES or num_points < _MIN_POINTS:
        return None
    values = np.clip(signal.scale(overview.values), 0, 1)
    total = values.var(axis=(0, 1))
    fast, detail = (_detrended_variance(values, overview.offsets, degree) for degree in (1, _SMOOTH_DEGREE))
    # A signal that is slow and nothing else has no faster part that the drift could mask.
    has_drift = (fast < _MAX_FAST_SHARE * total) & (detail > _MIN_DETAIL_SHARE * total)
    if not has_drift.any():
        return None
    loss_db = 10 * np.log10(np.max(total[has_drift] / fast[has_drift]))
    high_pass = "at 0.5 Hz" if option("freq_min") == "freq_min" else f"with {option('freq_min', 0.5)}"
    return (
        f"Drift takes up the range of channel {list_ids(signal.ids[has_drift])}. The faster part of the signal is up "
        f"to {loss_db:.0f} dB weaker than the whole, so its SNR is lower than that of the whole by as much. High-pass "
        f"filter the signal first, for example {high_pass}, or low-pass filter it if the slow part is what you want."
    )


def _detrended_variance(values: np.ndarray, offsets: np.ndarray, degree: int) -> np.ndarray:
    """Return each channel's variance about a polynomial per stretch. ``values`` is (stretches, points, channels)."""
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(2 * offsets / offsets[-1] - 1, degree))
    return np.mean((values - basis @ (basis.T @ values)) ** 2, axis=(0, 1))


def build_result(
    signal: Source, segments: list[dict[str, Any]], grid: OutputGrid, properties: dict[str, Any], **details: Any
) -> EncodedSorting:
    """Return the Sorting of ``segments`` with everything that decoding needs. ``details`` go into its annotation."""
    recording = signal.recording
    t_starts = [
        float(recording.get_start_time(index)) if length or not recording.has_time_vector(index) else 0.0
        for index, length in enumerate(signal.lengths)
    ]
    sorting = EncodedSorting(grid.frequency, signal.ids, segments, t_starts)
    encoding = {
        "format_version": stored.FORMAT_VERSION,
        "source": "sorting" if signal.is_sorting else "recording",
        "num_samples": grid.lengths,
        "t_starts": t_starts,
        "samples_per_step": grid.ratio,
        "num_steps": signal.lengths,
        "step_frequency": float(signal.frequency),
        "dtype": float_dtype(recording.get_dtype()).name,
        "is_filtered": bool(recording.is_filtered()),
        "is_trials": signal.is_trials,
        "time_axis": signal.time_axis,
        **details,
    }
    if signal.is_firing_rates:
        encoding["firing_rates"] = {name: getattr(recording, name) for name in ("bin_ms", "smoothing_ms", "causal")}
    encoding["lookahead_ms"] = lookahead_ms(encoding)
    if signal.is_sorting:
        inherited = [key for key in signal.original.get_property_keys() if key not in stored.PROPERTIES]
    else:
        inherited = [key for key in stored.CHANNEL_PROPERTIES if key in recording.get_property_keys()]
        if recording.has_probe():
            axes = "xyz" if recording.has_3d_probe() else "xy"
            sorting.set_property(stored.LOCATION, recording.get_channel_locations(axes=axes))
    sorting.set_annotation(stored.ANNOTATION, encoding)
    for key in inherited:
        sorting.set_property(key, signal.original.get_property(key).copy())
    for key, values in properties.items():
        sorting.set_property(key, values)
    return sorting
