"""Steps 6 to 9, worked backwards from the threshold crossings.

Step 7 keeps only samples beyond the threshold, so the energy is needed only in the blocks that can reach one.
Crossings of one channel and sign that lie less than the sweep apart form an excursion. Step 8 never acts between
two excursions, so each is judged on its own, while its rows are still in cache.
"""

from typing import NamedTuple

import numpy as np

from .candidates import Blocks, is_kept_candidate, load_block
from .chunks import Bounds, find_outside, inner_kernel, lean_kernel, sample_at
from .energy import energy_of_rows
from .simd import SCAN_LANES

_VALUES_PER_TILE = 1 << 15
_FIRST, _LAST, _DEEPEST, _IS_OPEN = range(4)

FOUND_DTYPE = np.dtype([("row", "int64"), ("channel", "int64"), ("amplitude", "float64"), ("width", "int64")])


class Workspace(NamedTuple):
    tile_rows: int
    crossing_rows: np.ndarray
    crossing_channels: np.ndarray
    excursions: np.ndarray  # (2 * channels, 4), the negative ones at even places
    depths: np.ndarray  # of each excursion's deepest sample
    open_excursions: np.ndarray
    is_landing: np.ndarray  # per row: did a candidate of the excursion at hand land here?
    is_not_finite: np.ndarray  # per channel
    found: np.ndarray


