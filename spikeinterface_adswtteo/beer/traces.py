"""Reading a recording in blocks, in units of each channel's noise level, and searching those blocks for peaks."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment
from tqdm.auto import tqdm

from .._compat import record_arguments
from .._core.compiling import as_kernel_input, float_dtype, kernel_with, lean_kernel, summing_kernel
from .._signal.neighbours import keep_largest, no_neighbours
from .._signal.noise import Baseline
from .._signal.parallel import map_in_order, resolve_job_kwargs
from .._signal.sampling import Chunk, read_with_margin, segment_lengths, split_into_chunks
from .._signal.times import is_in_ranges, pack_times, unpack_times

_TARGET_BLOCK_VALUES = 1 << 22  # Samples times channels. Smaller blocks spend too much time in Python.
_MAX_BLOCK_VALUES = 1 << 25
_MAX_EXCERPTS_PER_BLOCK = 5
# Transposing and correlating work on pieces that are small enough to stay in the processor's cache.
_TRANSPOSE_TILE_SAMPLES = 128
_CORRELATE_TILE_SAMPLES = 2048
NO_STRETCHES = np.zeros((0, 2), dtype=np.int64)  # A stretch is a row with a start and a stop, in packed times.
_ONE_CHANNEL = no_neighbours(1)


def choose_excerpt_size(recording: BaseRecording) -> int:
    """Return the samples in one second, or fewer if a second of all channels would take too much memory."""
    return max(min(round(recording.sampling_frequency), _MAX_BLOCK_VALUES // recording.get_num_channels()), 1)


def choose_block_size(recording: BaseRecording) -> int:
    """Return the samples in one block of a full pass, which is a whole number of excerpts.

    The size depends on the recording alone. Lazy filters and the fits of overlapping spikes vary slightly with the
    borders of a block, so a size taken from ``job_kwargs`` would change the result.
    """
    excerpt_size = choose_excerpt_size(recording)
    num_excerpts = _TARGET_BLOCK_VALUES // (excerpt_size * recording.get_num_channels())
    return excerpt_size * min(max(num_excerpts, 1), _MAX_EXCERPTS_PER_BLOCK)


class Workers:
    """Runs the stages of a job on the workers that ``job_kwargs`` ask for, under a single progress bar."""

    def __init__(self, recording: BaseRecording, job_kwargs: dict[str, Any] | None, title: str) -> None:
        self.recording, self.job_kwargs = recording, resolve_job_kwargs(job_kwargs)
        self._left_out = NO_STRETCHES
        bar_format = "{l_bar}{bar}| {elapsed}{postfix}"
        self.bar = tqdm(total=100, desc=title, bar_format=bar_format, disable=not self.job_kwargs["progress_bar"])

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:
            self.bar.n = self.bar.total
            self.bar.set_postfix_str("")
        self.bar.close()

    def skipping(self, stretches: np.ndarray) -> "Workers":
        """Return workers with the same progress bar, whose passes over the recording skip the sorted stretches."""
        workers = copy(self)
        workers._left_out = stretches
        return workers

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], stage: str, percent: float) -> Iterator[Any]:
        """Yield ``function(item)`` in order. The bar shows the name of the ``stage``, and advances by ``percent``."""
        self.bar.set_postfix_str(stage)
        for result in map_in_order(function, items, self.recording, self.job_kwargs):
            self.bar.update(min(percent / len(items), self.bar.total - self.bar.n))
            yield result

    def map_blocks(self, function: Callable[[Chunk], Any], stage: str, percent: float) -> Iterator[Any]:
        """Apply ``function`` to each block of a full pass over the recording."""
        blocks, cuts = [], self._left_out.ravel()
        for segment, start, stop in split_into_chunks(self.recording, choose_block_size(self.recording)):
            first, last = pack_times(segment, np.array([start, stop]))
            edges = np.unique([first, *cuts[(first < cuts) & (cuts < last)], last])
            samples = unpack_times(edges)[1].tolist()
            kept = np.flatnonzero(~is_in_ranges(edges[:-1], self._left_out))
            blocks += [Chunk(segment, samples[index], samples[index + 1]) for index in kept]
        return self.map(function, blocks, stage, percent)


@dataclass(frozen=True)
class Block:
    """The traces from ``start_time`` to ``stop_time``, with ``margin`` more samples on each side."""

    traces: np.ndarray  # (rows, samples), where a row is one of the reader's channels
    start_time: int
    stop_time: int
    margin: int
    non_finite_channels: np.ndarray

    @property
    def first_time(self) -> int:
        """The packed time of column 0."""
        return self.start_time - self.margin

    def slice_of(self, sorted_times: np.ndarray) -> slice:
        """Return the slice of the times that lie in the block, not counting its margins."""
        return slice(*sorted_times.searchsorted([self.start_time, self.stop_time]))

    def cut(self, start_times: np.ndarray, rows: np.ndarray, num_samples: int) -> np.ndarray:
        """Return the waveform that starts at each time, shaped (times, rows, num_samples)."""
        waveforms = np.empty((len(start_times), len(rows), num_samples), dtype=np.float32)
        _cut_waveforms(self.traces, start_times - self.first_time, rows, waveforms)
        return waveforms


@lean_kernel
def _cut_waveforms(traces: np.ndarray, columns: np.ndarray, rows: np.ndarray, waveforms: np.ndarray) -> None:
    """Fill ``waveforms``. NumPy's indexing takes five times as long, and makes BEER about 5% slower."""
    for event in range(len(columns)):
        for channel in range(len(rows)):
            trace, waveform = traces[rows[channel], columns[event] :], waveforms[event, channel]
            for sample in range(len(waveform)):
                waveform[sample] = trace[sample]


