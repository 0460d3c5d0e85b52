"""Times in a recording of several segments, packed into one integer each.

A packed time is ``segment_index * 2**44 + sample_index``. A spike train over several segments is then one sorted
array, and two times in different segments are never close to each other.
"""

from collections.abc import Iterable, Sequence

import numpy as np

_SEGMENT_STRIDE = 1 << 44  # Saved results depend on this value.


def pack_times(segment_index: int | np.ndarray, sample_index: int | np.ndarray) -> np.ndarray:
    return np.asarray(segment_index, dtype=np.int64) * _SEGMENT_STRIDE + np.asarray(sample_index, dtype=np.int64)


def unpack_times(times: np.ndarray | np.int64) -> tuple[np.ndarray, np.ndarray]:
    """Return the segment indices and the sample indices."""
    return np.divmod(times, _SEGMENT_STRIDE)


def segments_of(times: np.ndarray) -> np.ndarray:
    """Return the segment indices, also of a sorter's times that lie before the start of their segment."""
    return (times + _SEGMENT_STRIDE // 2) // _SEGMENT_STRIDE


def in_segment(sorted_times: np.ndarray, segment_index: int) -> np.ndarray:
    first = pack_times(segment_index, -_SEGMENT_STRIDE // 2)
    return sorted_times[slice(*sorted_times.searchsorted([first, first + _SEGMENT_STRIDE]))]


def is_inside(times: np.ndarray, num_samples: Sequence[int]) -> np.ndarray:
    """Return a mask of the times that lie in the recording."""
    segments, samples = unpack_times(times)
    return samples < np.take(num_samples, segments, mode="clip")


def is_in_ranges(times: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return a mask of the times in one of the ``ranges``, which are sorted rows of a start and a stop."""
    return ranges.ravel().searchsorted(times, "right") % 2 == 1


def join_segments(times: np.ndarray, num_samples: Sequence[int]) -> np.ndarray:
    """Return the sample indices that the times would have if the segments were laid end to end."""
    segments, samples = unpack_times(times)
    return np.cumsum([0, *num_samples])[segments] + samples


def describe_range(start: np.int64, stop: np.int64, num_samples: Sequence[int], sampling_frequency: float) -> str:
    """Return words such as "from 0.20 s to 9.95 s", with the segments if there are several."""
    names = []
    for segment, sample in map(unpack_times, (start, stop)):
        of_segment = f" of segment {segment}" if len(num_samples) > 1 else ""
        names.append(f"{sample / sampling_frequency:.2f} s{of_segment}")
    return f"from {names[0]} to {names[1]}"


def pool(trains: Iterable[np.ndarray]) -> np.ndarray:
    """Return the times of all trains in one sorted array."""
    return np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *trains]))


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
