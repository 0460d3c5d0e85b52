"""Floor, step 1: leave-one-fold-out templates.

A plain average contains traces of the neighbours that tend to fire with the unit. So all known spikes are first fitted
with their plain averages and subtracted. The clean waveform of spike ``k`` is then its own fit plus the residual:

    clean_k = a_k * w + b_k * w' + residual_k        (see `subtraction`)

Here ``w`` is the plain average, ``w'`` is its derivative in time, ``a_k`` is the spike's relative amplitude, and
``b_k`` shifts it slightly in time. The new template is the mean of the clean waveforms. Each spike belongs to one of
five folds, and the template for a fold is the mean over the other four.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._signal.times import is_near
from ..locate import SPIKES_PER_AVERAGE, SPIKES_PER_SMALL_UNIT_AVERAGE, Location, choose_spikes, template_window
from ..traces import Block, Reader, choose_excerpt_size
from ..trains import hash_to_uniform
from .subtraction import FittedSpikes, Subtractor

NUM_FOLDS = 5
_SPIKES_AT_SNR_1 = 5000  # A template needs about this many spikes, divided by the square of the unit's SNR.
_RESIDUAL_ARTEFACT_LEVEL = 20.0  # In noise levels. It applies to the residual, so the unit's size does not matter.


class UnitTemplate(NamedTuple):
    channels: np.ndarray  # (channels,)
    mean: np.ndarray  # (channels, samples): the template from all folds
    num_spikes: float  # The number of spikes in `mean`.
    fold_means: np.ndarray  # (folds, channels, samples): entry f is the template without the spikes of fold f
    fold_num_spikes: np.ndarray  # (folds,): the number of spikes in each of `fold_means`
    amplitude_sd: float  # The standard deviation of single spikes' amplitudes, relative to their mean.


class FoldSums(NamedTuple):
    """Weighted sums over the clean waveforms of one unit."""

    waveforms: np.ndarray  # (folds, channels, samples)
    weights: np.ndarray  # (folds,)
    amplitude_moments: np.ndarray  # (3,): the sums of 1, of the amplitude, and of its square


def fold_of(times: np.ndarray, seed: int) -> np.ndarray:
    return (NUM_FOLDS * hash_to_uniform(times, seed)).astype(np.int64)


class TemplateEstimator:
    """Sums clean waveforms block by block. `make_template` turns a unit's totals into its template."""

    def __init__(self, reader: Reader, locations: Sequence[Location], seed: int) -> None:
        self._seed = seed
        averages = [(location.template_channels, _plain_average(reader, location)) for location in locations]
        self._subtractor = Subtractor(reader, [location.spikes for location in locations], averages)
        self.margin = 2 * self._subtractor.template_size
        wanted = _SPIKES_AT_SNR_1 / np.maximum([location.snr for location in locations], 1e-3) ** 2
        wanted = wanted.clip(SPIKES_PER_AVERAGE, SPIKES_PER_SMALL_UNIT_AVERAGE).astype(int)
        self._chosen_spikes = [
            choose_spikes(location.spikes, num_spikes, choose_excerpt_size(reader.recording))
            for location, num_spikes in zip(locations, wanted, strict=True)
        ]

    def sum_block(self, block: Block, needs_residual: bool) -> dict[int, FoldSums]:
        """Return sums over some of each unit's spikes, by its index. Spikes are subtracted from the block."""
        chosen = [spikes[block.slice_of(spikes)] for spikes in self._chosen_spikes]
        units = [unit for unit, spikes in enumerate(chosen) if len(spikes)]
        if not units and not needs_residual:  # Most blocks of a long recording hold none, and need no subtraction.
            return {}
        fitted = self._subtractor.subtract(block)
        return {unit: self._sum_clean_waveforms(block, fitted, unit, chosen[unit]) for unit in units}

    def _sum_clean_waveforms(self, residual: Block, fitted: FittedSpikes, unit: int, spikes: np.ndarray) -> FoldSums:
        templates = self._subtractor.templates
        entries = slice(*templates.bounds[unit : unit + 2])
        rows, shapes = templates.rows[entries], templates.shapes[entries]  # (channels,) and (channels, 2, samples)
        times = residual.first_time + fitted.columns + self._subtractor.before
        used = np.flatnonzero(fitted.units == unit)
        used = used[is_near(times[used], spikes, 0)]
        coefficients = fitted.coefficients[used]

        waveforms = residual.cut(times[used] - self._subtractor.before, rows, shapes.shape[2])
        # One stimulation artefact could outweigh hundreds of spikes, so a spike with a large residual counts less.
        weights = (_RESIDUAL_ARTEFACT_LEVEL / np.abs(waveforms).max(axis=(1, 2), initial=_RESIDUAL_ARTEFACT_LEVEL)) ** 2
        waveforms += np.tensordot(coefficients, shapes, axes=(1, 1))
        fold_weights = np.eye(NUM_FOLDS, dtype=np.float32)[:, fold_of(times[used], self._seed)] * weights
        moments = np.sum(coefficients[weights == 1, :1].astype(float) ** np.arange(3), axis=0)
        return FoldSums(np.tensordot(fold_weights, waveforms, axes=1), fold_weights.sum(axis=1), moments)


def _plain_average(reader: Reader, location: Location) -> np.ndarray:
    average, template = location.average, location.average_around_peak(*template_window(reader.sampling_frequency))
    # If the traces are not high-passed, other units' spikes offset the average. Its flanks measure that offset.
    baseline = (average.sum(axis=1) - template.sum(axis=1)) / (average.shape[1] - template.shape[1])
    return template - baseline[:, None]


def make_template(channels: np.ndarray, sums: FoldSums) -> UnitTemplate:
    total, total_weight = sums.waveforms.sum(axis=0), max(float(sums.weights.sum()), 1)
    fold_weights = np.maximum(sums.weights.sum() - sums.weights, 1)
    count, amplitude_sum, square_sum = sums.amplitude_moments
    relative_variance = count * square_sum / max(amplitude_sum**2, 1e-9) - 1
    return UnitTemplate(
        channels=channels,
        mean=total / total_weight,
        num_spikes=total_weight,
        fold_means=(total - sums.waveforms) / fold_weights[:, None, None],
        fold_num_spikes=fold_weights,
        amplitude_sd=float(np.sqrt(np.clip(relative_variance, 0, 1))),
    )
