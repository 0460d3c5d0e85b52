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
    channels = channels[_spread(len(channels))]
    counts = np.array([-(-length // size) if length >= size else 0 for length in lengths])
    chunks = []
    for number in _spread(int(counts.sum())):
        index = int(np.searchsorted(np.cumsum(counts), number, side="right"))
        start = int(min((number - counts[:index].sum()) * size, lengths[index] - size))
        chunks.append(Chunk(index, start, start + size))
    count = min(_MAX_EXCERPTS, len(channels) * len(chunks))
    return [(chunks[column * len(chunks) // count], channels[column % len(channels)]) for column in range(count)]


def _spread(count: int) -> np.ndarray:
    chosen = min(count, _MAX_EXCERPTS)
    return (2 * np.arange(chosen) + 1) * count // (2 * chosen)
