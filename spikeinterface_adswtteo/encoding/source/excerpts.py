"""Choosing the excerpts on which an encoder selects its parameters.

They differ from those of `_signal.sampling.spread_chunks` in two ways that BSA needs. All excerpts have the same length
and lie within one segment, so that they can be encoded side by side. Each holds one channel, so that their total size
does not grow with the number of channels.
"""

import numpy as np

from ..._signal.sampling import Chunk, spread_indices

EXCERPT_LENGTH = 2048  # Signal samples: 16 times the longest filter that the search tries at the signal's rate.
NUM_EXCERPTS = 16  # The compiled loops process this many columns at once.


def place_excerpts(lengths: list[int], channels: np.ndarray, size: int, limit: int) -> list[tuple[Chunk, int]]:
    """Spread up to ``limit`` excerpts of ``size`` samples over the segments, and over up to 16 of the ``channels``."""
    channels = channels[spread_indices(len(channels), NUM_EXCERPTS)]
    chunks = spread_stretches(lengths, size, limit)
    count = min(limit, len(channels) * len(chunks))
    return [(chunks[column * len(chunks) // count], channels[column % len(channels)]) for column in range(count)]


def spread_stretches(lengths: list[int], size: int, limit: int) -> list[Chunk]:
    """Return up to ``limit`` evenly spread stretches of ``size`` samples, from segments of these ``lengths``."""
    num_stretches = np.array([-(-length // size) if length >= size else 0 for length in lengths])
    ends = np.cumsum(num_stretches)
    chunks = []
    for number in spread_indices(int(ends[-1]), limit):
        index = int(np.searchsorted(ends, number, side="right"))
        # The last stretch of a segment overlaps the one before it, so that it has the full size.
        start = int(min((number - ends[index] + num_stretches[index]) * size, lengths[index] - size))
        chunks.append(Chunk(index, start, start + size))
    return chunks


def typical_length(lengths: list[int]) -> int:
    """Return a length such that three quarters of all samples lie in segments that are at least as long."""
    ordered = np.sort(lengths)
    return int(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 4)])
