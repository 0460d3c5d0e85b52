"""Finding the sampling rate of plain traces, from a named number or from a column of times."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import ReadError
from ...spike_times.columns import time_unit_of, words_of
from ...spike_times.time_units import PER_SECOND

_RATE_NAME = re.compile(
    r"(fs|sf|sr|sara|srate|sfreq|fsamp(le)?|rate|(samp(le|ling)?|acq)(rate|freq(uency)?))(in)?(k?hz)?"
)
_INTERVAL_NAME = re.compile(r"dt|deltat|timestep|interval|samp(le|ling)?(interval|period)")
_TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "tvec"}
_INDEX_WORDS = {"sample", "samples", "index", "frame", "frames"}
# A step without a unit is in the first of s, ms and us that gives this rate or more. Even EEG is sampled this fast.
_SLOWEST_LIKELY_HZ = 100.0
# Two rates are the same if they differ by less than this share. Headers round 30000.3 Hz to 30 kHz.
RATE_TOLERANCE = 1e-3
# Rounding moves a time by half of its last digit. The rest is for the error of the fitted line.
_ALLOWED_STEPS = 0.6


class Clock(NamedTuple):
    """What one number, or one column of times, says about the rate."""

    source: str
    rates_hz: tuple[float, ...]  # one for each unit that it may be in, the likeliest first. Empty for a sample count
    guessed_unit: str | None = None
    start_in_samples: float = 0.0
    is_own: bool = False  # whether it plainly belongs to this trace, and not to another in the file


def clock_of_setting(name: str, value: float) -> Clock | None:
    """Understand the likes of ``fs = 30000``, ``Sampling rate (kHz) = 30`` and ``dt = 1e-4``."""
    if not (np.isfinite(value) and value > 0):
        return None
    words = words_of(name.replace("kHz", "khz"))
    source = f"{name} = {value:g}"
    if match := _RATE_NAME.fullmatch("".join(words)):
        factors = {"khz": (1e3,), "hz": (1.0,), None: (1.0, 1e3) if value < _SLOWEST_LIKELY_HZ else (1.0,)}
        return Clock(source, tuple(value * factor for factor in factors[match.groups()[-1]]))
    if not _INTERVAL_NAME.fullmatch("".join(word for word in words if time_unit_of(word) in (None, "samples"))):
        return None
    clock = _clock_of_step(source, value, time_unit_of(words[-1]))
    # wave_clus and its simulated data sets give samplingInterval in milliseconds.
    return clock._replace(guessed_unit=None) if (name, clock.guessed_unit) == ("samplingInterval", "ms") else clock


def is_named_as_time(name: str) -> bool:
    """Tell "Time (ms)" and "t" from channels such as "T7" and "Time-locked average"."""
    words = [word for word in words_of(name) if word != "in" and time_unit_of(word) is None]
    return len(words) == 1 and words[0] in _TIME_WORDS and not re.search(r"\d", name)


def rises(values: np.ndarray) -> bool:
    """Tell times from a trace, and from a trigger that steps up a few times."""
    steps = np.diff(values.astype(np.float64))
    num_rising = int(np.sum(steps > 0))
    # Times of 30 kHz, printed to the millisecond, still rise at every thirtieth row. Those of sweeps or of several
    # units start anew now and then.
    return num_rising >= max(2, len(steps) / 100) and bool(np.all(steps >= 0) or num_rising > 0.95 * len(steps))


def clock_of_times(name: str, rows: np.ndarray, times: np.ndarray) -> Clock | None:
    """Fit a rate to the ``times`` of these ``rows``. Return None if they are not evenly spaced."""
    if len(times) < 2 or not np.isfinite(times).all():
        return None
    elapsed = times.astype(np.float64) - float(times[0])
    step = float(np.polyfit(rows, elapsed, 1)[0])
    # Where times are rounded to more than a step, they repeat, and then jump by their last digit.
    changes = np.where(np.diff(rows) == 1, np.diff(elapsed), np.nan)
    rounding = np.nanmax(changes[1:][changes[:-1] == 0], initial=0.0) if np.mean(changes == 0) > 0.01 else 0.0
    spread = float(np.ptp(elapsed - step * rows))
    if step <= 0 or spread / 2 > _ALLOWED_STEPS * max(step, rounding) or rounding > np.ptp(elapsed) / 10:
        return None

    # Of the rates that fit as well as the best one, the roundest is meant.
    slack = 1.1 * spread + 1e-12 * float(np.abs(times).max())
    rounded = (1 / float(f"{1 / step:.{digits}g}") for digits in range(1, 12))
    step = next((one for one in rounded if np.ptp(elapsed - one * rows) <= slack), step)
    unit = "samples" if set(words_of(name)) & _INDEX_WORDS and step == 1 else time_unit_of(name)
    return _clock_of_step(name, step, unit)._replace(start_in_samples=float(times[0]) / step, is_own=True)


def choose_rate(path: Path, clocks: Sequence[Clock], stated_hz: float | None) -> tuple[float, float]:
    """Return the rate on which ``clocks`` and the user agree, and the time of the first sample in seconds."""
    clocks = [clock for clock in clocks if clock.rates_hz]
    said = "; ".join(f"{clock.rates_hz[0]:g} Hz by {clock.source}" for clock in clocks)
    if stated_hz is not None:
        rate = stated_hz
        if clocks and not any(_allows(clock, rate) for clock in clocks):
            raise ReadError(f"{path} says that it has a rate of {said}, not {rate:g}. Leave out sampling_frequency=.")
    elif not clocks:
        raise ReadError(f"{path} does not store its rate. State sampling_frequency=, in Hz.")
    else:
        agreed = [one for one in clocks[0].rates_hz if all(_allows(clock, one) for clock in clocks)]
        if not agreed:
            raise ReadError(f"{path} gives several rates: {said}. State the right one as sampling_frequency=.")
        rate = agreed[0]
        if all(clock.guessed_unit for clock in clocks):
            warnings.warn(
                f"{path.name} gives no unit for {clocks[0].source}. Taken as {clocks[0].guessed_unit}, it means "
                f"{rate:g} Hz. If that is wrong, state sampling_frequency=.",
                stacklevel=2,
            )
    starts = (clock.start_in_samples for clock in clocks if clock.start_in_samples and _allows(clock, rate))
    return rate, next(starts, 0.0) / rate


def _clock_of_step(source: str, step: float, unit: str | None) -> Clock:
    def rate_in(unit: str) -> float:
        return float(f"{PER_SECOND[unit] / step:.12g}")

    if unit == "samples" or (unit is None and step == 1):
        return Clock(source, ())
    if unit is not None:
        return Clock(source, (rate_in(unit),))
    likely = next((one for one in ("s", "ms", "us") if rate_in(one) >= _SLOWEST_LIKELY_HZ), "ns")
    others = [one for one in ("s", "ms", "us") if one != likely]
    return Clock(source, tuple(map(rate_in, [likely, *others])), None if likely == "s" else likely)


def _allows(clock: Clock, rate_hz: float) -> bool:
    return any(abs(one / rate_hz - 1) < RATE_TOLERANCE for one in clock.rates_hz)
