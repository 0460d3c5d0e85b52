"""Which channels are near each other."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording


class Neighbours(NamedTuple):
    """The neighbours of channel ``c``, itself included, are ``channels[starts[c] : starts[c + 1]]``."""

    starts: np.ndarray
    channels: np.ndarray

    def of(self, channel: int) -> np.ndarray:
        return self.channels[self.starts[channel] : self.starts[channel + 1]]


def no_neighbours(num_channels: int) -> Neighbours:
    return Neighbours(np.arange(num_channels + 1, dtype=np.int64), np.arange(num_channels, dtype=np.int64))


def get_locations_um(recording: BaseRecording) -> np.ndarray:
    """Return each channel's place, shaped (channels, axes), for measuring distances."""
    if not recording.has_channel_location():
        raise ValueError(
            "radius_um needs the channels' locations. Attach a probe with recording.set_probe(probe), "
            "or pass radius_um=None to treat every channel on its own."
        )
    locations = recording.get_channel_locations(axes="xyz" if recording.has_3d_probe() else "xy")
    if not np.isfinite(locations).all():
        raise ValueError("radius_um needs a location for every channel. Attach a probe that covers them all.")
    return locations


def find_neighbours(locations_um: np.ndarray, radius_um: float) -> Neighbours:
    from scipy.spatial import KDTree

    # The slack keeps contacts that lie exactly on the radius.
    lists = KDTree(locations_um).query_ball_point(locations_um, radius_um * (1 + 1e-9), return_sorted=True)
    starts = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    return Neighbours(starts, np.concatenate(lists).astype(np.int64))
