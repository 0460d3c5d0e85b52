"""Whether a run counted one spike on several channels."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ..._core.units import ms_to_samples
from ..._signal.neighbours import GROUPS_APART_UM, get_groups, has_neighbours, known_locations_um

RADII_UM = (50, 75, 100, 150, 200, 300)  # from the usual choice to further than a spike reaches
_SAME_SPIKE_MS = 0.5  # the default exclude_sweep_ms of the published detector
_CHANCE_LAG_MS = 3.0  # past one spike's waveform, yet within a burst, whose coincidences are no copies
_MAX_JUDGED, _MAX_PAIRS = 20_000, 20_000_000  # gives shares to 0.4%, in a fraction of a second
_TOLERATED_COPIES = 1.15  # peaks for each spike
_MIN_ALONE_BY_CHANCE = 0.25  # where more peaks have a larger one by chance, nothing can be told
_GUESSED_PITCH_UM = 10  # along a Neuropixels shank, from one channel to the next
_MIN_PEAKS = 20  # fewer show nothing


class Overcount(NamedTuple):
    """``radius_um`` would leave about ``num_spikes`` peaks. It is None where the channels have no locations."""

    num_spikes: int
    radius_um: int | None


def describe_overcount(recording: BaseRecording, peaks: np.ndarray, noise_levels: np.ndarray) -> str | None:
    """Return a sentence for the user, if the peaks are plainly more than the spikes."""
    if (overcount := find_overcount(recording, peaks, noise_levels)) is None:
        return None
    radius_um = overcount.radius_um or RADII_UM[0]
    remedy = f"--radius-um {radius_um}, or the same radius in Python"
    if not has_neighbours(recording):
        remedy = f"a probe (--probe FILE, --probe tetrodes, or set_probe) and, unless the method picks one, {remedy}"
    return (
        f"Spikes are counted on several channels: these {len(peaks):,} peaks are about "
        f"{float(f'{overcount.num_spikes:.2g}'):,.0f} spikes. Count each once: {remedy}."
    )


def find_overcount(recording: BaseRecording, peaks: np.ndarray, noise_levels: np.ndarray) -> Overcount | None:
    """Judge a sample of time-ordered peaks by the others at the same moment, against those a little later."""
    num_channels = recording.get_num_channels()
    if len(peaks) < _MIN_PEAKS or num_channels < 2:
        return None
    num_judged = min(len(peaks), _MAX_JUDGED, _MAX_PAIRS // num_channels)
    judged = np.sort(np.random.default_rng(0).choice(len(peaks), num_judged, replace=False))
    reach, lag = (ms_to_samples(ms, recording.sampling_frequency) for ms in (_SAME_SPIKE_MS, _CHANCE_LAG_MS))
    locations_um = known_locations_um(recording)
    radii_um = RADII_UM if locations_um is not None else (*RADII_UM, GROUPS_APART_UM / 2)
    places = _guess_places(recording) if locations_um is None else locations_um

    windows = [_peaks_near(peaks, judged, shift, reach) for shift in (0, lag)]
    is_alone = [_distances_to_larger(peaks, judged, *one, places, noise_levels)[:, None] > radii_um for one in windows]
    # On a probe too large for one spike to cover, peaks on most channels are an artefact, and no radius mends that.
    is_small = np.linalg.norm(np.ptp(places, axis=0)) <= 2 * RADII_UM[-1]
    is_local = (windows[0][1] - windows[0][0] <= num_channels / 2) | is_small
    if is_local.sum() < _MIN_PEAKS:
        return None

    # For each radius, the share of the peaks that are no copy of a larger one.
    found, by_chance = (alone[is_local].mean(axis=0) for alone in is_alone)
    distinct = np.divide(found, by_chance, out=np.ones(len(found)), where=by_chance > _MIN_ALONE_BY_CHANCE)
    if distinct.min() * _TOLERATED_COPIES > 1:
        return None
    enough = int(np.argmax(distinct <= _TOLERATED_COPIES * distinct.min()))
    radius_um = None if locations_um is None else RADII_UM[enough]
    return Overcount(round(len(peaks) * is_alone[0][:, enough].mean()), radius_um)


def _peaks_near(peaks: np.ndarray, judged: np.ndarray, shift: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the stop index of the peaks within ``reach`` of the moment ``shift`` after each judged one."""
    segments, centres = peaks["segment_index"][judged], peaks["sample_index"][judged] + shift
    ends = np.empty((2, len(judged)), dtype=np.int64)
    for segment in np.unique(segments):
        first, stop = np.searchsorted(peaks["segment_index"], [segment, segment + 1])
        is_inside = segments == segment
        limits = centres[is_inside] + np.array([[1 - reach], [reach]])
        ends[:, is_inside] = first + np.searchsorted(peaks["sample_index"][first:stop], limits)
    return ends[0], ends[1]


def _guess_places(recording: BaseRecording) -> np.ndarray:
    """Channels are often stored in the order of their contacts. Where they are not, the last radius holds a group."""
    return np.column_stack(
        [_GUESSED_PITCH_UM * np.arange(recording.get_num_channels()), GROUPS_APART_UM * get_groups(recording)]
    )


def _distances_to_larger(
    peaks: np.ndarray,
    judged: np.ndarray,
    firsts: np.ndarray,
    stops: np.ndarray,
    places: np.ndarray,
    noise_levels: np.ndarray,
) -> np.ndarray:
    """From each judged peak to the nearest of ``peaks[first:stop]`` that is larger and on another channel."""
    channels, amplitudes = peaks["channel_index"], peaks["amplitude"]
    scales = 1 / np.where(noise_levels > 0, noise_levels, np.inf)
    own_channels = channels[judged]
    own_sizes = np.abs(amplitudes[judged]) * scales[own_channels]
    distances = np.full(len(judged), np.inf)
    active, step = np.arange(len(judged)), 0
    while len(active := active[firsts[active] + step < stops[active]]):
        others = firsts[active] + step
        other_channels = channels[others]
        excess = np.abs(amplitudes[others]) * scales[other_channels] - own_sizes[active]
        is_larger = ((excess > 0) | ((excess == 0) & (others < judged[active]))) & (
            other_channels != own_channels[active]
        )
        beaten = active[is_larger]
        apart = np.linalg.norm(places[other_channels[is_larger]] - places[own_channels[beaten]], axis=1)
        distances[beaten] = np.minimum(distances[beaten], apart)
        step += 1
    return distances
