"""The table of numbers that MATLAB, HDF5 and text files share, and its sampling rate."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from ...._core.checks import check_flag
from ...._signal.amplitudes import microvolts_in
from ...errors import ReadError, argument, missing_rate_error, reader_option
from ...matlab import Hdf5Array
from ...text import PER_SECOND, has_word, time_unit_of, words_of
from ..rates import RATE_TOLERANCE
from ..streams import LazySegment, set_scale

_RATE_NAME = (
    r"(?:fs|sf|sr|sara|srate|sfreq|fsamp(?:le)?|(?:samp(?:le|ling)?|acq)(?:rate|freq|frequency)|rate)(?:in)?(k?hz)?"
)
_INTERVAL_NAME = r"dt|deltat|timestep|interval|samp(le|ling)?(interval|period)"
# Even EEG is this fast, so a slower rate suggests that times without a unit are not seconds.
_MIN_LIKELY_RATE_HZ = 100.0
# A gap shifts every later time, so excerpts that are spread over a long table are enough to find it.
_NUM_EXCERPTS, _EXCERPT_ROWS = 20, 1000


class Table(NamedTuple):
    """A vector or a matrix, in memory or in a file, seen as (rows, columns)."""

    array: np.ndarray | Hdf5Array
    row_axis: int

    @property
    def shape(self) -> tuple[int, int]:
        num_rows = self.array.shape[self.row_axis]
        return num_rows, int(np.prod(self.array.shape)) // num_rows

    def read(self, start: int | None, stop: int | None) -> np.ndarray:
        rows = self.array[(*[slice(None)] * self.row_axis, slice(start, stop))]
        rows = np.moveaxis(rows, self.row_axis, 0).reshape(-1, self.shape[1])
        return rows.astype(rows.dtype.newbyteorder("="), copy=False)

    def read_excerpts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row indices and the values of evenly spread excerpts, which include the first and last rows."""
        if self.shape[0] <= _NUM_EXCERPTS * _EXCERPT_ROWS:
            return np.arange(self.shape[0]), self.read(0, None)
        starts = np.linspace(0, self.shape[0] - _EXCERPT_ROWS, _NUM_EXCERPTS).astype(np.int64)
        values = np.concatenate([self.read(start, start + _EXCERPT_ROWS) for start in starts])
        return (starts[:, None] + np.arange(_EXCERPT_ROWS)).ravel(), values


class RateHint(NamedTuple):
    """What one setting or one column of times says about the sampling rate."""

    source: str
    rates_hz: tuple[float, ...]  # There is a rate for each unit that the value may be in, and none for sample indices.
    is_certain: bool = True  # The first rate can be used without other evidence.
    start_in_samples: float = 0.0

    def allows(self, rate_hz: float) -> bool:
        return any(abs(candidate / rate_hz - 1) < RATE_TOLERANCE for candidate in self.rates_hz)


class TableRecording(BaseRecording):
    """A recording of the columns of a table, except those that contain times. Subclasses read the file."""

    def __init__(
        self,
        path: Path,
        table: Table,
        names: Sequence[str],
        hints: Sequence[RateHint],
        sampling_frequency: float | None,
        time_column: bool,
        allow_uneven: bool,
    ) -> None:
        rows, values = table.read_excerpts()
        hints, channels = list(hints), []
        for column, name in enumerate(names or [""] * table.shape[1]):
            if check_flag("time_column", time_column) and are_times(name, values[:, column]):
                name = repr(name) if name else f"column {column + 1}"
                hints += hints_from_times(path, name, rows, values[:, column], allow_uneven)
            else:
                channels.append(column)
        if not channels:
            raise ReadError(
                f"{path} contains only increasing numbers, which look like times and not like traces. If they are "
                f"traces, pass {reader_option('time_column', False)}."
            )

        rate = _choose_rate(path, [hint for hint in hints if hint.rates_hz], sampling_frequency)
        start = next((hint.start_in_samples for hint in hints if hint.start_in_samples and hint.allows(rate)), None)
        super().__init__(rate, list(range(len(channels))), values.dtype)
        self.columns = columns = np.array(channels)

        def read(first: int, stop: int, chosen: Any) -> np.ndarray:
            return np.take(table.read(first, stop), columns[chosen], axis=1)

        self.add_recording_segment(LazySegment(read, table.shape[0], rate, t_start=start and start / rate))
        if any(names):
            self.set_property("channel_name", [names[column] for column in channels])
            if any(units := [unit_in(names[column]) for column in channels]):
                set_scale(self, units)


def unit_in(name: str) -> str:
    """Return the unit in a name such as "Vm (mV)", "I [pA]" or "trace_uV", or else ""."""
    name = unicodedata.normalize("NFKC", name).strip()
    # A lone V, as in "Layer V", is a unit only in brackets or after an underscore or a slash.
    match = re.search(r"[(\[]+([^()\[\]]*)[)\]]+$|[_/](V)$|(?:^|[\s_/])([^\W\d_]{2,})$", name)
    unit = match[match.lastindex or 0].strip() if match else ""
    return unit if microvolts_in(unit) is not None or re.fullmatch("[pnu\u03bcm]A", unit) else ""


