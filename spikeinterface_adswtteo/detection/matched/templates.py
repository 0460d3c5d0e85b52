"""Step 3, second part: learning each channel's templates, and assembling them into the arrays that the search reads.

The spikes that the generic templates found are clustered on each channel, and each cluster is averaged. Noise and drift
decide on which contact a neuron's spike is deepest, so a template gets an anchor on every contact where it may be.
Like the shapes, waveforms are stored without their sign, as if they had a peak of +1 where the spike has its trough.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.compiling import lean_kernel
from ..._core.simd import like, load, store
from .clean import Blocks
from .footprints import MAX_FILTER_CHANNELS, Footprints
from .noise import ChannelNoise
from .pursuit import (
    ANCHOR_DTYPE,
    MIN_DEPTH,
    NUM_COMPONENTS,
    NUM_FEATURES,
    TEMPLATE_DTYPE,
    Filters,
    Found,
    Model,
    Templates,
    Work,
    project,
)
from .shapes import MAX_SIDE_LOBE, RARER_SIGN_WEIGHT, Shapes, aligned, cluster_shapes, unit_rows

_MAX_CLUSTERS = 6  # on each channel. That is more neurons than one contact can tell apart. Twice as many are anchored.
_MAX_SPIKES = 600  # on each channel. That is 100 for each template, whose noise is then a tenth of a single spike's.
_SIZE_SPREAD = 0.15  # The spikes of one neuron vary in size by about this share.
_MIN_ANCHOR_DEPTH = 0.6  # of a template's depth. Where it is this deep, noise or drift can make that the main channel.
_DUPLICATE_CORRELATION = 0.975  # Two averages of one large neuron are at least this similar.
_SAME_NEURON_CORRELATION = 0.85  # A faint neuron's averages on different main channels are at least this similar.
# A generic filter only assumes how a spike spreads, so it loses this share of its score for each doubling of channels.
_GENERIC_PENALTY = 0.05
_BONUS = 0.5  # A trough that is like a known neuron's spikes is more often a spike, so it gains this much score.
_MIN_BONUS_DEPTH = 4.3  # A shallower template may be only the average of the noise that passed the threshold.


class Waveforms(NamedTuple):
    """Single spikes or their averages, as components of the template basis on the members of their main channel."""

    channels: np.ndarray  # (waveforms,)
    signs: np.ndarray  # (waveforms,)
    components: np.ndarray  # (waveforms, members, NUM_COMPONENTS)

    def select(self, chosen: np.ndarray) -> "Waveforms":
        return Waveforms(*(field[chosen] for field in self))

    @classmethod
    def join(cls, parts: Iterable["Waveforms"], footprints: Footprints) -> "Waveforms":
        none = np.zeros(0, np.int64)
        empty = cls(none, none, np.zeros((0, footprints.num_learned.max(), NUM_COMPONENTS), np.float32))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


def cut_waveforms(shapes: Shapes, footprints: Footprints, blocks: Blocks, found: Found) -> Waveforms:
    """Project the blocks' own spikes on the template basis. They must have been fitted with generic templates.

    A spike is taken from the traces as they were, because smaller troughs nearby may be its later phases or its parts
    on other channels. If a spike of similar size overlaps it, as in a burst, it is taken with all others subtracted.
    """
    spikes = found.spikes[blocks.owns(found.spikes["row"], found.spikes["column"])]
    starts = spikes["column"] - shapes.timing.num_before
    own = found.work.components[spikes["first_piece"]] @ shapes.template_basis
    before = sliding_window_view(blocks.values, own.shape[1], axis=1)[spikes["row"], starts]
    after = sliding_window_view(found.work.residual, own.shape[1], axis=1)[spikes["row"], starts]
    overlaps = np.abs(before - after - own).max(axis=1, initial=0) / spikes["depth"]
    # A trough under a much larger spike may be only its leftover.
    is_used = overlaps < 1 / MAX_SIDE_LOBE
    spikes, starts, is_overlapped = spikes[is_used], starts[is_used], overlaps[is_used] > MAX_SIDE_LOBE

    components = np.zeros((len(spikes), footprints.num_learned.max(), NUM_COMPONENTS), np.float32)
    basis = shapes.to_components
    _project_spikes(blocks.values, found.work, spikes, starts, is_overlapped, footprints, basis, components)
    return Waveforms(spikes["row"] % blocks.num_channels, spikes["sign"], components)


@lean_kernel
def _project_spikes(
    values: np.ndarray,
    work: Work,
    spikes: np.ndarray,
    starts: np.ndarray,
    is_overlapped: np.ndarray,
    footprints: Footprints,
    to_components: np.ndarray,
    components: np.ndarray,
) -> None:
    """Fill in each spike's ``components``. An overlapped one is the residual plus its own pieces."""
    for number in range(len(spikes)):
        spike = spikes[number]
        channel, piece = spike["row"] % len(footprints.channels), spike["first_piece"]
        source = work.residual if is_overlapped[number] else values
        for member in range(footprints.num_learned[channel]):
            row = spike["row"] - channel + footprints.channels[channel, member]
            waveform = project(source, row, np.int64(starts[number]), to_components)
            # The pieces are in the order of the members.
            if is_overlapped[number] and piece < spike["stop_piece"] and work.pieces[piece]["row"] == row:
                waveform = waveform + load(work.components, piece, 0)
                piece += 1
            store(components[number], member, 0, like(values, spike["sign"]) * waveform)


