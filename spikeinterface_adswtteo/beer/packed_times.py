"""Packed times: a segment index and a sample index stored in one integer.

A packed time is ``segment_index * 2**44 + sample_index``. A spike train over several segments is then one sorted
array, and two times in different segments are never close to each other. In BEER's code, ``times`` and ``spikes`` are
packed times, and a ``column`` is an index into an array of traces.
"""

from collections.abc import Sequence

import numpy as np

from .._core.compiling import GOLDEN_GAMMA, mix

_SEGMENT_STRIDE = 1 << 44  # Saved results depend on this value.


def pack_times(segment_index: int | np.ndarray, sample_index: int | np.ndarray) -> np.ndarray:
    return np.asarray(segment_index, dtype=np.int64) * _SEGMENT_STRIDE + np.asarray(sample_index, dtype=np.int64)


def unpack_times(times: np.ndarray | np.int64) -> tuple[np.ndarray, np.ndarray]:
    """Return the segment indices and the sample indices."""
    return np.divmod(times, _SEGMENT_STRIDE)


def shift_within_segments(times: np.ndarray, lag: int | np.ndarray, num_samples: Sequence[int]) -> np.ndarray:
    """Add ``lag`` samples. A spike that would leave its segment stays at the edge, so that it is still counted."""
    segments, samples = unpack_times(times)
    return pack_times(segments, np.clip(samples + lag, 0, np.asarray(num_samples)[segments] - 1))


def count_near(times: np.ndarray, sorted_others: np.ndarray, max_distance: int) -> np.ndarray:
    """Count, for each time, the other times that are at most ``max_distance`` samples away."""
    return sorted_others.searchsorted(times + max_distance, "right") - sorted_others.searchsorted(times - max_distance)


def is_near(times: np.ndarray, sorted_others: np.ndarray, max_distance: int) -> np.ndarray:
    """Return a mask of the times that have one of the other times at most ``max_distance`` samples away."""
    return count_near(times, sorted_others, max_distance) > 0


def hash_to_uniform(times: np.ndarray, seed: int) -> np.ndarray:
    """Map each time to a pseudo-random number in [0, 1), with the SplitMix64 hash.

    Unlike a draw from a generator, the number is the same in every chunk, pass and process that asks for it.
    """
    state = (times.astype(np.uint64) + np.uint64(seed * 0x632BE59BD9B4E019 % 2**64)) * GOLDEN_GAMMA
    return (mix(state) >> np.uint64(11)) / 2.0**53
