"""The loops over samples and peaks. Each looks only at an event's surroundings, so chunk borders change nothing."""

import numpy as np

from .._core.compiling import kernel, kernel_with


@kernel
def smooth(traces: np.ndarray, taps: np.ndarray, smoothed: np.ndarray) -> None:
    """Add the filtered traces to the zeros of ``smoothed``, apart from the rows that the taps overhang."""
    num_channels = traces.shape[1]
    reach = len(taps) // 2 * num_channels
    # One flat run vectorises for any number of channels, and a block of it stays in the cache for all taps.
    source, target = traces.ravel(), smoothed.ravel()
    for start in range(reach, len(source) - reach, 4096):
        block = target[start : min(start + 4096, len(source) - reach)]
        for tap in range(len(taps)):
            shifted, weight = source[start - reach + tap * num_channels :], taps[tap]
            for index in range(len(block)):
                block[index] += weight * shifted[index]


@kernel
def keep_extrema(traces: np.ndarray, rows: np.ndarray, channels: np.ndarray, sweep: int, is_kept: np.ndarray) -> None:
    """Mark the samples that are their channel's extreme, of their own sign, within ``sweep``; the first of equals."""
    for index in range(len(rows)):
        row, channel = rows[index], channels[index]
        sign = 1 if traces[row, channel] > 0 else -1
        height = sign * traces[row, channel]
        is_peak = sweep <= row < len(traces) - sweep
        step = 1
        while is_peak and step <= sweep:
            is_peak = height > sign * traces[row - step, channel] and height >= sign * traces[row + step, channel]
            step += 1
        is_kept[index] = is_peak


@kernel
def pick_events(
    times: np.ndarray, keys: np.ndarray, rank_of_key: np.ndarray, sweep: int, events: np.ndarray, ranks: np.ndarray
) -> int:
    """Write the times of one unit's events to ``events``, and return their number. ``ranks`` is scratch space.

    A peak's key tells its channel and sign, and has a negative rank if the unit has no use for it. Of the peaks that
    one spike leaves within ``sweep``, that of the lowest rank counts.
    """
    num_near = 0
    for index in range(len(times)):
        events[num_near], ranks[num_near] = times[index], rank_of_key[keys[index]]
        num_near += ranks[num_near] >= 0
    num_kept = 0
    near = events[:num_near].copy()
    for index in range(num_near):
        is_kept = num_kept == 0 or events[num_kept - 1] < near[index]
        other = index - 1
        while is_kept and other >= 0 and near[other] >= near[index] - sweep:
            is_kept = ranks[other] >= ranks[index]
            other -= 1
        other = index + 1
        while is_kept and other < num_near and near[other] <= near[index] + sweep:
            is_kept = ranks[other] >= ranks[index]
            other += 1
        events[num_kept] = near[index]
        num_kept += is_kept
    return num_kept


@kernel
def match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int, spike_of_event: np.ndarray) -> None:
    """Pair rising times one to one, each spike with its nearest free event. ``spike_of_event`` comes filled with -1."""
    first = 0
    for spike in range(len(spikes)):
        while first < len(events) and events[first] < spikes[spike] - tolerance:
            first += 1
        # Of two spikes that compete, the earlier takes the earliest event, which leaves the most for the later.
        is_contested = spike + 1 < len(spikes) and spikes[spike + 1] - spikes[spike] <= 2 * tolerance
        best = -1
        for event in range(first, len(events)):
            if events[event] > spikes[spike] + tolerance:
                break
            is_nearer = not is_contested and abs(events[event] - spikes[spike]) < abs(events[best] - spikes[spike])
            if spike_of_event[event] < 0 and (best < 0 or is_nearer):
                best = event
        if best >= 0:
            spike_of_event[best] = spike


@kernel_with(fastmath={"reassoc", "contract"})
def measure_distances(
    traces: np.ndarray, starts: np.ndarray, rows: np.ndarray, template: np.ndarray, distances: np.ndarray
) -> None:
    """Add up each waveform's squared difference from ``template``, without cutting it. Channels are the first axis."""
    for event in range(len(starts)):
        total = np.float32(0)
        for channel in range(len(rows)):
            trace, expected = traces[rows[channel], starts[event] :], template[channel]
            for sample in range(len(expected)):
                total += (trace[sample] - expected[sample]) ** 2
        distances[event] = total
