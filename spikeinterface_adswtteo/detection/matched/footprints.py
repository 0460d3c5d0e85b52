"""The channels on which a spike may show, around each main channel."""

from typing import NamedTuple

import numpy as np

from ..._signal.neighbours import GROUPS_APART_UM

FILTER_CHANNELS = 16  # at most, so that a filter is four vectors
_TEMPLATE_RADII = 4.0  # at 200 um even the largest spikes are back in the noise
_MAX_CHANNELS = 128
_FEW_CHANNELS = 32  # up to here, a common reference puts a spike's inverted copy above the noise on every channel
_OVERLAP_DECAY_UM = 80.0  # slower than any spike falls off


class Footprints(NamedTuple):
    """The live channels around each one, nearest first, and itself first of all."""

    channels: np.ndarray  # (channels, most)
    distances_um: np.ndarray  # infinite for those that are listed only for an inverted copy
    nearness: np.ndarray  # how large a spike may be there, over its peak
    sizes: np.ndarray
    filter_sizes: np.ndarray  # how many of them its filters span


def make_footprints(locations_um: np.ndarray | None, radius_um: float, is_live: np.ndarray) -> Footprints:
    """Without locations, no channel is near another."""
    live, radius_um = np.flatnonzero(is_live), radius_um * (1 + 1e-9)
    members, distances = [], []
    for channel in range(len(is_live)):
        others = live[live != channel] if is_live[channel] else live[:0]
        away = np.full(len(others), np.inf)
        if locations_um is not None:
            away = np.linalg.norm(locations_um[others] - locations_um[channel], axis=1)
            away[away > min(_TEMPLATE_RADII * radius_um, GROUPS_APART_UM / 2)] = np.inf
        listed = np.flatnonzero(np.isfinite(away) | (len(live) <= _FEW_CHANNELS))
        listed = listed[np.argsort(away[listed], kind="stable")[: _MAX_CHANNELS - 1]]
        members.append(np.append(channel, others[listed]))
        distances.append(np.append(0.0, away[listed]))

    sizes = np.array([len(one) for one in members], dtype=np.int64)
    is_listed = np.arange(sizes.max()) < sizes[:, None]
    channels, distances_um = np.zeros(is_listed.shape, np.int64), np.full(is_listed.shape, np.inf)
    channels[is_listed], distances_um[is_listed] = np.concatenate(members), np.concatenate(distances)
    filter_sizes = np.count_nonzero(distances_um[:, :FILTER_CHANNELS] <= radius_um, axis=1)
    return Footprints(channels, distances_um, np.exp(-distances_um / _OVERLAP_DECAY_UM), sizes, filter_sizes)
