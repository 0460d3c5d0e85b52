"""One count of samples that runs through all segments, so that a spike train is a single array."""

from collections.abc import Sequence

import numpy as np

from .._core.splitmix import GOLDEN_GAMMA, mix

# So far apart that nothing in one segment is near anything in another.
_SEGMENT_STRIDE = 1 << 44


def pack_times(segment_index: int | np.ndarray, sample_index: int | np.ndarray) -> np.ndarray:
    return np.asarray(segment_index, dtype=np.int64) * _SEGMENT_STRIDE + np.asarray(sample_index, dtype=np.int64)


def unpack_times(times: np.ndarray | np.int64) -> tuple[np.ndarray, np.ndarray]:
    """Return the segment indices and the sample indices."""
    return np.divmod(times, _SEGMENT_STRIDE)


def shift_within_segments(times: np.ndarray, lag: int | np.ndarray, num_samples: Sequence[int]) -> np.ndarray:
    """Shift by ``lag``. A spike that would leave its segment stays on its edge, so that it still counts."""
    segments, samples = unpack_times(times)
    return pack_times(segments, np.clip(samples + lag, 0, np.asarray(num_samples)[segments] - 1))


def is_near(times: np.ndarray, others: np.ndarray, reach: int) -> np.ndarray:
    """Return for each time whether one of the rising ``others`` lies within ``reach``."""
    return others.searchsorted(times + reach, side="right") > others.searchsorted(times - reach)


def random_by_time(times: np.ndarray, seed: int) -> np.ndarray:
    """Return a uniform number in [0, 1) for each time, whichever chunk or process asks (SplitMix64)."""
    state = (times.astype(np.uint64) + np.uint64(seed * 0x632BE59BD9B4E019 % 2**64)) * GOLDEN_GAMMA
    return (mix(state) >> np.uint64(11)) / 2.0**53
