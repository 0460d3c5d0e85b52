"""The compiled loops of Poisson encoding."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.compiling import GOLDEN_GAMMA, kernel, kernel_with, mix
from ..._core.simd.llvm import lowest_bit

POOL_SIZE = 32  # Each channel draws this many random intervals at a time.
_MAX_TERMS = 128  # The most spikes that one sum in `smooth_at` adds up.


class RateMap(NamedTuple):
    """A value stands for ``clip((value - low) * gain, 0, ceiling)`` expected spikes per signal sample."""

    low: np.ndarray
    gain: np.ndarray
    ceiling: float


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
    out: tuple[np.ndarray, np.ndarray],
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


@kernel
def group_by_channel(
    sample_indices: np.ndarray, channel_indices: np.ndarray, cursors: np.ndarray, grouped: np.ndarray
) -> None:
    """Append each spike to its channel's part of ``grouped``, which continues at ``cursors[channel]``."""
    for spike in range(len(sample_indices)):
        channel = channel_indices[spike]
        grouped[cursors[channel]] = sample_indices[spike]
        cursors[channel] += 1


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
