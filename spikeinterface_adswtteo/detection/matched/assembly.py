"""From shapes, templates and the noise to the bank."""

import numpy as np

from .bank import MAX_FILTERS, NUM_FEATURES, Bank, Filters, Templates
from .footprints import FILTER_CHANNELS, Footprints
from .shapes import Shapes
from .templates import Home, Template

_DECAY_UM = 35.0  # how fast a generic spike fades with distance, as measured ones do on average
# More channels, or a second sign, give the noise more ways to look like a spike. These keep false peaks as rare as on
# one channel, and favour a spread over the channels that was seen to one that is assumed.
_BOTH_SIGNS_PENALTY = 0.16
_PENALTY_PER_LOG_CHANNEL = 0.08
_ASSUMED_SPREAD_PENALTY = 0.3
_DEPTH_PENALTY = 1.0  # so that a large spike of a shape that was never learned is still found, and noise is not
_TAILS_MATTER = 1.0  # where a spike's core has less power than the noise, its tails have under a tenth of that


def make_generic_bank(
    shapes: Shapes, footprints: Footprints, covariances: list[np.ndarray], whiteners: list[np.ndarray]
) -> tuple[Filters, dict[Home, list[Template]]]:
    """Give every channel the pooled shapes, fading with distance, so that spikes are found where none were seen."""
    num_channels = len(footprints.sizes)
    penalties = _PENALTY_PER_LOG_CHANNEL * np.log(footprints.filter_sizes)
    penalties += _BOTH_SIGNS_PENALTY * (len(shapes.by_side) - 1)
    filters = Filters(
        shapes.filter_basis,
        shapes.num_before - shapes.filter_window.start,
        counts=np.zeros((2, num_channels), np.int64),
        weights=np.zeros((2 * num_channels * MAX_FILTERS, FILTER_CHANNELS * NUM_FEATURES), np.float32),
        penalties=np.tile(np.repeat(penalties, MAX_FILTERS), 2).astype(np.float32),
        depth_penalty=_DEPTH_PENALTY,
    )
    generic, to_features = {}, shapes.to_features()
    spreads = np.exp(-footprints.distances_um / _DECAY_UM).astype(np.float32)
    reaches = np.sum(footprints.distances_um <= 3 * _DECAY_UM, axis=1)
    for side, waveforms in shapes.by_side.items():
        components = (waveforms @ shapes.template_basis.T).astype(np.float32)
        for channel, (size, reach) in enumerate(zip(footprints.filter_sizes, reaches, strict=True)):
            rows = spreads[channel, :, None] * components[:, None]
            generic[side, channel] = [
                Template(footprints.channels[channel, :reach], one[:reach], 0, channel) for one in rows
            ]
            noise = covariances[channel], whiteners[channel]
            added = _add_filters(filters, (side, channel), rows[:, :size] @ to_features, *noise)
            filters.penalties[added] += _ASSUMED_SPREAD_PENALTY * (size > 1)
    return filters, generic


def add_learned_filters(
    bank: Bank,
    learned: dict[Home, list[Template]],
    shapes: Shapes,
    covariances: list[np.ndarray],
    whiteners: list[np.ndarray],
) -> None:
    to_features, footprints = shapes.to_features(), bank.footprints
    for (side, channel), templates in learned.items():
        members = footprints.channels[channel, : footprints.filter_sizes[channel], None]
        fitting = templates[: MAX_FILTERS - bank.filters.counts[side, channel]]
        features = np.array([(members == one.channels) @ one.components for one in fitting]) @ to_features
        _add_filters(bank.filters, (side, channel), features, covariances[channel], whiteners[channel])


def _add_filters(
    filters: Filters, home: Home, features: np.ndarray, covariance: np.ndarray, whitener: np.ndarray
) -> slice:
    weights = features.reshape(len(features), -1) @ whitener @ whitener.T
    deviations = np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ covariance, weights), 1e-30))
    first = (home[0] * filters.counts.shape[1] + home[1]) * MAX_FILTERS + filters.counts[home]
    added = slice(first, first + len(weights))
    filters.weights[added, : weights.shape[1]] = weights / deviations[:, None]
    filters.counts[home] += len(weights)
    return added


def pack_templates(shapes: Shapes, num_channels: int, *collections: dict[Home, list[Template]]) -> Templates:
    by_home = [
        [template for collection in collections for template in collection.get((side, channel), ())]
        for side in (0, 1)
        for channel in range(num_channels)
    ]
    templates = [template for own in by_home for template in own]
    first_rows = np.cumsum([0, *(len(template.channels) for template in templates)], dtype=np.int64)
    waveforms = np.vstack([template.components for template in templates])
    slopes = waveforms @ shapes.slope()
    core = shapes.template_basis[:, shapes.filter_window]
    energies = [
        np.add.reduceat(np.einsum("ij,ij->i", rows @ (core @ core.T), rows), first_rows[:-1])
        for rows in (waveforms, slopes)
    ]
    return Templates(
        basis=shapes.template_basis,
        basis_by_sample=np.ascontiguousarray(shapes.template_basis.T),
        num_before=shapes.num_before,
        core=(shapes.filter_window.start, shapes.filter_window.stop),
        tails_matter=_TAILS_MATTER * core.shape[1],
        envelope=shapes.envelope(),
        firsts=np.cumsum([0, *map(len, by_home)], dtype=np.int64),
        first_rows=first_rows,
        energies=np.column_stack(energies).astype(np.float64) + 1e-12,
        is_generic=np.array([template.num_spikes == 0 for template in templates]),
        peaks=np.array([(template.peak_channel, template.peak_lag) for template in templates], dtype=np.float64),
        channels=np.concatenate([template.channels for template in templates]),
        components=np.hstack([waveforms, slopes]),
    )
