"""Steps 4 and 5: which samples pass their block's quantile, and which of those are candidates.

The energy of a block is computed only when it is first needed.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel
from ..._core.simd import LANES, lane_max, less_bits, like, load, lowest_bit, maximum, store
from .energy import APPROXIMATION, ENERGY, TEAGER, energy_of_buffer, energy_of_rows, make_buffers, sample_at
from .parameters import EnergyFilters, PickingRules

# This is a generous bound on the number of float32 roundings that accumulate in one energy value.
_MAX_ROUNDING_STEPS = 64


class Blocks(NamedTuple):
    """A chunk of traces that is cut into quantile blocks, with a cache of the last few blocks of each channel.

    The cache is a ring buffer: block ``b`` is stored in slot ``b % slots``.
    """

    traces: np.ndarray  # (rows, channels)
    offsets: np.ndarray  # (channels,)
    filters: EnergyFilters
    buffers: np.ndarray
    float32_buffers: np.ndarray
    float32_error: float  # Times the largest sample squared, this bounds the error of a float32 energy.
    rules: PickingRules
    phase: int  # This is the position of the chunk's first row within its block.
    block_in_slot: np.ndarray  # (channels, slots)
    num_passed: np.ndarray  # (channels, slots)
    passed_offsets: np.ndarray  # (channels, slots, block_size), counted from the block's start


def make_blocks(
    traces: np.ndarray, offsets: np.ndarray, filters: EnergyFilters, rules: PickingRules, first_sample: int
) -> Blocks:
    # Testing a candidate loads the blocks around it, and that must not evict the candidate's own block.
    blocks_needed = 2 * ((rules.sweep + 1) // rules.block_size + 1) + 1
    shape = (traces.shape[1], 1 << blocks_needed.bit_length())
    return Blocks(
        traces,
        offsets,
        filters,
        make_buffers(filters, rules.block_size),
        make_buffers(filters, rules.block_size, np.float32),
        _MAX_ROUNDING_STEPS * 2.0**-24 * np.abs(filters.smooth_taps).sum() * 2.0 ** (filters.num_levels + 1),
        rules,
        phase=first_sample % rules.block_size,
        block_in_slot=np.full(shape, -1, dtype=np.int64),
        num_passed=np.zeros(shape, dtype=np.int64),
        passed_offsets=np.empty((*shape, rules.block_size), dtype=np.int32),
    )


@inner_kernel
def _select(values: np.ndarray, size: int, rank: int) -> float:
    """Return the value of the given rank (from 0) by quickselect, which reorders ``values[:size]``."""
    low, high = 0, size - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        if right < rank:
            low = left
        if rank < left:
            high = right
    return values[rank]


@inner_kernel
def _largest(buffers: np.ndarray, size: int) -> float:
    """Return the maximum of ``buffers[ENERGY, :size]``. The padding after these values is overwritten."""
    store(buffers, ENERGY, size, like(buffers, -np.inf))
    largest = like(buffers, -np.inf)
    for start in range(0, size, LANES):
        largest = maximum(load(buffers, ENERGY, start), largest)
    return lane_max(largest)


@inner_kernel
def _list_at_least(buffers: np.ndarray, size: int, level: float, indices: np.ndarray) -> int:
    """Write the indices of the energies that are NaN or at least ``level``, and return their number."""
    count = 0
    for start in range(0, size, LANES):
        mask = ~less_bits(load(buffers, ENERGY, start), like(buffers, level)) & ((1 << min(LANES, size - start)) - 1)
        while mask:
            indices[count] = start + lowest_bit(mask)
            count += 1
            mask &= mask - 1
    return count


@inlined_kernel
def _find_passing(buffers: np.ndarray, size: int, rank: int, passed: np.ndarray) -> int:
    """Step 4. Write the indices of the energies above the given rank into ``passed``, and return their number.

    If no energy is above it, the maximum passes. In a block of constant energy, nothing passes.
    """
    level = _largest(buffers, size)
    if rank < size - 2:
        for index in range(size):
            buffers[TEAGER, index] = buffers[ENERGY, index]
        level = min(np.nextafter(_select(buffers[TEAGER], size, rank), np.inf), level)
    count = _list_at_least(buffers, size, level, passed)
    return count if count < size else 0


@inlined_kernel
def _find_maximum_in_float32(blocks: Blocks, channel: int, first_row: int, size: int, passed: np.ndarray) -> bool:
    """Find a block's maximum in float32, which is twice as fast. Return False if rounding could change it."""
    filters, buffers = blocks.filters, blocks.float32_buffers
    first, span = first_row - filters.reach_before, size + filters.reach_before + filters.reach_after
    if blocks.offsets[channel] != 0 or first < 0 or first + span > len(blocks.traces):
        return False
    for index in range(span):
        buffers[APPROXIMATION, np.uint64(index)] = blocks.traces[np.uint64(first + index), np.uint64(channel)]
    for start in range(0, span, LANES):
        store(buffers, ENERGY, start, abs(load(buffers, APPROXIMATION, start)))
    largest_sample = np.float64(_largest(buffers, span))
    if not 1e-12 < largest_sample < 1e12:
        return False
    energy_of_buffer(filters, buffers, size)
    level = _largest(buffers, size) - blocks.float32_error * largest_sample * largest_sample
    count = _list_at_least(buffers, size, level, passed)
    return count == 1 and size > 1 and buffers[ENERGY, passed[0]] < np.inf  # A NaN is listed at every level.


