"""The recording as BEER reads it: centred, finite, and chunk by chunk."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.job_tools import TimeSeriesChunkExecutor
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .._compat import record_arguments
from .._core.arrays import as_kernel_input
from .._signal.noise import Baseline
from .._signal.sampling import Chunk
from .kernels import transpose_and_scale

_BLOCK_VALUES = (1 << 21, 1 << 25)  # a block is a second, unless that makes fewer or more values than these
_LONGEST_BLOCK_S = 5


class CentredRecording(BasePreprocessor):
    """Float32 traces without offsets, and zero where they are not finite, as SpikeInterface's detectors need."""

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


class Reader:
    """Reads some channels in noise levels. Flat channels, and what lies beyond a segment's ends, read as zero."""

    def __init__(self, recording: BaseRecording, offsets: np.ndarray, noise_levels: np.ndarray) -> None:
        self.recording, self.channels, self.offsets = recording, np.arange(len(offsets)), offsets
        self.gains = Baseline(offsets, noise_levels).scales().astype(np.float32)

    def select(self, channel_lists: Sequence[Any]) -> "Reader":
        """Of a reader of all channels, make one of those in any of the lists."""
        reader, channels = copy(self), np.unique(np.concatenate(channel_lists))
        reader.channels, reader.offsets, reader.gains = channels, self.offsets[channels], self.gains[channels]
        return reader

    def read(self, chunk: Chunk, margin: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the stretch with a margin, shaped (channels, samples), and the channels on which it is not finite."""
        first, stop = chunk.start - margin, chunk.stop + margin
        inside = max(first, 0), min(stop, self.recording.get_num_samples(chunk.segment_index))
        is_all = len(self.channels) == self.recording.get_num_channels()
        channel_ids = None if is_all else self.recording.channel_ids[self.channels]
        raw = as_kernel_input(self.recording.get_traces(chunk.segment_index, *inside, channel_ids=channel_ids))
        traces = np.empty((len(self.channels), stop - first), dtype=np.float32)
        traces[:, : inside[0] - first] = traces[:, inside[1] - first :] = 0
        totals = np.zeros(len(self.channels), dtype=np.float32)
        transpose_and_scale(raw, self.offsets.astype(raw.dtype), self.gains, inside[0] - first, traces, totals)
        spoiled = np.flatnonzero(~np.isfinite(totals))
        traces[spoiled] = np.nan_to_num(traces[spoiled], posinf=0, neginf=0)
        return traces, self.channels[spoiled]

    def rows_of(self, channels: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.channels, channels)


def choose_block_size(recording: BaseRecording) -> int:
    """Seconds of a narrow recording go together, since each chunk costs each unit some calls."""
    second = max(round(recording.sampling_frequency), 1)
    fewest, most = (size // recording.get_num_channels() for size in _BLOCK_VALUES)
    return max(min(max(second, min(fewest, _LONGEST_BLOCK_S * second)), most), 1)


def cut_into_blocks(stretches: Iterable[Chunk], size: int) -> list[Chunk]:
    return [
        Chunk(whole.segment_index, start, min(start + size, whole.stop))
        for whole in stretches
        for start in range(whole.start, whole.stop, size)
    ]


@contextmanager
def temporary_files(count: int) -> Iterator[list[Path]]:
    """A file for each unit's events, since those of hundreds of units do not fit in memory together."""
    with TemporaryDirectory(prefix="adswtteo-beer-") as folder:
        yield [Path(folder, f"{index}.raw") for index in range(count)]


def append_to_files(paths: Sequence[Path], arrays: Sequence[np.ndarray]) -> None:
    for path, array in zip(paths, arrays, strict=True):
        with path.open("ab") as file:
            file.write(array.view(np.uint8).data)


def run_over_chunks(
    recording: BaseRecording,
    job: Callable[[Chunk], Any],
    gather: Callable[[Any], None],
    job_name: str,
    job_kwargs: dict[str, Any],
    chunks: Sequence[Chunk] | None = None,
) -> None:
    """Call ``job`` on each chunk, in the workers, and ``gather`` on its results here, in the chunks' order."""
    if chunks is None or len(chunks):
        executor = TimeSeriesChunkExecutor(
            recording, _run_job, _hold_job, (job,), gather_func=gather, job_name=job_name, **job_kwargs
        )
        executor.run(chunks)


def run_over_items(
    recording: BaseRecording,
    job: Callable[[Any], Any],
    items: Sequence[Any],
    gather: Callable[[Any], None],
    job_name: str,
    job_kwargs: dict[str, Any],
) -> None:
    """Call ``job`` on each item. Dressed as chunks, these get the same workers and bar from ``job_kwargs``."""
    numbered = [Chunk(0, index, index + 1) for index in range(len(items))]
    run_over_chunks(recording, partial(_run_on_item, job, items), gather, job_name, job_kwargs, numbered)


def _run_on_item(job: Callable[[Any], Any], items: Sequence[Any], chunk: Chunk) -> Any:
    return job(items[chunk.start])


def _hold_job(job: Callable[[Chunk], Any]) -> dict[str, Any]:
    return {"job": job}


def _run_job(segment_index: int, start: int, stop: int, worker: dict[str, Any]) -> Any:
    return worker["job"](Chunk(int(segment_index), int(start), int(stop)))
