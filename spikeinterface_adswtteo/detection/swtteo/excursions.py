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

from ..._core.compiling import as_kernel_input, float_dtype, inlined_kernel, inner_kernel, lean_kernel
from ..._core.simd import LANES, less_bits, load, lowest_bit, prefetch
from ..._signal.neighbours import Neighbours, keep_largest, no_neighbours
from ..._signal.noise import Baseline
from ..peaks import ChunkPeaks
from .candidates import Blocks, make_blocks
from .energy import sample_at
from .parameters import Settings
from .picking import FOUND_DTYPE, evaluate_excursion, measure_spikes

_VALUES_PER_TILE = 1 << 14
_SCAN_STEP = 4 * LANES  # This many values are compared at a time, and each gets one bit of an integer.
_PREFETCH_BYTES = 4096  # The processor's own prefetching stops at each page boundary.
_CACHE_LINE_BYTES = 64

_EXCURSION_DTYPE = np.dtype(
    [
        *((name, "int64") for name in ("channel", "first", "last", "deepest")),
        # The rows where its spikes may lie or, after evaluation, do lie.
        *((name, "int64") for name in ("earliest", "latest")),
        ("previous", "int64"),  # The index of the previous excursion of the same channel and sign.
        *((name, "float64") for name in ("sign", "depth", "size")),  # The size is the depth in noise levels.
        *((name, "bool") for name in ("is_evaluated", "has_spike")),
        ("is_confirmed", "bool"),  # Its deepest sample is a spike.
        ("can_suppress", "bool"),  # It is confirmed, and no spike of the other sign can suppress it.
    ],
    align=True,
)


class Scan(NamedTuple):
    """What the scan looks for, and the arrays that it writes to, which the kernels cannot allocate."""

    first_row: int
    stop_row: int
    tile_rows: int
    has_both_signs: bool
    noise_levels: np.ndarray
    thresholds: np.ndarray  # (2, channels), for negative and positive spikes. A sign that is not searched has infinity.
    # (2, channels + _SCAN_STEP): the raw values between which no sample crosses a threshold. The channels repeat, so
    # that a vector can start anywhere. A sample at a bound must still be compared with the exact threshold.
    bounds: np.ndarray
    run_starts: np.ndarray  # the flat indices at which a trace leaves its bounds, in one tile
    followed_until: np.ndarray  # (channels,): the first row that is not yet assigned to an excursion
    excursions: np.ndarray
    latest: np.ndarray  # (2, channels): the index of the last negative and positive excursion
    suppressor: np.ndarray  # (2, channels): a recent excursion of a neighbouring channel that can suppress
    is_trough: np.ndarray  # (rows,)
    is_not_finite: np.ndarray  # (channels,)
    found: np.ndarray


def detect_in_chunk(
    traces: np.ndarray,
    settings: Settings,
    baseline: Baseline,
    first_sample: int,
    rows: range,
    neighbours: Neighbours | None,
    with_features: bool,
) -> ChunkPeaks:
    """Detect the peaks in ``rows`` of (samples, channels) traces that start at ``first_sample`` of their segment.

    On each side of ``rows``, the traces must continue for ``settings.margin`` samples or to the end of the segment.
    """
    traces = as_kernel_input(traces, [np.int16])
    blocks = make_blocks(traces, baseline.offsets, settings.filters, settings.rules, first_sample)
    sweep, same_channel = settings.rules.sweep, no_neighbours(traces.shape[1])

    # Peaks suppress each other in three rounds: within one sign, between the signs, and between channels. Each round
    # reaches one sweep further.
    scanned = range(max(rows.start - 3 * sweep, 0), min(rows.stop + 3 * sweep, len(traces)))
    found, is_not_finite = _find_spikes(blocks, settings, baseline, neighbours or same_channel, scanned)
    found = found.take(np.argsort(found["sample_index"] * traces.shape[1] + found["channel_index"]))
    if len(settings.signs) == 2:
        sizes = np.abs(found["amplitude"])
        found = found.compress(keep_largest(found["sample_index"], found["channel_index"], sizes, same_channel, sweep))
    if neighbours is not None:
        sizes = np.abs(found["amplitude"]) / baseline.noise_levels[found["channel_index"]]
        found = found.compress(keep_largest(found["sample_index"], found["channel_index"], sizes, neighbours, sweep))
    found = found[slice(*np.searchsorted(found["sample_index"], [rows.start, rows.stop]))]
    if with_features:
        measure_spikes(blocks, found)
    return ChunkPeaks(found, is_not_finite)


