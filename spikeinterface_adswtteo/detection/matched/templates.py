"""Learning each channel's templates, by clustering and averaging the spikes that the generic templates found."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._core.compiling import lean_kernel
from ..._core.simd.lanes import lane_sum, like, load, store
from .blocks import Block
from .clusters import cluster_shapes, unit_rows
from .footprints import Footprints
from .model import NUM_COMPONENTS, Model
from .pursuit import Found
from .shapes import Shapes
from .subtraction import add_template, project
from .workspace import Workspace

_MAX_VALUES = 1 << 25  # The waveforms that are collected take at most 134 MB.
_MAX_SPIKES = 600  # on each channel. That is 100 for each template, whose noise is then a tenth of a single spike's.
_MAX_CLUSTERS = 6  # on each channel. That is more neurons than one contact can tell apart.
_MIN_ROW_POWER = 2.0  # times the noise of the average. A template leaves out the channels on which it has less.
_OUTLIER_POWER = 2.0  # times the usual. A spike that differs more from the average is overlapped on that channel.
_MIN_COPY_CORRELATION = 0.7  # with the main channel. Beyond it, half of a row's energy is the spike's own shape.

Owner = tuple[int, int]  # The polarity and the main channel.


class Template(NamedTuple):
    """The average waveform of a cluster of spikes."""

    channels: np.ndarray
    components: np.ndarray  # (channels, NUM_COMPONENTS)
    num_spikes: int
    peak_channel: int  # Its spikes are reported on this channel,
    peak_lag: float = 0  # and this many samples after the trough on which the template is aligned.


class Waveforms(NamedTuple):
    """Spikes as components of the template basis, with one row for each member of the footprint that they reach."""

    polarities: np.ndarray  # (spikes,)
    channels: np.ndarray  # (spikes,)
    num_reached: np.ndarray  # (spikes,)
    num_rows: np.ndarray  # (spikes,). It exceeds `num_reached` where further rows are kept for inverted copies.
    rows: np.ndarray  # (sum of num_rows, NUM_COMPONENTS)


def cut_waveforms(model: Model, block: Block, found: Found, work: Workspace) -> Waveforms:
    """Project the block's own spikes on the template basis. The ``model`` has only generic templates."""
    in_time_order = np.argsort(found.subtracted["column"], kind="stable")
    spikes = found.subtracted[in_time_order]
    num_reached = model.footprints.num_reached[spikes["channel"], spikes["decay"]]
    is_own = block.owns(spikes["column"]) & found.is_spike[in_time_order]
    num_rows = np.maximum(num_reached, model.footprints.min_learned) * is_own
    rows = np.empty((num_rows.sum(), NUM_COMPONENTS), np.float32)
    _project_spikes(found.residual, spikes, num_rows, np.ascontiguousarray(model.templates.basis.T), model, work, rows)
    return Waveforms(spikes["polarity"][is_own], spikes["channel"][is_own], num_reached[is_own], num_rows[is_own], rows)


@lean_kernel
def _project_spikes(
    residual: np.ndarray,
    spikes: np.ndarray,
    num_rows: np.ndarray,
    basis: np.ndarray,
    model: Model,
    work: Workspace,
    rows: np.ndarray,
) -> None:
    """Project each of the ``spikes``, which are in time order, while the earlier and later ones are subtracted.

    Otherwise the template of a neuron that fires in regular bursts would include its next spike. Troughs at nearly the
    same time are added back together with the spike, because they may be parts of it on other channels.
    """
    templates, footprints = model.templates, model.footprints
    reach, first_added, stop_added, row = model.filters.num_before, 0, 0, 0
    for index in range(len(spikes)):
        channel, column = spikes[index]["channel"], spikes[index]["column"]
        while spikes[first_added]["column"] < column - reach:
            add_template(residual, spikes[first_added], -1.0, templates, footprints, work)
            first_added += 1
        while stop_added < len(spikes) and spikes[stop_added]["column"] <= column + reach:
            add_template(residual, spikes[stop_added], 1.0, templates, footprints, work)
            stop_added += 1
        for member in range(num_rows[index]):
            project(residual, footprints.channels[channel, member], column - templates.num_before, basis, rows, row)
            row += 1