@inner_kernel
def load_block(blocks: Blocks, channel: int, block: int) -> int:
    """Return the cache slot with a block's passing samples, and compute them first if they are not cached."""
    slot = block & (blocks.block_in_slot.shape[1] - 1)
    if blocks.block_in_slot[channel, slot] != block:
        rules, buffers = blocks.rules, blocks.buffers
        first_row = block * rules.block_size - blocks.phase
        size = min(rules.block_size, len(blocks.traces) - first_row)
        # The Hazen quantile lies between this rank and the next. Exceeding either is equivalent.
        rank = max(math.floor(size * rules.quantile + 0.5 + 1e-9), 1) - 1
        passed = blocks.passed_offsets[channel, slot]
        if rank >= size - 2 and _find_maximum_in_float32(blocks, channel, first_row, size, passed):
            blocks.num_passed[channel, slot] = 1
        else:
            energy_of_rows(blocks.traces, channel, blocks.offsets[channel], blocks.filters, buffers, first_row, size)
            blocks.num_passed[channel, slot] = _find_passing(buffers, size, rank, passed)
        blocks.block_in_slot[channel, slot] = block
    return slot


@inlined_kernel
def block_of(blocks: Blocks, row: int) -> int:
    return int((row + blocks.phase) / blocks.rules.block_size)  # This is several times faster than //.


@inner_kernel
def _has_passed(blocks: Blocks, channel: int, row: int) -> bool:
    """Return whether a sample passed its block's quantile."""
    block = block_of(blocks, row)
    offset = row + blocks.phase - block * blocks.rules.block_size
    slot = load_block(blocks, channel, block)
    passed = blocks.passed_offsets[channel, slot, : blocks.num_passed[channel, slot]]
    index = np.searchsorted(passed, offset)
    return index < len(passed) and passed[index] == offset


@inner_kernel
def _is_local_maximum(blocks: Blocks, channel: int, row: int, height: float) -> bool:
    """Return False if an adjacent sample has a larger amplitude and has passed too."""
    for neighbour in range(row - 1, row + 2, 2):
        is_larger = abs(sample_at(blocks.traces, neighbour, channel, blocks.offsets[channel])) > height
        if is_larger and _has_passed(blocks, channel, neighbour):
            return False
    return True


@inlined_kernel
def is_kept_candidate(blocks: Blocks, channel: int, row: int, block: int, is_alone: bool) -> bool:
    """Step 5. Return whether a passing sample has no larger passing local maximum within the sweep.

    ``is_alone`` means that no other sample of ``block`` passed. Amplitudes are compared first, because that often
    avoids computing the energy of the next block.
    """
    traces, offset, rules = blocks.traces, blocks.offsets[channel], blocks.rules
    height = abs(sample_at(traces, row, channel, offset))
    if height == 0:
        return False
    block_start = block * rules.block_size - blocks.phase
    reach = max(rules.sweep - 1, 1)
    other = row - reach
    while other <= row + reach:
        if is_alone and block_start <= other < block_start + rules.block_size:
            other = block_start + rules.block_size
            continue
        other_height = abs(sample_at(traces, other, channel, offset))
        wins = other_height > height or (other_height == height and row < other < row + rules.sweep)
        if wins and _has_passed(blocks, channel, other):
            is_larger_neighbour = abs(other - row) == 1 and other_height > height
            if is_larger_neighbour or _is_local_maximum(blocks, channel, other, other_height):
                return False
        other += 1
    return True
