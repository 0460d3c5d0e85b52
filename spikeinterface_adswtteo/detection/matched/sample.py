"""The bounded, fixed sample of a recording that the matched filter learns from."""

from collections.abc import Iterator

import numpy as np
from spikeinterface.core import BaseRecording

from ..._signal.sampling import GOLDEN_STEP, Chunk, read_chunk, segment_lengths
from .blocks import Block, BlockMaker

_HELD_VALUES = 1 << 25  # 2.9 s of 384 channels at 30 kHz
_MIN_BLOCKS, _MAX_BLOCKS = 6, 600  # enough quiet windows for the noise, and a minute
_MAX_VALUES = 1 << 28  # 23 s of 384 channels, in which a cell that fires at 1 Hz gives a template
_SHARE = 0.05  # of a long recording, so that learning takes a small part of the time


class Sample:
    """Blocks from all over the recording, in an order in which any first few are spread over it too.

    The first are held in memory. The others are read when they are asked for.
    """

    def __init__(self, recording: BaseRecording, maker: BlockMaker) -> None:
        self._recording, self._maker, self._lengths = recording, maker, segment_lengths(recording)
        self.grid, self.sampling_frequency = maker.grid, recording.sampling_frequency
        counts = [-(-length // maker.grid.size) for length in self._lengths]
        total, block_values = sum(counts), maker.grid.size * recording.get_num_channels()
        num_held = min(max(_HELD_VALUES // block_values, _MIN_BLOCKS), _MAX_BLOCKS)
        wanted = max(min(round(_SHARE * total), _MAX_VALUES // block_values), num_held)
        # Golden-ratio steps keep the blocks from locking on to a periodic stimulus.
        steps = (0.5 + GOLDEN_STEP * np.arange(min(wanted, _MAX_BLOCKS, total))) % 1
        numbers = (np.arange(len(steps)) + steps) * total // max(len(steps), 1)
        numbers = np.unique(numbers.astype(int))
        numbers = numbers[np.argsort(steps[: len(numbers)])]
        segments = np.searchsorted(np.cumsum(counts), numbers, side="right")
        self._places = list(zip(segments.tolist(), (numbers - np.cumsum([0, *counts])[segments]).tolist(), strict=True))
        self.held = [self._read(*place) for place in self._places[:num_held]]

    def __iter__(self) -> Iterator[Block]:
        yield from self.held
        yield from (self._read(*place) for place in self._places[len(self.held) :])

    def _read(self, segment_index: int, index: int) -> Block:
        span = self.grid.span(index, self._lengths[segment_index])
        traces = read_chunk(self._recording, Chunk(segment_index, span.start, span.stop))
        return self._maker.make(traces, index, span, self._maker.new_values())
