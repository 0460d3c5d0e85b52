"""Subtracting the known spikes, and the large spikes of unknown neurons, from the traces.

Spike ``k`` of unit ``u`` is modelled as ``a_k * w_u + b_k * w_u'``, where ``w_u`` is the unit's template and ``w_u'``
is its derivative in time. The coefficient ``a_k`` is the spike's relative amplitude. To first order, ``b_k`` shifts it
``b_k / a_k`` samples earlier. The coefficients of all spikes in a block minimise

    |traces - sum_k (a_k w + b_k w')|^2 / v  +  sum_k [(a_k - 1)^2 / amplitude_sd^2 + b_k^2 / shift_sd^2]

where ``v`` is the variance of the noise along a template. The second sum is a Gaussian prior, which keeps the fit
stable when spikes coincide. The minimum is found by coordinate descent, one spike at a time.

The spikes of unknown neurons are found first, by matching pursuit on what the known spikes' templates leave. From the
largest peak down, the template that lowers the sum above the most is subtracted, if it lowers it by enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.compiling import summing_kernel
from ..locate import template_window
from ..traces import Block, Reader

_INDEPENDENT_NOISE_SAMPLES_HZ = 6000.0  # Band-passed noise has about this many independent samples per second.
_AMPLITUDE_SD = 0.15
_SHIFT_SD_SAMPLES = 0.5
_MIN_ITERATIONS, _MAX_ITERATIONS = 2, 8
_CONVERGED_GAIN = 4.0  # A spike has converged when its last update lowered the sum by less than this.
_PURSUIT_THRESHOLD = 4.0  # In noise levels.
_MIN_PURSUIT_GAIN = 16.0  # An unknown spike must lower the sum by this much.
_MIN_ANCHOR_SHARE = 0.7  # A template is tried at the peaks on each channel that has this share of its amplitude.


class SparseTemplates(NamedTuple):
    """The templates of all units. Unit ``u`` owns the entries from ``bounds[u]`` to ``bounds[u + 1]``."""

    bounds: np.ndarray  # (units + 1,)
    rows: np.ndarray  # (entries,): the row of the traces on which each entry lies
    shapes: np.ndarray  # (entries, 2, samples): w and w'
    energies: np.ndarray  # (units, 2): the sums of squares of w and of w'
    noise_variance: float  # v


class FittedSpikes(NamedTuple):
    """The spikes of a block. Those of one unit are in time order."""

    columns: np.ndarray  # (spikes,): where each spike's template starts
    units: np.ndarray  # (spikes,)
    coefficients: np.ndarray  # (spikes, 2): a and b


class Anchors(NamedTuple):
    """The unknown units that are tried at a peak. Those of row ``r`` lie from ``bounds[r]`` to ``bounds[r + 1]``."""

    bounds: np.ndarray  # (rows + 1,)
    units: np.ndarray  # (anchors,)
    offsets: np.ndarray  # (anchors,): the sample of the template at which it peaks on that row
    heights: np.ndarray  # (anchors,): its signed value there


class Subtractor:
    """Fits and subtracts spikes.

    Each of ``templates`` is a unit's channel indices and its template, shaped (channels, samples of `template_window`).
    The first units are the known ones, which have ``trains``. The spikes of any further units are searched for.
    """

    def __init__(
        self, reader: Reader, trains: Sequence[np.ndarray], templates: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        self.reader, self.trains = reader, trains
        self.before, self.after = template_window(reader.sampling_frequency)
        self.template_size = self.before + self.after
        channels, waveforms = (np.concatenate(parts) for parts in zip(*templates, strict=True))
        shapes = np.stack([waveforms, np.gradient(waveforms, axis=1)], axis=1).astype(np.float32)
        bounds = np.cumsum([0, *(len(unit_channels) for unit_channels, _ in templates)], dtype=np.int64)
        energies = np.add.reduceat(np.sum(shapes**2, axis=2), bounds[:-1])
        noise_variance = max(reader.sampling_frequency / _INDEPENDENT_NOISE_SAMPLES_HZ, 1.0)
        self.templates = SparseTemplates(bounds, reader.rows_of(channels), shapes, energies, noise_variance)
        self._anchors = _list_anchors(self.templates, len(trains), len(reader.channels))

    def subtract(self, block: Block) -> FittedSpikes:
        """Subtract, in place, every spike whose whole template lies within the block's traces."""
        span = block.first_time + self.before, block.first_time + block.traces.shape[1] - self.after
        trains = [spikes[slice(*spikes.searchsorted(span))] for spikes in self.trains]
        columns = np.concatenate(trains) - span[0]
        units = np.repeat(np.arange(len(trains)), [len(spikes) for spikes in trains])
        order = np.argsort(columns, kind="stable")
        fitted = FittedSpikes(columns[order], units[order], np.zeros((len(order), 2), dtype=np.float32))
        _subtract_templates(block.traces, fitted, self.templates)
        # The baseline can only be measured once the spikes are gone.
        np.subtract(block.traces, block.traces.mean(axis=1, keepdims=True), out=block.traces)
        if len(self._anchors.units):
            fitted = FittedSpikes(*map(np.concatenate, zip(fitted, self._subtract_unknown(block.traces), strict=True)))
        _refine(block.traces, fitted, self.templates, np.empty(len(fitted.columns)))
        return fitted

    def _subtract_unknown(self, traces: np.ndarray) -> FittedSpikes:
        rows, columns = find_extremes(traces, _PURSUIT_THRESHOLD)
        order = np.argsort(-np.abs(traces[rows, columns]), kind="stable")
        found = FittedSpikes(np.zeros_like(order), np.zeros_like(order), np.zeros((len(order), 2), dtype=np.float32))
        number = _pursue(traces, (rows[order], columns[order]), self._anchors, self.templates, found)
        in_time_order = np.argsort(found.columns[:number], kind="stable")
        return FittedSpikes(*(field[in_time_order] for field in found))


