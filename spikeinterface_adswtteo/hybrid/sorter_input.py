"""Giving a recording to SpikeInterface's sorters in the form that all of them handle correctly."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, concatenate_recordings

from .._core.wording import SignalWarning, option
from .._signal.neighbours import TETRODE_UM, get_groups, known_locations_um
from .._signal.sampling import segment_lengths
from .._sortings import make_sorting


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


def sort_by_group(
    recording: BaseRecording, channel_ids: Sequence[Any], sorter_name: str, params: dict[str, Any], folder: Path
) -> BaseSorting:
    """Sort each tetrode or shank that contains one of ``channel_ids``, and return all their units as one Sorting.

    The groups are sorted one by one because their coordinates often coincide, and because some sorters mix up the
    units of distant channels. The other groups hold no added unit, so sorting them would only cost time.
    """
    from spikeinterface.sorters import run_sorter

    groups = get_groups(recording)
    sample_indices, unit_indices, num_units, run_time_s = [], [], 0, 0.0
    for group in np.unique(groups[recording.ids_to_indices(channel_ids)]):
        part = _prepare(recording.select_channels(recording.channel_ids[groups == group]))
        sorting = run_sorter(sorter_name, part, folder=folder / f"group{group}", **params)
        spikes = sorting.to_spike_vector()
        sample_indices.append(spikes["sample_index"])
        unit_indices.append(num_units + spikes["unit_index"])
        num_units += len(sorting.unit_ids)
        run_time_s += sorting.sorting_info["log"]["run_time"]

    segment_starts = np.cumsum([0, *segment_lengths(recording)])
    samples, units = np.concatenate(sample_indices), np.concatenate(unit_indices)
    # Template matching can place a spike just outside the recording.
    is_inside = (samples >= 0) & (samples < segment_starts[-1])
    samples, units = samples[is_inside], units[is_inside]
    segments = np.searchsorted(segment_starts, samples, side="right") - 1
    joined = make_sorting(
        samples - segment_starts[segments],
        units,
        segments,
        sampling_frequency=recording.sampling_frequency,
        unit_ids=np.arange(num_units),
        num_segments=recording.get_num_segments(),
    )
    log = {"sorter_version": sorting.sorting_info["log"]["sorter_version"], "run_time": run_time_s}
    joined.set_sorting_info(None, {"sorter_name": sorter_name, "sorter_params": params}, log)
    return joined


def _prepare(recording: BaseRecording) -> BaseRecording:
    """Return the recording with a probe, a signed dtype and one segment."""
    from spikeinterface.preprocessing import unsigned_to_signed

    if not recording.has_probe():
        locations_um = known_locations_um(recording)
        locations_um = TETRODE_UM[: recording.get_num_channels()] if locations_um is None else locations_um[:, :2]
        recording.set_dummy_probe_from_locations(locations_um)
    if recording.get_dtype().kind == "u":  # SpikeInterface's filters refuse unsigned integers.
        recording = unsigned_to_signed(recording)
    # Most sorters refuse several segments, and "simple" puts the spikes of all segments into the first.
    return concatenate_recordings([recording]) if recording.get_num_segments() > 1 else recording
