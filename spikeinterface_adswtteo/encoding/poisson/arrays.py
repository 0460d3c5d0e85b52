"""Poisson rate encoding on arrays that arrive in chunks."""

import math
from collections.abc import Callable

import numpy as np

from .kernels import POOL_SIZE, draw_spikes, group_by_channel, integrate_hazards

# The share of the time that a unit may spend refractory. At 1 its hazard would be infinite.
MAX_REFRACTORY_SHARE = 0.99


class UnreachableRateError(ValueError):
    """The refractory period leaves no room for the rate of a channel at an output sample."""

    def __init__(self, channel_index: int, sample_index: float) -> None:
        super().__init__(f"The refractory period is too long for channel {channel_index} at sample {sample_index}.")
        self.channel_index, self.sample_index = channel_index, sample_index


class PoissonStream:
    """Draws the spikes of one segment.

    A value stands for ``clip((value - low) * gain, 0, ceiling)`` spikes per input sample.
    ``check_total`` is called with the expected number of spikes so far before memory is set aside for them.
    """

    def __init__(
        self,
        low: np.ndarray,
        gain: np.ndarray,
        ceiling: float,
        dead_samples: int,
        seed: np.random.SeedSequence,
        check_total: Callable[[float], None],
    ) -> None:
        num_channels = len(low)
        self.num_spikes = 0
        self._scale = (np.ascontiguousarray(low), np.ascontiguousarray(gain), ceiling)
        self._dead_samples = dead_samples
        self._check_total = check_total
        words = seed.generate_state(2 * num_channels, np.uint64)
        self._seeds = words[::2].copy()
        first_intervals = -np.log1p(-(words[1::2] >> np.uint64(11)).astype(float) * 2.0**-53)
        self._state: tuple[np.ndarray, ...] = (
            first_intervals,
            np.zeros(num_channels),
            np.zeros(num_channels, dtype=np.uint64),
            np.zeros((num_channels, POOL_SIZE)),
        )
        # The cumulative expected count over the last refractory period, at these output samples.
        self._past_edges, self._past_counts = np.zeros(1), np.zeros((1, num_channels))
        self._buffers = _spike_buffers(0)
        self._chunks: list[tuple[np.ndarray, np.ndarray]] = []

    def push(self, values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> None:
        """Encode rows that each stand for ``weights`` input samples, and lie between the output samples ``edges``."""
        scale = self._scale
        if self._dead_samples:
            values, edges = self._hazards(_expected_counts(values, *scale, weights), edges)
            scale, weights = (np.zeros(values.shape[1]), np.ones(values.shape[1]), math.inf), np.ones(len(values))
        values = values.view()
        values.flags.writeable = False  # a writable array would be compiled for separately
        # Successive chunks fill the same buffers, until these are unlikely to hold one more.
        last_count = len(self._chunks[-1][0]) if self._chunks else 0
        if len(self._buffers[0]) <= 1.25 * last_count:
            self._buffers = _spike_buffers(1.5 * last_count)
        while True:
            trial = tuple(array.copy() for array in self._state)
            count = draw_spikes(
                values, *scale, weights, edges, float(self._dead_samples), self._seeds, *trial, *self._buffers
            )
            if count >= 0:
                break
            expected = float(_expected_counts(values, *scale, weights).sum())
            if self._dead_samples:
                expected = min(expected, values.shape[1] * (edges[-1] - edges[0]) / self._dead_samples)
            self._check_total(self.num_spikes + expected)
            self._buffers = _spike_buffers(1.25 * max(expected, len(self._buffers[0])))
        self._state = trial
        self._chunks.append((self._buffers[0][:count], self._buffers[1][:count]))
        self._buffers = (self._buffers[0][count:], self._buffers[1][count:])
        self.num_spikes += count
        self._check_total(self.num_spikes)

    def finish(self) -> list[np.ndarray]:
        """Return each channel's spikes, as output samples."""
        counts = np.zeros(len(self._seeds), dtype=np.int64)
        for _, channel_indices in self._chunks:
            counts += np.bincount(channel_indices, minlength=len(counts))
        stops = np.cumsum(counts)
        cursors, grouped = stops - counts, np.empty(self.num_spikes, dtype=np.int64)
        self._chunks.reverse()
        while self._chunks:
            group_by_channel(*self._chunks.pop(), cursors, grouped)
        return np.split(grouped, stops[:-1])

    def _hazards(self, counts: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Raise the expected ``counts`` by what the dead time will take away.

        The chance of being refractory is the expected count over the last dead time, so the hazard is the rate over
        one minus that. This holds for a rate that varies, too.
        """
        known_edges = np.concatenate([self._past_edges, edges[1:]])
        known_counts = np.concatenate([self._past_counts, counts])
        first_new = len(self._past_edges) - 1
        np.cumsum(known_counts[first_new:], axis=0, out=known_counts[first_new:])
        first_kept = max(np.searchsorted(known_edges, edges[-1] - self._dead_samples, side="right") - 1, 0)
        self._past_edges, self._past_counts = known_edges[first_kept:], known_counts[first_kept:].copy()

        split_edges = _split_rows(edges, known_edges, self._dead_samples)
        now, earlier = (
            np.interp(split_edges - lag, known_edges, np.arange(len(known_edges))) for lag in (0, self._dead_samples)
        )
        hazards = np.empty((len(split_edges) - 1, counts.shape[1]))
        row, channel = integrate_hazards(known_counts, now, earlier, MAX_REFRACTORY_SHARE + 1e-6, hazards)
        if row >= 0:
            raise UnreachableRateError(channel, float(split_edges[row]))
        return hazards, split_edges


class IntervalAverager:
    """Averages a segment over intervals that need not line up with its chunks, nor divide its length."""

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


def _split_rows(edges: np.ndarray, known_edges: np.ndarray, dead_samples: int) -> np.ndarray:
    """Add edges so that the chance of being refractory changes linearly, and only a little, within each row."""
    widths = np.diff(edges)
    is_wide = widths > dead_samples / 1.9
    # The chance settles within one dead time of a change of rate, and bends one dead time after each.
    settling = edges[:-1][is_wide, None] + np.minimum(widths[is_wide, None], dead_samples) * np.array([0.25, 0.5, 0.75])
    bends = known_edges + dead_samples
    return np.unique(np.concatenate([edges, settling.ravel(), bends[(bends > edges[0]) & (bends < edges[-1])]]))


def _expected_counts(
    values: np.ndarray, low: np.ndarray, gain: np.ndarray, ceiling: float, weights: np.ndarray
) -> np.ndarray:
    counts = values - low
    counts *= gain
    np.clip(counts, 0.0, ceiling, out=counts)
    counts *= weights[:, None]
    return counts


def _spike_buffers(at_least: float) -> tuple[np.ndarray, np.ndarray]:
    size = max(int(at_least), 2**20)
    return np.empty(size, dtype=np.int64), np.empty(size, dtype=np.uint32)
