"""Finding which channels are near each other, and keeping only the largest of peaks that are near each other."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.compiling import kernel
from .._core.wording import option

UM_PER_UNIT = {"um": 1.0, "mm": 1e3, "m": 1e6}
AUTO_RADIUS_UM = 50.0  # Most spikes have under a quarter of their amplitude this far from their main channel.
GROUPS_APART_UM = 1e9  # Different groups are placed this far apart, which is further than any radius.
TETRODE_UM = 20.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


class Neighbours(NamedTuple):
    """The neighbours of channel ``c``, itself included, are ``channels[starts[c] : starts[c + 1]]``."""

    starts: np.ndarray
    channels: np.ndarray

    def of(self, channel: int) -> np.ndarray:
        return self.channels[self.starts[channel] : self.starts[channel + 1]]


def no_neighbours(num_channels: int) -> Neighbours:
    return Neighbours(np.arange(num_channels + 1, dtype=np.int64), np.arange(num_channels, dtype=np.int64))


def has_neighbours(recording: BaseRecording) -> bool:
    """Whether `get_locations_um` can tell which channels are near each other."""
    if recording.has_channel_location():
        return True
    # Groups of up to four channels are tetrodes. A larger group may be a shank or a well, and a single group is only
    # the default of readers that know nothing about the electrodes, unless `split_by` took it from several.
    sizes = np.bincount(get_groups(recording))
    is_meant = len(sizes) > 1 or recording.get_annotation("split_by_property") == "group"
    return is_meant and 1 < sizes.max() <= len(TETRODE_UM)


def known_locations_um(recording: BaseRecording) -> np.ndarray | None:
    """Return the locations that the recording itself has, or None if it has none that can be used."""
    try:
        return get_locations_um(recording) if recording.has_channel_location() else None
    except ValueError:
        return None


def get_locations_um(recording: BaseRecording) -> np.ndarray:
    """Return each channel's location, shaped (channels, axes), for measuring distances.

    Tetrodes, shanks and probes often have shared or nominal coordinates, so a last axis sets their groups far apart.
    Groups of up to four channels with no locations are laid out as tetrodes.
    """
    if not has_neighbours(recording):
        raise ValueError(
            f"{option('radius_um')} needs the channels' locations. Attach a probe, with {option('probe')} when the "
            f"file is opened or with recording.set_probe, or leave {option('radius_um')} out."
        )
    groups = get_groups(recording)
    if not recording.has_channel_location():
        wires = [np.count_nonzero(groups[:channel] == group) for channel, group in enumerate(groups)]
        return np.column_stack([TETRODE_UM[wires], GROUPS_APART_UM * groups])
    locations = recording.get_channel_locations(axes="xyz" if recording.has_3d_probe() else "xy")
    if not np.isfinite(locations).all():
        raise ValueError("radius_um needs a location for every channel. Attach a probe that covers them all.")
    scales = 1.0 if not recording.has_probe() else np.vectorize(UM_PER_UNIT.get)(_contacts(recording)["si_units"])
    return np.column_stack([locations * np.reshape(scales, (-1, 1)), GROUPS_APART_UM * groups])


def get_groups(recording: BaseRecording) -> np.ndarray:
    """Return a number for each channel, the same for those of one group on one probe."""
    labels = [np.zeros(recording.get_num_channels(), dtype=np.int64)]
    if (groups := recording.get_channel_groups()) is not None:
        labels.append(np.unique(groups.astype(str), return_inverse=True)[1].ravel())
    if recording.has_probe():
        labels.append(_contacts(recording)["probe_index"])
    return np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()


def _contacts(recording: BaseRecording) -> np.ndarray:
    """Return the probes' contacts, in the order of the channels."""
    contacts = recording.get_probegroup().to_numpy(complete=True)
    return contacts[np.argsort(contacts["device_channel_indices"], kind="stable")]


def find_neighbours(locations_um: np.ndarray, radius_um: float) -> Neighbours:
    from scipy.spatial import KDTree

    # The slack keeps contacts that lie exactly on the radius.
    reach_um = min(radius_um * (1 + 1e-9), GROUPS_APART_UM / 2)
    lists = KDTree(locations_um).query_ball_point(locations_um, reach_um, return_sorted=True)
    starts = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    return Neighbours(starts, np.concatenate(lists).astype(np.int64))


def keep_largest(
    rows: np.ndarray, channels: np.ndarray, sizes: np.ndarray, neighbours: Neighbours, sweep: int
) -> np.ndarray:
    """Return a mask of the peaks, given in time order, that have no larger one nearby. Of two equals, the later stays.

    Nearby means less than ``sweep`` samples on the same channel, and at most ``sweep`` on a neighbour. A suppressed
    peak still suppresses others, so that no decision depends on peaks further away.
    """
    return find_larger(rows, channels, sizes, neighbours, sweep) < 0


def find_larger(
    rows: np.ndarray, channels: np.ndarray, sizes: np.ndarray, neighbours: Neighbours, sweep: int
) -> np.ndarray:
    """Return the index of the largest peak nearby that suppresses each peak in `keep_largest`, or -1."""
    rows, channels, sizes = map(np.ascontiguousarray, (rows, channels, sizes))
    return _compare_pairs(rows, channels, sizes, neighbours, sweep)


@kernel
def _compare_pairs(
    rows: np.ndarray, channels: np.ndarray, sizes: np.ndarray, neighbours: Neighbours, sweep: int
) -> np.ndarray:
    larger, previous = np.full(len(rows), -1), np.full(len(rows), -1)
    latest = np.full(len(neighbours.starts) - 1, -1)
    # Each channel's peaks are chained backwards, so the work does not grow with the width of the probe.
    for peak in range(len(rows)):
        channel = channels[peak]
        for place in range(neighbours.starts[channel], neighbours.starts[channel + 1]):
            neighbour = neighbours.channels[place]
            earliest_row = rows[peak] - sweep + (neighbour == channel)
            other = latest[neighbour]
            while other >= 0 and rows[other] >= earliest_row:
                winner, loser = (other, peak) if sizes[other] > sizes[peak] else (peak, other)
                if larger[loser] < 0 or sizes[winner] > sizes[larger[loser]]:
                    larger[loser] = winner
                other = previous[other]
        previous[peak] = latest[channel]
        latest[channel] = peak
    return larger
