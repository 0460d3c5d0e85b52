"""Following a unit whose waveform changes in time, as it does when the tissue drifts.

The recording is divided into the unit's *states*: sets of times in which its waveform is nearly constant. Each state
has its own channels and template. A state may recur, and a unit that does not change has only one. The states come
from the unit's own spikes, so they need no probe.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2
from scipy.ndimage import median_filter, uniform_filter1d

from .._signal.sampling import Chunk, ms_to_samples, spread_indices
from .._signal.times import unpack_times
from .locate import Location, Locator
from .traces import Reader, Workers

_WAVEFORM_MS = (0.5, 1.0)  # Before and after the peak.
_MAX_CHANNELS = 24
_MAX_TRACKED_SPIKES = 3000
_NUM_NEIGHBOURS = 14  # A spike's state is judged from this many spikes around it.
_NUM_COMPONENTS = 3
_MIN_SPIKES_PER_STATE, _MAX_STATES = 20, 12
# One more state must reduce the mean squared error of a spike by this share of its energy, and of the noise's variance.
_MIN_GAIN_OF_ENERGY, _MIN_GAIN_OF_NOISE = 0.004, 0.3
_ROTATION_STIFFNESS = 0.01
_FLAT_RANGE = 0.01  # In noise levels. A waveform that varies less lies in a blank or saturated stretch.
_MIN_VISIBLE_SHARE = 0.25  # Of the size of the unit's large spikes.


@dataclass(frozen=True)
class Track:
    """A unit's location over the whole recording, and in each of its states."""

    overall: Location
    states: list[Location]  # The state with the most visible spikes comes first.
    change_times: np.ndarray  # (changes,)
    sequence: np.ndarray  # (changes + 1,): the state before the first change, and after each

    def channels(self) -> np.ndarray:
        """Return every channel on which the unit appears at some time, with repeats."""
        return np.hstack([np.append(one.event_channels, one.template_channels) for one in (self.overall, *self.states)])

    def state_at(self, times: np.ndarray) -> np.ndarray:
        return self.sequence[self.change_times.searchsorted(times)]

    def states_between(self, start_time: int, stop_time: int) -> list[int]:
        first, last = self.change_times.searchsorted([start_time, stop_time])
        return np.unique(self.sequence[first : last + 1]).tolist()

    def duration_of(self, state: int, num_samples: Sequence[int]) -> int:
        """Return the number of samples that the unit spends in a state, given the lengths of the segments."""
        segments, samples = unpack_times(self.change_times)
        starts = np.cumsum([0, *num_samples])
        edges = np.minimum(starts[segments] + samples, starts[segments + 1])
        return max(int(np.diff([0, *edges, starts[-1]])[self.sequence == state].sum()), 1)

    def to_first_state(self, waveforms: np.ndarray, state: int) -> np.ndarray:
        """Map (events, a state's waveform channels, samples) so that the unit looks as it does in the first state."""
        return waveforms if state == 0 else self._maps[state] @ waveforms

    @cached_property
    def _maps(self) -> list[np.ndarray]:
        """For each state, the rotation of the channels that brings its average closest to the first, times a gain.

        A rotation leaves white noise as it is. It is the orthogonal factor of ``first @ other.T`` (Procrustes), in
        which a small multiple of the identity keeps the directions that the averages do not use.
        """
        averages = [state.average[: len(state.waveform_channels)] for state in self.states]
        # Far from the peak the averages hold only noise.
        weights = np.sum(averages[0] ** 2, axis=0) > 0.05 * np.sum(averages[0] ** 2, axis=0).max()
        first, maps = averages[0][:, weights], []
        for state, average in zip(self.states, averages, strict=True):
            other, identity = average[:, weights], self.states[0].waveform_channels[:, None] == state.waveform_channels
            products = first @ other.T
            left, _, right = np.linalg.svd(products + _ROTATION_STIFFNESS * np.linalg.norm(products) * identity, False)
            gain = np.linalg.norm(first) / max(float(np.linalg.norm(other)), 1e-6)
            maps.append((gain * left @ right).astype(np.float32))
        return maps


def track_units(locator: Locator, locations: Sequence[Location], workers: Workers) -> list[Track]:
    """Find the states of each unit in one pass over the recording, and locate the unit in each."""
    tracked = [location.spikes[spread_indices(len(location.spikes), _MAX_TRACKED_SPIKES)] for location in locations]
    footprints = _measure_footprints(locator.reader, locations, tracked, workers)
    tracks = list(map(_make_track, locations, tracked, footprints))
    moving = {index: track for index, track in enumerate(tracks) if len(track.change_times)}
    parts = []
    for track in moving.values():
        spikes, labels = track.overall.spikes, track.state_at(track.overall.spikes)
        parts += [(spikes[labels == state], track.overall.sign) for state in range(track.sequence.max() + 1)]
    located_parts = locator.locate_again(parts, workers)
    for index, track in moving.items():
        states = list(islice(located_parts, track.sequence.max() + 1))
        # The average over all states is blurred, and smaller than the spikes.
        live_times = tracked[index][footprints[index].any(axis=1)]
        snrs = [min(state.snr, np.ptp(state.average[0])) for state in states]  # Saturation adds a constant.
        snr = np.mean(np.take(snrs, track.state_at(live_times)))
        tracks[index] = replace(track, overall=replace(track.overall, snr=float(snr)), states=states)
    return tracks


