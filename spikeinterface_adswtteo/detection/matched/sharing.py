"""Sharing templates between channels, so that the spikes of one neuron are reported on one channel.

Noise and drift decide on which of several contacts a neuron's spike is deepest. Each template is therefore offered to
all channels on which that may happen, and templates of the same neuron report the same peak channel and time.
"""

from collections import defaultdict

import numpy as np

from .clusters import unit_rows
from .shapes import Shapes
from .templates import Owner, Template

_MAX_TEMPLATES = 12  # on each channel, including those of its neighbours.
_MIN_SHARED_DEPTH = 0.6  # of a template's depth. Where it is this deep, noise or drift can make that the main channel.
_DUPLICATE_CORRELATION = 0.975  # Two averages of one large neuron are at least this similar.
_SAME_NEURON_CORRELATION = 0.85  # A faint neuron's averages on different main channels are at least this similar.
# A spike is reported on another template's channel only if it has this share of its depth there, or is shallower by at
# most these noise levels. Choosing the deepest channel adds that much to the depth of a faint neuron.
_MIN_PEAK_SHARE, _MAX_DEPTH_BIAS = 0.8, 1.5


def share_templates(own: dict[Owner, list[Template]], shapes: Shapes) -> dict[Owner, list[Template]]:
    """Return each channel's own templates and those of its neighbours, all aligned on the trough on that channel."""
    reach, centre = shapes.timing.jitter + 1, shapes.timing.num_before
    to_samples = shapes.template_basis[:, centre - reach : centre + reach + 1]
    delays, slope = [shapes.delay(reach - step) for step in range(2 * reach + 1)], shapes.slope()
    offered: dict[Owner, list[Template]] = defaultdict(list)
    for (polarity, channel), templates in own.items():
        for template in templates:
            samples = (2 * polarity - 1) * template.components @ to_samples  # (channels, samples near the trough)
            depths = samples.max(axis=1)
            if depths[0] < _MIN_SHARED_DEPTH * depths.max():
                continue  # These spikes are only the far edge of a larger spike, which has its own template.
            offered[polarity, channel].append(template)
            for row in np.flatnonzero(depths[1:] > _MIN_SHARED_DEPTH * depths[0]) + 1:
                step = int(samples[row].argmax())
                aligned = template._replace(components=template.components @ delays[step], peak_lag=reach - step)
                offered[polarity, int(template.channels[row])].append(aligned)
    return {owner: _merge(templates, slope, (2 * owner[0] - 1) * to_samples) for owner, templates in offered.items()}


def _merge(templates: list[Template], slope: np.ndarray, to_depths: np.ndarray) -> list[Template]:
    """Drop duplicates, and give each template the peak of the same neuron's template that has the most spikes."""
    if len(templates) == 1:
        return templates
    templates = sorted(templates, key=lambda template: -template.num_spikes)[: 2 * _MAX_TEMPLATES]
    channels = np.unique(np.concatenate([template.channels for template in templates]))
    dense = np.zeros((len(templates), len(channels), len(slope)), np.float32)
    for rows, template in zip(dense, templates, strict=True):
        rows[np.searchsorted(channels, template.channels)] = template.components
    directions = unit_rows(dense.reshape(len(dense), -1))
    correlations = directions @ directions.T
    kept = np.flatnonzero(~np.tril(correlations > _DUPLICATE_CORRELATION, -1).any(axis=1))[:_MAX_TEMPLATES]

    depths = (dense[kept] @ to_depths).max(axis=2)  # (kept, channels)
    min_depths = np.minimum(_MIN_PEAK_SHARE * depths, depths - _MAX_DEPTH_BIAS).max(axis=1, keepdims=True)
    depths_at_peaks = depths[:, np.searchsorted(channels, [template.peak_channel for template in templates])]
    is_same_neuron = (correlations[kept] > _SAME_NEURON_CORRELATION) & (depths_at_peaks >= min_depths)
    is_same_neuron[np.arange(len(kept)), kept] = True
    leaders = np.argmax(is_same_neuron, axis=1)  # The templates are sorted, so the first has the most spikes.

    # The lag of a template behind its leader is the projection of their difference on the leader's slope.
    slopes = (directions.reshape(dense.shape)[leaders] @ slope).reshape(len(kept), -1)
    lags = np.sum((directions[kept] - directions[leaders]) * slopes, axis=1) / (np.sum(slopes**2, axis=1) + 1e-12)
    return [
        templates[index]._replace(
            peak_channel=templates[leader].peak_channel, peak_lag=templates[leader].peak_lag + lag
        )
        for index, leader, lag in zip(kept, leaders, np.clip(lags, -2, 2).tolist(), strict=True)
    ]
