"""Scoring troughs with the filter bank. A tile is a flat float32 run of rows, in noise levels."""

from typing import NamedTuple

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel, lean_kernel
from ..._core.llvm import lowest_bit
from ..._core.scans import SCAN_LANES
from ..swtteo.samples import divide
from .bank import MAX_TEMPLATES, Bank
from .simd import FEATURE_LANES, NUM_FEATURES, STRIP_LANES, dot_features, project_strip, trough_lanes

GATE = 2.0  # noise levels; shallower troughs are not scored
# A trough scores at least its depth less this, so a large spike of a shape that was never learned is still found.
DEPTH_PENALTY = 1.0
MIN_PARENT = 3.5  # noise levels; smaller spikes have no side lobes to speak of
LOBE_DOUBT = 0.3  # how much larger than predicted a side lobe may be
# A biphasic spike counts on its first phase unless the second is clearly larger, so that noise does not choose.
FIRST_PHASE_ADVANTAGE = 1.4
_MAX_SAME_SIGN_LOBE = 0.45  # of a spike; anything larger is the next spike of a burst, however regular
_CLIP = 1e6  # noise levels; keeps float32 sums finite


class Scratch(NamedTuple):
    strips: np.ndarray
    features: np.ndarray
    parent_features: np.ndarray


class TileWork(NamedTuple):
    troughs: np.ndarray
    following_large: np.ndarray  # chains each channel's troughs above MIN_PARENT
    next_large: np.ndarray  # per channel, the first of them still in reach
    found: np.ndarray  # row, channel, score and value


def make_tile_work(num_rows: int, num_channels: int) -> TileWork:
    size = num_rows * num_channels + SCAN_LANES  # pages that stay untouched cost nothing
    return TileWork(
        np.empty(size, np.int64), np.empty(size, np.int64), np.empty(num_channels, np.int64), np.empty((size, 4))
    )


def make_scratch() -> Scratch:
    return Scratch(np.zeros(FEATURE_LANES * STRIP_LANES, np.float32), *np.zeros((2, FEATURE_LANES), np.float32))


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
    """Fill a tile, with zeros for missing rows, and leave NaN in ``spoilt`` for samples that are not finite.

    ``offsets``, ``scales`` and ``spoilt`` repeat over a whole number of rows, so that few channels vectorise too.
    """
    num_channels, values = traces.shape[1], traces.reshape(traces.size)
    start = min(max(-first_row, 0), num_rows) * num_channels
    stop = max(min(len(traces) - first_row, num_rows) * num_channels, start)
    for index in range(start):
        tile[np.uint64(index)] = 0.0
    for index in range(stop, num_rows * num_channels):
        tile[np.uint64(index)] = 0.0
    clip, nothing = np.float32(_CLIP), np.float32(0)
    for run in range(start, stop, len(offsets)):
        source = run + first_row * num_channels
        for index in range(min(len(offsets), stop - run)):
            place = np.uint64(index)
            value = (values[np.uint64(source + index)] - offsets[place]) * scales[place]
            nan_if_spoilt = value - value
            spoilt[place] += nan_if_spoilt
            value = value if value < clip else clip
            value = value if value > -clip else -clip
            tile[np.uint64(run + index)] = value if nan_if_spoilt == 0 else nothing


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


@inlined_kernel
def _score(bank: Bank, side: int, channel: int, features: np.ndarray, depth: float) -> float:
    best = depth - DEPTH_PENALTY
    first = (side * bank.weights.shape[1] + channel) * MAX_TEMPLATES
    for number in range(bank.num_filters[side, channel]):
        # The weights of channels beyond the footprint are zero, so the length is the same for every channel.
        score = dot_features(bank.weights, (first + number) * FEATURE_LANES, features)
        best = max(best, score - bank.penalties[side, channel, number])
    return best


@inner_kernel
def _list_troughs(
    tile: np.ndarray, num_channels: int, first_row: int, stop_row: int, signs: np.ndarray, troughs: np.ndarray
) -> int:
    """List the flat indices of the troughs beyond the gate."""
    stop, count = stop_row * num_channels, 0
    for start in range(first_row * num_channels, stop, SCAN_LANES):
        mask = 0
        for sign in signs:
            mask |= trough_lanes(tile, start, num_channels, np.float32(sign), np.float32(GATE))
        while mask:
            troughs[np.uint64(count)] = index = start + lowest_bit(mask)
            count += index < stop
            mask &= mask - 1
    return count


