"""The tables of a detection run, as dicts of columns, and its MATLAB file. Amplitudes are in raw and physical units."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording

from .._signal.amplitudes import amplitude_scale
from .._signal.neighbours import get_groups, known_locations_um
from .._signal.noise import survey_recording
from .run import Detection, relative_threshold

_TIME_DECIMALS = 7  # This resolves a tenth of a sample at 1 MHz.
TOTALS_COLUMNS = (
    "num_channels",
    "duration_s",
    "searched_s",
    "num_spikes",
    "rate_hz",
    "noise_level",
    "noise_unit",
    "detect_threshold",
    "left_out_s",
)


def spike_columns(detection: Detection) -> dict[str, np.ndarray]:
    """Return the columns of ``spikes.csv``, which has a row for each spike."""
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
    """Return the columns of ``channels.csv``, which has a row for each channel."""
    recording, peaks = detection.recording, detection.peaks
    channels = np.arange(recording.get_num_channels())
    columns = _names(recording, channels)
    locations_um = known_locations_um(recording)
    if locations_um is not None:
        columns |= {"x_um": locations_um[:, 0], "y_um": locations_um[:, 1]}

    counts = np.bincount(peaks["channel_index"], minlength=len(channels))
    by_channel = pd.Series(np.abs(peaks["amplitude"])).groupby(peaks["channel_index"])
    amplitudes = by_channel.median().reindex(channels).to_numpy()
    noise_levels = (detection.detector or survey_recording(recording)).noise_levels
    num_searched = recording.get_total_samples() - _count_samples(detection.unsearched, len(channels))
    searched_s = np.where(noise_levels > 0, num_searched, 0) / recording.sampling_frequency
    thresholds = getattr(detection.detector, "amplitude_thresholds", None)  # The matched filter has none.
    return columns | {
        "num_spikes": counts,
        "rate_hz": counts / np.where(searched_s > 0, searched_s, np.nan),
        **_in_units("median_amplitude", amplitudes, recording, channels, is_unsigned=True),
        **_in_units("noise_level", noise_levels, recording, channels, is_unsigned=True),
        **({} if thresholds is None else _in_units("threshold", thresholds, recording, channels, is_unsigned=True)),
        "snr": (amplitudes / np.where(noise_levels > 0, noise_levels, np.nan)).astype(np.float32),
        "searched_s": searched_s,
        "left_out_s": _count_samples(detection.left_out, len(channels)) / recording.sampling_frequency,
        **_groups(recording, channels),
    }


def _count_samples(stretches: np.ndarray, num_channels: int) -> np.ndarray:
    """Return the number of each channel's samples in stretches that do not overlap."""
    # Channel -1 stands for all channels, and its samples are counted in the first bin.
    counts = np.bincount(stretches["channel_index"] + 1, stretches["stop"] - stretches["start"], num_channels + 1)
    return counts[0] + counts[1:]


def left_out_columns(detection: Detection) -> dict[str, np.ndarray]:
    """Return the columns of ``left_out.csv``. A stretch that is left out on all channels has no ``channel_id``."""
    recording, stretches = detection.recording, detection.left_out
    return {
        "channel_id": np.array([*recording.channel_ids, None], dtype=object)[stretches["channel_index"]],
        "segment_index": stretches["segment_index"],
        "start_s": (stretches["start"] / recording.sampling_frequency).round(_TIME_DECIMALS),
        "stop_s": (stretches["stop"] / recording.sampling_frequency).round(_TIME_DECIMALS),
    }


