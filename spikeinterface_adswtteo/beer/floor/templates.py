"""Each unit's template from spikes that are clean of their neighbours, once for each fold that it must not see."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._core.compiling import summing_kernel
from ..._signal.sampling import Chunk
from ..averages import SPIKES_AVERAGED, SPIKES_AVERAGED_IF_SMALL, add_up_over_blocks, choose_spikes
from ..locate import Location
from ..packed_times import is_near, pack_times, random_by_time
from ..subtraction import Subtractor

NUM_FOLDS = 5  # each template then has four fifths of the spikes
# A small unit's template needs more spikes: this many over its squared SNR, within the bounds of the averages.
_SPIKES_AT_SNR_1 = 5000
_ARTEFACT_POWER = 25.0  # times that of the noise, over a whole template: such a spike is left out


@dataclass(frozen=True)
class UnitTemplate:
    channels: np.ndarray
    means: np.ndarray  # (folds + 1, channels, samples): without each fold's spikes, and last of all spikes
    counts: np.ndarray  # of the spikes in each mean
    amplitude_variance: float  # of single spikes, noise included, as a share of the mean


def fold_of(times: np.ndarray, seed: int) -> np.ndarray:
    return (NUM_FOLDS * random_by_time(times, seed)).astype(np.int64)


def measure_templates(
    subtractor: Subtractor, locations: list[Location], seed: int, job_kwargs: dict[str, Any]
) -> list[UnitTemplate]:
    """``subtractor`` has the plain averages, in which the spikes of neighbours that fire along have left a trace."""
    recording, firsts = subtractor.recording, subtractor.templates.firsts
    wanted = [
        int(np.clip(_SPIKES_AT_SNR_1 / one.snr**2, SPIKES_AVERAGED, SPIKES_AVERAGED_IF_SMALL)) for one in locations
    ]
    chosen = [choose_spikes(recording, one.spikes, count) for one, count in zip(locations, wanted, strict=True)]
    job = partial(_sum_clean_spikes, subtractor, chosen, seed)
    sums, moments = add_up_over_blocks(recording, job, chosen, "measure templates", job_kwargs)
    templates = []
    for unit, location in enumerate(locations):
        own, (counts, amplitudes, squares) = sums[:, firsts[unit] : firsts[unit + 1]], moments[:, unit].T
        total = max(counts.sum(), 1)
        counts = np.maximum(np.append(total - counts, total), 1)
        means = (own.sum(axis=0) - np.append(own, 0 * own[:1], axis=0)) / counts[:, None, None].astype(np.float32)
        variance = squares.sum() * total / max(amplitudes.sum() ** 2, 1e-9) - 1
        templates.append(UnitTemplate(location.template_channels, means, counts, float(np.clip(variance, 0, 1))))
    return templates


def _sum_clean_spikes(
    subtractor: Subtractor, chosen: list[np.ndarray], seed: int, blocks: list[Chunk]
) -> list[np.ndarray]:
    shapes = subtractor.templates.shapes
    sums = np.zeros((NUM_FOLDS, len(shapes), shapes.shape[2]), dtype=np.float32)
    moments = np.zeros((NUM_FOLDS, len(chosen), 3))
    for block in blocks:
        traces, first_time, starts, units, weights = subtractor.subtract(block, 2 * shapes.shape[2])
        times = first_time + starts + subtractor.before
        first, stop = pack_times(block.segment_index, np.array([block.start, block.stop]))
        used = (times >= first) & (times < stop)
        for unit in np.unique(units):
            used[units == unit] &= is_near(times[units == unit], chosen[unit], 0)
        spikes = starts[used], units[used], weights[used], fold_of(times[used], seed)
        _add_clean_spikes(traces, *spikes, *subtractor.templates, subtractor.energies, sums, moments)
    return [sums, moments]


@summing_kernel
def _add_clean_spikes(
    residual: np.ndarray,
    starts: np.ndarray,
    units: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    firsts: np.ndarray,
    rows: np.ndarray,
    shapes: np.ndarray,
    energies: np.ndarray,
    sums: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Put each spike back into the residual, and add it, its amplitude and that amplitude's square to its fold's."""
    for spike in range(len(starts)):
        unit, fold, size, shift = units[spike], folds[spike], weights[spike, 0], weights[spike, 1]
        along, left = np.float32(0), np.float32(0)
        for index in range(firsts[unit], firsts[unit + 1]):
            trace, shape = residual[rows[index], starts[spike] :], shapes[index, 0]
            for sample in range(len(shape)):
                along += trace[sample] * shape[sample]
                left += trace[sample] * trace[sample]
        if left > _ARTEFACT_POWER * (firsts[unit + 1] - firsts[unit]) * shapes.shape[2] + energies[unit, 0]:
            continue
        for index in range(firsts[unit], firsts[unit + 1]):
            trace, total = residual[rows[index], starts[spike] :], sums[fold, index]
            shape, slope = shapes[index, 0], shapes[index, 1]
            for sample in range(len(shape)):
                total[sample] += trace[sample] + size * shape[sample] + shift * slope[sample]
        amplitude = size + along / energies[unit, 0]
        moments[fold, unit, 0] += 1
        moments[fold, unit, 1] += amplitude
        moments[fold, unit, 2] += amplitude * amplitude
