"""A run's spikes and channels as columns, with each amplitude also in its physical unit."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..._signal.amplitudes import amplitude_scale
from ..._signal.neighbours import get_groups, known_locations_um
from ..._signal.sampling import survey_recording
from ..run import Detection
from .timeline import blocks_of

_TIME_DECIMALS = 7  # a tenth of a sample at 1 MHz


def spike_columns(detection: Detection) -> dict[str, np.ndarray]:
    """One row for each spike."""
    recording, peaks = detection.recording, detection.peaks
    clock_times = np.empty(len(peaks))
    for index in np.unique(peaks["segment_index"]):
        is_inside = peaks["segment_index"] == index
        clock_times[is_inside] = recording.sample_index_to_time(peaks["sample_index"][is_inside], int(index))
    return {
        **_names(recording, peaks["channel_index"]),
        "segment_index": peaks["segment_index"],
        "sample_index": peaks["sample_index"],
        "time_s": (peaks["sample_index"] / recording.sampling_frequency).round(_TIME_DECIMALS),
        "clock_time_s": clock_times.round(_TIME_DECIMALS),
        **_in_units("amplitude", peaks["amplitude"], recording, peaks["channel_index"]),
        **_groups(recording, peaks["channel_index"]),
    }


def channel_columns(detection: Detection) -> dict[str, np.ndarray]:
    """One row for each channel."""
    recording, peaks, left_out = detection.recording, detection.peaks, detection.left_out
    channels = np.arange(recording.get_num_channels())
    columns = _names(recording, channels)
    if (locations_um := known_locations_um(recording)) is not None:
        columns |= {"x_um": locations_um[:, 0], "y_um": locations_um[:, 1]}

    counts = count_per_channel(peaks, len(channels))
    amplitudes = _median_sizes(peaks, counts)
    noise_levels = (detection.detector or survey_recording(recording)).noise_levels
    # The first bin holds the stretches of channel -1, which stands for all.
    lost = np.bincount(left_out["channel_index"] + 1, left_out["stop"] - left_out["start"], len(channels) + 1)
    return columns | {
        "num_spikes": counts,
        "rate_hz": counts * recording.sampling_frequency / max(recording.get_total_samples(), 1),
        **_in_units("median_amplitude", amplitudes, recording, channels, is_size=True),
        **_in_units("noise_level", noise_levels, recording, channels, is_size=True),
        "snr": (amplitudes / np.where(noise_levels > 0, noise_levels, np.nan)).astype(np.float32),
        "left_out_s": (lost[0] + lost[1:]) / recording.sampling_frequency,
        **_groups(recording, channels),
    }


def left_out_columns(detection: Detection) -> dict[str, np.ndarray]:
    """One row for each stretch that was left out. One on all channels has no ``channel_id``."""
    recording, stretches = detection.recording, detection.left_out
    return {
        "channel_id": np.array([*recording.channel_ids, None], dtype=object)[stretches["channel_index"]],
        "segment_index": stretches["segment_index"],
        **{
            f"{end}_s": (stretches[end] / recording.sampling_frequency).round(_TIME_DECIMALS)
            for end in ("start", "stop")
        },
    }


def count_per_channel(peaks: np.ndarray, num_channels: int) -> np.ndarray:
    counts = np.zeros(num_channels, dtype=np.int64)
    for block in blocks_of(peaks):
        counts += np.bincount(block["channel_index"], minlength=num_channels)
    return counts


def _median_sizes(peaks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Gather the sizes channel by channel, which takes an eighth of the peaks' memory. A sort would take half."""
    sizes, starts = np.empty(len(peaks), dtype=np.float32), np.cumsum(counts) - counts
    filled = starts.copy()
    for block in blocks_of(peaks):
        # NumPy sorts small integers in linear time.
        order = np.argsort(block["channel_index"].astype(np.min_scalar_type(len(counts))), kind="stable")
        added = count_per_channel(block, len(counts))
        targets = np.arange(len(block)) + np.repeat(filled - (np.cumsum(added) - added), added)
        sizes[targets] = np.abs(block["amplitude"][order])
        filled += added
    return np.array([np.median(own) if len(own) else np.nan for own in np.split(sizes, starts[1:])])


def _names(recording: BaseRecording, channels: np.ndarray) -> dict[str, np.ndarray]:
    # As objects, a long name is stored once and not once per spike.
    names = {"channel_id": recording.channel_ids, "channel_name": recording.get_property("channel_name")}
    return {key: np.asarray(values, dtype=object)[channels] for key, values in names.items() if values is not None}


def _groups(recording: BaseRecording, channels: np.ndarray) -> dict[str, np.ndarray]:
    groups = recording.get_channel_groups()
    return {"group": groups[channels]} if groups is not None and get_groups(recording).any() else {}


def _in_units(
    name: str, values: np.ndarray, recording: BaseRecording, channels: np.ndarray, *, is_size: bool = False
) -> dict[str, Any]:
    """The raw values, and a column for each unit, which is empty on channels of another."""
    gains, _, units = amplitude_scale(recording)
    columns = {name: values.astype(np.float32)}
    for unit in np.unique(units[units != ""]):
        unit_gains = np.where(units == unit, np.abs(gains) if is_size else gains, np.nan)
        columns[f"{name}_{unit}"] = (values * unit_gains[channels]).astype(np.float32)
    return columns
