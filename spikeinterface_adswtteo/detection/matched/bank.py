"""The arrays that scoring runs on."""

from typing import NamedTuple

import numpy as np

from ..._signal.neighbours import Neighbours
from .simd import FEATURE_LANES, MAX_CHANNELS, NUM_FEATURES, STRIP_LANES

MAX_TEMPLATES = 8  # per channel and sign


class Footprints(NamedTuple):
    """The channels that each channel's filters span, and where their features lie.

    Traces are projected in strips of adjacent channel indices, a whole vector at a time. On most probes one or two
    strips hold all of a channel's neighbours.
    """

    sizes: np.ndarray  # (channels,)
    channels: np.ndarray  # (channels, MAX_CHANNELS), the channel itself first
    distances_um: np.ndarray  # (channels, MAX_CHANNELS)
    num_strips: np.ndarray  # (channels,)
    strip_starts: np.ndarray  # (channels, MAX_CHANNELS)
    places: np.ndarray  # (channels, MAX_CHANNELS): of each channel's first feature among the projected strips


class Bank(NamedTuple):
    """Axes of length 2 run over negative and positive spikes."""

    basis: np.ndarray  # (samples, NUM_FEATURES): turns a window of one channel into features
    num_before: int  # samples of the window before the peak
    footprints: Footprints
    num_filters: np.ndarray  # (2, channels)
    weights: np.ndarray  # (2, channels, MAX_TEMPLATES, FEATURE_LANES)
    penalties: np.ndarray  # (2, channels, MAX_TEMPLATES), taken off each filter's score
    # From a spike's features, those of its side lobes and then their amplitude, for lags from -reach to reach.
    lobes: np.ndarray  # (2, lags, NUM_FEATURES + 1, NUM_FEATURES)

    @property
    def reach(self) -> int:
        """How far away a sample can change a score."""
        return self.lobes.shape[1] // 2 + len(self.basis) + 1


def make_footprints(neighbours: Neighbours, locations_um: np.ndarray, is_live: np.ndarray) -> Footprints:
    num_channels = len(is_live)
    shape = (num_channels, MAX_CHANNELS)
    sizes, num_strips = np.zeros((2, num_channels), dtype=np.int64)
    channels, strip_starts, places = np.zeros((3, *shape), dtype=np.int64)
    distances_um = np.zeros(shape)
    for channel in range(num_channels):
        others = neighbours.of(channel)
        others = others[is_live[others] & (others != channel)]
        distances = np.linalg.norm(locations_um[others] - locations_um[channel], axis=1)
        nearest = np.argsort(distances, kind="stable")[: MAX_CHANNELS - 1]
        members = [channel, *others[nearest].tolist()]
        starts: list[int] = []
        for member in sorted(members):
            if not starts or member >= starts[-1] + STRIP_LANES:
                starts.append(member)
            places[channel, members.index(member)] = (
                (len(starts) - 1) * NUM_FEATURES * STRIP_LANES + member - starts[-1]
            )
        sizes[channel], num_strips[channel] = len(members), len(starts)
        channels[channel, : len(members)] = members
        distances_um[channel, 1 : len(members)] = distances[nearest]
        strip_starts[channel, : len(starts)] = starts
    return Footprints(sizes, channels, distances_um, num_strips, strip_starts, places)


def make_empty_bank(basis: np.ndarray, num_before: int, footprints: Footprints, lobe_reach: int) -> Bank:
    shape = (2, len(footprints.sizes), MAX_TEMPLATES)
    return Bank(
        basis,
        num_before,
        footprints,
        num_filters=np.zeros(shape[:2], dtype=np.int64),
        weights=np.zeros((*shape, FEATURE_LANES), dtype=np.float32),
        penalties=np.zeros(shape, dtype=np.float32),
        lobes=np.zeros((2, 2 * lobe_reach + 1, NUM_FEATURES + 1, NUM_FEATURES), dtype=np.float32),
    )