def recording_totals(detection: Detection, channels: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the figures by which recordings are compared, given the result of `channel_columns`.

    The rate and the searched time are means over the channels that were searched, and the time left out is one over
    all. The noise level is the median over the channels that are not flat, in the unit that most channels have.
    """
    recording = detection.recording
    unit, gains = common_scale(recording)
    noise_levels = channels["noise_level"] * gains
    noise_levels = noise_levels[noise_levels > 0]
    is_searched = channels["searched_s"] > 0
    totals = (
        recording.get_num_channels(),
        recording.get_total_samples() / recording.sampling_frequency,
        float(channels["searched_s"][is_searched].mean()) if is_searched.any() else 0.0,
        len(detection.peaks),
        float(channels["rate_hz"][is_searched].mean()) if is_searched.any() else None,
        float(np.median(noise_levels)) if len(noise_levels) else None,
        unit or "raw units",
        relative_threshold(detection),
        float(channels["left_out_s"].mean()),
    )
    return dict(zip(TOTALS_COLUMNS, totals, strict=True))


def common_scale(recording: BaseRecording) -> tuple[str, np.ndarray]:
    """Return the unit of most channels, and each channel's factor from raw units to it, or NaN for another unit."""
    gains, _, units = amplitude_scale(recording)
    names, counts = np.unique(units, return_counts=True)
    unit = str(names[counts.argmax()])
    return unit, np.where(units == unit, np.abs(gains), np.nan)


def write_spikes_mat(path: Path, detection: Detection) -> None:
    """Write ``ts``, ``p2pamp``, ``pmin``, ``pW`` and ``E`` as cell arrays shaped (channels, segments).

    ``ts`` counts from 1. A feature that the method does not measure is NaN.
    """
    from scipy.io import savemat

    recording = detection.recording
    peaks = detection.peaks[np.argsort(detection.peaks["channel_index"], kind="stable")]
    gains, _, units = amplitude_scale(recording)
    shape = (recording.get_num_channels(), recording.get_num_segments())
    ends = np.cumsum(np.bincount(peaks["channel_index"] * shape[1] + peaks["segment_index"], minlength=np.prod(shape)))

    def cells(values: np.ndarray) -> np.ndarray:
        # The values are doubles, because MATLAB rounds the result of any arithmetic with an integer.
        parts = np.split(values.astype(np.float64)[:, None], ends[:-1])
        return np.fromiter(parts, dtype=object, count=len(parts)).reshape(shape)

    def scaled(field: str, factors: np.ndarray) -> np.ndarray:
        values = peaks[field] if field in (peaks.dtype.names or ()) else np.nan
        return cells(values * factors[peaks["channel_index"]])

    variables = {
        "ts": cells(peaks["sample_index"] + 1),
        "p2pamp": scaled("peak_to_peak", np.abs(gains)),
        "pmin": scaled("amplitude", gains),
        "pW": scaled("width", np.ones_like(gains)),
        "E": scaled("energy", gains**2),
        "fs": float(recording.sampling_frequency),
        "channel_ids": recording.channel_ids.astype(str).astype(object),
        "units": units.astype(object),
    }
    savemat(path, variables, oned_as="column")


def _names(recording: BaseRecording, channels: np.ndarray) -> dict[str, np.ndarray]:
    # In an object array, a long name is stored once and not once per spike.
    names = {"channel_id": recording.channel_ids, "channel_name": recording.get_property("channel_name")}
    return {key: np.asarray(values, dtype=object)[channels] for key, values in names.items() if values is not None}


def _groups(recording: BaseRecording, channels: np.ndarray) -> dict[str, np.ndarray]:
    groups = recording.get_channel_groups()
    return {"group": groups[channels]} if groups is not None and get_groups(recording).any() else {}


def _in_units(
    name: str, values: np.ndarray, recording: BaseRecording, channels: np.ndarray, *, is_unsigned: bool = False
) -> dict[str, Any]:
    """Return a column of raw values, and one for each physical unit, which is NaN on channels with another unit."""
    gains, _, units = amplitude_scale(recording)
    columns = {name: values.astype(np.float32)}
    for unit in np.unique(units[units != ""]):
        unit_gains = np.where(units == unit, np.abs(gains) if is_unsigned else gains, np.nan)
        columns[f"{name}_{unit}"] = (values * unit_gains[channels]).astype(np.float32)
    return columns
