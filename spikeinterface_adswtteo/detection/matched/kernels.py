"""Scoring troughs with the filter bank. A tile is a flat float32 run of rows, in noise levels."""

from typing import NamedTuple

import numpy as np

from ..._jit import kernel_with
from ..chunks import divide, inlined_kernel, lean_kernel
from ..simd import SCAN_LANES, lowest_bit
from .bank import MAX_CHANNELS, Bank
from .simd import NUM_FEATURES, STRIP_LANES, project_strip, trough_lanes

GATE = 2.0  # noise levels; shallower troughs are not scored
# A trough scores at least its depth less this, so a large spike of a shape that was never learned is still found.
DEPTH_PENALTY = 1.0
MIN_PARENT = 5.0  # noise levels; smaller spikes have no side lobes to speak of
LOBE_DOUBT = 0.3  # how much larger than predicted a side lobe may be
_CLIP = 1e6  # noise levels; keeps float32 sums finite


class Scratch(NamedTuple):
    strips: np.ndarray
    features: np.ndarray
    parent_features: np.ndarray


def make_scratch() -> Scratch:
    size = MAX_CHANNELS * NUM_FEATURES
    return Scratch(np.zeros(size * STRIP_LANES, np.float32), np.zeros(size, np.float32), np.zeros(size, np.float32))


@lean_kernel
def standardise(
    traces: np.ndarray,
    first_row: int,
    num_rows: int,
    offsets: np.ndarray,
    scales: np.ndarray,
    tile: np.ndarray,
    spoilt: np.ndarray,
) -> None:
    """Fill a tile, with zeros for missing rows, and flag the samples that are not finite in ``spoilt``.

    ``offsets``, ``scales`` and ``spoilt`` repeat over a whole number of rows, so that few channels vectorise too.
    """
    num_channels, values = traces.shape[1], traces.reshape(traces.size)
    start = min(max(-first_row, 0), num_rows) * num_channels
    stop = max(min(len(traces) - first_row, num_rows) * num_channels, start)
    for index in range(start):
        tile[np.uint64(index)] = 0.0
    for index in range(stop, num_rows * num_channels):
        tile[np.uint64(index)] = 0.0
    for run in range(start, stop, len(offsets)):
        source = run + first_row * num_channels
        for index in range(min(len(offsets), stop - run)):
            place = np.uint64(index)
            value = values[np.uint64(source + index)] - offsets[place]
            is_finite = value - value == 0
            spoilt[place] |= not is_finite
            scaled = np.float32(value * scales[place]) if is_finite else np.float32(0)
            tile[np.uint64(run + index)] = min(max(scaled, np.float32(-_CLIP)), np.float32(_CLIP))


@inlined_kernel
def _project(tile: np.ndarray, row: int, channel: int, bank: Bank, strips: np.ndarray, features: np.ndarray) -> None:
    footprints = bank.footprints
    num_channels = len(footprints.sizes)
    for strip in range(footprints.num_strips[channel]):
        start = (row - bank.num_before) * num_channels + footprints.strip_starts[channel, strip]
        project_strip(tile, start, num_channels, bank.basis, strips, strip * NUM_FEATURES * STRIP_LANES)
    for member in range(footprints.sizes[channel]):
        place = footprints.places[channel, member]
        for feature in range(NUM_FEATURES):
            features[np.uint64(member * NUM_FEATURES + feature)] = strips[np.uint64(place + feature * STRIP_LANES)]


@kernel_with(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})
def _best_filter(weights: np.ndarray, penalties: np.ndarray, num_filters: int, features: np.ndarray) -> float:
    # The weights of channels beyond the footprint are zero, so the length is the same for every channel.
    best = -np.inf
    for number in range(num_filters):
        total = np.float32(0)
        for index in range(MAX_CHANNELS * NUM_FEATURES):
            total += weights[np.uint64(number), np.uint64(index)] * features[np.uint64(index)]
        best = max(best, total - penalties[number])
    return best


@inlined_kernel
def _score(bank: Bank, side: int, channel: int, features: np.ndarray, depth: float) -> float:
    best = _best_filter(
        bank.weights[side, channel], bank.penalties[side, channel], bank.num_filters[side, channel], features
    )
    return max(best, depth - DEPTH_PENALTY)


@inlined_kernel
def _find_parent(tile: np.ndarray, index: int, step: int, reach: int, depth: float, low: float, high: float) -> int:
    """Return the lag to the largest extremum nearby that is larger than ``depth``, or 0.

    ``low`` and ``high`` are -1 and 1 for the signs that count, and otherwise 0.
    """
    lag, largest = 0, np.float32(max(depth, MIN_PARENT))
    for other in range(-reach, reach + 1):
        value = tile[np.uint64(index + other * step)]
        size = max(value * low, value * high)
        if size > largest:
            before, after = tile[index + (other - 1) * step], tile[index + (other + 1) * step]
            if (value - before) * value > 0 and (value - after) * value >= 0:
                lag, largest = other, size
    return lag


@lean_kernel
def score_troughs(
    tile: np.ndarray,
    first_row: int,
    stop_row: int,
    signs: np.ndarray,
    threshold: float,
    bank: Bank,
    scratch: Scratch,
    found: np.ndarray,
) -> int:
    """List row, channel and score of the troughs that score above the threshold without their neighbours' lobes."""
    num_channels, features = len(bank.footprints.sizes), scratch.features
    reach = bank.lobes.shape[1] // 2
    low, high = np.float32(min(signs[0], 0)), np.float32(max(signs[-1], 0))
    stop, count = stop_row * num_channels, 0
    for start in range(first_row * num_channels, stop, SCAN_LANES):
        mask = 0
        for sign in signs:
            mask |= trough_lanes(tile, start, num_channels, np.float32(sign), np.float32(GATE))
        while mask:
            index = start + lowest_bit(mask)
            mask &= mask - 1
            if index >= stop:
                break
            row = divide(index, num_channels)
            channel, side, depth = index - row * num_channels, int(tile[index] > 0), np.float64(abs(tile[index]))
            _project(tile, row, channel, bank, scratch.strips, features)
            score = _score(bank, side, channel, features, depth)
            if score <= threshold:
                continue
            lag = _find_parent(tile, index, num_channels, reach, depth, low, high)
            if lag != 0:
                parent = scratch.parent_features
                _project(tile, row + lag, channel, bank, scratch.strips, parent)
                lobe = bank.lobes[int(tile[index + lag * num_channels] > 0), reach - lag]
                for source in range(NUM_FEATURES):
                    depth -= (2 * side - 1) * lobe[NUM_FEATURES, source] * parent[source]
                    for first in range(0, bank.footprints.sizes[channel] * NUM_FEATURES, NUM_FEATURES):
                        for feature in range(NUM_FEATURES):
                            features[first + feature] -= lobe[feature, source] * parent[first + source]
                score -= (1 + LOBE_DOUBT) * max(score - _score(bank, side, channel, features, depth), 0.0)
            if score > threshold:
                found[count, 0], found[count, 1], found[count, 2], found[count, 3] = row, channel, score, tile[index]
                count += 1
    return count


@lean_kernel
def project_events(
    tile: np.ndarray, rows: np.ndarray, channels: np.ndarray, bank: Bank, scratch: Scratch, features: np.ndarray
) -> None:
    """Fill ``features``, shaped (events, `MAX_CHANNELS` * `NUM_FEATURES`)."""
    for event in range(len(rows)):
        _project(tile, rows[event], channels[event], bank, scratch.strips, features[event])
