"""The channels on which a spike may appear, for each main channel."""

from typing import NamedTuple

import numpy as np

from ..._signal.neighbours import GROUPS_APART_UM

MAX_FILTER_CHANNELS = 16  # The weights of a filter then fill four vectors.
# A generic template falls off as exp(-distance / decay), and the fit chooses the decay. The last one is not fitted.
DECAYS_UM = 35.0 * 2.0 ** np.arange(-1, 5)
TYPICAL_DECAY = 1  # This is the index of 35 um, the average of measured waveforms.
_MAX_CHANNELS = 256  # They cover 200 um of the densest probes.
_MIN_REACH_RADII, _MAX_REACH_RADII = 3.0, 20.0  # A template reaches this far, in multiples of radius_um.
_REACH_DECAYS = 5.0  # Between those limits it reaches this many decay lengths, where under 1% of the spike is left.
_FEW_CHANNELS = 32  # With this few channels, a common reference puts a visible inverted copy of a spike on all of them.


class Footprints(NamedTuple):
    """The live channels around each main channel, nearest first. They are its *members*, and it is the first."""

    channels: np.ndarray  # (channels, members)
    falloff: np.ndarray  # (channels, decays, members). It is exp(-distance / decay), and 0 beyond the largest reach.
    num_reached: np.ndarray  # (channels, decays). A spike with that decay reaches this many members.
    num_filtered: np.ndarray  # (channels,). This many members lie within radius_um, and the filters span them.
    min_learned: int  # A template is learned on at least this many members, so that it includes inverted copies.


def make_footprints(locations_um: np.ndarray | None, radius_um: float, is_live: np.ndarray) -> Footprints:
    """List each channel's neighbours. Without locations, no channel is near any other."""
    from scipy.spatial import KDTree

    live, radius_um = np.flatnonzero(is_live), radius_um * (1 + 1e-9)
    num_members = int(np.clip(len(live), 1, _MAX_CHANNELS))
    channels = np.repeat(np.arange(len(is_live))[:, None], num_members, axis=1)
    distances_um = np.full(channels.shape, np.inf)
    if len(live):
        places_um = GROUPS_APART_UM * live[:, None] if locations_um is None else locations_um[live]
        apart_um, nearest = KDTree(places_um).query(places_um, np.arange(1, num_members + 1))
        apart_um[apart_um > min(_MAX_REACH_RADII * radius_um, GROUPS_APART_UM / 2)] = np.inf
        # Two channels may have the same location, and the main channel must still come first.
        order = np.argsort(live[nearest] != live[:, None], axis=1, kind="stable")
        channels[live] = live[np.take_along_axis(nearest, order, axis=1)]
        distances_um[live] = np.take_along_axis(apart_um, order, axis=1)
    distances_um[:, 0] = 0
    is_in_reach = np.isfinite(distances_um[:, None]) & (
        distances_um[:, None] <= np.maximum(_REACH_DECAYS * DECAYS_UM, _MIN_REACH_RADII * radius_um)[:, None]
    )
    return Footprints(
        channels,
        falloff=np.exp(-distances_um[:, None].astype(np.float32) / DECAYS_UM[:, None].astype(np.float32)),
        num_reached=np.count_nonzero(is_in_reach, axis=2),
        num_filtered=np.count_nonzero(distances_um[:, :MAX_FILTER_CHANNELS] <= radius_um, axis=1),
        min_learned=num_members if len(live) <= _FEW_CHANNELS else 1,
    )
