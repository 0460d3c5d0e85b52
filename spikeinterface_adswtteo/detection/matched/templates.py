"""Each channel's own templates, from the spikes that the pooled shapes found."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._core.compiling import lean_kernel
from ..._core.simd.lanes import lane_sum, like, load, store
from .clusters import cluster_shapes, unit_rows
from .footprints import Footprints
from .shapes import Shapes

_MAX_CLUSTERS = 6  # per channel and side: more cells than one wire tells apart
_MAX_TEMPLATES = 12  # there, with those of its neighbours
_MIN_ROW_POWER = 2.0  # times the noise of the average. A template leaves out the channels on which it has less
_OUTLIER_POWER = 2.0  # times the usual. A spike that differs more from the average on a channel is overlapped there
_SHARED_DEPTH = 0.6  # of a template's peak. Where it is this deep, noise or drift can make that the main channel
_SAME_WITHIN = 0.05  # of a template's energy, which is what two averages of one cell differ by
_ONE_CELL_CORRELATION = 0.85  # between the averages of a faint cell's spikes that were deepest on different channels
_NEARLY_AS_DEEP = 0.8  # of a template's peak. Its spikes are never put on a channel where it is shallower,
_DEPTH_BIAS = 1.5  # unless by at most these noise levels, which choosing the deepest channel adds to a faint cell
_COPY_CORRELATION = 0.7  # with the main channel, beyond which half of a row's energy is the spike's own shape

Home = tuple[int, int]  # side and channel


class Template(NamedTuple):
    channels: np.ndarray
    components: np.ndarray  # (channels, NUM_COMPONENTS), in noise levels
    num_spikes: int
    peak_channel: int  # where its spikes are said to be,
    peak_lag: float = 0  # and how long after the trough that it is aligned on


def learn_templates(
    home: Home, spikes: np.ndarray, whitener: np.ndarray, to_features: np.ndarray, footprints: Footprints
) -> list[Template]:
    """Cluster and average one channel's ``spikes``, shaped (spikes, its footprint, `NUM_COMPONENTS`)."""
    channel = home[1]
    white = (spikes[:, : footprints.filter_sizes[channel]] @ to_features).reshape(len(spikes), -1) @ whitener
    is_beyond = np.isinf(footprints.distances_um[channel, : spikes.shape[1]])
    templates = []
    for members in cluster_shapes(white, _MAX_CLUSTERS):
        scales = np.abs(white[members] @ unit_rows(white[members]).mean(axis=0)) + 1e-6
        # A spike counts by its size, up to three times the usual.
        scales /= np.median(scales)
        limits = np.minimum(3 / scales, 1)
        average, noise = np.empty(spikes.shape[1:], np.float32), np.empty(spikes.shape[1])
        scaled = spikes[members] * limits[:, None, None].astype(np.float32)
        _average(
            scaled.reshape(len(members), -1), scales * limits, _OUTLIER_POWER, average, noise, np.empty(len(members))
        )
        powers = np.einsum("ij,ij->i", average, average) + 1e-12
        is_kept = powers > _MIN_ROW_POWER * noise
        if is_beyond.any():
            is_kept &= ~is_beyond | _is_inverted_copy(average, powers, is_beyond & is_kept)
        is_kept[0] = True
        average *= np.clip(1 - noise / powers, 0.1, 1)[:, None].astype(np.float32)
        templates.append(
            Template(footprints.channels[channel, : len(average)][is_kept], average[is_kept], len(members), channel)
        )
    return templates


def _is_inverted_copy(average: np.ndarray, powers: np.ndarray, is_beyond: np.ndarray) -> np.ndarray:
    """Where the spike itself shows beyond the radius it is found there too, and its copies must not go twice."""
    correlations = average @ average[0] / np.sqrt(powers * powers[0])
    is_itself = is_beyond & (correlations > _COPY_CORRELATION) & (powers > _SAME_WITHIN * powers[0])
    return (correlations < -_COPY_CORRELATION) & ~is_itself.any()


