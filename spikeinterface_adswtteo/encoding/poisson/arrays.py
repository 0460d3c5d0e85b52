"""Poisson rate encoding on arrays that arrive in chunks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.compiling import GOLDEN_GAMMA, as_kernel_input, kernel, kernel_with, mix
from ..._core.simd import lowest_bit
from ..value_range import span_of

POOL_SIZE = 32  # Each channel draws this many random intervals at a time.
_MAX_TERMS = 128  # The most spikes that one sum in `smooth_at` adds up.

# A unit may be refractory for at most this share of the time. At 1, its hazard would be infinite.
MAX_REFRACTORY_SHARE = 0.99


Spikes = tuple[np.ndarray, np.ndarray]  # The output sample and the column of each spike.


class RateMap(NamedTuple):
    """A value stands for ``clip((value - low) * gain, 0, ceiling)`` expected spikes per signal sample."""

    low: np.ndarray
    gain: np.ndarray
    ceiling: float

    def unclipped_counts(self, values: np.ndarray, channels: Any = slice(None)) -> np.ndarray:
        """Return the expected spikes before clipping. The last axis of ``values`` holds ``channels``."""
        return (values - self.low[channels]) * self.gain[channels]


def rate_map_of(bounds: np.ndarray, ceiling: float) -> RateMap:
    """Map each channel's (low, high) to between 0 and ``ceiling`` spikes per sample. A constant channel is silent."""
    low, high = bounds.T.copy()
    return RateMap(low, ceiling / span_of(low, high) * (high > low), ceiling)


class Timing(NamedTuple):
    """The durations of an encoding, in whole samples."""

    ratio: float  # Output samples per signal sample.
    interval_samples: int  # In signal samples.
    refractory_samples: int  # In output samples.


class ProcessState(NamedTuple):
    """The state of each channel's Poisson process, which carries over from one chunk to the next."""

    seeds: np.ndarray
    remaining: np.ndarray  # The expected count that must still accumulate before the next spike.
    refractory_until: np.ndarray  # In output samples.
    num_draws: np.ndarray
    pool: np.ndarray  # Intervals that were drawn in advance, with shape (channels, POOL_SIZE).


@kernel_with(inline="always")
def _clip(value: float, ceiling: float) -> float:
    value = value if value > 0.0 else 0.0
    return value if value < ceiling else ceiling


@kernel_with(inline="always")
def _refill(pool: np.ndarray, channel: int, seed: np.uint64, num_draws: np.uint64) -> None:
    """Draw a channel's next exponential intervals from its own SplitMix64 stream.

    The processor overlaps consecutive logarithms, so drawing many at once is faster than drawing each when needed.
    """
    for slot in range(POOL_SIZE):
        bits = mix(seed + (num_draws + np.uint64(slot + 1)) * GOLDEN_GAMMA)
        uniform = np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
        pool[channel, slot] = -math.log(1.0 - uniform)


@kernel
def draw_spikes(
    values: np.ndarray,
    rate_map: RateMap,
    weights: np.ndarray,
    edges: np.ndarray,
    refractory_samples: float,
    state: ProcessState,
    out: Spikes,
) -> int:
    """Write the samples and channels of a chunk's spikes to ``out``. Return their number, or -1 if they do not fit.

    ``values`` has shape (rows, channels). Row t lasts ``weights[t]`` signal samples, and lies between the output
    samples ``edges[t]`` and ``edges[t + 1]``. The method is time rescaling: each channel draws an exponential interval
    with mean 1, subtracts the expected count of each row from it, and spikes at the moment when it reaches 0.
    """
    low, gain, ceiling = rate_map
    seeds, remaining, refractory_until, num_draws, pool = state
    sample_indices, channel_indices = out
    num_channels = np.uint64(values.shape[1])
    num_spikes = 0
    for row in range(len(values)):
        start, stop, weight = edges[row], edges[row + 1], weights[row]
        for first in range(np.uint64(0), num_channels, np.uint64(64)):
            # A branch would keep this loop from being vectorised, so it only sets a bit for each channel that is due
            # to spike. With unsigned indices, numba omits its test for negative ones.
            due = np.uint64(0)
            for bit in range(min(np.uint64(64), num_channels - first)):
                channel = first + bit
                remaining[channel] -= _clip((values[row, channel] - low[channel]) * gain[channel], ceiling) * weight
                due |= np.uint64(remaining[channel] < 0.0) << bit
            while due:
                channel = first + lowest_bit(due)
                due &= due - np.uint64(1)
                expected = _clip((values[row, channel] - low[channel]) * gain[channel], ceiling) * weight
                while remaining[channel] < 0.0:
                    position = max(stop + (stop - start) * remaining[channel] / expected, start)
                    # Dropping spikes in the refractory period is exact, because the process has no memory.
                    if position >= refractory_until[channel]:
                        if num_spikes == len(sample_indices):
                            return -1
                        sample_indices[num_spikes] = min(int(position), math.ceil(stop) - 1)
                        channel_indices[num_spikes] = channel
                        num_spikes += 1
                        if refractory_samples:
                            refractory_until[channel] = position + refractory_samples
                    slot = num_draws[channel] % np.uint64(POOL_SIZE)
                    if slot == 0:
                        _refill(pool, channel, seeds[channel], num_draws[channel])
                    remaining[channel] += pool[channel, slot]
                    num_draws[channel] += np.uint64(1)
    return num_spikes


