"""Traces from which the known spikes are subtracted, each with its own amplitude and its own small shift."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.compiling import summing_kernel
from .._core.units import ms_to_samples
from .._signal.sampling import Chunk
from .packed_times import pack_times
from .traces import Reader

TEMPLATE_MS = (1.5, 3.0)  # before and after the peak: a spike, and the ringing of a 300 Hz high-pass
_NOISE_BANDWIDTH_HZ = 6000.0  # noise has about this many independent samples a second
_AMPLITUDE_SPREAD, _TIME_SPREAD = 0.15, 0.5  # what to expect of single spikes: a share, and samples
_MOST_SWEEPS = 8  # of fitting each spike in turn, with the others subtracted
_SETTLED = 4.0  # energy of a change, in that of the noise along a template, below which a spike is not fitted again


def template_window(sampling_frequency: float) -> tuple[int, int]:
    before, after = (ms_to_samples(duration_ms, sampling_frequency) for duration_ms in TEMPLATE_MS)
    return before, max(after, 2)


class Templates(NamedTuple):
    """Unit ``u`` has ``shapes[i]`` on row ``rows[i]`` of the traces, for i from ``firsts[u]`` to ``firsts[u + 1]``."""

    firsts: np.ndarray
    rows: np.ndarray
    shapes: np.ndarray  # (all units' channels, 2, samples): the waveform, and its slope, which shifts it


class Residual(NamedTuple):
    """A stretch without its known spikes, and those spikes."""

    traces: np.ndarray  # (channels, samples)
    first_time: int  # on the clock
    starts: np.ndarray  # the column at which each spike's template begins, rising
    units: np.ndarray
    weights: np.ndarray  # (spikes, 2): of the waveform and of its slope


class Subtractor:
    """Reads like a `Reader`. Each template is a unit's channels, and its waveforms on them over `template_window`."""

    def __init__(
        self, reader: Reader, trains: Sequence[np.ndarray], templates: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        self.reader, self.recording, self.channels, self.trains = reader, reader.recording, reader.channels, trains
        self.before, self.after = template_window(self.recording.sampling_frequency)
        channels, waveforms = (np.concatenate(parts) for parts in zip(*templates, strict=True))
        shapes = np.stack([waveforms, np.gradient(waveforms, axis=1)], axis=1).astype(np.float32)
        firsts = np.cumsum([0, *(len(own) for own, _ in templates)], dtype=np.int64)
        self.templates = Templates(firsts, reader.rows_of(channels), shapes)
        self.energies = np.add.reduceat(np.sum(shapes**2, axis=2), firsts[:-1])

    def read(self, chunk: Chunk, margin: int) -> tuple[np.ndarray, None]:
        size = self.before + self.after
        return np.ascontiguousarray(self.subtract(chunk, margin + size).traces[:, size:-size]), None

    def subtract(self, chunk: Chunk, margin: int) -> Residual:
        """Spikes that reach past the margin stay in."""
        traces, _ = self.reader.read(chunk, margin)
        first_time = int(pack_times(chunk.segment_index, chunk.start)) - margin
        span = first_time + self.before, first_time + traces.shape[1] - self.after
        inside = [times[slice(*times.searchsorted(span))] for times in self.trains]
        starts, units = np.concatenate(inside) - span[0], np.repeat(np.arange(len(inside)), list(map(len, inside)))
        order = np.argsort(starts, kind="stable")
        residual = Residual(
            traces, first_time, starts[order], units[order], np.zeros((len(order), 2), dtype=np.float32)
        )
        noise = max(self.recording.sampling_frequency / _NOISE_BANDWIDTH_HZ, 1.0)  # its variance along a template
        _fit_and_subtract(traces, *residual[2:], *self.templates, self.energies, noise, np.empty(len(order)))
        return residual


@summing_kernel
def _fit_and_subtract(
    traces: np.ndarray,
    starts: np.ndarray,
    units: np.ndarray,
    weights: np.ndarray,
    firsts: np.ndarray,
    rows: np.ndarray,
    shapes: np.ndarray,
    energies: np.ndarray,
    noise: float,
    changes: np.ndarray,
) -> None:
    """Least squares by turns. The weights are pulled towards (1, 0), which also settles spikes that coincide."""
    size_pull, shift_pull = noise / _AMPLITUDE_SPREAD**2, noise / _TIME_SPREAD**2
    for sweep in range(_MOST_SWEEPS + 1):
        for spike in range(len(starts)):
            if sweep > 2 and changes[spike] < _SETTLED * noise:
                continue
            unit, more, later = units[spike], np.float32(1), np.float32(0)
            if sweep:
                along, across = np.float32(0), np.float32(0)
                for index in range(firsts[unit], firsts[unit + 1]):
                    trace, shape, slope = traces[rows[index], starts[spike] :], shapes[index, 0], shapes[index, 1]
                    for sample in range(len(shape)):
                        along += trace[sample] * shape[sample]
                        across += trace[sample] * slope[sample]
                more = np.float32((along - size_pull * (weights[spike, 0] - 1)) / (energies[unit, 0] + size_pull))
                later = np.float32((across - shift_pull * weights[spike, 1]) / (energies[unit, 1] + shift_pull))
            changes[spike] = more * more * energies[unit, 0] + later * later * energies[unit, 1]
            weights[spike, 0] += more
            weights[spike, 1] += later
            for index in range(firsts[unit], firsts[unit + 1]):
                trace, shape, slope = traces[rows[index], starts[spike] :], shapes[index, 0], shapes[index, 1]
                for sample in range(len(shape)):
                    trace[sample] -= more * shape[sample] + later * slope[sample]
        if sweep == 0:  # only without the spikes does the baseline show
            for row in range(len(traces)):
                trace, total = traces[row], np.float32(0)
                for sample in range(len(trace)):
                    total += trace[sample]
                mean = np.float32(total / len(trace))
                for sample in range(len(trace)):
                    trace[sample] -= mean
