"""Steps 4 and 5, computed on demand: which samples pass their block's quantile, and which of those are candidates."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel
from ..._core.simd.llvm import lowest_bit
from ..._core.simd.scans import FIR_LANES, largest_of_lanes, reaching_lanes
from .energy import EnergyBuffers, energy_of_buffer, energy_of_rows, make_energy_buffers
from .parameters import EnergyFilters, PickingRules
from .samples import copy_rows, divide, sample_at, whole_vectors

_ROUNDINGS = 64  # far more than add up in one energy; each level doubles its size


class Blocks(NamedTuple):
    """A chunk cut into quantile blocks, with the last few blocks of each channel remembered."""

    traces: np.ndarray
    offsets: np.ndarray
    filters: EnergyFilters
    buffers: EnergyBuffers
    rough_buffers: EnergyBuffers  # float32
    rough_error: float  # bounds the error of a float32 energy, over the largest sample squared
    rules: PickingRules
    phase: int  # how far into its block the chunk's first row lies
    block_in_slot: np.ndarray  # (channels, slots)
    num_passed: np.ndarray  # (channels, slots)
    passed_offsets: np.ndarray  # (channels, slots, block_size), from the block's start


def make_blocks(
    traces: np.ndarray, offsets: np.ndarray, filters: EnergyFilters, rules: PickingRules, first_sample: int
) -> Blocks:
    # Judging a candidate looks at its surroundings, and must not push its own block out of the ring.
    blocks_in_view = 2 * ((rules.sweep + 1) // rules.block_size + 1) + 1
    shape = (traces.shape[1], 1 << blocks_in_view.bit_length())
    return Blocks(
        traces,
        offsets,
        filters,
        make_energy_buffers(filters, rules.block_size),
        make_energy_buffers(filters, rules.block_size, np.float32),
        _ROUNDINGS * 2.0**-24 * np.abs(filters.smooth_taps).sum() * 2.0 ** (filters.num_levels + 1),
        rules,
        phase=first_sample % rules.block_size,
        block_in_slot=np.full(shape, -1, dtype=np.int64),
        num_passed=np.zeros(shape, dtype=np.int64),
        passed_offsets=np.empty((*shape, rules.block_size), dtype=np.int32),
    )


def block_threshold(energy: np.ndarray, quantile: float) -> float:
    """The level that a block's samples must exceed. Detection needs only the ranks; this is for drawing."""
    threshold = np.quantile(energy, quantile, method="hazen")
    below = energy[energy < threshold]
    return float(below.max() if threshold == energy.max() and len(below) else threshold)


@inner_kernel
def _select(values: np.ndarray, size: int, rank: int) -> float:
    """Quickselect: return the value of the given rank, from 0, reordering ``values[:size]``."""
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


@inlined_kernel
def _rank_to_exceed(size: int, quantile: float) -> int:
    """The Hazen quantile lies between two ranks, so to exceed it is to exceed the lower one."""
    return max(math.floor(size * quantile + 0.5 + 1e-9), 1) - 1


@inner_kernel
def _largest(values: np.ndarray, size: int) -> float:
    for index in range(size, whole_vectors(size)):
        values[np.uint64(index)] = -np.inf
    return largest_of_lanes(values, whole_vectors(size))


@inner_kernel
def _list_reaching(values: np.ndarray, size: int, level: float, indices: np.ndarray) -> int:
    count = 0
    for start in range(0, size, FIR_LANES):
        mask = reaching_lanes(values, start, level)
        while mask and count < size:
            indices[count] = start + lowest_bit(mask)
            count += 1
            mask &= mask - 1
    return count


@inlined_kernel
def _find_passing(energy: np.ndarray, size: int, rank: int, scratch: np.ndarray, passed: np.ndarray) -> int:
    count = 0
    if rank < size - 2:
        for index in range(size):
            scratch[index] = energy[index]
        threshold = _select(scratch, size, rank)
        for index in range(size):
            if energy[index] > threshold:
                passed[count] = index
                count += 1
    if count == 0:
        count = _list_reaching(energy, size, _largest(energy, size), passed)
    return count if count < size else 0