def are_times(name: str, values: np.ndarray) -> bool:
    """Return whether a column is named like "Time (ms)", or keeps increasing as a trace or a trigger does not."""
    words = [word for word in words_of(name) if word != "in" and time_unit_of(word) is None]
    if re.fullmatch("t|tvec|times?|timestamps?", " ".join(words)) and not re.search(r"\d", name):
        return True
    steps = np.diff(values.astype(np.float64))
    num_rising = int(np.sum(steps > 0))
    # Times at 30 kHz that are printed to the millisecond still increase at every thirtieth row. The times of several
    # sweeps or units occasionally restart.
    return num_rising >= max(2, len(steps) / 100) and bool(np.all(steps >= 0) or num_rising > 0.95 * len(steps))


def hints_from_setting(name: str, value: float) -> list[RateHint]:
    """Interpret a setting such as ``fs = 30000``, ``Sampling rate (kHz) = 30`` or ``dt = 1e-4``."""
    words, source = words_of(name.replace("kHz", "khz")), f"{name} = {value:g}"
    if not 0 < value < np.inf:
        return []
    if match := re.fullmatch(_RATE_NAME, "".join(words)):
        factors = {"khz": (1e3,), "hz": (1.0,), None: (1.0, 1e3) if value < _MIN_LIKELY_RATE_HZ else (1.0,)}
        return [RateHint(source, tuple(value * factor for factor in factors[match[1]]))]
    if not re.fullmatch(_INTERVAL_NAME, "".join(word for word in words if time_unit_of(word) in (None, "samples"))):
        return []
    hint = _hint_from_interval(source, value, time_unit_of(words[-1]))
    if name == "samplingInterval" and not hint.is_certain:  # wave_clus and its simulations give it in milliseconds.
        return [RateHint(source, (*hint.rates_hz[1:], hint.rates_hz[0]))]
    return [hint]


def hints_from_times(path: Path, name: str, rows: np.ndarray, times: np.ndarray, allow_uneven: bool) -> list[RateHint]:
    """Fit a rate to the ``times`` of these ``rows``, which must be evenly spaced to within their rounding."""
    elapsed = times.astype(np.float64) - float(times[0]) if np.isfinite(times).all() else np.zeros(len(times))
    step = float(np.polyfit(rows, elapsed, 1)[0])
    # If times are rounded more coarsely than the sampling interval, they repeat and then jump by their last digit.
    changes = np.where(np.diff(rows) == 1, np.diff(elapsed), np.nan)
    rounding = np.nanmax(changes[1:][changes[:-1] == 0], initial=0.0) if np.mean(changes == 0) > 0.01 else 0.0
    # Rounding spreads the times over one last digit. Another 0.2 allows for the error of the fitted line.
    spread = float(np.ptp(elapsed - step * rows))
    if step <= 0 or spread > 1.2 * max(step, rounding) or rounding > np.ptp(elapsed) / 10:
        if allow_uneven:
            return []
        raise ReadError(
            f"In {path}, {name} contains times that are not evenly spaced. They may be spike times, or the trace may "
            f"have gaps or several sweeps. To join the samples, specify {argument('sampling_frequency')} and pass "
            f"{reader_option('ignore_integrity_checks', True)}."
        )
    # The roundest rate that fits as well as the best one is chosen.
    tolerance = 1.1 * spread + 1e-12 * float(np.abs(times).max())
    rounded = (1 / float(f"{1 / step:.{digits}g}") for digits in range(1, 12))
    step = next((candidate for candidate in rounded if np.ptp(elapsed - candidate * rows) <= tolerance), step)
    unit = "samples" if has_word(name, "index") and step == 1 else time_unit_of(name)
    return [_hint_from_interval(name, step, unit)._replace(start_in_samples=float(times[0]) / step)]


def _hint_from_interval(source: str, step: float, unit: str | None) -> RateHint:
    if unit == "samples" or (unit is None and step == 1):
        return RateHint(source, ())
    rates = tuple(float(f"{PER_SECOND[one] / step:.12g}") for one in ([unit] if unit else ["s", "ms", "us", "ns"]))
    return RateHint(source, rates, is_certain=unit is not None or rates[0] >= _MIN_LIKELY_RATE_HZ)


def _choose_rate(path: Path, hints: Sequence[RateHint], stated_hz: float | None) -> float:
    """Return the rate on which ``hints`` and the user agree."""
    described = "; ".join(f"{hint.rates_hz[0]:g} Hz by {hint.source}" for hint in hints)
    if stated_hz is not None:
        if hints and not any(hint.allows(stated_hz) for hint in hints):
            problem = f"{path} says that it has a rate of {described}, not {stated_hz:g}."
            raise ReadError(f"{problem} Leave out {argument('sampling_frequency')}.")
        return stated_hz
    if not hints:
        raise missing_rate_error(f"{path} does not store its rate.")
    certain = next((hint for hint in hints if hint.is_certain), None)
    if certain is None:
        raise missing_rate_error(f"{path} gives no unit for {hints[0].source}, which may be s, ms or us.")
    agreed = [rate for rate in certain.rates_hz if all(hint.allows(rate) for hint in hints)]
    if not agreed:
        raise missing_rate_error(f"{path} gives several rates: {described}.")
    return agreed[0]
