"""The median or the average across channels at each sample, on arrays.

The kernels transpose 16 samples at a time into a *tile* of shape (slots, 16). Each row of the tile is one vector and
belongs to one channel, and each lane is one sample. The median of all 16 lanes is then found together, by counting the
values above a guess and improving the guess. Unlike sorting, this moves no values and has no unpredictable branches.
The result is exact.

A channel is excluded by a *mark*, which is NaN for an excluded channel and 0 for any other. Multiplying by the mark and
adding the value turns the excluded values into NaN, which every comparison ignores.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.compiling import inlined_kernel, inner_kernel, lean_kernel
from .._core.simd import (
    LANES,
    aligned_empty,
    any_lane,
    if_equal,
    if_less,
    keep_if_less,
    like,
    load,
    load_masked,
    prefetch,
    store,
    store_masked,
    transpose_lanes,
    transpose_quarters,
)

OPERATORS = ("median", "average")
FLAT_BLOCK_SAMPLES = 64  # As in the noise estimate, a block of this length is constant only if the signal is missing.
_UNROLL_FACTOR = 4  # The counting loop keeps this many separate sums, so that no addition waits for the previous one.
# The first guesses only count values, which is cheap. With 384 channels they settle 97% of the samples.
_NUM_COUNTING_GUESSES = 10


class Groups(NamedTuple):
    """The rows (slots) of the tile in which the kernels keep each channel.

    Attributes
    ----------
    slots : (channels rounded up to 16,)
        The slot of each channel. Channels without a group share a spare slot after the last group.
    starts : (groups + 1,)
        Group ``g`` has the slots ``starts[g] : starts[g + 1]``.
    labels : (1, channels rounded up to 16)
        The group of each channel, or -1, as float32.
    vectors : (pairs, 2)
        For each run of 16 channels and each group that occurs in it, the run's first channel and the group.
    """

    slots: np.ndarray
    starts: np.ndarray
    labels: np.ndarray
    vectors: np.ndarray


def arrange_groups(groups: Sequence[np.ndarray], num_channels: int) -> Groups:
    """Assign slots to disjoint groups of channel indices."""
    starts = np.cumsum([0, *(-(-len(group) // _UNROLL_FACTOR) * _UNROLL_FACTOR for group in groups)], dtype=np.int64)
    slots = np.full(-(-num_channels // LANES) * LANES, starts[-1])
    labels = np.full(len(slots), -1)
    for label, group in enumerate(groups):
        slots[group], labels[group] = starts[label] + np.arange(len(group)), label
    members = np.flatnonzero(labels >= 0)
    vectors = np.unique(np.column_stack([members // LANES * LANES, labels[members]]), axis=0)
    return Groups(slots, starts, labels[None].astype(np.float32), np.ascontiguousarray(vectors))


def subtract_common_signal(traces: np.ndarray, groups: Groups, is_dead: np.ndarray, operator: str) -> None:
    """Subtract each group's median or average from its channels, in place, in C-contiguous float32 ``traces``.

    NaN and infinite values are ignored, and nothing is subtracted where fewer than two values remain.
    Dead channels are excluded and set to zero. The same applies to a channel in any block of `FLAT_BLOCK_SAMPLES` rows
    in which it is constant. If the traces start on a multiple of that length, the result does not depend on the chunk.
    """
    common = np.empty((len(groups.starts) - 1, FLAT_BLOCK_SAMPLES), np.float32)
    dead_marks = np.zeros_like(groups.labels)
    dead_marks[0, np.flatnonzero(is_dead)] = np.nan
    tile = aligned_empty(groups.starts[-1] + 1, LANES)
    tile[:] = np.nan
    _subtract(traces, groups, operator == "median", dead_marks, dead_marks.copy(), tile, common)


@lean_kernel
def _subtract(
    traces: np.ndarray,
    groups: Groups,
    is_median: bool,
    dead_marks: np.ndarray,
    marks: np.ndarray,
    tile: np.ndarray,
    common: np.ndarray,
) -> None:
    """Reference ``traces`` block by block. The last three arrays are scratch space."""
    slots, starts, labels, vectors = groups
    zero, one = like(tile, 0.0), like(tile, 1.0)
    for first in range(0, len(traces), FLAT_BLOCK_SAMPLES):
        block = traces[first : first + FLAT_BLOCK_SAMPLES]
        _mark_flat(block, dead_marks, marks)
        _compute_common(block, slots, starts, is_median, marks, tile, common)
        for index in range(len(vectors)):
            column, group = vectors[index, 0], vectors[index, 1]
            label, wanted = load(labels, 0, column), like(tile, group)
            gain = if_equal(load(marks, 0, column), zero, one, zero)
            for row in range(len(block)):
                values = load_masked(block, row, column)
                referenced = (values - like(tile, common[group, row])) * gain
                store_masked(traces, first + row, column, if_equal(label, wanted, referenced, values))


@inlined_kernel
def _mark_flat(block: np.ndarray, dead_marks: np.ndarray, marks: np.ndarray) -> None:
    """Mark the channels that are dead, or constant through a whole block, with NaN, and the others with 0."""
    zero, nan = like(marks, 0.0), like(marks, np.nan)
    for column in range(0, block.shape[1], LANES):
        first = load_masked(block, 0, column)
        is_flat = like(marks, len(block) == FLAT_BLOCK_SAMPLES)
        for row in range(1, len(block)):
            is_flat = if_equal(load_masked(block, row, column), first, is_flat, zero)
            if not any_lane(is_flat):
                break
        store(marks, 0, column, if_equal(is_flat, zero, load(dead_marks, 0, column), nan))


@lean_kernel
def _compute_common(
    traces: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    is_median: bool,
    marks: np.ndarray,
    tile: np.ndarray,
    common: np.ndarray,
) -> None:
    """Fill ``common``, of shape (groups, samples), from the channels whose mark is 0."""
    for first in range(0, len(traces), LANES):
        for column in range(0, traces.shape[1], LANES):
            for line in range(LANES):  # Prefetch the next tile in memory order.
                prefetch(traces, first + LANES, (column + line) * LANES)
            mark = load(marks, 0, column)
            a, b = _load_four(traces, first, column, mark), _load_four(traces, first + 4, column, mark)
            c, d = _load_four(traces, first + 8, column, mark), _load_four(traces, first + 12, column, mark)
            _store_four(tile, slots, column, transpose_quarters(a[0], b[0], c[0], d[0]))
            _store_four(tile, slots, column + 1, transpose_quarters(a[1], b[1], c[1], d[1]))
            _store_four(tile, slots, column + 2, transpose_quarters(a[2], b[2], c[2], d[2]))
            _store_four(tile, slots, column + 3, transpose_quarters(a[3], b[3], c[3], d[3]))
        for group in range(len(starts) - 1):
            store_masked(common, group, first, _median_or_average(tile[starts[group] : starts[group + 1]], is_median))


@inner_kernel
def _load_four(traces: np.ndarray, row: int, column: int, mark: Any) -> Any:
    """Load four rows, and do the first half of the 16 x 16 transposition."""
    last = len(traces) - 1
    a, b = load_masked(traces, min(row, last), column), load_masked(traces, min(row + 1, last), column)
    c, d = load_masked(traces, min(row + 2, last), column), load_masked(traces, min(row + 3, last), column)
    # This turns infinite values and excluded channels into NaN.
    return transpose_lanes(a * mark + a, b * mark + b, c * mark + c, d * mark + d)


@inner_kernel
def _store_four(tile: np.ndarray, slots: np.ndarray, column: int, channels: Any) -> None:
    """Store every fourth channel from ``column`` on."""
    store(tile, slots[column], 0, channels[0])
    store(tile, slots[column + 4], 0, channels[1])
    store(tile, slots[column + 8], 0, channels[2])
    store(tile, slots[column + 12], 0, channels[3])


@inner_kernel
def _median_or_average(tile: np.ndarray, is_median: bool) -> Any:
    """Return the median or the average of each lane, or 0 in a lane with fewer than two values."""
    zero, one, infinity = like(tile, 0.0), like(tile, 1.0), like(tile, np.inf)
    count, total, low, high = zero, zero, infinity, zero - infinity
    for slot in range(len(tile)):
        values = load(tile, slot, 0)
        count, total = count + if_equal(values, values, one, zero), total + if_equal(values, values, values, zero)
        low, high = if_less(values, low, values, low), if_less(high, values, values, high)
    average = total / count
    return if_less(one, count, _median(tile, count, low, high, average) if is_median else average, zero)


@inner_kernel
def _median(tile: np.ndarray, count: Any, low: Any, high: Any, guess: Any) -> Any:
    """Return the median of each lane.

    ``low`` and ``high`` start as the minimum and the maximum, and ``low_rank`` and ``high_rank`` are their ranks. Each
    round replaces a bound, and interpolates the next guess linearly between the ranks. The search ends when the bounds
    are the two middle values, or are both the middle value.
    """
    zero, half, one = like(tile, 0.0), like(tile, 0.5), like(tile, 1.0)
    low_rank, high_rank = zero, count - one
    middle = half * high_rank
    counting_guesses_left = _NUM_COUNTING_GUESSES
    while any_lane(if_less(low, high, if_less(one, high_rank - low_rank, one, zero), zero)):
        # A guess in [low, high) always rules out at least one value, so it is clamped there after rounding or overflow.
        guess = if_less(guess, high, if_less(low, guess, guess, low), low)
        if counting_guesses_left:
            rank = count - _count_above(tile, guess) - half
            low, low_rank = if_less(rank, middle - half, guess, low), if_less(rank, middle - half, rank, low_rank)
            high, high_rank = if_less(middle + half, rank, guess, high), if_less(middle + half, rank, rank, high_rank)
            is_unsettled = any_lane(if_less(half, abs(rank - middle), one, zero))
            counting_guesses_left = counting_guesses_left - 1 if is_unsettled else 0
        else:
            num_above, below, above = _split(tile, guess)
            above_rank = count - num_above
            below_rank = above_rank - one
            # The values just below and above the guess have consecutive ranks. Each replaces the bound on its side of
            # the middle.
            low, low_rank = if_less(middle, below_rank, low, below), if_less(middle, below_rank, low_rank, below_rank)
            low, low_rank = if_less(middle, above_rank, low, above), if_less(middle, above_rank, low_rank, above_rank)
            high = if_less(below_rank, middle, if_less(above_rank, middle, high, above), below)
            high_rank = if_less(below_rank, middle, if_less(above_rank, middle, high_rank, above_rank), below_rank)
        guess = low + (high - low) * ((middle - low_rank) / (high_rank - low_rank))
    return half * low + half * high


@inner_kernel
def _count_above(tile: np.ndarray, guess: Any) -> Any:
    one = like(tile, 1.0)
    a = b = c = d = like(tile, 0.0)
    for slot in range(0, len(tile), _UNROLL_FACTOR):
        a = a + keep_if_less(one, guess, load(tile, slot, 0))
        b = b + keep_if_less(one, guess, load(tile, slot + 1, 0))
        c = c + keep_if_less(one, guess, load(tile, slot + 2, 0))
        d = d + keep_if_less(one, guess, load(tile, slot + 3, 0))
    return (a + b) + (c + d)


@inner_kernel
def _split(tile: np.ndarray, guess: Any) -> Any:
    """Return the number of values above the guess, the largest value not above it, and the smallest value above it."""
    even = odd = (like(tile, 0.0), like(tile, -np.inf), like(tile, np.inf))
    for slot in range(0, len(tile), 2):
        even, odd = (
            _update_split(even, load(tile, slot, 0), guess, tile),
            _update_split(odd, load(tile, slot + 1, 0), guess, tile),
        )
    return even[0] + odd[0], if_less(even[1], odd[1], odd[1], even[1]), if_less(even[2], odd[2], even[2], odd[2])


@inner_kernel
def _update_split(split: Any, values: Any, guess: Any, tile: np.ndarray) -> Any:
    num_above, below, above = split
    return (
        num_above + keep_if_less(like(tile, 1.0), guess, values),
        if_less(guess, values, below, if_less(below, values, values, below)),
        if_less(guess, values, if_less(values, above, values, above), above),
    )
