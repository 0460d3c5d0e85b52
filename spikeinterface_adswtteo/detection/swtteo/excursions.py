"""The scan that decides where Adaptive-SWTTEO has to look.

Step 7 keeps only samples beyond the threshold, so the energy is needed only in the blocks that can reach one.
Crossings of one channel and sign that lie less than the sweep apart form an excursion. Step 8 never acts between two
excursions, so each is judged on its own, shortly behind the scan while its rows are still in cache. With a radius most
need no judging at all, because a larger spike on a neighbour would drop whatever they hold.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, lean_kernel
from ..._signal.neighbours import Neighbours
from .candidates import Blocks
from .picking import FOUND_DTYPE, judge_excursion
from .samples import Bounds, find_run_starts, sample_at

_VALUES_PER_TILE = 1 << 14

_EXCURSION_DTYPE = np.dtype(
    [
        *((name, "int64") for name in ("channel", "first", "last", "deepest")),
        *((name, "int64") for name in ("earliest", "latest")),  # where its spikes may lie, or once judged, do
        ("previous", "int64"),  # the excursion before it, of the same channel and sign
        ("quiet_from", "int64"),  # from this row to quiet_until, no other excursion of the channel and sign lies
        ("quiet_until", "int64"),
        *((name, "float64") for name in ("sign", "depth", "size")),  # size is the depth in noise levels
        *((name, "bool") for name in ("has_tie", "is_judged", "has_spike")),
        ("is_confirmed", "bool"),  # its deepest sample is a spike
        ("can_cover", "bool"),  # and no spike of the other sign can drop that one
    ],
    align=True,
)


class Workspace(NamedTuple):
    tile_rows: int
    has_both_signs: bool
    noise_levels: np.ndarray
    run_starts: np.ndarray
    followed_until: np.ndarray  # per channel
    excursions: np.ndarray
    latest: np.ndarray  # (2, channels): the last excursion, negative and positive
    cover: np.ndarray  # (2, channels): a recent excursion on a neighbouring channel that can cover
    is_landing: np.ndarray  # per row
    is_not_finite: np.ndarray  # per channel
    found: np.ndarray


def find_spikes(
    blocks: Blocks,
    thresholds: np.ndarray,
    noise_levels: np.ndarray,
    bounds: Bounds,
    neighbours: Neighbours,
    rows: range,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spikes in ``rows``, unordered, and a mask of the channels with samples that are not finite.

    ``thresholds`` is shaped (2, channels), for negative and positive spikes. Spikes that a larger one on a channel in
    ``neighbours`` drops may be left out, unless they drop one that would otherwise stay.
    """
    num_rows, num_channels = blocks.traces.shape
    tile_rows = max(_VALUES_PER_TILE // num_channels, 1)
    capacity = blocks.traces.size // 64 + 64  # pages that stay untouched cost nothing
    while True:
        work = Workspace(
            tile_rows,
            bool(np.isfinite(thresholds).any(axis=1).all()),
            noise_levels,
            run_starts=np.empty((tile_rows * num_channels, 2), dtype=np.int64),
            followed_until=np.zeros(num_channels, dtype=np.int64),
            excursions=np.empty(capacity, dtype=_EXCURSION_DTYPE),
            latest=np.full((2, num_channels), -1, dtype=np.int64),
            cover=np.full((2, num_channels), -1, dtype=np.int64),
            is_landing=np.zeros(num_rows, dtype=np.bool_),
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
    """Add the crossings from ``row`` until the trace is back within its bounds. Return the number of excursions."""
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
            new["is_judged"], new["has_spike"], new["is_confirmed"], new["can_cover"] = False, False, False, False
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
def _covers(other: np.void, own: np.void, sweep: int) -> bool:
    """Would a spike on the deepest sample of ``other`` drop every spike that ``own`` can hold?"""
    deepest = other["deepest"]
    return (other["size"] > own["size"]) & (own["latest"] - sweep <= deepest) & (deepest <= own["earliest"] + sweep)


@inlined_kernel
def _next_to_judge(work: Workspace, neighbours: Neighbours, number: int, sweep: int, stop_row: int) -> int:
    """Return the larger excursion nearby to judge next, ``number`` itself, or -1 when nothing more need be judged."""
    excursions, own = work.excursions, work.excursions[number]
    if own["is_judged"] and not own["has_spike"]:
        return -1
    channel, side, first, last = own["channel"], int(own["sign"] > 0), own["earliest"], own["latest"]
    # Where its only spike is its deepest sample, no smaller excursion can drop that.
    least_threat = own["size"] if own["is_confirmed"] and first == last else 0.0
    # What threatens it may itself be dropped first, by a spike of the other sign that lies further away.
    reach = 2 * sweep if work.has_both_signs else sweep
    cover, cover_size, threat, is_dropped = -1, np.inf, -1, False
    for other_side in range(side, side + 1 + (work.has_both_signs and own["has_spike"])):
        for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
            neighbour = neighbours.channels[np.uint64(place)]
            is_own = neighbour == channel and other_side == side
            other_number = -1 if is_own else work.latest[other_side & 1, np.uint64(neighbour)]
            while other_number >= 0 and excursions[np.uint64(other_number)]["last"] >= first - reach:
                # No branches in here: the processor could not predict them.
                other = excursions[np.uint64(other_number)]
                # An excursion that is still growing is too long to be skipped, and so gets judged in its own turn.
                is_near = (other["first"] <= last + reach) & (other["last"] + sweep <= stop_row)
                covers = is_near & (neighbour != channel) & _covers(other, own, sweep)
                is_dropped |= covers & other["can_cover"]
                is_threat = is_near & ~other["is_judged"] & (other["size"] >= least_threat)
                threat = other_number if is_threat else threat
                # The smallest cover is the furthest from the spike's centre, so it covers the most others.
                is_best = is_threat & covers & (other["size"] < cover_size)
                cover = other_number if is_best else cover
                cover_size = other["size"] if is_best else cover_size
                other_number = other["previous"]
    if is_dropped:
        return -1
    if cover >= 0:
        return cover
    return threat if own["is_judged"] else number


@inlined_kernel
def _outweighs_other_sign(blocks: Blocks, excursion: np.void) -> bool:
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
    traces, sweep, excursions = blocks.traces, blocks.rules.sweep, work.excursions
    zero: Any = np.int64(0)  # a literal would make numba compile the callees twice
    count, num_excursions, turn = zero, zero, zero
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
        patience = 5 * sweep + blocks.rules.block_size
        while turn < num_excursions and excursions[turn]["last"] + patience < scanned_until:
            own = excursions[turn]
            is_covered = False
            for side in range(2):
                cover = work.cover[side, own["channel"]]
                is_covered |= cover >= 0 and _covers(excursions[cover], own, sweep)
            number = -1 if is_covered else _next_to_judge(work, neighbours, turn, sweep, scanned_until)
            if number < 0:
                turn += 1
                continue
            judged = excursions[number]
            channel, side = judged["channel"], int(judged["sign"] > 0)
            judged["quiet_until"] = min(judged["quiet_until"], tile_stop)
            threshold = thresholds[side, channel]
            count = judge_excursion(blocks, judged, threshold, work.is_landing, work.found, count)
            if judged["is_confirmed"] and (not work.has_both_signs or _outweighs_other_sign(blocks, judged)):
                judged["can_cover"] = True
                for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
                    neighbour = neighbours.channels[place]
                    work.cover[side, neighbour] = work.cover[side, neighbour] if neighbour == channel else number
    return count
