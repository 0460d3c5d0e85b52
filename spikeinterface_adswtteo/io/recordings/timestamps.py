"""The sampling rate of a trace that stores a timestamp for every sample, as an NWB file may."""

from typing import Any

import numpy as np

TIMESTAMPS_PER_CHUNK = 1_000_000
# A shorter gap between two samples is jitter, and a longer one is a pause of the acquisition.
MIN_PAUSE_S = 1e-3


def rate_from_timestamps(timestamps: Any) -> float:
    """Return the number of sampling intervals divided by their total duration, leaving out the pauses.

    A single interval is not accurate enough. If timestamps at 30 kHz are rounded to microseconds, the median interval
    is 33 us, which gives 30,303 Hz. ``timestamps`` is in seconds, and is read a chunk at a time. The result is 0 if
    the timestamps do not advance.
    """
    first = np.asarray(timestamps[:TIMESTAMPS_PER_CHUNK], np.float64)
    if len(first) < 2:
        return 0.0
    stride = int(np.clip(len(first) // 100, 1, 100))  # Measuring over many samples averages out the rounding.
    typical_s = float(np.median(np.diff(first[::stride]))) / stride
    longest_s = typical_s + max(MIN_PAUSE_S, typical_s / 2)

    num_intervals, num_pauses, total_s, rounding_s = 0, 0, 0.0, 0.0
    for start in range(0, len(timestamps) - 1, TIMESTAMPS_PER_CHUNK):
        steps = np.diff(np.asarray(timestamps[start : start + TIMESTAMPS_PER_CHUNK + 1], np.float64))
        intervals = steps[(steps >= 0) & (steps <= longest_s)]
        num_intervals += len(intervals)
        num_pauses += len(steps) - len(intervals)
        total_s += float(intervals.sum())
        rounding_s = max(rounding_s, float(np.ptp(intervals)) if len(intervals) else 0.0)
    if total_s <= 0:
        return 0.0

    # Each stretch between pauses is uncertain by the rounding. The roundest rate within that uncertainty is returned.
    tolerance_s = max((num_pauses + 1) * rounding_s, 1e-12 * total_s)
    rate = num_intervals / total_s
    rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 12))
    return next((value for value in rounded if abs(num_intervals / value - total_s) <= tolerance_s), rate)
