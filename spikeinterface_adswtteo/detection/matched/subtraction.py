"""Fitting a template to a trough, subtracting it, and bounding what the subtraction leaves behind.

A spike is modelled as ``scale * (w + shift * dw)``, where ``w`` is a template and ``dw`` is its change for a delay of
one sample. The two are nearly orthogonal, so least squares on the 2 ms around the trough gives::

    scale = <x, w> / <w, w>        scale * shift = <x, dw> / <dw, dw>

The template that explains the most energy is chosen. ``values`` are the traces of a block, shaped (channels, columns).
"""

from typing import Any

import numpy as np

from ..._core.compiling import inlined_kernel, inner_kernel
from ..._core.simd.lanes import LANES, broadcast, lane_sum, like, load, maximum, store
from .footprints import TYPICAL_DECAY, Footprints
from .model import MAX_FITTED_CHANNELS, NUM_COMPONENTS, Envelope, Model, Templates
from .workspace import LEARNED, Workspace

_MAX_SHIFT = 1.5  # samples. Beyond it, the slope no longer describes a delay.
_MAX_MOVES = 3  # The fit may move by that shift this many times.
_MIN_FITTED_GAIN = 0.15  # A generic template has only 2% of its main channel's energy on a channel with this gain.
_MAX_SCALE_CHANGE = 1.8  # The spikes of one neuron differ from their average by less than this factor.
_MIN_DISTURBANCE = 1.5  # noise levels. A spike is fitted again if a later subtraction changes its trace by this much.
_NEGLIGIBLE = 0.2  # noise levels. Waveforms and leftovers that are smaller are not worth writing.


@inner_kernel
def project(values: np.ndarray, channel: int, start: int, basis: np.ndarray, components: np.ndarray, row: int) -> None:
    """Set ``components[row]`` to ``values[channel, start : start + samples] @ basis``."""
    window = values[channel, start:]
    # Four separate sums keep the CPU's pipelines full, and unsigned indices skip the check for negative ones.
    first = second = third = fourth = like(values, 0.0)
    for step in range(0, len(basis), 4):
        at = np.uint64(step)
        first = first + broadcast(window[at]) * load(basis, step, 0)
        second = second + broadcast(window[at + np.uint64(1)]) * load(basis, step + 1, 0)
        third = third + broadcast(window[at + np.uint64(2)]) * load(basis, step + 2, 0)
        fourth = fourth + broadcast(window[at + np.uint64(3)]) * load(basis, step + 3, 0)
    store(components, row, 0, (first + second) + (third + fourth))


@inlined_kernel
def _observed(values: np.ndarray, channel: int, spike: np.void, templates: Templates, work: Workspace) -> Any:
    """Return the components of the trace around the spike on one channel, which are computed once for each fit."""
    if work.projected_by[channel] != spike["fit_number"]:
        work.projected_by[channel] = spike["fit_number"]
        start = spike["column"] - templates.num_before + templates.fitted_start
        project(values, channel, start, templates.fitted_basis, work.components, channel)
    return load(work.components, channel, 0)


@inner_kernel
def _solve(on_waveform: float, on_slope: float, energy: float, slope_energy: float) -> tuple[float, float, float]:
    """Return the energy that a template explains, its scale and its shift, from the inner products with the trace."""
    scale, slope = max(on_waveform / energy, 1e-6), on_slope / slope_energy
    shift = min(max(slope / scale, -_MAX_SHIFT), _MAX_SHIFT)
    return energy * scale * scale + slope_energy * scale * shift * (2 * slope - scale * shift), scale, shift


@inner_kernel
def fit_template(
    values: np.ndarray, spike: np.void, templates: Templates, footprints: Footprints, work: Workspace
) -> None:
    """Write the column, template, decay, scale and shift that explain the most energy into ``spike``."""
    # Noise moves the deepest sample of a broad trough, so the fit is repeated at the sample that its shift points to.
    spike["column"] = spike["trough_column"]
    for remaining_moves in range(_MAX_MOVES, -1, -1):
        _fit_at_column(values, spike, templates, footprints, work)
        if abs(spike["shift"]) < _MAX_SHIFT or not remaining_moves:
            break
        spike["column"] += round(spike["shift"])
    spike["is_typical"] = spike["decay"] == LEARNED and 1 / _MAX_SCALE_CHANGE < spike["scale"] < _MAX_SCALE_CHANGE


