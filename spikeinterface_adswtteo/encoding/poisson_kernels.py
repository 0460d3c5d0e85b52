"""The compiled loops of Poisson encoding."""

import math

import numpy as np

from .._jit import kernel


@kernel
def draw_spikes(
    values: np.ndarray,
    low: np.ndarray,
    gain: np.ndarray,
    ceiling: float,
    weights: np.ndarray,
    edges: np.ndarray,
    dead_samples: float,
    remaining: np.ndarray,
    dead_until: np.ndarray,
    random_states: np.ndarray,
    sample_indices: np.ndarray,
    channel_indices: np.ndarray,
) -> int:
    """Write the spikes of a block to the last two arrays and return their number, or -1 if they do not fit.

    Row t expects ``clip((values[t] - low) * gain, 0, ceiling) * weights[t]`` spikes between the output samples
    ``edges[t]`` and ``edges[t + 1]``. ``remaining`` is each channel's exponential interval, in expected spikes,
    still to be used up; with ``dead_until`` and ``random_states`` it carries over to the next block.
    """
    num_channels = values.shape[1]
    expected = np.empty(num_channels)
    due = np.empty(num_channels + 1, dtype=np.uint32)
    num_spikes = 0
    for row in range(len(values)):
        # Three short loops, since a test for a spike inside the first would keep it from being vectorised.
        row_values, weight = values[row], weights[row]
        for channel in range(num_channels):
            expected[channel] = min(max((row_values[channel] - low[channel]) * gain[channel], 0.0), ceiling) * weight
            remaining[channel] -= expected[channel]
        num_due = np.uint64(0)
        for channel in range(num_channels):
            due[num_due] = channel
            num_due += np.uint64(remaining[channel] < 0.0)
        start, stop = edges[row], edges[row + 1]
        last_sample = math.ceil(stop) - 1
        for index in range(num_due):
            unit = due[index]
            while remaining[unit] < 0.0:
                position = max(stop + (stop - start) * remaining[unit] / expected[unit], start)
                # Dropping what falls in the dead time is exact, because the process has no memory.
                if position >= dead_until[unit]:
                    if num_spikes == len(sample_indices):
                        return -1
                    sample_indices[num_spikes] = min(int(position), last_sample)
                    channel_indices[num_spikes] = unit
                    num_spikes += 1
                    if dead_samples:
                        dead_until[unit] = position + dead_samples
                # SplitMix64 (Steele, Lea and Flood 2014). Its state is one integer, so each channel has its own stream.
                random_states[unit] += np.uint64(0x9E3779B97F4A7C15)
                bits = random_states[unit]
                bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
                bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
                bits ^= bits >> np.uint64(31)
                remaining[unit] -= math.log(1.0 - (bits >> np.uint64(11)) * 2.0**-53)
    return num_spikes


@kernel
def group_by_channel(
    sample_indices: np.ndarray, channel_indices: np.ndarray, cursors: np.ndarray, grouped: np.ndarray
) -> None:
    """Append each spike to its channel's part of ``grouped``, which continues at ``cursors[channel]``."""
    for spike in range(len(sample_indices)):
        channel = channel_indices[spike]
        grouped[cursors[channel]] = sample_indices[spike]
        cursors[channel] += 1
