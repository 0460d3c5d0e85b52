"""What the channels have in common at each sample: their median or their average, on arrays.

The kernels transpose 16 samples at a time, so that each vector holds one channel and each lane one sample. A median
is then found by counting the values above a guess and guessing again, which moves no value and has no branch to
mispredict. The result is exact.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import check_choice
from .._core.compiling import inlined_kernel, inner_kernel, lean_kernel
from .._core.simd.lane_choices import divide, if_equal, if_less, interleave
from .._core.simd.lanes import LANES, any_lane, like, load, load_masked, store, store_masked
from .._core.simd.llvm import prefetch
from .._core.simd.memory import aligned_empty

OPERATORS = ("median", "average")
FLAT_BLOCK_SAMPLES = 64  # as in the noise estimate: a block this long is flat only where the signal is gone
_UNROLLED = 4  # channels a turn, each with its own sums, so that no addition waits for the one before
_ROUGH_GUESSES = 10  # which only count, and so are cheap; on 384 channels they settle 97% of the samples


class Groups(NamedTuple):
    """Where the kernels keep each channel. Group ``g`` has the slots ``starts[g] : starts[g + 1]``."""

    slots: np.ndarray  # of each channel; one past the last group's for a channel in none
    starts: np.ndarray
    labels: np.ndarray  # each channel's group, or -1, as a row of float32
    vectors: np.ndarray  # (first channel, group) for each group that has a channel in a vector of 16


def arrange_groups(groups: Sequence[np.ndarray], num_channels: int) -> Groups:
    """Lay out groups of channel indices, of which no two share a channel."""
    starts = np.cumsum([0, *(-(-len(group) // _UNROLLED) * _UNROLLED for group in groups)], dtype=np.int64)
    slots = np.full(-(-num_channels // LANES) * LANES, starts[-1])
    labels = np.full(len(slots), -1)
    for label, group in enumerate(groups):
        slots[group], labels[group] = starts[label] + np.arange(len(group)), label
    members = np.flatnonzero(labels >= 0)
    vectors = np.unique(np.column_stack([members // LANES * LANES, labels[members]]), axis=0)
    return Groups(slots, starts, labels[None].astype(np.float32), np.ascontiguousarray(vectors))


def common_signal(traces: np.ndarray, channels: np.ndarray | None = None, *, operator: str = "median") -> np.ndarray:
    """Return the median or the average of each row of (samples, channels), as float32.

    ``channels`` are the indices or the mask of those that count, by default all. Values that are not finite are left
    out, and a row with fewer than two others gives 0. A row's result depends on that row alone.
    """
    is_median = check_choice("operator", operator, OPERATORS) == "median"
    traces = np.require(traces, np.float32, ["C", "A", "E"]).view()
    traces.flags.writeable = False
    chosen = np.arange(traces.shape[1])
    groups = arrange_groups([chosen if channels is None else np.unique(chosen[channels])], traces.shape[1])
    common = np.empty((1, len(traces)), np.float32)
    _measure(traces, groups.slots, groups.starts, is_median, np.zeros_like(groups.labels), _new_tile(groups), common)
    return common[0]


def subtract_common_signal(traces: np.ndarray, groups: Groups, is_dead: np.ndarray, operator: str) -> None:
    """Subtract each group's `common_signal` from its channels, in C-contiguous float32 ``traces`` themselves.

    Dead channels do not count and become zeros. So does a channel in each block of `FLAT_BLOCK_SAMPLES` rows in which
    it is constant. Start the traces on a multiple of that, and the result does not depend on the chunk.
    """
    common = np.empty((len(groups.starts) - 1, FLAT_BLOCK_SAMPLES), np.float32)
    dead_marks = np.zeros_like(groups.labels)
    dead_marks[0, np.flatnonzero(is_dead)] = np.nan
    readable = traces.view()
    readable.flags.writeable = False  # as in common_signal, so that the two share their compiled code
    _subtract(traces, readable, *groups, operator == "median", dead_marks, dead_marks.copy(), _new_tile(groups), common)


def _new_tile(groups: Groups) -> np.ndarray:
    tile = aligned_empty(groups.starts[-1] + 1, LANES)
    tile[:] = np.nan
    return tile


@lean_kernel
def _subtract(
    traces: np.ndarray,
    readable: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    labels: np.ndarray,
    vectors: np.ndarray,
    is_median: bool,
    dead_marks: np.ndarray,
    marks: np.ndarray,
    tile: np.ndarray,
    common: np.ndarray,
) -> None:
    zero, one = like(tile, 0.0), like(tile, 1.0)
    for first in range(0, len(traces), FLAT_BLOCK_SAMPLES):
        block = readable[first : first + FLAT_BLOCK_SAMPLES]
        _mark_flat(block, dead_marks, marks)
        _measure(block, slots, starts, is_median, marks, tile, common)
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
def _measure(
    traces: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    is_median: bool,
    marks: np.ndarray,
    tile: np.ndarray,
    common: np.ndarray,
) -> None:
    """Fill ``common``, shaped (groups, samples). A channel counts where its mark is 0, and not where it is NaN."""
    for first in range(0, len(traces), LANES):
        for column in range(0, traces.shape[1], LANES):
            for line in range(LANES):  # of the next tile, in the order of memory
                prefetch(traces, first + LANES, (column + line) * LANES)
            mark = load(marks, 0, column)
            a, b = _load_four(traces, first, column, mark), _load_four(traces, first + 1, column, mark)
            c, d = _load_four(traces, first + 2, column, mark), _load_four(traces, first + 3, column, mark)
            _store_four(tile, slots, column, interleave(a[0], b[0], c[0], d[0]))
            _store_four(tile, slots, column + 4, interleave(a[1], b[1], c[1], d[1]))
            _store_four(tile, slots, column + 8, interleave(a[2], b[2], c[2], d[2]))
            _store_four(tile, slots, column + 12, interleave(a[3], b[3], c[3], d[3]))
        for group in range(len(starts) - 1):
            store_masked(common, group, first, _centre(tile[starts[group] : starts[group + 1]], is_median))


@inner_kernel
def _load_four(traces: np.ndarray, row: int, column: int, mark: Any) -> Any:
    last = len(traces) - 1
    a, b = load_masked(traces, min(row, last), column), load_masked(traces, min(row + 4, last), column)
    c, d = load_masked(traces, min(row + 8, last), column), load_masked(traces, min(row + 12, last), column)
    # This turns infinities, and marked channels, into NaN, which every comparison passes over.
    return interleave(a * mark + a, b * mark + b, c * mark + c, d * mark + d)


@inner_kernel
def _store_four(tile: np.ndarray, slots: np.ndarray, column: int, channels: Any) -> None:
    store(tile, slots[column], 0, channels[0])
    store(tile, slots[column + 1], 0, channels[1])
    store(tile, slots[column + 2], 0, channels[2])
    store(tile, slots[column + 3], 0, channels[3])


@inner_kernel
def _centre(tile: np.ndarray, is_median: bool) -> Any:
    """The median or the average of each lane."""
    zero, one, infinity = like(tile, 0.0), like(tile, 1.0), like(tile, np.inf)
    count, total, low, high = zero, zero, infinity, zero - infinity
    for slot in range(len(tile)):
        values = load(tile, slot, 0)
        count, total = if_equal(values, values, count + one, count), total + if_equal(values, values, values, zero)
        low, high = if_less(values, low, values, low), if_less(high, values, values, high)
    average = divide(total, count)
    return if_less(one, count, _median(tile, count, low, high, average) if is_median else average, zero)


@inner_kernel
def _median(tile: np.ndarray, count: Any, low: Any, high: Any, guess: Any) -> Any:
    """Narrow ``low`` and ``high`` until they are the middle two values of each lane, or both the middle one."""
    zero, half, one = like(tile, 0.0), like(tile, 0.5), like(tile, 1.0)
    low_rank, high_rank = zero, count - one
    middle = half * high_rank
    rough_guesses_left = _ROUGH_GUESSES
    while any_lane(if_less(low, high, if_less(one, high_rank - low_rank, one, zero), zero)):
        # A guess from low up to, but not at, high always rules out a value, whatever rounding or overflow did to it.
        guess = if_less(guess, high, if_less(low, guess, guess, low), low)
        if rough_guesses_left:
            rank = count - _count_above(tile, guess) - half
            low, low_rank = if_less(rank, middle - half, guess, low), if_less(rank, middle - half, rank, low_rank)
            high, high_rank = if_less(middle + half, rank, guess, high), if_less(middle + half, rank, rank, high_rank)
            is_off = any_lane(if_less(half, abs(rank - middle), one, zero))
            rough_guesses_left = rough_guesses_left - 1 if is_off else 0
        else:
            num_above, below, above = _split(tile, guess)
            above_rank = count - num_above
            below_rank = above_rank - one
            # The two values beside the guess, of neighbouring ranks, each replace the bound on their side.
            low, low_rank = if_less(middle, below_rank, low, below), if_less(middle, below_rank, low_rank, below_rank)
            low, low_rank = if_less(middle, above_rank, low, above), if_less(middle, above_rank, low_rank, above_rank)
            high = if_less(below_rank, middle, if_less(above_rank, middle, high, above), below)
            high_rank = if_less(below_rank, middle, if_less(above_rank, middle, high_rank, above_rank), below_rank)
        guess = low + (high - low) * divide(middle - low_rank, high_rank - low_rank)
    return half * low + half * high


@inner_kernel
def _count_above(tile: np.ndarray, guess: Any) -> Any:
    one = like(tile, 1.0)
    a = b = c = d = like(tile, 0.0)
    for slot in range(0, len(tile), _UNROLLED):
        a = if_less(guess, load(tile, slot, 0), a + one, a)
        b = if_less(guess, load(tile, slot + 1, 0), b + one, b)
        c = if_less(guess, load(tile, slot + 2, 0), c + one, c)
        d = if_less(guess, load(tile, slot + 3, 0), d + one, d)
    return (a + b) + (c + d)


@inner_kernel
def _split(tile: np.ndarray, guess: Any) -> Any:
    """How many values lie above the guess, the largest that does not, and the smallest that does."""
    even = odd = (like(tile, 0.0), like(tile, -np.inf), like(tile, np.inf))
    for slot in range(0, len(tile), 2):
        even, odd = _take(even, load(tile, slot, 0), guess, tile), _take(odd, load(tile, slot + 1, 0), guess, tile)
    return even[0] + odd[0], if_less(even[1], odd[1], odd[1], even[1]), if_less(even[2], odd[2], even[2], odd[2])


@inner_kernel
def _take(split: Any, values: Any, guess: Any, tile: np.ndarray) -> Any:
    num_above, below, above = split
    return (
        if_less(guess, values, num_above + like(tile, 1.0), num_above),
        if_less(guess, values, below, if_less(below, values, values, below)),
        if_less(guess, values, if_less(values, above, values, above), above),
    )
