"""Bringing a recording into the form that every sorter handles correctly, here or in a container."""

import math
import warnings
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, BinaryFolderRecording, concatenate_recordings

from .._core.wording import SignalWarning, option
from .._signal.neighbours import TETRODE_UM, get_groups, known_locations_um
from .._signal.noise import survey_recording

# Kilosort 1 to 3 cast the traces to int16, and Kilosort 4 adds 1e-6 to their variances. Both need noise of a few units,
# as in microvolts or in a converter's counts. These limits apply to the usual size of the traces' second difference.
_LOWEST_NOISE, _HIGHEST_NOISE = 3.0, 100.0


def check_geometry(recording: BaseRecording) -> None:
    """Sorters need electrode positions. They can be made up only for single wires and bundles of up to four."""
    if known_locations_um(recording) is not None:
        return
    group_sizes = np.bincount(get_groups(recording))
    if group_sizes.max() > len(TETRODE_UM):
        raise ValueError(
            f"The sorters need the electrode positions, and the recording has none. Give a probe file with "
            f"{option('probe')}, or {option('probe', 'tetrodes')} if every four channels form a tetrode."
        )
    if len(group_sizes) == 1 and group_sizes[0] > 1:
        warnings.warn(
            f"The recording has no electrode positions, so its {group_sizes[0]} channels are taken to be wires of one "
            f"tetrode. If they are not, give their positions with {option('probe')}.",
            SignalWarning,
            stacklevel=2,
        )


def split_into_groups(recording: BaseRecording) -> list[BaseRecording]:
    """Return each tetrode or shank with a probe in micrometres, which the sorters assume whatever a probe's unit.

    Groups are sorted one by one because their coordinates often coincide, and because some sorters mix up the units of
    distant channels.
    """
    groups, locations_um = get_groups(recording), known_locations_um(recording)
    has_usable_probe = recording.has_probe() and all(probe.si_units == "um" for probe in recording.get_probes())
    if has_usable_probe and not groups.any():
        return [recording]
    parts = []
    for group in np.unique(groups):
        part = recording.select_channels(recording.channel_ids[groups == group])
        if locations_um is None:
            part.set_dummy_probe_from_locations(TETRODE_UM[: part.get_num_channels()])
        elif not has_usable_probe:
            part.set_dummy_probe_from_locations(locations_um[groups == group, :2])
        parts.append(part)
    return parts


def as_plain_binary(recording: BaseRecording, folder: Path, *, is_inverted: bool) -> BaseRecording:
    """Return one segment of int16 or float32 in a binary folder. It is written to ``folder`` unless it exists already.

    Such a folder loads without this package and without the readers of the original files, as a container requires.
    """
    recording = _in_usual_units(recording, is_inverted)
    if recording.get_num_segments() > 1:
        # Most sorters refuse several segments, and "simple" puts the spikes of all segments into the first.
        recording = concatenate_recordings([recording])
    if isinstance(recording, BinaryFolderRecording):
        return recording
    return recording.save(folder=folder, verbose=False)


def _in_usual_units(recording: BaseRecording, is_inverted: bool) -> BaseRecording:
    """Return a converter's counts as int16, and other traces as float32 in microvolts, or a power of ten of them."""
    from spikeinterface.preprocessing import astype, clip, scale

    dtype = recording.get_dtype()
    if dtype == np.int16 and not is_inverted:
        return recording
    survey = survey_recording(recording)
    is_counts = dtype.kind in "iu" and dtype.itemsize <= 2
    gains_to_uV = recording.get_channel_gains()
    has_gains = gains_to_uV is not None and bool(np.all(np.abs(gains_to_uV) > 0))
    factors = np.ones(recording.get_num_channels())
    if not is_counts:
        if has_gains:
            factors = np.abs(gains_to_uV)  # A negative gain would change the sign of the added spikes.
        noise = np.median((factors * survey.second_differences)[survey.noise_levels > 0])
        if noise > 0 and not _LOWEST_NOISE <= noise <= _HIGHEST_NOISE:
            factors = factors * 10.0 ** math.ceil(math.log10(_LOWEST_NOISE / noise))
    if is_inverted:
        factors = -factors
    # Kilosort 1 to 3 would wrap an offset of 32768 round, and SpikeInterface's filters refuse unsigned integers.
    offsets = np.round(survey.offsets) if is_counts else survey.offsets
    if dtype == np.float32 and np.all(factors == 1) and not offsets.any():
        return recording

    converted = scale(recording, gain=factors, offset=-factors * offsets, dtype="float32")
    if is_counts:
        converted = astype(clip(converted, a_min=-(2**15), a_max=2**15 - 1), "int16")
    if has_gains:
        converted.set_channel_gains(np.abs(gains_to_uV / factors))
        converted.set_channel_offsets(0.0)
    return converted
