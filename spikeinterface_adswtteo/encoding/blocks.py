"""Reading a recording in order, in blocks, with workers reading ahead."""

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

from .._core.arrays import as_kernel_input
from .._signal.sampling import Chunk

_BLOCK_DURATION_S = 4.0
_MAX_BLOCK_VALUES = 2**21
_worker_recording: BaseRecording | None = None


def resolve_job_kwargs(job_kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """Fill ``job_kwargs`` in from SpikeInterface's global ones."""
    if unknown := [key for key in job_kwargs or {} if key not in job_keys]:
        raise ValueError(f"job_kwargs has no {', '.join(map(repr, unknown))}. It takes {', '.join(job_keys)}.")
    return fix_job_kwargs(job_kwargs)


def block_size(recording: BaseRecording) -> int:
    """The samples in a block, which is never taken from ``job_kwargs``.

    A lazy filter's output differs a little with where it is cut, and the least difference moves spikes.
    """
    num_channels = recording.get_num_channels()
    # A lazy recording may hide many more channels and samples than it shows, so only stored ones get longer blocks.
    size = max(recording.sampling_frequency * _BLOCK_DURATION_S, 1024, _is_stored(recording) * 2**20 / num_channels)
    return max(int(min(size, _MAX_BLOCK_VALUES / num_channels)), 64)


def read_block(recording: BaseRecording, block: Chunk) -> np.ndarray:
    """Return a block as a read-only, C-contiguous array of the smallest float type that holds it."""
    traces = recording.get_traces(segment_index=block.segment_index, start_frame=block.start, end_frame=block.stop)
    return as_kernel_input(traces)


def map_blocks(
    function: Callable[[BaseRecording, Chunk], Any], recording: BaseRecording, job_kwargs: dict[str, Any], job_name: str
) -> Iterator[tuple[Chunk, Any]]:
    """Yield each block with ``function(recording, block)``, in order.

    SpikeInterface's executor starts every chunk at once, so a consumer slower than the workers would end up holding
    the whole recording. Here the workers stay a few blocks ahead.
    """
    size = block_size(recording)
    lengths = [recording.get_num_samples(index) for index in range(recording.get_num_segments())]
    blocks = (
        Chunk(index, start, min(start + size, length))
        for index, length in enumerate(lengths)
        for start in range(0, length, size)
    )
    num_blocks = sum(math.ceil(length / size) for length in lengths)
    # Stored traces are read sooner than a worker could hand them over.
    n_jobs = 1 if _is_stored(recording) else min(job_kwargs["n_jobs"], num_blocks)
    if n_jobs > 1:
        results = _read_ahead(function, recording, blocks, n_jobs, job_kwargs)
    else:
        results = ((block, function(recording, block)) for block in blocks)
    yield from tqdm(results, desc=job_name, total=num_blocks) if job_kwargs["progress_bar"] else results


def _is_stored(recording: BaseRecording) -> bool:
    return isinstance(recording, NumpyRecording) or recording.is_binary_compatible()


def _read_ahead(
    function: Callable[[BaseRecording, Chunk], Any],
    recording: BaseRecording,
    blocks: Iterator[Chunk],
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
        for block in blocks:
            ahead.append((block, pool.submit(task, block)))
            if len(ahead) > 2 * n_jobs:
                oldest, future = ahead.popleft()
                yield oldest, future.result()
        for block, future in ahead:
            yield block, future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(recording: BaseRecording, max_threads: int | None) -> None:
    global _worker_recording
    _worker_recording = recording
    threadpool_limits(limits=max_threads)


def _run_in_worker(function: Callable[[BaseRecording, Chunk], Any], block: Chunk) -> Any:
    return function(_worker_recording, block)