@inner_kernel
def _fit_at_column(
    values: np.ndarray, spike: np.void, templates: Templates, footprints: Footprints, work: Workspace
) -> None:
    work.num_fits[0] += 1
    spike["fit_number"] = work.num_fits[0]
    channel, polarity, best = spike["channel"], spike["polarity"], -np.inf

    owner = polarity * len(values) + channel
    for template in range(templates.first_learned[owner], templates.first_learned[owner + 1]):
        on_waveform = on_slope = like(values, 0.0)
        first_row = templates.first_rows[template]
        for row in range(first_row, min(templates.first_rows[template + 1], first_row + MAX_FITTED_CHANNELS)):
            observed = _observed(values, templates.channels[row], spike, templates, work)
            on_waveform = on_waveform + observed * load(templates.components, row, 0)
            on_slope = on_slope + observed * load(templates.components, row, NUM_COMPONENTS)
        energy, slope_energy = templates.energies[template, 0], templates.energies[template, 1]
        explained, scale, shift = _solve(lane_sum(on_waveform), lane_sum(on_slope), energy, slope_energy)
        if explained > best:
            best = explained
            spike["template"], spike["decay"], spike["scale"], spike["shift"] = template, LEARNED, scale, shift

    # A generic template has the same waveform on every channel, so the channels are summed with their gains first.
    best_of_shorter_decay = -np.inf
    for decay in range(footprints.falloff.shape[1] - 1):
        pooled, total_gain, best_of_decay = like(values, 0.0), 0.0, -np.inf
        for member in range(min(footprints.num_reached[channel, decay], MAX_FITTED_CHANNELS)):
            gain = footprints.falloff[channel, decay, member]
            if gain < _MIN_FITTED_GAIN:
                break
            observed = _observed(values, footprints.channels[channel, member], spike, templates, work)
            pooled, total_gain = pooled + broadcast(gain) * observed, total_gain + gain * gain
        for template in range(templates.first_generic[polarity], templates.first_generic[polarity + 1]):
            explained, scale, shift = _solve(
                lane_sum(pooled * load(templates.components, template, 0)),
                lane_sum(pooled * load(templates.components, template, NUM_COMPONENTS)),
                total_gain * templates.energies[template, 0],
                total_gain * templates.energies[template, 1],
            )
            best_of_decay = max(best_of_decay, explained)
            if explained > best:
                best = explained
                spike["template"], spike["decay"], spike["scale"], spike["shift"] = template, decay, scale, shift
        if best_of_decay <= best_of_shorter_decay:
            break
        best_of_shorter_decay = best_of_decay


@inner_kernel
def add_template(
    values: np.ndarray, spike: np.void, sign: float, templates: Templates, footprints: Footprints, work: Workspace
) -> None:
    """Add ``sign`` times the spike's fitted waveform to ``values``."""
    basis, start = templates.basis, spike["column"] - templates.num_before
    first_row, is_learned = templates.first_rows[spike["template"]], spike["decay"] == LEARNED
    if is_learned:
        num_rows = templates.first_rows[spike["template"] + 1] - first_row
    else:
        num_rows = footprints.num_reached[spike["channel"], spike["decay"]]
    for member in range(num_rows):
        if is_learned:
            row, channel, scale = first_row + member, templates.channels[first_row + member], spike["scale"]
        else:
            row, channel = first_row, footprints.channels[spike["channel"], member]
            scale = spike["scale"] * footprints.falloff[spike["channel"], spike["decay"], member]
        if scale * templates.amplitudes[row] < _NEGLIGIBLE:
            break
        waveform, slope = load(templates.components, row, 0), load(templates.components, row, NUM_COMPONENTS)
        store(work.row, 0, 0, like(values, sign * scale) * (waveform + like(values, spike["shift"]) * slope))
        first, stop = templates.fitted_start, templates.fitted_start + len(templates.fitted_basis)
        if scale * templates.amplitudes[row] > _MIN_DISTURBANCE:
            _mark_changed(work.changed_by, channel, start + first, start + stop, spike["fit_number"])
        if scale * templates.tail_amplitudes[row] > _NEGLIGIBLE:
            first, stop = 0, basis.shape[1]
        if scale * templates.tail_amplitudes[row] > _MIN_DISTURBANCE:
            _mark_changed(work.changed_by, channel, start + first, start + stop, spike["fit_number"])
        _add_waveform(values, channel, start, first, stop, basis, work.row)


