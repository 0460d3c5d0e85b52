"""Reading a recording in order, in chunks, with workers reading ahead."""

import math
import multiprocessing
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording
from spikeinterface.core.job_tools import ensure_n_jobs, fix_job_kwargs, job_keys
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ..._core.arrays import as_kernel_input
from ..._signal.sampling import Chunk, read_chunk, segment_lengths

_CHUNK_DURATION_S = 4.0  # long beside the margins that a lazy filter reads twice
_MAX_CHUNK_VALUES = 2**21  # 16 MiB of float64
_worker_recording: BaseRecording | None = None


def resolve_job_kwargs(job_kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """Fill ``job_kwargs`` in from SpikeInterface's global ones."""
    if unknown := [key for key in job_kwargs or {} if key not in job_keys]:
        raise ValueError(f"job_kwargs has no {', '.join(map(repr, unknown))}. It takes {', '.join(job_keys)}.")
    return fix_job_kwargs(job_kwargs)


def chunk_size(recording: BaseRecording) -> int:
    """The samples in a chunk, which is never taken from ``job_kwargs``.

    A lazy filter's output differs a little with where it is cut, and the least difference moves spikes.
    """
    num_channels = recording.get_num_channels()
    # A lazy recording may hide many more channels and samples than it shows, so only stored ones get longer chunks.
    size = max(recording.sampling_frequency * _CHUNK_DURATION_S, 1024, _is_stored(recording) * 2**20 / num_channels)
    return max(int(min(size, _MAX_CHUNK_VALUES / num_channels)), 64)


def read_values(recording: BaseRecording, chunk: Chunk) -> np.ndarray:
    """Return a chunk as a read-only, C-contiguous array of the smallest float type that holds it."""
    return as_kernel_input(read_chunk(recording, chunk))


def map_chunks(
    function: Callable[[BaseRecording, Chunk], Any], recording: BaseRecording, job_kwargs: dict[str, Any], job_name: str
) -> Iterator[tuple[Chunk, Any]]:
    """Yield each chunk with ``function(recording, chunk)``, in order.

    SpikeInterface's executor starts every chunk at once, so a consumer slower than the workers would end up holding
    the whole recording. Here the workers stay a few chunks ahead.
    """
    size = chunk_size(recording)
    lengths = segment_lengths(recording)
    chunks = (
        Chunk(index, start, min(start + size, length))
        for index, length in enumerate(lengths)
        for start in range(0, length, size)
    )
    num_chunks = sum(math.ceil(length / size) for length in lengths)
    # Stored traces are read sooner than a worker could hand them over.
    n_jobs = 1 if _is_stored(recording) else min(job_kwargs["n_jobs"], num_chunks)
    if n_jobs > 1:
        results = _read_ahead(function, recording, chunks, n_jobs, job_kwargs)
    else:
        results = ((chunk, function(recording, chunk)) for chunk in chunks)
    yield from tqdm(results, desc=job_name, total=num_chunks) if job_kwargs["progress_bar"] else results


def _is_stored(recording: BaseRecording) -> bool:
    return isinstance(recording, NumpyRecording) or recording.is_binary_compatible()


def _read_ahead(
    function: Callable[[BaseRecording, Chunk], Any],
    recording: BaseRecording,
    chunks: Iterator[Chunk],
    n_jobs: int,
    job_kwargs: dict[str, Any],
) -> Iterator[tuple[Chunk, Any]]:
    pool: Executor
    if job_kwargs["pool_engine"] == "thread":
        pool, task = ThreadPoolExecutor(n_jobs), partial(function, recording)
    elif job_kwargs["pool_engine"] == "process":
        method = recording.get_preferred_mp_context() or job_kwargs["mp_context"]
        pool = ProcessPoolExecutor(
            ensure_n_jobs(recording, n_jobs),
            mp_context=multiprocessing.get_context(method or ("fork" if sys.platform == "linux" else "spawn")),
            initializer=_start_worker,
            initargs=(recording, job_kwargs["max_threads_per_worker"]),
        )
        task = partial(_run_in_worker, function)
    else:
        raise ValueError(f"pool_engine must be 'process' or 'thread', got {job_kwargs['pool_engine']!r}.")
    ahead: deque[tuple[Chunk, Future[Any]]] = deque()
    try:
        for chunk in chunks:
            ahead.append((chunk, pool.submit(task, chunk)))
            if len(ahead) > 2 * n_jobs:
                oldest, future = ahead.popleft()
                yield oldest, future.result()
        for chunk, future in ahead:
            yield chunk, future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(recording: BaseRecording, max_threads: int | None) -> None:
    global _worker_recording
    _worker_recording = recording
    threadpool_limits(limits=max_threads)


def _run_in_worker(function: Callable[[BaseRecording, Chunk], Any], chunk: Chunk) -> Any:
    return function(_worker_recording, chunk)
