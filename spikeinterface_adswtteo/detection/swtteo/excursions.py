"""The scan for threshold crossings, which decides where the other steps of Adaptive-SWTTEO are computed.

Step 7 keeps only samples beyond the threshold, so the energy is needed only in the blocks near such samples. An
*excursion* is a group of threshold crossings of one channel and sign that are less than one sweep apart. Step 8 never
acts between two excursions, so each one is *evaluated* on its own: steps 1 to 9 are applied to it. That happens shortly
behind the scan, while its rows are still in the processor's cache.

With ``radius_um``, most excursions need no evaluation, because a larger spike on a neighbouring channel would suppress
any spike that they contain. The larger excursions are therefore evaluated first.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, lean_kernel
from ..._signal.neighbours import Neighbours
from .candidates import Blocks
from .picking import FOUND_DTYPE, evaluate_excursion
from .samples import Bounds, find_run_starts, sample_at

_VALUES_PER_TILE = 1 << 14

_EXCURSION_DTYPE = np.dtype(
    [
        *((name, "int64") for name in ("channel", "first", "last", "deepest")),
        # The rows where its spikes may lie or, after evaluation, do lie.
        *((name, "int64") for name in ("earliest", "latest")),
        ("previous", "int64"),  # The index of the previous excursion of the same channel and sign.
        ("quiet_from", "int64"),  # No other excursion of this channel and sign lies from here to quiet_until.
        ("quiet_until", "int64"),
        *((name, "float64") for name in ("sign", "depth", "size")),  # The size is the depth in noise levels.
        *((name, "bool") for name in ("has_tie", "is_evaluated", "has_spike")),
        ("is_confirmed", "bool"),  # Its deepest sample is a spike.
        ("can_suppress", "bool"),  # It is confirmed, and no spike of the other sign can suppress it.
    ],
    align=True,
)


class Workspace(NamedTuple):
    """The arrays that the scan writes to. They are allocated outside it, because the kernels cannot allocate."""

    tile_rows: int
    has_both_signs: bool
    noise_levels: np.ndarray
    run_starts: np.ndarray  # (capacity, 2): the row and channel where a trace leaves its bounds
    followed_until: np.ndarray  # (channels,): the first row that is not yet assigned to an excursion
    excursions: np.ndarray
    latest: np.ndarray  # (2, channels): the index of the last negative and positive excursion
    suppressor: np.ndarray  # (2, channels): a recent excursion of a neighbouring channel that can suppress
    is_trough: np.ndarray  # (rows,)
    is_not_finite: np.ndarray  # (channels,)
    found: np.ndarray


def find_spikes(
    blocks: Blocks,
    thresholds: np.ndarray,
    noise_levels: np.ndarray,
    bounds: Bounds,
    neighbours: Neighbours,
    rows: range,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spikes in ``rows``, unordered, and a mask of the channels that have NaN or infinite samples.

    ``thresholds`` has the shape (2, channels), for negative and positive spikes. A spike that is suppressed by a larger
    one on a neighbouring channel may be omitted, unless it is needed to suppress a third spike.
    """
    num_rows, num_channels = blocks.traces.shape
    tile_rows = max(_VALUES_PER_TILE // num_channels, 1)
    # Memory that is never written costs nothing. If it runs out, the scan is repeated with more.
    capacity = blocks.traces.size // 64 + 64
    while True:
        work = Workspace(
            tile_rows,
            bool(np.isfinite(thresholds).any(axis=1).all()),
            noise_levels,
            run_starts=np.empty((tile_rows * num_channels, 2), dtype=np.int64),
            followed_until=np.zeros(num_channels, dtype=np.int64),
            excursions=np.empty(capacity, dtype=_EXCURSION_DTYPE),
            latest=np.full((2, num_channels), -1, dtype=np.int64),
            suppressor=np.full((2, num_channels), -1, dtype=np.int64),
            is_trough=np.zeros(num_rows, dtype=np.bool_),
            is_not_finite=np.zeros(num_channels, dtype=np.bool_),
            found=np.empty(capacity, dtype=FOUND_DTYPE),
        )
        count = _scan(blocks, thresholds, bounds, neighbours, rows.start, rows.stop, work)
        if 0 <= count <= capacity:
            return work.found[:count], work.is_not_finite
        capacity *= 4


@inlined_kernel
def _follow_run(
    blocks: Blocks,
    thresholds: np.ndarray,
    bounds: Bounds,
    row: int,
    channel: int,
    rows: tuple[int, int],
    work: Workspace,
    total: int,
) -> int:
    """Add the crossings from ``row`` to excursions, until the trace is back within its bounds.

    Return the new number of excursions, or -1 if their array is full.
    """
    traces, excursions, offset = blocks.traces, work.excursions, blocks.offsets[channel]
    low, high, column = bounds.lows[channel], bounds.highs[channel], np.uint64(channel)
    while row < rows[1] and not low <= traces[np.uint64(row), column] <= high:
        value = np.float64(traces[np.uint64(row), column]) - offset
        side = int(value > 0)
        sign, threshold = 2.0 * side - 1, thresholds[side, channel]
        if not threshold < sign * value < np.inf:
            work.is_not_finite[channel] |= not abs(value) < np.inf
            row += 1
            continue
        number = work.latest[side, channel]
        if number < 0 or row - excursions[number]["last"] >= blocks.rules.sweep:
            if total == len(excursions):
                return -1
            new = excursions[total]
            new["channel"], new["sign"], new["first"], new["previous"] = channel, sign, row, number
            new["deepest"], new["depth"], new["quiet_from"], new["quiet_until"] = row, 0.0, rows[0], rows[1]
            new["is_evaluated"], new["has_spike"], new["is_confirmed"], new["can_suppress"] = False, False, False, False
            if number >= 0:
                new["quiet_from"], excursions[number]["quiet_until"] = excursions[number]["last"] + 1, row
            work.latest[side, channel] = number = total
            total += 1
        excursion = excursions[number]
        deepest, depth, has_tie, value = excursion["deepest"], excursion["depth"], excursion["has_tie"], sign * value
        stop_row = rows[1] if blocks.rules.sweep > 1 else row + 1
        while threshold < value < np.inf:
            has_tie = (value == depth) | (has_tie & (value < depth))
            deepest += (row - deepest) * (value >= depth)
            depth = max(depth, value)
            row += 1
            if row == stop_row:
                break
            value = sign * (np.float64(traces[np.uint64(row), column]) - offset)
        excursion["deepest"], excursion["depth"], excursion["has_tie"] = deepest, depth, has_tie
        excursion["last"], excursion["size"] = row - 1, depth / work.noise_levels[channel]
        excursion["earliest"], excursion["latest"] = excursion["first"], row - 1
    work.followed_until[channel] = row
    return total


@inlined_kernel
def _suppresses(other: np.void, own: np.void, sweep: int) -> bool:
    """Return whether a spike at the deepest sample of ``other`` would suppress every possible spike of ``own``."""
    deepest = other["deepest"]
    return (other["size"] > own["size"]) & (own["latest"] - sweep <= deepest) & (deepest <= own["earliest"] + sweep)


@inlined_kernel
def _next_to_evaluate(work: Workspace, neighbours: Neighbours, number: int, sweep: int, stop_row: int) -> int:
    """Return the index of the excursion that must be evaluated next to decide about excursion ``number``.

    That is a larger excursion nearby that may suppress it, or else the excursion itself, or else an unevaluated
    competitor of its spikes. The result is -1 once nothing more needs to be evaluated.
    """
    excursions, own = work.excursions, work.excursions[number]
    if own["is_evaluated"] and not own["has_spike"]:
        return -1
    channel, side, first, last = own["channel"], int(own["sign"] > 0), own["earliest"], own["latest"]
    # If its only spike is its deepest sample, no smaller excursion can suppress that spike.
    min_competitor_size = own["size"] if own["is_confirmed"] and first == last else 0.0
    # A competing peak may itself be suppressed by a spike of the other sign, so the search covers two sweeps.
    reach = 2 * sweep if work.has_both_signs else sweep
    suppressor, suppressor_size, competitor, is_dropped = -1, np.inf, -1, False
    for other_side in range(side, side + 1 + (work.has_both_signs and own["has_spike"])):
        for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
            neighbour = neighbours.channels[np.uint64(place)]
            is_own = neighbour == channel and other_side == side
            other_number = -1 if is_own else work.latest[other_side & 1, np.uint64(neighbour)]
            while other_number >= 0 and excursions[np.uint64(other_number)]["last"] >= first - reach:
                # This loop avoids branches, because the processor could not predict them.
                other = excursions[np.uint64(other_number)]
                # An excursion that is still growing is too long to be skipped, so it is evaluated in its own turn.
                is_near = (other["first"] <= last + reach) & (other["last"] + sweep <= stop_row)
                suppresses = is_near & (neighbour != channel) & _suppresses(other, own, sweep)
                is_dropped |= suppresses & other["can_suppress"]
                is_competitor = is_near & ~other["is_evaluated"] & (other["size"] >= min_competitor_size)
                competitor = other_number if is_competitor else competitor
                # The smallest suppressor lies furthest from the spike's centre, so it also suppresses the most other
                # excursions.
                is_best = is_competitor & suppresses & (other["size"] < suppressor_size)
                suppressor = other_number if is_best else suppressor
                suppressor_size = other["size"] if is_best else suppressor_size
                other_number = other["previous"]
    if is_dropped:
        return -1
    if suppressor >= 0:
        return suppressor
    return competitor if own["is_evaluated"] else number


@inlined_kernel
def _exceeds_other_sign(blocks: Blocks, excursion: np.void) -> bool:
    """Return whether the deepest sample is larger than every sample of the opposite sign within one sweep."""
    channel, deepest, sweep = excursion["channel"], excursion["deepest"], blocks.rules.sweep
    for row in range(deepest - sweep + 1, deepest + sweep):
        if -excursion["sign"] * sample_at(blocks.traces, row, channel, blocks.offsets[channel]) >= excursion["depth"]:
            return False
    return True


@lean_kernel
def _scan(
    blocks: Blocks,
    thresholds: np.ndarray,
    bounds: Bounds,
    neighbours: Neighbours,
    first_row: int,
    stop_row: int,
    work: Workspace,
) -> int:
    """Collect the excursions tile by tile, and evaluate those that the scan has left far enough behind.

    Return the number of spikes, which may exceed the capacity of ``work.found``, or -1 if the excursions do not fit.
    """
    traces, sweep, excursions = blocks.traces, blocks.rules.sweep, work.excursions
    zero: Any = np.int64(0)  # With a literal 0, numba would compile the called kernels twice.
    count, num_excursions, next_index = zero, zero, zero
    for tile_start in range(first_row, stop_row, work.tile_rows):
        tile_stop = min(tile_start + work.tile_rows, stop_row)
        for index in range(
            find_run_starts(traces, tile_start, tile_stop, tile_start == first_row, bounds, work.run_starts)
        ):
            row, channel = work.run_starts[index, 0], work.run_starts[index, 1]
            if row >= work.followed_until[channel]:
                rows = first_row, stop_row
                num_excursions = _follow_run(blocks, thresholds, bounds, row, channel, rows, work, num_excursions)
                if num_excursions < 0:
                    return -1

        scanned_until = tile_stop if tile_stop < stop_row else stop_row + (1 << 40)
        delay_rows = 5 * sweep + blocks.rules.block_size
        while next_index < num_excursions and excursions[next_index]["last"] + delay_rows < scanned_until:
            own = excursions[next_index]
            is_suppressed = False
            for side in range(2):
                suppressor = work.suppressor[side, own["channel"]]
                is_suppressed |= suppressor >= 0 and _suppresses(excursions[suppressor], own, sweep)
            number = -1 if is_suppressed else _next_to_evaluate(work, neighbours, next_index, sweep, scanned_until)
            if number < 0:
                next_index += 1
                continue
            evaluated = excursions[number]
            channel, side = evaluated["channel"], int(evaluated["sign"] > 0)
            evaluated["quiet_until"] = min(evaluated["quiet_until"], tile_stop)
            threshold = thresholds[side, channel]
            count = evaluate_excursion(blocks, evaluated, threshold, work.is_trough, work.found, count)
            if evaluated["is_confirmed"] and (not work.has_both_signs or _exceeds_other_sign(blocks, evaluated)):
                evaluated["can_suppress"] = True
                for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
                    neighbour = neighbours.channels[place]
                    work.suppressor[side, neighbour] = (
                        work.suppressor[side, neighbour] if neighbour == channel else number
                    )
    return count
