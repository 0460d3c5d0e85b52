"""Finding out whether a run counted each spike on several channels.

The test keeps only the largest of the peaks that are simultaneous on nearby channels, and counts what is left. Busy
channels also coincide by chance, so it does the same after shifting every peak by a few milliseconds at random. If
far fewer peaks are left without the shifts than with them, the peaks are copies of each other.
"""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ..._core.units import ms_to_samples
from ..._core.wording import option
from ..._signal.exclusion import keep_largest
from ..._signal.neighbours import GROUPS_APART_UM, find_neighbours, get_groups, has_neighbours, known_locations_um
from ..._signal.sampling import spread_indices
from .timeline import segment_borders

_RADII_UM = (50, 100, 150)  # The first is the usual choice. Few spikes reach beyond the last.
_SAME_SPIKE_MS = 0.5  # This is the default exclude_sweep_ms of the published detector.
_MAX_SHIFT_MS = 10.0  # This is longer than a spike but shorter than a burst, so bursts still coincide by chance.
_MAX_PEAKS_PER_SPIKE = 1.15
_ASSUMED_PITCH_UM = 10  # This is the distance from one channel to the next along a Neuropixels shank.
_MIN_PEAKS, _BLOCK_PEAKS, _MAX_BLOCKS = 20, 5000, 10


class Overcount(NamedTuple):
    """Detecting with ``radius_um`` would leave about ``num_spikes`` peaks."""

    num_spikes: int
    radius_um: int


def describe_overcount(
    recording: BaseRecording,
    peaks: np.ndarray,
    noise_levels: np.ndarray,
    radius_um: object = "auto",
    *,
    is_sample: bool = False,
) -> str | None:
    """Return a message for the user if there are clearly more peaks than spikes.

    ``radius_um`` is that of the run. ``is_sample`` says that the peaks are not those of the whole run.
    """
    if (overcount := find_overcount(recording, peaks, noise_levels)) is None:
        return None
    remedy = f"set {option('radius_um', overcount.radius_um)}"
    if not has_neighbours(recording):
        probe = "read_recording's probe=" if option("probe") == "probe" else option("probe")
        positions = f'give the electrode positions with {probe} (a probe file, or "tetrodes")'
        # An automatic radius takes effect as soon as the positions are known.
        remedy = positions if radius_um == "auto" else f"{positions} and {remedy}"
    scope = "in a sample, " if is_sample else ""
    return (
        f"Many spikes were counted on several channels: {scope}{len(peaks):,} peaks are about "
        f"{float(f'{overcount.num_spikes:.2g}'):,.0f} spikes. To count each spike once, {remedy}."
    )


def find_overcount(recording: BaseRecording, peaks: np.ndarray, noise_levels: np.ndarray) -> Overcount | None:
    """Apply the test to a few blocks of consecutive peaks. ``peaks`` must be in time order."""
    if len(peaks) < _MIN_PEAKS:
        return None
    starts = _BLOCK_PEAKS * spread_indices(-(-len(peaks) // _BLOCK_PEAKS), _MAX_BLOCKS)
    sample = np.concatenate([peaks[start : start + _BLOCK_PEAKS] for start in starts])
    times = segment_borders(recording)[sample["segment_index"]] + sample["sample_index"]
    channels = sample["channel_index"]
    sizes = np.abs(sample["amplitude"]) / np.where(noise_levels > 0, noise_levels, np.inf)[channels]
    sweep, max_shift = (ms_to_samples(ms, recording.sampling_frequency) for ms in (_SAME_SPIKE_MS, _MAX_SHIFT_MS))
    shifted_times = times + np.random.default_rng(0).integers(-max_shift, max_shift + 1, len(times))

    known_um = known_locations_um(recording)
    locations_um = _assumed_locations_um(recording) if known_um is None else known_um

    def share_left(times: np.ndarray, radius_um: int) -> float:
        order, neighbours = np.argsort(times, kind="stable"), find_neighbours(locations_um, radius_um)
        return float(keep_largest(times[order], channels[order], sizes[order], neighbours, sweep).mean())

    shares = np.array([share_left(times, radius_um) for radius_um in _RADII_UM])
    peaks_per_spike = np.array([share_left(shifted_times, radius_um) for radius_um in _RADII_UM]) / shares
    if peaks_per_spike.max() <= _MAX_PEAKS_PER_SPIKE:
        return None
    # Advise the smallest radius that removes nearly all copies, because a larger one also removes distinct spikes.
    best = int(np.argmax(peaks_per_spike.max() / peaks_per_spike <= _MAX_PEAKS_PER_SPIKE))
    return Overcount(round(len(peaks) * shares[best]), _RADII_UM[0 if known_um is None else best])


def _assumed_locations_um(recording: BaseRecording) -> np.ndarray:
    """Place the channels on a line, since they are often stored in the order of their contacts. Groups stay apart."""
    along_um = _ASSUMED_PITCH_UM * np.arange(recording.get_num_channels())
    return np.column_stack([along_um, GROUPS_APART_UM * get_groups(recording)])
