"""Scoring one trough, and describing and subtracting one waveform. ``values`` are a block's."""

import numpy as np

from ..._core.compiling import inner_kernel, lean_kernel
from ..._core.simd.lanes import LANES, broadcast, lane_sum, like, load, store
from .bank import MAX_FILTERS, NUM_COMPONENTS, NUM_FEATURES, Bank, Filters, Templates
from .footprints import FILTER_CHANNELS, Footprints


@inner_kernel
def _add_features(
    values: np.ndarray, channel: int, start: int, basis: np.ndarray, features: np.ndarray, row: int, place: int
) -> None:
    a = b = c = d = like(values, 0.0)
    for step in range(0, basis.shape[1], LANES):
        part = load(values, channel, start + step)
        a, b = a + part * load(basis, 0, step), b + part * load(basis, 1, step)
        c, d = c + part * load(basis, 2, step), d + part * load(basis, 3, step)
    features[row, place], features[row, place + 1] = lane_sum(a), lane_sum(b)
    features[row, place + 2], features[row, place + 3] = lane_sum(c), lane_sum(d)


@lean_kernel
def project_windows(
    values: np.ndarray, starts: np.ndarray, basis: np.ndarray, features: np.ndarray, first: int
) -> None:
    """Fill ``features``, shaped (channels, windows * `NUM_FEATURES`), from window number ``first`` on."""
    for channel in range(len(values)):
        for window in range(len(starts)):
            _add_features(values, channel, starts[window], basis, features, channel, (first + window) * NUM_FEATURES)


@inner_kernel
def score_trough(
    values: np.ndarray,
    channel: int,
    column: int,
    side: int,
    footprints: Footprints,
    filters: Filters,
    features: np.ndarray,
) -> float:
    """The best of the channel's filters. ``features`` is room for one row of them, all finite."""
    start, zero = column - filters.num_before, np.int64(0)
    for member in range(footprints.filter_sizes[channel]):
        _add_features(
            values, footprints.channels[channel, member], start, filters.basis, features, zero, member * NUM_FEATURES
        )
    best = (2 * side - 1) * values[channel, column] - filters.depth_penalty
    first = (side * len(values) + channel) * MAX_FILTERS
    for number in range(first, first + filters.counts[side, channel]):
        total = like(values, 0.0)
        for place in range(0, FILTER_CHANNELS * NUM_FEATURES, LANES):  # the weights beyond the footprint are zero
            total = total + load(filters.weights, number, place) * load(features, 0, place)
        best = max(best, lane_sum(total) - filters.penalties[number])
    return best


@lean_kernel
def score_columns(
    values: np.ndarray, channel: int, first: int, side: int, bank: Bank, features: np.ndarray, scores: np.ndarray
) -> None:
    """`score_trough` at every column from ``first`` on, for drawing."""
    for step in range(len(scores)):
        scores[step] = score_trough(values, channel, first + step, side, bank.footprints, bank.filters, features)


@inner_kernel
def project(values: np.ndarray, channel: int, start: int, basis: np.ndarray, components: np.ndarray, row: int) -> None:
    """Describe the samples from ``start`` on as a template's row does. ``basis`` is shaped (samples, components)."""
    window = values[channel, start:]
    a = b = c = d = like(values, 0.0)
    for step in range(0, len(basis), 4):
        at = np.uint64(step)
        a = a + broadcast(window[at]) * load(basis, step, 0)
        b = b + broadcast(window[at + np.uint64(1)]) * load(basis, step + 1, 0)
        c = c + broadcast(window[at + np.uint64(2)]) * load(basis, step + 2, 0)
        d = d + broadcast(window[at + np.uint64(3)]) * load(basis, step + 3, 0)
    store(components, row, 0, (a + b) + (c + d))


@lean_kernel
def project_spikes(values: np.ndarray, channels: np.ndarray, columns: np.ndarray, bank: Bank, rows: np.ndarray) -> None:
    """`project` each spike on its whole footprint. ``rows`` has as many for each spike as the largest footprint."""
    footprints = bank.footprints
    for spike, channel in enumerate(channels):
        start = columns[spike] - bank.templates.num_before
        for member in range(footprints.sizes[channel]):
            row = spike * footprints.channels.shape[1] + member
            project(values, footprints.channels[channel, member], start, bank.templates.basis_by_sample, rows, row)


@inner_kernel
def add_template(
    values: np.ndarray, spike: np.void, sign: float, templates: Templates, mixed: np.ndarray, changed_at: np.ndarray
) -> None:
    """Add or subtract a spike as it was fitted, and note in ``changed_at`` where that is more than noise.

    ``mixed`` is room for one row of components.
    """
    basis, start = templates.basis, spike["column"] - templates.num_before
    of_waveform, of_slope = like(values, sign * spike["scale"]), like(values, sign * spike["scale"] * spike["shift"])
    for row in range(templates.first_rows[spike["template"]], templates.first_rows[spike["template"] + 1]):
        waveform, slope = load(templates.components, row, 0), load(templates.components, row, NUM_COMPONENTS)
        scaled, channel = of_waveform * waveform + of_slope * slope, templates.channels[row]
        store(mixed, 0, 0, scaled)
        first, stop = templates.core
        if lane_sum(scaled * scaled) > templates.tails_matter:
            first, stop = 0, basis.shape[1]
            for vector in range(start // LANES, (start + stop) // LANES + 1):
                changed_at[channel, vector] = spike["fitted_at"]
        for step in range(first, stop, LANES):
            even, odd = load(values, channel, start + step), like(values, 0.0)
            for component in range(0, NUM_COMPONENTS, 2):
                even = even + broadcast(mixed[0, component]) * load(basis, component, step)
                odd = odd + broadcast(mixed[0, component + 1]) * load(basis, component + 1, step)
            store(values, channel, start + step, even + odd)
