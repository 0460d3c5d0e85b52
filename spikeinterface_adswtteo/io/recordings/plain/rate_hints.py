"""Finding the sampling rate of plain traces, from a setting such as ``fs = 30000`` or from a column of times."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import ReadError, argument, missing_rate_error, warn_about_file
from ...spike_times.columns import time_unit_of, words_of
from ...spike_times.time_units import PER_SECOND
from ...spike_vectors import RATE_TOLERANCE

_RATE_NAME = re.compile(
    r"(fs|sf|sr|sara|srate|sfreq|fsamp(le)?|rate|(samp(le|ling)?|acq)(rate|freq(uency)?))(in)?(k?hz)?"
)
_INTERVAL_NAME = re.compile(r"dt|deltat|timestep|interval|samp(le|ling)?(interval|period)")
_TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "tvec"}
_INDEX_WORDS = {"sample", "samples", "index", "frame", "frames"}
# An interval without a unit gets the first of s, ms and us that gives at least this rate. Even EEG is this fast.
_MIN_LIKELY_RATE_HZ = 100.0
# Rounding moves a time by up to 0.5 of its last digit. The remaining 0.1 allows for the error of the fitted line.
_MAX_DEVIATION_STEPS = 0.6


class RateHint(NamedTuple):
    """The evidence that one setting or one column of times gives about the sampling rate.

    Attributes
    ----------
    source
        The setting or column, as messages name it.
    rates_hz
        The rate for each unit that the value may be in, most likely first. It is empty for a column of sample indices.
    guessed_unit
        The unit of time that was assumed, if the file gives none and seconds are implausible.
    start_in_samples
        The first time, divided by the sampling interval.
    is_specific
        True if the hint clearly belongs to this trace, and not to another trace in the file.
    """

    source: str
    rates_hz: tuple[float, ...]
    guessed_unit: str | None = None
    start_in_samples: float = 0.0
    is_specific: bool = False


def hint_from_setting(name: str, value: float) -> RateHint | None:
    """Interpret a setting such as ``fs = 30000``, ``Sampling rate (kHz) = 30`` or ``dt = 1e-4``."""
    if not (np.isfinite(value) and value > 0):
        return None
    words = words_of(name.replace("kHz", "khz"))
    source = f"{name} = {value:g}"
    if match := _RATE_NAME.fullmatch("".join(words)):
        factors = {"khz": (1e3,), "hz": (1.0,), None: (1.0, 1e3) if value < _MIN_LIKELY_RATE_HZ else (1.0,)}
        return RateHint(source, tuple(value * factor for factor in factors[match.groups()[-1]]))
    if not _INTERVAL_NAME.fullmatch("".join(word for word in words if time_unit_of(word) in (None, "samples"))):
        return None
    hint = _hint_from_interval(source, value, time_unit_of(words[-1]))
    # wave_clus and its simulated data sets give samplingInterval in milliseconds.
    return hint._replace(guessed_unit=None) if (name, hint.guessed_unit) == ("samplingInterval", "ms") else hint


def is_named_as_time(name: str) -> bool:
    """Return True for names such as "Time (ms)" and "t", and False for channels such as "T7"."""
    words = [word for word in words_of(name) if word != "in" and time_unit_of(word) is None]
    return len(words) == 1 and words[0] in _TIME_WORDS and not re.search(r"\d", name)


def is_increasing(values: np.ndarray) -> bool:
    """Return whether values increase as times do. A trace does not, nor does a trigger that steps up a few times."""
    steps = np.diff(values.astype(np.float64))
    num_rising = int(np.sum(steps > 0))
    # Times at 30 kHz that are printed to the millisecond still increase at every thirtieth row. The times of several
    # sweeps or units occasionally restart.
    return num_rising >= max(2, len(steps) / 100) and bool(np.all(steps >= 0) or num_rising > 0.95 * len(steps))


def hint_from_times(name: str, rows: np.ndarray, times: np.ndarray) -> RateHint | None:
    """Fit a rate to the ``times`` of these ``rows``. Return None if they are not evenly spaced."""
    if len(times) < 2 or not np.isfinite(times).all():
        return None
    elapsed = times.astype(np.float64) - float(times[0])
    step = float(np.polyfit(rows, elapsed, 1)[0])
    # If times are rounded more coarsely than the sampling interval, they repeat and then jump by their last digit.
    changes = np.where(np.diff(rows) == 1, np.diff(elapsed), np.nan)
    rounding = np.nanmax(changes[1:][changes[:-1] == 0], initial=0.0) if np.mean(changes == 0) > 0.01 else 0.0
    spread = float(np.ptp(elapsed - step * rows))
    if step <= 0 or spread / 2 > _MAX_DEVIATION_STEPS * max(step, rounding) or rounding > np.ptp(elapsed) / 10:
        return None

    # The roundest rate that fits as well as the best one is chosen.
    tolerance = 1.1 * spread + 1e-12 * float(np.abs(times).max())
    rounded = (1 / float(f"{1 / step:.{digits}g}") for digits in range(1, 12))
    step = next((candidate for candidate in rounded if np.ptp(elapsed - candidate * rows) <= tolerance), step)
    unit = "samples" if set(words_of(name)) & _INDEX_WORDS and step == 1 else time_unit_of(name)
    return _hint_from_interval(name, step, unit)._replace(start_in_samples=float(times[0]) / step, is_specific=True)


def choose_rate(path: Path, hints: Sequence[RateHint], stated_hz: float | None) -> tuple[float, float]:
    """Return the rate on which ``hints`` and the user agree, and the time of the first sample in seconds."""
    hints = [hint for hint in hints if hint.rates_hz]
    described = "; ".join(f"{hint.rates_hz[0]:g} Hz by {hint.source}" for hint in hints)
    if stated_hz is not None:
        rate = stated_hz
        if hints and not any(_is_compatible(hint, rate) for hint in hints):
            raise ReadError(
                f"{path} says that it has a rate of {described}, not {rate:g}. Leave out "
                f"{argument('sampling_frequency')}."
            )
    elif not hints:
        raise missing_rate_error(f"{path} does not store its rate.")
    else:
        agreed = [
            candidate for candidate in hints[0].rates_hz if all(_is_compatible(hint, candidate) for hint in hints)
        ]
        if not agreed:
            raise missing_rate_error(f"{path} gives several rates: {described}.")
        rate = agreed[0]
        if all(hint.guessed_unit for hint in hints):
            warn_about_file(
                f"{path.name} gives no unit for {hints[0].source}. It was read in {hints[0].guessed_unit}, which "
                f"means {rate:g} Hz. If that is wrong, specify the rate with {argument('sampling_frequency')}."
            )
    starts = (hint.start_in_samples for hint in hints if hint.start_in_samples and _is_compatible(hint, rate))
    return rate, next(starts, 0.0) / rate


def _hint_from_interval(source: str, step: float, unit: str | None) -> RateHint:
    def rate_in(unit: str) -> float:
        return float(f"{PER_SECOND[unit] / step:.12g}")

    if unit == "samples" or (unit is None and step == 1):
        return RateHint(source, ())
    if unit is not None:
        return RateHint(source, (rate_in(unit),))
    likely = next((candidate for candidate in ("s", "ms", "us") if rate_in(candidate) >= _MIN_LIKELY_RATE_HZ), "ns")
    others = [candidate for candidate in ("s", "ms", "us") if candidate != likely]
    return RateHint(source, tuple(map(rate_in, [likely, *others])), None if likely == "s" else likely)


def _is_compatible(hint: RateHint, rate_hz: float) -> bool:
    return any(abs(candidate / rate_hz - 1) < RATE_TOLERANCE for candidate in hint.rates_hz)
