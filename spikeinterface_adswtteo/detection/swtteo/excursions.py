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
from .samples import Bounds, find_run_starts

_VALUES_PER_TILE = 1 << 14

_EXCURSION_DTYPE = np.dtype(
    [
        *((name, "int64") for name in ("channel", "first", "last", "deepest")),
        ("previous", "int64"),  # the excursion before it, of the same channel and sign
        ("quiet_from", "int64"),  # from this row to quiet_until, no other excursion of the channel and sign lies
        ("quiet_until", "int64"),
        *((name, "float64") for name in ("sign", "depth", "size")),  # size is the depth in noise levels
        *((name, "bool") for name in ("has_tie", "is_judged", "has_spike")),
        ("is_confirmed", "bool"),  # its deepest sample is a spike
    ],
    align=True,
)


class Workspace(NamedTuple):
    tile_rows: int
    noise_levels: np.ndarray
    run_starts: np.ndarray
    followed_until: np.ndarray  # per channel
    excursions: np.ndarray
    latest: np.ndarray  # (2, channels): the last excursion, negative and positive
    cover: np.ndarray  # per channel: a recent confirmed excursion on a neighbouring channel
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
    capacity = blocks.traces.size // 256 + 64
    while True:
        work = Workspace(
            tile_rows,
            noise_levels,
            run_starts=np.empty((tile_rows * num_channels, 2), dtype=np.int64),
            followed_until=np.zeros(num_channels, dtype=np.int64),
            excursions=np.empty(capacity, dtype=_EXCURSION_DTYPE),
            latest=np.full((2, num_channels), -1, dtype=np.int64),
            cover=np.full(num_channels, -1, dtype=np.int64),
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
            new["is_judged"], new["has_spike"], new["is_confirmed"] = False, False, False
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
    work.followed_until[channel] = row
    return total


@inlined_kernel
def _covers(other: np.void, own: np.void, sweep: int) -> bool:
    """Would a spike on the deepest sample of ``other`` drop every spike that ``own`` can hold?"""
    deepest = other["deepest"]
    return (other["size"] > own["size"]) & (own["last"] - sweep <= deepest) & (deepest <= own["first"] + sweep)


@inlined_kernel
def _next_to_judge(
    excursions: np.ndarray, latest: np.ndarray, neighbours: Neighbours, number: int, sweep: int, stop_row: int
) -> int:
    """Return the larger excursion nearby to judge next, ``number`` itself, or -1 when nothing more need be judged."""
    own = excursions[number]
    channel, side, first, last, size = own["channel"], int(own["sign"] > 0), own["first"], own["last"], own["size"]
    # Where its only spike is its deepest sample, no smaller excursion can drop that.
    least_threat = size if own["is_confirmed"] and last - first < sweep else 0.0
    cover, cover_size, threat, is_dropped = -1, np.inf, -1, False
    for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
        neighbour = neighbours.channels[np.uint64(place)]
        other_number = latest[side, np.uint64(neighbour)] if neighbour != channel else -1
        while other_number >= 0 and excursions[np.uint64(other_number)]["last"] >= first - sweep:
            # No branches in here: the processor could not predict them.
            other = excursions[np.uint64(other_number)]
            # An excursion that is still growing is too long to be skipped, and so gets judged in its own turn.
            is_near = (other["first"] <= last + sweep) & (other["last"] + sweep <= stop_row)
            covers = is_near & _covers(other, own, sweep)
            is_dropped |= covers & other["is_confirmed"]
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
    if not own["is_judged"]:
        return number
    return threat if own["has_spike"] else -1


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
    traces, sweep, excursions, latest = blocks.traces, blocks.rules.sweep, work.excursions, work.latest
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
        patience = 4 * sweep + blocks.rules.block_size
        while turn < num_excursions and excursions[turn]["last"] + patience < scanned_until:
            own = excursions[turn]
            cover = work.cover[own["channel"]]
            is_covered = cover >= 0 and _covers(excursions[cover], own, sweep)
            number = -1 if is_covered else _next_to_judge(excursions, latest, neighbours, turn, sweep, scanned_until)
            if number < 0:
                turn += 1
                continue
            judged = excursions[number]
            channel = judged["channel"]
            judged["quiet_until"] = min(judged["quiet_until"], tile_stop)
            threshold = thresholds[int(judged["sign"] > 0), channel]
            count = judge_excursion(blocks, judged, threshold, work.is_landing, work.found, count)
            if judged["is_confirmed"]:
                for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
                    neighbour = neighbours.channels[place]
                    work.cover[neighbour] = work.cover[neighbour] if neighbour == channel else number
    return count
