"""Inferring the unit of spike times, and converting them to sample indices."""

from pathlib import Path

import numpy as np

from ..._core.wording import option
from ..errors import ReadError, argument

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600}
TIME_UNITS = ("samples", *PER_SECOND)
# A few true spikes may lie past the end of a recording that was cut.
_MIN_FRACTION_INSIDE = 0.9
_MIN_FRACTION_SPANNED = 0.1


def infer_time_unit(path: Path, times: np.ndarray, sampling_frequency: float, duration_s: float | None) -> str:
    """Return the only unit in which the times fit the recording, or raise."""
    advice = f"Specify {argument('time_unit')} as samples, s or ms."
    extent = f"The times in {path} run from {times.min():.10g} to {times.max():.10g}"
    if duration_s is None:
        if times.dtype.kind in "iu":
            return "samples"
        raise ReadError(f"{extent}, and the file does not give their unit. {advice}")

    def fits(per_second: float) -> bool:
        return bool(np.mean(times <= duration_s * per_second) >= _MIN_FRACTION_INSIDE)

    if _are_integers(times):
        others = [unit for unit in ("s", "ms") if fits(PER_SECOND[unit]) and PER_SECOND[unit] != sampling_frequency]
        if not others:
            return "samples"
        raise ReadError(f"{extent}, which fits the recording as samples or as {others[0]}. {advice}")
    # Times that would cover only a small part of the recording in milliseconds are more likely seconds with an offset.
    if fits(1.0):
        return "s"
    if fits(1e3) and np.ptp(times) >= _MIN_FRACTION_SPANNED * duration_s * 1e3:
        return "ms"
    raise ReadError(f"{extent}, and the recording lasts {duration_s:.6g} s, so their unit is unclear. {advice}")


def infer_bin_unit(path: Path, num_bins: int, sampling_frequency: float, duration_s: float) -> str:
    """Return the unit in which a train of zeros and ones is as long as the recording, or raise."""
    for unit, per_second in (("samples", sampling_frequency), ("ms", 1e3)):
        if abs(num_bins - duration_s * per_second) <= (1 - _MIN_FRACTION_INSIDE) * num_bins:
            return unit
    raise ReadError(
        f"{path} is a 0/1 train of {num_bins:,} bins. Neither as samples nor as milliseconds does that match the "
        f"recording's {duration_s:.6g} s. Specify the width of a bin with {argument('time_unit')}, or save the spike "
        "times instead."
    )


def to_samples(path: Path, times: np.ndarray, time_unit: str, sampling_frequency: float) -> np.ndarray:
    """Round to the nearest sample."""
    if time_unit == "samples" and not _are_integers(times):
        fraction = times[np.argmax(np.abs(times - np.rint(times)))]
        raise ReadError(
            f"{path} contains {fraction:.10g}, which is not a sample index. Specify {argument('time_unit')} as s or "
            f"ms. If the points separate thousands, pass {option('decimal', ',')} instead."
        )
    samples = np.asarray(times, np.float64) * (
        1 if time_unit == "samples" else sampling_frequency / PER_SECOND[time_unit]
    )
    if max(-samples.min(initial=0), samples.max(initial=0)) >= 2**53:
        raise ReadError(
            f"{path} contains a time of {np.abs(times).max():g} {time_unit}, which is too large for any recording."
        )
    return np.rint(samples, out=samples).astype(np.int64)


def _are_integers(times: np.ndarray) -> bool:
    rounded = np.rint(times)
    return np.array_equal(times, rounded) or bool(np.all(np.abs(times - rounded) < 1e-3))
