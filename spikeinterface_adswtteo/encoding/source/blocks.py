"""Reading a recording in blocks, whose boundaries depend on nothing but the recording.

A block is either a chunk of one long segment, or several short segments (trials) of equal length. The segments of a
block are placed side by side, as an array of shape (samples, segments * channels). The encoders treat every column
independently, so they process many short trials in one call, at about the speed of one long segment.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording
from tqdm.auto import tqdm

from ..._core.compiling import as_kernel_input
from ..._signal.parallel import map_in_order
from ..._signal.sampling import split_into_chunks

Result = TypeVar("Result")

_CHUNK_DURATION_S = 4.0  # This is long compared with the margins that a lazy filter reads twice.
_MAX_BLOCK_VALUES = 2**21  # 16 MiB of float64.
_MAX_BLOCK_COLUMNS = 640  # Wider blocks fall out of the processor's cache, and narrower ones need more Python calls.


class Block(NamedTuple):
    """The samples from ``start`` to ``stop`` of one or more consecutive segments."""

    segments: range
    start: int
    stop: int


def chunk_size(recording: BaseRecording) -> int:
    """Return the most samples that are read from a segment at once.

    The size is never taken from ``job_kwargs``. The output of a lazy filter depends slightly on where it is cut, and
    the smallest difference can move spikes.
    """
    num_channels = recording.get_num_channels()
    # A lazy recording may read many more channels and samples than it returns, so only stored ones get longer chunks.
    size = max(recording.sampling_frequency * _CHUNK_DURATION_S, 1024, _is_stored(recording) * 2**20 / num_channels)
    return max(int(min(size, _MAX_BLOCK_VALUES / num_channels)), 64)


def split_into_blocks(recording: BaseRecording, source_lengths: list[int]) -> list[Block]:
    """Cover the recording with blocks. Whole segments share a block if their ``source_lengths`` are equal."""
    size, num_channels = chunk_size(recording), recording.get_num_channels()
    blocks: list[Block] = []
    for segment_index, start, stop in split_into_chunks(recording, size):
        if blocks and start == 0 and stop < size:
            previous = blocks[-1].segments
            num_columns = (len(previous) + 1) * num_channels
            has_room = num_columns <= min(_MAX_BLOCK_COLUMNS, _MAX_BLOCK_VALUES // stop)
            is_alike = previous.stop == segment_index and source_lengths[previous[0]] == source_lengths[segment_index]
            if has_room and is_alike:
                blocks[-1] = Block(range(previous.start, segment_index + 1), 0, stop)
                continue
        blocks.append(Block(range(segment_index, segment_index + 1), start, stop))
    return blocks


def read_block(recording: BaseRecording, block: Block) -> np.ndarray:
    """Return a read-only array of shape (samples, segments * channels), in the smallest float type that holds it."""
    parts = [recording.get_traces(index, block.start, block.stop) for index in block.segments]
    return as_kernel_input(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))


def map_blocks(
    function: Callable[[BaseRecording, Block], Result],
    recording: BaseRecording,
    blocks: list[Block],
    *,
    job_kwargs: dict[str, Any],
    job_name: str,
) -> Iterator[tuple[Block, Result]]:
    """Yield each block with ``function(recording, block)``, in order, while workers read ahead."""
    if _is_stored(recording):
        # Reading stored traces takes less time than receiving them from a worker.
        job_kwargs = {**job_kwargs, "n_jobs": 1}
    results = zip(blocks, map_in_order(partial(function, recording), blocks, recording, job_kwargs), strict=True)
    yield from tqdm(results, desc=job_name, total=len(blocks)) if job_kwargs["progress_bar"] else results


def _is_stored(recording: BaseRecording) -> bool:
    return isinstance(recording, NumpyRecording) or recording.is_binary_compatible()
