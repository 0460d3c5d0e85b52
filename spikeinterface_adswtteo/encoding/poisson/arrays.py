"""Poisson rate encoding on arrays that arrive in chunks."""

import math
from collections.abc import Callable

import numpy as np

from .kernels import POOL_SIZE, ProcessState, RateMap, draw_spikes, group_by_channel, integrate_hazards

# A unit may be refractory for at most this share of the time. At 1, its hazard would be infinite.
MAX_REFRACTORY_SHARE = 0.99


class UnreachableRateError(ValueError):
    """The refractory period is too long for the rate of a column at an output sample."""

    def __init__(self, column: int, sample_index: float) -> None:
        super().__init__(f"The refractory period is too long for column {column} at sample {sample_index}.")
        self.column, self.sample_index = column, sample_index


class PoissonStream:
    """Draws the spikes of one segment, or of several segments of equal length whose channels lie side by side.

    ``rate_map`` has an entry for every column, and ``seeds`` has one entry for each segment. ``check_total`` is called
    with the expected number of spikes so far, before memory is allocated for them.
    """

    def __init__(
        self,
        rate_map: RateMap,
        *,
        refractory_samples: int,
        seeds: list[np.random.SeedSequence],
        check_total: Callable[[float], None],
    ) -> None:
        num_columns = len(rate_map.low)
        self.num_spikes = 0
        self._rate_map, self._refractory_samples, self._check_total = rate_map, refractory_samples, check_total
        # Each channel gets two random words: the seed of its stream, and its first interval.
        words = np.concatenate([seed.generate_state(2 * num_columns // len(seeds), np.uint64) for seed in seeds])
        self._state = ProcessState(
            seeds=words[::2].copy(),
            remaining=-np.log1p(-(words[1::2] >> np.uint64(11)).astype(float) * 2.0**-53),
            refractory_until=np.zeros(num_columns),
            num_draws=np.zeros(num_columns, dtype=np.uint64),
            pool=np.zeros((num_columns, POOL_SIZE)),
        )
        # These hold the cumulative expected count during the last refractory period, and its output samples.
        self._past_edges, self._past_counts = np.zeros(1), np.zeros((1, num_columns))
        self._buffers = _spike_buffers(0)
        self._chunks: list[tuple[np.ndarray, np.ndarray]] = []

    def push(self, values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> None:
        """Encode rows that each last ``weights`` signal samples, and lie between the output samples ``edges``."""
        rate_map, num_columns = self._rate_map, values.shape[1]
        if self._refractory_samples:
            values, edges = self._compensate_refractoriness(_expected_counts(values, rate_map, weights), edges)
            rate_map, weights = RateMap(np.zeros(num_columns), np.ones(num_columns), math.inf), np.ones(len(values))
        values = values.view()
        values.flags.writeable = False  # Numba would compile the loop a second time for a writable array.
        # Successive chunks fill the same buffers, until those are unlikely to hold another chunk.
        last_count = len(self._chunks[-1][0]) if self._chunks else 0
        if len(self._buffers[0]) <= 1.25 * last_count:
            self._buffers = _spike_buffers(1.5 * last_count)
        while True:
            # The state is copied, so that the chunk can be drawn again if the buffers are too small.
            state = ProcessState(*(array.copy() for array in self._state))
            count = draw_spikes(values, rate_map, weights, edges, float(self._refractory_samples), state, self._buffers)
            if count >= 0:
                break
            expected = float(_expected_counts(values, rate_map, weights).sum())
            if self._refractory_samples:
                expected = min(expected, num_columns * (edges[-1] - edges[0]) / self._refractory_samples)
            self._check_total(self.num_spikes + expected)
            self._buffers = _spike_buffers(1.25 * max(expected, len(self._buffers[0])))
        self._state = state
        self._chunks.append((self._buffers[0][:count], self._buffers[1][:count]))
        self._buffers = (self._buffers[0][count:], self._buffers[1][count:])
        self.num_spikes += count
        self._check_total(self.num_spikes)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the output samples of all spikes, grouped by column, and the boundaries between the columns."""
        bounds = np.zeros(len(self._state.seeds) + 1, dtype=np.int64)
        for _, columns in self._chunks:
            bounds[1:] += np.bincount(columns, minlength=len(bounds) - 1)
        np.cumsum(bounds, out=bounds)
        cursors, grouped = bounds[:-1].copy(), np.empty(self.num_spikes, dtype=np.int64)
        self._chunks.reverse()
        while self._chunks:  # Popping frees each buffer as soon as it has been copied.
            group_by_channel(*self._chunks.pop(), cursors, grouped)
        return grouped, bounds

    def _compensate_refractoriness(self, counts: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Raise the expected ``counts`` by what the refractory period will remove. Return them with finer edges.

        The probability p of being refractory equals the expected count over the last refractory period. A hazard of
        ``rate / (1 - p)`` therefore gives the requested rate, even if that rate varies.
        """
        period = self._refractory_samples
        known_edges = np.concatenate([self._past_edges, edges[1:]])
        known_counts = np.concatenate([self._past_counts, counts])
        first_new = len(self._past_edges) - 1
        np.cumsum(known_counts[first_new:], axis=0, out=known_counts[first_new:])
        first_kept = max(np.searchsorted(known_edges, edges[-1] - period, side="right") - 1, 0)
        self._past_edges, self._past_counts = known_edges[first_kept:], known_counts[first_kept:].copy()

        fine_edges = _refine_edges(edges, known_edges, period)
        now, earlier = (np.interp(fine_edges - lag, known_edges, np.arange(len(known_edges))) for lag in (0, period))
        hazards = np.empty((len(fine_edges) - 1, counts.shape[1]))
        row, column = integrate_hazards(known_counts, now, earlier, MAX_REFRACTORY_SHARE + 1e-6, hazards)
        if row >= 0:
            raise UnreachableRateError(column, float(fine_edges[row]))
        return hazards, fine_edges


class IntervalAverager:
    """Averages a segment over fixed intervals. They may straddle chunks, and the last one may be shorter."""

    def __init__(self, num_samples: int, interval_samples: int) -> None:
        self._num_samples, self._interval = num_samples, interval_samples
        self._position = 0
        self._partial_sum: np.ndarray | float = 0.0

    def push(self, chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of the intervals that end in ``chunk``, and their edges in samples."""
        start, stop = self._position, self._position + len(chunk)
        self._position = stop
        edges = np.arange(start - start % self._interval, stop + 1, self._interval)
        if self._interval == 1:
            return chunk, edges
        if stop == self._num_samples and edges[-1] < stop:
            edges = np.append(edges, stop)
        sums = np.add.reduceat(chunk, np.maximum(edges[edges < stop] - start, 0), axis=0, dtype=np.float64)
        sums[0] += self._partial_sum
        self._partial_sum = sums[-1] if edges[-1] < stop else 0.0
        return sums[: len(edges) - 1] / np.diff(edges)[:, None], edges


def _refine_edges(edges: np.ndarray, known_edges: np.ndarray, period: int) -> np.ndarray:
    """Add edges so that the probability of being refractory changes linearly, and only a little, within each row."""
    widths = np.diff(edges)
    is_wide = widths > period / 1.9
    # After a change of rate, the probability changes for one refractory period, and then its slope changes again.
    quarters = edges[:-1][is_wide, None] + np.minimum(widths[is_wide, None], period) * np.array([0.25, 0.5, 0.75])
    corners = known_edges + period
    return np.unique(np.concatenate([edges, quarters.ravel(), corners[(corners > edges[0]) & (corners < edges[-1])]]))


def _expected_counts(values: np.ndarray, rate_map: RateMap, weights: np.ndarray) -> np.ndarray:
    counts = values - rate_map.low
    counts *= rate_map.gain
    np.clip(counts, 0.0, rate_map.ceiling, out=counts)
    counts *= weights[:, None]
    return counts


def _spike_buffers(at_least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return empty arrays for the samples and the columns of spikes."""
    size = max(int(at_least), 2**20)
    return np.empty(size, dtype=np.int64), np.empty(size, dtype=np.uint32)
