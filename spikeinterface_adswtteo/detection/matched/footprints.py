"""The channels on which a spike may appear, for each main channel: from the probe, or else from the spikes.

Without positions, two channels are *linked* if the clear spikes of one appear on the other at the same sample. Their
distance is then the one at which a typical spike falls off that much, so all later steps need only distances.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._signal.neighbours import AUTO_RADIUS_UM, GROUPS_APART_UM, Neighbours
from .clean import MAX_DECAY_UM, Blocks, Timing

MAX_FILTER_CHANNELS = 16  # The weights of a filter then fill four vectors.
_MAX_MEMBERS = 256  # They cover 200 um of the densest probes. A template has up to half as many.
_TYPICAL_DECAY_UM = 35.0  # Measured waveforms fall off as about exp(-distance / this).
_TEMPLATE_RADII = 3.5  # A template is learned out to this many times radius_um.
_MIN_LINK_HEIGHT = 3.0  # noise levels. Noise exceeds this at one sample in 700.
_MIN_LINK_SPIKES = 5  # A link needs this many more spikes than chance explains,
_MIN_LINK_RATIO = 4.0  # and this many times as many as appear a moment earlier or later.


class Footprints(NamedTuple):
    """The channels around each main channel, nearest first. They are its *members*, and it is the first."""

    channels: np.ndarray  # (channels, members)
    falloff: np.ndarray  # (channels, members). It is a typical spike's amplitude, relative to the main channel.
    # (channels, members). From the member before, an amplitude falls at least by this factor. It is 0 for a member
    # that is in another group or has no link, on which a spike can appear only through a common reference.
    slowest_steps: np.ndarray
    num_filtered: np.ndarray  # (channels,). This many members lie within radius_um, and the filters span them.
    num_learned: np.ndarray  # (channels,). A template is learned on this many members.

    def distances_um(self) -> np.ndarray:
        return -_TYPICAL_DECAY_UM * np.log(np.maximum(self.falloff, 1e-30))

    def neighbours(self) -> Neighbours:
        """Return the members that the filters span."""
        is_filtered = np.arange(self.channels.shape[1]) < self.num_filtered[:, None]
        return Neighbours(np.cumsum([0, *self.num_filtered], dtype=np.int64), self.channels[is_filtered])


def separate_footprints(num_channels: int) -> Footprints:
    """Treat every channel on its own."""
    return _make_footprints(np.arange(num_channels)[:, None], np.zeros((num_channels, 1)), 0.0)


def footprints_from_locations(locations_um: np.ndarray, radius_um: float, is_live: np.ndarray) -> Footprints:
    from scipy.spatial import KDTree

    live = np.flatnonzero(is_live)
    if len(live) < 2:
        return separate_footprints(len(is_live))
    num_members = min(len(live), _MAX_MEMBERS)
    channels = np.repeat(np.arange(len(is_live))[:, None], num_members, axis=1)
    distances_um = np.full(channels.shape, np.inf)
    apart_um, nearest = KDTree(locations_um[live]).query(locations_um[live], num_members)
    apart_um[apart_um > GROUPS_APART_UM / 2] = np.inf
    # Two channels may have the same location, and the main channel must still come first.
    order = np.argsort(live[nearest] != live[:, None], axis=1, kind="stable")
    channels[live] = live[np.take_along_axis(nearest, order, axis=1)]
    distances_um[live] = np.take_along_axis(apart_um, order, axis=1)
    distances_um[:, 0] = 0
    return _make_footprints(channels, distances_um, radius_um)


def _make_footprints(channels: np.ndarray, distances_um: np.ndarray, radius_um: float) -> Footprints:
    radius_um *= 1 + 1e-9  # The slack keeps the contacts that lie exactly on the radius.
    finite_um = np.minimum(distances_um, GROUPS_APART_UM)
    steps = np.exp(-np.diff(finite_um, axis=1, prepend=0) / MAX_DECAY_UM)
    return Footprints(
        np.ascontiguousarray(channels, np.int64),
        falloff=np.exp(-distances_um / _TYPICAL_DECAY_UM).astype(np.float32),
        slowest_steps=(steps * np.isfinite(distances_um)).astype(np.float32),
        num_filtered=np.count_nonzero(distances_um[:, :MAX_FILTER_CHANNELS] <= radius_um, axis=1),
        num_learned=np.count_nonzero(distances_um[:, : _MAX_MEMBERS // 2] <= _TEMPLATE_RADII * radius_um, axis=1),
    )


class Extremes(NamedTuple):
    """Large peaks of either sign in some blocks."""

    blocks: Blocks
    rows: np.ndarray
    columns: np.ndarray

    def across_channels(self, lag: int = 0) -> np.ndarray:
        """Return all channels' values ``lag`` samples after each peak, as if the peak were positive."""
        values, num_channels = self.blocks.values, self.blocks.num_channels
        by_block = values.reshape(-1, num_channels, values.shape[1])
        signs = np.sign(values[self.rows, self.columns])
        return by_block[self.rows // num_channels, :, self.columns + lag] * signs[:, None]


def footprints_from_spikes(extremes: Sequence[Extremes], groups: np.ndarray, timing: Timing) -> Footprints:
    """Link the channels that see the same neuron. Any two are then as far apart as their shortest chain of links.

    One neuron peaks on both at the same sample. Neurons that only fire together, as in a network burst, also peak a
    little earlier or later, when a spike has already crossed zero. That count is what chance explains.
    """
    from scipy.sparse.csgraph import dijkstra

    num_channels, lag = len(groups), 3 * timing.trough_reach // 2
    # These are shaped (main channels, other channels). A ratio is the amplitude on the other over that on the main one.
    counts, chance_counts, ratio_sums = np.zeros((3, num_channels, num_channels), np.float32)
    num_spikes = np.zeros((num_channels, 1), np.float32)
    for some in extremes:
        mains = some.rows % num_channels
        levels = np.maximum(some.blocks.levels.reshape(-1, num_channels)[some.rows // num_channels], 1)
        heights = some.across_channels()
        shifted = np.maximum(some.across_channels(-lag), some.across_channels(lag))
        spikes, others = np.nonzero(heights > np.maximum(shifted, _MIN_LINK_HEIGHT * levels))
        ratios = np.minimum(heights[spikes, others] / heights[spikes, mains[spikes]], 1)
        np.add.at(counts, (mains[spikes], others), 1)
        np.add.at(ratio_sums, (mains[spikes], others), ratios)
        spikes, others = np.nonzero(shifted > np.maximum(heights, _MIN_LINK_HEIGHT * levels))
        np.add.at(chance_counts, (mains[spikes], others), 1 / 2)
        np.add.at(num_spikes, mains, 1)

    is_link = (counts >= _MIN_LINK_SPIKES + _MIN_LINK_RATIO * chance_counts) & (groups[:, None] == groups)
    # The mean is over all spikes of the main channel, so that a few coincidences in shared noise make a weak link.
    mean_ratios = (ratio_sums / np.maximum(num_spikes, 1))[is_link]
    links_um = np.zeros(is_link.shape)
    links_um[is_link] = np.minimum(-_TYPICAL_DECAY_UM * np.log(np.minimum(mean_ratios, 0.99)), 3 * AUTO_RADIUS_UM)
    # Channels beyond a template's reach are infinitely far apart.
    distances_um = dijkstra(links_um, directed=False, limit=_TEMPLATE_RADII * AUTO_RADIUS_UM)
    channels = np.argsort(distances_um, axis=1, kind="stable")[:, :_MAX_MEMBERS]
    footprints = _make_footprints(channels, np.take_along_axis(distances_um, channels, axis=1), AUTO_RADIUS_UM)
    # A mean says little about any one neuron, which may skip a near member and be large on the next.
    return footprints._replace(slowest_steps=footprints.slowest_steps**0.25)


def measure_inverted_copies(extremes: Sequence[Extremes], footprints: Footprints) -> float:
    """Return the largest share of a spike that an average reference puts, inverted, on the channels that lack it."""
    shares = [np.zeros(0)]
    for some in extremes:
        heights = some.across_channels()
        mains = some.rows % some.blocks.num_channels
        farthest = np.take_along_axis(heights, footprints.channels[mains, footprints.channels.shape[1] // 2 :], axis=1)
        shares.append(-farthest.mean(axis=1) / heights[np.arange(len(mains)), mains])
    all_shares = np.concatenate(shares)
    # Neurons differ in how many channels they reach, and so in the size of their copies.
    return max(3 * float(np.median(all_shares)), 0.0) if len(all_shares) else 0.0
