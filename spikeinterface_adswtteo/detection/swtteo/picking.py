"""Steps 6 to 9: finding the spikes of one excursion beyond the threshold."""

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel, lean_kernel
from ..peaks import PEAK_FIELDS
from .candidates import Blocks, block_of, is_kept_candidate, load_block
from .energy import ENERGY, energy_of_rows, sample_at

FEATURE_FIELDS = ("peak_to_peak", "float64"), ("width", "int64"), ("energy", "float64")
FOUND_DTYPE = np.dtype([*PEAK_FIELDS, *FEATURE_FIELDS])


@inner_kernel
def _first_deepest(blocks: Blocks, channel: int, sign: float, first: int, last: int) -> tuple[int, float]:
    """Return the row and the depth of the deepest sample from ``first`` to ``last``. The earliest wins a tie."""
    traces, offset = blocks.traces, blocks.offsets[channel]
    deepest, depth = first, -np.inf
    for row in range(first, last + 1):
        value = sign * sample_at(traces, row, channel, offset)
        if value > depth:
            deepest, depth = row, value
    return deepest, depth


@inner_kernel
def _refine(blocks: Blocks, channel: int, sign: float, row: int) -> int:
    """Step 6. Return the row of the trough near a candidate."""
    reach, overshoot = blocks.rules.refine, blocks.rules.overshoot
    trough, depth = _first_deepest(blocks, channel, sign, row - reach, row + reach)
    if abs(trough - row) == reach:
        first = trough - overshoot if trough < row else trough
        further, further_depth = _first_deepest(blocks, channel, sign, first, first + overshoot)
        if further_depth > depth:
            return further
    return trough


@inlined_kernel
def _width(blocks: Blocks, channel: int, sign: float, row: int) -> int:
    """Step 9. Return the distance between the local maxima before and after the trough.

    Return 0 if the spike is too wide, or if the trace does not cross zero within the maximum width.
    """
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


@inlined_kernel
def _mark_troughs(blocks: Blocks, excursion: np.void, threshold: float, block: int, is_trough: np.ndarray) -> None:
    """Mark the rows of the excursion to which step 6 moves the candidates of ``block``."""
    rules, channel, sign = blocks.rules, excursion["channel"], excursion["sign"]
    reach = rules.refine + rules.overshoot
    slot = load_block(blocks, channel, block)
    for index in range(blocks.num_passed[channel, slot]):
        row = block * rules.block_size - blocks.phase + blocks.passed_offsets[channel, slot, index]
        if max(excursion["first"] - reach, 0) <= row <= excursion["last"] + reach:
            trough_row = _refine(blocks, channel, sign, row)
            if (
                excursion["first"] <= trough_row <= excursion["last"]
                and sign * sample_at(blocks.traces, trough_row, channel, blocks.offsets[channel]) > threshold
                and is_kept_candidate(blocks, channel, row, block, blocks.num_passed[channel, slot] == 1)
            ):
                is_trough[trough_row] = True


@inlined_kernel
def evaluate_excursion(
    blocks: Blocks, excursion: np.void, threshold: float, is_trough: np.ndarray, found: np.ndarray, count: int
) -> int:
    """Append the excursion's spikes to the ``count`` spikes in ``found``, and return the new count.

    Spikes that do not fit in ``found`` are counted but not stored. The block of the deepest sample is tried first,
    because it usually settles the result.
    """
    traces, rules, channel, sign = blocks.traces, blocks.rules, excursion["channel"], excursion["sign"]
    first, last, deepest, offset = excursion["first"], excursion["last"], excursion["deepest"], blocks.offsets[channel]

    reach = rules.refine + rules.overshoot
    deepest_block = block_of(blocks, deepest)
    first_block = block_of(blocks, max(first - reach, 0))
    last_block = block_of(blocks, min(last + reach, len(traces) - 1))
    is_short = max(deepest - first, last - deepest) < max(rules.sweep, 1)
    for step in range(last_block - first_block + 1):
        block = deepest_block + step if deepest_block + step <= last_block else last_block - step
        _mark_troughs(blocks, excursion, threshold, block, is_trough)
        if is_short and is_trough[deepest]:
            first = last = deepest  # Step 8 would drop any other trough of this excursion.
            break

    for row in range(first, last + 1):
        if not is_trough[row]:
            continue
        depth = sign * sample_at(traces, row, channel, offset)
        is_dropped = False
        for other in range(max(row - rules.sweep + 1, first), min(row + rules.sweep, last + 1)):
            if is_trough[other]:
                other_depth = sign * sample_at(traces, other, channel, offset)
                is_dropped |= other_depth > depth or (other_depth == depth and other > row)
        width = 0 if is_dropped else _width(blocks, channel, sign, row)
        if width:
            excursion["earliest"] = excursion["earliest"] if excursion["has_spike"] else row
            excursion["latest"], excursion["has_spike"] = row, True
            excursion["is_confirmed"] |= row == deepest
            if count < len(found):
                spike = found[count]
                spike["sample_index"], spike["channel_index"] = row, channel
                spike["amplitude"], spike["width"] = sign * depth, width
            count += 1
    for row in range(excursion["first"], excursion["last"] + 1):
        is_trough[np.uint64(row)] = False
    excursion["is_evaluated"] = True
    return count


@lean_kernel
def measure_spikes(blocks: Blocks, found: np.ndarray) -> None:
    """Fill in the peak-to-peak amplitude and the energy of each spike. Detection itself does not need them."""
    traces, reach = blocks.traces, blocks.rules.max_width
    for spike in found:
        row, channel = spike["sample_index"], spike["channel_index"]
        first, last = max(row - reach, 0), min(row + reach, len(traces) - 1)
        _, depth = _first_deepest(blocks, channel, np.float64(-1), first, last)
        _, height = _first_deepest(blocks, channel, np.float64(1), first, last)
        energy_of_rows(traces, channel, blocks.offsets[channel], blocks.filters, blocks.buffers, row, np.int64(1))
        spike["peak_to_peak"], spike["energy"] = depth + height, blocks.buffers[ENERGY, 0]
