"""Reading the times of stimuli, and of intervals to leave out, and placing them in a recording."""

import os
import re
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from .._core.wording import count, list_ids, option
from .._signal.sampling import segment_lengths
from .._signal.stimuli import ALL_CHANNELS, LEFT_OUT_DTYPE
from .errors import ReadError, existing_path, reading
from .text import PER_SECOND, SUMMARY_WORDS, Column, TextTable, has_word, time_unit_of

# A column has the first of these roles that a word of its name fits.
_WORDS_BY_ROLE = {
    "segment_index": "segment",
    "duration_s": "duration|width",
    "stop_s": "stop|end|offset",
    "start_s": "start|onset",
    "clock_time_s": "clock",
    "time_s": "t|times?|timestamps?",
}


def read_stimuli(stimulus_times: Any, recording: BaseRecording, segment: int | None = None) -> np.ndarray:
    """Return the stimuli as stretches of the recording, in time order. The stretch of an instant is empty.

    ``stimulus_times`` is the path of a table, a DataFrame, seconds, or pairs of a start and a stop in seconds.
    Times that name no segment and are not on the clock lie in ``segment``.
    """
    origin = str(stimulus_times) if isinstance(stimulus_times, str | os.PathLike) else option("stimulus_times")
    table = _choose_columns(_as_columns(stimulus_times), origin, recording.sampling_frequency)
    role = next(role for role in ("time_s", "start_s", "clock_time_s") if role in table)
    is_filled = ~np.isnan(list(table.values())).all(axis=0)
    table = {name: values[is_filled] for name, values in table.items()}
    starts_s = table[role]
    durations_s = table["stop_s"] - starts_s if "stop_s" in table else table.get("duration_s", 0 * starts_s)
    if not np.isfinite(starts_s).all():
        raise ReadError(f"Row {np.isfinite(starts_s).argmin() + 1} of {origin} has no time. Fill it in, or delete it.")
    if np.any(durations_s < 0):
        raise ReadError(f"The interval at {starts_s[durations_s < 0][0]:.10g} s in {origin} stops before it starts.")

    lengths, rate = np.array(segment_lengths(recording)), recording.sampling_frequency
    if role == "clock_time_s":
        segments, starts = _place_on_clock(starts_s, table.get("segment_index"), recording, origin)
    else:
        segments = _check_segments(table.get("segment_index", segment), len(lengths), origin)
        starts = starts_s * rate
    is_outside = (np.rint(starts) < 0) | (starts >= lengths[segments])
    if is_outside.any():
        raise ValueError(
            f"{origin} has {count(is_outside.sum(), 'time')} outside the recording: "
            f"{list_ids((f'{time_s:.10g}' for time_s in starts_s[is_outside]), 3)} s. {_describe_clocks(recording)}"
        )
    stimuli = np.zeros(len(starts), LEFT_OUT_DTYPE)
    stimuli["segment_index"], stimuli["channel_index"] = segments, ALL_CHANNELS
    stimuli["start"] = np.rint(starts)
    stimuli["stop"] = np.rint(np.minimum(starts + np.nan_to_num(durations_s * rate), lengths[segments]))
    return np.unique(stimuli)


def _as_columns(stimulus_times: Any) -> list[Column]:
    if isinstance(stimulus_times, str | os.PathLike):
        path = existing_path(stimulus_times)
        with reading(path, "text"):
            return TextTable(path, time_unit="s").columns()
    if hasattr(stimulus_times, "columns"):
        numeric = stimulus_times.select_dtypes("number")
        return [Column(str(name), values.to_numpy(np.float64, na_value=np.nan)) for name, values in numeric.items()]
    try:
        times_s = np.atleast_1d(np.asarray(stimulus_times))
    except ValueError:
        times_s = np.array([None])
    if times_s.dtype.kind not in "iuf" or times_s.shape[1:] not in ((), (1,), (2,)) or np.isnan(times_s).any():
        raise ValueError(
            f"{option('stimulus_times')} must be seconds, pairs of a start and a stop in seconds, a DataFrame, or the "
            "path of a table."
        )
    columns = times_s.T if times_s.ndim == 2 else [times_s]
    return [Column(name, values.astype(float)) for name, values in zip(("time_s", "stop_s"), columns, strict=False)]


