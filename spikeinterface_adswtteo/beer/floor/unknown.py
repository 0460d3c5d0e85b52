"""Floor, step 1 continued: templates for the large spikes of unknown neurons.

A sorter that matches templates subtracts every neuron that it finds, also those that the ground truth lacks. The floor
must do the same to be a bound. The large peaks of the residual are therefore clustered, and `subtraction` then searches
for the clusters' templates. A cluster need not be a neuron. One that drifts, or varies in size, just gives several.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans

from ..._signal.neighbours import Neighbours, keep_largest
from ..._signal.sampling import ms_to_samples, spread_indices
from ..locate import Geometry, excerpt_order, template_window
from ..traces import Block, Reader, choose_block_size, to_float16
from .subtraction import find_extremes
from .templates import UnitTemplate

_THRESHOLD = 4.5  # In noise levels. Gaussian noise reaches it a few times a minute.
_SAMPLE_S = 120.0
_MAX_CHANNELS, _RADIUS_UM = 24, 150.0
_MAX_PEAKS, _PEAKS_PER_CHANNEL = 40_000, (150, 2000)  # The second are the limits of each channel's share of the first.
_FEATURE_MS, _FEATURE_STEP_MS = (0.4, 0.8), 0.1
_PEAKS_PER_CLUSTER, _MIN_PEAKS_PER_CLUSTER = 50, 8
_MAX_CLUSTERS = 12  # For each channel and sign.
_MAX_DEVIATION = 3.0  # In noise levels. A sample that lies further from the cluster's median holds another spike.
_RANK = 3
_AMPLITUDE_SD = 0.15


class PeakSample(NamedTuple):
    """A sample of the residual's peaks on one row."""

    times: np.ndarray
    weights: np.ndarray  # The number of peaks in the whole recording that each one stands for.
    waveforms: np.ndarray  # (peaks, the row's neighbours, template samples)


class UnknownUnit(NamedTuple):
    template: UnitTemplate
    times: np.ndarray  # The sampled peaks and their weights tell how often the unit fires, and when.
    weights: np.ndarray


class UnknownUnitFinder:
    """Samples peaks block by block, and then clusters them. It covers the rows of the ``reader``."""

    def __init__(self, reader: Reader, geometry: Geometry) -> None:
        self._reader, self._neighbours = reader, _find_neighbours(reader.channels, geometry)
        self._before, self._after = template_window(reader.sampling_frequency)
        self._block_size = choose_block_size(reader.recording)
        num_samples = sum(reader.num_samples)
        self._sampled_share = min(_SAMPLE_S * reader.sampling_frequency / num_samples, 1)
        peaks_per_channel = np.clip(_MAX_PEAKS / len(reader.channels), *_PEAKS_PER_CHANNEL)
        self._peaks_per_sample = peaks_per_channel / (self._sampled_share * num_samples)

    def is_sampled(self, block: Block) -> bool:
        return bool(excerpt_order(np.array(block.start_time), self._block_size) < self._sampled_share)

    def sample(self, residual: Block) -> dict[int, PeakSample]:
        """Return the peaks that are the largest within 1.5 ms on the neighbouring channels, by row."""
        rows, columns = find_extremes(residual.traces, _THRESHOLD)
        order = np.argsort(columns, kind="stable")
        rows, columns = rows[order], columns[order]
        is_kept = keep_largest(columns, rows, np.abs(residual.traces[rows, columns]), self._neighbours, self._before)
        rows, times = rows[is_kept], residual.first_time + columns[is_kept]
        rows, times = rows[residual.slice_of(times)], times[residual.slice_of(times)]
        limit, peaks = int(np.ceil(self._peaks_per_sample * (residual.stop_time - residual.start_time))), {}
        for row in np.unique(rows).tolist():
            on_row = times[rows == row]
            drawn = on_row[spread_indices(len(on_row), limit)]
            waveforms = residual.cut(drawn - self._before, self._neighbours.of(row), self._before + self._after)
            weight = len(on_row) / len(drawn) / self._sampled_share
            peaks[row] = PeakSample(drawn, np.full(len(drawn), weight), to_float16(waveforms))
        return peaks

    def cluster(self, task: tuple[int, Sequence[PeakSample]]) -> list[UnknownUnit]:
        """Return the units that the samples of one row give."""
        row, samples = task
        times, weights, waveforms = map(np.concatenate, zip(*samples, strict=True))
        rate_hz, channels = self._reader.sampling_frequency, self._reader.channels[self._neighbours.of(row)]
        before, after, step = (ms_to_samples(ms, rate_hz) for ms in (*_FEATURE_MS, _FEATURE_STEP_MS))
        features = waveforms[:, :, self._before - before : self._before + after : max(step, 1)].astype(np.float32)
        units, is_positive = [], waveforms[:, 0, self._before] > 0
        for members in (np.flatnonzero(is_positive), np.flatnonzero(~is_positive)):
            labels = _cluster(features[members].reshape(len(members), features[0].size))
            for label in np.flatnonzero(np.bincount(labels) >= _MIN_PEAKS_PER_CLUSTER):
                own = members[labels == label]
                units.append(UnknownUnit(_make_template(channels, waveforms[own]), times[own], weights[own]))
        return units


def _find_neighbours(channels: np.ndarray, geometry: Geometry) -> Neighbours:
    """Return the nearest rows of each row, itself first. Channels without locations are taken in their order."""
    if geometry.locations is not None:
        distances = np.linalg.norm(geometry.locations[channels, None] - geometry.locations[channels], axis=2)
        distances[distances > _RADIUS_UM] = np.inf
    else:
        distances = np.abs(channels[:, None] - channels).astype(float)
        if geometry.groups is not None:
            distances[geometry.groups[channels, None] != geometry.groups[channels]] = np.inf
    np.fill_diagonal(distances, -1)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :_MAX_CHANNELS]
    is_near = np.isfinite(np.take_along_axis(distances, nearest, axis=1))
    return Neighbours(np.cumsum([0, *is_near.sum(axis=1)]), nearest[is_near])


def _cluster(features: np.ndarray) -> np.ndarray:
    num_clusters = min(len(features) // _PEAKS_PER_CLUSTER + 1, _MAX_CLUSTERS, len(np.unique(features[:, 0])))
    if len(features) < 2 * _MIN_PEAKS_PER_CLUSTER or num_clusters == 1:
        return np.zeros(len(features), dtype=np.int64)
    return KMeans(num_clusters, n_init=1, random_state=0).fit_predict(features)


def _make_template(channels: np.ndarray, waveforms: np.ndarray) -> UnitTemplate:
    """Average (peaks, channels, samples) robustly, and keep the few components that a spike has."""
    waveforms = waveforms[spread_indices(len(waveforms), 100)].astype(np.float32)
    centre = waveforms.mean(axis=0)
    for _ in range(2):
        centre += np.clip(waveforms - centre, -_MAX_DEVIATION, _MAX_DEVIATION).mean(axis=0)
    axes = np.linalg.eigh(centre @ centre.T)[1][:, -_RANK:]
    mean = axes @ (axes.T @ centre)
    return UnitTemplate(channels, mean, len(waveforms), mean[None], np.array([len(waveforms)]), _AMPLITUDE_SD)
