"""Where the excerpts lie on which an encoder chooses its parameters.

They differ from `_signal.sampling.spread_chunks` in two ways that BSA needs: all are equally long and none spans two
segments, so that they run side by side in one vector; and each holds one channel, so that their size is bounded.
"""

import numpy as np

from ..._signal.sampling import Chunk

EXCERPT_STEPS = 2048  # 16 times the longest filter that the search tries
_MAX_EXCERPTS = 16  # one vector of lanes


def place_excerpts(lengths: list[int], channels: np.ndarray, size: int) -> list[tuple[Chunk, int]]:
    """Spread excerpts of ``size`` steps over segments of these ``lengths``, and over ``channels``."""
    channels, chunks = channels[_spread(len(channels), _MAX_EXCERPTS)], spread_stretches(lengths, size, _MAX_EXCERPTS)
    count = min(_MAX_EXCERPTS, len(channels) * len(chunks))
    return [(chunks[column * len(chunks) // count], channels[column % len(channels)]) for column in range(count)]


def spread_stretches(lengths: list[int], size: int, limit: int) -> list[Chunk]:
    """Return up to ``limit`` stretches of ``size`` steps. Where there are fewer, they cover the segments."""
    counts = np.array([-(-length // size) if length >= size else 0 for length in lengths])
    chunks = []
    for number in _spread(int(counts.sum()), limit):
        index = int(np.searchsorted(np.cumsum(counts), number, side="right"))
        start = int(min((number - counts[:index].sum()) * size, lengths[index] - size))
        chunks.append(Chunk(index, start, start + size))
    return chunks


def _spread(count: int, limit: int) -> np.ndarray:
    chosen = min(count, limit)
    return (2 * np.arange(chosen) + 1) * count // (2 * chosen)