@inlined_kernel
def _mark_changed(changed_by: np.ndarray, channel: int, start: int, stop: int, fit_number: int) -> None:
    for vector in range(start // LANES, stop // LANES + 1):
        changed_by[channel, vector] = max(changed_by[channel, vector], fit_number)


@inlined_kernel
def _add_waveform(
    values: np.ndarray, channel: int, start: int, first: int, stop: int, basis: np.ndarray, row: np.ndarray
) -> None:
    """Add ``row[0] @ basis[:, first:stop]`` to ``values[channel, start + first : start + stop]``."""
    step = first
    while step + 4 * LANES <= stop:  # Four vectors at a time share each component, which halves the time.
        a, b = load(values, channel, start + step), load(values, channel, start + step + LANES)
        c, d = load(values, channel, start + step + 2 * LANES), load(values, channel, start + step + 3 * LANES)
        for component in range(NUM_COMPONENTS):
            weight = broadcast(row[0, component])
            a, b = a + weight * load(basis, component, step), b + weight * load(basis, component, step + LANES)
            c = c + weight * load(basis, component, step + 2 * LANES)
            d = d + weight * load(basis, component, step + 3 * LANES)
        for index, total in enumerate((a, b, c, d)):
            store(values, channel, start + step + index * LANES, total)
        step += 4 * LANES
    while step < stop:
        total = load(values, channel, start + step)
        for component in range(NUM_COMPONENTS):
            total = total + broadcast(row[0, component]) * load(basis, component, step)
        store(values, channel, start + step, total)
        step += LANES


@inner_kernel
def record_leftover(spike: np.void, share: float, model: Model, leftovers: np.ndarray) -> None:
    """Raise ``leftovers`` to ``share`` times the score that the spike may give on each channel and at each lag.

    That score falls off half as fast as the spike itself, since a template also errs where the spike is small.
    """
    footprints, templates, envelope, channel = model.footprints, model.templates, model.envelope, spike["channel"]
    first_step = spike["column"] // envelope.step - envelope.centre
    decay, height = max(spike["decay"], TYPICAL_DECAY) + 1, share * spike["score"] * spike["noise_level"]
    for member in range(footprints.num_reached[channel, decay]):
        leftover = height * footprints.falloff[channel, decay, member]
        if leftover < _NEGLIGIBLE:
            break
        _raise_to(leftovers, footprints.channels[channel, member], first_step, leftover, envelope)
    if spike["decay"] == LEARNED:  # The template may reach further than that.
        for row in range(templates.first_rows[spike["template"]], templates.first_rows[spike["template"] + 1]):
            leftover = height * spike["scale"] * templates.amplitudes[row] / spike["depth"]
            if leftover < _NEGLIGIBLE:
                break
            if leftover > leftovers[templates.channels[row], first_step + envelope.centre]:
                _raise_to(leftovers, templates.channels[row], first_step, leftover, envelope)


@inlined_kernel
def _raise_to(leftovers: np.ndarray, channel: int, first_step: int, height: float, envelope: Envelope) -> None:
    for vector in range(len(envelope.vector_maxima)):
        if height * envelope.vector_maxima[vector] > _NEGLIGIBLE:
            step, bound = (
                first_step + vector * LANES,
                like(leftovers, height) * load(envelope.values, 0, vector * LANES),
            )
            store(leftovers, channel, step, maximum(bound, load(leftovers, channel, step)))
