"""The loops over samples and peaks. Each looks only at an event's surroundings, so chunk borders change nothing."""

import numpy as np

from .._core.compiling import kernel, kernel_with, lean_kernel, summing_kernel

_TILE = 128  # samples that are transposed together, so that their rows stay in the cache
_RUN = 2048  # samples that stay in the cache for all taps


@summing_kernel
def transpose_and_scale(
    raw: np.ndarray, offsets: np.ndarray, gains: np.ndarray, first: int, traces: np.ndarray, totals: np.ndarray
) -> None:
    """Write ``raw`` (samples, channels) into ``traces`` (channels, samples) from column ``first``.

    ``totals`` gets each channel's sum, which is finite only if all its samples are.
    """
    for start in range(0, len(raw), _TILE):
        tile = raw[start : start + _TILE]
        for channel in range(raw.shape[1]):
            target, offset, gain, total = (
                traces[channel, first + start :],
                offsets[channel],
                gains[channel],
                np.float32(0),
            )
            for row in range(len(tile)):
                target[row] = (tile[row, channel] - offset) * gain
                total += target[row]
            totals[channel] += total


@kernel_with(_nrt=False, fastmath={"contract"})
def correlate(trace: np.ndarray, taps: np.ndarray, filtered: np.ndarray) -> None:
    """Add ``trace[i : i + len(taps)] @ taps`` to ``filtered[i]``, wherever the taps fit. Zero taps cost nothing."""
    stop = len(trace) - len(taps) + 1
    for start in range(0, stop, _RUN):
        run, tap = filtered[start : min(start + _RUN, stop)], 0
        while tap < len(taps):
            x, a = trace[start + tap :], taps[tap]
            if a != 0 and tap + 4 <= len(taps):  # four at a time load and store the sums a quarter as often
                b, c, d = taps[tap + 1], taps[tap + 2], taps[tap + 3]
                for i in range(len(run)):
                    run[i] = run[i] + a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3]
                tap += 3
            elif a != 0:
                for i in range(len(run)):
                    run[i] += a * x[i]
            tap += 1


def find_extrema(trace: np.ndarray, is_beyond: np.ndarray, sweep: int) -> np.ndarray:
    """Return the marked samples that are the extreme of their own sign within ``sweep``; the first of equals."""
    samples = np.flatnonzero(is_beyond)
    return samples[: _keep_extrema(trace, samples, sweep)]


@lean_kernel
def _keep_extrema(trace: np.ndarray, samples: np.ndarray, sweep: int) -> int:
    count = 0
    for index in range(len(samples)):
        sample = samples[index]
        sign = 1 if trace[sample] > 0 else -1
        height = sign * trace[sample]
        is_peak = sweep <= sample < len(trace) - sweep
        step = 1
        while is_peak and step <= sweep:
            is_peak = height > sign * trace[sample - step] and height >= sign * trace[sample + step]
            step += 1
        samples[count] = sample
        count += is_peak
    return count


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


def match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int) -> np.ndarray:
    """Pair rising times one to one, each spike with its nearest free event. Return each event's spike, or -1."""
    spike_of_event = np.full(len(events), -1)
    _match_events(spikes, events, tolerance, spike_of_event)
    return spike_of_event


@lean_kernel
def _match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int, spike_of_event: np.ndarray) -> None:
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


@summing_kernel
def measure_distances(
    traces: np.ndarray, starts: np.ndarray, rows: np.ndarray, template: np.ndarray, distances: np.ndarray
) -> None:
    """Add up each waveform's squared difference from ``template``, without cutting it."""
    for event in range(len(starts)):
        total = np.float32(0)
        for channel in range(len(rows)):
            trace, expected = traces[rows[channel], starts[event] :], template[channel]
            for sample in range(len(expected)):
                total += (trace[sample] - expected[sample]) ** 2
        distances[event] = total


def cut_waveforms(traces: np.ndarray, starts: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """Return ``size`` samples from each start on the given rows, shaped (events, channels, samples)."""
    waveforms = np.empty((len(starts), len(rows), size), dtype=np.float32)
    _cut_waveforms(traces, starts, rows, waveforms)
    return waveforms


@lean_kernel
def _cut_waveforms(traces: np.ndarray, starts: np.ndarray, rows: np.ndarray, waveforms: np.ndarray) -> None:
    for event in range(len(starts)):
        for channel in range(len(rows)):
            trace, waveform = traces[rows[channel], starts[event] :], waveforms[event, channel]
            for sample in range(len(waveform)):
                waveform[sample] = trace[sample]
