"""The parameters and results that both detectors share: signs, durations, and the peaks of a chunk."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import check_choice, check_number

MAX_DURATION_MS = 1000.0
ALL_CHANNELS = -1
LEFT_OUT_DTYPE = np.dtype([(name, "int64") for name in ("segment_index", "start", "stop", "channel_index")])
NOTHING_LEFT_OUT = np.zeros(0, LEFT_OUT_DTYPE)


class ChunkPeaks(NamedTuple):
    """A chunk's peaks in time order, as columns named like SpikeInterface's fields."""

    columns: dict[str, np.ndarray]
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
