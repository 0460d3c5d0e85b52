"""Detection on the workers of a Dask cluster."""

import pickle
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.core.job_tools import divide_time_series_into_chunks, ensure_chunk_size
from spikeinterface.core.node_pipeline import run_node_pipeline
from tqdm.auto import tqdm

from .._compat import arguments_of
from .._signal.sampling import Chunk
from .base_node import StreamingDetector

# A task of this length makes opening the file worthwhile, and little work is lost if its worker dies.
_MAX_TASK_SECONDS = 60.0
_MIN_TASKS_PER_THREAD = 4


def check_cluster(client: Any, recording: BaseRecording) -> None:
    """Raise an error unless ``client`` is a Dask client whose workers could open the recording."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("client needs Dask. Install this package with its 'dask' extra.") from error
    if not isinstance(client, Client):
        raise ValueError(f"client must be a dask.distributed.Client, got {client!r}.")
    if _is_in_memory(recording):
        raise ValueError(
            "This recording exists only in memory, so the client's workers cannot open it. "
            "Save it with recording.save(folder=...) in a folder that they can read."
        )


def detect_on_cluster(client: Any, detector: StreamingDetector, job_kwargs: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """Return what ``run_node_pipeline`` would. All workers use the noise levels and filters of ``detector``."""
    from distributed import as_completed

    recording = detector.recording
    # The chunks are those of a local run, because a lazy filter's rounding errors depend on where its chunk starts.
    chunks = divide_time_series_into_chunks(recording, ensure_chunk_size(recording, **job_kwargs))

    chunk_seconds = max(recording.get_total_samples(), 1) / len(chunks) / recording.sampling_frequency
    num_threads = max(sum(client.nthreads().values()), 1)
    chunks_per_task = max(
        min(int(_MAX_TASK_SECONDS / chunk_seconds), len(chunks) // (_MIN_TASKS_PER_THREAD * num_threads)), 1
    )
    # The detector is sent as a task, not as scattered data, so that the scheduler can restore it if a worker dies.
    pickled_detector = client.submit(bytes, pickle.dumps(detector), pure=False)
    futures = [
        client.submit(_detect_in_chunks, pickled_detector, tuple(chunks[first : first + chunks_per_task]), pure=False)
        for first in range(0, len(chunks), chunks_per_task)
    ]
    results = {}
    try:
        progress = {"desc": f"detect peaks ({detector.name}, Dask)", "disable": not job_kwargs["progress_bar"]}
        for future in tqdm(as_completed(futures, loop=client.loop), total=len(futures), **progress):
            results[future.key] = future.result()
    finally:
        client.cancel([pickled_detector, *futures])
    return tuple(map(np.concatenate, zip(*(results[future.key] for future in futures), strict=True)))


def _is_in_memory(recording: BaseRecording) -> bool:
    from spikeinterface.core import NumpyRecording, SharedMemoryRecording

    if isinstance(recording, NumpyRecording | SharedMemoryRecording):
        return True
    arguments = [
        item for value in arguments_of(recording).values() for item in (value if isinstance(value, list) else [value])
    ]
    return any(_is_in_memory(parent) for parent in arguments if isinstance(parent, BaseRecording))


def _detect_in_chunks(pickled_detector: bytes, chunks: tuple[Chunk, ...]) -> tuple[np.ndarray, ...]:
    try:
        detector = pickle.loads(pickled_detector)  # This opens the recording's files.
    except OSError as error:
        raise OSError(f"A worker cannot open the recording. It needs the same path as the client: {error}") from error
    job_kwargs = {"n_jobs": 1, "progress_bar": False}
    return run_node_pipeline(detector.recording, [detector], job_kwargs, slices=list(chunks))