def find_extremes(traces: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the peaks of either sign whose size exceeds ``threshold``."""
    values = traces.reshape(-1)
    places = 1 + np.flatnonzero((values[1:-1] > threshold) | (values[1:-1] < -threshold))
    sizes = np.abs(values[places])
    places = places[(sizes > np.abs(values[places - 1])) & (sizes >= np.abs(values[places + 1]))]
    return np.divmod(places, traces.shape[1])


def _list_anchors(templates: SparseTemplates, num_known: int, num_rows: int) -> Anchors:
    owners = np.repeat(np.arange(len(templates.energies)), np.diff(templates.bounds))
    offsets = np.abs(templates.shapes[:, 0]).argmax(axis=1)
    heights = templates.shapes[np.arange(len(offsets)), 0, offsets]
    largest = np.maximum.reduceat(np.abs(heights), templates.bounds[:-1])
    entries = np.flatnonzero((owners >= num_known) & (np.abs(heights) >= _MIN_ANCHOR_SHARE * largest[owners]))
    entries = entries[np.argsort(templates.rows[entries], kind="stable")]
    bounds = templates.rows[entries].searchsorted(np.arange(num_rows + 1))
    return Anchors(bounds, owners[entries], offsets[entries], heights[entries])


@summing_kernel
def _subtract_templates(traces: np.ndarray, spikes: FittedSpikes, templates: SparseTemplates) -> None:
    for spike in range(len(spikes.columns)):
        _update_spike(traces, spikes, spike, templates, (1.0, 0.0))


@summing_kernel
def _pursue(traces: np.ndarray, peaks: tuple, anchors: Anchors, templates: SparseTemplates, found: FittedSpikes) -> int:
    """Try the unknown units at each peak in turn. Subtract the spikes, list them in ``found``, and return how many."""
    rows, columns = peaks
    number = 0
    last_column = traces.shape[1] - templates.shapes.shape[2] - 1
    for peak in range(len(rows)):
        height = traces[rows[peak], columns[peak]]
        if abs(height) < _PURSUIT_THRESHOLD:  # The peak was part of a spike that has been subtracted.
            continue
        best_gain, best_amplitude, best_shift = _MIN_PURSUIT_GAIN, 0.0, 0.0
        for anchor in range(anchors.bounds[rows[peak]], anchors.bounds[rows[peak] + 1]):
            unit, column = anchors.units[anchor], columns[peak] - anchors.offsets[anchor]
            if not (0.4 < height / anchors.heights[anchor] < 2.5 and 1 <= column <= last_column):
                continue
            amplitude, shift, gain = _best_steps(traces, column, unit, templates, (0.0, 0.0))
            gain -= 1 / _AMPLITUDE_SD**2  # This is the prior of a = 0, which is no part of the sum without the spike.
            if gain > best_gain:
                best_gain, best_amplitude, best_shift = gain, amplitude, shift
                found.units[number], found.columns[number] = unit, column
        if best_amplitude > 0:
            # Noise moves the peak, and the derivative can model a shift of only about one sample.
            step = int(best_shift > best_amplitude / 2) - int(best_shift < -best_amplitude / 2)
            found.columns[number] -= step
            _update_spike(traces, found, number, templates, (best_amplitude, best_shift - step * best_amplitude))
            number += 1
    return number


@summing_kernel
def _refine(traces: np.ndarray, spikes: FittedSpikes, templates: SparseTemplates, gains: np.ndarray) -> None:
    """Run the coordinate descent. ``gains`` is scratch space for how much each spike's last update lowered the sum."""
    for iteration in range(_MAX_ITERATIONS):
        for spike in range(len(spikes.columns)):
            if iteration < _MIN_ITERATIONS or gains[spike] >= _CONVERGED_GAIN:
                column, unit = spikes.columns[spike], spikes.units[spike]
                fit = np.float64(spikes.coefficients[spike, 0]), np.float64(spikes.coefficients[spike, 1])
                amplitude_step, shift_step, gains[spike] = _best_steps(traces, column, unit, templates, fit)
                _update_spike(traces, spikes, spike, templates, (amplitude_step, shift_step))


@summing_kernel
def _best_steps(traces: np.ndarray, column: int, unit: int, templates: SparseTemplates, fit: tuple) -> tuple:
    """Return the best changes to ``fit``, the ``a`` and ``b`` of a subtracted spike, and how much they lower the sum.

    A template is almost orthogonal to its derivative, so the two coefficients are updated independently.
    """
    on_template, on_derivative = np.float32(0), np.float32(0)
    for entry in range(templates.bounds[unit], templates.bounds[unit + 1]):
        trace = traces[templates.rows[entry], column:]
        template, derivative = templates.shapes[entry, 0], templates.shapes[entry, 1]
        for sample in range(len(template)):
            on_template += trace[sample] * template[sample]
            on_derivative += trace[sample] * derivative[sample]
    # Half the sum is a parabola in each coefficient. The step to its minimum is the slope over the curvature.
    amplitude_slope = on_template / templates.noise_variance - (fit[0] - 1) / _AMPLITUDE_SD**2
    shift_slope = on_derivative / templates.noise_variance - fit[1] / _SHIFT_SD_SAMPLES**2
    amplitude_step = amplitude_slope / (templates.energies[unit, 0] / templates.noise_variance + 1 / _AMPLITUDE_SD**2)
    shift_step = shift_slope / (templates.energies[unit, 1] / templates.noise_variance + 1 / _SHIFT_SD_SAMPLES**2)
    return amplitude_step, shift_step, amplitude_step * amplitude_slope + shift_step * shift_slope


@summing_kernel
def _update_spike(traces: np.ndarray, spikes: FittedSpikes, spike: int, templates: SparseTemplates, by: tuple) -> None:
    """Increase a spike's ``a`` and ``b`` by two steps, and subtract the corresponding waveform from the traces."""
    unit, amplitude_step, shift_step = spikes.units[spike], np.float32(by[0]), np.float32(by[1])
    spikes.coefficients[spike, 0] += amplitude_step
    spikes.coefficients[spike, 1] += shift_step
    for entry in range(templates.bounds[unit], templates.bounds[unit + 1]):
        trace = traces[templates.rows[entry], spikes.columns[spike] :]
        template, derivative = templates.shapes[entry, 0], templates.shapes[entry, 1]
        for sample in range(len(template)):
            trace[sample] -= amplitude_step * template[sample] + shift_step * derivative[sample]