@inlined_kernel
def _find_parent(tile: np.ndarray, index: int, channel: int, reach: int, work: TileWork) -> int:
    """Return the flat index of the largest trough within ``reach`` values that outweighs this one, or -1."""
    link = work.next_large[channel]
    while link >= 0 and work.troughs[link] < index - reach:
        link = work.following_large[link]
    work.next_large[channel] = link
    parent, largest = -1, np.float64(abs(tile[index]))
    while link >= 0 and work.troughs[link] <= index + reach:
        other = work.troughs[link]
        size = np.float64(abs(tile[other]))
        if (tile[other] > 0) == (tile[index] > 0):
            size *= _MAX_SAME_SIGN_LOBE
        else:
            size = size * FIRST_PHASE_ADVANTAGE if other < index else size / FIRST_PHASE_ADVANTAGE
        if size > largest:
            parent, largest = other, size
        link = work.following_large[link]
    return parent


@inlined_kernel
def _without_lobe(
    tile: np.ndarray, row: int, channel: int, score: float, parent: int, threshold: float, bank: Bank, scratch: Scratch
) -> float:
    """Score a trough again, less what a larger spike on its channel predicts for it."""
    num_channels, features, parent_features = len(bank.footprints.sizes), scratch.features, scratch.parent_features
    value, parent_side = tile[row * num_channels + channel], int(tile[parent] > 0)
    lag = row - divide(parent, num_channels)
    _project(tile, row - lag, channel, bank, scratch.strips, parent_features)
    if _score(bank, parent_side, channel, parent_features, np.float64(abs(tile[parent]))) <= threshold:
        return score
    if int(value > 0) != parent_side and -bank.num_before <= lag < len(bank.basis) - bank.num_before:
        return -np.inf  # the other phase of the same spike
    lobe, rest = bank.lobes[parent_side, bank.lobes.shape[1] // 2 + lag], np.float64(value)
    for source in range(NUM_FEATURES):
        rest -= lobe[NUM_FEATURES, source] * parent_features[source]
    for first in range(0, bank.footprints.sizes[channel] * NUM_FEATURES, NUM_FEATURES):
        for feature in range(NUM_FEATURES):
            predicted = np.float32(0)
            for source in range(NUM_FEATURES):
                predicted += lobe[feature, source] * parent_features[np.uint64(first + source)]
            features[np.uint64(first + feature)] -= predicted
    net_score = _score(bank, int(value > 0), channel, features, rest if value > 0 else -rest)
    return score - (1 + LOBE_DOUBT) * max(score - net_score, 0.0)


@lean_kernel
def score_troughs(
    tile: np.ndarray,
    first_row: int,
    stop_row: int,
    signs: np.ndarray,
    threshold: float,
    bank: Bank,
    scratch: Scratch,
    work: TileWork,
) -> int:
    """Fill ``work.found`` with the troughs that score above the threshold, net of a larger spike's side lobes."""
    num_channels, features, found = len(bank.footprints.sizes), scratch.features, work.found
    reach = bank.lobes.shape[1] // 2
    num_troughs = _list_troughs(tile, num_channels, first_row - reach, stop_row + reach, signs, work.troughs)
    for channel in range(num_channels):
        work.next_large[channel] = -1
    for link in range(num_troughs - 1, -1, -1):
        index = work.troughs[link]
        if abs(tile[index]) > MIN_PARENT:
            channel = index - divide(index, num_channels) * num_channels
            work.following_large[link], work.next_large[channel] = work.next_large[channel], link

    count = 0
    for link in range(num_troughs):
        index = work.troughs[link]
        row = divide(index, num_channels)
        if not first_row <= row < stop_row:
            continue
        channel, side, depth = index - row * num_channels, int(tile[index] > 0), np.float64(abs(tile[index]))
        _project(tile, row, channel, bank, scratch.strips, features)
        score = _score(bank, side, channel, features, depth)
        parent = _find_parent(tile, index, channel, reach * num_channels, work) if score > threshold else -1
        if parent >= 0:
            score = _without_lobe(tile, row, channel, score, parent, threshold, bank, scratch)
        if score > threshold:
            found[count, 0], found[count, 1], found[count, 2], found[count, 3] = row, channel, score, tile[index]
            count += 1
    return count


@lean_kernel
def project_events(
    tile: np.ndarray, rows: np.ndarray, channels: np.ndarray, bank: Bank, scratch: Scratch, features: np.ndarray
) -> None:
    """Fill ``features``, shaped (events, `FEATURE_LANES`)."""
    for event in range(len(rows)):
        _project(tile, rows[event], channels[event], bank, scratch.strips, features[event])