def make_workspace(num_rows: int, num_channels: int, capacity: int) -> Workspace:
    tile_rows = max(_VALUES_PER_TILE // num_channels, 1)
    tile_size = tile_rows * num_channels + SCAN_LANES
    return Workspace(
        tile_rows,
        crossing_rows=np.empty(tile_size, dtype=np.int64),
        crossing_channels=np.empty(tile_size, dtype=np.int64),
        excursions=np.zeros((2 * num_channels, 4), dtype=np.int64),
        depths=np.zeros(2 * num_channels),
        open_excursions=np.empty(2 * num_channels, dtype=np.int64),
        is_landing=np.zeros(num_rows, dtype=np.bool_),
        is_not_finite=np.zeros(num_channels, dtype=np.bool_),
        found=np.empty(capacity, dtype=FOUND_DTYPE),
    )


@inner_kernel
def _first_deepest(blocks: Blocks, channel: int, sign: float, first: int, last: int) -> tuple[int, float]:
    traces, offset = blocks.traces, blocks.offsets[channel]
    deepest, depth = first, -np.inf
    for row in range(first, last + 1):
        value = sign * sample_at(traces, row, channel, offset)
        if value > depth:
            deepest, depth = row, value
    return deepest, depth


@inner_kernel
def _refine(blocks: Blocks, channel: int, sign: float, row: int) -> int:
    """Step 6."""
    reach, overshoot = blocks.rules.refine, blocks.rules.overshoot
    trough, depth = _first_deepest(blocks, channel, sign, row - reach, row + reach)
    if abs(trough - row) == reach:
        first = trough - overshoot if trough < row else trough
        further, further_depth = _first_deepest(blocks, channel, sign, first, first + overshoot)
        if further_depth > depth:
            return further
    return trough


@inner_kernel
def _width(blocks: Blocks, channel: int, sign: float, row: int) -> int:
    """Step 9. Return 0 for a spike that is to be dropped."""
    traces, offset, limit = blocks.traces, blocks.offsets[channel], blocks.rules.max_width
    width = 0
    for step in range(-1, 2, 2):
        distance = 1 if step < 0 else 2
        inner = sign * sample_at(traces, row + step * (distance - 1), channel, offset)
        here = sign * sample_at(traces, row + step * distance, channel, offset)
        while distance < limit:
            outer = sign * sample_at(traces, row + step * (distance + 1), channel, offset)
            if here <= inner and here <= outer:
                break
            inner, here = here, outer
            distance += 1
        width += distance
    if width <= limit:
        for distance in range(1, limit + 1):
            if (
                sign * sample_at(traces, row + distance, channel, offset) < 0
                or sign * sample_at(traces, row - distance, channel, offset) < 0
            ):
                return width
    return 0


@inner_kernel
def _land_candidates(
    blocks: Blocks, channel: int, sign: float, threshold: float, block: int, first: int, last: int, work: Workspace
) -> None:
    """Mark the crossings between two rows on which a block's candidates land."""
    rules = blocks.rules
    reach = rules.refine + rules.overshoot
    slot = load_block(blocks, channel, block)
    for index in range(blocks.num_passed[channel, slot]):
        row = block * rules.block_size - blocks.phase + blocks.passed_offsets[channel, slot, index]
        if max(first - reach, 0) <= row <= last + reach:
            landing = _refine(blocks, channel, sign, row)
            if (
                first <= landing <= last
                and sign * sample_at(blocks.traces, landing, channel, blocks.offsets[channel]) > threshold
                and is_kept_candidate(blocks, channel, row)
            ):
                work.is_landing[landing] = True


@inner_kernel
def _judge_excursion(blocks: Blocks, thresholds: np.ndarray, work: Workspace, excursion: int, count: int) -> int:
    """Append the excursion's spikes to the ``count`` found so far, and return the new count."""
    traces, rules, is_landing = blocks.traces, blocks.rules, work.is_landing
    channel, sign = excursion >> 1, 1.0 if excursion & 1 else -1.0
    first, last = work.excursions[excursion, _FIRST], work.excursions[excursion, _LAST]
    deepest, offset = work.excursions[excursion, _DEEPEST], blocks.offsets[channel]

    home_block = (deepest + blocks.phase) // rules.block_size
    _land_candidates(blocks, channel, sign, thresholds[channel], home_block, first, last, work)
    # Once the deepest sample of a short excursion is a spike, step 8 drops whatever else could land there.
    if not (is_landing[deepest] and max(deepest - first, last - deepest) < max(rules.sweep, 1)):
        reach = rules.refine + rules.overshoot
        first_block = (max(first - reach, 0) + blocks.phase) // rules.block_size
        last_block = (min(last + reach, len(traces) - 1) + blocks.phase) // rules.block_size
        for block in range(first_block, last_block + 1):
            if block != home_block:
                _land_candidates(blocks, channel, sign, thresholds[channel], block, first, last, work)

    for row in range(first, last + 1):
        if not is_landing[row]:
            continue
        depth = sign * sample_at(traces, row, channel, offset)
        is_dropped = False
        for rival in range(max(row - rules.sweep + 1, first), min(row + rules.sweep, last + 1)):
            if is_landing[rival]:
                rival_depth = sign * sample_at(traces, rival, channel, offset)
                is_dropped |= rival_depth > depth or (rival_depth == depth and rival > row)
        width = 0 if is_dropped else _width(blocks, channel, sign, row)
        if width:
            if count < len(work.found):
                spike = work.found[count]
                spike.row, spike.channel, spike.amplitude, spike.width = row, channel, sign * depth, width
            count += 1
    for row in range(first, last + 1):
        is_landing[row] = False
    work.excursions[excursion, _FIRST] = -1
    return count


@lean_kernel
def pick_spikes(
    blocks: Blocks, thresholds: np.ndarray, bounds: Bounds, first_row: int, stop_row: int, work: Workspace
) -> int:
    """Fill ``work.found`` and return the number of spikes, which may be more than it holds.

    ``thresholds`` is shaped (2, channels), for negative and positive spikes.
    """
    traces, sweep, excursions = blocks.traces, blocks.rules.sweep, work.excursions
    count, num_open = np.int64(0), 0
    for tile_start in range(first_row, stop_row, work.tile_rows):
        tile_stop = min(tile_start + work.tile_rows, stop_row)
        for index in range(
            find_outside(traces, tile_start, tile_stop, bounds, work.crossing_rows, work.crossing_channels)
        ):
            row, channel = work.crossing_rows[index], work.crossing_channels[index]
            value = np.float64(traces[row, channel]) - blocks.offsets[channel]
            if not abs(value) < np.inf:
                work.is_not_finite[channel] = True
                continue
            side = 1 if value > 0 else 0
            if abs(value) <= thresholds[side, channel]:
                continue
            excursion = 2 * channel + side
            if not excursions[excursion, _IS_OPEN]:
                excursions[excursion, _IS_OPEN], excursions[excursion, _FIRST] = 1, -1
                work.open_excursions[num_open] = excursion
                num_open += 1
            elif row - excursions[excursion, _LAST] >= sweep:
                count = _judge_excursion(blocks, thresholds[side], work, excursion, count)
            if excursions[excursion, _FIRST] < 0:
                excursions[excursion, _FIRST], work.depths[excursion] = row, 0.0
            excursions[excursion, _LAST] = row
            if abs(value) >= work.depths[excursion]:
                excursions[excursion, _DEEPEST], work.depths[excursion] = row, abs(value)

        # Wait until the scan has brought an excursion's whole block into cache.
        patience = sweep + blocks.rules.block_size
        num_still_open = 0
        for index in range(num_open):
            excursion = work.open_excursions[index]
            if tile_stop == stop_row or tile_stop - excursions[excursion, _LAST] > patience:
                count = _judge_excursion(blocks, thresholds[excursion & 1], work, excursion, count)
                excursions[excursion, _IS_OPEN] = 0
            else:
                work.open_excursions[num_still_open] = excursion
                num_still_open += 1
        num_open = num_still_open
    return count


@lean_kernel
def measure_spikes(blocks: Blocks, found: np.ndarray, peak_to_peak: np.ndarray, energy: np.ndarray) -> None:
    """Fill in the features that picking does not need."""
    reach = blocks.rules.max_width
    for index in range(len(found)):
        row, channel = found[index].row, found[index].channel
        first, last = max(row - reach, 0), min(row + reach, len(blocks.traces) - 1)
        peak_to_peak[index] = 0.0
        for sign in range(-1, 2, 2):
            peak_to_peak[index] += _first_deepest(blocks, channel, np.float64(sign), first, last)[1]
        energy_of_rows(
            blocks.traces, channel, blocks.offsets[channel], blocks.filters, blocks.buffers, row, np.int64(1)
        )
        energy[index] = blocks.buffers.energy[0]