@kernel
def integrate_hazards(
    cumulative: np.ndarray, now: np.ndarray, earlier: np.ndarray, max_share: float, hazards: np.ndarray
) -> tuple[int, int]:
    """Fill ``hazards`` with each row's expected count, divided by the probability that the unit is not refractory.

    That probability is ``ready(t) = 1 - (C(t) - C(t - refractory period))``, where C is the ``cumulative`` expected
    count, with shape (known edges, channels). ``now`` gives the time of each row edge as a fractional index into C, and
    ``earlier`` gives the time one refractory period before. The result is the first edge and channel at which the unit
    would be refractory for more than ``max_share`` of the time, or (-1, -1).
    """
    num_channels, last = cumulative.shape[1], len(cumulative) - 1
    previous_count, previous_ready = np.zeros(num_channels), np.ones(num_channels)
    for edge in range(len(now)):
        row, past_row = min(int(now[edge]), last - 1), min(int(earlier[edge]), last - 1)
        part, past_part = now[edge] - row, earlier[edge] - past_row
        num_unreachable = 0
        for channel in range(num_channels):
            count = cumulative[row, channel] + part * (cumulative[row + 1, channel] - cumulative[row, channel])
            past = cumulative[past_row, channel]
            ready = 1 - count + past + past_part * (cumulative[past_row + 1, channel] - past)
            # If `ready` changes linearly, the mean of 1 / ready is atanh(d) / d times its value at the midpoint,
            # where d is the difference of its two ends over their sum.
            total = ready + previous_ready[channel]
            d_squared = ((ready - previous_ready[channel]) / total) ** 2
            mean_inverse = 2 * (15 - 4 * d_squared) / ((15 - 9 * d_squared) * total)  # Padé approximant.
            # The first edge only sets the previous values, and the second edge overwrites its row.
            hazards[max(edge - 1, 0), channel] = (count - previous_count[channel]) * mean_inverse
            previous_count[channel], previous_ready[channel] = count, ready
            num_unreachable += ready < 1 - max_share
        if num_unreachable:
            for channel in range(num_channels):
                if previous_ready[channel] < 1 - max_share:
                    return edge, channel
    return -1, -1