def _find_spikes(
    blocks: Blocks, settings: Settings, baseline: Baseline, neighbours: Neighbours, rows: range
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spikes in ``rows``, unordered, and a mask of the channels that have NaN or infinite samples.

    A spike that a larger one on a neighbouring channel suppresses may be omitted, unless it suppresses a third spike.
    """
    num_rows, num_channels = blocks.traces.shape
    tile_rows, dtype = max(_VALUES_PER_TILE // num_channels, 1), float_dtype(blocks.traces.dtype)
    is_searched = [[-1 in settings.signs], [1 in settings.signs]]
    thresholds = np.where(is_searched, baseline.thresholds(settings.detect_threshold), np.inf)
    bounds = np.clip(baseline.offsets + [[-1], [1]] * thresholds, np.finfo(dtype).min, np.finfo(dtype).max)
    # Memory that is never written costs nothing. If it runs out, the scan is repeated with more.
    capacity = blocks.traces.size // 64 + 64
    while True:
        scan = Scan(
            rows.start,
            rows.stop,
            tile_rows,
            len(settings.signs) == 2,
            baseline.noise_levels,
            thresholds,
            bounds.astype(dtype).take(np.arange(num_channels + _SCAN_STEP), axis=1, mode="wrap"),
            run_starts=np.empty(tile_rows * num_channels, dtype=np.int64),
            followed_until=np.zeros(num_channels, dtype=np.int64),
            excursions=np.empty(capacity, dtype=_EXCURSION_DTYPE),
            latest=np.full((2, num_channels), -1, dtype=np.int64),
            suppressor=np.full((2, num_channels), -1, dtype=np.int64),
            is_trough=np.zeros(num_rows, dtype=np.bool_),
            is_not_finite=np.zeros(num_channels, dtype=np.bool_),
            found=np.empty(capacity, dtype=FOUND_DTYPE),
        )
        count = _scan(blocks, neighbours, scan)
        if 0 <= count <= capacity:
            return scan.found[:count], scan.is_not_finite
        capacity *= 4


@inlined_kernel
def _outside_bits(traces: np.ndarray, start: int, bounds: np.ndarray, channel: int) -> int:
    """Return a bit for each of the values from the flat index ``start``, which is set unless it is within bounds."""
    mask = -1
    for step in range(0, _SCAN_STEP, LANES):
        samples = load(traces, 0, start + step)
        lows, highs = load(bounds, 0, channel + step), load(bounds, 1, channel + step)
        mask ^= (less_bits(lows, samples) & less_bits(samples, highs)) << step
    return mask


@inner_kernel
def _find_run_starts(traces: np.ndarray, first_row: int, stop_row: int, bounds: np.ndarray, starts: np.ndarray) -> int:
    """List the flat indices of the samples at which a trace leaves its bounds, and return their number.

    The list is in time order, and may include a few extra samples. The rows are scanned as one flat array, which is as
    fast for one channel as for many.
    """
    num_channels = traces.shape[1]
    stop, channel_step, channel, count = stop_row * num_channels, _SCAN_STEP % num_channels, 0, 0
    for start in range(first_row * num_channels, stop, _SCAN_STEP):
        if start + _SCAN_STEP <= stop:
            for byte in range(_PREFETCH_BYTES, _PREFETCH_BYTES + _SCAN_STEP * traces.itemsize, _CACHE_LINE_BYTES):
                prefetch(traces, 0, start + byte // traces.itemsize)
            mask = _outside_bits(traces, start, bounds, channel)
            if mask and start >= (first_row + 1) * num_channels:
                mask &= ~_outside_bits(traces, start - num_channels, bounds, channel)
        else:
            mask = (1 << (stop - start)) - 1  # Too few values remain for a vector, so all are listed.
        while mask:
            starts[count] = start + lowest_bit(mask)
            count += 1
            mask &= mask - 1
        channel += channel_step
        if channel >= num_channels:
            channel -= num_channels
    return count


@inlined_kernel
def _follow_run(blocks: Blocks, scan: Scan, row: int, channel: int, total: int) -> int:
    """Add the crossings from ``row`` to excursions, until the trace is back within its bounds.

    Return the new number of excursions, or -1 if their array is full.
    """
    traces, excursions, offset = blocks.traces, scan.excursions, blocks.offsets[channel]
    low, high, column = scan.bounds[0, channel], scan.bounds[1, channel], np.uint64(channel)
    while row < scan.stop_row and not low < traces[np.uint64(row), column] < high:
        value = np.float64(traces[np.uint64(row), column]) - offset
        side = int(value > 0)
        sign, threshold = 2.0 * side - 1, scan.thresholds[side, channel]
        if not threshold < sign * value < np.inf:
            scan.is_not_finite[channel] |= not abs(value) < np.inf
            row += 1
            continue
        number = scan.latest[side, channel]
        if number < 0 or row - excursions[number]["last"] >= blocks.rules.sweep:
            if total == len(excursions):
                return -1
            new = excursions[total]
            new["channel"], new["sign"], new["first"], new["previous"] = channel, sign, row, number
            new["deepest"], new["depth"] = row, 0.0
            new["is_evaluated"], new["has_spike"], new["is_confirmed"], new["can_suppress"] = False, False, False, False
            scan.latest[side, channel] = number = total
            total += 1
        excursion = excursions[number]
        deepest, depth, value = excursion["deepest"], excursion["depth"], sign * value
        stop_row = scan.stop_row if blocks.rules.sweep > 1 else row + 1
        while threshold < value < np.inf:
            deepest += (row - deepest) * (value >= depth)
            depth = max(depth, value)
            row += 1
            if row == stop_row:
                break
            value = sign * (np.float64(traces[np.uint64(row), column]) - offset)
        excursion["deepest"], excursion["depth"] = deepest, depth
        excursion["last"], excursion["size"] = row - 1, depth / scan.noise_levels[channel]
        excursion["earliest"], excursion["latest"] = excursion["first"], row - 1
    scan.followed_until[channel] = row
    return total


@inlined_kernel
def _suppresses(other: np.void, own: np.void, sweep: int) -> bool:
    """Return whether a spike at the deepest sample of ``other`` would suppress every possible spike of ``own``."""
    deepest = other["deepest"]
    return (other["size"] > own["size"]) & (own["latest"] - sweep <= deepest) & (deepest <= own["earliest"] + sweep)


@inlined_kernel
def _next_to_evaluate(scan: Scan, neighbours: Neighbours, number: int, sweep: int, stop_row: int) -> int:
    """Return the index of the excursion that must be evaluated next to decide about excursion ``number``.

    That is a larger excursion nearby that may suppress it, or else the excursion itself, or else an unevaluated
    competitor of its spikes. The result is -1 once nothing more needs to be evaluated.
    """
    excursions, own = scan.excursions, scan.excursions[number]
    if own["is_evaluated"] and not own["has_spike"]:
        return -1
    channel, side, first, last = own["channel"], int(own["sign"] > 0), own["earliest"], own["latest"]
    # If its only spike is its deepest sample, no smaller excursion can suppress that spike.
    min_competitor_size = own["size"] if own["is_confirmed"] and first == last else 0.0
    # A competing peak may itself be suppressed by a spike of the other sign, so the search covers two sweeps.
    reach = 2 * sweep if scan.has_both_signs else sweep
    suppressor, suppressor_size, competitor, is_dropped = -1, np.inf, -1, False
    for other_side in range(side, side + 1 + (scan.has_both_signs and own["has_spike"])):
        for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
            neighbour = neighbours.channels[np.uint64(place)]
            is_own = neighbour == channel and other_side == side
            other_number = -1 if is_own else scan.latest[other_side & 1, np.uint64(neighbour)]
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
def _scan(blocks: Blocks, neighbours: Neighbours, scan: Scan) -> int:
    """Collect the excursions tile by tile, and evaluate those that the scan has left far enough behind.

    Return the number of spikes, which may exceed the capacity of ``scan.found``, or -1 if the excursions do not fit.
    """
    traces, sweep, excursions = blocks.traces, blocks.rules.sweep, scan.excursions
    zero: Any = np.int64(0)  # With a literal 0, numba would compile the called kernels twice.
    count, num_excursions, next_index = zero, zero, zero
    for tile_start in range(scan.first_row, scan.stop_row, scan.tile_rows):
        tile_stop = min(tile_start + scan.tile_rows, scan.stop_row)
        for index in range(_find_run_starts(traces, tile_start, tile_stop, scan.bounds, scan.run_starts)):
            row = int(scan.run_starts[index] / traces.shape[1])  # This is several times faster than //.
            channel = scan.run_starts[index] - row * traces.shape[1]
            if row >= scan.followed_until[channel]:
                num_excursions = _follow_run(blocks, scan, row, channel, num_excursions)
                if num_excursions < 0:
                    return -1

        scanned_until = tile_stop if tile_stop < scan.stop_row else tile_stop + (1 << 40)
        delay_rows = 5 * sweep + blocks.rules.block_size
        while next_index < num_excursions and excursions[next_index]["last"] + delay_rows < scanned_until:
            own = excursions[next_index]
            is_suppressed = False
            for side in range(2):
                suppressor = scan.suppressor[side, own["channel"]]
                is_suppressed |= suppressor >= 0 and _suppresses(excursions[suppressor], own, sweep)
            number = -1 if is_suppressed else _next_to_evaluate(scan, neighbours, next_index, sweep, scanned_until)
            if number < 0:
                next_index += 1
                continue
            evaluated = excursions[number]
            channel, side = evaluated["channel"], int(evaluated["sign"] > 0)
            threshold = scan.thresholds[side, channel]
            count = evaluate_excursion(blocks, evaluated, threshold, scan.is_trough, scan.found, count)
            if evaluated["is_confirmed"] and (not scan.has_both_signs or _exceeds_other_sign(blocks, evaluated)):
                evaluated["can_suppress"] = True
                for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
                    if neighbours.channels[place] != channel:
                        scan.suppressor[side, neighbours.channels[place]] = number
    return count
