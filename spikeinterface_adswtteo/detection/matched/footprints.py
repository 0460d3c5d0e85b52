"""The channels on which a spike may show, around each main channel."""

from typing import NamedTuple

import numpy as np

from ..._signal.neighbours import GROUPS_APART_UM

FILTER_CHANNELS = 16  # at most, so that a filter is four vectors
_TEMPLATE_RADII = 4.0  # at 200 um even the largest spikes are back in the noise
_MAX_CHANNELS = 128  # 100 um of the densest probes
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
    from scipy.spatial import KDTree

    live, radius_um = np.flatnonzero(is_live), radius_um * (1 + 1e-9)
    channels = np.repeat(np.arange(len(is_live))[:, None], max(min(len(live), _MAX_CHANNELS), 1), axis=1)
    distances_um, sizes = np.full(channels.shape, np.inf), np.ones(len(is_live), np.int64)
    if len(live):
        places = GROUPS_APART_UM * live[:, None] if locations_um is None else locations_um[live]
        away, nearest = KDTree(places).query(places, np.arange(1, channels.shape[1] + 1))
        away[away > min(_TEMPLATE_RADII * radius_um, GROUPS_APART_UM / 2)] = np.inf
        order = np.argsort(live[nearest] != live[:, None], axis=1, kind="stable")  # two may share a place
        channels[live, 1:] = live[np.take_along_axis(nearest, order, axis=1)[:, 1:]]
        distances_um[live] = np.take_along_axis(away, order, axis=1)
        sizes[live] = len(live) if len(live) <= _FEW_CHANNELS else np.isfinite(away).sum(axis=1)
    distances_um[:, 0] = 0
    channels, distances_um = channels[:, : sizes.max()].copy(), distances_um[:, : sizes.max()].copy()
    filter_sizes = np.count_nonzero(distances_um[:, :FILTER_CHANNELS] <= radius_um, axis=1)
    return Footprints(channels, distances_um, np.exp(-distances_um / _OVERLAP_DECAY_UM), sizes, filter_sizes)
