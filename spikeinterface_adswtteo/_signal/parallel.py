"""Applying a function to chunks of a recording, or to any other items, with the workers that ``job_kwargs`` ask for."""

import multiprocessing
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, TypeVar

from spikeinterface.core import BaseRecording
from spikeinterface.core.job_tools import ensure_n_jobs, fix_job_kwargs, job_keys
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker_function: Any = None  # Each worker process receives the function once, not with every item.


def resolve_job_kwargs(job_kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """Fill ``job_kwargs`` in from SpikeInterface's global ones."""
    if unknown := [key for key in job_kwargs or {} if key not in job_keys]:
        raise ValueError(f"job_kwargs has no {', '.join(map(repr, unknown))}. It takes {', '.join(job_keys)}.")
    return fix_job_kwargs(job_kwargs)


def map_in_order(
    function: Callable[[Item], Result], items: Sequence[Item], recording: BaseRecording, job_kwargs: dict[str, Any]
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order. ``function`` may read ``recording``.

    ``job_kwargs`` come from `resolve_job_kwargs`, and only choose the workers. The caller chooses the items, so no
    result depends on the chunk size in ``job_kwargs``. SpikeInterface's executor starts every chunk at once, so a
    consumer that is slower than the workers would end up holding all results. Here the workers stay a few items ahead.
    """
    num_workers = min(job_kwargs["n_jobs"], len(items))
    if num_workers <= 1:
        yield from map(function, items)
        return
    pool: Executor
    if job_kwargs["pool_engine"] == "thread":
        pool = ThreadPoolExecutor(num_workers)
    elif job_kwargs["pool_engine"] == "process":
        start_method = recording.get_preferred_mp_context() or job_kwargs["mp_context"]
        pool = ProcessPoolExecutor(
            ensure_n_jobs(recording, num_workers),
            mp_context=multiprocessing.get_context(start_method or ("fork" if sys.platform == "linux" else "spawn")),
            initializer=_start_worker,
            initargs=(function, job_kwargs["max_threads_per_worker"]),
        )
        function = _run_in_worker
    else:
        raise ValueError(f"pool_engine must be 'process' or 'thread', got {job_kwargs['pool_engine']!r}.")
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * num_workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(function: Callable[[Any], Any], max_threads: int | None) -> None:
    global _worker_function
    _worker_function = function
    threadpool_limits(limits=max_threads)


def _run_in_worker(item: Any) -> Any:
    return _worker_function(item)
