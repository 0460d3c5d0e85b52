"""Loops over samples and events that several of BEER's steps share. Traces are shaped (rows, samples)."""

import numpy as np

from .._core.compiling import kernel_with, lean_kernel, summing_kernel
from .._signal.exclusion import keep_largest
from .._signal.neighbours import no_neighbours

# Both loops below work on pieces that are small enough to stay in the processor's cache.
_TRANSPOSE_TILE_SAMPLES = 128
_CORRELATE_TILE_SAMPLES = 2048
_ONE_CHANNEL = no_neighbours(1)


@summing_kernel
def transpose_and_scale(
    raw: np.ndarray, offsets: np.ndarray, gains: np.ndarray, first_column: int, traces: np.ndarray, row_sums: np.ndarray
) -> None:
    """Write ``((raw - offsets) * gains).T`` into ``traces``, starting at ``first_column``.

    Each row's sum is added to ``row_sums``. It reveals NaN and infinity without a second pass over the samples.
    """
    for start in range(0, len(raw), _TRANSPOSE_TILE_SAMPLES):
        tile = raw[start : start + _TRANSPOSE_TILE_SAMPLES]
        for row in range(raw.shape[1]):
            output = traces[row, first_column + start :]
            offset, gain, total = offsets[row], gains[row], np.float32(0)
            for sample in range(len(tile)):
                output[sample] = (tile[sample, row] - offset) * gain
                total += output[sample]
            row_sums[row] += total


@kernel_with(_nrt=False, fastmath={"contract"})
def correlate(trace: np.ndarray, taps: np.ndarray, output: np.ndarray) -> None:
    """Add ``trace[i : i + len(taps)] @ taps`` to ``output[i]`` wherever the taps fit. Zero taps are skipped."""
    stop = len(trace) - len(taps) + 1
    for start in range(0, stop, _CORRELATE_TILE_SAMPLES):
        tile = output[start : min(start + _CORRELATE_TILE_SAMPLES, stop)]
        tap = 0
        while tap < len(taps):
            x, a = trace[start + tap :], taps[tap]
            if a != 0 and tap + 4 <= len(taps):
                # Applying four taps at once loads and stores the output a quarter as often.
                b, c, d = taps[tap + 1], taps[tap + 2], taps[tap + 3]
                for i in range(len(tile)):
                    tile[i] = tile[i] + a * x[i] + b * x[i + 1] + c * x[i + 2] + d * x[i + 3]
                tap += 3
            elif a != 0:
                for i in range(len(tile)):
                    tile[i] += a * x[i]
            tap += 1


def find_maxima(trace: np.ndarray, threshold: float, max_distance: int) -> np.ndarray:
    """Return the columns above ``threshold`` that have no larger sample at most ``max_distance`` columns away."""
    columns = np.flatnonzero(trace > threshold)
    return columns[keep_largest(columns, np.zeros_like(columns), trace[columns], _ONE_CHANNEL, max_distance + 1)]


def match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int) -> np.ndarray:
    """Pair sorted spike times one to one with sorted event times that are at most ``tolerance`` samples away.

    Return the index of each event's spike, or -1 for an event without one.
    """
    spike_of_event = np.full(len(events), -1)
    _match_events(spikes, events, tolerance, spike_of_event)
    return spike_of_event


@lean_kernel
def _match_events(spikes: np.ndarray, events: np.ndarray, tolerance: int, spike_of_event: np.ndarray) -> None:
    first = 0
    for spike in range(len(spikes)):
        while first < len(events) and events[first] < spikes[spike] - tolerance:
            first += 1
        # A spike normally takes its nearest free event. If the next spike could want the same events, it takes the
        # earliest one instead, which maximises the number of pairs.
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


def squared_distances(traces: np.ndarray, columns: np.ndarray, rows: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Return the squared distance between ``template`` and the waveform that starts at each column."""
    distances = np.empty(len(columns), dtype=np.float32)
    _squared_distances(traces, columns, rows, template, distances)
    return distances


@summing_kernel
def _squared_distances(
    traces: np.ndarray, columns: np.ndarray, rows: np.ndarray, template: np.ndarray, distances: np.ndarray
) -> None:
    for event in range(len(columns)):
        total = np.float32(0)
        for channel in range(len(rows)):
            trace, expected = traces[rows[channel], columns[event] :], template[channel]
            for sample in range(len(expected)):
                total += (trace[sample] - expected[sample]) ** 2
        distances[event] = total


def cut_waveforms(traces: np.ndarray, columns: np.ndarray, rows: np.ndarray, num_samples: int) -> np.ndarray:
    """Return the waveform that starts at each column, shaped (events, len(rows), num_samples)."""
    waveforms = np.empty((len(columns), len(rows), num_samples), dtype=np.float32)
    _cut_waveforms(traces, columns, rows, waveforms)
    return waveforms


@lean_kernel
def _cut_waveforms(traces: np.ndarray, columns: np.ndarray, rows: np.ndarray, waveforms: np.ndarray) -> None:
    for event in range(len(columns)):
        for channel in range(len(rows)):
            trace, waveform = traces[rows[channel], columns[event] :], waveforms[event, channel]
            for sample in range(len(waveform)):
                waveform[sample] = trace[sample]
