"""From times in a stated or evident unit to sample indices."""

from pathlib import Path

import numpy as np

from ..errors import ReadError

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
TIME_UNITS = ("samples", *PER_SECOND)
# A few true spikes may lie past the end of a recording that was cut.
_SHARE_INSIDE = 0.9
_SHARE_SPANNED = 0.1
_ADVICE = "State time_unit= as samples, s or ms."


def evident_time_unit(path: Path, times: np.ndarray, sampling_frequency: float, duration_s: float | None) -> str:
    """Return the only unit in which unlabelled times make sense, or raise."""
    extent = f"The times in {path} run from {times.min():.10g} to {times.max():.10g}"
    if duration_s is None:
        if times.dtype.kind in "iu":
            return "samples"
        raise ReadError(f"{extent}, and nothing says in which unit. {_ADVICE}")

    def fits(per_second: float) -> bool:
        return bool(np.mean(times <= duration_s * per_second) >= _SHARE_INSIDE)

    if _are_whole(times):
        others = [unit for unit in ("s", "ms") if fits(PER_SECOND[unit]) and PER_SECOND[unit] != sampling_frequency]
        if not others:
            return "samples"
        raise ReadError(f"{extent}, which fits the recording as samples or as {others[0]}. {_ADVICE}")
    # Times that crowd into a corner of the recording are more likely seconds on another clock than milliseconds.
    if fits(1.0):
        return "s"
    if fits(1e3) and np.ptp(times) >= _SHARE_SPANNED * duration_s * 1e3:
        return "ms"
    raise ReadError(f"{extent}, and the recording lasts {duration_s:.6g} s, so their unit is in doubt. {_ADVICE}")


def evident_bin_unit(path: Path, num_bins: int, sampling_frequency: float, duration_s: float) -> str:
    """Return the unit in which a train of zeros and ones is as long as the recording, or raise."""
    for unit, per_second in (("samples", sampling_frequency), ("ms", 1e3)):
        if abs(num_bins - duration_s * per_second) <= (1 - _SHARE_INSIDE) * num_bins:
            return unit
    raise ReadError(
        f"{path} is a 0/1 train of {num_bins:,} bins, which does not last the recording's {duration_s:.6g} s as "
        "samples or as milliseconds. State time_unit= as the width of a bin, or save the times of the spikes."
    )


def to_samples(path: Path, times: np.ndarray, time_unit: str, sampling_frequency: float) -> np.ndarray:
    """Round to the nearest sample."""
    if time_unit == "samples" and not _are_whole(times):
        fraction = times[np.argmax(np.abs(times - np.rint(times)))]
        raise ReadError(f"{path} holds {fraction:.10g}, which is not a sample index. State time_unit= as s or ms.")
    samples = np.asarray(times, np.float64) * (
        1 if time_unit == "samples" else sampling_frequency / PER_SECOND[time_unit]
    )
    if max(-samples.min(initial=0), samples.max(initial=0)) >= 2**53:
        raise ReadError(f"{path} holds a time of {np.abs(times).max():g} {time_unit}, which no recording reaches.")
    return np.rint(samples, out=samples).astype(np.int64)


def _are_whole(times: np.ndarray) -> bool:
    rounded = np.rint(times)
    return np.array_equal(times, rounded) or bool(np.all(np.abs(times - rounded) < 1e-3))