def collect_waveforms(batches: Iterable[Waveforms], footprints: Footprints, max_values: int) -> Waveforms:
    """Join the batches, without the spikes of channels that have enough, until they hold ``max_values``."""
    kept, counts, num_values = [], np.zeros(len(footprints.channels), np.int64), 0
    for batch in batches:
        kept.append(batch.select(counts[batch.channels] < _MAX_SPIKES))
        np.add.at(counts, batch.channels, 1)
        num_values += kept[-1].components.size
        if num_values > max_values:
            break
    return Waveforms.join(kept, footprints)


def learn_templates(spikes: Waveforms, shapes: Shapes, footprints: Footprints, noises: list[ChannelNoise]) -> Waveforms:
    """Cluster the spikes of each channel and sign on their whitened features, and average each cluster."""
    features = spikes.components[:, :MAX_FILTER_CHANNELS] @ shapes.to_features()
    clusters = []
    for owned in _group_by(2 * spikes.channels + (spikes.signs > 0)):
        channel = spikes.channels[owned[0]]
        seen = features[owned, : footprints.num_filtered[channel]]
        whitened = seen.reshape(len(owned), -1) @ noises[channel].whitener
        for members in cluster_shapes(whitened, _MAX_CLUSTERS, _SIZE_SPREAD):
            scales = np.abs(whitened[members] @ whitened[members].sum(axis=0)) + 1e-6
            clusters.append((owned[members], scales / np.sort(scales)[len(scales) // 2]))
    # The order must not depend on the signs, so that an inverted recording gets the same templates.
    clusters.sort(key=lambda cluster: (-len(cluster[0]), cluster[0][0]))
    templates = spikes.select(np.array([members[0] for members, _ in clusters], np.int64))
    for number, (members, scales) in enumerate(clusters):
        templates.components[number] = _average(spikes.components[members], scales)
    # A shallow cluster is noise. One that is far larger elsewhere holds only the edges of a larger spike.
    centre = templates.components[:, 0] @ shapes.template_basis[:, shapes.timing.num_before]
    largest = np.abs(templates.components @ shapes.template_basis[:, shapes.timing.core]).max(axis=(1, 2))
    return templates.select(centre > np.maximum(MAX_SIDE_LOBE * largest, MIN_DEPTH + 1))


def _group_by(labels: np.ndarray) -> list[np.ndarray]:
    """Return the indices at which each label occurs, in increasing order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.unique(labels[order], return_index=True)[1])[1:]


def _average(waveforms: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Fit ``waveform = scale * average`` on each member, where ``waveforms`` is shaped (spikes, members, components).

    This is least squares, repeated with less weight where another spike made the error over twice the usual one. The
    average is then shrunk by its own noise, as in a Wiener filter.
    """
    # No spike counts for more than one of three times the usual size.
    weights = np.minimum(3 / scales, 1)[:, None] ** 2 * np.ones(waveforms.shape[1], np.float32)
    for _ in range(2):
        information = scales**2 @ weights
        average = np.einsum("sm,smc->mc", weights * scales[:, None], waveforms) / information[:, None]
        differences = waveforms - scales[:, None, None] * average
        errors = np.einsum("smc,smc->sm", differences, differences) + 1e-12
        usual_errors = np.sort(errors, axis=0)[len(errors) // 2]
        weights *= np.minimum(2 * usual_errors / errors, 1) ** 2
    powers = np.einsum("mc,mc->m", average, average) + 1e-12
    noise_shares = usual_errors / information / powers
    return average * np.where(noise_shares < 1 / 2, 1 - noise_shares, 0)[:, None]


def assemble(
    learned: Waveforms,
    shapes: Shapes,
    footprints: Footprints,
    noises: list[ChannelNoise],
    signs: tuple[int, ...] | None,
    sign_weights: np.ndarray,
    is_expected: np.ndarray,
    copy_share: float,
) -> Model:
    """Give every channel the generic anchors, and those of the ``learned`` templates that are deep on it."""
    timing, basis, slope = shapes.timing, shapes.template_basis, shapes.slope()
    fitted_basis = aligned(basis[:, timing.filtered].T)
    gram = fitted_basis.T @ fitted_basis

    def energies(components: np.ndarray) -> np.ndarray:
        return np.einsum("...mc,...mc->...", components @ gram, components) + 1e-12

    generic = np.zeros((len(shapes.generic), *learned.components.shape[1:]), np.float32)
    generic[:, 0] = -shapes.generic @ shapes.to_components
    waveforms = np.concatenate([generic, learned.components])
    templates = np.zeros(len(waveforms), TEMPLATE_DTYPE)
    templates["channel"][len(generic) :] = learned.channels
    templates["num_learned"][len(generic) :] = footprints.num_learned[learned.channels]
    templates["energy"], templates["slope_energy"] = energies(waveforms[:, :1]), energies(waveforms[:, :1] @ slope)

    generic_anchors = _generic_anchors(generic[:, 0], footprints)
    learned_anchors = _learned_anchors(learned, shapes, footprints, signs)
    learned_anchors[1]["template"] += len(generic)
    channels, anchors, seen = map(np.concatenate, zip(generic_anchors, learned_anchors, strict=True))
    order = np.argsort(channels, kind="stable")
    anchors, seen = anchors[order], seen[order]
    first_anchors = np.searchsorted(channels[order], np.arange(len(noises) + 1))

    seen_slopes = seen @ slope
    anchors["length"] = np.sqrt(energies(seen))
    anchors["rotation"] = np.sqrt(energies(seen_slopes)) / anchors["length"]
    directions = np.concatenate([seen, seen_slopes / anchors["rotation"][:, None, None]], axis=2)
    directions /= anchors["length"][:, None, None]

    features = (seen @ shapes.to_features()).reshape(len(seen), -1)
    weights = np.zeros((len(anchors), MAX_FILTER_CHANNELS * NUM_FEATURES), np.float32)
    for noise, first, stop in zip(noises, first_anchors, first_anchors[1:], strict=False):
        size = len(noise.whitener)
        weights[first:stop, :size] = noise.matched_weights(features[first:stop, :size])
        weights[first : first + len(generic)] *= 1 - _GENERIC_PENALTY * np.log2(size / NUM_FEATURES)

    usual_scores = np.einsum("af,af->a", weights[:, : features.shape[1]], features)
    heights = np.array([np.abs(rows @ basis[:, timing.core]).max(axis=1) for rows in waveforms])
    has_usual_sign = np.isin(anchors["sign"], np.array([-1, 1])[sign_weights == 1])
    earns_bonus = has_usual_sign & (heights[anchors["template"], 0] > _MIN_BONUS_DEPTH)
    anchors["usual_score"] = np.maximum(usual_scores, 1)
    anchors["bonus"] = earns_bonus * _BONUS

    filters = Filters(
        shapes.filter_basis,
        num_before=timing.num_before - timing.filtered.start,
        members=footprints.channels,
        num_filtered=footprints.num_filtered,
        falloff=footprints.falloff,
        first_anchors=first_anchors,
        anchors=anchors,
        weights=aligned(weights),
        padding=timing.padding,
    )
    arrays = Templates(
        basis,
        fitted_basis,
        num_before=timing.num_before,
        core_start=timing.core.start,
        core_stop=timing.core.stop,
        directions=aligned(directions.reshape(len(anchors), -1)),
        templates=templates,
        waveforms=np.concatenate([waveforms, waveforms @ slope], axis=2).reshape(len(waveforms), -1),
        heights=heights,
        num_learned=footprints.num_learned,
        slowest_steps=footprints.slowest_steps,
        envelope=shapes.envelope(),
        max_delay=timing.jitter,
        copy_share=copy_share,
    )
    return Model(footprints, filters, arrays, sign_weights, is_expected)


def _generic_anchors(waveforms: np.ndarray, footprints: Footprints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the anchors' channels, their records, and their waveforms on the fitted members of those channels."""
    num_channels, num_fitted = len(footprints.channels), min(footprints.num_learned.max(), MAX_FILTER_CHANNELS)
    anchors = np.zeros(num_channels * len(waveforms), ANCHOR_DTYPE)
    anchors["template"] = np.tile(np.arange(len(waveforms)), num_channels)
    gains = footprints.falloff[:, :num_fitted] * (np.arange(num_fitted) < footprints.num_learned[:, None])
    seen = gains[:, None, :, None] * waveforms[:, None]
    return np.repeat(np.arange(num_channels), len(waveforms)), anchors, seen.reshape(len(anchors), num_fitted, -1)


def _learned_anchors(
    learned: Waveforms, shapes: Shapes, footprints: Footprints, signs: tuple[int, ...] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the same as `_generic_anchors`, for each member on which a template is deep."""
    timing, num_fitted = shapes.timing, min(footprints.num_learned.max(), MAX_FILTER_CHANNELS)
    lags = np.arange(-timing.jitter, timing.jitter + 1)
    near_trough = learned.components @ shapes.template_basis[:, timing.num_before + lags]  # (templates, members, lags)
    depths = near_trough.max(axis=2)
    numbers, members = np.nonzero(depths > _MIN_ANCHOR_DEPTH * depths[:, :1])
    channels = footprints.channels[learned.channels[numbers], members]
    anchors = np.zeros(len(numbers), ANCHOR_DTYPE)
    anchors["template"], anchors["sign"] = numbers, learned.signs[numbers]
    anchors["lag"] = np.where(members == 0, 0, lags[near_trough[numbers, members].argmax(axis=1)])

    peak_lags, peak_signs = _find_peaks(learned, shapes, signs)
    anchors["peak_channel"], anchors["peak_sign"] = learned.channels[numbers], peak_signs[numbers]
    anchors["peak_lag"] = peak_lags[numbers] - anchors["lag"]

    # Bring each template to the members of the anchor's channel, and align it on the trough there.
    own_members = footprints.channels[learned.channels[numbers], : depths.shape[1]]
    is_same = footprints.channels[channels, :num_fitted, None] == own_members[:, None]
    is_same &= (np.arange(num_fitted) < footprints.num_learned[channels, None])[:, :, None]
    seen = learned.components[numbers[:, None], is_same.argmax(axis=2)] * is_same.any(axis=2)[:, :, None]
    seen = seen @ np.array([shapes.delay(-lag) for lag in lags.tolist()])[anchors["lag"] + timing.jitter]

    # Of the anchors on a channel that are one neuron's, all report the peak of the one with the most spikes, as long as
    # they are nearly as deep there. The anchors are in the order of their templates, which have the most spikes first.
    directions, is_kept = unit_rows(seen.reshape(len(seen), -1 if len(seen) else 0)), np.zeros(len(seen), bool)
    for rivals in _group_by(channels):
        correlations = directions[rivals] @ directions[rivals].T
        correlations *= anchors["sign"][rivals, None] == anchors["sign"][rivals]
        size_ratios = depths[numbers[rivals], :1] / depths[numbers[rivals], 0]
        is_same_size = np.maximum(size_ratios, size_ratios.T) < 1 + 2 * _SIZE_SPREAD
        is_duplicate = (correlations > _DUPLICATE_CORRELATION) & is_same_size
        is_original = np.argmax(is_duplicate, axis=1) == np.arange(len(rivals))
        is_kept[rivals[is_original][: 2 * _MAX_CLUSTERS]] = True
        own_depths = depths[numbers[rivals]]
        at_peaks = np.einsum("am,amp->ap", own_depths, own_members[rivals, :, None] == anchors["peak_channel"][rivals])
        # Choosing the deepest channel adds about 1.5 noise levels to the depth of a faint neuron.
        is_as_deep = at_peaks >= np.minimum(0.8 * own_depths[:, :1], own_depths[:, :1] - 1.5)
        leaders = rivals[np.argmax((correlations > _SAME_NEURON_CORRELATION) & is_as_deep, axis=1)]
        for field in ("peak_channel", "peak_lag", "peak_sign"):
            anchors[field][rivals] = anchors[field][leaders]
    return channels[is_kept], anchors[is_kept], seen[is_kept]


def _find_peaks(learned: Waveforms, shapes: Shapes, signs: tuple[int, ...] | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the lag and the sign of the phase at which each template's spikes are reported.

    It is the largest phase of the ``signs`` that were asked for. If both were, an earlier one that is large too wins.
    """
    lags = np.arange(-2 * shapes.timing.trough_reach, 2 * shapes.timing.trough_reach + 1)
    waveforms = learned.components[:, 0] @ shapes.template_basis[:, shapes.timing.num_before + lags]
    waveforms *= learned.signs[:, None]
    heights = np.abs(waveforms) * np.isin(np.sign(waveforms), signs or (-1, 1))
    peaks, numbers = heights.argmax(axis=1), np.arange(len(heights))
    if signs == (-1, 1):
        is_earlier_phase = (lags < lags[peaks, None]) & (waveforms * waveforms[numbers, peaks, None] < 0)
        peaks = np.argmax(heights * np.where(is_earlier_phase, 1 / RARER_SIGN_WEIGHT, 1), axis=1)
    return lags[peaks], np.sign(waveforms[numbers, peaks])