class Reader:
    """Reads blocks in noise levels. Flat channels, NaN, infinity and samples beyond a segment's ends read as zero."""

    def __init__(self, recording: BaseRecording, offsets: np.ndarray, noise_levels: np.ndarray) -> None:
        self.recording = recording
        self.sampling_frequency = float(recording.sampling_frequency)
        self.num_samples = segment_lengths(recording)
        self.channels = np.arange(len(offsets))
        self.offsets, self.noise_levels = offsets, noise_levels
        self._gains = Baseline(offsets, noise_levels).scales().astype(np.float32)

    def select_channels(self, channels: np.ndarray) -> "Reader":
        """Return a reader of these channels only. They may be given in any order, and more than once."""
        reader = copy(self)
        reader.channels = np.unique(channels)
        return reader

    def rows_of(self, channels: np.ndarray) -> np.ndarray:
        """Convert the recording's channel indices to rows of a block's traces."""
        return np.searchsorted(self.channels, channels)

    def read(self, chunk: Chunk, margin: int) -> Block:
        has_all_channels = len(self.channels) == self.recording.get_num_channels()
        raw, first_sample = read_with_margin(self.recording, chunk, margin, None if has_all_channels else self.channels)
        raw = as_kernel_input(raw, ["int16"])

        first_column = first_sample - (chunk.start - margin)
        traces = np.empty((len(self.channels), chunk.stop - chunk.start + 2 * margin), dtype=np.float32)
        traces[:, :first_column] = traces[:, first_column + len(raw) :] = 0
        row_sums = np.zeros(len(self.channels), dtype=np.float32)
        offsets, gains = self.offsets[self.channels].astype(float_dtype(raw.dtype)), self._gains[self.channels]
        _transpose_and_scale(raw, offsets, gains, first_column, traces, row_sums)

        bad_rows = np.flatnonzero(~np.isfinite(row_sums))
        traces[bad_rows] = np.nan_to_num(traces[bad_rows], posinf=0, neginf=0)
        start_time, stop_time = pack_times(chunk.segment_index, np.array([chunk.start, chunk.stop])).tolist()
        return Block(traces, start_time, stop_time, margin, self.channels[bad_rows])


@summing_kernel
def _transpose_and_scale(
    raw: np.ndarray, offsets: np.ndarray, gains: np.ndarray, first_column: int, traces: np.ndarray, row_sums: np.ndarray
) -> None:
    """Write ``((raw - offsets) * gains).T`` into ``traces``, starting at ``first_column``.

    Each row's sum is added to ``row_sums``. It reveals NaN and infinity without a second pass over the samples.
    """
    for start in range(0, len(raw), _TRANSPOSE_TILE_SAMPLES):
        tile = raw[start : start + _TRANSPOSE_TILE_SAMPLES]
        for row in range(raw.shape[1]):
            output = traces[row, first_column + start :]
            offset, gain, total = offsets[row], gains[row], np.float32(0)
            for sample in range(len(tile)):
                output[sample] = (tile[sample, row] - offset) * gain
                total += output[sample]
            row_sums[row] += total


@kernel_with(_nrt=False, fastmath={"contract"})
def correlate(trace: np.ndarray, taps: np.ndarray, output: np.ndarray) -> None:
    """Add ``trace[i : i + len(taps)] @ taps`` to ``output[i]`` wherever the taps fit. Zero taps are skipped."""
    stop = len(trace) - len(taps) + 1
    for start in range(0, stop, _CORRELATE_TILE_SAMPLES):
        tile = output[start : min(start + _CORRELATE_TILE_SAMPLES, stop)]
        tap = 0
        while tap < len(taps):
            x, a = trace[start + tap :], taps[tap]
            if a != 0 and tap + 4 <= len(taps):
                # Applying four taps at once loads and stores the output a quarter as often.
                b, c, d = taps[tap + 1], taps[tap + 2], taps[tap + 3]
                for i in range(len(tile)):
                    tile[i] = tile[i] + a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3]
                tap += 3
            elif a != 0:
                for i in range(len(tile)):
                    tile[i] += a * x[i]
            tap += 1


def find_maxima(trace: np.ndarray, threshold: float, max_distance: int) -> np.ndarray:
    """Return the columns above ``threshold`` that have no larger sample at most ``max_distance`` columns away."""
    columns = np.flatnonzero(trace > threshold)
    return columns[keep_largest(columns, np.zeros_like(columns), trace[columns], _ONE_CHANNEL, max_distance + 1)]


def to_float16(values: np.ndarray) -> np.ndarray:
    """Halve the size of stored waveforms. An artefact is clipped, so that it does not become infinite."""
    largest = float(np.finfo(np.float16).max)
    return values.clip(-largest, largest).astype(np.float16)


class CentredRecording(BasePreprocessor):
    """Float32 traces without offsets, NaN or infinity, which SpikeInterface's detectors cannot handle."""

    def __init__(self, recording: BaseRecording, offsets: Sequence[float]) -> None:
        super().__init__(recording, dtype="float32")
        for segment in recording.segments:
            self.add_recording_segment(_CentredSegment(segment, np.asarray(offsets)))
        record_arguments(self, recording=recording, offsets=list(map(float, offsets)))


class _CentredSegment(BasePreprocessorSegment):
    def __init__(self, parent: Any, offsets: np.ndarray) -> None:
        super().__init__(parent)
        self.offsets = offsets

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        channels = slice(None) if channel_indices is None else channel_indices
        traces = self.parent_recording_segment.get_traces(start_frame, end_frame, channels)
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = self.offsets[channels].astype(np.result_type(traces.dtype, np.float32))
            return np.nan_to_num((traces - offsets).astype(np.float32), copy=False, posinf=0, neginf=0)
