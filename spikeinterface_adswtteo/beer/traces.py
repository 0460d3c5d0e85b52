"""The recording as BEER reads it: centred, finite, and chunk by chunk."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.job_tools import TimeSeriesChunkExecutor
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .._signal.noise import Baseline
from .._signal.sampling import Chunk


class CentredRecording(BasePreprocessor):
    """Float32 traces without offsets, and zero where they are not finite, as SpikeInterface's detectors need."""

    def __init__(self, recording: BaseRecording, offsets: Sequence[float]) -> None:
        super().__init__(recording, dtype="float32")
        for segment in recording.segments:
            self.add_recording_segment(_CentredSegment(segment, np.asarray(offsets)))
        self._kwargs = {"recording": recording, "offsets": list(map(float, offsets))}


class _CentredSegment(BasePreprocessorSegment):
    def __init__(self, parent: Any, offsets: np.ndarray) -> None:
        super().__init__(parent)
        self.offsets = offsets

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        channels = slice(None) if channel_indices is None else channel_indices
        traces = self.parent_recording_segment.get_traces(start_frame, end_frame, channels)
        centred = np.empty(traces.shape, dtype=np.float32)
        _centre(traces, self.offsets[channels], centred)
        return centred


def _centre(traces: np.ndarray, offsets: np.ndarray, centred: np.ndarray) -> bool:
    """Fill ``centred``, and return whether all was finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        np.subtract(traces, offsets.astype(np.result_type(traces.dtype, np.float32)), out=centred, casting="same_kind")
    is_finite = np.isfinite(centred)
    if is_finite.all():
        return True
    centred[~is_finite] = 0
    return False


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
        """Return the stretch with a margin on both sides, and the channels on which it is not finite."""
        first, stop = chunk.start - margin, chunk.stop + margin
        inside = max(first, 0), min(stop, self.recording.get_num_samples(chunk.segment_index))
        is_all = len(self.channels) == self.recording.get_num_channels()
        channel_ids = None if is_all else self.recording.channel_ids[self.channels]
        raw = self.recording.get_traces(chunk.segment_index, *inside, channel_ids=channel_ids)
        traces = np.zeros((stop - first, len(self.channels)), dtype=np.float32)
        is_finite = _centre(raw, self.offsets, traces[inside[0] - first : inside[1] - first])
        traces *= self.gains
        return traces, self.channels[:0] if is_finite else self.channels[~np.isfinite(raw).all(axis=0)]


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


def run_over_units(
    recording: BaseRecording, job: Callable[[int], Any], num_units: int, job_name: str, job_kwargs: dict[str, Any]
) -> list[Any]:
    """Call ``job`` on each unit's index. Dressed as chunks, these get the same workers and bar from ``job_kwargs``."""
    results: list[Any] = []
    numbered = [Chunk(0, index, index + 1) for index in range(num_units)]
    run_over_chunks(recording, partial(_run_on_start, job), results.append, job_name, job_kwargs, numbered)
    return results


def _run_on_start(job: Callable[[int], Any], chunk: Chunk) -> Any:
    return job(chunk.start)


def _hold_job(job: Callable[[Chunk], Any]) -> dict[str, Any]:
    return {"job": job}


def _run_job(segment_index: int, start: int, stop: int, worker: dict[str, Any]) -> Any:
    return worker["job"](Chunk(int(segment_index), int(start), int(stop)))
