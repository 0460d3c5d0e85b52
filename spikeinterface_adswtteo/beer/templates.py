"""Spike-triggered averages: which spikes to average, and how to sum their waveforms robustly.

Locating a unit and estimating the floor's templates both use `choose_spikes` and `add_waveforms`.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._core.compiling import summing_kernel
from .._signal.sampling import GOLDEN_STEP, Chunk
from .packed_times import unpack_times
from .subtraction import Subtractor
from .traces import Reader, choose_excerpt_size
from .workers import Workers

SPIKES_PER_AVERAGE = 300
SPIKES_PER_SMALL_UNIT_AVERAGE = 2000
_ARTEFACT_LEVEL = 100.0  # In noise levels. Hardly any spike is larger.
_MAX_VALUES_PER_BATCH = 1 << 25  # The averages of 240 units on 384 channels fit in one batch.
_MAX_TASKS = 8  # Each task returns sums for all units, which on a large probe take more memory than its traces.


def choose_spikes(spikes: np.ndarray, num_wanted: int, excerpt_size: int) -> np.ndarray:
    """Choose up to ``num_wanted`` spikes from excerpts that are spread over the recording.

    Spikes at even steps would be scattered over every excerpt. Instead, all units take whole excerpts in one common
    order, so that few excerpts must be read. Any number of excerpts from the start of that order is evenly spread.
    """
    segments, samples = unpack_times(spikes)
    excerpt_order = ((samples // excerpt_size) * GOLDEN_STEP + segments * np.sqrt(2)) % 1
    return np.sort(spikes[np.argsort(excerpt_order, kind="stable")[:num_wanted]])


def add_waveforms(
    traces: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
    *,
    artefact_level: float,
    folds: np.ndarray | None = None,
) -> np.ndarray:
    """Add the waveform that starts at each column to ``sums[fold]``, with ``sums`` shaped (folds, len(rows), samples).

    One stimulation artefact could outweigh hundreds of spikes. On each row, a waveform therefore has the weight
    ``min(1, (artefact_level / its largest absolute value) ** 2)``. Return the weights, shaped (spikes, len(rows)).
    """
    weights = np.empty((len(columns), len(rows)), dtype=np.float32)
    folds = np.zeros_like(columns) if folds is None else folds
    _add_waveforms(traces, columns, rows, folds, np.float32(artefact_level), sums, weights)
    return weights


@summing_kernel
def _add_waveforms(
    traces: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    folds: np.ndarray,
    artefact_level: np.float32,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    for channel in range(len(rows)):
        for spike in range(len(columns)):
            total = sums[folds[spike], channel]
            waveform = traces[rows[channel], columns[spike] : columns[spike] + len(total)]
            # The comparison uses vector instructions and the maximum does not, so the maximum is taken only if needed.
            has_artefact = False
            for sample in range(len(waveform)):
                has_artefact |= abs(waveform[sample]) > artefact_level
            largest = artefact_level
            for sample in range(len(waveform) if has_artefact else 0):
                largest = max(largest, abs(waveform[sample]))
            weight = (artefact_level / largest) * (artefact_level / largest)
            weights[spike, channel] = weight
            for sample in range(len(waveform)):
                total[sample] += weight * waveform[sample]


def spike_triggered_averages(
    reader: Reader,
    trains: Sequence[np.ndarray],
    max_spikes: int,
    half_width: int,
    workers: Workers,
    subtractor: Subtractor | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each unit's mean and robust mean, in noise levels and shaped (channels, 2 * half_width + 1).

    The robust mean averages ``x / (1 + |x|)`` and inverts that function afterwards. It equals the mean for a
    deflection that follows every spike, and stays small for one that follows only some spikes, however large it is.
    With a ``subtractor``, its units are removed from the traces first.
    """
    excerpt_size = choose_excerpt_size(reader.recording)
    batch_size = max(_MAX_VALUES_PER_BATCH // (len(reader.channels) * (2 * half_width + 1)), 1)
    for first in range(0, len(trains), batch_size):
        chosen = [choose_spikes(spikes, max_spikes, excerpt_size) for spikes in trains[first : first + batch_size]]
        excerpts = _excerpts_with_spikes(np.concatenate(chosen), excerpt_size, reader.num_samples)
        tasks = [excerpts[index::_MAX_TASKS] for index in range(min(_MAX_TASKS, len(excerpts)))]
        sum_excerpts = partial(_sum_excerpts, reader, subtractor, chosen, half_width)
        totals = sum_excerpts([])
        for arrays in workers.map(sum_excerpts, tasks, "locating the units", percent=5 * len(chosen) / len(trains)):
            for total, array in zip(totals, arrays, strict=True):
                total += array
        for spikes, sums, compressed_sums, weights in zip(chosen, *totals, strict=True):
            mean = sums[0] / np.maximum(weights, 1e-30)[:, None]
            yield mean, compressed_sums[0] / np.maximum(len(spikes) - np.abs(compressed_sums[0]), 1e-3)


def _excerpts_with_spikes(spikes: np.ndarray, excerpt_size: int, num_samples: Sequence[int]) -> list[Chunk]:
    segments, starts = unpack_times(np.unique(spikes - unpack_times(spikes)[1] % excerpt_size))
    return [
        Chunk(segment, start, min(start + excerpt_size, num_samples[segment]))
        for segment, start in zip(segments.tolist(), starts.tolist(), strict=True)
    ]


def _sum_excerpts(
    reader: Reader, subtractor: Subtractor | None, trains: Sequence[np.ndarray], half_width: int, excerpts: list[Chunk]
) -> list[np.ndarray]:
    """Return each unit's sum of waveforms, its sum of compressed waveforms, and its total weight on each channel."""
    rows = np.arange(len(reader.channels))
    sums, compressed_sums = np.zeros((2, len(trains), 1, len(rows), 2 * half_width + 1), dtype=np.float32)
    weights = np.zeros((len(trains), len(rows)), dtype=np.float32)
    for excerpt in excerpts:
        block = reader.read(excerpt, half_width) if subtractor is None else subtractor.read(excerpt, half_width)
        compressed = _compress(block.traces)
        for unit, spikes in enumerate(trains):
            columns = spikes[block.slice_of(spikes)] - half_width - block.first_time
            if len(columns):
                added = add_waveforms(block.traces, columns, rows, sums[unit], artefact_level=_ARTEFACT_LEVEL)
                weights[unit] += added.sum(axis=0)
                add_waveforms(compressed, columns, rows, compressed_sums[unit], artefact_level=_ARTEFACT_LEVEL)
    return [sums, compressed_sums, weights]


def _compress(traces: np.ndarray) -> np.ndarray:
    """Return ``traces / (1 + |traces|)``, with a single allocation."""
    divisors = np.abs(traces)
    divisors += 1
    return np.divide(traces, divisors, out=divisors)
