"""The parameters and results that both detectors share: signs, durations, peaks, and the stretches left out."""

import math
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.checks import check_choice, check_number
from .._core.wording import list_ids, option
from .._signal.stimuli import ALL_CHANNELS, LEFT_OUT_DTYPE, NOTHING_LEFT_OUT

MAX_DURATION_MS = 1000.0
PEAK_FIELDS = [("sample_index", "int64"), ("channel_index", "int64"), ("amplitude", "float64")]


class ChunkPeaks(NamedTuple):
    """What a detector found in a chunk."""

    peaks: np.ndarray  # They are in time order, and have at least `PEAK_FIELDS` and the detector's `feature_fields`.
    is_not_finite: np.ndarray  # (channels,)
    left_out: np.ndarray = NOTHING_LEFT_OUT  # Its samples count from the segment's start.


def matlab_samples(duration_ms: float, sampling_frequency: float) -> int:
    """Convert to samples with the MATLAB code's rounding and order of operations: 0.6 ms at 12.5 kHz is 7."""
    return math.floor(duration_ms * 1e-3 * sampling_frequency + 0.5)


def check_duration(name: str, duration_ms: Any, sampling_frequency: float, min_samples: int = 0) -> int:
    """Return a duration in samples."""
    samples = matlab_samples(check_number(name, duration_ms, at_least=0, at_most=MAX_DURATION_MS), sampling_frequency)
    if samples < min_samples:
        raise ValueError(
            f"{name}={duration_ms} is {samples} samples at {sampling_frequency:g} Hz, and at least {min_samples} are "
            f"needed. Raise {name}, or check that the sampling frequency is in Hz and that of a wide-band stream."
        )
    return samples


def check_signs(peak_sign: str) -> tuple[int, ...]:
    """Return the signs of the peaks to look for."""
    signs = {"neg": (-1,), "pos": (1,), "both": (-1, 1)}
    return signs[check_choice("peak_sign", peak_sign, signs)]


def list_left_out(is_left_out: np.ndarray, edges: np.ndarray, is_live: np.ndarray) -> np.ndarray:
    """Turn a mask of (channels, windows), whose windows lie between the samples ``edges``, into stretches."""
    is_on_all = is_left_out[is_live].all(axis=0)
    changes = np.diff(np.vstack([is_on_all, is_left_out & ~is_on_all]), axis=1, prepend=False, append=False)
    rows, windows = np.nonzero(changes)
    stretches = np.zeros(len(rows) // 2, LEFT_OUT_DTYPE)
    stretches["start"], stretches["stop"] = edges[windows[::2]], edges[windows[1::2]]
    stretches["channel_index"] = np.where(rows[::2] == 0, ALL_CHANNELS, rows[::2] - 1)
    return stretches[stretches["start"] < stretches["stop"]]


def describe_left_out(stretches: np.ndarray, recording: BaseRecording, limit: int = 5) -> str:
    """Name the first stretches, in the recording's times."""
    names = []
    for segment_index, start, stop, channel in stretches[:limit].tolist():
        start_s = float(recording.sample_index_to_time(start, segment_index=segment_index))
        name = f"{start_s:.3f} to {start_s + (stop - start) / recording.sampling_frequency:.3f} s"
        name += f" of segment {segment_index}" if recording.get_num_segments() > 1 else ""
        names.append(name if channel == ALL_CHANNELS else f"{name} on channel {recording.channel_ids[channel]}")
    listed = list_ids([*names, *range(len(stretches) - len(names))], limit)
    return (
        f"No peaks are given inside saturation, stimulus pulses and other artefacts. Left out: {listed}. If these are "
        f"stimuli, {option('stimulus_times')} keeps more of the responses."
    )
