"""The compiled loops of Poisson encoding."""

import math

import numpy as np

from ..._core.compiling import kernel, kernel_with
from ..._core.simd.llvm import lowest_bit
from ..._core.splitmix import GOLDEN_GAMMA, mix

POOL_SIZE = 32
_MAX_TERMS = 128  # of one sum in `smooth_at`


@kernel_with(inline="always")
def _clip(value: float, ceiling: float) -> float:
    value = value if value > 0.0 else 0.0
    return value if value < ceiling else ceiling


@kernel_with(inline="always")
def _refill(pool: np.ndarray, channel: int, seed: np.uint64, num_draws: np.uint64) -> None:
    """Draw a channel's next exponential intervals. Logarithms in a row overlap in the processor; lone ones stall it.

    Each channel has a SplitMix64 stream of its own.
    """
    for slot in range(POOL_SIZE):
        bits = mix(seed + (num_draws + np.uint64(slot + 1)) * GOLDEN_GAMMA)
        uniform = np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
        pool[channel, slot] = -math.log(1.0 - uniform)


@kernel
def draw_spikes(
    values: np.ndarray,
    low: np.ndarray,
    gain: np.ndarray,
    ceiling: float,
    weights: np.ndarray,
    edges: np.ndarray,
    dead_samples: float,
    seeds: np.ndarray,
    remaining: np.ndarray,
    dead_until: np.ndarray,
    num_draws: np.ndarray,
    pool: np.ndarray,
    sample_indices: np.ndarray,
    channel_indices: np.ndarray,
) -> int:
    """Write the spikes of a chunk to the last two arrays and return their number, or -1 if they do not fit.

    Row t expects ``clip((values[t] - low) * gain, 0, ceiling) * weights[t]`` spikes between the output samples
    ``edges[t]`` and ``edges[t + 1]``. ``remaining`` is each channel's exponential interval, in expected spikes,
    still to be used up; with the three arrays after it, it carries over to the next chunk.
    """
    num_channels = np.uint64(values.shape[1])
    num_spikes = 0
    for row in range(len(values)):
        start, stop, weight = edges[row], edges[row + 1], weights[row]
        for first in range(np.uint64(0), num_channels, np.uint64(64)):
            # A branch here would keep the loop from being vectorised, so it marks the channels due to spike.
            # Unsigned indices spare it the test for negative ones.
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
                    # Dropping what falls in the dead time is exact, because the process has no memory.
                    if position >= dead_until[channel]:
                        if num_spikes == len(sample_indices):
                            return -1
                        sample_indices[num_spikes] = min(int(position), math.ceil(stop) - 1)
                        channel_indices[num_spikes] = channel
                        num_spikes += 1
                        if dead_samples:
                            dead_until[channel] = position + dead_samples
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
    """Fill ``hazards`` with each row's expected count, over the share of that time in which the unit is ready.

    ``now`` places the rows' edges as fractional rows of the ``cumulative`` expected count, and ``earlier`` those
    times less the dead time. Returns the first edge and channel refractory for more than ``max_share``, or -1s.
    """
    num_channels, last = cumulative.shape[1], len(cumulative) - 1
    previous_count, previous_ready = np.zeros(num_channels), np.ones(num_channels)
    for edge in range(len(now)):
        row, past_row = min(int(now[edge]), last - 1), min(int(earlier[edge]), last - 1)
        part, past_part = now[edge] - row, earlier[edge] - past_row
        num_too_busy = 0
        for channel in range(num_channels):
            count = cumulative[row, channel] + part * (cumulative[row + 1, channel] - cumulative[row, channel])
            past = cumulative[past_row, channel]
            ready = 1 - count + past + past_part * (cumulative[past_row + 1, channel] - past)
            # Over a linear change of the share, the mean of its inverse is atanh(d) / d times that at the middle.
            total = ready + previous_ready[channel]
            d_squared = ((ready - previous_ready[channel]) / total) ** 2
            mean_inverse = 2 * (15 - 4 * d_squared) / ((15 - 9 * d_squared) * total)  # a Padé approximant
            # The first edge only sets the previous values: the second overwrites its row.
            hazards[max(edge - 1, 0), channel] = (count - previous_count[channel]) * mean_inverse
            previous_count[channel], previous_ready[channel] = count, ready
            num_too_busy += ready < 1 - max_share
        if num_too_busy:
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
    train: np.ndarray, samples_per_step: float, num_steps: int, taps: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the spikes of ``train`` filtered with the centred ``taps``, and mirrored at the ends, at these ``steps``.

    Where many spikes are in reach, every n-th stands for its neighbours, which errs far less than they scatter.
    """
    reach, out = len(taps) // 2, np.zeros(len(steps))
    first = stop = 0
    for index, step in enumerate(steps):
        if index and step < steps[index - 1]:
            first = stop = 0
        while first < len(train) and train[first] + 0.5 < (step - reach) * samples_per_step:
            first += 1
        while stop < len(train) and train[stop] + 0.5 < (step + reach + 1) * samples_per_step:
            stop += 1
        skip = (stop - first) // _MAX_TERMS + 1
        is_near_end = step < reach or step + reach >= num_steps
        total = 0.0
        for spike in range(first + skip // 2, stop, skip):
            place = int((train[spike] + 0.5) / samples_per_step)
            total += taps[reach + min(abs(place - step), reach)]
            if is_near_end:
                for distance in (place + step + 1, abs(2 * num_steps - 1 - place - step)):
                    total += taps[reach + distance] if distance <= reach else 0.0
        out[index] = skip * total
    return out