def group_by_column(chunks: list[Spikes], num_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples of all spikes, grouped by column, and the boundaries between the columns."""
    bounds = np.zeros(num_columns + 1, dtype=np.int64)
    for _, columns in chunks:
        bounds[1:] += np.bincount(columns, minlength=num_columns).cumsum()
    cursors, grouped = bounds[:-1].copy(), np.empty(bounds[-1], dtype=np.int64)
    for samples, columns in chunks:
        _append_to_columns(samples, columns, cursors, grouped)
    return grouped, bounds


@kernel
def _append_to_columns(samples: np.ndarray, columns: np.ndarray, cursors: np.ndarray, grouped: np.ndarray) -> None:
    """Append each spike to its column's part of ``grouped``, which continues at ``cursors[column]``."""
    for spike, column in enumerate(columns):
        grouped[cursors[column]] = samples[spike]
        cursors[column] += 1


@kernel
def smooth_at(
    train: np.ndarray, ratio: float, signal_length: int, taps: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Filter a spike train with the centred ``taps``, mirrored at the ends, and return it at some signal samples.

    ``train`` is in output samples, of which there are ``ratio`` in a signal sample. If many spikes lie under the taps,
    only every n-th is added, with weight n. The error of that is far smaller than the Poisson noise.
    """
    radius, out = len(taps) // 2, np.zeros(len(positions))
    first = stop = 0
    for index, position in enumerate(positions):
        if index and position < positions[index - 1]:
            first = stop = 0
        while first < len(train) and train[first] + 0.5 < (position - radius) * ratio:
            first += 1
        while stop < len(train) and train[stop] + 0.5 < (position + radius + 1) * ratio:
            stop += 1
        stride = (stop - first) // _MAX_TERMS + 1
        is_near_end = position < radius or position + radius >= signal_length
        total = 0.0
        for spike in range(first + stride // 2, stop, stride):
            spike_position = int((train[spike] + 0.5) / ratio)
            total += taps[radius + min(abs(spike_position - position), radius)]
            if is_near_end:
                for distance in (spike_position + position + 1, abs(2 * signal_length - 1 - spike_position - position)):
                    total += taps[radius + distance] if distance <= radius else 0.0
        out[index] = stride * total
    return out


class UnreachableRateError(ValueError):
    """The refractory period is too long for a rate. The arguments are the column and the output sample."""


class PoissonStream:
    """Draws the spikes of one segment, or of several segments of equal length whose channels lie side by side.

    ``rate_map`` has an entry for each channel. The segments end at output sample ``end``, if that is known.
    """

    def __init__(self, rate_map: RateMap, timing: Timing, seed: int, segments: range, end: float = math.inf) -> None:
        low, gain, ceiling = rate_map
        num_columns = len(segments) * len(low)
        self._rate_map = RateMap(np.tile(low, len(segments)), np.tile(gain, len(segments)), ceiling)
        self._ratio, self._refractory_samples, self._end = timing.ratio, timing.refractory_samples, end
        self._averager = IntervalAverager(timing.interval_samples)
        self.position = 0.0  # The output sample up to which spikes have been drawn.
        self._identity = RateMap(np.zeros(num_columns), np.ones(num_columns), math.inf)
        # Each channel gets two random words: the seed of its stream, and its first interval.
        sequences = [np.random.SeedSequence(seed, spawn_key=(index,)) for index in segments]
        words = np.concatenate([sequence.generate_state(2 * len(low), np.uint64) for sequence in sequences])
        self._state = ProcessState(
            seeds=words[::2].copy(),
            remaining=-np.log1p(-(words[1::2] >> np.uint64(11)).astype(float) * 2.0**-53),
            refractory_until=np.zeros(num_columns),
            num_draws=np.zeros(num_columns, dtype=np.uint64),
            pool=np.zeros((num_columns, POOL_SIZE)),
        )
        # These hold the cumulative expected count during the last refractory period, and its output samples.
        self._past_edges, self._past_counts = np.zeros(1), np.zeros((1, num_columns))
        self._buffers = _spike_buffers(2**16)

    def push(self, chunk: np.ndarray, is_last: bool, check: Callable[[float], None] | None = None) -> Spikes:
        """Return the spikes of the intervals that end in ``chunk``, which has shape (samples, columns).

        ``check`` is called with the expected number of spikes before more memory is allocated for them.
        """
        means, signal_edges = self._averager.push(chunk, is_last=is_last)
        if not len(means):
            return _spike_buffers(0)
        values, rate_map, num_columns = as_kernel_input(means), self._rate_map, means.shape[1]
        edges = np.minimum(signal_edges * self._ratio, self._end)
        self.position = edges[-1]
        # The last bin of a Sorting may extend past its end. All spikes of that bin are placed before the end, unless
        # there is a refractory period, which might not allow the higher rate.
        weights = (signal_edges[1:] - signal_edges[:-1]).astype(float)
        if self._refractory_samples:
            values, edges = self._compensate_refractoriness(values, (edges[1:] - edges[:-1]) / self._ratio, edges)
            values, rate_map, weights = as_kernel_input(values), self._identity, np.ones(len(values))
        while True:
            # The state is copied, so that the chunk can be drawn again if the buffers are too small.
            state = ProcessState(*map(np.ndarray.copy, self._state))
            count = draw_spikes(values, rate_map, weights, edges, float(self._refractory_samples), state, self._buffers)
            if count >= 0:
                self._state = state
                return self._buffers[0][:count].copy(), self._buffers[1][:count].copy()
            expected = weights @ np.clip(rate_map.unclipped_counts(values), 0, rate_map.ceiling).sum(axis=1)
            if self._refractory_samples:
                expected = min(expected, num_columns * (edges[-1] - edges[0]) / self._refractory_samples)
            if check:
                check(expected)
            self._buffers = _spike_buffers(1.25 * max(expected, len(self._buffers[0])))

    def _compensate_refractoriness(
        self, values: np.ndarray, weights: np.ndarray, edges: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Raise the expected counts by what the refractory period will remove. Return them with finer edges.

        The probability p of being refractory equals the expected count over the last refractory period. A hazard of
        ``rate / (1 - p)`` therefore gives the requested rate, even if that rate varies.
        """
        period = self._refractory_samples
        known_edges = np.concatenate([self._past_edges, edges[1:]])
        known_counts = _accumulate_counts(self._past_counts, values, self._rate_map, weights)
        first_kept = max(known_edges.searchsorted(edges[-1] - period, side="right") - 1, 0)
        self._past_edges, self._past_counts = known_edges[first_kept:], known_counts[first_kept:].copy()

        fine_edges, now, earlier = _refine_edges(known_edges, len(known_edges) - len(edges), float(period))
        hazards = np.empty((len(fine_edges) - 1, values.shape[1]))
        row, column = integrate_hazards(known_counts, now, earlier, MAX_REFRACTORY_SHARE + 1e-6, hazards)
        if row >= 0:
            raise UnreachableRateError(column, float(fine_edges[row]))
        return hazards, fine_edges


class IntervalAverager:
    """Averages a segment over fixed intervals. They may straddle chunks, and the last one may be shorter."""

    def __init__(self, interval_samples: int) -> None:
        self._interval, self._position = interval_samples, 0
        self._partial_sum: np.ndarray | float = 0.0

    def push(self, chunk: np.ndarray, *, is_last: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of the intervals that end in ``chunk``, and their edges in samples."""
        start, stop = self._position, self._position + len(chunk)
        self._position = stop
        edges = np.arange(start - start % self._interval, stop + 1, self._interval)
        if self._interval == 1:
            return chunk, edges
        if is_last and edges[-1] < stop:
            edges = np.append(edges, stop)
        if not len(chunk):
            return np.broadcast_to(self._partial_sum, (len(edges) - 1, chunk.shape[1])) / np.diff(edges)[:, None], edges
        sums = np.add.reduceat(chunk, np.maximum(edges[edges < stop] - start, 0), axis=0, dtype=np.float64)
        sums[0] += self._partial_sum
        self._partial_sum = sums[-1] if edges[-1] < stop else 0.0
        return sums[: len(edges) - 1] / np.diff(edges)[:, None], edges


@kernel
def _refine_edges(edges: np.ndarray, first_row: int, period: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add edges so that the probability of being refractory changes linearly, and only a little, within each row.

    After a change of rate, the probability changes for one period, and then its slope changes again. So the new edges
    lie one period after each edge, and at the quarters of the first period of a wide row. The results are all edges
    from ``first_row`` on, and as fractional indices into ``edges``, their times and the times one period earlier.
    """
    fine, now, earlier = np.empty(5 * len(edges)), np.empty(5 * len(edges)), np.empty(5 * len(edges))
    count = past_row = 0
    for row in range(first_row, len(edges)):
        is_last = row == len(edges) - 1
        start, time, num_quarters = edges[row], edges[row], 1
        width = 1.0 if is_last else edges[row + 1] - start
        while is_last or time < edges[row + 1]:
            while past_row < len(edges) - 2 and edges[past_row + 1] + period <= time:
                past_row += 1
            past_part = (time - period - edges[past_row]) / (edges[past_row + 1] - edges[past_row])
            fine[count], now[count], earlier[count] = time, row + (time - start) / width, past_row + max(past_part, 0.0)
            count += 1
            if is_last:
                break
            next_corner = edges[past_row] + period if edges[past_row] + period > time else edges[past_row + 1] + period
            next_quarter = math.inf
            if width > period / 1.9 and num_quarters < 4:
                next_quarter = start + min(width, period) * num_quarters / 4
            num_quarters += next_quarter <= next_corner
            time = min(next_quarter, next_corner)
    return fine[:count], now[:count], earlier[:count]


@kernel
def _accumulate_counts(past: np.ndarray, values: np.ndarray, rate_map: RateMap, weights: np.ndarray) -> np.ndarray:
    """Return the cumulative expected counts ``past``, of shape (edges, channels), with a row more for each value."""
    low, gain, ceiling = rate_map
    totals = np.empty((len(past) + len(values), len(low)))
    for row in range(len(past)):
        for channel in range(len(low)):
            totals[row, channel] = past[row, channel]
    for row, weight in enumerate(weights):
        before, after = totals[len(past) + row - 1], totals[len(past) + row]
        for channel in range(len(low)):
            expected = _clip((values[row, channel] - low[channel]) * gain[channel], ceiling) * weight
            after[channel] = before[channel] + expected
    return totals


def _spike_buffers(size: float) -> Spikes:
    return np.empty(int(size), dtype=np.int64), np.empty(int(size), dtype=np.uint32)
