"""The matched filter on a chunk of traces."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import as_kernel_input
from ..._core.scans import SCAN_LANES
from ..._signal.neighbours import Neighbours
from ..._signal.noise import Baseline
from ..exclusion import find_larger, keep_largest
from ..peaks import ChunkPeaks
from .bank import Bank
from .kernels import DEPTH_PENALTY, make_scratch, make_tile_work, project_events, score_troughs, standardise
from .simd import FEATURE_LANES

_VALUES_PER_TILE = 1 << 17
_MIN_RUN = 512
_ECHO_SHARE = 0.1  # of a spike's score, that may show beyond the radius


class Rules(NamedTuple):
    signs: tuple[int, ...]
    threshold: float
    sweep: int
    neighbours: Neighbours
    echo_neighbours: Neighbours  # the channels on which a spike may still be seen


class Troughs(NamedTuple):
    """In time order."""

    rows: np.ndarray
    channels: np.ndarray
    scores: np.ndarray
    values: np.ndarray  # in noise levels, with their sign

    def where(self, selection: np.ndarray | slice) -> "Troughs":
        return Troughs(*(column[selection] for column in self))


class Standardiser:
    """Turns raw traces into tiles: float32 noise levels, flat, with room behind for the last vector."""

    def __init__(self, baseline: Baseline, dtype: np.dtype) -> None:
        self.num_channels = len(baseline.offsets)
        repeats = -(-_MIN_RUN // self.num_channels)
        precision = np.result_type(dtype, np.float32)
        scales = baseline.scales()
        self._offsets, self._scales = (np.tile(row, repeats).astype(precision) for row in (baseline.offsets, scales))
        self._spoilt = np.zeros(len(self._offsets), dtype=precision)

    @property
    def is_not_finite(self) -> np.ndarray:
        return np.any(np.isnan(self._spoilt).reshape(-1, self.num_channels), axis=0)

    def new_tile(self, num_rows: int) -> np.ndarray:
        return np.zeros(num_rows * self.num_channels + SCAN_LANES, dtype=np.float32)

    def fill(self, tile: np.ndarray, traces: np.ndarray, first_row: int, num_rows: int) -> None:
        standardise(
            as_kernel_input(traces, (np.int16,)), first_row, num_rows, self._offsets, self._scales, tile, self._spoilt
        )


def _tiles(rows: range, num_channels: int, reach: int) -> Iterator[range]:
    size = max(_VALUES_PER_TILE // num_channels, 4 * reach)
    return (range(first, min(first + size, rows.stop)) for first in range(rows.start, rows.stop, size))


def find_troughs(tile: np.ndarray, rows: range, bank: Bank, signs: tuple[int, ...], threshold: float) -> Troughs:
    """Score ``rows`` of a tile that goes on for ``bank.reach`` rows on each side."""
    num_channels, scratch, parts = len(bank.footprints.sizes), make_scratch(), [np.empty((0, 4))]
    for part in _tiles(rows, num_channels, bank.reach):
        work = make_tile_work(len(part) + 2 * bank.reach, num_channels)
        count = score_troughs(tile, part.start, part.stop, np.array(signs), threshold, bank, scratch, work)
        parts.append(work.found[:count].copy())
    found_rows, channels, scores, values = np.concatenate(parts).T
    return Troughs(found_rows.astype(np.int64), channels.astype(np.int64), scores, values)


def keep_main_troughs(troughs: Troughs, rules: Rules) -> Troughs:
    """Of troughs close in time and space keep the deepest, and drop those that echo a larger spike further away."""
    depths = np.abs(troughs.values)
    peaks = troughs.where(keep_largest(troughs.rows, troughs.channels, depths, rules.neighbours, rules.sweep))
    sources = find_larger(peaks.rows, peaks.channels, peaks.scores, rules.echo_neighbours, rules.sweep)
    return peaks.where((sources < 0) | (peaks.scores - _ECHO_SHARE * peaks.scores[sources] > rules.threshold))


def get_features(tile: np.ndarray, rows: np.ndarray, channels: np.ndarray, bank: Bank) -> np.ndarray:
    features = np.zeros((len(rows), FEATURE_LANES), dtype=np.float32)
    project_events(tile, np.ascontiguousarray(rows), np.ascontiguousarray(channels), bank, make_scratch(), features)
    return features


def detect_in_chunk(traces: np.ndarray, rows: range, bank: Bank, baseline: Baseline, rules: Rules) -> ChunkPeaks:
    """Detect in ``rows`` of traces that go on for ``bank.reach`` and two sweeps, or to the end of the segment."""
    traces, reach = as_kernel_input(traces, (np.int16,)), bank.reach
    standardiser = Standardiser(baseline, traces.dtype)
    scanned = range(max(rows.start - 2 * rules.sweep, 0), min(rows.stop + 2 * rules.sweep, len(traces)))
    tiles = list(_tiles(scanned, traces.shape[1], reach)) or [range(0)]
    tile, parts = standardiser.new_tile(len(tiles[0]) + 2 * reach), []
    for part in tiles:
        standardiser.fill(tile, traces, part.start - reach, len(part) + 2 * reach)
        found = find_troughs(tile, range(reach, reach + len(part)), bank, rules.signs, rules.threshold)
        parts.append(found._replace(rows=found.rows + part.start - reach))
    peaks = keep_main_troughs(Troughs(*map(np.concatenate, zip(*parts, strict=True))), rules)
    peaks = peaks.where(slice(*np.searchsorted(peaks.rows, [rows.start, rows.stop])))
    columns = {
        "sample_index": peaks.rows,
        "channel_index": peaks.channels,
        "amplitude": traces[peaks.rows, peaks.channels] - baseline.offsets[peaks.channels],
        "score": peaks.scores,
    }
    return ChunkPeaks(columns, standardiser.is_not_finite)


def score_every_sample(
    traces: np.ndarray, rows: range, channel: int, bank: Bank, baseline: Baseline, signs: tuple[int, ...]
) -> np.ndarray:
    """One channel's score, before side lobes are taken off. Detection computes it at troughs only."""
    traces, reach, parts = as_kernel_input(traces, (np.int16,)), bank.reach, []
    standardiser = Standardiser(baseline, traces.dtype)
    for part in _tiles(rows, traces.shape[1], reach):
        tile = standardiser.new_tile(len(part) + 2 * reach)
        standardiser.fill(tile, traces, part.start - reach, len(part) + 2 * reach)
        tile_rows = np.arange(len(part)) + reach
        features = get_features(tile, tile_rows, np.full(len(part), channel), bank)
        scores = []
        for sign in signs:
            filters = (int(sign > 0), channel, slice(bank.num_filters[int(sign > 0), channel]))
            scores += [*(bank.weights[filters] @ features.T - bank.penalties[filters][:, None])]
            scores.append(sign * tile[tile_rows * traces.shape[1] + channel] - DEPTH_PENALTY)
        parts.append(np.max(scores, axis=0))
    return np.concatenate(parts)
