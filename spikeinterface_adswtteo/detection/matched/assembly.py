"""Assembling the model's arrays from the pooled shapes, the learned templates and the noise covariance."""

from typing import NamedTuple

import numpy as np

from .footprints import MAX_FILTER_CHANNELS, TYPICAL_DECAY, Footprints
from .model import MAX_FITTED_CHANNELS, NUM_FEATURES, Filters, Model, Templates
from .noise_covariance import whitening_matrix
from .shapes import Shapes
from .templates import Owner, Template

# A generic filter only assumes how a spike spreads, so it loses this share of its score for each doubling of channels.
_GENERIC_PENALTY = 0.033
# A trough scores at least its depth minus this, so that a spike is found even if no filter matches its shape.
_DEPTH_PENALTY = 0.3


class ChannelNoise(NamedTuple):
    """The noise in the features that one channel's filters see."""

    covariance: np.ndarray
    whitener: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "ChannelNoise":
        return cls(covariance, whitening_matrix(covariance))

    def matched_weights(self, features: np.ndarray) -> np.ndarray:
        """Return ``s @ inv(C)`` for each waveform's features ``s``, scaled to a standard deviation of 1 on noise."""
        weights = features.reshape(len(features), -1) @ self.whitener @ self.whitener.T
        return weights / np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ self.covariance, weights), 1e-30))[:, None]


def assemble_model(
    shapes: Shapes, footprints: Footprints, noises: list[ChannelNoise], learned: dict[Owner, list[Template]]
) -> Model:
    """Give every channel the generic filters and templates, and those that were ``learned`` on it."""
    owners = [(polarity, channel) for polarity in (0, 1) for channel in range(len(noises))]
    learned_by_owner = [learned.get(owner, []) for owner in owners]
    return Model(
        footprints,
        _assemble_filters(shapes, footprints, noises, dict(zip(owners, learned_by_owner, strict=True))),
        _assemble_templates(shapes, learned_by_owner),
        shapes.envelope(),
    )


def _assemble_filters(
    shapes: Shapes, footprints: Footprints, noises: list[ChannelNoise], learned: dict[Owner, list[Template]]
) -> Filters:
    """Compute the weights of each channel's generic filters, followed by one filter for each learned template."""
    window, to_features = shapes.timing.filter_window, shapes.to_features()
    generic = {polarity: waveforms[:, window] @ shapes.filter_basis.T for polarity, waveforms in shapes.generic.items()}
    counts = [
        len(generic[polarity]) + len(templates) if polarity in generic else 0
        for (polarity, _), templates in learned.items()
    ]
    first_filters = np.cumsum([0, *counts], dtype=np.int64)
    weights = np.zeros((first_filters[-1], MAX_FILTER_CHANNELS * NUM_FEATURES), np.float32)
    for ((polarity, channel), templates), first, count in zip(learned.items(), first_filters, counts, strict=False):
        if not count:
            continue
        size, num_generic = footprints.num_filtered[channel], len(generic[polarity])
        members = footprints.channels[channel, :size, None]
        features = np.empty((count, size, NUM_FEATURES))
        features[:num_generic] = footprints.falloff[channel, TYPICAL_DECAY, :size, None] * generic[polarity][:, None]
        for row, template in zip(features[num_generic:], templates, strict=True):
            row[:] = (members == template.channels) @ template.components @ to_features
        weights[first : first + count, : size * NUM_FEATURES] = noises[channel].matched_weights(features)
        weights[first : first + num_generic] *= 1 - _GENERIC_PENALTY * np.log2(size)
    return Filters(
        shapes.filter_basis,
        num_before=shapes.timing.num_before - window.start,
        channels=footprints.channels[:, :MAX_FILTER_CHANNELS].copy(),
        num_channels=footprints.num_filtered,
        first_filters=first_filters,
        weights=weights,
        depth_penalty=_DEPTH_PENALTY,
    )


def _assemble_templates(shapes: Shapes, learned_by_owner: list[list[Template]]) -> Templates:
    """Lay the generic and then the learned templates end to end, each with its strongest rows first."""
    basis, window = shapes.template_basis, shapes.timing.filter_window
    generic_by_polarity = [
        [
            Template(np.zeros(1, np.int64), waveform[None] @ basis.T, 0, 0)
            for waveform in shapes.generic.get(polarity, [])
        ]
        for polarity in (0, 1)
    ]
    templates = [template for group in (*generic_by_polarity, *learned_by_owner) for template in group]
    firsts = np.cumsum([0, *map(len, generic_by_polarity), *map(len, learned_by_owner)], dtype=np.int64)
    first_rows = np.cumsum([0, *(len(template.channels) for template in templates)], dtype=np.int64)
    template_of_row = np.repeat(np.arange(len(templates)), np.diff(first_rows))

    waveforms = np.vstack([template.components for template in templates]).astype(np.float32)
    # One template is measured at a time, because the samples of all rows can take hundreds of megabytes.
    amplitudes, tail_amplitudes = np.hstack(
        [_measure_rows(rows, basis, window) for rows in np.split(waveforms, first_rows[1:-1])]
    )
    strongest_first = np.lexsort((-amplitudes, template_of_row))
    waveforms = waveforms[strongest_first]
    slopes = waveforms @ shapes.slope()
    is_fitted = np.arange(len(waveforms)) - first_rows[template_of_row] < MAX_FITTED_CHANNELS
    gram = basis[:, window] @ basis[:, window].T
    energies = [
        np.bincount(template_of_row, np.einsum("ij,ij->i", rows @ gram, rows) * is_fitted)
        for rows in (waveforms, slopes)
    ]
    return Templates(
        basis=basis,
        fitted_basis=np.ascontiguousarray(basis[:, window].T),
        num_before=shapes.timing.num_before,
        fitted_start=window.start,
        first_generic=firsts[:3],
        first_learned=firsts[2:],
        first_rows=first_rows,
        energies=np.column_stack(energies) + 1e-12,
        peak_channels=np.array([template.peak_channel for template in templates], dtype=np.int64),
        peak_lags=np.array([template.peak_lag for template in templates], dtype=np.float64),
        channels=np.concatenate([template.channels for template in templates])[strongest_first],
        amplitudes=amplitudes[strongest_first],
        tail_amplitudes=tail_amplitudes[strongest_first],
        components=np.hstack([waveforms, slopes]),
    )


def _measure_rows(rows: np.ndarray, basis: np.ndarray, window: slice) -> np.ndarray:
    """Return each row's largest absolute sample, overall and outside the ``window``, shaped (2, rows)."""
    heights = np.abs(rows @ basis)
    amplitudes = heights.max(axis=1)
    heights[:, window] = 0
    return np.array([amplitudes, heights.max(axis=1)])