@lean_kernel
def _average(
    spikes: np.ndarray, scales: np.ndarray, outlier: float, average: np.ndarray, noise: np.ndarray, weights: np.ndarray
) -> None:
    """Fit ``spikes = scales * average`` channel by channel, without outliers, and give the average's own noise."""
    for row in range(len(average)):
        place, usual = row * average.shape[1], np.inf
        for spike in range(len(spikes)):
            weights[spike] = 1.0
        for _ in range(5):
            total, information = like(average, 0.0), 1e-12
            for spike in range(len(spikes)):
                total = total + load(spikes, spike, place) * like(average, weights[spike] * scales[spike])
                information += weights[spike] * scales[spike] ** 2
            mean, power, count = total * like(average, 1 / information), 1e-12, 1e-12
            for spike in range(len(spikes)):
                difference = load(spikes, spike, place) - mean * like(average, scales[spike])
                misfit = lane_sum(difference * difference) + 1e-12
                weights[spike] = min(outlier * usual / misfit, 1.0) ** 2
                power, count = power + weights[spike] * misfit, count + weights[spike]
            usual = power / count
        store(average, row, 0, mean)
        noise[row] = usual / information


def share_templates(own: dict[Home, list[Template]], shapes: Shapes) -> dict[Home, list[Template]]:
    """Offer each template to every channel on which its trough may be the deepest, aligned on the trough there."""
    reach = shapes.jitter() + 1
    near_trough = shapes.template_basis[:, shapes.num_before - reach : shapes.num_before + reach + 1]
    delays = [shapes.delay(reach - step) for step in range(2 * reach + 1)]
    slope = shapes.slope()
    offered = defaultdict(list, {home: list(templates) for home, templates in own.items()})
    for (side, _), templates in own.items():
        for channels, components, num_spikes, channel, _ in templates:
            depths = (2 * side - 1) * components @ near_trough
            for row in np.flatnonzero(depths[1:].max(axis=1) > _SHARED_DEPTH * depths[0].max()) + 1:
                step = int(depths[row].argmax())
                moved = Template(channels, components @ delays[step], num_spikes, channel, reach - step)
                offered[side, int(channels[row])].append(moved)
    return {
        home: _without_repeats(templates, slope, (2 * home[0] - 1) * near_trough) for home, templates in offered.items()
    }


def _without_repeats(templates: list[Template], slope: np.ndarray, to_depths: np.ndarray) -> list[Template]:
    """Of those with one shape keep the one with the most spikes, and give its peak to those that may be its cell's."""
    templates = sorted(templates, key=lambda template: -template.num_spikes)[: 2 * _MAX_TEMPLATES]
    channels = np.unique(np.concatenate([template.channels for template in templates]))
    rows = np.zeros((len(templates), len(channels), templates[0].components.shape[1]), np.float32)
    for row, template in zip(rows, templates, strict=True):
        row[np.searchsorted(channels, template.channels)] = template.components
    directions = unit_rows(rows.reshape(len(rows), -1))
    correlations = directions @ directions.T
    kept = np.flatnonzero(~np.tril(correlations > 1 - _SAME_WITHIN / 2, -1).any(axis=1))[:_MAX_TEMPLATES]
    depths = (rows[kept] @ to_depths).max(axis=2)
    least = np.minimum(_NEARLY_AS_DEEP * depths, depths - _DEPTH_BIAS).max(axis=1, keepdims=True)
    at_peaks = depths[:, np.searchsorted(channels, [template.peak_channel for template in templates])]
    may_follow = (correlations[kept] > _ONE_CELL_CORRELATION) & (at_peaks >= least)
    may_follow[np.arange(len(kept)), kept] = True
    leaders = np.argmax(may_follow, axis=1)
    slopes = (directions.reshape(rows.shape) @ slope).reshape(len(rows), -1)[leaders]
    delays = np.sum((directions[kept] - directions[leaders]) * slopes, axis=1) / (np.sum(slopes**2, axis=1) + 1e-12)
    return [
        templates[number]._replace(
            peak_channel=templates[leader].peak_channel, peak_lag=templates[leader].peak_lag + delay
        )
        for number, leader, delay in zip(kept, leaders, np.clip(delays, -2, 2).tolist(), strict=True)
    ]