@inlined_kernel
def _find_clear_maximum(blocks: Blocks, channel: int, first_row: int, size: int, passed: np.ndarray) -> bool:
    """Find a block's maximum in float32, which is twice as fast, and return whether rounding leaves no doubt."""
    filters, buffers = blocks.filters, blocks.rough_buffers
    first, span = first_row - filters.reach_before, size + filters.reach_before + filters.reach_after
    if blocks.offsets[channel] != 0 or first < 0 or first + span > len(blocks.traces):
        return False
    copy_rows(blocks.traces, first, span, channel, buffers.approximation)
    for index in range(whole_vectors(span)):
        buffers.energy[np.uint64(index)] = abs(buffers.approximation[np.uint64(index)])
    largest_sample = np.float64(_largest(buffers.energy, span))
    if not 1e-12 < largest_sample < 1e12:
        return False
    energy_of_buffer(filters, buffers, size)
    level = _largest(buffers.energy, size) - blocks.rough_error * largest_sample * largest_sample
    count = _list_reaching(buffers.energy, size, np.float32(level), passed)
    return count == 1 and size > 1 and buffers.energy[passed[0]] < np.inf  # NaN reaches every level


@inner_kernel
def load_block(blocks: Blocks, channel: int, block: int) -> int:
    """Return the slot that holds a block's passing samples, computing them if need be."""
    slot = block & (blocks.block_in_slot.shape[1] - 1)
    if blocks.block_in_slot[channel, slot] != block:
        rules, buffers = blocks.rules, blocks.buffers
        first_row = block * rules.block_size - blocks.phase
        size = min(rules.block_size, len(blocks.traces) - first_row)
        rank, passed = _rank_to_exceed(size, rules.quantile), blocks.passed_offsets[channel, slot]
        if rank >= size - 2 and _find_clear_maximum(blocks, channel, first_row, size, passed):
            blocks.num_passed[channel, slot] = 1
        else:
            energy_of_rows(blocks.traces, channel, blocks.offsets[channel], blocks.filters, buffers, first_row, size)
            blocks.num_passed[channel, slot] = _find_passing(buffers.energy, size, rank, buffers.teager, passed)
        blocks.block_in_slot[channel, slot] = block
    return slot


@inlined_kernel
def block_of(blocks: Blocks, row: int) -> int:
    return divide(row + blocks.phase, blocks.rules.block_size)


@inner_kernel
def _has_passed(blocks: Blocks, channel: int, row: int) -> bool:
    block = block_of(blocks, row)
    offset = row + blocks.phase - block * blocks.rules.block_size
    slot = load_block(blocks, channel, block)
    low, high = 0, blocks.num_passed[channel, slot]
    while low < high:
        middle = (low + high) >> 1
        passed = blocks.passed_offsets[channel, slot, middle]
        if passed == offset:
            return True
        if passed < offset:
            low = middle + 1
        else:
            high = middle
    return False


@inner_kernel
def _tops_its_neighbours(blocks: Blocks, channel: int, row: int, height: float) -> bool:
    for neighbour in range(row - 1, row + 2, 2):
        is_larger = abs(sample_at(blocks.traces, neighbour, channel, blocks.offsets[channel])) > height
        if is_larger and _has_passed(blocks, channel, neighbour):
            return False
    return True


@inlined_kernel
def is_kept_candidate(blocks: Blocks, channel: int, row: int, block: int, is_alone: bool) -> bool:
    """Apply step 5 to a sample that passed in ``block``, perhaps alone.

    Amplitudes are compared first, since that may save computing the next block's energy.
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
            if is_larger_neighbour or _tops_its_neighbours(blocks, channel, other, other_height):
                return False
        other += 1
    return True
