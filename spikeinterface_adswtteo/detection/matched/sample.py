"""The fixed sample of blocks that the matched filter learns from, and the threads that work on it."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from ..._signal.parallel import map_in_order
from ..._signal.sampling import GOLDEN_STEP, Chunk, read_chunk, segment_lengths
from .blocks import Block, BlockMaker, Place
from .model import Model
from .pursuit import Found, Search, find_spikes
from .workspace import Workspace, make_workspace

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_HELD_VALUES = 1 << 25  # This many samples are kept in memory, which is 2.9 s of 384 channels at 30 kHz.
# The first gives enough windows for the noise covariance, and the second is a minute.
_MIN_BLOCKS, _MAX_BLOCKS = 6, 600
_MAX_VALUES = 1 << 28  # This is 23 s of 384 channels, in which a neuron that fires at 1 Hz gets a template.
_SHARE = 0.05  # At most this share of a long recording is read, so that learning takes a small part of the time.


class Sample:
    """Blocks from all over the recording, in such an order that any first few are also spread over all of it.

    The first blocks are held in memory, and the others are read when they are needed. The work on them runs in
    ``n_jobs`` threads, whatever the ``pool_engine``, because threads share the held blocks.
    """

    def __init__(self, maker: BlockMaker, job_kwargs: dict[str, Any]) -> None:
        self.maker, self.recording = maker, maker.recording
        self._job_kwargs = job_kwargs | {"pool_engine": "thread"}
        # Some readers share one file position, so they are read from several threads only if the user asked for that.
        self._read_lock: AbstractContextManager = (
            nullcontext() if job_kwargs["pool_engine"] == "thread" else threading.Lock()
        )
        self._places, num_held = _choose_places(maker)
        self.held = list(self.map(self._read, self._places[:num_held]))

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Yield ``function(item)`` for each item, in order."""
        return map_in_order(function, items, self.recording, self._job_kwargs)

    def search(
        self, model: Model, search: Search, summarise: Callable[[Block, Found, Workspace], Result], *, is_whole: bool
    ) -> Iterator[Result]:
        """Search the whole sample or its first blocks, and yield ``summarise(block, found, workspace)`` for each."""
        scratch = threading.local()

        def search_block(number: int) -> Result:
            block = self.held[number] if number < len(self.held) else self._read(self._places[number])
            if not hasattr(scratch, "work"):
                scratch.residual, scratch.work = self.maker.new_values(), make_workspace(block.values, model)
            np.copyto(scratch.residual, block.values)
            found = find_spikes(block, scratch.residual, model, search, scratch.work)
            return summarise(block, found, scratch.work)

        num_first = max(
            _MAX_HELD_VALUES // 2 // (self.maker.grid.size * self.recording.get_num_channels()), _MIN_BLOCKS
        )
        return self.map(search_block, range(len(self._places) if is_whole else min(num_first, len(self.held))))

    def _read(self, place: Place) -> Block:
        with self._read_lock:
            traces = read_chunk(self.recording, Chunk(place.segment_index, place.span.start, place.span.stop))
        return self.maker.make(traces, place, self.maker.new_values(), self._read_lock)


def _choose_places(maker: BlockMaker) -> tuple[list[Place], int]:
    """Return the places of the sample's blocks, and how many of them to hold in memory."""
    lengths, grid = segment_lengths(maker.recording), maker.grid
    first_blocks = np.cumsum([0, *(-(-length // grid.size) for length in lengths)])
    total, values_per_block = int(first_blocks[-1]), grid.size * maker.recording.get_num_channels()
    num_held = int(np.clip(_MAX_HELD_VALUES // values_per_block, _MIN_BLOCKS, _MAX_BLOCKS))
    count = min(max(min(round(_SHARE * total), _MAX_VALUES // values_per_block), num_held), _MAX_BLOCKS, total)
    # The recording is cut into `count` equal parts, and one block is taken from each. Golden-ratio steps choose where
    # in its part it lies, so that the sample does not lock on to a periodic stimulus. They also give the order.
    fractions = (0.5 + GOLDEN_STEP * np.arange(count)) % 1
    edges = np.arange(count + 1) * total // max(count, 1)
    numbers = (edges[:-1] + (fractions * np.diff(edges)).astype(int))[np.argsort(fractions)]
    segments = np.searchsorted(first_blocks, numbers, side="right") - 1
    indices = numbers - first_blocks[segments]
    pairs = zip(segments.tolist(), indices.tolist(), strict=True)
    return [grid.place(segment, index, lengths[segment]) for segment, index in pairs], num_held