def _make_track(location: Location, times: np.ndarray, footprints: np.ndarray) -> Track:
    """Return a track with its changes of state. The states themselves have yet to be located."""
    labels, sizes = _find_states(footprints), np.linalg.norm(footprints, axis=1)
    # All states are mapped onto the first, so that must be one in which the unit shows.
    num_visible = np.bincount(labels, weights=sizes >= _MIN_VISIBLE_SHARE * np.quantile(sizes, 0.9))
    labels = np.argsort(np.argsort(-num_visible, kind="stable"))[labels]
    changes = np.flatnonzero(np.diff(labels))
    return Track(location, [location], (times[changes] + times[changes + 1]) // 2, labels[[0, *changes + 1]])


def _measure_footprints(
    reader: Reader, locations: Sequence[Location], trains: Sequence[np.ndarray], workers: Workers
) -> list[np.ndarray]:
    """Return each unit's (spikes, channels): the projections of its waveforms on its main time course."""
    before, after = (ms_to_samples(duration_ms, reader.sampling_frequency) for duration_ms in _WAVEFORM_MS)
    channels = [location.template_channels[:_MAX_CHANNELS] for location in locations]
    reader = reader.select_channels(np.concatenate(channels))
    courses = [np.linalg.svd(unit.average_around_peak(before, after + 1), False)[2][0] for unit in locations]
    units = list(zip(trains, map(reader.rows_of, channels), courses, strict=True))
    by_block = workers.map_blocks(partial(_project_block, reader, units, before), "following the drift", percent=5)
    return [np.concatenate(parts) for parts in zip(*by_block, strict=True)]


def _project_block(
    reader: Reader, units: Sequence[tuple[np.ndarray, ...]], before: int, chunk: Chunk
) -> list[np.ndarray]:
    block = reader.read(chunk, margin=len(units[0][2]))
    footprints = []
    for times, rows, course in units:
        waveforms = block.cut(times[block.slice_of(times)] - before, rows, len(course))
        footprints.append((waveforms @ course) * (np.ptp(waveforms, axis=2) > _FLAT_RANGE))
    return footprints


def _find_states(footprints: np.ndarray) -> np.ndarray:
    """Return the state of each spike. ``footprints`` is (spikes, channels).

    The states are k-means clusters of the running median. The median leaves each spike itself out, so the spike can
    test whether its state predicts it. A change from spike to spike, as within a burst, therefore makes no state.
    """
    best = np.zeros(len(footprints), dtype=np.int64)
    if len(footprints) < 2 * _MIN_SPIKES_PER_STATE:
        return best
    centre = np.median(footprints, axis=0)
    # Overlapping spikes and artefacts give a few large deviations, which are shortened.
    lengths = np.linalg.norm(footprints - centre, axis=1, keepdims=True)
    deviations = (footprints - centre) * np.minimum(np.quantile(lengths, 0.9) / np.maximum(lengths, 1e-9), 1)
    slow = uniform_filter1d(deviations, _NUM_NEIGHBOURS, axis=0)
    features = (footprints - centre) @ np.linalg.eigh(slow.T @ slow)[1][:, ::-1][:, :_NUM_COMPONENTS].astype(float)
    is_neighbour = np.arange(_NUM_NEIGHBOURS + 1) != _NUM_NEIGHBOURS // 2
    medians = median_filter(features, footprint=is_neighbour[:, None], mode="mirror")

    # The noise of a spike is how far it lies from its neighbours.
    squared_noise = np.sum((features - medians) ** 2, axis=1)
    cap = max(9 * np.median(squared_noise), centre @ centre)
    min_gain = max(
        _MIN_GAIN_OF_ENERGY * centre @ centre, _MIN_GAIN_OF_NOISE * np.median(squared_noise) / features.shape[1]
    )

    def error_of(labels: np.ndarray) -> float:
        # A state is predicted by the mean of its medians, in which one overlapping spike has no part.
        means = np.array([medians[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
        return np.minimum(np.sum((features - means[labels]) ** 2, axis=1), cap).mean()

    for num_states in range(2, _MAX_STATES + 1):
        labels = _split_widest(medians, best, num_states)
        if labels is None or error_of(labels) > error_of(best) - min_gain:
            break
        best = labels
    return best


def _split_widest(points: np.ndarray, labels: np.ndarray, num_clusters: int) -> np.ndarray | None:
    """Split the cluster with the most scatter and refine all by k-means. Return None if a cluster gets too small."""
    clusters = [points[labels == label] for label in range(num_clusters - 1)]
    clusters.sort(key=lambda cluster: len(cluster) * cluster.var(axis=0).sum())
    widest = clusters.pop()
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(widest.T)))
    step = np.sqrt(variances[-1].clip(0)) * axes[:, -1]
    middle = widest.mean(axis=0)
    centres = np.array([*(cluster.mean(axis=0) for cluster in clusters), middle + step, middle - step])
    try:
        labels = kmeans2(points, centres, minit="matrix", missing="raise")[1].astype(np.int64)
    except ClusterError:
        return None
    return labels if np.bincount(labels, minlength=num_clusters).min() >= _MIN_SPIKES_PER_STATE else None