class TemplateLearner:
    """Holds the waveforms of the sample, and learns the templates of one polarity and main channel at a time."""

    def __init__(self, batches: Iterable[Waveforms], shapes: Shapes, footprints: Footprints) -> None:
        none = np.zeros(0, np.int64)
        kept, num_values = [Waveforms(none, none, none, none, np.zeros((0, NUM_COMPONENTS), np.float32))], 0
        for batch in batches:
            kept.append(batch)
            if (num_values := num_values + batch.rows.size) > _MAX_VALUES:
                break
        self._waveforms = waveforms = Waveforms(*map(np.concatenate, zip(*kept, strict=True)))
        self._first_rows = np.cumsum(waveforms.num_rows) - waveforms.num_rows
        self._footprints, self._to_features = footprints, shapes.to_features()
        self._spikes_of: dict[Owner, list[int]] = defaultdict(list)
        for index, owner in enumerate(zip(waveforms.polarities.tolist(), waveforms.channels.tolist(), strict=True)):
            self._spikes_of[owner].append(index)
        self.owners = sorted(self._spikes_of)

    def learn(self, owner: Owner, whitener: np.ndarray) -> list[Template]:
        """Cluster the spikes of one of the `owners` on their whitened features, and average each cluster."""
        channel, spikes = owner[1], np.array(self._spikes_of[owner][:_MAX_SPIKES])
        rows = self._first_rows[spikes, None] + np.arange(self._footprints.num_filtered[channel])
        whitened = (self._waveforms.rows[rows.ravel()] @ self._to_features).reshape(len(spikes), -1) @ whitener
        return [
            self._average(channel, spikes[members], whitened[members])
            for members in cluster_shapes(whitened, _MAX_CLUSTERS)
        ]

    def _average(self, channel: int, spikes: np.ndarray, whitened: np.ndarray) -> Template:
        scales = np.abs(whitened @ unit_rows(whitened).mean(axis=0)) + 1e-6
        scales /= np.sort(scales)[len(scales) // 2]
        # The template reaches as far as half of its spikes do.
        num_reached = np.sort(self._waveforms.num_reached[spikes])[len(spikes) // 2]
        num_rows = max(num_reached, self._footprints.min_learned)
        average, noise = np.empty((num_rows, NUM_COMPONENTS), np.float32), np.empty(num_rows)
        cluster = _Cluster(self._first_rows[spikes], self._waveforms.num_rows[spikes], scales, np.empty(len(spikes)))
        _robust_average(self._waveforms.rows, cluster, _OUTLIER_POWER, average, noise)

        powers = np.einsum("ij,ij->i", average, average) + 1e-12
        is_kept = powers > _MIN_ROW_POWER * noise
        if num_rows > num_reached:
            # Beyond its reach, a template keeps only the inverted copy that a common reference makes of the spike. If
            # the spike itself appears there, it is detected there too, and its copies must not be subtracted twice.
            correlations = (average @ average[0] / np.sqrt(powers * powers[0]))[num_reached:]
            is_large = is_kept[num_reached:] & (powers[num_reached:] > powers[0] / 20)
            appears_beyond = np.any(is_large & (correlations > _MIN_COPY_CORRELATION))
            is_kept[num_reached:] &= (correlations < -_MIN_COPY_CORRELATION) & ~appears_beyond
        is_kept[0] = True
        average *= np.clip(1 - noise / powers, 0.1, 1)[:, None].astype(np.float32)  # This is a Wiener shrinkage.
        return Template(self._footprints.channels[channel, :num_rows][is_kept], average[is_kept], len(spikes), channel)


class _Cluster(NamedTuple):
    """The spikes that are averaged. Each array is shaped (spikes,)."""

    first_rows: np.ndarray
    num_rows: np.ndarray
    scales: np.ndarray
    weights: np.ndarray  # This is scratch space.


@lean_kernel
def _robust_average(
    rows: np.ndarray, cluster: _Cluster, outlier_power: float, average: np.ndarray, noise: np.ndarray
) -> None:
    """Fit ``spike = scale * average`` on each channel by iteratively reweighted least squares.

    A spike whose squared error ``e`` exceeds ``outlier_power`` times the usual one gets the weight ``(limit / e)**2``.
    ``noise`` receives the expected squared error of each row of the average.
    """
    for member in range(len(average)):
        usual_error = np.inf
        for spike in range(len(cluster.scales)):
            # No spike counts for more than one of three times the usual size.
            cluster.weights[spike] = min(3 / cluster.scales[spike], 1.0) ** 2
        for _ in range(5):
            total, information = like(average, 0.0), 1e-12
            for spike, scale in enumerate(cluster.scales):
                if member < cluster.num_rows[spike]:
                    row = load(rows, cluster.first_rows[spike] + member, 0)
                    total = total + row * like(average, cluster.weights[spike] * scale)
                    information += cluster.weights[spike] * scale**2
            mean, total_error, total_weight = total * like(average, 1 / information), 1e-12, 1e-12
            for spike, scale in enumerate(cluster.scales):
                if member < cluster.num_rows[spike]:
                    difference = load(rows, cluster.first_rows[spike] + member, 0) - mean * like(average, scale)
                    error = lane_sum(difference * difference) + 1e-12
                    weight = (min(outlier_power * usual_error / error, 1.0) * min(3 / scale, 1.0)) ** 2
                    total_error, total_weight = total_error + weight * error, total_weight + weight
                    cluster.weights[spike] = weight
            usual_error = total_error / total_weight
        store(average, member, 0, mean)
        noise[member] = usual_error / information