def _choose_columns(columns: list[Column], origin: str, sampling_frequency: float) -> dict[str, np.ndarray]:
    """Return the values of each role, with the times in seconds. A name must state its unit."""
    per_second = PER_SECOND | {"samples": sampling_frequency}
    table: dict[str, np.ndarray] = {}
    names: dict[str, str] = {}
    for column in columns:
        for label in () if column.cells is None else column.cells.categories:
            if re.fullmatch(f"({SUMMARY_WORDS}):?", label, re.IGNORECASE):
                raise ReadError(f"The row {label!r} of {origin} is a summary, and not a stimulus. Remove or rename it.")
        role = next((role for role, words in _WORDS_BY_ROLE.items() if has_word(column.name, words)), None)
        unit = "s" if role == "segment_index" else time_unit_of(column.name)
        if role is None or (unit is None and role == "time_s"):  # This may be the time of day, beside time_s.
            continue
        if unit is None:
            raise ReadError(f"The column {column.name!r} of {origin} states no unit. In seconds, name it {role}.")
        if role in table:
            raise ReadError(f"Both {names[role]!r} and {column.name!r} of {origin} may be {role}. Keep only one.")
        if column.error:
            raise ReadError(column.error)
        table[role], names[role] = column.values / per_second[unit], column.name
    if {"time_s", "start_s"} <= table.keys():  # Each row is a stimulus or an interval.
        table["time_s"] = np.fmin(table["time_s"], table.pop("start_s"))
    if not table.keys() & {"time_s", "start_s", "clock_time_s"}:
        found = list_ids(repr(column.name) for column in columns if column.name) or "no header"
        raise ReadError(f"{origin} needs a column time_s, with the time of each stimulus in seconds. It has {found}.")
    return table


def _check_segments(segments: np.ndarray | int | None, num_segments: int, origin: str) -> np.ndarray:
    if segments is None and num_segments > 1:
        raise ValueError(
            f"The recording has {num_segments} segments, and time_s counts from the start of each. Give {origin} a "
            "column segment_index, or give the times of the acquisition system's clock in a column clock_time_s."
        )
    if segments is None:
        return np.array(0)
    if not np.isin(segments, range(num_segments)).all():
        raise ValueError(f"Each segment_index in {origin} must be a whole number from 0 to {num_segments - 1}.")
    return np.asarray(segments, np.int64)


def _place_on_clock(
    times_s: np.ndarray, segments: np.ndarray | None, recording: BaseRecording, origin: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the segment and the sample of each time on the recording's clock. A time in no segment gets -1."""
    num_segments, half_sample_s = recording.get_num_segments(), 0.5 / recording.sampling_frequency
    given = None if segments is None else _check_segments(segments, num_segments, origin)
    found, samples = np.zeros(len(times_s), np.int64), np.full(len(times_s), -1.0)
    for index in np.flatnonzero(segment_lengths(recording)).tolist():
        first_s, last_s = recording.get_start_time(index), recording.get_end_time(index)
        is_inside = (first_s - half_sample_s <= times_s) & (times_s <= last_s + half_sample_s)
        is_inside &= True if given is None else given == index
        if np.any(samples[is_inside] >= 0):
            raise ValueError(f"The clocks of the segments overlap, so {origin} needs a column segment_index.")
        found[is_inside] = index
        samples[is_inside] = recording.time_to_sample_index(np.clip(times_s[is_inside], first_s, last_s), index)
    return found, samples


def _describe_clocks(recording: BaseRecording) -> str:
    durations, ranges = [], []
    for index, length in enumerate(segment_lengths(recording)):
        durations.append(f"0 to {length / recording.sampling_frequency:.10g} s")
        ranges.append(f"{recording.get_start_time(index):.10g} to {recording.get_end_time(index):.10g} s")
    description = f"time_s counts seconds from the first sample, and runs from {list_ids(durations, 3)}."
    if len(ranges) > 1 or recording.get_start_time(0) != 0:
        description += f" A column clock_time_s is on the recording's clock, which runs from {list_ids(ranges, 3)}."
    return description
